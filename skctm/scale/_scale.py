"""The scale that a user declares."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import Label, check_choice
from skctm.scale._states import States
from skctm.scale._symbols import FIRST_C, LETTER, STANDARD, key_of

_CCC = STANDARD.index("CCC")
# For each named scale, the ranks of its ratings among the agencies' notches.
NAMED_RANKS = {
    "letter": sorted(set(LETTER[: _CCC + 1])),
    "notch": [*range(FIRST_C), _CCC],
    "notch18": list(range(_CCC + 1)),
    "full": list(range(len(LETTER))),
}
# The constructor's defaults as `scale_arguments` gives them, which a scale's repr leaves out.
_USUAL_ARGUMENTS: dict[str, object] = {
    "default": "D",
    "withdrawn": ["NR"],
    "aliases": [],
    "exits": [],
    "cures": False,
    "vanished": None,
}


class RatingScale:
    """The states of a rating system, best first, and the symbols that stand for them.

    Parameters
    ----------
    states : sequence or {"letter", "notch", "notch18", "full"}
        The states, best first. The default state may be given last or left out. A name gives an
        agency scale, which reads S&P, Fitch, Moody's and DBRS symbols, and whose last rating
        takes all below it.
    default : hashable or None, default="D"
        The default state, or None for a chain without one. Given several symbols, the first is
        its label.
    withdrawn : sequence, default=("NR",)
        Symbols that end an issuer's spell without saying what became of it. The first labels
        withdrawals in results.
    aliases : mapping, optional
        Further symbols, each with the state or withdrawal symbol that it stands for, or with
        None if it means a missing rating.
    exits : sequence, default=()
        States that absorb and so compete with default, such as prepaid, matured or closed. Naming
        "NR" makes withdrawal such a state, as in the agencies' tables.
    cures : bool, default=False
        Let issuers leave default. A transition matrix then gives being in default at a time, and a
        default curve having defaulted by it.
    vanished : hashable, optional
        The exit of histories that simply stop before the end of observation, as repaid loans do on
        a tape. Such a history takes this exit at the first observation date that it misses.
        The symbol is added to `exits`.

    Attributes
    ----------
    states : tuple
        Every state: the ratings, the exits, then default.
    ratings : tuple
        The states other than the exits and default.

    Examples
    --------
    >>> RatingScale("letter").states
    ('AAA', 'AA', 'A', 'BBB', 'BB', 'B', 'CCC', 'D')
    >>> RatingScale(["pass", "watch"], default="loss", aliases={"special mention": "watch"}).states
    ('pass', 'watch', 'loss')
    >>> RatingScale([1, 2, 3], exits=["Prepaid"], cures=True).states
    (1, 2, 3, 'Prepaid', 'D')
    """

    def __init__(
        self,
        states: str | Iterable[Label],
        default: Label = "D",
        withdrawn: str | Iterable[Label] = ("NR",),
        aliases: Mapping[Any, Label] | None = None,
        exits: str | Iterable[Label] = (),
        cures: bool = False,
        *,
        vanished: Label = None,
    ) -> None:
        if isinstance(states, str):
            check_choice("The name of a scale", states, NAMED_RANKS)
            states = [STANDARD[rank] for rank in NAMED_RANKS[states]]
        if isinstance(states, set | frozenset):
            raise ValueError("A set has no order. Give the states as a list, best first.")
        if not isinstance(cures, bool | np.bool_) or (cures and default is None):
            raise ValueError(f"cures must be False or, with a default state, True; not {cures!r}.")
        default, *other_defaults = _symbols(default) or (None,)

        self.exits: tuple[Label, ...] = () if exits is None else _symbols(exits)
        self.vanished: Label = None
        if vanished is not None:
            exits_by_key = {key_of(symbol): symbol for symbol in self.exits}
            self.vanished = exits_by_key.setdefault(key_of(vanished), _plain(vanished))
            self.exits = tuple(exits_by_key.values())
        self.cures = bool(cures)

        # The states may be given as results list them, with the exits and each default among them.
        other_keys = {key_of(symbol) for symbol in (*self.exits, *other_defaults)}
        ratings = [_plain(state) for state in states if key_of(state) not in other_keys]
        if default is not None and ratings and key_of(ratings[-1]) == key_of(default):
            default = ratings.pop()
        self.ratings: tuple[Label, ...] = tuple(ratings)
        self.default: Label = _plain(default)
        self.withdrawn = tuple(
            symbol for symbol in _symbols(withdrawn) if key_of(symbol) not in other_keys
        )

        self.aliases: dict[Any, Label] = {
            _plain(alias): _plain(state) for alias, state in (aliases or {}).items()
        }
        self.aliases |= dict.fromkeys(other_defaults, self.default)
        self._states = States(
            self.ratings, self.default, self.withdrawn, self.aliases, self.exits, self.cures
        )
        self.states: tuple[Label, ...] = self._states.names

    def __len__(self) -> int:
        return len(self.states)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, RatingScale) and scale_arguments(self) == scale_arguments(other)

    def __hash__(self) -> int:
        return hash((self.states, self.withdrawn))

    def __repr__(self) -> str:
        arguments = scale_arguments(self)
        ratings = arguments.pop("states")
        unusual = {
            name: value for name, value in arguments.items() if value != _USUAL_ARGUMENTS[name]
        }
        if self.aliases:
            unusual["aliases"] = self.aliases
        keywords = "".join(f", {name}={value!r}" for name, value in unusual.items())
        return f"RatingScale({ratings!r}{keywords})"


def states_of(scale: RatingScale) -> States:
    """Return the scale's `States`, which holds its integer codes and its masks of moves."""
    return scale._states


def scale_arguments(scale: RatingScale) -> dict[str, Any]:
    """The constructor's arguments, in types that JSON can hold."""
    return {
        "states": list(scale.ratings),
        "default": scale.default,
        "withdrawn": list(scale.withdrawn),
        "aliases": sorted(map(list, scale.aliases.items()), key=repr),
        "exits": list(scale.exits),
        "cures": scale.cures,
        "vanished": scale.vanished,
    }


def scale_from_arguments(arguments: Mapping[str, Any]) -> RatingScale:
    """The inverse of `scale_arguments`."""
    return RatingScale(**{**arguments, "aliases": dict(arguments["aliases"])})


def without_cures(scale: RatingScale) -> RatingScale:
    """Return a copy of the scale in which default absorbs."""
    return scale_from_arguments(scale_arguments(scale) | {"cures": False})


def _symbols(given: Any) -> tuple[Label, ...]:
    """One symbol or several, as a tuple."""
    symbols = given if pd.api.types.is_list_like(given) else [given]
    return tuple(_plain(symbol) for symbol in symbols)


def _plain(label: Label) -> Label:
    """Convert a numpy scalar to a Python one, which JSON can hold. Leave other labels alone."""
    return label.item() if isinstance(label, np.generic) else label
