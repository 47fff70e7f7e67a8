"""Telling pandas tables from those of other engines."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa

RESERVED = ("id", "date", "rating", "next_date", "next_rating", "horizon")
# Spark and DuckDB take a dot in a name for a field of a struct, so this stands in for it.
_DOT = "\N{ONE DOT LEADER}"


def in_engine(X: Any) -> Any:
    """A Polars, PyArrow, DuckDB or Spark table as narwhals sees it; None for anything else."""
    if isinstance(X, pd.DataFrame):
        return None
    frame = nw.from_native(X, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return None
    engine = frame.implementation
    if (engine.is_spark_like() or engine.is_duckdb()) and any("." in name for name in X.columns):
        names = {name: name.replace(".", _DOT) for name in X.columns}
        if engine.is_spark_like():
            return nw.from_native(X.toDF(*names.values()))
        quoted = ([name.replace('"', '""') for name in pair] for pair in names.items())
        return nw.from_native(X.project(", ".join(f'"{old}" AS "{new}"' for old, new in quoted)))
    return frame


def with_dots(name: str) -> str:
    """A column's own name, from that which `in_engine` gave it."""
    return name.replace(_DOT, ".")


def in_memory(X: Any) -> Any:
    """An eager table of another engine as pandas. Anything else stays as it is."""
    if isinstance(X, pd.DataFrame):
        arrow = {n: dtype for n, dtype in X.dtypes.items() if isinstance(dtype, pd.ArrowDtype)}
        # Arrow's floats tell NaN from null, and both are missing to us.
        if floats := [name for name, dtype in arrow.items() if dtype.kind == "f"]:
            X = X.astype(dict.fromkeys(floats, float))
        # pandas 2.2 takes a null in an Arrow dictionary for its first value.
        for name, dtype in arrow.items():
            if pa.types.is_dictionary(dtype.pyarrow_dtype):
                X = X.copy(deep=False)
                X[name] = pa.array(X[name]).to_pandas().array
        return X
    frame = in_engine(X)
    return to_pandas(frame) if isinstance(frame, nw.DataFrame) else X


def to_pandas(frame: Any) -> pd.DataFrame:
    """An eager narwhals frame. An Enum's order may be a scale, which older Polars loses."""
    table = frame.to_pandas()
    for name, dtype in frame.schema.items():
        if dtype == nw.Enum:
            table[name] = table[name].cat.as_ordered()
    return table


def column_names(X: Any) -> list[Any]:
    """The columns of any table, without reading its rows."""
    if isinstance(X, pd.DataFrame):
        return list(X.columns)
    frame = in_engine(X)
    return [] if frame is None else list(map(with_dots, frame.collect_schema().names()))


def without_step_names(X: Any) -> Any:
    """Undo the prefix that a ColumnTransformer puts on `rating` and the other standard columns."""
    if "rating" in (names := column_names(X)):
        return X
    bare = {name: str(name).rpartition("__")[2] for name in names}
    renames = {
        old: new for old, new in bare.items() if new in (*RESERVED, "end_date") and new != old
    }
    if not renames:
        return X
    if isinstance(X, pd.DataFrame):
        return X.rename(columns=renames)
    return in_engine(X).rename(renames).to_native()
