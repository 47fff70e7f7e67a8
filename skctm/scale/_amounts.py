"""Arguments that give an amount for each rating."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, check_amounts, listing
from skctm.scale._scale import RatingScale


def by_rating(values: Any, scale: RatingScale, name: str) -> FloatArray:
    """An amount for each state, from one number for all ratings, a list in order, or labels."""
    amounts = np.zeros(len(scale))
    if isinstance(values, Mapping | pd.Series):
        labels, numbers = zip(*values.items(), strict=True) if len(values) else ((), ())
        np.add.at(amounts, scale._positions(labels, name), check_amounts(name, numbers))
    else:
        given = check_amounts(name, values)
        if np.ndim(values) and len(given) != len(scale.ratings):
            raise ValueError(
                f"{name} has {len(given)} values for {len(scale.ratings)} ratings. "
                "Give one for each, or a dict by rating."
            )
        amounts[: len(scale.ratings)] = given
    if not amounts[: len(scale.ratings)].any():
        raise ValueError(f"{name} puts nothing in any rating. Give some an amount above 0.")
    return amounts


def name_states(chosen: BoolArray, scale: RatingScale) -> str:
    """List the states that a mask marks."""
    return listing((scale.states[i] for i in np.flatnonzero(chosen)), 22)
