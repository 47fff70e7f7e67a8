"""The covariance of a logit's coefficients, allowing for the shock that a period's loans share.

With information H and a gradient sₜ from each period, period t moves the estimate by uₜ = H⁻¹ sₜ.
The covariance is Σ uₜ uₜᵀ and, where shocks last, Newey and West's weighted sum over the pairs of
nearby periods too (Driscoll and Kraay, 1998). With few periods that can be too small by chance, so
no variance is let fall below that for independent loans, H⁻¹.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skctm._fitting import Covariance, LogitFit
from skctm._utils import TINY, FloatArray

_FEWEST_SPARE_PERIODS = 2  # beyond one for the intercept and one for each macro series
_BANDWIDTH_FACTOR = 1.1447  # Andrews (1991), for Newey and West's weights
_MOST_PERSISTENCE = 0.97  # the cap that Andrews and Monahan (1992) put on the autocorrelation
_LONGEST_SHARE = 0.25  # of the periods: a longer sum of products is mostly noise


@dataclass(frozen=True)
class Errors:
    """What the errors need, with the parameters of one state after those of another."""

    information: list[FloatArray]
    """Each state's own."""
    scores: FloatArray
    """Period × parameter."""
    n_series: int

    @classmethod
    def of(cls, fits: list[LogitFit], n_series: int) -> "Errors":
        """Collect the fits of the states."""
        scores = np.hstack([fit.scores for fit in fits]) if fits else np.zeros((0, 0))
        return cls([fit.information for fit in fits], scores[scores.any(axis=1)], n_series)

    @property
    def freedom(self) -> float:
        """The errors' degrees of freedom. It is infinite if periods are too few to be used."""
        n_spare = len(self.scores) - 1 - self.n_series
        return n_spare if n_spare >= _FEWEST_SPARE_PERIODS else np.inf

    def covariance(self, derivatives: FloatArray, is_intercept: Any) -> FloatArray:
        """Return the covariance of quantities with `derivatives`, which are parameter × quantity.

        `is_intercept` marks those among the parameters. A quantity that the data does not identify
        has an infinite variance.
        """
        if not self.information:
            return np.zeros((0, 0))
        plain = Covariance.from_information(block_diag(*self.information))
        if_independent = plain.of(derivatives)
        if self.freedom == np.inf:
            return if_independent

        scores = self.scores - self.scores.mean(axis=0)
        influences = scores @ plain.matrix @ derivatives
        weights = _weights_of_pairs(scores[:, is_intercept])
        by_period = influences.T @ weights @ influences * len(scores) / self.freedom
        shortfall = (if_independent.diagonal() - by_period.diagonal()).clip(0.0)
        covariance = by_period + np.diag(shortfall)
        return np.where(np.isnan(if_independent), np.nan, covariance)


def _weights_of_pairs(surprises: FloatArray) -> FloatArray:
    """Return Newey and West's weights, period × period, with Andrews' rule for their reach.

    `surprises` is period × move: the events that were seen, less those that were expected.
    """
    n_periods = len(surprises)
    with_last = (surprises[1:] * surprises[:-1]).sum(axis=0)
    correlations = with_last / (surprises**2).sum(axis=0).clip(TINY)
    # Chance alone gives a correlation of about this much, which is no sign of a lasting shock.
    by_chance = 2 / np.sqrt(n_periods)
    persistence = min(correlations.max(), _MOST_PERSISTENCE)
    if persistence <= by_chance:
        return np.eye(n_periods)

    roughness = (2 * persistence / (1 - persistence**2)) ** 2
    reach = _BANDWIDTH_FACTOR * (roughness * n_periods) ** (1 / 3)
    reach = np.clip(reach, 1.0, max(_LONGEST_SHARE * n_periods, 1.0))
    apart = abs(np.subtract.outer(np.arange(n_periods), np.arange(n_periods)))
    return np.asarray((1 - apart / reach).clip(0.0))
