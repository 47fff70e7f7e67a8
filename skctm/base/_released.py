"""The adapter for users' own models, which define public methods and attributes but no chain.

A user may override `transition_matrices`, `predict_proba` and `default_curve`. In the base class,
each of these is built on the one before. There is an entry point for each: `by_matrices`, `by_rows`
and `by_default_curve`. An entry point honours overrides of its own method and of the earlier ones.
A base method uses only an earlier entry point, so it never calls itself. For a model that overrides
none of the three, every entry point uses the model's chain.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from skctm._utils import (
    MOST_STATES_LISTED,
    TINY,
    FloatArray,
    IntArray,
    Label,
    MatrixLike,
    Model,
    ScenarioLike,
    blocks,
    collect_warnings,
    counted,
    listing,
    warn,
)
from skctm.base._chain import Chain, Curves, NoPathsError, part_way, whole_and_part
from skctm.base._declaration import Declaration, Question, declared, every_state, own_chain
from skctm.base._overrides import alters, fitted_reading, overrides, writes
from skctm.exceptions import ModelWarning
from skctm.matrix import dual_exponential, with_diagonal
from skctm.preprocessing import as_ratings
from skctm.scale import RatingScale, labelled

# The column that marks rows as standing for the average issuer of their rating.
AVERAGE = "skctm_average"
MODELS_WITH_SCENARIOS = (
    "Use TimeVaryingTDST, OneFactorEstimator, or TransitionRegression with exog."
)
_ROUNDING = 1e-6  # a user's probabilities may be single precision
_QUERIES_PER_CURVE = 200  # default_curve answers every row at every time, so few go in one call
# Trial horizons, in periods. A method that rounds to whole periods, in any direction, gives the
# same answer at the first two. One that moves in shorter steps does so at the last two.
_PARTS_PROBED = (1.25, 1.4, 1.4001)
# Besides the horizon, a chain must match a user's matrices after so many periods.
_PERIODS_COMPARED = (1, 5)
_SHARED_CALL = -1  # labels the one call of predict_proba that takes all the less common times


def by_matrices(model: Model, question: Question) -> Curves:
    """Return the curves for a question, honouring any override of `transition_matrices`."""
    name = type(model).__name__
    if not isinstance(getattr(model, "scale_", None), RatingScale):
        raise ValueError(f"{name}.fit must set scale_ to a RatingScale, such as counts.scale.")
    if question.scenario is not None and not model.scenario_names():
        raise ValueError(f"{name} takes no scenario. {MODELS_WITH_SCENARIOS}")
    if not alters(model, "transition_matrices"):
        return own_chain(model, question)
    # Matrices are the average issuer's, and the chain may know of covariates or a cycle too.
    declaration = declared(model)
    has_effects = declaration.base is not None or declaration.follows_cycle
    if writes(model, "chain") and has_effects and _is_particular(question):
        require_own_matrices(model, "predict_proba")
        return own_chain(model, question)
    return _ByMatrices(model.scale_, question.codes, model, question)


def by_rows(model: Model, question: Question) -> Curves:
    """Return the curves as `by_matrices` does, but honour an override of `predict_proba` too.

    That override is used only if the question has a table or a scenario to give it.
    """
    if alters(model, "predict_proba") and _is_particular(question):
        by_matrices(model, question._replace(table=None))  # for its checks
        return _ByRows(model.scale_, question.codes, model, question)
    return by_matrices(model, question)


def by_default_curve(model: Model, question: Question) -> Curves:
    """Return the curves in which default absorbs, honouring an override of `default_curve` too."""
    if alters(model, "default_curve"):
        return _ByDefaultCurve(model.scale_, question.codes, model, question)
    return by_rows(model, question).first_defaults()


def whole_paths(model: Model, question: Question) -> Chain:
    """Return the chain, with any cures. Refuse it if an overridden method contradicts it."""
    if alters(model, "default_curve"):
        by_default_curve(model, question).paths()
    return by_rows(model, question).paths()


def reads_any_column(model: Model) -> bool:
    """Say whether a user's method gets whole rows, and so may read undeclared columns."""
    return alters(model, "predict_proba", "default_curve")


def read_attributes(model: Model) -> Declaration:
    """Build a model's `Declaration` from its `count_options` and its optional attributes."""
    reading = fitted_reading(model)
    base = getattr(model, "estimator_", None)
    generator = _generator_of(model, base)
    half_lives = dict(getattr(model, "half_life_", {}))
    return Declaration(
        period=float(getattr(model, "period_", model.horizon)),
        generator=generator,
        fits_whole_periods=generator is None and hasattr(model, "period_"),
        covariates=() if reading.covariates is None else reading.covariates,
        fading=tuple(name for name, half_life in half_lives.items() if half_life != np.inf),
        follows_cycle=reading.by_period,
        base=base,
    )


def _generator_of(model: Model, base: Model | None) -> pd.DataFrame | None:
    """Return the model's `generator_`, or else its base's, or else None.

    The base's counts only if the model has no chain of its own, and its matrix at the horizon is
    that generator's exponential.
    """
    generator = getattr(model, "generator_", None)
    if generator is None:
        if writes(model, "chain"):
            return None
        generator = getattr(base, "generator_", None)
        if generator is None or not _is_exponential(model, generator):
            return None
    return labelled(np.asarray(generator), model.scale_)


def require_exponential(model: Model, use: str) -> None:
    """Raise if an overridden `transition_matrices` is not the exponential of the generator.

    `use` names, for the message, the calculation that would use the generator directly.
    """
    if not alters(model, "transition_matrices"):
        return
    if not _is_exponential(model, declared(model).generator):
        raise ValueError(
            f"{type(model).__name__}'s transition_matrices are not the exponentials of a "
            f"generator_, and {use} would pass them by. Change generator_ in fit instead."
        )


def require_own_matrices(model: Model, method: str) -> None:
    """Raise if `method` would answer from a chain that contradicts `transition_matrices`.

    That can happen only if a subclass overrides `transition_matrices` and not `method`.
    """
    if not alters(model, "transition_matrices") or overrides(model, method, past="chain"):
        return
    if not overrides(model, "transition_matrices", past=method):  # one class wrote both
        return
    question = every_state(model, 0.0)
    written = _ByMatrices(model.scale_, question.codes, model, question)
    if not written.agrees_with(own_chain(model, question)):
        raise ValueError(
            f"{type(model).__name__} overrides transition_matrices, which {method} does not "
            f"go through here. Override {method} as well."
        )


def in_order(predicted: MatrixLike, model: Model, n_rows: int) -> FloatArray:
    """Check the output of `predict_proba`, and return it as a row × state array in scale order."""
    states = list(model.scale_.states)
    if isinstance(predicted, pd.DataFrame):
        predicted = _aligned(predicted, states, n_rows)
    values = np.asarray(predicted, dtype=float)
    if values.shape != (n_rows, len(states)) or np.isnan(values).any():
        raise ValueError(
            f"{type(model).__name__}.predict_proba must give a row for each of the {n_rows:,} "
            f"rated rows, and a probability for each of {listing(states, MOST_STATES_LISTED)}."
        )
    return values


def _aligned(predicted: pd.DataFrame, states: list[Label], n_rows: int) -> pd.DataFrame:
    """Put the columns in the order of `states`, and the rows in that of 0 to `n_rows` - 1.

    A user's method may have sorted or grouped them. An axis is left alone if its labels cannot tell
    the order.
    """
    columns = list(predicted.columns)
    if set(columns) == set(states) and columns != states:
        predicted = predicted[states]
    if predicted.index.is_unique:
        predicted = predicted.reindex(pd.RangeIndex(n_rows))
    return predicted


def _is_particular(question: Question) -> bool:
    """Say whether a question has a table of issuers or a scenario."""
    return question.table is not None or question.scenario is not None


def _is_exponential(model: Model, generator: MatrixLike) -> bool:
    """Whether a model's matrix for its own horizon is exp(generator · horizon)."""
    times = np.array([float(model.horizon)])
    implied = dual_exponential(np.asarray(generator), times)[:, :, 0]
    matrices = np.asarray(model.transition_matrices(times))
    return matrices.shape == implied.shape and np.allclose(matrices, implied, atol=_ROUNDING)


@dataclass(frozen=True)
class _UserCurves(Curves):
    """The curves that a user's method, named by `METHOD`, gives.

    If the method knows only whole periods, the times between them are interpolated.
    """

    model: Model
    question: Question
    METHOD: ClassVar[str]

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        """Call the user's method for `rows[k]` at `times[k]`, and return query × state."""
        raise NotImplementedError

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        answers = self._at_any_time(rows, times) if len(rows) else np.zeros((0, self.states.n))
        self._require_probabilities(answers, rows, times)
        return answers if readout is None else answers @ readout

    @property
    def name(self) -> str:
        """The method, as a message names it."""
        return f"{type(self.model).__name__}.{self.METHOD}"

    @cached_property
    def period(self) -> float:
        """The years in one of the model's steps."""
        return declared(self.model).period

    def probe(self, *periods: float) -> list[FloatArray]:
        """Try the method out, with no scenario, on one row for each distinct starting state.

        Return a row × state array for each horizon in `periods`, which counts the model's periods.
        """
        _, rows = np.unique(self.origins, return_index=True)
        plain = replace(self, question=self.question._replace(scenario=None))
        answers = []
        with collect_warnings():  # hide warnings about calls that the user did not make
            for count in periods:
                times = np.full(len(rows), count * self.period)
                answers.append(plain.ask(rows, times))
        return answers

    def table_of(self, rows: IntArray) -> pd.DataFrame:
        """Build the table `X` that a user's method takes for these rows.

        If the question has no table, the rows hold only a rating and the marker `AVERAGE`.
        """
        table = self.question.table
        if table is None:
            table = pd.DataFrame({"rating": as_ratings(self.origins, self.scale), AVERAGE: True})
        table = table.drop(columns=["next_date", "next_rating"], errors="ignore")
        return table.iloc[rows].reset_index(drop=True)

    @property
    def options(self) -> dict[str, ScenarioLike]:
        """The keywords for a user's method: `scenario` if there is one, and otherwise none."""
        scenario = self.question.scenario
        return {} if scenario is None else {"scenario": scenario}

    def _require_probabilities(
        self, answers: FloatArray, rows: IntArray, times: FloatArray
    ) -> None:
        is_not_negative = (answers >= -_ROUNDING).all(axis=1)
        sums_to_one = abs(answers.sum(axis=1) - 1) < _ROUNDING
        is_valid = is_not_negative & sums_to_one
        if is_valid.all():
            return
        first_invalid = is_valid.argmin()
        origin = self.origins[rows[first_invalid]]
        raise ValueError(
            f"{self.name} gave no probabilities for {self.scale.states[origin]} at "
            f"t={times[first_invalid]:g}. Each row must be 0 or more, and sum to 1."
        )

    def _at_any_time(self, rows: IntArray, times: FloatArray) -> FloatArray:
        """Return the method's answers, interpolated if it refuses or rounds parts of a period."""
        whole, parts = whole_and_part(times, self.period)
        if not parts.any():
            return self.ask(rows, times)
        with suppress(ValueError):  # this is how a model says that it has only whole periods
            answers = self.ask(rows, times)
            if not self._rounds_times:
                return answers
        before = self.ask(rows, whole * self.period)
        after = self.ask(rows, (whole + 1) * self.period)
        is_rating = self.states.is_rating(np.arange(self.states.n))
        return part_way(before, after, is_rating, parts)

    @cached_property
    def _rounds_times(self) -> bool:
        """Whether the method rounds to whole periods. Warns if it has shorter steps."""
        try:
            early, late, just_after = self.probe(*_PARTS_PROBED)
        except ValueError:
            return False
        if np.array_equal(early, late):
            return True
        if np.array_equal(late, just_after):
            warn(
                f"{self.name} moves in steps of under {counted(self.period, 'year')}, so a horizon "
                "between two of them is rounded. Set period_ in fit, to the years in one step.",
                ModelWarning,
            )
        return False


class _ByMatrices(_UserCurves):
    """The curves of a user's `transition_matrices`."""

    METHOD = "transition_matrices"

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        time_of_query, distinct_times = pd.factorize(times)
        matrices = np.asarray(self.model.transition_matrices(distinct_times), dtype=float)
        shape = (len(distinct_times), self.states.n, self.states.n)
        if matrices.shape != shape:
            raise ValueError(
                f"{self.name} gave the shape {matrices.shape} for {shape}. Give time × from × to, "
                "with a row for default too."
            )
        return np.asarray(matrices[time_of_query, self.origins[rows]])

    def agrees_with(self, chain: Chain) -> bool:
        """Say whether a chain, with a row for each state, gives the same matrices as the method.

        They are compared after `_PERIODS_COMPARED`, and at the end of the period that holds the
        question's longest horizon.
        """
        periods_to_horizon = np.ceil(self.question.reach / self.period)
        times = np.unique([*_PERIODS_COMPARED, periods_to_horizon]) * self.period
        matrices = replace(self, origins=chain.origins).on_grid(times)
        return np.allclose(chain.on_grid(times), matrices, atol=_ROUNDING)

    def paths(self) -> Chain:
        """Return the first candidate chain that reproduces the method's matrices."""
        for chain in self._candidate_chains():
            if self.agrees_with(chain):
                shares = None if chain.shares is None else chain.shares[self.origins]
                return replace(chain, origins=self.origins, shares=shares)
        raise NoPathsError(
            f"{self.name} gives neither the powers of its matrix for "
            f"{counted(self.period, 'year')} nor the exponentials of a generator_, so it does not "
            "say what paths look like."
        )

    def _candidate_chains(self) -> list[Chain]:
        """List the chains that might give the method's matrices, each with a row for every state.

        In order, they are the model's own chain and its generator's, where it has those, and the
        repetition of its matrix for one period.
        """
        question = every_state(self.model, self.question.years)
        chains = []
        if writes(self.model, "chain"):
            chains.append(own_chain(self.model, question))

        generator = declared(self.model).generator
        if generator is not None:
            rates = with_diagonal(generator.to_numpy().clip(0.0))
            chains.append(Chain.of_rates(self.scale, question.codes, rates))

        of_every_state = replace(self, origins=question.codes)
        matrix = of_every_state.on_grid(np.array([self.period]))[0]
        chains.append(Chain.of_matrix(self.scale, question.codes, self.period, lambda _: matrix))
        return chains


class _ByRows(_UserCurves):
    """The curves of a user's `predict_proba`."""

    METHOD = "predict_proba"

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        if (times != self.model.horizon).any():
            self._require_horizon_is_read()
        return super().at(rows, times, readout)

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        # A time with as many queries as there are rows gets a call of predict_proba to itself.
        # All the other times share one call.
        time_of_query, _ = pd.factorize(times)
        has_own_call = np.bincount(time_of_query) >= len(self.origins)
        call_of_query = np.where(has_own_call[time_of_query], time_of_query, _SHARED_CALL)
        queries_by_call = pd.Series(call_of_query).groupby(call_of_query).indices

        answers = np.empty((len(rows), self.states.n))
        for asked in queries_by_call.values():
            table = self.table_of(rows[asked]).assign(horizon=times[asked])
            predicted = self.model.predict_proba(table, **self.options)
            answers[asked] = in_order(predicted, self.model, len(asked))
        return answers

    def paths(self) -> Chain:
        """Return the chain behind `by_matrices`, if `predict_proba` gives the same answers."""
        beneath = by_matrices(self.model, self.question)
        reach = self.question.reach
        times = np.array([min(self.period, reach), reach])
        if np.allclose(beneath.on_grid(times), self.on_grid(times), atol=_ROUNDING):
            return beneath.paths()
        raise NoPathsError(
            f"{self.name} says where these issuers end, but not what their paths look like. Leave "
            "out X and scenario. For losses with cures, write default_curve(times, kind, X)."
        )

    def _require_horizon_is_read(self) -> None:
        """Raise if the method ignores the horizon: issuers move, yet two periods equal one."""
        after_one, after_two = self.probe(1, 2)
        if np.array_equal(after_one, after_two) and (after_one.max(axis=1) < 1).any():
            raise ValueError(
                f"{self.name} gives the same probabilities at every horizon. It must read each "
                "row's years from the column horizon, where X has it."
            )


class _ByDefaultCurve(_UserCurves):
    """The curves of a user's `default_curve`."""

    METHOD = "default_curve"

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        defaulted = self._defaulted(rows, times)
        # The method gives only defaults. The remaining probability is spread over the ratings and
        # exits in the proportions that `by_rows` gives.
        beneath = by_rows(self.model, self.question)
        with suppress(NoPathsError):
            beneath = beneath.first_defaults()
        others = beneath.at(rows, times)[:, :-1].clip(TINY)
        rescaling = (1 - defaulted) / others.sum(axis=1)
        others *= rescaling[:, None]
        return np.column_stack([others, defaulted])

    def paths(self) -> Chain:
        """Return the chain behind `by_rows`, if it gives the same first defaults."""
        beneath = by_rows(self.model, self.question).first_defaults()
        reach = self.question.reach
        times = np.array([min(self.period, reach), reach])
        if np.allclose(beneath.on_grid(times), self.on_grid(times), atol=_ROUNDING):
            return beneath.paths()
        raise NoPathsError(
            f"{self.name} says when these issuers default, but not what their paths look like. "
            "Write chain(question) in its place."
        )

    def _defaulted(self, rows: IntArray, times: FloatArray) -> FloatArray:
        """Each query's cumulative default probability. Near times are asked about together."""
        defaulted = np.empty(len(rows))
        by_time = np.argsort(times, kind="stable")
        for block in blocks(len(rows), _QUERIES_PER_CURVE):
            asked = by_time[block]
            distinct_rows, row_of_query = np.unique(rows[asked], return_inverse=True)
            distinct_times, time_of_query = np.unique(times[asked], return_inverse=True)
            table = self.table_of(distinct_rows)
            curves = self.model.default_curve(distinct_times, "cumulative", X=table, **self.options)
            defaulted[asked] = np.asarray(curves, dtype=float)[row_of_query, time_of_query]
        return defaulted
