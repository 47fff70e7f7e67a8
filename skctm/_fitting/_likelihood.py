"""The one likelihood: how probable the observations are under a generator.

Data comes as *events* (every move is dated), *pairs* (only an interval's two ends are seen) or
*reviews* (ratings are seen at intervals, but defaults and exits are dated). A *direction* is the
generator's derivative with respect to one parameter, as a from × to matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._review_term import ReviewCounts
from skctm._fitting._terms import FEW_LENGTHS, NEGLIGIBLE, IntervalCounts, TimeAtRisk, over_cells
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import off_diagonal, reachable
from skctm.preprocessing import Cells, Observations

# At least this share of the observations count as moves, so data without moves has a rate too.
_LEAST_MOVING_SHARE = 1e-3
# For each observation, an error this small in the log-likelihood is harmless anywhere.
_HARMLESS_ERROR = 1e-11
# Far from the maximum a larger error is harmless too, up to this share of what is left to gain.
_HARMLESS_SHARE_OF_GAIN = 1e-5


class CountTables(NamedTuple):
    """A table of counts for each of a few lengths, without the last, absorbing row."""

    lengths: FloatArray
    counts: FloatArray
    """Flattened from length × from × to."""
    totals: FloatArray
    """For each count, the sum of its row."""


@dataclass(frozen=True)
class SufficientStatistics:
    """Observations as the terms of their likelihood. Any term may be empty."""

    at_risk: TimeAtRisk
    intervals: IntervalCounts
    reviews: ReviewCounts | None = None

    @classmethod
    def of(cls, data: Observations) -> "SufficientStatistics":
        """Build the statistics from reviews if the data has them, else from events, else pairs."""
        if "intervals" in data.blocks:
            return cls._of_reviews(data)
        if data.spells is None:
            return cls.of_pairs(data.known, data.states.n)
        moves = data.spells.moves.sum(axis=0)
        years = data.spells.years.sum(axis=0)
        return cls.of_events(moves, years)

    @classmethod
    def of_events(cls, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """Build the statistics of events, from `moves` (from × to) and `years` in each state."""
        no_intervals = IntervalCounts(
            starts=np.zeros(0, dtype=int),
            lengths=np.zeros(0),
            outcomes=np.zeros((0, len(years))),
        )
        return cls(TimeAtRisk(moves, years), no_intervals)

    @classmethod
    def of_pairs(cls, cells: Cells, n: int) -> "SufficientStatistics":
        """The statistics of pairs with known outcomes, on `n` states."""
        no_time_at_risk = TimeAtRisk(moves=np.zeros((n, n)), years=np.zeros(n))
        return cls(no_time_at_risk, IntervalCounts.of(cells, n))

    @classmethod
    def _of_reviews(cls, data: Observations) -> "SufficientStatistics":
        """Build the statistics of reviews. Any spells in default count as watched continuously."""
        n_states = data.states.n
        no_cells = data.pairs.take(slice(0))
        spells = data.blocks.get("in default", no_cells)
        cures = off_diagonal(spells.matrix(n_states))
        years = np.bincount(spells.origin, spells.weight * spells.length, minlength=n_states)
        in_default = cls.of_events(cures, years.astype(float))

        kinds = [IntervalCounts.of(cells, n_states) for cells in data.likelihood_cells]
        return replace(in_default, reviews=ReviewCounts(data.states, *kinds))

    def plus_events(self, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """The same statistics, with more moves and years at risk."""
        at_risk = TimeAtRisk(self.at_risk.moves + moves, self.at_risk.years + years)
        return replace(self, at_risk=at_risk)

    @property
    def sightings(self) -> tuple[IntervalCounts, ...]:
        """The non-empty sets of intervals: up to three kinds for reviews, or else the pairs."""
        if self.reviews is not None:
            return self.reviews.parts
        if len(self.intervals.starts):
            return (self.intervals,)
        return ()

    @cached_property
    def seen(self) -> FloatArray:
        """From × to: the counts of all dated moves and all intervals, of whatever length."""
        return sum((kind.seen for kind in self.sightings), start=self.at_risk.moves)

    @cached_property
    def exposure(self) -> FloatArray:
        """Roughly the years spent in each state."""
        return sum((kind.exposure for kind in self.sightings), start=self.at_risk.years)

    @cached_property
    def size(self) -> float:
        """The number of observations, or if 0 the years at risk. It scales the log-likelihood."""
        return float(self.seen.sum() or self.at_risk.years.sum())

    @cached_property
    def typical_rate(self) -> float:
        """Roughly the moves per year, which sets the scale of the parameters."""
        n_moves = off_diagonal(self.seen).sum()
        n_moves = max(n_moves, _LEAST_MOVING_SHARE * self.size)
        return float(n_moves / self.exposure.sum())

    @property
    def shortest_interval(self) -> float | None:
        """The shortest length, in years, in the first set of `sightings`; None if there is none."""
        if not self.sightings:
            return None
        return float(self.sightings[0].lengths.min())

    def impossible(self, direct: BoolArray) -> BoolArray:
        """Mark, as from × to, the observed moves that are impossible if only `direct` have rates.

        A dated move needs a rate of its own. A move over an interval needs only some route.
        """
        watched_without_rate = (self.at_risk.moves > 0) & ~direct
        seen_without_route = (self.seen > 0) & ~reachable(direct)
        return np.asarray(watched_without_rate | seen_without_route)

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, *, expected: bool = True
    ) -> Evaluation:
        """Return the log-likelihood, with its gradient and information along `directions`.

        `directions` is parameter × from × to. The information is Fisher's if `expected`, and
        otherwise the outer product of the observed scores.
        """
        n_directions = len(directions)
        value = 0.0
        gradient = np.zeros(n_directions)
        information = np.zeros((n_directions, n_directions))
        for term in (self.at_risk, self.reviews or self.intervals):
            for part in term.evaluate(generator, directions, expected):
                value += part.value
                gradient += part.gradient
                information += part.information
        return Evaluation(value, gradient, information)

    def log_likelihood(self, generator: FloatArray) -> float:
        """The log-likelihood alone."""
        no_directions = np.zeros((0, *generator.shape))
        return self.evaluate(generator, no_directions).value

    @cached_property
    def tables(self) -> CountTables | None:
        """The data as one table of counts for each length, or None if it does not suit that.

        It must hold only pairs, of at most `FEW_LENGTHS` lengths, and none from the last state.
        """
        pairs = self.intervals
        n_states = len(self.seen)
        lengths, length_of_row = pairs.distinct_lengths
        if self.at_risk.years.any() or self.reviews:
            return None
        if len(lengths) > FEW_LENGTHS or (pairs.starts == n_states - 1).any():
            return None
        counts = np.zeros((len(lengths), n_states - 1, n_states))
        counts[length_of_row, pairs.starts] = pairs.outcomes
        totals = counts.sum(axis=2).repeat(n_states)
        return CountTables(lengths, counts.ravel(), totals)

    def evaluate_tables(self, stack: FloatArray, noise: FloatArray) -> Evaluation | None:
        """Do as `evaluate`, from transition matrices that are already computed for `tables`.

        `stack` is layer × length × from × to: first the probabilities, then their derivative along
        each parameter. `noise` is the rounding error for each starting rating. Return None if that
        error could mislead a search.
        """
        assert self.tables is not None
        counts = self.tables.counts
        matrices = stack[0]
        derivatives = stack[1:].reshape(len(stack) - 1, -1)
        evaluation = over_cells(counts, self.tables.totals, matrices.ravel(), derivatives)

        # An error ε in a probability p moves its logarithm by ε / p.
        log_errors = noise / np.maximum(matrices, NEGLIGIBLE)
        error = log_errors.ravel() @ counts
        if error <= _HARMLESS_ERROR * self.size:
            return evaluation
        gains = evaluation.gradient**2 / (evaluation.information.diagonal() + NEGLIGIBLE)
        left_to_gain = min(gains.max(), self.size)
        if error < _HARMLESS_SHARE_OF_GAIN * left_to_gain:
            return evaluation
        return None
