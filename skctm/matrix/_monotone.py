"""Whether a worse rating always has worse prospects."""

from typing import Any

import numpy as np

from skctm._utils import BoolArray, FloatArray
from skctm.matrix._checks import as_generator, as_square, as_transition_matrix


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


def tail_sums(matrix: FloatArray) -> FloatArray:
    """Each row's sum from each column to the last."""
    return np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]


def monotone_breaches(matrix: FloatArray) -> BoolArray:
    """Where row i has more at column k or beyond than row i + 1 has."""
    return np.asarray(np.diff(tail_sums(matrix), axis=0) < -1e-12 * max(np.abs(matrix).max(), 1))
