"""From a panel to its histories and their scheme, with the end of observation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import pandas as pd

from skctm._utils import DateLike, Numbers, TableLike, collect_warnings
from skctm.exceptions import DataWarning
from skctm.preprocessing._histories import (
    CLOSES,
    PANEL,
    Histories,
    Linked,
    SpooledPanel,
    is_last,
    read_histories,
    read_in_engine,
    read_on_disk,
    with_closing_rows,
)
from skctm.preprocessing._scheme._ending import LateRows, end_of_the_bulk
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._scheme._reading import Reading
from skctm.preprocessing._scheme._record import ObservationScheme
from skctm.preprocessing._scheme._settling import settle_panel
from skctm.preprocessing._scheme._vanishing import with_vanished
from skctm.preprocessing._table import (
    as_frame,
    as_times,
    cite_rows,
    column_names,
    date_ticks,
    in_engine,
)

_Table = TypeVar("_Table", bound=Linked)
# Some rows may have been watched until a scheme's end if so few more were to be expected by then.
_FEW_ROWS = 3


def observe_panel(
    X: TableLike, reading: Reading, sample_weight: Numbers | None = None
) -> Observed[Linked]:
    """Read a panel and settle its scheme.

    A panel on disk or in a query engine is read where it is, except that an engine's table is
    brought into memory if there is a `sample_weight`.
    """
    if isinstance(X, SpooledPanel):
        return _observe(partial(read_on_disk, X, reading.scale), reading, has_spells=False)
    frame = in_engine(X) if sample_weight is None else None
    if frame is None:
        return observe_histories(X, reading, sample_weight)
    has_spells = "end_date" in column_names(X)
    return _observe(partial(read_in_engine, frame, reading.scale), reading, has_spells=has_spells)


def observe_histories(
    X: TableLike, reading: Reading, sample_weight: Numbers | None = None, *, keep_rows: bool = False
) -> Observed[Histories]:
    """Read a panel in memory. `keep_rows` records where each row came from, at some cost."""
    frame, weight = with_closing_rows(as_frame(X, PANEL), sample_weight)
    read = partial(read_histories, frame, weight, reading.scale, keep_rows=keep_rows)
    return _observe(read, reading, has_spells=CLOSES in frame.columns, frame=frame)


def _observe(
    read: Callable[[DateLike | None], _Table],
    reading: Reading,
    *,
    has_spells: bool,
    frame: pd.DataFrame | None = None,
) -> Observed[_Table]:
    """Read a table, and settle its scheme and its end of observation.

    The end is the first of these that applies: the end given; the end of an earlier scheme; the end
    of the bulk of the rows; the last date. `read(end)` returns the table up to an end. `has_spells`
    says that the rows had end dates. `frame` holds the rows if they are in memory, so that a
    warning can name one.
    """
    earlier_scheme = reading.panel_scheme
    given_end = reading.end
    if given_end is None and earlier_scheme is not None and is_last(earlier_scheme.end):
        given_end = earlier_scheme.end

    def settle(table: _Table) -> Observed[_Table]:
        return with_vanished(settle_panel(table, reading, has_spells=has_spells))

    observed = settle(read(given_end))
    if given_end is not None:
        return _with_end(observed, reason=None)

    def observe_until(time: float) -> Observed[_Table]:
        with collect_warnings(DataWarning):  # the first reading has already warned
            table = read(observed.axis.like(time).dates()[0])
        return settle(table)

    if earlier_scheme is not None:
        shared_end = _shared_end(observed.table, earlier_scheme)
        if shared_end is not None:
            return _with_end(observe_until(shared_end), earlier_scheme.evidence.get("end"))

    cut = end_of_the_bulk(observed)
    if cut is None:
        return _with_end(observed, "that is the last date")
    shorter = observe_until(cut)
    first_late_row = "" if frame is None else _first_row_after(frame, cut)
    late_rows = LateRows.between(observed.table, shorter.table, first_late_row)
    shorter = replace(shorter, doubts=(*observed.doubts, late_rows))
    return _with_end(shorter, "moves all but stop then")


def _shared_end(table: Linked, scheme: ObservationScheme) -> float | None:
    """Return an earlier scheme's end of observation, if it should apply to this table too.

    It applies if the table could be part of the data that the scheme was decided from, as a fold in
    cross-validation is. Return None if it does not, or if the table already ends then.
    """
    if scheme.end is None:
        return None
    end_as_times = as_times(pd.Index([scheme.end]), "end")
    if end_as_times.dated != table.axis.dated:
        return None
    end = float(end_as_times.values[0])
    first = table.times[0]
    last = table.times[-1]
    rows = table.follow_up_rows()
    if end > last:  # at the table's pace, few more rows were due by the scheme's end
        is_shared = rows.sum() * (end - last) < _FEW_ROWS * (last - first)
    else:  # the rows after the scheme's end must be the strays that the scheme left out
        n_late_rows = rows @ (table.times[:-1] > end)
        are_its_strays = scheme.n_late_rows > 0 and n_late_rows <= scheme.n_late_rows
        is_shared = first < end < last and are_its_strays
    return end if is_shared else None


def _with_end(observed: Observed[_Table], reason: str | None) -> Observed[_Table]:
    """Record the table's end in its scheme. `reason` is None if the end was given."""
    table = observed.table
    evidence = {name: text for name, text in observed.scheme.evidence.items() if name != "end"}
    n_late_rows = 0
    if reason is not None:
        evidence["end"] = reason
        n_late_rows = table.report["rows after the end"]
    end = "last" if table.to_last_row else pd.Index(table.axis[-1:].dates()).tolist()[0]
    scheme = replace(observed.scheme, end=end, n_late_rows=n_late_rows, evidence=evidence)
    return replace(observed, scheme=scheme)


def _first_row_after(frame: pd.DataFrame, time: float) -> str:
    """Name the issuer and the place of the first row that is dated after a time."""
    (tick,), axis = date_ticks(frame["date"])
    is_late = axis.values[tick] > time
    issuer = frame["id"].iloc[is_late.argmax()]
    return f"issuer {issuer}, {cite_rows(frame, is_late)}"
