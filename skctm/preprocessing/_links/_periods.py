"""Cut links at period ends, to make pairs.

A link joins a row to the issuer's next row. A grid is a series of period ends, which are called its
points, and a tick is a position on the table's time axis. To *thin* snapshots is to pair only those
that fall on the grid's points.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import GridPlaces, Linked
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import MONTH, Grid, expand

# Snapshots are not thinned to a grid if more than this share of the survivors miss its points.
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
    are_reviews = observed.sampling == "reviews"
    if are_reviews and schedule is not None and schedule.interval >= grid.step * MONTH:
        return None  # they come no more often than the periods
    places = observed.on_grid(grid)
    return grid if _can_be_thinned(observed, places) else None


def _can_be_thinned(observed: Observed[Linked], places: GridPlaces) -> bool:
    """Whether there are rows between the grid's points, and survivors are seen on those points."""
    (_, target, start, stop), weight = observed.table.count_links()
    is_closed = target != observed.table.open
    starts_on_point = places.on_point[start]
    stops_on_point = places.on_point[stop]
    joins_points = starts_on_point & stops_on_point
    if joins_points[is_closed].all():
        return False

    # Where survivors miss the grid points, thinning would drop them and keep the defaults.
    survives = observed.states.is_rating(target)
    passes_a_point = places.points[stop] > places.points[start] + starts_on_point
    n_missing = weight[survives & passes_a_point & ~joins_points].sum()
    n_reaching = weight[survives & (passes_a_point | stops_on_point)].sum()
    if n_missing > _MOST_MISSES * n_reaching:
        return False
    n_dates_on_points = places.on_point[:-1].sum()
    return bool(n_dates_on_points > 1 and places.last > 0)


class Lengths(NamedTuple):
    """Each interval's length in years, and whether it is a whole number of calendar months."""

    years: FloatArray
    is_whole_months: BoolArray


def link_lengths(observed: Observed[Linked], start: IntArray, stop: IntArray) -> Lengths:
    """Measure the intervals from the ticks `start` to the ticks `stop`."""
    axis = observed.axis
    snapped = observed.snapped
    if axis.dated and axis.values[-1] == axis.values[-2]:  # the end is the last date, not one more
        axis = axis[:-1]
        start = start.clip(max=len(axis) - 1)
        stop = stop.clip(max=len(axis) - 1)
    years, is_whole_months = axis.years_between(start, stop)
    on_calendar = snapped[start] & snapped[stop]
    calendar_years = (observed.months[stop] - observed.months[start]) / 12
    return Lengths(np.where(on_calendar, calendar_years, years), is_whole_months | on_calendar)


class GridPairs(NamedTuple):
    """Pairs between the points of a grid.

    For each pair, `link` is the position of the link that it comes from, `outcome` is the state
    code at its end, and `start` and `stop` are the numbers of its period ends on the grid.
    """

    link: IntArray
    outcome: IntArray
    start: IntArray
    stop: IntArray


def whole_periods(observed: Observed[Linked], grid: Grid, links: Sequence[IntArray]) -> GridPairs:
    """Turn links into pairs that span whole periods of `grid`.

    `links` holds origin, target, start and stop. Start and stop are grid points counted from the
    data's first point, whereas the result uses the grid's own numbers.
    """
    origin, target, start, stop = links[:4]
    places = observed.on_grid(grid)
    if observed.sampling == "events":
        # A rating holds, so a link makes a pair for each period, and moves only in its last.
        n_periods = (np.minimum(stop, places.last) - start).clip(0)
        link, nth = expand(n_periods)
        pair_stop = start[link] + nth + 1
        outcome = np.where(pair_stop == stop[link], target[link], origin[link])
        pair_stop = pair_stop + places.first
        return GridPairs(link, outcome, pair_stop - 1, pair_stop)

    # No default counts after survivors were last seen.
    month_last_seen = observed.months[observed.last_seen]
    point_last_seen = int((month_last_seen - grid.offset) // grid.step) - places.first
    last_point = min(places.last, point_last_seen)
    link = np.flatnonzero((stop <= last_point) & (target != observed.table.open))
    return GridPairs(link, target[link], start[link] + places.first, stop[link] + places.first)


def period_of_pairs(
    observed: Observed[Linked], grid: Grid, stop: IntArray, is_whole_months: BoolArray
) -> IntArray:
    """Return the number of the period in which each pair ends, given its `stop` tick.

    A pair of whole months is taken to end on the month end that its last date reports on.
    """
    exact = grid.position(observed.axis)
    snapped = grid.position(observed.axis, snap=True)
    position = np.where(is_whole_months & observed.axis.dated, snapped[stop], exact[stop])
    return np.ceil(position).astype(np.int64)


class Ends(NamedTuple):
    """The positions of the links that make pairs, and the ticks at which each starts and stops.

    The ticks refer to this `observed`, whose time axis may differ from the original table's.
    """

    observed: Observed[Linked]
    link: IntArray
    start: IntArray
    stop: IntArray


def with_stops(
    observed: Observed[Linked], link: IntArray, start: IntArray, stop_times: FloatArray
) -> Ends:
    """Express pairs that end at `stop_times` in ticks.

    If some of those times are not on the table's axis, the result has a new axis, made of the
    pairs' start and stop times.
    """
    table_times = observed.table.times[:-1]
    if np.isin(stop_times, table_times).all():
        return Ends(observed, link, start, np.searchsorted(table_times, stop_times))

    start_times = observed.table.times[start]
    times = np.unique(np.append(start_times, stop_times))
    regular = None
    if observed.axis.like(times).is_calendar():
        regular = np.ones(len(times), dtype=bool)
    axis = observed.axis.like(np.append(times, times[-1]))  # observation ends on the last of them
    observed = replace(observed.changed(axis=axis), regular=regular)
    start = np.searchsorted(times, start_times)
    stop = np.searchsorted(times, stop_times)
    return Ends(observed, link, start, stop)
