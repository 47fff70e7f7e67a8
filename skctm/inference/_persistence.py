"""Widen a bootstrap by period, which draws periods independently though they are correlated.

A period's *influence* on an estimate is how the estimate changes when that period is left out.
Influences are summed by year and taken to follow an AR(1) process. The posterior of that process
says how much more the estimate may vary than independent draws suggest.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, counted, warn
from skctm.exceptions import ModelWarning

# The yearly autocorrelations that are held possible. Their prior falls to 0 at 1.
_CORRELATIONS = np.linspace(0.0, 0.9, 19)
_MOST_WIDENING = 10.0  # with few years, some draws of the variance are all but unbounded
_FEWEST_INDEPENDENT = 3  # years: fewer cannot show a mean, a variance and a correlation
# An estimate does not vary if its influences are within this share of it, or are all but 0.
_ROUNDING = 1e-9
_NO_VARIANCE = 1e-200
_LARGEST_LOG = 700  # exp overflows from about 709
_PROBABILITIES = ("transition_matrix", "default_curve")


class _Posterior(NamedTuple):
    """What the years say of each autocorrelation in `_CORRELATIONS`, as correlation × estimate."""

    cumulative: FloatArray
    """The posterior weight up to each correlation. The last row is the total, which is not 1."""
    scales: FloatArray
    """Divided by a chi-squared draw, each is a draw of the variance of the years' sum."""

    def quantile(self, share: float) -> IntArray:
        """Return each estimate's posterior `share` quantile, as a position in `_CORRELATIONS`."""
        return np.asarray((self.cumulative < share * self.cumulative[-1]).sum(axis=0))


def widening(
    left_out: FloatArray, year: FloatArray, n_resamples: int, rng: np.random.Generator
) -> FloatArray:
    """Draw the factors by which to stretch each resample, as resample × estimate.

    A factor is a posterior draw of the estimate's standard deviation, divided by its standard
    deviation if periods were independent. `left_out` is period × estimate, and holds the values
    with each period left out. `year` numbers the year of each period. All factors are 1 if there
    are too few years.
    """
    ratios = np.ones((n_resamples, left_out.shape[1]))
    years, year_of_period = np.unique(year, return_inverse=True)
    n_years = len(years)
    if n_years < _FEWEST_INDEPENDENT:
        _warn_if_short(n_years, 0.0)
        return ratios

    with np.errstate(invalid="ignore"):
        is_known = np.isfinite(left_out)
        means = np.where(is_known, left_out, 0.0).sum(axis=0) / is_known.sum(axis=0).clip(1)
        influence = np.where(is_known, left_out - means, 0.0)
    yearly_influence = np.eye(n_years)[year_of_period].T @ influence
    variance_if_independent = (influence**2).sum(axis=0)
    varies = variance_if_independent > (_ROUNDING * means) ** 2 + _NO_VARIANCE
    variance_if_independent = variance_if_independent[varies]
    posterior = _ar1_posterior(yearly_influence[:, varies], years)

    # The warning goes by the mean correlation, in which the estimates that vary most count most.
    median_correlations = _CORRELATIONS[posterior.quantile(0.5)]
    total_variance = max(variance_if_independent.sum(), TINY)
    _warn_if_short(n_years, float(median_correlations @ variance_if_independent / total_variance))

    estimates = np.arange(varies.sum())
    for resample in range(n_resamples):
        drawn = posterior.quantile(rng.random())
        variance = posterior.scales[drawn, estimates] / rng.chisquare(n_years - 1)
        ratios[resample, varies] = np.sqrt(variance / variance_if_independent)
    return ratios.clip(max=_MOST_WIDENING)


def _ar1_posterior(influence: FloatArray, years: FloatArray) -> _Posterior:
    """The posterior of the autocorrelation ρ of each column x of year × estimate.

    With R = ρ^|lag|, and the mean and variance integrated out, the likelihood of n years is
    (|R| × 1ᵀR⁻¹1 × S^(n - 1))^(-1/2), where S = xᵀR⁻¹x - (1ᵀR⁻¹x)² / 1ᵀR⁻¹1. Given ρ, the variance
    of the years' sum is S × 1ᵀR1 over a chi-squared with n - 1 degrees of freedom.
    """
    lags = np.abs(years[:, None] - years)
    log_likelihoods = np.empty((len(_CORRELATIONS), influence.shape[1]))
    scales = np.empty_like(log_likelihoods)
    for row, correlation in enumerate(_CORRELATIONS):
        matrix = correlation**lags
        inverse = np.linalg.inv(matrix)
        effective_years = inverse.sum()
        weighted = inverse @ influence
        explained_by_mean = weighted.sum(axis=0) ** 2 / effective_years
        sum_of_squares = ((influence * weighted).sum(axis=0) - explained_by_mean).clip(TINY)
        _, log_determinant = np.linalg.slogdet(matrix)
        log_squares = (len(years) - 1) * np.log(sum_of_squares)
        log_likelihoods[row] = -(log_determinant + np.log(effective_years) + log_squares) / 2
        scales[row] = sum_of_squares * matrix.sum()
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    prior = np.sqrt(1 - _CORRELATIONS[:, None])
    return _Posterior((likelihoods * prior).cumsum(axis=0), scales)


def _warn_if_short(n_years: int, correlation: float) -> None:
    """Warn if the years are worth too few independent ones.

    Under an AR(1) with correlation ρ, n years are worth n (1 - ρ) / (1 + ρ).
    """
    n_independent = n_years * (1 - correlation) / (1 + correlation)
    if n_independent < _FEWEST_INDEPENDENT:
        warn(
            f"The data covers {counted(n_years, 'year')}, which are worth about "
            f"{n_independent:.0f} independent ones. That is too few to bound the cycle, so these "
            "intervals may miss far more often than their level says. Use a longer history, or "
            "take them as the least.",
            ModelWarning,
        )


def widened(
    samples: FloatArray, estimate: FloatArray, ratios: FloatArray, of: str, is_positive: BoolArray
) -> FloatArray:
    """Move each sample `ratios` times as far from the estimate, keeping it a valid value.

    `samples` and `ratios` are resample × estimate. The stretch is in log odds for probabilities,
    and in logs for other estimates that `is_positive` marks. `of` names the quantity: the rows of a
    transition matrix are made to sum to 1 again, and those of a generator to 0.
    """
    centre = _unbounded(estimate.ravel(), of, is_positive)
    unbounded = _unbounded(samples, of, is_positive)
    with np.errstate(invalid="ignore", over="ignore"):
        stretched = centre + (unbounded - centre) * ratios
        bounded = _bounded(stretched, of, is_positive)
    # A value on its bound, such as a probability of 0, stays as it is.
    values = np.where(np.isfinite(stretched), bounded, samples)

    tables = values.reshape(len(samples), *estimate.shape)
    if of == "transition_matrix":  # rows sum to 1
        tables /= tables.sum(axis=2, keepdims=True)
    elif of == "generator":  # rows sum to 0
        tables -= tables.sum(axis=2, keepdims=True) * np.eye(len(estimate))
    return tables.reshape(samples.shape)


def _unbounded(values: FloatArray, of: str, is_positive: BoolArray) -> FloatArray:
    """Map probabilities to log odds and `is_positive` values to logs, and leave the others."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if of in _PROBABILITIES:
            return np.asarray(logit(values))
        return np.where(is_positive, np.log(values), values)


def _bounded(values: FloatArray, of: str, is_positive: BoolArray) -> FloatArray:
    """The inverse of `_unbounded`."""
    if of in _PROBABILITIES:
        return np.asarray(expit(values))
    return np.where(is_positive, np.exp(values.clip(max=_LARGEST_LOG)), values)
