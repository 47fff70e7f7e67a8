"""Logarithms of a transition matrix, valid as generators or not."""

import numpy as np
from scipy.linalg import expm, logm

from skctm._utils import FloatArray, Matrix, MatrixLike, collect_warnings
from skctm.matrix._checks import as_transition_matrix

_OTHER_METHODS = 'Use method="l1" or GeneratorEstimator(method="mle"), which need no logarithm.'
_EIGENVALUE_ROUNDING = 1e-14  # eigenvalues this near to each other are taken to be equal
_ROUNDING_PER_STATE = 1e-15  # a singular value below this times the states is 0
# Rounding can split a double real eigenvalue into a complex pair, by about the root of its error.
_LEAST_IMAGINARY_SHARE = 1e-7
_ROUND_TRIP_TOLERANCE = 1e-8  # how near exp(ln P) must come to P, in each entry


def log_series(P: MatrixLike) -> Matrix:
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
    distance_from_one = abs(furthest - 1)
    if distance_from_one > 1 - _EIGENVALUE_ROUNDING:
        remark = " (P is singular)" if abs(furthest) < _EIGENVALUE_ROUNDING else ""
        raise ValueError(
            f"The series diverges: P has the eigenvalue {np.real_if_close(furthest):.6g}, so "
            f"S = {distance_from_one**2:.6g}, and Theorem 1 needs S < 1{remark}. "
            'Try find_generators(P), or to_generator(P, "l1").'
        )
    return matrix.like(principal_logarithm(matrix.values))


def principal_logarithm(matrix: FloatArray, remedy: str = _OTHER_METHODS) -> FloatArray:
    """Return the real principal logarithm, or raise a ValueError that says why there is none.

    `remedy` is the advice that ends the message.
    """
    least_singular_value = np.linalg.svd(matrix, compute_uv=False)[-1]
    if least_singular_value < _ROUNDING_PER_STATE * len(matrix):
        raise ValueError(f"P is singular, so it has no logarithm. {remedy}")

    eigenvalues = np.linalg.eigvals(matrix)
    is_real = np.abs(eigenvalues.imag) < _LEAST_IMAGINARY_SHARE * np.abs(eigenvalues)
    is_negative = is_real & (eigenvalues.real < 0)
    if is_negative.any():
        raise ValueError(
            f"P has the negative eigenvalue {eigenvalues.real[is_negative].min():.6g}, so its "
            f"principal logarithm is not real. {remedy}"
        )

    with collect_warnings():  # scipy's doubts are settled by the check below
        logarithm = np.real(logm(matrix))
        error = np.abs(expm(logarithm) - matrix).max()
    if not error < _ROUND_TRIP_TOLERANCE:  # NaN fails too
        raise ValueError(f"P is too near to singular for its logarithm to be computed. {remedy}")

    # An absorbing state must stay exactly absorbing.
    absorbs = matrix.diagonal() == 1
    return np.where(absorbs[:, None], 0.0, logarithm)


def mixed_with_identity(matrix: FloatArray, share: float) -> FloatArray:
    """(P + share · I) / (1 + share), which may have a logarithm where P has none."""
    return (matrix + share * np.eye(len(matrix))) / (1 + share)


def logarithm_or_none(matrix: FloatArray) -> FloatArray | None:
    """The real principal logarithm, if there is one."""
    try:
        return principal_logarithm(matrix)
    except ValueError:
        return None
