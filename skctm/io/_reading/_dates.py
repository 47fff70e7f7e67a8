"""Reading a column of dates, however they are typed."""

import datetime
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from skctm._utils import FloatArray, IntArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import as_arrow, distinct, sample_rows, text_column
from skctm.io._reading._date_text import YEARS, Reading, read_as, read_date
from skctm.io._reading._day_order import DistinctDates, day_comes_first
from skctm.io._reading._periods import with_periods_spelled_out

# For each counter, the steps in a year.
COUNTERS = {"months": 12, "quarters": 4, "years": 1, "months back": -12}
_EPOCHS = {
    "excel": datetime.datetime(1899, 12, 30),
    "1904": datetime.datetime(1904, 1, 1),
    "stata": datetime.datetime(1960, 1, 1),
    "sas": datetime.datetime(1960, 1, 1),
}
# Stata counts times in milliseconds, and SAS in seconds.
_TICKS_IN_A_DAY = {"stata": 86_400_000, "sas": 86_400}
_EXCEL_1970 = 25_569
_CLOCK = (
    r"^(?P<day>.*\d)[T ](?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?$|^(?P<whole>.*)$"
)


@dataclass(frozen=True)
class DateReader:
    """Reads the date columns of one sheet. `epoch` is how its own program counts days."""

    date_format: str | None
    epoch: str | None
    notes: Notes
    sizes: FloatArray | None = None
    """The number of rows that each stands for, if not 1."""

    def read(self, column: pd.Series) -> pd.Series:
        """Dates with their local time of day, or numbers of years; missing where a cell is neither.

        A month, quarter or year stands for its last day.
        """
        if column.dtype.kind == "M":
            first, after = (pd.Timestamp(year, 1, 1) for year in (YEARS.start, YEARS.stop))
            return column.where((column >= first) & (column < after)).dt.as_unit("us")
        column, seconds = (column, None) if self.date_format else without_clock(column)
        codes, texts = distinct(column)
        counts = np.bincount(codes, self.sizes, len(texts))
        values = self._values(texts, counts, DistinctDates(column, codes, texts, counts))[codes]
        if seconds is not None and values.dtype.kind == "M":
            values += seconds.astype("timedelta64[s]")
        return pd.Series(values, column.index, copy=False)

    def _values(self, texts: list[str], counts: Any, source: "DistinctDates") -> Any:
        form, name = self.date_format, str(source.column.name)
        if form in COUNTERS:
            return _numbers(texts) / COUNTERS[form] + 0.0
        if form in _EPOCHS:
            epoch = self.epoch if (form, self.epoch) == ("excel", "1904") else form
            readings = self._day_numbers(texts, str(epoch))
        elif form:
            readings = [read_as(text, form) for text in texts]
        else:
            readings = self._guessed(texts, name)
        kinds: Counter[str] = Counter()
        for reading, count in zip(readings, counts.tolist(), strict=True):
            kinds[_family(reading)] += count * (reading is not None)
        family = kinds.most_common(1)[0][0] if kinds else "day"
        numbers = [reading.year for reading in readings if reading and reading.kind == "number"]
        if family == "number" or (family == "year" and any(number % 1 for number in numbers)):
            return self._as_years(readings, numbers, name)
        readings = [reading if _family(reading) == family else None for reading in readings]
        day_first = day_comes_first(readings, source)
        if any(reading and reading.year < 100 for reading in readings):
            latest = datetime.date.today().year + 1
            self.notes.add(
                f"Two-digit years were read as {latest - 99} to {latest}, and as coming last."
            )
        return _as_times(readings, day_first)

    def _guessed(self, texts: list[str], name: str) -> list[Reading | None]:
        readings = [read_date(text) for text in with_periods_spelled_out(texts, name, self.notes)]
        serials = [reading.year for reading in readings if reading and reading.kind == "serial"]
        if not serials:
            return readings
        alone = all(reading.kind not in ("day", "either") for reading in readings if reading)
        epoch = self.epoch or "excel"
        if epoch == "excel" and alone and max(serials) < _EXCEL_1970:
            epoch = "stata"
        self.notes.add(
            f"Numbers in {name!r} were read as "
            + ("Excel's serial dates" if epoch in ("excel", "1904") else "days since 1960")
            + f", so {serials[0]:.0f} is {_EPOCHS[epoch] + datetime.timedelta(serials[0]):%Y-%m-%d}"
            '. To settle it, pass date_format="excel", "stata" or "sas".'
        )
        if epoch in _TICKS_IN_A_DAY and alone:
            return self._day_numbers(texts, epoch)
        return [
            _days_after(reading.year, epoch) if reading and reading.kind == "serial" else reading
            for reading in readings
        ]

    def _day_numbers(self, texts: list[str], epoch: str) -> list[Reading | None]:
        numbers = _numbers(texts)
        if np.nanmax(np.abs(numbers), initial=0) > 5e6:
            numbers /= _TICKS_IN_A_DAY.get(epoch, 1)
        return [
            read_date(text) if np.isnan(number) else _days_after(number, epoch)
            for text, number in zip(texts, numbers.tolist(), strict=True)
        ]

    def _as_years(self, readings: list[Reading | None], numbers: list[float], name: str) -> Any:
        kept = (
            reading.year if reading and reading.kind in ("number", "year") else np.nan
            for reading in readings
        )
        values = np.fromiter(kept, float)
        if all(number // 1 in YEARS for number in numbers):
            return values
        unit = re.search(r"(?i)(month|mth|\bmob\b)|(quarter|qtr)|(year|yr)", name.replace("_", " "))
        if unit and not unit[3]:
            form = "months" if unit[1] else "quarters"
            form += " back" * bool(
                unit[1] and re.search("(?i)ago|back", name) and min(numbers) >= 0
            )
            self.notes.add(
                f'{name!r} was read as a count of {form}. To settle it, pass date_format="{form}".'
            )
            return values / COUNTERS[form] + 0.0
        others = 'date_format="months", "quarters" or "years"'
        if min(numbers) < 0 and not unit:
            raise ValueError(f"{name!r} counts from 0, in steps of no known length. Pass {others}.")
        self.notes.add(
            f"The dates in {name!r} are plain numbers, and were read as years. To settle it, pass "
            f"{others}."
        )
        return values


def without_clock(column: pd.Series) -> tuple[pd.Series, IntArray | None]:
    """Take the time of day off a long column, in which it would make every cell distinct."""
    if len(column) < 10_000 or not any(":" in text for text in distinct(sample_rows(column))[1]):
        return column, None
    parts = pc.extract_regex(as_arrow(column), _CLOCK)
    day, hour, minute, second, whole = (pc.struct_field(parts, [i]) for i in range(5))
    hour, minute, second = (
        pc.utf8_lpad(digits, 1, "0").cast("int64").to_numpy() for digits in (hour, minute, second)
    )
    days = text_column(pc.if_else(pc.equal(day, ""), whole, day), column.index)
    return days.rename(column.name), 3600 * hour + 60 * minute + second


def _numbers(texts: list[str]) -> FloatArray:
    pattern = re.compile(r"[+-]?\d{1,15}([.,]\d+)?", re.ASCII)
    return np.array([float(t.replace(",", ".")) if pattern.fullmatch(t) else np.nan for t in texts])


def _days_after(days: float, epoch: str) -> Reading | None:
    if abs(days) > 600_000:
        return None
    date = _EPOCHS[epoch] + datetime.timedelta(days // 1)
    seconds = int(days % 1 * 86_400)
    return Reading("day", date.year, date.month, date.day, seconds) if date.year in YEARS else None


def _family(reading: Reading | None) -> str:
    kind = reading.kind if reading else "day"
    return "day" if kind == "either" else kind


def _as_times(readings: list[Reading | None], day_first: bool) -> Any:
    kinds = np.array([reading.kind if reading else "" for reading in readings], dtype=str)
    fields = [reading[1:] if reading else (2000, 0, 0, 0) for reading in readings]
    year, month, day, seconds = np.array(fields, dtype=np.int64).reshape(-1, 4).T
    swapped = (kinds == "either") & day_first
    month, day = np.where(swapped, day, month), np.where(swapped, month, day)
    latest = datetime.date.today().year + 1
    year = np.where(year < 100, latest - (latest - year) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first = months.astype("M8[D]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    dates = np.where(np.isin(kinds, ["period", "year"]), last, first + (day - 1).astype("m8[D]"))
    real = (month >= 1) & (month <= 12) & (dates >= first) & (dates <= last)
    times = dates.astype("datetime64[us]") + seconds.astype("timedelta64[s]")
    return np.where(real, times, np.datetime64("NaT", "us"))
