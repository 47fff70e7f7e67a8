"""Tables without any labels, which may be stacked one on another."""

import re
from dataclasses import replace

import numpy as np

from skctm._utils import RowError
from skctm.io._reading._matrices._tables import Table
from skctm.io._reading._numbers import to_number
from skctm.scale import (
    RatingScale,
    states_of,
)


def unstacked(table: Table, scale: RatingScale | None) -> list[Table]:
    """Split rows without labels into tables of the scale's size."""
    if any(table.labels) or table.header or scale is None:
        return [table]
    lines, rows, above = table.lines, table.rows, []
    if len(rows[0]) > len(scale) + 1:  # a line of sizes or horizons above the tables
        lines, rows, above = lines[1:], rows[1:], rows[0]
    size = len(scale.ratings)
    if len(rows) > size and not any(re.search("[1-9]", cell) for cell in rows[size][:size]):
        size = len(scale)  # there is a default row
    if not rows or len(rows) % size or max(map(len, rows)) - len(scale) not in (0, 1):
        raise RowError(
            f"line {table.lines[0]}: {len(rows)} rows of {max(map(len, table.rows[-2:]))} numbers "
            f"do not fit a scale of {len(scale)} states. It needs a row for each rating, and a "
            "column for each state, then NR."
        )
    horizons = above[-(len(rows) // size) :]
    rising = np.diff([0, *(to_number(cell, ".") for cell in horizons)]) > 0
    known = len(horizons) == len(rows) // size > 2 and rising.all()
    return [
        replace(
            table,
            header=list(map(str, states_of(scale).labels[: max(map(len, rows))])),
            lines=lines[i : i + size],
            labels=list(map(str, scale.states[:size])),
            rows=rows[i : i + size],
            tags=[("period", horizons[i // size])] if known else [],
        )
        for i in range(0, len(rows), size)
    ]
