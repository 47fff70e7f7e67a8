"""The chain of loans that age: a step for each period, with each loan's own chances.

If a clock restarts at each move, each state has several inner states, called *slots*. Slot 0 holds
the loans that have not moved since today. Slot j holds those that moved j - 1 periods ago, and the
last slot also those that moved before that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label, like_rows
from skctm.base import SAME_TIME, Batch, Chain, Question, Routes, SparseStep
from skctm.models._regression._economy import Course, Economy
from skctm.models._regression._extrapolation import warn_of_strange_features
from skctm.models._regression._logits import Logits, as_multiples
from skctm.models._regression._regression import Regression
from skctm.models._regression._terms import Number
from skctm.models._scenario import warn_of_undated_start
from skctm.scale import RatingScale, states_of

_MOST_STEPS = 12_000  # a thousand years of months
# A transformer, a classifier or a curve is run on about so many rows at once, which may be those
# of several steps. With fewer, its cost per call would dominate.
_ROWS_AT_ONCE = 30_000
_PROBED_LOANS = 2000  # so many show what a scenario's extremes do to a transformer's features


class Setting(NamedTuple):
    """What a model's regressions share."""

    scale: RatingScale
    period: float
    economy: Economy | None
    is_long_run: bool = False
    """Whether the macro series stand at their long-run values, whatever the date."""


def chain_of(regression: Regression, setting: Setting, question: Question) -> Chain:
    """Build the chain of a question's rows, and warn if it takes them outside the fitted data."""
    n_rows = len(question.codes)
    table = pd.DataFrame(index=range(n_rows)) if question.table is None else question.table
    loans = regression.features.read(table)
    n_steps = _steps_within(np.broadcast_to(question.years, n_rows), setting.period)

    economy = setting.economy
    begins: FloatArray = np.zeros(n_rows)
    course = Course(np.zeros((1, 0)) if economy is None else economy.long_run[None])
    if economy is not None and not setting.is_long_run:
        if "date" in table.columns:
            begins = economy.begins(table, setting.period)
            warn_of_undated_start(economy, question.scenario, begins)
        last_periods = economy.periods_of(begins, n_steps - 1, setting.period)
        first = int(economy.periods_of(begins, 0, setting.period).min())
        course = economy.course(question.scenario, first, int(last_periods.max()), regression.used)

    lives = _Lives(regression, setting, loans, course, int(n_steps.max()))
    warn_of_strange_features(regression.terms, regression.series, lives.probes(begins, n_steps))
    return lives.chain(question.codes, begins)


def _steps_within(years: FloatArray, period: float) -> IntArray:
    """Count the steps that start within each horizon, as at least 1."""
    if years.max() > _MOST_STEPS * period:
        raise ValueError(
            f"That horizon is over {_MOST_STEPS:,} periods long. Check that it is in years."
        )
    return np.ceil(years / period - SAME_TIME).clip(1).astype(np.int64)


@dataclass(frozen=True)
class _Lives:
    """Some loans, and the course of the economy over their `n_steps` steps."""

    regression: Regression
    setting: Setting
    loans: pd.DataFrame
    course: Course
    n_steps: int

    def chain(self, codes: IntArray, begins: FloatArray) -> Chain:
        """Build the chain. A row's one trait is the position of the first loan that is like it."""
        first_alike = np.zeros(len(codes))
        if self.loans.shape[1]:
            alike = like_rows(self.loans)
            first_alike = alike.first[alike.kind].astype(float)

        states = states_of(self.setting.scale)
        shown_as = np.arange(states.n).repeat(self.n_slots)
        is_running = states.is_rating(shown_as)
        period = self.setting.period

        def steps(batch: Batch) -> Iterator[SparseStep]:
            members = replace(self, loans=self.loans.take(batch.traits[:, 0].astype(np.int64)))
            for chances in members._chances(batch.begin):
                by_route = chances.reshape(-1, len(members.loans))
                yield SparseStep(period, period, self.routes, by_route, is_running)

        economy = self.setting.economy
        return Chain(
            self.setting.scale,
            codes,
            steps,
            start=np.eye(len(shown_as))[:: self.n_slots],
            shown_as=shown_as,
            traits=first_alike[:, None],
            begins=begins,
            today=0.0 if economy is None else economy.today,
        )

    @cached_property
    def n_slots(self) -> int:
        """One if no clock restarts, and else enough to tell apart all the times that matter."""
        regression = self.regression
        if not regression.entries:
            return 1
        n_periods = [self._periods_until_flat(name) for name in regression.entries]
        return 1 + min(self.n_steps, 1 + max(n_periods))

    def _periods_until_flat(self, name: Label) -> int:
        """The periods after a move from which a clock's effect is constant, or else all."""
        regression = self.regression
        encoding = regression.terms.encodings.get(name)
        knots = encoding.knots if isinstance(encoding, Number) else None
        if knots is None or regression.features.transformer is not None:
            return self.n_steps
        per_period = regression.clocks[name].per_year * self.setting.period
        to_knots = (knots - regression.entries[name]) / per_period
        return max(int(np.ceil(to_knots.max())), 0)

    @cached_property
    def routes(self) -> Routes:
        """A route for each move from each slot, in the order move × slot."""
        moves = self.regression.law.moves
        slots = np.arange(self.n_slots)
        last = self.n_slots - 1
        after_staying = np.where(slots == 0, 0, np.minimum(slots + 1, last))
        is_stay = moves.origin == moves.target
        next_slots = np.where(is_stay[:, None], after_staying, min(1, last))
        return Routes(
            sources=(moves.origin[:, None] * self.n_slots + slots).ravel(),
            targets=(moves.target[:, None] * self.n_slots + next_slots).ravel(),
            stays=np.flatnonzero(is_stay.repeat(self.n_slots)),
        )

    def probes(self, begins: FloatArray, n_steps: IntArray) -> Iterator[pd.DataFrame]:
        """Yield the loans' features where they are most extreme.

        That is at their first and last steps, and where each macro series is highest and lowest.
        """
        every_loan = np.arange(len(self.loans))
        yield self._features_at(every_loan, begins, np.zeros_like(n_steps))
        if self.n_steps == 1:
            return
        yield self._features_at(every_loan, begins, n_steps - 1)

        longest_lives = np.argsort(-n_steps, kind="stable")[:_PROBED_LOANS]
        begins = begins[longest_lives]
        macro = self._macro(begins[0], np.arange(self.n_steps))
        for step in np.unique([macro.argmin(axis=0), macro.argmax(axis=0)]):
            steps = np.minimum(step, n_steps[longest_lives] - 1)
            yield self._features_at(longest_lives, begins, steps)

    def _features_at(self, rows: IntArray, begins: FloatArray, steps: IntArray) -> pd.DataFrame:
        years = steps * self.setting.period
        inputs = self.regression.inputs(self.loans.take(rows), years, self._macro(begins, steps))
        return self.regression.features.of(inputs)

    def _macro(self, begins: FloatArray | float, steps: IntArray) -> FloatArray:
        """Return the macro values in some steps, as step × series."""
        economy = self.setting.economy
        if economy is None:
            return self.course.at(steps)
        return self.course.at(economy.periods_of(begins, steps, self.setting.period))

    def _chances(self, begin: float) -> Iterator[FloatArray]:
        """Yield each step's probabilities, as move × slot × loan, without end."""
        law = self.regression.law
        if isinstance(law, Logits) and self.regression.features.transformer is None:
            return self._by_multiples(law, begin)
        return self._by_features(begin)

    def _runs(self, n_rows: int) -> Iterator[IntArray]:
        """Yield the numbers of the steps, in runs that make enough rows if a step has `n_rows`."""
        length = int(np.clip(_ROWS_AT_ONCE // n_rows, 1, self.n_steps))
        return (np.arange(first, first + length) for first in count(0, length))

    def _since_move(self, name: Label) -> FloatArray:
        """Return the value of a clock that restarts, in each slot but the first."""
        years = np.arange(self.n_slots - 1) * self.setting.period
        return self.regression.entries[name] + self.regression.clocks[name].per_year * years

    def _by_features(self, begin: float) -> Iterator[FloatArray]:
        """Do `_chances` by making the features of every loan in every slot and step."""
        regression = self.regression
        n_loans = len(self.loans)
        for steps in self._runs(self.n_slots * n_loans):
            step, slot, loan = np.indices((len(steps), self.n_slots, n_loans)).reshape(3, -1)
            loans = self.loans.take(loan).reset_index(drop=True)
            macro = self._macro(begin, steps)[step]
            inputs = regression.inputs(loans, steps[step] * self.setting.period, macro)
            for name in regression.entries:
                inputs[name] = np.where(slot == 0, inputs[name], self._since_move(name)[slot - 1])
            design = regression.terms.encode(regression.features.of(inputs))
            chances = regression.law.chances(design)
            yield from chances.reshape(-1, len(steps), self.n_slots, n_loans).swapaxes(0, 1)

    def _by_multiples(self, law: Logits, begin: float) -> Iterator[FloatArray]:
        """Do `_chances` for a logit, whose odds are a product with a factor for each feature.

        Most features never change, and the economy is the same for all loans. So a step takes a
        few multiplications, and no exponentials.
        """
        regression = self.regression
        clocks = list(regression.clocks)
        fixed = law.odds(regression.terms.encode(self.loans.drop(columns=clocks)))[:, None]
        running = [self._of_clock(law, name) for name in clocks if name not in regression.entries]
        restarting = [self._of_clock(law, name) for name in regression.entries]
        since_move = np.ones((len(law.moves), self.n_slots - 1, 1))
        for name in regression.entries:
            since_move[:, :, 0] *= self._multiples(law, name, self._since_move(name))

        for of_economy in self._of_economy(law, begin):
            odds = fixed * of_economy[:, None, None]
            for multiples in running:
                odds *= next(multiples)
            if restarting:
                after_a_move = odds * since_move
                for multiples in restarting:
                    odds *= next(multiples)
                odds = np.hstack([odds, after_a_move])
            yield law.moves.normalised(odds)

    def _of_economy(self, law: Logits, begin: float) -> Iterator[FloatArray]:
        """Yield each step's multiples of the moves' odds from the macro series."""
        for steps in self._runs(1):
            multiples = np.ones((len(law.moves), len(steps)))
            macro = self._macro(begin, steps)
            for name, values in zip(self.regression.series, macro.T, strict=True):
                multiples *= self._multiples(law, name, values)
            yield from multiples.T

    def _of_clock(self, law: Logits, name: Label) -> Iterator[FloatArray]:
        """Yield each step's multiples from a clock that runs on, as move × 1 × loan."""
        value_of_loan, values = pd.factorize(self.loans[name].to_numpy(), use_na_sentinel=False)
        per_step = self.regression.clocks[name].per_year * self.setting.period
        for steps in self._runs(len(values)):
            # Whole months of age recur from step to step, so each is worked out only once.
            place, later = pd.factorize(
                (per_step * steps[:, None] + values).ravel(), use_na_sentinel=False
            )
            multiples = self._multiples(law, name, later)
            for places in place.reshape(len(steps), -1):
                yield multiples.take(places[value_of_loan], axis=1)[:, None]

    def _multiples(self, law: Logits, name: Label, values: FloatArray) -> FloatArray:
        """Return the multiples of the odds at some values of one feature, as move × value."""
        terms = self.regression.terms
        slopes = law.coefficients[:, terms.places[name]]
        return as_multiples(slopes @ terms.encodings[name].encode(values))
