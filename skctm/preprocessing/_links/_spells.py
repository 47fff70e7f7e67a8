"""Moves and years at risk, from histories in which every change is dated."""

import numpy as np

from skctm.preprocessing._histories import ENTRIES, EXITS, Linked
from skctm.preprocessing._links._blocks import Spells
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import Grid


def count_spells(observed: Observed[Linked], periods: Grid | None) -> Spells:
    """Count moves, and years at risk as the time from each entry to a state until the exit."""
    n, times = observed.states.n, observed.table.times
    (entered, start), entries = observed.table.count_links(ENTRIES)
    (origin, target, stop), exits = observed.table.count_links(EXITS)
    if periods is None:
        period, labels, edges = np.zeros(len(times), dtype=int), np.array([0]), times[[0, -1]]
    else:
        places = observed.on_grid(periods)
        period = places.points
        labels = places.first + np.arange(period[-1] + 1)
        edges = periods.times(np.append(places.first - 1, labels)).values.clip(times[0], times[-1])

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
