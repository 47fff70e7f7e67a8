"""Reading TDST's parameters, as a user gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, check_amounts, listing
from skctm.scale import RatingScale, ScaleLike, resolve_scale, states_of


def scale_of_rates(scale: ScaleLike, downgrade_rates: Any) -> RatingScale:
    if isinstance(scale, str) and scale == "auto":
        if isinstance(downgrade_rates, Mapping | pd.Series):
            return RatingScale(list(downgrade_rates.keys()))
        by_size = {7: "letter", 17: "notch", 18: "notch18", 21: "full"}
        if np.size(downgrade_rates) not in by_size:
            raise ValueError("Name the ratings: pass scale=, or give the rates as a Series.")
        scale = by_size[np.size(downgrade_rates)]
    return resolve_scale(scale)


def rates_by_rating(given: Any, scale: RatingScale, movers: range, name: str) -> FloatArray:
    """A rate for every rating, from those of the ratings that can make this move."""
    rates = np.zeros(len(scale))
    positions = list(movers)
    if isinstance(given, Mapping | pd.Series):
        positions = states_of(scale).positions(list(given.keys()), name).tolist()
        given = [rate for _, rate in given.items()]
    elif np.size(given) == len(scale.ratings):
        positions = list(range(len(scale.ratings)))
    values = check_amounts(name, given)
    if len(values) == len(set(positions)) and set(positions) >= set(movers):
        rates[positions] = values
        if not np.delete(rates, movers).any():
            return rates[: len(scale.ratings)]
    wanted = listing((scale.states[i] for i in movers), 22)
    raise ValueError(f"{name} must give {len(movers)} rates, one for each of: {wanted}.")
