"""Between arrays in a scale's order and values that carry its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, Label, check_amounts, listing
from skctm.scale._scale import RatingScale, states_of


def by_rating(values: Any, scale: RatingScale, name: str) -> FloatArray:
    """An amount for each state, from one number for all ratings, a list in order, or labels."""
    amounts = np.zeros(len(scale))
    if isinstance(values, Mapping | pd.Series):
        labels, numbers = zip(*values.items(), strict=True) if len(values) else ((), ())
        np.add.at(amounts, states_of(scale).positions(labels, name), check_amounts(name, numbers))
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


def labelled(matrix: FloatArray, scale: RatingScale) -> pd.DataFrame:
    """Put a scale's states on a square matrix."""
    states = states_of(scale).index
    return pd.DataFrame(matrix, states.rename("from"), states.rename("to"), copy=True)


def name_moves(moves: BoolArray, scale: RatingScale) -> str:
    """List the moves that a from × to mask marks."""
    return listing((f"{scale.states[i]} to {scale.states[j]}" for i, j in np.argwhere(moves)), 5)


def ratings_where(chosen: Any, scale: RatingScale) -> list[Label]:
    """The ratings that a mask of states marks."""
    return [rating for rating, marked in zip(scale.ratings, chosen, strict=False) if marked]
