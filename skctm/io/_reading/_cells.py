"""Columns of cells, and operations on them that handle each distinct value only once.

A column takes one of three forms. Text is held as categories or as an Arrow array, with "" for an
empty cell. A "typed" column holds numbers or times, as the file stored them. A column of Python
objects is used where a sheet is small or mixes types.

"Codes" give each row's position in a list of the column's distinct values.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from skctm._utils import ArrowArray, BoolArray, IntArray, Label, distinct_texts, in_one_piece

_Rows = TypeVar("_Rows", pd.Series, pd.DataFrame)

# Workbooks write control characters as _x000D_, and some programs pass that on as text.
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\xad]|_x00[01][0-9A-F]_")
# Spreadsheets keep text from becoming a number or a formula with ="007" and '=x.
_PROTECTED = re.compile(r"""^="(.*)"$|^'([=+\-@].*)""")
_UNTIDY = r"^[ =']| $|  |_x00|[\p{Cc}\p{Cf}]|[^ \P{Z}]"  # what `as_text` might change
ERROR = r"#[A-Z¡¿][A-ZÉÚÖ/0.!]*[!?]|#NV|#N/[DB]|#{3,}|Err:5\d\d"
_SAMPLE_ROWS = 2000  # a long column is judged by about this many rows
_MANY_TEXTS = 2000  # more than this stay in Arrow, since Python's strings would be slow to make
_MOSTLY_DISTINCT = 0.9  # if a larger share of a sample is distinct, codes would save nothing
_MOST_COMPARISONS = (
    8  # up to this many comparisons over all rows are quicker than one indexed look-up
)
_QUICK_LOOK = 20_000  # rows, which are usually enough to show that every category is in use


class Number(str):
    """The text of a cell that the file stores as a number, so that its point is a decimal one."""


def as_text(value: object) -> str:
    """Convert a cell of any type to trimmed text, which is "" if the cell is missing.

    A number becomes a `Number`, without decimals if it is whole. A date or a time is written in ISO
    form, in its local time and without its zone.
    """
    if isinstance(value, Number):
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return _trimmed(value)
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat()
    if isinstance(value, datetime.date):
        return f"{value.isoformat()}T00:00:00"
    if isinstance(value, float | int | np.number | Decimal) and not isinstance(value, bool):
        is_whole = np.isfinite(float(value)) and value == int(value)
        return Number(int(value) if is_whole else value)
    return str(value)


def _trimmed(text: str) -> str:
    """Text without invisible characters, spare spaces, or a spreadsheet's protection."""
    if not text.isascii() or "_x00" in text:
        text = _INVISIBLE.sub("", text)
    text = " ".join(text.split())
    if text.startswith(("=", "'")):
        return _PROTECTED.sub(r"\1\2", text)
    return text


def is_error(text: str) -> bool:
    """Whether a cell is a spreadsheet's error, such as #REF!. #N/A is not: it means "missing"."""
    return text.startswith(("#", "E")) and bool(re.fullmatch(ERROR, text))


def is_typed(column: pd.Series) -> bool:
    """Whether the file stores all of a column as numbers, or as times."""
    return column.dtype.kind in "iufM"


def sample_rows(column: _Rows) -> _Rows:
    """Return up to `_SAMPLE_ROWS` evenly spaced rows of a column or a table."""
    step = len(column) // _SAMPLE_ROWS + 1
    return column.iloc[::step]


def _as_categories(texts: ArrowArray) -> pd.Index:
    """Distinct texts as an index."""
    if len(texts) <= _MANY_TEXTS:
        return pd.Index(texts.to_numpy(zero_copy_only=False), dtype=object)
    categories = pd.Index(pd.arrays.ArrowExtensionArray(texts))
    # pandas would make a Python string of each text, only to learn that they are distinct. Its
    # cache is private, but a version without one is merely slower.
    remembered = getattr(categories, "_cache", {})
    remembered["is_unique"] = True
    return categories


def _codes_and_values(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return each row's code, and the distinct values that the codes point to.

    In a column of categories, a missing cell gets the value "", and unused categories are dropped.
    """
    if isinstance(column.dtype, pd.ArrowDtype):
        codes, texts = distinct_texts(as_arrow(column))
        return codes, _as_categories(texts)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return codes, values
    codes = column.array.codes
    values = column.dtype.categories
    has_missing = codes.min(initial=0) < 0
    if has_missing:
        codes = np.where(codes < 0, len(values), codes)
        values = values.insert(len(values), "")
    return _without_unused(codes, values)


def _without_unused(codes: IntArray, values: pd.Index) -> tuple[IntArray, pd.Index]:
    """Drop the values that no row has, such as the header's. Return the new codes and values."""
    if len(codes) < len(values):  # a sample of a long column
        in_use, codes = np.unique(codes, return_inverse=True)
        return codes, values.take(in_use)

    is_used = np.zeros(len(values), dtype=bool)
    step = len(codes) // _QUICK_LOOK + 1
    is_used[codes[::step]] = True
    unseen = np.flatnonzero(~is_used)
    if len(unseen) > _MOST_COMPARISONS:
        is_used[codes] = True
        new_codes = is_used.cumsum(dtype=np.int32) - 1
        return new_codes.take(codes), values[is_used]

    # From the highest down, so that closing a gap leaves the codes still to be checked alone.
    for code in reversed(unseen.tolist()):
        is_used[code] = (codes == code).any()
        if not is_used[code]:
            codes = codes - (codes > code)
    if not is_used.all():
        values = values[is_used]
    return codes, values


def distinct(column: pd.Series) -> tuple[IntArray, list[str]]:
    """Return each row's code and the column's distinct values as text: row i is texts[codes[i]]."""
    codes, values = _codes_and_values(column)
    is_in_arrow = isinstance(values.dtype, pd.ArrowDtype)
    texts = pa.array(values).to_pylist() if is_in_arrow else values.tolist()
    if not pd.api.types.is_string_dtype(values):
        texts = [text if isinstance(text, str) else as_text(text) for text in texts]
    return codes, texts


def from_codes(
    codes: IntArray, texts: Sequence[Label] | NDArray[Any], index: pd.Index, name: Label = None
) -> pd.Series:
    """Build a column of categories in which row i holds `texts[codes[i]]`.

    Equal texts are merged into one category, and a text of None makes its rows missing.
    """
    new_codes, values = pd.factorize(np.array(texts, dtype=object))
    if len(values) < len(texts):
        codes = new_codes.astype(np.int32).take(codes)
    categories = pd.Index(values, dtype=object)
    cells = pd.Categorical.from_codes(codes, categories, validate=False)
    return pd.Series(cells, index, name=name, copy=False)


def coded(column: pd.Series) -> pd.Series:
    """Convert a column to categories of text, so that later passes over it are quick."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        cells = pd.Categorical.from_codes(*_codes_and_values(column), validate=False)
        return pd.Series(cells, column.index, name=column.name)
    if column.dtype.kind == "i" and not column.hasnans:
        codes, integers = pd.factorize(column)
        texts = list(map(str, integers.tolist()))
    else:
        codes, texts = distinct(column)
        texts = list(map(str, texts))  # a Number becomes plain text
    return from_codes(codes, texts, column.index, column.name)


def map_cells(column: pd.Series, function: Callable[[str], str | None]) -> pd.Series:
    """Map a column's cells to categories, calling `function` once for each distinct text.

    A result of None makes the cell missing.
    """
    codes, texts = distinct(column)
    new_texts = [function(text) for text in texts]
    return from_codes(codes, new_texts, column.index, column.name)


def cells_that(column: pd.Series, test: Callable[[str], object]) -> BoolArray:
    """Return a mask of the rows whose text passes `test`, which is run once for each value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        texts = list(map(str, column.dtype.categories))
        texts.append("")  # for the code -1, which is a missing cell's
    else:
        codes, texts = distinct(column)
    passed = np.array([bool(test(text)) for text in texts], dtype=bool)
    return _rows_where(passed, codes)


def cells_matching(column: pd.Series, pattern: str) -> BoolArray:
    """Return a mask of the rows whose whole text matches `pattern`.

    Arrow does the matching, so this is quicker than `cells_that` on many distinct values.
    """
    cells = coded(column).array
    for_missing = pa.array([""], pa.large_string())
    texts = pa.concat_arrays([category_texts(cells), for_missing])
    matches = pc.match_substring_regex(texts, f"^(?:{pattern})$")
    return _rows_where(np.asarray(matches, dtype=bool), cells.codes)


def category_texts(cells: pd.Categorical) -> pa.Array:
    """The categories as an Arrow array."""
    return in_one_piece(pa.array(cells.categories).cast(pa.large_string()))


def _rows_where(passed: BoolArray, codes: IntArray) -> BoolArray:
    """Return `passed[codes]`: a mask over the rows, from a mask over the distinct values.

    If few values passed, comparing the codes with each of them is quicker than indexing.
    """
    if passed.sum() > _MOST_COMPARISONS:
        return passed.take(codes)
    rows = np.zeros(len(codes), dtype=bool)
    for code in np.flatnonzero(passed).tolist():
        rows |= codes == code
    if len(passed) and passed[-1]:  # the code -1 stands for the last, too
        rows |= codes < 0
    return rows


def is_filled(column: pd.Series) -> BoolArray:
    """Return a mask of the rows whose cells are not empty. A missing category counts as filled."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_empty = np.asarray(column.dtype.categories == "", dtype=bool)
        is_empty = np.append(is_empty, False)  # for the code -1
        return ~_rows_where(is_empty, column.array.codes)
    filled = column.notna() if is_typed(column) else column != ""
    return np.asarray(filled.to_numpy(dtype=bool))


def has_any_cell(column: pd.Series) -> bool:
    """Whether any cell is filled. The top rows are checked first, as they usually settle it."""
    top = column.iloc[:_SAMPLE_ROWS]
    return bool(is_filled(top).any() or is_filled(column).any())


def as_arrow(column: pd.Series) -> ArrowArray:
    """A column's text as an Arrow array, with null where a category is missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__()
    cells = coded(column).array
    is_missing = cells.codes < 0
    mask = is_missing if is_missing.any() else None
    positions = pa.array(cells.codes, mask=mask)
    return category_texts(cells).take(positions)


def text_column(texts: ArrowArray, index: pd.Index) -> pd.Series:
    """Build a column of trimmed text from an Arrow array, with "" for a null.

    It stays an Arrow array if its values hardly repeat and need no trimming. Otherwise it becomes
    categories.
    """
    if isinstance(texts, pa.Array):
        texts = pa.chunked_array([texts])
    if texts.null_count:
        texts = texts.fill_null("")
    if _are_mostly_distinct(texts[:_SAMPLE_ROWS]):  # which spares most columns the copy below
        whole = in_one_piece(texts.cast(pa.large_string()))
        step = len(whole) // _SAMPLE_ROWS + 1
        if _are_mostly_distinct(whole[::step]) and not any(map(_may_be_untidy, texts.chunks)):
            return pd.Series(pd.arrays.ArrowExtensionArray(whole), index)
    codes, values = distinct_texts(texts)
    if len(values) > _MANY_TEXTS and not _may_be_untidy(values):
        cells = pd.Categorical.from_codes(codes, _as_categories(values), validate=False)
        return pd.Series(cells, index, copy=False)
    return from_codes(codes, _all_trimmed(values), index)


def _are_mostly_distinct(texts: ArrowArray) -> bool:
    return len(texts.unique()) > _MOSTLY_DISTINCT * len(texts)


def _all_trimmed(texts: pa.Array) -> NDArray[np.object_]:
    """Apply `as_text` to each text. Arrow trims the ends, so only untidy ones go through Python."""
    texts = pc.utf8_trim(texts, " ")
    is_untidy = pc.match_substring_regex(texts, _UNTIDY)
    untidy = texts.filter(is_untidy).to_pylist()
    cells: NDArray[np.object_] = texts.to_numpy(zero_copy_only=False)
    cells[np.asarray(is_untidy, dtype=bool)] = list(map(as_text, untidy))
    return cells


def _may_be_untidy(chunk: pa.Array) -> bool:
    """Whether `as_text` might change any text in the chunk.

    The lowest and the highest byte often rule that out, which saves a search by pattern.
    """
    _, _, text_buffer = chunk.buffers()
    characters = np.frombuffer(text_buffer or b"", np.uint8)
    if not len(characters):
        return False
    # In ASCII, control characters and the space lie below "'", and digits between that and "=".
    if characters.min() > ord("'"):
        highest = characters.max()
        if highest < ord("="):
            return False
        if highest <= ord("~") and not (characters == ord("=")).any():
            return b"_x00" in characters.tobytes()
    is_untidy = pc.match_substring_regex(chunk, _UNTIDY)
    return bool(pc.any(is_untidy).as_py())


def object_column(cells: Sequence[object] | NDArray[Any], index: pd.Index) -> pd.Series:
    """Build a column of objects. Text is trimmed, booleans become text, and other cells stay."""
    codes, values = pd.factorize(np.asarray(cells, dtype=object), use_na_sentinel=False)
    values[:] = [as_text(value) if isinstance(value, str | bool) else value for value in values]
    return pd.Series(values[codes], index, dtype=object)


def with_own_type(column: pd.Series) -> pd.Series:
    """Convert a column of objects to floats or to times, if all its filled cells are of that type.

    Any other column is returned unchanged.
    """
    if column.dtype != object:
        return column
    starts_with_text = any(isinstance(cell, str) and cell for cell in column.iloc[:1])
    if starts_with_text:
        return column
    filled = is_filled(column)
    kind = pd.api.types.infer_dtype(column[filled], skipna=False)
    if kind in ("floating", "mixed-integer-float", "integer"):
        return column.where(filled).astype(float)
    if kind in ("date", "datetime"):
        codes, values = pd.factorize(column.where(filled))
        times = np.array([*values, None], dtype="datetime64[us]")  # None is for the code -1
        return pd.Series(times[codes], column.index, name=column.name)
    return column
