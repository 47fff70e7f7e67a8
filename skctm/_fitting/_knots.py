"""The knots: the ratings at which TDST's rates are fitted. The other rates are interpolated."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label, is_auto
from skctm.scale import LETTER, RatingScale, states_of


class Movers(NamedTuple):
    """The ratings that can move up, move down, and jump past the next rating to default."""

    up: IntArray
    down: IntArray
    jump: IntArray


def movers_of(scale: RatingScale) -> Movers:
    """The ratings that can make each kind of move."""
    n_ratings = len(scale.ratings)
    # The worst rating's only way down is to default.
    n_down = n_ratings - 1 if scale.default is None else n_ratings
    return Movers(
        up=np.arange(1, n_ratings),
        down=np.arange(n_down),
        jump=np.arange(n_ratings - 1),
    )


def knot_positions(knots: str | Collection[Label] | None, scale: RatingScale) -> IntArray:
    """Turn the `knots` argument into positions on the scale."""
    if knots is None:
        return np.arange(len(scale.ratings))
    if is_auto(knots):
        return _automatic_knots(scale)
    if not pd.api.types.is_list_like(knots) or not len(knots):
        raise ValueError(f'knots must be "auto", None or a list of ratings, not {knots!r}.')
    states = states_of(scale)
    positions = np.unique(states.positions(list(knots), "knots"))
    if not states.is_rating(positions).all():
        raise ValueError(
            f"knots holds {scale.states[positions[-1]]!r}, which is no rating. Remove it."
        )
    return positions


def _automatic_knots(scale: RatingScale) -> IntArray:
    """Choose the plain letter grades below AAA on a notched scale, and otherwise every rating."""
    ranks = states_of(scale).ranks or []
    letters = [position for position, rank in enumerate(ranks) if rank == LETTER[rank] and rank > 0]
    is_notched = any(rank != LETTER[rank] for rank in ranks[:-1])
    if is_notched and len(letters) > 1:
        return np.array(letters)
    return np.arange(len(scale.ratings))


def knots_among(
    movers: IntArray, positions: IntArray, occupied: BoolArray | None
) -> tuple[int, ...]:
    """Return the knots for one kind of move, which the ratings in `movers` can make.

    Each of `positions` is clipped to the range of `movers`. Given the mask `occupied` of states
    with data, knots on which no occupied rating depends are dropped, but one is always kept.
    """
    if not len(movers):
        return ()
    knots = np.unique(positions.clip(movers[0], movers[-1]))
    if occupied is not None and not occupied[movers].all():
        occupied_movers = movers[occupied[movers]]
        is_informed = interpolation(occupied_movers, knots).sum(axis=0) > 0
        knots = knots[is_informed] if is_informed.any() else knots[:1]
    return tuple(knots.tolist())


def interpolation(states: IntArray, knots: Sequence[int] | IntArray) -> FloatArray:
    """Return weights as state × knot: linear between knots, and flat beyond the outer ones."""
    weights = [np.interp(states, knots, unit) for unit in np.eye(len(knots))]
    by_knot = np.array(weights).reshape(len(knots), len(states))
    return by_knot.T
