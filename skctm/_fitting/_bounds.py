"""From an estimate and its variance to bounds that stay in range."""

import numpy as np
from scipy.special import gammaincinv, ndtri

from skctm._utils import FloatArray

_WIDEST_LOG = 30.0


def count_bounds(
    value: FloatArray, variance: FloatArray, unit: FloatArray, level: float
) -> FloatArray:
    """Bounds for a weighted sum of Poisson counts, which one more move raises by at most `unit`.

    This is the gamma interval of Fay and Feuer. For one count it is the exact Poisson interval, so
    a count of 0 gets 0 to 3.69 units at 95%. Variance beyond what the counts explain is treated as
    a background count, as when snapshots cannot tell a direct move from two short ones.
    """
    tail, unit = (1 - level) / 2, np.maximum(unit, 1e-6 * np.sqrt(variance) + 1e-100)
    total = np.maximum(value, variance / unit).clip(1e-140)
    bounds = []
    for mean, spread, share in [
        (total, variance, tail),
        (total + unit, variance + unit**2, 1 - tail),
    ]:
        scale = np.maximum(spread / mean, 1e-24 * mean)
        bounds.append(gammaincinv(mean / scale, share) * scale - (total - value))
    return np.array([bounds[0].clip(0.0, value), np.maximum(bounds[1], value)])


def log_bounds(value: FloatArray, variance: FloatArray, level: float) -> FloatArray:
    """The normal interval for the logarithm."""
    width = ndtri((1 + level) / 2) * np.sqrt(variance) / value.clip(1e-300)
    # Past this the bound is all rounding, and says no more than 0 or infinity does.
    width = np.where(width > _WIDEST_LOG, np.inf, width)
    return np.asarray(value.clip(1e-300) * np.exp(np.multiply.outer([-1, 1], width)))
