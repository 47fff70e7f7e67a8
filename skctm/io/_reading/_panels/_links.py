"""Finding which row follows which, in a sample of a table's histories.

A *link* is a pair of consecutive rows of one history.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Numbers
from skctm.io._notes import Notes
from skctm.io._reading._cells import coded
from skctm.io._reading._dates import DateReader
from skctm.preprocessing import DAYS_PER_YEAR

_SAMPLE_ROWS = 20_000  # enough to tell a column's role by, and quick to sort


@dataclass(frozen=True)
class Sample:
    """A sample of whole histories.

    `rows` holds the positions of their rows in the table, sorted by history and then by time.
    `history` holds the number of the history of each of those rows.
    """

    rows: IntArray
    history: IntArray

    @classmethod
    def of(cls, keys: list[pd.Series], times: Numbers) -> "Sample":
        """Sample about `_SAMPLE_ROWS` rows at most, by taking all the rows of every nth id.

        `keys` are the columns that tell histories apart, the ids first. `times` orders the rows.
        """
        ids = coded(keys[0]).array.codes
        step = len(ids) // (_SAMPLE_ROWS + 1) + 1
        n_codes = ids.max(initial=0) + 2  # the last place is for a missing id, whose code is -1
        is_sampled = np.arange(n_codes) % step == 0
        rows = np.flatnonzero(is_sampled.take(ids))

        history = ids[rows].astype(np.int64)
        for key in keys[1:]:
            history_and_key = history * (len(rows) + 1) + codes_in(key, rows)
            history, _ = pd.factorize(history_and_key)
        order = np.lexsort([np.asarray(times)[rows], history])
        return cls(rows[order], history[order])

    @property
    def links(self) -> tuple[IntArray, IntArray]:
        """The table positions of each link's earlier row, and those of its later row."""
        same_history = self.history[1:] == self.history[:-1]
        before = self.rows[:-1][same_history]
        after = self.rows[1:][same_history]
        return before, after


def codes_in(column: pd.Series, rows: IntArray) -> IntArray:
    """Return a code from 0 for the value at each position in `rows`. Equal values share a code."""
    codes, _ = pd.factorize(column.iloc[rows], use_na_sentinel=False)
    return np.asarray(codes)


def days_in(column: pd.Series, date_format: str | None) -> FloatArray | None:
    """A column's dates as days from 1970, for telling its role; or None if they cannot be read."""
    try:
        dates = DateReader(date_format, None, Notes()).read(column).to_numpy()
    except ValueError:
        return None
    if dates.dtype.kind == "f":  # counters, in years
        return np.asarray(dates * DAYS_PER_YEAR)
    return np.asarray((dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
