"""The one optimiser: damped scoring inside bounds.

Each step maximises a quadratic model whose curvature is the information matrix, corrected by the
last few steps' changes of gradient. Parameters can land exactly on a bound, and leave it again.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skctm._utils import BoolArray, FloatArray, one_thread

_RIDGE = 1e-10
_MEMORY = 4
_LARGE = 400


class Evaluation(NamedTuple):
    """An objective's value, gradient, and a positive semi-definite stand-in for -Hessian."""

    value: float
    gradient: FloatArray
    information: FloatArray


@dataclass(frozen=True)
class Optimum:
    """Where the search stopped."""

    parameters: FloatArray
    value: float
    n_iter: int
    converged: bool


def maximise(
    objective: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    bounds: tuple[FloatArray, FloatArray],
    *,
    max_iter: int,
    tol: float,
    max_step: float | FloatArray,
    value_of: Callable[[FloatArray], float] | None = None,
) -> Optimum:
    """Climb until a step would gain less than `tol`, or ten steps have gained under 1000 `tol`.

    Where derivatives are dear, `value_of` gives the value alone, and spares them on a step down.
    """
    with one_thread():
        return _climb(objective, start, *bounds, max_iter, tol, max_step, value_of)


def _climb(
    objective: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    max_iter: int,
    tol: float,
    max_step: float | FloatArray,
    value_of: Callable[[FloatArray], float] | None,
) -> Optimum:
    point = np.clip(start, lower, upper)
    here = objective(point)
    if not np.isfinite(here.value):
        raise ValueError(
            "The data has probability 0 at the fit's starting point. Look for moves that are "
            "implausibly fast or far, and check that dates given as numbers are in years."
        )
    secants: deque[tuple[FloatArray, FloatArray]] = deque(maxlen=_MEMORY)
    damping, gains = 1e-4, deque([np.inf], maxlen=10)
    for n_iter in range(max_iter + 1):
        gradient = here.gradient
        low, high = np.maximum(lower - point, -max_step), np.minimum(upper - point, max_step)
        free = np.where(gradient > 0, high > 0, low < 0)
        # The floor lets damping restrain a parameter about which there is no information.
        scale = here.information.diagonal() + 1e6 * tol / np.square(max_step)
        best = _step(here.information, _RIDGE * scale, gradient, free, low, high)
        # The second term is what the parameters could gain one at a time.
        alone = (gradient / scale).clip(low, high)
        within_reach = max(gradient @ best, gradient @ alone) / 2
        if within_reach < tol or (len(gains) == 10 and sum(gains) < 1e3 * tol):
            return Optimum(point, here.value, n_iter, True)
        if n_iter == max_iter:
            break

        curvature = _corrected(here.information, secants)
        while True:
            step = _step(curvature, damping * scale, gradient, free, low, high)
            predicted_gain = gradient @ step - step @ curvature @ step / 2
            if predicted_gain > 0:
                trial = np.where(step == lower - point, lower, point + step).clip(lower, upper)
                if value_of is None or value_of(trial) > here.value:
                    there = objective(trial)
                    gain = there.value - here.value
                    if gain > 1e-4 * predicted_gain:
                        break
            if (
                damping > 1e10 or 0 < predicted_gain < 1e-3 * tol
            ):  # the predicted gain is below rounding error, so stop
                return Optimum(point, here.value, n_iter, bool(gradient @ alone < 1e5 * tol))
            damping = max(10 * damping, 1e-6)
            curvature = here.information
            secants.clear()
        damping = max(
            damping
            * (0.1 if gain > 0.6 * predicted_gain else 1 if gain > predicted_gain / 4 else 4),
            _RIDGE,
        )
        if gain < 1e9 * tol:  # far from the top, old gradients mislead
            secants.append((trial - point, gradient - there.gradient))
        gains.append(gain)
        point, here = trial, there
    return Optimum(point, here.value, max_iter, False)


def _corrected(
    information: FloatArray, secants: Iterable[tuple[FloatArray, FloatArray]]
) -> FloatArray:
    """BFGS updates of the information, which is not the curvature where the model fits badly."""
    for step, change in secants:
        pushed = information @ step
        seen, assumed = change @ step, pushed @ step
        if seen > 1e-3 * assumed > 0:
            information = information + change[:, None] * (change / seen)
            information -= pushed[:, None] * (pushed / assumed)
    return information


def _step(
    curvature: FloatArray,
    ridge: FloatArray,
    gradient: FloatArray,
    free: BoolArray,
    low: FloatArray,
    high: FloatArray,
) -> FloatArray:
    """Climb the quadratic model, pinning each parameter at the first limit that it meets."""
    system = curvature.copy()
    system.flat[:: len(gradient) + 1] += ridge
    step, moving = np.zeros(len(gradient)), np.flatnonzero(free)
    while len(moving):
        block = system if len(moving) == len(step) else system[moving[:, None], moving]
        _, change, failed = dposv(block, (gradient - system @ step)[moving])
        if failed:
            break
        limit = np.where(change > 0, high[moving], low[moving])
        room = limit - step[moving]
        beyond = np.abs(change) > np.abs(room)
        if not beyond.any():
            step[moving] += change
            break
        fractions = np.where(beyond, room / np.where(beyond, change, 1.0), 1.0)
        # Each round costs a factorisation, so a large system pins several parameters at a time.
        several = beyond.sum() // 4 if len(step) > _LARGE else 0
        pinned = fractions <= np.partition(fractions, several)[several]
        step[moving] = np.where(pinned, limit, step[moving] + fractions.min() * change)
        moving = moving[~pinned]
    return step
