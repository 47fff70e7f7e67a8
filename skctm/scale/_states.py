"""What each state of a scale is, and what each move is. Only this module knows their order."""

import difflib
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label, listing
from skctm.scale._symbols import (
    DEFAULT_KEYS,
    FIRST_C,
    LETTER,
    MISSING_KEYS,
    MOODYS,
    STANDARD,
    SUPERVISED,
    WITHDRAWN_KEYS,
    are_telling,
    is_agency_withdrawal,
    is_recovery_rating,
    is_short_term,
    key_of,
    names_a_loss,
    names_an_exit,
    rank_of,
    without_marks,
)

_MAX_STATES = 200
MISSING = -1
UNKNOWN = -2


class States:
    """A scale as arrays see it. A state's *code* is its position: ratings, exits, then default.

    Attributes
    ----------
    names, rating_names, labels : tuple
        The labels of the states; of the ratings alone; and of every code, withdrawal included.
    n, n_ratings : int
        The number of states, and of ratings.
    ratings, exits : slice
        The codes of the ratings, and of the exits.
    default : int or None
        Default's code.
    withdrawn : int
        The code of a withdrawal, which is no state and so follows them all.
    not_rated : int
        The code of the agencies' NR: that of an exit, if the scale makes it one.
    cures : bool
        Whether issuers can leave default.
    """

    def __init__(
        self,
        ratings: tuple[Label, ...],
        default: Label,
        withdrawals: tuple[Label, ...],
        aliases: dict[Any, Label],
        exits: tuple[Label, ...],
        cures: bool,
    ) -> None:
        self.rating_names = ratings
        self.names = (*ratings, *exits, *([] if default is None else [default]))
        self.n, self.n_ratings = len(self.names), len(ratings)
        self.ratings = slice(self.n_ratings)
        self.default = None if default is None else self.n - 1
        self.exits, self.cures = slice(self.n_ratings, self.n_ratings + len(exits)), cures
        self.withdrawn = self.n
        leavers = (i for i, name in enumerate(exits) if key_of(name) in WITHDRAWN_KEYS)
        self.not_rated = self.n_ratings + next(leavers, self.n - self.n_ratings)
        self.labels = (*self.names, withdrawals[0] if withdrawals else "censored")
        self._withdrawals, self._aliases = withdrawals, aliases
        self._known = self._declared_codes()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, so that using a scale does not change its pickle."""
        cached = {
            name for name, member in vars(States).items() if isinstance(member, cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in cached}

    def is_rating(self, codes: IntArray) -> BoolArray:
        """Which codes of 0 or more are ratings."""
        return codes < self.n_ratings

    def is_default(self, codes: IntArray) -> BoolArray:
        """Which codes of 0 or more are default."""
        return np.asarray(codes == (UNKNOWN if self.default is None else self.default))

    def is_state(self, codes: IntArray) -> BoolArray:
        """Which codes of 0 or more are states, and so say what became of an issuer."""
        return codes < self.n

    def can_leave(self, codes: IntArray) -> BoolArray:
        """Which codes of 0 or more are states that do not absorb."""
        return (
            self.is_rating(codes) | self.is_default(codes) if self.cures else self.is_rating(codes)
        )

    def is_exit(self, codes: IntArray) -> BoolArray:
        """Which codes are exits."""
        return np.asarray((codes >= self.exits.start) & (codes < self.exits.stop))

    @cached_property
    def transient(self) -> BoolArray:
        """The states that do not absorb, and so have a row to estimate."""
        return self.can_leave(np.arange(self.n))

    @cached_property
    def moves(self) -> BoolArray:
        """From × to: every move that can happen."""
        return np.asarray(self.transient[:, None] & ~np.eye(self.n, dtype=bool))

    @cached_property
    def upgrades(self) -> BoolArray:
        """From × to: the moves to a better rating."""
        rated = self.is_rating(np.arange(self.n))
        return np.asarray(rated[:, None] & np.tri(self.n, k=-1, dtype=bool))

    @cached_property
    def downgrades(self) -> BoolArray:
        """From × to: the moves to a worse rating."""
        return np.asarray(self.upgrades.T)

    @cached_property
    def defaults(self) -> BoolArray:
        """From × to: the moves into default."""
        return np.asarray(self.moves & self.is_default(np.arange(self.n)))

    @cached_property
    def directions(self) -> BoolArray:
        """Direction × from × to: the moves that are up, and those that are down or to default."""
        return np.array([self.upgrades, self.downgrades | self.defaults])

    @cached_property
    def sideways(self) -> BoolArray:
        """From × to: the moves that are neither up nor down, which are exits and cures."""
        return np.asarray(self.moves & ~self.directions.any(axis=0))

    @cached_property
    def outcomes(self) -> BoolArray:
        """Outcome × from × to: the upgrades, the downgrades and the defaults."""
        return np.array([self.upgrades, self.downgrades, self.defaults])

    @cached_property
    def severity(self) -> IntArray:
        """Each code's place from best to worst: the ratings, withdrawal, the exits, default."""
        return np.append(np.delete(np.arange(self.n + 1), self.n_ratings), self.n_ratings)

    def default_and_survival(self, matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rating × time: the chance of default and, summed apart to keep its digits, of none."""
        rows = matrices[:, self.ratings]
        return rows[:, :, self.default].T, rows[:, :, : self.default].sum(axis=2).T

    @cached_property
    def index(self) -> pd.Index:
        """The states as pandas labels, which are slow to build. Use it through `rename`."""
        return pd.Index(self.names)

    @cached_property
    def rating_index(self) -> pd.Index:
        """The ratings in the same way."""
        return pd.Index(self.rating_names)

    def _declared_codes(self) -> dict[str, int]:
        """Map each declared symbol to its code: a state's position, or `withdrawn`."""
        if not self.rating_names or not 2 <= self.n <= _MAX_STATES:
            raise ValueError(
                f"A scale needs 2 to {_MAX_STATES} states, not {self.n:,}. "
                "Check that these are ratings, and not ids or scores."
            )
        codes: dict[str, int] = {}
        for code, symbol in enumerate((*self.labels, *self._withdrawals[1:])):
            if key_of(symbol) in codes or not key_of(symbol):
                raise ValueError(
                    f"The symbol {symbol!r} is empty or stands twice in the scale (case and spaces "
                    "do not count). List each state once, best first and default last."
                )
            codes[key_of(symbol)] = min(code, self.n)
        for alias, state in self._aliases.items():
            code = MISSING if state is None else codes.get(key_of(state), UNKNOWN)
            if code == UNKNOWN:
                raise ValueError(
                    f"The alias {alias!r} points to {state!r}, which is not on the scale. "
                    f"Point it to one of {listing(self.names)}."
                )
            if codes.setdefault(key_of(alias), code) != code:
                raise ValueError(
                    f"The alias {alias!r} is already on the scale. Remove one of them."
                )
        return codes

    @cached_property
    def ranks(self) -> list[int] | None:
        """Each rating's notch, if the ratings are agency symbols in the agencies' order."""
        found = [rank_of(key_of(rating)) for rating in self.rating_names]
        ranks = [rank for rank in found if rank is not None]
        in_order = all(better < worse for better, worse in pairwise(ranks))
        return ranks if in_order and len(ranks) == len(found) else None

    def code(self, symbol: Any) -> int:
        """A symbol's code, or MISSING or UNKNOWN."""
        typed = key_of(symbol)
        for key in (typed, without_marks(typed) if self.ranks else typed):
            if key in self._known:
                return self._known[key]
            if key in MISSING_KEYS:
                return MISSING
            if key in DEFAULT_KEYS and self.default is not None:
                return self.default
            if key in WITHDRAWN_KEYS and (self._withdrawals or self.not_rated < self.n):
                return self.not_rated
        if self.ranks is None:
            return UNKNOWN
        rank = rank_of(key)
        return self._agency_ending(key) if rank is None else _place(rank, self.ranks)

    def _agency_ending(self, key: str) -> int:
        """The code of one agency's own word for default or for withdrawal."""
        if not are_telling(self.rating_names):
            return UNKNOWN
        if key == SUPERVISED and self.default is not None:
            return self.default
        # Beside an exit such as Prepaid, "paid in full" could be either.
        could_be_exit = any(key_of(name) not in WITHDRAWN_KEYS for name in self.names[self.exits])
        return self.code("NR") if is_agency_withdrawal(key) and not could_be_exit else UNKNOWN

    def codes(self, symbols: Iterable[Any]) -> IntArray:
        """The code of each symbol."""
        return np.array([self.code(symbol) for symbol in symbols], dtype=np.int16)

    def positions(self, symbols: Sequence[Any], name: str) -> IntArray:
        """The codes of symbols that an argument gives, each of which must be a state."""
        codes = self.codes(symbols)
        for symbol, code in zip(symbols, codes, strict=True):
            if not 0 <= code < self.n:
                raise ValueError(f"{name}: unknown rating {symbol!r}. {self.suggest(symbol)}")
        return codes

    def suggest(self, symbol: Any) -> str:
        """Name a known symbol that is near, if any is, and the way to declare a new one."""
        typed = key_of(symbol)[:40]
        if self.default is None and (typed in DEFAULT_KEYS or names_a_loss(symbol)):
            return f"The scale has no default state. Add {symbol!r} to it, last."
        if names_an_exit(symbol) or is_agency_withdrawal(typed):
            return f"If loans end there, name it as an exit: RatingScale(..., exits=[{symbol!r}])."
        if self.ranks and is_short_term(typed):
            return "That is a short-term rating, which has no place on a long-term scale."
        if self.ranks and is_recovery_rating(typed):
            return "That is a recovery rating, which says nothing of the risk of default."
        agencies = (*MOODYS, *STANDARD) if self.ranks else ()
        known = {key_of(s): s for s in (*agencies, *self.labels) if self.code(s) >= 0}
        # One character makes another rating, so only stray marks and misspelt words get a guess.
        stem, words = typed.strip("*?!.,;'\""), [key for key in known if re.search("[A-Z]{5}", key)]
        near = [stem] if stem in known else difflib.get_close_matches(typed, words, 2, 0.8)
        guess = f"Did you mean {known[near[0]]!r}? " if len(near) == 1 else ""
        return f"{guess}For your own grades, pass scale=RatingScale([...])."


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
