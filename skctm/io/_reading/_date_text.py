"""What the text of one cell may mean as a date."""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

YEARS = range(1850, 2201)  # four digits outside these are not taken for a year
CENTURY = 100  # a year below this was written with two digits
SECONDS_IN_A_DAY = 86_400
_SERIAL_DAYS = range(10_000, 80_000)  # as Excel counts, from 1927 to 2119
_COMPACT_LENGTHS = (6, 8, 14)  # of 201912, 20191231 and 20191231235959
_LONGEST_DATE = 60  # characters
_LONGEST_MONTH_NAME = 10  # letters

# How each month's name starts, in English and other languages of western Europe.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|maa|mrt|mrz|maer",
    "apr|avr|abr",
    "may|mai|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
_TIME = re.compile(
    r"(?<=\d)(?:t|,? |:(?=\d\d:\d\d:))"  # what joins it to the date
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<am_or_pm>[ap]\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:[+-]\d\d?(?::?\d\d)?)?"  # the zone
    r"(?= \d{4}$|$)"  # only the year may follow
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_YEAR_FIRST = re.compile(r"(\d{4})-(\d\d)-(\d\d)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})", re.ASCII)
_QUARTERS = (
    r"(?P<year>\d{4})\W?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])\W*(?P<year>\d{4}|\d\d)",
    r"(?P<quarter>[1-4])q\W?(?P<year>\d{4}|\d\d)",
)
# As in "1st", "1er", "5 of May", "5 de mayo" and "2019m12".
_FILLERS = r"(?<=\d)(st|nd|rd|th|er)\b| (of|de) |(?<=^\d{4})m(?=\d)"
_DASHES = "[\u2010-\u2015\u2212]"


class Reading(NamedTuple):
    """What one cell may mean as a date. The other fields depend on `kind`.

    A "day" is a full date, with its time of day in `seconds`. An "either" is a full date in which
    the day or the month may come first; `month` and `day` hold the two numbers in the order typed.
    A "period" is a month or a quarter, with its last month in `month`, and a "year" is a whole
    year. A "serial" is a number in the range of Excel's day counts, and a "number" is a smaller one
    that is no whole calendar year; both keep their value in `year`.

    A year typed with two digits is still below 100 here.
    """

    kind: str
    year: float
    month: int = 12
    day: int = 0
    seconds: int = 0


def latest_two_digit_year() -> int:
    """The last year that two digits can stand for, which is next year."""
    return datetime.date.today().year + 1


@lru_cache(maxsize=4096)
def looks_like_date(text: str, *, numbers: bool = True) -> bool:
    """Whether a cell could be a date. A bare number, such as 2019, counts only with `numbers`."""
    reading = read_date(text)
    if reading is None or reading.kind == "number":
        return False
    is_bare_number = bool(re.fullmatch(r"[\d.]+", text)) and text.count(".") <= 1
    return numbers or not is_bare_number


def read_date(text: str) -> Reading | None:
    """Read a cell as a date in any of the usual forms, or return None if it fits none.

    The result need not be a real date: 30 February is not refused here.
    """
    if reading := _read_commonest_forms(text):
        return reading
    if not 0 < len(text) <= _LONGEST_DATE:
        return None
    text, seconds = _split_off_time(_simplified(text))

    if number := re.fullmatch(r"(\d+)(?:[.,](\d+))?", text):
        digits, decimals = number.groups(default="0")
        return _read_number(digits, float(f"0.{decimals}"), seconds)
    if re.fullmatch(r"-\d{1,4}", text):
        return Reading("number", int(text))
    if year := re.fullmatch(r"(?:fy|ye|cy) ?(\d{4}|\d\d)", text):
        return Reading("year", int(year[1]))
    for pattern in _QUARTERS:
        if match := re.fullmatch(pattern, text):
            last_month = 3 * int(match["quarter"])
            return Reading("period", int(match["year"]), last_month)

    text = re.sub(_FILLERS, " ", text)
    if not re.fullmatch(r"[a-z\d ./,'-]+", text):
        return None
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[a-z]+", text)
    return _read_parts(numbers, words, seconds)


def _read_commonest_forms(text: str) -> Reading | None:
    """Quickly read the forms 2019-12-31 and 31/12/2019. Return None for any other."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, match.groups())
        return Reading("day", year, month, day) if year in YEARS else None
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        return Reading("either", year, first, second) if year in YEARS else None
    return None


def _simplified(text: str) -> str:
    """A cell in lower-case ASCII, without a leading apostrophe or weekday."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text)
        text = re.sub(_DASHES, "-", text)
        text = text.encode("ascii", "ignore").decode()
    text = text.lower().lstrip("'")
    return _WEEKDAY.sub("", text)


def _split_off_time(text: str) -> tuple[str, int]:
    """The text without its time of day, and that time in seconds."""
    time = _TIME.search(text)
    if time is None:
        return text, 0
    hour = int(time["hour"])
    if time["am_or_pm"]:
        hour %= 12
        if time["am_or_pm"].startswith("p"):
            hour += 12
    seconds = 3600 * hour + 60 * int(time["minute"]) + int(time["second"] or 0)
    date = text[: time.start()] + text[time.end() :]
    return date, min(seconds, SECONDS_IN_A_DAY - 1)  # 24:00 stays on its day


def _read_number(digits: str, fraction: float, seconds: int) -> Reading | None:
    """Read a bare number as a date like 20191231, a serial count of days, a year or a number.

    `digits` is the part before the decimal mark, and `fraction` the value of the part after it.
    Return None for a large number that is none of these.
    """
    if len(digits) in _COMPACT_LENGTHS and not fraction and int(digits[:4]) in YEARS:
        year_month_day = [digits[:4], digits[4:6], digits[6:8]]
        parts = [part for part in year_month_day if part]
        return _read_parts(parts, [], seconds)
    whole = int(digits)
    if whole in _SERIAL_DAYS:
        return Reading("serial", whole + fraction)
    if whole > YEARS[-1]:
        return None
    is_year = whole in YEARS and not fraction
    return Reading("year" if is_year else "number", whole + fraction)


def _read_parts(numbers: list[str], words: list[str], seconds: int) -> Reading | None:
    """Read a date from its runs of digits and its words, which may only be one month's name."""
    if len(words) > 1 or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    full_years = [int(number) for number in numbers if _is_full_year(number)]
    if len(full_years) > 1 or any(year not in YEARS for year in full_years):
        return None
    if words:
        return _read_with_month_name(numbers, words[0], seconds)
    if len(numbers) == 2 and full_years:
        return _read_year_and_month(numbers)
    if len(numbers) == 3:
        return _read_three_numbers(numbers, seconds)
    return None


def _is_full_year(digits: str) -> bool:
    return len(digits) == len("YYYY")


def _read_with_month_name(numbers: list[str], word: str, seconds: int) -> Reading | None:
    """Read a date such as "Dec 2019" or "31 Dec 19", in which `word` should name the month.

    Of two numbers the year is the last, unless the first has four digits.
    """
    month = _month_named(word)
    if month is None or len(numbers) not in (1, 2):
        return None
    if len(numbers) == 1:
        return Reading("period", int(numbers[0]), month)
    year, day = _year_first(numbers)
    return Reading("day", year, month, day, seconds)


def _month_named(word: str) -> int | None:
    if len(word) > _LONGEST_MONTH_NAME:
        return None
    for month, names in enumerate(_MONTHS, start=1):
        if re.match(names, word):
            return month
    return None


def _read_year_and_month(numbers: list[str]) -> Reading | None:
    year, month = _year_first(numbers)
    return Reading("period", year, month) if 1 <= month <= 12 else None


def _year_first(numbers: list[str]) -> tuple[int, int]:
    """Return (year, other number). The year is the last of the two, unless the first is full."""
    first, second = map(int, numbers)
    if _is_full_year(numbers[0]):
        return first, second
    return second, first


def _read_three_numbers(numbers: list[str], seconds: int) -> Reading | None:
    """Read year, month and day if the first number has four digits, or else an "either" date."""
    first, second, third = map(int, numbers)
    if _is_full_year(numbers[0]):
        return Reading("day", first, second, third, seconds)
    if _is_full_year(numbers[1]) or len(numbers[2]) == 1:  # the last is then no year
        return None
    return Reading("either", third, first, second, seconds)


def read_as(text: str, date_format: str) -> Reading | None:
    """Read a cell in a `strptime` format, or return None if it does not fit.

    A time of day that the format lacks is dropped.
    """
    without_time = _TIME.sub("", text.lower())
    for candidate in (text, without_time):
        try:
            parsed = datetime.datetime.strptime(candidate, date_format)
        except (ValueError, re.error):
            continue
        return _as_reading(parsed, date_format)
    # A workbook's own dates have no format, and arrive like this.
    if re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+", text):
        return read_date(text)
    return None


def _as_reading(parsed: datetime.datetime, date_format: str) -> Reading:
    """Convert a parsed date to a "day" if its format has a day, and otherwise to a "period".

    A format with only a year gives December of that year.
    """
    year = parsed.year
    if "%y" in date_format and year > latest_two_digit_year():
        year -= CENTURY
    has_day = re.search("%[dj]", date_format)
    if has_day:
        seconds = 3600 * parsed.hour + 60 * parsed.minute + parsed.second
        return Reading("day", year, parsed.month, parsed.day, seconds)
    has_month = re.search("%[mbB]", date_format)
    return Reading("period", year, parsed.month if has_month else 12)
