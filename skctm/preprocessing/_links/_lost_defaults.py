"""Warnings of defaults that pairs on a grid miss, or count without their survivors."""

import numpy as np

from skctm._utils import IntArray, counted, warn
from skctm.preprocessing._histories import Histories
from skctm.preprocessing._links._periods import GridPairs, whole_periods
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import Grid, Times

# A row that comes within this share of a period is between its ends, and not a little early.
_EARLY_SHARE = 0.8
# So many defaults may skip such rows without a warning: this share of all, or this number.
_SKIPPING_SHARE = 0.01
_FEW_SKIPPING = 4
_LATE_SHARE = 0.2  # of the defaults: the loss of more to an unfinished period is worth a warning
_SHOWN_SHARE = 0.95  # of the defaults: if pairs show fewer, cures hide enough for a warning


def warn_of_skipped_rows(
    observed: Observed[Histories], grid: Grid, pairs: GridPairs, rows: IntArray, start: Times
) -> None:
    """Warn if many pairs that end in default pass over a review between period ends.

    An issuer whose reviews move off the period ends makes a pair again only if it defaults, which
    raises default rates. `rows` and `start` give each pair's first row and start time.
    """
    table = observed.table
    next_tick = table.runs.following(table.tick, -1)[rows]
    years_to_next_row = start.in_years(table.times[next_tick] - start.values)
    has_row_between = years_to_next_row < _EARLY_SHARE * grid.years
    spans_several_periods = pairs.stop - pairs.start > 1
    is_default = observed.states.is_default(pairs.outcome)
    n_defaults = is_default.sum()
    n_skipping = int((is_default & has_row_between & spans_several_periods).sum())
    if n_skipping > max(_SKIPPING_SHARE * n_defaults, _FEW_SKIPPING):
        warn(
            f"{counted(n_skipping, 'pair')} that end in default, {n_skipping / n_defaults:.0%} of "
            f"all, skip reviews that fall between the ends of freq={grid.freq!r}. Survivors with "
            "such reviews make no pair, so default rates come out too high. Fit "
            "make_transitions(panel, freq=None), which joins each row to the next."
        )


def warn_of_late_defaults(observed: Observed[Histories], grid: Grid | None) -> None:
    """Warn if many defaults come after the last whole period, and so are in no pair.

    This concerns only events, since a file of changes seldom ends on a period's last day.
    """
    if grid is None or observed.sampling != "events":
        return
    links = observed.table.links()
    states = observed.states
    is_default = states.is_rating(links.origin) & states.is_default(links.target)
    default_times = observed.table.times[links.stop[is_default]]
    end_position = grid.position(observed.axis[-1:], snap=True)
    last_period_end = grid.times(np.floor(end_position).astype(np.int64))
    n_defaults = len(default_times)
    n_late = int((default_times > last_period_end.values).sum())
    # Survivors are left out alike, so this biases nothing. It matters where defaults are few.
    if n_late > _LATE_SHARE * n_defaults:
        warn(
            f"No pair has the {counted(n_late, 'default')} after {last_period_end.show()}, "
            f"of {n_defaults:,} in all, since the rows stop before that period ends. If the "
            "ratings are known to its end, pass that date as end."
        )


def warn_of_hidden_defaults(observed: Observed[Histories], grid: Grid | None) -> None:
    """Warn if many defaults are cured within their period, so that no pair shows them."""
    if grid is None or not observed.table.scale.cures:
        return
    n_shown = _defaults_in_pairs(observed, grid)
    n_defaults = _defaults_in_pairs(observed.without_cures(), grid)
    if n_shown < _SHOWN_SHARE * n_defaults:
        warn(
            f"{n_defaults - n_shown:,.0f} of {n_defaults:,.0f} defaults are over by the end of "
            "their period, so no pair shows them. A generator allows for that, but a cohort's "
            "default curve would be too low: fit it on the panel, or use a shorter freq."
        )


def _defaults_in_pairs(observed: Observed[Histories], grid: Grid) -> float:
    """The weight of the pairs on a grid that go from a rating to default."""
    links, weight = observed.table.count_links(places=observed.on_grid(grid))
    origin, *_ = links
    pairs = whole_periods(observed, grid, links)
    states = observed.states
    is_default = states.is_rating(origin[pairs.link]) & states.is_default(pairs.outcome)
    return float(weight[pairs.link] @ is_default)
