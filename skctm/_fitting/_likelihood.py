"""The one likelihood: how probable the observations are under a generator."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._review_term import ReviewCounts
from skctm._fitting._terms import FEW_LENGTHS, TINY, IntervalCounts, TimeAtRisk, over_cells
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import off_diagonal, reachable
from skctm.preprocessing import Cells, Observations


@dataclass(frozen=True)
class SufficientStatistics:
    """Observations as the terms of their likelihood. Any term may be empty."""

    at_risk: TimeAtRisk
    intervals: IntervalCounts
    reviews: ReviewCounts | None = None

    @classmethod
    def of(cls, data: Observations) -> "SufficientStatistics":
        """All that the observations say: event histories' moves, the reviews, or else the pairs."""
        if "intervals" in data.blocks:
            n = data.states.n
            kinds = (IntervalCounts.of(cells, n) for cells in data.likelihood_cells)
            spells = data.blocks.get("in default", data.pairs.take(slice(0)))
            years = np.bincount(spells.origin, spells.weight * spells.length, n).astype(float)
            watched = cls.of_events(off_diagonal(spells.matrix(n)), years)
            return replace(watched, reviews=ReviewCounts(data.states, *kinds))
        if data.spells is None:
            return cls.of_pairs(data.known, data.states.n)
        return cls.of_events(data.spells.moves.sum(axis=0), data.spells.years.sum(axis=0))

    @classmethod
    def of_events(cls, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """The statistics of histories watched continuously."""
        none = IntervalCounts(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, len(years))))
        return cls(TimeAtRisk(moves, years), none)

    @classmethod
    def of_pairs(cls, cells: Cells, n: int) -> "SufficientStatistics":
        """The statistics of pairs with known outcomes, on `n` states."""
        return cls(TimeAtRisk(np.zeros((n, n)), np.zeros(n)), IntervalCounts.of(cells, n))

    def plus_events(self, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """The same statistics, with more moves and years at risk."""
        return replace(
            self, at_risk=TimeAtRisk(self.at_risk.moves + moves, self.at_risk.years + years)
        )

    @property
    def sightings(self) -> tuple[IntervalCounts, ...]:
        """Every kind of interval that holds anything."""
        pairs = (self.intervals,) if len(self.intervals.starts) else ()
        return pairs if self.reviews is None else self.reviews.parts

    @cached_property
    def seen(self) -> FloatArray:
        """All observations by from and to, however long they took."""
        return sum((kind.seen for kind in self.sightings), self.at_risk.moves)

    @cached_property
    def exposure(self) -> FloatArray:
        """Roughly the years spent in each state."""
        return sum((kind.exposure for kind in self.sightings), self.at_risk.years)

    @cached_property
    def size(self) -> float:
        """The amount of data, which sets the scale of the log-likelihood."""
        return float(self.seen.sum() or self.at_risk.years.sum())

    @cached_property
    def typical_rate(self) -> float:
        """Roughly the moves per year, which sets the scale of the parameters."""
        moves = off_diagonal(self.seen).sum()
        return float(max(moves, 1e-3 * self.size) / self.exposure.sum())

    @property
    def shortest_interval(self) -> float | None:
        """The least time between two sightings, unless all were watched continuously."""
        return float(self.sightings[0].lengths.min()) if self.sightings else None

    def impossible(self, direct: BoolArray) -> BoolArray:
        """The observed moves that cannot happen if only the `direct` ones have a rate."""
        watched = (self.at_risk.moves > 0) & ~direct
        return np.asarray(watched | ((self.seen > 0) & ~reachable(direct)))

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, *, expected: bool = True
    ) -> Evaluation:
        """The log-likelihood, and its derivatives along each direction of the generator."""
        p = len(directions)
        value, gradient, information = 0.0, np.zeros(p), np.zeros((p, p))
        for term in (self.at_risk, self.reviews or self.intervals):
            for part in term.evaluate(generator, directions, expected):
                value += part.value
                gradient += part.gradient
                information += part.information
        return Evaluation(value, gradient, information)

    def log_likelihood(self, generator: FloatArray) -> float:
        """The log-likelihood alone."""
        return self.evaluate(generator, np.zeros((0, *generator.shape))).value

    @cached_property
    def tables(self) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        """If there are only pairs, of few lengths: those lengths, and the counts and row totals.

        Both of the latter are flattened from length × from × to, without the last, absorbing row.
        """
        pairs, n = self.intervals, len(self.seen)
        lengths, length = pairs.distinct_lengths
        if (
            self.at_risk.years.any()
            or self.reviews
            or len(lengths) > FEW_LENGTHS
            or (pairs.starts == n - 1).any()
        ):
            return None
        counts = np.zeros((len(lengths), n - 1, n))
        counts[length, pairs.starts] = pairs.outcomes
        return lengths, counts.ravel(), counts.sum(axis=2).repeat(n)

    def evaluate_tables(self, stack: FloatArray, noise: FloatArray) -> Evaluation | None:
        """The same from matrices laid out like `tables`, stacked above their derivatives.

        None if their rounding `noise`, one figure for each starting rating, could mislead a search.
        """
        assert self.tables is not None
        _, counts, totals = self.tables
        chances = stack[0].ravel()
        found = over_cells(counts, totals, chances, stack[1:].reshape(len(stack) - 1, -1))
        errors = noise / np.maximum(chances, TINY).reshape(stack.shape[1:])
        if errors.ravel() @ counts <= 1e-11 * self.size:
            return found
        # Far from the top, an error is harmless if it is tiny beside what is left to gain.
        to_gain = (found.gradient**2 / (found.information.diagonal() + TINY)).max()
        return found if errors.ravel() @ counts < 1e-5 * min(to_gain, self.size) else None
