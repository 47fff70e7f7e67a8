"""A table that stays in its engine: rows are lagged and grouped there, and only counts come back.

The links are those of `_histories`, as queries. In the engine a date is the number yyyymmdd, and a
rating is its place from best to worst, so that the highest wins a tie.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted, warn
from skctm.preprocessing._calendar import SLIP, Grid, show_time
from skctm.preprocessing._columns import (
    agency_column,
    as_times,
    report_guesses,
    require_columns,
    unknown_symbols,
)
from skctm.preprocessing._histories import choose_sampling
from skctm.preprocessing._observed import LINK, PAIRS, PANEL, Observed, observe_until
from skctm.preprocessing._tally import tally
from skctm.preprocessing._ties import warn_of_conflicts
from skctm.scale import MISSING, UNKNOWN, ScaleLike, resolve_scale, states_of

_COUNT = "skctm_rows"


def distinct_pairs(frame: Any, covariates: Any) -> tuple[pd.DataFrame, FloatArray]:
    """The distinct rows of a table of pairs, and how often each occurs."""
    names = frame.collect_schema().names()
    require_columns(names, PAIRS)
    if callable(covariates):
        covariates = covariates(_collected(frame.head(100)))
    wanted = [covariates] if isinstance(covariates, str) else list(covariates or ())
    counts = _group(frame, [name for name in names if name in (*PAIRS, *wanted) and name != "id"])
    return counts.drop(columns=_COUNT), counts[_COUNT].to_numpy(dtype=float)


@dataclass(frozen=True)
class EngineHistories(Observed):
    """A panel whose `rows` have the `keys` of a history, `start` and `origin`, one row a date."""

    rows: Any
    keys: list[str]

    def count_links(
        self, by: tuple[str, ...] = LINK, grid: Grid | None = None
    ) -> tuple[list[IntArray], FloatArray]:
        """The distinct values of some of the links' fields, and the weight of each."""
        if grid is not None:
            counts = self._on_points(grid)
        elif set(by) <= set(self._links.columns):
            counts = self._links
        else:
            counts = self._coded(_group(self.rows, list(by)))
        counts = counts[self.states.can_leave(counts["origin"].to_numpy())]
        return tally([counts[name].to_numpy() for name in by], counts[_COUNT].to_numpy(dtype=float))

    @cached_property
    def _links(self) -> pd.DataFrame:
        """Every row with what follows it. Events leave out the start, so that rows add up."""
        linked = _with_next(
            self.rows, self.keys, ["start", "origin"], {"target": "origin", "stop": "start"}
        )
        linked = linked.with_columns(tied=nw.col("stop") == nw.col("start"))
        fields = LINK if self.sampling == "snapshots" else ("origin", "target", "stop")
        return self._coded(_group(linked, [*fields, "tied"]))

    def _on_points(self, grid: Grid) -> pd.DataFrame:
        *_, first, last = self.on_grid(grid)
        months = _months(self.dated, snap=self.sampling == "snapshots") - grid.offset
        rows = self.rows.with_columns(
            point=(months + grid.step - 1) // grid.step - first, rest=months % grid.step
        )
        counts = nw.col("rest") == 0
        if self.sampling == "events":
            rows = _with_next(rows, self.keys, ["start"], {"later": "point"})
            counts = nw.col("later").is_null() | (nw.col("later") != nw.col("point"))
        ending = self.states.severity[~self.states.can_leave(np.arange(self.open))].tolist()
        rows = rows.filter(counts | nw.col("origin").is_in(ending))
        linked = _with_next(rows, self.keys, ["start"], {"target": "origin", "stop": "point"})
        found = _group(linked, ["origin", "target", "point", "stop"])
        stop = found.pop("stop").astype(float).fillna(last + 1)
        return self._coded(found).assign(
            start=found["point"].astype(np.int64), stop=stop.astype(np.int64)
        )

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
                    self.times[:-1], _as_times(values[known], self.dated)
                )
                counts[name] = ticks
        return counts


def read_in_engine(frame: Any, scale: ScaleLike, sampling: str, end: Any) -> EngineHistories:
    """Apply the panel rules to a table in another engine."""
    schema = frame.collect_schema()
    require_columns(schema.names(), PANEL)
    agency = agency_column(schema.names())
    keys = {"id": _plain("id", schema)} | (
        {} if agency is None else {"agency": _plain(agency, schema).cast(nw.String).fill_null("")}
    )
    date, dated = _date_number(frame, schema["date"])
    rows = frame.select(**keys, start=date, symbol=_plain("rating", schema))
    seen = _group(
        rows.with_columns(nameless=nw.col("id").is_null()), ["symbol", "start", "nameless"]
    )
    sizes = seen[_COUNT].to_numpy()
    for name, absent in (("id", seen["nameless"].astype(bool)), ("date", seen["start"].isna())):
        if absent.any():
            raise ValueError(
                f"The {name} is missing in {counted(sizes[absent].sum(), 'row')}. Fill or drop "
                "such rows."
            )
    symbols = seen.groupby("symbol")[_COUNT].sum()
    scale = resolve_scale(scale, symbols.index)
    codes = states_of(scale).codes(symbols.index)
    if (unknown := codes == UNKNOWN).any():
        raise unknown_symbols(
            "The column 'rating'", symbols.index[unknown].tolist(), symbols[unknown].tolist(), scale
        )
    report_guesses(symbols.index, scale)

    row_times = _as_times(seen["start"].to_numpy(dtype=float), dated)
    times = observe_until(np.unique(row_times), dated, end)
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
    report = {
        "rows": int(sizes.sum()),
        "rows after the end": int(sizes[late].sum()),
        "missing ratings": int(sizes[missing & ~late].sum()),
    }
    if (late | missing).all():
        raise ValueError("X has no transitions: no row has a rating. Check the column 'rating'.")
    # Common symbols come first, since engines try the cases in order.
    ranked = symbols[codes != MISSING].sort_values(ascending=False).index.tolist()
    places = states_of(scale).severity[states_of(scale).codes(ranked)].tolist()
    rows = (
        rows.filter(
            nw.col("start") <= seen["start"][~late].max().item(), nw.col("symbol").is_in(ranked)
        )
        if (late | missing).any()
        else rows
    )
    rows = rows.select(*keys, "start", origin=_looked_up(frame, ranked, places))
    settings = scale, choose_sampling(sampling, times, dated), False, dated, times, report
    histories = EngineHistories(*settings, rows, list(keys))
    if repeats := int(
        histories._links[_COUNT][histories._links["tied"].eq(True).fillna(False)].sum()
    ):
        settled, conflicts = _without_ties(rows, list(keys), dated)
        report |= {"same-day conflicts": conflicts, "rows that repeat a date": repeats}
        histories = EngineHistories(*settings, settled, list(keys))
    origin, target, weight = (histories._links[name] for name in ("origin", "target", _COUNT))
    report["histories"] = int(weight[target == histories.open].sum())
    if scale.default is not None and not scale.cures:
        follow = (target == histories.states.default) & states_of(scale).can_leave(origin)
        report["defaults that follow no rating"] = int(
            weight[origin == histories.states.default].sum() - weight[follow].sum()
        )
    return histories


def _without_ties(rows: Any, keys: list[str], dated: bool) -> tuple[Any, int]:
    """One row for each date, with its worst rating; and the number of dates with several."""
    dates = rows.group_by(*keys, "start").agg(nw.col("origin").max(), best=nw.col("origin").min())
    conflicts = dates.filter(nw.col("origin") != nw.col("best"))
    number = int(_collected(conflicts.select(nw.len())).iloc[0, 0])
    if number:
        first = _collected(conflicts.sort("start", "id").head(1))
        date = show_time(_as_times(first["start"].to_numpy(dtype=float), dated)[0], dated)
        warn_of_conflicts(number, f"{first['id'].iloc[0]} on {date}")
    return dates.drop("best"), number


def _plain(name: str, schema: Any) -> Any:
    """A column as text, if it holds categories."""
    return nw.col(name) if schema[name].is_numeric() else nw.col(name).cast(nw.String)


def _date_number(frame: Any, dtype: Any) -> tuple[Any, bool]:
    """The date as yyyymmdd, or as the number of years that it is; and whether it was a date."""
    date = nw.col("date")
    if dtype.is_numeric():
        return date.cast(nw.Float64).fill_nan(None), False
    if dtype.is_temporal():
        if getattr(dtype, "time_zone", None) and frame.implementation.is_duckdb():
            warn(
                "DuckDB keeps no time zone with a date, so the days are those of "
                f"{dtype.time_zone}. If the ratings were dated elsewhere, SET TimeZone, or cast "
                "the column to DATE."
            )
        parts = [date.dt.year(), date.dt.month(), date.dt.day()]
    elif dtype not in (nw.String, nw.Categorical, nw.Enum):
        raise ValueError(f"The column 'date' has the type {dtype}. Convert it to dates.")
    else:
        date = date.cast(nw.String).str.slice(0, 10)
        texts = _group(frame.select(date), ["date"])["date"].dropna()
        if len(odd := texts[~texts.str.fullmatch(r"\d{4}-\d\d-\d\d")]):
            raise ValueError(
                f"The column 'date' holds {odd.iloc[0]!r}, which is not of the form 2019-12-31. "
                "Convert it to dates."
            )
        parts = [date.str.slice(0, 4), date.str.slice(5, 2), date.str.slice(8, 2)]
    year, month, day = (part.cast(nw.Int32) for part in parts)
    return year * 10_000 + month * 100 + day, True


def _as_times(numbers: FloatArray, dated: bool) -> FloatArray:
    """The inverse of `_date_number`."""
    distinct, which = np.unique(numbers, return_inverse=True)
    values = (
        pd.Index([f"{int(number):08}" for number in distinct], dtype=object)
        if dated
        else pd.Index(distinct)
    )
    return as_times(values, "The column 'date'")[0][which] if len(distinct) else numbers


def _months(dated: bool, *, snap: bool) -> Any:
    """The month end that each row leads to, as `to_months` counts them."""
    start = nw.col("start")
    if dated:
        month = start // 10_000 * 12 + start // 100 % 100
        return month - (start % 100 <= 1 + SLIP).cast(nw.Int32) if snap else month
    return ((start * 12).round(0) if snap else (start * 12 - 5e-10).ceil()).cast(nw.Int64)


def _looked_up(frame: Any, symbols: list[Any], places: list[int]) -> Any:
    symbol = nw.col("symbol")
    if frame.implementation.is_polars() or frame.implementation.is_pyarrow():
        return symbol.replace_strict(symbols, places, return_dtype=nw.Int16)
    place: Any = nw.lit(places[-1])
    for text, code in zip(symbols[-2::-1], places[-2::-1], strict=True):
        place = nw.when(symbol == text).then(nw.lit(code)).otherwise(place)
    return place.cast(nw.Int16)


def _with_next(rows: Any, keys: list[str], order: list[str], columns: dict[str, str]) -> Any:
    """Add each row's next values in the same history; null for the last."""
    if isinstance(rows, nw.LazyFrame):
        return rows.with_columns(
            **{
                new: nw.col(old).shift(-1).over(*keys, order_by=order)
                for new, old in columns.items()
            }
        )
    same = nw.all_horizontal(
        *(nw.col(key) == nw.col(key).shift(-1) for key in keys), ignore_nulls=False
    )
    return rows.sort(*keys, *order).with_columns(
        **{new: nw.when(same).then(nw.col(old).shift(-1)) for new, old in columns.items()}
    )


def _group(frame: Any, names: list[str]) -> pd.DataFrame:
    return _collected(frame.group_by(*names).agg(nw.len().alias(_COUNT)))


def _collected(frame: Any) -> pd.DataFrame:
    return (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_pandas()
