"""Sorting the rows of a large file into kinds, so that only one row of each need be tidied.

Rows are of one *kind* if they agree in every column that is read, apart from an ordinary id and the
time of day. An id is *odd* if it is missing or a spreadsheet has rounded it, and otherwise
*ordinary*. The rules of reading treat all ordinary ids alike.

The file arrives in *parts*, which are runs of consecutive rows. A *cell* is one row's value in one
column.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import BoolArray, FloatArray, IntArray, in_one_piece
from skctm.io._reading._cells import as_arrow, cells_matching, coded, distinct, from_codes
from skctm.io._reading._dates import without_clock
from skctm.io._reading._panels._layout import JOINT, Layout, joined_cells
from skctm.io._reading._panels._rows import LONGEST_FOOTER, NO_ID, ROUNDED_ID
from skctm.preprocessing import units_per_day

_ORDINARY_ID = "-"
_ODD_ID = f"{NO_ID}|{ROUNDED_ID}"
_MOST_SLOTS = 2**22  # up to this, a table of all combinations is quicker than hashing them
_TAIL = slice(-LONGEST_FOOTER - 1, None)  # the rows that may be a footer, and the one before
_LINE = "\0line"  # a name that no column of a file has


class _Numbering:
    """Numbers values from 0 in order of first appearance, consistently from call to call."""

    def __init__(self) -> None:
        self.seen = pd.Index([], dtype=object)

    def of(self, values: pd.Series | IntArray) -> IntArray:
        """Return each value's number, giving the next free numbers to values not seen before."""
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
    """Gathers the first row of each kind, and counts each kind's rows, from a file's parts.

    `sizes` holds the number of rows of each kind so far. `filters` names the columns that `where`
    looks at; an id column among them is compared in full.
    """

    def __init__(self, layout: Layout, filters: list[str], date_format: str | None) -> None:
        self._ids = layout.id
        self._dates = layout.date if date_format is None else []
        self._names = list(dict.fromkeys([*layout.needed, *filters]))
        self._masked_ids = [name for name in layout.id if name not in filters]
        # For each column, one numbering of its values, and one of the combinations of values in
        # the columns up to and including it.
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
        return in_one_piece(as_arrow(column).cast(pa.large_string()).fill_null(""))

    def add(self, table: pd.DataFrame, *, is_last: bool) -> IntArray:
        """Take in the file's next part, and return the number of each row's kind."""
        cells = {name: self._relevant_cells(table[name], is_last) for name in self._names}
        codes = [_codes_of(column) for column in cells.values() if column is not None]
        tail_lines = None
        if is_last:  # the last lines may be a footer, so each is a kind of its own
            tail_lines = np.zeros(len(table), dtype=np.int64)
            tail_lines[_TAIL] = table.index[_TAIL]
            codes.append(pd.factorize(tail_lines)[0])

        # Find the kinds within this part, and then number only their first rows within the file.
        slots, n_slots = _combination_slots(codes, len(table))
        first_rows = _first_row_of_each(slots, n_slots)
        examples = pd.DataFrame(
            {name: _comparable(column, table.index, first_rows) for name, column in cells.items()}
        )
        lines = 0 if tail_lines is None else tail_lines[first_rows]
        kinds = self._numbered(examples.assign(**{_LINE: lines}))

        self._keep_new(examples, kinds)
        used_slots = slots[first_rows]
        np.add.at(self.sizes, kinds, np.bincount(slots)[used_slots])
        kind_of_slot = np.zeros(n_slots, dtype=np.min_scalar_type(kinds.max()))
        kind_of_slot[used_slots] = kinds
        return kind_of_slot.take(slots)

    def _keep_new(self, examples: pd.DataFrame, kinds: IntArray) -> None:
        """Keep an example of each kind that no earlier part had, and make room for its size."""
        is_new = kinds >= len(self.sizes)
        new_kinds, first_of_each = np.unique(kinds[is_new], return_index=True)
        self._examples.append(examples[is_new].iloc[first_of_each])
        self.sizes = np.append(self.sizes, np.zeros(len(new_kinds)))

    def examples(self) -> pd.DataFrame:
        """Return the first row of each kind, in the file's order and indexed by line."""
        table = pd.concat([part for part in self._examples if len(part)])
        texts = {name: coded(column) for name, column in table.items() if column.dtype == object}
        return table.assign(**texts)

    def _relevant_cells(self, column: pd.Series, is_last: bool) -> pd.Series | None:
        """Return a column without the differences that do not affect a row's kind.

        Dates in text lose their time of day, and ordinary ids become one placeholder. Return None
        for a column that would hold only that placeholder.
        """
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
        relevant_codes, texts = distinct(column[matters])
        ordinary_code = len(texts)
        codes = np.full(len(column), ordinary_code)
        codes[matters] = relevant_codes
        return from_codes(codes, [*texts, _ORDINARY_ID], column.index)

    def _numbered(self, examples: pd.DataFrame) -> IntArray:
        """Return the number of each row's kind, in a numbering that holds for the whole file."""
        kinds = np.zeros(len(examples), dtype=np.int64)
        for name, column in examples.items():
            cells = self._cell_numbers[name].of(column)
            kind_and_cell = kinds << 32 | cells  # each in one half of an integer
            kinds = self._row_numbers[name].of(kind_and_cell)
        return kinds


def _is_odd_id(column: pd.Series) -> BoolArray:
    """Mark the ids that are missing, or that a spreadsheet has rounded, as in 1.2E+11."""
    if column.dtype.kind in "iuf":
        return np.asarray(column.isna())
    if isinstance(column.dtype, pd.ArrowDtype):
        matches = pc.match_substring_regex(as_arrow(column), f"^(?:{_ODD_ID})$")
        return np.asarray(matches, dtype=bool)
    return cells_matching(column, _ODD_ID)


def _codes_of(column: pd.Series) -> IntArray:
    """Return a code of 0 or more for each row. Equal cells, or times on one day, share a code."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(np.add(column.array.codes, 1, dtype=np.int32))  # a missing cell has -1
    if column.dtype.kind != "M":
        return distinct(column)[0]
    days = column.to_numpy().view(np.int64) // units_per_day(column)
    earliest = days.min()
    if days.max() - earliest >= _MOST_SLOTS:  # as when some are missing: NaT is the least int64
        return np.asarray(pd.factorize(days)[0])
    days -= earliest
    return np.asarray(days)


def _first_row_of_each(slots: IntArray, n_slots: int) -> IntArray:
    """Return the position of the first row in each slot that is used, in the rows' order."""
    n_rows = len(slots)
    first_row = np.full(n_slots, n_rows, dtype=np.int32)
    np.minimum.at(first_row, slots, np.arange(n_rows, dtype=np.int32))
    return np.sort(first_row[first_row < n_rows])


def _combination_slots(columns: list[IntArray], n_rows: int) -> tuple[IntArray, int]:
    """Give each row a slot: an array index that it shares only with rows of the same codes.

    Return each row's slot, and the number of slots, some of which may be unused. Whenever there
    would be more than `_MOST_SLOTS`, the slots in use are renumbered from 0.
    """
    slots = np.zeros(n_rows, dtype=np.int64)
    n_slots = 1
    for codes in columns:
        n_codes = int(codes.max()) + 1
        if n_slots * n_codes > _MOST_SLOTS:
            slots, used = pd.factorize(slots)
            n_slots = len(used)
        slots *= n_codes
        slots += codes
        n_slots *= n_codes
    if n_slots > _MOST_SLOTS:
        slots, used = pd.factorize(slots)
        n_slots = len(used)
    return slots, n_slots


def _comparable(column: pd.Series | None, lines: pd.Index, rows: IntArray) -> pd.Series:
    """Return the given rows of a column as dates or text, which can be compared between parts.

    `rows` are positions, and `lines` is the part's index. A `column` of None stands for ordinary
    ids.
    """
    if column is None:
        return pd.Series(_ORDINARY_ID, lines[rows], dtype=object)
    column = column.iloc[rows]
    if column.dtype.kind == "M":
        return column.dt.normalize().dt.as_unit("us")
    codes, texts = distinct(column)
    plain_texts = np.array([str(text) for text in texts], dtype=object)
    return pd.Series(plain_texts[codes], column.index, dtype=object)
