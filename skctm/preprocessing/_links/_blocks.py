"""The two containers of counts, `Cells` and `Spells`, which are called blocks.

Two blocks of one type can be added with `joined`.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, NotApplicableError
from skctm.preprocessing._table import tally


class Cells(NamedTuple):
    """Weighted counts of intervals, as parallel arrays. Each entry is called a cell.

    A cell stands for `weight` intervals of `length` years, from the state `origin` to `target`,
    which may be a withdrawal. `period` is 0 unless periods are kept apart, and `group` is a row of
    the table of covariate values, or 0 if there is none.
    """

    origin: IntArray
    target: IntArray
    length: FloatArray
    period: IntArray
    group: IntArray
    weight: FloatArray

    def take(self, rows: BoolArray | IntArray | slice) -> "Cells":
        """Return the cells that `rows` selects."""
        columns: list[Any] = [column[rows] for column in self]
        return Cells(*columns)

    def merged(self) -> "Cells":
        """Sum the weights of cells that are otherwise equal, and put them in a fixed order."""
        lengths, length_code = np.unique(self.length, return_inverse=True)
        periods, period_code = np.unique(self.period, return_inverse=True)
        keys = [period_code, self.group, length_code, self.origin, self.target]
        (period_code, group, length_code, origin, target), weight = tally(keys, self.weight)
        return Cells(origin, target, lengths[length_code], periods[period_code], group, weight)

    def recoded(self, code: IntArray, n: int) -> "Cells":
        """Pool the states by `code`, the new code of each old state. Only `Spells` needs `n`."""
        return self._replace(origin=code[self.origin], target=code[self.target]).merged()

    def weighted(self, factors: FloatArray) -> "Cells":
        """Multiply each cell's weight by its factor, and drop the cells whose factor is 0."""
        return self._replace(weight=self.weight * factors).take(factors > 0)

    def matrix(self, n: int) -> FloatArray:
        """Sum the weights into an `n` × `n` matrix, from × to. No target may be a withdrawal."""
        position = self.origin * n + self.target
        flat = np.bincount(position, self.weight, minlength=n * n)
        return flat.reshape(n, n).astype(float)


class Spells(NamedTuple):
    """Event histories: the moves and years at risk in each period."""

    period: IntArray
    moves: FloatArray
    """Period × from × to."""
    years: FloatArray
    """Period × state."""

    def merged(self) -> "Spells":
        """Sum the entries that have the same period."""
        periods = np.unique(self.period)
        membership = (periods[:, None] == self.period).astype(float)  # distinct period × row
        moves = np.tensordot(membership, self.moves, axes=1)
        return Spells(periods, moves, membership @ self.years)

    def recoded(self, code: IntArray, n: int) -> "Spells":
        """Pool the states into `n` new ones, given the new `code` of each old state."""
        n_old_states = self.years.shape[1]
        membership = np.eye(n)[code[:n_old_states]]  # old state × new state
        pooled_moves = membership.T @ self.moves @ membership
        off_diagonal = 1 - np.eye(n)  # a move within one new state is none
        return Spells(self.period, pooled_moves * off_diagonal, self.years @ membership)

    def weighted(self, factors: FloatArray) -> "Spells":
        """Multiply each period's moves and years at risk by its factor."""
        moves = self.moves * factors[:, None, None]
        years = self.years * factors[:, None]
        return Spells(self.period, moves, years)


_Block = TypeVar("_Block", Cells, Spells)


def require_pairs(cells: Cells) -> Cells:
    """Return `cells`, or raise `NotApplicableError` if there are none."""
    if not len(cells.weight):
        raise NotApplicableError(
            "X has no transitions: no issuer is rated at both ends of a whole period. Check that "
            'ids repeat across dates. If each rating holds until the next, pass sampling="events" '
            "and an end at least one period later."
        )
    return cells


def joined(first: _Block, second: _Block) -> _Block:
    """Concatenate two blocks of one type, and sum their equal entries."""
    columns: list[Any] = [np.concatenate(pair) for pair in zip(first, second, strict=True)]
    return type(first)(*columns).merged()
