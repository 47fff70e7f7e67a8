"""Logarithms of a transition matrix, valid as generators or not."""

from typing import Any

import numpy as np
from scipy.linalg import expm, logm

from skctm._utils import FloatArray, Matrix, collect_warnings
from skctm.matrix._checks import as_transition_matrix

_OTHER_METHODS = 'Use method="l1" or GeneratorEstimator(method="mle"), which need no logarithm.'


def log_series(P: Any) -> Matrix:
    """Sum the series (P - I) - (P - I)²/2 + … of Israel, Rosenthal and Wei (2001, equation 1).

    Where it converges its sum is the principal logarithm, which is computed directly, since the
    terms may shrink very slowly.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.

    Returns
    -------
    ndarray or DataFrame
        Rows sum to 0 and the exponential is `P`, but rates may be negative.

    Examples
    --------
    >>> log_series([[0.9, 0.1, 0.0], [0.0, 0.8, 0.2], [0.0, 0.0, 1.0]])[0].round(6)
    array([-0.105361,  0.117783, -0.012423])
    """
    matrix = as_transition_matrix(P)
    eigenvalues = np.linalg.eigvals(matrix.values)
    furthest = eigenvalues[np.abs(eigenvalues - 1).argmax()]
    if abs(furthest - 1) > 1 - 1e-14:
        raise ValueError(
            f"The series diverges: P has the eigenvalue {np.real_if_close(furthest):.6g}, so "
            f"S = {abs(furthest - 1) ** 2:.6g}, and Theorem 1 needs S < 1"
            f"{' (P is singular)' * bool(abs(furthest) < 1e-14)}. "
            'Try find_generators(P), or to_generator(P, "l1").'
        )
    return matrix.like(principal_logarithm(matrix.values))


def principal_logarithm(matrix: FloatArray, remedy: str = _OTHER_METHODS) -> FloatArray:
    """The real principal logarithm, or an error that says why there is none."""
    if np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-15 * len(matrix):
        raise ValueError(f"P is singular, so it has no logarithm. {remedy}")
    eigenvalues = np.linalg.eigvals(matrix)
    negative = (eigenvalues.real < 0) & (np.abs(eigenvalues.imag) < 1e-7 * np.abs(eigenvalues))
    if negative.any():
        raise ValueError(
            f"P has the negative eigenvalue {eigenvalues.real[negative].min():.6g}, so its "
            f"principal logarithm is not real. {remedy}"
        )
    with collect_warnings():  # scipy's doubts are settled by the check below
        logarithm = np.real(logm(matrix))
        error = np.abs(expm(logarithm) - matrix).max()
    if not error < 1e-8:
        raise ValueError(f"P is too near to singular for its logarithm to be computed. {remedy}")
    # An absorbing state must stay exactly absorbing.
    return np.where((matrix.diagonal() == 1)[:, None], 0.0, logarithm)
