"""Reading TDST's parameters, as a user gives them."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting import FIXED_GAMMA
from skctm._utils import (
    MOST_STATES_LISTED,
    ByLabel,
    FloatArray,
    check_amounts,
    check_number,
    is_auto,
    listing,
)
from skctm.scale import RatingScale, ScaleLike, resolve_scale, states_of

# The agency scales, by their number of ratings.
_SCALE_OF_SIZE = {7: "letter", 17: "notch", 18: "notch18", 21: "full"}
# The formula allows any γ below 1. A value under this is refused as a mistake.
_LOWEST_GAMMA = -1e3


class Clock(NamedTuple):
    """TDST's time change: its name, or None if there is none, and its parameters β and γ."""

    time_change: str | None
    beta: float
    gamma: float


def read_clock(beta: float | None, gamma: float | None) -> Clock:
    """Check β and γ, and return them with the name of the time change that they define.

    A `beta` of None or infinity means no time change.
    """
    if beta is None or beta == np.inf:
        return Clock(time_change=None, beta=np.inf, gamma=1.0)
    if not (isinstance(gamma, Real) and _LOWEST_GAMMA <= float(gamma) < 1):
        raise ValueError(f"gamma must be a number from -1000 to below 1, not {gamma!r}.")
    names = (name for name, fixed_gamma in FIXED_GAMMA.items() if fixed_gamma == gamma)
    time_change = next(names, "cmy")
    return Clock(time_change, check_number("beta", beta), float(gamma))


def scale_of_rates(scale: ScaleLike, downgrade_rates: ByLabel) -> RatingScale:
    """Resolve the `scale` argument of `TDSTEstimator.from_params`.

    "auto" takes the labels of `downgrade_rates`. If they have no labels, it takes the agency scale
    that has as many ratings as there are rates.
    """
    is_automatic = is_auto(scale)
    if not is_automatic:
        return resolve_scale(scale)
    if isinstance(downgrade_rates, Mapping | pd.Series):
        return RatingScale(list(downgrade_rates.keys()))
    n_ratings = np.size(downgrade_rates)
    if n_ratings not in _SCALE_OF_SIZE:
        raise ValueError("Name the ratings: pass scale=, or give the rates as a Series.")
    return resolve_scale(_SCALE_OF_SIZE[n_ratings])


def rates_by_rating(given: ByLabel, scale: RatingScale, movers: range, name: str) -> FloatArray:
    """Return one rate for each rating, with 0 for the ratings that cannot make this move.

    `movers` holds the positions of the ratings that can. `given` is labelled by rating, or lists a
    rate for every rating, or for the movers only. `name` is the argument's name, for errors.
    """
    n_ratings = len(scale.ratings)
    if isinstance(given, Mapping | pd.Series):
        positions = states_of(scale).positions(list(given.keys()), name).tolist()
        given = [rate for _, rate in given.items()]
    elif np.size(given) == n_ratings:
        positions = list(range(n_ratings))
    else:
        positions = list(movers)
    values = check_amounts(name, given)

    has_one_value_each = len(values) == len(set(positions))
    covers_movers = set(positions) >= set(movers)
    if has_one_value_each and covers_movers:
        rates = np.zeros(len(scale))
        rates[positions] = values
        rates_of_others = np.delete(rates, movers)
        if not rates_of_others.any():
            return rates[:n_ratings]
    wanted = listing((scale.states[mover] for mover in movers), MOST_STATES_LISTED)
    raise ValueError(f"{name} must give {len(movers)} rates, one for each of: {wanted}.")
