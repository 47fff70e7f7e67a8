"""Spells that say when they end: an `end_date` becomes a row that censors the history."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import FloatArray, RowError, check_weights, counted
from skctm.preprocessing._table import (
    MONTH,
    SLIP,
    as_frame,
    cite_rows,
    date_ticks,
    day_number,
    history_codes,
    length_of,
    with_next,
)

CLOSES = "skctm_closes"
LAST_REAL_YEAR = 2098


def with_closing_rows(
    frame: pd.DataFrame, sample_weight: Any
) -> tuple[pd.DataFrame, FloatArray | None]:
    """Add a row, marked in `CLOSES`, for each end date that no spell follows at once."""
    weight = check_weights(sample_weight, len(frame))
    if "end_date" not in frame.columns:
        return frame, weight
    ends = as_frame(frame, ["end_date"])["end_date"]
    rows = np.flatnonzero(ends.notna() & (ends.dtype.kind in "Mfiu" or ends.astype(object) != ""))
    if not len(rows):
        return frame.drop(columns="end_date"), weight
    (start, stop), axis = date_ticks(frame["date"], ends.iloc[rows])
    if (early := stop < start[rows]).any():
        raise RowError(f"{cite_rows(ends.iloc[rows], early)}: end_date is before date. Mend it.")
    days, history = axis.days(), history_codes(frame, ordered=False)
    # Each row's next later date in its history. Spells may meet across a night or a weekend.
    keys = history * len(axis) + start
    dates = np.append(np.unique(keys), -1)
    following = dates[np.searchsorted(dates[:-1], keys[rows], "right")]
    continued = following // len(axis) == history[rows]
    continued &= days[following % len(axis)] <= days[stop] + SLIP
    unending = axis.dated & (days[stop] > (LAST_REAL_YEAR + 1) * 12 * MONTH)
    rows, stop = rows[~continued & ~unending], stop[~continued & ~unending]
    empty = stop == start[rows]  # a spell of no length is its own end
    closes = np.isin(np.arange(len(frame)), rows[empty])
    source = np.append(np.arange(len(frame)), rows[~empty])
    result = frame.drop(columns="end_date").take(source)
    result["date"] = axis[np.append(start, stop[~empty])].dates()
    result[CLOSES] = np.append(closes, np.ones(len(source) - len(frame), dtype=bool))
    return result, None if weight is None else weight[source]


def with_closing_rows_in_engine(rows: Any, keys: list[str], dated: bool) -> Any:
    """The same as `with_closing_rows` does in pandas."""
    if early := length_of(rows.filter(nw.col("until") < nw.col("start"))):
        raise ValueError(f"In {counted(early, 'row')}, end_date is before date. Mend them.")
    dates = with_next(rows.select(*keys, "start").unique(), keys, ["start"], {"later": "start"})
    rows = rows.join(dates, on=[*keys, "start"], how="left")
    until = day_number("until", dated)
    closes = nw.col("later").is_null() | (day_number("later", dated) > until + SLIP)
    closes = ~nw.col("until").is_null() & closes
    if dated:
        closes = closes & (until <= (LAST_REAL_YEAR + 1) * 12 * MONTH)
    empty = (closes & (nw.col("until") == nw.col("start"))).fill_null(False)
    added = rows.filter(closes & ~empty).select(
        *keys, start="until", symbol="symbol", **{CLOSES: nw.lit(True)}
    )
    return nw.concat([rows.select(*keys, "start", "symbol", **{CLOSES: empty}), added])
