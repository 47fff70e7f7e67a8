"""Weighted losses, gathered in fine bins so that memory does not grow with the draws.

The draws come in independent *replicates*, whose spread gives the simulation's standard error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skctm._utils import TINY, FloatArray, IntArray

N_BINS = 2**16  # a bin keeps the sum of its losses, so only the spread within a bin is lost
_DIGITS = 12  # the rest of a weighted mean is rounding, which would blur a loss such as 50
_SHARE_ROUNDING = 1e-12  # a cumulative probability may come out this far below the level


class Bins(NamedTuple):
    """Bins between the least and the greatest loss. They are finest for the small losses."""

    least: float
    greatest: float

    @property
    def _span(self) -> float:
        return max(self.greatest - self.least, TINY)

    def of(self, losses: FloatArray) -> IntArray:
        """Return each loss's bin."""
        shares_of_span = ((losses - self.least) / self._span).clip(0.0, 1.0)
        positions = np.sqrt(shares_of_span) * (N_BINS - 1)
        return np.asarray(positions + 0.5, dtype=np.int64)  # the nearest bin

    def lower_edge(self, number: int) -> float:
        """Return the least loss that lies in a bin or a later one."""
        if number == 0:
            return -np.inf
        if number == N_BINS or self.greatest == self.least:
            return np.inf
        return self.least + self._span * ((number - 0.5) / (N_BINS - 1)) ** 2


class Tail(NamedTuple):
    """The loss's quantile, and the mean loss beyond it."""

    value_at_risk: float
    expected_shortfall: float
    first_bin: int
    """The quantile's bin."""
    first_share: float
    """The share of that bin that lies in the tail."""


class Histogram(NamedTuple):
    """The draws' weights, and the weighted sum of their losses, both as replicate × bin."""

    weights: FloatArray
    sums: FloatArray

    def tail(self, level: float) -> Tail:
        """Measure the worst ``1 - level`` of the outcomes, with all replicates pooled."""
        weights = self.weights.sum(axis=0)
        sums = self.sums.sum(axis=0)
        cumulative = weights.cumsum()
        below = level * cumulative[-1]
        shares = ((cumulative - below) / weights.clip(TINY)).clip(0.0, 1.0)
        # Above 0, so that the bin is not an empty one at the start.
        reached = max(below - _SHARE_ROUNDING * cumulative[-1], TINY)
        first = int(np.searchsorted(cumulative, reached))
        return Tail(
            value_at_risk=float(f"{sums[first] / weights[first]:.{_DIGITS}g}"),
            expected_shortfall=float(shares @ sums / (shares @ weights)),
            first_bin=first,
            first_share=float(shares[first]),
        )

    def exceedance(self) -> tuple[FloatArray, FloatArray]:
        """Return the losses that were seen, and the probability of each or a greater one."""
        weights = self.weights.sum(axis=0)
        is_seen = weights > 0
        losses = self.sums.sum(axis=0)[is_seen] / weights[is_seen]
        from_the_top = weights[is_seen][::-1].cumsum()
        return losses, from_the_top[::-1] / from_the_top[-1]

    def replicates(self) -> Iterator["Histogram"]:
        """Each replicate as a histogram of its own."""
        for weights, sums in zip(self.weights, self.sums, strict=True):
            yield Histogram(weights[None], sums[None])
