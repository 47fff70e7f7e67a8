"""Cutting links at period ends."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import MONTH, Grid, expand

_MOST_MISSES = 0.05


def grid_for_pairs(observed: Observed[Linked], grid: Grid | None) -> Grid | None:
    """The grid that pairs are made on, or None if each snapshot pairs with the next.

    Snapshots are thinned to a grid only if issuers are seen at its points, and also between them.
    """
    if observed.sampling == "events":
        return grid or observed.grid("YE")
    if grid is None or observed.table.is_pairs or observed.regular is None:
        return None
    schedule = observed.schedule
    if (
        schedule is not None
        and observed.sampling == "reviews"
        and schedule.interval >= grid.step * MONTH
    ):
        return None
    (_, target, start, stop), weight = observed.table.count_links()
    linked = target != observed.table.open
    target, start, stop, weight = target[linked], start[linked], stop[linked], weight[linked]
    places = observed.on_grid(grid)
    points = places.points
    on_point = places.on_point
    if on_point[stop].all() and on_point[start].all():
        return None
    # Where survivors miss the grid points, thinning would drop them and keep the defaults.
    rated = observed.states.is_rating(target)
    passes = points[stop] > points[start] + on_point[start]
    misses = weight[rated & passes & ~(on_point[start] & on_point[stop])].sum()
    if misses > _MOST_MISSES * weight[rated & (passes | on_point[stop])].sum():
        return None
    return grid if on_point[:-1].sum() > 1 and places.last > 0 else None


def link_lengths(
    observed: Observed[Linked], start: IntArray, stop: IntArray
) -> tuple[FloatArray, BoolArray]:
    """The years between ticks, and which intervals are whole months."""
    axis = observed.axis
    snapped = observed.snapped
    if axis.dated and axis.values[-1] == axis.values[-2]:  # the end is the last date, not one more
        axis = axis[:-1]
        start = start.clip(max=len(axis) - 1)
        stop = stop.clip(max=len(axis) - 1)
    years, whole = axis.years_between(start, stop)
    on_grid = snapped[start] & snapped[stop]
    return np.where(
        on_grid, (observed.months[stop] - observed.months[start]) / 12, years
    ), whole | on_grid


def whole_periods(
    observed: Observed[Linked], grid: Grid, links: list[IntArray]
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Turn links on a grid into pairs: each pair's link, outcome, and first and last grid point."""
    origin, target, start, stop = links
    places = observed.on_grid(grid)
    first = places.first
    last = places.last
    if observed.sampling != "events":
        # No default counts after survivors were last seen.
        last = min(
            last, int((observed.months[observed.last_seen] - grid.offset) // grid.step) - first
        )
        link = np.flatnonzero((stop <= last) & (target != observed.table.open))
        return link, target[link], start[link] + first, stop[link] + first
    link, nth = expand((np.minimum(stop, last) - start).clip(0))
    ends = start[link] + nth + 1
    outcome = np.where(ends == stop[link], target[link], origin[link])
    return link, outcome, ends - 1 + first, ends + first


def period_of_pairs(
    observed: Observed[Linked], grid: Grid, stop: IntArray, whole: BoolArray
) -> IntArray:
    """The period in which each pair ends."""
    exact, snapped = grid.position(observed.axis), grid.position(observed.axis, snap=True)
    return np.ceil(np.where(whole & observed.axis.dated, snapped[stop], exact[stop])).astype(
        np.int64
    )


class Ends(NamedTuple):
    """Which links make pairs, and when those end, as ticks of `observed`."""

    observed: Observed[Linked]
    link: IntArray
    start: IntArray
    stop: IntArray


def with_stops(
    observed: Observed[Linked], link: IntArray, start: IntArray, stops: FloatArray
) -> Ends:
    """Pairs that end at any times, on a list of times that holds those too."""
    if np.isin(stops, observed.table.times[:-1]).all():
        return Ends(observed, link, start, np.searchsorted(observed.table.times[:-1], stops))
    starts = observed.table.times[start]
    times = np.unique(np.append(starts, stops))
    regular = np.ones(len(times), dtype=bool) if observed.axis.like(times).is_calendar() else None
    observed = replace(
        observed.changed(axis=observed.axis.like(np.append(times, times[-1]))), regular=regular
    )
    return Ends(observed, link, np.searchsorted(times, starts), np.searchsorted(times, stops))
