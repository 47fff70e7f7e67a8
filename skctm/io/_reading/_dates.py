"""Reading a column of dates, in whatever form they are written.

A column holds either calendar dates, or plain numbers that are returned in years. A "counter" is a
`date_format` for numbers that count steps, such as months. An "epoch" names the day from which a
program counts its serial dates, and "ticks" are the seconds or milliseconds in which it counts
times. A `Reading` is what one text may mean, and None marks a text that is no date.
"""

import datetime
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from skctm._utils import ArrowArray, FloatArray, IntArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import as_arrow, distinct, sample_rows, text_column
from skctm.io._reading._date_text import (
    CENTURY,
    SECONDS_IN_A_DAY,
    YEARS,
    Reading,
    latest_two_digit_year,
    read_as,
    read_date,
)
from skctm.io._reading._day_order import DistinctDates, day_comes_first
from skctm.io._reading._periods import with_periods_spelled_out

_Readings: TypeAlias = list[Reading | None]

# For each counter, the steps in a year. "months back" counts into the past, so it is negative.
COUNTERS = {"months": 12, "quarters": 4, "years": 1, "months back": -12}
_UNIT = re.compile(
    r"(?i)(?P<months>month|mth|\bmob\b)|(?P<quarters>quarter|qtr)|(?P<years>year|yr)"
)
_EPOCHS = {
    "excel": datetime.datetime(1899, 12, 30),
    "1904": datetime.datetime(1904, 1, 1),
    "stata": datetime.datetime(1960, 1, 1),
    "sas": datetime.datetime(1960, 1, 1),
}
# Stata counts times in milliseconds, and SAS in seconds.
_TICKS_IN_A_DAY = {"stata": 1000 * SECONDS_IN_A_DAY, "sas": SECONDS_IN_A_DAY}
_TOO_MANY_FOR_DAYS = 5e6  # as days this is over 13,000 years, so larger numbers count ticks
_MOST_DAYS_FROM_EPOCH = 600_000  # far outside YEARS, yet inside the years that Python's dates have
_EXCEL_1970 = 25_569  # Excel's serial number for 1 January 1970
_NUMPY_EPOCH_YEAR = 1970
_NO_DATE = Reading("", year=2000, month=0)  # month 0 is not real, so `_as_times` gives NaT
_LONG_COLUMN = 10_000  # rows; in a shorter one, each cell is read with its time of day
_CLOCK = (
    r"^(?P<day>.*\d)[T ](?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?$|^(?P<whole>.*)$"
)
_PLAIN_NUMBER = re.compile(r"[+-]?\d{1,15}([.,]\d+)?", re.ASCII)


@dataclass(frozen=True)
class DateReader:
    """A reader of the date columns of one sheet, which records its guesses in `notes`.

    `date_format` is the user's: a `strptime` format, a counter or an epoch, or None to guess.
    `epoch` is the key in `_EPOCHS` of the program that wrote the file, or None if that is unknown.
    """

    date_format: str | None
    epoch: str | None
    notes: Notes
    sizes: FloatArray | None = None
    """How many of the file's rows each row of a column stands for. None means one each."""

    def read(self, column: pd.Series) -> pd.Series:
        """Return a column as dates with their local time of day, or as numbers of years.

        A month, quarter or year stands for its last day. A cell that cannot be read is NaT or NaN.
        """
        if column.dtype.kind == "M":
            return _within_known_years(column)
        seconds = None
        if not self.date_format:
            column, seconds = without_clock(column)
        codes, texts = distinct(column)
        codes = codes.astype(np.intp)  # or else counting and looking up would each widen them
        n_rows = np.bincount(codes, weights=self.sizes, minlength=len(texts))
        dates = DistinctDates(column, codes, texts, n_rows)
        values = self._distinct_values(dates).take(codes)
        if seconds is not None and values.dtype.kind == "M":
            values += seconds.astype("timedelta64[s]")
        return pd.Series(values, column.index, copy=False)

    def _distinct_values(self, dates: DistinctDates) -> NDArray[Any]:
        """Return a value for each distinct text: either all are times, or all are in years.

        The form that most rows have decides, and texts of another form become missing.
        """
        if self.date_format in COUNTERS:
            return _in_years(_numbers(dates.texts), self.date_format)
        name = str(dates.column.name)
        readings = self._readings(dates.texts, name)

        family = _commonest_family(readings, dates.n_rows)
        numbers = _values_of_kind(readings, "number")
        has_fractional_years = family == "year" and any(number % 1 for number in numbers)
        if family == "number" or has_fractional_years:
            return self._as_years(readings, numbers, name)

        readings = [reading if _family(reading) == family else None for reading in readings]
        day_first = day_comes_first(readings, dates)
        if any(reading and reading.year < CENTURY for reading in readings):
            latest = latest_two_digit_year()
            earliest = latest - CENTURY + 1
            self.notes.add(
                f"Two-digit years were read as {earliest} to {latest}, and as coming last."
            )
        return _as_times(readings, day_first)

    def _readings(self, texts: list[str], name: str) -> _Readings:
        """Read each text in `date_format`, or by guessing if none was given."""
        if not self.date_format:
            return self._guessed(texts, name)
        if self.date_format == "excel" and self.epoch == "1904":
            return _day_numbers(texts, "1904")
        if self.date_format in _EPOCHS:
            return _day_numbers(texts, self.date_format)
        return [read_as(text, self.date_format) for text in texts]

    def _guessed(self, texts: list[str], name: str) -> _Readings:
        """Guess what each text in the column `name` means, and turn serial numbers into days.

        Serials count from the file's own epoch, or else from Excel's. But if Excel's would put them
        all before 1970, and no cell spells out a day, they count from 1960, as in Stata.
        """
        spelled_out = with_periods_spelled_out(texts, name, self.notes)
        readings = [read_date(text) for text in spelled_out]
        serials = _values_of_kind(readings, "serial")
        if not serials:
            return readings

        has_written_days = any(_family(reading) == "day" for reading in readings if reading)
        epoch = self.epoch or "excel"
        if epoch == "excel" and not has_written_days and max(serials) < _EXCEL_1970:
            epoch = "stata"
        self._note_serials(name, epoch, example=serials[0])
        if epoch in _TICKS_IN_A_DAY and not has_written_days:
            return _day_numbers(texts, epoch)
        for position, reading in enumerate(readings):
            if reading and reading.kind == "serial":
                readings[position] = _days_after(reading.year, epoch)
        return readings

    def _note_serials(self, name: str, epoch: str, example: float) -> None:
        meaning = "Excel's serial dates" if epoch in ("excel", "1904") else "days since 1960"
        date = _EPOCHS[epoch] + datetime.timedelta(days=example)
        self.notes.add(
            f"Numbers in {name!r} were read as {meaning}, so {example:.0f} is {date:%Y-%m-%d}. "
            'To settle it, pass date_format="excel", "stata" or "sas".'
        )

    def _as_years(self, readings: _Readings, numbers: list[float], name: str) -> FloatArray:
        """Return each reading in years, with NaN for one that is neither a number nor a year.

        `numbers` are the values of the "number" readings. Unless they are calendar years, such as
        2019.5, they count the unit that the column's `name` mentions. If it mentions none, they are
        taken as years, or refused if any is negative.
        """
        values = np.fromiter(map(_plain_value, readings), float)
        are_calendar_years = all(number // 1 in YEARS for number in numbers)
        if are_calendar_years:
            return values

        counter = _counter_named(name, lowest=min(numbers))
        if counter is not None and counter != "years":
            self.notes.add(
                f"{name!r} was read as a count of {counter}. To settle it, pass "
                f'date_format="{counter}".'
            )
            return _in_years(values, counter)

        choices = 'date_format="months", "quarters" or "years"'
        if counter is None and min(numbers) < 0:
            raise ValueError(
                f"{name!r} counts from 0, in steps of no known length. Pass {choices}."
            )
        self.notes.add(
            f"The dates in {name!r} are plain numbers, and were read as years. To settle it, pass "
            f"{choices}."
        )
        return values


def _within_known_years(times: pd.Series) -> pd.Series:
    """Return the times at a resolution of microseconds, with NaT for any outside `YEARS`."""
    start = pd.Timestamp(YEARS.start, 1, 1)
    stop = pd.Timestamp(YEARS.stop, 1, 1)
    return times.where((times >= start) & (times < stop)).dt.as_unit("us")


def without_clock(column: pd.Series) -> tuple[pd.Series, IntArray | None]:
    """Split the time of day off a long column, in which it could make every cell distinct.

    Return the column of days, and each row's seconds since midnight. A column that is short, or
    shows no times in a sample, is returned unchanged, with None for the seconds.
    """
    if len(column) < _LONG_COLUMN:
        return column, None
    _, sample = distinct(sample_rows(column))
    if not any(":" in text for text in sample):
        return column, None

    parts = pc.extract_regex(as_arrow(column), _CLOCK)
    day = pc.struct_field(parts, "day")
    whole_cell = pc.struct_field(parts, "whole")
    has_no_clock = pc.equal(day, "")
    days = text_column(pc.if_else(has_no_clock, whole_cell, day), column.index)

    hour = _clock_field(parts, "hour")
    minute = _clock_field(parts, "minute")
    second = _clock_field(parts, "second")
    return days.rename(column.name), 3600 * hour + 60 * minute + second


def _clock_field(parts: ArrowArray, name: str) -> IntArray:
    """The hours, minutes or seconds, with 0 where a cell has none."""
    digits = pc.utf8_lpad(pc.struct_field(parts, name), 1, "0")
    return np.asarray(digits.cast("int64").to_numpy())


def _numbers(texts: list[str]) -> FloatArray:
    """The value of each text that is a plain number, and NaN for the others."""
    numbers = np.full(len(texts), np.nan)
    for position, text in enumerate(texts):
        if _PLAIN_NUMBER.fullmatch(text):
            numbers[position] = float(text.replace(",", "."))
    return numbers


def _counter_named(name: str, lowest: float) -> str | None:
    """Return the key of `COUNTERS` that a column's name mentions, or None.

    `lowest` is the column's least value. Months "ago" that are negative already run forwards.
    """
    unit = _UNIT.search(name.replace("_", " "))
    if unit is None:
        return None
    if unit["months"] and re.search("(?i)ago|back", name) and lowest >= 0:
        return "months back"
    return unit.lastgroup


def _in_years(steps: FloatArray, counter: str) -> FloatArray:
    return steps / COUNTERS[counter] + 0.0  # adding 0 turns -0.0 into 0.0


def _day_numbers(texts: list[str], epoch: str) -> _Readings:
    """Read numbers as days since an epoch, and other texts as the dates that they spell.

    If any number is too large to be days, all are taken as the ticks of Stata or SAS.
    """
    numbers = _numbers(texts)
    largest = np.nanmax(np.abs(numbers), initial=0)
    if largest > _TOO_MANY_FOR_DAYS:
        numbers /= _TICKS_IN_A_DAY.get(epoch, 1)
    return [
        read_date(text) if np.isnan(days) else _days_after(days, epoch)
        for text, days in zip(texts, numbers.tolist(), strict=True)
    ]


def _days_after(days: float, epoch: str) -> Reading | None:
    """Return the date and time that lie `days` after an epoch, or None if outside `YEARS`."""
    if abs(days) > _MOST_DAYS_FROM_EPOCH:
        return None
    date = _EPOCHS[epoch] + datetime.timedelta(days // 1)
    if date.year not in YEARS:
        return None
    seconds = int(days % 1 * SECONDS_IN_A_DAY)
    return Reading("day", date.year, date.month, date.day, seconds)


def _values_of_kind(readings: _Readings, kind: str) -> list[float]:
    """The values of the "number" or of the "serial" readings."""
    return [reading.year for reading in readings if reading and reading.kind == kind]


def _plain_value(reading: Reading | None) -> float:
    """Return the value of a "number" or a "year" reading, and NaN for any other."""
    if reading and reading.kind in ("number", "year"):
        return reading.year
    return np.nan


def _family(reading: Reading | None) -> str:
    """Return a reading's kind, counting an "either" date, and None, as a "day"."""
    if reading is None or reading.kind == "either":
        return "day"
    return reading.kind


def _commonest_family(readings: _Readings, n_rows: IntArray | FloatArray) -> str:
    """Return the `_family` with the most readable rows. In a tie it is the first to appear."""
    rows_by_family: Counter[str] = Counter()
    for reading, count in zip(readings, n_rows.tolist(), strict=True):
        rows_by_family[_family(reading)] += 0 if reading is None else count
    return max(rows_by_family, key=rows_by_family.__getitem__, default="day")


def _as_times(readings: _Readings, day_first: bool) -> NDArray[np.datetime64]:
    """The readings as times. One that is no real date, such as 30 February, is missing."""
    filled = [reading or _NO_DATE for reading in readings]
    kinds = np.array([reading.kind for reading in filled], dtype=str)
    years = np.array([reading.year for reading in filled], dtype=np.int64)
    typed_months = np.array([reading.month for reading in filled], dtype=np.int64)
    typed_days = np.array([reading.day for reading in filled], dtype=np.int64)
    seconds = np.array([reading.seconds for reading in filled], dtype=np.int64)

    is_swapped = (kinds == "either") & day_first
    months = np.where(is_swapped, typed_days, typed_months)
    days = np.where(is_swapped, typed_months, typed_days)
    first_days, last_days = _ends_of_months(_with_century(years), months)

    is_period = np.isin(kinds, ["period", "year"])
    days_into_month = (days - 1).astype("timedelta64[D]")
    dates = np.where(is_period, last_days, first_days + days_into_month)

    is_real_month = (months >= 1) & (months <= 12)
    is_in_month = (dates >= first_days) & (dates <= last_days)
    times = dates.astype("datetime64[us]") + seconds.astype("timedelta64[s]")
    return np.where(is_real_month & is_in_month, times, np.datetime64("NaT", "us"))


def _with_century(years: IntArray) -> IntArray:
    """Expand each two-digit year to the latest year that ends so and is no later than next year."""
    latest = latest_two_digit_year()
    years_before_latest = (latest - years) % CENTURY
    return np.where(years < CENTURY, latest - years_before_latest, years)


def _ends_of_months(years: IntArray, months: IntArray) -> tuple[NDArray[Any], NDArray[Any]]:
    """The first and the last day of each month."""
    months_since_epoch = 12 * (years - _NUMPY_EPOCH_YEAR) + months - 1
    this_month = months_since_epoch.astype("datetime64[M]")
    next_month = this_month + np.timedelta64(1, "M")
    first_days = this_month.astype("datetime64[D]")
    last_days = next_month.astype("datetime64[D]") - np.timedelta64(1, "D")
    return first_days, last_days
