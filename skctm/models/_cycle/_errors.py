"""The error of the estimates, as other dynamics and generators for each path of a forecast."""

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
    """How well an autoregression is known."""

    covariance: FloatArray
    """That of `Autoregression.table`, row by row."""
    spare: FloatArray
    """The degrees of freedom behind each series' shocks."""
    centre: FloatArray
    """Each series' mean."""
    bias: float
    """One over the periods, if the fit was by least squares, whose first lag is too small."""

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit was by least squares, and not that of latent factors."""
        return bool(self.bias)

    def in_units(self, units: FloatArray) -> "Errors":
        """The errors after the inputs are multiplied by these."""
        n_series = len(self.centre)
        n_terms = len(self.covariance) // n_series
        unchanged = np.ones(n_terms - len(units))  # the constant and the lags
        multiples = np.tile(np.append(unchanged, 1 / units), n_series)
        return self._replace(covariance=self.covariance * np.outer(multiples, multiples))

    def draw(
        self, fitted: Autoregression, years: float, n_paths: int, rng: np.random.RandomState
    ) -> Autoregression:
        """Dynamics for each path, about as likely as the data leaves them.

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
    """The multiples of each path's lags that bring its roots within a limit.

    To multiply every root by s, lag k is multiplied by sᵏ.
    """
    roots = np.abs(np.linalg.eigvals(dynamics.companion)).max(axis=1)
    shrinkage = (largest_root / roots.clip(_SMALLEST_ROOT)).clip(max=1)
    lag_numbers = np.arange(1, len(dynamics.lags) + 1)
    by_lag_and_path = shrinkage ** lag_numbers[:, None]
    return np.asarray(by_lag_and_path[:, :, None, None])


def root_of(covariance: FloatArray) -> FloatArray:
    """R with R'R = covariance, which keeps its digits whatever the units."""
    deviations = np.sqrt(covariance.diagonal().clip(TINY))
    correlations = covariance / deviations / deviations[:, None]
    variances, axes = np.linalg.eigh(correlations)
    root_of_correlations = (axes * np.sqrt(variances.clip(0.0))) @ axes.T
    return np.asarray(root_of_correlations * deviations)


def regression_errors(
    series: FloatArray, inputs: FloatArray, orders: list[int], joint: bool, fitted: Autoregression
) -> Errors:
    """The errors of least squares, in equations whose shocks are correlated.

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
    """A base for each path. Only its shape varies, since the factors hold its level.

    The logs of the rates are normal, with the covariance that the delta method gives.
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
