"""Telling pandas tables from those of other engines.

An *engine* is a table library other than pandas: Polars, PyArrow, DuckDB or Spark.
"""

from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa

EngineTable: TypeAlias = nw.DataFrame[Any] | nw.LazyFrame[Any]

# The columns that define a pair.
RESERVED = ("id", "date", "rating", "next_date", "next_rating", "horizon")
# Spark and DuckDB take a dot in a name for a field of a struct, so this stands in for it.
_DOT = "\N{ONE DOT LEADER}"


def in_engine(X: Any) -> Any:
    """Wrap a Polars, PyArrow, DuckDB or Spark table in narwhals; return None for anything else.

    For DuckDB and Spark, dots in column names are replaced. `with_dots` restores them.
    """
    if isinstance(X, pd.DataFrame):
        return None
    frame = nw.from_native(X, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return None
    engine = frame.implementation
    misreads_dots = engine.is_spark_like() or engine.is_duckdb()
    if not misreads_dots or not any("." in name for name in X.columns):
        return frame

    renames = {name: name.replace(".", _DOT) for name in X.columns}
    if engine.is_spark_like():
        return nw.from_native(X.toDF(*renames.values()))
    selections = [f"{_quoted(old)} AS {_quoted(new)}" for old, new in renames.items()]
    return nw.from_native(X.project(", ".join(selections)))


def _quoted(name: str) -> str:
    """A column's name as SQL writes it."""
    escaped = name.replace('"', '""')
    return f'"{escaped}"'


def with_dots(name: str) -> str:
    """Restore the dots that `in_engine` replaced in a column's name."""
    return name.replace(_DOT, ".")


def in_memory(X: object) -> Any:
    """Convert another engine's eager table to pandas, leaving lazy tables and non-tables alone.

    In a pandas table, Arrow-backed columns whose missing values would be misread are converted.
    """
    if isinstance(X, pd.DataFrame):
        return _without_arrow_pitfalls(X)
    frame = in_engine(X)
    return to_pandas(frame) if isinstance(frame, nw.DataFrame) else X


def _without_arrow_pitfalls(table: pd.DataFrame) -> pd.DataFrame:
    """Convert the Arrow-backed columns whose missing values would be misread."""
    arrow_types = {
        name: dtype for name, dtype in table.dtypes.items() if isinstance(dtype, pd.ArrowDtype)
    }
    # Arrow's floats tell NaN from null, and both are missing to us.
    float_columns = [name for name, dtype in arrow_types.items() if dtype.kind == "f"]
    if float_columns:
        table = table.astype(dict.fromkeys(float_columns, float))
    # pandas 2.2 takes a null in an Arrow dictionary for its first value.
    for name, dtype in arrow_types.items():
        if pa.types.is_dictionary(dtype.pyarrow_dtype):
            table = table.copy(deep=False)
            table[name] = pa.array(table[name]).to_pandas().array
    return table


def to_pandas(frame: nw.DataFrame[Any]) -> pd.DataFrame:
    """Convert an eager narwhals frame to pandas, making each Enum an ordered categorical.

    An Enum's order may be that of a rating scale, and older Polars loses it in the conversion.
    """
    table = frame.to_pandas()
    for name, dtype in frame.schema.items():
        if dtype == nw.Enum:
            table[name] = table[name].cat.as_ordered()
    return table


def column_names(X: object) -> list[Any]:
    """The columns of any table, without reading its rows."""
    if isinstance(X, pd.DataFrame):
        return list(X.columns)
    frame = in_engine(X)
    if frame is None:
        return []
    return [with_dots(name) for name in frame.collect_schema().names()]


def without_step_names(X: object) -> Any:
    """Undo the prefix that a ColumnTransformer puts on `rating` and the other standard columns."""
    names = column_names(X)
    if "rating" in names:
        return X
    renames = {}
    for name in names:
        _, _, bare_name = str(name).rpartition("__")
        if bare_name in (*RESERVED, "end_date") and bare_name != name:
            renames[name] = bare_name
    if not renames:
        return X
    if isinstance(X, pd.DataFrame):
        return X.rename(columns=renames)
    return in_engine(X).rename(renames).to_native()
