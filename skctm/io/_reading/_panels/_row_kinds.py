"""The kinds of row in a long file: rows that differ in nothing but an ordinary id."""

from typing import Any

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
_FEW_CELLS = 2**22  # up to this, a table of all combinations is quicker than hashing them


class _Numbering:
    """Numbers values in the order in which they first come, over many calls."""

    def __init__(self) -> None:
        self.values = pd.Index([], dtype=object)

    def of(self, values: Any) -> IntArray:
        """The number of each value."""
        codes, distinct_values = pd.factorize(values, use_na_sentinel=False)
        known = pd.Index(distinct_values, dtype=values.dtype)
        new = known[self.values.get_indexer(known) < 0] if len(self.values) else known
        if len(new):
            self.values = self.values.append(new) if len(self.values) else new
        return np.asarray(self.values.get_indexer(known)[codes])


class RowKinds:
    """Gathers one row of each kind, and the kinds' sizes, from a file's parts in turn."""

    def __init__(self, layout: Layout, filters: list[str], date_format: str | None) -> None:
        self._ids = layout.id
        self._dates = layout.date if date_format is None else []
        self._names = list(dict.fromkeys([*layout.needed, *filters]))
        self._masked = [name for name in layout.id if name not in filters]
        self._numberings: dict[Any, _Numbering] = {}
        self._examples: list[pd.DataFrame] = []
        self.sizes: FloatArray = np.zeros(0)

    def ids(self, table: pd.DataFrame) -> Any:
        """The rows' ids, as an Arrow array."""
        column = joined_cells(table[self._ids], JOINT)
        if column.dtype.kind in "iu":
            return pa.array(column.to_numpy(f"{column.dtype.kind}8", na_value=0))
        texts = as_arrow(column).cast(pa.large_string()).fill_null("")
        return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts

    def add(self, table: pd.DataFrame, *, is_last: bool) -> IntArray:
        """The number of each row's kind."""
        cells = {name: self._telling_cells(table[name], is_last) for name in self._names}
        # The last lines may be a footer, so each is a kind of its own.
        lines = np.zeros(len(table), dtype=np.int64) if is_last else None
        if lines is not None:
            lines[-LONGEST_FOOTER - 1 :] = table.index[-LONGEST_FOOTER - 1 :]
        columns = [_codes_of(column) for column in cells.values() if column is not None]
        columns += [] if lines is None else [pd.factorize(lines)[0]]
        local, first = _combinations(columns, len(table))
        examples = pd.DataFrame(
            {name: _plain(column, table.index, first) for name, column in cells.items()}
        )
        kinds = self._numbered(examples.assign(**{"\0line": 0 if lines is None else lines[first]}))
        is_new = kinds >= len(self.sizes)
        new = np.unique(kinds[is_new], return_index=True)[1]
        self._examples.append(examples[is_new].iloc[new])
        self.sizes = np.append(self.sizes, np.zeros(len(new)))
        np.add.at(self.sizes, kinds, np.bincount(local, minlength=len(kinds)))
        return kinds.astype(np.int32).take(local)

    def examples(self) -> pd.DataFrame:
        """The first row of each kind, in the file's order and under its line."""
        table = pd.concat([some for some in self._examples if len(some)])
        return table.assign(
            **{name: coded(column) for name, column in table.items() if column.dtype == object}
        )

    def _telling_cells(self, column: pd.Series, is_last: bool) -> pd.Series | None:
        """A column without what makes no difference, or None if it is all ordinary ids."""
        if column.name in self._dates and column.dtype.kind not in "iufM":
            return without_clock(column)[0]
        if column.name not in self._masked:
            return column
        is_odd = _is_odd_id(column)
        if is_last:  # whether a last line continues a history shows by its id
            is_odd = is_odd | column.isin(column.iloc[-LONGEST_FOOTER - 1 :].unique()).to_numpy(
                bool
            )
        if not is_odd.any():
            return None
        odd_codes, texts = distinct(column[is_odd])
        codes = np.full(len(column), len(texts))
        codes[is_odd] = odd_codes
        return from_codes(codes, [*texts, _ORDINARY_ID], column.index)

    def _numbered(self, examples: pd.DataFrame) -> IntArray:
        """Number rows by their cells, one column after another."""
        kinds = np.zeros(len(examples), dtype=np.int64)
        for name, column in examples.items():
            cells = self._numberings.setdefault(name, _Numbering()).of(column)
            kinds = self._numberings.setdefault((name,), _Numbering()).of(kinds << 32 | cells)
        return kinds


def _is_odd_id(column: pd.Series) -> BoolArray:
    if column.dtype.kind in "iuf":
        return np.asarray(column.isna())
    pattern = f"^(?:{NO_ID}|{ROUNDED_ID})$"
    if isinstance(column.dtype, pd.ArrowDtype):
        return np.asarray(pc.match_substring_regex(as_arrow(column), pattern), dtype=bool)
    return cells_matching(column, f"{NO_ID}|{ROUNDED_ID}")


def _codes_of(column: pd.Series) -> IntArray:
    """Numbers of 0 or more that are equal where the cells are, or for times where the days are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(column.array.codes.astype(np.int32) + 1)
    if column.dtype.kind != "M":
        return distinct(column)[0]
    times = column.to_numpy()
    days = times.view(np.int64) // (np.timedelta64(1, "D") // np.timedelta64(1, column.dt.unit))
    earliest = days.min()
    if days.max() - earliest >= _FEW_CELLS:  # some are missing
        return np.asarray(pd.factorize(days)[0])
    return np.asarray(days - earliest)


def _combinations(columns: list[IntArray], n_rows: int) -> tuple[IntArray, IntArray]:
    """Number the combinations of some codes as they first come; and give those first rows."""
    key = np.zeros(n_rows, dtype=np.int64)
    n_cells = 1
    for codes in columns:
        n_codes = int(codes.max()) + 1
        if n_cells * n_codes > _FEW_CELLS:
            key, used = pd.factorize(key)
            n_cells = len(used)
        key *= n_codes
        key += codes
        n_cells *= n_codes
    if n_cells > _FEW_CELLS:
        key, used = pd.factorize(key)
        n_cells = len(used)
    first = np.full(n_cells, n_rows)
    np.minimum.at(first, key, np.arange(n_rows))
    first = np.sort(first[first < n_rows])
    number = np.zeros(n_cells, dtype=np.intp)
    number[key[first]] = np.arange(len(first))
    return number.take(key), first


def _plain(column: pd.Series | None, lines: pd.Index, rows: IntArray) -> pd.Series:
    """Some rows of a column as days, or as text."""
    if column is None:
        return pd.Series(_ORDINARY_ID, lines[rows], dtype=object)
    column = column.iloc[rows]
    if column.dtype.kind == "M":
        return column.dt.normalize().dt.as_unit("us")
    codes, texts = distinct(column)
    return pd.Series(np.array(list(map(str, texts)), dtype=object)[codes], column.index, object)
