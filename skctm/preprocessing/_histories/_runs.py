"""Rows in order of history and date, and the row that comes next in each history.

A *history* is one issuer's rows (from one agency). A *tick* is a date's position on the time axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skctm._utils import BoolArray, IntArray, blocks
from skctm.preprocessing._table import BLOCK

_KEY_BITS = 63  # what a signed 64-bit integer holds


@dataclass(frozen=True)
class Runs:
    """Finds each row's neighbours within its history, in rows that are sorted by history.

    `history` holds the number of each row's history.
    """

    history: IntArray

    @cached_property
    def is_last(self) -> BoolArray:
        """A mask of the rows that end a history."""
        differs = self.history[1:] != self.history[:-1]
        return np.append(differs, True)[: len(self.history)]

    @property
    def is_first(self) -> BoolArray:
        """A mask of the rows that start a history."""
        return np.roll(self.is_last, 1)

    def following(self, values: ArrayLike, last: ArrayLike) -> Any:
        """Return the next row's value for each row, or `last` for the last row of a history."""
        following = np.roll(values, -1)
        following[self._last_rows] = last
        return following

    def preceding(self, values: ArrayLike, first: ArrayLike) -> Any:
        """Return the previous row's value for each row, or `first` for a history's first row."""
        return np.where(self.is_first, first, np.roll(values, 1))

    def repeats(self, tick: IntArray) -> BoolArray:
        """Mark the rows that have the tick of the previous row in their history."""
        return np.asarray((tick == np.roll(tick, 1)) & ~self.is_first)

    @cached_property
    def _last_rows(self) -> IntArray:
        return np.flatnonzero(self.is_last)


def sort_rows(
    history: IntArray, tick: IntArray, state: IntArray, rows: IntArray | None, kept: BoolArray
) -> tuple[IntArray, IntArray, IntArray, IntArray | None]:
    """Drop the rows outside the mask `kept`, and sort the rest by history and then tick.

    Return `history`, `tick`, `state` and `rows` in the new order. `rows` holds row numbers to carry
    through the sort; it may be None, which allows a faster sort.
    """
    if not kept.all():
        history = history[kept]
        tick = tick[kept]
        state = state[kept]
        rows = None if rows is None else rows[kept]
    if _are_in_order(history, tick):
        return history, tick, state, rows

    history_bits = int(history.max()).bit_length()
    tick_bits = int(tick.max()).bit_length()
    state_bits = int(state.max()).bit_length()
    is_too_wide = history_bits + tick_bits + state_bits > _KEY_BITS
    key = history << tick_bits
    key |= tick
    if rows is not None or is_too_wide:
        order = np.lexsort([tick, history]) if is_too_wide else np.argsort(key)
        rows = None if rows is None else rows[order]
        return history[order], tick[order], state[order], rows

    # Sorting one packed integer is several times faster than sorting an index and gathering.
    key <<= state_bits
    key |= state
    key.sort()

    # Unpack it in place, until only the history is left in the key.
    state = key.astype(np.int16) & _low_bits(state_bits)
    key >>= state_bits
    tick = key.astype(np.int32) & _low_bits(tick_bits)
    key >>= tick_bits
    return key, tick, state, None


def _low_bits(n_bits: int) -> int:
    """The mask that keeps so many of a number's lowest bits."""
    return (1 << n_bits) - 1


def _are_in_order(history: IntArray, tick: IntArray) -> bool:
    """Whether rows are sorted already. It stops at the first block that is not."""
    for block in blocks(len(tick), BLOCK):
        with_next_row = slice(block.start, block.stop + 1)
        histories = history[with_next_row]
        ticks = tick[with_next_row]
        starts_later_history = histories[1:] > histories[:-1]
        continues_history = (histories[1:] == histories[:-1]) & (ticks[1:] >= ticks[:-1])
        if not (starts_later_history | continues_history).all():
            return False
    return True
