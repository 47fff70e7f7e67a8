"""From a panel to its histories and their scheme, with the end of observation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from skctm._utils import collect_warnings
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


def observe_panel(X: Any, reading: Reading, sample_weight: Any = None) -> Observed[Linked]:
    """Read a panel, in its own engine unless each row has a weight."""
    if isinstance(X, SpooledPanel):
        return _observe(partial(read_on_disk, X, reading.scale), reading, False, lambda _: "")
    if sample_weight is not None or (frame := in_engine(X)) is None:
        return observe_histories(X, reading, sample_weight)
    has_spells = "end_date" in column_names(X)
    return _observe(
        partial(read_in_engine, frame, reading.scale), reading, has_spells, lambda _: ""
    )


def observe_histories(
    X: Any, reading: Reading, sample_weight: Any = None, *, keep_rows: bool = False
) -> Observed[Histories]:
    """Read a panel in memory. `keep_rows` records where each row came from, at some cost."""
    frame, weight = with_closing_rows(as_frame(X, PANEL), sample_weight)
    read = partial(read_histories, frame, weight, reading.scale, keep_rows=keep_rows)
    return _observe(read, reading, CLOSES in frame.columns, partial(_first_row_after, frame))


def _observe(
    read: Callable[[Any], _Table],
    reading: Reading,
    has_spells: bool,
    name_row_after: Callable[[float], str],
) -> Observed[_Table]:
    """`read` gives the table up to an end."""
    known = reading.panel_scheme
    end = reading.end
    if end is None and known is not None and is_last(known.end):
        end = known.end

    def settle(table: _Table) -> Observed[_Table]:
        return with_vanished(settle_panel(table, reading, has_spells=has_spells))

    observed = settle(read(end))
    if end is not None:
        return _with_end(observed, None)

    def until(time: float) -> Observed[_Table]:
        with collect_warnings(DataWarning):  # the first reading has given them
            table = read(observed.axis.like(time).dates()[0])
        return settle(table)

    if known is not None and (time := _shared_end(observed.table, known)) is not None:
        return _with_end(until(time), known.evidence.get("end"))
    if (cut := end_of_the_bulk(observed)) is None:
        return _with_end(observed, "that is the last date")
    shorter = until(cut)
    late = LateRows.between(observed.table, shorter.table, name_row_after(cut))
    return _with_end(replace(shorter, doubts=(*observed.doubts, late)), "moves all but stop then")


def _shared_end(table: Linked, known: ObservationScheme) -> float | None:
    """A scheme's end, if it is not the table's own and these could be some of the scheme's rows."""
    if known.end is None:
        return None
    end = as_times(pd.Index([known.end]), "end")
    if end.dated != table.axis.dated:
        return None
    time = float(end.values[0])
    first = table.times[0]
    last = table.times[-1]
    rows = table.later_rows()
    if time > last:  # at their own pace, they would have had few more rows by then
        could_be = rows.sum() * (time - last) < _FEW_ROWS * (last - first)
    else:  # their rows after it are the strays that the scheme left out
        n_late = rows @ (table.times[:-1] > time)
        could_be = first < time < last and known.n_late_rows > 0 and n_late <= known.n_late_rows
    return time if could_be else None


def _with_end(observed: Observed[_Table], reason: str | None) -> Observed[_Table]:
    table = observed.table
    evidence = {name: text for name, text in observed.scheme.evidence.items() if name != "end"}
    scheme = replace(
        observed.scheme,
        end="last" if table.to_last_row else pd.Index(table.axis[-1:].dates()).tolist()[0],
        n_late_rows=0 if reason is None else table.report["rows after the end"],
        evidence=evidence | ({} if reason is None else {"end": reason}),
    )
    return replace(observed, scheme=scheme)


def _first_row_after(frame: pd.DataFrame, time: float) -> str:
    (tick,), axis = date_ticks(frame["date"])
    is_late = axis.values[tick] > time
    return f"issuer {frame['id'].iloc[is_late.argmax()]}, {cite_rows(frame, is_late)}"
