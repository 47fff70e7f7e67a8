"""Intervals from the counts and the information matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel, ndtri
from sklearn.utils.validation import check_is_fitted

from skctm._fitting import (
    Covariance,
    SufficientStatistics,
    binomial_bounds,
    count_bounds,
    estimable_rates,
    log_bounds,
    with_prior,
)
from skctm._utils import BoolArray, FloatArray, check_level, one_thread
from skctm.base import unwrap
from skctm.inference._quantities import quantity, shaped_like, sized_counts
from skctm.inference._results import Intervals
from skctm.matrix import dual_exponential, dual_power, rate_directions, reachable, with_diagonal
from skctm.models import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)

_WIDEST_LOG_ERROR = 2.0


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
        `estimate`, `lower` and `upper`, labelled like the quantity, and the `method`.

    Examples
    --------
    >>> model = CohortEstimator().fit_matrix([[45, 5, 0], [2, 40, 8]])
    >>> confidence_intervals(model).upper.round(4).iloc[0].tolist()
    [0.9667, 0.2181, 0.0711]
    """
    level, model = check_level(level), unwrap(model)[0]
    check_is_fitted(model)
    if isinstance(model, TimeVaryingTDST):
        raise ValueError(
            "A TimeVaryingTDST has no information matrix of its own. Use forecast() for bands of "
            "the cycle, bootstrap() for the error of the estimates, or pass its estimator_."
        )
    estimate = quantity(model, of, t)
    times = np.zeros(0)
    if of == "default_curve":
        times = estimate.columns.to_numpy(dtype=float)
    elif of == "transition_matrix":
        times = np.array([float(model.horizon if t is None else t)])
    if isinstance(model, CovariateTDST) and of != "parameters":
        model = model.estimator_
    sized_counts(model)
    with one_thread():
        bounds, method = _bounds(model, of, times, estimate, level)
    values = estimate.to_numpy().ravel()
    if unknown := int((np.isinf(bounds).any(axis=0)).sum()):
        method += f"; {unknown:,} not identified by the data"
    lower, upper = np.minimum(bounds[0].ravel(), values), np.maximum(bounds[1].ravel(), values)
    return Intervals(
        estimate, shaped_like(estimate, lower), shaped_like(estimate, upper), level, method
    )


@dataclass(frozen=True)
class _Errors:
    """How a model's matrix moves with each parameter, and how uncertain the parameters are."""

    directions: FloatArray
    covariance: Covariance
    units: FloatArray
    """How far one more observed move would raise each parameter."""
    unknown: BoolArray
    """The rows about which the data says nothing."""
    smooth: bool = False
    """Whether each entry draws on many counts, so that its logarithm is nearly normal."""

    def bounds(self, values: FloatArray, slopes: FloatArray, level: float) -> FloatArray:
        """Bounds on quantities of 0 or more, given their derivatives along the first axis."""
        variance = self.covariance.variance(slopes)
        identified = np.isfinite(variance)
        variance = np.where(identified, variance, 0.0)
        unit = (slopes.T * self.units).T.max(axis=0, initial=0.0)
        bounds = count_bounds(values, variance, unit, level)
        if self.smooth:  # but a rate that has run to 0 has no logarithm to speak of
            most = (_WIDEST_LOG_ERROR * values) ** 2
            normal = log_bounds(values, np.minimum(variance, most), level)
            bounds = np.where(
                variance < most, normal, [bounds[0], np.maximum(bounds[1], normal[1])]
            )
        bounds[0, ~identified], bounds[1, ~identified] = 0.0, np.inf
        return np.where(slopes.any(axis=0), bounds, values)

    def probability_bounds(self, duals: FloatArray, level: float) -> FloatArray:
        """Bounds on dual matrices, worked out as hazards: -ln p to stay, and -ln(1 - p) to move."""
        values, slopes = duals[:, :, 0], duals[:, :, 1:].transpose(2, 0, 1, 3)
        stays = np.eye(values.shape[-1], dtype=bool)
        others = values @ (1.0 - stays)
        event, rest = np.where(stays, others, values), np.where(stays, values, others).clip(1e-100)
        hazards = -np.where(event < 0.5, np.log1p(-event.clip(max=0.5)), np.log(rest))
        bounds = self.bounds(hazards, np.where(stays, -slopes, slopes) / rest, level)
        return np.where(stays, np.exp(-bounds[::-1]), -np.expm1(-bounds))


def _bounds(
    model: Any, of: str, times: FloatArray, estimate: pd.DataFrame | pd.Series, level: float
) -> tuple[FloatArray, str]:
    method = "from the information matrix"
    if isinstance(model, CovariateTDST):
        errors = ndtri((1 + level) / 2) * model._coefficient_errors()
        return estimate.to_numpy().ravel() + np.outer([-1, 1], errors), method
    if isinstance(model, CohortEstimator):
        steps = model._steps(times) if len(times) else np.array([1])
        bounds = _cohort_bounds(model, steps, level)
        method = "exact binomial" if steps.max() <= 1 else "from the multinomial covariance"
    else:
        own = _tdst_errors(model) if isinstance(model, TDSTEstimator) else _rate_errors(model)
        if of == "parameters" and isinstance(model, TDSTEstimator):
            return _tdst_parameter_bounds(model, own, level), method
        if of in ("generator", "parameters"):
            bounds = _rate_bounds(model.generator_.to_numpy(), own, level)
            return bounds if of == "generator" else bounds[:, model._allowed], method
        bounds = _horizon_bounds(model.generator_.to_numpy(), own, times, level)
    return bounds[:, :, :-1, -1].transpose(0, 2, 1) if of == "default_curve" else bounds, method


def _rate_errors(model: GeneratorEstimator) -> _Errors:
    counts, generator, allowed = model.counts_, model.generator_.to_numpy(), model._allowed
    statistics = SufficientStatistics.of(counts)
    if model.method != "mle":
        statistics = SufficientStatistics.of_pairs(counts._known(), len(generator))
    if model._prior is not None:
        statistics = with_prior(statistics, allowed, model._prior, model.prior_strength)
    free = estimable_rates(statistics, allowed) & (statistics.exposure > 0)[:, None]
    directions = rate_directions(free)
    # A snapshot shows a move only if the issuer makes no other before the next one.
    exits, length = -generator.diagonal(), statistics.lengths[:, None]
    first = exits[statistics.starts, None]
    shown = (
        length
        * np.exp(-np.minimum(first, exits) * length)
        * exprel(-np.abs(first - exits) * length)
    )
    years = np.repeat(statistics.years[:, None], len(exits), axis=1)
    np.add.at(years, statistics.starts, shown * statistics.outcomes.sum(axis=1, keepdims=True))
    unknown = np.asarray(allowed.any(axis=1) & ~free.any(axis=1))
    covariance = Covariance.from_information(statistics.evaluate(generator, directions).information)
    return _Errors(directions, covariance, 1 / years[free].clip(1e-30), unknown)


def _tdst_errors(model: TDSTEstimator) -> _Errors:
    generator, directions = model._family.differentiate(model._parameters)
    information = SufficientStatistics.of(model.counts_).evaluate(generator, directions).information
    # In logs, a rate's information is the number of moves that it is expected to cause.
    units = 1 / information.diagonal().clip(1e-100)
    units[len(units) - model._family.n_clock :] = 0.0
    unknown = np.zeros(len(generator), dtype=bool)
    return _Errors(
        directions, Covariance.from_information(information), units, unknown, smooth=True
    )


def _tdst_parameter_bounds(model: TDSTEstimator, errors: _Errors, level: float) -> FloatArray:
    values, n_clock = np.exp(model._parameters), model._family.n_clock
    bounds = errors.bounds(values, np.diag(values), level)
    clock = slice(len(values) - n_clock, None)
    bounds[:, clock] = log_bounds(values, errors.covariance.variance(np.diag(values)), level)[
        :, clock
    ]
    if n_clock == 2:  # the last parameter is 1 - γ
        bounds[:, -1] = 1 - bounds[::-1, -1]
    return bounds


def _rate_bounds(generator: FloatArray, errors: _Errors, level: float) -> FloatArray:
    signs = 1 - 2 * np.eye(len(generator))
    bounds = errors.bounds(np.abs(generator), errors.directions * signs, level)
    bounds[1, errors.unknown] = np.inf
    return np.where(signs < 0, 0.0 - bounds[::-1], bounds)


def _horizon_bounds(
    generator: FloatArray, errors: _Errors, times: FloatArray, level: float
) -> FloatArray:
    bounds = errors.probability_bounds(dual_exponential(generator, times, errors.directions), level)
    # A move that needs two unseen steps has no derivative, so raise all rates to their bounds.
    rates = _rate_bounds(generator, errors, level)[1].clip(0.0, 1e3)
    if (indirect := (bounds[1] == 0) & reachable(rates > 0)).any():
        bounds[1][indirect] = dual_exponential(with_diagonal(rates), times)[:, :, 0][indirect]
    bounds[:, :, errors.unknown] = np.reshape([0.0, 1.0], (2, 1, 1, 1))
    return bounds


def _cohort_bounds(model: CohortEstimator, steps: Any, level: float) -> FloatArray:
    seen, step, n = model._seen, model._step, len(model._step)
    sizes, rated = seen.sum(axis=1), np.arange(n) < len(model.scale_.ratings)
    free = ~np.eye(n, dtype=bool) & (sizes > 0)[:, None]
    row, shares = np.nonzero(free)[0], step[free]
    covariance = (np.diag(shares) - np.outer(shares, shares) * (row == row[:, None])) / sizes[row]
    errors = _Errors(
        rate_directions(free), Covariance(covariance), 1 / sizes[row], rated & (sizes == 0)
    )
    result = np.empty((2, len(steps), n, n))
    for index, count in enumerate(steps.tolist()):
        if count <= 1:
            exact = np.where(rated[:, None], binomial_bounds(seen, sizes[:, None], level), step)
            result[:, index] = exact if count else np.eye(n)
        else:
            dual = dual_power(step, errors.directions, count)[None]
            result[:, index] = errors.probability_bounds(dual, level)[:, 0]
            result[:, index, errors.unknown] = np.reshape([0.0, 1.0], (2, 1, 1))
    return result
