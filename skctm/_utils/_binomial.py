"""The exact interval for a share."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

from skctm._utils._typing import FloatArray


def binomial_bounds(hits: FloatArray, trials: Any, level: float) -> FloatArray:
    """The exact interval of Clopper and Pearson. Without trials it is 0 to 1."""
    tail, misses = (1 - level) / 2, np.maximum(trials - hits, 0.0)
    lower = betaincinv(np.where(hits > 0, hits, 1.0), misses + 1, tail)
    upper = betaincinv(hits + 1, np.where(misses > 0, misses, 1.0), 1 - tail)
    return np.array([np.where(hits > 0, lower, 0.0), np.where(misses > 0, upper, 1.0)])
