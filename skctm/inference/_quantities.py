"""The things that an interval can be asked for."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import check_choice
from skctm.models import CohortEstimator, CovariateTDST, GeneratorEstimator, TimeVaryingTDST
from skctm.preprocessing import TransitionCounts

QUANTITIES = ("transition_matrix", "generator", "default_curve", "parameters")


def quantity(model: Any, of: str, t: Any) -> pd.DataFrame | pd.Series:
    """A fitted model's own value of a quantity."""
    check_choice("of", of, QUANTITIES)
    if of == "transition_matrix":
        return model.transition_matrix(t)
    if of == "default_curve":
        return model.default_curve(getattr(model, "horizon", 1.0) if t is None else t)
    if t is not None:
        raise ValueError(f'of="{of}" has no horizon. Leave out t.')
    if of == "parameters":
        return _parameters(model)
    if isinstance(model, CohortEstimator):
        raise ValueError("A cohort matrix has no generator. Use GeneratorEstimator.")
    return getattr(model, "estimator_", model).generator_.copy()


def _parameters(model: Any) -> pd.DataFrame | pd.Series:
    if isinstance(model, CovariateTDST):
        return model.coef_.copy()
    if isinstance(model, TimeVaryingTDST):
        return model._coefficients()
    if isinstance(model, CohortEstimator):
        return model.transition_matrix(model.period_).stack(future_stack=True)
    if isinstance(model, GeneratorEstimator):
        return model.generator_.stack(future_stack=True)[model._allowed.ravel()]
    family = model._family
    unpacked, ratings = family.unpack(model._parameters), family.scale.ratings
    values = {
        f"{kind} {ratings[knot]}": rates[knot]
        for kind, rates, knots in zip(
            ("upgrade", "downgrade", "jump"), unpacked, family.knots, strict=False
        )
        for knot in knots
    }
    values |= dict([("beta", unpacked.beta), ("gamma", unpacked.gamma)][: family.n_clock])
    values |= {
        name: getattr(model, f"{name}_") for name in ("sigma", "x0") if hasattr(model, f"{name}_")
    }
    return pd.Series(values, dtype=float).rename_axis("parameter")


def shaped_like(estimate: pd.DataFrame | pd.Series, values: Any) -> pd.DataFrame | pd.Series:
    """Put an estimate's labels on other values."""
    return type(estimate)(np.reshape(values, estimate.shape), *estimate.axes)


def sized_counts(model: Any) -> TransitionCounts:
    """The counts behind a fit, which must be numbers of issuers."""
    counts: TransitionCounts | None = getattr(model, "counts_", None)
    if counts is None or not counts._sized:
        raise ValueError(
            "This model was not told how many issuers stand behind it. Fit it on histories or "
            "counts, or pass n_obs, the issuers in each row, with the matrix."
        )
    return counts
