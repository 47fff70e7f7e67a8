"""From a table whose columns have names and types to a sheet."""

import numpy as np
import pandas as pd
import pyarrow as pa

from skctm.io._reading._cells import as_text, from_codes, is_typed, text_column
from skctm.io._reading._files._sheet import Sheet, lines_from


def as_sheet(frame: pd.DataFrame, line: int, epoch: str | None = None) -> Sheet:
    """Convert a DataFrame to a sheet, numbering its rows from `line`."""
    frame = frame.set_axis(lines_from(line, len(frame)))
    columns = {position: _cells(column) for position, (_, column) in enumerate(frame.items())}
    names = list(map(as_text, frame.columns))
    return Sheet(pd.DataFrame(columns, copy=False), names, epoch)


def _cells(column: pd.Series) -> pd.Series:
    """Convert a column of any type to numbers, to times without a zone, or to trimmed text.

    A period becomes its last day.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(column)
    if isinstance(dtype, pd.PeriodDtype):
        last_days = column.dt.asfreq("D", "end")
        return last_days.dt.to_timestamp()
    if dtype.kind == "M":
        return column if column.dt.tz is None else column.dt.tz_localize(None)
    if dtype.kind == "f" and dtype.itemsize == np.float32().itemsize:
        return _widened(column)
    if dtype.kind in "iuf":
        return column
    if column.dtype != object and pd.api.types.is_string_dtype(column):
        return text_column(pa.array(column.array), column.index)
    return _from_objects(column)


def _from_categories(column: pd.Series) -> pd.Series:
    """Expand categories that are numbers or times. Keep others as text, with "" for missing."""
    categories = _cells(pd.Series(column.cat.categories))
    codes = column.array.codes
    if is_typed(categories):
        values = pd.array(categories.array.to_numpy())
        return pd.Series(values.take(codes, allow_fill=True), column.index)
    texts = list(categories.array)
    has_missing = codes.min(initial=0) < 0
    if has_missing:
        codes = np.where(codes < 0, len(texts), codes.astype(np.int32))
        texts.append("")
    return from_codes(codes, texts, column.index, column.name)


def _widened(column: pd.Series) -> pd.Series:
    """Convert float32 to float64 by way of its digits, to give 0.1 and not 0.10000000149."""
    digits = pa.array(column, from_pandas=True).cast(pa.string())
    numbers = digits.cast(pa.float64())
    return pd.Series(numbers.to_numpy(zero_copy_only=False), column.index)


def _from_objects(column: pd.Series) -> pd.Series:
    """Convert a column of any Python objects to categories of text."""
    is_hashable = column.dtype != object or all(map(pd.api.types.is_hashable, column))
    if not is_hashable:
        column = column.map(str)
    codes, values = pd.factorize(column, use_na_sentinel=False)
    texts = list(map(as_text, values))
    return from_codes(codes, texts, column.index, column.name)
