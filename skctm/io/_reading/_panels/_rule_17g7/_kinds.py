"""Which of a file's kinds of rating to read. By default it is the issuer's own long-term one."""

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


class Choice(NamedTuple):
    """The `rows` to read, and a number for the `kind` of each of those."""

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
        is_global = not _NATIONAL.search(self.name)
        return not self.is_short_term, is_global, bool(_ISSUERS_OWN.match(self.name)), self.n_rows


def choose_kind(table: pd.DataFrame, filtered: Collection[str], notes: Notes) -> Choice:
    """Choose obligors before instruments, and one kind of their ratings. Say what else there is."""
    on_instruments = np.zeros(len(table), dtype=bool)
    for name in table.columns.intersection(_INSTRUMENT_FIELDS):
        on_instruments |= is_filled(table[name])
    on_obligors = ~on_instruments & is_filled(table["rating_action_date"])
    of_instruments = not on_obligors.any()
    rows = on_instruments if of_instruments else on_obligors
    notes.leave_out("without a date", table.index[~on_instruments & ~on_obligors])
    notes.leave_out("on instruments", table.index[on_instruments & ~rows])

    columns = list(table.columns.intersection(_KIND_COLUMNS))
    number, kinds = _kinds_of(table[rows], [name for name in columns if name not in filtered])
    chosen = _preferred(kinds)
    is_chosen = np.isin(number, [kind.number for kind in chosen])
    is_short = np.array([kind.is_short_term for kind in kinds], dtype=bool)[number]
    lines = table.index[rows]
    notes.leave_out("of short-term ratings", lines[~is_chosen & is_short])
    notes.leave_out("of other kinds of rating", lines[~is_chosen & ~is_short])
    # Moody's files its national ratings under the same kinds as its global ones.
    national = is_chosen & cells_that(table["rating"][rows], is_national)
    if national.sum() < is_chosen.sum() / 2:
        notes.leave_out("on a national scale", lines[national])
        is_chosen &= ~national
    is_read = np.zeros(len(table), dtype=bool)
    is_read[rows] = is_chosen
    notes.add(_description(table, is_read, on_instruments, of_instruments))
    return Choice(is_read, _kinds_of(table[is_read], columns)[0], of_instruments)


def _kinds_of(table: pd.DataFrame, columns: list[str]) -> tuple[IntArray, list[_Kind]]:
    """The number of each row's kind, and the kinds."""
    labels = pd.DataFrame({name: coded(table[name]) for name in columns}, table.index)
    labels[_AGENCY] = coded(table[_AGENCY]) if _AGENCY in table else ""
    rows = distinct_rows(labels)
    n_rows = np.bincount(rows.kind)
    has_short_symbol = cells_that(table["rating"], lambda text: is_short_term(key_of(text)))
    # Moody's A1 to A3 are also how some agencies write short-term ratings.
    has_short_symbol &= ~cells_that(table["rating"], re.compile(r"(\(P\))?A[1-3]").match)
    n_short = np.bincount(rows.kind, has_short_symbol)
    kinds = []
    for number, (*words, agency) in enumerate(rows.of(labels).itertuples(index=False)):
        name = ", ".join(filter(None, words))
        # Commercial paper does not say that it is short, and up to half its rows are withdrawals.
        is_short = bool(_SHORT_TERM.search(name)) or n_short[number] > n_rows[number] / 3
        kinds.append(_Kind(number, agency, name, n_rows[number], is_short))
    return rows.kind, kinds


def _preferred(kinds: list[_Kind]) -> list[_Kind]:
    """Each agency's best kind, with any that takes turns with it."""
    chosen = []
    for agency in dict.fromkeys(kind.agency for kind in kinds):
        own = [kind for kind in kinds if kind.agency == agency]
        best = max(own, key=lambda kind: kind.preference)
        in_turn = [kind for kind in own if _TAKE_TURNS.search(kind.name)]
        chosen += in_turn if best in in_turn else [best]
    return chosen


def _description(
    table: pd.DataFrame, is_read: BoolArray, on_instruments: BoolArray, of_instruments: bool
) -> str:
    """What was read, what else the file holds, and the argument that picks each of those."""
    subjects = "instruments" if of_instruments else "obligors"
    filled = [name for name in _KIND_COLUMNS if name in table and is_filled(table[name]).any()]
    # The kind is in the column that has the most to say.
    column = max(reversed(filled), key=lambda name: table[name].nunique(), default=None)
    kinds = pd.Series("", table.index) if column is None else coded(table[column]).astype(object)
    read = list(filter(None, kinds[is_read].value_counts().index))
    sentences = [
        f"These are Rule 17g-7 histories, of which the {subjects}' "
        f"{' and '.join(map(repr, read)) or 'ratings'} were read."
    ]
    same_level = on_instruments == of_instruments
    others = [name for name in kinds[same_level].value_counts().index if name and name not in read]
    if default_ratings := next(filter(_DEFAULT_RATINGS.search, others), None):
        others.remove(default_ratings)
        sentences.append(
            "They show a default only where a rating was withdrawn for it, so their default rates "
            f"are too low. For the ratings that show every default, pass "
            f"where={{{column!r}: {default_ratings!r}}}."
        )
    if others:
        sentences.append(f"{column!r} also holds {listing(map(repr, others), 4)}, for where=.")
    if not of_instruments and (where := _instruments_filter(table, on_instruments, filled)):
        sentences.append(f"For a history of each instrument, pass where={where}.")
    return " ".join(sentences)


def _instruments_filter(
    table: pd.DataFrame, on_instruments: BoolArray, columns: list[str]
) -> dict[str, str]:
    """The instruments' commonest value, in the first column in which no obligor has it too."""
    if not on_instruments.any():
        return {}
    for name in [*reversed(columns), *table.columns.intersection(["object_type_rated"])]:
        cells = coded(table[name])
        usual = cells[on_instruments].value_counts().idxmax()
        if usual and not (cells[~on_instruments] == usual).any():
            return {name: usual}
    return {}
