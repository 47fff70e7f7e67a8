"""Issuers who left without saying when, and what that may do to default rates.

A *leaver* is an issuer that goes for any reason but default. In events, a *spell* is the time from
a row to the next, and is open if no row follows. An open spell is *stale* if it has lasted so long
that its issuer has probably left.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, warn
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._links import Cells, follow_up
from skctm.preprocessing._scheme import Gaps, Observed, quantile
from skctm.preprocessing._table import MONTH, SLIP, Grid
from skctm.scale import States

_HALF_INTERVAL = 0.5  # one who left unseen was at risk for this much of it, on average
_FEW = 10  # fewer leavers raise no doubt
_ENOUGH_FOR_A_RATE = 3 * _FEW

# A spell is old from this multiple of the age by which this share of its rating's spells end.
_OLD_AGE_FACTOR = 1.1
_OLD_AGE_QUANTILE = 0.95
# Old spells are stale if they end at less than this share of the young ones' rate. Real ratings do
# grow steadier with age, so more is asked where leavers are recorded.
_STALE_RATIO = 0.4
_STALE_RATIO_IF_RECORDED = 0.1
_RECORDED_SHARE = 0.01  # of the spells that end: if more end in leaving, leavers are recorded

# A doubt about default rates is worth a warning from this share on.
_MATERIAL = 0.04
_MATERIAL_IF_STALE = 0.75 * _MATERIAL  # the effect of stale ratings is only a lower bound
_MATERIAL_ATTRITION = 2 * _MATERIAL  # a year
_ATTRITION_YEARS = 5  # the horizon for which the warning gives the effect
_TELLING_SHARE = 0.15  # of the defaults: a rating that gives so many decides the default rates
_LARGEST_SHOWN = 0.99  # no rate is 100% too low


def stopped_histories(observed: Observed[Linked], periods: Grid | None) -> dict[str, Cells]:
    """Count the leavers whose time at risk is in doubt, as blocks of cells by name.

    "stopped" holds the histories that simply stop. Its lengths are the time in doubt: years for
    events, and otherwise a share of the interval. "undated" holds withdrawals that are found only
    at a review. The result is empty where neither applies.
    """
    if observed.table.is_pairs or observed.table.to_last_row:
        return {}
    if observed.sampling == "events":
        return {"stopped": _stale_ratings(Gaps.of(observed.table))}
    if observed.schedule is None:
        return {}
    links, weight = observed.table.count_links()
    sightings = follow_up(observed, links, weight)
    blocks = {"stopped": sightings.stopped(periods)}
    withdrawn = observed.states.withdrawn
    if observed.sampling == "reviews" and not observed.schedule.dated[withdrawn]:
        is_withdrawal = sightings.target == withdrawn
        unseen = np.full(len(is_withdrawal), _HALF_INTERVAL)
        blocks["undated"] = sightings.cells(is_withdrawal, sightings.target, unseen, periods)
    return blocks


class _StaleSpells(NamedTuple):
    """The stale spells of one rating: how many, and the years in doubt for each."""

    number: float
    years: float


def _stale_ratings(gaps: Gaps) -> Cells:
    """Return a cell for each rating with stale spells: their number, and mean years in doubt."""
    states = gaps.states
    is_closed = ~gaps.is_open
    is_leaver = is_closed & ~states.is_rating(gaps.target) & ~states.is_default(gaps.target)
    leavers_are_recorded = gaps.count(is_leaver) > _RECORDED_SHARE * gaps.count(is_closed)
    stale_ratio = _STALE_RATIO_IF_RECORDED if leavers_are_recorded else _STALE_RATIO

    by_rating = {}
    for rating, links in gaps.by_rating():
        stale = _stale_spells(gaps.days[links], gaps.weight[links], is_closed[links], stale_ratio)
        if stale is not None:
            by_rating[rating] = stale
    zeros = np.zeros(len(by_rating), dtype=np.int64)
    return Cells(
        origin=np.array(list(by_rating), dtype=np.int64),
        target=np.full_like(zeros, states.withdrawn),
        length=np.array([stale.years for stale in by_rating.values()], dtype=float),
        period=zeros,
        group=zeros,
        weight=np.array([stale.number for stale in by_rating.values()], dtype=float),
    )


def _stale_spells(
    days: IntArray, weight: FloatArray, is_closed: BoolArray, stale_ratio: float
) -> _StaleSpells | None:
    """Measure one rating's stale spells, or return None if it shows none.

    Old open spells are stale if old spells end at less than `stale_ratio` times the rate of young
    ones.
    """
    if weight @ is_closed < _ENOUGH_FOR_A_RATE:
        return None
    old_age = _OLD_AGE_FACTOR * quantile(days, weight * is_closed, _OLD_AGE_QUANTILE) + SLIP
    is_old = days > old_age
    days_young = weight @ np.minimum(days, old_age)
    days_old = weight @ (days - old_age).clip(0.0)

    daily_rate = weight @ (is_closed & ~is_old) / days_young
    expected_ends = daily_rate * days_old
    n_old_ends = weight @ (is_closed & is_old)
    n_stale = weight @ (is_old & ~is_closed)
    are_enough = n_stale >= _FEW and expected_ends >= _ENOUGH_FOR_A_RATE
    if are_enough and n_old_ends < stale_ratio * expected_ends:
        # The time in doubt is that in which the missing ends would have come.
        days_in_doubt = (expected_ends - n_old_ends) / daily_rate
        return _StaleSpells(float(n_stale), float(days_in_doubt / n_stale / (12 * MONTH)))
    return None


def warn_of_leavers(data: Observations, *, on_pairs: bool) -> None:
    """Warn if default rates depend materially on when some issuers left.

    `on_pairs` says that the fit uses only the pairs, and not the exact dates.
    """
    states = data.states
    if states.default is None or data.is_matrix:
        return
    on_pairs = on_pairs or data.sampling == "snapshots"
    pairs = data.pairs
    no_cells = pairs.take(slice(0))
    is_default = states.is_default(pairs.target) & states.is_rating(pairs.origin)
    defaults = _by_origin(pairs, is_default, states)

    stopped = data.blocks.get("stopped", no_cells)
    if data.sampling == "events":
        _warn_of_stale_ratings(data, stopped, defaults)
        stopped = no_cells
    if on_pairs:
        withdrawn = pairs.take(~states.is_state(pairs.target))
    else:
        withdrawn = data.blocks.get("undated", no_cells)

    # The intervals in doubt, as a share of those that count.
    intervals: FloatArray
    if "intervals" in data.blocks and not on_pairs:  # the pairs may be thinned, and these are not
        intervals = _by_origin(data.blocks["intervals"], 1.0, states) + defaults
    else:
        intervals = _by_origin(pairs, states.is_state(pairs.target), states)
    after_stopping = _by_origin(stopped, stopped.length if on_pairs else _HALF_INTERVAL, states)
    before_withdrawal = _by_origin(withdrawn, _HALF_INTERVAL, states)
    effect_of_stopped = _largest_share(after_stopping, intervals, defaults)
    effect_of_withdrawn = _largest_share(before_withdrawal, intervals, defaults)

    effect = effect_of_stopped + effect_of_withdrawn
    n_leavers = stopped.weight.sum() + withdrawn.weight.sum()
    if effect < _MATERIAL or n_leavers < _FEW:
        _warn_of_attrition(data, stopped)
        return
    if effect_of_stopped > effect_of_withdrawn:
        who, remedy = _describe_stopped(stopped)
    else:
        who, remedy = _describe_withdrawn(withdrawn)
    if on_pairs:
        treatment = (
            "They are left out, while defaults in the same intervals count, so default rates may "
            f"be {effect:.0%} too high."
        )
    else:
        treatment = (
            "Each counts as at risk for half an interval, so default rates may be "
            f"{effect:.0%} too high or too low."
        )
    warn(f"{who}. {treatment} {remedy}")


def _describe_stopped(stopped: Cells) -> tuple[str, str]:
    """Return a warning's two parts for stopped histories: who they are, and the remedy."""
    n_stopped = stopped.weight.sum()
    who = f"{n_stopped:,.0f} histories stop without a default, exit or withdrawal"
    # Only those who are missing from an incomplete last round have a whole interval in doubt.
    n_in_last_round = stopped.weight @ (stopped.length == 1)
    if n_in_last_round > n_stopped / 2:
        remedy = (
            "Most stop just before the last date: if its rows are incomplete, pass an earlier end."
        )
    else:
        remedy = (
            'If they were simply followed no further, pass end="last". If they were repaid, '
            'use RatingScale(..., vanished="Prepaid"). If they left otherwise, give '
            "each an NR row on that day, and date the defaults too."
        )
    return who, remedy


def _describe_withdrawn(withdrawn: Cells) -> tuple[str, str]:
    """Return a warning's two parts for withdrawals: who they are, and the remedy."""
    who = f"{withdrawn.weight.sum():,.0f} pairs end in a withdrawal"
    remedy = (
        "If these loans were repaid, name their symbol in RatingScale(..., exits=[...]). "
        "Otherwise fit TDSTEstimator or GeneratorEstimator on histories in which defaults and "
        "withdrawals are dated."
    )
    return who, remedy


def _warn_of_stale_ratings(data: Observations, stale: Cells, defaults: FloatArray) -> None:
    """Warn if stale spells add enough time at risk to lower default rates materially.

    In events, an issuer that left without a row stays at risk to the end of observation.
    """
    years = _by_origin(data.pairs, data.pairs.length, data.states)
    years_in_doubt = _by_origin(stale, stale.length, data.states)
    effect = _largest_share(years_in_doubt, years, defaults)
    if effect >= _MATERIAL_IF_STALE:
        shown = min(effect, _LARGEST_SHOWN)
        warn(
            f"About {stale.weight.sum():,.0f} histories have been silent far longer than "
            "their ratings last, so they seem to have left without a row. They count as at "
            f"risk to the end, which makes default rates at least {shown:.0%} too "
            "low. Give each an NR row or an end_date or, if ratings are confirmed regularly, "
            'pass end="last".'
        )


def _warn_of_attrition(data: Observations, stopped: Cells) -> None:
    """Warn if so many histories stop each year that long-term default rates may be too high.

    Even if it is known when loans left, a repaid loan can no longer default, whereas the model
    describes issuers that never leave.
    """
    n_left = stopped.weight @ (stopped.length < 1)  # but for those of an incomplete last round
    if n_left < _ENOUGH_FOR_A_RATE:
        return
    years = sum(cells.weight @ cells.length for cells in data.likelihood_cells)
    rate = n_left / years
    if rate >= _MATERIAL_ATTRITION:
        # At a steady default rate, defaults are in proportion to the mean share that stays.
        mean_share_staying = exprel(-_ATTRITION_YEARS * rate)
        excess = 1 / mean_share_staying - 1
        warn(
            f"{n_left:,.0f} histories stop without a default, exit or withdrawal, about "
            f"{-np.expm1(-rate):.0%} a year. The model describes issuers that never leave, so if "
            f"these loans were repaid, five-year default rates are roughly {excess:.0%} too high. "
            'Name that exit in RatingScale(..., vanished="Prepaid"). If they '
            'were simply followed no further, pass end="last".'
        )


def _largest_share(in_doubt: FloatArray, total: FloatArray, defaults: FloatArray) -> float:
    """Return the largest `in_doubt / total` among the ratings that give many of the defaults.

    All three arrays are by state.
    """
    is_telling = (defaults >= _TELLING_SHARE * defaults.sum()) | (defaults == defaults.max())
    shares = in_doubt / total.clip(TINY)
    return float(shares[is_telling & (defaults > 0)].max(initial=0.0))


def _by_origin(cells: Cells, factor: float | BoolArray | FloatArray, states: States) -> FloatArray:
    """For each state, the weighted sum of a factor over the cells that start from it."""
    return np.bincount(cells.origin, cells.weight * factor, states.n).astype(float)
