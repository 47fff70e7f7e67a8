"""Several ratings for one issuer on one date: which of them stands."""

import numpy as np

from skctm._utils import BoolArray, IntArray, counted, warn

TIES = ("worst", "best", "last", "raise")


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


def describe_conflicts(number: int, example: str, ties: str) -> str:
    """Say how same-day conflicts were settled, or refuse them."""
    found = f"{counted(number, 'date')} with different ratings for one issuer (first: {example})"
    if ties == "raise":
        raise ValueError(f'Found {found}. Mend them, or pass ties="worst", "best" or "last".')
    return f"Found {found}. The {ties} rating stands; see ties= in read_panel or RatingEncoder."


def warn_of_conflicts(number: int, example: str, ties: str = "worst") -> None:
    """Warn of same-day conflicts, if there are any."""
    if number:
        warn(describe_conflicts(number, example, ties))
