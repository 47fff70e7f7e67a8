"""Taking long arrays a part at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from skctm._utils._typing import FloatArray, IntArray

CACHE_CELLS = 2**17  # so many numbers stay in the processor's cache


def blocks(length: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of `size` items (at least 1) that cover `range(length)`."""
    size = max(size, 1)
    return (slice(first, min(first + size, length)) for first in range(0, length, size))


def of_rows(values: FloatArray, rows: slice | IntArray, axis: int = 0) -> FloatArray:
    """Select `rows` along `axis` (0 or 1), unless that axis has length 1.

    Such an axis holds one value that all rows share, so `values` is returned whole.
    """
    if values.shape[axis] == 1:
        return values
    return values[:, rows] if axis else values[rows]


def weighted_sums(
    weights_of: Callable[[slice], FloatArray], tables: FloatArray, rows: IntArray
) -> FloatArray:
    """Return query × column: for each query q, its weights times the table `tables[rows[q]]`.

    `tables` is row × term × column. `weights_of` takes a slice of the queries and returns their
    query × term weights, so that only a block of weights is in memory at a time.
    """
    n_rows, n_terms, n_columns = tables.shape
    sums = np.empty((len(rows), n_columns))
    for block in blocks(len(rows), CACHE_CELLS // n_terms):
        weights = weights_of(block)
        if n_rows > n_columns:
            sums[block] = np.einsum("qt,qtc->qc", weights, tables[rows[block]])
            continue
        for row, table in enumerate(tables):  # a few wide tables are not worth copying
            queries = np.flatnonzero(rows[block] == row)
            sums[block][queries] = weights.take(queries, axis=0) @ table
    return sums
