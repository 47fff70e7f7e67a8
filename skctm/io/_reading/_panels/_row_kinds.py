"""The kinds of row in a long file: rows that differ in nothing but an ordinary id.

An id is *odd* if it is missing or rounded. The rules of reading treat all others alike.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.io._reading._cells import as_arrow, cells_matching, coded, distinct, from_codes
from skctm.io._reading._dates import without_clock
from skctm.io._reading._panels._layout import JOINT, Layout, joined_cells
from skctm.io._reading._panels._rows import LONGEST_FOOTER, NO_ID, ROUNDED_ID

_ORDINARY_ID = "-"
_ODD_ID = f"{NO_ID}|{ROUNDED_ID}"
_FEW_CELLS = 2**22  # up to this, a table of all combinations is quicker than hashing them
_TAIL = slice(-LONGEST_FOOTER - 1, None)  # the rows that may be a footer, and the one before
_LINE = "\0line"  # a name that no column of a file has


class _Numbering:
    """Numbers values in the order in which they first come, over many calls."""

    def __init__(self) -> None:
        self.seen = pd.Index([], dtype=object)

    def of(self, values: pd.Series | IntArray) -> IntArray:
        """The number of each value."""
        codes, uniques = pd.factorize(values, use_na_sentinel=False)
        uniques = pd.Index(uniques, dtype=values.dtype)
        if not len(self.seen):
            self.seen = uniques
        else:
            is_new = self.seen.get_indexer(uniques) < 0
            if is_new.any():
                self.seen = self.seen.append(uniques[is_new])
        numbers = self.seen.get_indexer(uniques)
        return np.asarray(numbers[codes])


class RowKinds:
    """Gathers one row of each kind, and the kinds' sizes, from a file's parts in turn."""

    def __init__(self, layout: Layout, filters: list[str], date_format: str | None) -> None:
        self._ids = layout.id
        self._dates = layout.date if date_format is None else []
        self._names = list(dict.fromkeys([*layout.needed, *filters]))
        self._masked_ids = [name for name in layout.id if name not in filters]
        # For each column: the numbers of its cells, and of the rows as far as that column.
        self._cell_numbers: dict[str, _Numbering] = defaultdict(_Numbering)
        self._row_numbers: dict[str, _Numbering] = defaultdict(_Numbering)
        self._examples: list[pd.DataFrame] = []
        self.sizes: FloatArray = np.zeros(0)

    def ids(self, table: pd.DataFrame) -> pa.Array:
        """The rows' ids, as an Arrow array."""
        column = joined_cells(table[self._ids], JOINT)
        if column.dtype.kind in "iu":
            in_eight_bytes = f"{column.dtype.kind}8"
            return pa.array(column.to_numpy(in_eight_bytes, na_value=0))
        texts = as_arrow(column).cast(pa.large_string()).fill_null("")
        return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts

    def add(self, table: pd.DataFrame, *, is_last: bool) -> IntArray:
        """The number of each row's kind."""
        cells = {name: self._telling_cells(table[name], is_last) for name in self._names}
        codes = [_codes_of(column) for column in cells.values() if column is not None]
        tail_lines = None
        if is_last:  # the last lines may be a footer, so each is a kind of its own
            tail_lines = np.zeros(len(table), dtype=np.int64)
            tail_lines[_TAIL] = table.index[_TAIL]
            codes.append(pd.factorize(tail_lines)[0])

        # Number the kinds within this part, and then only their first rows within the file.
        kind_in_part, first_rows = _combinations(codes, len(table))
        examples = pd.DataFrame(
            {name: _comparable(column, table.index, first_rows) for name, column in cells.items()}
        )
        lines = 0 if tail_lines is None else tail_lines[first_rows]
        kinds = self._numbered(examples.assign(**{_LINE: lines}))

        self._keep_new(examples, kinds)
        np.add.at(self.sizes, kinds, np.bincount(kind_in_part, minlength=len(kinds)))
        return kinds.astype(np.int32).take(kind_in_part)

    def _keep_new(self, examples: pd.DataFrame, kinds: IntArray) -> None:
        """Keep an example of each kind that no earlier part had, and make room for its size."""
        is_new = kinds >= len(self.sizes)
        new_kinds, first_of_each = np.unique(kinds[is_new], return_index=True)
        self._examples.append(examples[is_new].iloc[first_of_each])
        self.sizes = np.append(self.sizes, np.zeros(len(new_kinds)))

    def examples(self) -> pd.DataFrame:
        """The first row of each kind, in the file's order and under its line."""
        table = pd.concat([part for part in self._examples if len(part)])
        texts = {name: coded(column) for name, column in table.items() if column.dtype == object}
        return table.assign(**texts)

    def _telling_cells(self, column: pd.Series, is_last: bool) -> pd.Series | None:
        """A column without what makes no difference, or None if it is all ordinary ids."""
        if column.name in self._dates and column.dtype.kind not in "iufM":
            return without_clock(column)[0]
        if column.name not in self._masked_ids:
            return column
        matters = _is_odd_id(column)
        if is_last:  # whether a last line continues a history shows by its id
            last_ids = column.iloc[_TAIL].unique()
            matters = matters | column.isin(last_ids).to_numpy(bool)
        if not matters.any():
            return None
        telling_codes, texts = distinct(column[matters])
        ordinary_code = len(texts)
        codes = np.full(len(column), ordinary_code)
        codes[matters] = telling_codes
        return from_codes(codes, [*texts, _ORDINARY_ID], column.index)

    def _numbered(self, examples: pd.DataFrame) -> IntArray:
        """Number rows by their cells, one column after another."""
        kinds = np.zeros(len(examples), dtype=np.int64)
        for name, column in examples.items():
            cells = self._cell_numbers[name].of(column)
            kind_and_cell = kinds << 32 | cells  # each in one half of an integer
            kinds = self._row_numbers[name].of(kind_and_cell)
        return kinds


def _is_odd_id(column: pd.Series) -> BoolArray:
    if column.dtype.kind in "iuf":
        return np.asarray(column.isna())
    if isinstance(column.dtype, pd.ArrowDtype):
        matches = pc.match_substring_regex(as_arrow(column), f"^(?:{_ODD_ID})$")
        return np.asarray(matches, dtype=bool)
    return cells_matching(column, _ODD_ID)


def _codes_of(column: pd.Series) -> IntArray:
    """Numbers of 0 or more that are equal where the cells are, or for times where the days are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(column.array.codes.astype(np.int32) + 1)  # a missing cell has -1
    if column.dtype.kind != "M":
        return distinct(column)[0]
    ticks_per_day = np.timedelta64(1, "D") // np.timedelta64(1, column.dt.unit)
    days = column.to_numpy().view(np.int64) // ticks_per_day
    earliest = days.min()
    if days.max() - earliest >= _FEW_CELLS:  # some are missing
        return np.asarray(pd.factorize(days)[0])
    return np.asarray(days - earliest)


def _combinations(columns: list[IntArray], n_rows: int) -> tuple[IntArray, IntArray]:
    """Number the combinations of some codes as they first come; and give those first rows."""
    cells, n_cells = _cells_in_table(columns, n_rows)
    first_row_of_cell = np.full(n_cells, n_rows)
    np.minimum.at(first_row_of_cell, cells, np.arange(n_rows))
    is_used = first_row_of_cell < n_rows
    first_rows = np.sort(first_row_of_cell[is_used])
    del first_row_of_cell  # so that two such tables are never in memory

    number_of_cell = np.zeros(n_cells, dtype=np.intp)
    number_of_cell[cells[first_rows]] = np.arange(len(first_rows))
    return number_of_cell.take(cells), first_rows


def _cells_in_table(columns: list[IntArray], n_rows: int) -> tuple[IntArray, int]:
    """Each row's cell in a table of all combinations of some codes, and that table's size.

    Whenever the table would grow large, it shrinks to the cells in use.
    """
    cells = np.zeros(n_rows, dtype=np.int64)
    n_cells = 1
    for codes in columns:
        n_codes = int(codes.max()) + 1
        if n_cells * n_codes > _FEW_CELLS:
            cells, used = pd.factorize(cells)
            n_cells = len(used)
        cells *= n_codes
        cells += codes
        n_cells *= n_codes
    if n_cells > _FEW_CELLS:
        cells, used = pd.factorize(cells)
        n_cells = len(used)
    return cells, n_cells


def _comparable(column: pd.Series | None, lines: pd.Index, rows: IntArray) -> pd.Series:
    """Some rows of a column as days, or as text, which mean the same in every part."""
    if column is None:
        return pd.Series(_ORDINARY_ID, lines[rows], dtype=object)
    column = column.iloc[rows]
    if column.dtype.kind == "M":
        return column.dt.normalize().dt.as_unit("us")
    codes, texts = distinct(column)
    plain_texts = np.array([str(text) for text in texts], dtype=object)
    return pd.Series(plain_texts[codes], column.index, dtype=object)
