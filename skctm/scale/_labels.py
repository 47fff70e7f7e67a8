"""Converting between arrays in a scale's order and values labelled by its states."""

from collections.abc import Iterable, Mapping
from itertools import compress

import numpy as np
import pandas as pd

from skctm._utils import (
    MOST_STATES_LISTED,
    BoolArray,
    ByLabel,
    FloatArray,
    Label,
    check_amounts,
    listing,
)
from skctm.scale._scale import RatingScale, states_of

_MOST_MOVES_NAMED = 5  # in a message, before it counts the rest


def by_rating(values: ByLabel, scale: RatingScale, name: str) -> FloatArray:
    """Read the argument `name` as an array with an amount for each state of the scale.

    `values` is one number for every rating, a list in the ratings' order, or a mapping or Series by
    label. States that it leaves out get 0, and labels that mean one state are summed.
    """
    n_ratings = len(scale.ratings)
    amounts = np.zeros(len(scale))
    if isinstance(values, Mapping | pd.Series):
        labels = [label for label, _ in values.items()]
        numbers = [number for _, number in values.items()]
        codes = states_of(scale).positions(labels, name)
        np.add.at(amounts, codes, check_amounts(name, numbers))
    else:
        in_order = check_amounts(name, values)
        if np.ndim(values) and len(in_order) != n_ratings:
            raise ValueError(
                f"{name} has {len(in_order)} values for {n_ratings} ratings. "
                "Give one for each, or a dict by rating."
            )
        amounts[:n_ratings] = in_order
    if not amounts[:n_ratings].any():
        raise ValueError(f"{name} puts nothing in any rating. Give some an amount above 0.")
    return amounts


def name_states(is_marked: BoolArray, scale: RatingScale) -> str:
    """List the states that a mask marks."""
    names = [scale.states[code] for code in np.flatnonzero(is_marked)]
    return listing(names, MOST_STATES_LISTED)


def labelled(matrix: FloatArray, scale: RatingScale) -> pd.DataFrame:
    """Return a square matrix as a DataFrame, with the scale's states as "from" and "to" labels."""
    states = states_of(scale).index
    return pd.DataFrame(matrix, states.rename("from"), states.rename("to"), copy=True)


def name_moves(moves: BoolArray, scale: RatingScale) -> str:
    """List the moves that a from × to mask marks."""
    states = scale.states
    names = [f"{states[origin]} to {states[target]}" for origin, target in np.argwhere(moves)]
    return listing(names, _MOST_MOVES_NAMED)


def ratings_where(is_marked: Iterable[object], scale: RatingScale) -> list[Label]:
    """The ratings that a mask of states marks."""
    return list(compress(scale.ratings, is_marked))
