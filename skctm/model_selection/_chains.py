"""Pairs of several periods, made by following each issuer through its pairs of one.

A *pair* is an issuer's rating at one date with its outcome at a later date, and a *chain* is a run
of one issuer's consecutive pairs. A *cohort* is the chains that start in the same period.
"""

import numpy as np
import pandas as pd

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.preprocessing import MONTH, date_ticks, history_codes, rating_codes
from skctm.scale import ScaleLike, states_of

_SLIP = 0.3  # times this close, in periods, count as the same, since review dates slip


def chained(
    pairs: pd.DataFrame,
    starts: FloatArray,
    stops: FloatArray,
    scale: ScaleLike,
    steps: int,
    months: int,
) -> tuple[pd.DataFrame, FloatArray]:
    """Extend each pair to a horizon of `steps` periods, each `months` months long.

    `starts` and `stops` are the pairs' times, in periods. Return the pairs with `next_date` and
    `next_rating` moved to the horizon, and a weight for each.

    An issuer that is lost on the way gets the weight 0, and its weight passes to those of its
    cohort and state that are still followed. Otherwise default rates would be too high, since early
    defaults all count while survivors have more time to drop out.
    """
    if "id" not in pairs.columns:
        raise ValueError("A horizon of several periods follows each issuer. Keep the column id.")
    (origin, target), resolved = rating_codes(pairs, ["rating", "next_rating"], scale, quietly=True)
    states = states_of(resolved)
    following = _following_pairs(pairs, starts, stops)
    cohort = np.floor(starts).astype(np.int64)
    cohort -= cohort.min()

    def peers(codes: IntArray) -> IntArray:
        """Number each chain by its cohort and state code, from -1 (missing) to n (withdrawn)."""
        return cohort * (states.n + 2) + codes + 1

    # A chain starts at every pair, and each round takes the unfinished chains one pair
    # further. `current` is the position of the pair that each chain has reached.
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
        weight = _redistribute_weight(weight, is_open, lost_during, peers(origin[current]))

        # Lost after it: the chain should go on, but the issuer has no next pair.
        can_move = is_known & states.can_leave(reached)
        goes_on = is_open & can_move & (periods_left > _SLIP) & (weight > 0)
        lost_after = goes_on & (following[current] < 0)
        weight = _redistribute_weight(weight, goes_on, lost_after, peers(reached))

        is_open = goes_on & ~lost_after
        current = np.where(is_open, following[current], current)

    (start_tick,), axis = date_ticks(pairs["date"])
    due_dates = axis.later(MONTH * steps * months).dates()
    outcomes = pairs["next_rating"].array[current]
    return pairs.assign(next_date=due_dates[start_tick], next_rating=outcomes), weight


def _following_pairs(pairs: pd.DataFrame, starts: FloatArray, stops: FloatArray) -> IntArray:
    """Return, for each pair, the position of the issuer's pair that starts where it stops.

    It is -1 if there is no such pair.
    """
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


def _redistribute_weight(
    weight: FloatArray, at_risk: BoolArray, lost: BoolArray, group: IntArray
) -> FloatArray:
    """Return the weights after each `lost` chain's weight has passed to others in its `group`.

    The chains that are `at_risk` and not lost share it in proportion to their weights. Chains that
    are not at risk keep their weights.
    """
    stays = at_risk & ~lost
    group_total = np.bincount(group, weight * at_risk)[group]
    group_staying = np.bincount(group, weight * stays)[group]
    staying_weight = np.where(lost, 0.0, weight)
    scaled_up = staying_weight * group_total / group_staying.clip(TINY)
    return np.where(at_risk, scaled_up, weight)
