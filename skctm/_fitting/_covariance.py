"""From an information matrix to variances, and to what the data cannot tell apart.

A quantity is given by its `derivatives`, which have the parameters along their first axis.
"""

from dataclasses import dataclass

import numpy as np

from skctm._utils import BoolArray, FloatArray

# With each parameter scaled to unit information, rounding leaves singular values of about 1e-16.
# One this small still has five correct digits; a smaller one counts as 0.
_LEAST_INFORMATION = 1e-11
# Along a direction that is nearly flat, even an identified quantity drifts a little. It may drift
# by this many times the square root of the singular value.
_DRIFT_ALLOWANCE = 100
_NOISE_FLOOR = 1e-14  # a smaller singular value may be rounding, and even negative
_LEAST_SCALE = 1e-100  # stands for 0 in a divisor


@dataclass(frozen=True)
class Covariance:
    """The parameters' covariance, within the directions that the data identifies."""

    matrix: FloatArray
    scale: FloatArray | None = None
    """The square root of each parameter's information."""
    flat: FloatArray | None = None
    """Direction × scaled parameter: where the likelihood is flat, divided by the drift allowed."""

    @classmethod
    def from_information(cls, information: FloatArray) -> "Covariance":
        """Invert the information where it has an inverse.

        Scaled to a unit diagonal it is Σ λ v vᵀ, and the inverse is Σ v vᵀ / λ over the λ that
        are not 0. The other v are the flat directions.
        """
        scale = np.sqrt(information.diagonal()).clip(_LEAST_SCALE)
        scaled = information / scale / scale[:, None]
        # The matrix is symmetric and positive, so its eigenvalues are its singular values.
        singular_values, axes = np.linalg.eigh(scaled)
        is_identified = singular_values > _LEAST_INFORMATION
        is_flat = ~is_identified

        scaled_root = axes[:, is_identified] / np.sqrt(singular_values[is_identified])
        root = scaled_root / scale[:, None]

        flat_values = singular_values[is_flat].clip(_NOISE_FLOOR)
        tolerance = _DRIFT_ALLOWANCE * np.sqrt(flat_values)
        flat_axes = axes[:, is_flat] / tolerance
        return cls(matrix=root @ root.T, scale=scale, flat=flat_axes.T)

    def identifies(self, derivatives: FloatArray) -> BoolArray:
        """Mark the quantities that the data identifies: those that no flat direction changes."""
        if self.scale is None or self.flat is None or not len(self.flat):
            return np.ones(derivatives.shape[1:], dtype=bool)
        scaled = (derivatives.T / self.scale).T
        drifts = np.tensordot(self.flat, scaled, 1)
        largest_drift = np.abs(drifts).max(axis=0)
        return np.asarray(largest_drift <= np.linalg.norm(scaled, axis=0))

    def variance(self, derivatives: FloatArray) -> FloatArray:
        """Each quantity's variance, dᵀ C d; or infinity, if it is not identified."""
        with_parameters = np.tensordot(self.matrix, derivatives, 1)
        variance = (with_parameters * derivatives).sum(axis=0)
        return np.where(self.identifies(derivatives), variance.clip(0.0), np.inf)

    def of(
        self, derivatives: FloatArray, unknown: BoolArray | np.bool_ | bool = False
    ) -> FloatArray:
        """Return the covariance matrix of quantities with `derivatives` (parameter × quantity).

        A quantity that is not identified, or is marked in `unknown`, has an infinite variance and
        NaN covariances.
        """
        covariance = derivatives.T @ self.matrix @ derivatives
        has_none = ~self.identifies(derivatives) | unknown
        covariance[has_none, :] = np.nan
        covariance[:, has_none] = np.nan
        covariance[has_none, has_none] = np.inf  # on the diagonal
        return np.asarray(covariance)
