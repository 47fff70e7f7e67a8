"""Objects as JSON and back. Loading builds only the kinds that are listed, from plain values."""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm.io._saving._schema import ESTIMATORS, RECORDS
from skctm.models import CovariateTDST, TimeVaryingTDST
from skctm.scale import RatingScale

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def encode(value: Any) -> Any:
    """Plain JSON values stay as they are; anything else becomes an object with a "type"."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    kind, contents = _taken_apart(value)
    return {"type": kind, **contents}


def _taken_apart(value: Any) -> tuple[str, dict[str, Any]]:
    for kind, (cls, names) in RECORDS.items():
        if type(value) is cls:
            return kind, _attributes(value, names)
    for kind, (cls, names) in ESTIMATORS.items():
        if type(value) is cls:
            parameters = {name: encode(own) for name, own in _parameters(value).items()}
            return kind, {"parameters": parameters, "fitted": _attributes(value, names)}
    kind, contents = _container(value)
    return kind, {name: encode(own) for name, own in contents.items()}


def _attributes(value: Any, names: str) -> dict[str, Any]:
    return {
        name.strip("_"): encode(getattr(value, name))
        for name in names.split()
        if hasattr(value, name)
    }


def _parameters(model: Any) -> dict[str, Any]:
    parameters: dict[str, Any] = model.get_params(deep=False)
    if isinstance(model, CovariateTDST) and callable(model.covariates):  # a function is code
        parameters["covariates"] = list(model._features.levels)
    if isinstance(parameters.get("random_state"), np.random.Generator | np.random.RandomState):
        parameters["random_state"] = None
    return parameters


def _container(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, RatingScale):
        return "scale", value._arguments()
    if isinstance(value, FrozenEstimator):
        return "frozen", {"estimator": value.estimator}
    if isinstance(value, Pipeline):
        return "pipeline", {"steps": list(value.steps)}
    if isinstance(value, pd.DataFrame):
        columns = [_values(own) for _, own in value.items()]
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
        f"A {type(value).__name__} cannot be stored without code. save_model takes skctm's own "
        "estimators and pipelines of them: save a search's best_estimator_, or a pipeline's last "
        "step."
    )


def _values(column: pd.Series) -> Any:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubO"
    return column.to_numpy() if plain else column.tolist()


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind in ESTIMATORS:
        return _estimator(*ESTIMATORS[kind], value["parameters"], value["fitted"])
    contents = {name: decode(own) for name, own in value.items() if name != "type"}
    if kind in RECORDS:
        cls, names = RECORDS[kind]
        return cls(**{name: contents[name.strip("_")] for name in names.split()})
    return _BUILDERS[kind](**contents)


def _estimator(cls: Any, names: str, parameters: dict[str, Any], fitted: dict[str, Any]) -> Any:
    model = cls(**{name: decode(own) for name, own in parameters.items()})
    for name in names.split():
        if name.strip("_") in fitted:
            setattr(model, name, decode(fitted[name.strip("_")]))
    if isinstance(model, TimeVaryingTDST) and fitted:
        model._restore_dynamics()
    return model


def _series(index: pd.Index, name: Any, values: Any) -> pd.Series:
    return pd.Series(values, index, getattr(values, "dtype", None), name)


def _table(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({i: _series(rows, None, own) for i, own in enumerate(values)}, rows)
    return table.set_axis(index).set_axis(columns, axis=1)


def _array(dtype: str, shape: list[int], values: list[Any]) -> Any:
    return np.array(
        values, dtype={name: name for name in (*_DTYPES.values(), "object")}[dtype]
    ).reshape(shape)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "scale": lambda **arguments: RatingScale._from_arguments(arguments),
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
