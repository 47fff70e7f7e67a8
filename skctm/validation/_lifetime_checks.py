"""The verdict on the lifetime curves: the pools' default rates, beside their members' own curves.

A *pool* is everyone with a rating at a year end. Its cumulative rate chains each year's rate among
the members that were followed that long, and the model's is chained in the same way.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from skctm._utils import TINY, FloatArray, IntArray, Model, NotApplicableError, counted
from skctm.base import declared, reads_any_column, through_the_cycle
from skctm.inference import static_pools
from skctm.preprocessing import as_frame, as_pairs, date_ticks, rating_codes
from skctm.validation._evidence import Evidence
from skctm.validation._findings import DOUBT, DOUBTFUL, MATERIAL, PASSED, Finding, Part

CURVE_YEARS = (1, 2, 3, 5, 7, 10)  # the horizons at which default curves are shown and tested
_MOST_MEMBERS = 10_000  # of one rating are asked about, which fixes their mean to about 1%
_MOST_DATES = 60  # each takes its own paths of the cycle. With more, the model's base is tested
_YEAR_SLIP = 0.05  # years: a pool that is followed so nearly to an anniversary reaches it


def lifetime(evidence: Evidence) -> Part:
    """Test the model's cumulative default curves against the static pools."""
    if not evidence.is_panel:
        raise NotApplicableError(
            "Static pools need whole histories. Pass the panel in place of pairs."
        )
    if evidence.weighted:
        raise NotApplicableError("Static pools take no weights.")

    def pools_at(level: float) -> pd.DataFrame:
        pools = static_pools(evidence.X, CURVE_YEARS, level=level, **evidence.observation)
        return pools.to_frame().dropna()

    pools = pools_at(0.95)
    if not (pools.index.get_level_values(1) >= 2).any():
        raise NotApplicableError(
            "No issuer is followed for two years, so there is no curve to test."
        )
    curves = _mean_curves(evidence).stack(future_stack=True)
    table = pools.rename(columns={"estimate": "observed"}).assign(model=curves)

    # A curve's points move together, so each rating counts as two tests.
    n_tests = 2 * len(table.index.unique(0)) * evidence.n_segments
    wide = pools_at(1 - 2 * DOUBTFUL / n_tests)
    is_low = (table["model"] < wide["lower"]) & (MATERIAL * table["model"] < table["observed"])
    is_high = (table["model"] > wide["upper"]) & (table["model"] > MATERIAL * table["observed"])
    n_within = table["model"].between(table["lower"], table["upper"]).sum()
    passed = Finding(
        PASSED,
        f"No lifetime curve is clearly off. {n_within} of {len(table)} points lie within the "
        "pools' 95% intervals.",
    )
    finding = _misses(table, is_low, "low") or _misses(table, is_high, "high") or passed
    return Part([finding], {"Lifetime default rates": table})


def _mean_curves(evidence: Evidence) -> pd.DataFrame:
    """Return rating × years: the model's curves for the members of the pools."""
    model = evidence.model
    years = list(CURVE_YEARS)
    declaration = declared(model)
    averages = through_the_cycle(model).default_curve(years)
    if not (
        np.size(declaration.covariates) or declaration.follows_cycle or reads_any_column(model)
    ):
        return averages

    members, _ = as_pairs(evidence.X, None, replace(evidence.reading, freq="YE"))
    members = as_frame(members, [])
    (start, stop), axis = date_ticks(members["date"], members["next_date"])
    months = axis.months()
    followed = np.floor((months[stop].max() - months[start]) / 12 + _YEAR_SLIP).astype(np.int64)
    (rating,), _ = rating_codes(members, ["rating"], model.scale_, quietly=True)
    if members["date"].nunique() > _MOST_DATES:
        model = through_the_cycle(model)

    members = members.drop(columns=["next_date", "next_rating"])
    for code in np.unique(rating[(rating >= 0) & evidence.states.is_rating(rating)]):
        rows = np.flatnonzero(rating == code)
        if len(rows) > _MOST_MEMBERS:
            rows = np.random.default_rng(0).choice(rows, _MOST_MEMBERS, replace=False)
        curve = _chained(model, members.iloc[rows], followed[rows].clip(1, max(years)))
        averages.iloc[code] = curve[np.array(years) - 1]
    return averages


def _chained(model: Model, members: pd.DataFrame, followed: IntArray) -> FloatArray:
    """Return the cumulative rate by year, from each member's curve as far as it was `followed`."""
    defaults = np.zeros(max(CURVE_YEARS))
    at_risk = np.zeros(max(CURVE_YEARS))
    for n_years in np.unique(followed):
        years = np.arange(1, n_years + 1)
        curves = model.default_curve(years, X=members[followed == n_years]).to_numpy()
        before = np.insert(curves[:, :-1], 0, 0.0, axis=1)
        defaults[:n_years] += (curves - before).sum(axis=0)
        at_risk[:n_years] += (1 - before).sum(axis=0)
    return np.asarray(1 - np.cumprod(1 - defaults / at_risk.clip(TINY)))


def _misses(table: pd.DataFrame, is_off: pd.Series, side: str) -> Finding | None:
    """Return a doubt that quotes the furthest of the points that are off, if any is."""
    if not is_off.any():
        return None
    rating, years = (table["model"] - table["observed"]).abs()[is_off].idxmax()
    worst = table.loc[(rating, years)]
    return Finding(
        DOUBT,
        f"Lifetime default rates are too {side} at {is_off.sum()} of {len(table)} "
        f"points. Within {counted(years, 'year')}, {worst['observed']:.1%} of grade "
        f"{rating} defaulted, and the model gives {100 * worst['model']:.3g}%.",
    )
