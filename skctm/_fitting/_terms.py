"""The terms of the likelihood, one for each block of observations, with exact derivatives.

Each term yields evaluations that sum to its log-likelihood, gradient and information. These are
taken along `directions`: the generator's derivatives, as parameter × from × to. The information
is Fisher's if `expected`. Otherwise it is the outer product of the observed scores, which stays
finite as a rate that the data does not need reaches 0.

Dual rows are an array of row × layer × state. The first layer holds probabilities, and each later
one their derivatives along one direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._utils import FloatArray, IntArray
from skctm.matrix import dual_exponential
from skctm.preprocessing import Cells

# Rows are taken in batches of about this many numbers, to bound memory.
_BATCH_NUMBERS = 2_000_000
# Each length costs an exponential at every step of a fit. Dates in whole days give far fewer.
_MOST_LENGTHS = 200_000
# Up to so many lengths, each gets a whole matrix. With more, only the rows in use are computed.
FEW_LENGTHS = 8
# A smaller probability counts as 0. One may divide by its square without overflow.
NEGLIGIBLE = 1e-150
# In a cell where nothing was seen, a smaller probability may be all rounding.
_LEAST_UNSEEN_PROBABILITY = 1e-15


@dataclass(frozen=True)
class TimeAtRisk:
    """Histories watched continuously: `moves` (from × to), and `years` at risk in each state."""

    moves: FloatArray
    years: FloatArray

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ moves[i, j] · ln G[i, j] + Σ years[i] · G[i, i]."""
        if not self.years.any():
            return
        n_states = len(generator)
        years_by_move = None
        if expected:
            is_move = 1 - np.eye(n_states)
            years_by_move = (self.years[:, None] * is_move).ravel()
        rates = np.abs(generator).ravel()
        rate_derivatives = directions.reshape(len(directions), n_states * n_states)
        moving = over_cells(self.moves.ravel(), years_by_move, rates, rate_derivatives)

        staying_value = float(self.years @ generator.diagonal())
        staying_gradient = directions.diagonal(axis1=1, axis2=2) @ self.years
        yield Evaluation(
            value=staying_value + moving.value,
            gradient=staying_gradient + moving.gradient,
            information=moving.information,
        )


@dataclass(frozen=True)
class IntervalCounts:
    """Intervals seen at both ends, with a row for each distinct start state and length."""

    starts: IntArray
    lengths: FloatArray
    outcomes: FloatArray
    """Row × state: how many of the row's intervals ended in each state."""

    @classmethod
    def of(cls, cells: Cells, n_states: int) -> Self:
        """Sum the cells that share a start and a length."""
        lengths, length_of_cell = np.unique(cells.length, return_inverse=True)
        if len(lengths) > _MOST_LENGTHS:
            raise ValueError(
                f"The pairs have {len(lengths):,} different lengths, and the limit is "
                f"{_MOST_LENGTHS:,}. Round the dates to whole days."
            )
        keys, row_of_cell = np.unique(length_of_cell * n_states + cells.origin, return_inverse=True)
        length_of_row, starts = np.divmod(keys, n_states)
        outcomes = np.bincount(
            row_of_cell * n_states + cells.target,
            weights=cells.weight,
            minlength=len(keys) * n_states,
        )
        return cls(starts, lengths[length_of_row], outcomes.astype(float).reshape(-1, n_states))

    @property
    def n_states(self) -> int:
        """The number of states in which an interval can end."""
        return int(self.outcomes.shape[1])

    @property
    def seen(self) -> FloatArray:
        """From × to: the number of intervals, summed over all lengths."""
        starts_in = np.eye(self.n_states)[self.starts]
        return np.asarray(starts_in.T @ self.outcomes)

    @property
    def exposure(self) -> FloatArray:
        """The total length, in years, of the intervals that start in each state."""
        years = self.outcomes.sum(axis=1) * self.lengths
        return np.bincount(self.starts, weights=years, minlength=self.n_states).astype(float)

    @cached_property
    def distinct_lengths(self) -> tuple[FloatArray, IntArray]:
        """The sorted distinct lengths, and the index of each row's length among them."""
        return np.unique(self.lengths, return_inverse=True)

    def batches(
        self, generator: FloatArray, directions: FloatArray
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield (outcomes, dual rows of exp(Gt)) for a batch of rows at a time."""
        n_states = len(generator)
        lengths, length_of_row = self.distinct_lengths
        numbers_per_row = n_states * (len(directions) + 1)
        # Few lengths always fit in one batch.
        batch_size = max(_BATCH_NUMBERS // numbers_per_row, n_states * FEW_LENGTHS)
        for first in range(0, len(self.starts), batch_size):
            rows = slice(first, first + batch_size)
            if len(lengths) <= FEW_LENGTHS:
                dual = dual_exponential(generator, lengths, directions)[length_of_row, self.starts]
            else:
                starts = self.starts[rows]
                dual = dual_exponential(generator, self.lengths[rows], directions, starts)[:, 0]
            yield self.outcomes[rows], dual

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ count · ln exp(G · length)[from, to]."""
        for outcomes, dual in self.batches(generator, directions):
            totals = outcomes.sum(axis=1) if expected else None
            yield over_rows(outcomes, totals, dual)


def over_rows(outcomes: FloatArray, totals: FloatArray | None, dual: FloatArray) -> Evaluation:
    """Evaluate `over_cells` on `outcomes` (row × state) and their dual rows.

    `totals` holds the rows' sizes, for the expected information, or None for the observed one.
    """
    if totals is None:  # then only the cells that were seen contribute
        rows, states = np.nonzero(outcomes)
        counts = outcomes[rows, states]
        layers = dual[rows, :, states].T
    else:
        counts = outcomes.ravel()
        totals = totals.repeat(outcomes.shape[1])
        layers = dual.transpose(1, 0, 2).reshape(dual.shape[1], -1)
    return over_cells(counts, totals, probabilities=layers[0], derivatives=layers[1:])


def over_cells(
    counts: FloatArray,
    totals: FloatArray | None,
    probabilities: FloatArray,
    derivatives: FloatArray,
) -> Evaluation:
    """The log-likelihood of counts n in cells of probability p. `derivatives` is direction × cell.

        value       = Σ n ln p
        gradient    = Σ (n / p) ∇p
        information = Σ (n / p²) ∇p ∇pᵀ

    Given `totals` N, the information is the expected one, in which n is its mean N p.
    """
    floored = np.maximum(probabilities, NEGLIGIBLE)
    n_impossible = counts @ (probabilities < NEGLIGIBLE)
    value = -np.inf if n_impossible else float(counts @ np.log(floored))

    ratios = counts / floored
    gradient = derivatives @ ratios

    if totals is None:
        curvature = ratios / floored
    else:
        least = np.where(counts == 0, _LEAST_UNSEEN_PROBABILITY, 0.0)
        curvature = totals / np.maximum(floored, least)
    information = (derivatives * curvature) @ derivatives.T
    return Evaluation(value, gradient, information)
