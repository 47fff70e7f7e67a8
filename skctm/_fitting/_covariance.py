"""From an information matrix to variances, and to what the data cannot tell apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skctm._utils import BoolArray, FloatArray

# With each parameter scaled to unit information, rounding leaves singular values of about 1e-16.
# One this small still has five correct digits; a smaller one counts as 0.
_LEAST_INFORMATION = 1e-11


@dataclass(frozen=True)
class Covariance:
    """The parameters' covariance, within the directions that the data identifies."""

    matrix: FloatArray
    scale: FloatArray | None = None
    """The root of each parameter's information."""
    flat: FloatArray | None = None
    """The scaled directions in which the likelihood is flat, each divided by its tolerance."""

    @classmethod
    def from_information(cls, information: FloatArray) -> "Covariance":
        """Invert the information where it has an inverse."""
        scale = np.sqrt(information.diagonal()).clip(1e-100)
        # The matrix is symmetric and positive, so its eigenvalues are its singular values.
        sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
        known = sizes > _LEAST_INFORMATION
        root = axes[:, known] / np.sqrt(sizes[known]) / scale[:, None]
        # Along a direction that is nearly flat, even what the data fixes moves a little.
        tolerance = 100 * np.sqrt(sizes[~known].clip(1e-14))
        return cls(root @ root.T, scale, (axes[:, ~known] / tolerance).T)

    def identifies(self, slopes: FloatArray) -> BoolArray:
        """Which quantities stay put where the likelihood is flat. `slopes` is parameter × any."""
        if self.scale is None or self.flat is None or not len(self.flat):
            return np.ones(slopes.shape[1:], dtype=bool)
        scaled = (slopes.T / self.scale).T
        drift = np.abs(np.tensordot(self.flat, scaled, 1)).max(axis=0)
        return np.asarray(drift <= np.linalg.norm(scaled, axis=0))

    def variance(self, slopes: FloatArray) -> FloatArray:
        """The variance of each quantity with these slopes; infinite if it is not identified."""
        variance = (np.tensordot(self.matrix, slopes, 1) * slopes).sum(axis=0).clip(0.0)
        return np.where(self.identifies(slopes), variance, np.inf)

    def of(self, slopes: FloatArray, unknown: Any = False) -> FloatArray:
        """The covariance of some quantities. One that is not identified, or `unknown`, has none."""
        covariance, unknown = slopes.T @ self.matrix @ slopes, ~self.identifies(slopes) | unknown
        covariance[unknown] = covariance[:, unknown] = np.nan
        covariance[unknown, unknown] = np.inf
        return np.asarray(covariance)
