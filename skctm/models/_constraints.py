"""What a user may tell `GeneratorEstimator` beforehand: the allowed moves, and a prior."""

from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from skctm._utils import MOST_STATES_LISTED, BoolArray, FloatArray, MatrixLike, Model, listing, warn
from skctm.base import refit, require_exponential, unwrap
from skctm.matrix import as_generator, as_numbers, off_diagonal
from skctm.models._continuous import GeneratorModel
from skctm.preprocessing import Observations, own_scale
from skctm.scale import RatingScale, ScaleLike, labelled, states_of


def allowed_moves(allowed: MatrixLike | None, scale: RatingScale) -> BoolArray:
    """Return a from × to mask of the direct moves that both the scale and `allowed` permit."""
    moves = states_of(scale).moves.copy()
    if allowed is not None:
        is_allowed = _aligned(allowed, scale, "allowed")
        if not np.isin(is_allowed, [0, 1]).all():
            raise ValueError("allowed must hold only True and False.")
        moves &= is_allowed.astype(bool)
    return moves


def scale_of_prior(prior: Model | MatrixLike | None) -> ScaleLike:
    """Return the prior's scale, or "auto" if it has none.

    Reading the data on that scale means that a small portfolio need not show every rating.
    """
    if isinstance(prior, FrozenEstimator):
        return _frozen_model(prior).scale_
    if isinstance(prior, GeneratorModel):
        return cast(ScaleLike, prior.count_options()["scale"])
    if isinstance(prior, pd.DataFrame) and not isinstance(prior.columns, pd.RangeIndex):
        return own_scale(prior.index.tolist(), prior.columns.tolist(), as_numbers(prior, "prior"))
    return "auto"


def prior_rates(prior: Model | MatrixLike, data: Observations) -> FloatArray:
    """Return the prior's rates per year, as from × to on the data's scale with a diagonal of 0.

    `prior` is an estimator to fit on the data, a frozen fitted one, or a generator table.
    """
    if not data.sized:
        raise ValueError(
            "A prior is weighed against the number of issuers, which this matrix does not give. "
            "Pass n_obs to fit_matrix."
        )
    table = prior
    if isinstance(prior, BaseEstimator):
        model = _fitted_prior(prior, data)
        require_exponential(model, "a prior")
        table = model.generator_
    as_numbers(table, "prior")  # refuses what is no table of finite numbers
    rates = _aligned(table, data.scale, "prior").astype(float)
    generator = as_generator(labelled(rates, data.scale), "prior")
    return off_diagonal(generator.values)


def _fitted_prior(prior: Model, data: Observations) -> GeneratorModel:
    """Return the model inside a frozen prior, or else a copy of the prior fitted on the data."""
    if isinstance(prior, FrozenEstimator):
        return _frozen_model(prior)
    model = _require_generator_model(prior, fitted=False)
    if hasattr(model, "generator_"):
        warn(
            "prior is fitted already, but is being fitted again on this data. To keep its "
            "rates, pass prior=FrozenEstimator(model); to refit it, pass an unfitted one."
        )
    fitted: GeneratorModel = refit(model, data)
    return fitted


def _frozen_model(prior: FrozenEstimator) -> GeneratorModel:
    """The fitted model inside a frozen prior."""
    return _require_generator_model(unwrap(prior)[0], fitted=True)


def _require_generator_model(model: object, *, fitted: bool) -> GeneratorModel:
    """Return `model` if it is a `GeneratorModel`, and a fitted one if `fitted`. Else refuse it."""
    if not isinstance(model, GeneratorModel) or (fitted and not hasattr(model, "generator_")):
        raise ValueError(
            "prior must be a TDSTEstimator or GeneratorEstimator, a fitted one in a "
            f"FrozenEstimator, or a generator table, and this {type(model).__name__} is none."
        )
    return model


def _aligned(table: MatrixLike, scale: RatingScale, name: str) -> NDArray[Any]:
    """Return the from × to argument `name` as a square array in the scale's order.

    The table may leave out the last row, or all the rows after the ratings. These are filled with
    0.
    """
    n_states = len(scale)
    state_names = listing(scale.states, MOST_STATES_LISTED)
    values = np.asarray(table)
    heights = (len(scale.ratings), n_states - 1, n_states)
    if values.ndim != 2 or values.shape[0] not in heights or values.shape[1] != n_states:
        raise ValueError(
            f"{name} has shape {values.shape}, but the scale has the {n_states} states "
            f"{state_names}. Give a row and a column for each, or pass scale=."
        )

    if isinstance(table, pd.DataFrame) and not isinstance(table.columns, pd.RangeIndex):
        states = states_of(scale)
        rows = states.positions(table.index.tolist(), name)
        columns = states.positions(table.columns.tolist(), name)
        has_leading_rows = sorted(rows) == list(range(len(rows)))
        if not has_leading_rows or len(set(columns)) < n_states:
            raise ValueError(f"{name} must name each of {state_names} once.")
    else:
        rows = np.arange(len(values))
        columns = np.arange(n_states)
    aligned = np.zeros((n_states, n_states), dtype=values.dtype)
    aligned[np.ix_(rows, columns)] = values
    return aligned
