"""Drawing one year of many issuers' paths, for many draws at once.

Where each issuer ends the year follows from its asset return, as in CreditMetrics. The periods in
between are then drawn on their own, given both ends. With M for a period's matrix and R for the
product of the later ones, an issuer in i that ends in e goes to j in proportion to M[i, j] R[j, e].
So its path has the chain's own law, and the year's correlation does not depend on the periods.

A *law* is one group's matrices along one path of the cycle. Arrays of issuers are draw × issuer.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Year:
    """The tables for one year's draws. Each has a row for every law and inner state."""

    n_groups: int
    n_paths: int
    matrices: list[FloatArray]
    """For each period but the last, the chances of the next state."""
    to_the_end: list[FloatArray]
    """For the same periods, by the year's last state, the chances of reaching it from the next."""
    or_better: FloatArray
    """The chance of ending in each state or a better one, for those that do not exit."""
    or_earlier_exit: FloatArray
    """The chance of ending in each of the `exits` or an earlier one."""
    stays: IntArray
    """The inner states that are no exit, best first."""
    exits: IntArray

    @classmethod
    def of(cls, periods: list[FloatArray], is_exit: BoolArray) -> "Year":
        """Build the tables from each period's matrices, which are group × path × from × to."""
        periods = list(np.broadcast_arrays(*periods))
        n_groups, n_paths, _, n_states = periods[0].shape
        products = [periods[-1]]
        for matrices in reversed(periods[:-1]):
            products.insert(0, matrices @ products[0])

        whole = products[0].reshape(-1, n_states)
        or_better = whole[:, ~is_exit].cumsum(axis=1)
        return cls(
            n_groups=n_groups,
            n_paths=n_paths,
            matrices=[matrices.reshape(-1, n_states) for matrices in periods[:-1]],
            to_the_end=[later.swapaxes(2, 3).reshape(-1, n_states) for later in products[1:]],
            or_better=or_better / or_better[:, -1:].clip(TINY),
            or_earlier_exit=whole[:, is_exit].cumsum(axis=1),
            stays=np.flatnonzero(~is_exit),
            exits=np.flatnonzero(is_exit),
        )

    def move(
        self,
        states: IntArray,
        group: IntArray,
        path: FloatArray,
        badness: FloatArray,
        rng: np.random.Generator,
    ) -> Iterator[IntArray]:
        """Yield the issuers' inner states at the end of each period.

        `path` is a number from 0 to 1 for each draw. `badness` is the share of asset returns that
        are better than each issuer's.
        """
        paths = (path * self.n_paths).astype(np.int64)
        laws = (group % self.n_groups) * self.n_paths + paths[:, None]
        first_rows = laws * (len(self.stays) + len(self.exits))

        rows = first_rows + states
        ends = self.stays[_n_below(self.or_better[:, :-1], rows, badness)]
        if len(self.exits):
            exit_number = _n_below(self.or_earlier_exit, rows, rng.random(states.shape))
            has_exited = exit_number < len(self.exits)
            ends = np.where(has_exited, self.exits.take(exit_number, mode="clip"), ends)

        for matrices, to_the_end in zip(self.matrices, self.to_the_end, strict=True):
            weights = matrices.take(first_rows + states, axis=0)
            weights *= to_the_end.take(first_rows + ends, axis=0)
            states = drawn(weights, rng)
            yield states
        yield ends


def drawn(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a position on the last axis, in proportion to the `weights`."""
    n_choices = weights.shape[-1]
    cumulative = weights @ np.triu(np.ones((n_choices, n_choices)))  # quicker than cumsum
    points = rng.random(weights.shape[:-1]) * cumulative[..., -1]
    n_passed = np.zeros(points.shape, dtype=np.int64)
    for choice in range(n_choices - 1):
        n_passed += cumulative[..., choice] <= points
    return n_passed


def _n_below(table: FloatArray, rows: IntArray, points: FloatArray) -> IntArray:
    """Count the entries in each issuer's row of a table that its point has reached."""
    counts = np.zeros(rows.shape, dtype=np.int64)
    for column in table.T:
        counts += column.take(rows) <= points
    return counts
