"""A transition matrix's eigenvalues, and how far noise in its entries could move them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eig

from skctm._utils import BoolArray, ComplexArray, FloatArray, IntArray
from skctm.matrix._checks import reachable


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues with their eigenvectors, for a matrix whose entries are known to ± `noise`."""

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
        """How far each eigenvalue may be from the true one: twice the first-order bound."""
        overlap = np.abs((self.left * self.right).sum(axis=0)).clip(1e-300)
        spread = np.abs(self.left).sum(axis=0) * np.abs(self.right).sum(axis=0)
        return np.asarray((2 * self.noise * spread / overlap).clip(max=2.0))

    @cached_property
    def clusters(self) -> list[IntArray]:
        """Groups of eigenvalues that cannot be told apart."""
        near = np.abs(self.values[:, None] - self.values) <= self.radii[:, None] + self.radii
        return [np.flatnonzero(group) for group in np.unique(reachable(near), axis=0)]

    @property
    def distinct(self) -> bool:
        """Whether no eigenvalue is repeated."""
        return len(self.clusters) == len(self.values)

    @cached_property
    def log_det(self) -> tuple[float, float, float]:
        """The determinant's sign, the log of its size, and that log's possible error."""
        sign, log_size = np.linalg.slogdet(self.matrix)
        if np.linalg.svd(self.matrix, compute_uv=False)[-1] <= 4 * len(self.matrix) * self.noise:
            return 0.0, -np.inf, np.inf
        error = 2 * self.noise * np.abs(np.linalg.inv(self.matrix)).sum()
        return float(sign), float(log_size), float(error)

    @cached_property
    def widest_angles(self) -> FloatArray:
        """The largest imaginary part that each eigenvalue's logarithm can have in a generator.

        Theorem 7 bounds it by -ln det P, and Runnenberg's region by its real part times cot(π/N).
        """
        _, log_size, error = self.log_det
        smallest = (np.abs(self.values) - self.radii).clip(1e-300, 1.0)
        by_region = -np.log(smallest) / np.tan(np.pi / max(len(self.values), 2))
        by_region[smallest == 1e-300] = np.inf
        return np.asarray(np.minimum(by_region, error - log_size))

    @cached_property
    def angle_errors(self) -> FloatArray:
        """How far each eigenvalue's argument may be from the true one."""
        ratio = self.radii / np.abs(self.values).clip(1e-300)
        return np.where(ratio < 1, np.arcsin(ratio.clip(max=1.0)), np.pi)

    @cached_property
    def principal_only(self) -> BoolArray:
        """The eigenvalues for which every other branch of the logarithm is out of bounds."""
        nearest_other = 2 * np.pi - np.abs(np.angle(self.values)) - self.angle_errors
        return np.asarray(self.widest_angles < np.maximum(nearest_other, np.pi))

    def projector(self, index: int) -> tuple[ComplexArray, float]:
        """The projection onto a simple eigenvalue's vector, and its entries' possible error."""
        left, right = self.left[:, index], self.right[:, index]
        projector = np.outer(right, left) / (left @ right)
        shifted = self.matrix - self.values[index] * np.eye(len(left)) + projector
        resolvent = np.linalg.pinv(shifted) - projector
        sizes = [
            max(np.linalg.norm(m, 1), np.linalg.norm(m, np.inf)) for m in (projector, resolvent)
        ]
        return projector, float(4 * self.noise * sizes[0] * sizes[1])

    def logarithm_error(self) -> FloatArray:
        """How far noise could move each entry of the principal logarithm.

        Its derivative along E is ∫ (P + s)⁻¹ E (P + s)⁻¹ ds over s > 0; this is twice an upper sum.
        """
        peaks = -self.values.real[self.values.real < 0]
        shifts = np.unique(np.concatenate([[0.0], np.geomspace(1e-16, 1e3, 150), peaks]))
        inverses = np.abs(
            np.linalg.pinv(self.matrix + shifts[:, None, None] * np.eye(len(self.values)))
        )
        heights = inverses.sum(axis=2)[:, :, None] * inverses.sum(axis=1)[:, None, :]
        upper_sum = np.tensordot(np.diff(shifts), np.maximum(heights[1:], heights[:-1]), 1)
        return np.asarray(2 * self.noise * upper_sum)
