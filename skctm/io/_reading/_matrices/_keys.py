"""The period or the horizon of each of a file's tables."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from skctm.io._reading._date_text import read_date
from skctm.io._reading._matrices._tables import Table
from skctm.io._reading._names import is_named
from skctm.io._reading._numbers import is_number, to_number

_HORIZON_NAMES = r"(.* )?(horizon|tenor|term|years)( .*)?"
_TAG_NAMES = rf"(.* )?(year|period|date|quarter|cohort)|{_HORIZON_NAMES}"
_WORDS = {
    **dict(zip(["one", "two", "three", "four", "five"], range(1, 6), strict=True)),
    "six": 6,
    "seven": 7,
    "eight": 8,
    "nine": 9,
    "ten": 10,
    "fifteen": 15,
    "twenty": 20,
}
_LENGTH = re.compile(
    rf"(?<![\w.])(\d{{1,3}}(?:\.\d+)?|{'|'.join(_WORDS)}) ?-? ?(y|yr|year|m|month)s?\b"
    r"|\b(?:year|yr|y) ?(\d\d?)\b"
)
_PERIOD = re.compile(r"(?<!\d)(?:q[1-4]\W?)?(?:19|20)\d\d(?:\W?q[1-4]|-\d\d(?:-\d\d)?)?(?!\d)")


def with_tags(table: Table) -> Table:
    """Take out the columns that only repeat a table's year or horizon on every row."""
    for position, name in reversed(list(enumerate(table.header or []))):
        cells = {row[position] if position < len(row) else "" for row in table.rows}
        if is_named(name, _TAG_NAMES) and len(cells) == 1 and any(table.labels):
            header, *rows = (
                [*row[:position], *row[position + 1 :]] for row in (table.header or [], *table.rows)
            )
            table = replace(
                table, header=header, rows=rows, tags=[*table.tags, (name, cells.pop())]
            )
    return table


def keys_of(tables: list[Table]) -> tuple[list[Any], str | None]:
    """A key for each table, and whether they are each a "period" or a "horizon"."""
    for kind, find in (("period", _period), ("horizon", _horizon)):
        keys = [find(table) for table in tables]
        if None not in keys and len(set(keys)) == len(keys):
            return keys, kind
    names = [name_of(table) for table in tables]
    unique = all(names) and len(set(names)) == len(names)
    return names if unique else [f"table {i} {name}".strip() for i, name in enumerate(names)], None


def name_of(table: Table) -> str:
    """A table's title, and what stands beside it."""
    return " ".join([table.title, *(cell for _, cell in table.tags)]).strip()


def has_doubtful_horizon(table: Table) -> bool:
    """Whether a horizon is a guess: "Year 2" may be a period, and bare numbers anything."""
    if table.tags:
        return not is_named(table.tags[0][0], _HORIZON_NAMES)
    return any(plain for *_, plain in _LENGTH.findall(table.title.lower()))


def _period(table: Table) -> Any:
    cells = [cell for name, cell in table.tags if not is_named(name, _HORIZON_NAMES)]
    texts = [cell for cell in cells if _as_period(cell)] or _PERIOD.findall(table.title.lower())
    found = set(map(_as_period, texts))
    return found.pop() if len(found) == 1 else None


def _as_period(text: str) -> Any:
    reading = read_date(text)
    if reading is None or reading.year < 100:
        return None
    if reading.kind == "year":
        return int(reading.year)
    if reading.kind == "period":
        is_quarter = "q" in text.lower()
        return f"{reading.year}" + (
            f"Q{reading.month // 3}" if is_quarter else f"-{reading.month:02}"
        )
    if reading.kind != "day":
        return None
    date = pd.to_datetime(f"{reading.year}-{reading.month}-{reading.day}", errors="coerce")
    return None if pd.isna(date) else date


def _horizon(table: Table) -> float | None:
    found = set()
    for name, text in table.tags or [("", table.title)]:
        if is_number(text) and is_named(name, _TAG_NAMES) and 0 < to_number(text, ".") < 1000:
            found.add(to_number(text, ".") / (12 if "month" in name.lower() else 1))
        for number, unit, plain in _LENGTH.findall(text.lower().replace("_", " ")):
            found.add(float(_WORDS.get(number) or number or plain) / (12 if unit[:1] == "m" else 1))
    years = found.pop() if len(found) == 1 else 0.0
    return (int(years) if years.is_integer() else years) or None
