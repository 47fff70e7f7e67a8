"""A generator scaled by a Cox-Ingersoll-Ross process (Martin 2021, equations 7 to 9).

The process is dX = κ(1 - X) dt + σ √X dW, and it multiplies all the rates.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, logm, sqrtm

from skctm._utils import FloatArray, Matrix, MatrixLike, check_number, collect_warnings
from skctm.matrix._checks import as_generator, with_diagonal
from skctm.matrix._exponential import exponential

# Up to this norm of A, this many terms give ln(I + A) to within rounding: 0.2²⁴ is 2e-17.
_SERIES_NORM = 0.2
_SERIES_TERMS = 24


def cir_transition_matrix(
    G: MatrixLike,
    t: float,
    *,
    kappa: float,
    sigma: float,
    x0: float | None = None,
    lam: float = 0.0,
) -> Matrix:
    """Give the transition matrix when all rates are multiplied by a CIR process with mean 1.

    The process is dX = κ(1 - X) dt + σ √X dW, and the result is E[exp(G ∫X dt)], which is
    Martin's (2021) equation 9.

    Parameters
    ----------
    G : array-like or DataFrame
        The generator when X is 1.
    t : float
        The horizon in years.
    kappa : float
        The speed of mean reversion, above 0.
    sigma : float
        The volatility, 0 or more.
    x0 : float, optional
        Today's X. By default it is unknown, and has the process's stationary distribution.
    lam : float, default=0.0
        The λ of equation 8. Above 0 the result is E[exp(-λX(t) + G ∫X dt)], whose rows sum to
        E[exp(-λX(t))]: the Laplace transform of X at the horizon, split by the rating then.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> cir_transition_matrix([[-0.1, 0.1], [0, 0]], 5, kappa=0.1, sigma=0.4, x0=2).round(4)
    array([[0.4264, 0.5736],
           [0.    , 1.    ]])
    """
    generator = as_generator(G)
    t = check_number("t", t, positive=False)
    kappa = check_number("kappa", kappa)
    sigma = check_number("sigma", sigma, positive=False)
    if x0 is not None:
        x0 = check_number("x0", x0, positive=False)
    lam = check_number("lam", lam, positive=False)
    return generator.like(cir_matrix(generator.values, t, kappa, sigma, x0, lam))


def cir_matrix(
    generator: FloatArray, t: float, kappa: float, sigma: float, x0: float | None, lam: float = 0.0
) -> FloatArray:
    """Compute `cir_transition_matrix` for arguments that have been checked.

    This is equation 8 as exp(ln A - B x0), rearranged so that nothing overflows or is divided by
    σ². All the matrices are functions of one generator, so they commute. An `x0` of None averages
    over the stationary distribution of X.
    """
    identity = np.eye(len(generator))
    variance = sigma**2
    kappa_hat = np.real(sqrtm(kappa**2 * identity - 2 * variance * generator))
    kappa_sum = kappa_hat + kappa * identity
    excess = np.linalg.solve(kappa_sum, -2 * generator)  # (κ̂ - κ) / σ²
    elapsed = _decayed_time(kappa_hat, t)

    # A and B share the denominator I - σ² · shrinkage.
    shrinkage = (excess - lam * identity) @ elapsed / 2
    terminal = identity - kappa_sum @ elapsed / 2
    b = np.linalg.solve(identity - variance * shrinkage, lam * terminal - generator @ elapsed)
    log_a = -kappa * (excess * t + 2 * _log1p_over(-shrinkage, variance))
    if x0 is None:
        # The stationary X is gamma with mean 1, so E[exp(-BX)] = (I + scale · B)^(-1 / scale).
        scale = variance / (2 * kappa)
        exponent = log_a - _log1p_over(b, scale)
    else:
        exponent = log_a - b * x0

    # ∫X dt is infinitely divisible, so the exponent is itself a generator, but for rounding
    # and for the transform of X, which is the same in each row.
    can_move = generator.diagonal() < 0
    rates = exponent.clip(0.0) * can_move[:, None]
    matrix = exponential(with_diagonal(rates))
    if not lam:
        return matrix
    log_transform = exponent.sum(axis=1).mean()
    return matrix * float(np.exp(log_transform))


def _decayed_time(speed: FloatArray, t: float) -> FloatArray:
    """Return (I - exp(-speed · t)) / speed, which is ∫ exp(-speed · s) ds from 0 to `t`.

    It is read from the corner of a block exponential, so no digits are lost to cancellation.
    """
    n = len(speed)
    block = np.zeros((2 * n, 2 * n))
    block[:n, :n] = -speed * t
    block[:n, n:] = np.eye(n) * t
    return np.asarray(expm(block)[:n, n:])


def _log1p_over(matrix: FloatArray, size: float) -> FloatArray:
    """ln(I + size · matrix) / size, which tends to the matrix itself as the size goes to 0."""
    identity = np.eye(len(matrix))
    scaled = size * matrix
    if np.linalg.norm(scaled, np.inf) > _SERIES_NORM:
        with collect_warnings(RuntimeWarning):  # scipy doubts errors that are mere rounding
            return np.asarray(np.real(logm(identity + scaled)) / size)
    # I - A/2 + A²/3 - …, by Horner's rule.
    series = identity / _SERIES_TERMS
    for order in range(_SERIES_TERMS - 1, 0, -1):
        series = identity / order - scaled @ series
    return matrix @ series


def cir_log_survival(
    rate: complex | NDArray[np.inexact[Any]],
    t: float | FloatArray,
    kappa: float,
    sigma: complex | NDArray[np.inexact[Any]],
    x0: complex | NDArray[np.inexact[Any]],
) -> NDArray[Any]:
    """Return ln E[exp(-rate ∫X dt)], by the formula of `cir_matrix` for plain numbers.

    The arguments broadcast together. They may be complex, for derivatives by complex steps.
    """
    variance = sigma**2
    kappa_hat = np.sqrt(kappa**2 + 2 * variance * rate)
    excess = 2 * rate / (kappa_hat + kappa)
    elapsed = -np.expm1(-kappa_hat * t) / kappa_hat
    shrinkage = variance * excess * elapsed / 2
    log_a = -kappa * (excess * t + 2 * np.log1p(-shrinkage) / variance)
    log_survival: NDArray[Any] = log_a - x0 * rate * elapsed / (1 - shrinkage)
    return log_survival
