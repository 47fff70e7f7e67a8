"""The term of the likelihood for intervals that each have a scaled generator of their own.

A pair from i to j over t years has the probability p = exp(t (X⁺G⁺ + X⁻G⁻ + G⁰))[i, j], and its
score is s = ∇ ln p. With weights w,

    value = Σ w ln p,    gradient = Σ w s,    information = Σ w s sᵀ.

The parameters are the base's, then each feature's effects up and down, then each period's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._scaled import DIRECTIONS, ScaledFamily, row_factors, split_moves
from skctm._fitting._tdst import MAX_STEP, TDSTFamily
from skctm._fitting._terms import NEGLIGIBLE
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import scaled_entries, series_entries, within_series
from skctm.preprocessing import Cells
from skctm.scale import States

_N_SIDES = len(DIRECTIONS)
# Pairs × states: small enough for a batch's series to stay in the processor's cache.
_OWN_SERIES_BATCH = 8_000
# Pairs that share one series are taken so many at a time, to bound memory.
_SHARED_SERIES_BATCH = 200_000
# With more pairs than this for each entry of the matrix, one series for all is quicker.
_PAIRS_PER_ENTRY = 50
# A period's log factors stay within these, far beyond any meaningful one.
_PERIOD_EFFECT_LIMITS = (-20, 12)
# A row whose feature is past this many times its root mean square is no typical row.
_OUTLIER_RATIO = 10
# These stand for 0 in divisors.
_LEAST_HAZARD = 1e-12
_LEAST_FEATURE = 1e-100


class _Scores(NamedTuple):
    """A batch of pairs, with each one's probability and the gradient of its logarithm.

    `rows` are positions in the cells, and every array has the pairs on its first axis.
    """

    rows: IntArray
    probabilities: FloatArray
    along_parameters: FloatArray
    """Along the base's parameters and the features' effects."""
    along_factors: FloatArray
    """Along ln X⁺ and ln X⁻, and so along the two effects of the pair's own period."""


@dataclass(frozen=True)
class ScaledIntervals:
    """Pairs with known outcomes, each with a generator scaled by its features and its period.

    A pair's `cells.group` picks its row of `features`. If `n_periods` is not 0, its `cells.period`
    also picks two effects, up and down. The methods' `coefficients` have a column for each
    direction, and a row for each feature and then for each period.
    """

    states: States
    cells: Cells
    features: FloatArray
    n_periods: int = 0

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> Evaluation:
        """Return the log-likelihood, with its gradient and information.

        The parameters are the base's, whose derivatives are `directions`, and then the
        coefficients. The information is the outer product of the pairs' scores.
        """
        n_parameters = len(directions) + coefficients.size
        value = 0.0
        gradient = np.zeros(n_parameters)
        information = np.zeros((n_parameters, n_parameters))
        for scores in self._scores(generator, directions, coefficients, self.cells.target):
            if scores.probabilities.min() <= NEGLIGIBLE:
                return Evaluation(-np.inf, gradient, information)
            weight = self.cells.weight[scores.rows]
            value += float(weight @ np.log(scores.probabilities))
            self._add_gradient(gradient, scores, weight)
            self._add_information(information, scores, weight)
        return Evaluation(value, gradient, information)

    def fisher_information(
        self, generator: FloatArray, directions: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        """The outer product of the scores, averaged over each pair's possible outcomes."""
        n_parameters = len(directions) + coefficients.size
        information = np.zeros((n_parameters, n_parameters))
        for state in range(len(generator)):
            target = np.full_like(self.cells.target, state)
            for scores in self._scores(generator, directions, coefficients, target):
                expected_counts = self.cells.weight[scores.rows] * scores.probabilities
                self._add_information(information, scores, expected_counts)
        return information

    def by_period(
        self, generator: FloatArray, coefficients: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the information for the periods' effects.

        Both are period × direction, so the information has no terms between effects.
        """
        cells = self.cells
        no_directions = np.zeros((0, *generator.shape))
        gradient = np.zeros((self.n_periods, _N_SIDES))
        for scores in self._scores(generator, no_directions, coefficients, cells.target):
            weighted_scores = cells.weight[scores.rows, None] * scores.along_factors
            np.add.at(gradient, cells.period[scores.rows], weighted_scores)
        # The information is roughly the expected number of moves. That is used in place of the
        # observed scores, which estimate it poorly when there are few moves.
        return gradient, self._expected_moves(generator, coefficients)

    def _expected_moves(self, generator: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Period × direction: the number of pairs whose first move should go that way.

        With the hazards h⁺ and h⁻ and their sum h, a pair's share is h± (1 - exp(-h)) / h.
        """
        cells = self.cells
        up_and_down = split_moves(generator, self.states)[:_N_SIDES]
        exit_rates = -up_and_down.diagonal(axis1=1, axis2=2).T
        hazards = self._multiples(coefficients, _N_SIDES) * exit_rates[cells.origin]
        total = hazards.sum(axis=1, keepdims=True).clip(_LEAST_HAZARD)
        share_moving = -np.expm1(-total)
        moves = cells.weight[:, None] * hazards * share_moving / total
        expected = np.zeros((self.n_periods, _N_SIDES))
        np.add.at(expected, cells.period, moves)
        return expected

    def _add_gradient(self, gradient: FloatArray, scores: _Scores, weight: FloatArray) -> None:
        """Add Σ w s."""
        n_common = scores.along_parameters.shape[1]
        gradient[:n_common] += weight @ scores.along_parameters
        if self.n_periods:
            along_periods = self._along_periods(scores.rows, scores.along_factors)
            gradient[n_common:] += along_periods.T @ weight

    def _add_information(
        self, information: FloatArray, scores: _Scores, weight: FloatArray
    ) -> None:
        """Add Σ w s sᵀ, in blocks: the parameters common to all periods, then the periods' own."""
        along_common = scores.along_parameters
        n_common = along_common.shape[1]
        information[:n_common, :n_common] += (along_common.T * weight) @ along_common
        if not self.n_periods:
            return
        along_periods = self._along_periods(scores.rows, scores.along_factors)
        weighted = self._along_periods(scores.rows, scores.along_factors * weight[:, None]).T
        across = weighted @ along_common
        information[n_common:, :n_common] += across
        information[:n_common, n_common:] += across.T
        information[n_common:, n_common:] += (weighted @ along_periods).toarray()

    def _along_periods(self, rows: IntArray, along_factors: FloatArray) -> sparse.csr_array:
        """Spread `along_factors` into a sparse pair × effect matrix over all periods' effects.

        Each pair has two entries, in the columns of its own period.
        """
        columns = _N_SIDES * self.cells.period[rows, None] + np.arange(_N_SIDES)
        row_starts = _N_SIDES * np.arange(len(rows) + 1)
        return sparse.csr_array(
            (along_factors.ravel(), columns.ravel(), row_starts),
            shape=(len(rows), _N_SIDES * self.n_periods),
        )

    def _multiples(self, coefficients: FloatArray, n_parts: int) -> FloatArray:
        """Return pair × part: the pair's years, times X⁺ for G⁺, X⁻ for G⁻ and 1 for any G⁰."""
        cells = self.cells
        n_features = self.features.shape[1]
        feature_effects = coefficients[:n_features]
        period_effects = coefficients[n_features:]
        factors = np.ones((len(cells.weight), n_parts))
        factors[:, :_N_SIDES] = row_factors(self.features, feature_effects)[cells.group]
        if self.n_periods:
            factors[:, :_N_SIDES] *= np.exp(period_effects)[cells.period]
        return factors * cells.length[:, None]

    def _scores(
        self,
        generator: FloatArray,
        directions: FloatArray,
        coefficients: FloatArray,
        target: IntArray,
    ) -> Iterator[_Scores]:
        """Yield the scores of all pairs, in batches, taking pair k to end in state `target[k]`."""
        stack = np.concatenate([generator[None], directions])
        parts = split_moves(stack, self.states)
        multiples = self._multiples(coefficients, len(parts))
        origin = self.cells.origin

        shares_series = _share_one_series(parts, multiples)
        alone = np.flatnonzero(~shares_series)
        # Pairs of like speed need series of like length.
        alone = alone[np.argsort(multiples[alone].sum(axis=1))]
        routes = [
            (_own_entries, _batches(alone, _OWN_SERIES_BATCH // len(generator))),
            (series_entries, _batches(np.flatnonzero(shares_series), _SHARED_SERIES_BATCH)),
        ]
        for entries_of, batches in routes:
            for rows in batches:
                probabilities, log_derivatives = entries_of(
                    parts, multiples[rows], origin[rows], target[rows]
                )
                along_factors = log_derivatives[:, :_N_SIDES]
                along_base = log_derivatives[:, _N_SIDES:]
                along_parameters = self._with_features(rows, along_base, along_factors)
                yield _Scores(rows, probabilities, along_parameters, along_factors)

    def _with_features(
        self, rows: IntArray, along_base: FloatArray, along_factors: FloatArray
    ) -> FloatArray:
        """Append the scores along each feature z's effects: z times those along ln X⁺ and ln X⁻."""
        features = self.features[self.cells.group[rows]]
        n_base = along_base.shape[1]
        scores = np.empty((len(rows), n_base + _N_SIDES * features.shape[1]))
        scores[:, :n_base] = along_base
        along_effects = scores[:, n_base:]
        for side in range(_N_SIDES):
            along_effects[:, side::_N_SIDES] = features * along_factors[:, side, None]
        return scores


def _share_one_series(parts: FloatArray, multiples: FloatArray) -> BoolArray:
    """Mark the pairs to be computed from one shared power series in X⁺ and X⁻.

    None is marked if there is a part G⁰, or if the pairs are too few to repay the series' cost.
    """
    n_pairs = len(multiples)
    n_states = parts.shape[-1]
    has_sideways_part = len(parts) > _N_SIDES
    if has_sideways_part or n_pairs <= _PAIRS_PER_ENTRY * n_states**2:
        return np.zeros(n_pairs, dtype=bool)
    return within_series(parts[:, 0], multiples)


def _batches(rows: IntArray, size: int) -> list[IntArray]:
    """Nearly equal batches of at most `size` rows."""
    if not len(rows):
        return []
    n_batches = (len(rows) + size - 1) // size
    return np.array_split(rows, n_batches)


def _own_entries(
    parts: FloatArray, multiples: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return each pair's probability, and the gradient of its logarithm, by a series per pair.

    The gradient is along ln X⁺, ln X⁻ and then the base's parameters, as in `series_entries`.
    Unlike that function, this one takes any number of parts.

    `parts` is part × layer × from × to: the first layer is the part, and the rest its derivatives.
    For A = Σ multiple · part, a layer L gives the score multiple · ⟨∂p/∂A, L⟩ / p.
    """
    n_rows = len(origin)
    probabilities, gradients = scaled_entries(parts[:, 0], multiples, origin, target)
    flat_gradients = gradients.reshape(n_rows, -1)
    flat_layers = parts.reshape(-1, flat_gradients.shape[1])
    inner_products = (flat_gradients @ flat_layers.T).reshape(n_rows, len(parts), -1)
    scores = inner_products * multiples[:, :, None]
    scores /= np.maximum(probabilities, NEGLIGIBLE)[:, None, None]

    along_factors = scores[:, :_N_SIDES, 0]
    along_base = scores[:, :, 1:].sum(axis=1)
    return probabilities, np.hstack([along_factors, along_base])


class _Prior(NamedTuple):
    """The log prior Σ (count · θ - ½ penalty · θ²), less exp(θ) for each period's effect."""

    pseudo_counts: FloatArray
    penalties: FloatArray
    periods: slice

    def evaluate(self, parameters: FloatArray) -> Evaluation:
        expected_moves = np.zeros(len(parameters))
        expected_moves[self.periods] = np.exp(parameters[self.periods])
        shrinkage = self.penalties * parameters
        value = (self.pseudo_counts - shrinkage / 2) @ parameters - expected_moves.sum()
        gradient = self.pseudo_counts - shrinkage - expected_moves
        information = np.diag(self.penalties + expected_moves)
        return Evaluation(float(value), gradient, information)


def fit_scaled(
    family: ScaledFamily,
    intervals: ScaledIntervals,
    base_start: FloatArray,
    alpha: float,
    max_iter: int,
    tol: float,
) -> Optimum:
    """Maximise the log-likelihood less ½·alpha·‖b‖², where b holds the features' effects.

    The base's parameters start at `base_start`, and all effects at 0. A period's effects have the
    prior of one move seen where one was expected. The optimum's value is the log-likelihood alone,
    without the penalty or the priors.
    """
    pooled = SufficientStatistics.of_pairs(intervals.cells, family.states.n)
    needed = pooled.seen > 0

    base = slice(0, family.base.n_parameters)
    effects = slice(base.stop, base.stop + _N_SIDES * intervals.features.shape[1])
    periods = slice(effects.stop, effects.stop + _N_SIDES * intervals.n_periods)
    n_parameters = periods.stop

    start = np.zeros(n_parameters)
    lower = np.full(n_parameters, -np.inf)
    upper = np.full(n_parameters, np.inf)
    max_step = np.full(n_parameters, MAX_STEP)
    pseudo_counts = np.zeros(n_parameters)
    penalties = np.zeros(n_parameters)

    if isinstance(family.base, TDSTFamily):
        start[base] = base_start
        pseudo_counts[base] = family.base.pseudo_counts(pooled)
        lower[base], upper[base] = family.base.bounds(pooled.typical_rate)

    penalties[effects] = alpha
    # No step may change a typical row's rates, or an indicator's effect, by more than e².
    max_step[effects] /= _largest_typical(intervals.features).repeat(_N_SIDES)

    pseudo_counts[periods] = 1.0
    lower[periods], upper[periods] = _PERIOD_EFFECT_LIMITS
    prior = _Prior(pseudo_counts, penalties, periods)

    def objective(parameters: FloatArray) -> Evaluation:
        generator, directions, coefficients = family.unpack(parameters, needed)
        likelihood = intervals.evaluate(generator, directions, coefficients)
        log_prior = prior.evaluate(parameters)
        return Evaluation(
            value=likelihood.value + log_prior.value,
            gradient=likelihood.gradient + log_prior.gradient,
            information=likelihood.information + log_prior.information,
        )

    optimum = maximise(
        objective,
        start,
        (lower, upper),
        max_iter=max_iter,
        tol=tol * pooled.size,
        max_step=max_step,
    )
    log_likelihood = optimum.value - prior.evaluate(optimum.parameters).value
    return replace(optimum, value=log_likelihood)


def _largest_typical(features: FloatArray) -> FloatArray:
    """Return each feature's largest absolute value, capped so that outliers do not set it."""
    root_mean_square = np.sqrt((features**2).mean(axis=0)).clip(_LEAST_FEATURE)
    largest = np.abs(features).max(axis=0).clip(_LEAST_FEATURE)
    return np.asarray(np.minimum(largest, _OUTLIER_RATIO * root_mean_square))
