"""What the text of one cell may mean as a date."""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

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
YEARS = range(1850, 2201)
_USUAL = re.compile(r"(\d{4})-(\d\d)-(\d\d)|(\d\d?)[/.-](\d\d?)[/.-](\d{4})", re.ASCII)


class Reading(NamedTuple):
    """What a cell may mean. In an "either" date, `month` and `day` are in the order typed.

    A "number", or a "serial" count of days, has its value in `year`.
    """

    kind: str
    year: float
    month: int = 12
    day: int = 0
    seconds: int = 0


@lru_cache(maxsize=4096)
def looks_like_date(text: str, *, numbers: bool = True) -> bool:
    """Whether a cell could be a date. A bare number counts only with `numbers`."""
    reading = read_date(text)
    bare = bool(re.fullmatch(r"[\d.]+", text)) and text.count(".") < 2
    return reading is not None and reading.kind != "number" and (numbers or not bare)


def read_date(text: str) -> Reading | None:
    """The reading of a cell in any of the usual forms."""
    if (usual := _USUAL.fullmatch(text)) and int(usual[1] or usual[6]) in YEARS:
        if usual[1]:
            return Reading("day", int(usual[1]), int(usual[2]), int(usual[3]))
        return Reading("either", int(usual[6]), int(usual[4]), int(usual[5]))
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
    if re.fullmatch(r"-\d{1,4}", text):
        return Reading("number", int(text))
    if year := re.fullmatch(r"(?:fy|ye|cy) ?(\d{4}|\d\d)", text):
        return Reading("year", int(year[1]))
    for pattern in (
        r"(?P<y>\d{4})\W?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])\W*(?P<y>\d{4}|\d\d)",
        r"(?P<q>[1-4])q\W?(?P<y>\d{4}|\d\d)",
    ):
        if quarter := re.fullmatch(pattern, text):
            return Reading("period", int(quarter["y"]), 3 * int(quarter["q"]))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b| (of|de) |(?<=^\d{4})m(?=\d)", " ", text)
    if not re.fullmatch(r"[a-z\d ./,'-]+", text):
        return None
    return _read_parts(re.findall(r"\d+", text), re.findall(r"[a-z]+", text), seconds)


def _read_number(digits: str, fraction: float, seconds: int) -> Reading | None:
    value = int(digits)
    if len(digits) in (6, 8, 14) and not fraction and int(digits[:4]) in YEARS:
        parts = [digits[:4], digits[4:6], digits[6:8]]
        return _read_parts([part for part in parts if part], [], seconds)
    if 10_000 <= value < 80_000:
        return Reading("serial", value + fraction)
    if value > YEARS[-1]:
        return None
    return Reading("year" if value in YEARS and not fraction else "number", value + fraction)


def _read_parts(numbers: list[str], words: list[str], seconds: int) -> Reading | None:
    values, wide = [int(number) for number in numbers], [len(number) == 4 for number in numbers]
    if len(words) > 1 or sum(wide) > 1 or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if any(wide) and values[wide.index(True)] not in YEARS:
        return None
    if words:
        month = next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, words[0])), 0)
        if not month or len(values) not in (1, 2) or len(words[0]) > 10:
            return None
        year = values.pop(0 if wide[0] else -1)
        return (
            Reading("day", year, month, values[0], seconds)
            if values
            else Reading("period", year, month)
        )
    if len(values) == 2 and any(wide):
        year, month = values if wide[0] else values[::-1]
        return Reading("period", year, month) if 1 <= month <= 12 else None
    if len(values) != 3 or wide[1]:
        return None
    if wide[0]:
        return Reading("day", values[0], values[1], values[2], seconds)
    return (
        Reading("either", values[2], values[0], values[1], seconds) if len(numbers[2]) > 1 else None
    )


def read_as(text: str, date_format: str) -> Reading | None:
    """The reading of a cell in a `strptime` format."""
    for candidate in (text, _TIME.sub("", text.lower())):
        try:
            found = datetime.datetime.strptime(candidate, date_format)
        except (ValueError, re.error):
            continue
        year = found.year
        if "%y" in date_format and year > datetime.date.today().year + 1:
            year -= 100
        if not re.search("%[dj]", date_format):
            return Reading("period", year, found.month if re.search("%[mbB]", date_format) else 12)
        return Reading(
            "day",
            year,
            found.month,
            found.day,
            3600 * found.hour + 60 * found.minute + found.second,
        )
    # A workbook's own dates have no format, and arrive like this.
    return read_date(text) if re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+", text) else None
