"""A splitter that never trains on the future."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from skctm._utils import IntArray, check_count, counted
from skctm.preprocessing import as_frame, date_ticks, is_pairs


class WalkForward(BaseCrossValidator):  # type: ignore[misc]
    """Test on one period at a time, training only on the pairs that ended by its start.

    A period is a year, or a half-year, quarter or month if most pairs are that short.

    Parameters
    ----------
    n_splits : int, default=5
        How many of the latest periods to test.
    window : int, optional
        Train on only this many periods before each test. By default on all.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> from skctm.preprocessing import make_transitions
    >>> pairs = make_transitions(make_panel(100, years=5, random_state=0))
    >>> year = pairs["next_date"].dt.year
    >>> for train, test in WalkForward(n_splits=2).split(pairs):
    ...     print(year.iloc[train].max(), year.iloc[test].max())
    2002 2003
    2003 2004
    """

    def __init__(self, n_splits: int = 5, window: int | None = None) -> None:
        self.n_splits = n_splits
        self.window = window

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of splits."""
        return check_count("n_splits", self.n_splits)

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test pairs, earliest test first."""
        if isinstance(X, pd.DataFrame) and not is_pairs(X):
            raise ValueError(
                "WalkForward splits pairs, and would cut the histories in a raw panel. "
                "Pass make_transitions(panel) instead."
            )
        frame, n_splits = as_frame(X, ["date", "next_date"]), self.get_n_splits()
        window = np.inf if self.window is None else check_count("window", self.window)
        if not len(frame):
            raise ValueError("X has no pairs to split. Check any filter on it.")
        (start, stop), axis = date_ticks(frame["date"], frame["next_date"])
        lengths, whole = axis.years_between(start, stop)
        step = next((s for s in (12, 6, 3) if s <= 12 * np.median(lengths) + 0.5), 1)
        period = axis.months(snap=bool(axis.dated and whole.all()))[start] // step

        tested = np.unique(period)
        firsts = np.array([start[period == current].min() for current in tested])
        usable = stop.min() <= firsts
        if usable.sum() < n_splits:
            raise ValueError(
                f"n_splits is {n_splits}, but only {counted(usable.sum(), 'period')} of X can be "
                "tested after an earlier one. Lower n_splits."
            )
        for current, first in zip(
            tested[usable][-n_splits:], firsts[usable][-n_splits:], strict=True
        ):
            train = np.flatnonzero((stop <= first) & (period >= current - window))
            if not len(train):
                date = frame["date"].iloc[(start == first).argmax()]
                raise ValueError(
                    f"No pair lies in the window before {date}. Raise window, or lower n_splits."
                )
            yield train, np.flatnonzero(period == current)
