"""Finding the rows of a table that are alike, so that each kind is worked on once."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils._typing import FloatArray, IntArray

_FIRST_CELLS = 2000
# Distinct values among those cells. With fewer, hashing is as quick as comparing neighbours.
_RUNS = range(50, _FIRST_CELLS // 3)
_TITLES = 50  # a file's titles and header may come before its sorted ids


class DistinctRows(NamedTuple):
    """The kinds of row in a table, in sorted order."""

    kind: IntArray
    """For each row."""
    first: IntArray
    """For each kind, the position of its first row."""

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """One row of each kind."""
        return table.iloc[self.first].reset_index(drop=True)


def distinct_rows(values: pd.DataFrame | FloatArray) -> DistinctRows:
    """Group a table's rows by all their values. Missing values are alike."""
    table = pd.DataFrame(values)
    leading = table.iloc[:, 0]
    is_measurement = leading.dtype == float and leading.is_unique and leading.notna().all()
    if is_measurement:  # no two rows are alike, and sorting is quicker than grouping
        order = np.argsort(leading.to_numpy())
        return DistinctRows(np.argsort(order), order)
    groups = table.groupby(list(table.columns), dropna=False, observed=True).ngroup().to_numpy()
    first = np.full(groups.max(initial=0) + 1, len(groups))
    np.minimum.at(first, groups, np.arange(len(groups)))
    is_used = first < len(groups)
    return DistinctRows((is_used.cumsum() - 1)[groups], first[is_used])


def comes_in_runs(texts: Any) -> bool:
    """Whether Arrow text starts with many values that each repeat, as sorted ids do."""
    return len(texts) >= _FIRST_CELLS and len(texts[:_FIRST_CELLS].unique()) in _RUNS


def distinct_texts(texts: Any) -> tuple[IntArray, Any]:
    """Arrow text without nulls, as each cell's position among its distinct values, and those."""
    if not len(texts):
        return np.zeros(0, np.int32), pa.array([], texts.type)
    if not comes_in_runs(texts):
        return _hashed(texts)
    is_start = np.append(True, np.asarray(pc.not_equal(texts[1:], texts[:-1])))
    starts = _in_one_piece(texts.filter(is_start))
    if _are_sorted_and_distinct(starts):
        codes, values = np.arange(len(starts), dtype=np.int32), starts
    else:
        codes, values = _hashed(starts)
    return np.repeat(codes, np.diff(np.flatnonzero(is_start), append=len(texts))), values


def are_distinct(texts: Any) -> bool:
    """Whether no two cells of an Arrow array are equal."""
    return _are_sorted_and_distinct(texts) or len(texts.unique()) == len(texts)


def _hashed(texts: Any) -> tuple[IntArray, Any]:
    encoded = _in_one_piece(texts.dictionary_encode())
    return encoded.indices.to_numpy(), encoded.dictionary


def _in_one_piece(values: Any) -> Any:
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _are_sorted_and_distinct(texts: Any) -> bool:
    top = texts[:_TITLES]
    rest = texts[_TITLES:]
    if len(top.unique()) < len(top) or not pc.all(pc.less(rest[:-1], rest[1:])).as_py():
        return False
    return not pc.any(pc.is_in(rest, top)).as_py()
