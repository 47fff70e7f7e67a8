"""Which row of a sheet is its header."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, RowError, counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import (
    cells_that,
    distinct,
    from_codes,
    has_any_cell,
    is_filled,
    with_own_type,
)
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._files import Sheet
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
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._tapes import field_names
from skctm.preprocessing import cite_rows
from skctm.scale import is_agency_symbol

_STANDARD = {
    "nextdate": "next_date",
    "nextrating": "next_rating",
    "enddate": "end_date",
    "horizon": "horizon",
}
_HEADER_ROWS = 60
_FEW_RECORDS = 10
_FEWEST_NAMES = 3  # an id, a date and a rating
_MOSTLY = 0.9  # of a column's cells, since a few may be marks such as XX


def find_header(sheet: pd.DataFrame, given: list[Any]) -> tuple[int | None, bool]:
    """The header's position, or None if there is none; and whether the sheet shows any dates."""
    rows = [[cell for cell in row if cell] for row in sheet.head(_HEADER_ROWS).to_numpy()]
    wanted = {plain_name(name) for name in given}

    def is_wide(row: list[str]) -> bool:
        return sum(date_in_name(cell) is not None for cell in row) > max(1, len(row) / 3)

    # Records with several dates and amounts look like a header of dates, but there are many.
    could_be_wide = sum(map(is_wide, rows[:_FEW_RECORDS])) <= max(1, len(rows[:_FEW_RECORDS]) / 2)

    def roles(row: list[str]) -> tuple[int, bool, int]:
        if any(map(is_agency_symbol, row)) and not wanted & set(map(plain_name, row)):
            return 0, False, 0
        wide = could_be_wide and is_wide(row)
        found = [
            any(is_named(cell, pattern) for cell in row)
            for pattern in (DATE_NAMES, RATING_NAMES, f"{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}")
        ]
        score = sum(found) + 2 * wide + 2 * len(wanted & set(map(plain_name, row)))
        return score, wide or (found[0] and score > 1), len(row)

    scores = [roles(row) for row in rows]
    best = max(range(len(rows)), key=lambda i: (scores[i][0], scores[i][2], -i))
    records = [
        i
        for i, row in enumerate(rows)
        if any(map(is_agency_symbol, row))
        and len(row) > 2
        and any(looks_like_date(cell) for cell in row)
    ]
    dated = any(looks_like_date(cell, numbers=False) for i in records for cell in rows[i])
    if scores[best][0] > 1:
        return best, scores[best][1] or dated
    if records:
        return _above_records(sheet, records[0]), dated
    widest = max(range(len(rows)), key=lambda i: (scores[i][0], len(rows[i]), -i))
    return _above_data(sheet, widest), False


def _above_data(sheet: pd.DataFrame, position: int) -> int | None:
    """A row without known names is the header, unless it has dates and numbers as the rest do."""
    rows = sheet.iloc[: position + _HEADER_ROWS].to_numpy()
    is_value = np.vectorize(lambda cell: is_number(cell) or looks_like_date(cell), otypes=[bool])
    values = is_value(rows)
    filled_below = rows[position + 1 :] != ""
    holds_values = values[position + 1 :].sum(axis=0) > _MOSTLY * filled_below.sum(axis=0)
    for above in range(position, -1, -1):
        cells = holds_values & (rows[above] != "")
        if not (cells.any() and values[above][cells].all()):
            is_title = above < position and (rows[above] != "").sum() < _FEWEST_NAMES
            return None if is_title else above
    return None


def _above_records(sheet: pd.DataFrame, record: int) -> int | None:
    """The header over one record. Rows between, with the bank's own grades, have dates too."""
    cells = sheet.iloc[: record + 1].to_numpy()
    dates = [looks_like_date(cell, numbers=False) for cell in cells[record]]
    for i in range(record - 1, -1, -1):
        dated = any(looks_like_date(cell, numbers=False) for cell in cells[i][dates])
        if (cells[i] != "").sum() >= _FEWEST_NAMES and not dated:
            return i
    return None


@dataclass(frozen=True)
class Header:
    """The line of a sheet's header, or 0; and for each column in use, what stands there."""

    line: int
    cells: dict[int, str]
    names: list[str]

    @classmethod
    def find(cls, sheet: Sheet, options: PanelOptions) -> "Header":
        """Find the header among a sheet's first rows, unless the caller has said what it is."""
        used = [number for number, column in sheet.cells.items() if has_any_cell(column)]
        if not isinstance(options.header, str | bool):
            return cls._given(list(map(str, options.header)), used, sheet.cells.shape[1])
        if sheet.names is not None:
            cells = {i: name for i, name in enumerate(sheet.names) if name or i in used}
            return cls(0, cells, _unique(list(cells.values())))
        rows = np.flatnonzero(_filled_rows(sheet.cells.iloc[: 2 * _HEADER_ROWS]))
        if len(rows) < 2 * _HEADER_ROWS:
            rows = np.flatnonzero(_filled_rows(sheet.cells))[: 2 * _HEADER_ROWS]
        whole_top = Sheet(sheet.cells.iloc[: rows[-1] + 1].iloc[rows]).text()
        if (published := cls._of_a_published_tape(whole_top, used)) is not None:
            return published
        top = whole_top[used]
        position = None if options.header is False else find_header(top, options.names)[0]
        if position is None:
            return cls._given([], used, None)
        header, body = top.iloc[position].tolist(), top.iloc[position + 1 :]
        cells = dict(zip(used, header, strict=True))
        # R writes row numbers without a name above them.
        if len(body) and header[0] and header[-2:-1] != [""] and not header[-1]:
            numbers = body.iloc[:, 0]
            counting = numbers.str.isdigit().mean() > 0.7 and numbers.is_unique
            if counting and (body.iloc[:, -1] != "").mean() > 0.5:
                header = ["", *header[:-1]]
        return cls(top.index[position], cells, _unique(header))

    @classmethod
    def _of_a_published_tape(cls, top: pd.DataFrame, used: list[int]) -> "Header | None":
        """The publisher's names, if its records follow nothing but titles."""
        line_above = 0
        for line, row in zip(top.index, top.to_numpy().tolist(), strict=True):
            if names := field_names(row):
                return replace(cls._given(list(names[: len(row)]), used, None), line=line_above)
            if sum(map(bool, row)) >= _FEWEST_NAMES:
                break
            line_above = line
        return None

    @classmethod
    def _given(cls, names: list[str], used: list[int], width: int | None) -> "Header":
        """Names for a sheet's first columns. If its `width` is given, they must fit that."""
        if width is not None and not max(used, default=0) < len(names) <= width:
            raise ValueError(
                f"header= has {counted(len(names), 'name')}, and the file has "
                f"{counted(width, 'column')}. Give a name for each."
            )
        cells = dict.fromkeys(used, "") | dict(enumerate(names))
        cells = dict(sorted(cells.items()))
        return cls(0, cells, _unique(list(cells.values())))

    def body(self, sheet: Sheet, notes: Notes) -> pd.DataFrame:
        """The rows under the header, with its names, and without empty rows."""
        cells = _without_cut_cell(sheet, notes)
        start = cells.index.searchsorted(self.line, "right")
        kept = _filled_rows(cells)
        notes.leave_out("above the header", cells.index[:start][kept[:start]][:-1])
        kept[:start] = False
        if sheet.names is None and any(self.cells.values()):
            repeated = self._repeats(cells, kept)
            notes.leave_out("repeating the header", cells.index[repeated])
            kept &= ~repeated
        if sheet.names is None and self.line:
            self._refuse_spills(cells, kept)
        body = cells[list(self.cells)].iloc[slice(start, None) if kept[start:].all() else kept]
        columns = zip(self.names, body.items(), strict=True)
        return pd.DataFrame(
            {name: with_own_type(column) for name, (_, column) in columns}, copy=False
        )

    def _repeats(self, cells: pd.DataFrame, kept: BoolArray) -> BoolArray:
        rows = kept.copy()
        # Categories are the quickest to compare.
        for number, text in sorted(
            self.cells.items(), key=lambda cell: (not cell[1], cells[cell[0]].dtype != "category")
        ):
            column = cells[number]
            if column.dtype != object:
                rows &= (column == text).to_numpy(dtype=bool)
            else:
                rows[rows] = cells_that(column[rows], text.__eq__)
            if not rows.any():
                break
        return rows

    def _refuse_spills(self, cells: pd.DataFrame, kept: BoolArray) -> None:
        """A few rows that run past the header have had a cell split in two."""
        last = max(number for number, text in self.cells.items() if text)
        if last >= cells.columns[-1]:
            return
        spills = kept & _filled_rows(cells.loc[:, last + 1 :])
        # A footer may run anywhere.
        n_filled = np.sum([is_filled(column[spills]) for _, column in cells.items()], axis=0)
        spills[spills] = n_filled > _FEWEST_NAMES
        if 0 < spills.sum() < kept.sum() / 2:
            raise RowError(
                f"{cite_rows(cells, spills)}: there are more cells than the header has names. "
                "Put quotes around a value that holds the delimiter, or name the last column."
            )


def _filled_rows(cells: pd.DataFrame) -> BoolArray:
    """The rows that hold anything."""
    rows = np.zeros(len(cells), dtype=bool)
    for _, column in cells.items():
        rows |= is_filled(column)
        if rows.all():
            break
    return rows


def _without_cut_cell(sheet: Sheet, notes: Notes) -> pd.DataFrame:
    """The cells. That in which the file ends is emptied, since BBB may have become B."""
    cells = sheet.cells
    if not sheet.cut_off_after:
        return cells
    notes.add(
        f"The last row (line {cells.index[-1]}) is cut off, in cell {sheet.cut_off_after} of "
        f"{cells.shape[1]}, so the file is probably incomplete. If so, get a new copy."
    )
    number = sheet.cut_off_after - 1
    codes, texts = distinct(cells[number])
    codes = np.append(codes[:-1], len(texts))
    cells = cells.copy(deep=False)
    cells[number] = from_codes(codes, [*texts, ""], cells.index)
    return cells


def _unique(header: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for number, text in enumerate(header, 1):
        name = _STANDARD.get(plain_name(text).replace(" ", ""), str(text))
        name = name or f"column {number}"
        while name in names:
            name = f"{name} ({number})"
        names[name] = None
    return list(names)
