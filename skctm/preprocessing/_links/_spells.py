"""Moves and years at risk, from histories in which every change is dated.

A tick is a position on the table's time axis.
"""

from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing._histories import ENTRIES, EXITS, Linked
from skctm.preprocessing._links._blocks import Spells
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import Grid

_ROUNDING = 1e-14  # of the most time at risk that a state could have: a few dozen rounding errors


class _Periods(NamedTuple):
    """The periods that observation touches."""

    numbers: IntArray
    of_tick: IntArray
    """For each tick, the position of its period in `numbers`."""
    edges: FloatArray
    """The times that bound the periods, clipped to the start and end of observation."""


def count_spells(observed: Observed[Linked], grid: Grid | None) -> Spells:
    """Count the moves and years at risk in each period of `grid`, or in one period if None."""
    periods = _periods_of(observed, grid)
    return Spells(periods.numbers, _moves(observed, periods), _years_at_risk(observed, periods))


def _periods_of(observed: Observed[Linked], grid: Grid | None) -> _Periods:
    """The periods of a grid or, without one, all of observation as one period."""
    times = observed.table.times
    if grid is None:
        return _Periods(np.array([0]), np.zeros(len(times), dtype=int), times[[0, -1]])
    places = observed.on_grid(grid)
    numbers = places.first + np.arange(places.points[-1] + 1)
    edges = grid.times(np.append(places.first - 1, numbers)).values
    return _Periods(numbers, places.points, edges.clip(times[0], times[-1]))


def _moves(observed: Observed[Linked], periods: _Periods) -> FloatArray:
    """Count the moves between different states, as period × from × to."""
    (origin, target, stop), weight = observed.table.count_links(EXITS)
    is_move = observed.states.is_state(target) & (target != origin)
    period = periods.of_tick[stop[is_move]]
    n_states = observed.states.n
    moves = np.zeros((len(periods.numbers), n_states, n_states))
    np.add.at(moves, (period, origin[is_move], target[is_move]), weight[is_move])
    return moves


def _years_at_risk(observed: Observed[Linked], periods: _Periods) -> FloatArray:
    """Sum the years at risk, as period × state.

    Issuers present when a period starts are at risk for all of it. Each entry to a state then adds
    the rest of the period, and each departure subtracts the rest of the period.
    """
    (entered, start), entries = observed.table.count_links(ENTRIES)
    (left, _, stop), exits = observed.table.count_links(EXITS)
    state = np.append(entered, left)
    tick = np.append(start, stop)
    inflow = np.append(entries, -exits)
    period = periods.of_tick[tick]
    rest_of_period = periods.edges[period + 1] - observed.table.times[tick]

    n_states = observed.states.n
    net_inflow = np.zeros((len(periods.numbers), n_states))
    np.add.at(net_inflow, (period, state), inflow)
    time_added = np.zeros_like(net_inflow)
    np.add.at(time_added, (period, state), inflow * rest_of_period)
    present_at_start = np.cumsum(net_inflow, axis=0) - net_inflow
    time_at_risk = time_added + present_at_start * np.diff(periods.edges)[:, None]

    # Where entries and exits cancel, rounding must not leave a state looking occupied.
    span = periods.edges[-1] - periods.edges[0]
    noise = _ROUNDING * np.bincount(entered, entries, n_states) * span
    return observed.axis.in_years(np.where(time_at_risk > noise, time_at_risk, 0.0))
