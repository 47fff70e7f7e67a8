"""A table whose rows are links already."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skctm._utils import FloatArray, RowError, check_amounts, check_number, check_weights
from skctm.preprocessing._histories._engine_pairs import following_pairs
from skctm.preprocessing._histories._linked import (
    GAPS,
    PAIRS,
    GridPlaces,
    Linked,
    Links,
    Tally,
    is_last,
    observe_until,
)
from skctm.preprocessing._histories._runs import Runs
from skctm.preprocessing._table import (
    MONTH,
    agency_column,
    as_frame,
    cite_rows,
    column_names,
    date_ticks,
    history_codes,
    in_engine,
    in_memory,
    rating_codes,
    tally,
)
from skctm.scale import MISSING, ScaleLike, states_of


@dataclass(frozen=True)
class Pairs(Linked):
    """Pairs that have been read."""

    rows: Links
    weight: FloatArray | None
    moved: bool = False
    """Whether some pairs now end later than the table says."""
    is_pairs: ClassVar[bool] = True

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        weight = None if self.weight is None else self.weight[self.rows.row]
        fields = self.rows._asdict()
        if GAPS in groupings:
            fields["days"] = self.days[self.rows.stop] - self.days[self.rows.start]
        return [tally([fields[name] for name in by], weight) for by in groupings]


def with_dates(X: Any, horizon: Any, by_period: bool = False) -> Any:
    """Give pairs that lack them a `next_date`, and a `date`: they are `horizon` years long."""
    names = column_names(X)
    if "next_rating" not in names or "next_date" in names:
        return X
    frame = as_frame(X, ["rating", "next_rating"])
    years = np.full(len(frame), check_number("horizon", horizon))
    if "horizon" in names:
        years = check_amounts("The column 'horizon'", frame["horizon"], positive=True)
    if "date" not in names:
        if by_period:
            raise ValueError(
                "These pairs have no dates, so they have no periods. Add a column date."
            )
        return frame.assign(date=0.0, next_date=years)
    (tick,), axis = date_ticks(frame["date"])
    days = np.round(years * 12 * MONTH).astype(np.int64)
    starts = axis[tick]
    stops = starts.later(days) if axis.dated else axis.like(starts.values + years)
    return frame.assign(date=starts.dates(), next_date=stops.dates())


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
    (start, stop), axis = date_ticks(*dates)
    if (stop <= start).any():
        raise RowError(
            f"{cite_rows(dates[0], stop <= start)}: next_date is not after date. "
            "Mend such rows, or build the pairs with make_transitions."
        )
    axis = observe_until(axis, None if is_last(end) else end)
    in_time = stop < len(axis) - 1
    sizes = weight if summed and weight is not None else np.ones(len(frame), dtype=np.int8)
    report = {
        "rows": int(sizes.sum()),
        "missing ratings": int(sizes[missing].sum()),
        "pairs that start in default or withdrawn": int(sizes[unrated].sum()),
        "rows after the end": int(sizes[rows[~in_time]].sum()),
    }
    links = Links(*(field[in_time] for field in (origin[rows], target[rows], start, stop, rows)))
    return Pairs(scale, axis, report, links, weight)


def overlap(X: Any, pairs: Pairs) -> float:
    """How many pairs cover an issuer's time, on average. Above 1, cohorts overlap."""
    names = column_names(X)
    if "id" not in names or not (pairs.rows.stop - pairs.rows.start > 1).any():
        return 1.0
    keys = ["id", *filter(None, [agency_column(names)])]
    if (frame := in_engine(X)) is not None:
        table, weight = following_pairs(frame)
    else:
        table = in_memory(X)[[*keys, "date", "next_date"]].dropna(
            subset=["id", "date", "next_date"]
        )
        (start, stop), *_ = date_ticks(table["date"], table["next_date"])
        history = history_codes(table, ordered=False)
        order = np.lexsort([-stop, start, history])
        order = order[~Runs(history[order]).repeats(start[order])]
        table = table.iloc[order]
        weight = np.ones(len(order))
        table = table.assign(following=table["date"].shift(-1).mask(Runs(history[order]).is_last))
    ends = table["following"].where(table["following"].notna(), table["next_date"])
    (start, stop, cut), axis = date_ticks(table["date"], table["next_date"], ends)
    times = axis.values
    covered = weight @ (times[np.minimum(stop, cut)] - times[start])
    ratio = float(weight @ (times[stop] - times[start]) / covered)
    return ratio if ratio > 1.1 else 1.0
