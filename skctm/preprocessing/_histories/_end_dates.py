"""Spells that say when they end: an `end_date` becomes a row that censors the history."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Numbers, RowError, check_weights, counted
from skctm.preprocessing._table import (
    MONTH,
    SLIP,
    EngineTable,
    as_frame,
    cite_rows,
    date_ticks,
    day_number,
    history_codes,
    length_of,
    with_next,
)

CLOSES = "skctm_closes"  # the column that marks a row as the end of a spell
# A later end date, such as 9999-12-31, is a placeholder for a spell that has not ended.
_LAST_REAL_YEAR = 2098
_LAST_REAL_DAY = (_LAST_REAL_YEAR + 1) * 12 * MONTH  # as `Times.days` counts


def with_closing_rows(
    frame: pd.DataFrame, sample_weight: Numbers | None
) -> tuple[pd.DataFrame, FloatArray | None]:
    """Replace the column `end_date` by rows, marked in the column `CLOSES`, that end the spells.

    A spell needs no such row if another of its history follows at once, or if its end date is a
    placeholder. Return the new table, and its rows' weights (None if none were given).
    """
    weight = check_weights(sample_weight, len(frame))
    if "end_date" not in frame.columns:
        return frame, weight
    end_dates = as_frame(frame, ["end_date"])["end_date"]
    rows = _filled_rows(end_dates)
    if not len(rows):
        return frame.drop(columns="end_date"), weight

    (start, stop), axis = date_ticks(frame["date"], end_dates.iloc[rows])
    ends_before_start = stop < start[rows]
    if ends_before_start.any():
        where = cite_rows(end_dates.iloc[rows], ends_before_start)
        raise RowError(f"{where}: end_date is before date. Mend it.")

    days = axis.days()
    history = history_codes(frame, ordered=False)
    needs_closing = ~_is_continued(history, start, rows, stop, days)
    if axis.dated:
        needs_closing &= days[stop] <= _LAST_REAL_DAY
    rows = rows[needs_closing]
    stop = stop[needs_closing]

    # A spell of no length is its own end. Each of the others gets a copy on its end date.
    is_empty = stop == start[rows]
    closes_itself = np.isin(np.arange(len(frame)), rows[is_empty])
    source_row = np.append(np.arange(len(frame)), rows[~is_empty])
    n_added = len(source_row) - len(frame)
    closed = frame.drop(columns="end_date").take(source_row)
    closed["date"] = axis[np.append(start, stop[~is_empty])].dates()
    closed[CLOSES] = np.append(closes_itself, np.ones(n_added, dtype=bool))
    return closed, None if weight is None else weight[source_row]


def _filled_rows(end_dates: pd.Series) -> IntArray:
    """The rows whose end date is neither missing nor empty text."""
    is_filled = end_dates.notna()
    may_be_text = end_dates.dtype.kind not in "Mfiu"
    if may_be_text:
        is_filled = is_filled & (end_dates.astype(object) != "")
    return np.flatnonzero(is_filled)


def _is_continued(
    history: IntArray, start: IntArray, rows: IntArray, stop: IntArray, days: IntArray
) -> BoolArray:
    """Mark the spells in `rows` whose history has a later row by `SLIP` days after their end.

    That slack lets spells meet across a night or a weekend. `history` and `start` cover the whole
    table, and `stop` only the `rows`. Starts and stops are ticks (positions on the time axis), and
    `days` gives the day of each tick.
    """
    n_ticks = len(days)
    keys = history * n_ticks + start  # these sort by history, and then by date
    sorted_keys = np.append(np.unique(keys), -1)  # the last key is followed by one of no history
    next_key = sorted_keys[np.searchsorted(sorted_keys[:-1], keys[rows], "right")]
    is_same_history = next_key // n_ticks == history[rows]
    starts_in_time = days[next_key % n_ticks] <= days[stop] + SLIP
    return np.asarray(is_same_history & starts_in_time)


def with_closing_rows_in_engine(rows: Any, keys: list[str], dated: bool) -> EngineTable:
    """Add the rows that end spells, as `with_closing_rows` does, to a table in another engine.

    Each of the `rows` is a spell from `start` to `until`, and `keys` identify its history. The
    result has the keys, `start`, `symbol` and `CLOSES`.
    """
    n_backwards = length_of(rows.filter(nw.col("until") < nw.col("start")))
    if n_backwards:
        raise ValueError(f"In {counted(n_backwards, 'row')}, end_date is before date. Mend them.")
    starts = rows.select(*keys, "start").unique()
    starts = with_next(starts, keys, ["start"], {"later": "start"})
    rows = rows.join(starts, on=[*keys, "start"], how="left")

    end_day = day_number("until", dated)
    has_end = ~nw.col("until").is_null()
    is_last_spell = nw.col("later").is_null()
    leaves_gap = day_number("later", dated) > end_day + SLIP
    needs_closing = has_end & (is_last_spell | leaves_gap)
    if dated:
        needs_closing = needs_closing & (end_day <= _LAST_REAL_DAY)

    is_empty = nw.col("until") == nw.col("start")
    closes_itself = (needs_closing & is_empty).fill_null(False)
    given = rows.select(*keys, "start", "symbol", closes_itself.alias(CLOSES))
    added = rows.filter(needs_closing & ~closes_itself)
    added = added.select(*keys, start="until", symbol="symbol", **{CLOSES: nw.lit(True)})
    closed: EngineTable = nw.concat([given, added])
    return closed
