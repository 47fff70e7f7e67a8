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
    """The same of the models among its parameters."""
    parameters = [value for name, value in vars(model).items() if not name.endswith("_")]
    parts = [value for value in parameters if isinstance(value, BaseTransitionModel)]
    return all(takes_counts(part) for part in parts)


@contextmanager
def as_part() -> Iterator[None]:
    """A context for fits that serve another, and so leave the checks of data and fit to it."""
    token = _IS_PART.set(True)
    try:
        yield
    finally:
        _IS_PART.reset(token)


def is_part() -> bool:
    """Whether the running fit serves another."""
    return _IS_PART.get()


@as_part()
def refit(model: Model, data: Observations) -> Model:
    """A copy of a model, fitted on observations like its own."""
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
    """Set those of the settings that a model has, or that the model which it is built on has."""
    parameters = model.get_params(deep=False)
    applicable = {name: value for name, value in settings.items() if name in parameters}
    sampling = applicable.get("sampling")
    if isinstance(sampling, ObservationScheme) and alters(model, "fit"):
        applicable["sampling"] = sampling.sampling  # a user's fit may know only the names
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
    """An unfitted copy of a fitted model, which will read a panel by the same scheme."""
    copy = clone(model)
    scheme = fitted_reading(model).scheme
    if scheme is not None and not scheme.of_pairs:
        set_reading(copy, sampling=scheme)
    return copy
