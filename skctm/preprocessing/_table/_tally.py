"""Group-by and sum on small whole numbers, without the cost of a DataFrame."""

import math
from collections.abc import Sequence

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, blocks

BLOCK = 2**18  # the temporary arrays of so many rows stay in the processor's cache


def tally(
    columns: Sequence[IntArray], weight: FloatArray | None, where: BoolArray | None = None
) -> tuple[list[IntArray], FloatArray]:
    """The sorted distinct rows of non-negative columns, with their totals. None has weight 0."""
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    n_cells = math.prod(sizes)
    key: IntArray = np.array(columns[0], dtype=np.int32 if n_cells < 2**31 else np.int64)
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        key *= size
        key += column
    if where is not None:
        np.maximum(key, np.multiply(~where, n_cells, dtype=key.dtype), out=key)
    if n_cells <= 4 * len(key) + 1000:
        totals = np.bincount(key, weight)[:n_cells]
        cells = np.flatnonzero(totals > 0)
        totals = totals[cells]
    else:
        if weight is None:
            cells, totals = np.unique(key, return_counts=True)
        else:
            cells, inverse = np.unique(key, return_inverse=True)
            totals = np.bincount(inverse, weight)
        found = (totals > 0) & (cells < n_cells)
        cells, totals = cells[found], totals[found]
    return list(np.unravel_index(cells, sizes)), totals.astype(float)


def expand(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Repeat row i `counts[i]` times: which row each copy is, and its number among the copies."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def looked_up(table: IntArray, positions: IntArray) -> IntArray:
    """`table[positions]`, without numpy's widening all positions to 64 bits at once."""
    result = np.empty(len(positions), dtype=table.dtype)
    for rows in blocks(len(positions), BLOCK):
        result[rows] = table.take(positions[rows])
    return result


def shares(values: FloatArray) -> FloatArray:
    """Divide each row by its sum. An empty row stays empty."""
    sums = values.sum(axis=-1, keepdims=True)
    return np.asarray(values / np.where(sums > 0, sums, 1.0))
