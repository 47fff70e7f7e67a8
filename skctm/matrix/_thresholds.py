"""CreditMetrics thresholds: a transition matrix as cuts of a standard normal asset return."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skctm._utils import Matrix
from skctm.matrix._checks import Square, as_transition_matrix, refuse_cells
from skctm.matrix._monotone import tail_sums


def to_thresholds(P: Any) -> Matrix:
    """Give the normal return below which an issuer ends in each state or a worse one.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, best state first.

    Returns
    -------
    ndarray or DataFrame
        The same shape as `P`. The first column is infinite.

    Examples
    --------
    >>> to_thresholds([[0.975, 0.025], [0.0, 1.0]]).round(2)
    array([[  inf, -1.96],
           [  inf,   inf]])
    """
    matrix = as_transition_matrix(P)
    worse = tail_sums(matrix.values)
    better = np.insert(matrix.values.cumsum(axis=1)[:, :-1], 0, 0.0, axis=1)
    # Each quantile is taken from its nearer tail, where the probability keeps its digits.
    return matrix.like(np.where(worse < better, ndtri(worse), -ndtri(better)))


def from_thresholds(Z: Any) -> Matrix:
    """Turn thresholds, as `to_thresholds` gives them, into transition probabilities.

    Parameters
    ----------
    Z : array-like or DataFrame
        Thresholds that start at infinity and never rise along a row.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> Z = to_thresholds([[0.975, 0.025], [0.0, 1.0]])
    >>> from_thresholds(Z + 1).round(4)  # a year one standard deviation worse
    array([[0.8315, 0.1685],
           [0.    , 1.    ]])
    """
    upper = np.array(Z, dtype=float)
    if upper.ndim != 2 or not upper.size:
        raise ValueError(f"Z must be a table of rows and columns, not shape {upper.shape}.")
    lower = np.column_stack([upper[:, 1:], np.full(len(upper), -np.inf)])
    refuse_cells(Z, np.isnan(upper), "Z", "is missing. Write inf or -inf for a certain outcome")
    refuse_cells(Z, upper[:, :1] != np.inf, "Z", "must be inf, as every return is below it")
    refuse_cells(Z, lower > upper + 1e-12, "Z", "is below the next threshold. Rows must not rise")
    values = np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower)).clip(0.0)
    return Square(values, *(Z.axes if isinstance(Z, pd.DataFrame) else ())).like(values)
