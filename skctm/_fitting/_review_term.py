"""The term of the likelihood for reviews: ratings seen on some dates, with every end dated.

With P = exp(Gt), an interval from rating i contributes P[i, j] if it ends in rating j, Σ P[i, k]
G[k, e] if it ends on the day of a default or exit e, and Σ P[i, k] if it was only survived. The
sums run over the states k that can be left, as in R's msm with `deathexact`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._terms import IntervalCounts, over_cells, over_rows
from skctm._utils import FloatArray
from skctm.scale import States


@dataclass(frozen=True)
class ReviewCounts:
    """The three kinds of interval. The outcome of a survived one is its start."""

    states: States
    intervals: IntervalCounts
    exact_exits: IntervalCounts
    survivals: IntervalCounts

    @property
    def parts(self) -> tuple[IntervalCounts, ...]:
        """The kinds that hold anything."""
        kinds = self.intervals, self.exact_exits, self.survivals
        return tuple(kind for kind in kinds if len(kind.starts))

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """The three sums. The expected information is that of seeing each interval's end."""
        n = self.states.n
        stack = self._with_new_defaults(np.concatenate([generator[None], directions]))
        generator, directions = stack[0], stack[1:]
        alive = np.append(self.states.transient, np.zeros(len(generator) - n, dtype=bool))
        shown = alive.copy()  # the outcomes that keep an interval out of the exact exits
        shown[:n] |= self.intervals.seen.any(axis=0)

        for outcomes, dual in self.intervals.batches(generator, directions):
            outcomes = np.pad(outcomes, ((0, 0), (0, len(generator) - n)))
            # As many started as it takes to leave those who were seen.
            sizes = outcomes.sum(axis=1) / (dual[:, 0] @ shown).clip(1e-3)
            yield over_rows(outcomes, sizes if expected else None, dual)

        for outcomes, dual in self.survivals.batches(generator, directions):
            pooled = np.concatenate([(dual @ alive)[:, :, None], dual[:, :, ~alive]], axis=2)
            survivors = np.zeros((len(outcomes), pooled.shape[2]))
            survivors[:, 0] = outcomes.sum(axis=1)
            sizes = survivors[:, 0] / pooled[:, 0, 0].clip(1e-3)
            yield over_rows(survivors, sizes if expected else None, pooled)

        for outcomes, dual in self.exact_exits.batches(generator, directions):
            row, end = np.nonzero(outcomes)
            weights = outcomes[row, end]
            if self.states.cures:
                end = np.where(self.states.is_default(end), n, end)
            densities = np.einsum("rdk,kr->dr", dual[row], generator[:, end])
            densities[1:] += np.einsum("rk,dkr->dr", dual[row, 0], directions[:, :, end])
            found = over_cells(weights, None, densities[0], densities[1:])
            has_survivors = len(self.intervals.starts) or len(self.survivals.starts)
            yield (
                found._replace(information=0 * found.information)
                if expected and has_survivors
                else found
            )

    def _with_new_defaults(self, stack: FloatArray) -> FloatArray:
        """Every default has its row, so with cures a new one is kept apart, in a last state."""
        if not self.states.cures:
            return stack
        ratings, default = self.states.ratings, self.states.default
        stack = np.pad(stack, ((0, 0), (0, 1), (0, 1)))
        stack[:, ratings, -1], stack[:, ratings, default] = stack[:, ratings, default], 0.0
        return stack
