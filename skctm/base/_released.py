"""The adapter for models of a user's own, which write methods and set attributes, not a chain.

Three methods may be written: `transition_matrices`, `predict_proba` and `default_curve`. Each is
built on the one before, and its version in the base class goes through that one. So there are three
ways in, and a method never reaches itself. For a model that writes none, all three give its chain.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, blocks, collect_warnings, counted, listing, warn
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


def by_matrices(model: Any, question: Question) -> Curves:
    """Some rows' curves, by any `transition_matrices` that the model writes."""
    name = type(model).__name__
    if not isinstance(getattr(model, "scale_", None), RatingScale):
        raise ValueError(f"{name}.fit must set scale_ to a RatingScale, such as counts.scale.")
    if question.scenario is not None and not model.scenario_names():
        raise ValueError(f"{name} takes no scenario. Use TimeVaryingTDST or OneFactorEstimator.")
    if not alters(model, "transition_matrices"):
        return own_chain(model, question)
    facts = declared(model)
    says_more = writes(model, "_chain") and (facts.base is not None or facts.follows_cycle)
    if says_more and _is_particular(question):
        require_own_matrices(model, "predict_proba")
        return own_chain(model, question)
    return _ByMatrices(model.scale_, question.codes, model, question)


def by_rows(model: Any, question: Question) -> Curves:
    """The same, by any `predict_proba` too, if there are covariates or a scenario to give it."""
    if alters(model, "predict_proba") and _is_particular(question):
        by_matrices(model, question._replace(table=None))  # for its checks
        return _ByRows(model.scale_, question.codes, model, question)
    return by_matrices(model, question)


def by_default_curve(model: Any, question: Question) -> Curves:
    """The curves in which nobody leaves default, by any `default_curve` too."""
    if alters(model, "default_curve"):
        return _ByDefaultCurve(model.scale_, question.codes, model, question)
    return by_rows(model, question).first_defaults()


def reads_any_column(model: Any) -> bool:
    """Whether a model is handed whole rows, of which it may read more than it declares."""
    return alters(model, "predict_proba", "default_curve")


def read_attributes(model: Any) -> Declaration:
    """The declaration that a model's `count_options` and optional attributes amount to."""
    reading = fitted_reading(model)
    base = getattr(model, "estimator_", None)
    generator = getattr(model, "generator_", None)
    if generator is None and not writes(model, "_chain"):  # it may only wrap its base
        generator = getattr(base, "generator_", None)
        if generator is not None and not _is_exponential(model, generator):
            generator = None
    lives = dict(getattr(model, "half_life_", {}))
    return Declaration(
        period=float(getattr(model, "period_", model.horizon)),
        generator=None if generator is None else labelled(np.asarray(generator), model.scale_),
        fits_whole_periods=generator is None and hasattr(model, "period_"),
        covariates=() if reading.covariates is None else reading.covariates,
        fading=tuple(name for name, life in lives.items() if life != np.inf),
        follows_cycle=reading.by_period,
        base=base,
    )


def require_exponential(model: Any, use: str) -> None:
    """Refuse to use a generator in place of a model whose matrices are not its exponentials."""
    if alters(model, "transition_matrices") and not _is_exponential(
        model, declared(model).generator
    ):
        raise ValueError(
            f"{type(model).__name__}'s transition_matrices are not the exponentials of a "
            f"generator_, and {use} would pass them by. Change generator_ in fit instead."
        )


def require_own_matrices(model: Any, method: str) -> None:
    """Refuse to answer from a chain that a subclass's `transition_matrices` contradicts."""
    if alters(model, "transition_matrices") and not alters(model, method):
        question = every_state(model, 0.0)
        written = _ByMatrices(model.scale_, question.codes, model, question)
        if not written.agrees_with(own_chain(model, question)):
            raise ValueError(
                f"{type(model).__name__} overrides transition_matrices, which {method} does not "
                f"go through here. Override {method} as well."
            )


def in_order(predicted: Any, model: Any, n_rows: int) -> FloatArray:
    """A model's own predictions as row × state, in the order of the rows and of its scale."""
    states = list(model.scale_.states)
    if isinstance(predicted, pd.DataFrame) and set(predicted.columns) == set(states):
        predicted = predicted if list(predicted.columns) == states else predicted[states]
    if isinstance(predicted, pd.DataFrame) and predicted.index.is_unique:  # it may sort or group
        predicted = predicted.reindex(pd.RangeIndex(n_rows))
    values = np.asarray(predicted, dtype=float)
    if values.shape != (n_rows, len(states)) or np.isnan(values).any():
        raise ValueError(
            f"{type(model).__name__}.predict_proba must give a row for each of the {n_rows:,} "
            f"rated rows, and a probability for each of {listing(states, 22)}."
        )
    return values


def _is_particular(question: Question) -> bool:
    return question.table is not None or question.scenario is not None


def _is_exponential(model: Any, generator: Any) -> bool:
    times = np.array([float(model.horizon)])
    implied = dual_exponential(np.asarray(generator), times)[:, :, 0]
    matrices = np.asarray(model.transition_matrices(times))
    return matrices.shape == implied.shape and np.allclose(matrices, implied, atol=_ROUNDING)


@dataclass(frozen=True)
class _Written(Curves):
    """The curves that one of a user's methods gives, filled in between its periods if need be."""

    model: Any
    question: Question
    METHOD: ClassVar[str]

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        """Query × state, from the method itself."""
        raise NotImplementedError

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        answers = self._at_any_time(rows, times) if len(rows) else np.zeros((0, self.states.n))
        is_valid = (answers >= -_ROUNDING).all(axis=1) & (abs(answers.sum(axis=1) - 1) < _ROUNDING)
        if not is_valid.all():
            first = is_valid.argmin()
            raise ValueError(
                f"{self.name} gave no probabilities for "
                f"{self.scale.states[self.origins[rows[first]]]} at t={times[first]:g}. Each row "
                "must be 0 or more, and sum to 1."
            )
        return answers if readout is None else answers @ readout

    @property
    def name(self) -> str:
        return f"{type(self.model).__name__}.{self.METHOD}"

    @cached_property
    def period(self) -> float:
        return declared(self.model).period

    def probe(self, *periods: float) -> list[FloatArray]:
        """The answers for one row in each state, after each of these numbers of periods."""
        rows = np.unique(self.origins, return_index=True)[1]
        plain = replace(self, question=self.question._replace(scenario=None))
        with collect_warnings():  # the user did not ask this
            return [plain.ask(rows, np.full(len(rows), count * self.period)) for count in periods]

    def arguments(self, rows: IntArray) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Some rows as a user's method takes them, and any scenario as a keyword."""
        table, scenario = self.question.table, self.question.scenario
        if table is None:
            table = pd.DataFrame({"rating": as_ratings(self.origins, self.scale), AVERAGE: True})
        table = table.drop(columns=["next_date", "next_rating"], errors="ignore").iloc[rows]
        return table.reset_index(drop=True), {} if scenario is None else {"scenario": scenario}

    def _at_any_time(self, rows: IntArray, times: FloatArray) -> FloatArray:
        whole, parts = whole_and_part(times, self.period)
        if not parts.any():
            return self.ask(rows, times)
        with suppress(ValueError):  # this is how a model says that it has only whole periods
            answers = self.ask(rows, times)
            if not self._rounds_times:
                return answers
        before = self.ask(rows, whole * self.period)
        after = self.ask(rows, (whole + 1) * self.period)
        return part_way(before, after, self.states.is_rating(np.arange(self.states.n)), parts)

    @cached_property
    def _rounds_times(self) -> bool:
        """Whether a part of a period gets the answer of a whole one, rounded in any direction."""
        try:
            early, late, just_after = self.probe(1.25, 1.4, 1.4001)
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
    METHOD = "transition_matrices"

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        which, distinct = pd.factorize(times)
        matrices = np.asarray(self.model.transition_matrices(distinct), dtype=float)
        shape = (len(distinct), self.states.n, self.states.n)
        if matrices.shape != shape:
            raise ValueError(
                f"{self.name} gave the shape {matrices.shape} for {shape}. Give time × from × to, "
                "with a row for default too."
            )
        return np.asarray(matrices[which, self.origins[rows]])

    def agrees_with(self, chain: Chain) -> bool:
        """Whether a chain of every state has these matrices, now, later and at the horizon."""
        times = np.unique([1, 5, np.ceil(self.question.reach / self.period)]) * self.period
        matrices = replace(self, origins=chain.origins).on_grid(times)
        return np.allclose(chain.on_grid(times), matrices, atol=_ROUNDING)

    def paths(self) -> Chain:
        """The first of these that has the same matrices: its chain, its rates, or equal steps."""
        question = every_state(self.model, self.question.years)
        chains = [own_chain(self.model, question)] if writes(self.model, "_chain") else []
        if (generator := declared(self.model).generator) is not None:
            rates = with_diagonal(generator.to_numpy().clip(0.0))
            chains.append(Chain.of_rates(self.scale, question.codes, rates))
        step = replace(self, origins=question.codes).on_grid(np.array([self.period]))[0]
        chains.append(Chain.of_matrix(self.scale, question.codes, self.period, lambda _: step))
        for chain in filter(self.agrees_with, chains):
            return replace(chain, origins=self.origins)
        raise NoPathsError(
            f"{self.name} gives neither the powers of its matrix for "
            f"{counted(self.period, 'year')} nor the exponentials of a generator_, so it does not "
            "say what paths look like."
        )


class _ByRows(_Written):
    METHOD = "predict_proba"

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        if (times != self.model.horizon).any():
            first, second = self.probe(1, 2)
            if np.array_equal(first, second) and (first.max(axis=1) < 1).any():
                raise ValueError(
                    f"{self.name} gives the same probabilities at every horizon. It must read each "
                    "row's years from the column horizon, where X has it."
                )
        return super().at(rows, times, readout)

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        # A time that all rows share gets a call of its own, and the other times share one.
        which = pd.factorize(times)[0]
        calls = np.where(np.bincount(which)[which] >= len(self.origins), which, -1)
        answers = np.empty((len(rows), self.states.n))
        for asked in pd.Series(calls).groupby(calls).indices.values():
            table, options = self.arguments(rows[asked])
            predicted = self.model.predict_proba(table.assign(horizon=times[asked]), **options)
            answers[asked] = in_order(predicted, self.model, len(table))
        return answers

    def paths(self) -> Chain:
        """Those beneath the method, if it only hands on their answers."""
        beneath = by_matrices(self.model, self.question)
        times = np.array([min(self.period, self.question.reach), self.question.reach])
        if np.allclose(beneath.on_grid(times), self.on_grid(times), atol=_ROUNDING):
            return beneath.paths()
        raise NoPathsError(
            f"{self.name} says where these issuers end, but not what their paths look like. Leave "
            "out X and scenario. For losses with cures, write default_curve(times, kind, X)."
        )


class _ByDefaultCurve(_Written):
    METHOD = "default_curve"

    def ask(self, rows: IntArray, times: FloatArray) -> FloatArray:
        defaulted = np.empty(len(rows))
        order = np.argsort(times, kind="stable")
        for block in blocks(len(rows), _QUERIES_PER_CURVE):
            members, row = np.unique(rows[order[block]], return_inverse=True)
            distinct, column = np.unique(times[order[block]], return_inverse=True)
            table, options = self.arguments(members)
            curves = self.model.default_curve(distinct, "cumulative", X=table, **options)
            defaulted[order[block]] = np.asarray(curves, dtype=float)[row, column]
        # The others are spread over ratings and exits as they are beneath the method.
        beneath = by_rows(self.model, self.question)
        with suppress(NoPathsError):
            beneath = beneath.first_defaults()
        others = beneath.at(rows, times)[:, :-1].clip(1e-300)
        others *= ((1 - defaulted) / others.sum(axis=1))[:, None]
        return np.column_stack([others, defaulted])
