"""Finding the key of each of a file's tables: the period or the horizon that it covers.

A key comes from the table's title or from its tags. A tag is a cell beside the table's rows, with
its heading, such as 2019 under "Year".
"""

import re
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from skctm._utils import Label
from skctm.io._reading._date_text import CENTURY, read_date
from skctm.io._reading._matrices._tables import Table, Tag
from skctm.io._reading._names import is_named
from skctm.io._reading._numbers import is_number, to_number

_HORIZON_NAMES = r"(.* )?(horizon|tenor|term|years)( .*)?"
_TAG_NAMES = rf"(.* )?(year|period|date|quarter|cohort)|{_HORIZON_NAMES}"
_NUMBER_BY_WORD = {
    "one": 1,
    "two": 2,
    "three": 3,
    "four": 4,
    "five": 5,
    "six": 6,
    "seven": 7,
    "eight": 8,
    "nine": 9,
    "ten": 10,
    "fifteen": 15,
    "twenty": 20,
}
_NUMBER_WORDS = "|".join(_NUMBER_BY_WORD)
# As in "5-year", "six months" or "Year 2".
_LENGTH = re.compile(
    rf"(?<![\w.])(?P<number>\d{{1,3}}(?:\.\d+)?|{_NUMBER_WORDS}) ?-? ?"
    r"(?P<unit>y|yr|year|m|month)s?\b"
    r"|\b(?:year|yr|y) ?(?P<ordinal>\d\d?)\b"
)
_PERIOD = re.compile(r"(?<!\d)(?:q[1-4]\W?)?(?:19|20)\d\d(?:\W?q[1-4]|-\d\d(?:-\d\d)?)?(?!\d)")
_TOO_LONG_FOR_A_HORIZON = 1000  # four digits are a calendar year


class Keys(NamedTuple):
    """A distinct key for each table, in the order of the tables."""

    keys: list[Label]
    kind: str | None
    """What all the keys are: "period", "horizon" (in years), or None if they are only names."""


def with_tags(table: Table) -> Table:
    """Turn into tags the columns that only repeat a table's period or horizon on every row."""
    if not table.header or not any(table.labels):
        return table
    header = table.header
    rows = table.rows
    tags = list(table.tags)
    for position in reversed(range(len(header))):
        heading = header[position]
        cells = {row[position] if position < len(row) else "" for row in rows}
        if is_named(heading, _TAG_NAMES) and len(cells) == 1:
            tags.append(Tag(heading, cells.pop()))
            header = _without(header, position)
            rows = [_without(row, position) for row in rows]
    return replace(table, header=header, rows=rows, tags=tags)


def _without(cells: list[str], position: int) -> list[str]:
    return cells[:position] + cells[position + 1 :]


def keys_of(tables: list[Table]) -> Keys:
    """Key the tables by period, else by horizon, else by name: the first that tells all apart.

    If none does, each key is the table's position with its name.
    """
    periods = [_period(table) for table in tables]
    if _are_known_and_distinct(periods):
        return Keys(periods, "period")
    horizons: list[Label] = [_horizon(table) for table in tables]
    if _are_known_and_distinct(horizons):
        return Keys(horizons, "horizon")
    names: list[Label] = [name_of(table) for table in tables]
    if all(names) and _are_known_and_distinct(names):
        return Keys(names, None)
    return Keys([f"table {position} {name}".strip() for position, name in enumerate(names)], None)


def _are_known_and_distinct(keys: list[Label]) -> bool:
    return None not in keys and len(set(keys)) == len(keys)


def name_of(table: Table) -> str:
    """Return a table's title, followed by the cells of its tags."""
    cells = [tag.cell for tag in table.tags]
    return " ".join([table.title, *cells]).strip()


def has_doubtful_horizon(table: Table) -> bool:
    """Whether reading the table's key as a horizon is a guess.

    It is if the first tag is not headed as a horizon or, without tags, if the title has a form such
    as "Year 2", which may be a period.
    """
    if table.tags:
        return not is_named(table.tags[0].heading, _HORIZON_NAMES)
    return any(length["ordinal"] for length in _LENGTH.finditer(table.title.lower()))


def _period(table: Table) -> Label:
    """The one period that the tags name, or else the title; None if there is not just one."""
    cells = [tag.cell for tag in table.tags if not is_named(tag.heading, _HORIZON_NAMES)]
    texts = [cell for cell in cells if _as_period(cell)]
    if not texts:
        texts = _PERIOD.findall(table.title.lower())
    periods = set(map(_as_period, texts))
    return periods.pop() if len(periods) == 1 else None


def _as_period(text: str) -> int | str | pd.Timestamp | None:
    """Parse a year as an int, a quarter or a month as text, and a day as a timestamp; else None."""
    reading = read_date(text)
    if reading is None or reading.year < CENTURY:
        return None
    if reading.kind == "year":
        return int(reading.year)
    if reading.kind == "period" and "q" in text.lower():
        return f"{reading.year}Q{reading.month // 3}"
    if reading.kind == "period":
        return f"{reading.year}-{reading.month:02}"
    if reading.kind == "day":
        date = pd.to_datetime(f"{reading.year}-{reading.month}-{reading.day}", errors="coerce")
        return None if pd.isna(date) else date
    return None


def _horizon(table: Table) -> float | None:
    """Return the horizon in years that the tags name or, without tags, that the title names.

    Return None unless there is exactly one, and it is above 0.
    """
    tags = table.tags or [Tag("", table.title)]
    horizons = {years for tag in tags for years in _horizons_in(tag)}
    if len(horizons) != 1:
        return None
    years = horizons.pop()
    if years == 0:
        return None
    return int(years) if years.is_integer() else years


def _horizons_in(tag: Tag) -> list[float]:
    """List the horizons, in years, that a tag's cell names.

    They are lengths such as "5-year", or a bare number under a heading that matches `_TAG_NAMES`.
    """
    horizons = []
    if is_number(tag.cell) and is_named(tag.heading, _TAG_NAMES):
        number = to_number(tag.cell, ".")
        if 0 < number < _TOO_LONG_FOR_A_HORIZON:
            in_months = "month" in tag.heading.lower()
            horizons.append(number / 12 if in_months else number)
    words = tag.cell.lower().replace("_", " ")
    for length in _LENGTH.finditer(words):
        typed = length["number"] or length["ordinal"]
        number = float(_NUMBER_BY_WORD.get(typed, typed))
        in_months = length["unit"] in ("m", "month")
        horizons.append(number / 12 if in_months else number)
    return horizons
