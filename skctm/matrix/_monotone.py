"""Whether a worse rating always has worse prospects."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from skctm._utils import BoolArray, FloatArray, Matrix
from skctm.matrix._checks import as_generator, as_square, as_transition_matrix
from skctm.matrix._shift import exits_of

_MOST_STATES = 40


def is_monotone(M: Any) -> bool:
    """Tell whether each state is at least as likely as the one above to end at any level or worse.

    Parameters
    ----------
    M : array-like or DataFrame
        A transition matrix or a generator, best state first. A generator is monotone if its matrix
        is at every horizon (Israel, Rosenthal and Wei 2001, Lemma 1, whose part b is printed with
        the inequality reversed).

    Returns
    -------
    bool

    Examples
    --------
    >>> is_monotone([[0.9, 0.1], [0.2, 0.8]]), is_monotone([[0.3, 0.7], [0.7, 0.3]])
    (True, False)
    """
    values = as_square(M, "M").values
    if np.abs(values.sum(axis=1)).max() < 0.5 or values.diagonal().min() < -1e-9:
        breaches = monotone_breaches(as_generator(M, "M").values)
        # The sums from k = i + 1 hold the lower row's diagonal but not the upper row's.
        return not (breaches & ~np.eye(len(values) - 1, len(values), k=1, dtype=bool)).any()
    return not monotone_breaches(as_transition_matrix(M, "M").values).any()


def make_monotone(P: Any) -> Matrix:
    """Give the nearest transition matrix in which a worse rating is always riskier.

    It has the least sum of squared changes, among those that pass `is_monotone`. A monotone matrix
    comes back as it is. Default keeps its row. Exits, which are absorbing states just before the
    last, keep their probabilities, and the rows are compared given that there is no exit. Only
    those rows then pass `is_monotone`, which takes an exit for a grade.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, best state first.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> make_monotone([[0.9, 0.06, 0.04], [0.1, 0.88, 0.02], [0, 0, 1]]).round(3)
    array([[0.905, 0.065, 0.03 ],
           [0.095, 0.875, 0.03 ],
           [0.   , 0.   , 1.   ]])
    """
    matrix = as_transition_matrix(P)
    values, kept = matrix.values.copy(), np.ix_(*[~exits_of(matrix)] * 2)
    staying = values[kept].sum(axis=1, keepdims=True)
    if not staying.all():
        raise ValueError("A rating of P always exits, so its risk cannot be ranked. Remove it.")
    if monotone_breaches(rows := values[kept] / staying).any():
        values[kept] = _nearest_monotone(rows) * staying
    return matrix.like(values)


def _nearest_monotone(rows: FloatArray) -> FloatArray:
    """The shortest change that meets linear limits, by Lawson and Hanson's dual."""
    n = len(rows)
    if n > _MOST_STATES:
        raise ValueError(f"P has {n} states, and the limit is {_MOST_STATES}. Use a coarser scale.")
    tails = np.kron(np.diff(np.eye(n), axis=0), np.triu(np.ones((n, n)))[1:])
    limits = np.vstack([tails, np.eye(n * n)])
    # Only changes that keep each row's sum, and an absorbing last row, are allowed.
    free = np.kron(np.diag([1.0] * (n - 1) + [rows[-1, -1] < 1]), np.eye(n) - 1 / n)
    system = np.vstack([(limits @ free).T, -limits @ rows.ravel()])
    wanted = np.append(np.zeros(n * n), 1.0)
    residual = system @ nnls(system, wanted, maxiter=30 * len(limits))[0] - wanted
    nearest = (rows - (residual[:-1] / residual[-1]).reshape(n, n)).clip(0.0)
    # Rounding is taken out of the tails, so that the result passes the test exactly.
    found = np.maximum.accumulate(tail_sums(nearest)[:, 1:].clip(max=1.0), axis=0)
    return np.asarray(-np.diff(found, axis=1, prepend=1.0, append=0.0) + 0.0)


def tail_sums(matrix: FloatArray) -> FloatArray:
    """Each row's sum from each column to the last."""
    return np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]


def monotone_breaches(matrix: FloatArray) -> BoolArray:
    """Where row i has more at column k or beyond than row i + 1 has."""
    return np.asarray(np.diff(tail_sums(matrix), axis=0) < -1e-12 * max(np.abs(matrix).max(), 1))
