"""Encoding models as JSON values, and decoding them.

Decoding builds only the types that this package lists, and the classes that the caller names.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from skctm._utils import Model, listing
from skctm.base import ChainModel, fitted_reading
from skctm.io._saving._containers import BUILDERS, taken_apart
from skctm.io._saving._schema import ESTIMATORS, counts_from_state, counts_to_state
from skctm.preprocessing import ObservationScheme, RatingEncoder, TransitionCounts


class UnknownClassError(ValueError):
    """A file holds a class that the caller did not name."""


def encode(value: object) -> Any:
    """Convert a value, and everything nested in it, to what JSON can hold.

    None, text, booleans and finite numbers stay as they are, and a list stays a list. Anything else
    becomes a dict with its kind under "type", and its encoded parts under their names.
    """
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    kind, parts = _kind_and_parts(value)
    encoded_parts = {name: encode(part) for name, part in parts.items()}
    return {"type": kind, **encoded_parts}


def _kind_and_parts(value: object) -> tuple[str, dict[str, Any]]:
    """Return the "type" under which a value is stored, and its parts by name, not yet encoded."""
    if isinstance(value, TransitionCounts):
        return "counts", counts_to_state(value)
    if isinstance(value, ObservationScheme):
        return "scheme", asdict(value)
    if isinstance(value, ChainModel | RatingEncoder):
        return "estimator", _estimator_parts(value)
    if type(value) is dict and _can_be_record(value):
        return "record", value
    return taken_apart(value)


def _can_be_record(entries: dict[Any, Any]) -> bool:
    """Whether a dict can be stored as a JSON object: its keys are text, and none is "type"."""
    return all(type(key) is str for key in entries) and "type" not in entries


def _estimator_parts(model: Model) -> dict[str, Any]:
    """Return an estimator's class name, parameters and state, which is None if it is unfitted.

    "custom" says that the class is not one of skctm's. Two parameters are replaced, as they cannot
    be stored: a function for `covariates` by the covariates that the fit read, and a random
    generator by None.
    """
    name = type(model).__name__
    is_custom = ESTIMATORS.get(name) is not type(model)
    is_fitted = hasattr(model, "scale_")

    parameters = model.get_params(deep=False)
    if is_fitted and callable(parameters.get("covariates")):  # a function is code
        parameters["covariates"] = fitted_reading(model).covariates
    if isinstance(parameters.get("random_state"), np.random.Generator | np.random.RandomState):
        parameters["random_state"] = None

    state = model.get_state() if is_fitted else None
    if is_custom and is_fitted:
        _check_nothing_is_lost(model, parameters, state)
    return {"name": name, "custom": is_custom, "parameters": parameters, "state": state}


def _check_nothing_is_lost(
    model: Model, parameters: dict[str, Any], state: dict[str, Any] | None
) -> None:
    """Refuse a model that would not get all its attributes back from its state."""
    restored = _built(type(model), parameters, state)
    lost = [attribute for attribute in vars(model) if attribute not in vars(restored)]
    if lost:
        raise ValueError(
            f"{type(model).__name__} would lose {listing(lost)} when loaded. Add them to its "
            "get_state and set_state."
        )


def _built(cls: type[Model], parameters: dict[str, Any], state: dict[str, Any] | None) -> Model:
    """Construct an estimator from its parameters, and restore its fitted state if it has one."""
    model = cls(**parameters)
    if state is not None:
        model.set_state(state)
    return model


def decode(value: object, classes: Mapping[str, type[Model]]) -> Any:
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
    if kind == "estimator":
        cls = _estimator_class(parts, classes)
        return _built(cls, parts["parameters"], parts["state"])
    return BUILDERS[kind](**parts)


def _estimator_class(parts: dict[str, Any], classes: Mapping[str, type[Model]]) -> type[Model]:
    """Return the class of a stored estimator: one of skctm's, or a custom one from `classes`."""
    is_custom = parts["custom"]
    name = parts["name"]
    if not is_custom:
        return ESTIMATORS[name]
    if name not in classes:
        raise UnknownClassError(
            f"it holds a {name!s:.60}, which is not one of skctm's classes. If you trust "
            f"the file, name the class: load_model(path, classes=[{name!s:.60}])."
        )
    return classes[name]
