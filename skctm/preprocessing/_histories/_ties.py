"""Several ratings for one issuer on one date: which of them stands.

A *tie* is the rows of one history on one date. It is a *conflict* if their ratings differ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, counted, warn
from skctm.preprocessing._histories._runs import Runs, sort_rows
from skctm.preprocessing._table import (
    DAYS_PER_YEAR,
    Doubt,
    EngineTable,
    collected,
    date_ticks,
    history_codes,
    length_of,
    number_times,
    units_per_day,
)
from skctm.scale import MISSING, States


@dataclass(frozen=True)
class Conflicts(Doubt):
    """The dates on which an issuer has different ratings, and the `rule` that settled them."""

    number: int
    example: str
    rerated: int
    """The number of these dates on which a default won over a rating."""
    rule: str = "worst"

    def __str__(self) -> str:
        winner = "worst" if self.rule == "sequence" else self.rule
        if self.rerated and winner == "worst":
            return (
                f"Found {self.found}. The worst rating stands, so "
                f"{counted(self.rerated, 'rating')} given on the day of a default, and any default "
                'from there, is lost. To keep both, pass ties="sequence" in read_panel or '
                "RatingEncoder."
            )
        return (
            f"Found {self.found}. The {winner} rating stands; see ties= in read_panel or "
            "RatingEncoder."
        )

    @property
    def found(self) -> str:
        """A phrase that gives the number of conflicts and the first example."""
        dates = counted(self.number, "date")
        return f"{dates} with different ratings for one issuer (first: {self.example})"


class Ties(NamedTuple):
    """How the ties among some sorted rows were settled."""

    winner: IntArray
    """For each row, the row that stands on its date."""
    conflicts: IntArray
    """The first row of each tie whose ratings differ."""

    def described(self, states: States | None, codes: IntArray, example: str) -> Conflicts:
        """Summarise the conflicts for a warning, given each row's state code in `codes`.

        If `states` is None, defaults cannot be recognised, and `rerated` is 0.
        """
        if states is None:
            return Conflicts(len(self.conflicts), example, 0)
        lost_to_default = states.is_default(codes[self.winner]) & states.is_rating(codes)
        winning_defaults = np.unique(self.winner[lost_to_default])
        return Conflicts(len(self.conflicts), example, len(winning_defaults))


def tied_rows(repeats: BoolArray) -> IntArray:
    """Return the positions of all rows in ties, given a mask of all but the first of each tie."""
    return np.flatnonzero(repeats | np.roll(repeats, -1))


def settle(repeats: BoolArray, codes: IntArray, preferences: list[IntArray]) -> Ties:
    """Settle the ties among sorted rows, of which `repeats` marks all but the first of each tie.

    Each array in `preferences` has a value for each of the `tied_rows`. The row with the highest
    value in the first array wins, and later arrays decide between equals. The state `codes` serve
    only to find the conflicts.
    """
    tied = tied_rows(repeats)
    starts_tie = ~repeats[tied]
    tie_number = np.cumsum(starts_tie) - 1
    tie_starts = np.flatnonzero(starts_tie)

    # Sorted by preference within each tie, the winner comes last.
    order = np.lexsort([*reversed(preferences), tie_number])
    winner_of_tie = tied[order[Runs(tie_number).is_last]]
    winner = np.arange(len(repeats))
    winner[tied] = winner_of_tie[tie_number]

    lowest_code = np.minimum.reduceat(codes[tied], tie_starts)
    highest_code = np.maximum.reduceat(codes[tied], tie_starts)
    conflict_starts = tie_starts[lowest_code != highest_code]
    return Ties(winner, tied[conflict_starts])


def standing_rows(
    frame: pd.DataFrame, codes: IntArray, states: States | None, rule: str
) -> tuple[IntArray, Conflicts] | None:
    """Settle a table's ties by `rule`, which is one of the `ties` options of `RatingEncoder`.

    Return, for each row, the position of the row whose rating stands on its date; and the
    conflicts. If there are none, return None. If `states` is None, ratings cannot be ranked, so
    the later row wins.
    """
    if _surely_has_no_ties(frame):
        return None
    standing = np.arange(len(frame))
    (tick,), axis = date_ticks(frame["date"])
    history = history_codes(frame, ordered=True)
    history, tick, state, rows = sort_rows(history, tick, codes, standing.copy(), codes != MISSING)
    assert rows is not None
    repeats = Runs(history).repeats(tick)
    if not repeats.any():
        return None

    tied = tied_rows(repeats)
    preferences = []
    if rule == "last":
        time_rank, _ = pd.factorize(frame["date"].iloc[rows[tied]], sort=True)
        preferences.append(time_rank)
    elif states is not None:
        severity = states.severity[state[tied]]
        preferences.append(-severity if rule == "best" else severity)
    preferences.append(rows[tied])  # all else being equal, the later row wins
    ties = settle(repeats, state, preferences)
    if not len(ties.conflicts):
        return None

    first = ties.conflicts[0]
    issuer = frame["id"].iloc[rows[first]]
    example = f"{issuer} on {axis.show(tick[first])}"
    conflicts = replace(ties.described(states, state, example), rule=rule)
    if rule == "raise":
        raise ValueError(
            f'Found {conflicts.found}. Mend them, or pass ties="worst", "best" or "last".'
        )
    standing[rows] = rows[ties.winner]
    return standing, conflicts


def _surely_has_no_ties(frame: pd.DataFrame) -> bool:
    """Check quickly that no history has two rows on one day. False may mean that it cannot tell."""
    dates = frame["date"]
    times = dates.to_numpy()
    if times.dtype.kind != "M" or dates.hasnans or not len(times):
        return False
    days = times.view(np.int64) // units_per_day(dates)

    # One number for each history and day.
    n_days = days.max() - days.min() + 1
    keys = history_codes(frame, ordered=False) * n_days
    keys += days
    if (keys[1:] > keys[:-1]).all():
        return True
    keys.sort()
    return bool((keys[1:] != keys[:-1]).all())


def in_sequence(frame: pd.DataFrame, codes: IntArray, states: States) -> pd.DataFrame:
    """Move each rating that shares its issuer's date with a default one day on, so both stand."""
    (tick,), axis = date_ticks(frame["date"])
    issuer_day = history_codes(frame, ordered=False) * len(axis) + tick
    is_on_default_day = np.isin(issuer_day, issuer_day[states.is_default(codes)])
    is_rerated = (codes >= 0) & states.is_rating(codes) & is_on_default_day
    if not is_rerated.any():
        return frame
    one_day = 1.0 if axis.dated else 1 / DAYS_PER_YEAR
    times = axis.values[tick] + np.where(is_rerated, one_day, 0.0)
    return frame.assign(date=axis.like(times).dates())


def without_ties_in_engine(
    rows: EngineTable, keys: list[str], dated: bool, states: States
) -> tuple[EngineTable, int]:
    """Keep the worst rating of each history and date, and warn of any conflicts.

    Return the new table and the number of conflicts. The column `origin` holds each state's
    `States.severity`, so the highest is the worst.
    """
    severity = nw.col("origin")
    dates = rows.group_by(*keys, "start").agg(severity.max(), best=severity.min())
    conflicts = dates.filter(severity != nw.col("best"))
    n_conflicts = length_of(conflicts)
    if n_conflicts:
        first = collected(conflicts.sort("start", "id").head(1))
        date = number_times(first["start"].to_numpy(dtype=float), dated).show()
        example = f"{first['id'].iloc[0]} on {date}"
        default_severity = -1 if states.default is None else int(states.severity[states.default])
        rerated = conflicts.filter(severity == default_severity, nw.col("best") < states.n_ratings)
        warn(str(Conflicts(n_conflicts, example, length_of(rerated))))
    return dates.drop("best"), n_conflicts
