"""The time axis: dates or years, their lengths, and their places on the calendar.

A *time* is a whole number of days since 1970 if the data is `dated`, and a number of years if not.
Calendar work is done in *months* since year 0, in which every month end is a whole number.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skctm._utils import BoolArray, FloatArray, IntArray

DAYS_PER_YEAR = 365.25
_EPOCH_MONTHS = 1970 * 12
# Weekends and holidays move a month's last or first business day by up to this many days.
SLIP = 3
MONTH = 30
_BULK = 0.95


def _split(days: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each date's month since year 0, its day of the month, and that month's length."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    first, after = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    day, length = (dates - first).astype(np.int64) + 1, (after - first).astype(np.int64)
    return months.astype(np.int64) + _EPOCH_MONTHS, day, length


def month_ends(months: IntArray) -> FloatArray:
    """The date on which so many months since year 0 are complete."""
    first_days = (months - _EPOCH_MONTHS).astype("datetime64[M]").astype("datetime64[D]")
    return first_days.astype(np.int64) - 1.0


@dataclass(frozen=True)
class Times:
    """Some times, and whether they are dates. A *tick* indexes distinct times, in order."""

    values: FloatArray
    dated: bool

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, ticks: IntArray | BoolArray | list[int] | slice) -> "Times":
        return self.like(self.values[ticks])

    def like(self, values: ArrayLike) -> "Times":
        """Other times of the same kind."""
        return Times(np.atleast_1d(np.asarray(values, dtype=float)), self.dated)

    def in_years(self, lengths: FloatArray) -> FloatArray:
        """Differences of such times, in years."""
        return lengths / DAYS_PER_YEAR if self.dated else lengths

    def months(self, *, snap: bool = False) -> FloatArray:
        """On the calendar. With `snap`, each stands for the month end that it reports."""
        if not self.dated:
            return np.round(self.values * 12, 0 if snap else 9)
        month, day, length = _split(self.values)
        return np.asarray(month + (day > 1 + SLIP if snap else day / length), dtype=float)

    def days(self) -> IntArray:
        """In days of which each month has 30, so that equal numbers of months are equal."""
        if not self.dated:
            return np.asarray(np.ceil(self.values * (12 * MONTH) - 0.5), dtype=np.int64)
        month, day, _ = _split(self.values)
        return np.asarray(month * MONTH + np.minimum(day, MONTH), dtype=np.int64)

    def dates(self) -> Any:
        """As a table shows them."""
        if not self.dated:
            return self.values
        return self.values.astype(np.int64).astype("datetime64[D]").astype("M8[us]")

    def show(self, tick: int = 0) -> str:
        """One of them, as a message shows it."""
        time = self.values[tick]
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:g}"

    def later(self, days: IntArray | int) -> "Times":
        """After days as `days` counts them. Whole months keep the day of the month, or its end."""
        if not self.dated:
            return self.like(self.values + days / (12 * MONTH))
        month, day, length = _split(self.values)
        before = month_ends(month + days // MONTH)
        last = month_ends(month + days // MONTH + 1)
        return self.like(
            np.where(day == length, last, np.minimum(before + day, last)) + days % MONTH
        )

    def is_calendar(self) -> bool:
        """Whether they lie on one grid: month ends, month starts, or one day of the month."""
        if not self.dated:
            return bool(_is_whole(self.values * 12).all())
        month, day, length = _split(self.values)
        same_day = day == np.minimum(day.max(initial=1), length)
        aligned = same_day.all() or (length - day <= SLIP).all() or (day <= 1 + SLIP).all()
        return bool(aligned and np.diff(month).all())

    def bulk_calendar(self, rows: FloatArray | IntArray, share: float = _BULK) -> BoolArray | None:
        """Those on the grid that holds nearly all the `rows`, if one does."""
        if self.is_calendar():
            return np.ones(len(self), dtype=bool)
        if self.dated:
            month, day, length = _split(self.values)
            usual_day = np.bincount(day, rows).argmax()
            grids = [length - day <= SLIP, day <= 1 + SLIP, day == np.minimum(usual_day, length)]
            regular = max(grids, key=lambda grid: float(rows @ grid))
            # A month has one date on the grid: its busiest.
            order = np.lexsort([-rows, ~regular, month])
            regular[order[1:][np.diff(month[order]) == 0]] = False
        else:
            regular = _is_whole(self.values * 12)
        return regular if rows @ regular > share * rows.sum() else None

    def years_between(self, start: IntArray, stop: IntArray) -> tuple[FloatArray, BoolArray]:
        """The lengths of intervals between ticks, and which are whole calendar months."""
        lengths = self.values[stop] - self.values[start]
        if not self.dated:
            months = lengths * 12
            whole = _is_whole(months) & (months > 0.5)
            # Rounding keeps equal steps equal, so that they are counted together.
            return np.where(whole, np.round(months) / 12, np.round(months / 12, 12)), whole
        month, day, length = _split(self.values)
        whole = (day == length)[start] & (day == length)[stop]
        if (whole | (day[start] == day[stop])).all() or self.is_calendar():
            whole = np.ones(len(start), dtype=bool)
        return np.where(whole, (month[stop] - month[start]) / 12, lengths / DAYS_PER_YEAR), whole

    def are_whole_months(self, start: IntArray, stop: IntArray) -> bool:
        """Whether all these intervals are, so that each date stands for a month end."""
        return bool(self.years_between(start, stop)[1].all())


def _is_whole(months: FloatArray) -> BoolArray:
    return np.asarray(np.abs(months - np.round(months)) < 1e-6)
