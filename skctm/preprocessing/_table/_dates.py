"""Reading a table's dates, of any type, as *ticks*: positions among its sorted distinct times."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd

from skctm._utils import IntArray, RowError, blocks
from skctm.preprocessing._table._calendar import Times
from skctm.preprocessing._table._columns import cite_rows
from skctm.preprocessing._table._tally import BLOCK, looked_up

_LAST_YEAR = 9999  # a larger number is no year, but may be a date such as 20191231
_SHORTEST_DATE = len("20191231")
_ZONE_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$"


def as_times(values: pd.Index, name: str) -> Times:
    """Turn dates into whole days since 1970, or keep numbers as years."""
    values = _with_plain_type(values)
    if values.dtype.kind in "iuf":
        years = values.to_numpy(dtype=float)
        if not (np.abs(years) <= _LAST_YEAR).all():
            raise ValueError(
                f"{name} holds {np.abs(years).max():.10g}, but a number is read as years. "
                "Convert it with pandas.to_datetime, or read the file with read_panel."
            )
        return Times(years, dated=False)
    if not isinstance(values, pd.DatetimeIndex):
        values = _parse_dates(values, name)
    days = values.tz_localize(None).to_numpy().astype("datetime64[D]")
    return Times(days.astype(np.int64).astype(float), dated=True)


def _with_plain_type(values: pd.Index) -> pd.Index:
    """Times as numbers, timestamps or text. A period stands for its last day."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Index(values.array.__arrow_array__().to_pandas())
    if values.dtype == object:
        values = pd.Index([_plain_time(value) for value in values])
    if isinstance(values, pd.PeriodIndex):
        values = values.asfreq("D", "end").to_timestamp()
    return values


def _plain_time(value: object) -> object:
    """Turn a Decimal into a float, and drop a datetime's time zone. Leave other values alone."""
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    return value


def _parse_dates(values: pd.Index, name: str) -> pd.DatetimeIndex:
    """Read ISO dates. The day is the one that is written, whatever the offset after its time."""
    texts = values.astype(str)
    local_texts = texts.str.replace(_ZONE_OFFSET, "", regex=True)
    dates = pd.to_datetime(local_texts, format="ISO8601", errors="coerce")
    # A bare "2019" would become 1 January, and "2019-12" the month's first day.
    is_unread = dates.isna() | (texts.str.len() < _SHORTEST_DATE)
    if is_unread.any():
        raise ValueError(
            f"{name} holds {values[is_unread][0]!r}, which is not a date of the form 2019-12-31. "
            "Convert it with pandas.to_datetime(..., format=...), or use read_panel."
        )
    return dates


def as_time(value: object, axis: Times, name: str) -> float:
    """Read the argument `name` as days since 1970 or as years, whichever `axis` holds."""
    time = None if pd.isna(value) else as_times(pd.Index([value]), name)
    if time is None or time.dated != axis.dated:
        wanted = 'a date such as "2019-12-31"' if axis.dated else "a number of years"
        raise ValueError(f"{name} must be {wanted}, as the table's dates are, not {value!r}.")
    return float(time.values[0])


def date_ticks(*columns: pd.Series) -> tuple[list[IntArray], Times]:
    """Put date columns on one time axis.

    Return an array of ticks for each column, and the axis: the sorted distinct times of all the
    columns, which the ticks index.
    """
    positions_by_column = []
    times_by_column = []
    for column in columns:
        positions, values = _distinct_dates(column)
        positions_by_column.append(positions)
        times_by_column.append(as_times(values, f"The column {column.name!r}"))
    if len({times.dated for times in times_by_column}) > 1:
        raise ValueError(
            f"{columns[0].name} and {columns[1].name} must both be dates, or both numbers of years."
        )

    all_times = np.concatenate([times.values for times in times_by_column])
    axis = times_by_column[0].like(np.unique(all_times))
    ticks = []
    for positions, times in zip(positions_by_column, times_by_column, strict=True):
        tick_of_time = np.searchsorted(axis.values, times.values).astype(np.int32)
        ticks.append(looked_up(tick_of_time, positions))
    return ticks, axis


def _distinct_dates(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return each row's position in a short list of the column's values, and that list.

    A long column is searched a block of rows at a time, so a value may be listed more than once.
    """
    # Text is slow to read as dates, so it is worth finding each distinct one only once.
    goes_by_blocks = column.dtype.kind in "Mfiu" and len(column) > BLOCK
    row_blocks = blocks(len(column), BLOCK) if goes_by_blocks else [slice(None)]

    positions = np.empty(len(column), dtype=np.int32)
    values_by_block = []
    n_values = 0
    for rows in row_blocks:
        block_positions, values = pd.factorize(column.iloc[rows])
        if block_positions.min(initial=0) < 0:
            where = cite_rows(column, column.isna().to_numpy())
            raise RowError(f"{where}: {column.name} is missing. Fill or drop such rows.")
        positions[rows] = block_positions + n_values
        values_by_block.append(values)
        n_values += len(values)
    first, *others = values_by_block
    return positions, first.append(others) if others else first


def units_per_day(dates: pd.Series) -> int:
    """How many of a column's units make a day. To divide by it is far quicker than numpy's cast."""
    return int(np.timedelta64(1, "D") // np.timedelta64(1, dates.dt.unit))
