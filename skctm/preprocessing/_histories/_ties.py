"""Several ratings for one issuer on one date: which of them stands."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, counted, warn
from skctm.preprocessing._histories._runs import Runs, sort_rows
from skctm.preprocessing._table import (
    DAYS_PER_YEAR,
    Doubt,
    collected,
    date_ticks,
    history_codes,
    length_of,
    number_times,
)
from skctm.scale import MISSING, States


@dataclass(frozen=True)
class Conflicts(Doubt):
    """The dates on which an issuer has different ratings, and the `rule` that settled them."""

    number: int
    example: str
    rerated: int
    """How many of them a default won over a rating."""
    rule: str = "worst"

    def __str__(self) -> str:
        stands = "worst" if self.rule == "sequence" else self.rule
        if self.rerated and stands == "worst":
            return (
                f"Found {self.found}. The worst rating stands, so "
                f"{counted(self.rerated, 'rating')} given on the day of a default, and any default "
                'from there, is lost. To keep both, pass ties="sequence" in read_panel or '
                "RatingEncoder."
            )
        return (
            f"Found {self.found}. The {stands} rating stands; see ties= in read_panel or "
            "RatingEncoder."
        )

    @property
    def found(self) -> str:
        """What they are, in words."""
        dates = counted(self.number, "date")
        return f"{dates} with different ratings for one issuer (first: {self.example})"


class Ties(NamedTuple):
    """How the ties among some sorted rows were settled."""

    winner: IntArray
    """For each row, the row that stands on its date."""
    conflicts: IntArray
    """The first row of each tie whose ratings differ."""

    def described(self, states: States | None, codes: IntArray, example: str) -> Conflicts:
        """The conflicts. Without a scale's `states`, none is known to involve a default."""
        if states is None:
            return Conflicts(len(self.conflicts), example, 0)
        rerated = states.is_default(codes[self.winner]) & states.is_rating(codes)
        return Conflicts(len(self.conflicts), example, len(np.unique(self.winner[rerated])))


def tied_rows(repeats: BoolArray) -> IntArray:
    """The rows that share a date with the row before or after them."""
    return np.flatnonzero(repeats | np.roll(repeats, -1))


def settle(repeats: BoolArray, codes: IntArray, preferences: list[IntArray]) -> Ties:
    """Settle the ties among sorted rows, of which `repeats` marks all but the first of each tie.

    The `preferences` are those of the `tied_rows`. The highest value of the first wins, and later
    ones settle what it leaves open.
    """
    tied = tied_rows(repeats)
    tie = np.cumsum(~repeats[tied]) - 1
    firsts = np.flatnonzero(~repeats[tied])
    order = np.lexsort([*reversed(preferences), tie])
    winner = np.arange(len(repeats))
    winner[tied] = tied[order[Runs(tie).is_last]][tie]
    differ = np.minimum.reduceat(codes[tied], firsts) != np.maximum.reduceat(codes[tied], firsts)
    return Ties(winner, tied[firsts[differ]])


def standing_rows(
    frame: pd.DataFrame, codes: IntArray, states: States | None, rule: str
) -> tuple[IntArray, Conflicts | None]:
    """For each row of a table, the row whose rating stands on its date; and any conflicts."""
    standing = np.arange(len(frame))
    if _surely_has_no_ties(frame):
        return standing, None
    (tick,), axis = date_ticks(frame["date"])
    history = history_codes(frame, ordered=True)
    history, tick, state, rows = sort_rows(history, tick, codes, standing.copy(), codes != MISSING)
    assert rows is not None
    if not (repeats := Runs(history).repeats(tick)).any():
        return standing, None
    tied = tied_rows(repeats)
    preferences = [rows[tied]]
    if rule == "last":
        preferences.insert(0, pd.factorize(frame["date"].iloc[rows[tied]], sort=True)[0])
    elif states is not None:
        preferences.insert(0, states.severity[state[tied]] * (-1 if rule == "best" else 1))
    ties = settle(repeats, state, preferences)
    if not len(ties.conflicts):
        return standing, None
    first = ties.conflicts[0]
    example = f"{frame['id'].iloc[rows[first]]} on {axis.show(tick[first])}"
    conflicts = replace(ties.described(states, state, example), rule=rule)
    if rule == "raise":
        raise ValueError(
            f'Found {conflicts.found}. Mend them, or pass ties="worst", "best" or "last".'
        )
    standing[rows] = rows[ties.winner]
    return standing, conflicts


def _surely_has_no_ties(frame: pd.DataFrame) -> bool:
    """A quick look at a table of ids and times: whether no issuer has two rows on one day."""
    times = frame["date"].to_numpy()
    if times.dtype.kind != "M" or frame["date"].hasnans or not len(times):
        return False
    days = times.view(np.int64) // (
        np.timedelta64(1, "D") // np.timedelta64(1, frame["date"].dt.unit)
    )
    days -= days.min()
    keys = history_codes(frame, ordered=False) * (days.max() + 1)
    keys += days
    if not (keys[1:] > keys[:-1]).all():
        keys.sort()
    return bool((keys[1:] != keys[:-1]).all())


def in_sequence(frame: pd.DataFrame, codes: IntArray, states: States) -> pd.DataFrame:
    """Date each rating that shares a day with a default just after it, so that both stand."""
    (tick,), axis = date_ticks(frame["date"])
    day = history_codes(frame, ordered=False) * len(axis) + tick
    rerated = (codes >= 0) & states.is_rating(codes) & np.isin(day, day[states.is_default(codes)])
    if not rerated.any():
        return frame
    later = axis.values[tick] + rerated * (1.0 if axis.dated else 1 / DAYS_PER_YEAR)
    return frame.assign(date=axis.like(later).dates())


def without_ties_in_engine(
    rows: Any, keys: list[str], dated: bool, states: States
) -> tuple[Any, int]:
    """One row for each date, with its worst rating; and the number of dates with several."""
    dates = rows.group_by(*keys, "start").agg(nw.col("origin").max(), best=nw.col("origin").min())
    conflicts = dates.filter(nw.col("origin") != nw.col("best"))
    number = length_of(conflicts)
    if number:
        first = collected(conflicts.sort("start", "id").head(1))
        date = number_times(first["start"].to_numpy(dtype=float), dated).show()
        default = -1 if states.default is None else int(states.severity[states.default])
        rerated = conflicts.filter(nw.col("origin") == default, nw.col("best") < states.n_ratings)
        warn(str(Conflicts(number, f"{first['id'].iloc[0]} on {date}", length_of(rerated))))
    return dates.drop("best"), number
