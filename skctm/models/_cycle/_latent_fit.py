"""Fitting log factors that follow their autoregression unseen, with moves as noisy evidence.

Each period's Poisson likelihood is replaced by the normal one that matches it over the factor's
posterior. That gives statsmodels' state space an observation with a known error.

A side is a direction: 0 for upgrades and 1 for downgrades. `seen` holds the moves observed, and
`expected` the moves that the base gives at a factor of 1. The optimiser searches over "free"
parameters, which are transformed into the `params` of `LatentAutoregression`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, minimize, minimize_scalar
from statsmodels.tsa.statespace.tools import constrain_stationary_multivariate

from skctm._utils import TINY, FloatArray, IntArray, one_thread
from skctm.models._cycle._dynamics import (
    YEARLY_ROOT,
    Autoregression,
    Results,
    fitted_together,
)
from skctm.models._cycle._errors import Errors
from skctm.models._cycle._latent import LatentAutoregression

# Without a cycle nothing fixes the lags. Their free parameters have a wide normal prior, around a
# shock that halves in a year.
_PRIOR_YEARLY_ROOT = 0.5
_PRIOR_DEVIATION = 1.5
# A year's shocks have an exponential prior with this mean, or chance would pass for a rough cycle.
_PRIOR_SHOCK = 0.4
_CERTAIN_MOVES = 1e6  # so many moves, both seen and expected, hold a factor at 1
_MOST_LAGS = 3  # that AIC and BIC try, since each candidate is a search of its own

# Matching the normal model to the counts, for given parameters.
_MOST_MATCHING_STEPS = 100  # a stop for means that do not settle
_MATCHED = 1e-7  # a step in a log factor that is too small to matter
_LONGEST_STEP = 1.0  # in a log factor: the match is only local, so a longer step may overshoot
_LARGEST_VARIANCE = 4  # of a log factor: it enters an exponential, which must not run away
_FEWEST_MOVES = 1e-10  # stands for 0 in a divisor

# The search for the parameters, which takes turns with that matching.
_MOST_ROUNDS = 30  # a stop for turns that do not settle
_SETTLED = 1e-3  # a change in a log factor that is not worth another round
_SMALLEST_FIRST_DEVIATION = 0.05  # to start from, so that a flat series has a logarithm
_SEARCH_OPTIONS = {"ftol": 1e-10, "gtol": 1e-3, "eps": 1e-7}
# Bounds on the free parameters, wide enough to rule out only what has no meaning.
_MEAN_BOUNDS = (-20.0, 20.0)
_LAG_BOUNDS = (-4.0, 4.0)
_LOADING_BOUNDS = (-200.0, 200.0)
_LOG_DEVIATION_BOUNDS = (-7.0, 2.0)
_FISHER_Z_BOUNDS = (-3.0, 3.0)
_CORRELATION_BOUNDS = (-0.999, 0.999)  # at ±1 the shocks' covariance is singular
# Degrees of freedom of the shocks: fewer give wild draws, and more are as good as certainty.
_SPARE_BOUNDS = (4.0, 1e6)


class Latent(NamedTuple):
    """A fit of latent factors. `logs` and `variances` are their posterior, as period × series."""

    dynamics: Autoregression
    results: Results
    errors: Errors
    logs: FloatArray
    variances: FloatArray
    uncertainty: FloatArray
    """The covariance of the last few periods' log factors, the latest first."""


class _Moments(NamedTuple):
    """The posterior of the log factors, as period × series."""

    means: FloatArray
    variances: FloatArray


class _FreeParameters(NamedTuple):
    """The parts of the vector that is searched. Any values give stationary dynamics."""

    means: FloatArray
    lags: FloatArray
    """For one series with one lag, the inverse tanh of that lag's share of its limit."""
    loadings: FloatArray
    """Per year, and per deviation of each input."""
    log_deviations: FloatArray
    fisher_z: FloatArray
    """The inverse tanh of the shocks' correlation. With one series it is empty."""


class _Problem(NamedTuple):
    """The moves of one or both directions, as period × series, and the dynamics to fit to them."""

    seen: pd.DataFrame
    expected: FloatArray
    inputs: pd.DataFrame
    order: int
    years: float
    """The length of a period."""
    repeats: FloatArray | IntArray
    """How often each period counts."""

    @property
    def n_series(self) -> int:
        """One for a direction alone, and two for both."""
        return int(self.seen.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of macro series."""
        return int(self.inputs.shape[1])

    @property
    def prior_lag(self) -> float:
        """The coefficient of a series' own first lag on which the prior is centred."""
        return float(_PRIOR_YEARLY_ROOT**self.years)

    def first_moments(self) -> _Moments:
        """Return starting moments from each period's own counts, with 1 added to both counts."""
        seen = np.nan_to_num(self.seen.to_numpy()) + 1
        expected = np.nan_to_num(self.expected) + 1
        return _Moments(means=np.log(seen / expected), variances=0.5 / seen)

    def normal_model(self, moments: _Moments) -> LatentAutoregression:
        """The normal model that stands for the counts, near these posterior moments.

        With mean m and variance v, a period has μ = expected · exp(m + v/2) moves on average. It is
        taken to show the value m + (seen - μ) / μ, with precision μ.
        """
        mean_factors = np.exp(moments.means + moments.variances / 2)
        mean_moves = (self.expected * mean_factors).clip(_FEWEST_MOVES)
        seen = self.seen.where(self.expected > 0)
        endog = moments.means + (seen - mean_moves) / mean_moves
        precision = np.nan_to_num(mean_moves, nan=1.0)
        return LatentAutoregression(endog, precision, self.inputs, self.order)

    def settle(self, params: FloatArray, moments: _Moments) -> tuple[_Moments, FloatArray]:
        """Smooth and rebuild the normal model in turn, at fixed `params`, until the means settle.

        Return the posterior moments, and the covariance of the last period's state.
        """
        for _ in range(_MOST_MATCHING_STEPS):
            smoothed = self.normal_model(moments).smooth(params, return_ssm=True)
            means = smoothed.smoothed_state[: self.n_series].T
            variances = smoothed.smoothed_state_cov.diagonal()[:, : self.n_series]
            step = (means - moments.means).clip(-_LONGEST_STEP, _LONGEST_STEP)
            moments = _Moments(moments.means + step, variances.clip(0, _LARGEST_VARIANCE))
            if abs(step).max() < _MATCHED:
                break
        return moments, smoothed.smoothed_state_cov[:, :, -1]

    def split(self, free: FloatArray) -> _FreeParameters:
        """Name the parts of a vector of free parameters."""
        n_series = self.n_series
        end_of_lags = n_series + n_series * n_series * self.order
        end_of_loadings = end_of_lags + n_series * self.n_inputs
        end_of_deviations = end_of_loadings + n_series
        return _FreeParameters(
            means=free[:n_series],
            lags=free[n_series:end_of_lags],
            loadings=free[end_of_lags:end_of_loadings],
            log_deviations=free[end_of_loadings:end_of_deviations],
            fisher_z=free[end_of_deviations:],
        )

    def params(self, free: _FreeParameters) -> FloatArray:
        """The parameters of `LatentAutoregression` that some free ones stand for."""
        n_series = self.n_series
        lags = free.lags.reshape(n_series, -1)
        deviations = np.exp(free.log_deviations)
        if self.order:
            # 1 / cosh is √(1 - tanh²), which turns an AR(1)'s own deviation into its shocks'.
            deviations = deviations / np.cosh(lags.diagonal())
            stationary_lags, _ = constrain_stationary_multivariate(np.sinh(lags), np.eye(n_series))
            lag_numbers = np.arange(1, self.order + 1).repeat(n_series)
            largest_root = YEARLY_ROOT**self.years
            lags = stationary_lags * largest_root**lag_numbers

        inputs = self.inputs.to_numpy(float)
        yearly_loadings = free.loadings.reshape(n_series, self.n_inputs)
        loadings = yearly_loadings * self.years / inputs.std(axis=0)
        past_means = np.tile(free.means, self.order)
        constants = free.means - lags @ past_means - loadings @ inputs.mean(axis=0)
        table = np.column_stack([constants, lags, loadings])

        covariance = np.tanh(free.fisher_z) * deviations.prod()
        shocks = np.insert(deviations**2, 1, covariance)  # between the two variances
        return np.append(table, shocks)

    def free_lags(self, lag: float) -> FloatArray:
        """Return free lags that make each series' own first lag about `lag`, and the rest 0."""
        own_first_lags = np.eye(self.n_series, self.n_series * self.order)
        return np.asarray(own_first_lags.ravel() * np.arctanh(lag))

    def start(self, lag: float) -> FloatArray:
        """Return a vector of free parameters to search from, with first lags of about `lag`."""
        logs = self.first_moments().means
        free = _FreeParameters(
            means=logs.mean(axis=0),
            lags=self.free_lags(lag),
            loadings=np.zeros(self.n_series * self.n_inputs),
            log_deviations=np.log(logs.std(axis=0).clip(_SMALLEST_FIRST_DEVIATION)),
            fisher_z=np.zeros(self.n_series - 1),
        )
        return np.concatenate(free)

    def loss(self, vector: FloatArray, model: LatentAutoregression) -> float:
        """Minus the priors and the restricted log-likelihood, which allows for the mean's error.

        Without that, the mean takes up part of a slow cycle, and the lags come out too small.
        """
        free = self.split(vector)
        params = model.update(self.params(free))
        dynamics = model.dynamics(params)
        value = model.ssm.loglikeobs() @ self.repeats
        _, log_determinant = np.linalg.slogdet(self.covariance_of_mean(model, dynamics))
        value += log_determinant / 2

        lag_distances = free.lags - self.free_lags(self.prior_lag)
        value -= lag_distances @ lag_distances / (2 * _PRIOR_DEVIATION**2)
        yearly_shocks = np.sqrt(dynamics.covariance.diagonal() / self.years)
        value -= yearly_shocks.sum() / _PRIOR_SHOCK
        if self.n_series > 1:  # the prior on the correlation ρ is 1 - ρ², which is 1 / cosh² z
            value -= 2 * np.log(np.cosh(free.fisher_z[0]))
        return float(-value)

    def covariance_of_mean(
        self, model: LatentAutoregression, dynamics: Autoregression
    ) -> FloatArray:
        """Return the covariance of the estimated means, from the cycle and from counting moves."""
        n_series = self.n_series
        stationary = model.ssm.initialization.stationary_cov[:n_series, :n_series]
        first_precision = np.linalg.inv(stationary)
        reversion = np.eye(n_series) - dynamics.lags.sum(axis=0)
        weighted_reversion = np.linalg.solve(dynamics.covariance, reversion)
        later_precision = (model.nobs - 1) * reversion.T @ weighted_reversion
        from_cycle = np.linalg.inv(first_precision + later_precision)
        from_counting = np.diag(1 / np.nansum(self.expected, axis=0))
        return np.asarray(from_cycle + from_counting)

    def improve(self, start: FloatArray, model: LatentAutoregression) -> OptimizeResult:
        """Minimise `loss` from `start` for a fixed normal model, and return scipy's result."""
        free = self.split(start)
        bounds = [_MEAN_BOUNDS] * len(free.means)
        bounds += [_LAG_BOUNDS] * len(free.lags)
        bounds += [_LOADING_BOUNDS] * len(free.loadings)
        bounds += [_LOG_DEVIATION_BOUNDS] * len(free.log_deviations)
        bounds += [_FISHER_Z_BOUNDS] * len(free.fisher_z)
        return minimize(
            self.loss, start, (model,), method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS
        )

    def solve(self) -> tuple[FloatArray, LatentAutoregression]:
        """Search for the parameters and rebuild the normal model in turn, until the factors settle.

        Return the parameters of `LatentAutoregression`, and the normal model that matches them.
        """
        with_memory = self.start(self.prior_lag)
        without_memory = self.start(0.0)
        params = self.params(self.split(with_memory))
        moments, _ = self.settle(params, self.first_moments())
        optima = [
            self.improve(start, self.normal_model(moments))
            for start in (with_memory, without_memory)
        ]
        free = min(optima, key=lambda optimum: optimum.fun).x

        for _ in range(_MOST_ROUNDS):
            previous_means = moments.means
            params = self.params(self.split(free))
            moments, _ = self.settle(params, moments)
            if abs(moments.means - previous_means).max() < _SETTLED:
                break
            free = self.improve(free, self.normal_model(moments)).x
        return params, self.normal_model(moments)

    def best_order(self, criterion: str, most: int) -> int:
        """The number of lags by AIC or BIC, with all candidates on one normal model."""
        _, model = self._replace(order=min(most, 1)).solve()
        precision = 1 / model["obs_cov"].diagonal()
        n_periods = self.seen.count().max()
        penalty = 2.0 if criterion == "aic" else np.log(n_periods)
        scores = []
        for order in range(most + 1):
            problem = self._replace(order=order)
            candidate = LatentAutoregression(model.endog, precision, self.inputs, order)
            optimum = problem.improve(problem.start(self.prior_lag), candidate)
            scores.append(2 * optimum.fun + penalty * order * self.n_series**2)
        return int(np.argmin(scores))


def fit_latent(
    seen: pd.DataFrame,
    expected: FloatArray,
    inputs: pd.DataFrame,
    lags: int | str,
    most: int,
    joint: bool,
    years: float,
    repeats: IntArray | None,
) -> Latent:
    """Fit latent up and down factors, and their dynamics, to the moves `seen` and `expected`.

    Both are period × direction, with NaN in gaps. `most` limits the lags that AIC or BIC tries,
    `years` is the length of a period, and `repeats` is how often a bootstrap drew each period.
    """
    inputs = inputs.fillna(inputs.mean())  # only the first few periods can lack them
    cannot_move = np.nansum(expected, axis=0) == 0  # with one rating, nobody is upgraded
    assumed_moves = np.where(cannot_move, _CERTAIN_MOVES, 0.0)
    both = _Problem(
        seen=seen + assumed_moves,
        expected=expected + assumed_moves,
        inputs=inputs,
        order=0,
        years=years,
        repeats=np.ones(len(seen)) if repeats is None else repeats,
    )

    with one_thread():
        results = [_fit_sides(both, sides, lags, most) for sides in fitted_together(2, joint)]
        both = both._replace(order=max(result.model.order for result in results))
        params = results[0].params.to_numpy() if joint else _joined_params(both, results)
        moments, uncertainty = both.settle(params, both.first_moments())

    dynamics = both.normal_model(moments).dynamics(params)
    return Latent(
        dynamics=dynamics,
        results=results[0] if joint else dict(zip(seen.columns, results, strict=True)),
        errors=_errors(results, dynamics, centre=moments.means.mean(axis=0)),
        logs=moments.means,
        variances=moments.variances,
        uncertainty=uncertainty,
    )


def _fit_sides(both: _Problem, sides: list[int], lags: int | str, most: int) -> Results:
    """Fit the dynamics of one direction or of both together, and return statsmodels' results."""
    problem = both._replace(seen=both.seen.iloc[:, sides], expected=both.expected[:, sides])
    order = problem.best_order(lags, min(most, _MOST_LAGS)) if isinstance(lags, str) else lags
    params, model = problem._replace(order=order).solve()
    return model.smooth(params, cov_type="oim")


def _coefficient_columns(result: Results, side: int, order: int) -> IntArray:
    """Return the columns of a one-series fit's coefficients in the table for both series.

    `order` is the number of lags in that table, which may be more than the fit has.
    """
    lags = 1 + 2 * np.arange(result.model.order) + side
    inputs = 1 + 2 * order + np.arange(result.model.inputs.shape[1])
    return np.asarray(np.r_[0, lags, inputs])


def _joined_params(both: _Problem, results: list[Results]) -> FloatArray:
    """Merge two separate fits' parameters into one vector, and fit their shocks' correlation."""
    n_terms = 1 + 2 * both.order + both.n_inputs
    table = np.zeros((2, n_terms))
    for side, result in enumerate(results):
        table[side, _coefficient_columns(result, side, both.order)] = result.params.iloc[:-1]
    up_variance, down_variance = (result.params.iloc[-1] for result in results)

    def params(correlation: float) -> FloatArray:
        covariance = correlation * np.sqrt(up_variance * down_variance)
        return np.append(table, [up_variance, covariance, down_variance])

    moments, _ = both.settle(params(0.0), both.first_moments())
    model = both.normal_model(moments)

    def loss(correlation: float) -> float:
        log_likelihood = model.loglikeobs(params(correlation)) @ both.repeats
        log_prior = np.log1p(-(correlation**2))
        return float(-log_likelihood - log_prior)

    optimum = minimize_scalar(loss, bounds=_CORRELATION_BOUNDS, method="bounded")
    return params(optimum.x)


def _errors(results: list[Results], dynamics: Autoregression, centre: FloatArray) -> Errors:
    """Return the errors of one joint fit or two separate ones, laid out as `dynamics.table` is.

    `centre` holds each series' mean. Separate fits' coefficients are taken to be uncorrelated.
    """
    n_terms = dynamics.table.shape[1]
    is_joint = len(results) == 1
    covariance = np.zeros((2 * n_terms, 2 * n_terms))
    errors_of_variances = []  # the variance of the estimate of each series' shock variance
    for side, result in enumerate(results):
        if is_joint:
            positions = np.arange(2 * n_terms)
        else:
            positions = side * n_terms + _coefficient_columns(result, side, len(dynamics.lags))
        n_coefficients = len(positions)
        of_params = result.cov_params().to_numpy()
        covariance[np.ix_(positions, positions)] = of_params[:n_coefficients, :n_coefficients]
        of_shocks = of_params.diagonal()[n_coefficients:]
        errors_of_variances += of_shocks[::2].tolist()  # a covariance stands between the two

    # A variance from a regression with this many spare periods would be known as well.
    spare = 2 * dynamics.covariance.diagonal() ** 2 / np.maximum(errors_of_variances, TINY)
    return Errors(covariance, spare.clip(*_SPARE_BOUNDS), centre, bias=0.0)
