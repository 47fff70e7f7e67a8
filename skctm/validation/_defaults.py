"""Tests from each grade's issuers and defaults, best grade first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import betainc, ndtr, ndtri

from skctm._utils import (
    ByLabel,
    FloatArray,
    NotApplicableError,
)
from skctm.matrix import check_correlation
from skctm.validation._grades import best_first, grade_table

_FACTOR_LIMIT = 12  # the integral over the factor ends here, where its density is below 1e-31
_BREAK_LIMIT = 9  # the break points given to `quad` stay within ± this, inside its range
_TURN_WIDTH = 6  # half the width of the integrand's steep part, in standard deviations of defaults


class Discrimination(NamedTuple):
    """The area under the ROC curve, Gini's 2·AUC - 1, and DeLong's standard error of the AUC.

    Examples
    --------
    >>> discrimination([10, 10], [0, 10]).gini
    1.0
    """

    auc: float
    gini: float
    standard_error: float


def jeffreys_test(n_obs: ByLabel, defaults: ByLabel, probabilities: ByLabel) -> float | pd.Series:
    """Test whether default probabilities are too low, as the ECB does.

    The p-value is the Beta(D + ½, N - D + ½) distribution function at the forecast.

    Parameters
    ----------
    n_obs : number, list, dict or Series
        Everyone who started in each grade, leavers and defaulters too.
    defaults : number, list, dict or Series
        Their defaults.
    probabilities : number, list, dict or Series
        The forecasts, as fractions.

    Returns
    -------
    float or Series
        For several grades, each one's p-value and then an "overall" one, at the mean forecast. A
        small value says that the forecast is too low. An empty grade's is NaN.

    Examples
    --------
    >>> round(jeffreys_test(1000, 15, 0.01), 4)
    0.0632
    """
    return _test_by_grade(_jeffreys_p_value, n_obs, defaults, probabilities)


def binomial_test(
    n_obs: ByLabel, defaults: ByLabel, probabilities: ByLabel, *, correlation: float = 0.0
) -> float | pd.Series:
    """Give the chance of at least the observed defaults in one period, if the forecasts are right.

    Parameters
    ----------
    n_obs, defaults, probabilities
        As in `jeffreys_test`.
    correlation : float, default=0.0
        The asset correlation, through which one bad year may bring many defaults.

    Returns
    -------
    float or Series
        As in `jeffreys_test`.

    Examples
    --------
    >>> [round(binomial_test(1000, 19, 0.01, correlation=rho), 3) for rho in (0, 0.1)]
    [0.007, 0.144]
    """
    p_value = partial(binomial_tail, correlation=check_correlation(correlation))
    return _test_by_grade(p_value, n_obs, defaults, probabilities)


def discrimination(n_obs: ByLabel, defaults: ByLabel) -> Discrimination:
    """Measure how well the grades tell defaulters from the rest.

    Parameters
    ----------
    n_obs, defaults : list, dict or Series
        The issuers and defaults in each grade: best first, unless their labels show
        the order.

    Returns
    -------
    Discrimination
        `auc`, `gini` and `standard_error`. A defaulter and a survivor in the same grade are a tie,
        which counts as a half.

    Examples
    --------
    >>> found = discrimination([400, 300, 100], [1, 3, 10])
    >>> round(found.auc, 3), round(found.standard_error, 3)
    (0.841, 0.053)
    """
    grades = best_first(grade_table(n_obs=n_obs, defaults=defaults))
    issuers, defaulters = grades.to_numpy().T
    return discrimination_in_order(issuers, defaulters)


def discrimination_in_order(issuers: FloatArray, defaulters: FloatArray) -> Discrimination:
    """Do `discrimination` for classes that are in order, best first."""
    survivors = issuers - defaulters
    n_defaulters = defaulters.sum()
    n_survivors = survivors.sum()
    if min(n_defaulters, n_survivors) < 2:
        raise NotApplicableError(
            "An AUC and its error need 2 defaults and 2 survivors, and there are "
            f"{n_defaulters:,.10g} and {n_survivors:,.10g}. Pool more years."
        )

    # For a defaulter, the share of survivors that were rated better; and for a survivor, the share
    # of defaulters that were rated worse. Ties count as a half.
    survivors_better = (survivors.cumsum() - survivors / 2) / n_survivors
    defaulters_worse = 1 - (defaulters.cumsum() - defaulters / 2) / n_defaulters
    # The AUC is the mean of either, and DeLong's variance is the sum of the two means' variances.
    auc = float(defaulters @ survivors_better / n_defaulters)
    variance = _variance_of_mean(survivors_better, defaulters, auc)
    variance += _variance_of_mean(defaulters_worse, survivors, auc)
    return Discrimination(auc=auc, gini=2 * auc - 1, standard_error=float(np.sqrt(variance)))


def _variance_of_mean(values: FloatArray, counts: FloatArray, mean: float) -> float:
    """Return the variance of a sample's mean, where `counts` says how often each value occurs."""
    n = counts.sum()
    return float(counts @ (values - mean) ** 2 / (n * (n - 1)))


def _jeffreys_p_value(n_issuers: float, n_defaults: float, probability: float) -> float:
    return float(betainc(n_defaults + 0.5, n_issuers - n_defaults + 0.5, probability))


def binomial_tail(
    n_issuers: float, n_defaults: float, probability: float, correlation: float
) -> float:
    """Return the probability of at least `n_defaults` defaults among `n_issuers`.

    For d among n independent issuers it is the Beta(d, n - d + 1) distribution function at p.
    With a correlation ρ, that is averaged over a normal factor z, at Φ((Φ⁻¹(p) - √ρ z) / √(1 - ρ)).
    """
    if n_defaults <= 0:
        return 1.0

    def if_independent(default_probability: float) -> float:
        return float(betainc(n_defaults, n_issuers - n_defaults + 1, default_probability))

    if not correlation or probability in (0, 1):
        return if_independent(probability)
    cut = ndtri(probability)
    common = np.sqrt(correlation)
    specific = np.sqrt(1 - correlation)

    def integrand(z: float) -> float:
        given_z = ndtr((cut - common * z) / specific)
        return float(if_independent(given_z) * np.exp(-z * z / 2))

    # In a large pool the integrand drops steeply near the z at which `n_defaults` are expected.
    # Break points around that z keep `quad` from missing the drop.
    around_defaults = n_defaults + np.array([-_TURN_WIDTH, 0, _TURN_WIDTH]) * np.sqrt(n_defaults)
    rates = (around_defaults / (n_issuers + 1)).clip(0, 1)
    turns = (cut - specific * ndtri(rates)) / common
    breaks = [*turns.clip(-_BREAK_LIMIT, _BREAK_LIMIT), 0.0]
    integral, _ = quad(
        integrand, -_FACTOR_LIMIT, _FACTOR_LIMIT, points=breaks, epsabs=1e-13, limit=200
    )
    return min(float(integral / np.sqrt(2 * np.pi)), 1.0)


def _test_by_grade(
    test: Callable[[float, float, float], float],
    n_obs: ByLabel,
    defaults: ByLabel,
    probabilities: ByLabel,
) -> float | pd.Series:
    """Apply ``test(n_issuers, n_defaults, probability)`` to each grade and to their total.

    Return a Series of p-values that ends with "overall", and has NaN for an empty grade. If all
    three arguments are single numbers, return a single p-value.
    """
    grades = grade_table(n_obs=n_obs, defaults=defaults, probabilities=probabilities)
    issuers, defaulters, forecasts = grades.to_numpy().T
    if (forecasts > 1).any():
        raise ValueError(
            f"probabilities holds {forecasts.max():g}. Give fractions, not percentages."
        )

    p_values = [
        test(n_issuers, n_defaults, forecast) if n_issuers else np.nan
        for n_issuers, n_defaults, forecast in zip(issuers, defaulters, forecasts, strict=True)
    ]
    mean_forecast = min(issuers @ forecasts / issuers.sum(), 1.0)
    p_values.append(test(issuers.sum(), defaulters.sum(), mean_forecast))

    if not any(pd.api.types.is_list_like(given) for given in (n_obs, defaults, probabilities)):
        return p_values[0]
    index = pd.Index([*grades.index, "overall"], name="grade")
    return pd.Series(p_values, index, name="p_value")
