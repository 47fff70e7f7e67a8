"""Plain values, arrays and tables as JSON and back. Every format writes these in the same way."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm._utils import Label
from skctm.scale import RatingScale, scale_arguments, scale_from_arguments

_DTYPE_BY_KIND = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_STORED_DTYPES = (*_DTYPE_BY_KIND.values(), "object")


def taken_apart(value: object) -> tuple[str, dict[str, Any]]:
    """Split a value into the name of its kind, and the parts from which it can be rebuilt.

    Return `(kind, parts)`, where `BUILDERS[kind](**parts)` rebuilds the value. The parts may need
    taking apart in turn. A range or a set comes back as a tuple, and NaT or NA as NaN.
    """
    if isinstance(value, RatingScale):
        return "scale", scale_arguments(value)
    if isinstance(value, FrozenEstimator):
        return "frozen", {"estimator": value.estimator}
    if isinstance(value, Pipeline):
        return "pipeline", {"steps": list(value.steps)}
    if isinstance(value, pd.DataFrame):
        columns = [_column_values(column) for _, column in value.items()]
        return "table", {"index": value.index, "columns": value.columns, "values": columns}
    if isinstance(value, pd.Series):
        values = _column_values(value)
        return "series", {"index": value.index, "name": value.name, "values": values}
    if isinstance(value, pd.RangeIndex) and value.start == 0 and value.step == 1:
        return "positions", {"length": len(value), "name": value.name}
    if isinstance(value, pd.Index):
        return "index", {
            "values": value.tolist(),
            "names": list(value.names),
            "object": value.dtype == object,
        }
    if isinstance(value, np.ndarray):
        return "array", {
            "dtype": _DTYPE_BY_KIND.get(value.dtype.kind, "object"),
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


def _column_values(column: pd.Series) -> Any:
    """Return a column of NumPy numbers, booleans or objects as an array, and others as a list."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubO":
        return column.to_numpy()
    return column.tolist()


def _series(index: pd.Index, name: Label, values: NDArray[Any] | list[Any]) -> pd.Series:
    dtype = getattr(values, "dtype", None)
    return pd.Series(values, index=index, dtype=dtype, name=name)


def _table(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    # Labels may repeat, so the table is put together by position and labelled afterwards.
    rows = pd.RangeIndex(len(index))
    by_position = {position: _series(rows, None, column) for position, column in enumerate(values)}
    table = pd.DataFrame(by_position, index=rows)
    return table.set_axis(index).set_axis(columns, axis=1)


def _index(values: list[Label], names: list[Label], object: bool) -> pd.Index:
    """Rebuild an index. `object` says whether its dtype was object, and is a key in the file."""
    has_one_level = len(names) == 1
    dtype = "O" if object and has_one_level else None
    return pd.Index(values, dtype=dtype).set_names(names)


def _array(dtype: str, shape: list[int], values: list[Any]) -> NDArray[Any]:
    if dtype not in _STORED_DTYPES:
        raise KeyError(dtype)
    return np.array(values, dtype=dtype).reshape(shape)


# The names of each builder's arguments are the keys in the file.
BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "scale": lambda **arguments: scale_from_arguments(arguments),
    "frozen": FrozenEstimator,
    "pipeline": lambda steps: Pipeline(steps),
    "table": _table,
    "series": _series,
    "positions": lambda length, name: pd.RangeIndex(length, name=name),
    "index": _index,
    "array": _array,
    "period": lambda start, freq: pd.Period(pd.Timestamp(start), freq),
    "time": lambda value: pd.Timestamp(value),
    "dict": lambda items: dict(items),
    "tuple": lambda items: tuple(items),
}
