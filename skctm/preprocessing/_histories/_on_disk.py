"""The links of a panel on disk, counted in memory one bucket at a time and then summed.

A *bucket* holds some whole histories. Each of its rows is an id and a *kind*: a number for a
combination of date, rating and agency. A *tick* is a position on the time axis.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, DateLike, IntArray, thread_count, warn, with_bar
from skctm.preprocessing._histories._in_memory import Histories, summed, with_one_row_a_date
from skctm.preprocessing._histories._linked import (
    ENTRIES,
    EXITS,
    FEW_DATES,
    GAPS,
    LINK,
    GridPlaces,
    Linked,
    Tally,
    is_last,
    observe_until,
    report_kinds,
)
from skctm.preprocessing._histories._runs import sort_rows
from skctm.preprocessing._histories._spool import SpooledPanel
from skctm.preprocessing._histories._ties import Conflicts
from skctm.preprocessing._table import date_ticks, rating_codes
from skctm.scale import MISSING, ScaleLike

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class DiskHistories(Linked):
    """A panel whose sorted histories are in some `files`."""

    files: tuple[Path, ...] = ()
    exits: tuple[IntArray, int] | None = None
    """The arguments of `with_exits`, which applies to each file as it is read."""

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Return a copy that adds exit rows (see `Linked.with_exits`) to each file it loads."""
        closed = self.changed(exits=(stops, code))
        by_file = _in_threads(lambda file: closed.load(file).n_vanished, self.files, "Counting")
        return replace(closed, n_vanished=sum(by_file))

    def holding(self, history: IntArray, tick: IntArray, state: IntArray) -> Histories:
        """Wrap sorted rows as `Histories` in memory, with this panel's scale and time axis."""
        return Histories(
            self.scale,
            self.axis,
            report={},
            history=history,
            tick=tick,
            state=state,
            source_row=None,
            weight=None,
            to_last_row=self.to_last_row,
        )

    def load(self, file: Path) -> Histories:
        """One file's histories."""
        with file.open("rb") as stream:
            lengths = np.load(stream)
            tick = np.load(stream)
            state = np.load(stream)
        history = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
        histories = self.holding(history, tick.astype(np.int32), state.astype(np.int16))
        return histories if self.exits is None else histories.with_exits(*self.exits)

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        def count(file: Path) -> list[Tally]:
            histories = self.load(file)
            return [histories.count_links(by, places) for by in groupings]

        totals: list[Tally] = []
        for tallies in _in_threads(count, self.files, "Counting"):
            totals = _added(totals, tallies)
        return totals


def _save(histories: Histories, file: Path) -> None:
    """Write each history's length, and each row's tick and state, in the smallest types."""
    last_rows = np.flatnonzero(histories.runs.is_last)
    lengths = np.diff(last_rows, prepend=-1)
    with file.open("wb") as stream:
        for values in (lengths, histories.tick, histories.state):
            smallest_type = np.min_scalar_type(values.max())
            np.save(stream, values.astype(smallest_type))


def _added(totals: list[Tally], tallies: list[Tally]) -> list[Tally]:
    """The running totals of each grouping, with one more bucket's tallies."""
    if not totals:
        return tallies
    return [summed([total, more]) for total, more in zip(totals, tallies, strict=True)]


def _in_threads(
    job: Callable[[_Task], _Result], tasks: Sequence[_Task], title: str
) -> Iterator[_Result]:
    """Run `job` on each task in threads, and yield the results in the order of the tasks.

    A long run shows a progress bar, headed `title`, on a terminal.
    """
    pool = ThreadPoolExecutor(thread_count())
    try:
        results = pool.map(job, tasks)
        yield from with_bar(results, title, len(tasks))
    finally:
        pool.shutdown(cancel_futures=True)


class _Kinds(NamedTuple):
    """The tick, state code and agency number of each kind of row, indexed by kind."""

    tick: IntArray
    state: IntArray
    agency: IntArray
    is_kept: BoolArray
    """Whether such rows count: they have a rating, and are neither late nor left out."""


class _Sorted(NamedTuple):
    """A sorted bucket's file, report, conflicts and link counts."""

    file: Path
    report: dict[str, int]
    conflicts: Conflicts | None
    tallies: list[Tally]


def read_on_disk(panel: SpooledPanel, scale: ScaleLike, end: DateLike | None) -> DiskHistories:
    """Apply the panel rules to one bucket at a time, and count its links while it is at hand."""
    empty, kinds = _read_kinds(panel, scale, end)
    folder = Path(mkdtemp(dir=panel.spool.folder))
    groupings = [LINK] if len(empty.axis) <= FEW_DATES else [ENTRIES, EXITS, GAPS]

    def sort(number: int) -> _Sorted | None:
        histories, conflicts = _sort_bucket(panel, number, kinds, empty)
        if not len(histories.tick):
            return None
        file = folder / str(number)
        _save(histories, file)
        tallies = [histories.count_links(by) for by in groupings]
        return _Sorted(file, histories.report, conflicts, tallies)

    files = []
    report: Counter[str] = Counter(empty.report)
    conflicts: list[Conflicts] = []
    totals: list[Tally] = []
    for bucket in _in_threads(sort, range(panel.spool.n_buckets), "Sorting"):
        if bucket is None:
            continue
        files.append(bucket.file)
        report.update(bucket.report)
        if bucket.conflicts is not None:
            conflicts.append(bucket.conflicts)
        totals = _added(totals, bucket.tallies)

    if conflicts:
        n_conflicts = sum(in_bucket.number for in_bucket in conflicts)
        n_rerated = sum(in_bucket.rerated for in_bucket in conflicts)
        warn(str(Conflicts(n_conflicts, conflicts[0].example, n_rerated)))
    tallies = dict(zip(groupings, totals, strict=True))
    return replace(empty, report=dict(report), files=tuple(files), tallies=tallies)


def _read_kinds(
    panel: SpooledPanel, scale: ScaleLike, end: DateLike | None
) -> tuple[DiskHistories, _Kinds]:
    """Code the date, rating and agency of each kind of row.

    Return a `DiskHistories` that has the scale, time axis and report but no files yet, and the
    codes.
    """
    frame = panel.kinds
    (state,), scale = rating_codes(frame, ["rating"], scale, sizes=panel.sizes)
    (tick,), axis = date_ticks(frame["date"])
    axis = observe_until(axis, end)
    if "agency" in frame.columns:
        agency, _ = pd.factorize(frame["agency"], use_na_sentinel=False)
    else:
        agency = np.zeros(len(frame), dtype=np.intp)

    is_late = tick >= len(axis) - 1
    is_missing = state == MISSING
    is_dropped = is_late | is_missing
    report = report_kinds(panel.sizes, is_late, is_missing)

    position = panel.position
    is_kept = (position >= 0) & ~is_dropped[position]
    kinds = _Kinds(tick[position], state[position], agency[position], is_kept)
    return DiskHistories(scale, axis, report, to_last_row=is_last(end)), kinds


def _sort_bucket(
    panel: SpooledPanel, number: int, kinds: _Kinds, empty: DiskHistories
) -> tuple[Histories, Conflicts | None]:
    """Read bucket `number`, sort its rows and keep one for each history and date.

    Return the histories, and the conflicts between ratings of one date (None if there are none).
    `empty` supplies the scale and the time axis.
    """
    bucket = panel.spool.bucket(number)
    kind = bucket.kind.astype(np.intp)
    history = bucket.issuer.astype(np.int64)
    n_agencies = int(kinds.agency.max()) + 1
    if n_agencies > 1:
        history = history * n_agencies + kinds.agency.take(kind)
    history, tick, state, _ = sort_rows(
        history,
        kinds.tick.take(kind),
        kinds.state.take(kind),
        rows=None,
        kept=kinds.is_kept.take(kind),
    )

    def id_of(history_number: int) -> object:
        return bucket.id_of(history_number // n_agencies)

    return with_one_row_a_date(empty.holding(history, tick, state), id_of)
