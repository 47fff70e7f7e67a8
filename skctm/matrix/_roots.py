"""Transition matrices for other horizons: roots and powers."""

import contextlib
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.linalg import expm

from skctm._utils import (
    FloatArray,
    Matrix,
    check_choice,
    check_count,
    check_number,
    collect_warnings,
    counted,
    listing,
    warn,
)
from skctm.exceptions import ModelWarning
from skctm.matrix._branches import search, spectrum_of
from skctm.matrix._checks import Square, as_transition_matrix
from skctm.matrix._exponential import exponential
from skctm.matrix._logarithm import principal_logarithm
from skctm.matrix._nearest import nearest_root
from skctm.matrix._repair import REPAIRS

_METHODS = ("generator", "eigen", "linear", "optimal")
_LARGEST_DENOMINATOR = 10_000


def root(P: Any, n: int, method: str = "generator") -> Matrix:
    """Give the transition matrix for one n-th of the period that `P` covers.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.
    n : int
        12 turns an annual matrix into a monthly one.
    method : str, default="generator"
        - ``"generator"``: exp(G/n), for an exact generator if `P` has one, else the "weighted"
          repair, or the "l1" one if `P` has no logarithm. Always valid.
        - ``"eigen"``: the principal root (Hull, Technical Note 11), computed through the Schur
          form. Its n-th power is `P`, but it may have negative entries, which a warning lists.
        - ``"linear"``: (P + (n - 1)I) / n (Stoynov 2004, formula 2). Valid, and it keeps zeros.
          For n = 2 its square misses `P` by exactly (P - I)²/4; with m states and diagonal 1 - ε,
          Stoynov bounds each entry of that by mε²/4.
        - ``"optimal"``: the valid matrix whose n-th power is nearest to `P` in L1, by a local
          search from the best of the others.

    Returns
    -------
    ndarray or DataFrame

    See Also
    --------
    power : Any other horizon.

    References
    ----------
    - P. T. Stoynov (2004), An approximation of the square root of transition matrices.
    - J. Hull, The manipulation of credit transition matrices. Technical Note 11.

    Examples
    --------
    >>> root([[0.81, 0.19], [0.0, 1.0]], 2).round(12)
    array([[0.9, 0.1],
           [0. , 1. ]])
    """
    return _power(P, Fraction(1, check_count("n", n)), method)


def power(P: Any, t: float, method: str = "generator") -> Matrix:
    """Give the transition matrix for `t` times the period that `P` covers.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.
    t : float
        0 or more. Its whole part is an exact matrix power, except by "linear".
    method : str, default="generator"
        As in `root`. "linear" is I + t(P - I), which at t = 2 is Stoynov's doubling, and is refused
        where it would give a negative probability. "optimal" needs `t` to be a simple fraction.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> power([[0.81, 0.19], [0.0, 1.0]], 1.5).round(12)
    array([[0.729, 0.271],
           [0.   , 1.   ]])
    """
    exact = Fraction(check_number("t", t, positive=False))
    simple = exact.limit_denominator(_LARGEST_DENOMINATOR)
    if abs(simple - exact) <= 1e-14 * exact:
        return _power(P, simple, method)
    if method == "optimal":
        raise ValueError(f'method="optimal" needs t to be a fraction such as 5/12, not {t!r}.')
    return _power(P, exact, method)


def _power(P: Any, t: Fraction, method: str) -> Matrix:
    check_choice("method", method, _METHODS)
    matrix = as_transition_matrix(P)
    if method == "linear":
        return matrix.like(_linear(matrix, float(t)))
    result, part = np.linalg.matrix_power(matrix.values, int(t)), t % 1
    if part and method == "generator":
        result = result @ exponential(_generator(matrix), float(part))
    elif part and method == "optimal":
        step = _optimal(matrix, part.denominator)
        result = result @ np.linalg.matrix_power(step, part.numerator)
    elif part:
        result = result @ _eigen(matrix, float(part))
        result[(result < 0) & (result > -1e-14)] = 0.0
        _warn_of_negative_entries(result, matrix.names)
    return matrix.like(result / result.sum(axis=1, keepdims=True))


def _generator(matrix: Square) -> FloatArray:
    if exact := search(spectrum_of(matrix)).generators:
        return exact[0]
    try:
        return REPAIRS["weighted"](matrix)
    except ValueError:
        generator = REPAIRS["l1"](matrix)
    error = np.abs(exponential(generator) - matrix.values).sum()
    warn(
        "P has no real logarithm, as it is singular or has a negative eigenvalue. The nearest "
        f"generator was used, whose exponential is {error:.3g} from P in L1.",
        ModelWarning,
    )
    return generator


def _eigen(matrix: Square, t: float) -> FloatArray:
    """X Λ^t X⁻¹, without the eigenvectors X, which may be all but parallel."""
    remedy = 'Use method="generator" or "optimal".'
    return np.asarray(expm(t * principal_logarithm(matrix.values, remedy)))


def _linear(matrix: Square, t: float) -> FloatArray:
    result = t * matrix.values + (1 - t) * np.eye(len(matrix.values))
    negative = result.diagonal() < -1e-14
    if negative.any():
        raise ValueError(
            f'With t = {t:g}, method="linear" gives a negative probability of staying in '
            f'{listing(np.array(matrix.names)[negative])}. Use method="generator".'
        )
    return result.clip(0.0)


def _optimal(matrix: Square, n: int) -> FloatArray:
    with collect_warnings(ModelWarning):  # it is only a starting point
        starts = [exponential(_generator(matrix), 1 / n), _linear(matrix, 1 / n), matrix.values]
    effort = 0.2  # without a logarithm, the first start has had a search of its own
    with contextlib.suppress(ValueError):
        clipped = _eigen(matrix, 1 / n).clip(0.0)
        starts.append(clipped / clipped.sum(axis=1, keepdims=True))
        effort = 1.0

    def distance(start: FloatArray) -> float:
        return float(np.abs(np.linalg.matrix_power(start, n) - matrix.values).sum())

    return nearest_root(matrix.values, min(starts, key=distance), n, effort)


def _warn_of_negative_entries(result: FloatArray, names: list[str]) -> None:
    cells = sorted(np.argwhere(result < 0), key=lambda cell: result[tuple(cell)])
    if cells:
        entries = listing(f"{names[i]} to {names[j]} {result[i, j]:.3g}" for i, j in cells)
        warn(
            f"The result is not a valid transition matrix: it has "
            f"{counted(len(cells), 'negative value')} ({entries}). "
            'method="generator" or "optimal" gives a valid one.',
            ModelWarning,
        )
