"""What a user may tell `GeneratorEstimator` beforehand: the allowed moves, and a prior."""

from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from skctm._utils import BoolArray, FloatArray, listing, warn
from skctm.base import refit, require_exponential, unwrap
from skctm.matrix import as_generator, as_numbers, off_diagonal
from skctm.models._continuous import GeneratorModel
from skctm.preprocessing import Observations, own_scale
from skctm.scale import RatingScale, ScaleLike, labelled, states_of


def _aligned(table: Any, scale: RatingScale, name: str) -> Any:
    """A from × to argument in the scale's order. Its default row may be left out."""
    n, n_ratings = len(scale), len(scale.ratings)
    values = np.asarray(table)
    if values.ndim != 2 or values.shape[0] not in (n_ratings, n - 1, n) or values.shape[1] != n:
        raise ValueError(
            f"{name} has shape {values.shape}, but the scale has the {n} states "
            f"{listing(scale.states, 22)}. Give a row and a column for each, or pass scale=."
        )
    rows, columns = np.arange(len(values)), np.arange(n)
    if isinstance(table, pd.DataFrame) and not isinstance(table.columns, pd.RangeIndex):
        rows, columns = (states_of(scale).positions(axis.tolist(), name) for axis in table.axes)
        if sorted(rows) != list(range(len(rows))) or len(set(columns)) < n:
            raise ValueError(f"{name} must name each of {listing(scale.states, 22)} once.")
    result = np.zeros((n, n), dtype=values.dtype)
    result[np.ix_(rows, columns)] = values
    return result


def allowed_moves(allowed: Any, scale: RatingScale) -> BoolArray:
    """The direct moves that may have a rate."""
    moves = states_of(scale).moves.copy()
    if allowed is not None:
        given = _aligned(allowed, scale, "allowed")
        if not np.isin(given, [0, 1]).all():
            raise ValueError("allowed must hold only True and False.")
        moves &= given.astype(bool)
    return moves


def scale_of_prior(prior: Any) -> ScaleLike:
    """The prior's own scale, so that a small portfolio need not show every rating."""
    if isinstance(prior, FrozenEstimator):
        return _generator_model(unwrap(prior)[0], fitted=True).scale_
    if isinstance(prior, GeneratorModel):
        return cast(ScaleLike, prior.count_options()["scale"])
    if isinstance(prior, pd.DataFrame) and not isinstance(prior.columns, pd.RangeIndex):
        return own_scale(prior.index.tolist(), prior.columns.tolist(), as_numbers(prior, "prior"))
    return "auto"


def prior_rates(prior: Any, data: Observations) -> FloatArray:
    """The prior's rates, from an estimator to fit on the counts, a frozen one, or a table."""
    if not data.sized:
        raise ValueError(
            "A prior is weighed against the number of issuers, which this matrix does not give. "
            "Pass n_obs to fit_matrix."
        )
    if isinstance(prior, FrozenEstimator):
        prior = _generator_model(unwrap(prior)[0], fitted=True)
    elif isinstance(prior, BaseEstimator):
        if hasattr(_generator_model(prior, fitted=False), "generator_"):
            warn(
                "prior is fitted already, but is being fitted again on this data. To keep its "
                "rates, pass prior=FrozenEstimator(model); to refit it, pass an unfitted one."
            )
        prior = refit(prior, data)
    if isinstance(prior, BaseEstimator):
        require_exponential(prior, "a prior")
        prior = prior.generator_
    as_numbers(prior, "prior")
    table = labelled(_aligned(prior, data.scale, "prior").astype(float), data.scale)
    return off_diagonal(as_generator(table, "prior").values)


def _generator_model(model: Any, *, fitted: bool) -> GeneratorModel:
    if not isinstance(model, GeneratorModel) or (fitted and not hasattr(model, "generator_")):
        raise ValueError(
            "prior must be a TDSTEstimator or GeneratorEstimator, a fitted one in a "
            f"FrozenEstimator, or a generator table, and this {type(model).__name__} is none."
        )
    return model
