"""Finding which row of a sheet is its header.

A *record* is a row that is surely data. A *wide* header has dates as the names of its columns.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import Label
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import (
    DATE_NAMES,
    ID_NAMES,
    PLACE_NAMES,
    RATING_NAMES,
    WEAK_ID_NAMES,
    date_in_name,
    is_named,
    plain_name,
)
from skctm.io._reading._numbers import is_number
from skctm.scale import is_agency_symbol

HEADER_ROWS = 60  # among which the header is looked for. Titles and notes above it take fewer
FEWEST_NAMES = 3  # an id, a date and a rating
_FEW_RECORDS = 10  # the first rows, which show whether being full of dates sets a row apart
_WIDE_SHARE = 1 / 3  # more than this share of a wide header's names are dates
_MOSTLY = 0.9  # of a column's cells, since a few may be marks such as XX
# A row scores 1 for each role that it names. Dates for names, and each name that the caller gave,
# score this much, which is enough to be taken for the header.
_SURE_SCORE = 2
_ANY_ID_NAME = f"{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}"


class _Evidence(NamedTuple):
    """How much a row looks like a header, and whether it names dates."""

    score: int
    has_dates: bool


def find_header(sheet: pd.DataFrame, given: Sequence[Label]) -> tuple[int | None, bool]:
    """Find the header among the first rows of a sheet of text.

    `given` lists the column names that the caller gave. Return the header's position, or None if
    there is no header; and whether there is a sign of dates, in the header's names or in a record.
    """
    rows = [[cell for cell in row if cell] for row in sheet.head(HEADER_ROWS).to_numpy()]
    wanted = {plain_name(name) for name in given}

    # Records with several dates and amounts look like a header of dates, but there are many.
    first_rows = rows[:_FEW_RECORDS]
    could_be_wide = sum(map(_is_wide, first_rows)) <= max(1, len(first_rows) / 2)
    evidence = [_weigh(row, wanted, could_be_wide=could_be_wide) for row in rows]
    # Of rows with one score, the longest wins; and of those, the first.
    best = max(range(len(rows)), key=lambda i: (evidence[i].score, len(rows[i])))

    records = [position for position, row in enumerate(rows) if _is_record(row)]
    has_dated_record = any(_has_plain_date(rows[position]) for position in records)
    if evidence[best].score >= _SURE_SCORE:
        return best, evidence[best].has_dates or has_dated_record
    if records:
        return _above_records(sheet, records[0]), has_dated_record
    return _above_data(sheet, best), False


def _is_wide(row: list[str]) -> bool:
    """Whether a row could head a column for each date."""
    n_dates = sum(date_in_name(cell) is not None for cell in row)
    return n_dates > max(1, _WIDE_SHARE * len(row))


def _weigh(row: list[str], wanted: set[str], *, could_be_wide: bool) -> _Evidence:
    """Score a row as the header. `wanted` are the names that the caller gave."""
    n_wanted = len(wanted & {plain_name(cell) for cell in row})
    if not n_wanted and any(map(is_agency_symbol, row)):
        return _Evidence(score=0, has_dates=False)

    def has_name(pattern: str) -> bool:
        return any(is_named(cell, pattern) for cell in row)

    n_roles = sum(map(has_name, (DATE_NAMES, RATING_NAMES, _ANY_ID_NAME)))
    score = n_roles + _SURE_SCORE * n_wanted
    if could_be_wide and _is_wide(row):
        return _Evidence(score + _SURE_SCORE, has_dates=True)
    return _Evidence(score, has_dates=has_name(DATE_NAMES))


def _is_record(row: list[str]) -> bool:
    """Whether a row is surely data: it has an agency's symbol, a date and something more."""
    if len(row) < FEWEST_NAMES:
        return False
    return any(map(is_agency_symbol, row)) and any(map(looks_like_date, row))


def _has_plain_date(cells: Iterable[str]) -> bool:
    """Whether any cell looks like a date, not counting bare numbers."""
    return any(looks_like_date(cell, numbers=False) for cell in cells)


def _above_data(sheet: pd.DataFrame, position: int) -> int | None:
    """Return the header's position, searching upwards from `position`; or None if there is none.

    This is for a sheet without known names or records. A row counts as data, and is passed over, if
    it has numbers or dates in the columns where the rows below have them.
    """
    cells = sheet.iloc[: position + HEADER_ROWS].to_numpy()
    has_text = cells != ""
    has_value = np.vectorize(_is_number_or_date, otypes=[bool])(cells)
    n_filled_below = has_text[position + 1 :].sum(axis=0)
    n_values_below = has_value[position + 1 :].sum(axis=0)
    is_value_column = n_values_below > _MOSTLY * n_filled_below

    for row in range(position, -1, -1):
        compared = is_value_column & has_text[row]
        is_data = compared.any() and has_value[row][compared].all()
        if not is_data:
            is_title = row < position and has_text[row].sum() < FEWEST_NAMES
            return None if is_title else row
    return None


def _is_number_or_date(text: str) -> bool:
    return is_number(text) or looks_like_date(text)


def _above_records(sheet: pd.DataFrame, record: int) -> int | None:
    """Return the position of the header above the first record, or None if there is none.

    Rows above that record may be data too, with a lender's own grades. So the header is the nearest
    row that has enough cells, and no date where the record has one.
    """
    cells = sheet.iloc[: record + 1].to_numpy()
    is_date_column = [looks_like_date(cell, numbers=False) for cell in cells[record]]
    for row in reversed(range(record)):
        n_filled = (cells[row] != "").sum()
        if n_filled >= FEWEST_NAMES and not _has_plain_date(cells[row][is_date_column]):
            return row
    return None
