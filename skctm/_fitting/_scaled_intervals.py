"""The term of the likelihood for intervals that each have a scaled generator of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._scaled import ScaledFamily, row_factors, split_moves
from skctm._fitting._tdst import MAX_STEP, TDSTFamily
from skctm._fitting._terms import TINY
from skctm._utils import FloatArray, IntArray
from skctm.matrix import scaled_entries, series_entries, within_series
from skctm.preprocessing import Cells
from skctm.scale import States

# Small enough for a batch's series to stay in the processor's cache.
_BATCH = 8_000
_MANY_PAIRS = 200_000
# With more pairs than this for each entry of the matrix, one series for all is quicker.
_PAIRS_PER_ENTRY = 50


@dataclass(frozen=True)
class ScaledIntervals:
    """Pairs with known outcomes. Each one's `group` picks its row of `features`.

    With `n_periods`, each one's `period` also picks a pair of effects, which follow the features'.
    """

    states: States
    cells: Cells
    features: FloatArray
    n_periods: int = 0

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> Evaluation:
        """The log-likelihood; its gradient along the directions, then along the coefficients.

        The information is the outer product of the pairs' scores.
        """
        size = len(directions) + coefficients.size
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, chances, scores, common in self._scores(
            generator, directions, coefficients, self.cells.target
        ):
            if chances.min() <= TINY:
                return Evaluation(-np.inf, gradient, information)
            weight = self.cells.weight[rows]
            value += float(weight @ np.log(chances))
            gradient[: scores.shape[1]] += weight @ scores
            if self.n_periods:
                gradient[scores.shape[1] :] += self._spread(rows, common).T @ weight
            self._add_products(information, rows, scores, common, weight)
        return Evaluation(value, gradient, information)

    def fisher_information(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        """The outer product of the scores, averaged over each pair's possible outcomes."""
        size = len(directions) + coefficients.size
        information = np.zeros((size, size))
        for state in range(len(generator)):
            target = np.full_like(self.cells.target, state)
            for rows, chances, separate, common in self._scores(
                generator, directions, coefficients, target
            ):
                self._add_products(
                    information, rows, separate, common, self.cells.weight[rows] * chances
                )
        return information

    def by_period(
        self, generator: FloatArray, coefficients: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each period's gradient along its own two effects, and their information."""
        cells, none = self.cells, np.zeros((0, *generator.shape))
        gradient, expected = np.zeros((2, self.n_periods, 2))
        for rows, _, _, common in self._scores(generator, none, coefficients, cells.target):
            np.add.at(gradient, cells.period[rows], cells.weight[rows, None] * common)
        # The information is about the number of moves expected, which few moves cannot show.
        rates = -split_moves(generator, self.states)[:2].diagonal(0, 1, 2).T[cells.origin]
        jumps = self._multiples(coefficients, 2) * rates
        total = jumps.sum(axis=1, keepdims=True).clip(1e-12)
        np.add.at(expected, cells.period, cells.weight[:, None] * jumps * -np.expm1(-total) / total)
        return gradient, expected

    def _spread(self, rows: IntArray, common: FloatArray) -> sparse.csr_array:
        """The scores along all periods' effects, of which each row has two."""
        columns = 2 * self.cells.period[rows, None] + np.arange(2)
        entries = common.ravel(), columns.ravel(), 2 * np.arange(len(rows) + 1)
        return sparse.csr_array(entries, (len(rows), 2 * self.n_periods))

    def _add_products(
        self,
        information: FloatArray,
        rows: IntArray,
        scores: FloatArray,
        common: FloatArray,
        weight: FloatArray,
    ) -> None:
        first = scores.shape[1]
        information[:first, :first] += (scores.T * weight) @ scores
        if self.n_periods:
            weighted = self._spread(rows, common * weight[:, None]).T
            information[first:, :first] += (across := weighted @ scores)
            information[:first, first:] += across.T
            information[first:, first:] += (weighted @ self._spread(rows, common)).toarray()

    def _multiples(self, coefficients: FloatArray, n_parts: int) -> FloatArray:
        """Each pair's multiple of each part of the generator, for its whole length."""
        cells, n_features = self.cells, self.features.shape[1]
        factors = np.ones((len(cells.weight), n_parts))
        factors[:, :2] = row_factors(self.features, coefficients[:n_features])[cells.group]
        if self.n_periods:
            factors[:, :2] *= np.exp(coefficients[n_features:])[cells.period]
        return factors * cells.length[:, None]

    def _scores(
        self,
        generator: FloatArray,
        directions: FloatArray,
        coefficients: FloatArray,
        target: IntArray,
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray, FloatArray]]:
        """Batches of rows, with each one's probability and the gradient of its logarithm.

        The gradient is along the directions and the features' effects, then the two log factors.
        """
        cells, n = self.cells, len(generator)
        parts = split_moves(np.concatenate([generator[None], directions]), self.states)
        factors = self._multiples(coefficients, len(parts))
        shared = np.zeros(len(factors), dtype=bool)
        if len(parts) == 2 and len(factors) > _PAIRS_PER_ENTRY * n * n:
            shared = within_series(parts[:, 0], factors)
        alone = np.flatnonzero(~shared)
        alone = alone[np.argsort(factors[alone].sum(axis=1))]
        batches = [(rows, _own_entries) for rows in _batches(alone, _BATCH // n)]
        batches += [
            (rows, series_entries) for rows in _batches(np.flatnonzero(shared), _MANY_PAIRS)
        ]
        for rows, entries in batches:
            chances, slopes = entries(parts, factors[rows], cells.origin[rows], target[rows])
            scores = np.empty((len(rows), len(directions) + 2 * self.features.shape[1]))
            scores[:, : len(directions)], features = slopes[:, 2:], self.features[cells.group[rows]]
            for side in range(2):
                scores[:, len(directions) + side :: 2] = features * slopes[:, side, None]
            yield rows, chances, scores, slopes[:, :2]


def _batches(rows: IntArray, size: int) -> list[IntArray]:
    return np.array_split(rows, -(-len(rows) // size)) if len(rows) else []


def _own_entries(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """As `series_entries`, with a series for each row, and for any number of parts."""
    chances, gradients = scaled_entries(parts[:, 0], factors, origin, target)
    slopes = gradients.reshape(len(origin), -1) @ parts.reshape(-1, gradients[0].size).T
    slopes = slopes.reshape(len(origin), len(parts), -1) * factors[:, :, None]
    slopes /= np.maximum(chances, TINY)[:, None, None]
    return chances, np.hstack([slopes[:, :2, 0], slopes[:, :, 1:].sum(axis=1)])


def fit_scaled(
    family: ScaledFamily,
    intervals: ScaledIntervals,
    base_start: FloatArray,
    alpha: float,
    max_iter: int,
    tol: float,
) -> Optimum:
    """Maximise the likelihood less ½·alpha·‖b‖². The optimum's value is the likelihood alone.

    A period's effects have the prior of one move seen where one was expected.
    """
    pooled = SufficientStatistics.of_pairs(intervals.cells, family.states.n)
    n_base, features = family.base.n_parameters, intervals.features
    sizes = np.sqrt((features**2).mean(axis=0)).repeat(2).clip(1e-100)
    kind = np.repeat([0, 1, 2], [n_base, len(sizes), 2 * intervals.n_periods])
    start: FloatArray = np.zeros(len(kind))
    pseudo_counts = 1.0 * (kind == 2)
    lower, upper = np.where(kind == 2, -20, -np.inf), np.where(kind == 2, 12, np.inf)
    penalty = alpha * (kind == 1)
    if isinstance(family.base, TDSTFamily):
        start[:n_base], pseudo_counts[:n_base] = base_start, family.base.pseudo_counts(pooled)
        lower[:n_base], upper[:n_base] = family.base.bounds(pooled.typical_rate)

    def prior(parameters: FloatArray) -> Evaluation:
        expected = np.exp(parameters * (kind == 2)) * (kind == 2)
        value = (pseudo_counts - penalty * parameters / 2) @ parameters - expected.sum()
        slopes = pseudo_counts - penalty * parameters - expected
        return Evaluation(float(value), slopes, np.diag(penalty + expected))

    # No step may change a typical row's rates, or an indicator's effect, by more than e².
    reach = np.ones(len(kind))
    reach[kind == 1] = np.minimum(np.abs(features).max(axis=0).repeat(2).clip(1e-100), 10 * sizes)

    def objective(parameters: FloatArray) -> Evaluation:
        found = intervals.evaluate(*family.unpack(parameters, pooled.seen > 0))
        value, slopes, information = prior(parameters)
        return Evaluation(
            found.value + value, found.gradient + slopes, found.information + information
        )

    bounds, tol = (lower, upper), tol * pooled.size
    found = maximise(
        objective, start, bounds, max_iter=max_iter, tol=tol, max_step=MAX_STEP / reach
    )
    return replace(found, value=found.value - prior(found.parameters).value)
