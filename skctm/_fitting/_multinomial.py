"""The multinomial logit with a ridge penalty, by Newton's method.

Outcome 0 is the *reference*. A row with terms x, of which the first is the constant 1, has

    P(k) = exp(bₖ · x) / Σⱼ exp(bⱼ · x),   with b₀ = 0.

The fit maximises Σ weight · ln P(outcome) - ½ Σ penalty · b². scikit-learn's solvers cannot give
each outcome its own terms and penalty, nor the information matrix that the errors need.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._utils import CACHE_CELLS, BoolArray, FloatArray, IntArray, blocks, one_thread

# Where a term separates the outcomes its coefficient would grow for ever. Terms have a size of
# about 1, so at this bound the odds are already 1e13 times as high.
_LARGEST_SLOPE = 30.0
_LONGEST_STEP = 5.0  # of a coefficient: Newton's method overshoots where an outcome is rare
_TOLERANCE = 1e-10  # of the log-likelihood: about 0.00001 of a standard error
_ROUGH_TOLERANCE = 1e-2  # enough for a start
_MOST_STEPS = 200
_FEWEST_BLOCK_ROWS = 512  # with fewer, numpy's cost per call outweighs the cache
_SAMPLED_ROWS = 20_000  # of each outcome, for a quick first fit that starts the full one


class LogitFit(NamedTuple):
    """A fitted logit, and what its errors need. Only free coefficients are parameters."""

    coefficients: FloatArray
    """Outcome × term, without the reference."""
    optimum: Optimum
    """Its value leaves out the penalty."""
    information: FloatArray
    """Parameter × parameter, with the penalty."""
    scores: FloatArray
    """Period × parameter: each period's share of the gradient."""


@dataclass(frozen=True)
class Multinomial:
    """The rows of one logit."""

    design: FloatArray
    """Term × row."""
    outcome: IntArray
    weight: FloatArray
    is_free: BoolArray
    """Outcome × term, without the reference: the coefficients that are not held at 0."""
    penalty: FloatArray
    """Shaped like `is_free`."""

    def fit(self, period: IntArray, n_periods: int) -> LogitFit:
        """Fit the logit. `period` numbers each row's period from 0, and must be sorted."""
        start = self._plain_odds()
        sample = self._sample()
        if sample is not None:
            start = sample._climb(start, _ROUGH_TOLERANCE)[0].parameters
        optimum, information = self._climb(start, _TOLERANCE)

        coefficients = self._unpack(optimum.parameters)
        log_likelihood = optimum.value + np.sum(self.penalty * coefficients**2) / 2
        with one_thread():
            scores = self._scores(coefficients, period, n_periods)
        return LogitFit(coefficients, replace(optimum, value=log_likelihood), information, scores)

    def _plain_odds(self) -> FloatArray:
        """The parameters at which every row has the outcomes' overall shares."""
        totals = np.bincount(self.outcome, self.weight)
        coefficients = np.zeros(self.is_free.shape)
        coefficients[:, 0] = np.log(totals[1:] / totals[0])
        return coefficients[self.is_free]

    def _sample(self) -> "Multinomial | None":
        """Thin the rows of the common outcomes, and weigh them up. Return None if few would go."""
        strides = np.bincount(self.outcome) // _SAMPLED_ROWS + 1
        if strides.max() <= 2:
            return None
        by_outcome = [np.flatnonzero(self.outcome == k)[::step] for k, step in enumerate(strides)]
        rows = np.concatenate(by_outcome)
        outcome = self.outcome[rows]
        weight = self.weight[rows] * strides[outcome]
        return replace(self, design=self.design[:, rows], outcome=outcome, weight=weight)

    def _climb(self, start: FloatArray, tol: float) -> tuple[Optimum, FloatArray]:
        """Return the optimum, and the information there."""
        limits = np.full(self.is_free.shape, _LARGEST_SLOPE)
        limits[:, 0] = np.inf
        bounds = (-limits[self.is_free], limits[self.is_free])
        optimum = maximise(
            self._evaluate, start, bounds, max_iter=_MOST_STEPS, tol=tol, max_step=_LONGEST_STEP
        )
        assert optimum.information is not None
        return optimum, optimum.information

    def _unpack(self, parameters: FloatArray) -> FloatArray:
        coefficients = np.zeros(self.is_free.shape)
        coefficients[self.is_free] = parameters
        return coefficients

    def _evaluate(self, parameters: FloatArray) -> Evaluation:
        """The penalised log-likelihood, its gradient and its information.

        The information is Σ weight · (diag(P) - P Pᵀ) ⊗ x xᵀ, over the outcomes but the reference.
        """
        coefficients = self._unpack(parameters)
        n_outcomes, n_terms = coefficients.shape
        value = -np.sum(self.penalty * coefficients**2) / 2
        gradient = -self.penalty * coefficients
        information = np.diag(self.penalty.ravel())
        own_blocks = np.zeros((coefficients.size, n_terms))
        for rows in self._blocks(0, len(self.weight)):
            probabilities, residuals, log_likelihood = self._at(coefficients, rows)
            value += log_likelihood
            gradient += residuals @ self.design[:, rows].T

            weighted = self.design[:, rows] * np.sqrt(self.weight[rows])
            products = (probabilities[:, None] * weighted).reshape(coefficients.size, -1)
            information -= products @ products.T
            own_blocks += products @ weighted.T

        by_outcome = information.reshape(n_outcomes, n_terms, n_outcomes, n_terms)
        outcomes = np.arange(n_outcomes)
        by_outcome[outcomes, :, outcomes] += own_blocks.reshape(n_outcomes, n_terms, n_terms)
        free = np.flatnonzero(self.is_free)
        return Evaluation(float(value), gradient[self.is_free], information[np.ix_(free, free)])

    def _at(self, coefficients: FloatArray, rows: slice) -> tuple[FloatArray, FloatArray, float]:
        """Return some rows' probabilities and weighted residuals, and their log-likelihood.

        The first two are outcome × row, without the reference.
        """
        weight = self.weight[rows]
        logits = coefficients @ self.design[:, rows]
        happened = self.outcome[rows] == np.arange(1, len(logits) + 1)[:, None]
        own_logits = (logits * happened).sum(axis=0)

        largest = logits.max(axis=0).clip(0.0)  # taken out, so that nothing overflows
        probabilities = np.exp(logits - largest)
        totals = probabilities.sum(axis=0) + np.exp(-largest)
        probabilities /= totals
        log_likelihood = weight @ (own_logits - largest - np.log(totals))
        return probabilities, (happened - probabilities) * weight, float(log_likelihood)

    def _scores(self, coefficients: FloatArray, period: IntArray, n_periods: int) -> FloatArray:
        """Period × parameter: the gradient of each period's log-likelihood."""
        edges = np.searchsorted(period, np.arange(n_periods + 1))
        scores = np.zeros((n_periods, *coefficients.shape))
        for number in range(n_periods):
            for rows in self._blocks(edges[number], edges[number + 1]):
                _, residuals, _ = self._at(coefficients, rows)
                scores[number] += residuals @ self.design[:, rows].T
        return np.asarray(scores[:, self.is_free])

    def _blocks(self, first: int, stop: int) -> list[slice]:
        """Cut a range of rows into blocks whose arrays stay in the processor's cache."""
        size = max(CACHE_CELLS // self.is_free.size, _FEWEST_BLOCK_ROWS)
        return [slice(first + rows.start, first + rows.stop) for rows in blocks(stop - first, size)]
