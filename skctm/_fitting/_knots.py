"""The ratings at which TDST's rates are fitted, and how the others follow from them."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.scale import LETTER, RatingScale, states_of


def knot_positions(knots: Any, scale: RatingScale) -> IntArray:
    """Turn the `knots` argument into positions on the scale."""
    everywhere = np.arange(len(scale.ratings))
    if knots is None:
        return everywhere
    if isinstance(knots, str) and knots == "auto":
        ranks = states_of(scale).ranks or []
        letters = [i for i, rank in enumerate(ranks) if rank == LETTER[rank] and rank > 0]
        notched = any(rank != LETTER[rank] for rank in ranks[:-1])
        return np.array(letters) if notched and len(letters) > 1 else everywhere
    if not pd.api.types.is_list_like(knots) or not len(knots):
        raise ValueError(f'knots must be "auto", None or a list of ratings, not {knots!r}.')
    positions = np.unique(states_of(scale).positions(list(knots), "knots"))
    if not states_of(scale).is_rating(positions).all():
        raise ValueError(
            f"knots holds {scale.states[positions[-1]]!r}, which is no rating. Remove it."
        )
    return positions


def movers_of(scale: RatingScale) -> list[IntArray]:
    """The ratings that can move up, move down, and jump past the next rating to default."""
    n = len(scale.ratings)
    return [np.arange(1, n), np.arange(n - (scale.default is None)), np.arange(n - 1)]


def interpolation(states: IntArray, knots: Any) -> FloatArray:
    """Each state's weight on each knot: linear between knots, and flat beyond the outer ones."""
    weights = [np.interp(states, knots, unit) for unit in np.eye(len(knots))]
    return np.array(weights).reshape(len(knots), len(states)).T
