"""Intervals from the counts and the information matrix."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skctm._utils import check_level, one_thread
from skctm.base import has_bounds, lacking, unwrap
from skctm.inference._quantities import quantity, shaped_like
from skctm.inference._results import Intervals
from skctm.scale import states_of


def confidence_intervals(
    model: Any, of: str = "transition_matrix", t: Any = None, level: float = 0.95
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
    level, model = check_level(level), unwrap(model)[0]
    check_is_fitted(model)
    estimate, times = quantity(model, of, t), np.zeros(0)
    if of == "default_curve":
        times = estimate.columns.to_numpy(dtype=float)
    elif of == "transition_matrix":
        times = np.array([float(model.horizon if t is None else t)])
    if len(times) and not has_bounds(model):
        raise lacking(model, "confidence_bounds(of, times, level)", "its errors need bootstrap()")
    with one_thread():
        *bounds, method = model.confidence_bounds(of, times, level)
    if of == "default_curve":
        states = states_of(model.scale_)
        bounds = [states.default_and_survival(np.asarray(side))[0] for side in bounds]
        bounds = [np.pad(side, [(0, len(estimate) - len(side)), (0, 0)]) for side in bounds]
    values = estimate.to_numpy().ravel()
    lower, upper = np.minimum(np.ravel(bounds[0]), values), np.maximum(np.ravel(bounds[1]), values)
    if unknown := int((np.isinf(lower) | np.isinf(upper)).sum()):
        method += f"; {unknown:,} not identified by the data"
    return Intervals(
        estimate, shaped_like(estimate, lower), shaped_like(estimate, upper), level, method
    )
