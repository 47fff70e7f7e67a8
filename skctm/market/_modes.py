"""Default probabilities under a CIR process, from the eigenvectors of a TDST generator.

A *stack* holds a value, then its derivatives along TDST's parameters, ln σ and ln x0.

A *mode* is an eigenvector of the generator between ratings, and its *rate* is minus its eigenvalue.
X is the CIR process, with volatility σ and present value x0.
"""

from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray
from skctm.matrix import cir_log_survival

_COMPLEX_STEP = 1e-30  # nothing is subtracted, so it can be far below rounding
_SAME_RATE = 1e-6  # between rates this near, a divided difference is taken to be the derivative


class Modes(NamedTuple):
    """The generator between ratings and its derivatives, each as `right @ core @ left`.

    `right` has the eigenvectors as columns, and `left` is its inverse. The first core is diagonal
    and holds the eigenvalues. The others give the derivatives along TDST's parameters.
    """

    right: FloatArray
    left: FloatArray
    cores: FloatArray


def generator_stack(modes: Modes) -> FloatArray:
    """Return the stack of the rates between ratings, as (1 + parameters) × from × to.

    Default's row and column are left at 0, as are the derivatives along ln σ and ln x0.
    """
    n_cores = len(modes.cores)
    n_states = len(modes.right) + 1
    stack = np.zeros((n_cores + 2, n_states, n_states))
    stack[:n_cores, :-1, :-1] = modes.right @ modes.cores @ modes.left
    return stack


def default_stack(
    modes: Modes, times: FloatArray, kappa: float, sigma: float, x0: float
) -> FloatArray:
    """Return the stack of default probabilities, as (1 + parameters) × rating × time.

    Each eigenvector is a mode that decays at its own rate. With f(rate) = 1 - E[exp(-rate ∫X dt)],
    the probabilities are right · diag(f(rates)) · left · 1 (Martin 2021, equation 9).
    """
    rates = -modes.cores[0].diagonal()
    decay = _decay(rates, times[:, None], kappa, sigma, x0)
    loadings = modes.left.sum(axis=1)

    # By the Daleckii-Krein formula, for each mode: (parameter × mode) @ (mode × time).
    changes = -(modes.cores[1:] * loadings).transpose(1, 0, 2)
    differences = _divided_differences(rates, decay).transpose(1, 2, 0)
    along_tdst = (changes @ differences).transpose(1, 0, 2)

    values = (decay.values * loadings).T
    along_log_sigma = (decay.along_log_sigma * loadings).T
    along_log_x0 = (decay.along_log_x0 * loadings).T
    by_mode = np.concatenate([values[None], along_tdst, along_log_sigma[None], along_log_x0[None]])
    return np.asarray(modes.right @ by_mode)


class _Decay(NamedTuple):
    """f(rate) and its derivatives, each as time × mode."""

    values: FloatArray
    along_rate: FloatArray
    along_log_sigma: FloatArray
    along_log_x0: FloatArray


def _decay(rates: FloatArray, times: FloatArray, kappa: float, sigma: float, x0: float) -> _Decay:
    """Return f(rate) = 1 - E[exp(-rate ∫X dt)] and its derivatives, for a column of `times`.

    The derivatives come from complex steps, g′(x) = Im g(x + ih) / h, all three in one call.
    """
    log_survival = cir_log_survival(rates, times, kappa, sigma, x0)
    rate_step, sigma_step, x0_step = 1j * _COMPLEX_STEP * np.eye(3)[:, :, None, None]
    stepped = cir_log_survival(
        rates + rate_step, times, kappa, sigma * (1 + sigma_step), x0 * (1 + x0_step)
    )
    derivatives = -np.exp(log_survival) * stepped.imag / _COMPLEX_STEP
    return _Decay(-np.expm1(log_survival), *derivatives)


def _divided_differences(rates: FloatArray, decay: _Decay) -> FloatArray:
    """(f(a) - f(b)) / (a - b) for each pair of rates, as time × a × b."""
    gaps = rates[:, None] - rates
    is_same = np.abs(gaps) <= _SAME_RATE * rates
    rises = decay.values[:, :, None] - decay.values[:, None]
    quotients = rises / np.where(is_same, 1.0, gaps)
    return np.where(is_same, decay.along_rate[:, :, None], quotients)
