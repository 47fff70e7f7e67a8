"""Reading numbers with a decimal point or comma, grouped digits, or a percent sign."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import FloatArray, IntArray
from skctm.io._reading._cells import Number, as_arrow, distinct, is_error, is_typed, sample_rows
from skctm.scale import MISSING_KEYS, key_of

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(E[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")


def _bare(text: str) -> str:
    return re.sub(
        "['\u2019%]",
        "",
        re.sub(r"\s+", "", unicodedata.normalize("NFKC", text)).replace("\u2212", "-").upper(),
    )


def is_blank(text: str) -> bool:
    """Whether a cell is empty, a dash, or says that there is no value."""
    return key_of(text).strip("-.%") == "" or key_of(text) in MISSING_KEYS


def share(column: pd.Series, test: Callable[[str], object]) -> float:
    """The share of the filled cells that pass a test, among some spread over the column."""
    codes, texts = distinct(sample_rows(column))
    # A few hundred rows settle it, and reading a cell as a date is slow.
    counts = np.bincount(codes[:: len(codes) // 200 + 1] if len(texts) > 200 else codes)
    cells = [(texts[i], counts[i]) for i in np.flatnonzero(counts)]
    if len(cells) > 60 and not any(test(text) for text, _ in cells[:: len(cells) // 20]):
        return 0.0
    cells = [(text, n) for text, n in cells if not (is_blank(text) or is_error(text))]
    return float(sum(n for text, n in cells if test(text)) / max(sum(n for _, n in cells), 1))


def is_number(text: str) -> bool:
    """Whether a cell is a number in some convention."""
    return len(text) < 60 and bool(_NUMBER.fullmatch(_bare(text)))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that the cells show, or None if every mark could group thousands."""
    for text in (_bare(cell) for cell in texts if not isinstance(cell, Number)):
        marks = re.findall("[.,]", text)
        if (
            marks
            and _NUMBER.fullmatch(text)
            and (len(set(marks)) > 1 or not _GROUPED.fullmatch(text))
        ):
            return str(marks[-1])
    return None


def to_number(text: str, mark: str | None) -> float:
    """A cell's value, whatever its percent sign; NaN if it does not follow the convention."""
    if isinstance(text, Number):
        return float(text)
    whole, point, fraction = _bare(text).partition(mark) if mark else (_bare(text), "", "")
    if not is_number(text):
        return float("nan")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    if re.search("[.,]", whole + fraction):
        return float("nan")
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        return float("nan")


def usual_mark(table: pd.DataFrame) -> str:
    """The decimal mark of a table's columns of numbers: a comma, if only that is shown."""
    marks = set()
    for _, column in table.items():
        some = [] if is_typed(column) else distinct(sample_rows(column))[1][:200]
        if all(is_number(text) or is_blank(text) for text in some):
            marks.add(decimal_mark(some))
    return "," if marks - {None} == {","} else "."


def column_numbers(column: pd.Series, usual: str = ".") -> FloatArray | None:
    """A column's numbers, with NaN where it has none; or None if it holds other text, or codes.

    The `usual` decimal mark stands where the cells leave it open, as 250.000 does.
    """
    if is_typed(column):
        return None if column.dtype.kind == "M" else column.to_numpy(float, na_value=np.nan)
    some = distinct(sample_rows(column))[1]
    if not all(is_number(text) or is_blank(text) or is_error(text) for text in some[:50]):
        return None
    if isinstance(column.dtype, pd.ArrowDtype):
        values = _by_arrow(as_arrow(column), some, usual)
    else:
        codes, texts = distinct(column)
        if column.dtype == object:
            values = _by_hand(texts, decimal_mark(texts) or usual)
        else:
            values = _by_arrow(pa.array(texts, pa.string()), some, usual)
        values = None if values is None else values[codes]
    return None if values is None or np.isnan(values).all() else values


def _by_hand(texts: list[str], mark: str) -> FloatArray | None:
    values = np.full(len(texts), np.nan)
    for i, text in enumerate(texts):
        if is_blank(text) or is_error(text):
            continue
        values[i] = to_number(text, mark) / (100 if "%" in text else 1)
        if np.isnan(values[i]) or (text[0] == "0" and text[1:2].isdigit()):
            return None
    return values


def _by_arrow(texts: Any, some: list[str], usual: str) -> FloatArray | None:
    """The same, with the ordinary cells of a long column cast at once."""
    if usual == "." and (plain := _plain_numbers(texts)) is not None:
        return plain
    mark = decimal_mark(some)
    if mark is None:
        marked = texts.filter(pc.match_substring_regex(texts, "[.,]"))
        telling = marked.filter(
            pc.invert(pc.match_substring_regex(marked, f"^{_GROUPED.pattern}$"))
        )
        mark = decimal_mark(cell.as_py() for cell in telling) or decimal_mark(
            cell.as_py() for cell in marked.filter(pc.match_substring_regex(marked, r"\..*,|,.*\."))
        )
    mark = mark or usual
    group = "," if mark == "." else "."
    whole = rf"0|[1-9]\d{{0,40}}|[1-9]\d{{0,2}}([{group}]\d{{3}})+"
    ordinary = pc.match_substring_regex(texts, rf"^-?({whole})([{mark}]\d+)?$")
    is_ordinary = np.asarray(ordinary, dtype=bool)
    values, digits = np.empty(len(texts)), texts if is_ordinary.all() else texts.filter(ordinary)
    digits = pc.replace_substring(pc.replace_substring(digits, group, ""), mark, ".")
    values[is_ordinary] = digits.cast(pa.float64()).to_numpy()
    if not is_ordinary.all():
        codes, others = pd.factorize(texts.filter(pc.invert(ordinary)).to_numpy(False))
        if (found := _by_hand(list(others), mark)) is None:
            return None
        values[~is_ordinary] = found[codes]
    return values


def _plain_numbers(texts: Any) -> FloatArray | None:
    """The numbers, if all cells are digits with a point or a sign, or empty; and none is padded."""
    for chunk in getattr(texts, "chunks", [texts]):
        _, offsets, data = chunk.buffers()
        kind: Any = np.int64 if pa.types.is_large_string(chunk.type) else np.int32
        bounds: IntArray = np.frombuffer(offsets, kind)[
            chunk.offset : chunk.offset + len(chunk) + 1
        ]
        data = np.frombuffer(data or b"", np.uint8)
        used = data[bounds[0] : bounds[-1]]
        if not len(used):
            continue
        if used.min() < ord("-") or used.max() > ord("9"):
            return None
        zeros = np.flatnonzero(data.take(bounds[:-1], mode="clip") == ord("0"))
        long = bounds[zeros][bounds[zeros + 1] - bounds[zeros] > 1]
        if (data[long + 1] != ord(".")).any():
            return None
    lengths = pc.binary_length(texts)
    try:
        filled = (
            pc.if_else(pc.equal(lengths, 0), None, texts) if pc.min(lengths).as_py() == 0 else texts
        )
        return np.asarray(filled.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except ValueError:
        return None
