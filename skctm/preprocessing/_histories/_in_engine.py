"""A table that stays in its engine: rows are lagged and grouped there, and only counts come back.

The links are those of `_in_memory`, as queries. In the engine a date is the number yyyymmdd, and a
rating is its place from best to worst, so that the highest wins a tie.

A *link* joins a row (`origin`, `start`) to the next of its history (`target`, `stop`). A *tick* is
a position on the time axis, and a *point* is the end of a calendar period.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray
from skctm.preprocessing._histories._linked import (
    ENTRIES,
    EXITS,
    FEW_DATES,
    GAPS,
    LINK,
    GridPlaces,
    Linked,
    Tally,
)
from skctm.preprocessing._table import (
    ROWS,
    EngineTable,
    day_number,
    grouped,
    length_of,
    month_number,
    number_times,
    tally,
    with_next,
)
from skctm.scale import States


@dataclass(frozen=True)
class EngineHistories(Linked):
    """A panel whose `rows` have the `keys` of a history, `start` and `origin`, one row a date."""

    rows: EngineTable
    keys: list[str]
    links: pd.DataFrame
    """The counts that `with_links` made. The column `tied` marks links within one date."""

    def with_links(self) -> Self:
        """Return a copy whose `links` counts the rows by state, date and what follows them.

        With more than `FEW_DATES` dates, the counts are not split by start date.
        """
        fields = LINK if len(self.times) <= FEW_DATES else EXITS
        counts = grouped(self._linked(), [*fields, "tied"])
        return replace(self, links=self._coded(counts))

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Add an exit row to each history that stops early, as `Linked.with_exits` describes."""
        last_ticks = np.flatnonzero(stops >= 0)
        if not len(last_ticks):
            return self
        last_dates = self._engine_dates(last_ticks)
        exit_dates = self._engine_dates(stops[last_ticks])
        stops_early = nw.col("target").is_null() & nw.col("start").is_in(last_dates)
        is_rated = nw.col("origin") < self.states.n_ratings
        vanished = self._linked().filter(stops_early, is_rated)

        exit_date = nw.col("start").replace_strict(
            last_dates,
            exit_dates,
            default=nw.col("start"),
            return_dtype=self.rows.collect_schema()["start"],
        )
        exit_state = engine_state(self.states, code)
        exits = vanished.select(*self.keys, start=exit_date, origin=exit_state)
        parts: list[Any] = [self.rows.select(*self.keys, "start", "origin"), exits]
        rows = nw.concat(parts)
        return self.changed(rows=rows, n_vanished=length_of(vanished)).with_links()

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        tallies = []
        for by in groupings:
            counts = self._grouped(by) if places is None else self._on_points(places)
            is_rated = self.states.can_leave(counts["origin"].to_numpy())
            counts = counts[is_rated]
            fields = [counts[name].to_numpy(dtype=np.int64) for name in by]
            tallies.append(tally(fields, counts[ROWS].to_numpy(dtype=float)))
        return tallies

    def _grouped(self, by: tuple[str, ...]) -> pd.DataFrame:
        """Return counts of links split by at least the fields `by`, reusing `links` if possible."""
        if set(by) <= set(self.links.columns):
            return self.links
        if by == ENTRIES:
            return self._coded(grouped(self.rows, list(by)))
        linked = self._linked()
        if by == GAPS:
            last_day = int(self.axis[-1:].days()[0])
            start_day = day_number("start", self.axis.dated)
            stop_day = day_number("stop", self.axis.dated).fill_null(last_day)
            linked = linked.with_columns(days=stop_day - start_day)
        return self._coded(grouped(linked, list(by)))

    def _linked(self) -> EngineTable:
        """Each row with the `target` and `stop` of the next, and whether the two are `tied`."""
        from_next_row = {"target": "origin", "stop": "start"}
        linked = with_next(self.rows, self.keys, ["start", "origin"], from_next_row)
        linked = linked.with_columns(tied=nw.col("stop") == nw.col("start"))
        if self.to_last_row:
            linked = linked.with_columns(stop=nw.coalesce("stop", "start"))
        return linked

    def _on_points(self, places: GridPlaces) -> pd.DataFrame:
        """Counts of the links that join the points of a grid."""
        rows = self._rows_at_points(places)
        linked = with_next(rows, self.keys, ["start"], {"target": "origin", "stop": "point"})
        counts = grouped(linked, ["origin", "target", "point", "stop"])
        start = counts["point"].astype(np.int64)
        open_stop = start if self.to_last_row else places.last + 1
        stop = counts.pop("stop").astype(float).fillna(open_stop)
        return self._coded(counts).assign(start=start, stop=stop.astype(np.int64))

    def _rows_at_points(self, places: GridPlaces) -> EngineTable:
        """Add each row's `point`, and keep the rows that absorb or whose rating holds there."""
        rows = self.rows.with_columns(point=self._point(places))
        is_on_point = self._is_among(places.on_point)
        is_absorbing = ~self.states.can_leave(np.arange(self.open))
        absorbs = nw.col("origin").is_in(self.states.severity[is_absorbing].tolist())
        holds_at_point = is_on_point
        if places.ratings_hold:
            rows = with_next(rows, self.keys, ["start"], {"later": "point"})
            is_last_row = nw.col("later").is_null()
            if self.to_last_row:  # a history that ends inside a period is withdrawn in it
                is_withdrawn = is_last_row & ~is_on_point & ~absorbs
                withdrawn = engine_state(self.states, self.states.withdrawn)
                origin = nw.when(is_withdrawn).then(withdrawn).otherwise("origin")
                rows = rows.with_columns(origin=origin)
            holds_at_point = is_last_row | (nw.col("later") != nw.col("point"))
        return rows.filter(holds_at_point | absorbs)

    def _point(self, places: GridPlaces) -> nw.Expr:
        """Return the point that ends each row's period, counted from `places.first`."""
        months = month_number(self.axis.dated, snap=False)
        snapped_months = month_number(self.axis.dated, snap=True)
        if places.snapped[:-1].all():
            months = snapped_months
        elif places.snapped.any():
            is_snapped = self._is_among(places.snapped)
            months = nw.when(is_snapped).then(snapped_months).otherwise(months)
        grid = places.grid
        periods_rounded_up = (months - grid.offset + grid.step - 1) // grid.step
        return periods_rounded_up - places.first

    def _is_among(self, is_marked: BoolArray) -> nw.Expr:
        """Whether a row's date is one of the ticks that a mask marks."""
        dates = self._engine_dates(np.flatnonzero(is_marked[:-1]))
        no_date = 0 if self.axis.dated else np.inf  # stands in for an empty list
        return nw.col("start").is_in(dates or [no_date])

    def _engine_dates(self, ticks: IntArray) -> list[float]:
        """Some ticks as the engine's dates."""
        if not self.axis.dated:
            return list(self.times[ticks].tolist())
        return [int(self.axis.show(tick).replace("-", "")) for tick in ticks]

    def _coded(self, counts: pd.DataFrame) -> pd.DataFrame:
        """Turn the engine's dates and ratings into ticks and codes.

        Where nothing follows a row, its target is `open` and its stop the end of observation.
        """
        code_of_severity = np.append(np.argsort(self.states.severity), self.open)
        for name in counts.columns.intersection(LINK):
            values = counts[name].to_numpy(dtype=float, na_value=np.nan)
            is_known = ~np.isnan(values)
            if name in ("origin", "target"):
                severity = np.where(is_known, values, -1).astype(np.int64)
                counts[name] = code_of_severity[severity]
            else:
                times = number_times(values[is_known], self.axis.dated).values
                ticks = np.full(len(values), len(self.times) - 1)
                ticks[is_known] = np.searchsorted(self.times[:-1], times)
                counts[name] = ticks
        return counts


def engine_state(states: States, code: int) -> nw.Expr:
    """Return a state's code as a literal in the engine's terms: its place in `States.severity`."""
    return nw.lit(int(states.severity[code])).cast(nw.Int16)
