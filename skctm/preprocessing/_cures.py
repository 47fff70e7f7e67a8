"""Defaults that are over before the next review, which pairs cannot show as they were."""

import numpy as np

from skctm._utils import warn
from skctm.preprocessing._observations import Observations


def warn_of_cures_between_reviews(data: Observations) -> None:
    """For a fit on pairs, which run from a dated default to the next review as if it had lasted."""
    states, pairs = data.states, data.known
    if data.sampling != "reviews" or not states.cures or "first defaults" in data.blocks:
        return
    defaulted = states.is_default(pairs.origin)
    cures = pairs.weight @ (defaulted & states.is_rating(pairs.target))
    if not cures or defaulted.all():
        return
    interval = np.average(pairs.length, weights=pairs.weight * ~defaulted)
    hazard = interval * cures / (pairs.weight @ (pairs.length * defaulted))
    if (share := 1 + np.expm1(-hazard) / hazard) >= 0.04:
        warn(
            f"About {share:.0%} of the defaults are cured before the next review, but pairs count "
            "them as still in default. This model's chances of default may be that much too high, "
            'or more. Use TDSTEstimator or GeneratorEstimator(method="mle"), which follow the '
            "dates, or a scale without cures."
        )
