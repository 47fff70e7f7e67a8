"""Several ratings for one issuer on one date: which of them stands."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, counted, warn
from skctm.preprocessing._calendar import DAYS_PER_YEAR
from skctm.preprocessing._columns import date_ticks, history_codes
from skctm.scale import States


def settle(
    repeats: BoolArray, codes: IntArray, preferences: list[IntArray]
) -> tuple[IntArray, BoolArray]:
    """For each tied row, the row that wins its tie, and whether that tie's ratings differ.

    Rows of one tie are adjacent, and `repeats` marks all but the first. The highest value of the
    first preference wins, and later preferences settle what it leaves open.
    """
    tie = np.cumsum(~repeats) - 1
    firsts = np.flatnonzero(~repeats)
    order = np.lexsort([*reversed(preferences), tie])
    winners = order[np.append(firsts[1:], len(tie)) - 1]
    differ = np.minimum.reduceat(codes, firsts) != np.maximum.reduceat(codes, firsts)
    return winners[tie], differ[tie]


def tied_rows(repeats: BoolArray) -> IntArray:
    """The rows that share a date with the row before or after them."""
    return np.flatnonzero(repeats | np.append(repeats[1:], False))


def describe_conflicts(number: int, example: str, ties: str, rerated: int = 0) -> str:
    """Say how same-day conflicts were settled, or refuse them."""
    found = f"{counted(number, 'date')} with different ratings for one issuer (first: {example})"
    if ties == "raise":
        raise ValueError(f'Found {found}. Mend them, or pass ties="worst", "best" or "last".')
    stands = "worst" if ties == "sequence" else ties
    if rerated and stands == "worst":
        return (
            f"Found {found}. The worst rating stands, so {counted(rerated, 'rating')} given on the "
            "day of a default, and any default from there, is lost. To keep both, pass "
            'ties="sequence" in read_panel or RatingEncoder.'
        )
    return f"Found {found}. The {stands} rating stands; see ties= in read_panel or RatingEncoder."


def warn_of_conflicts(number: int, example: str, ties: str = "worst", rerated: int = 0) -> None:
    """Warn of same-day conflicts, if there are any."""
    if number:
        warn(describe_conflicts(number, example, ties, rerated))


def count_rerated(states: States, codes: IntArray, winner: IntArray) -> int:
    """The ties that a default wins over a rating."""
    rerated = states.is_default(codes[winner]) & states.is_rating(codes) & (codes >= 0)
    return len(np.unique(winner[rerated]))


def in_sequence(frame: pd.DataFrame, codes: IntArray, states: States) -> pd.DataFrame:
    """Date each rating that shares a day with a default just after it, so that both stand."""
    (tick,), axis = date_ticks(frame["date"])
    day = history_codes(frame, ordered=False) * len(axis) + tick
    rerated = (codes >= 0) & states.is_rating(codes) & np.isin(day, day[states.is_default(codes)])
    if not rerated.any():
        return frame
    later = axis.values[tick] + rerated * (1.0 if axis.dated else 1 / DAYS_PER_YEAR)
    return frame.assign(date=axis.like(later).dates())
