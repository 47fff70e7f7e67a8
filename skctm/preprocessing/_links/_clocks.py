"""Finding the *clocks*: the covariates that change steadily with time, as a loan's age does.

A *link* here is the step from one of an issuer's pairs to its next.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, Label
from skctm.preprocessing._links._persistence import ENOUGH_LINKS, Successions

# A clock runs this near its usual speed, since months differ in length, in this share of the links.
_LEEWAY = 0.15
_STEADY_SHARE = 0.8
_NEAR_WHOLE = 0.01  # a mean speed within this share of a whole number is that number
_SPEED_DIGITS = 9  # the rest is rounding
_LEAST_TIME_RUNNING = 0.6  # of all the time: histories end between ticks, which loses a part
_ENOUGH_MOVES = 5  # to see whether a clock starts again at a move
_SAMPLED_LINKS = 200_000  # so many settle the question, and more would only take longer


class Clock(NamedTuple):
    """How a covariate counts time."""

    per_year: float
    """0 for a covariate that keeps no time, but changes with the state, as days past due do."""
    restarts: bool = False
    """Whether it starts again when the issuer moves, as the time in a rating does."""


def clocks_of(successions: Successions, values: pd.DataFrame) -> dict[Label, Clock]:
    """Return the clocks among some covariates. `values` has a row for each pair."""
    before, after, years, is_move = successions.first(_SAMPLED_LINKS)
    opens_history = before != np.append(-1, after[:-1])
    clocks = {}
    for name, column in values.items():
        earlier = column.to_numpy()[before]
        later = column.to_numpy()[after]
        clock = None
        if column.dtype == float:
            clock = _clock_of(later - earlier, years, is_move, opens_history)
        if clock is None and _follows_state((earlier != later) & pd.notna(earlier), is_move):
            clock = Clock(0.0, restarts=True)
        if clock is not None:
            clocks[name] = clock
    return clocks


def _clock_of(
    changes: FloatArray, years: FloatArray, is_move: BoolArray, opens_history: BoolArray
) -> Clock | None:
    """Return the clock that makes some changes over the links, if one does."""
    speeds = changes / years
    is_known = ~np.isnan(speeds)
    speed = _steady_value(speeds[is_known & ~is_move])
    if not speed:
        speed = _speed_by_ticks(np.nan_to_num(changes), years, opens_history)
        return Clock(speed) if speed else None
    at_moves = speeds[is_known & is_move]
    restarts = len(at_moves) >= _ENOUGH_MOVES and _is_near(at_moves, speed).mean() < 1 / 2
    if not restarts and _skips_beats(changes, opens_history):
        speed = _tidy(float(changes[is_known].sum() / years[is_known].sum()))
    return Clock(speed, bool(restarts))


def _skips_beats(changes: FloatArray, opens_history: BoolArray) -> bool:
    """Whether a clock stands still now and then, but never twice running, as rounding makes it."""
    is_still = changes == 0
    is_still_again = is_still[1:] & is_still[:-1] & ~opens_history[1:]
    return bool(is_still.any() and not is_still_again.any())


def _follows_state(has_changed: BoolArray, is_move: BoolArray) -> bool:
    """Whether a covariate changes at most moves, and mostly stands still between them."""
    if min(is_move.sum(), (~is_move).sum()) < ENOUGH_LINKS:
        return False
    return bool(
        has_changed[is_move].mean() > _STEADY_SHARE and has_changed[~is_move].mean() < 1 / 2
    )


def _speed_by_ticks(changes: FloatArray, years: FloatArray, opens_history: BoolArray) -> float:
    """Return the speed of a coarse clock, such as whole years of age on a monthly tape, or else 0.

    Such a clock stands still but for *ticks*, which have one size and come at about one interval.
    """
    ticks = np.flatnonzero(changes)
    history = opens_history.cumsum()[ticks]
    waits = np.diff(years.cumsum()[ticks])[history[1:] == history[:-1]]
    size = _steady_value(changes[ticks])
    if not size or not _steady_value(waits):
        return 0.0
    speed = size / float(waits.mean())
    runs_throughout = changes.sum() / years.sum() / speed > _LEAST_TIME_RUNNING
    return _tidy(speed) if runs_throughout else 0.0


def _steady_value(values: FloatArray) -> float:
    """Return the value near which most of `values` lie, or 0 if there is none."""
    if len(values) < ENOUGH_LINKS:
        return 0.0
    is_near = _is_near(values, float(np.median(values)))
    if is_near.mean() <= _STEADY_SHARE:
        return 0.0
    return _tidy(float(values[is_near].mean()))


def _is_near(values: FloatArray, usual: float) -> BoolArray:
    return np.asarray(abs(values - usual) < _LEEWAY * abs(usual))


def _tidy(value: float) -> float:
    """Round away the noise of a mean, so that a count of months runs at exactly 12 a year."""
    if abs(value - round(value)) <= _NEAR_WHOLE * abs(value):
        return float(round(value))
    return float(f"{value:.{_SPEED_DIGITS}g}")
