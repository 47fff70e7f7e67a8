"""Finding the rows of a table that are alike, so that each kind is worked on once."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils._typing import ArrowArray, FloatArray, IntArray

_FIRST_CELLS = 2000  # the sample by which a column is judged to come in runs
# Distinct values among those cells. With fewer, hashing is as quick as comparing neighbours. With
# more, the runs are on average no longer than three cells.
_DISTINCT_IF_IN_RUNS = range(50, _FIRST_CELLS // 3)
_MOST_HEADER_CELLS = 50  # a file's titles and header may come before its sorted ids
# If under this share of so many rows repeat, the whole table has over 100,000 kinds of row.
_SAMPLED_ROWS = 20_000
_FEW_REPEATS = 0.05


class DistinctRows(NamedTuple):
    """A table's rows grouped into *kinds* of equal rows, numbered in sorted order."""

    kind: IntArray
    """For each row, the number of its kind."""
    first: IntArray
    """For each kind, the position of its first row."""

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the first row of each kind from `table`, in the order of the kinds."""
        return table.iloc[self.first].reset_index(drop=True)


def distinct_rows(values: pd.DataFrame | FloatArray) -> DistinctRows:
    """Group a table's rows by all their values, with missing values equal to each other.

    Return each row's kind, and the position of the first row of each kind.
    """
    table = pd.DataFrame(values)
    leading = table.iloc[:, 0]
    is_measurement = leading.dtype == float and leading.is_unique and leading.notna().all()
    if is_measurement:  # no two rows are alike, and sorting is quicker than grouping
        order = np.argsort(leading.to_numpy())
        return DistinctRows(np.argsort(order), order)

    grouped = table.groupby(list(table.columns), dropna=False, observed=True)
    group = grouped.ngroup().to_numpy()
    n_rows = len(group)
    first_row = np.full(group.max(initial=0) + 1, n_rows)
    np.minimum.at(first_row, group, np.arange(n_rows))

    # Close any gaps among the groups' numbers.
    is_used = first_row < n_rows
    kind_of_group = is_used.cumsum() - 1
    return DistinctRows(kind_of_group[group], first_row[is_used])


def like_rows(table: pd.DataFrame) -> DistinctRows:
    """Do `distinct_rows`, unless a long table has few repeats: then each row is a kind."""
    if len(table) > _SAMPLED_ROWS:
        sample = table.iloc[:: len(table) // _SAMPLED_ROWS]
        if sample.duplicated().mean() < _FEW_REPEATS:
            rows = np.arange(len(table))
            return DistinctRows(rows, rows)
    return distinct_rows(table)


def _comes_in_runs(texts: ArrowArray) -> bool:
    """Whether Arrow text starts with many values that each repeat, as sorted ids do."""
    if len(texts) < _FIRST_CELLS:
        return False
    n_distinct = len(texts[:_FIRST_CELLS].unique())
    return n_distinct in _DISTINCT_IF_IN_RUNS


def distinct_texts(texts: ArrowArray) -> tuple[IntArray, pa.Array]:
    """Factorise Arrow text that has no nulls.

    Return each cell's position among the distinct values, and those values.
    """
    if not len(texts):
        return np.zeros(0, np.int32), pa.array([], texts.type)
    if not _comes_in_runs(texts):
        return _hashed(texts)

    # Only the first cell of each run needs a code.
    starts_run = np.append(True, np.asarray(pc.not_equal(texts[1:], texts[:-1])))
    run_texts = in_one_piece(texts.filter(starts_run))
    run_codes: IntArray
    if _are_sorted_and_distinct(run_texts):
        run_codes = np.arange(len(run_texts), dtype=np.int32)
        values = run_texts
    else:
        run_codes, values = _hashed(run_texts)
    run_lengths = np.diff(np.flatnonzero(starts_run), append=len(texts))
    return np.repeat(run_codes, run_lengths), values


def are_distinct(texts: ArrowArray) -> bool:
    """Whether no two cells of an Arrow array are equal."""
    return _are_sorted_and_distinct(texts) or len(texts.unique()) == len(texts)


def _hashed(texts: ArrowArray) -> tuple[IntArray, pa.Array]:
    """What `distinct_texts` gives, by hashing every cell."""
    encoded = in_one_piece(texts.dictionary_encode())
    return encoded.indices.to_numpy(), encoded.dictionary


def in_one_piece(values: ArrowArray) -> pa.Array:
    """An Arrow array without chunks. It is copied only if it has several."""
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def _are_sorted_and_distinct(texts: ArrowArray) -> bool:
    """Whether no cell repeats, and all but the first few are in rising order."""
    top = texts[:_MOST_HEADER_CELLS]
    rest = texts[_MOST_HEADER_CELLS:]
    if len(top.unique()) < len(top):
        return False
    rest_rises = pc.all(pc.less(rest[:-1], rest[1:])).as_py()
    if not rest_rises:
        return False
    return not any(_is_among_sorted(text, rest) for text in top.to_pylist())


def _is_among_sorted(text: str, texts: ArrowArray) -> bool:
    """Whether a text is among some that rise. Python and Arrow put text in the same order."""
    if not len(texts) or not texts[0].as_py() <= text <= texts[-1].as_py():
        return False
    position = bisect_left(texts, text, key=lambda cell: cell.as_py())
    return bool(texts[position].as_py() == text)
