"""Rows that give a *move*: the rating that it is from, and the one that it is to.

A column's *side* says whether its name speaks of the start of a move, of its end, or of neither
(0).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skctm._utils import counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, sample_rows
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import DATE_NAMES, is_named, plain_name, side_of
from skctm.io._reading._panels._contents import is_mostly
from skctm.io._reading._panels._links import Sample
from skctm.io._reading._panels._ratings import holds_symbols
from skctm.preprocessing import MONTH, Times
from skctm.scale import is_agency_symbol, key_of

# What `side_of` gives for a name that speaks of where a move starts, and of where it ends.
FROM_SIDE = -1
TO_SIDE = 1

_STATE_NAMES = "(.* )?(rating|grade|state|status|bucket)"
_STATE_THEN_PERIOD = r"(?!.*(date|time)).*\b(rating|grade|state|status|bucket)\b.*"
_MOST_STATES = 100  # with more values, a column is no rating scale

# The share of the rows that must start where the issuer's last one ended:
_MOSTLY_CHAINED = 0.7  # if the columns' names give the same direction
_FULLY_CHAINED = 0.95  # if only the rows show the direction,
_CLEAR_LEAD = 0.05  # which must then lead the other by this, since rows that stay fit both

_MID_MONTH = 15  # a later day of the month stands for its end


@dataclass(frozen=True)
class Moves:
    """The names of the from and to columns. `named` is whether those names show the direction."""

    origin: str
    target: str
    named: bool

    @classmethod
    def find(cls, table: pd.DataFrame) -> "Moves | None":
        """Find the from and to columns, or return None.

        They are two columns of like grades whose names show the direction; or else the only two
        columns of agencies' symbols, in the table's order.
        """
        if "next_rating" in table:
            return None
        candidates = _named_moves(table)
        if len(candidates) == 1:
            return candidates[0]
        names = [name for name, column in table.items() if is_mostly(column, is_agency_symbol)]
        if len(names) == 2:
            return cls(names[0], names[1], named=False)
        return None

    def staying_share(self, table: pd.DataFrame) -> float:
        """The share of the rows in which the rating stays."""
        origins = keys_of(sample_rows(table[self.origin]))
        targets = keys_of(sample_rows(table[self.target]))
        return float(np.mean(origins == targets))

    def chained(self, table: pd.DataFrame, sample: Sample) -> "Moves | None":
        """Return these columns, swapped if need be, so that the rows form chains; or else None.

        In a chain, each row starts from the rating at which the issuer's previous row ended.
        """
        before, after = sample.links
        if not len(before):
            return None

        def chained_share(origin: str, target: str) -> float:
            last_ends = keys_of(table[target].iloc[before])
            next_starts = keys_of(table[origin].iloc[after])
            return float(np.mean(last_ends == next_starts))

        forward = chained_share(self.origin, self.target)
        backward = chained_share(self.target, self.origin)
        if self.named and forward >= _MOSTLY_CHAINED:
            return self
        if forward >= _FULLY_CHAINED and backward < forward - _CLEAR_LEAD:
            return self
        if backward >= _FULLY_CHAINED and forward < backward - _CLEAR_LEAD:
            return Moves(self.target, self.origin, self.named)
        return None


def _named_moves(table: pd.DataFrame) -> list[Moves]:
    """List the pairs of columns with like grades whose names show a direction.

    If in any pair both names have a side, only such pairs are listed.
    """
    with_side = [name for name in table.columns if side_of(name) and not _is_time(table[name])]
    of_states = [name for name in table.columns if is_named(name, _STATE_NAMES)]
    names = dict.fromkeys([*with_side, *of_states])
    candidates = []
    for first, second in combinations(names, 2):
        if side_of(first) != side_of(second) and _are_alike(table[first], table[second]):
            origin, target = sorted((first, second), key=side_of)
            candidates.append(Moves(origin, target, named=True))
    two_sided = [moves for moves in candidates if side_of(moves.origin) and side_of(moves.target)]
    return two_sided or candidates


def _is_time(column: pd.Series) -> bool:
    """Whether a column holds dates or periods, judged by its name or its cells."""
    # "Status next month" is a status.
    by_name = is_named(column.name, DATE_NAMES) and not is_named(column.name, _STATE_THEN_PERIOD)
    return by_name or is_mostly(column, looks_like_date)


def keys_of(column: pd.Series) -> NDArray[np.object_]:
    """Each row's rating, in a spelling that can be compared between columns."""
    codes, texts = distinct(column)
    keys = np.array([key_of(text) for text in texts], dtype=object)
    return keys[codes]


def _are_alike(first: pd.Series, second: pd.Series) -> bool:
    """Whether both columns hold agencies' symbols, or they share most of their few grades."""
    if holds_symbols(first) and holds_symbols(second):
        return True
    first_grades = set(keys_of(sample_rows(first))) - {""}
    second_grades = set(keys_of(sample_rows(second))) - {""}
    fewer, more = sorted([len(first_grades), len(second_grades)])
    n_shared = len(first_grades & second_grades)
    return more <= _MOST_STATES and n_shared > fewer / 2


def months_apart(dates: pd.Series) -> int | None:
    """Return the greatest number of months that divides every gap between distinct dates.

    Return None if there are fewer than two dates, or they do not lie on a calendar grid.
    """
    times = _as_times(dates.dropna())
    axis = times.like(np.unique(times.values))
    if len(axis) < 2 or not axis.is_calendar():
        return None
    gaps_in_years = axis.in_years(np.diff(axis.values))
    gaps_in_months = np.round(12 * gaps_in_years).astype(int)
    return int(np.gcd.reduce(gaps_in_months))


def _as_times(dates: pd.Series) -> Times:
    """Convert dates to `Times` in days from 1970. Numbers of years stay as they are."""
    if dates.dtype.kind != "M":
        return Times(dates.to_numpy(), dated=False)
    days = (dates.dt.normalize() - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return Times(days.to_numpy(), dated=True)


def with_both_dates(pairs: pd.DataFrame, moves: Moves, source: str, notes: Notes) -> pd.DataFrame:
    """Give pairs that have one date both a `date` and a `next_date`.

    Each pair is taken to last as long as the spacing of the dates. `source` is the file's name for
    the date column. Pairs with a `horizon`, or without regular dates, are returned unchanged.
    """
    if "horizon" in pairs:
        return pairs
    dates = pairs["date"]
    months = months_apart(dates)
    if months is None:
        return pairs
    times = _as_times(dates)
    length = MONTH * months
    if _are_ends(dates, moves, source):
        verb = "end"
        starts = times.later(-length).dates()
        ends = dates
    else:
        verb = "start"
        starts = dates
        ends = times.later(length).dates()
    notes.add(
        f"Each move was taken to {verb} on its {plain_name(source)}, and to take "
        f"{counted(months, 'month')}, as the dates are that far apart."
    )
    pairs = pairs.assign(date=starts)
    pairs.insert(pairs.columns.get_loc("next_rating"), "next_date", ends)
    return pairs


def _are_ends(dates: pd.Series, moves: Moves, source: str) -> bool:
    """Whether the dates, which the file calls `source`, are those on which the moves end."""
    if side_of(source):
        return side_of(source) == TO_SIDE
    # The date goes with the rating whose name has no side, as in "previous rating" and "rating".
    only_side = side_of(moves.origin) + side_of(moves.target)
    if only_side:
        return only_side == FROM_SIDE
    # A period is named by its last day.
    return dates.dtype.kind == "M" and bool((dates.dt.day > _MID_MONTH).all())
