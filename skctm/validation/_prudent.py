"""Upper bounds on default rates where there are few or no defaults (Pluto and Tasche 2005)."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import betainc, log_ndtr, ndtr, ndtri
from scipy.stats import qmc

from skctm._utils import ByLabel, FloatArray, check_count, check_level, check_number, warn
from skctm.matrix import check_correlation
from skctm.validation._defaults import binomial_tail
from skctm.validation._grades import best_first, grade_table

# Normal quantiles between which a bound is sought: probabilities from 3e-89 to just below 1.
_BOUND_QUANTILES = (-20, 8.2)
_N_PATHS = 2**14  # evenly spread paths of the factor, which fix a bound to about three digits


def prudent_default_rates(
    n_obs: ByLabel,
    defaults: ByLabel,
    *,
    level: float = 0.9,
    correlation: float = 0.0,
    years: int = 1,
    persistence: float = 0.0,
    scale_to: float | None = None,
) -> pd.Series:
    """Give Pluto and Tasche's (2005) most prudent upper bounds, for few or no defaults.

    A grade is no riskier than any worse one, so its bound comes from pooling it with all worse
    grades.

    Parameters
    ----------
    n_obs, defaults : list, dict or Series
        Each grade's issuers at the start, and their defaults in all the `years`: best first, unless
        their labels show the order.
    level : float, default=0.9
        The confidence.
    correlation : float, default=0.0
        The asset correlation.
    years : int, default=1
        How long those issuers were watched. The bounds are on the rate of one year.
    persistence : float, default=0.0
        The correlation of each year's factor with that of the year before.
    scale_to : float, optional
        A central tendency. All bounds are multiplied by one number, so that their mean over the
        issuers is this rate.

    Returns
    -------
    Series
        Each grade's bound. It is 1 where neither that grade nor a worse one has an issuer.

    Examples
    --------
    >>> (100 * prudent_default_rates([100, 400, 300], [0, 2, 1])).round(2).tolist()
    [0.83, 0.95, 1.29]
    """
    level = check_level(level)
    correlation = check_correlation(correlation)
    years = check_count("years", years)
    if check_number("persistence", persistence, positive=False) > 1:
        raise ValueError(f"persistence must be from 0 to 1, such as 0.3, not {persistence!r}.")
    grades = best_first(grade_table(n_obs=n_obs, defaults=defaults))

    tail: Callable[[float, float, float], float] = partial(binomial_tail, correlation=correlation)
    if years > 1:
        tail = partial(_tail_over_years, _factor_paths(years, persistence), correlation)
    with_worse_grades = grades[::-1].cumsum()[::-1]
    values = [_upper_bound(tail, *pool, level=level) for pool in with_worse_grades.to_numpy()]
    bounds = pd.Series(values, grades.index, name="upper_bound")
    falls = bounds.diff() < 0
    if falls.any():
        warn(
            f"The bound of {falls.idxmax()} is below that of the grade before it, where defaults "
            "were more frequent. Check that the best grade is first; cummax() gives rising bounds."
        )
    return bounds if scale_to is None else _scaled(bounds, grades["n_obs"], scale_to)


def _upper_bound(
    tail: Callable[[float, float, float], float],
    n_issuers: float,
    n_defaults: float,
    *,
    level: float,
) -> float:
    """Return the rate at which the chance of more than `n_defaults` defaults is `level`.

    `tail` gives the chance of at least some defaults, from the issuers, those defaults and a rate.
    """
    if n_defaults >= n_issuers:
        return 1.0

    def excess(quantile: float) -> float:
        return tail(n_issuers, n_defaults + 1, ndtr(quantile)) - level

    return float(ndtr(brentq(excess, *_BOUND_QUANTILES)))


def _factor_paths(years: int, persistence: float) -> FloatArray:
    """Return standard normal factors as path × year, each an autoregression of order 1."""
    points = qmc.Sobol(years, scramble=False).random(_N_PATHS) + 0.5 / _N_PATHS
    paths: FloatArray = ndtri(points)
    for year in range(1, years):
        paths[:, year] = (
            persistence * paths[:, year - 1] + np.sqrt(1 - persistence**2) * paths[:, year]
        )
    return paths


def _tail_over_years(
    paths: FloatArray, correlation: float, n_issuers: float, n_defaults: float, rate: float
) -> float:
    """Return the chance of at least `n_defaults` defaults over the years of some `paths`."""
    cuts = (ndtri(rate) - np.sqrt(correlation) * paths) / np.sqrt(1 - correlation)
    in_any_year = -np.expm1(log_ndtr(-cuts).sum(axis=1))
    return float(betainc(n_defaults, n_issuers - n_defaults + 1, in_any_year).mean())


def _scaled(bounds: pd.Series, issuers: pd.Series, central_tendency: float) -> pd.Series:
    """Scale the bounds to a mean. One of 1, which says that nothing is known, stays."""
    mean = np.average(bounds, weights=issuers)
    scaled = bounds.where(
        issuers[::-1].cumsum()[::-1] == 0,
        bounds * check_number("scale_to", central_tendency) / mean,
    )
    if central_tendency >= 1 or (scaled > 1).any():
        raise ValueError(
            f"scale_to={central_tendency:g} would put a default rate above 1. Give a fraction, "
            "such as 0.002 for 0.2%."
        )
    return scaled
