"""Models as JSON and back. Loading builds only listed kinds, and classes that the caller names."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from skctm._utils import listing
from skctm.base import ChainModel, fitted_reading
from skctm.io._saving._containers import BUILDERS, taken_apart
from skctm.io._saving._schema import ESTIMATORS, counts_from_state, counts_to_state
from skctm.preprocessing import ObservationScheme, RatingEncoder, TransitionCounts


class UnknownClassError(ValueError):
    """A file holds a class that the caller did not name."""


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
    if isinstance(value, TransitionCounts):
        kind, parts = "counts", counts_to_state(value)
    elif isinstance(value, ObservationScheme):
        kind, parts = "scheme", asdict(value)
    elif isinstance(value, ChainModel | RatingEncoder):
        kind, parts = "estimator", _estimator_parts(value)
    elif type(value) is dict and all(type(key) is str for key in value) and "type" not in value:
        kind, parts = "record", value
    else:
        kind, parts = taken_apart(value)
    return {"type": kind, **{name: encode(part) for name, part in parts.items()}}


def _estimator_parts(model: Any) -> dict[str, Any]:
    name, parameters = type(model).__name__, model.get_params(deep=False)
    fitted, custom = hasattr(model, "scale_"), ESTIMATORS.get(name) is not type(model)
    if fitted and callable(parameters.get("covariates")):  # a function is code
        parameters["covariates"] = fitted_reading(model).covariates
    if isinstance(parameters.get("random_state"), np.random.Generator | np.random.RandomState):
        parameters["random_state"] = None
    parts = {"name": name, "custom": custom, "parameters": parameters}
    parts["state"] = model.get_state() if fitted else None
    if custom and fitted:
        restored = vars(_built(type(model), parameters, parts["state"]))
        if lost := [attribute for attribute in vars(model) if attribute not in restored]:
            raise ValueError(
                f"{name} would lose {listing(lost)} when loaded. Add them to its get_state and "
                "set_state."
            )
    return parts


def _built(cls: Any, parameters: dict[str, Any], state: dict[str, Any] | None) -> Any:
    model = cls(**parameters)
    if state is not None:
        model.set_state(state)
    return model


def decode(value: Any, classes: Mapping[str, Any]) -> Any:
    """The inverse of `encode`, given the caller's own classes by name."""
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    parts = {name: decode(part, classes) for name, part in value.items() if name != "type"}
    if kind == "scheme":
        return ObservationScheme(**parts)
    if kind == "record":
        return parts
    if kind == "counts":
        return counts_from_state(**parts)
    if kind != "estimator":
        return BUILDERS[kind](**parts)
    if parts["custom"] and parts["name"] not in classes:
        raise UnknownClassError(
            f"it holds a {parts['name']!s:.60}, which is not one of skctm's classes. If you trust "
            f"the file, name the class: load_model(path, classes=[{parts['name']!s:.60}])."
        )
    cls = (classes if parts["custom"] else ESTIMATORS)[parts["name"]]
    return _built(cls, parts["parameters"], parts["state"])
