"""Spells: rows that give the date on which a rating began, and that on which it ended."""

from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._numbers import share
from skctm.io._reading._panels._links import Sample, days_in
from skctm.io._reading._panels._rows import open_ended

# Spells may meet across a night or a weekend.
_SLIP = 3


def find_spells(
    table: pd.DataFrame, ids: list[pd.Series], start: str | None, date_format: str | None
) -> tuple[str, str] | None:
    """The columns of starts and ends, if one issuer's next spell mostly begins as its last ends."""
    names = [name for name, column in table.items() if name == start or _holds_dates(column)]
    if not 1 < len(names) < 6:
        return None
    days = {name: days_in(open_ended(table[name]), date_format) for name in names}
    found = [
        (first, second)
        for first, second in permutations(names, 2)
        if start in (None, first) and _are_spells(days[first], days[second], ids)
    ]
    return found[0] if len(found) == 1 else None


def _holds_dates(column: pd.Series) -> bool:
    def is_end(text: str) -> bool:
        return looks_like_date(text, numbers=False) or (len(text) >= 8 and "999" in text[:12])

    def is_compact(text: str) -> bool:
        return len(text) == 8 and looks_like_date(text)

    return column.dtype.kind == "M" or share(column, lambda t: is_end(t) or is_compact(t)) > 0.9


def _are_spells(starts: Any, ends: Any, ids: list[pd.Series]) -> bool:
    if starts is None or ends is None or (ends < starts).any() or not (ends > starts).any():
        return False
    sample = Sample.of(ids, starts)
    before, after = sample.links
    gaps = starts[after] - ends[before]
    if not len(gaps) or np.mean(np.abs(gaps) <= _SLIP) < 0.7 or np.mean(gaps < -_SLIP) > 0.05:
        return False
    # The dates of reviews still to come meet the next row too, but say nothing of an end.
    final = ends[np.setdiff1d(sample.rows, before)]
    late = final[(final > np.nanmax(starts) + 31) & (final < 47_000)]
    return len(np.unique(late)) <= max(1, 0.01 * len(final)) or len(late) < 0.3 * len(final)
