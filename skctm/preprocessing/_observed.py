"""A table that has been read, as *links*: each rated row, joined to what its issuer did next.

Links start only at rated rows. That alone makes default absorb, withdrawal censor, and a later
rating start a new spell.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._calendar import Grid, is_calendar, show_time
from skctm.preprocessing._columns import as_time
from skctm.preprocessing._frames import column_names
from skctm.scale import RatingScale, States, states_of

PANEL = ("id", "date", "rating")
PAIRS = ("date", "rating", "next_date", "next_rating")
SAMPLINGS = ("auto", "events", "snapshots")
LINK = ("origin", "target", "start", "stop")
_MAX_PERIODS = 20_000


class Links(NamedTuple):
    """Rated rows and their successors. The target is `Observed.open` where there is none."""

    origin: IntArray
    target: IntArray
    start: IntArray
    stop: IntArray
    row: IntArray


@dataclass(frozen=True)
class Observed:
    """What is known of a table before its links are counted, wherever it is held."""

    scale: RatingScale
    sampling: str
    is_pairs: bool
    dated: bool
    times: FloatArray
    """The distinct times, sorted, and last of all the end of observation. A *tick* indexes them."""
    report: dict[str, int]

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def open(self) -> int:
        """The target of a link that nothing follows."""
        return self.states.withdrawn + 1

    @property
    def on_calendar(self) -> bool:
        """Whether all dates lie on one calendar grid."""
        return is_calendar(self.times[:-1], self.dated)

    def count_links(
        self, by: tuple[str, ...] = LINK, grid: Grid | None = None
    ) -> tuple[list[IntArray], FloatArray]:
        """The distinct values of some of the links' fields, and the weight of each."""
        raise NotImplementedError

    def on_grid(self, grid: Grid) -> tuple[IntArray, BoolArray, int, int]:
        """Each tick's next grid point, counted from the first; if it is on it; the first; the last.

        The last is the latest grid point that observation reaches, also counted from the first.
        """
        position = grid.position(self.times, snap=self.sampling == "snapshots")
        if self.times[-1] != self.times[-2]:  # an end between snapshots is no snapshot
            position[-1] = max(position[-2], grid.position(self.times[-1:])[0])
        points = np.ceil(position).astype(np.int64)
        first = int(points.min())
        if points[-1] - first > _MAX_PERIODS:
            raise ValueError(
                f"The dates span {points[-1] - first:,} periods, and the limit is "
                f"{_MAX_PERIODS:,}. Check for a mistyped date; numbers are read as years."
            )
        last = int(np.floor(position[-1])) - first
        return (points - first).astype(np.int32), points == position, first, last


def is_pairs(X: Any) -> bool:
    """Whether a table holds pairs rather than a panel."""
    return not {"next_rating", "next_date"}.isdisjoint(column_names(X))


def observe_until(times: FloatArray, dated: bool, end: Any) -> FloatArray:
    """Drop the times after `end`, and append the end of observation."""
    if not len(times):
        raise ValueError("X has no rows, so there are no transitions. Check any filter on it.")
    last = times[-1] if end is None else as_time(end, dated, "end")
    if last < times[0]:
        raise ValueError(
            f"There are no rows by {show_time(last, dated)}: the first is dated "
            f"{show_time(times[0], dated)}. Give a later date."
        )
    return np.append(times[times <= last], last)
