"""The likelihood of pairs whose upgrade and downgrade rates each row scales by its own features."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._utils import FloatArray, IntArray
from skctm.matrix import scaled_entries, split
from skctm.preprocessing import Cells

# Small enough for a batch's series to stay in the processor's cache.
_BATCH = 8_000
_LARGEST_LOG = 25.0
_TINY = 1e-150


def row_factors(features: FloatArray, coefficients: FloatArray) -> FloatArray:
    """exp(z·b⁺) and exp(z·b⁻), held far beyond any meaningful factor so that nothing overflows."""
    return np.asarray(np.exp((features @ coefficients).clip(-_LARGEST_LOG, _LARGEST_LOG)))


@dataclass(frozen=True)
class GroupedPairs:
    """Pairs with known outcomes. Each one's `group` picks its row of `features`."""

    cells: Cells
    features: FloatArray

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> Evaluation:
        """The log-likelihood; its gradient along the directions, then along the coefficients.

        The information is the outer product of the pairs' scores.
        """
        size = len(directions) + coefficients.size
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, chances, scores in self._scores(
            generator, directions, coefficients, self.cells.target
        ):
            if chances.min() <= _TINY:
                return Evaluation(-np.inf, gradient, information)
            weight = self.cells.weight[rows]
            value += float(weight @ np.log(chances))
            gradient += weight @ scores
            information += (scores.T * weight) @ scores
        return Evaluation(value, gradient, information)

    def fisher_information(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        """The outer product of the scores, averaged over each pair's possible outcomes."""
        size = len(directions) + coefficients.size
        information = np.zeros((size, size))
        for state in range(len(generator)):
            target = np.full_like(self.cells.target, state)
            for rows, chances, scores in self._scores(generator, directions, coefficients, target):
                information += (scores.T * (self.cells.weight[rows] * chances)) @ scores
        return information

    def _scores(
        self,
        generator: FloatArray,
        directions: FloatArray,
        coefficients: FloatArray,
        target: IntArray,
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
        """Batches of rows, with each one's probability and the gradient of its logarithm."""
        cells, n = self.cells, len(generator)
        parts = np.array(split(np.concatenate([generator[None], directions])))
        factors = row_factors(self.features, coefficients)[cells.group] * cells.length[:, None]
        order = np.argsort(factors.sum(axis=1))
        for rows in np.array_split(order, -(-len(order) * n // _BATCH)):
            own = factors[rows]
            chances, gradients = scaled_entries(parts[:, 0], own, cells.origin[rows], target[rows])
            slopes = gradients.reshape(len(rows), -1) @ parts.reshape(-1, n * n).T
            slopes = slopes.reshape(len(rows), 2, -1) * own[:, :, None]
            slopes /= np.maximum(chances, _TINY)[:, None, None]
            effects = self.features[cells.group[rows], :, None] * slopes[:, None, :, 0]
            yield (
                rows,
                chances,
                np.hstack([slopes[:, :, 1:].sum(axis=1), effects.reshape(len(rows), -1)]),
            )
