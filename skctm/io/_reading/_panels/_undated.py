"""Histories without dates: a column for each month, or a string with a character for each."""

import re
from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, from_codes, sample_rows
from skctm.io._reading._dates import COUNTERS
from skctm.io._reading._numbers import is_blank
from skctm.scale import is_agency_symbol

_SEPARATORS = re.compile(r" ?[,;|/] ?| |(?<=\w)-(?=\w)")
_LONE_ONES = 7  # so many are all second in their pairs less than once in a hundred times
_FANNIE_MONTHS = 24
_SOME_HISTORIES = 2000


def steps_per_year(date_format: str | None) -> int:
    """The number of undated ratings in a year, below 0 if the newest comes first."""
    if date_format not in COUNTERS:
        raise ValueError(
            'ratings without dates need their step. Pass date_format="months", "quarters" or '
            '"years".'
        )
    return COUNTERS[str(date_format)]


def refuse_numbered_columns(table: pd.DataFrame) -> None:
    """If some columns are one name with a number, and hold like grades, say how to read them."""
    groups: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in table.columns:
        if numbered := re.fullmatch(r"(\D+)(\d{1,3})", name):
            groups[numbered[1]].append((int(numbered[2]), name))
    for stem, group in groups.items():
        names = [name for _, name in sorted(group)]
        grades = {text for name in names for text in distinct(sample_rows(table[name]))[1]}
        if len(names) > 2 and len(grades) <= 30 and stem != "column ":
            order = _direction(_as_steps(sample_rows(table[names])))
            listed = repr(names[:: order or 1]) if order else "[...]"
            raise ValueError(
                f"no column holds dates. If {names[0]!r} to {names[-1]!r} are each a month's "
                f'rating, list them oldest first: rating={listed}, date_format="months".'
            )


def note_order(columns: pd.DataFrame, per_year: int, notes: Notes) -> None:
    """Say so if the columns that were listed seem to run the other way."""
    if _direction(_as_steps(sample_rows(columns))) * per_year < 0:
        notes.add(
            "In this order arrears often grow by several months at once, and in the reverse order "
            "they do not. List the columns oldest first."
        )


def _as_steps(columns: pd.DataFrame) -> Any:
    """Grades as months in arrears, or NaN. Days count as 30 to the month."""
    steps = np.full(columns.shape, np.nan)
    for number, (_, column) in enumerate(columns.items()):
        codes, texts = distinct(column)
        values = [max(int(t), 0) if re.fullmatch(r"-?[0-9]{1,3}", t) else np.nan for t in texts]
        steps[:, number] = np.array(values)[codes]
    return steps / 30 if not np.nan_to_num(steps % 30).any() else steps


def _direction(steps: Any) -> int:
    """1 if the oldest comes first, -1 if the newest, or 0. Arrears grow a month at a time."""
    change = np.diff(steps, axis=1)
    leaps, falls = (change > 1).sum(), (change < -1).sum()
    clear = abs(falls - leaps) > 2.5 * np.sqrt(falls + leaps) and min(leaps, falls) < 0.6 * max(
        leaps, falls
    )
    return int(np.sign(falls - leaps)) * bool(clear)


def holds_strings(column: pd.Series, *, named: bool) -> bool:
    """Whether each cell is a payment history: a long run of a few symbols, mostly repeated."""
    texts = [text for text in distinct(sample_rows(column))[1] if not is_blank(text)][:300]
    if not texts or any(map(is_agency_symbol, texts)) or column.dtype.kind in "fM":
        return False
    runs = _tokens(texts)
    symbols = {symbol for run in runs for symbol in run if not re.fullmatch("[0-9]{2}", symbol)}
    repeats = [a == b for run in runs for a, b in pairwise(run)]
    long_enough = max(map(len, runs)) >= (3 if named else 6)
    return bool(long_enough and len(symbols) <= 20 and np.mean(repeats) > (0.2 if named else 0.4))


def _tokens(texts: list[str]) -> list[list[str]]:
    if np.mean([bool(_SEPARATORS.search(text)) for text in texts]) > 0.8:
        return [_SEPARATORS.split(text) for text in texts]
    # Some bureaus give three characters a month: the days overdue, or a class such as STD.
    if all(re.fullmatch("([0-9]{3}|[A-Z]{3})*", text) for text in texts):
        runs = [re.findall("...", text) for text in texts]
        days = [int(token) for run in runs for token in run if token.isdigit() and token != "000"]
        if days and np.mean(np.mod(days, 30) == 0) > 0.9:
            return runs
    characters = [list(text) for text in texts]
    if all(re.fullmatch("([0-9]{2}|XX)*", text) for text in texts):
        pairs = [re.findall("..", text) for text in texts]
        if _are_months(pairs, characters):
            return pairs
    return characters


def _are_months(pairs: list[list[str]], characters: list[list[str]]) -> bool:
    """Whether a month has two characters, as at Fannie Mae, and not one.

    Arrears grow a month at a time, so the wrong reading makes them leap.
    """
    if (fewer_leaps := _count_leaps(characters) - _count_leaps(pairs)) != 0:
        return fewer_leaps > 0
    months = [pair for run in pairs for pair in run]
    if "10" in months:  # a lone 1 is as likely first in its pair as second
        return False
    return months.count("01") >= _LONE_ONES or all(len(run) == _FANNIE_MONTHS for run in pairs)


def _count_leaps(runs: list[list[str]]) -> int:
    """The rises of several months at once, in whichever order has fewer."""
    changes = np.array(
        [
            int(later) - int(earlier)
            for run in runs[:_SOME_HISTORIES]
            for earlier, later in pairwise(run)
            if earlier.isdigit() and later.isdigit()
        ]
    )
    return int(min((changes > 1).sum(), (changes < -1).sum()))


def as_columns(column: pd.Series, date_format: str | None, notes: Notes) -> list[pd.Series]:
    """A column of payment histories as a column for each step, oldest first."""
    if column.dtype.kind in "iu":
        raise ValueError(
            f"{column.name!r} is stored as numbers, so it has lost its leading zeros. Export it as "
            "text."
        )
    codes, texts = distinct(column)
    runs = _tokens([text for text in texts if not is_blank(text)])[::-1]
    runs = [[] if is_blank(text) else runs.pop() for text in texts]
    width = max(map(len, runs))
    some = pd.DataFrame([run + [""] * (width - len(run)) for run in runs[:2000]], dtype=object)
    shown = _direction(_as_steps(some))
    order = -1 if date_format == "months back" else shown or 1
    notes.add(
        f"{column.name!r} was read as payment histories of {width} steps, with the "
        f"{'oldest' if order > 0 else 'newest'} first"
        + (", as the arrears show." if shown == order else ".")
        + ' If the newest is first, pass date_format="months back".' * (not shown and order > 0)
    )
    # Histories of different lengths end on the same date.
    grid = np.array([[""] * (width - len(run)) + run[::order] for run in runs], dtype=object)
    return [from_codes(codes, step, column.index, column.name) for step in grid.T]
