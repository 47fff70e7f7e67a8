"""Curves in time as piecewise polynomials, so that any cash flow is linear in a few values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from skctm._utils import FloatArray, doubling_edges, gauss_rule


@dataclass(frozen=True)
class Timeline:
    """Stretches between `edges`, in each of which a curve is known at `order` Gauss points."""

    edges: FloatArray
    order: int

    @classmethod
    def covering(cls, maturities: FloatArray, fastest: float, kinks: Any, order: int) -> "Timeline":
        """Stretches that double in length, since fast terms die out early. None spans a kink."""
        last, first = maturities.max(), min(maturities.min(), 1 / max(fastest, 1.0))
        edges = np.append(doubling_edges(first, last), kinks)
        edges = np.unique(edges[edges <= last])
        return cls(edges[np.diff(edges, append=np.inf) > 1e-9 * edges], order)

    @cached_property
    def _gauss(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The points on [-1, 1], their weights, and the map to Legendre coefficients."""
        points, weights = legendre.leggauss(self.order)
        return points, weights, np.linalg.inv(legendre.legvander(points, self.order - 1))

    @cached_property
    def nodes(self) -> FloatArray:
        """The times at which curves are needed."""
        return gauss_rule(self.edges, self.order)[0]

    def at(self, times: FloatArray) -> FloatArray:
        """The matrix that takes a curve from the nodes to these times."""
        stretch = np.searchsorted(self.edges, times).clip(1, len(self.edges) - 1) - 1
        local = 2 * (times - self.edges[stretch]) / np.diff(self.edges)[stretch] - 1
        matrix = np.zeros((len(times), len(self.edges) - 1, self.order))
        matrix[np.arange(len(times)), stretch] = (
            legendre.legvander(local, self.order - 1) @ self._gauss[2]
        )
        return matrix.reshape(len(times), -1)

    @cached_property
    def integral(self) -> FloatArray:
        """The matrix that takes a curve to its integral from 0, both at the nodes."""
        points, weights, to_coefficients = self._gauss
        within = legendre.legvander(points, self.order) @ legendre.legint(to_coefficients, lbnd=-1)
        halves = np.diff(self.edges) / 2
        earlier = np.kron(np.tri(len(halves), k=-1) * halves, np.tile(weights, (self.order, 1)))
        return np.asarray(np.kron(np.diag(halves), within) + earlier)
