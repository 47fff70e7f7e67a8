"""The exact interval for a share."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from skctm._utils._typing import FloatArray


def binomial_bounds(hits: FloatArray, trials: ArrayLike, level: float) -> FloatArray:
    """Return Clopper and Pearson's exact interval for the share `hits / trials`.

    The lower bound is the (1 - level) / 2 quantile of Beta(hits, misses + 1), and the upper bound
    the (1 + level) / 2 quantile of Beta(hits + 1, misses).

    The first axis of the result holds the lower and then the upper bounds. With no trials, they are
    0 and 1.
    """
    tail = (1 - level) / 2
    misses = np.maximum(np.subtract(trials, hits), 0.0)
    has_hits = hits > 0
    has_misses = misses > 0
    # A beta distribution needs shapes above 0, so 1 stands in where the bound is 0 or 1 anyway.
    lower = betaincinv(np.where(has_hits, hits, 1.0), misses + 1, tail)
    upper = betaincinv(hits + 1, np.where(has_misses, misses, 1.0), 1 - tail)
    lower = np.where(has_hits, lower, 0.0)
    upper = np.where(has_misses, upper, 1.0)
    return np.array([lower, upper])
