"""A random loss given default, with a beta distribution.

All of an issuer's positions take the same quantile of their own distributions. The quantiles are
cut into equally likely *levels*, and each level stands for its mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv

from skctm._utils import BoolArray, FloatArray, IntArray, check_number
from skctm.preprocessing import cite_rows
from skctm.risk._portfolio import Portfolio

_FEWEST_LEVELS = 16  # which keep about 99% of the variance
_MOST_LEVELS = 2048
# The levels are as many as these allow: numbers kept for all positions, and quantiles worked out.
_MOST_CELLS = 200_000
_MOST_QUANTILES = 200_000


class Recoveries(NamedTuple):
    """Each position's `exposure`, which is 0 if its loss is certain, and its mean `lgd`."""

    exposure: FloatArray
    lgd: FloatArray
    deviation: float

    @classmethod
    def of(
        cls, loans: Portfolio, lgd: FloatArray, deviation: float, can_default: BoolArray
    ) -> "Recoveries":
        """Check the argument `lgd_std`. An `lgd` of 0 or 1 is certain."""
        deviation = check_number("lgd_std", deviation, positive=False)
        is_random = can_default & (lgd != 0) & (lgd != 1) & (deviation > 0)
        is_too_wide = is_random & ~(deviation**2 < lgd * (1 - lgd))
        if is_too_wide.any():
            raise ValueError(
                f"{cite_rows(loans.table, is_too_wide)}: no share with the mean "
                f"{lgd[is_too_wide][0]:g} has the deviation lgd_std={deviation:g}. That must be "
                "below √(lgd · (1 - lgd))."
            )
        exposure = np.where(is_random, loans.numbers("exposure", signed=True), 0.0)
        return cls(exposure, np.where(is_random, lgd, 1 / 2), deviation)

    def departures(self, positions: IntArray) -> FloatArray:
        """Return position × level: the loss at default, less its mean."""
        if not self.exposure[positions].any():
            return np.zeros((len(positions), 0))
        means, mean_of = np.unique(self.lgd[positions], return_inverse=True)
        allowed = min(_MOST_CELLS // len(positions), _MOST_QUANTILES // len(means))
        n_levels = int(np.clip(allowed, _FEWEST_LEVELS, _MOST_LEVELS))

        means = means[:, None]
        a, b = _shapes(means, self.deviation**2)
        edges = betaincinv(a, b, np.linspace(0, 1, n_levels + 1))
        by_level = n_levels * means * np.diff(betainc(a + 1, b, edges))  # E[x; x < edge]
        return np.asarray(self.exposure[positions, None] * (by_level - means)[mean_of])

    def total_departures(
        self, positions: IntArray, n_defaults: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        """Draw the total departure of so many defaults, draw × position, of issuers like each.

        Their mean loss given default is taken to be a beta too, with the right mean and variance.
        """
        if not self.exposure[positions].any():
            return np.zeros(n_defaults.shape)
        means = self.lgd[positions]
        drawn = rng.beta(*_shapes(means, self.deviation**2 / n_defaults.clip(1)))
        return np.asarray(self.exposure[positions] * n_defaults * (drawn - means))


def _shapes(mean: FloatArray, variance: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """Return the two parameters of the beta distribution with a mean and a variance."""
    total = mean * (1 - mean) / variance - 1
    return mean * total, (1 - mean) * total
