"""What each state of a scale is, and what each move is. Only this module knows their order."""

import difflib
import re
from collections.abc import Collection, Iterable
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

# The codes of what is not on the scale: no rating at all, and a symbol that cannot be read.
MISSING = -1
UNKNOWN = -2

_MAX_STATES = 200  # more labels than this are taken for ids or scores

# Guessing what a symbol was meant to be.
_LONGEST_TYPED = 40  # characters. A longer text is no mistyped rating, and is cut to this
_STRAY_MARKS = "*?!.,;'\""
_WORD = re.compile("[A-Z]{5}")  # more letters in a row than any agency's rating has
_LEAST_LIKENESS = 0.8  # of a misspelt word: one wrong letter in five


class States:
    """A scale's states as integer codes, with masks of the moves between them.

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

    A state's *code* is its position: the ratings come first, then the exits, then default.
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
        self.names = (*ratings, *exits) if default is None else (*ratings, *exits, default)
        self.n = len(self.names)
        self.n_ratings = len(ratings)
        self.ratings = slice(self.n_ratings)
        self.default = None if default is None else self.n - 1
        self.exits = slice(self.n_ratings, self.n_ratings + len(exits))
        self.cures = cures
        self.withdrawn = self.n
        withdrawal_exits = [
            code
            for code, name in enumerate(exits, start=self.n_ratings)
            if key_of(name) in WITHDRAWN_KEYS
        ]
        self.not_rated = withdrawal_exits[0] if withdrawal_exits else self.withdrawn
        self.labels = (*self.names, withdrawals[0] if withdrawals else "censored")
        self._withdrawals = withdrawals
        self._aliases = aliases
        self._known = self._declared_codes()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, so that using a scale does not change its pickle."""
        cached = {
            name for name, member in vars(States).items() if isinstance(member, cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in cached}

    def is_rating(self, codes: IntArray) -> BoolArray:
        """Mark the codes that are ratings. The codes must not be negative (MISSING or UNKNOWN)."""
        return codes < self.n_ratings

    def is_default(self, codes: IntArray) -> BoolArray:
        """Mark the codes that are default. The codes must not be negative."""
        return np.asarray(codes == (UNKNOWN if self.default is None else self.default))

    def is_state(self, codes: IntArray) -> BoolArray:
        """Mark the codes that are states, and not withdrawal. The codes must not be negative."""
        return codes < self.n

    def can_leave(self, codes: IntArray) -> BoolArray:
        """Mark the codes of states that do not absorb. The codes must not be negative."""
        if self.cures:
            return self.is_rating(codes) | self.is_default(codes)
        return self.is_rating(codes)

    def is_exit(self, codes: IntArray) -> BoolArray:
        """Which codes are exits."""
        return np.asarray((codes >= self.exits.start) & (codes < self.exits.stop))

    @cached_property
    def transient(self) -> BoolArray:
        """A mask of the states that do not absorb, and so have a row to estimate."""
        return self.can_leave(np.arange(self.n))

    @cached_property
    def moves(self) -> BoolArray:
        """From × to: every move that can happen."""
        return np.asarray(self.transient[:, None] & ~np.eye(self.n, dtype=bool))

    @cached_property
    def upgrades(self) -> BoolArray:
        """From × to: the moves to a better rating."""
        is_rating = self.is_rating(np.arange(self.n))
        below_diagonal = np.tri(self.n, k=-1, dtype=bool)
        return np.asarray(is_rating[:, None] & below_diagonal)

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
        # Withdrawal has the last code but the place just after the ratings, which the states skip.
        withdrawal_place = self.n_ratings
        state_places = np.delete(np.arange(self.n + 1), withdrawal_place)
        return np.append(state_places, withdrawal_place)

    def default_and_survival(self, matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the chances of being in default and of not being so, each as rating × time.

        `matrices` is time × from × to. Survival is the sum over the other states, and not 1 less
        default, so that it keeps its precision when it is tiny.
        """
        rows = matrices[:, self.ratings]
        default = rows[:, :, self.default]
        survival = rows[:, :, : self.default].sum(axis=2)
        return default.T, survival.T

    @cached_property
    def index(self) -> pd.Index:
        """The states as a pandas Index, cached because that is slow to build.

        It is shared, so take a copy with `rename` before putting it on a table.
        """
        return pd.Index(self.names)

    @cached_property
    def rating_index(self) -> pd.Index:
        """The ratings as a pandas Index, cached and shared as `index` is."""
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
            key = key_of(symbol)
            if key in codes or not key:
                raise ValueError(
                    f"The symbol {symbol!r} is empty or stands twice in the scale (case and spaces "
                    "do not count). List each state once, best first and default last."
                )
            codes[key] = min(code, self.withdrawn)  # all the withdrawal symbols share one code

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
        """Each rating's position among the agencies' 21 notches, from 0 for AAA.

        It is None unless all the ratings are agency symbols, in the agencies' order.
        """
        ranks = []
        for rating in self.rating_names:
            rank = rank_of(key_of(rating))
            if rank is None:
                return None
            ranks.append(rank)
        are_in_order = all(better < worse for better, worse in pairwise(ranks))
        return ranks if are_in_order else None

    def code(self, symbol: object) -> int:
        """A symbol's code, or MISSING or UNKNOWN."""
        key = key_of(symbol)
        code = self._code_by_name(key)
        if code != UNKNOWN or self.ranks is None:
            return code

        # An agency's scale also reads symbols with marks, and those of the other agencies.
        key = without_marks(key)
        code = self._code_by_name(key)
        if code != UNKNOWN:
            return code
        rank = rank_of(key)
        return self._code_of_agency_word(key) if rank is None else _code_of_rank(rank, self.ranks)

    def _code_by_name(self, key: str) -> int:
        """The code of a declared symbol, or of a common one for missing, default or withdrawn."""
        if key in self._known:
            return self._known[key]
        if key in MISSING_KEYS:
            return MISSING
        if key in DEFAULT_KEYS and self.default is not None:
            return self.default
        if key in WITHDRAWN_KEYS and (self._withdrawals or self.not_rated < self.n):
            return self.not_rated
        return UNKNOWN

    def _code_of_agency_word(self, key: str) -> int:
        """Return the code of an agency's special word for default (R) or withdrawal (such as PIF).

        Return UNKNOWN for any other key, or if the scale is not clearly an agency's.
        """
        if not are_telling(self.rating_names):
            return UNKNOWN
        if key == SUPERVISED and self.default is not None:
            return self.default
        # Beside an exit such as Prepaid, "paid in full" could be either.
        could_be_exit = any(key_of(name) not in WITHDRAWN_KEYS for name in self.names[self.exits])
        return self.code("NR") if is_agency_withdrawal(key) and not could_be_exit else UNKNOWN

    def codes(self, symbols: Iterable[object]) -> IntArray:
        """The code of each symbol."""
        return np.array([self.code(symbol) for symbol in symbols], dtype=np.int16)

    def positions(self, symbols: Collection[object], name: str) -> IntArray:
        """Return the codes of the symbols in the argument `name`, refusing any that is no state."""
        codes = self.codes(symbols)
        for symbol, code in zip(symbols, codes, strict=True):
            if not 0 <= code < self.n:
                raise ValueError(f"{name}: unknown rating {symbol!r}. {self.suggest(symbol)}")
        return codes

    def suggest(self, symbol: object) -> str:
        """Return advice on an unknown symbol, for the end of an error message.

        It says what the symbol seems to be or to be a misspelling of, or how to declare it.
        """
        typed = key_of(symbol)[:_LONGEST_TYPED]
        if self.default is None and (typed in DEFAULT_KEYS or names_a_loss(symbol)):
            return f"The scale has no default state. Add {symbol!r} to it, last."
        if names_an_exit(symbol) or is_agency_withdrawal(typed):
            return f"If loans end there, name it as an exit: RatingScale(..., exits=[{symbol!r}])."
        if self.ranks and is_short_term(typed):
            return "That is a short-term rating, which has no place on a long-term scale."
        if self.ranks and is_recovery_rating(typed):
            return "That is a recovery rating, which says nothing of the risk of default."
        advice = "For your own grades, pass scale=RatingScale([...])."
        meant = self._symbols_near(typed)
        return f"Did you mean {meant[0]!r}? {advice}" if len(meant) == 1 else advice

    def _symbols_near(self, typed: str) -> list[Label]:
        """Return up to two known symbols of which the key `typed` may be a mistyping.

        Changing one character of a rating gives another rating, so only stray punctuation and
        misspelt words get a guess.
        """
        agency_symbols = (*MOODYS, *STANDARD) if self.ranks else ()
        candidates = (*agency_symbols, *self.labels)
        known = {key_of(symbol): symbol for symbol in candidates if self.code(symbol) >= 0}
        stem = typed.strip(_STRAY_MARKS)
        if stem in known:
            return [known[stem]]
        words = [key for key in known if _WORD.search(key)]
        near = difflib.get_close_matches(typed, words, n=2, cutoff=_LEAST_LIKENESS)
        return [known[key] for key in near]


def _code_of_rank(rank: int, ranks: list[int]) -> int:
    """Return the code of the rating that covers the agency notch `rank`, or UNKNOWN if none does.

    `ranks` holds the notch of each rating on the scale.
    """
    if rank in ranks:
        return ranks.index(rank)

    # A whole letter takes in its notches, if the scale has none of them.
    letter = LETTER[rank]
    same_letter = [notch for notch in ranks if LETTER[notch] == letter]
    if same_letter == [letter]:
        return ranks.index(letter)

    # A last rating of CCC+ or worse takes in all below it, and all the Cs if it is the only one.
    c_ranks = [notch for notch in ranks if notch >= FIRST_C]
    if c_ranks and rank >= FIRST_C and (rank > c_ranks[-1] or len(c_ranks) == 1):
        return len(ranks) - 1
    return UNKNOWN
