"""A table whose rows are links already."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skctm._utils import FloatArray, IntArray, check_weights
from skctm.preprocessing._calendar import Grid
from skctm.preprocessing._columns import as_frame, date_ticks, place, rating_codes
from skctm.preprocessing._observed import LINK, PAIRS, Links, Observed, observe_until
from skctm.preprocessing._tally import tally
from skctm.scale import MISSING, ScaleLike, states_of


@dataclass(frozen=True)
class Pairs(Observed):
    """A table whose rows are links already."""

    rows: Links
    weight: FloatArray | None

    def count_links(
        self, by: tuple[str, ...] = LINK, grid: Grid | None = None
    ) -> tuple[list[IntArray], FloatArray]:
        """The distinct values of some of the links' fields, and the weight of each."""
        weight = None if self.weight is None else self.weight[self.rows.row]
        return tally([getattr(self.rows, name) for name in by], weight)


def read_pairs(
    X: Any, scale: ScaleLike, end: Any = None, sample_weight: Any = None, *, summed: bool = False
) -> Pairs:
    """Code pairs, leaving out those that are no observation. If `summed`, weights count rows."""
    frame = as_frame(X, PAIRS)
    weight = check_weights(sample_weight, len(frame))
    (origin, target), scale = rating_codes(frame, ["rating", "next_rating"], scale)
    missing = (origin == MISSING) | (target == MISSING)
    unrated = ~missing & (~states_of(scale).can_leave(origin))
    rows = np.flatnonzero(~(missing | unrated))
    dates = [frame[name] for name in ("date", "next_date")]
    if len(rows) < len(frame):
        dates = [column.iloc[rows] for column in dates]
    (start, stop), times, dated = date_ticks(*dates)
    if (stop <= start).any():
        raise ValueError(
            f"{place(dates[0], stop <= start)}: next_date is not after date. "
            "Mend such rows, or build the pairs with make_transitions."
        )
    times = observe_until(times, dated, end)
    in_time = stop < len(times) - 1
    sizes = weight if summed and weight is not None else np.ones(len(frame), dtype=np.int8)
    report = {
        "rows": int(sizes.sum()),
        "missing ratings": int(sizes[missing].sum()),
        "pairs that start in default or withdrawn": int(sizes[unrated].sum()),
        "rows after the end": int(sizes[rows[~in_time]].sum()),
    }
    links = Links(*(field[in_time] for field in (origin[rows], target[rows], start, stop, rows)))
    return Pairs(scale, "snapshots", True, dated, times, report, links, weight)
