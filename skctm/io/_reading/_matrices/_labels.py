"""Working out what each row and column of a table stands for, and parsing its numbers.

A "tidy" label is the standard form of a typed one: a state of the scale, "D" for default, "NR" for
withdrawals, or `SIZE` for a column of issuers or totals. An "exit" is a way of leaving, such as
repayment, that is kept as a state and not counted among the withdrawals.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Label, RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._matrices._tables import Table, label_key
from skctm.io._reading._names import plain_name
from skctm.io._reading._numbers import decimal_mark, is_blank, is_number, to_number
from skctm.scale import (
    DEFAULT_KEYS,
    WITHDRAWN_KEYS,
    RatingScale,
    is_agency_symbol,
    is_moodys,
    key_of,
    names_an_exit,
    rank_of,
    spelled_out,
    states_of,
)

SIZE = "issuers"
DEFAULT_AND_WITHDRAWN = ("D", "NR")
_WITHDRAWN = (
    r"(.* )?(withdraw\w*|paid off|paid|repaid|prepaid|matured|redeemed"
    r"|not rated|unrated|nr|wr)( .*)?"
)
_SIZE = (
    r"n|obs|no|(.* )?(issuers?|obligors?|counts?|number|outstanding|total|sum"
    r"|observations|size|n obs)( .*)?"
)
_SIZE_ONLY = r"total( issuers| obligors)?"
_TOTAL_ROW = r"(grand )?(total|sum|all)( .*)?"
# "From" or "to" before a label, and a percent sign or a footnote's mark after it.
_DECORATION = r"(?i)^(from|to)[ _]| ?\(?%\)?$|(?<=\w\w)[*\u2020]$"
_LEAST_TERMS = 2  # a column that equals the only other one is no total
_TOTAL_TOLERANCE = 1e-3  # relative: the terms of a printed total are rounded


class _Names(NamedTuple):
    """The tidy labels of a table's two sides."""

    rows: list[Label]
    columns: list[Label]


def labelled_numbers(table: Table, scale: RatingScale | None, notes: Notes) -> pd.DataFrame:
    """The table's numbers, under tidy labels that may repeat. Issuer counts are under `SIZE`."""
    lines, labels, rows = _without_total_rows(table)
    width = max(map(len, rows))
    header = list(table.header or _implied_header(labels, width, lines[0], notes))
    _refuse_other_tables(labels, header, rows, lines[0])
    if not any(labels):
        labels = _states_in(header)[: len(rows)]
    _refuse_unlabelled_numbers(labels, header, rows, lines)

    cells = [_cut_or_padded(row, len(header)) for row in rows]
    names = _tidy_names(labels, header, scale)
    for position in _columns_to_ignore(cells, header, names):
        for row in (header, *cells):
            row[position] = ""
    _note_gaps(cells, lines, names, notes)

    names = _with_one_spelling(names)
    numbers = pd.DataFrame(
        _as_numbers(cells, lines, header),
        index=pd.Index(names.rows, dtype=object),
        columns=pd.Index(names.columns, dtype=object),
    )
    has_name = [bool(name) for name in header]
    return _with_totals_recognised(numbers.loc[:, has_name])


def _without_total_rows(table: Table) -> tuple[list[int], list[str], list[list[str]]]:
    """Drop the rows labelled as totals. Return the lines, labels and cells of the other rows."""
    lines = []
    labels = []
    rows = []
    for line, label, row in zip(table.lines, table.labels, table.rows, strict=True):
        if not re.fullmatch(_TOTAL_ROW, plain_name(label)):
            lines.append(line)
            labels.append(label)
            rows.append(row)
    if not rows:
        raise RowError(f"line {table.lines[0]}: the table has no row for any rating.")
    return lines, labels, rows


def _implied_header(labels: list[str], width: int, line: int, notes: Notes) -> list[str]:
    """Make a header for a table that has none: the rows' states, then default, then withdrawn.

    `width` is the number of cells in the longest row, and `line` is the line that an error cites.
    """
    if not any(labels):
        raise ValueError(
            f'line {line}: the table has no labels. Name its states, as in scale="letter".'
        )
    has_default_row = label_key(labels[-1]) in DEFAULT_KEYS
    if has_default_row:
        n_ratings = len(labels) - 1
        header = [*labels, "NR"]
    else:
        n_ratings = len(labels)
        header = [*labels, "D", "NR"]
    if not n_ratings <= width <= len(header):
        raise RowError(
            f"line {line}: {len(labels)} rows of {width} numbers are no transition table. Add a "
            "header that names the columns. If they are cumulative default rates, use "
            "fit_default_curves."
        )
    header = header[: max(width, len(labels))]
    if header[-1] == "NR":
        notes.add(
            "There is no header, so the last two columns were taken as default and withdrawn."
        )
    return header


def _refuse_other_tables(
    labels: list[str], header: list[str], rows: list[list[str]], line: int
) -> None:
    """Refuse a table whose rows are dates, such as one of stocks or default rates by year."""
    has_labels = any(labels)
    first_cells = labels if has_labels else [row[0] for row in rows if row]
    if not all(map(looks_like_date, first_cells)) or set(first_cells) & set(header):
        return
    if has_labels or (header and not is_agency_symbol(header[0])):
        raise RowError(
            f"line {line}: the rows are dates, such as {first_cells[0]}, so this is no transition "
            "table. That has a row for each rating that issuers start in."
        )


def _states_in(header: list[str]) -> list[str]:
    """Return a header's names, without empty ones and those of columns of issuers or totals."""
    return [name for name in header if name and _tidy(name, moodys=False) != SIZE]


def _refuse_unlabelled_numbers(
    labels: list[str], header: list[str], rows: list[list[str]], lines: list[int]
) -> None:
    """Refuse a row that has no label, or a cell that is not blank and has no column name."""
    for line, label, row in zip(lines, _cut_or_padded(labels, len(rows)), rows, strict=True):
        names = _cut_or_padded(header, len(row))
        under_no_name = [cell for name, cell in zip(names, row, strict=True) if not name]
        if not label or not all(map(is_blank, under_no_name)):
            raise RowError(
                f"line {line}: a number has no row label or no column name. Label it, or remove it."
            )


def _cut_or_padded(cells: list[str], length: int) -> list[str]:
    """A copy of the cells that is cut, or padded with empty ones, to a length."""
    padding = [""] * (length - len(cells))
    return cells[:length] + padding


def _tidy_names(labels: list[str], header: list[str], scale: RatingScale | None) -> _Names:
    """Return the tidy labels of the rows and of the columns.

    `scale` is ignored if it would merge rows that the table keeps apart.
    """
    moodys = is_moodys([*labels, *header])
    # An agency's table counts repayments among its withdrawals. A lender's has them as a state.
    has_agency_ratings = any(_is_agency_rating(label, moodys) for label in labels)
    keep_exits = any(map(names_an_exit, labels)) or not has_agency_ratings

    def on_scale(scale: RatingScale | None) -> _Names:
        return _Names(
            rows=[_tidy(label, moodys, scale, keep_exits) for label in labels],
            columns=[_tidy(label, moodys, scale, keep_exits) for label in header],
        )

    names = on_scale(scale)
    if scale is not None:
        scale_is_coarser = len(set(names.rows)) < len(set(labels))
        return on_scale(None) if scale_is_coarser else names
    if _d_is_a_grade(labels, header):
        return _Names(_default_apart(names.rows, labels), _default_apart(names.columns, header))
    return names


def _is_agency_rating(label: str, moodys: bool) -> bool:
    return rank_of(key_of(_tidy(label, moodys))) is not None


def _tidy(
    label: str, moodys: bool, scale: RatingScale | None = None, keep_exits: bool = False
) -> Label:
    """Return a label as the scale has it, or else as "D", "NR", `SIZE`, an int or its usual form.

    `moodys` says that the table uses Moody's symbols. With `keep_exits`, a label that names an exit
    is kept, and does not become "NR".
    """
    if scale is not None:
        states = states_of(scale)
        code = states.code(label)
        if code >= 0:
            return states.labels[code]
    bare = re.sub(_DECORATION, "", label)
    key = label_key(bare)
    words = plain_name(bare)
    if key in DEFAULT_KEYS or re.search(r"(?<!non )\bdefault(s|ed)?\b", words):
        return "D"
    if keep_exits and names_an_exit(bare):
        return bare
    if key in WITHDRAWN_KEYS or re.fullmatch(_WITHDRAWN, words):
        return "NR"
    if re.fullmatch(_SIZE, words) or bare == "#":
        return SIZE
    if re.fullmatch("[0-9]{1,9}", key):
        return int(key)
    return spelled_out(bare, moodys)


def _d_is_a_grade(labels: list[str], header: list[str]) -> bool:
    """Whether D must be a grade of the bank's own, since "Default" has a column too."""
    has_row = "D" in map(label_key, labels)
    return has_row and {"D", "DEFAULT"} <= set(map(key_of, header))


def _default_apart(names: list[Label], typed_labels: list[str]) -> list[Label]:
    """Rename default from "D" to "Default", so that "D" is left for the grade typed as D."""
    return [
        "Default" if name == "D" and key_of(typed) != "D" else name
        for name, typed in zip(names, typed_labels, strict=True)
    ]


def _with_one_spelling(names: _Names) -> _Names:
    """Give labels that share a key the spelling of the first, looking at rows before columns."""
    spelling: dict[str, Label] = {}
    for name in names.rows + names.columns:
        spelling.setdefault(key_of(name), name)
    return _Names(
        rows=[spelling[key_of(name)] for name in names.rows],
        columns=[spelling[key_of(name)] for name in names.columns],
    )


def _columns_to_ignore(cells: list[list[str]], header: list[str], names: _Names) -> list[int]:
    """The positions of the columns that hold remarks, or that only repeat others."""
    expected_names = (*names.rows, *DEFAULT_AND_WITHDRAWN, "Default", SIZE)
    positions = []
    for position, name in enumerate(names.columns):
        column = [row[position] for row in cells]
        is_expected = name in expected_names or is_agency_symbol(name)
        holds_remarks = not is_expected and any(column) and not any(map(is_number, column))
        has_twin = names.columns.count(name) > 1
        if holds_remarks or _repeats_other_columns(header[position], has_twin):
            positions.append(position)
    return positions


def _repeats_other_columns(name: str, has_twin: bool) -> bool:
    """Whether a column is derived from others, as "Default rate" or "Total withdrawn" may be.

    `has_twin` says that another column has the same tidy label. A total or a rate counts only then,
    while a name with a word such as "excluding" or "net" always counts.
    """
    words = plain_name(name)
    if re.search(r"\b(ex|excl|excluding|without|net)\b", words):
        return True
    if not has_twin or re.fullmatch(_SIZE_ONLY, words):
        return False
    return bool(re.search(r"\b(total|rate|pd)\b", words))


def _note_gaps(cells: list[list[str]], lines: list[int], names: _Names, notes: Notes) -> None:
    """Note the first blank that may not mean 0: one on the diagonal, or one such as "n/a".

    Every blank is read as 0. Rows with nothing but zeros and blanks are not checked.
    """
    for line, row_name, row in zip(lines, names.rows, cells, strict=True):
        if not any(map(_is_nonzero, row)):
            continue
        for name, cell in zip(names.columns, row, strict=True):
            is_on_diagonal = name == row_name
            if is_blank(cell) and (is_on_diagonal or re.search("[A-Za-z]", cell)):
                notes.add(
                    f"Line {line} has no number under {name!r}, and any such gap was read as 0."
                )
                return


def _is_nonzero(cell: str) -> bool:
    return bool(re.search("[1-9]", cell))


def _as_numbers(cells: list[list[str]], lines: list[int], header: list[str]) -> FloatArray:
    """Parse the cells as a rows × columns array, with 0 for a blank. Refuse any invalid cell."""
    values = _parsed(cells, _decimal_mark_of(cells))
    is_valid = np.isfinite(values) & (values >= 0)
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise RowError(
            f"line {lines[row]}: {cells[row][column]!r:.40} under {header[column]!r} is not a "
            "number of 0 or more, written like the others. Mend it; the columns are "
            f"{listing(header)}."
        )
    return values


def _parsed(cells: list[list[str]], mark: str | None) -> FloatArray:
    rows = [[0.0 if is_blank(cell) else to_number(cell, mark) for cell in row] for row in cells]
    return np.array(rows)


def _decimal_mark_of(cells: list[list[str]]) -> str | None:
    """The table's decimal mark, or None if its marks group thousands."""
    all_cells = [cell for row in cells for cell in row]
    if mark := decimal_mark(all_cells):
        return mark
    # "1.428" is a count, unless reading it as a decimal makes the rows add up.
    for mark in ".,":
        row_sums = _parsed(cells, mark).sum(axis=1).round(1)
        if set(row_sums) <= {0, 100}:
            return mark
    # If every non-zero cell has the same mark, it is a decimal one: counts would hardly all be
    # in the thousands.
    marks_by_cell = {re.sub("[^.,]", "", cell) for cell in all_cells if _is_nonzero(cell)}
    if marks_by_cell in ({"."}, {","}):
        return marks_by_cell.pop()
    return None


def _with_totals_recognised(numbers: pd.DataFrame) -> pd.DataFrame:
    """Drop a last row that sums the other rows, and rename such a last column to `SIZE`.

    This finds totals by their numbers, where their names did not show them.
    """
    if _last_column_is_total(numbers.T):
        numbers = numbers.iloc[:-1]
    if _last_column_is_total(numbers):
        columns = pd.Index([*numbers.columns[:-1], SIZE], dtype=object)
        numbers = numbers.set_axis(columns, axis=1)
    return numbers


def _last_column_is_total(numbers: pd.DataFrame) -> bool:
    n_rows, n_columns = numbers.shape
    if n_rows <= 1 or n_columns - 1 < _LEAST_TERMS or is_agency_symbol(numbers.columns[-1]):
        return False
    sums = numbers.iloc[:, :-1].sum(axis=1)
    return bool(np.allclose(sums, numbers.iloc[:, -1], rtol=_TOTAL_TOLERANCE))
