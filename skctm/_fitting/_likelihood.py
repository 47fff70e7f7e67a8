"""The one likelihood: how probable the counts are under a generator, with exact derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._utils import BoolArray, FloatArray, IntArray, listing
from skctm.matrix import dual_exponential, off_diagonal, reachable
from skctm.preprocessing import Cells, TransitionCounts
from skctm.scale import RatingScale

# Rows are taken in batches of about this many numbers, to bound memory.
_BATCH = 2_000_000
_MOST_LENGTHS = 200_000
_FEW_LENGTHS = 8
_TINY = 1e-150


@dataclass(frozen=True)
class SufficientStatistics:
    """Counts as arrays. Either part may be empty.

    Watched continuously: `moves` (from × to) in `years` at risk. Seen at both ends only: for each
    distinct start state and length, a row of `outcomes`.
    """

    moves: FloatArray
    years: FloatArray
    starts: IntArray
    lengths: FloatArray
    outcomes: FloatArray

    @classmethod
    def of(cls, counts: TransitionCounts) -> "SufficientStatistics":
        """All that the counts say: the moves of event histories, or else the pairs."""
        if counts._spells is None:
            return cls.of_pairs(counts._known(), len(counts.scale))
        return cls.of_events(counts._spells.moves.sum(axis=0), counts._spells.years.sum(axis=0))

    @classmethod
    def of_events(cls, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """The statistics of histories watched continuously."""
        return cls(moves, years, np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, len(years))))

    @classmethod
    def of_pairs(cls, cells: Cells, n: int) -> "SufficientStatistics":
        """The statistics of pairs with known outcomes, on `n` states."""
        lengths, length = np.unique(cells.length, return_inverse=True)
        if len(lengths) > _MOST_LENGTHS:
            raise ValueError(
                f"The pairs have {len(lengths):,} different lengths, and the limit is "
                f"{_MOST_LENGTHS:,}. Round the dates to whole days."
            )
        keys, row = np.unique(length * n + cells.origin, return_inverse=True)
        outcomes = np.bincount(row * n + cells.target, cells.weight, len(keys) * n).astype(float)
        return cls(
            np.zeros((n, n)), np.zeros(n), keys % n, lengths[keys // n], outcomes.reshape(-1, n)
        )

    def plus_events(self, moves: FloatArray, years: FloatArray) -> "SufficientStatistics":
        """The same statistics, with more moves and years at risk."""
        return replace(self, moves=self.moves + moves, years=self.years + years)

    @cached_property
    def seen(self) -> FloatArray:
        """All observations by from and to, however long they took."""
        return np.asarray(self.moves + np.eye(len(self.years))[self.starts].T @ self.outcomes)

    @cached_property
    def exposure(self) -> FloatArray:
        """Roughly the years spent in each state."""
        spent = self.outcomes.sum(axis=1) * self.lengths
        return self.years + np.bincount(self.starts, spent, len(self.years))

    @cached_property
    def size(self) -> float:
        """The amount of data, which sets the scale of the log-likelihood."""
        return float(self.seen.sum() or self.years.sum())

    @cached_property
    def typical_rate(self) -> float:
        """Roughly the moves per year, which sets the scale of the parameters."""
        moves = off_diagonal(self.seen).sum()
        return float(max(moves, 1e-3 * self.size) / self.exposure.sum())

    @cached_property
    def _distinct_lengths(self) -> tuple[FloatArray, IntArray]:
        return np.unique(self.lengths, return_inverse=True)

    def impossible(self, direct: BoolArray) -> BoolArray:
        """The observed moves that cannot happen if only the `direct` ones have a rate."""
        return np.asarray(((self.moves > 0) & ~direct) | ((self.seen > 0) & ~reachable(direct)))

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, *, expected: bool = True
    ) -> Evaluation:
        """The log-likelihood, and its derivatives along each direction of the generator.

        The information is Fisher's if `expected`. Otherwise it is the outer product of the
        observed scores, which stays finite as a rate that the data does not need reaches 0.
        """
        p, n = len(directions), len(generator)
        value, gradient, information = 0.0, np.zeros(p), np.zeros((p, p))

        def add(
            weights: FloatArray, totals: FloatArray, chances: FloatArray, slopes: FloatArray
        ) -> None:
            nonlocal value, gradient, information
            part = _over_cells(weights, totals if expected else None, chances, slopes)
            value, gradient, information = (
                value + part[0],
                gradient + part[1],
                information + part[2],
            )

        if self.years.any():
            value += float(self.years @ generator.diagonal())
            gradient += directions.diagonal(0, 1, 2) @ self.years
            at_risk = (self.years[:, None] * (1 - np.eye(n))).ravel()
            add(
                self.moves.ravel(), at_risk, np.abs(generator).ravel(), directions.reshape(p, n * n)
            )

        lengths, length = self._distinct_lengths
        batch = max(_BATCH // (n * (p + 1)), n * 8)
        for first in range(0, len(self.starts), batch):
            rows = slice(first, first + batch)
            if len(lengths) <= _FEW_LENGTHS:
                dual = dual_exponential(generator, lengths, directions)[length, self.starts]
            else:
                dual = dual_exponential(
                    generator, self.lengths[rows], directions, self.starts[rows]
                )[:, 0]
            outcomes = self.outcomes[rows]
            if expected:
                flat = dual.transpose(1, 0, 2).reshape(p + 1, -1)
                add(outcomes.ravel(), outcomes.sum(axis=1).repeat(n), flat[0], flat[1:])
            else:
                row, state = np.nonzero(outcomes)
                flat = dual[row, :, state].T
                add(outcomes[row, state], outcomes[row, state], flat[0], flat[1:])
        return Evaluation(float(value), gradient, information)

    @cached_property
    def tables(self) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        """If there are only pairs, of few lengths: those lengths, and the counts and row totals.

        Both of the latter are flattened from length × from × to, without the default row.
        """
        (lengths, length), n = self._distinct_lengths, len(self.years)
        if self.years.any() or len(lengths) > _FEW_LENGTHS or (self.starts == n - 1).any():
            return None
        counts = np.zeros((len(lengths), n - 1, n))
        counts[length, self.starts] = self.outcomes
        return lengths, counts.ravel(), counts.sum(axis=2).repeat(n)

    def evaluate_tables(self, stack: FloatArray, noise: FloatArray) -> Evaluation | None:
        """The same from matrices laid out like `tables`, stacked above their derivatives.

        None if their rounding `noise`, one figure for each starting rating, could mislead a search.
        """
        assert self.tables is not None
        _, counts, totals = self.tables
        chances = stack[0].ravel()
        found = _over_cells(counts, totals, chances, stack[1:].reshape(len(stack) - 1, -1))
        errors = noise / np.maximum(chances, _TINY).reshape(stack.shape[1:])
        if errors.ravel() @ counts <= 1e-11 * self.size:
            return found
        # Far from the top, an error is harmless if it is tiny beside what is left to gain.
        to_gain = (found.gradient**2 / (found.information.diagonal() + _TINY)).max()
        return found if errors.ravel() @ counts < 1e-5 * min(to_gain, self.size) else None

    def log_likelihood(self, generator: FloatArray) -> float:
        """The log-likelihood alone."""
        return self.evaluate(generator, np.zeros((0, *generator.shape))).value


def _over_cells(
    weights: FloatArray, totals: FloatArray | None, chances: FloatArray, slopes: FloatArray
) -> Evaluation:
    """Σ weight · ln chance. Given `totals`, a cell's mean count is total · chance."""
    safe = np.maximum(chances, _TINY)
    value = -np.inf if weights @ (chances < _TINY) else float(weights @ np.log(safe))
    ratios = weights / safe
    curvature = (
        ratios / safe if totals is None else totals / np.maximum(safe, 1e-15 * (weights == 0))
    )
    return Evaluation(value, slopes @ ratios, (slopes * curvature) @ slopes.T)


def name_moves(moves: BoolArray, scale: RatingScale) -> str:
    """List the moves that a from × to mask marks."""
    return listing((f"{scale.states[i]} to {scale.states[j]}" for i, j in np.argwhere(moves)), 5)
