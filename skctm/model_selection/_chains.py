"""Pairs of several periods, made by following each issuer through its pairs of one."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing import date_ticks, history_codes, rating_codes
from skctm.scale import ScaleLike, states_of

# Reviews slip by up to this part of a period.
_SLIP = 0.3


def chained(
    pairs: pd.DataFrame,
    starts: FloatArray,
    stops: FloatArray,
    scale: ScaleLike,
    steps: int,
    months: int,
) -> tuple[pd.DataFrame, FloatArray]:
    """Each pair with its outcome after so many periods of so many months, and its weight.

    Issuers that are lost on the way get no weight, and those like them that stay get theirs.
    Without that, early defaults would count while survivors had more time to drop out.
    """
    if "id" not in pairs.columns:
        raise ValueError("A horizon of several periods follows each issuer. Keep the column id.")
    (origin, target), found = rating_codes(pairs, ["rating", "next_rating"], scale, quietly=True)
    states, history = states_of(found), history_codes(pairs, ordered=False)
    order, following = np.lexsort([starts, history]), np.full(len(pairs), -1)
    before, after = order[:-1], order[1:]
    joined = (history[before] == history[after]) & (abs(starts[after] - stops[before]) < _SLIP)
    following[before[joined]] = after[joined]

    current = np.arange(len(pairs))
    weight: FloatArray = np.ones(len(pairs))
    moving, cohort = np.ones(len(pairs), dtype=bool), np.floor(starts).astype(np.int64)
    cohort -= cohort.min()
    while moving.any():
        known = (target[current] >= 0) & states.is_state(target[current])
        ended = known & ~states.can_leave(target[current])
        left = starts + steps - stops[current]
        goes_on = moving & known & ~ended & (left > _SLIP)
        lost = moving & (~known | (left < -_SLIP))
        weight = _passed_on(weight, moving, lost, cohort * (states.n + 2) + origin[current] + 1)
        goes_on &= weight > 0
        stopped = goes_on & (following[current] < 0)
        weight = _passed_on(weight, goes_on, stopped, cohort * (states.n + 2) + target[current] + 1)
        moving = goes_on & ~stopped
        current = np.where(moving, following[current], current)

    (start,), axis = date_ticks(pairs["date"])
    due = axis.later(30 * steps * months)
    outcome = pairs["next_rating"].array[current]
    return pairs.assign(next_date=due.dates()[start], next_rating=outcome), weight


def _passed_on(
    weight: FloatArray, at_risk: BoolArray, lost: BoolArray, group: IntArray
) -> FloatArray:
    """The weights after those who are lost hand theirs to the others of their group."""
    total, kept = (
        np.bincount(group, weight * chosen)[group] for chosen in (at_risk, at_risk & ~lost)
    )
    return np.where(at_risk, weight * ~lost * total / kept.clip(1e-300), weight)
