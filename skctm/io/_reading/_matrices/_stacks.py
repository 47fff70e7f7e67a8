"""Tables without any labels, which may be stacked one on another."""

import re
from dataclasses import replace

import numpy as np

from skctm._utils import RowError
from skctm.io._reading._matrices._tables import Table, Tag
from skctm.io._reading._numbers import to_number
from skctm.scale import RatingScale, states_of

_LEAST_HORIZONS = 3  # fewer numbers may rise by chance


def unstacked(table: Table, scale: RatingScale | None) -> list[Table]:
    """Split a table without labels into tables of the scale's size, labelled by its states.

    A table that has labels or a header, or comes without a scale, is returned alone and unchanged.
    """
    if any(table.labels) or table.header or scale is None:
        return [table]
    lines = table.lines
    rows = table.rows
    top_line: list[str] = []
    widths = (len(scale), len(scale) + 1)  # without and with withdrawals
    if len(rows[0]) > max(widths):  # a line of sizes or horizons above the tables
        top_line = rows[0]
        lines = lines[1:]
        rows = rows[1:]

    height = _rows_in_each(rows, scale)
    n_tables, n_left_over = divmod(len(rows), height)
    width = max(map(len, rows), default=0)
    if not rows or n_left_over or width not in widths:
        last_width = max(map(len, table.rows[-2:]))
        raise RowError(
            f"line {table.lines[0]}: {len(rows)} rows of {last_width} numbers "
            f"do not fit a scale of {len(scale)} states. It needs a row for each rating, and a "
            "column for each state, then NR."
        )

    horizons = _horizons(top_line, n_tables)
    tables = []
    for position in range(n_tables):
        span = slice(position * height, (position + 1) * height)
        part = replace(
            table,
            header=list(map(str, states_of(scale).labels[:width])),
            lines=lines[span],
            labels=list(map(str, scale.states[:height])),
            rows=rows[span],
            tags=[Tag("period", horizons[position])] if horizons else [],
        )
        tables.append(part)
    return tables


def _rows_in_each(rows: list[list[str]], scale: RatingScale) -> int:
    """Return the height of each stacked table: the number of ratings, or of all the states.

    It is the latter if the row after the ratings has no move to a rating, as default's row has not.
    """
    n_ratings = len(scale.ratings)
    if len(rows) <= n_ratings:
        return n_ratings
    moves_to_ratings = rows[n_ratings][:n_ratings]
    is_default_row = not any(re.search("[1-9]", cell) for cell in moves_to_ratings)
    return len(scale) if is_default_row else n_ratings


def _horizons(top_line: list[str], n_tables: int) -> list[str]:
    """Return each table's horizon as text, from the last cells of the line above the tables.

    The list is empty unless those cells are positive and rising, and there are enough tables.
    """
    cells = top_line[-n_tables:]
    numbers = [to_number(cell, ".") for cell in cells]
    are_rising = (np.diff([0, *numbers]) > 0).all()
    if len(cells) == n_tables and n_tables >= _LEAST_HORIZONS and are_rising:
        return cells
    return []
