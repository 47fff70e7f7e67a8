"""Finding the model inside scikit-learn's wrappers."""

from typing import Any, cast

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm.base._model import BaseTransitionModel
from skctm.base._paths import ChainModel
from skctm.preprocessing import RatingEncoder, column_names, in_memory

_OF_PAIRS = ("id", "date", "next_date", "next_rating", "last_move", "years_in_rating")


def unwrap(estimator: Any, X: Any = None, *, quotes: bool = False) -> tuple[Any, Any]:
    """The model in a fitted pipeline or search, and `X` as that model would receive it.

    With `quotes`, it may also be a model that is fitted to market quotes.
    """
    while not isinstance(estimator, ChainModel if quotes else BaseTransitionModel):
        if isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1] if X is not None else ():
                X = X if step in (None, "passthrough") else _transformed(step, X)
            estimator = estimator[-1]
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(
                "Expected one of skctm's models, or a pipeline or fitted search that ends in one, "
                f"not a {type(estimator).__name__}. Derive a model of your own from "
                "skctm.base.BaseTransitionModel."
            )
    return estimator, X


def rating_column(estimator: Any) -> Any:
    """The column from which a fitted model, or the first encoder before it, reads ratings."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, FrozenEstimator):
        return rating_column(estimator.estimator)
    if isinstance(estimator, Pipeline):
        names = (rating_column(step) for _, step in estimator.steps)
        return next((name for name in names if name != "rating"), "rating")
    return estimator.rating if isinstance(estimator, RatingEncoder) else "rating"


def _transformed(step: Any, X: Any) -> Any:
    """A step that was fitted on pairs wants their columns, which a portfolio or a panel lacks."""
    wanted = getattr(step, "feature_names_in_", ()) if isinstance(step, ColumnTransformer) else ()
    absent = [name for name in wanted if name in _OF_PAIRS and name not in column_names(X)]
    if not absent:
        return step.transform(X)
    found = in_memory(step.transform(in_memory(X).assign(**dict.fromkeys(absent, np.nan))))
    return found.drop(columns=[name for name in found if name.rpartition("__")[2] in absent])


def innermost(estimator: Any) -> BaseTransitionModel:
    """The model in a pipeline or search that need not be fitted."""
    while not isinstance(estimator, BaseTransitionModel):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif hasattr(estimator, "estimator"):
            estimator = estimator.estimator
        else:
            return cast(BaseTransitionModel, unwrap(estimator)[0])
    return estimator
