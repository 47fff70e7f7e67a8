"""Checking a table's columns, citing its rows, and numbering its histories."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skctm._utils import BoolArray, IntArray, Label, RowError, distinct_texts, listing
from skctm.preprocessing._table._frames import in_engine, in_memory

# Integer ids serve as history numbers if their range leaves bits for a date and a state in one
# 64-bit sort key. They are shifted to start at 0, which copies them, unless they start near it.
_WIDEST_ID_RANGE = 2**36
_NEAR_ZERO = 2**20
_AGENCY_NAME = re.compile(r"(?i)(.+__)?(rating.?)?agency(.?name)?")


def as_frame(X: object, columns: Iterable[str], name: str = "X") -> pd.DataFrame:
    """Return `X` as a pandas table, refusing it unless it has each of `columns` exactly once.

    `name` is what error messages call the table. A lazy table is refused.
    """
    X = in_memory(X)
    if in_engine(X) is not None:
        raise ValueError(
            f"{name} is a lazy table, but this needs its rows in memory. Collect it first, or pass "
            "it to fit or count_transitions, which count in the engine."
        )
    if not isinstance(X, pd.DataFrame):
        raise ValueError(
            f"{name} must be a DataFrame with the columns {listing(columns)}, not a "
            f"{type(X).__name__}. Read a file with read_panel, give a matrix to fit_matrix, and "
            'in a pipeline call set_output(transform="pandas").'
        )
    require_columns(list(X.columns), columns, name)
    return X


def require_columns(present: Sequence[Label], columns: Iterable[str], name: str = "X") -> None:
    """Refuse a table in which a needed column is absent or repeated."""
    for column in columns:
        if present.count(column) > 1:
            raise ValueError(f"{name} has several columns named {column!r}. Keep one.")
        if column not in present:
            raise ValueError(
                f"{name} has no column {column!r}; it has {listing(map(repr, present), 12)}. "
                "Rename the column, or name it in RatingEncoder(id=..., date=..., rating=...)."
            )


def cite_rows(column: pd.Series | pd.DataFrame, rows: BoolArray) -> str:
    """Cite the rows that the mask `rows` marks, as in "row 7 and 3 more", by index label."""
    unit = "line" if column.index.name == "line" else "row"
    first = f"{unit} {column.index[rows.argmax()]}"
    n_others = int(rows.sum()) - 1
    return f"{first} and {n_others:,} more" if n_others else first


def distinct(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position among the column's distinct values (-1 if missing), and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.dtype.categories
    is_arrow_text = isinstance(column.dtype, pd.StringDtype) and column.dtype.storage != "python"
    if is_arrow_text:
        texts = pa.array(column.array)
        if not texts.null_count:
            codes, values = distinct_texts(texts)
            return codes, pd.Index(pd.array(values, dtype=column.dtype))
    codes, values = pd.factorize(column)
    return codes, values


def agency_column(columns: Iterable[Label]) -> Any:
    """Return the name of the column that holds the rating agency, or None if there is none.

    The name may be in any case or have a prefix. A column named exactly "agency" is preferred.
    """
    names = [name for name in columns if _AGENCY_NAME.fullmatch(str(name))]
    if "agency" in names:
        return "agency"
    return names[0] if names else None


def history_codes(frame: pd.DataFrame, *, ordered: bool) -> IntArray:
    """Give each row the number of its history: one for each id, or for each id and agency.

    The numbers may have gaps. If `ordered`, they sort as the ids do.
    """
    codes = _id_codes(frame["id"], ordered=ordered)
    agency_name = agency_column(frame.columns)
    if agency_name is not None:
        agency, agencies = pd.factorize(frame[agency_name], sort=True, use_na_sentinel=False)
        codes = codes * len(agencies) + agency
    return np.asarray(codes)


def _id_codes(ids: pd.Series, *, ordered: bool) -> IntArray:
    """A number of 0 or more for each id. If `ordered`, the numbers sort as the ids do."""
    codes: IntArray
    are_plain_integers = isinstance(ids.dtype, np.dtype) and ids.dtype.kind == "i"
    if are_plain_integers and len(ids):
        lowest = int(ids.min())
        if int(ids.max()) - lowest < _WIDEST_ID_RANGE:
            codes = ids.to_numpy().astype(np.int64, copy=False)
            return codes if 0 <= lowest < _NEAR_ZERO else codes - lowest

    if ordered:
        codes, _ = pd.factorize(ids, sort=True)
    else:
        codes = distinct(ids)[0].astype(np.int64)
    if (codes < 0).any():
        raise RowError(f"{cite_rows(ids, codes < 0)}: the id is missing. Fill or drop such rows.")
    return codes
