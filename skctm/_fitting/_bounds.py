"""Confidence bounds that stay in range, from an estimate and its variance.

Bounds are one array, with the lower and the upper side along its first axis.
"""

import numpy as np
from scipy.special import gammaincinv, ndtri

from skctm._utils import TINY, FloatArray

# Past this width in logs a bound is all rounding, and says no more than 0 or infinity does.
_WIDEST_LOG = 30.0
# A unit is at least this share of the standard error, which holds the background to 1e12 counts.
_LEAST_UNIT_SHARE = 1e-6
# A gamma distribution's scale is at least this share of its mean, which keeps its shape finite.
_LEAST_SCALE_SHARE = 1e-24
# These stand for 0 in divisors.
_LEAST_UNIT = 1e-100
_LEAST_TOTAL = 1e-140


def count_bounds(
    value: FloatArray, variance: FloatArray, unit: FloatArray, level: float
) -> FloatArray:
    """Bounds for a weighted sum of Poisson counts, which one more move raises by at most `unit`.

    This is the gamma interval of Fay and Feuer. The lower bound is a quantile of the gamma
    distribution with the sum's mean and variance, and the upper one of that with one more move.

    For one count it is the exact Poisson interval, so a count of 0 gets 0 to 3.69 units at 95%.
    Variance beyond what the counts explain is treated as a background count, as when snapshots
    cannot tell a direct move from two short ones.
    """
    tail = (1 - level) / 2
    least_unit = _LEAST_UNIT_SHARE * np.sqrt(variance) + _LEAST_UNIT
    unit = np.maximum(unit, least_unit)
    total = np.maximum(value, variance / unit).clip(_LEAST_TOTAL)
    background = total - value

    lower = _gamma_quantile(total, variance, tail) - background
    upper = _gamma_quantile(total + unit, variance + unit**2, 1 - tail) - background
    return np.array([lower.clip(0.0, value), np.maximum(upper, value)])


def log_bounds(value: FloatArray, variance: FloatArray, level: float) -> FloatArray:
    """The normal interval for the logarithm: value · exp(± z · error / value)."""
    value = value.clip(TINY)
    z = ndtri((1 + level) / 2)
    width = z * np.sqrt(variance) / value
    width = np.where(width > _WIDEST_LOG, np.inf, width)
    return np.asarray(value * np.exp([-width, width]))


def _gamma_quantile(mean: FloatArray, variance: FloatArray, probability: float) -> FloatArray:
    """Return a quantile of the gamma distribution that has this mean and variance."""
    scale = np.maximum(variance / mean, _LEAST_SCALE_SHARE * mean)
    shape = mean / scale
    return np.asarray(gammaincinv(shape, probability) * scale)
