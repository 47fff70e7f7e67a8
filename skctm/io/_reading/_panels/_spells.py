"""Spells: rows that give the date on which a rating began, and that on which it ended."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._numbers import share
from skctm.io._reading._panels._links import Sample, days_in
from skctm.io._reading._panels._rows import open_ended

_MOST_DATE_COLUMNS = 5  # each must be read in full, and each pair of them tried
_DATE_SHARE = 0.9  # of a column's filled cells, since a few may be marks or mistakes
_COMPACT_LENGTH = len("20191231")
_YEAR_WITHIN = 12  # characters from the start of a date, before any fraction of a second

_SLIP_DAYS = 3  # spells may meet across a night or a weekend
_MEETING_SHARE = 0.7  # so many spells must meet the next; the others leave a time unrated
_MOST_OVERLAPPING = 0.05  # an issuer has one rating at a time, so overlaps must be mistakes

# A history's last end is still to come if it is over a month after the file's last start.
_MONTH_DAYS = 31
_PLACEHOLDER_DAY = 47_000  # in 2098: a later end, such as 2099-12-31, only says "still open"
# Such ends are reviews if their distinct dates outnumber this share of the histories,
_VARIED_SHARE = 0.01
_FUTURE_SHARE = 0.3  # and at least this share of the histories have such an end


class Spells(NamedTuple):
    """The names of the columns of starts and of ends."""

    start: str
    end: str


def find_spells(
    table: pd.DataFrame, ids: list[pd.Series], start: str | None, date_format: str | None
) -> Spells | None:
    """Find the columns of the spells' starts and ends, or return None unless just one pair fits.

    A pair fits if an issuer's next spell mostly begins as the previous one ends. `ids` are the
    columns that tell histories apart, and `start` names the start column if it is known.
    """
    names = [name for name, column in table.items() if name == start or _holds_dates(column)]
    if not 1 < len(names) <= _MOST_DATE_COLUMNS:
        return None
    days = {name: days_in(open_ended(table[name]), date_format) for name in names}
    candidates = [
        Spells(first, second)
        for first, second in permutations(names, 2)
        if start in (None, first) and _are_spells(days[first], days[second], ids)
    ]
    return candidates[0] if len(candidates) == 1 else None


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or share(column, _is_start_or_end) > _DATE_SHARE


def _is_start_or_end(text: str) -> bool:
    """Whether a cell is a date, or a placeholder such as 9999-12-31.

    A bare number counts only if it has at least eight characters, as 20191231 does.
    """
    if looks_like_date(text, numbers=False):
        return True
    if len(text) >= _COMPACT_LENGTH and "999" in text[:_YEAR_WITHIN]:
        return True
    return len(text) == _COMPACT_LENGTH and looks_like_date(text)


def _are_spells(starts: FloatArray | None, ends: FloatArray | None, ids: list[pd.Series]) -> bool:
    """Whether rows end after they start, and mostly where the issuer's next row starts.

    `starts` and `ends` are in days from 1970, or None for a column that could not be read.
    """
    if starts is None or ends is None:
        return False
    if (ends < starts).any() or not (ends > starts).any():
        return False
    sample = Sample.of(ids, starts)
    before, after = sample.links
    if not len(before):
        return False
    gaps = starts[after] - ends[before]
    meets = np.abs(gaps) <= _SLIP_DAYS
    overlaps = gaps < -_SLIP_DAYS
    if meets.mean() < _MEETING_SHARE or overlaps.mean() > _MOST_OVERLAPPING:
        return False
    last_rows = np.setdiff1d(sample.rows, before)
    return not _are_coming_reviews(ends[last_rows], float(np.nanmax(starts)))


def _are_coming_reviews(last_ends: FloatArray, last_start: float) -> bool:
    """Whether the supposed end dates are really the dates of each issuer's next review.

    Those also meet the next row's start, but many histories then end on assorted future dates.
    `last_ends` has each history's last end, and `last_start` is the file's latest start, in days.
    """
    is_future = (last_ends > last_start + _MONTH_DAYS) & (last_ends < _PLACEHOLDER_DAY)
    future_ends = last_ends[is_future]
    n_histories = len(last_ends)
    are_varied = len(np.unique(future_ends)) > max(1, _VARIED_SHARE * n_histories)
    are_common = len(future_ends) >= _FUTURE_SHARE * n_histories
    return are_varied and are_common
