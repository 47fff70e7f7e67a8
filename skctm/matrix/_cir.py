"""A generator scaled by a Cox-Ingersoll-Ross process (Martin 2021, equations 7 to 9)."""

from typing import Any

import numpy as np
from scipy.linalg import expm, logm, sqrtm

from skctm._utils import FloatArray, Matrix, check_number, collect_warnings
from skctm.matrix._checks import as_generator, with_diagonal
from skctm.matrix._exponential import exponential


def cir_transition_matrix(
    G: Any, t: float, *, kappa: float, sigma: float, x0: float | None = None, lam: float = 0.0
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
    generator, t = as_generator(G), check_number("t", t, positive=False)
    kappa, sigma = check_number("kappa", kappa), check_number("sigma", sigma, positive=False)
    x0 = None if x0 is None else check_number("x0", x0, positive=False)
    lam = check_number("lam", lam, positive=False)
    return generator.like(cir_matrix(generator.values, t, kappa, sigma, x0, lam))


def cir_matrix(
    generator: FloatArray, t: float, kappa: float, sigma: float, x0: float | None, lam: float = 0.0
) -> FloatArray:
    """Equation 8 as exp(ln A - B x0), rearranged so that nothing overflows or is divided by σ².

    All these matrices are functions of one generator, so they commute.
    """
    n, variance = len(generator), sigma**2
    identity = np.eye(n)
    root = np.real(sqrtm(kappa**2 * identity - 2 * variance * generator))  # the paper's κ̂
    excess = np.linalg.solve(root + kappa * identity, -2 * generator)  # (κ̂ - κ) / σ²
    # The corner of this exponential is (I - exp(-κ̂t)) / κ̂, with no cancellation at short horizons.
    elapsed = expm(np.block([[-root * t, identity * t], [np.zeros((n, 2 * n))]]))[:n, n:]
    half, terminal = (
        (excess - lam * identity) @ elapsed / 2,
        identity - (root + kappa * identity) @ elapsed / 2,
    )
    b = np.linalg.solve(identity - variance * half, lam * terminal - generator @ elapsed)
    log_a = -kappa * (excess * t + 2 * _log1p_over(-half, variance))
    exponent = log_a - (_log1p_over(b, variance / (2 * kappa)) if x0 is None else b * x0)
    # ∫X dt is infinitely divisible, so the exponent is itself a generator, but for rounding
    # and for the transform of X, which is the same in each row.
    matrix = exponential(with_diagonal(exponent.clip(0.0) * (generator.diagonal() < 0)[:, None]))
    return matrix * float(np.exp(exponent.sum(axis=1).mean())) if lam else matrix


def _log1p_over(matrix: FloatArray, size: float) -> FloatArray:
    """ln(I + size · matrix) / size, which tends to the matrix itself as the size goes to 0."""
    identity, scaled = np.eye(len(matrix)), size * matrix
    if np.linalg.norm(scaled, np.inf) > 0.2:
        with collect_warnings(RuntimeWarning):  # scipy doubts errors that are mere rounding
            return np.asarray(np.real(logm(identity + scaled)) / size)
    series = identity / 24
    for order in range(23, 0, -1):
        series = identity / order - scaled @ series
    return matrix @ series


def cir_log_survival(rate: Any, t: Any, kappa: float, sigma: Any, x0: Any) -> Any:
    """The same formula, ln E[exp(-rate ∫X dt)], for plain numbers, which may be complex."""
    variance = sigma**2
    root = np.sqrt(kappa**2 + 2 * variance * rate)
    excess, elapsed = 2 * rate / (root + kappa), -np.expm1(-root * t) / root
    shrink = -variance * excess * elapsed / 2
    return -kappa * (excess * t + 2 * np.log1p(shrink) / variance) - x0 * rate * elapsed / (
        1 + shrink
    )
