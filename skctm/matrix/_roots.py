"""Transition matrices for other horizons: roots and powers."""

import contextlib
from fractions import Fraction

import numpy as np
from scipy.linalg import expm

from skctm._utils import (
    FloatArray,
    Matrix,
    MatrixLike,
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
from skctm.matrix._repair import REPAIRS, l1_error

_METHODS = ("generator", "eigen", "linear", "optimal")
_LARGEST_DENOMINATOR = 10_000  # of a simple fraction; a day is 1/365
_ROUNDING = 1e-14  # a difference this small comes from floating point
# The share of the usual work that the optimal root gets if P has no logarithm. Its first start
# then comes from the "l1" repair, which is itself a search.
_EFFORT_WITHOUT_LOGARITHM = 0.2


def root(P: MatrixLike, n: int, method: str = "generator") -> Matrix:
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
    n = check_count("n", n)
    return _power(P, Fraction(1, n), method)


def power(P: MatrixLike, t: float, method: str = "generator") -> Matrix:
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
    if abs(simple - exact) <= _ROUNDING * exact:
        return _power(P, simple, method)
    if method == "optimal":
        raise ValueError(f'method="optimal" needs t to be a fraction such as 5/12, not {t!r}.')
    return _power(P, exact, method)


def _power(P: MatrixLike, t: Fraction, method: str) -> Matrix:
    """P^t, as an exact power for the whole periods times the method's matrix for the rest."""
    check_choice("method", method, _METHODS)
    matrix = as_transition_matrix(P)
    if method == "linear":
        return matrix.like(_linear(matrix, float(t)))

    whole_periods, fraction = divmod(t, 1)
    result = np.linalg.matrix_power(matrix.values, whole_periods)
    if fraction:
        result = result @ _part_of_a_period(matrix, fraction, method)
        if method == "eigen":
            is_rounded_zero = (result < 0) & (result > -_ROUNDING)
            result[is_rounded_zero] = 0.0
            _warn_of_negative_entries(result, matrix.names)
    return matrix.like(result / result.sum(axis=1, keepdims=True))


def _part_of_a_period(matrix: Square, fraction: Fraction, method: str) -> FloatArray:
    """Return the matrix for a `fraction` of a period below 1, by any method but "linear"."""
    if method == "generator":
        return exponential(_generator(matrix), float(fraction))
    if method == "optimal":
        step = _optimal(matrix, fraction.denominator)
        return np.linalg.matrix_power(step, fraction.numerator)
    return _eigen(matrix, float(fraction))


def _generator(matrix: Square) -> FloatArray:
    """Return an exact generator, or else the "weighted" repair, or else the "l1" one and warn."""
    exact_generators = search(spectrum_of(matrix)).generators
    if exact_generators:
        return exact_generators[0]
    try:
        return REPAIRS["weighted"](matrix)
    except ValueError:
        generator = REPAIRS["l1"](matrix)
    error = l1_error(generator, matrix.values)
    warn(
        "P has no real logarithm, as it is singular or has a negative eigenvalue. The nearest "
        f"generator was used, whose exponential is {error:.3g} from P in L1.",
        ModelWarning,
    )
    return generator


def _eigen(matrix: Square, t: float) -> FloatArray:
    """Return Hull's X Λ^t X⁻¹ as exp(t ln P), since the eigenvectors X may be nearly parallel."""
    logarithm = principal_logarithm(matrix.values, remedy='Use method="generator" or "optimal".')
    return np.asarray(expm(t * logarithm))


def _linear(matrix: Square, t: float) -> FloatArray:
    """The mixture tP + (1 - t)I (Stoynov 2004, formula 2)."""
    P = matrix.values
    result = t * P + (1 - t) * np.eye(len(P))
    is_negative = result.diagonal() < -_ROUNDING
    if is_negative.any():
        states = np.array(matrix.names)[is_negative]
        raise ValueError(
            f'With t = {t:g}, method="linear" gives a negative probability of staying in '
            f'{listing(states)}. Use method="generator".'
        )
    return result.clip(0.0)


def _optimal(matrix: Square, n: int) -> FloatArray:
    """Minimise Σ |Xⁿ - P| over valid X, by a local search from the best of the other roots."""
    P = matrix.values
    with collect_warnings(ModelWarning):  # it is only a starting point
        starts = [exponential(_generator(matrix), 1 / n), _linear(matrix, 1 / n), P]
    effort = _EFFORT_WITHOUT_LOGARITHM
    with contextlib.suppress(ValueError):
        clipped = _eigen(matrix, 1 / n).clip(0.0)
        starts.append(clipped / clipped.sum(axis=1, keepdims=True))
        effort = 1.0

    def distance(start: FloatArray) -> float:
        return float(np.abs(np.linalg.matrix_power(start, n) - P).sum())

    return nearest_root(P, min(starts, key=distance), n, effort)


def _warn_of_negative_entries(result: FloatArray, names: list[str]) -> None:
    lowest_first = sorted(np.argwhere(result < 0), key=lambda cell: result[tuple(cell)])
    if not lowest_first:
        return
    entries = listing(f"{names[i]} to {names[j]} {result[i, j]:.3g}" for i, j in lowest_first)
    warn(
        "The result is not a valid transition matrix: it has "
        f"{counted(len(lowest_first), 'negative value')} ({entries}). "
        'method="generator" or "optimal" gives a valid one.',
        ModelWarning,
    )
