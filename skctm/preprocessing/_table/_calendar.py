"""The time axis: dates or years, their lengths, and their places on the calendar.

A *time* is a whole number of days since 1970 if the data is `dated`, and a number of years if not.
Calendar work is done in *months* since year 0, in which every month end is a whole number.

A *tick* is an index into the sorted distinct times of a table. A *grid* here is a set of dates with
at most one a month: month ends, month starts, or one day of the month.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skctm._utils import BoolArray, FloatArray, IntArray

DAYS_PER_YEAR = 365.25
_EPOCH_MONTHS = 1970 * 12
# Weekends and holidays move a month's last or first business day by up to this many days.
SLIP = 3
MONTH = 30  # the days of every month, where lengths of whole months must be equal
YEAR = 12 * MONTH
GAP_SLIP = 2 * SLIP  # of the length between two dates, each of which may slip
_BULK = 0.95  # a grid with more than this share of the rows is the data's, and the rest are strays
# Years that are typed or computed as floats miss a whole number of months by less than this.
_MONTH_TOLERANCE = 1e-6
_MANY_DATES = 40_000  # more than the days of a century, so that some must repeat
_MONTH_DECIMALS = 9  # rounding to so many keeps a float's error from crossing a month end


class _DateParts(NamedTuple):
    """Some dates' places on the calendar."""

    month: IntArray
    """The number of whole months from year 0 to the start of the date's month."""
    day: IntArray
    """The day of the month, from 1."""
    month_length: IntArray

    @property
    def is_month_end(self) -> BoolArray:
        return np.asarray(self.day == self.month_length)

    @property
    def is_near_month_end(self) -> BoolArray:
        return self.month_length - self.day <= SLIP

    @property
    def is_near_month_start(self) -> BoolArray:
        return self.day <= 1 + SLIP

    def falls_on(self, day: int | np.integer[Any]) -> BoolArray:
        """Which are on this day of the month, or at the end of a month that is too short for it."""
        return np.asarray(self.day == np.minimum(day, self.month_length))


def _split(days: FloatArray) -> _DateParts:
    """Split days since 1970 into their month, day of the month and length of the month."""
    whole_days = days.astype(np.int64)
    if len(days) > _MANY_DATES and np.ptp(whole_days) < _MANY_DATES:  # split each day only once
        first = whole_days.min()
        of_each_day = _split(np.arange(first, whole_days.max() + 1.0))
        return _DateParts(*(part[whole_days - first] for part in of_each_day))
    dates = whole_days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    month_start = months.astype("datetime64[D]")
    next_month_start = (months + np.timedelta64(1, "M")).astype("datetime64[D]")
    return _DateParts(
        month=months.astype(np.int64) + _EPOCH_MONTHS,
        day=(dates - month_start).astype(np.int64) + 1,
        month_length=(next_month_start - month_start).astype(np.int64),
    )


def month_ends(months: IntArray) -> FloatArray:
    """Return the day (since 1970) on which each number of `months` since year 0 is complete."""
    first_days = (months - _EPOCH_MONTHS).astype("datetime64[M]").astype("datetime64[D]")
    return first_days.astype(np.int64) - 1.0


@dataclass(frozen=True)
class Times:
    """An array of times: days since 1970 if `dated`, and numbers of years if not."""

    values: FloatArray
    dated: bool

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, ticks: IntArray | BoolArray | list[int] | slice) -> "Times":
        return self.like(self.values[ticks])

    def like(self, values: ArrayLike) -> "Times":
        """Wrap `values` as times in this object's unit, which is days or years."""
        return Times(np.atleast_1d(np.asarray(values, dtype=float)), self.dated)

    def in_years(self, lengths: FloatArray) -> FloatArray:
        """Convert `lengths`, which are differences between these times, to years."""
        return lengths / DAYS_PER_YEAR if self.dated else lengths

    def months(self, *, snap: bool = False) -> FloatArray:
        """Return the times in months since year 0, in which each month end is a whole number.

        With `snap`, a date moves to the end of its month or, if it is within `SLIP` days of the
        1st, to the end of the month before. A number of years moves to the nearest whole month.
        """
        if not self.dated:
            return np.round(self.values * 12, 0 if snap else _MONTH_DECIMALS)
        parts = _split(self.values)
        if snap:  # a date at the start of a month reports the end of the month before
            month_end = np.where(parts.is_near_month_start, parts.month, parts.month + 1)
            return month_end.astype(float)
        return np.asarray(parts.month + parts.day / parts.month_length, dtype=float)

    def days(self) -> IntArray:
        """Return the times in days since year 0, counting 30 days to every month.

        Intervals of equally many months thus have equal lengths. The 31st counts as the 30th.
        """
        if not self.dated:
            nearest_day = np.ceil(self.values * (12 * MONTH) - 0.5)  # halves round down
            return np.asarray(nearest_day, dtype=np.int64)
        parts = _split(self.values)
        return np.asarray(parts.month * MONTH + np.minimum(parts.day, MONTH), dtype=np.int64)

    def dates(self) -> Any:
        """Return the times for a table's column: datetime64 values if dated, and years if not."""
        if not self.dated:
            return self.values
        return self.values.astype(np.int64).astype("datetime64[D]").astype("datetime64[us]")

    def show(self, tick: int = 0) -> str:
        """Format the time at position `tick` for a message."""
        time = self.values[tick]
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:g}"

    def later(self, days: IntArray | int) -> "Times":
        """Return the times moved on by `days`, of which every 30 count as one calendar month.

        Whole months keep the day of the month, and take a month end to a month end. The remaining
        days are then added.
        """
        if not self.dated:
            return self.like(self.values + days / (12 * MONTH))
        parts = _split(self.values)
        new_month = parts.month + days // MONTH
        eve_of_month = month_ends(new_month)
        end_of_month = month_ends(new_month + 1)
        same_day = np.minimum(eve_of_month + parts.day, end_of_month)
        after_whole_months = np.where(parts.is_month_end, end_of_month, same_day)
        return self.like(after_whole_months + days % MONTH)

    def is_calendar(self) -> bool:
        """Whether the times all lie on one grid, with no two successive dates in one month.

        Month ends and month starts may be `SLIP` days out. Numbers of years must be whole months.
        """
        if not self.dated:
            return bool(_is_whole(self.values * 12).all())
        parts = _split(self.values)
        are_aligned = (
            parts.falls_on(parts.day.max(initial=1)).all()
            or parts.is_near_month_end.all()
            or parts.is_near_month_start.all()
        )
        return bool(are_aligned and (np.diff(parts.month) != 0).all())

    def bulk_calendar(self, rows: FloatArray | IntArray, share: float = _BULK) -> BoolArray | None:
        """Mark the times on the grid that holds more than `share` of the table's rows.

        `rows` gives the number of rows at each time. Return None if no grid holds so many.
        """
        if self.is_calendar():
            return np.ones(len(self), dtype=bool)
        if self.dated:
            is_on_grid = _busiest_grid(_split(self.values), rows)
        else:
            is_on_grid = _is_whole(self.values * 12)
        return is_on_grid if rows @ is_on_grid > share * rows.sum() else None

    def years_between(self, start: IntArray, stop: IntArray) -> tuple[FloatArray, BoolArray]:
        """Measure the intervals from the ticks `start` to the ticks `stop`.

        Return each length in years, and a mask of the intervals that count as whole calendar
        months. Such an interval's length is its number of months divided by 12.
        """
        lengths = self.values[stop] - self.values[start]
        if not self.dated:
            months = lengths * 12
            is_whole = _is_whole(months) & (months > 0.5)  # a length of 0 is not whole months
            # Rounding keeps equal steps equal, so that they are counted together.
            years = np.where(is_whole, np.round(months) / 12, np.round(months / 12, 12))
            return years, is_whole

        parts = _split(self.values)
        is_whole = parts.is_month_end[start] & parts.is_month_end[stop]
        all_keep_their_day = (is_whole | (parts.day[start] == parts.day[stop])).all()
        if all_keep_their_day or self.is_calendar():
            is_whole = np.ones(len(start), dtype=bool)
        calendar_years = (parts.month[stop] - parts.month[start]) / 12
        return np.where(is_whole, calendar_years, lengths / DAYS_PER_YEAR), is_whole

    def are_whole_months(self, start: IntArray, stop: IntArray) -> bool:
        """Whether every interval from a tick in `start` to its `stop` counts as whole months."""
        _, is_whole = self.years_between(start, stop)
        return bool(is_whole.all())


def _busiest_grid(parts: _DateParts, rows: FloatArray | IntArray) -> BoolArray:
    """Mark the dates on the grid with most rows: month ends, month starts or the commonest day.

    `rows` gives the number of rows on each date.
    """
    commonest_day = np.bincount(parts.day, rows).argmax()
    grids = [parts.is_near_month_end, parts.is_near_month_start, parts.falls_on(commonest_day)]
    is_on_grid = max(grids, key=lambda grid: float(rows @ grid))

    # A month has one date on the grid: its busiest, which this order puts first in the month.
    order = np.lexsort([-rows, ~is_on_grid, parts.month])
    repeats_month = np.diff(parts.month[order]) == 0
    is_on_grid[order[1:][repeats_month]] = False
    return is_on_grid


def _is_whole(months: FloatArray) -> BoolArray:
    return np.asarray(np.abs(months - np.round(months)) < _MONTH_TOLERANCE)
