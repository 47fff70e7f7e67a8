"""Defaults that are over before the next review, which pairs cannot show as they were."""

import numpy as np

from skctm._utils import warn
from skctm.preprocessing._counts._observations import Observations

_MATERIAL_SHARE = 0.04  # of the defaults: so many are worth a warning
_LONG_PERIOD = 0.2  # years: between a month and a quarter


def warn_of_cures_between_reviews(data: Observations) -> None:
    """Warn, for a fit on pairs, if many defaults are cured before the next review.

    A pair runs from a dated default on to the next review, as if the default had lasted.
    """
    if data.sampling != "reviews":
        return
    share = _share_cured(data)
    if share >= _MATERIAL_SHARE:
        warn(
            f"About {share:.0%} of the defaults are cured before the next review, but pairs count "
            "them as still in default. This model's chances of being in default may be that much "
            'too high, or more. Use TDSTEstimator or GeneratorEstimator(method="mle"), which '
            "follow the dates, or a scale without cures."
        )


def warn_of_unseen_defaults(data: Observations, period: float) -> None:
    """Warn, for one matrix from snapshots, if many defaults may be cured before they are seen.

    `period` is in years. A period of a month or two is too short to hide a default and its cure.
    """
    if data.sampling != "snapshots" or period <= _LONG_PERIOD:
        return
    share = _share_cured(data)
    if share >= _MATERIAL_SHARE:
        warn(
            f"About {share:.0%} of the defaults may be cured before the next snapshot, unseen, and "
            "then default_curve is that much too low. GeneratorEstimator and TDSTEstimator infer "
            "them."
        )


def _share_cured(data: Observations) -> float:
    """The share of the defaults that are cured by the end of the interval in which they fall.

    If they fall evenly within it, and h is the rate of cure per interval, it is 1 - (1 - e^-h) / h.
    """
    states = data.states
    if not states.cures or "first defaults" in data.blocks or data.is_matrix:
        return 0.0
    pairs = data.known
    from_default = states.is_default(pairs.origin)
    n_cures = pairs.weight @ (from_default & states.is_rating(pairs.target))
    if not n_cures or from_default.all():
        return 0.0
    interval = np.average(pairs.length, weights=pairs.weight * ~from_default)
    years_in_default = pairs.weight @ (pairs.length * from_default)
    cure_rate = interval * n_cures / years_in_default
    return float(1 + np.expm1(-cure_rate) / cure_rate)
