"""The scale that a user declares."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import IntArray, Label, check_choice, listing
from skctm.scale._symbols import (
    DEFAULT_KEYS,
    FIRST_C,
    LETTER,
    MISSING_KEYS,
    MOODYS,
    STANDARD,
    WITHDRAWN_KEYS,
    key_of,
    rank_of,
    without_marks,
)

_MAX_STATES = 200
MISSING = -1
UNKNOWN = -2
_CCC = FIRST_C + 1
NAMED_RANKS = {
    "letter": sorted(set(LETTER[: _CCC + 1])),
    "notch": [*range(FIRST_C), _CCC],
    "notch18": list(range(_CCC + 1)),
    "full": list(range(len(LETTER))),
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
        The absorbing default state, or None for a chain without one.
    withdrawn : sequence, default=("NR",)
        Symbols that end an issuer's spell without saying what became of it. The first labels
        withdrawals in results.
    aliases : mapping, optional
        Further symbols, each with the state or withdrawal symbol that it stands for, or with
        None if it means a missing rating.

    Attributes
    ----------
    states : tuple
        Every state, default last.
    ratings : tuple
        The states other than default.

    Examples
    --------
    >>> RatingScale("letter").states
    ('AAA', 'AA', 'A', 'BBB', 'BB', 'B', 'CCC', 'D')
    >>> RatingScale(["pass", "watch"], default="loss", aliases={"special mention": "watch"}).states
    ('pass', 'watch', 'loss')
    """

    def __init__(
        self,
        states: str | Iterable[Label],
        default: Label = "D",
        withdrawn: str | Iterable[Label] = ("NR",),
        aliases: Mapping[Any, Label] | None = None,
    ) -> None:
        if isinstance(states, str):
            check_choice("The name of a scale", states, NAMED_RANKS)
            states = [STANDARD[rank] for rank in NAMED_RANKS[states]]
        if isinstance(states, set | frozenset):
            raise ValueError("A set has no order. Give the states as a list, best first.")
        ratings = [_plain(state) for state in states]
        if default is not None and ratings and key_of(ratings[-1]) == key_of(default):
            default = ratings.pop()
        self.ratings: tuple[Label, ...] = tuple(ratings)
        self.default: Label = _plain(default)
        self.states: tuple[Label, ...] = (*ratings, *([] if default is None else [self.default]))
        self.withdrawn: tuple[Label, ...] = (
            (withdrawn,) if isinstance(withdrawn, str) else tuple(map(_plain, withdrawn))
        )
        self.aliases: dict[Any, Label] = {_plain(k): _plain(v) for k, v in (aliases or {}).items()}
        self._known = self._declared_codes()

    def __len__(self) -> int:
        return len(self.states)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, RatingScale) and self._arguments() == other._arguments()
        )

    def __hash__(self) -> int:
        return hash((self.states, self.withdrawn))

    def __repr__(self) -> str:
        usual = {"default": "D", "withdrawn": ["NR"], "aliases": [], "states": list(self.ratings)}
        given = {name: value for name, value in self._arguments().items() if value != usual[name]}
        if self.aliases:
            given["aliases"] = self.aliases
        extras = "".join(f", {name}={value!r}" for name, value in given.items())
        return f"RatingScale({list(self.ratings)!r}{extras})"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, in types that JSON can hold."""
        return {
            "states": list(self.ratings),
            "default": self.default,
            "withdrawn": list(self.withdrawn),
            "aliases": sorted(map(list, self.aliases.items()), key=repr),
        }

    @classmethod
    def _from_arguments(cls, arguments: Mapping[str, Any]) -> "RatingScale":
        return cls(**{**arguments, "aliases": dict(arguments["aliases"])})

    def _declared_codes(self) -> dict[str, int]:
        """Map each declared symbol to its code: a state's position, or len(self) if withdrawn."""
        if not self.ratings or not 2 <= len(self) <= _MAX_STATES:
            raise ValueError(
                f"A scale needs 2 to {_MAX_STATES} states, not {len(self):,}. "
                "Check that these are ratings, and not ids or scores."
            )
        codes: dict[str, int] = {}
        for code, symbol in enumerate((*self.states, *self.withdrawn)):
            if key_of(symbol) in codes or not key_of(symbol):
                raise ValueError(
                    f"The symbol {symbol!r} is empty or stands twice in the scale (case and spaces "
                    "do not count). List each state once, best first and default last."
                )
            codes[key_of(symbol)] = min(code, len(self))
        for alias, state in self.aliases.items():
            code = MISSING if state is None else codes.get(key_of(state), UNKNOWN)
            if code == UNKNOWN:
                raise ValueError(
                    f"The alias {alias!r} points to {state!r}, which is not on the scale. "
                    f"Point it to one of {listing(self.states)}."
                )
            if codes.setdefault(key_of(alias), code) != code:
                raise ValueError(
                    f"The alias {alias!r} is already on the scale. Remove one of them."
                )
        return codes

    @cached_property
    def _ranks(self) -> list[int] | None:
        """Each rating's notch, if the ratings are agency symbols in the agencies' order."""
        found = [rank_of(key_of(rating)) for rating in self.ratings]
        ranks = [rank for rank in found if rank is not None]
        in_order = all(better < worse for better, worse in pairwise(ranks))
        return ranks if in_order and len(ranks) == len(found) else None

    @cached_property
    def _labels(self) -> tuple[Label, ...]:
        """The label of every code: the states, then withdrawal."""
        return (*self.states, self.withdrawn[0] if self.withdrawn else "NR")

    @cached_property
    def _index(self) -> pd.Index:
        """The states as pandas labels, which are slow to build. Use it through `rename`."""
        return pd.Index(self.states)

    @cached_property
    def _rating_index(self) -> pd.Index:
        return pd.Index(self.ratings)

    def _code(self, symbol: Any) -> int:
        typed = key_of(symbol)
        for key in (typed, without_marks(typed) if self._ranks else typed):
            if key in self._known:
                return self._known[key]
            if key in MISSING_KEYS:
                return MISSING
            if key in DEFAULT_KEYS and self.default is not None:
                return len(self) - 1
            if key in WITHDRAWN_KEYS and self.withdrawn:
                return len(self)
        rank = rank_of(key)
        return UNKNOWN if rank is None or self._ranks is None else _place(rank, self._ranks)

    def _codes(self, symbols: Iterable[Any]) -> IntArray:
        return np.array([self._code(symbol) for symbol in symbols], dtype=np.int16)

    def _positions(self, symbols: Sequence[Any], name: str) -> IntArray:
        """The codes of symbols that an argument gives, each of which must be a state."""
        codes = self._codes(symbols)
        for symbol, code in zip(symbols, codes, strict=True):
            if not 0 <= code < len(self):
                raise ValueError(f"{name}: unknown rating {symbol!r}. {self._suggest(symbol)}")
        return codes

    def _suggest(self, symbol: Any) -> str:
        """Name the nearest known symbol, and the way to declare a new one."""
        agencies = (*MOODYS, *STANDARD) if self._ranks else ()
        known = {key_of(s): s for s in (*agencies, *self._labels) if self._code(s) >= 0}
        typed = key_of(symbol)[:40]
        stem = typed.rstrip("*?!.,;")
        nearest = stem if stem in known else difflib.get_close_matches(typed, known, 1, 0)[0]
        return (
            f"Did you mean {known[nearest]!r}? For your own grades, pass scale=RatingScale([...])."
        )


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _place(rank: int, ranks: list[int]) -> int:
    """Find the rating, among those with the given notches, that takes in this notch."""
    if rank in ranks:
        return ranks.index(rank)
    same_letter = [notch for notch in ranks if LETTER[notch] == LETTER[rank]]
    if same_letter == [LETTER[rank]]:
        return ranks.index(LETTER[rank])
    lowest = [notch for notch in ranks if notch >= FIRST_C]
    if lowest and rank >= FIRST_C and (rank > lowest[-1] or len(lowest) == 1):
        return len(ranks) - 1
    return UNKNOWN
