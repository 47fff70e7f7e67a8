"""Giving each row and column of a table its meaning."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import RowError, listing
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


def labelled_numbers(table: Table, scale: RatingScale | None, notes: Notes) -> pd.DataFrame:
    """The table's numbers, under tidy labels that may repeat. Issuer counts are under `SIZE`."""
    totals = [bool(re.fullmatch(_TOTAL_ROW, plain_name(label))) for label in table.labels]
    kept = [i for i, total in enumerate(totals) if not total]
    lines, labels = [table.lines[i] for i in kept], [table.labels[i] for i in kept]
    rows = [table.rows[i] for i in kept]
    if not rows:
        raise RowError(f"line {table.lines[0]}: the table has no row for any rating.")
    width = max(map(len, rows))
    header = table.header or _implied_header(labels, width, lines[0], notes)
    _refuse_other_tables(labels, header, rows, lines[0])
    if not any(labels):
        labels = [name for name in header if name and _tidy(name, False, None) != SIZE][: len(rows)]
    for line, label, row in zip(lines, [*labels, *[""] * len(rows)], rows, strict=False):
        if not label or any(
            not is_blank(cell) for i, cell in enumerate(row) if i >= len(header) or not header[i]
        ):
            raise RowError(
                f"line {line}: a number has no row label or no column name. Label it, or remove it."
            )
    cells = [[*row, *[""] * len(header)][: len(header)] for row in rows]
    moodys = is_moodys([*labels, *header])
    # An agency's table counts repayments among its withdrawals. A lender's has them as a state.
    exits = any(map(names_an_exit, labels)) or not any(
        rank_of(key_of(_tidy(name, moodys, None))) is not None for name in labels
    )
    names = [[_tidy(name, moodys, scale, exits) for name in axis] for axis in (labels, header)]
    if scale is not None and len(set(names[0])) < len(set(labels)):  # the scale is coarser
        names = [[_tidy(name, moodys, None, exits) for name in axis] for axis in (labels, header)]
    if scale is None and "D" in map(label_key, labels) and _names_default_twice(header):
        names = [
            [
                "Default" if name == "D" and key_of(typed) != "D" else name
                for name, typed in zip(*axis, strict=True)
            ]
            for axis in zip(names, (labels, header), strict=True)
        ]
    for position, name in enumerate(names[1]):
        column_cells = [row[position] for row in cells]
        is_state = name in (*names[0], "D", "Default", "NR", SIZE) or is_agency_symbol(name)
        remarks = not is_state and any(column_cells) and not any(map(is_number, column_cells))
        if remarks or _sums_up(header[position], names[1].count(name) > 1):
            header = [*header[:position], "", *header[position + 1 :]]
            cells = [[*row[:position], "", *row[position + 1 :]] for row in cells]
    _note_gaps(cells, lines, names, notes)
    spelling = {key_of(name): name for name in [*names[0], *names[1]][::-1]}
    index, columns = ([spelling[key_of(name)] for name in axis] for axis in names)
    numbers = pd.DataFrame(
        _as_numbers(cells, lines, header),
        pd.Index(index, dtype=object),
        pd.Index(columns, dtype=object),
    )
    return _with_margins_named(numbers.loc[:, [bool(name) for name in header]])


def _refuse_other_tables(
    labels: list[str], header: list[str], rows: list[list[str]], line: int
) -> None:
    """Stocks or default rates by year have ratings on one side only."""
    first = labels if any(labels) else [row[0] for row in rows if row]
    by_date = all(map(looks_like_date, first)) and not set(first) & set(header)
    if by_date and (any(labels) or (header and not is_agency_symbol(header[0]))):
        raise RowError(
            f"line {line}: the rows are dates, such as {first[0]}, so this is no transition table. "
            "That has a row for each rating that issuers start in."
        )


def _names_default_twice(header: list[str]) -> bool:
    """Whether D must be a grade of the bank's own, since "Default" has a column too."""
    return {"D", "DEFAULT"} <= set(map(key_of, header))


def _sums_up(name: str, has_twin: bool) -> bool:
    """Whether a column only repeats others, as "Default rate" and "Total withdrawn" may."""
    words = plain_name(name)
    repeats = (
        has_twin
        and not re.fullmatch(_SIZE_ONLY, words)
        and re.search(r"\b(total|rate|pd)\b", words)
    )
    return bool(repeats or re.search(r"\b(ex|excl|excluding|without|net)\b", words))


def _with_margins_named(numbers: pd.DataFrame) -> pd.DataFrame:
    """Know a last row or column of totals by its numbers, whatever it is called."""

    def is_margin(table: pd.DataFrame) -> bool:
        if min(table.shape) < 2 or table.shape[1] < 3 or is_agency_symbol(table.columns[-1]):
            return False
        return bool(np.allclose(table.iloc[:, :-1].sum(axis=1), table.iloc[:, -1], rtol=1e-3))

    if is_margin(numbers.T):
        numbers = numbers.iloc[:-1]
    if is_margin(numbers):
        numbers = numbers.set_axis(pd.Index([*numbers.columns[:-1], SIZE], dtype=object), axis=1)
    return numbers


def _note_gaps(
    cells: list[list[str]], lines: list[int], names: list[list[Any]], notes: Notes
) -> None:
    """A blank stands for 0, but hardly on the diagonal, and "n/a" may hide a number."""
    for line, label, row in zip(lines, names[0], cells, strict=True):
        for name, cell in zip(names[1], row, strict=True):
            doubtful = is_blank(cell) and (name == label or re.search("[A-Za-z]", cell))
            if doubtful and any(re.search("[1-9]", text) for text in row):
                notes.add(
                    f"Line {line} has no number under {name!r}, and any such gap was read as 0."
                )
                return


def _implied_header(labels: list[str], width: int, line: int, notes: Notes) -> list[str]:
    if not any(labels):
        raise ValueError(
            f'line {line}: the table has no labels. Name its states, as in scale="letter".'
        )
    has_default = label_key(labels[-1]) in DEFAULT_KEYS
    header = [*labels, *["D", "NR"][has_default:]]
    if not len(labels) - has_default <= width <= len(header):
        raise RowError(
            f"line {line}: {len(labels)} rows of {width} numbers are no transition table. Add a "
            "header that names the columns."
        )
    header = header[: max(width, len(labels))]
    if header[-1] == "NR":
        notes.add(
            "There is no header, so the last two columns were taken as default and withdrawn."
        )
    return header


def _tidy(label: str, moodys: bool, scale: RatingScale | None, exits: bool = False) -> Any:
    if scale is not None and states_of(scale).code(label) >= 0:
        return states_of(scale).labels[states_of(scale).code(label)]
    bare = re.sub(r"(?i)^(from|to)[ _]| ?\(?%\)?$|(?<=\w\w)[*\u2020]$", "", label)
    key, words = label_key(bare), plain_name(bare)
    if key in DEFAULT_KEYS or re.search(r"(?<!non )\bdefault(s|ed)?\b", words):
        return "D"
    if exits and names_an_exit(bare):
        return bare
    if key in WITHDRAWN_KEYS or re.fullmatch(_WITHDRAWN, words):
        return "NR"
    if re.fullmatch(_SIZE, words) or bare == "#":
        return SIZE
    return int(key) if re.fullmatch("[0-9]{1,9}", key) else spelled_out(bare, moodys)


def _as_numbers(cells: list[list[str]], lines: list[int], header: list[str]) -> Any:
    def read(mark: str | None) -> Any:
        return np.array(
            [[0.0 if is_blank(cell) else to_number(cell, mark) for cell in row] for row in cells]
        )

    mark = decimal_mark(cell for row in cells for cell in row)
    if mark is None:  # "1.428" is a count, unless reading it as a decimal makes the rows add up
        mark = next(
            (
                candidate
                for candidate in ".,"
                if set(read(candidate).sum(axis=1).round(1)) <= {0, 100}
            ),
            None,
        )
    marks = {re.sub("[^.,]", "", cell) for row in cells for cell in row if re.search("[1-9]", cell)}
    if mark is None and marks in ({"."}, {","}):  # counts are hardly all in the thousands
        mark = marks.pop()
    values = read(mark)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        row, column = np.argwhere(bad)[0]
        raise RowError(
            f"line {lines[row]}: {cells[row][column]!r:.40} under {header[column]!r} is not a "
            "number of 0 or more, written like the others. Mend it; the columns are "
            f"{listing(header)}."
        )
    return values
