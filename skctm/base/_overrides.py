"""Looking at what a model has, and at which of its methods a subclass has changed."""

from typing import Any, cast

import numpy as np
import pandas as pd

from skctm.matrix import to_transition_matrix
from skctm.scale import labelled

DEFAULT_OPTIONS: dict[str, Any] = {
    "scale": "auto",
    "sampling": "auto",
    "end": None,
    "freq": None,
    "by_period": False,
    "covariates": None,
    "horizon": 1.0,
}


def _depth(model: object, method: str) -> int:
    return next(i for i, cls in enumerate(type(model).__mro__) if method in vars(cls))


def overrides(model: object, method: str, *, past: str) -> bool:
    """Whether `method` was written in a subclass of the class that wrote the method `past`."""
    return _depth(model, method) < _depth(model, past)


def writes(model: object, method: str) -> bool:
    """Whether a model has its own version of a method, and not that of this package's bases."""
    return not type(model).__mro__[_depth(model, method)].__module__.startswith(f"{__package__}.")


def is_foreign(model: object, *methods: str) -> bool:
    """Whether any of a model's methods was written outside skctm."""
    classes = (type(model).__mro__[_depth(model, method)] for method in methods)
    return any(not cls.__module__.startswith("skctm.") for cls in classes)


def options_of(model: Any) -> dict[str, Any]:
    """A model's `count_options`, with the defaults for those that it leaves out."""
    return DEFAULT_OPTIONS | cast(dict[str, Any], model.count_options())


def generator_of(model: Any) -> pd.DataFrame | None:
    """The generator of a model or, if it scales that of another, of its `estimator_`."""
    base = getattr(model, "estimator_", model)
    generator = getattr(getattr(base, "estimator_", base), "generator_", None)
    if generator is None or isinstance(generator, pd.DataFrame):
        return generator
    return labelled(generator, model.scale_)


def require_exponential(model: Any, use: str) -> None:
    """Refuse to use a generator in place of a model whose matrices are not its exponentials."""
    if is_foreign(model, "transition_matrices"):
        implied = to_transition_matrix(generator_of(model), model.horizon)
        if not np.allclose(model.transition_matrix(), implied, atol=1e-6):
            raise ValueError(
                f"{type(model).__name__}'s transition_matrices are not the exponentials of a "
                f"generator_, and {use} would pass them by. Change generator_ in fit instead."
            )
