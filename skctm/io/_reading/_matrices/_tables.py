"""Finding the tables of numbers in a sheet, with whatever labels they have.

A "label" names a row, and a "header" names the columns. The "corner" is the header's cell above the
labels. A label's "key" is its normal form, by which two spellings are compared.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from skctm.io._reading._cells import Number, is_error
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._numbers import is_blank, is_number
from skctm.scale import is_agency_symbol, key_of, spelled_out

MOST_ROWS = 50_000  # a longer sheet is not searched for grids, which is done cell by cell
# Agencies print a standard deviation in brackets, or a footnote's mark, after a rate.
_ASIDE = re.compile(r"(?<=[\d%]) ?(\([\d.,% ]+\)|[*\u2020\u2021]+)$|^\([\d.,% ]+\)$")
_LABEL_COLUMNS = 3  # a row's labels are looked for in so many cells at its start
_STATES_WITHOUT_ROWS = 2  # default and withdrawn
# A column further right holds the labels if its first _ROWS_SEARCHED rows have at least
# _LEAST_SYMBOLS agency symbols, and _LEAD_OVER_MEDIAN times as many as the median column.
_ROWS_SEARCHED = 200
_LEAST_SYMBOLS = 3
_LEAD_OVER_MEDIAN = 2
# The rows under a header are looked for in _LINES_PER_COLUMN lines for each column, plus
# _SPARE_LINES, since empty lines and subheadings may stand between them.
_LINES_PER_COLUMN = 2
_SPARE_LINES = 4


class Tag(NamedTuple):
    """A cell beside a table that may name its period or horizon, and the heading above it."""

    heading: str
    cell: str


@dataclass
class Table:
    """A table as found in a sheet, whose cells are still text.

    `lines`, `labels` and `rows` have an entry for each row: its line number, its label or "", and
    the cells after the label. `header` names those cells' columns, or is None if there is none.
    """

    title: str
    header: list[str] | None
    lines: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    tags: list[Tag] = field(default_factory=list)

    @property
    def is_labelled(self) -> bool:
        """Whether at least two states name both a row and a column."""
        on_both_sides = _keys(self.header or []) & _keys(self.labels)
        return len(on_both_sides) > 1


class _Header(NamedTuple):
    """A row that names the columns of numbers."""

    names: list[str]
    first_value: int
    """The position of the first number in the rows below."""
    tag_headings: list[str]
    """What stands above the columns to the left of the labels."""


class _Alignment(NamedTuple):
    """How a header lines up with its rows. `first_value` is the column of their first number."""

    first_value: int
    lacks_corner: bool = False
    """Whether the header's names start in its first cell, and not above the first number."""


class _DataRow(NamedTuple):
    label: str
    cells: list[str]


def label_key(label: str) -> str:
    """Return the normal form of a label, which is equal for two spellings of the same label."""
    return key_of(spelled_out(label, False))


def _keys(labels: Iterable[str]) -> set[str]:
    return set(map(label_key, labels)) - {""}


def _is_among(label: str, labels: list[str]) -> bool:
    return label_key(label) in map(label_key, labels)


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or an error in the place of one, which is refused later."""
    return is_number(cell) or is_error(cell)


def find_tables(sheet: pd.DataFrame, name: str) -> list[Table]:
    """Find the tables in a sheet of text. The sheet's `name` starts each table's title.

    A new table begins after a header or a title, and wherever `_starts_another` says so.
    """
    sheet = _with_labels_first(sheet)
    rows = [list(map(_without_aside, row)) for row in sheet.to_numpy()]
    tables: list[Table] = []
    title = name
    header: _Header | None = None
    current: Table | None = None
    follows_gap = False
    for position, (line, row) in enumerate(zip(sheet.index, rows, strict=True)):
        if not any(row):
            follows_gap = True
            continue
        if new_header := _as_header(rows, position):
            header = new_header
            current = None
        elif data := _as_data(row, header):
            tags = _tags(row, header)
            if current is None or _starts_another(current, data.label, tags, follows_gap):
                current = Table(title, header.names if header else None, tags=tags)
                tables.append(current)
                title = name
            current.lines.append(line)
            current.labels.append(data.label)
            current.rows.append(data.cells)
        elif current is None or not _is_unfinished(current):
            title = " ".join([name, *_filled(row)]).strip()
            current = None
        follows_gap = False
    return [table for table in tables if _has_substance(table)]


def _with_labels_first(sheet: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty columns on the left, and bring a column of ratings to the front."""
    is_filled = (sheet != "").any(axis=0)
    sheet = sheet.loc[:, is_filled.cummax()]
    n_symbols = sheet.head(_ROWS_SEARCHED).map(is_agency_symbol).sum()
    most = n_symbols.max()
    if most < _LEAST_SYMBOLS or most < _LEAD_OVER_MEDIAN * n_symbols.median():
        return sheet
    if n_symbols.argmax() < _LABEL_COLUMNS:
        return sheet
    labels_column = n_symbols.idxmax()
    return sheet[[labels_column, *sheet.columns.drop(labels_column)]]


def _without_aside(cell: str) -> str:
    """Remove a bracketed number, such as a standard deviation, or a footnote's mark from a cell."""
    return cell if isinstance(cell, Number) else _ASIDE.sub("", cell)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that is filled."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _first_value(row: list[str]) -> int:
    """Return the position at which a row's numbers start, which is 0 if it has no label.

    Among the first few cells, the label is the first agency symbol, or else the last text.
    """
    after_labels = 0
    for position, cell in enumerate(row[:_LABEL_COLUMNS]):
        if is_blank(cell) or _is_value(cell):
            continue
        after_labels = position + 1
        if is_agency_symbol(cell):
            break
    return after_labels


def _as_header(rows: list[list[str]], position: int) -> _Header | None:
    """Return the row at `position` as a header, or None unless it names the columns below it."""
    row = rows[position]
    n_lines = _LINES_PER_COLUMN * len(row) + _SPARE_LINES
    next_lines = rows[position + 1 : position + 1 + n_lines]
    alignment = _header_alignment(row, [cells for cells in next_lines if any(cells)])
    if alignment is None:
        return None

    # A header may take two rows, with "Default" above an empty cell.
    line_above = rows[max(position - 1, 0)]
    cells = [
        str(above) if not cell and _is_value(below) else cell
        for above, cell, below in zip(line_above, row, next_lines[0], strict=True)
    ]
    start = alignment.first_value
    if alignment.lacks_corner or start == 0:
        return _Header(_trimmed(cells), start, tag_headings=[])
    return _Header(_trimmed(cells[start:]), start, tag_headings=cells[: start - 1])


def _header_alignment(row: list[str], below: list[list[str]]) -> _Alignment | None:
    """Return how `row` lines up with the filled rows `below`, or None if it is no header.

    A header stands above a row of numbers. It repeats the labels of the rows below, or names agency
    ratings or, above rows without labels, has a distinct name for each number.
    """
    names = _filled(row)
    if len(names) <= 1 or not below or not _is_half_numbers(below[0]):
        return None
    first_row = below[0]
    n_numbers = sum(map(_is_value, names))
    after_labels = _first_value(first_row)

    start = after_labels
    if not start and not _is_value(row[0]):
        start = 1  # the rows' labels may be numbers
    row_keys = set()
    if start:
        row_keys = _keys(cells[start - 1] for cells in below[: len(names)])

    if n_numbers > 1:
        return _Alignment(start) if _names_numbered_grades(row, row_keys) else None
    n_words = len(names) - n_numbers
    if n_words <= 1 or (n_numbers and is_agency_symbol(row[0])):
        return None

    if row_keys & _keys(row[start:]):
        return _Alignment(start, _lacks_corner(row, first_label=first_row[start - 1]))
    names_ratings = sum(map(is_agency_symbol, names)) > 1
    if after_labels:
        return _Alignment(start) if names_ratings else None
    names_each_number = len(set(names)) == len(names) == len(_trimmed(first_row))
    return _Alignment(0) if names_each_number or names_ratings else None


def _is_half_numbers(row: list[str]) -> bool:
    """Whether at least half of a row is numbers, or blanks in their place."""
    n_numbers = sum(map(_is_value, row))
    n_blanks = sum(map(is_blank, row))
    return n_numbers + n_blanks >= len(row) / 2


def _names_numbered_grades(row: list[str], row_keys: set[str]) -> bool:
    """Whether the numbers in a row are the names of grades, which makes the row a header.

    They must be distinct, and all but at most one must be among `row_keys`, the keys of the labels
    below. The row's first cell must not be an agency symbol, nor come again in the row.
    """
    number_keys = [label_key(cell) for cell in row if _is_value(cell)]
    grades = set(number_keys)
    if len(grades) < len(number_keys):
        return False
    are_row_labels = len(grades - row_keys) <= 1 and len(grades & row_keys) > 1
    return are_row_labels and not is_agency_symbol(row[0]) and not _is_among(row[0], row[1:])


def _lacks_corner(row: list[str], first_label: str) -> bool:
    """Whether a header starts with a state's name, where the corner cell should be.

    R's write.table leaves out the corner, so the names stand one place to the left.
    """
    starts_with_state = is_agency_symbol(row[0]) or label_key(row[0]) == label_key(first_label)
    return starts_with_state and not _is_among(row[0], row[1:])


def _as_data(row: list[str], header: _Header | None) -> _DataRow | None:
    """Split a row into its label and its cells, or return None if it is no row of a table.

    It needs two numbers, and at most one cell of other text. With a known label, one number or only
    blanks will do, so that its bad cells are reported later and the row is not skipped.
    """
    start = _first_value(row) if header is None else header.first_value
    label = row[start - 1] if start else ""
    cells = _trimmed(row[start:])

    n_numbers = sum(map(_is_value, cells))
    n_blanks = sum(map(is_blank, cells))
    n_others = len(cells) - n_numbers - n_blanks
    if n_numbers > 1 and n_others <= 1:
        return _DataRow(label, cells)
    if _is_known(label, header) and (n_numbers or n_blanks == len(cells)):
        return _DataRow(label, cells)
    return None


def _is_known(label: str, header: _Header | None) -> bool:
    """Whether a label is an agency's symbol, or names a column too."""
    if header is None:
        return is_agency_symbol(label)
    return bool(label) and (_is_among(label, header.names) or is_agency_symbol(label))


def _tags(row: list[str], header: _Header | None) -> list[Tag]:
    """Return the filled cells to the left of a row's label, each with its heading."""
    if header is None:
        return []
    beside_labels = zip(header.tag_headings, row, strict=False)
    return [Tag(heading, cell) for heading, cell in beside_labels if cell]


def _starts_another(table: Table, label: str, tags: list[Tag], follows_gap: bool) -> bool:
    """Whether a row starts a new table, instead of continuing `table`.

    It does if it repeats a label. Once the table has two rows, it also does if it has no label and
    follows an empty line, or if its tags hold other dates than the table's.
    """
    if label and _is_among(label, table.labels):
        return True
    if len(table.rows) <= 1:
        return False
    if not label and follows_gap:
        return True
    row_dates = _dates_among(tags)
    table_dates = _dates_among(table.tags)
    return bool(row_dates and table_dates) and row_dates != table_dates


def _dates_among(tags: list[Tag]) -> set[str]:
    return {tag.cell for tag in tags if looks_like_date(tag.cell)}


def _is_unfinished(table: Table) -> bool:
    """Whether rows are still to come, so that a line of text is only a subheading."""
    n_states = sum(map(is_agency_symbol, table.header or []))
    return any(table.labels) and len(table.rows) < n_states - _STATES_WITHOUT_ROWS


def _has_substance(table: Table) -> bool:
    """Whether a table has a filled cell, and is more than one stray row."""
    has_cells = any(any(row) for row in table.rows)
    return has_cells and (len(table.rows) > 1 or bool(table.header))
