"""Static pools: everyone who is rated at a year end, followed until its spell ends."""

from typing import Any, NamedTuple

import numpy as np

from skctm._utils import IntArray
from skctm.preprocessing._histories import is_pairs
from skctm.preprocessing._links._periods import grid_for_pairs
from skctm.preprocessing._links._reviews import ON_TIME
from skctm.preprocessing._scheme import Reading, observe_histories
from skctm.preprocessing._table import MONTH, expand, warn_of
from skctm.scale import RatingScale


class Pools(NamedTuple):
    """One entry for each member of each pool. Years are counted from 1, from its pool's date."""

    scale: RatingScale
    history: IntArray
    rating: IntArray
    outcome: IntArray
    """The code of what ended its spell. One that stopped without a word counts as withdrawn."""
    year: IntArray
    """The year in which that happened, or one that is never reached."""
    followed: IntArray
    """The whole years for which its pool was observed."""


def form_pools(panel: Any, reading: Reading) -> Pools:
    """Pools at each year end or, where issuers are reviewed on their own dates, at each review."""
    if is_pairs(panel):
        raise ValueError(
            "Pairs do not follow an issuer for years. Pass the panel that they came from."
        )
    histories = observe_histories(panel, reading)
    warn_of(histories.doubts)
    scale, histories = histories.table.scale, histories.without_cures()
    states, months = histories.states, histories.months
    grid = grid_for_pairs(histories, histories.grid("YE"))
    links = histories.table.links(histories.places(grid))
    rows, starts = links.row, months[histories.table.tick[links.row]]
    if grid is not None:
        places = histories.on_grid(grid)
        spans = (np.minimum(links.stop, places.last) - links.start).clip(0)
        link, nth = expand(spans if histories.sampling == "events" else spans.clip(max=1))
        rows, starts = (
            rows[link],
            (links.start[link] + nth + places.first) * grid.step + grid.offset,
        )

    closers = np.flatnonzero(
        histories.table.runs.is_last | ~states.is_rating(histories.table.state)
    )
    closer = closers[np.searchsorted(closers, rows)]
    outcome, years = (
        histories.table.state[closer],
        (months[histories.table.tick[closer]] - starts) / 12,
    )
    # A sighting that comes a little late still belongs to its year.
    schedule, leeway = histories.schedule, np.full(states.n + 2, 1e-9)
    if schedule is not None:
        leeway[~schedule.dated] = ON_TIME * schedule.interval / (12 * MONTH)
    stops = states.is_rating(outcome)
    year = np.where(
        stops, np.floor(years + leeway[outcome]) + 1, np.ceil(years - leeway[outcome]).clip(1)
    )
    if histories.sampling == "events" and not histories.table.to_last_row:
        year[stops] = np.iinfo(np.int32).max
    followed = np.floor((months[histories.last_seen] - starts) / 12 + 1e-9).astype(np.int64)
    outcome = np.where(stops, states.withdrawn, outcome)
    return Pools(
        scale,
        histories.table.history[rows],
        histories.table.state[rows],
        outcome,
        year.astype(np.int64),
        followed,
    )
