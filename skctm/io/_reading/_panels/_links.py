"""Which row follows which, among the histories in a sample of a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Numbers
from skctm.io._notes import Notes
from skctm.io._reading._cells import coded
from skctm.io._reading._dates import DateReader

_SAMPLE_ROWS = 20_000  # enough to tell a column's role by, and quick to sort
_DAYS_PER_YEAR = 365.25


@dataclass(frozen=True)
class Sample:
    """Whole histories: the positions of their rows, in order, and each row's history."""

    rows: IntArray
    history: IntArray

    @classmethod
    def of(cls, keys: list[pd.Series], times: Numbers) -> "Sample":
        """Take evenly spaced ids, which are the first key. A history is one value of all keys."""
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
        """The positions of the rows that another follows, and of those others."""
        same_history = self.history[1:] == self.history[:-1]
        before = self.rows[:-1][same_history]
        after = self.rows[1:][same_history]
        return before, after


def codes_in(column: pd.Series, rows: IntArray) -> IntArray:
    """Number the values in some rows."""
    codes, _ = pd.factorize(column.iloc[rows], use_na_sentinel=False)
    return np.asarray(codes)


def days_in(column: pd.Series, date_format: str | None) -> FloatArray | None:
    """A column's dates as days from 1970, for telling its role; or None if they cannot be read."""
    try:
        dates = DateReader(date_format, None, Notes()).read(column).to_numpy()
    except ValueError:
        return None
    if dates.dtype.kind == "f":  # counters, in years
        return np.asarray(dates * _DAYS_PER_YEAR)
    return np.asarray((dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
