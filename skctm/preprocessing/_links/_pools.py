"""Static pools: everyone who is rated at a year end, followed until its spell ends.

A spell is an unbroken run of ratings. A default, an exit, a withdrawal or the last row ends it.
"""

from typing import NamedTuple

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, TableLike
from skctm.preprocessing._histories import Histories, is_pairs
from skctm.preprocessing._links._periods import grid_for_pairs
from skctm.preprocessing._links._reviews import ON_TIME
from skctm.preprocessing._scheme import Observed, Reading, observe_histories
from skctm.preprocessing._table import MONTH, expand, warn_of
from skctm.scale import RatingScale

_ROUNDING = 1e-9  # years: keeps what happens on an anniversary in the year that ends then
_NEVER = np.iinfo(np.int32).max


class Pools(NamedTuple):
    """One entry for each member of each pool. Years are counted from 1, from its pool's date."""

    scale: RatingScale
    history: IntArray
    rating: IntArray
    outcome: IntArray
    """The code of what ended its spell. One that stopped without a word counts as withdrawn."""
    year: IntArray
    """The year in which the spell ended, or `_NEVER` if its rating holds to the end."""
    followed: IntArray
    """The whole years for which its pool was observed."""


def form_pools(panel: TableLike, reading: Reading) -> Pools:
    """Form a pool at each year end or, if issuers are seen on their own dates, at each review."""
    if is_pairs(panel):
        raise ValueError(
            "Pairs do not follow an issuer for years. Pass the panel that they came from."
        )
    observed = observe_histories(panel, reading)
    warn_of(observed.doubts)
    scale = observed.table.scale
    observed = observed.without_cures()
    table = observed.table
    months = observed.months
    rows, start_months = _members(observed)

    # A member's spell ends at the first row from its own on that is no rating, or is the last.
    closing_rows = np.flatnonzero(table.runs.is_last | ~table.states.is_rating(table.state))
    closing_row = closing_rows[np.searchsorted(closing_rows, rows)]
    last_state = table.state[closing_row]
    spell_years = (months[table.tick[closing_row]] - start_months) / 12
    just_stops = table.states.is_rating(last_state)

    years_observed = (months[observed.last_seen] - start_months) / 12
    return Pools(
        scale=scale,
        history=table.history[rows],
        rating=table.state[rows],
        outcome=np.where(just_stops, table.states.withdrawn, last_state),
        year=_year_of_outcome(observed, last_state, spell_years, just_stops),
        followed=np.floor(years_observed + _ROUNDING).astype(np.int64),
    )


def _members(observed: Observed[Histories]) -> tuple[IntArray, FloatArray]:
    """Return each pool member's row in the histories, and its pool's date in calendar months."""
    table = observed.table
    grid = grid_for_pairs(observed, observed.grid("YE"))
    if grid is None:
        rows = table.links().row
        return rows, observed.months[table.tick[rows]]

    places = observed.on_grid(grid)
    links = table.links(places)
    n_pools = (np.minimum(links.stop, places.last) - links.start).clip(0)
    if observed.sampling != "events":  # a rating is known only on its own date
        n_pools = n_pools.clip(max=1)
    link, nth = expand(n_pools)
    point = links.start[link] + nth + places.first
    return links.row[link], point * grid.step + grid.offset


def _year_of_outcome(
    observed: Observed[Histories],
    last_state: IntArray,
    spell_years: FloatArray,
    just_stops: BoolArray,
) -> IntArray:
    """Return the year, counted from 1, in which each member's spell ends.

    This is the year of the spell's last row. If the history `just_stops` at a rating, it is the
    first year in which the issuer is not seen or, where ratings hold to the end, `_NEVER`.
    """
    # A sighting that comes a little late still belongs to its year.
    leeway_by_code = np.full(observed.states.n + 2, _ROUNDING)
    schedule = observed.schedule
    if schedule is not None:
        leeway_by_code[~schedule.dated] = ON_TIME * schedule.interval / (12 * MONTH)
    leeway = leeway_by_code[last_state]

    year = np.ceil(spell_years - leeway).clip(1)
    if observed.sampling == "events" and not observed.table.to_last_row:
        year[just_stops] = _NEVER  # the rating holds to the end of observation
    else:
        year[just_stops] = np.floor(spell_years[just_stops] + leeway[just_stops]) + 1
    return np.asarray(year, dtype=np.int64)
