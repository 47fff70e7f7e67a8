"""Cutting links at period ends."""

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._calendar import Grid, years_between
from skctm.preprocessing._observed import Observed
from skctm.preprocessing._tally import expand

_MOST_MISSES = 0.05


def grid_for_pairs(observed: Observed, grid: Grid | None) -> Grid | None:
    """The grid that pairs are made on, or None if each snapshot pairs with the next.

    Snapshots are thinned to a grid only if issuers are seen at its points, and also between them.
    """
    if observed.sampling == "events":
        return grid or Grid.parse("YE", observed.dated)
    if grid is None or observed.is_pairs or not observed.on_calendar:
        return None
    (target, start, stop), weight = observed.count_links(("target", "start", "stop"))
    linked = target != observed.open
    target, start, stop, weight = target[linked], start[linked], stop[linked], weight[linked]
    points, on_point, _, last = observed.on_grid(grid)
    if on_point[stop].all() and on_point[start].all():
        return None
    # Where survivors miss the grid points, thinning would drop them and keep the defaults.
    rated = observed.states.can_leave(target)
    passes = points[stop] > points[start] + on_point[start]
    misses = weight[rated & passes & ~(on_point[start] & on_point[stop])].sum()
    if misses > _MOST_MISSES * weight[rated & (passes | on_point[stop])].sum():
        return None
    return grid if on_point[:-1].sum() > 1 and last > 0 else None


def snapshot_lengths(
    observed: Observed, start: IntArray, stop: IntArray
) -> tuple[FloatArray, BoolArray]:
    """The years between ticks, and which intervals are whole months."""
    return years_between(observed.times[:-1], observed.dated, start, stop)


def whole_periods(
    observed: Observed, grid: Grid, links: list[IntArray]
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Turn links on a grid into pairs: each pair's link, outcome, and first and last grid point."""
    origin, target, start, stop = links
    *_, first, last = observed.on_grid(grid)
    if observed.sampling == "snapshots":
        link = np.flatnonzero(stop <= last)
        return link, target[link], start[link] + first, stop[link] + first
    link, nth = expand((np.minimum(stop, last) - start).clip(0))
    ends = start[link] + nth + 1
    outcome = np.where(ends == stop[link], target[link], origin[link])
    return link, outcome, ends - 1 + first, ends + first


def period_of_pairs(observed: Observed, grid: Grid, stop: IntArray, whole: BoolArray) -> IntArray:
    """The period in which each pair ends."""
    exact, snapped = grid.position(observed.times), grid.position(observed.times, snap=True)
    return np.ceil(np.where(whole & observed.dated, snapped[stop], exact[stop])).astype(np.int64)
