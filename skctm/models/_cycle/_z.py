"""The one-factor model's estimates: each period's z, and the asset correlation."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.matrix import shifted

_DIFFERENCE = 1e-4  # in z, to either side: the step of the numerical derivative
_LONGEST_STEP = 0.5  # in z: the score is far from linear, so a longer step may overshoot
_SETTLED = 1e-8  # a step in z that is too small to matter
_MOST_STEPS = 200  # a stop for a search that does not settle
# The search is on the loading √ρ, so the correlation lies between 0.000001 and 0.81.
_LOADING_BOUNDS = (1e-3, 0.9)
_LOADING_TOLERANCE = 1e-7  # far below the loading's own error


class Prior(NamedTuple):
    """The normal law of each period's z, before its counts are seen."""

    mean: FloatArray | float = 0.0
    variance: FloatArray | float = 1.0


_STANDARD = Prior()


class Posterior(NamedTuple):
    """What the counts say of each period's z."""

    z: FloatArray
    """The posterior mode of each period's z."""
    information: FloatArray
    """The Fisher information on each period's z, from the counts alone."""
    log_likelihood: float
    """The log-likelihood of all the counts, with z integrated out."""


class Shifts(NamedTuple):
    """A through-the-cycle matrix for one period, and the correlation with which z shifts it.

    `exits` marks the states that are exits.
    """

    matrix: FloatArray
    correlation: float
    exits: BoolArray
    first_defaults: FloatArray
    """The matrix if default absorbed, which also counts defaults cured within their period."""
    shown: FloatArray | None = None
    """Inner state × state, if both matrices are on a base's inner states."""
    starts: FloatArray | None = None
    """Period × state × inner state: where each fitted period's issuers then started."""

    def absorbing(self) -> "Shifts":
        """Return a copy that shifts `first_defaults` in place of `matrix`."""
        return self._replace(matrix=self.first_defaults)

    def at(self, z: FloatArray) -> FloatArray:
        """Return the shifted matrices, as z × from × to. If all z are equal, return just one."""
        if (z == z[0]).all():
            z = z[:1]
        if self.shown is None:
            return shifted(self.matrix, z, self.correlation, self.exits)
        # Each state's probability is shifted, and its inner states keep their shares of it.
        to_states = self.matrix @ self.shown
        multiples = shifted(to_states, z, self.correlation, self.exits) / to_states.clip(TINY)
        return np.asarray(self.matrix * (multiples @ self.shown.T))

    def by_period(self, z: FloatArray) -> FloatArray:
        """Return the matrices on the scale's own states, for the z of each fitted period."""
        if self.shown is None or self.starts is None:
            return self.at(z)
        to_states = shifted(self.matrix @ self.shown, z, self.correlation, self.exits)
        return np.asarray(self.starts @ to_states)

    def posterior(self, counts: FloatArray, prior: Prior = _STANDARD) -> Posterior:
        """Find each period's z by Fisher scoring, from counts that are period × from × to.

        The mode maximises Σ n ln p(z) - z²/2. With I for the information there, Laplace's method
        gives the marginal log-likelihood as that maximum less ln(1 + I) / 2. Another `prior`
        changes only the modes.
        """
        z = np.zeros(len(counts))
        issuers = counts.sum(axis=2, keepdims=True)
        for _ in range(_MOST_STEPS):
            probabilities = self.by_period(z)
            below = self.by_period(z - _DIFFERENCE).clip(TINY)
            above = self.by_period(z + _DIFFERENCE).clip(TINY)
            scores = np.log(above / below) / (2 * _DIFFERENCE)
            information = (issuers * probabilities * scores**2).sum(axis=(1, 2))
            gradient = (counts * scores).sum(axis=(1, 2)) - (z - prior.mean) / prior.variance
            step = (gradient / (information + 1 / prior.variance)).clip(
                -_LONGEST_STEP, _LONGEST_STEP
            )
            if abs(step).max() < _SETTLED:
                break
            z = z + step
        at_mode = (counts * np.log(probabilities.clip(TINY))).sum()
        penalty = (z @ z + np.log1p(information).sum()) / 2
        return Posterior(z, information, float(at_mode - penalty))

    def fitted(self, counts: FloatArray, repeats: IntArray) -> "Shifts":
        """Return a copy with the correlation of highest likelihood, for a standard normal z.

        `counts` is period × from × to, and each period is counted `repeats` times.
        """
        counts = counts.repeat(repeats, axis=0)
        starts = None if self.starts is None else self.starts.repeat(repeats, axis=0)

        def loss(loading: float) -> float:
            candidate = self._replace(correlation=loading**2, starts=starts)
            return -candidate.posterior(counts).log_likelihood

        optimum = minimize_scalar(
            loss, bounds=_LOADING_BOUNDS, method="bounded", options={"xatol": _LOADING_TOLERANCE}
        )
        return self._replace(correlation=float(optimum.x**2))
