"""From a `scale` argument, which may be a name or a list, to a scale."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import TypeAlias

import pandas as pd

from skctm._utils import Label, check_choice
from skctm.scale._scale import NAMED_RANKS, RatingScale
from skctm.scale._symbols import (
    DEFAULT_KEYS,
    LETTER,
    MOODYS,
    WITHDRAWN_KEYS,
    is_moodys,
    key_of,
    names_a_loss,
    names_an_exit,
    rank_of,
    without_marks,
)

ScaleLike: TypeAlias = str | RatingScale | Sequence[Label]


@lru_cache
def _named(name: str, moodys: bool) -> RatingScale:
    """A named scale, in Moody's spelling or in that of the other agencies."""
    if not moodys:
        return RatingScale(name)
    states = [MOODYS[rank] for rank in NAMED_RANKS[name]]
    if name == "letter":
        states = [state.rstrip("123") for state in states]
    elif name == "notch":
        states[-1] = "Caa"  # it stands for the whole letter, and not for Caa2 alone
    return RatingScale(states)


def scale_from_labels(labels: Sequence[Label]) -> RatingScale:
    """Build a scale from labels, best first, recognising default, exits and withdrawals by name.

    Agency symbols get a default state if they lack one.
    """
    withdrawn = [label for label in labels if key_of(label) in WITHDRAWN_KEYS]
    exits = [label for label in labels if names_an_exit(label)]
    states = [label for label in labels if label not in withdrawn and label not in exits]
    default: Label = None
    if states and (key_of(states[-1]) in DEFAULT_KEYS or names_a_loss(states[-1])):
        default = states[-1]
    elif all(rank_of(key_of(state)) is not None for state in states):
        default = "D"
    return RatingScale(states, default, withdrawn or ("NR",), exits=exits)


def resolve_scale(scale: ScaleLike, symbols: Iterable[object] = ()) -> RatingScale:
    """Turn the `scale` argument into a scale, given the symbols that it must read."""
    if isinstance(scale, RatingScale):
        return scale
    if not isinstance(scale, str):
        if not pd.api.types.is_list_like(scale, allow_sets=False):
            raise ValueError(f"scale must be a name, a list or a RatingScale, not {scale!r}.")
        return scale_from_labels(list(scale))
    check_choice("scale", scale, ("auto", *NAMED_RANKS))
    symbols = list(symbols)
    if scale == "auto":
        scale = "notch" if _any_has_notch(symbols) else "letter"
    return _named(scale, is_moodys(symbols))


def _any_has_notch(symbols: Iterable[object]) -> bool:
    """Whether any of the symbols is finer than a whole letter."""
    for symbol in symbols:
        key = key_of(symbol)
        # The middle notch of Moody's (A2) is a whole letter by rank, but not by name.
        if key.endswith("2"):
            return True
        rank = rank_of(without_marks(key))
        if rank is not None and LETTER[rank] != rank:
            return True
    return False
