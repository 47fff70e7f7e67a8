"""CreditMetrics thresholds: a transition matrix as cuts of a standard normal asset return."""

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Matrix, MatrixLike
from skctm.matrix._checks import as_transition_matrix, refuse_cells, state_order
from skctm.matrix._shift import between_cuts, cuts_of, lower_cuts

_ROUNDING = 1e-12  # thresholds that rise by less are equal


def to_thresholds(P: MatrixLike) -> Matrix:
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
    return matrix.like(cuts_of(matrix.values))


def from_thresholds(Z: MatrixLike) -> Matrix:
    """Turn thresholds, as `to_thresholds` gives them, into transition probabilities.

    Parameters
    ----------
    Z : array-like or DataFrame
        Thresholds that start at infinity and never rise along a row.

    Returns
    -------
    ndarray or DataFrame

    See Also
    --------
    shift : The matrix of a good or a bad year. Adding 1 to the thresholds is far harsher than a
        year one deviation worse, since the cycle drives only a small part of each return.

    Examples
    --------
    >>> from_thresholds([[np.inf, -1.96], [np.inf, np.inf]]).round(3)
    array([[0.975, 0.025],
           [0.   , 1.   ]])
    """
    thresholds = np.array(Z, dtype=float)
    if thresholds.ndim != 2 or not thresholds.size:
        raise ValueError(f"Z must be a table of rows and columns, not shape {thresholds.shape}.")
    if not isinstance(Z, pd.DataFrame):
        _check_thresholds(Z, thresholds)
        return between_cuts(thresholds)

    order = state_order(Z.columns)
    best_first = Z.iloc[:, order]
    thresholds = thresholds[:, order]
    _check_thresholds(best_first, thresholds)
    probabilities = pd.DataFrame(between_cuts(thresholds), best_first.index, best_first.columns)
    return probabilities.iloc[:, np.argsort(order)]


def _check_thresholds(Z: MatrixLike, thresholds: FloatArray) -> None:
    """Refuse rows that do not fall from infinity. `Z` has the labels for the message."""
    is_missing = np.isnan(thresholds)
    refuse_cells(Z, is_missing, "Z", "is missing. Write inf or -inf for a certain outcome")
    starts_lower = thresholds[:, :1] != np.inf
    refuse_cells(Z, starts_lower, "Z", "must be inf, as every return is below it")
    rises = lower_cuts(thresholds) > thresholds + _ROUNDING
    refuse_cells(Z, rises, "Z", "is below the next threshold. Rows must not rise")
