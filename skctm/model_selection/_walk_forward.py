"""A splitter that never trains on the future."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from skctm._utils import FloatArray, IntArray, TableLike, check_count, counted
from skctm.preprocessing import as_frame, date_ticks, is_pairs

_SLACK_MONTHS = 0.5  # pairs this much shorter than a period still count as that long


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

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """Give the number of splits."""
        return check_count("n_splits", self.n_splits)

    def split(
        self, X: TableLike, y: object = None, groups: object = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test pairs, earliest test first."""
        if isinstance(X, pd.DataFrame) and not is_pairs(X):
            raise ValueError(
                "WalkForward splits pairs, and would cut the histories in a raw panel. "
                "Pass make_transitions(panel) instead."
            )
        pairs = as_frame(X, ["date", "next_date"])
        n_splits = self.get_n_splits()
        window = np.inf if self.window is None else check_count("window", self.window)
        if not len(pairs):
            raise ValueError("X has no pairs to split. Check any filter on it.")

        # `start` and `stop` are positions among the sorted dates, so they compare as dates do.
        (start, stop), axis = date_ticks(pairs["date"], pairs["next_date"])
        lengths, in_whole_months = axis.years_between(start, stop)
        months = axis.months(snap=bool(axis.dated and in_whole_months.all()))
        period_of_pair = months[start] // _months_in_period(lengths)

        periods = np.unique(period_of_pair)
        # A period's opening is the earliest start among its pairs.
        openings = np.array([start[period_of_pair == period].min() for period in periods])
        testable = np.flatnonzero(stop.min() <= openings)  # some pair has ended by then
        if len(testable) < n_splits:
            raise ValueError(
                f"n_splits is {n_splits}, but only {counted(len(testable), 'period')} of X can be "
                "tested after an earlier one. Lower n_splits."
            )

        latest = testable[-n_splits:]
        for period, opening in zip(periods[latest], openings[latest], strict=True):
            has_ended = stop <= opening
            in_window = period_of_pair >= period - window
            train = np.flatnonzero(has_ended & in_window)
            if not len(train):
                date = pairs["date"].iloc[(start == opening).argmax()]
                raise ValueError(
                    f"No pair lies in the window before {date}. Raise window, or lower n_splits."
                )
            yield train, np.flatnonzero(period_of_pair == period)


def _months_in_period(lengths: FloatArray) -> int:
    """Return the months in a period: the most of 12, 6 and 3 that the median pair covers, or 1.

    `lengths` holds the pairs' lengths in years.
    """
    median_months = 12 * np.median(lengths)
    for months in (12, 6, 3):
        if months <= median_months + _SLACK_MONTHS:
            return months
    return 1
