"""Pairs of several periods, made by following each issuer through its pairs of one."""

import numpy as np
import pandas as pd

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.preprocessing import date_ticks, history_codes, rating_codes
from skctm.scale import ScaleLike, states_of

_SLIP = 0.3  # reviews slip by up to this part of a period
_DAYS_IN_MONTH = 30  # as the axis of times counts them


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
    (origin, target), resolved = rating_codes(pairs, ["rating", "next_rating"], scale, quietly=True)
    states = states_of(resolved)
    following = _following_pairs(pairs, starts, stops)
    cohort = np.floor(starts).astype(np.int64)
    cohort -= cohort.min()

    def peers(codes: IntArray) -> IntArray:
        """A number for each cohort and code. Codes run from -1, missing, to n, withdrawn."""
        return cohort * (states.n + 2) + codes + 1

    # A chain starts at every pair, and each round takes the open ones a pair further.
    current = np.arange(len(pairs))
    weight: FloatArray = np.ones(len(pairs))
    is_open = np.ones(len(pairs), dtype=bool)
    while is_open.any():
        reached = target[current]
        is_known = (reached >= 0) & states.is_state(reached)
        periods_left = starts + steps - stops[current]

        # Lost during this pair: its outcome is unknown, or is seen only after the horizon.
        overshoots = periods_left < -_SLIP
        lost_during = is_open & (~is_known | overshoots)
        weight = _passed_on(weight, is_open, lost_during, peers(origin[current]))

        # Lost after it: the chain should go on, but the issuer has no next pair.
        can_move = is_known & states.can_leave(reached)
        goes_on = is_open & can_move & (periods_left > _SLIP) & (weight > 0)
        lost_after = goes_on & (following[current] < 0)
        weight = _passed_on(weight, goes_on, lost_after, peers(reached))

        is_open = goes_on & ~lost_after
        current = np.where(is_open, following[current], current)

    (start_tick,), axis = date_ticks(pairs["date"])
    due_dates = axis.later(_DAYS_IN_MONTH * steps * months).dates()
    outcomes = pairs["next_rating"].array[current]
    return pairs.assign(next_date=due_dates[start_tick], next_rating=outcomes), weight


def _following_pairs(pairs: pd.DataFrame, starts: FloatArray, stops: FloatArray) -> IntArray:
    """For each pair, the same issuer's pair that starts where it stops, or -1."""
    history = history_codes(pairs, ordered=False)
    order = np.lexsort([starts, history])
    earlier = order[:-1]
    later = order[1:]
    same_history = history[earlier] == history[later]
    adjoins = abs(starts[later] - stops[earlier]) < _SLIP
    joined = same_history & adjoins

    following = np.full(len(pairs), -1)
    following[earlier[joined]] = later[joined]
    return following


def _passed_on(
    weight: FloatArray, at_risk: BoolArray, lost: BoolArray, group: IntArray
) -> FloatArray:
    """The weights after those who are lost hand theirs to the others of their group."""
    stays = at_risk & ~lost
    group_total = np.bincount(group, weight * at_risk)[group]
    group_staying = np.bincount(group, weight * stays)[group]
    staying_weight = np.where(lost, 0.0, weight)
    scaled_up = staying_weight * group_total / group_staying.clip(TINY)
    return np.where(at_risk, scaled_up, weight)
