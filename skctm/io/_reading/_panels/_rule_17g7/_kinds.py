"""Choosing which kind of rating to read. By default it is the issuer's own long-term one.

A *kind* is one agency's combination of rating type, sub-type and term.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, distinct_rows, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, coded, is_filled
from skctm.io._reading._panels._ratings import is_national
from skctm.scale import is_short_term, key_of

_KIND_COLUMNS = ("rating_type", "rating_sub_type", "rating_type_term")
_AGENCY = "rating_agency_name"
# Moody's names the obligor on its instruments too, so only these fields tell the two apart.
_INSTRUMENT_FIELDS = (
    "object_type_rated",
    "instrument_name",
    "instrument_identifier",
    "CUSIP_number",
)
_SHORT_TERM = re.compile(r"(?i:short)|\bST\b")
_NATIONAL = re.compile(r"(?i)\bnational\b")
# Issuer ratings at Moody's and DBRS, issuer default ratings at Fitch, issuer credit ratings at S&P.
_ISSUERS_OWN = re.compile(r"(?i)^(?!.*backed).*\b(issuer|family)\b")
# Moody's gives an issuer the first in investment grade, and the second below it.
_TAKE_TURNS = re.compile(r"(?i)(^|, )(LT|long.term) (issuer|corporate family) ratings?($|, )")
_DEFAULT_RATINGS = re.compile(r"(?i)probability of default")
# Moody's A1 to A3 are also how some agencies write short-term ratings.
_MOODYS_SINGLE_A = re.compile(r"(\(P\))?A[1-3]")
_KINDS_TO_LIST = 4  # in the note


class Choice(NamedTuple):
    """What to read of a table.

    `rows` marks the rows to read, `kind` numbers the kind of each marked row, and `of_instruments`
    says that they rate instruments and not obligors.
    """

    rows: BoolArray
    kind: IntArray
    of_instruments: bool


class _Kind(NamedTuple):
    """A kind of rating at one agency."""

    number: int
    agency: str
    name: str
    n_rows: int
    is_short_term: bool

    @property
    def preference(self) -> tuple[bool, bool, bool, int]:
        """A sort key that is greatest for the kind to read, with the weightiest reason first."""
        is_long_term = not self.is_short_term
        is_global = not _NATIONAL.search(self.name)
        is_issuers_own = bool(_ISSUERS_OWN.match(self.name))
        return is_long_term, is_global, is_issuers_own, self.n_rows


def choose_kind(table: pd.DataFrame, filtered: Collection[str], notes: Notes) -> Choice:
    """Choose the rows to read: obligors' if there are any, and each agency's preferred kind.

    The notes say what else the file holds. Columns in `filtered`, which the caller's `where` has
    filtered, play no part in the choice of kind.
    """
    on_instruments = np.zeros(len(table), dtype=bool)
    for name in table.columns.intersection(_INSTRUMENT_FIELDS):
        on_instruments |= is_filled(table[name])
    on_obligors = ~on_instruments & is_filled(table["rating_action_date"])
    of_instruments = not on_obligors.any()
    rows = on_instruments if of_instruments else on_obligors
    notes.leave_out("without a date", table.index[~on_instruments & ~on_obligors])
    notes.leave_out("on instruments", table.index[on_instruments & ~rows])

    kind_columns = list(table.columns.intersection(_KIND_COLUMNS))
    unfiltered = [name for name in kind_columns if name not in filtered]
    is_read = np.zeros(len(table), dtype=bool)
    is_read[rows] = _of_preferred_kinds(table[rows], unfiltered, notes)
    notes.add(_description(table, is_read, on_instruments, of_instruments))
    kind_of_row, _ = _kinds_of(table[is_read], kind_columns)
    return Choice(is_read, kind_of_row, of_instruments)


def _of_preferred_kinds(table: pd.DataFrame, columns: list[str], notes: Notes) -> BoolArray:
    """Mark the rows of each agency's preferred kind, where `columns` tell the kinds apart.

    Ratings on a national scale are left out too, if they are fewer than half of those rows.
    """
    kind_of_row, kinds = _kinds_of(table, columns)
    is_preferred = np.isin(kind_of_row, [kind.number for kind in _preferred(kinds)])
    short_kinds = np.array([kind.is_short_term for kind in kinds], dtype=bool)
    is_short = short_kinds[kind_of_row]
    notes.leave_out("of short-term ratings", table.index[~is_preferred & is_short])
    notes.leave_out("of other kinds of rating", table.index[~is_preferred & ~is_short])

    # Moody's files its national ratings under the same kinds as its global ones.
    on_national_scale = is_preferred & cells_that(table["rating"], is_national)
    are_mostly_global = on_national_scale.sum() < is_preferred.sum() / 2
    if are_mostly_global:
        notes.leave_out("on a national scale", table.index[on_national_scale])
        is_preferred &= ~on_national_scale
    return is_preferred


def _kinds_of(table: pd.DataFrame, columns: list[str]) -> tuple[IntArray, list[_Kind]]:
    """Group the rows by agency and `columns`. Return each row's kind number, and the kinds."""
    labels = pd.DataFrame({name: coded(table[name]) for name in columns}, table.index)
    labels[_AGENCY] = coded(table[_AGENCY]) if _AGENCY in table else ""
    groups = distinct_rows(labels)
    n_rows = np.bincount(groups.kind)
    n_short = np.bincount(groups.kind, cells_that(table["rating"], _is_short_term_symbol))

    kinds = []
    for number, label in enumerate(groups.of(labels).itertuples(index=False)):
        *words, agency = label
        name = ", ".join(word for word in words if word)
        # Commercial paper does not say that it is short, and up to half its rows are withdrawals.
        has_short_symbols = n_short[number] > n_rows[number] / 3
        is_short = bool(_SHORT_TERM.search(name)) or has_short_symbols
        kinds.append(_Kind(number, agency, name, n_rows[number], is_short))
    return groups.kind, kinds


def _is_short_term_symbol(text: str) -> bool:
    return is_short_term(key_of(text)) and not _MOODYS_SINGLE_A.match(text)


def _preferred(kinds: list[_Kind]) -> list[_Kind]:
    """Return each agency's best kind, with any kind that alternates with it (see `_TAKE_TURNS`)."""
    preferred = []
    for agency in dict.fromkeys(kind.agency for kind in kinds):
        at_agency = [kind for kind in kinds if kind.agency == agency]
        best = max(at_agency, key=lambda kind: kind.preference)
        if _TAKE_TURNS.search(best.name):
            preferred += [kind for kind in at_agency if _TAKE_TURNS.search(kind.name)]
        else:
            preferred.append(best)
    return preferred


def _description(
    table: pd.DataFrame, is_read: BoolArray, on_instruments: BoolArray, of_instruments: bool
) -> str:
    """Return the note on what was read, what else the file holds, and the `where` to read that."""
    filled = [name for name in _KIND_COLUMNS if name in table and is_filled(table[name]).any()]
    # Name the kinds by the column that has the most distinct values.
    column = max(reversed(filled), key=lambda name: table[name].nunique(), default=None)
    read: list[str] = []
    others: list[str] = []
    if column is not None:
        kinds = coded(table[column]).astype(object)
        on_same_subjects = on_instruments == of_instruments
        read = _commonest_first(kinds[is_read])
        others = [kind for kind in _commonest_first(kinds[on_same_subjects]) if kind not in read]

    subjects = "instruments" if of_instruments else "obligors"
    ratings = " and ".join(map(repr, read)) or "ratings"
    sentences = [f"These are Rule 17g-7 histories, of which the {subjects}' {ratings} were read."]
    default_ratings = next(filter(_DEFAULT_RATINGS.search, others), None)
    if default_ratings:
        others.remove(default_ratings)
        sentences.append(
            "They show a default only where a rating was withdrawn for it, so their default rates "
            "are too low. For the ratings that show every default, pass "
            f"where={{{column!r}: {default_ratings!r}}}."
        )
    if others:
        listed = listing(map(repr, others), _KINDS_TO_LIST)
        sentences.append(f"{column!r} also holds {listed}, for where=.")
    if not of_instruments:
        where = _instruments_filter(table, on_instruments, filled)
        if where:
            sentences.append(f"For a history of each instrument, pass where={where}.")
    return " ".join(sentences)


def _commonest_first(cells: pd.Series) -> list[str]:
    return [text for text in cells.value_counts().index if text]


def _instruments_filter(
    table: pd.DataFrame, on_instruments: BoolArray, columns: list[str]
) -> dict[str, str]:
    """Return a `where` that selects only rows on instruments, or {} if none is found.

    It is the instruments' commonest value in a column where no other row has that value. `columns`
    are tried last to first, and then object_type_rated.
    """
    if not on_instruments.any():
        return {}
    names = columns[::-1]
    if "object_type_rated" in table:
        names.append("object_type_rated")
    for name in names:
        cells = coded(table[name])
        commonest = cells[on_instruments].value_counts().idxmax()
        if commonest and not (cells[~on_instruments] == commonest).any():
            return {name: commonest}
    return {}
