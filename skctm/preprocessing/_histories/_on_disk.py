"""The links of a panel on disk: those of each bucket in memory, summed."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from tqdm import tqdm

from skctm._utils import BoolArray, IntArray, thread_count, warn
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
        """Add a row to each history that stops."""
        closed = self.changed(exits=(stops, code))
        n_vanished = _in_threads(lambda file: closed.load(file).n_vanished, self.files, "Counting")
        return replace(closed, n_vanished=sum(n_vanished))

    def holding(self, history: IntArray, tick: IntArray, state: IntArray) -> Histories:
        """Some sorted rows, on this scale and time axis."""
        return Histories(
            self.scale,
            self.axis,
            {},
            history,
            tick,
            state,
            None,
            None,
            to_last_row=self.to_last_row,
        )

    def load(self, file: Path) -> Histories:
        """One file's histories."""
        with file.open("rb") as stream:
            lengths, tick, state = (np.load(stream) for _ in range(3))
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
    lengths = np.diff(np.flatnonzero(histories.runs.is_last), prepend=-1)
    with file.open("wb") as stream:
        for values in (lengths, histories.tick, histories.state):
            np.save(stream, values.astype(np.min_scalar_type(values.max())))


def _added(totals: list[Tally], tallies: list[Tally]) -> list[Tally]:
    return [summed(list(both)) for both in zip(totals, tallies, strict=True)] if totals else tallies


def _in_threads(
    job: Callable[[_Task], _Result], tasks: Sequence[_Task], title: str
) -> Iterator[_Result]:
    """The results in order. A long run shows a progress bar on a terminal."""
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield from tqdm(pool.map(job, tasks), title, len(tasks), False, disable=None, delay=1.0)
    finally:
        pool.shutdown(cancel_futures=True)


class _Kinds(NamedTuple):
    """What each of a spool's kinds of row means."""

    tick: IntArray
    state: IntArray
    agency: IntArray
    counts: BoolArray


class _Sorted(NamedTuple):
    """What became of one bucket."""

    file: Path
    report: dict[str, int]
    conflicts: Conflicts | None
    tallies: list[Tally]


def read_on_disk(panel: SpooledPanel, scale: ScaleLike, end: Any) -> DiskHistories:
    """Apply the panel rules to one bucket at a time, and count its links while it is at hand."""
    empty, kinds = _read_kinds(panel, scale, end)
    folder = Path(mkdtemp(dir=panel.spool.folder))
    groupings = [LINK] if len(empty.axis) <= FEW_DATES else [ENTRIES, EXITS, GAPS]

    def sort(number: int) -> _Sorted | None:
        histories, conflicts = _sort_bucket(panel, number, kinds, empty)
        if not len(histories.tick):
            return None
        _save(histories, folder / str(number))
        tallies = [histories.count_links(by) for by in groupings]
        return _Sorted(folder / str(number), histories.report, conflicts, tallies)

    files = []
    report: Counter[str] = Counter(empty.report)
    conflicts: list[Conflicts] = []
    totals: list[Tally] = []
    for bucket in filter(None, _in_threads(sort, range(panel.spool.n_buckets), "Sorting")):
        files.append(bucket.file)
        report.update(bucket.report)
        conflicts += filter(None, [bucket.conflicts])
        totals = _added(totals, bucket.tallies)
    if conflicts:
        number = sum(some.number for some in conflicts)
        rerated = sum(some.rerated for some in conflicts)
        warn(str(Conflicts(number, conflicts[0].example, rerated)))
    tallies = dict(zip(groupings, totals, strict=True))
    return replace(empty, report=dict(report), files=tuple(files), tallies=tallies)


def _read_kinds(panel: SpooledPanel, scale: ScaleLike, end: Any) -> tuple[DiskHistories, _Kinds]:
    """A table without rows as yet, and the meaning of each kind of row."""
    frame = panel.kinds
    (state,), scale = rating_codes(frame, ["rating"], scale, sizes=panel.sizes)
    (tick,), axis = date_ticks(frame["date"])
    axis = observe_until(axis, end)
    agency = pd.factorize(frame.get("agency", frame["date"].isna()), use_na_sentinel=False)[0]
    late = tick >= len(axis) - 1
    missing = state == MISSING
    if (late | missing).all():
        raise ValueError("X has no transitions: no row has a rating. Check the column 'rating'.")
    report = {
        "rows": int(panel.sizes.sum()),
        "rows after the end": int(panel.sizes @ late),
        "missing ratings": int(panel.sizes @ (missing & ~late)),
    }
    position = panel.position
    counts = (position >= 0) & ~(late | missing)[position]
    kinds = _Kinds(tick[position], state[position], agency[position], counts)
    return DiskHistories(scale, axis, report, to_last_row=is_last(end)), kinds


def _sort_bucket(
    panel: SpooledPanel, number: int, kinds: _Kinds, empty: DiskHistories
) -> tuple[Histories, Conflicts | None]:
    issuer, kind, ids = panel.spool.bucket(number)
    kind = kind.astype(np.intp)
    history = issuer.astype(np.int64)
    n_agencies = int(kinds.agency.max()) + 1
    if n_agencies > 1:
        history = history * n_agencies + kinds.agency.take(kind)
    history, tick, state, _ = sort_rows(
        history, kinds.tick.take(kind), kinds.state.take(kind), None, kinds.counts.take(kind)
    )
    histories = empty.holding(history, tick, state)
    return with_one_row_a_date(histories, lambda history: ids[history // n_agencies].as_py())
