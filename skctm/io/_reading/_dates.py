"""Reading a column of dates, however they are typed."""

import calendar
import datetime
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm.io._notes import Notes

_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|maa|mrt|mrz|maer", "apr|avr|abr", "may|mai|mei|mag"),
    *(
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aou|ago",
        "sep|set",
        "oct|okt|ott|out",
        "nov",
        "dec|dez|dic",
    ),
)
_TIME = re.compile(
    r"(?<=\d)(?:t|,? |:(?=\d\d:\d\d:))(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:[+-]\d\d?(?::?\d\d)?)?(?= \d{4}$|$)"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_YEARS = range(1850, 2201)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


class _Reading(NamedTuple):
    """What a cell may mean. In an "either" date, `month` and `day` are in the order typed."""

    kind: str
    year: float
    month: int = 12
    day: int = 0
    seconds: int = 0


def looks_like_date(text: str, *, numbers: bool = True) -> bool:
    """Whether a cell could be a date. A bare number counts only with `numbers`."""
    reading = _read(text)
    bare = bool(re.fullmatch(r"[\d.]+", text)) and text.count(".") < 2
    return reading is not None and reading.kind != "number" and (numbers or not bare)


def parse_dates(column: pd.Series, date_format: str | None, notes: Notes) -> pd.Series:
    """Dates with their local time of day, or numbers of years; missing where a cell is neither.

    A month, quarter or year stands for its last day.
    """
    codes, texts = pd.factorize(column)
    if date_format:
        readings = [_read_as(text, date_format) for text in texts]
    else:
        readings = [_read(text) for text in _as_periods(list(texts), str(column.name), notes)]
    kinds: Counter[str] = Counter()
    for reading, count in zip(readings, np.bincount(codes).tolist(), strict=True):
        kinds[_family(reading)] += count * (reading is not None)
    family = kinds.most_common(1)[0][0] if kinds else "day"
    calendar_years = all(
        reading.year in _YEARS for reading in readings if reading and reading.kind == "number"
    )
    if family == "number" or (
        family == "year"
        and any(reading and reading.kind == "number" and reading.year % 1 for reading in readings)
    ):
        if not calendar_years:
            notes.add(f"The dates in {column.name!r} are plain numbers, and were read as years.")
        years = [
            reading.year if reading and reading.kind in ("number", "year") else np.nan
            for reading in readings
        ]
        return pd.Series(np.array(years, dtype=float)[codes], column.index)
    readings = [reading if _family(reading) == family else None for reading in readings]
    day_first = _day_comes_first(readings, texts, column)
    if any(reading and reading.year < 100 for reading in readings):
        latest = datetime.date.today().year + 1
        notes.add(f"Two-digit years were read as {latest - 99} to {latest}, and as coming last.")
    times = np.array([_as_time(reading, day_first) for reading in readings], dtype="datetime64[us]")
    return pd.Series(times[codes], column.index)


def _as_periods(texts: list[str], name: str, notes: Notes) -> list[str]:
    """Spell out the periods that only the whole column shows to be periods."""
    filled = [text for text in texts if text[:1].isdigit()]

    def all_match(pattern: str) -> bool:
        return bool(filled) and all(re.fullmatch(pattern, text) for text in filled)

    def rewritten(pattern: str, form: str) -> list[str]:
        return [re.sub(f"^{pattern}$", form, text) for text in texts]

    year, month = r"((?:19[5-9]|20\d)\d)", "(0?[1-9]|1[0-2])"
    if all_match(f"{year}([1-4])"):  # as Excel serials these would be days in the 1950s
        return rewritten(f"{year}([1-4])", r"\1Q\2")
    if all_match(quarters := f"{year}0([1-4])"):
        if re.search("(?i)quarter|qtr", name):
            return rewritten(quarters, r"\1Q\2")
        if len({text[:4] for text in filled}) > 1 < len({text[4:] for text in filled}):
            raise ValueError(
                f"{filled[0]!r} could be a month or a quarter. Name the column quarter, or pass "
                'date_format="%Y%m".'
            )
    if all_match(rf"{month}\.{year}") or all_match(rf"{year}\.(0[1-9]|1[0-2])"):
        return [text.replace(".", "-") for text in texts]
    fiscal = all_match(rf"{year}[/-](\d\d|\d{{4}})") and all(
        (int(text[:4]) + 1 - int(text[5:])) % 100 == 0 for text in filled
    )
    if fiscal and len(filled) > 1:
        notes.add(f"Fiscal years such as {filled[0]!r} were dated at the end of their second year.")
        return [str(int(text[:4]) + 1) if text in filled else text for text in texts]
    return texts


def _family(reading: _Reading | None) -> str:
    kind = reading.kind if reading else "day"
    return "day" if kind in ("either", "serial") else kind


def _read(text: str) -> _Reading | None:
    if not 0 < len(text) <= 60:
        return None
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKD", text))
        text = text.encode("ascii", "ignore").decode()
    text, seconds = _WEEKDAY.sub("", text.lower().lstrip("'")), 0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4][0] == "p") if time[4] else int(time[1])
        seconds = min(3600 * hour + 60 * int(time[2]) + int(time[3] or 0), 86_399)
        text = text[: time.start()] + text[time.end() :]
    if number := re.fullmatch(r"(\d+)(?:[.,](\d+))?", text):
        return _read_number(number[1], float(f"0.{number[2] or 0}"), seconds)
    if year := re.fullmatch(r"(?:fy|ye|cy) ?(\d{4}|\d\d)", text):
        return _Reading("year", int(year[1]))
    for pattern in (
        r"(?P<y>\d{4})\W?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])\W*(?P<y>\d{4}|\d\d)",
        r"(?P<q>[1-4])q\W?(?P<y>\d{4}|\d\d)",
    ):
        if quarter := re.fullmatch(pattern, text):
            return _Reading("period", int(quarter["y"]), 3 * int(quarter["q"]))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b| (of|de) |(?<=^\d{4})m(?=\d)", " ", text)
    if not re.fullmatch(r"[a-z\d ./,'-]+", text):
        return None
    return _read_parts(re.findall(r"\d+", text), re.findall(r"[a-z]+", text), seconds)


def _read_number(digits: str, fraction: float, seconds: int) -> _Reading | None:
    value = int(digits)
    if len(digits) in (6, 8, 14) and not fraction and int(digits[:4]) in _YEARS:
        parts = [digits[:4], digits[4:6], digits[6:8]]
        return _read_parts([part for part in parts if part], [], seconds)
    if 10_000 <= value < 80_000:
        date = _EXCEL_EPOCH + datetime.timedelta(value)
        return _Reading("serial", date.year, date.month, date.day, int(fraction * 86_400))
    if value > _YEARS[-1]:
        return None
    return _Reading("year" if value in _YEARS and not fraction else "number", value + fraction)


def _read_parts(numbers: list[str], words: list[str], seconds: int) -> _Reading | None:
    values, wide = [int(number) for number in numbers], [len(number) == 4 for number in numbers]
    if len(words) > 1 or sum(wide) > 1 or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if any(wide) and values[wide.index(True)] not in _YEARS:
        return None
    if words:
        month = next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, words[0])), 0)
        if not month or len(values) not in (1, 2) or len(words[0]) > 10:
            return None
        year = values.pop(0 if wide[0] else -1)
        return (
            _Reading("day", year, month, values[0], seconds)
            if values
            else _Reading("period", year, month)
        )
    if len(values) == 2 and any(wide):
        year, month = values if wide[0] else values[::-1]
        return _Reading("period", year, month) if 1 <= month <= 12 else None
    if len(values) != 3 or wide[1]:
        return None
    if wide[0]:
        return _Reading("day", values[0], values[1], values[2], seconds)
    return (
        _Reading("either", values[2], values[0], values[1], seconds)
        if len(numbers[2]) > 1
        else None
    )


def _read_as(text: str, date_format: str) -> _Reading | None:
    for candidate in (text, _TIME.sub("", text.lower())):
        try:
            found = datetime.datetime.strptime(candidate, date_format)
        except (ValueError, re.error):
            continue
        year = found.year
        if "%y" in date_format and year > datetime.date.today().year + 1:
            year -= 100
        if not re.search("%[dj]", date_format):
            return _Reading("period", year, found.month if re.search("%[mbB]", date_format) else 12)
        return _Reading(
            "day",
            year,
            found.month,
            found.day,
            3600 * found.hour + 60 * found.minute + found.second,
        )
    # A workbook's own dates have no format, and arrive like this.
    return _read(text) if re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+", text) else None


def _day_comes_first(readings: list[_Reading | None], texts: Any, column: pd.Series) -> bool:
    either = [
        (reading, text)
        for reading, text in zip(readings, texts, strict=True)
        if reading and reading.kind == "either"
    ]
    day_first = [text for reading, text in either if reading.day <= 12 < reading.month <= 31]
    month_first = [text for reading, text in either if reading.month <= 12 < reading.day <= 31]
    unsettled = [
        text for reading, text in either if reading.day != reading.month and max(reading[2:4]) <= 12
    ]

    def cite(text: str) -> str:
        return f"line {(column == text).idxmax()}: {text!r}"

    if day_first and month_first:
        raise ValueError(
            f"{cite(day_first[0])} has the day first, but {cite(month_first[0])} has the month "
            "first. Write all dates one way."
        )
    if unsettled and not (day_first or month_first):
        raise ValueError(
            f"{cite(unsettled[0])} could have the day or the month first, and no other date "
            "settles "
            'it. Pass date_format="%d/%m/%Y" or date_format="%m/%d/%Y", with the file\'s separator.'
        )
    this_year = datetime.date.today().year
    if either and all(
        reading.year <= 31 and reading.day <= 12 and (this_year - reading.month) % 100 < 60
        for reading, _ in either
    ):
        raise ValueError(
            f"{cite(either[0][1])} could have the day or the year first. Pass "
            'date_format="%d-%m-%y" or date_format="%y-%m-%d", with the file\'s separator.'
        )
    converted = [reading for reading in readings if reading and reading.kind in ("day", "serial")]
    if (
        either
        and not unsettled
        and len(converted) > 7
        and all(reading.day <= 12 for reading in converted)
    ):
        raise ValueError(
            f"{cite(either[0][1])} is text, while every date with a day of 12 or less is not. A "
            "spreadsheet has probably swapped their days and months. Export the dates again."
        )
    return not month_first


def _as_time(reading: _Reading | None, day_first: bool) -> Any:
    if reading is None:
        return None
    kind, year, month, day, seconds = reading
    if kind == "either" and day_first:
        month, day = day, month
    if year < 100:
        latest = datetime.date.today().year + 1
        year = latest - (latest - year) % 100
    try:
        day = calendar.monthrange(int(year), month)[1] if kind in ("period", "year") else day
        return datetime.datetime(int(year), month, day) + datetime.timedelta(seconds=seconds)
    except ValueError:
        return None
