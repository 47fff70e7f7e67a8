"""A sheet's header: the names of its columns, and the rows under it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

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
from skctm.io._reading._files import Sheet
from skctm.io._reading._panels._contents import MOST_CELLS
from skctm.io._reading._panels._header_row import FEWEST_NAMES, HEADER_ROWS, find_header
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._roles import bare_name
from skctm.io._reading._panels._tapes import field_names
from skctm.preprocessing import cite_rows

_STANDARD_NAMES = {
    "nextdate": "next_date",
    "nextrating": "next_rating",
    "enddate": "end_date",
    "horizon": "horizon",
}
_TOP_ROWS = 2 * HEADER_ROWS  # the rows that may be the header, and as many to compare them with
_FILLED_SHARE = 0.5  # a nameless last column that is fuller than this is data, not overflow


@dataclass(frozen=True)
class Header:
    """A sheet's header: where it is, what it says, and the names that the columns get."""

    line: int
    """Its line in the sheet, or 0 if the names come from elsewhere."""
    cells: dict[int, str]
    """The header's text for each column in use, by the column's number from 0."""
    names: list[str]
    """A distinct name for each of those columns."""

    @classmethod
    def find(cls, sheet: Sheet, options: PanelOptions) -> "Header":
        """Find the header among a sheet's first rows, unless the caller has said what it is."""
        used = [number for number, column in sheet.cells.items() if has_any_cell(column)]
        if not isinstance(options.header, str | bool):
            names = [str(name) for name in options.header]
            _check_fit(names, used, n_columns=sheet.cells.shape[1])
            return cls._of_names(names, used)
        if sheet.names is not None:
            # A table that was saved without a header has names such as 0, V1 or column_1.
            is_numbered = all(re.fullmatch(r"\D{0,7}\d+", name) for name in sheet.names)
            if options.header is False or is_numbered:
                first_row = Sheet(sheet.cells).text(1)
                published = cls._of_a_published_tape(first_row, used)
                if published is not None:
                    return published
            if options.header is False:
                return cls._of_names([], used)
            cells = {i: name for i, name in enumerate(sheet.names) if name or i in used}
            return cls(0, cells, _unique_names(cells.values()))

        top = _top_as_text(sheet)
        published = cls._of_a_published_tape(top, used)
        if published is not None:
            return published
        if options.header is False:
            return cls._of_names([], used)
        top = top[used]
        position, _ = find_header(top, options.names)
        if position is None:
            return cls._of_names([], used)

        names = top.iloc[position].tolist()
        cells = dict(zip(used, names, strict=True))
        if _omits_row_numbers(names, top.iloc[position + 1 :]):
            names = ["", *names[:-1]]
        return cls(top.index[position], cells, _unique_names(names))

    @classmethod
    def _of_a_published_tape(cls, top: pd.DataFrame, used: list[int]) -> "Header | None":
        """Return the publisher's header if the sheet is a published loan tape, or else None.

        Such tapes have no header row, and only titles may come before the first record. `top` is
        the sheet's first rows, and `used` lists the numbers of the columns that are not empty.
        """
        line_above = 0
        for line, row in zip(top.index, top.to_numpy().tolist(), strict=True):
            if names := field_names(row):
                header = cls._of_names(names[: len(row)], used)
                return replace(header, line=line_above)
            is_title = sum(map(bool, row)) < FEWEST_NAMES
            if not is_title:
                break
            line_above = line
        return None

    @classmethod
    def _of_names(cls, names: Sequence[str], used: list[int]) -> "Header":
        """Make a header that gives `names` to the sheet's first columns.

        Any later column whose number is in `used` is called "column 5" or the like.
        """
        cells = dict(enumerate(names))
        for number in sorted(used):
            cells.setdefault(number, "")
        return cls(0, cells, _unique_names(cells.values()))

    def body(self, sheet: Sheet, notes: Notes) -> pd.DataFrame:
        """Return the rows under the header, with named columns and indexed by line.

        Empty rows and repeats of the header are left out.
        """
        cells = _without_cut_cell(sheet, notes)
        start = cells.index.searchsorted(self.line, "right")
        is_kept = _filled_rows(cells)
        lines_to_header = cells.index[:start][is_kept[:start]]
        notes.leave_out("above the header", lines_to_header[:-1])
        is_kept[:start] = False

        is_among_cells = sheet.names is None  # and not stored apart, as in a typed file
        if is_among_cells and any(self.cells.values()):
            is_repeat = self._repeats(cells, is_kept)
            notes.leave_out("repeating the header", cells.index[is_repeat])
            is_kept &= ~is_repeat
        if is_among_cells and self.line:
            self._refuse_spills(cells, is_kept)

        rows = slice(start, None) if is_kept[start:].all() else is_kept  # a slice copies nothing
        body = cells[list(self.cells)].iloc[rows]
        numbers = dict(zip(self.names, self.cells, strict=True))
        columns = {name: with_own_type(body[number]) for name, number in numbers.items()}
        return pd.DataFrame(columns, copy=False)

    def _repeats(self, cells: pd.DataFrame, is_kept: BoolArray) -> BoolArray:
        """Mark the kept rows that repeat the header, as happens where files were joined."""

        def cost(number: int) -> tuple[bool, int]:
            # A name rules out more rows than a blank, and few categories are quickest to compare.
            column = cells[number]
            n_compared = len(column.dtype.categories) if column.dtype == "category" else len(column)
            return not self.cells[number], n_compared

        matches = is_kept.copy()
        for number in sorted(self.cells, key=cost):
            column = cells[number]
            text = self.cells[number]
            if column.dtype == object:
                matches[matches] = cells_that(column[matches], text.__eq__)
            else:
                matches &= (column == text).to_numpy(dtype=bool)
            if not matches.any():
                break
        return matches

    def _refuse_spills(self, cells: pd.DataFrame, is_kept: BoolArray) -> None:
        """Refuse rows that run past the header's last name, a sign of a cell split in two.

        If half the rows or more do so, the extra cells are taken for a column without a name.
        """
        last_named = max(number for number, text in self.cells.items() if text)
        if last_named >= cells.columns[-1]:
            return
        spills = is_kept & _filled_rows(cells.loc[:, last_named + 1 :])
        # A footer may run anywhere, but has few cells.
        n_filled = np.sum([is_filled(column[spills]) for _, column in cells.items()], axis=0)
        spills[spills] = n_filled > FEWEST_NAMES
        if 0 < spills.sum() < _FILLED_SHARE * is_kept.sum():
            raise RowError(
                f"{cite_rows(cells, spills)}: there are more cells than the header has names. "
                "Put quotes around a value that holds the delimiter, or name the last column."
            )


def _check_fit(names: list[str], used: list[int], n_columns: int) -> None:
    """Refuse names that leave a column in use without one, or outnumber the columns."""
    last_used = max(used, default=0)
    if not last_used < len(names) <= n_columns:
        raise ValueError(
            f"header= has {counted(len(names), 'name')}, and the file has "
            f"{counted(n_columns, 'column')}. Give a name for each."
        )


def _top_as_text(sheet: Sheet) -> pd.DataFrame:
    """Return the first `_TOP_ROWS` rows that are not empty, as text."""
    rows = np.flatnonzero(_filled_rows(sheet.cells.iloc[:_TOP_ROWS]))
    if len(rows) < _TOP_ROWS:
        rows = np.flatnonzero(_filled_rows(sheet.cells))[:_TOP_ROWS]
    top = sheet.cells.iloc[: rows[-1] + 1]
    return Sheet(top.iloc[rows]).text()


def _omits_row_numbers(names: list[str], body: pd.DataFrame) -> bool:
    """Whether each name is one column too far left, as R writes row numbers without a name."""
    lacks_last_name = len(names) > 1 and names[0] and names[-2] and not names[-1]
    if not (lacks_last_name and len(body)):
        return False
    first = body.iloc[:, 0]
    last = body.iloc[:, -1]
    are_row_numbers = first.str.isdigit().mean() > MOST_CELLS and first.is_unique
    return bool(are_row_numbers and (last != "").mean() > _FILLED_SHARE)


def _filled_rows(cells: pd.DataFrame) -> BoolArray:
    """Mark the rows that have at least one filled cell."""
    rows = np.zeros(len(cells), dtype=bool)
    for _, column in cells.items():
        rows |= is_filled(column)
        if rows.all():
            break
    return rows


def _without_cut_cell(sheet: Sheet, notes: Notes) -> pd.DataFrame:
    """Return the sheet's cells, emptying the last one if the file was cut off in mid-row.

    That cell cannot be trusted, since BBB may have become B.
    """
    cells = sheet.cells
    if not sheet.cut_off_after:
        return cells
    notes.add(
        f"The last row (line {cells.index[-1]}) is cut off, in cell {sheet.cut_off_after} of "
        f"{cells.shape[1]}, so the file is probably incomplete. If so, get a new copy."
    )
    number = sheet.cut_off_after - 1
    codes, texts = distinct(cells[number])
    empty_code = len(texts)
    codes = np.append(codes[:-1], empty_code)
    cells = cells.copy(deep=False)
    cells[number] = from_codes(codes, [*texts, ""], cells.index)
    return cells


def _unique_names(header: Iterable[str]) -> list[str]:
    """Return a distinct name for each column. A blank or repeated name gets the column's number."""
    names: dict[str, None] = {}  # a set that keeps its order
    for number, text in enumerate(header, 1):
        name = _STANDARD_NAMES.get(bare_name(text), str(text))
        name = name or f"column {number}"
        while name in names:
            name = f"{name} ({number})"
        names[name] = None
    return list(names)
