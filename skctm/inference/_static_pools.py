"""The agencies' table of observed cumulative default rates."""

from typing import Any

import numpy as np

from skctm._utils import (
    BoolArray,
    IntArray,
    NotApplicableError,
    binomial_bounds,
    check_amounts,
    check_choice,
    check_level,
)
from skctm.base import label_curve
from skctm.inference._results import Intervals
from skctm.preprocessing import ObservationScheme, Reading, form_pools
from skctm.scale import ScaleLike, states_of


def static_pools(
    panel: Any,
    years: Any,
    *,
    withdrawn: str = "censor",
    level: float = 0.95,
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: Any = None,
) -> Intervals:
    """Give the share of each rating's issuers that was seen to default within so many years.

    A pool is everyone with a rating at a year end. Each year's conditional rate is all pools'
    defaults in that year over their survivors, and these are chained. No model stands behind the
    result, so it is the direct check of a lifetime default curve.

    Parameters
    ----------
    panel : DataFrame
        Rating histories with `id`, `date` and `rating`.
    years : int or array-like
        The horizons, in whole years.
    withdrawn : {"censor", "keep"}, default="censor"
        Leave a withdrawn issuer out from the year in which it goes, as the models do; or keep it as
        a survivor, as S&P does. An issuer that takes an exit is always kept: it cannot default.
    level : float, default=0.95
        The coverage of each interval. An issuer that is in many pools counts as one observation.
    scale, sampling, end
        As in `skctm.preprocessing.make_transitions`.

    Returns
    -------
    Intervals
        `estimate`, `lower` and `upper`, as rating × years. Where no pool was followed that long,
        the estimate is NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> panel = pd.DataFrame({"id": [1, 2, 2], "date": [0, 0, 1.5], "rating": ["B", "B", "D"]})
    >>> static_pools(panel, [1, 2], sampling="events", end=2).estimate.loc[["B"]]
    years      1      2
    rating
    B       0.25  0.625
    """
    check_choice("withdrawn", withdrawn, ("censor", "keep"))
    level, horizons = check_level(level), check_amounts("years", years, positive=True)
    if not len(horizons) or (horizons % 1).any():
        raise ValueError(f"years must be whole numbers, such as [1, 5, 10], not {years!r}.")
    pools = form_pools(panel, Reading(scale, sampling, end))
    states = states_of(pools.scale)
    if states.default is None:
        raise NotApplicableError(
            "This scale has no default state. Pass scale=RatingScale(..., default=...)."
        )
    if not (pools.followed > 0).any():
        raise NotApplicableError(
            "No pool is followed for a whole year. Give a later end, or a longer panel."
        )
    defaulted = states.is_default(pools.outcome) & (pools.year <= pools.followed)
    censored = (pools.outcome == states.withdrawn) & (withdrawn == "censor")
    at_risk = np.select([defaulted, censored], [pools.year, pools.year - 1], pools.followed)
    at_risk = np.minimum(at_risk, pools.followed).clip(0)

    curves = np.empty((3, states.n_ratings, len(horizons)))
    for rating in range(states.n_ratings):
        members = pools.rating == rating
        issuer = np.unique(pools.history[members], return_inverse=True)[1]
        for column, horizon in enumerate(horizons.astype(int).tolist()):
            within = defaulted[members] & (at_risk[members] <= horizon)
            rate, size = _chained(np.minimum(at_risk[members], horizon), within, issuer, horizon)
            bounds = binomial_bounds(np.nan_to_num(rate) * np.array(size), size, level)
            curves[:, rating, column] = rate, *bounds
    estimate, lower, upper = (label_curve(curve, pools.scale, years) for curve in curves)
    return Intervals(
        estimate, lower, upper, level, "exact binomial, on the effective number of issuers"
    )


def _chained(
    at_risk: IntArray, defaulted: BoolArray, issuer: IntArray, horizon: int
) -> tuple[float, float]:
    """The cumulative rate, and the number of independent issuers that would be as precise."""
    longest = int(at_risk.max(initial=0))
    base = np.bincount(at_risk)[::-1].cumsum()[::-1][1:]
    defaults = np.bincount(at_risk[defaulted], minlength=longest + 1)[1:]
    survival = float(np.prod(1 - defaults / base)) if longest else 1.0
    if longest < horizon and survival > 0:
        return np.nan, 0.0
    # Without a variance to go by, count the stretches of this length that do not overlap.
    stretches = np.bincount(issuer[(at_risk == longest) | defaulted])
    size = float(np.ceil(stretches / longest).sum())
    if 0 < survival < 1:
        # Each member's pull on ln(survival), summed by issuer before it is squared.
        unit = np.append(0.0, 1 / (base - defaults))
        pull = (
            defaulted * unit[at_risk] - (np.append(0.0, defaults / base) * unit).cumsum()[at_risk]
        )
        variance = survival**2 * np.square(np.bincount(issuer, pull)).sum()
        size = min(survival * (1 - survival) / variance, base[0]) if variance > 1e-24 else size
    return 1 - survival, size
