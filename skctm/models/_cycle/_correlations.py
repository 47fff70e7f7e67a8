"""What a one-factor fit's correlation means for a year, and for the long run.

A *cut* is the asset return below which an issuer ends in a state or a worse one. A shift by z moves
every cut by -a·z, where the *loading* a is √(ρ / (1 - ρ)).
"""

import numpy as np
import pandas as pd
from scipy.linalg import fractional_matrix_power
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from skctm._utils import TINY, FloatArray, IntArray, warn
from skctm.exceptions import ModelWarning
from skctm.matrix import cuts_of
from skctm.models._cycle._paths import Cycle
from skctm.models._cycle._z import Posterior, Shifts
from skctm.preprocessing import Grid
from skctm.scale import RatingScale

_MONTHS = 12
_MOST_PERSISTENCE = 0.99  # of z from one period to the next, which must stay below 1
_RARE = 1e-6  # a smaller probability has no say, since nobody would see it
_LEAST_DEFAULT_RATE = 1e-5  # a rating that is safer than this sets no provision
_MOST_DRIFT = 1.2  # long-run default rates may be so many times the base's, or that part of them


def yearly_correlation(
    shifts: Shifts, grid: Grid, periods: IntArray, posterior: Posterior, issuers: FloatArray
) -> float:
    """Return the correlation with which one factor a year would give the same swings.

    A year whose mean z is one deviation of such means is shifted up and down. The yearly loading is
    the mean move of the cuts of that year's matrix, weighted by their information. `issuers` holds
    the number in each state.
    """
    if grid.step == _MONTHS:
        return shifts.correlation
    deviation = np.sqrt(_variance_of_yearly_mean(grid, periods, posterior))
    yearly = []
    for z in (-deviation, 0.0, deviation):
        matrix = fractional_matrix_power(shifts.at(np.array([z]))[0], _MONTHS / grid.step)
        matrix = matrix.real.clip(0.0)
        if shifts.shown is not None:  # a state's first inner state stands for it
            matrix = matrix[shifts.shown.argmax(axis=0)] @ shifts.shown
        yearly.append(cuts_of(matrix[:, ~shifts.exits]))
    bad, usual, good = yearly

    variances = ndtr(usual) * ndtr(-usual)
    has_say = (variances > _RARE) & np.isfinite(bad) & np.isfinite(good)
    information = issuers[:, None] * norm.pdf(usual) ** 2 / variances.clip(TINY)
    loading = np.average(bad[has_say] - good[has_say], weights=information[has_say]) / 2
    return float(loading**2 / (1 + loading**2))


def _variance_of_yearly_mean(grid: Grid, periods: IntArray, posterior: Posterior) -> float:
    """Return the variance of z's mean over a year, if that of its mean over a period is 1."""
    # A posterior mode is shrunk by its reliability, and its noise is apart from other periods'.
    reliability = posterior.information / (1 + posterior.information)
    z = pd.Series(posterior.z, periods)
    signal = pd.Series(reliability, periods)
    variance = (z @ z / signal.sum()).clip(TINY)
    if grid.step < _MONTHS:
        years = (periods * grid.step + grid.offset - 1) // _MONTHS
        weights = _sum_over_pairs(signal, years).clip(TINY)
        within_years = (_sum_over_pairs(z, years) / weights / variance).clip(0.0, 1.0)
        share = grid.step / _MONTHS
        return float(share + (1 - share) * within_years)

    # Longer periods do not show the years. Those are taken to follow an autoregression.
    weights = (signal * signal.reindex(periods - 1).to_numpy()).sum().clip(TINY)
    persistence = (z * z.reindex(periods - 1).to_numpy()).sum() / weights / variance
    n_years = round(grid.years)
    yearly = persistence.clip(0.0, _MOST_PERSISTENCE) ** (1 / grid.years)
    apart = abs(np.subtract.outer(np.arange(n_years), np.arange(n_years)))
    return float(1 / np.mean(yearly**apart))


def _sum_over_pairs(values: pd.Series, years: IntArray) -> np.float64:
    """Sum the products of all two different values that share a year."""
    return np.float64((values.groupby(years).sum() ** 2).sum() - values @ values)


def shifted_rates(rates: FloatArray, z: FloatArray, correlation: float) -> FloatArray:
    """Return default rates in the periods of some z. The two arrays broadcast."""
    return np.asarray(ndtr((ndtri(rates) - np.sqrt(correlation) * z) / np.sqrt(1 - correlation)))


def warn_of_drift(
    cycle: Cycle, correlation: float, base_rates: FloatArray, scale: RatingScale
) -> None:
    """Warn if a given correlation takes the long-run default rates away from the base's.

    If z has the mean m and the variance v, a rate p averages to
    Φ((Φ⁻¹(p) - √ρ m) / √(1 - ρ + ρ v)). `base_rates` holds each rating's p for one period.
    """
    mean = float(np.nanmean(cycle.logs))
    variance = float(np.nanvar(cycle.logs, ddof=1))
    spread = np.sqrt(1 - correlation + correlation * variance)
    long_run = ndtr((ndtri(base_rates) - np.sqrt(correlation) * mean) / spread)
    ratios = np.where(base_rates > _LEAST_DEFAULT_RATE, long_run / base_rates.clip(TINY), 1.0)
    worst = int(abs(np.log(ratios.clip(TINY))).argmax())
    if 1 / _MOST_DRIFT <= ratios[worst] <= _MOST_DRIFT:
        return
    warn(
        f"With correlation={correlation:g}, the fitted z has a mean of {mean:.2f} and a deviation "
        f"of {np.sqrt(variance):.2f}, in place of 0 and 1. So in the long run the default rate of "
        f"{scale.ratings[worst]} is {ratios[worst]:.0%} of the base's. Leave correlation out, to "
        "fit it. A regulatory one belongs in loss_distribution.",
        ModelWarning,
    )
