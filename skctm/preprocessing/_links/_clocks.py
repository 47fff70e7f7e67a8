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
_NEAR_WHOLE = 0.005  # a mean speed within this share of a whole number is that number
_SPEED_DIGITS = 9  # the rest is rounding
_ENOUGH_MOVES = 5  # to see whether a clock starts again at a move
_SAMPLED_LINKS = 200_000  # so many settle the question, and more would only take longer


class Clock(NamedTuple):
    """How a covariate counts time."""

    per_year: float
    restarts: bool = False
    """Whether it starts again when the issuer moves, as the time in a rating does."""


def clocks_of(successions: Successions, values: pd.DataFrame) -> dict[Label, Clock]:
    """Return the clocks among some covariates. `values` has a row for each pair."""
    before, after, years, is_move = successions.first(_SAMPLED_LINKS)
    opens_history = before != np.append(-1, after[:-1])
    clocks = {}
    for name, column in values.select_dtypes(float).items():
        changes = column.to_numpy()[after] - column.to_numpy()[before]
        speeds = changes / years
        is_known = ~np.isnan(speeds)
        speed = _steady_value(speeds[is_known & ~is_move])
        if speed:
            at_moves = speeds[is_known & is_move]
            runs_on = _is_near(at_moves, speed)
            restarts = len(at_moves) >= _ENOUGH_MOVES and runs_on.mean() < 1 / 2
            clocks[name] = Clock(speed, bool(restarts))
        elif speed := _speed_by_ticks(changes, years, opens_history):
            clocks[name] = Clock(speed)
    return clocks


def _speed_by_ticks(changes: FloatArray, years: FloatArray, opens_history: BoolArray) -> float:
    """Return the speed of a coarse clock, such as whole years of age on a monthly tape, or else 0.

    Such a clock stands still but for *ticks*, which have one size and come at one interval.
    """
    ticks = np.flatnonzero(np.nan_to_num(changes))
    history = opens_history.cumsum()[ticks]
    waits = np.diff(years.cumsum()[ticks])[history[1:] == history[:-1]]
    size = _steady_value(changes[ticks])
    wait = _steady_value(waits)
    return _tidy(size / wait) if wait else 0.0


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
