"""Integrating sums of exponentials over time."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from skctm._utils._typing import FloatArray

_gauss = cache(leggauss)


def doubling_edges(first: float, last: float) -> FloatArray:
    """Return the edges 0, ..., last / 4, last / 2, last of panels to integrate over.

    The first panel is no longer than `first`. Early panels are short as fast terms die out early.
    """
    n_halvings = np.ceil(np.log2(last / first)) if last > first else 0
    halvings = np.arange(n_halvings, -1, -1)
    return np.append(0.0, last / 2.0**halvings)


def gauss_rule(edges: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Return the times and the weights of Gauss-Legendre quadrature, `order` points to a panel.

    The panels lie between consecutive `edges`.
    """
    points, weights = _gauss(order)  # on the interval from -1 to 1
    starts = edges[:-1, None]
    half_widths = np.diff(edges)[:, None] / 2
    times = starts + half_widths * (1 + points)
    return times.ravel(), (half_widths * weights).ravel()
