"""Rows in order of history and date, and the row that comes next in each history."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skctm._utils import BoolArray, IntArray, blocks
from skctm.preprocessing._table import BLOCK


@dataclass(frozen=True)
class Runs:
    """The history of each of some sorted rows."""

    history: IntArray

    @cached_property
    def is_last(self) -> BoolArray:
        """The rows that end a history."""
        differs = self.history[1:] != self.history[:-1]
        return np.append(differs, True)[: len(self.history)]

    @property
    def is_first(self) -> BoolArray:
        """The rows that start a history."""
        return np.roll(self.is_last, 1)

    def following(self, values: Any, last: Any) -> Any:
        """Each row's next value in the same history, and `last` at its end."""
        following = np.roll(values, -1)
        following[self._last_rows] = last
        return following

    def preceding(self, values: Any, first: Any) -> Any:
        """Each row's previous value in the same history, and `first` at its start."""
        return np.where(self.is_first, first, np.roll(values, 1))

    def repeats(self, tick: IntArray) -> BoolArray:
        """The rows that have the date of the row before."""
        return np.asarray((tick == np.roll(tick, 1)) & ~self.is_first)

    @cached_property
    def _last_rows(self) -> IntArray:
        return np.flatnonzero(self.is_last)


def sort_rows(
    history: IntArray, tick: IntArray, state: IntArray, rows: IntArray | None, kept: BoolArray
) -> tuple[IntArray, IntArray, IntArray, IntArray | None]:
    """Sort the kept rows by history and tick."""
    if not kept.all():
        history, tick, state = history[kept], tick[kept], state[kept]
        rows = None if rows is None else rows[kept]
    if all(
        _in_order(history[block.start : block.stop + 1], tick[block.start : block.stop + 1])
        for block in blocks(len(tick), BLOCK)
    ):
        return history, tick, state, rows
    tick_bits, state_bits = int(tick.max()).bit_length(), int(state.max()).bit_length()
    too_wide = int(history.max()).bit_length() + tick_bits + state_bits > 63
    key = history << tick_bits
    key |= tick
    if rows is not None or too_wide:
        order = np.lexsort([tick, history]) if too_wide else np.argsort(key)
        return history[order], tick[order], state[order], None if rows is None else rows[order]
    # Sorting one packed integer is several times faster than sorting an index and gathering.
    key <<= state_bits
    key |= state
    key.sort()
    state = key.astype(np.int16) & ((1 << state_bits) - 1)
    key >>= state_bits
    tick = key.astype(np.int32) & ((1 << tick_bits) - 1)
    key >>= tick_bits
    return key, tick, state, None


def _in_order(history: IntArray, tick: IntArray) -> bool:
    later, same = history[1:] > history[:-1], history[1:] == history[:-1]
    return bool((later | (same & (tick[1:] >= tick[:-1]))).all())
