"""Finding the model inside scikit-learn's wrappers."""

from typing import Any, cast

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skctm.base._curves import MatrixModel
from skctm.base._model import BaseTransitionModel


def unwrap(estimator: Any, X: Any = None, *, quotes: bool = False) -> tuple[Any, Any]:
    """The model in a fitted pipeline or search, and `X` as that model would receive it.

    With `quotes`, it may also be a model that is fitted to market quotes.
    """
    while not isinstance(estimator, MatrixModel if quotes else BaseTransitionModel):
        if isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = estimator[:-1].transform(X)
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
