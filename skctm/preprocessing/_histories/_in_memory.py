"""The links of a panel in memory.

A *link* joins a rated row to the next row of its history, and a *tick* is a position on the time
axis. A *point* is the end of a calendar period.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, DateLike, FloatArray, IntArray, in_background, warn
from skctm.preprocessing._histories._end_dates import CLOSES
from skctm.preprocessing._histories._linked import (
    GAPS,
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
    """A panel's rows, sorted by history and date, with one rating for each date.

    Each array has one entry for each row: its history's number, its tick, its state's code, its
    position in the original table (None if not recorded) and its weight (None if all count 1).
    """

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
        """Return the links between ticks or, given `places`, between the points of their grid."""
        links, is_rated = self._all_links(places, slice(None))
        return Links(*(field[is_rated] for field in links))

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Add an exit row to each history that stops early, as `Linked.with_exits` describes."""
        vanishes = self.runs.is_last & self.states.is_rating(self.state)
        vanishes &= stops[self.tick] >= 0

        # Each such row is taken twice, and its second copy becomes the exit.
        rows = np.arange(len(vanishes)).repeat(1 + vanishes)
        is_exit = np.diff(rows, prepend=-1) == 0
        tick = self.tick[rows]
        tick = np.where(is_exit, stops[tick], tick).astype(self.tick.dtype)
        state = np.where(is_exit, code, self.state[rows]).astype(self.state.dtype)
        return self.changed(
            history=self.history[rows],
            tick=tick,
            state=state,
            source_row=None if self.source_row is None else self.source_row[rows],
            weight=None if self.weight is None else self.weight[rows],
            n_vanished=int(vanishes.sum()),
        )

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        parts_by_grouping: list[list[Tally]] = [[] for _ in groupings]
        for block in self._blocks():
            links, is_rated = self._all_links(places, block)
            fields = links._asdict()
            if GAPS in groupings:
                fields["days"] = self.days.take(links.stop) - self.days.take(links.start)
            weight = None if self.weight is None else self.weight[block][links.row]
            for by, parts in zip(groupings, parts_by_grouping, strict=True):
                columns = [fields[name] for name in by]
                parts.append(tally(columns, weight, where=is_rated))
        return [parts[0] if len(parts) == 1 else summed(parts) for parts in parts_by_grouping]

    def _blocks(self) -> list[slice]:
        """Blocks of whole histories, of about `BLOCK` rows, which keep temporary arrays small."""
        first_rows = np.searchsorted(self.history, self.history[BLOCK::BLOCK])
        cuts = np.unique(first_rows).tolist()
        return [slice(first, stop) for first, stop in pairwise([0, *cuts, None])]

    def _all_links(self, places: GridPlaces | None, block: slice) -> tuple[Links, BoolArray]:
        """Link each row in the slice `block` to the next row of its history.

        Return the links, and a mask of those that count because they start in a state that can be
        left. Their `row` is a position within the block. Given `places`, only the rows that absorb
        or whose rating holds at a point are linked, and starts and stops are points.
        """
        history = self.history[block]
        tick = self.tick[block]
        state = self.state[block]
        if places is None:
            rows: IntArray = np.arange(len(state), dtype=np.int32)
            start = tick
            open_stop = len(self.times) - 1
        else:
            start = places.points[tick]
            open_stop = places.last + 1
            if places.ratings_hold:
                next_point = Runs(history).following(start, -1)
                holds_at_point = next_point != start
                if self.to_last_row:  # a history that ends inside a period is withdrawn in it
                    ends_off_point = (next_point < 0) & ~places.on_point[tick]
                    is_withdrawn = ends_off_point & self.states.can_leave(state)
                    state = np.where(is_withdrawn, self.states.withdrawn, state)
            else:
                holds_at_point = places.on_point[tick]
            # What absorbs stays, so the first such row in a period is that period's outcome.
            rows = np.flatnonzero(holds_at_point | ~self.states.can_leave(state))
            history = history[rows]
            start = start[rows]
            state = state[rows]

        runs = Runs(history)
        target = runs.following(state, self.open)
        stop = runs.following(start, open_stop)
        if self.to_last_row:
            stop = np.where(target == self.open, start, stop)
        return Links(state, target, start, stop, rows), self.states.can_leave(state)


def summed(parts: list[Tally]) -> Tally:
    """Add up several tallies of the same fields into one tally."""
    fields_by_part, weights = zip(*parts, strict=True)
    fields = [np.concatenate(pieces) for pieces in zip(*fields_by_part, strict=True)]
    return tally(fields, np.concatenate(weights))


def read_histories(
    frame: pd.DataFrame,
    weight: FloatArray | None,
    scale: ScaleLike,
    end: DateLike | None,
    *,
    keep_rows: bool,
) -> Histories:
    """Code, sort and clean a panel. `keep_rows` records where each row came from, at some cost."""
    # Ratings may give warnings, so they are read in this thread, and the rest beside them.
    with in_background(len(frame)) as start:
        wait_for_dates = start(partial(date_ticks, frame["date"]))
        wait_for_ids = start(partial(history_codes, frame.copy(deep=False), ordered=keep_rows))
        (state,), scale = rating_codes(frame, ["rating"], scale)
        (tick,), axis = wait_for_dates()
        axis = observe_until(axis, end)
        unsorted_history = wait_for_ids()

    n_closing_rows = 0
    if CLOSES in frame.columns:
        closes = frame[CLOSES].to_numpy(dtype=bool)
        state[np.flatnonzero(closes)] = states_of(scale).withdrawn
        n_closing_rows = int(np.count_nonzero(closes))

    is_late = tick >= len(axis) - 1
    is_missing = state == MISSING
    report = {
        "rows": len(frame) - n_closing_rows,
        "rows after the end": int(np.count_nonzero(is_late)),
        "missing ratings": int(np.count_nonzero(is_missing & ~is_late)),
    }

    rows = np.arange(len(frame)) if keep_rows or weight is not None else None
    history, tick, state, rows = sort_rows(
        unsorted_history, tick, state, rows, kept=~(is_late | is_missing)
    )
    weight = None if weight is None else weight[rows]
    histories = Histories(
        scale, axis, report, history, tick, state, rows, weight, to_last_row=is_last(end)
    )

    def id_of(number: int) -> object:
        first_row = (unsorted_history == number).argmax()
        return frame["id"].iloc[first_row]

    histories, conflicts = with_one_row_a_date(histories, id_of, frame)
    if conflicts is not None:
        warn(str(conflicts))
    return histories


def with_one_row_a_date(
    histories: Histories, id_of: Callable[[int], object], frame: pd.DataFrame | None = None
) -> tuple[Histories, Conflicts | None]:
    """Keep one row for each history and date, and add counts to `histories.report` in place.

    Return the settled histories, and the conflicts between ratings (None if there are none).
    `id_of` gives the issuer's id for a history's number, for the warning. `frame` is the original
    table, whose contents decide between otherwise equal rows.
    """
    report = histories.report
    states = histories.states
    runs = histories.runs
    report["histories"] = int(np.count_nonzero(runs.is_last))

    conflicts = None
    repeats = runs.repeats(histories.tick)
    if repeats.any():
        histories, conflicts = _without_ties(histories, repeats, id_of, frame)
        runs = histories.runs

    if states.default is not None and not states.cures:
        is_default = states.is_default(histories.state)
        leads_to_default = runs.following(is_default, False) & states.can_leave(histories.state)
        n_uncounted = np.count_nonzero(is_default) - np.count_nonzero(leads_to_default)
        report["defaults that follow no rating"] = int(n_uncounted)
    return histories, conflicts


def _without_ties(
    histories: Histories,
    repeats: BoolArray,
    id_of: Callable[[int], object],
    frame: pd.DataFrame | None,
) -> tuple[Histories, Conflicts | None]:
    """Keep the worst rating of each date; return the histories, and the conflicts or None."""
    preferences = _preferences(histories, tied_rows(repeats), frame)
    ties = settle(repeats, histories.state, preferences)
    conflicts = None
    if len(ties.conflicts):
        first = ties.conflicts[0]
        issuer = id_of(histories.history[first])
        date = histories.axis.show(histories.tick[first])
        conflicts = ties.described(histories.states, histories.state, f"{issuer} on {date}")
    histories.report["same-day conflicts"] = len(ties.conflicts)
    histories.report["rows that repeat a date"] = int(repeats.sum())

    stands = ties.winner == np.arange(len(repeats))
    settled = replace(
        histories,
        history=histories.history[stands],
        tick=histories.tick[stands],
        state=histories.state[stands],
        source_row=None if histories.source_row is None else histories.source_row[stands],
        weight=None if histories.weight is None else histories.weight[stands],
    )
    return settled, conflicts


def _preferences(histories: Histories, tied: IntArray, frame: pd.DataFrame | None) -> list[Any]:
    """Return the keys by which `settle` ranks the `tied` rows, the most important first.

    The worst rating wins, then the most weight, then the most filled cells. A hash of the row's
    contents settles the rest, so that nothing depends on row order.
    """
    preferences: list[Any] = [histories.states.severity[histories.state[tied]]]
    if histories.weight is not None:
        preferences.append(histories.weight[tied])
    if histories.source_row is not None and frame is not None:
        contents = frame.iloc[histories.source_row[tied]]
        n_filled = contents.notna().sum(axis=1)
        hashes = pd.util.hash_pandas_object(contents.astype(str), index=False)
        preferences += [n_filled.to_numpy(), hashes.to_numpy()]
    return preferences
