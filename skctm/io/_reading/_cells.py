"""Columns of cells, worked on by their distinct values.

A column is text, as categories or an Arrow array, with "" for an empty cell; or numbers or times,
as the file typed them; or objects, where a sheet is small or mixes types.
"""

import datetime
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import BoolArray, IntArray, comes_in_runs, distinct_texts

# Workbooks write control characters as _x000D_, and some programs pass that on as text.
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\xad]|_x00[01][0-9A-F]_")
_UNTIDY = r"^[ =']| $|  |_x00|[\p{Cc}\p{Cf}]|[^ \P{Z}]"
ERROR = r"#[A-Z¡¿][A-ZÉÚÖ/0.!]*[!?]|#NV|#N/[DB]|#{3,}|Err:5\d\d"
_SAMPLE = 2000
_MOSTLY_DISTINCT = 0.9  # of a sample: to number such cells would save nothing
_FEW_PASS = 8  # so many comparisons with every row are quicker than one look-up
_QUICK_LOOK = 20_000  # rows, which mostly show every category to be in use


class Number(str):
    """The text of a cell that the file stores as a number, so that its point is a decimal one."""


def as_text(value: Any) -> str:
    """A cell as it would be typed. A time keeps its own zone's clock."""
    if isinstance(value, Number):
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        plain = value.isascii() and "_x00" not in value
        text = " ".join((value if plain else _INVISIBLE.sub("", value)).split())
        # Spreadsheets keep text from becoming a number or a formula with ="007" and '=x.
        return re.sub(r"""^="(.*)"$|^'([=+\-@].*)""", r"\1\2", text) if text[:1] in "='" else text
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat()
    if isinstance(value, datetime.date):
        return f"{value.isoformat()}T00:00:00"
    if isinstance(value, float | int | np.number | Decimal) and not isinstance(value, bool):
        whole = np.isfinite(float(value)) and value == int(value)
        return Number(int(value) if whole else value)
    return str(value)


def is_error(text: str) -> bool:
    """Whether a cell is a spreadsheet's error, such as #REF!. #N/A only says that it is missing."""
    return text[:1] in "#E" and bool(re.fullmatch(ERROR, text))


def is_typed(column: pd.Series) -> bool:
    """Whether the file stores all of a column as numbers, or as times."""
    return column.dtype.kind in "iufM"


def sample_rows(column: Any) -> Any:
    """Some rows from all over a column or a table."""
    step = len(column) // _SAMPLE + 1
    if step > 1 and isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        cells = pd.arrays.ArrowExtensionArray(_every(as_arrow(column), step))
        return pd.Series(cells, column.index[::step], name=column.name)
    return column.iloc[::step]


def _every(texts: Any, step: int) -> Any:
    """`texts[::step]`, which Arrow would work out on a copy of the whole."""
    starts = np.cumsum([0, *map(len, texts.chunks)])
    chunks = zip(starts, texts.chunks, strict=False)
    parts = [chunk.take(np.arange(-start % step, len(chunk), step)) for start, chunk in chunks]
    return pa.chunked_array(parts, texts.type)


def _as_categories(texts: Any) -> pd.Index:
    """Distinct texts. Many stay in Arrow, since Python's strings would be slow to make."""
    if len(texts) > _SAMPLE:
        return pd.Index(pd.arrays.ArrowExtensionArray(texts))
    return pd.Index(texts.to_numpy(zero_copy_only=False), dtype=object)


def _codes(column: pd.Series) -> tuple[IntArray, pd.Index]:
    if isinstance(column.dtype, pd.ArrowDtype):
        codes, texts = distinct_texts(as_arrow(column))
        return codes, _as_categories(texts)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return codes, values
    codes, values = column.array.codes, column.dtype.categories
    if codes.min(initial=0) < 0:
        codes = np.where(codes < 0, len(values), codes)
        values = values.insert(len(values), "")
    return _without_unused(codes, values)


def _without_unused(codes: IntArray, values: pd.Index) -> tuple[IntArray, pd.Index]:
    """Leave out the values that no row has, such as the header's."""
    if len(codes) < len(values):  # a sample of a long column
        in_use, codes = np.unique(codes, return_inverse=True)
        return codes, values.take(in_use)
    used = np.zeros(len(values), dtype=bool)
    used[codes[:: len(codes) // _QUICK_LOOK + 1]] = True
    unseen = np.flatnonzero(~used)
    if len(unseen) > _FEW_PASS:
        used[codes] = True
        return (used.cumsum(dtype=np.int32) - 1).take(codes), values[used]
    for code in unseen[::-1].tolist():
        used[code] = (codes == code).any()
        if not used[code]:
            codes = codes - (codes > code)
    return codes, values if used.all() else values[used]


def distinct(column: pd.Series) -> tuple[IntArray, list[str]]:
    """Each row's position among the column's values, and those as text."""
    codes, values = _codes(column)
    texts = (
        pa.array(values).to_pylist() if isinstance(values.dtype, pd.ArrowDtype) else values.tolist()
    )
    if not pd.api.types.is_string_dtype(values):
        texts = [text if isinstance(text, str) else as_text(text) for text in texts]
    return codes, texts


def from_codes(codes: IntArray, texts: Any, index: pd.Index, name: Any = None) -> pd.Series:
    """A column of categories, from texts that may repeat. None is missing."""
    positions, values = pd.factorize(np.array(texts, dtype=object))
    if len(values) < len(texts):
        codes = positions.astype(np.int32).take(codes)
    cells = pd.Categorical.from_codes(codes, pd.Index(values, dtype=object), validate=False)
    return pd.Series(cells, index, name=name, copy=False)


def coded(column: pd.Series) -> pd.Series:
    """A column as categories of text, for one that will be looked at several times."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        cells = pd.Categorical.from_codes(*_codes(column), validate=False)
        return pd.Series(cells, column.index, name=column.name)
    if column.dtype.kind == "i" and not column.hasnans:
        codes, values = pd.factorize(column)
        return from_codes(codes, list(map(str, values.tolist())), column.index, column.name)
    codes, texts = distinct(column)
    return from_codes(codes, list(map(str, texts)), column.index, column.name)


def map_cells(column: pd.Series, function: Callable[[str], str | None]) -> pd.Series:
    """Apply a function once to each distinct value."""
    codes, texts = distinct(column)
    return from_codes(codes, [function(text) for text in texts], column.index, column.name)


def cells_that(column: pd.Series, test: Callable[[str], object]) -> BoolArray:
    """The rows whose cells pass a test."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, texts = column.array.codes, [*map(str, column.dtype.categories), ""]
    else:
        codes, texts = distinct(column)
    passed = np.array([bool(test(text)) for text in texts], dtype=bool)
    return _rows_where(passed, codes)


def cells_matching(column: pd.Series, pattern: str) -> BoolArray:
    """The same for a pattern of the whole cell, which is quick on any number of values."""
    cells = coded(column).array
    values = pa.concat_arrays([category_texts(cells), pa.array([""], pa.large_string())])
    found = np.asarray(pc.match_substring_regex(values, f"^(?:{pattern})$"), dtype=bool)
    return _rows_where(found, cells.codes)


def category_texts(cells: pd.Categorical) -> Any:
    """The categories as an Arrow array."""
    texts = pa.array(cells.categories).cast(pa.large_string())
    return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts


def _rows_where(passed: BoolArray, codes: IntArray) -> BoolArray:
    """`passed[codes]`, which is slow to work out where hardly any pass."""
    if passed.sum() > _FEW_PASS:
        return passed.take(codes)
    rows = np.zeros(len(codes), dtype=bool)
    for code in np.flatnonzero(passed).tolist():
        rows |= codes == code
    return rows | (codes < 0) if len(passed) and passed[-1] else rows


def is_filled(column: pd.Series) -> BoolArray:
    """The rows whose cells are not empty."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_empty = np.asarray(column.dtype.categories == "", dtype=bool)
        return ~_rows_where(np.append(is_empty, False), column.array.codes)
    return np.asarray((column.notna() if is_typed(column) else column != "").to_numpy(dtype=bool))


def has_any_cell(column: pd.Series) -> bool:
    """Whether a column holds anything. Its first rows mostly settle that."""
    return bool(is_filled(column.iloc[:_SAMPLE]).any() or is_filled(column).any())


def as_arrow(column: pd.Series) -> Any:
    """A column's text as an Arrow array, with null where a category is missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__()
    cells = coded(column).array
    missing = cells.codes < 0
    positions = pa.array(cells.codes, mask=missing if missing.any() else None)
    return category_texts(cells).take(positions)


def text_column(texts: Any, index: pd.Index) -> pd.Series:
    """Trim an Arrow array of text. It becomes categories if its values repeat much."""
    texts = pa.chunked_array([texts]) if isinstance(texts, pa.Array) else texts
    texts = texts.fill_null("") if texts.null_count else texts
    some = _every(texts, len(texts) // _SAMPLE + 1)
    are_many = len(some.unique()) > _MOSTLY_DISTINCT * len(some)
    if are_many and not comes_in_runs(texts) and not any(map(_may_be_untidy, texts.chunks)):
        whole = texts.cast(pa.large_string()).combine_chunks()
        return pd.Series(pd.arrays.ArrowExtensionArray(whole), index)
    codes, values = distinct_texts(texts)
    if len(values) > _SAMPLE and not _may_be_untidy(values):
        cells = pd.Categorical.from_codes(codes, _as_categories(values), validate=False)
        return pd.Series(cells, index, copy=False)
    values = pc.utf8_trim(values, " ")
    untidy = pc.match_substring_regex(values, _UNTIDY)
    cells = values.to_numpy(zero_copy_only=False)
    cells[np.asarray(untidy, dtype=bool)] = list(map(as_text, values.filter(untidy).to_pylist()))
    return from_codes(codes, cells, index)


def _may_be_untidy(chunk: Any) -> bool:
    data = np.frombuffer(chunk.buffers()[2] or b"", np.uint8)
    if not len(data) or ord("'") < data.min() <= data.max() < ord("="):  # digits and their marks
        return False
    if data.min() <= ord("'") or data.max() > ord("~") or (data == ord("=")).any():
        return bool(pc.any(pc.match_substring_regex(chunk, _UNTIDY)).as_py())
    return b"_x00" in data.tobytes()


def object_column(cells: Any, index: pd.Index) -> pd.Series:
    """Trim the text among cells of any type."""
    codes, values = pd.factorize(np.asarray(cells, dtype=object), use_na_sentinel=False)
    values[:] = [as_text(value) if isinstance(value, str | bool) else value for value in values]
    return pd.Series(values[codes], index, object)


def with_own_type(column: pd.Series) -> pd.Series:
    """A column of objects as numbers or times, if all its cells are that."""
    if column.dtype != object or any(isinstance(cell, str) and cell for cell in column.iloc[:1]):
        return column
    filled = is_filled(column)
    kind = pd.api.types.infer_dtype(column[filled], skipna=False)
    if kind in ("floating", "mixed-integer-float", "integer"):
        return column.where(filled).astype(float)
    if kind in ("date", "datetime"):
        codes, values = pd.factorize(column.where(filled))
        times = np.array([*values, None], dtype="datetime64[us]")
        return pd.Series(times[codes], column.index, name=column.name)
    return column
