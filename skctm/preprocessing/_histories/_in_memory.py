"""The links of a panel in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, in_background, warn
from skctm.preprocessing._histories._end_dates import CLOSES
from skctm.preprocessing._histories._linked import (
    GAPS,
    LINK,
    GridPlaces,
    Linked,
    Links,
    Tally,
    is_last,
    observe_until,
)
from skctm.preprocessing._histories._runs import Runs, sort_rows
from skctm.preprocessing._histories._ties import Conflicts, settle, tied_rows
from skctm.preprocessing._table import BLOCK, date_ticks, history_codes, rating_codes, tally
from skctm.scale import MISSING, ScaleLike, states_of


@dataclass(frozen=True)
class Histories(Linked):
    """A panel's rows, sorted by history and date, with one rating for each date."""

    history: IntArray
    tick: IntArray
    state: IntArray
    source_row: IntArray | None
    weight: FloatArray | None

    @property
    def runs(self) -> Runs:
        """The rows of each history."""
        return Runs(self.history)

    def links(self, places: GridPlaces | None = None) -> Links:
        """Link rows by their ticks or, given places, by the grid points that they lead to."""
        fields, rated = self._all_links(places, slice(None))
        return Links(*(field[rated] for field in fields))

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Add a row to each history that stops."""
        gone = self.runs.is_last & self.states.is_rating(self.state) & (stops[self.tick] >= 0)
        rows = np.arange(len(gone)).repeat(1 + gone)
        is_added = np.diff(rows, prepend=-1) == 0
        return self.changed(
            history=self.history[rows],
            tick=np.where(is_added, stops[self.tick[rows]], self.tick[rows]).astype(
                self.tick.dtype
            ),
            state=np.where(is_added, code, self.state[rows]).astype(self.state.dtype),
            source_row=None if self.source_row is None else self.source_row[rows],
            weight=None if self.weight is None else self.weight[rows],
            n_vanished=int(gone.sum()),
        )

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        # Blocks of whole histories keep the temporary arrays small.
        cuts = np.unique(np.searchsorted(self.history, self.history[BLOCK::BLOCK])).tolist()
        parts: list[list[Tally]] = [[] for _ in groupings]
        for rows in map(slice, [0, *cuts], [*cuts, None]):
            links, rated = self._all_links(places, rows)
            fields = dict(zip(LINK, links, strict=False))
            if GAPS in groupings:
                fields["days"] = self.days.take(fields["stop"]) - self.days.take(fields["start"])
            weight = None if self.weight is None else self.weight[rows][links[4]]
            for by, found in zip(groupings, parts, strict=True):
                found.append(tally([fields[name] for name in by], weight, where=rated))
        return [found[0] if len(found) == 1 else summed(found) for found in parts]

    def _all_links(
        self, places: GridPlaces | None, block: slice
    ) -> tuple[list[IntArray], BoolArray]:
        history, tick, state = self.history[block], self.tick[block], self.state[block]
        rows: IntArray = np.arange(len(state), dtype=np.int32)
        start, beyond = tick, len(self.times) - 1
        if places is not None:
            on_point = places.on_point
            start = places.points[tick]
            beyond = places.last + 1
            if places.ratings_hold:  # is the rating still in force at its grid point?
                later = Runs(history).following(start, -1)
                counts = later != start
                if self.to_last_row:  # a history that ends inside a period is withdrawn in it
                    unknown = (later < 0) & ~on_point[tick] & self.states.can_leave(state)
                    state = np.where(unknown, self.states.withdrawn, state)
            else:
                counts = on_point[tick]
            # What absorbs stays, so the first such row in a period is that period's outcome.
            rows = np.flatnonzero(counts | ~self.states.can_leave(state))
            history, start, state = history[rows], start[rows], state[rows]
        runs = Runs(history)
        target = runs.following(state, self.open)
        stop = runs.following(start, beyond)
        if self.to_last_row:
            stop = np.where(target == self.open, start, stop)
        return [state, target, start, stop, rows], self.states.can_leave(state)


def summed(parts: list[Tally]) -> Tally:
    """Several tallies of the same fields as one."""
    fields, weights = zip(*parts, strict=True)
    return tally(
        [np.concatenate(field) for field in zip(*fields, strict=True)], np.concatenate(weights)
    )


def read_histories(
    frame: pd.DataFrame, weight: FloatArray | None, scale: ScaleLike, end: Any, *, keep_rows: bool
) -> Histories:
    """Code, sort and clean a panel. `keep_rows` records where each row came from, at some cost."""
    # Ratings may give warnings, so they are read in this thread, and the rest beside them.
    with in_background(len(frame)) as start:
        dates = start(partial(date_ticks, frame["date"]))
        ids = start(partial(history_codes, frame.copy(deep=False), ordered=keep_rows))
        (state,), scale = rating_codes(frame, ["rating"], scale)
        (tick,), axis = dates()
        axis = observe_until(axis, end)
        numbers = ids()
    closes = frame[CLOSES].to_numpy(dtype=bool) if CLOSES in frame.columns else np.zeros(0, bool)
    state[np.flatnonzero(closes)] = states_of(scale).withdrawn

    late, missing = tick >= len(axis) - 1, state == MISSING
    report = {
        "rows": len(frame) - int(np.count_nonzero(closes)),
        "rows after the end": int(np.count_nonzero(late)),
        "missing ratings": int(np.count_nonzero(missing & ~late)),
    }
    rows = np.arange(len(frame)) if keep_rows or weight is not None else None
    history, tick, state, rows = sort_rows(numbers, tick, state, rows, ~(late | missing))
    weight = None if weight is None else weight[rows]
    histories = Histories(
        scale,
        axis,
        report,
        history,
        tick,
        state,
        rows,
        weight,
        to_last_row=is_last(end),
    )
    histories, conflicts = with_one_row_a_date(
        histories, lambda number: frame["id"].iloc[(numbers == number).argmax()], frame
    )
    if conflicts is not None:
        warn(str(conflicts))
    return histories


def with_one_row_a_date(
    histories: Histories, id_of: Callable[[int], Any], frame: pd.DataFrame | None = None
) -> tuple[Histories, Conflicts | None]:
    """Settle the ties among sorted rows, and complete the report. `id_of` names a history."""
    report = histories.report
    states = histories.states
    runs = histories.runs
    conflicts = None
    report["histories"] = int(np.count_nonzero(runs.is_last))
    if (repeats := runs.repeats(histories.tick)).any():
        histories, conflicts = _without_ties(histories, repeats, id_of, frame)
        runs = histories.runs
    if states.default is not None and not states.cures:
        defaults = states.is_default(histories.state)
        counted = runs.following(defaults, False) & states.can_leave(histories.state)
        report["defaults that follow no rating"] = int(
            np.count_nonzero(defaults) - np.count_nonzero(counted)
        )
    return histories, conflicts


def _without_ties(
    histories: Histories,
    repeats: BoolArray,
    id_of: Callable[[int], Any],
    frame: pd.DataFrame | None,
) -> tuple[Histories, Conflicts | None]:
    """Keep the worst rating of each date. Nothing that settles a tie depends on row order."""
    tied = tied_rows(repeats)
    state, rows, weight = histories.state[tied], histories.source_row, histories.weight
    preferences: list[Any] = [histories.states.severity[state]]
    if weight is not None:
        preferences.append(weight[tied])
    if rows is not None and frame is not None:
        contents = frame.iloc[rows[tied]]
        preferences.append(contents.notna().sum(axis=1).to_numpy())
        preferences.append(pd.util.hash_pandas_object(contents.astype(str), index=False).to_numpy())
    ties = settle(repeats, histories.state, preferences)
    conflicts = None
    if len(ties.conflicts):
        first = ties.conflicts[0]
        example = (
            f"{id_of(histories.history[first])} on {histories.axis.show(histories.tick[first])}"
        )
        conflicts = ties.described(histories.states, histories.state, example)
    histories.report["same-day conflicts"] = len(ties.conflicts)
    histories.report["rows that repeat a date"] = int(repeats.sum())
    kept = ties.winner == np.arange(len(repeats))
    settled = replace(
        histories,
        history=histories.history[kept],
        tick=histories.tick[kept],
        state=histories.state[kept],
        source_row=None if rows is None else rows[kept],
        weight=None if weight is None else weight[kept],
    )
    return settled, conflicts
