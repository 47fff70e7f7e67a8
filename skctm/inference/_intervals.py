"""Intervals from the counts and the information matrix."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, Model, Numbers, check_level, one_thread
from skctm.base import has_bounds, lacking, unwrap
from skctm.inference._quantities import quantity, shaped_like
from skctm.inference._results import Intervals
from skctm.scale import states_of


def confidence_intervals(
    model: Model, of: str = "transition_matrix", t: Numbers | None = None, level: float = 0.95
) -> Intervals:
    """Give an interval for each of a fitted model's numbers.

    Issuers are taken to be independent, and weights to be numbers of issuers. That leaves out the
    credit cycle, which ``bootstrap(..., by="period")`` takes in.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Fitted on histories, counts, or a matrix with `n_obs`.
    of : {"transition_matrix", "generator", "default_curve", "parameters"}
        The quantity. The default curve is cumulative.
    t : float or array-like, optional
        The horizon, or the times of the curve. By default the model's `horizon`.
    level : float, default=0.95
        The coverage of each interval on its own.

    Returns
    -------
    Intervals
        `estimate`, `lower` and `upper`, labelled like the quantity, and the `method`. A number
        that the data does not identify gets its whole range, and `method` counts those.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> model = CohortEstimator().fit_matrix([[45, 5, 0], [2, 40, 8]])
    >>> confidence_intervals(model).upper.round(4).iloc[0].tolist()
    [0.9667, 0.2181, 0.0711]
    """
    level = check_level(level)
    model, _ = unwrap(model)
    check_is_fitted(model)
    estimate = quantity(model, of, t)
    times = _horizons(model, of, t, estimate)
    if len(times) and not has_bounds(model):
        raise lacking(model, "confidence_bounds(of, times, level)", "its errors need bootstrap()")
    with one_thread():
        lower, upper, method = model.confidence_bounds(of, times, level)
    if of == "default_curve":
        lower = _as_default_curve(lower, model, len(estimate))
        upper = _as_default_curve(upper, model, len(estimate))

    # An interval always holds its estimate.
    values = estimate.to_numpy().ravel()
    lower = np.minimum(np.ravel(lower), values)
    upper = np.maximum(np.ravel(upper), values)
    n_unidentified = int((np.isinf(lower) | np.isinf(upper)).sum())
    if n_unidentified:
        method += f"; {n_unidentified:,} not identified by the data"
    return Intervals(
        estimate, shaped_like(estimate, lower), shaped_like(estimate, upper), level, method
    )


def _horizons(model: Model, of: str, t: Any, estimate: pd.DataFrame | pd.Series) -> FloatArray:
    """The times at which a quantity is taken. A generator and parameters have none."""
    if of == "default_curve":
        return np.asarray(estimate.columns, dtype=float)
    if of == "transition_matrix":
        return np.array([float(model.horizon if t is None else t)])
    return np.zeros(0)


def _as_default_curve(matrices: FloatArray, model: Model, n_rows: int) -> FloatArray:
    """Turn bounds on the matrices (time × from × to) into bounds on the default curve.

    The result is rating × time, padded with rows of zeros up to `n_rows`.
    """
    curve, _ = states_of(model.scale_).default_and_survival(np.asarray(matrices))
    return np.pad(curve, [(0, n_rows - len(curve)), (0, 0)])
