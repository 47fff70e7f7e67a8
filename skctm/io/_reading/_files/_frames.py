"""From a table whose columns have names and types to a sheet."""

import numpy as np
import pandas as pd
import pyarrow as pa

from skctm.io._reading._cells import as_text, from_codes, text_column
from skctm.io._reading._files._sheet import Sheet, lines_from


def as_sheet(frame: pd.DataFrame, line: int, epoch: str | None = None) -> Sheet:
    """A table whose first row is this `line` of its file."""
    frame = frame.set_axis(lines_from(line, len(frame)))
    columns = {number: _cells(column) for number, (_, column) in enumerate(frame.items())}
    return Sheet(pd.DataFrame(columns, copy=False), list(map(as_text, frame.columns)), epoch)


def _cells(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = _cells(pd.Series(column.cat.categories)).array
        if values.dtype.kind not in "iufM":
            codes = column.array.codes
            if codes.min(initial=0) >= 0:
                return from_codes(codes, list(values), column.index, column.name)
            codes = np.where(codes < 0, len(values), codes.astype(np.int32))
            return from_codes(codes, [*values, ""], column.index, column.name)
        cells = pd.array(values.to_numpy()).take(column.array.codes, allow_fill=True)
        return pd.Series(cells, column.index)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.asfreq("D", "end").dt.to_timestamp()
    if column.dtype.kind == "M":
        return column if column.dt.tz is None else column.dt.tz_localize(None)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:  # 0.1, and not 0.10000000149
        digits = pa.array(column, from_pandas=True).cast(pa.string()).cast(pa.float64())
        return pd.Series(digits.to_numpy(zero_copy_only=False), column.index)
    if column.dtype.kind in "iuf":
        return column
    if column.dtype != object and pd.api.types.is_string_dtype(column):
        return text_column(pa.array(column.array), column.index)
    hashable = column.dtype != object or all(map(pd.api.types.is_hashable, column))
    codes, values = pd.factorize(column if hashable else column.map(str), use_na_sentinel=False)
    return from_codes(codes, list(map(as_text, values)), column.index, column.name)
