"""The adapter for models of a user's own, which write methods and set attributes, not a chain.

Three methods may be written: `transition_matrices`, `predict_proba` and `default_curve`. Each is
built on the one before, and its version in the base class goes through that one. So there are three
ways in, and a method never reaches itself. For a model that writes none, all three give its chain.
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
from skctm.base._overrides import alters, fitted_reading, writes
from skctm.exceptions import ModelWarning
from skctm.matrix import dual_exponential, with_diagonal
from skctm.preprocessing import as_ratings
from skctm.scale import RatingScale, labelled

# The column that marks rows as standing for the average issuer of their rating.
AVERAGE = "skctm_average"
_ROUNDING = 1e-6  # a user's probabilities may be single precision
_QUERIES_PER_CURVE = 200  # default_curve answers every row at every time, so few go in one call
# In periods. A method that rounds to whole ones, in any direction, answers the first two alike.
# One that moves in shorter steps answers the last two alike.
_PARTS_PROBED = (1.25, 1.4, 1.4001)
# Besides the horizon, a chain must match a user's matrices after so many periods.
_PERIODS_COMPARED = (1, 5)
_SHARED_CALL = -1  # the call of predict_proba that takes the times with none of their own


def by_matrices(model: Model, question: Question) -> Curves:
    """Some rows' curves, by any `transition_matrices` that the model writes."""
    name = type(model).__name__
    if not isinstance(getattr(model, "scale_", None), RatingScale):
        raise ValueError(f"{name}.fit must set scale_ to a RatingScale, such as counts.scale.")
    if question.scenario is not None and not model.scenario_names():
        raise ValueError(f"{name} takes no scenario. Use TimeVaryingTDST or OneFactorEstimator.")
    if not alters(model, "transition_matrices"):
        return own_chain(model, question)
    # Matrices are the average issuer's, and the chain may know of covariates or a cycle too.
    declaration = declared(model)
    has_effects = declaration.base is not None or declaration.follows_cycle
    if writes(model, "_chain") and has_effects and _is_particular(question):
        require_own_matrices(model, "predict_proba")
        return own_chain(model, question)
    return _ByMatrices(model.scale_, question.codes, model, question)


def by_rows(model: Model, question: Question) -> Curves:
    """The same, by any `predict_proba` too, if there are covariates or a scenario to give it."""
    if alters(model, "predict_proba") and _is_particular(question):
        by_matrices(model, question._replace(table=None))  # for its checks
        return _ByRows(model.scale_, question.codes, model, question)
    return by_matrices(model, question)


def by_default_curve(model: Model, question: Question) -> Curves:
    """The curves in which nobody leaves default, by any `default_curve` too."""
    if alters(model, "default_curve"):
        return _ByDefaultCurve(model.scale_, question.codes, model, question)
    return by_rows(model, question).first_defaults()


def reads_any_column(model: Model) -> bool:
    """Whether a model is handed whole rows, of which it may read more than it declares."""
    return alters(model, "predict_proba", "default_curve")


def read_attributes(model: Model) -> Declaration:
    """The declaration that a model's `count_options` and optional attributes amount to."""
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
    """A model's own generator; or its base's, if it only wraps that."""
    generator = getattr(model, "generator_", None)
    if generator is None:
        if writes(model, "_chain"):
            return None
        generator = getattr(base, "generator_", None)
        if generator is None or not _is_exponential(model, generator):
            return None
    return labelled(np.asarray(generator), model.scale_)


def require_exponential(model: Model, use: str) -> None:
    """Refuse to use a generator in place of a model whose matrices are not its exponentials."""
    if not alters(model, "transition_matrices"):
        return
    if not _is_exponential(model, declared(model).generator):
        raise ValueError(
            f"{type(model).__name__}'s transition_matrices are not the exponentials of a "
            f"generator_, and {use} would pass them by. Change generator_ in fit instead."
        )


def require_own_matrices(model: Model, method: str) -> None:
    """Refuse to answer from a chain that a subclass's `transition_matrices` contradicts."""
    if not alters(model, "transition_matrices") or alters(model, method):
        return
    question = every_state(model, 0.0)
    written = _ByMatrices(model.scale_, question.codes, model, question)
    if not written.agrees_with(own_chain(model, question)):
        raise ValueError(
            f"{type(model).__name__} overrides transition_matrices, which {method} does not "
            f"go through here. Override {method} as well."
        )


def in_order(predicted: MatrixLike, model: Model, n_rows: int) -> FloatArray:
    """A model's own predictions as row × state, in the order of the rows and of its scale."""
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
    """Order a table by its labels, where they allow it: a user's method may sort or group."""
    columns = list(predicted.columns)
    if set(columns) == set(states) and columns != states:
        predicted = predicted[states]
    if predicted.index.is_unique:
        predicted = predicted.reindex(pd.RangeIndex(n_rows))
    return predicted


def _is_particular(question: Question) -> bool:
    """Whether a question is about more than the average issuer, with no scenario."""
    return question.table is not None or question.scenario is not None


def _is_exponential(model: Model, generator: MatrixLike) -> bool:
    """Whether a model's matrix for its own horizon is exp(generator · horizon)."""
    times = np.array([float(model.horizon)])
    implied = dual_exponential(np.asarray(generator), times)[:, :, 0]
    matrices = np.asarray(model.transition_matrices(times))
    return matrices.shape == implied.shape and np.allclose(matrices, implied, atol=_ROUNDING)


@dataclass(frozen=True)
class _Written(Curves):
    """The curves that one of a user's methods gives, filled in between its periods if need be."""

    model: Model
    question: Question
    METHOD: ClassVar[str]

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        """Query × state, from the method itself."""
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
        """The answers for one row in each state, after each of these numbers of periods."""
        _, rows = np.unique(self.origins, return_index=True)
        plain = replace(self, question=self.question._replace(scenario=None))
        answers = []
        with collect_warnings():  # the user did not ask this
            for count in periods:
                times = np.full(len(rows), count * self.period)
                answers.append(plain.ask(rows, times))
        return answers

    def table_of(self, rows: IntArray) -> pd.DataFrame:
        """Some rows as a user's method takes them."""
        table = self.question.table
        if table is None:
            table = pd.DataFrame({"rating": as_ratings(self.origins, self.scale), AVERAGE: True})
        table = table.drop(columns=["next_date", "next_rating"], errors="ignore")
        return table.iloc[rows].reset_index(drop=True)

    @property
    def options(self) -> dict[str, ScenarioLike]:
        """Any scenario as a keyword. Without one, a user's method need not take it."""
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
        """The method's answers; or, if it knows only whole periods, those filled in."""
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
        """Whether a part of a period gets the answer of a whole one, rounded in any direction."""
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


class _ByMatrices(_Written):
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
        """Whether a chain of every state has these matrices, now, later and at the horizon."""
        periods_to_horizon = np.ceil(self.question.reach / self.period)
        times = np.unique([*_PERIODS_COMPARED, periods_to_horizon]) * self.period
        matrices = replace(self, origins=chain.origins).on_grid(times)
        return np.allclose(chain.on_grid(times), matrices, atol=_ROUNDING)

    def paths(self) -> Chain:
        """The first of these that has the same matrices: its chain, its rates, or equal steps."""
        for chain in self._candidate_chains():
            if self.agrees_with(chain):
                return replace(chain, origins=self.origins)
        raise NoPathsError(
            f"{self.name} gives neither the powers of its matrix for "
            f"{counted(self.period, 'year')} nor the exponentials of a generator_, so it does not "
            "say what paths look like."
        )

    def _candidate_chains(self) -> list[Chain]:
        """The chains of every state that might have the model's matrices."""
        question = every_state(self.model, self.question.years)
        chains = []
        if writes(self.model, "_chain"):
            chains.append(own_chain(self.model, question))

        generator = declared(self.model).generator
        if generator is not None:
            rates = with_diagonal(generator.to_numpy().clip(0.0))
            chains.append(Chain.of_rates(self.scale, question.codes, rates))

        of_every_state = replace(self, origins=question.codes)
        matrix = of_every_state.on_grid(np.array([self.period]))[0]
        chains.append(Chain.of_matrix(self.scale, question.codes, self.period, lambda _: matrix))
        return chains


class _ByRows(_Written):
    """The curves of a user's `predict_proba`."""

    METHOD = "predict_proba"

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        if (times != self.model.horizon).any():
            self._require_horizon_is_read()
        return super().at(rows, times, readout)

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        # A time that all rows share gets a call of its own, and the other times share one.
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
        """Those beneath the method, if it only hands on their answers."""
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
        """Refuse a method by which issuers move in one period, and no further in two."""
        after_one, after_two = self.probe(1, 2)
        if np.array_equal(after_one, after_two) and (after_one.max(axis=1) < 1).any():
            raise ValueError(
                f"{self.name} gives the same probabilities at every horizon. It must read each "
                "row's years from the column horizon, where X has it."
            )


class _ByDefaultCurve(_Written):
    """The curves of a user's `default_curve`."""

    METHOD = "default_curve"

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        defaulted = self._defaulted(rows, times)
        # The others are spread over ratings and exits as they are beneath the method.
        beneath = by_rows(self.model, self.question)
        with suppress(NoPathsError):
            beneath = beneath.first_defaults()
        others = beneath.at(rows, times)[:, :-1].clip(TINY)
        rescaling = (1 - defaulted) / others.sum(axis=1)
        others *= rescaling[:, None]
        return np.column_stack([others, defaulted])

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
