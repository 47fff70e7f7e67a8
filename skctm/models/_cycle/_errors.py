"""Estimation error, and drawing from it the dynamics and generator of each path of a forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skctm._fitting import Linearisation
from skctm._utils import TINY, FloatArray
from skctm.matrix import off_diagonal, with_diagonal
from skctm.models._cycle._dynamics import YEARLY_ROOT, Autoregression, lagged, regression_rows
from skctm.scale import States

# A rate that has run to 0 has no logarithm to speak of, so the error of each log is held to this.
_WIDEST_LOG_ERROR = 2.0
_SMALLEST_ROOT = 1e-9  # stands for a root of 0 in a divisor


class Errors(NamedTuple):
    """The estimation error of an autoregression."""

    covariance: FloatArray
    """The covariance of the coefficients in `Autoregression.table`, flattened row by row."""
    spare: FloatArray
    """The degrees of freedom of the estimate of each series' shock variance."""
    centre: FloatArray
    """Each series' mean."""
    bias: float
    """Scales the first lag's bias correction: 1 / periods for least squares, 0 for a latent fit."""

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit was by least squares, and not that of latent factors."""
        return bool(self.bias)

    def in_units(self, units: FloatArray) -> "Errors":
        """Convert the errors to the inputs' original units. `units` holds the inputs' divisors."""
        n_series = len(self.centre)
        n_terms = len(self.covariance) // n_series
        unchanged = np.ones(n_terms - len(units))  # the constant and the lags
        multiples = np.tile(np.append(unchanged, 1 / units), n_series)
        return self._replace(covariance=self.covariance * np.outer(multiples, multiples))

    def draw(
        self, fitted: Autoregression, years: float, n_paths: int, rng: np.random.RandomState
    ) -> Autoregression:
        """Draw dynamics for each path from the estimation error of `fitted`.

        `years` is the length of a period. The first lag is corrected for bias, and lags are damped
        so that no path's largest root exceeds both the fit's and `YEARLY_ROOT` a year.

        With ν degrees of freedom, a path's shocks are √(ν / χ²) times the fitted ones.
        """
        chi_squares = rng.chisquare(self.spare, (n_paths, len(self.spare)))
        spread = np.sqrt(self.spare / chi_squares)
        normals = rng.standard_normal((n_paths, len(self.covariance)))
        noise = (normals @ root_of(self.covariance)).reshape(n_paths, *fitted.table.shape)
        if self.is_least_squares:  # it has Student's tails
            noise = noise * spread[:, :, None]
        order = len(fitted.lags)
        drawn = Autoregression.from_table(fitted.table + noise, order, fitted.covariance)

        lags = drawn.lags.copy()
        if order:
            # Kendall (1954): the estimate of a falls short by (1 + 3a) / periods.
            own_lags = fitted.lags[0].diagonal().clip(0.0)
            lags[0] += np.diag((1 + 3 * own_lags) * self.bias)
            largest_root = max(YEARLY_ROOT**years, fitted.largest_root)
            lags *= _damping(replace(drawn, lags=lags), largest_root)
        # The constant makes up for those changes, so that they do not move the series' means.
        intercept = drawn.intercept + (drawn.lags - lags).sum(axis=0) @ self.centre
        return replace(drawn, intercept=intercept, lags=lags, spread=spread)


def _damping(dynamics: Autoregression, largest_root: float) -> FloatArray:
    """Return the multipliers of the lags that bring each path's roots within `largest_root`.

    They are lag × path × 1 × 1. To multiply every root by s, lag k is multiplied by sᵏ.
    """
    roots = np.abs(np.linalg.eigvals(dynamics.companion)).max(axis=1)
    shrinkage = (largest_root / roots.clip(_SMALLEST_ROOT)).clip(max=1)
    lag_numbers = np.arange(1, len(dynamics.lags) + 1)
    by_lag_and_path = shrinkage ** lag_numbers[:, None]
    return np.asarray(by_lag_and_path[:, :, None, None])


def root_of(covariance: FloatArray) -> FloatArray:
    """Return a matrix R with R'R = `covariance`.

    It is found from the correlations, so that variances of very different sizes lose no precision.
    """
    deviations = np.sqrt(covariance.diagonal().clip(TINY))
    correlations = covariance / deviations / deviations[:, None]
    variances, axes = np.linalg.eigh(correlations)
    root_of_correlations = (axes * np.sqrt(variances.clip(0.0))) @ axes.T
    return np.asarray(root_of_correlations * deviations)


def regression_errors(
    series: FloatArray, inputs: FloatArray, orders: list[int], joint: bool, fitted: Autoregression
) -> Errors:
    """Return the errors of a least-squares fit, in equations whose shocks are correlated.

    Equation i's coefficients are Aᵢy, where Aᵢ is the pseudo-inverse of its design. With σᵢⱼ for
    the covariance of the shocks, those of two equations have the covariance σᵢⱼ·AᵢAⱼ'.
    """
    n_periods, n_series = series.shape
    most_lags = max(orders)
    past = lagged(series, most_lags).reshape(n_periods, -1)
    design = np.column_stack([np.ones(n_periods), past, inputs])
    n_terms = design.shape[1]
    input_columns = 1 + n_series * most_lags + np.arange(inputs.shape[1])

    influence = np.zeros((n_series, n_terms, n_periods))
    degrees_of_freedom = np.zeros(n_series)
    for equation, order in enumerate(orders):
        if joint:
            lag_columns = 1 + np.arange(n_series * order)
        else:
            lag_columns = 1 + n_series * np.arange(order) + equation
        columns = np.r_[0, lag_columns, input_columns]
        rows = np.flatnonzero(regression_rows(series, inputs, order))
        influence[equation][np.ix_(columns, rows)] = np.linalg.pinv(design[np.ix_(rows, columns)])
        degrees_of_freedom[equation] = max(len(rows) - len(columns), 1)

    stacked = influence.reshape(-1, n_periods)
    shock_covariances = np.kron(fitted.covariance, np.ones((n_terms, n_terms)))
    return Errors(
        covariance=stacked @ stacked.T * shock_covariances,
        spare=degrees_of_freedom,
        centre=np.nanmean(series, axis=0),
        bias=1 / n_periods,
    )


def drawn_generators(
    generator: FloatArray,
    errors: Linearisation,
    states: States,
    n_paths: int,
    rng: np.random.RandomState,
) -> FloatArray:
    """Draw a generator for each path from its estimation error, as path × from × to.

    The logs of the rates are normal, with the covariance that the delta method gives. The error in
    the overall level of upgrades, and of downgrades, is taken out, since the factors set that
    level.
    """
    rates = off_diagonal(generator)
    log_derivatives = errors.directions / rates.clip(TINY) * (rates > 0)
    for in_direction in states.directions:
        own_rates = rates * in_direction
        weights = own_rates / max(own_rates.sum(), TINY)
        level_derivatives = (log_derivatives * weights).sum(axis=(1, 2))
        log_derivatives = log_derivatives - level_derivatives[:, None, None] * in_direction

    # What each of some independent normal draws does to the log of each rate.
    effects = np.tensordot(root_of(errors.covariance.matrix), log_derivatives, 1)
    log_errors = np.linalg.norm(effects, axis=0)
    effects /= (log_errors / _WIDEST_LOG_ERROR).clip(1.0)
    normals = rng.standard_normal((n_paths, len(effects)))
    multiples = np.exp(np.tensordot(normals, effects, 1))
    return with_diagonal(rates * multiples)
