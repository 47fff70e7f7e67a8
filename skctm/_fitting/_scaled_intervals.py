"""The term of the likelihood for intervals that each have a scaled generator of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._scaled import ScaledFamily, row_factors, split_moves
from skctm._fitting._tdst import MAX_STEP, TDSTFamily
from skctm._fitting._terms import TINY
from skctm._utils import FloatArray, IntArray
from skctm.matrix import scaled_entries
from skctm.preprocessing import Cells
from skctm.scale import States

# Small enough for a batch's series to stay in the processor's cache.
_BATCH = 8_000


@dataclass(frozen=True)
class ScaledIntervals:
    """Pairs with known outcomes. Each one's `group` picks its row of `features`."""

    states: States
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
            if chances.min() <= TINY:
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
        parts = split_moves(np.concatenate([generator[None], directions]), self.states)
        factors = np.ones((len(self.features), len(parts)))
        factors[:, :2] = row_factors(self.features, coefficients)
        factors = factors[cells.group] * cells.length[:, None]
        order = np.argsort(factors.sum(axis=1))
        for rows in np.array_split(order, -(-len(order) * n // _BATCH)):
            multiples = factors[rows]
            chances, gradients = scaled_entries(
                parts[:, 0], multiples, cells.origin[rows], target[rows]
            )
            slopes = gradients.reshape(len(rows), -1) @ parts.reshape(-1, n * n).T
            slopes = slopes.reshape(len(rows), len(parts), -1) * multiples[:, :, None]
            slopes /= np.maximum(chances, TINY)[:, None, None]
            effects = self.features[cells.group[rows], :, None] * slopes[:, None, :2, 0]
            yield (
                rows,
                chances,
                np.hstack([slopes[:, :, 1:].sum(axis=1), effects.reshape(len(rows), -1)]),
            )


def fit_scaled(
    family: ScaledFamily,
    intervals: ScaledIntervals,
    base_start: FloatArray,
    alpha: float,
    max_iter: int,
    tol: float,
) -> Optimum:
    """Maximise the likelihood less ½·alpha·‖b‖². The optimum's value is the likelihood alone."""
    pooled = SufficientStatistics.of_pairs(intervals.cells, family.states.n)
    n_base, features = family.base.n_parameters, intervals.features
    sizes = np.sqrt((features**2).mean(axis=0)).repeat(2).clip(1e-100)
    start, pseudo_counts = np.zeros((2, n_base + len(sizes)))
    lower, upper = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    penalty = np.where(np.arange(len(start)) < n_base, 0.0, alpha)
    if isinstance(family.base, TDSTFamily):
        start[:n_base], pseudo_counts[:n_base] = base_start, family.base.pseudo_counts(pooled)
        lower[:n_base], upper[:n_base] = family.base.bounds(pooled.typical_rate)

    def prior(parameters: FloatArray) -> float:
        return float((pseudo_counts - penalty * parameters / 2) @ parameters)

    def objective(parameters: FloatArray) -> Evaluation:
        found = intervals.evaluate(*family.unpack(parameters, pooled.seen > 0))
        return Evaluation(
            found.value + prior(parameters),
            found.gradient + pseudo_counts - penalty * parameters,
            found.information + np.diag(penalty),
        )

    # No step may change a typical row's rates, or an indicator's effect, by more than e².
    reach = np.abs(features).max(axis=0).repeat(2).clip(1e-100)
    max_step = MAX_STEP / np.append(np.ones(n_base), np.minimum(reach, 10 * sizes))
    found = maximise(
        objective,
        start,
        (lower, upper),
        max_iter=max_iter,
        tol=tol * pooled.size,
        max_step=max_step,
    )
    return replace(found, value=found.value - prior(found.parameters))
