"""Plain values, arrays and tables as JSON and back. Every format writes these in the same way."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm.scale import RatingScale, scale_arguments, scale_from_arguments

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def taken_apart(value: Any) -> tuple[str, dict[str, Any]]:
    """The kind of a container, and the parts that `BUILDERS` makes it from."""
    if isinstance(value, RatingScale):
        return "scale", scale_arguments(value)
    if isinstance(value, FrozenEstimator):
        return "frozen", {"estimator": value.estimator}
    if isinstance(value, Pipeline):
        return "pipeline", {"steps": list(value.steps)}
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "table", {"index": value.index, "columns": value.columns, "values": columns}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "name": value.name, "values": _values(value)}
    if isinstance(value, pd.RangeIndex) and value.start == 0 and value.step == 1:
        return "positions", {"length": len(value), "name": value.name}
    if isinstance(value, pd.Index):
        return "index", {
            "values": value.tolist(),
            "names": list(value.names),
            "object": value.dtype == object,
        }
    if isinstance(value, np.ndarray):
        dtype = _DTYPES.get(value.dtype.kind, "object")
        return "array", {
            "dtype": dtype,
            "shape": list(value.shape),
            "values": value.ravel().tolist(),
        }
    if value is pd.NaT or value is pd.NA:
        return "float", {"value": "nan"}
    if isinstance(value, pd.Period):
        return "period", {"start": value.start_time.isoformat(), "freq": value.freqstr}
    if isinstance(value, datetime.date | np.datetime64):
        return "time", {"value": pd.Timestamp(value).isoformat()}
    if isinstance(value, Mapping):
        return "dict", {"items": [list(item) for item in value.items()]}
    if isinstance(value, tuple | range | set):
        return "tuple", {"items": list(value)}
    raise ValueError(
        f"A {type(value).__name__} cannot be stored without code. save_model takes models and "
        "pipelines of them: save a search's best_estimator_, or a pipeline's last step."
    )


def _values(column: pd.Series) -> Any:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubO"
    return column.to_numpy() if plain else column.tolist()


def _series(index: pd.Index, name: Any, values: Any) -> pd.Series:
    return pd.Series(values, index, getattr(values, "dtype", None), name)


def _table(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({i: _series(rows, None, column) for i, column in enumerate(values)}, rows)
    return table.set_axis(index).set_axis(columns, axis=1)


def _array(dtype: str, shape: list[int], values: list[Any]) -> Any:
    return np.array(
        values, dtype={name: name for name in (*_DTYPES.values(), "object")}[dtype]
    ).reshape(shape)


BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "scale": lambda **arguments: scale_from_arguments(arguments),
    "frozen": FrozenEstimator,
    "pipeline": lambda steps: Pipeline(steps),
    "table": _table,
    "series": _series,
    "positions": lambda length, name: pd.RangeIndex(length, name=name),
    "index": lambda values, names, object: pd.Index(
        values, "O" if object and len(names) == 1 else None
    ).set_names(names),
    "array": _array,
    "period": lambda start, freq: pd.Period(pd.Timestamp(start), freq),
    "time": lambda value: pd.Timestamp(value),
    "dict": lambda items: dict(items),
    "tuple": lambda items: tuple(items),
}
