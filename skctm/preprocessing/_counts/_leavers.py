"""Issuers who left without saying when, and what that may do to default rates."""

from typing import Any

import numpy as np
from scipy.special import exprel

from skctm._utils import FloatArray, warn
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._links import Cells, follow_up
from skctm.preprocessing._scheme import Gaps, Observed, quantile
from skctm.preprocessing._table import MONTH, SLIP, Grid
from skctm.scale import States

# A doubt about default rates is worth a warning from this share on.
_MATERIAL = 0.04
_FEW = 10


def stopped_histories(observed: Observed[Linked], periods: Grid | None) -> dict[str, Cells]:
    """The block "stopped": histories that simply stop, each with the time that is in doubt."""
    if observed.table.is_pairs or observed.table.to_last_row:
        return {}
    if observed.sampling == "events":
        return {"stopped": _stale_ratings(Gaps.of(observed.table), observed.table.open)}
    if observed.schedule is None:
        return {}
    followed = follow_up(observed, *observed.table.count_links())
    blocks = {"stopped": followed.stopped(periods)}
    if observed.sampling == "reviews" and not observed.schedule.dated[observed.states.withdrawn]:
        withdrawn, half = (
            followed.target == observed.states.withdrawn,
            np.full(len(followed.days), 0.5),
        )
        blocks["undated"] = followed.cells(withdrawn, followed.target, half, 1.0, periods)
    return blocks


def _stale_ratings(gaps: Gaps, open_target: int) -> Cells:
    """Open spells of an age at which hardly any end, with their years past that age."""
    states, found = gaps.states, []
    ends = gaps.target != open_target
    records_leavers = gaps.count(
        ends & ~states.is_rating(gaps.target) & ~states.is_default(gaps.target)
    )
    bounds = np.searchsorted(gaps.origin, np.arange(states.n_ratings + 1))
    for rating, links in enumerate(map(slice, bounds[:-1], bounds[1:])):
        days, weight, closed = gaps.days[links], gaps.weight[links], ends[links]
        if weight @ closed < 3 * _FEW:
            continue
        age = 1.1 * quantile(days, weight * closed, 0.95) + SLIP
        old, past = days > age, (days - age).clip(0.0)
        rate = weight @ (closed & ~old) / (weight @ np.minimum(days, age))
        expected, late = rate * (weight @ past), weight @ (closed & old)
        # Real ratings do grow steadier with age, so ask for more where leavers are recorded.
        share = 0.1 if records_leavers > 0.01 * gaps.count(ends) else 0.4
        stale = weight @ (old & ~closed)
        if stale >= _FEW and expected >= 3 * _FEW and late < share * expected:
            found.append((rating, (expected - late) / rate / stale / (12 * MONTH), stale))
    origin, years, number = np.reshape(found, (-1, 3)).T
    zeros = np.zeros(len(origin), dtype=np.int64)
    return Cells(origin.astype(np.int64), zeros + states.withdrawn, years, zeros, zeros, number)


def warn_of_leavers(data: Observations, *, on_pairs: bool) -> None:
    """Warn if the fit's default rates hang on when some issuers left. It may use only the pairs."""
    states, pairs = data.states, data.pairs
    if states.default is None or data.is_matrix:
        return
    on_pairs = on_pairs or data.sampling == "snapshots"
    defaults = _by_origin(
        pairs, states.is_default(pairs.target) & states.is_rating(pairs.origin), states
    )
    none = pairs.take(slice(0))
    stopped = data.blocks.get("stopped", none)
    withdrawn = (
        pairs.take(~states.is_state(pairs.target)) if on_pairs else data.blocks.get("undated", none)
    )

    def effect(doubtful: FloatArray, total: FloatArray) -> float:
        """The largest share in doubt, among the ratings that give a good part of the defaults."""
        telling = (defaults >= 0.15 * defaults.sum()) | (defaults == defaults.max())
        return float((doubtful / total.clip(1e-300))[telling & (defaults > 0)].max(initial=0.0))

    if data.sampling == "events":
        years = _by_origin(pairs, pairs.length, states)
        if (size := effect(_by_origin(stopped, stopped.length, states), years)) >= 0.75 * _MATERIAL:
            warn(
                f"About {stopped.weight.sum():,.0f} histories have been silent far longer than "
                "their ratings last, so they seem to have left without a row. They count as at "
                f"risk to the end, which makes default rates at least {min(size, 0.99):.0%} too "
                "low. Give each an NR row or an end_date or, if ratings are confirmed regularly, "
                'pass end="last".'
            )
        stopped = none
    sizes = _by_origin(pairs, states.is_state(pairs.target), states)
    if not on_pairs:  # the pairs may be thinned, and the reviews are not
        sizes = (
            _by_origin(data.blocks["intervals"], 1.0, states) + defaults
            if data.sampling == "reviews"
            else sizes
        )
    silent = effect(_by_origin(stopped, stopped.length if on_pairs else 0.5, states), sizes)
    recorded = effect(_by_origin(withdrawn, 0.5, states), sizes)
    if silent + recorded < _MATERIAL or stopped.weight.sum() + withdrawn.weight.sum() < _FEW:
        _warn_of_attrition(data, stopped)
        return
    ragged = stopped.weight @ (stopped.length == 1) > stopped.weight.sum() / 2
    if silent > recorded:
        who = f"{stopped.weight.sum():,.0f} histories stop without a default, exit or withdrawal"
        remedy = (
            "Most stop just before the last date: if its rows are incomplete, pass an earlier end."
            if ragged
            else 'If they were simply followed no further, pass end="last". If they were repaid, '
            'use RatingScale(..., vanished="Prepaid"). If they left otherwise, give '
            "each an NR row on that day, and date the defaults too."
        )
    else:
        who = f"{withdrawn.weight.sum():,.0f} pairs end in a withdrawal"
        remedy = (
            "If these loans were repaid, name their symbol in RatingScale(..., exits=[...]). "
            "Otherwise fit TDSTEstimator or GeneratorEstimator on histories in which defaults and "
            "withdrawals are dated."
        )
    treatment = (
        "They are left out, while defaults in the same intervals count, so default rates may be "
        f"{silent + recorded:.0%} too high."
        if on_pairs
        else "Each counts as at risk for half an interval, so default rates may be "
        f"{silent + recorded:.0%} too high or too low."
    )
    warn(f"{who}. {treatment} {remedy}")


def _warn_of_attrition(data: Observations, stopped: Cells) -> None:
    """A tape leaves no doubt about when loans left, but those that repaid can default no more."""
    n_left = stopped.weight @ (stopped.length < 1)
    years = sum(cells.weight @ cells.length for cells in data.likelihood_cells)
    if n_left >= 3 * _FEW and (rate := n_left / years) >= 2 * _MATERIAL:
        excess = 1 / exprel(-5 * rate) - 1  # at a steady default rate
        warn(
            f"{n_left:,.0f} histories stop without a default, exit or withdrawal, about "
            f"{-np.expm1(-rate):.0%} a year. The model describes issuers that never leave, so if "
            f"these loans were repaid, five-year default rates are roughly {excess:.0%} too high. "
            'Name that exit in RatingScale(..., vanished="Prepaid"). If they '
            'were simply followed no further, pass end="last".'
        )


def _by_origin(cells: Cells, factor: Any, states: States) -> FloatArray:
    return np.bincount(cells.origin, cells.weight * factor, states.n).astype(float)
