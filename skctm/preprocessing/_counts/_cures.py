"""Defaults that are over before the next review, which pairs cannot show as they were."""

import numpy as np

from skctm._utils import warn
from skctm.preprocessing._counts._observations import Observations


def warn_of_cures_between_reviews(data: Observations) -> None:
    """For a fit on pairs, which run from a dated default to the next review as if it had lasted."""
    if data.sampling == "reviews" and (share := _share_cured(data)) >= 0.04:
        warn(
            f"About {share:.0%} of the defaults are cured before the next review, but pairs count "
            "them as still in default. This model's chances of being in default may be that much "
            'too high, or more. Use TDSTEstimator or GeneratorEstimator(method="mle"), which '
            "follow the dates, or a scale without cures."
        )


def warn_of_unseen_defaults(data: Observations, period: float) -> None:
    """For one matrix from snapshots. A month is too short to hide a default and its cure."""
    if data.sampling == "snapshots" and period > 0.2 and (share := _share_cured(data)) >= 0.04:
        warn(
            f"About {share:.0%} of the defaults may be cured before the next snapshot, unseen, and "
            "then default_curve is that much too low. GeneratorEstimator and TDSTEstimator infer "
            "them."
        )


def _share_cured(data: Observations) -> float:
    states, pairs = data.states, data.known
    if not states.cures or "first defaults" in data.blocks or data.is_matrix:
        return 0.0
    defaulted = states.is_default(pairs.origin)
    cures = pairs.weight @ (defaulted & states.is_rating(pairs.target))
    if not cures or defaulted.all():
        return 0.0
    interval = np.average(pairs.length, weights=pairs.weight * ~defaulted)
    hazard = interval * cures / (pairs.weight @ (pairs.length * defaulted))
    return float(1 + np.expm1(-hazard) / hazard)
