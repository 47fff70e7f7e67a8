"""The blocks that observations come in. Blocks of one kind add."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from skctm._utils import FloatArray, IntArray, NotApplicableError
from skctm.preprocessing._table import tally


class Cells(NamedTuple):
    """Distinct intervals. A target may be a withdrawal; `group` indexes covariate values."""

    origin: IntArray
    target: IntArray
    length: FloatArray
    period: IntArray
    group: IntArray
    weight: FloatArray

    def take(self, rows: Any) -> "Cells":
        """Some of the cells."""
        return Cells(*(column[rows] for column in self))

    def merged(self) -> "Cells":
        """The same observations with equal cells summed, in a fixed order."""
        lengths, length = np.unique(self.length, return_inverse=True)
        periods, period = np.unique(self.period, return_inverse=True)
        keys = [period, self.group, length, self.origin, self.target]
        (period, group, length, origin, target), weight = tally(keys, self.weight)
        return Cells(origin, target, lengths[length], periods[period], group, weight)

    def recoded(self, code: IntArray, n: int) -> "Cells":
        """The same on `n` other states, given the new code of each old one."""
        return self._replace(origin=code[self.origin], target=code[self.target]).merged()

    def weighted(self, factors: FloatArray) -> "Cells":
        """Each cell counted so many times."""
        return self._replace(weight=self.weight * factors).take(factors > 0)

    def matrix(self, n: int) -> FloatArray:
        """The weights by origin and target, which must be among `n` states."""
        flat = np.bincount(self.origin * n + self.target, self.weight, n * n)
        return flat.reshape(n, n).astype(float)


class Spells(NamedTuple):
    """Event histories: the moves and years at risk in each period."""

    period: IntArray
    moves: FloatArray
    years: FloatArray

    def merged(self) -> "Spells":
        """The same observations with equal periods summed."""
        periods = np.unique(self.period)
        member = (periods[:, None] == self.period).astype(float)
        return Spells(periods, np.tensordot(member, self.moves, 1), member @ self.years)

    def recoded(self, code: IntArray, n: int) -> "Spells":
        """The same on `n` other states, given the new code of each old one."""
        member = np.eye(n)[code[: self.years.shape[1]]]
        moves = member.T @ self.moves @ member * (1 - np.eye(n))
        return Spells(self.period, moves, self.years @ member)

    def weighted(self, factors: FloatArray) -> "Spells":
        """Each period counted so many times."""
        return Spells(
            self.period, self.moves * factors[:, None, None], self.years * factors[:, None]
        )


_Block = TypeVar("_Block", Cells, Spells)


def require_pairs(cells: Cells) -> Cells:
    """Refuse an empty set of pairs."""
    if not len(cells.weight):
        raise NotApplicableError(
            "X has no transitions: no issuer is rated at both ends of a whole period. Check that "
            'ids repeat across dates. If each rating holds until the next, pass sampling="events" '
            "and an end at least one period later."
        )
    return cells


def joined(first: _Block, second: _Block) -> _Block:
    """Two blocks of one kind as one."""
    columns: list[Any] = [np.concatenate(pair) for pair in zip(first, second, strict=True)]
    return type(first)(*columns).merged()
