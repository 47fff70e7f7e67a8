"""Finding the defaults that a pair hides, because they were cured before its end."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray
from skctm.preprocessing import agency_column, date_ticks, history_codes, rating_codes
from skctm.scale import RatingScale, states_of


def defaults_within(
    panel: pd.DataFrame, pairs: pd.DataFrame, scale: RatingScale
) -> BoolArray | None:
    """Mark the pairs within which the panel shows a default.

    Return None if the panel has no row between any pair's ends, and so cannot tell.
    """
    keys = [name for name in ("id", agency_column(panel.columns)) if name in pairs.columns]
    history = history_codes(pd.concat([pairs[keys], panel[keys]]), ordered=False)
    (start, stop, tick), _ = date_ticks(pairs["date"], pairs["next_date"], panel["date"])
    # One number for each history and time, which sorts by both.
    n_ticks = max(stop.max(), tick.max()) + 1
    first_of_history = n_ticks * pd.factorize(history)[0].astype(np.int64)
    start = start + first_of_history[: len(pairs)]
    stop = stop + first_of_history[: len(pairs)]
    seen = tick + first_of_history[len(pairs) :]

    def has_any(rows: BoolArray) -> BoolArray:
        times = np.sort(seen[rows])
        return np.asarray(
            np.searchsorted(times, stop) > np.searchsorted(times, start, side="right")
        )

    (codes,), _ = rating_codes(panel, ["rating"], scale, quietly=True)
    if not has_any(codes >= 0).any():
        return None
    return has_any((codes >= 0) & states_of(scale).is_default(codes))
