"""Looking at what a model has, and at which of its methods a subclass has changed."""

from typing import Any

import pandas as pd


def _depth(model: object, method: str) -> int:
    return next(i for i, cls in enumerate(type(model).__mro__) if method in vars(cls))


def overrides(model: object, method: str, *, past: str) -> bool:
    """Whether `method` was written in a subclass of the class that wrote the method `past`."""
    return _depth(model, method) < _depth(model, past)


def writes(model: object, method: str) -> bool:
    """Whether a model has its own version of a method, and not that of this package's bases."""
    return not type(model).__mro__[_depth(model, method)].__module__.startswith(f"{__package__}.")


def generator_of(model: Any) -> pd.DataFrame | None:
    """The generator of a model or, if it scales that of another, of its `estimator_`."""
    return getattr(getattr(model, "estimator_", model), "generator_", None)
