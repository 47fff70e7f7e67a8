"""The one optimiser: damped scoring inside bounds.

Each step s maximises the quadratic model

    gradient · s - ½ sᵀ (curvature + damping · diag(scale)) s,

whose curvature is the information matrix, corrected by the last few steps' changes of gradient.
The damping falls while the model predicts the gains well, and rises when it does not. Parameters
can land exactly on a bound, and leave it again.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skctm._utils import BoolArray, FloatArray, one_thread

# The damping, as a share of each parameter's information.
_FIRST_DAMPING = 1e-4  # light: the first step is nearly plain scoring
_LEAST_DAMPING = 1e-10  # just enough to solve with a singular information matrix
_LEAST_DAMPING_ON_RETRY = 1e-6  # less would repeat the step that failed
_MOST_DAMPING = 1e10  # steps are then too short to gain anything
_DAMPING_AFTER_FAILURE = 10  # this and the next two are factors on the damping
_DAMPING_AFTER_POOR_STEP = 4
_DAMPING_AFTER_GOOD_STEP = 0.1

# A step is judged by its gain, as a share of the gain that the model predicted.
_ACCEPTABLE_SHARE = 1e-4  # a step that gains no more than this is rejected
_POOR_SHARE = 0.25
_GOOD_SHARE = 0.6

# Amounts of the objective, as multiples of `tol`.
_ROUNDING_GAIN = 1e-3  # a smaller gain is lost in rounding
_STALLED_GAIN = 1e3  # if `_STALLED_STEPS` gain less in all, the search has converged
_STUCK_GAIN = 1e5  # a search that finds no step up has converged if less is left to gain
_SCALE_FLOOR = 1e6  # divided by max_step², it lets damping restrain a parameter of no information
_FAR_FROM_TOP_GAIN = 1e9  # after so large a gain, old gradients mislead

_STALLED_STEPS = 10  # enough that one short step does not end the search
_SECANTS_KEPT = 4  # older steps describe the curvature somewhere else
# An update with less than this share of the assumed curvature would leave it nearly singular.
_LEAST_CURVATURE_SHARE = 1e-3
# Each round of pinning costs a factorisation, so a larger system pins several at a time.
_LARGE_SYSTEM = 400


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
    information: FloatArray | None = None
    """The objective's information there, if a search found it."""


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
    """Maximise `objective` from `start`, within `bounds`, which are (lower, upper).

    The search has converged when a step would gain less than `tol`, or ten steps have gained under
    1000 `tol` in all. `max_step` limits each parameter's change in one step.

    Where derivatives are costly, pass `value_of`, which gives the objective's value alone. A trial
    step that does not raise the value is then rejected without computing them.
    """
    lower, upper = bounds
    search = _Search(objective, value_of, lower, upper, tol, max_step)
    with one_thread():
        return search.climb(start, max_iter)


class _Position(NamedTuple):
    """A point of the search, the objective there, and the room for a step from it."""

    point: FloatArray
    evaluation: Evaluation
    scale: FloatArray
    """Each parameter's information, with a floor."""
    low: FloatArray
    """Each parameter's step must lie between `low` and `high`."""
    high: FloatArray
    is_free: BoolArray
    """Whether a parameter has room to follow its gradient."""

    def as_optimum(self, n_iter: int, *, converged: bool) -> Optimum:
        """End the search here."""
        value, _, information = self.evaluation
        return Optimum(self.point, value, n_iter, converged, information)


class _Ascent(NamedTuple):
    """A step that was taken: where it led, what it gained, and the damping for the next."""

    position: _Position
    gain: float
    damping: float


class _Secant(NamedTuple):
    """A past step, and how far the gradient fell over it."""

    step: FloatArray
    fall: FloatArray


@dataclass(frozen=True)
class _Search:
    """The objective, limits and tolerance of one call of `maximise`."""

    objective: Callable[[FloatArray], Evaluation]
    value_of: Callable[[FloatArray], float] | None
    lower: FloatArray
    upper: FloatArray
    tol: float
    max_step: float | FloatArray

    def climb(self, start: FloatArray, max_iter: int) -> Optimum:
        """Take steps up until little is left to gain, or none can be found."""
        here = self._first_position(start)
        damping = _FIRST_DAMPING
        secants: deque[_Secant] = deque(maxlen=_SECANTS_KEPT)
        recent_gains = deque([np.inf], maxlen=_STALLED_STEPS)
        for n_iter in range(max_iter + 1):
            is_at_top = _gain_within_reach(here) < self.tol
            has_stalled = sum(recent_gains) < _STALLED_GAIN * self.tol
            if is_at_top or has_stalled:
                return here.as_optimum(n_iter, converged=True)
            if n_iter == max_iter:
                break

            ascent = self._ascend(here, damping, secants)
            if ascent is None:
                is_near_top = bool(_rise_one_at_a_time(here) < _STUCK_GAIN * self.tol)
                return here.as_optimum(n_iter, converged=is_near_top)

            there = ascent.position
            if ascent.gain < _FAR_FROM_TOP_GAIN * self.tol:
                fall = here.evaluation.gradient - there.evaluation.gradient
                secants.append(_Secant(there.point - here.point, fall))
            recent_gains.append(ascent.gain)
            damping = ascent.damping
            here = there
        return here.as_optimum(max_iter, converged=False)

    def _first_position(self, start: FloatArray) -> _Position:
        point = np.clip(start, self.lower, self.upper)
        evaluation = self.objective(point)
        if not np.isfinite(evaluation.value):
            raise ValueError(
                "The data has probability 0 at the fit's starting point. Look for moves that are "
                "implausibly fast or far, and check that dates given as numbers are in years."
            )
        return self._position(point, evaluation)

    def _position(self, point: FloatArray, evaluation: Evaluation) -> _Position:
        """Work out the limits of a step from `point`, and the scale by which it is damped."""
        low = np.maximum(self.lower - point, -self.max_step)
        high = np.minimum(self.upper - point, self.max_step)
        is_free = np.where(evaluation.gradient > 0, high > 0, low < 0)
        floor = _SCALE_FLOOR * self.tol / np.square(self.max_step)
        scale = evaluation.information.diagonal() + floor
        return _Position(point, evaluation, scale, low, high, is_free)

    def _ascend(self, here: _Position, damping: float, secants: deque[_Secant]) -> _Ascent | None:
        """Raise the damping until a step gains enough, and take it. Return None if no step does.

        Each rejected step clears `secants` in place, and falls back on the plain information.
        """
        value, gradient, information = here.evaluation
        curvature = _bfgs_corrected(information, secants)
        while True:
            step = _best_step(here, curvature, damping)
            predicted_gain = float(gradient @ step - step @ curvature @ step / 2)
            if predicted_gain > 0:
                trial = self._moved(here.point, step)
                if self.value_of is None or self.value_of(trial) > value:
                    evaluation = self.objective(trial)
                    gain = evaluation.value - value
                    if gain > _ACCEPTABLE_SHARE * predicted_gain:
                        there = self._position(trial, evaluation)
                        return _Ascent(there, gain, _next_damping(damping, gain, predicted_gain))

            is_lost_in_rounding = 0 < predicted_gain < _ROUNDING_GAIN * self.tol
            if damping > _MOST_DAMPING or is_lost_in_rounding:
                return None
            damping = max(_DAMPING_AFTER_FAILURE * damping, _LEAST_DAMPING_ON_RETRY)
            curvature = information
            secants.clear()

    def _moved(self, point: FloatArray, step: FloatArray) -> FloatArray:
        """Return point + step, within bounds. A step to the lower bound lands exactly on it."""
        reaches_bound = step == self.lower - point
        moved = np.where(reaches_bound, self.lower, point + step)
        return moved.clip(self.lower, self.upper)


def _gain_within_reach(here: _Position) -> float:
    """Estimate the gain of an undamped step, to test for convergence.

    This is the larger of the estimates for the parameters moving together and one at a time.
    """
    step = _best_step(here, here.evaluation.information, _LEAST_DAMPING)
    rise_together = float(here.evaluation.gradient @ step)
    return max(rise_together, _rise_one_at_a_time(here)) / 2


def _rise_one_at_a_time(here: _Position) -> float:
    """Return gradient · step, where each parameter takes the step that is best for it alone."""
    gradient = here.evaluation.gradient
    steps = (gradient / here.scale).clip(here.low, here.high)
    return float(gradient @ steps)


def _next_damping(damping: float, gain: float, predicted_gain: float) -> float:
    """Lower the damping after a step that gained about as predicted; raise it after a poor one."""
    if gain > _GOOD_SHARE * predicted_gain:
        damping *= _DAMPING_AFTER_GOOD_STEP
    elif gain <= _POOR_SHARE * predicted_gain:
        damping *= _DAMPING_AFTER_POOR_STEP
    return max(damping, _LEAST_DAMPING)


def _bfgs_corrected(information: FloatArray, secants: Iterable[_Secant]) -> FloatArray:
    """Return the information after a BFGS update for each secant.

    The information alone is not the objective's curvature where the model fits badly.

    For a step s over which the gradient fell by y, C becomes C + y yᵀ / yᵀs - Cs (Cs)ᵀ / sᵀCs.
    """
    curvature = information
    for step, fall in secants:
        assumed_fall = curvature @ step
        seen_bend = fall @ step
        assumed_bend = assumed_fall @ step
        if seen_bend > _LEAST_CURVATURE_SHARE * assumed_bend > 0:
            curvature = curvature + fall[:, None] * (fall / seen_bend)
            curvature -= assumed_fall[:, None] * (assumed_fall / assumed_bend)
    return curvature


def _best_step(here: _Position, curvature: FloatArray, damping: float) -> FloatArray:
    """Return a step up the damped quadratic model that stays within the limits of `here`.

    Move towards the model's maximum until a parameter meets its limit, pin that parameter there,
    and solve again for the others.
    """
    gradient = here.evaluation.gradient
    n_parameters = len(gradient)
    system = curvature.copy()
    system.flat[:: n_parameters + 1] += damping * here.scale  # on the diagonal

    step = np.zeros(n_parameters)
    moving = np.flatnonzero(here.is_free)
    while len(moving):
        block = system if len(moving) == n_parameters else system[moving[:, None], moving]
        gradient_after_step = gradient - system @ step
        _, change, failed = dposv(block, gradient_after_step[moving])
        if failed:
            break
        limit = np.where(change > 0, here.high[moving], here.low[moving])
        room = limit - step[moving]
        overshoots = np.abs(change) > np.abs(room)
        if not overshoots.any():
            step[moving] += change
            break

        # The fraction of its change that each parameter can make before it meets its limit.
        fractions = np.divide(room, change, out=np.ones(len(moving)), where=overshoots)
        n_more_pinned = overshoots.sum() // 4 if n_parameters > _LARGE_SYSTEM else 0
        is_pinned = fractions <= np.partition(fractions, n_more_pinned)[n_more_pinned]
        at_first_limit = step[moving] + fractions.min() * change
        step[moving] = np.where(is_pinned, limit, at_first_limit)
        moving = moving[~is_pinned]
    return step
