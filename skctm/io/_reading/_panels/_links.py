"""Which row follows which, among the histories in a sample of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import IntArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import coded
from skctm.io._reading._dates import DateReader

_SAMPLE = 20_000


@dataclass(frozen=True)
class Sample:
    """Whole histories: the positions of their rows, in order, and each row's history."""

    rows: IntArray
    history: IntArray

    @classmethod
    def of(cls, keys: list[pd.Series], times: Any, size: int = _SAMPLE) -> "Sample":
        """Take histories of about `size` rows, each of which is one value of all the keys."""
        first = coded(keys[0]).array.codes
        chosen = np.arange(first.max(initial=0) + 2) % (len(first) // (size + 1) + 1) == 0
        rows = np.flatnonzero(chosen.take(first))
        history = first[rows].astype(np.int64)
        for key in keys[1:]:
            history = pd.factorize(history * (len(rows) + 1) + codes_in(key, rows))[0]
        order = np.lexsort([np.asarray(times)[rows], history])
        return cls(rows[order], history[order])

    @property
    def links(self) -> tuple[IntArray, IntArray]:
        """The positions of the rows that another follows, and of those others."""
        same = self.history[1:] == self.history[:-1]
        return self.rows[:-1][same], self.rows[1:][same]


def codes_in(column: pd.Series, rows: IntArray) -> IntArray:
    """Number the values in some rows."""
    return np.asarray(pd.factorize(column.iloc[rows], use_na_sentinel=False)[0])


def days_in(column: pd.Series, date_format: str | None) -> Any:
    """A column's dates as days, for telling its role; or None if they cannot be read."""
    try:
        dates = DateReader(date_format, None, Notes()).read(column).to_numpy()
    except ValueError:
        return None
    if dates.dtype.kind == "f":
        return dates * 365.25
    return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
