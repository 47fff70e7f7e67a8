"""A table that stays in its engine: rows are lagged and grouped there, and only counts come back.

The links are those of `_histories`, as queries. In the engine a date is the number yyyymmdd, and a
rating is its place from best to worst, so that the highest wins a tie.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, counted, warn
from skctm.preprocessing._histories._end_dates import CLOSES, with_closing_rows_in_engine
from skctm.preprocessing._histories._linked import (
    ENTRIES,
    EXITS,
    FEW_DATES,
    GAPS,
    LINK,
    PANEL,
    GridPlaces,
    Linked,
    Tally,
    is_last,
    observe_until,
)
from skctm.preprocessing._histories._ties import without_ties_in_engine
from skctm.preprocessing._table import (
    ROWS,
    Times,
    as_symbol,
    carried_scale,
    collected,
    date_number,
    day_number,
    grouped,
    has_notches,
    history_keys,
    length_of,
    month_number,
    number_times,
    refuse_if_unsteady,
    report_few_notches,
    report_guesses,
    require_columns,
    symbol_places,
    tally,
    unknown_symbols,
    with_next,
)
from skctm.scale import MISSING, UNKNOWN, ScaleLike, resolve_scale, states_of


@dataclass(frozen=True)
class EngineHistories(Linked):
    """A panel whose `rows` have the `keys` of a history, `start` and `origin`, one row a date."""

    rows: Any
    keys: list[str]
    links: Any
    """The first count of the links, which also finds the ties."""

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        tallies = []
        for by in groupings:
            counts = self._grouped(by) if places is None else self._on_points(places)
            counts = counts[self.states.can_leave(counts["origin"].to_numpy())]
            fields = [counts[name].to_numpy(dtype=np.int64) for name in by]
            tallies.append(tally(fields, counts[ROWS].to_numpy(dtype=float)))
        return tallies

    def _grouped(self, by: tuple[str, ...]) -> pd.DataFrame:
        if set(by) <= set(self.links.columns):
            return self.links
        if by == ENTRIES:
            return self._coded(grouped(self.rows, list(by)))
        linked = self._linked()
        if by == GAPS:
            last = int(self.axis[-1:].days()[0])
            start, stop = (day_number(name, self.axis.dated) for name in ("start", "stop"))
            linked = linked.with_columns(days=stop.fill_null(last) - start)
        return self._coded(grouped(linked, list(by)))

    def _linked(self) -> Any:
        following = {"target": "origin", "stop": "start"}
        linked = with_next(self.rows, self.keys, ["start", "origin"], following)
        linked = linked.with_columns(tied=nw.col("stop") == nw.col("start"))
        if self.to_last_row:
            linked = linked.with_columns(stop=nw.coalesce("stop", "start"))
        return linked

    def with_links(self) -> Self:
        """Count every row with what follows it. With many dates, leave out the start."""
        fields = LINK if len(self.times) <= FEW_DATES else EXITS
        return replace(self, links=self._coded(grouped(self._linked(), [*fields, "tied"])))

    def _on_points(self, places: GridPlaces) -> pd.DataFrame:
        grid = places.grid
        months = month_number(self.axis.dated, snap=False)
        if places.snapped[:-1].all():
            months = month_number(self.axis.dated, snap=True)
        elif places.snapped.any():
            months = (
                nw.when(self._is_among(places.snapped))
                .then(month_number(self.axis.dated, snap=True))
                .otherwise(months)
            )
        rows = self.rows.with_columns(
            point=(months - grid.offset + grid.step - 1) // grid.step - places.first
        )
        counts = self._is_among(places.on_point)
        ending = self.states.severity[~self.states.can_leave(np.arange(self.open))].tolist()
        if places.ratings_hold:
            rows = with_next(rows, self.keys, ["start"], {"later": "point"})
            if self.to_last_row:
                unknown = nw.col("later").is_null() & ~counts & ~nw.col("origin").is_in(ending)
                withdrawn = nw.lit(int(self.states.severity[self.states.withdrawn])).cast(nw.Int16)
                rows = rows.with_columns(
                    origin=nw.when(unknown).then(withdrawn).otherwise("origin")
                )
            counts = nw.col("later").is_null() | (nw.col("later") != nw.col("point"))
        rows = rows.filter(counts | nw.col("origin").is_in(ending))
        linked = with_next(rows, self.keys, ["start"], {"target": "origin", "stop": "point"})
        found = grouped(linked, ["origin", "target", "point", "stop"])
        start = found["point"].astype(np.int64)
        stop = (
            found.pop("stop").astype(float).fillna(start if self.to_last_row else places.last + 1)
        )
        return self._coded(found).assign(start=start, stop=stop.astype(np.int64))

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Add a row to each history that stops."""
        if not len(starts := np.flatnonzero(stops >= 0)):
            return self
        is_gone = nw.col("target").is_null() & nw.col("start").is_in(self._numbers(starts))
        gone = self._linked().filter(is_gone, nw.col("origin") < self.states.n_ratings)
        date = nw.col("start").replace_strict(
            self._numbers(starts),
            self._numbers(stops[starts]),
            default=nw.col("start"),
            return_dtype=self.rows.collect_schema()["start"],
        )
        state = nw.lit(int(self.states.severity[code])).cast(nw.Int16)
        exits = gone.select(*self.keys, start=date, origin=state)
        rows = nw.concat([self.rows.select(*self.keys, "start", "origin"), exits])
        return self.changed(rows=rows, n_vanished=length_of(gone)).with_links()

    def _is_among(self, ticks: BoolArray) -> Any:
        none = [0] if self.axis.dated else [np.inf]
        return nw.col("start").is_in(self._numbers(np.flatnonzero(ticks[:-1])) or none)

    def _numbers(self, ticks: IntArray) -> list[Any]:
        """Some ticks as the engine's dates."""
        if not self.axis.dated:
            return list(self.times[ticks].tolist())
        return [int(self.axis.show(tick).replace("-", "")) for tick in ticks]

    def _coded(self, counts: pd.DataFrame) -> pd.DataFrame:
        """Turn the engine's dates and ratings into ticks and codes."""
        codes = np.append(np.argsort(self.states.severity), self.open)
        for name in counts.columns.intersection(LINK):
            values = counts[name].to_numpy(dtype=float, na_value=np.nan)
            known = ~np.isnan(values)
            if name in ("origin", "target"):
                counts[name] = codes[np.where(known, values, -1).astype(np.int64)]
            else:
                ticks = np.full(len(values), len(self.times) - 1)
                ticks[known] = np.searchsorted(
                    self.times[:-1], number_times(values[known], self.axis.dated).values
                )
                counts[name] = ticks
        return counts


def read_in_engine(frame: Any, scale: ScaleLike, end: Any) -> EngineHistories:
    """Apply the panel rules to a table in another engine."""
    schema = frame.collect_schema()
    require_columns(schema.names(), PANEL)
    keys = history_keys(schema)
    if isinstance(scale, str) and scale == "auto" and schema["rating"] in (nw.Enum, nw.Categorical):
        scale = carried_scale(collected(frame.select("rating").head(1)), "rating") or scale
    date, dated = date_number(frame, "date")
    columns = {
        **keys,
        "start": date.cast(nw.Int64) if dated else date,
        "symbol": as_symbol("rating", schema),
    }
    rows, marks = frame.select(**columns), []
    if "end_date" in schema.names():
        until, ends_dated = date_number(frame, "end_date")
        rows = frame.select(**columns, until=until.cast(nw.Int64 if dated else nw.Float64))
        if ends_dated != dated and length_of(rows.drop_nulls("until")):
            raise ValueError("date and end_date must both be dates, or both numbers of years.")
        rows, marks = with_closing_rows_in_engine(rows, list(keys), dated), [CLOSES]
    # A trace of the ids tells one sample of issuers from another.
    # A table in memory cannot change, and Arrow has no remainder for the largest unsigned numbers.
    is_traced = isinstance(rows, nw.LazyFrame) and schema["id"].is_integer()
    trace = (nw.col("id") % 1009).cast(nw.Int64) if is_traced else nw.lit(0)
    sighted = rows.with_columns(nameless=nw.col("id").is_null(), trace=trace)
    traces = {"trace": nw.col("trace").sum()}
    if isinstance(rows, nw.LazyFrame) and not schema["id"].is_integer():
        traces["least"] = nw.col("id").min()
    sightings = sighted.group_by("symbol", "start", "nameless", *marks).agg(
        nw.len().alias(ROWS), **traces
    )
    refuse_if_unsteady(sightings, seen := collected(sightings))
    sizes = seen[ROWS].to_numpy()
    for name, absent in (("id", seen["nameless"].astype(bool)), ("date", seen["start"].isna())):
        if absent.any():
            raise ValueError(
                f"The {name} is missing in {counted(sizes[absent].sum(), 'row')}. Fill or drop "
                "such rows."
            )
    symbols = seen.groupby("symbol")[ROWS].sum()
    is_guessed = isinstance(scale, str) and scale == "auto"
    scale = resolve_scale(scale, symbols.index)
    if is_guessed and has_notches(scale):
        report_few_notches(symbols, scale, lambda _: "")
    codes = states_of(scale).codes(symbols.index)
    if (unknown := codes == UNKNOWN).any():
        odd = [
            int(s) if isinstance(s, float) and s.is_integer() else s for s in symbols.index[unknown]
        ]
        raise unknown_symbols("The column 'rating'", odd, symbols[unknown].tolist(), scale)
    report_guesses(symbols.index, scale)

    row_times = number_times(seen["start"].to_numpy(dtype=float), dated).values
    axis = observe_until(Times(np.unique(row_times), dated), end)
    times = axis.values
    if not dated and 100 <= times[-1] < 1800:
        warn(
            f"The dates are numbers up to {times[-1]:g}, and were read as years. If they are "
            "pandas periods, which other engines see as numbers, convert them to dates before "
            "saving."
        )
    late, missing = (
        row_times > times[-1],
        ~seen["symbol"].isin(symbols.index[codes != MISSING]).to_numpy(),
    )
    closes = seen[CLOSES].to_numpy(dtype=bool) if marks else np.zeros(len(seen), dtype=bool)
    missing = missing & ~closes  # a spell ends even if its rating is missing
    report = {
        "rows": int(sizes[~closes].sum()),
        "rows after the end": int(sizes[late].sum()),
        "missing ratings": int(sizes[missing & ~late].sum()),
    }
    if (late | missing | closes).all():
        raise ValueError("X has no transitions: no row has a rating. Check the column 'rating'.")
    # Common symbols come first, since engines try the cases in order.
    ranked = symbols[codes != MISSING].sort_values(ascending=False).index.tolist()
    places = states_of(scale).severity[states_of(scale).codes(ranked)].tolist()
    if marks:
        rows = rows.with_columns(
            symbol=nw.when(nw.col(CLOSES)).then(nw.lit(ranked[0])).otherwise("symbol")
        )
    if (late | missing).any():
        last = seen["start"][~late].max().item()
        rows = rows.filter(nw.col("start") <= last, nw.col("symbol").is_in(ranked))
    origin = symbol_places(frame, ranked, places)
    if marks:
        withdrawn = nw.lit(int(states_of(scale).severity[len(scale)])).cast(nw.Int16)
        origin = nw.when(nw.col(CLOSES)).then(withdrawn).otherwise(origin)
    rows = rows.select(*keys, "start", origin=origin)
    histories = EngineHistories(
        scale, axis, report, rows, list(keys), None, to_last_row=is_last(end)
    ).with_links()
    if repeats := int(histories.links[ROWS][histories.links["tied"].eq(True).fillna(False)].sum()):
        settled, conflicts = without_ties_in_engine(rows, list(keys), dated, states_of(scale))
        report |= {"same-day conflicts": conflicts, "rows that repeat a date": repeats}
        histories = histories.changed(rows=settled).with_links()
    origin, target, weight = (histories.links[name] for name in ("origin", "target", ROWS))
    report["histories"] = int(weight[target == histories.open].sum())
    if scale.default is not None and not scale.cures:
        follow = (target == histories.states.default) & states_of(scale).can_leave(origin)
        report["defaults that follow no rating"] = int(
            weight[origin == histories.states.default].sum() - weight[follow].sum()
        )
    return histories
