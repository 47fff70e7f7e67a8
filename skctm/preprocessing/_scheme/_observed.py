"""A table together with the scheme by which it was observed.

A tick is a position on the table's time axis; the last tick is the end of observation. A grid is a
series of period ends, which are called its points.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from skctm._utils import BoolArray, FloatArray
from skctm.preprocessing._histories import GridPlaces, Linked
from skctm.preprocessing._scheme._gaps import Gaps
from skctm.preprocessing._scheme._record import ObservationScheme
from skctm.preprocessing._scheme._schedule import Schedule
from skctm.preprocessing._table import MONTH, Doubt, Grid, Times
from skctm.scale import States, without_cures

_MAX_PERIODS = 20_000  # over 1,600 years of months: more can only come from a wrong date
_MOST_ROWS = 0.9  # with this share in one month of the period, periods end in that month
_Table = TypeVar("_Table", bound=Linked, covariant=True)


@dataclass(frozen=True)
class Observed(Generic[_Table]):
    """A `table`, its `scheme`, and what that scheme means on the table's own time axis."""

    table: _Table
    scheme: ObservationScheme
    regular: BoolArray | None = None
    """For each date, whether it is on the calendar grid of most ratings; None without a grid."""
    schedule: Schedule | None = None
    """When issuers are due to be seen again. None for events, or if the rows show no schedule."""
    doubts: tuple[Doubt, ...] = ()

    @property
    def sampling(self) -> str:
        """The scheme's sampling: "events", "snapshots" or "reviews"."""
        return self.scheme.sampling

    @property
    def states(self) -> States:
        """The scale's states."""
        return self.table.states

    @property
    def axis(self) -> Times:
        """The table's times, and last of all the end of observation."""
        return self.table.axis

    @property
    def snapped(self) -> BoolArray:
        """For each tick, whether it is moved to the month end that it reports on."""
        times = self.axis.values
        if self.regular is None or self.sampling == "events":
            return np.zeros(len(times), dtype=bool)
        ends_on_last_date = times[-1] == times[-2]
        return np.append(self.regular, self.regular[-1] and ends_on_last_date)

    @cached_property
    def months(self) -> FloatArray:
        """The time of each tick in calendar months, with `snapped` ticks at their month ends."""
        months = np.where(self.snapped, self.axis.months(snap=True), self.axis.months())
        return np.maximum.accumulate(months)  # an end just after a snapshot is not before it

    @property
    def last_seen(self) -> int:
        """The last tick at which survivors are seen, and so to which pairs can run."""
        if self.schedule is None:
            return len(self.axis) - 1
        n_ticks_by_then = np.searchsorted(self.table.days, self.schedule.last, "right")
        return int(n_ticks_by_then) - 1

    def grid(self, freq: str) -> Grid:
        """Return the periods of a frequency, counted from the data's first period end.

        "auto" stands for the data's own period.
        """
        if freq == "auto":
            return self._own_grid
        return Grid.parse(freq, self.axis.dated, self.months[0])

    @cached_property
    def _own_grid(self) -> Grid:
        """The periods from one sighting to the next, or calendar years if every change is dated."""
        if self.sampling == "events":
            return self.grid("YE")
        days = Gaps.of(self.table).interval if self.schedule is None else self.schedule.interval
        step = max(days // MONTH, 1)
        # A quarterly tape may be dated in February, May and so on.
        links, weight = self.table.count_links()
        start_months = self.axis.months(snap=True)[links[2]].astype(np.int64)
        by_month = np.bincount(start_months % step, weight, minlength=step)
        has_usual_month = by_month.max() > _MOST_ROWS * by_month.sum()
        return Grid(step, int(by_month.argmax()) if has_usual_month else 0, self.axis.dated)

    def changed(self, **fields: Any) -> Self:
        """Return a copy whose table has some fields replaced, such as its weights or scale."""
        return replace(self, table=self.table.changed(**fields))

    def without_cures(self) -> Self:
        """Return a copy on a scale in which nobody leaves default."""
        return self.changed(scale=without_cures(self.table.scale))

    def on_grid(self, grid: Grid) -> GridPlaces:
        """Find the period end of `grid` that each tick falls on or leads up to."""
        position = (self.months - grid.offset) / grid.step
        points = np.ceil(position).astype(np.int64)
        first = int(points.min())
        n_periods = points[-1] - first
        if n_periods > _MAX_PERIODS:
            raise ValueError(
                f"The dates span {n_periods:,} periods, and the limit is "
                f"{_MAX_PERIODS:,}. Check for a mistyped date; numbers are read as years."
            )
        ratings_hold = self.sampling == "events"
        return GridPlaces(
            grid=grid,
            points=(points - first).astype(np.int32),
            on_point=(points == position) & (self.snapped | ratings_hold),
            snapped=self.snapped,
            first=first,
            last=int(np.floor(position[-1])) - first,
            ratings_hold=ratings_hold,
        )

    def places(self, grid: Grid | None) -> GridPlaces | None:
        """Return `on_grid(grid)`, or None if `grid` is None."""
        return None if grid is None else self.on_grid(grid)
