"""Reading a table of *pairs*, whose rows each hold a rating and the issuer's next.

Such rows are *links* already, so they need no sorting into histories.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skctm._utils import (
    DateLike,
    FloatArray,
    Numbers,
    RowError,
    TableLike,
    check_amounts,
    check_number,
    check_weights,
)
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

# Pairs that cover an issuer's time no more often than this are not taken for overlapping cohorts.
_SLIGHT_OVERLAP = 1.1


@dataclass(frozen=True)
class Pairs(Linked):
    """A table of pairs that has been read.

    `rows` holds the pairs that were kept. `weight` has an entry for each row of the original table,
    and so is indexed by `rows.row`; None means that every row counts 1.
    """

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


def with_dates(X: object, horizon: float | None, by_period: bool = False) -> Any:
    """Add `next_date`, and `date` if need be, to a table of pairs that has no `next_date`.

    Each pair lasts `horizon` years, or as long as a column "horizon" says. Pairs without a date
    start at time 0, which is refused if results are wanted `by_period`. Any other input is returned
    unchanged.
    """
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
    X: object,
    scale: ScaleLike,
    end: DateLike | None = None,
    sample_weight: Numbers | None = None,
    *,
    summed: bool = False,
) -> Pairs:
    """Read a table of pairs as codes and ticks.

    Pairs are left out, and counted in the report, if they lack a rating, start in a state that
    cannot be left, or stop after `end`. If `summed`, each row stands for `sample_weight` rows of an
    original table, and the report counts those.
    """
    frame = as_frame(X, PAIRS)
    weight = check_weights(sample_weight, len(frame))
    (origin, target), scale = rating_codes(frame, ["rating", "next_rating"], scale)
    is_missing = (origin == MISSING) | (target == MISSING)
    starts_unrated = ~is_missing & ~states_of(scale).can_leave(origin)
    rows = np.flatnonzero(~(is_missing | starts_unrated))

    dates = frame["date"]
    next_dates = frame["next_date"]
    if len(rows) < len(frame):
        dates = dates.iloc[rows]
        next_dates = next_dates.iloc[rows]
    (start, stop), axis = date_ticks(dates, next_dates)
    if (stop <= start).any():
        raise RowError(
            f"{cite_rows(dates, stop <= start)}: next_date is not after date. "
            "Mend such rows, or build the pairs with make_transitions."
        )
    axis = observe_until(axis, None if is_last(end) else end)
    ends_in_time = stop < len(axis) - 1

    sizes = weight if summed and weight is not None else np.ones(len(frame), dtype=np.int8)
    report = {
        "rows": int(sizes.sum()),
        "missing ratings": int(sizes[is_missing].sum()),
        "pairs that start in default or withdrawn": int(sizes[starts_unrated].sum()),
        "rows after the end": int(sizes[rows[~ends_in_time]].sum()),
    }
    links = Links(
        origin=origin[rows][ends_in_time],
        target=target[rows][ends_in_time],
        start=start[ends_in_time],
        stop=stop[ends_in_time],
        row=rows[ends_in_time],
    )
    return Pairs(scale, axis, report, links, weight)


def overlap(X: TableLike, pairs: Pairs) -> float:
    """How many pairs cover an issuer's time, on average. Above 1, cohorts overlap.

    It is the pairs' total length, over their length when each is cut where the next one starts.

    The result is exactly 1 if the table has no ids, or if the overlap is slight.
    """
    if "id" not in column_names(X):
        return 1.0
    some_skip_a_date = (pairs.rows.stop - pairs.rows.start > 1).any()
    if not some_skip_a_date:
        return 1.0

    frame = in_engine(X)
    if frame is None:
        table = _with_following_start(in_memory(X))
        weight: FloatArray = np.ones(len(table))
    else:
        table, weight = following_pairs(frame)
    cut_dates = table["following"].where(table["following"].notna(), table["next_date"])
    (start, stop, cut), axis = date_ticks(table["date"], table["next_date"], cut_dates)
    times = axis.values
    covered_time = weight @ (times[np.minimum(stop, cut)] - times[start])
    total_length = weight @ (times[stop] - times[start])
    ratio = float(total_length / covered_time)
    return ratio if ratio > _SLIGHT_OVERLAP else 1.0


def _with_following_start(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the longest pair of each history and date, and add the column `following`.

    That column is the date of the history's next pair, and is missing for its last.
    """
    keys = ["id"]
    if agency := agency_column(table.columns):
        keys.append(agency)
    table = table[[*keys, "date", "next_date"]]
    table = table.dropna(subset=["id", "date", "next_date"])
    (start, stop), _ = date_ticks(table["date"], table["next_date"])
    history = history_codes(table, ordered=False)

    order = np.lexsort([-stop, start, history])
    repeats_a_start = Runs(history[order]).repeats(start[order])
    order = order[~repeats_a_start]
    table = table.iloc[order]
    ends_history = Runs(history[order]).is_last
    return table.assign(following=table["date"].shift(-1).mask(ends_history))
