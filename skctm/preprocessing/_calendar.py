"""Time: lengths in years, calendar snapshots, and grids of months, quarters or years.

A *time* is a whole number of days since 1970 if the data is `dated`, and a number of years if not.
Calendar work is done in *months* since year 0, in which every month end is a whole number.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label

DAYS_PER_YEAR = 365.25
_EPOCH_MONTHS = 1970 * 12
# Weekends and holidays move a month's last or first business day by up to this many days.
SLIP = 3
MONTH = 30
_BULK = 0.95
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_STEPS = {"Y": 12, "Q": 3, "M": 1}


def _split(days: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each date's month since year 0, its day of the month, and that month's length."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    first, after = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    day, length = (dates - first).astype(np.int64) + 1, (after - first).astype(np.int64)
    return months.astype(np.int64) + _EPOCH_MONTHS, day, length


def to_years(times: Any, dated: bool) -> Any:
    """Times, or differences of times, in years."""
    return times / DAYS_PER_YEAR if dated else times


def to_months(times: FloatArray, dated: bool, *, snap: bool = False) -> FloatArray:
    """Place times on the calendar. With `snap`, each stands for the month end that it reports."""
    if not dated:
        return np.round(times * 12, 0 if snap else 9)
    month, day, length = _split(times)
    return np.asarray(month + (day > 1 + SLIP if snap else day / length), dtype=float)


def to_dates(times: FloatArray, dated: bool) -> Any:
    """Times as a table shows them."""
    return times.astype(np.int64).astype("datetime64[D]").astype("M8[us]") if dated else times


def show_time(time: float, dated: bool) -> str:
    """One time as a message shows it."""
    return str(np.datetime64(int(time), "D")) if dated else f"{time:g}"


def is_calendar(times: FloatArray, dated: bool) -> bool:
    """Whether distinct times lie on one grid: month ends, month starts, or one day of the month."""
    if not dated:
        return bool(np.abs(times * 12 - np.round(times * 12)).max(initial=0) < 1e-6)
    month, day, length = _split(times)
    same_day = day == np.minimum(day.max(initial=1), length)
    aligned = same_day.all() or (length - day <= SLIP).all() or (day <= 1 + SLIP).all()
    return bool(aligned and np.diff(month).all())


def bulk_calendar(times: FloatArray, dated: bool, rows: Any) -> BoolArray | None:
    """The times that lie on the grid that holds nearly all the `rows`, if one does."""
    if is_calendar(times, dated):
        return np.ones(len(times), dtype=bool)
    if dated:
        month, day, length = _split(times)
        usual_day = np.bincount(day, rows).argmax()
        grids = [length - day <= SLIP, day <= 1 + SLIP, day == np.minimum(usual_day, length)]
        regular = max(grids, key=lambda grid: float(rows @ grid))
        # A month has one date on the grid: its busiest.
        order = np.lexsort([-rows, ~regular, month])
        regular[order[1:][np.diff(month[order]) == 0]] = False
    else:
        regular = np.abs(times * 12 - np.round(times * 12)) < 1e-6
    return regular if rows @ regular > _BULK * rows.sum() else None


def to_days(times: FloatArray, dated: bool) -> IntArray:
    """Times in days of which each month has 30, so that equal numbers of months are equal."""
    if not dated:
        return np.asarray(np.ceil(times * (12 * MONTH) - 0.5), dtype=np.int64)
    month, day, _ = _split(times)
    return np.asarray(month * MONTH + np.minimum(day, MONTH), dtype=np.int64)


def days_later(times: FloatArray, dated: bool, days: IntArray) -> FloatArray:
    """Add days as `to_days` counts them. Whole months keep the day of the month, or its end."""
    if not dated:
        return times + days / (12 * MONTH)
    month, day, length = _split(times)
    before, last = (Grid(1, 0, True).times(month + days // MONTH + k) for k in (0, 1))
    return np.where(day == length, last, np.minimum(before + day, last)) + days % MONTH


def years_between(
    times: FloatArray, dated: bool, start: IntArray, stop: IntArray
) -> tuple[FloatArray, BoolArray]:
    """The lengths of intervals between snapshots, and which are whole calendar months."""
    if not dated:
        months = (times[stop] - times[start]) * 12
        whole = (np.abs(months - np.round(months)) < 1e-6) & (months > 0.5)
        # Rounding keeps equal steps equal, so that they are counted together.
        return np.where(whole, np.round(months) / 12, np.round(months / 12, 12)), whole
    month, day, length = _split(times)
    whole = (day == length)[start] & (day == length)[stop]
    if (whole | (day[start] == day[stop])).all() or is_calendar(times, dated):
        whole = np.ones(len(start), dtype=bool)
    days = times[stop] - times[start]
    return np.where(whole, (month[stop] - month[start]) / 12, days / DAYS_PER_YEAR), whole


@dataclass(frozen=True)
class Grid:
    """Period ends, `step` months apart. Period k runs from just after point k - 1 to point k."""

    step: int
    offset: int
    dated: bool

    @classmethod
    def parse(cls, freq: Any, dated: bool, first: float = 0.0) -> "Grid":
        """Read a pandas frequency such as "YE", "QE", "ME", "YE-JUN" or "6ME".

        A multiple is counted from the first period end at or after the month `first`.
        """
        pattern = rf"([1-9]\d{{0,2}})?([YQM])E?(?:-({'|'.join(_MONTHS)}))?"
        if (match := re.fullmatch(pattern, str(freq))) is None:
            raise ValueError(
                'freq must be "YE", "QE", "ME", a multiple such as "6ME" or "3YE", or a fiscal one '
                f'such as "YE-JUN", not {freq!r}.'
            )
        unit = _STEPS[match[2]]
        step, offset = unit * int(match[1] or 1), (_MONTHS.index(match[3] or "DEC") + 1) % unit
        return cls(step, (int(np.ceil((first - offset) / unit)) * unit + offset) % step, dated)

    def to_state(self) -> dict[str, Any]:
        """What a saved model holds of it."""
        return {"months": self.step, "offset": self.offset, "dated": self.dated}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Grid":
        """The inverse of `to_state`."""
        return cls(state["months"], state["offset"], state["dated"])

    @property
    def years(self) -> float:
        """The length of one period."""
        return self.step / 12

    @property
    def freq(self) -> str:
        """The frequency as `parse` reads it."""
        letter, unit = next((name, unit) for name, unit in _STEPS.items() if self.step % unit == 0)
        multiple, month = self.step // unit, self.offset % unit
        return f"{multiple if multiple > 1 else ''}{letter}E" + f"-{_MONTHS[month - 1]}" * (
            month > 0
        )

    def position(self, times: FloatArray, *, snap: bool = False) -> FloatArray:
        """Times in periods: whole at each grid point, and rounding up to the period they are in."""
        return (to_months(times, self.dated, snap=snap) - self.offset) / self.step

    def times(self, points: IntArray) -> FloatArray:
        """The time of each grid point."""
        months = points * self.step + self.offset
        if not self.dated:
            return months / 12
        first_days = (months - _EPOCH_MONTHS).astype("datetime64[M]").astype("datetime64[D]")
        return first_days.astype(np.int64) - 1.0

    def labels(self, periods: IntArray) -> pd.Index:
        """Name periods: pandas periods for dates, and otherwise the year at which each starts."""
        if self.dated:
            first_days = pd.DatetimeIndex(to_dates(self.times(periods - 1) + 1, True))
            return first_days.to_period(self.freq.replace("E", "", 1)).rename("period")
        starts = self.times(periods - 1)
        yearly = self.step % 12 == 0 and self.offset % 12 == 0
        return pd.Index(starts.astype(np.int64) if yearly else starts, name="period")

    def periods_of(self, labels: Any, name: str) -> IntArray:
        """The periods that a table's labels name, one each."""
        periods = np.array([self.period_of(label, name) for label in labels], dtype=np.int64)
        for label, period in zip(labels, periods, strict=True):
            if self.period_of(label, name, last=True) != period or (periods == period).sum() > 1:
                raise ValueError(
                    f"{name} must have one entry for each period of freq={self.freq!r}, and "
                    f"{label!s} is not that. Resample it, or change freq."
                )
        return periods

    def period_of(self, label: Label, name: str, *, last: bool = False) -> int:
        """The period that a label names. A wider label gives its first period, or its `last`."""
        try:
            if isinstance(label, int | float | np.number):
                start, stop = 12.0 * float(label), 12.0 * float(label) + 1e-3
                if self.dated and not float(label).is_integer():
                    raise ValueError("a fraction of a year names no calendar period")
                # Without dates, 2020.0 is the label of a first quarter or month, and 2020 a year.
                if self.step < 12 and (self.dated or isinstance(label, int | np.integer)):
                    stop = start + 12
                elif self.dated:  # a fiscal year is named for the calendar year in which it ends
                    start = stop = start + 0.5
                months = stop if last else start + 1e-3
            else:
                period = pd.Period(label, "D") if hasattr(label, "date") else pd.Period(label)
                day = period.asfreq("D", "end" if last else "start").ordinal
                months = to_months(np.array([float(day)]), True)[0]
            return int(np.ceil((months - self.offset) / self.step))
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise ValueError(
                f'{name}: {label!r} does not name a period. Write 2019, "2019Q4" or "2019-12".'
            ) from None
