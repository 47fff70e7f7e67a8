"""Finding the model inside scikit-learn's wrappers."""

from typing import Any, cast

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm._utils import Label, Model, TableLike
from skctm.base._model import BaseTransitionModel
from skctm.base._paths import ChainModel
from skctm.preprocessing import RatingEncoder, column_names, in_memory

# The columns that pairs have, and that a portfolio or a panel may lack.
_OF_PAIRS = ("id", "date", "next_date", "next_rating", "last_move", "years_in_rating")


def unwrap(estimator: Model, X: object = None, *, quotes: bool = False) -> tuple[Model, Any]:
    """Return the model inside a fitted pipeline or search, and `X` as that model receives it.

    With `quotes`, a model that is fitted to market quotes is accepted too.
    """
    wanted_class = ChainModel if quotes else BaseTransitionModel
    while not isinstance(estimator, wanted_class):
        if isinstance(estimator, Pipeline):
            if X is not None:
                X = _through_transformers(estimator, X)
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


def rating_column(estimator: Model) -> Label:
    """The column from which a fitted model, or the first encoder before it, reads ratings."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, FrozenEstimator):
        return rating_column(estimator.estimator)
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            name = rating_column(step)
            if name != "rating":
                return name
    elif isinstance(estimator, RatingEncoder):
        return estimator.rating
    return "rating"


def _through_transformers(pipeline: Pipeline, X: TableLike) -> TableLike:
    """Transform `X` by every step of a pipeline but the last."""
    for _, step in pipeline.steps[:-1]:
        if step not in (None, "passthrough"):
            X = _transformed(step, X)
    return X


def _transformed(step: Model, X: TableLike) -> TableLike:
    """Transform `X` by one step of a pipeline.

    A `ColumnTransformer` that was fitted on pairs demands their columns, which a portfolio or a
    panel lacks. Those columns are added as NaN, and dropped again from the result.
    """
    wanted = getattr(step, "feature_names_in_", ()) if isinstance(step, ColumnTransformer) else ()
    absent = [name for name in wanted if name in _OF_PAIRS and name not in column_names(X)]
    if not absent:
        return step.transform(X)
    padded = in_memory(X).assign(**dict.fromkeys(absent, np.nan))
    transformed = in_memory(step.transform(padded))
    # The step may have put a prefix and "__" before each name.
    padding = [name for name in transformed if name.rpartition("__")[2] in absent]
    return transformed.drop(columns=padding)


def innermost(estimator: Model) -> BaseTransitionModel:
    """Return the model inside a pipeline or search. Unlike `unwrap`, this needs no fit."""
    while not isinstance(estimator, BaseTransitionModel):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif hasattr(estimator, "estimator"):
            estimator = estimator.estimator
        else:
            model, _ = unwrap(estimator)
            return cast(BaseTransitionModel, model)
    return estimator
