"""The one-factor model's estimates."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import shifted

_STEP = 1e-4


class Shifts(NamedTuple):
    """A matrix through the cycle, and how far z moves it."""

    matrix: FloatArray
    correlation: float
    exits: BoolArray
    first_defaults: FloatArray
    """The matrix if default absorbed. With cures, it has those that end within their period."""

    def absorbing(self) -> "Shifts":
        """The same, for first defaults."""
        return self._replace(matrix=self.first_defaults)

    def at(self, z: FloatArray) -> FloatArray:
        """The matrix for each z, or one for all if they are equal."""
        z = z[:1] if (z == z[0]).all() else z
        return shifted(self.matrix, z, self.correlation, self.exits)

    def likeliest(self, counts: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Each period's posterior mode and information, and Laplace's marginal log-likelihood."""
        z, sizes = np.zeros(len(counts)), counts.sum(axis=2, keepdims=True)
        for _ in range(200):
            below, chances, above = (self.at(z + step) for step in (-_STEP, 0.0, _STEP))
            scores = np.log(above.clip(1e-300) / below.clip(1e-300)) / (2 * _STEP)
            information = (sizes * chances * scores**2).sum(axis=(1, 2))
            step = (((counts * scores).sum(axis=(1, 2)) - z) / (information + 1)).clip(-0.5, 0.5)
            if abs(step).max() < 1e-8:
                break
            z = z + step
        value = (counts * np.log(chances.clip(1e-300))).sum()
        return z, information, float(value - (z @ z + np.log1p(information).sum()) / 2)

    def fitted(self, counts: FloatArray, repeats: IntArray) -> "Shifts":
        """With the correlation of highest likelihood, when each period's z is standard normal."""
        counts = counts.repeat(repeats, axis=0)
        found = minimize_scalar(
            lambda root: -self._replace(correlation=root**2).likeliest(counts)[2],
            bounds=(1e-3, 0.9),
            method="bounded",
            options={"xatol": 1e-7},
        )
        return self._replace(correlation=float(found.x**2))
