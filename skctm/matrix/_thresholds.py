"""CreditMetrics thresholds: a transition matrix as cuts of a standard normal asset return."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import Matrix
from skctm.matrix._checks import as_transition_matrix, refuse_cells, state_order
from skctm.matrix._shift import between_cuts, cuts_of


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
    return matrix.like(cuts_of(matrix.values))


def from_thresholds(Z: Any) -> Matrix:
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
    upper = np.array(Z, dtype=float)
    if upper.ndim != 2 or not upper.size:
        raise ValueError(f"Z must be a table of rows and columns, not shape {upper.shape}.")
    order = state_order(Z.columns) if isinstance(Z, pd.DataFrame) else np.arange(upper.shape[1])
    upper = upper[:, order]
    Z = Z.iloc[:, order] if isinstance(Z, pd.DataFrame) else Z
    lower = np.column_stack([upper[:, 1:], np.full(len(upper), -np.inf)])
    refuse_cells(Z, np.isnan(upper), "Z", "is missing. Write inf or -inf for a certain outcome")
    refuse_cells(Z, upper[:, :1] != np.inf, "Z", "must be inf, as every return is below it")
    refuse_cells(Z, lower > upper + 1e-12, "Z", "is below the next threshold. Rows must not rise")
    values = between_cuts(upper)
    if not isinstance(Z, pd.DataFrame):
        return values
    return pd.DataFrame(values, Z.index, Z.columns).iloc[:, np.argsort(order)]
