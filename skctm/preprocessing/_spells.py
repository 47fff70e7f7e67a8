"""Moves and years at risk, from histories in which every change is dated."""

import numpy as np

from skctm.preprocessing._blocks import Spells
from skctm.preprocessing._grid import Grid
from skctm.preprocessing._observed import ENTRIES, EXITS, Observed


def count_spells(observed: Observed, periods: Grid | None) -> Spells:
    """Count moves, and years at risk as the time from each entry to a state until the exit."""
    n, times = observed.states.n, observed.times
    (entered, start), entries = observed.count_links(ENTRIES)
    (origin, target, stop), exits = observed.count_links(EXITS)
    if periods is None:
        period, labels, edges = np.zeros(len(times), dtype=int), np.array([0]), times[[0, -1]]
    else:
        points, _, first, _ = observed.on_grid(periods)
        period, labels = points, first + np.arange(points[-1] + 1)
        edges = periods.times(np.append(first - 1, labels)).values.clip(times[0], times[-1])

    moves = np.zeros((len(labels), n, n))
    moved = observed.states.is_state(target) & (target != origin)
    np.add.at(moves, (period[stop[moved]], origin[moved], target[moved]), exits[moved])

    state, tick = np.append(entered, origin), np.append(start, stop)
    flow = np.append(entries, -exits)
    net, part = np.zeros((2, len(labels), n))
    np.add.at(net, (period[tick], state), flow)
    np.add.at(part, (period[tick], state), flow * (edges[period[tick] + 1] - times[tick]))
    years = part + (np.cumsum(net, axis=0) - net) * np.diff(edges)[:, None]
    # Where entries and exits cancel, rounding must not leave a state looking occupied.
    noise = 1e-14 * np.bincount(entered, entries, n) * (edges[-1] - edges[0])
    return Spells(labels, moves, observed.axis.in_years(np.where(years > noise, years, 0.0)))
