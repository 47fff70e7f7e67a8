"""Group-by and sum on small whole numbers, without the cost of a DataFrame.

A *cell* is one combination of the values of the columns that are grouped by.
"""

import math
from collections.abc import Sequence

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, blocks

BLOCK = 2**18  # the temporary arrays of so many rows stay in the processor's cache
# A counter for every possible cell avoids a sort, but pays only if cells are few beside the rows.
_MOST_CELLS_PER_ROW = 4
_FEW_CELLS = 1000


def tally(
    columns: Sequence[IntArray], weight: FloatArray | None, where: BoolArray | None = None
) -> tuple[list[IntArray], FloatArray]:
    """Sum `weight` over the rows that have equal values in `columns`, which must not be negative.

    Return the sorted distinct rows, as one array for each column, and the total of each. If
    `weight` is None, each row counts 1. Rows outside the mask `where` are ignored, and combinations
    whose total is 0 are left out.
    """
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    n_cells = math.prod(sizes)

    # Each row's key is the number of its cell, with the columns as its digits.
    fits_32_bits = n_cells <= np.iinfo(np.int32).max
    key: IntArray = np.array(columns[0], dtype=np.int32 if fits_32_bits else np.int64)
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        key *= size
        key += column
    if where is not None:  # the other rows go to one cell beyond the last, which is dropped
        np.maximum(key, np.multiply(~where, n_cells, dtype=key.dtype), out=key)

    if n_cells <= _MOST_CELLS_PER_ROW * len(key) + _FEW_CELLS:
        cells, totals = _totals_by_counting(key, weight, n_cells)
    else:
        cells, totals = _totals_by_sorting(key, weight, n_cells)
    return list(np.unravel_index(cells, sizes)), totals.astype(float)


def _totals_by_counting(
    key: IntArray, weight: FloatArray | None, n_cells: int
) -> tuple[IntArray, IntArray | FloatArray]:
    """The cells that have weight, and their totals, from a counter for every cell."""
    totals = np.bincount(key, weight)[:n_cells]
    cells = np.flatnonzero(totals > 0)
    return cells, totals[cells]


def _totals_by_sorting(
    key: IntArray, weight: FloatArray | None, n_cells: int
) -> tuple[IntArray, IntArray | FloatArray]:
    """Return the cells that have weight, and their totals, by sorting the keys that occur."""
    if weight is None:
        cells, totals = np.unique(key, return_counts=True)
    else:
        cells, cell_of_row = np.unique(key, return_inverse=True)
        totals = np.bincount(cell_of_row, weight)
    is_kept = (totals > 0) & (cells < n_cells)
    return cells[is_kept], totals[is_kept]


def expand(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Make `counts[i]` copies of each row i.

    Return the row that each copy comes from, and the copy's number (from 0) among that row's
    copies.
    """
    rows = np.repeat(np.arange(len(counts)), counts)
    first_copy = np.cumsum(counts) - counts
    return rows, np.arange(len(rows)) - first_copy[rows]


def looked_up(table: IntArray, positions: IntArray) -> IntArray:
    """`table[positions]`, without numpy's widening all positions to 64 bits at once."""
    result = np.empty(len(positions), dtype=table.dtype)
    for rows in blocks(len(positions), BLOCK):
        result[rows] = table.take(positions[rows])
    return result


def shares(values: FloatArray) -> FloatArray:
    """Divide each row by its sum. A row of zeros stays zero."""
    sums = values.sum(axis=-1, keepdims=True)
    return np.asarray(values / np.where(sums > 0, sums, 1.0))
