"""Query expressions that work alike in Polars, PyArrow, DuckDB and Spark (the *engines*).

In a query, a date is the number yyyymmdd. Where `dated` is false, it is a number of years instead.
"""

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import Schema

from skctm._utils import FloatArray, warn
from skctm.preprocessing._table._calendar import MONTH, SLIP, Times
from skctm.preprocessing._table._columns import agency_column
from skctm.preprocessing._table._dates import as_times
from skctm.preprocessing._table._frames import EngineTable, to_pandas, with_dots

ROWS = "skctm_rows"  # the column of counts in a grouped table
_NO_AGENCY = "skctm_none"  # stands for a missing agency, since a null would equal nothing

_DATE_TEXT = r"\d{4}-\d\d-\d\d[T ]?|\d{8}|"  # 2019-12-31 before any time, 20191231, or empty
_DATE_TEXT_LENGTH = len("2019-12-31T")
_DATE_DIGITS = len("20191231")
# Half of the last decimal that `Times.months` keeps, so that both round up to the same month end.
_MONTH_ROUNDING = 5e-10


def as_plain(name: str, schema: Schema) -> nw.Expr:
    """Select a column, keeping numbers and bytes and casting anything else to text.

    NaN becomes null, so that it counts as missing, as it does in pandas.
    """
    column = nw.col(name)
    dtype = schema[name]
    if dtype.is_float():
        return column.fill_nan(None)
    if dtype.is_numeric() or dtype == nw.Binary:
        return column
    return column.cast(nw.String)


def as_symbol(name: str, schema: Schema) -> nw.Expr:
    """Ratings as text or as floats, which come back from every engine as they went in."""
    plain = as_plain(name, schema)
    return plain.cast(nw.Float64 if schema[name].is_numeric() else nw.String)


def history_keys(schema: Schema) -> dict[str, nw.Expr]:
    """Return by name the expressions that identify a history: `id`, and `agency` if there is one.

    A missing agency becomes a placeholder text, so that such rows still match each other.
    """
    keys = {"id": as_plain("id", schema)}
    agency = agency_column(schema.names())
    if agency is not None:
        keys["agency"] = as_symbol(agency, schema).cast(nw.String).fill_null(_NO_AGENCY)
    return keys


def warn_of_zone(frame: EngineTable, name: str) -> None:
    """Warn if the column `name` has a time zone in DuckDB or Spark.

    These engines keep only the instant, so its day may differ from the one that was written.
    """
    zone = getattr(frame.collect_schema()[name], "time_zone", None)
    if not zone:
        return
    if frame.implementation.is_duckdb():
        engine = "DuckDB"
        remedy = "SET TimeZone"
    elif frame.implementation.is_spark_like():
        engine = "Spark"
        remedy = "set spark.sql.session.timeZone"
    else:
        return
    warn(
        f"{engine} keeps no time zone with a date, so the days are those of {zone}. If the "
        f"ratings were dated elsewhere, {remedy}, or cast the column to DATE."
    )


def yyyymmdd_or_years(frame: EngineTable, name: str) -> tuple[nw.Expr, bool]:
    """Return an expression for the column `name` as numbers, and whether the column holds dates.

    Dates, also in text, become yyyymmdd. A numeric column is kept, as years.
    """
    date = nw.col(name)
    dtype = frame.collect_schema()[name]
    if dtype.is_numeric():
        return date.cast(nw.Float64).fill_nan(None), False
    if dtype in (nw.Date, nw.Datetime):
        warn_of_zone(frame, name)
        year = date.dt.year().cast(nw.Int32)
        month = date.dt.month().cast(nw.Int32)
        day = date.dt.day().cast(nw.Int32)
        return year * 10_000 + month * 100 + day, True
    # Arrow's date64, and a column of nothing but nulls, are unknown types that read well as text.
    if dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Unknown):
        raise ValueError(f"The column {name!r} has the type {dtype}. Convert it to dates.")
    return _text_date_number(frame, name), True


def _text_date_number(frame: EngineTable, name: str) -> nw.Expr:
    """Check a column of dates in text, and give them as yyyymmdd. Empty text is missing."""
    text = nw.col(name).cast(nw.String).str.slice(0, _DATE_TEXT_LENGTH)
    distinct_texts = grouped(frame.select(text), [name])[name].dropna().astype(str)
    unreadable = distinct_texts[~distinct_texts.str.fullmatch(_DATE_TEXT)]
    if len(unreadable):
        raise ValueError(
            f"The column {name!r} holds {unreadable.iloc[0]!r}, which is not of the form "
            "2019-12-31. Convert it to dates."
        )
    digits = text.str.replace_all("-", "", literal=True).str.slice(0, _DATE_DIGITS)
    return nw.when(digits != "").then(digits).cast(nw.Int32)


def refuse_if_unsteady(query: EngineTable, first: pd.DataFrame) -> None:
    """Run a lazy query again, and refuse it unless it gives the rows of `first`, in any order."""
    if not isinstance(query, nw.LazyFrame):
        return
    first_hashes = pd.util.hash_pandas_object(first, index=False)
    second_hashes = pd.util.hash_pandas_object(collected(query), index=False)
    if not np.array_equal(np.sort(first_hashes), np.sort(second_hashes)):
        raise ValueError(
            "X gives other rows each time that it is read, as a sample or a limit without an order "
            "does, and counting reads it several times. Save it to a table or a file first."
        )


def number_times(numbers: FloatArray, dated: bool) -> Times:
    """Convert the numbers that `yyyymmdd_or_years` gives (yyyymmdd, or years) to `Times`."""
    distinct, positions = np.unique(numbers, return_inverse=True)
    if not len(distinct):
        return Times(numbers, dated)
    if dated:
        values = pd.Index([f"{int(number):08}" for number in distinct], dtype=object)
    else:
        values = pd.Index(distinct)
    return as_times(values, "The column 'date'")[positions]


def day_number(name: str, dated: bool) -> nw.Expr:
    """A date in days of which a month has 30, as `Times.days` counts them."""
    date = nw.col(name)
    if not dated:
        return (date * (12 * MONTH) - 0.5).ceil().cast(nw.Int64)
    months_before = _month_end(date) - 1
    day = date % 100
    is_31st = (day > MONTH).cast(nw.Int32)
    return months_before * MONTH + day - is_31st


def month_number(dated: bool, *, snap: bool) -> nw.Expr:
    """Return the first month end on or after each row's `start`, in months since year 0.

    With `snap`, return the month end to which `Times.months` snaps that date.
    """
    start = nw.col("start")
    if not dated:
        months = start * 12
        month_end = months.round(0) if snap else (months - _MONTH_ROUNDING).ceil()
        return month_end.cast(nw.Int64)
    if not snap:
        return _month_end(start)
    day = start % 100
    reports_month_before = (day <= 1 + SLIP).cast(nw.Int32)
    return _month_end(start) - reports_month_before


def _month_end(date: nw.Expr) -> nw.Expr:
    """The months since year 0 at the end of a date's month."""
    year = date // 10_000
    month = date // 100 % 100
    return year * 12 + month


def symbol_places(frame: EngineTable, symbols: list[str | float], places: list[int]) -> nw.Expr:
    """Return an expression that maps each row's `symbol` from `symbols[i]` to `places[i]`.

    Every row's symbol must be one of the `symbols`.
    """
    symbol = nw.col("symbol")
    if frame.implementation.is_polars() or frame.implementation.is_pyarrow():
        return symbol.replace_strict(symbols, places, return_dtype=nw.Int16)
    # The cases are nested from the last outwards, so that the first symbol is tried first.
    *cases, (_, last_place) = zip(symbols, places, strict=True)
    expression = nw.lit(last_place)
    for value, place in reversed(cases):
        expression = nw.when(symbol == value).then(nw.lit(place)).otherwise(expression)
    return expression.cast(nw.Int16)


def with_next(
    rows: EngineTable, keys: list[str], order: list[str], columns: dict[str, str]
) -> EngineTable:
    """Add each row's next values in the same history; null for the last.

    `columns` maps the name of each new column to that of the column whose next value it holds.

    A history is the rows with equal `keys`, sorted by the columns in `order`.
    """
    shifted = {new: nw.col(old).shift(-1) for new, old in columns.items()}
    if isinstance(rows, nw.LazyFrame):
        in_history = {new: value.over(*keys, order_by=order) for new, value in shifted.items()}
        return rows.with_columns(**in_history)
    same_keys = [nw.col(key) == nw.col(key).shift(-1) for key in keys]
    is_same_history = nw.all_horizontal(*same_keys, ignore_nulls=False)
    in_history = {new: nw.when(is_same_history).then(value) for new, value in shifted.items()}
    return rows.sort(*keys, *order).with_columns(**in_history)


def length_of(frame: EngineTable) -> int:
    """The number of rows, counted in the engine."""
    return int(collected(frame.select(nw.len())).iloc[0, 0])


def grouped(frame: EngineTable, names: list[str]) -> pd.DataFrame:
    """Return the distinct rows of the columns `names`, with their counts in the column `ROWS`."""
    return collected(frame.group_by(*names).agg(nw.len().alias(ROWS)))


def collected(frame: EngineTable) -> pd.DataFrame:
    """Run a query, and give its result in pandas under the columns' own names."""
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return to_pandas(eager).rename(columns=with_dots)
