"""Reading numbers with a decimal point or comma, grouped digits, or a percent sign.

A "mark" is a point or a comma. One is the decimal mark, and the other may group thousands.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import ArrowArray, FloatArray, IntArray
from skctm.io._reading._cells import Number, as_arrow, distinct, is_error, is_typed, sample_rows
from skctm.scale import MISSING_KEYS, key_of

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(E[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")  # every mark could group thousands
_MARK = "[.,]"
_BOTH_MARKS = r"\..*,|,.*\."
_TOO_LONG_FOR_A_NUMBER = 60  # characters

# A few hundred cells settle what a column holds, and reading a cell as a date is slow.
_ENOUGH_CELLS = 200
# If a column has more than _MANY_TEXTS distinct texts, `share` first tests about _FIRST_TRIED of
# them, and returns 0 if none passes.
_MANY_TEXTS = 60
_FIRST_TRIED = 20
_TEXTS_PREVIEWED = 50  # so that a column of words is turned down before all of it is read


def _normalised(text: str) -> str:
    """Return a cell in capitals, with a plain minus, and no spaces, apostrophes or % signs."""
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"\s+", "", text)
    text = text.replace("\N{MINUS SIGN}", "-").upper()
    return re.sub("['\N{RIGHT SINGLE QUOTATION MARK}%]", "", text)


def is_blank(text: str) -> bool:
    """Whether a cell is empty, a dash, or says that there is no value."""
    key = key_of(text)
    return key.strip("-.%") == "" or key in MISSING_KEYS


def _has_no_value(text: str) -> bool:
    return is_blank(text) or is_error(text)


def share(column: pd.Series, test: Callable[[str], object]) -> float:
    """Estimate the share of a column's filled cells that pass `test`, from an even sample.

    Blanks and spreadsheet errors do not count as filled. With no filled cell the share is 0.
    """
    codes, texts = distinct(sample_rows(column))
    if len(texts) > _ENOUGH_CELLS:
        step = len(codes) // _ENOUGH_CELLS + 1
        codes = codes[::step]
    counts = np.bincount(codes)
    present = np.flatnonzero(counts)

    if len(present) > _MANY_TEXTS:
        step = len(present) // _FIRST_TRIED
        if not any(test(texts[code]) for code in present[::step]):
            return 0.0

    filled = [code for code in present if not _has_no_value(texts[code])]
    n_filled = sum(counts[code] for code in filled)
    n_passed = sum(counts[code] for code in filled if test(texts[code]))
    return float(n_passed / max(n_filled, 1))


def is_number(text: str) -> bool:
    """Whether a cell looks like a number, with a point or a comma as its decimal mark."""
    return len(text) < _TOO_LONG_FOR_A_NUMBER and bool(_NUMBER.fullmatch(_normalised(text)))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark, "." or ",", of the first cell that leaves no doubt about it.

    Return None if no cell does: "1,234" may as well be grouped thousands. A cell that the file
    stores as a number says nothing of how the text cells are written, and is skipped.
    """
    for text in texts:
        if isinstance(text, Number):
            continue
        number = _normalised(text)
        marks = re.findall(_MARK, number)
        if not marks or not _NUMBER.fullmatch(number):
            continue
        has_both_marks = len(set(marks)) > 1
        if has_both_marks or not _GROUPED.fullmatch(number):
            return str(marks[-1])
    return None


def to_number(text: str, mark: str | None) -> float:
    """Parse a cell with the decimal mark `mark`, or return NaN if it is no such number.

    With `mark=None`, points and commas can only group thousands. A percent sign is ignored, so "5%"
    gives 5.
    """
    if isinstance(text, Number):
        return float(text)
    if not is_number(text):
        return math.nan
    whole = _normalised(text)
    point = fraction = ""
    if mark:
        whole, point, fraction = whole.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(_MARK, "", whole)
    if re.search(_MARK, whole + fraction):
        return math.nan
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        return math.nan


def usual_mark(columns: Iterable[pd.Series]) -> str:
    """Return the decimal mark to assume where one of a table's `columns` leaves it in doubt.

    It is "," if some column of numbers shows a decimal comma and none shows a point; otherwise ".".
    """
    marks = set()
    for column in columns:
        if is_typed(column):
            continue
        sample = _sample_texts(column)[:_ENOUGH_CELLS]
        if all(is_number(text) or is_blank(text) for text in sample):
            marks.add(decimal_mark(sample))
    marks.discard(None)
    return "," if marks == {","} else "."


def _sample_texts(column: pd.Series) -> list[str]:
    _, texts = distinct(sample_rows(column))
    return texts


def column_numbers(column: pd.Series, usual: str = ".") -> FloatArray | None:
    """Parse a column as floats, with NaN for a blank or a spreadsheet error, and "5%" as 0.05.

    Return None if it holds times, words, zero-padded codes such as 007, or only blank text. `usual`
    is the decimal mark to assume where the cells leave it in doubt, as 250.000 does.
    """
    if is_typed(column):
        holds_times = column.dtype.kind == "M"
        return None if holds_times else column.to_numpy(float, na_value=np.nan)
    sample = _sample_texts(column)
    if not all(is_number(text) or _has_no_value(text) for text in sample[:_TEXTS_PREVIEWED]):
        return None
    if isinstance(column.dtype, pd.ArrowDtype):
        values = _parse_in_arrow(as_arrow(column), sample, usual)
    else:
        values = _parse_distinct(column, sample, usual)
    if values is None or np.isnan(values).all():
        return None
    return values


def _parse_distinct(column: pd.Series, sample: list[str], usual: str) -> FloatArray | None:
    """Parse a column of categories or objects, reading each distinct text only once.

    Return a number for each row, or None as `_parse_one_by_one` does.
    """
    codes, texts = distinct(column)
    if column.dtype == object:
        values = _parse_one_by_one(texts, decimal_mark(texts) or usual)
    else:
        values = _parse_in_arrow(pa.array(texts, pa.string()), sample, usual)
    return None if values is None else values[codes]


def _parse_one_by_one(texts: list[str], mark: str) -> FloatArray | None:
    """Parse each text in Python, with NaN for a blank or an error, and "5%" as 0.05.

    Return None if any other text is no number, or is a zero-padded code such as 007.
    """
    values = np.full(len(texts), np.nan)
    for position, text in enumerate(texts):
        if _has_no_value(text):
            continue
        value = to_number(text, mark)
        is_padded = text[0] == "0" and text[1:2].isdigit()
        if math.isnan(value) or is_padded:
            return None
        values[position] = value / 100 if "%" in text else value
    return values


def _parse_in_arrow(texts: ArrowArray, sample: list[str], usual: str) -> FloatArray | None:
    """Parse texts as `_parse_one_by_one` does, but let Arrow cast the ordinary ones at once.

    An ordinary text has only a minus, digits, thousands separators and a decimal mark. That mark is
    taken from `sample`, else from all the texts, and else is `usual`.
    """
    if usual == ".":
        plain_values = _plain_numbers(texts)
        if plain_values is not None:
            return plain_values
    mark = decimal_mark(sample) or _mark_in_whole_column(texts) or usual
    separator = "," if mark == "." else "."  # of thousands
    whole_part = rf"0|[1-9]\d{{0,40}}|[1-9]\d{{0,2}}([{separator}]\d{{3}})+"
    matches = pc.match_substring_regex(texts, rf"^-?({whole_part})([{mark}]\d+)?$")
    is_ordinary = np.asarray(matches, dtype=bool)
    are_all_ordinary = is_ordinary.all()

    values = np.empty(len(texts))
    digits = texts if are_all_ordinary else texts.filter(matches)
    digits = pc.replace_substring(digits, separator, "")
    digits = pc.replace_substring(digits, mark, ".")
    values[is_ordinary] = digits.cast(pa.float64()).to_numpy()
    if are_all_ordinary:
        return values

    codes, unusual_texts = pd.factorize(texts.filter(pc.invert(matches)).to_numpy(False))
    unusual_values = _parse_one_by_one(list(unusual_texts), mark)
    if unusual_values is None:
        return None
    values[~is_ordinary] = unusual_values[codes]
    return values


def _mark_in_whole_column(texts: ArrowArray) -> str | None:
    """Find a long column's decimal mark, giving `decimal_mark` only the cells that may show it."""
    marked = texts.filter(pc.match_substring_regex(texts, _MARK))
    could_be_grouped = pc.match_substring_regex(marked, f"^{_GROUPED.pattern}$")
    ungrouped = marked.filter(pc.invert(could_be_grouped))
    if mark := decimal_mark(cell.as_py() for cell in ungrouped):
        return mark
    with_both_marks = marked.filter(pc.match_substring_regex(marked, _BOTH_MARKS))
    return decimal_mark(cell.as_py() for cell in with_both_marks)


def _plain_numbers(texts: ArrowArray) -> FloatArray | None:
    """Cast texts straight to floats, with NaN for an empty one, or return None if that is unsafe.

    It is safe if they have only digits, a decimal point and a minus, and none is padded with zeros.
    """
    chunks = getattr(texts, "chunks", [texts])
    if not all(map(_has_only_plain_digits, chunks)):
        return None
    lengths = pc.binary_length(texts)
    try:
        if pc.min(lengths).as_py() == 0:
            texts = pc.if_else(pc.equal(lengths, 0), None, texts)
        numbers = texts.cast(pa.float64())
        return np.asarray(numbers.to_numpy(zero_copy_only=False))
    except ValueError:
        return None


def _has_only_plain_digits(chunk: pa.Array) -> bool:
    """Whether all bytes lie from "-" to "9" in ASCII, and only a point follows a leading zero."""
    _, offset_buffer, text_buffer = chunk.buffers()
    offset_type = "int64" if pa.types.is_large_string(chunk.type) else "int32"
    offsets: IntArray = np.frombuffer(offset_buffer, offset_type)
    bounds = offsets[chunk.offset : chunk.offset + len(chunk) + 1]
    characters = np.frombuffer(text_buffer or b"", np.uint8)

    in_chunk = characters[bounds[0] : bounds[-1]]
    if not len(in_chunk):
        return True
    if in_chunk.min() < ord("-") or in_chunk.max() > ord("9"):
        return False

    starts = bounds[:-1]
    with_leading_zero = np.flatnonzero(characters.take(starts, mode="clip") == ord("0"))
    zeros = starts[with_leading_zero]
    goes_on = bounds[with_leading_zero + 1] - zeros > 1
    after_zero = characters[zeros[goes_on] + 1]
    return bool((after_zero == ord(".")).all())
