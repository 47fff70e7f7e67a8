"""Finding the tables of numbers in a sheet, with whatever labels they have."""

import re
from dataclasses import dataclass, field

import pandas as pd

from skctm.io._reading._cells import Number, is_error
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._numbers import is_blank, is_number
from skctm.scale import is_agency_symbol, key_of, spelled_out

MOST_ROWS = 50_000
# Agencies print a standard deviation in brackets, or a footnote's mark, after a rate.
_ASIDE = re.compile(r"(?<=[\d%]) ?(\([\d.,% ]+\)|[*\u2020\u2021]+)$|^\([\d.,% ]+\)$")


@dataclass
class Table:
    """Rows of cells that should be numbers. `labels` are empty where the rows have none."""

    title: str
    header: list[str] | None
    lines: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    tags: list[tuple[str, str]] = field(default_factory=list)
    """Cells beside the table that may name its period or horizon, each under its heading."""

    @property
    def is_labelled(self) -> bool:
        """Whether the same states name both rows and columns."""
        return (
            len(set(map(label_key, self.header or [])) & set(map(label_key, self.labels)) - {""})
            > 1
        )


def label_key(label: str) -> str:
    """What two spellings of one label share."""
    return key_of(spelled_out(label, False))


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or an error in the place of one, which is refused later."""
    return is_number(cell) or is_error(cell)


def find_tables(sheet: pd.DataFrame, name: str) -> list[Table]:
    """Split a sheet at its headers and titles, and wherever a row's label comes round again."""
    sheet = _with_labels_first(sheet)
    rows = [
        [cell if isinstance(cell, Number) else _ASIDE.sub("", cell) for cell in row]
        for row in sheet.to_numpy()
    ]
    tables: list[Table] = []
    headings: list[str] = []
    title, header, start, current, gap = name, None, 0, None, False
    for index, (line, row) in enumerate(zip(sheet.index, rows, strict=True)):
        filled = [cell for cell in row if cell]
        if not filled:
            gap = True
            continue
        if (found := _as_header(row, rows[index + 1 : index + 1 + 2 * len(row) + 4])) is not None:
            # A header may take two rows, with "Default" above an empty cell.
            above, beneath = rows[max(index - 1, 0)], rows[index + 1]
            row = [
                text or up * _is_value(down)
                for text, up, down in zip(row, above, beneath, strict=True)
            ]
            start, header, current = abs(found), _trimmed(row[max(found, 0) :]), None
            headings = row[: max(found - 1, 0)]
        elif parts := _as_data(row, header, start):
            label, cells = parts
            again = current is not None and (
                label_key(label) in map(label_key, current.labels)
                if label
                else gap and len(current.rows) > 1
            )
            tags = [(name, cell) for name, cell in zip(headings, row, strict=False) if cell]
            if current is None or again or _is_another_period(tags, current):
                tables.append(current := Table(title, header, tags=tags))
                title = name
            current.lines.append(line)
            current.labels.append(label)
            current.rows.append(cells)
        elif current is None or not _is_unfinished(current):
            title, current = " ".join([name, *filled]).strip(), None
        gap = False
    return [
        table for table in tables if any(map(any, table.rows)) and (table.rows[1:] or table.header)
    ]


def _is_another_period(tags: list[tuple[str, str]], table: Table) -> bool:
    now, before = (
        {cell for _, cell in found_tags if looks_like_date(cell)}
        for found_tags in (tags, table.tags)
    )
    return len(table.rows) > 1 and bool(now and before) and now != before


def _is_unfinished(table: Table) -> bool:
    """Whether rows are still to come, so that a line of text is only a subheading."""
    states = [label for label in table.header or [] if is_agency_symbol(label)]
    return any(table.labels) and len(table.rows) < len(states) - 2


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _first_value(row: list[str]) -> int:
    """The position after a row's labels."""
    texts = [i for i, cell in enumerate(row[:3]) if not is_blank(cell) and not _is_value(cell)]
    symbols = [i for i in texts if is_agency_symbol(row[i])]
    return symbols[0] + 1 if symbols else max(texts, default=-1) + 1


def _with_labels_first(sheet: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty columns on the left, and bring a column of ratings to the front."""
    sheet = sheet.loc[:, (sheet != "").any(axis=0).cummax()]
    counts = sheet.head(200).map(is_agency_symbol).sum()
    if counts.max() < 3 or counts.max() < 2 * counts.median() or counts.argmax() < 3:
        return sheet
    return sheet[[counts.idxmax(), *sheet.columns.drop(counts.idxmax())]]


def _as_header(row: list[str], below: list[list[str]]) -> int | None:
    """If a row names the columns, the position of the first; negated if it lacks a corner."""
    filled, below = [cell for cell in row if cell], [cells for cells in below if any(cells)]
    if (
        len(filled) < 2
        or not below
        or sum(map(_is_value, below[0])) + sum(map(is_blank, below[0])) < len(row) / 2
    ):
        return None
    keys = [label_key(cell) for cell in row]
    numbers = sum(map(_is_value, filled))
    start = _first_value(below[0]) or int(not numbers or not _is_value(row[0]))
    labels = (
        {label_key(cells[start - 1]) for cells in below[: len(filled)]} - {""} if start else set()
    )
    if numbers > 1:  # numbered grades, which must then be the rows' labels too
        numbered = {key for key, cell in zip(keys, row, strict=True) if _is_value(cell)}
        matched = len(numbered) == numbers and len(numbered - labels) <= 1 < len(numbered & labels)
        return (
            start if matched and not is_agency_symbol(row[0]) and keys[0] not in keys[1:] else None
        )
    if len(filled) - numbers < 2 or (numbers and is_agency_symbol(row[0])):
        return None
    if labels & set(keys[start:]):
        # R's write.table leaves out the corner cell, so the names stand one place to the left.
        is_state = is_agency_symbol(row[0]) or keys[0] == label_key(below[0][start - 1])
        return -start if is_state and keys[0] not in keys[1:] else start
    if _first_value(below[0]):
        return start if sum(map(is_agency_symbol, filled)) > 1 else None
    one_each = len(set(filled)) == len(filled) == len(_trimmed(below[0]))
    return 0 if one_each or sum(map(is_agency_symbol, filled)) > 1 else None


def _as_data(row: list[str], header: list[str] | None, start: int) -> tuple[str, list[str]] | None:
    """A row's label and cells, if it belongs to a table. A known label vouches for bad cells."""
    start = start if header is not None else _first_value(row)
    label, cells = row[start - 1] if start else "", _trimmed(row[start:])
    if header is None:
        known = is_agency_symbol(label)
    else:
        known = bool(label) and (
            label_key(label) in map(label_key, header) or is_agency_symbol(label)
        )
    numbers = sum(map(_is_value, cells))
    mostly = numbers > 1 and numbers + sum(map(is_blank, cells)) >= len(cells) - 1
    return (label, cells) if mostly or (known and (numbers or all(map(is_blank, cells)))) else None
