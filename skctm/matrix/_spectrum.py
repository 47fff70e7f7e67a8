"""A transition matrix's eigenvalues, and how far noise in its entries could move them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from skctm._utils import TINY, BoolArray, ComplexArray, FloatArray, IntArray
from skctm.matrix._checks import reachable

_WIDEST_RADIUS = 2.0  # every eigenvalue lies in the unit disc, and this is its diameter
# The grid for the integral in `logarithm_error`, from below rounding to far above any eigenvalue.
_SHIFTS = np.geomspace(1e-16, 1e3, 150)


class Determinant(NamedTuple):
    """det P = sign · exp(log_size ± error). The sign is 0 if P is singular within its noise."""

    sign: float
    log_size: float
    error: float


class Projector(NamedTuple):
    """The projection onto an eigenvector, and its entries' possible error."""

    matrix: ComplexArray
    error: float


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues with their eigenvectors, for a matrix whose entries are known to ± `noise`.

    `values` are the eigenvalues. Column i of `right` and of `left` are vectors x and y with Px = λx
    and yᵀP = λyᵀ for eigenvalue i. Theorems are those of Israel, Rosenthal and Wei (2001).
    """

    matrix: FloatArray
    noise: float
    values: ComplexArray
    left: ComplexArray
    right: ComplexArray

    @classmethod
    def of(cls, matrix: FloatArray, noise: float) -> "Spectrum":
        """Decompose a matrix."""
        values, left, right = eig(matrix, left=True)
        return cls(matrix, noise, values, left.conj(), right)

    @cached_property
    def radii(self) -> FloatArray:
        """How far each eigenvalue may be from the true one: twice the first-order bound.

        With left and right eigenvectors y and x, that bound is noise · ‖y‖₁ ‖x‖₁ / |y · x|.
        """
        overlaps = np.abs((self.left * self.right).sum(axis=0)).clip(TINY)
        norms = np.abs(self.left).sum(axis=0) * np.abs(self.right).sum(axis=0)
        radii = 2 * self.noise * norms / overlaps
        return np.asarray(radii.clip(max=_WIDEST_RADIUS))

    @cached_property
    def clusters(self) -> list[IntArray]:
        """The indices of each group of eigenvalues that are within their `radii` of one another."""
        distances = np.abs(self.values[:, None] - self.values)
        discs_touch = distances <= self.radii[:, None] + self.radii
        memberships = np.unique(reachable(discs_touch), axis=0)
        return [np.flatnonzero(is_member) for is_member in memberships]

    @property
    def distinct(self) -> bool:
        """Whether no eigenvalue is repeated."""
        return len(self.clusters) == len(self.values)

    @cached_property
    def determinant(self) -> Determinant:
        """The determinant. A change E in P moves its logarithm by the trace of P⁻¹E."""
        sign, log_size = np.linalg.slogdet(self.matrix)
        least_singular_value = np.linalg.svd(self.matrix, compute_uv=False)[-1]
        if least_singular_value <= 4 * len(self.matrix) * self.noise:
            return Determinant(sign=0.0, log_size=-np.inf, error=np.inf)
        error = 2 * self.noise * np.abs(np.linalg.inv(self.matrix)).sum()
        return Determinant(float(sign), float(log_size), float(error))

    @cached_property
    def widest_angles(self) -> FloatArray:
        """The largest imaginary part that each eigenvalue's logarithm can have in a generator.

        Theorem 7 bounds it by -ln det P, and Runnenberg's region by its real part times cot(π/N).
        """
        by_theorem_7 = self.determinant.error - self.determinant.log_size
        n_states = max(len(self.values), 2)
        least_sizes = (np.abs(self.values) - self.radii).clip(TINY, 1.0)
        by_region = -np.log(least_sizes) / np.tan(np.pi / n_states)
        by_region[least_sizes == TINY] = np.inf
        return np.asarray(np.minimum(by_region, by_theorem_7))

    @cached_property
    def angle_errors(self) -> FloatArray:
        """How far each eigenvalue's argument may be from the true one."""
        sines = self.radii / np.abs(self.values).clip(TINY)
        excludes_zero = sines < 1
        return np.where(excludes_zero, np.arcsin(sines.clip(max=1.0)), np.pi)

    @cached_property
    def principal_only(self) -> BoolArray:
        """A mask of the eigenvalues for which `widest_angles` rules out all other branches."""
        next_branch = 2 * np.pi - np.abs(np.angle(self.values)) - self.angle_errors
        return np.asarray(self.widest_angles < np.maximum(next_branch, np.pi))

    def projector(self, index: int) -> Projector:
        """The projection onto a simple eigenvalue's vector."""
        left = self.left[:, index]
        right = self.right[:, index]
        projector = np.outer(right, left) / (left @ right)
        shifted = self.matrix - self.values[index] * np.eye(len(left)) + projector
        resolvent = np.linalg.pinv(shifted) - projector
        error = 4 * self.noise * _norm(projector) * _norm(resolvent)
        return Projector(projector, error)

    def logarithm_error(self) -> FloatArray:
        """How far noise could move each entry of the principal logarithm.

        Its derivative along E is ∫ (P + s)⁻¹ E (P + s)⁻¹ ds over s > 0; this is twice an upper sum.
        """
        peaks = -self.values.real[self.values.real < 0]  # where P + s is nearest to singular
        shifts = np.unique(np.concatenate([[0.0], _SHIFTS, peaks]))
        shifted = self.matrix + shifts[:, None, None] * np.eye(len(self.values))
        inverses = np.abs(np.linalg.pinv(shifted))
        row_sums = inverses.sum(axis=2)
        column_sums = inverses.sum(axis=1)
        integrand = row_sums[:, :, None] * column_sums[:, None, :]
        heights = np.maximum(integrand[1:], integrand[:-1])
        upper_sum = np.tensordot(np.diff(shifts), heights, 1)
        return np.asarray(2 * self.noise * upper_sum)


def _norm(matrix: ComplexArray) -> float:
    """The largest sum of sizes in any row or column."""
    return float(max(np.linalg.norm(matrix, 1), np.linalg.norm(matrix, np.inf)))
