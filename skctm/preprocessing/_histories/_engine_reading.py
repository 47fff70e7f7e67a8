"""Reading a panel that stays in its engine (Polars, PyArrow, DuckDB or Spark).

The rules for missing ratings, late rows and ties are those of `read_histories`, run as queries. A
*kind* is a group of rows with one rating symbol and one date.
"""

from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import Schema

from skctm._utils import DateLike, IntArray, counted, is_auto, warn
from skctm.preprocessing._histories._end_dates import CLOSES, with_closing_rows_in_engine
from skctm.preprocessing._histories._in_engine import EngineHistories, engine_state
from skctm.preprocessing._histories._linked import PANEL, is_last, observe_until, report_kinds
from skctm.preprocessing._histories._ties import without_ties_in_engine
from skctm.preprocessing._table import (
    ROWS,
    EngineTable,
    Times,
    as_symbol,
    carried_scale,
    collected,
    has_notches,
    history_keys,
    length_of,
    number_times,
    refuse_if_unsteady,
    report_few_notches,
    report_guesses,
    require_columns,
    symbol_places,
    unknown_symbols,
    yyyymmdd_or_years,
)
from skctm.scale import MISSING, UNKNOWN, RatingScale, ScaleLike, States, resolve_scale, states_of

# Ids are summed modulo this prime, which is small enough that the sums do not overflow.
_TRACE_MODULUS = 1009
# A last date between these is too large for years from 0 and too small for a calendar year. It may
# be a pandas period, which other engines see as the months or quarters since 1970.
_MOST_YEARS_FROM_ZERO = 100
_FIRST_CALENDAR_YEAR = 1800


class _Rows(NamedTuple):
    """A panel in its engine, with the standard columns: the `keys`, `start` and `symbol`."""

    table: EngineTable
    keys: list[str]
    dated: bool
    """Whether `start` is a calendar date, as the integer yyyymmdd, and not a number of years."""
    has_spells: bool
    """Whether the panel had end dates, so that the table also has the column `CLOSES`."""


def read_in_engine(frame: EngineTable, scale: ScaleLike, end: DateLike | None) -> EngineHistories:
    """Check, code and link a panel in its engine, fetching only counts of its rows."""
    schema = frame.collect_schema()
    require_columns(schema.names(), PANEL)
    if is_auto(scale) and schema["rating"] in (nw.Enum, nw.Categorical):
        first_row = collected(frame.select("rating").head(1))
        scale = carried_scale(first_row, "rating") or scale

    rows = _standard_rows(frame, schema)
    kinds = _count_kinds(rows, has_integer_ids=schema["id"].is_integer())
    _refuse_missing_ids_and_dates(kinds)
    rows_by_symbol = kinds.groupby("symbol")[ROWS].sum()
    scale, codes = _read_symbols(rows_by_symbol, scale)
    rows_by_symbol = rows_by_symbol[codes != MISSING]

    times = number_times(kinds["start"].to_numpy(dtype=float), rows.dated).values
    axis = observe_until(Times(np.unique(times), rows.dated), end)
    _warn_of_period_numbers(axis)

    is_late = times > axis.values[-1]
    closes = np.zeros(len(kinds), dtype=bool)
    if rows.has_spells:
        closes = kinds[CLOSES].to_numpy(dtype=bool)
    has_rating = kinds["symbol"].isin(rows_by_symbol.index).to_numpy()
    is_missing = ~has_rating & ~closes  # a spell ends even if its rating is missing
    sizes = kinds[ROWS].to_numpy()
    report = report_kinds(sizes[~closes], is_late[~closes], is_missing[~closes])
    report["rows after the end"] += int(sizes[is_late & closes].sum())

    last_date = None
    if (is_late | is_missing).any():
        last_date = kinds["start"][~is_late].max().item()
    coded_rows = _coded_rows(rows, rows_by_symbol, states_of(scale), last_date)
    histories = EngineHistories(
        scale, axis, report, coded_rows, rows.keys, links=pd.DataFrame(), to_last_row=is_last(end)
    )
    histories = _with_one_row_a_date(histories.with_links())
    _complete_report(histories)
    return histories


def _standard_rows(frame: EngineTable, schema: Schema) -> _Rows:
    """Select the columns that the rules need, and add the rows that close spells."""
    keys = history_keys(schema)
    date, dated = yyyymmdd_or_years(frame, "date")
    columns = {
        **keys,
        "start": date.cast(nw.Int64) if dated else date,
        "symbol": as_symbol("rating", schema),
    }
    if "end_date" not in schema.names():
        return _Rows(frame.select(**columns), list(keys), dated, has_spells=False)

    until, ends_are_dated = yyyymmdd_or_years(frame, "end_date")
    spells = frame.select(**columns, until=until.cast(nw.Int64 if dated else nw.Float64))
    if ends_are_dated != dated and length_of(spells.drop_nulls("until")):
        raise ValueError("date and end_date must both be dates, or both numbers of years.")
    closed = with_closing_rows_in_engine(spells, list(keys), dated)
    return _Rows(closed, list(keys), dated, has_spells=True)


def _count_kinds(rows: _Rows, *, has_integer_ids: bool) -> pd.DataFrame:
    """Count the rows of each symbol and date, and refuse a query whose rows change between runs.

    The result has the columns `symbol`, `start`, `nameless` (whether the id is missing), any
    `CLOSES`, the count `ROWS`, and the summaries of ids by which two runs are compared.
    """
    # A checksum (trace) of the ids, or the least id, tells one sample of issuers from another.
    # A table in memory cannot change, and Arrow has no remainder for the largest unsigned numbers.
    trace = nw.lit(0)
    traces = {"trace": nw.col("trace").sum()}
    if isinstance(rows.table, nw.LazyFrame):
        if has_integer_ids:
            trace = (nw.col("id") % _TRACE_MODULUS).cast(nw.Int64)
        else:
            traces["least"] = nw.col("id").min()

    by = ["symbol", "start", "nameless"]
    if rows.has_spells:
        by.append(CLOSES)
    traced = rows.table.with_columns(nameless=nw.col("id").is_null(), trace=trace)
    query = traced.group_by(*by).agg(nw.len().alias(ROWS), **traces)
    kinds = collected(query)
    refuse_if_unsteady(query, kinds)
    return kinds


def _refuse_missing_ids_and_dates(kinds: pd.DataFrame) -> None:
    sizes = kinds[ROWS].to_numpy()
    missing = {"id": kinds["nameless"].astype(bool), "date": kinds["start"].isna()}
    for name, is_missing in missing.items():
        if is_missing.any():
            n_rows = counted(sizes[is_missing].sum(), "row")
            raise ValueError(f"The {name} is missing in {n_rows}. Fill or drop such rows.")


def _read_symbols(rows_by_symbol: pd.Series, scale: ScaleLike) -> tuple[RatingScale, IntArray]:
    """The scale and each symbol's code, with the warnings and errors of `rating_codes`."""
    symbols = rows_by_symbol.index
    is_guessed = is_auto(scale)
    scale = resolve_scale(scale, symbols)
    if is_guessed and has_notches(scale):
        report_few_notches(rows_by_symbol, scale, place_of=lambda _: "")
    codes = states_of(scale).codes(symbols)
    is_unknown = codes == UNKNOWN
    if is_unknown.any():
        unknown = [_as_written(symbol) for symbol in symbols[is_unknown]]
        counts = rows_by_symbol[is_unknown].tolist()
        raise unknown_symbols("The column 'rating'", unknown, counts, scale)
    report_guesses(symbols, scale)
    return scale, codes


def _as_written(symbol: object) -> object:
    """A whole number without the decimal point that `as_symbol` gave it."""
    if isinstance(symbol, float) and symbol.is_integer():
        return int(symbol)
    return symbol


def _warn_of_period_numbers(axis: Times) -> None:
    last = axis.values[-1]
    if not axis.dated and _MOST_YEARS_FROM_ZERO <= last < _FIRST_CALENDAR_YEAR:
        warn(
            f"The dates are numbers up to {last:g}, and were read as years. If they are "
            "pandas periods, which other engines see as numbers, convert them to dates before "
            "saving."
        )


def _coded_rows(
    rows: _Rows, rows_by_symbol: pd.Series, states: States, last_date: float | None
) -> EngineTable:
    """Replace each row's symbol by `origin`, its state's place in `States.severity`.

    Given a `last_date`, also drop the rows after it and those with a missing rating.
    """
    # Common symbols come first, since engines try the cases in order.
    symbols = rows_by_symbol.sort_values(ascending=False).index.tolist()
    severities = states.severity[states.codes(symbols)].tolist()
    table = rows.table
    origin = symbol_places(table, symbols, severities)
    if rows.has_spells:
        # A closing row may lack a rating. Any known symbol takes it through the filter below.
        closes = nw.col(CLOSES)
        known_symbol = nw.when(closes).then(nw.lit(symbols[0])).otherwise("symbol")
        table = table.with_columns(symbol=known_symbol)
        withdrawn = engine_state(states, states.withdrawn)
        origin = nw.when(closes).then(withdrawn).otherwise(origin)
    if last_date is not None:
        table = table.filter(nw.col("start") <= last_date, nw.col("symbol").is_in(symbols))
    return table.select(*rows.keys, "start", origin=origin)


def _with_one_row_a_date(histories: EngineHistories) -> EngineHistories:
    """If the first count found ties, settle them, report them and count again."""
    is_tied = histories.links["tied"].eq(True).fillna(False)
    n_repeats = int(histories.links[ROWS][is_tied].sum())
    if not n_repeats:
        return histories
    settled, n_conflicts = without_ties_in_engine(
        histories.rows, histories.keys, histories.axis.dated, histories.states
    )
    histories.report["same-day conflicts"] = n_conflicts
    histories.report["rows that repeat a date"] = n_repeats
    return histories.changed(rows=settled).with_links()


def _complete_report(histories: EngineHistories) -> None:
    """Add to the report the number of histories, and of defaults that follow no rating."""
    states = histories.states
    origin = histories.links["origin"]
    target = histories.links["target"]
    n_rows = histories.links[ROWS]
    histories.report["histories"] = int(n_rows[target == histories.open].sum())
    if states.default is not None and not states.cures:
        leads_to_default = (target == states.default) & states.can_leave(origin)
        n_uncounted = n_rows[origin == states.default].sum() - n_rows[leads_to_default].sum()
        histories.report["defaults that follow no rating"] = int(n_uncounted)
