"""The parts of queries that every engine runs alike. A date in them is the number yyyymmdd."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import FloatArray, warn
from skctm.preprocessing._table._calendar import MONTH, SLIP, Times
from skctm.preprocessing._table._columns import agency_column, as_times
from skctm.preprocessing._table._frames import to_pandas, with_dots

ROWS = "skctm_rows"


def as_plain(name: str, schema: Any) -> Any:
    """A column as whole numbers, floats, bytes or text, in which NaN is missing, as in pandas."""
    column, dtype = nw.col(name), schema[name]
    if dtype.is_float():
        return column.fill_nan(None)
    return column if dtype.is_numeric() or dtype == nw.Binary else column.cast(nw.String)


def as_symbol(name: str, schema: Any) -> Any:
    """Ratings as text or as floats, which come back from every engine as they went in."""
    plain = as_plain(name, schema)
    return plain.cast(nw.Float64) if schema[name].is_numeric() else plain.cast(nw.String)


def history_keys(schema: Any) -> dict[str, Any]:
    """The `id` and any `agency`, which may be missing."""
    if (agency := agency_column(schema.names())) is None:
        return {"id": as_plain("id", schema)}
    return {
        "id": as_plain("id", schema),
        "agency": as_symbol(agency, schema).cast(nw.String).fill_null(ROWS),
    }


def warn_of_zone(frame: Any, name: str) -> None:
    """Two engines keep only the instant of a time with a zone, and not the day that was written."""
    zone, engine = getattr(frame.collect_schema()[name], "time_zone", None), frame.implementation
    if zone and (engine.is_duckdb() or engine.is_spark_like()):
        who, how = (
            ("DuckDB", "SET TimeZone")
            if engine.is_duckdb()
            else ("Spark", "set spark.sql.session.timeZone")
        )
        warn(
            f"{who} keeps no time zone with a date, so the days are those of {zone}. If the "
            f"ratings were dated elsewhere, {how}, or cast the column to DATE."
        )


def date_number(frame: Any, name: str) -> tuple[Any, bool]:
    """The date as yyyymmdd, or as the number of years that it is; and whether it was a date."""
    date, dtype = nw.col(name), frame.collect_schema()[name]
    if dtype.is_numeric():
        return date.cast(nw.Float64).fill_nan(None), False
    if dtype in (nw.Date, nw.Datetime):
        warn_of_zone(frame, name)
        year, month, day = (
            part.cast(nw.Int32) for part in (date.dt.year(), date.dt.month(), date.dt.day())
        )
        return year * 10_000 + month * 100 + day, True
    # Arrow's date64, and a column of nothing but nulls, are unknown types that read well as text.
    if dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Unknown):
        raise ValueError(f"The column {name!r} has the type {dtype}. Convert it to dates.")
    date = date.cast(nw.String).str.slice(0, 11)
    texts = grouped(frame.select(date), [name])[name].dropna().astype(str)
    if len(odd := texts[~texts.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]?|\d{8}|")]):
        raise ValueError(
            f"The column {name!r} holds {odd.iloc[0]!r}, which is not of the form 2019-12-31. "
            "Convert it to dates."
        )
    digits = date.str.replace_all("-", "", literal=True).str.slice(0, 8)
    return nw.when(digits != "").then(digits).cast(nw.Int32), True


def refuse_if_unsteady(query: Any, first: pd.DataFrame) -> None:
    """Run a lazy query again, which must give what it `first` gave, in any order."""
    if not isinstance(query, nw.LazyFrame):
        return
    one, other = (
        np.sort(pd.util.hash_pandas_object(rows, index=False)) for rows in (first, collected(query))
    )
    if not np.array_equal(one, other):
        raise ValueError(
            "X gives other rows each time that it is read, as a sample or a limit without an order "
            "does, and counting reads it several times. Save it to a table or a file first."
        )


def number_times(numbers: FloatArray, dated: bool) -> Times:
    """The inverse of `date_number`."""
    distinct, which = np.unique(numbers, return_inverse=True)
    values = (
        pd.Index([f"{int(number):08}" for number in distinct], dtype=object)
        if dated
        else pd.Index(distinct)
    )
    return as_times(values, "The column 'date'")[which] if len(distinct) else Times(numbers, dated)


def day_number(name: str, dated: bool) -> Any:
    """A date in days of which a month has 30, as `to_days` counts them."""
    date = nw.col(name)
    if dated:
        return (
            (date // 10_000 * 12 + date // 100 % 100 - 1) * MONTH
            + date % 100
            - (date % 100 > MONTH).cast(nw.Int32)
        )
    return (date * (12 * MONTH) - 0.5).ceil().cast(nw.Int64)


def length_of(frame: Any) -> int:
    return int(collected(frame.select(nw.len())).iloc[0, 0])


def month_number(dated: bool, *, snap: bool) -> Any:
    """The month end that each row leads to, as `to_months` counts them."""
    start = nw.col("start")
    if dated:
        month = start // 10_000 * 12 + start // 100 % 100
        return month - (start % 100 <= 1 + SLIP).cast(nw.Int32) if snap else month
    return ((start * 12).round(0) if snap else (start * 12 - 5e-10).ceil()).cast(nw.Int64)


def symbol_places(frame: Any, symbols: list[Any], places: list[int]) -> Any:
    symbol = nw.col("symbol")
    if frame.implementation.is_polars() or frame.implementation.is_pyarrow():
        return symbol.replace_strict(symbols, places, return_dtype=nw.Int16)
    place: Any = nw.lit(places[-1])
    for text, code in zip(symbols[-2::-1], places[-2::-1], strict=True):
        place = nw.when(symbol == text).then(nw.lit(code)).otherwise(place)
    return place.cast(nw.Int16)


def with_next(rows: Any, keys: list[str], order: list[str], columns: dict[str, str]) -> Any:
    """Add each row's next values in the same history; null for the last."""
    if isinstance(rows, nw.LazyFrame):
        return rows.with_columns(
            **{
                new: nw.col(old).shift(-1).over(*keys, order_by=order)
                for new, old in columns.items()
            }
        )
    same = nw.all_horizontal(
        *(nw.col(key) == nw.col(key).shift(-1) for key in keys), ignore_nulls=False
    )
    return rows.sort(*keys, *order).with_columns(
        **{new: nw.when(same).then(nw.col(old).shift(-1)) for new, old in columns.items()}
    )


def grouped(frame: Any, names: list[str]) -> pd.DataFrame:
    return collected(frame.group_by(*names).agg(nw.len().alias(ROWS)))


def collected(frame: Any) -> pd.DataFrame:
    table = to_pandas(frame.collect() if isinstance(frame, nw.LazyFrame) else frame)
    return table.rename(columns=with_dots)
