"""The agencies' table of observed cumulative default rates."""

from typing import NamedTuple

import numpy as np

from skctm._utils import (
    BoolArray,
    DateLike,
    FloatArray,
    IntArray,
    NotApplicableError,
    Numbers,
    TableLike,
    binomial_bounds,
    check_amounts,
    check_choice,
    check_level,
)
from skctm.base import label_curve
from skctm.inference._results import Intervals
from skctm.preprocessing import ObservationScheme, Reading, form_pools
from skctm.scale import ScaleLike, states_of

_NO_VARIANCE = 1e-24  # a standard error of 1e-12 is only rounding


class _Members(NamedTuple):
    """The members of one rating's pools."""

    years_at_risk: IntArray
    defaulted: BoolArray
    """Whether each member defaulted in its last year at risk."""
    issuer: IntArray

    def until(self, horizon: int) -> "_Members":
        """Return these members, followed for no more than `horizon` years."""
        defaulted = self.defaulted & (self.years_at_risk <= horizon)
        return _Members(np.minimum(self.years_at_risk, horizon), defaulted, self.issuer)


def static_pools(
    panel: TableLike,
    years: Numbers,
    *,
    withdrawn: str = "censor",
    level: float = 0.95,
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: DateLike | None = None,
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
    level = check_level(level)
    horizons = check_amounts("years", years, positive=True)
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

    # A default is at risk in its own year, and one who is censored only until the year before.
    defaulted = states.is_default(pools.outcome) & (pools.year <= pools.followed)
    last_year = np.where(defaulted, pools.year, pools.followed)
    if withdrawn == "censor":
        last_year = np.where(pools.outcome == states.withdrawn, pools.year - 1, last_year)
    years_at_risk = np.minimum(last_year, pools.followed).clip(0)

    estimate = np.empty((states.n_ratings, len(horizons)))
    lower = np.empty_like(estimate)
    upper = np.empty_like(estimate)
    for rating in range(states.n_ratings):
        has_rating = pools.rating == rating
        _, issuer = np.unique(pools.history[has_rating], return_inverse=True)
        members = _Members(years_at_risk[has_rating], defaulted[has_rating], issuer)
        for column, horizon in enumerate(horizons.astype(int).tolist()):
            rate, n_effective = _cumulative_rate(members.until(horizon), horizon)
            effective_defaults = np.nan_to_num(rate) * np.array(n_effective)
            cell = (rating, column)
            estimate[cell] = rate
            lower[cell], upper[cell] = binomial_bounds(effective_defaults, n_effective, level)
    return Intervals(
        estimate=label_curve(estimate, pools.scale, years),
        lower=label_curve(lower, pools.scale, years),
        upper=label_curve(upper, pools.scale, years),
        level=level,
        method="exact binomial, on the effective number of issuers",
    )


def _cumulative_rate(members: _Members, horizon: int) -> tuple[float, float]:
    """Return the cumulative default rate at `horizon`, and the effective number of issuers.

    The effective number m is how many independent issuers would give a rate as precise. Survival is
    S = Π (1 - d / n) over the years, where d of the n members at risk default, and m solves
    variance = S (1 - S) / m. If no survivor was followed to the horizon, the result is (NaN, 0),
    unless survival has already fallen to 0.
    """
    years_at_risk, defaulted, issuer = members
    longest = int(years_at_risk.max(initial=0))
    # By year, from the first.
    n_in_last_year = np.bincount(years_at_risk)[1:]
    n_at_risk = np.flip(np.flip(n_in_last_year).cumsum())
    n_defaults = np.bincount(years_at_risk[defaulted], minlength=longest + 1)[1:]
    survival = float(np.prod(1 - n_defaults / n_at_risk)) if longest else 1.0
    if longest < horizon and survival > 0:
        return np.nan, 0.0

    if 0 < survival < 1:
        variance = survival**2 * _variance_of_log_survival(members, n_at_risk, n_defaults)
        if variance > _NO_VARIANCE:
            n_effective = min(survival * (1 - survival) / variance, n_at_risk[0])
            return 1 - survival, n_effective
    # Without a variance to go by, count the stretches of this length that do not overlap.
    has_outcome = (years_at_risk == longest) | defaulted
    stretches_by_issuer = np.bincount(issuer[has_outcome])
    return 1 - survival, float(np.ceil(stretches_by_issuer / longest).sum())


def _variance_of_log_survival(
    members: _Members, n_at_risk: IntArray, n_defaults: IntArray
) -> float:
    """Return the variance of ln S, the log of survival, allowing for issuers in several pools.

    Members' influences on ln S are summed by issuer, squared and added. A member's influence is the
    sum, over its years at risk, of (its default, 0 or 1, less the year's rate) / (n - d). Here n is
    `n_at_risk` and d is `n_defaults`, both by year from the first.
    """
    # By year, from year 0, in which nobody is at risk.
    per_survivor: FloatArray = np.append(0.0, 1 / (n_at_risk - n_defaults))
    default_rate = np.append(0.0, n_defaults / n_at_risk)
    expected_by_year = (default_rate * per_survivor).cumsum()
    observed = members.defaulted * per_survivor[members.years_at_risk]
    influence = observed - expected_by_year[members.years_at_risk]
    return float(np.square(np.bincount(members.issuer, influence)).sum())
