"""Curves in time as piecewise polynomials, so that any cash flow is linear in a few values.

A *stretch* is one interval of time with its own polynomial. The *nodes* are the Gauss points of all
the stretches, and a curve is held as its values there. Times are in years.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from skctm._utils import FloatArray, doubling_edges, gauss_rule

_SAME_EDGE = 1e-9  # edges that differ by less than this share are one


class _Gauss(NamedTuple):
    """The Gauss rule on [-1, 1], and the map from values at its points to Legendre coefficients."""

    points: FloatArray
    weights: FloatArray
    to_coefficients: FloatArray


@dataclass(frozen=True)
class Timeline:
    """Stretches between `edges`, in each of which a curve is known at `order` Gauss points."""

    edges: FloatArray
    order: int

    @classmethod
    def covering(
        cls, maturities: FloatArray, fastest: float, kinks: FloatArray, order: int
    ) -> "Timeline":
        """Build a timeline from 0 to the longest maturity, in stretches that double in length.

        `fastest` is the largest rate per year at which the curves change. Only early stretches need
        be short, since fast terms die out early. `kinks`, where curves are not smooth, become edges
        too.
        """
        shortest_stay = 1 / max(fastest, 1.0)
        first = min(maturities.min(), shortest_stay)
        last = maturities.max()
        edges = np.append(doubling_edges(first, last), kinks)
        edges = np.unique(edges[edges <= last])
        gaps_to_next = np.diff(edges, append=np.inf)
        return cls(edges[gaps_to_next > _SAME_EDGE * edges], order)

    @cached_property
    def _gauss(self) -> _Gauss:
        points, weights = legendre.leggauss(self.order)
        to_values = legendre.legvander(points, self.order - 1)
        return _Gauss(points, weights, np.linalg.inv(to_values))

    @cached_property
    def nodes(self) -> FloatArray:
        """The times at which curves are needed."""
        nodes, _ = gauss_rule(self.edges, self.order)
        return nodes

    def at(self, times: FloatArray) -> FloatArray:
        """Return the time × node matrix that interpolates a curve from the nodes to `times`."""
        lengths = np.diff(self.edges)
        n_stretches = len(lengths)
        stretch = np.searchsorted(self.edges, times).clip(1, n_stretches) - 1
        position = 2 * (times - self.edges[stretch]) / lengths[stretch] - 1  # in [-1, 1]
        polynomials = legendre.legvander(position, self.order - 1)
        matrix = np.zeros((len(times), n_stretches, self.order))
        matrix[np.arange(len(times)), stretch] = polynomials @ self._gauss.to_coefficients
        return matrix.reshape(len(times), -1)

    @cached_property
    def integral(self) -> FloatArray:
        """The matrix that takes a curve to its integral from 0, both at the nodes."""
        points, weights, to_coefficients = self._gauss
        # On [-1, 1], the integral up to each point, and over the whole.
        to_antiderivative = legendre.legint(to_coefficients, lbnd=-1)
        partial = legendre.legvander(points, self.order) @ to_antiderivative
        whole = np.tile(weights, (self.order, 1))

        half_lengths = np.diff(self.edges) / 2
        is_earlier = np.tri(len(half_lengths), k=-1)
        over_own_stretch = np.kron(np.diag(half_lengths), partial)
        over_earlier_stretches = np.kron(is_earlier * half_lengths, whole)
        return np.asarray(over_own_stretch + over_earlier_stretches)
