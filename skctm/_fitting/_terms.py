"""The terms of the likelihood, one for each block of observations, with exact derivatives.

Each term gives its log-likelihood, and the derivatives along some directions of the generator. The
information is Fisher's if `expected`. Otherwise it is the outer product of the observed scores,
which stays finite as a rate that the data does not need reaches 0.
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
_BATCH = 2_000_000
_MOST_LENGTHS = 200_000
FEW_LENGTHS = 8
TINY = 1e-150


@dataclass(frozen=True)
class TimeAtRisk:
    """Histories watched continuously: `moves` (from × to) in `years` at risk."""

    moves: FloatArray
    years: FloatArray

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ moves · ln(rate) - Σ years · exit rate."""
        if self.years.any():
            p, n = len(directions), len(generator)
            at_risk = (self.years[:, None] * (1 - np.eye(n))).ravel() if expected else None
            value, gradient, information = over_cells(
                self.moves.ravel(), at_risk, np.abs(generator).ravel(), directions.reshape(p, n * n)
            )
            yield Evaluation(
                float(self.years @ generator.diagonal()) + value,
                directions.diagonal(0, 1, 2) @ self.years + gradient,
                information,
            )


@dataclass(frozen=True)
class IntervalCounts:
    """Intervals seen at both ends: for each distinct start state and length, their `outcomes`."""

    starts: IntArray
    lengths: FloatArray
    outcomes: FloatArray

    @classmethod
    def of(cls, cells: Cells, n: int) -> Self:
        """Sum cells whose targets are among `n` states."""
        lengths, length = np.unique(cells.length, return_inverse=True)
        if len(lengths) > _MOST_LENGTHS:
            raise ValueError(
                f"The pairs have {len(lengths):,} different lengths, and the limit is "
                f"{_MOST_LENGTHS:,}. Round the dates to whole days."
            )
        keys, row = np.unique(length * n + cells.origin, return_inverse=True)
        outcomes = np.bincount(row * n + cells.target, cells.weight, len(keys) * n).astype(float)
        return cls(keys % n, lengths[keys // n], outcomes.reshape(-1, n))

    @property
    def seen(self) -> FloatArray:
        """From × to, however long they took."""
        return np.asarray(np.eye(self.outcomes.shape[1])[self.starts].T @ self.outcomes)

    @property
    def exposure(self) -> FloatArray:
        """The years that followed a start in each state."""
        spent = self.outcomes.sum(axis=1) * self.lengths
        return np.bincount(self.starts, spent, self.outcomes.shape[1]).astype(float)

    @cached_property
    def distinct_lengths(self) -> tuple[FloatArray, IntArray]:
        """The lengths, and which of them each row has."""
        return np.unique(self.lengths, return_inverse=True)

    def batches(
        self, generator: FloatArray, directions: FloatArray
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Rows of outcomes, beside the dual rows of exp(Gt) that give their chances."""
        n, (lengths, length) = len(generator), self.distinct_lengths
        batch = max(_BATCH // (n * (len(directions) + 1)), n * 8)
        for first in range(0, len(self.starts), batch):
            rows = slice(first, first + batch)
            if len(lengths) <= FEW_LENGTHS:
                dual = dual_exponential(generator, lengths, directions)[length, self.starts]
            else:
                dual = dual_exponential(
                    generator, self.lengths[rows], directions, self.starts[rows]
                )[:, 0]
            yield self.outcomes[rows], dual

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ count · ln exp(G · length)[from, to]."""
        for outcomes, dual in self.batches(generator, directions):
            yield over_rows(outcomes, outcomes.sum(axis=1) if expected else None, dual)


def over_rows(outcomes: FloatArray, totals: FloatArray | None, dual: FloatArray) -> Evaluation:
    """Σ outcome · ln chance, from dual rows of chances. `totals` are the rows' sizes."""
    if totals is None:
        row, state = np.nonzero(outcomes)
        flat = dual[row, :, state].T
        return over_cells(outcomes[row, state], None, flat[0], flat[1:])
    flat = dual.transpose(1, 0, 2).reshape(dual.shape[1], -1)
    return over_cells(outcomes.ravel(), totals.repeat(outcomes.shape[1]), flat[0], flat[1:])


def over_cells(
    weights: FloatArray, totals: FloatArray | None, chances: FloatArray, slopes: FloatArray
) -> Evaluation:
    """Σ weight · ln chance. Given `totals`, a cell's mean count is total · chance."""
    safe = np.maximum(chances, TINY)
    value = -np.inf if weights @ (chances < TINY) else float(weights @ np.log(safe))
    ratios = weights / safe
    curvature = (
        ratios / safe if totals is None else totals / np.maximum(safe, 1e-15 * (weights == 0))
    )
    return Evaluation(value, slopes @ ratios, (slopes * curvature) @ slopes.T)
