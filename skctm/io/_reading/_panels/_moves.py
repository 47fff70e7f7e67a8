"""Rows that give a move: the rating that it is from, and the one that it is to."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, sample_rows
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import DATE_NAMES, is_named, plain_name, side_of
from skctm.io._reading._numbers import share
from skctm.io._reading._panels._links import Sample
from skctm.io._reading._panels._ratings import symbol_share
from skctm.preprocessing import Times
from skctm.scale import key_of

_STATE_THEN_PERIOD = r"(?!.*(date|time)).*\b(rating|grade|state|status|bucket)\b.*"


@dataclass(frozen=True)
class Moves:
    """Two columns of ratings. `named` says that their names give the direction."""

    origin: str
    target: str
    named: bool

    @classmethod
    def find(cls, table: pd.DataFrame) -> "Moves | None":
        """Two columns of like grades, whose names say from and to; or the only two of symbols."""
        if "next_rating" in table:
            return None
        sided = [name for name in table.columns if side_of(name) and not _is_time(table[name])]
        plain = [
            n for n in table.columns if is_named(n, "(.* )?(rating|grade|state|status|bucket)")
        ]
        found = [
            sorted(two, key=side_of)
            for two in combinations(dict.fromkeys([*sided, *plain]), 2)
            if side_of(two[0]) != side_of(two[1]) and _are_alike(*(table[name] for name in two))
        ]
        found = [two for two in found if all(map(side_of, two))] or found
        if len(found) == 1:
            return cls(found[0][0], found[0][1], named=True)
        symbols = [name for name, column in table.items() if symbol_share(column, alone=True) > 0.7]
        return cls(symbols[0], symbols[1], named=False) if len(symbols) == 2 else None

    def stays(self, table: pd.DataFrame) -> float:
        """The share of the rows in which the rating stays."""
        origin, target = (keys_of(sample_rows(table[name])) for name in (self.origin, self.target))
        return float(np.mean(origin == target))

    def chained(self, table: pd.DataFrame, sample: Sample) -> "Moves | None":
        """The direction in which each row starts where the issuer's last one ended, if any."""
        before, after = sample.links
        if not len(before):
            return None
        forward, back = (
            np.mean(keys_of(table[first].iloc[before]) == keys_of(table[second].iloc[after]))
            for first, second in ((self.target, self.origin), (self.origin, self.target))
        )
        if forward >= 0.7 and (self.named or (forward >= 0.95 and back < forward - 0.05)):
            return self
        backward = back >= 0.95 and forward < back - 0.05
        return Moves(self.target, self.origin, self.named) if backward else None


def _is_time(column: pd.Series) -> bool:
    # "Status next month" is a status.
    by_name = is_named(column.name, DATE_NAMES) and not is_named(column.name, _STATE_THEN_PERIOD)
    return by_name or share(column, looks_like_date) > 0.7


def keys_of(column: pd.Series) -> Any:
    codes, texts = distinct(column)
    return np.array([key_of(text) for text in texts], dtype=object)[codes]


def _are_alike(first: pd.Series, second: pd.Series) -> bool:
    if min(symbol_share(first, alone=False), symbol_share(second, alone=False)) > 0.7:
        return True
    a, b = (set(keys_of(sample_rows(column))) - {""} for column in (first, second))
    return max(len(a), len(b)) <= 100 and len(a & b) > min(len(a), len(b)) / 2


def spacing(dates: pd.Series) -> int | None:
    """The months between a column's dates, if they lie on a calendar grid."""
    times = _times(dates.dropna())
    axis = times.like(np.unique(times.values))
    if len(axis) < 2 or not axis.is_calendar():
        return None
    return int(np.gcd.reduce(np.round(12 * axis.in_years(np.diff(axis.values))).astype(int)))


def _times(dates: pd.Series) -> Times:
    if dates.dtype.kind != "M":
        return Times(dates.to_numpy(), False)
    return Times(((dates.dt.normalize() - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(), True)


def with_both_dates(pairs: pd.DataFrame, moves: Moves, source: str, notes: Notes) -> pd.DataFrame:
    """Give pairs that have one date the other, a period of the dates' own spacing away."""
    if "horizon" in pairs or (months := spacing(pairs["date"])) is None:
        return pairs
    times = _times(pairs["date"])
    # The date goes with the rating whose name has no side. Else a period is named by its last day.
    side = side_of(source) or -side_of(moves.origin) - side_of(moves.target)
    is_end = side > 0 if side else times.dated and bool((pairs["date"].dt.day > 15).all())
    other = times.later(30 * months * (-1 if is_end else 1)).dates()
    notes.add(
        f"Each move was taken to {'end' if is_end else 'start'} on its {plain_name(source)}, and "
        f"to take {counted(months, 'month')}, as the dates are that far apart."
    )
    start, stop = (other, pairs["date"]) if is_end else (pairs["date"], other)
    pairs = pairs.assign(date=start)
    pairs.insert(pairs.columns.get_loc("next_rating"), "next_date", stop)
    return pairs
