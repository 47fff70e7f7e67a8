"""Fitting a model again, by the fastest way that still runs its own `fit`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skctm._utils import Model
from skctm.base._model import BaseTransitionModel
from skctm.base._overrides import alters, fitted_reading, overrides, writes
from skctm.preprocessing import Observations, ObservationScheme, TransitionCounts

_IS_PART = ContextVar("is_part", default=False)


def takes_counts(model: object) -> bool:
    """Whether `fit_counts` may stand in for `fit`, in this model and in those that it fits."""
    if not isinstance(model, BaseTransitionModel) or not writes(model, "fit_counts"):
        return False
    return not overrides(model, "fit", past="fit_counts") and parts_take_counts(model)


def parts_take_counts(model: BaseTransitionModel) -> bool:
    """Say whether `takes_counts` holds for every model among this model's parameters."""
    parameters = [value for name, value in vars(model).items() if not name.endswith("_")]
    parts = [value for value in parameters if isinstance(value, BaseTransitionModel)]
    return all(takes_counts(part) for part in parts)


@contextmanager
def as_part() -> Iterator[None]:
    """Mark the fits within as parts of a larger job, such as an outer fit or a bootstrap.

    Such fits leave the checks of the data and of the fit to that job.
    """
    token = _IS_PART.set(True)
    try:
        yield
    finally:
        _IS_PART.reset(token)


def is_part() -> bool:
    """Say whether the running fit is inside `as_part`."""
    return _IS_PART.get()


@as_part()
def refit(model: Model, data: Observations) -> Model:
    """Fit a clone of `model` on `data`, by `fit_counts` if possible and else by `fit`.

    `fit` gets the original rows if `data` still holds them, and otherwise pairs rebuilt from it.
    """
    if takes_counts(model):
        return clone(model).fit_counts(TransitionCounts(data))
    X, weight = data.table or data.as_pairs()
    if data.table is None and (weight % 1 == 0).all():
        # Repeated rows suit even a fit that has no weights.
        X = X.loc[X.index.repeat(weight.astype(np.int64))].reset_index(drop=True)
        weight = None
    if weight is None:
        return clone(model).fit(X)
    return clone(model).fit(X, sample_weight=weight)


def set_reading(model: Model, **settings: object) -> None:
    """Set options for reading data, such as `sampling`, on a model and any inner `estimator`.

    The models are changed in place. A setting that a model does not have is skipped.
    """
    parameters = model.get_params(deep=False)
    applicable = {name: value for name, value in settings.items() if name in parameters}
    sampling = applicable.get("sampling")
    if isinstance(sampling, ObservationScheme) and alters(model, "fit"):
        applicable["sampling"] = sampling.sampling  # a user's fit may accept only a string
    model.set_params(**applicable)

    if "estimator" not in parameters:
        return
    inner = parameters["estimator"]
    if isinstance(inner, BaseTransitionModel):
        set_reading(inner, **settings)
    elif not isinstance(inner, FrozenEstimator):
        nested = {f"estimator__{name}": value for name, value in settings.items()}
        with suppress(ValueError, AttributeError):  # it has no such settings
            model.set_params(**nested)


def settled_copy(model: BaseTransitionModel) -> Model:
    """Clone a fitted model, fixing its `sampling` to the scheme by which it read its panel."""
    copy = clone(model)
    scheme = fitted_reading(model).scheme
    if scheme is not None and not scheme.of_pairs:
        set_reading(copy, sampling=scheme)
    return copy
