"""Fitting latent factors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar
from statsmodels.tsa.statespace.tools import (
    constrain_stationary_multivariate,
)

from skctm._utils import FloatArray, IntArray, one_thread
from skctm.models._cycle._dynamics import YEARLY_ROOT, Autoregression
from skctm.models._cycle._errors import Errors
from skctm.models._cycle._latent import LatentAutoregression

_MOST_ROUNDS = 30
_SETTLED = 1e-3
_SMALLEST_LOG_DEVIATION = -7.0
# Without a cycle nothing fixes the lags. Their free parameters have a wide normal prior, around a
# shock that halves in a year.
_PRIOR_DEVIATION = 1.5
# A year's shocks have an exponential prior with this mean, or chance would pass for a rough cycle.
_PRIOR_SHOCK = 0.4
_MOST_LAGS = 3
_CERTAIN_MOVES = 1e6  # so many moves, both seen and expected, hold a factor at 1


class Latent(NamedTuple):
    """A fit of the unseen factors."""

    dynamics: Autoregression
    results: Any
    errors: Errors
    logs: FloatArray
    variances: FloatArray
    uncertainty: FloatArray
    """The covariance of the last few periods' log factors, the latest first."""


class _Problem(NamedTuple):
    seen: pd.DataFrame
    expected: FloatArray
    inputs: pd.DataFrame
    order: int
    years: float
    repeats: Any

    def model(self, means: FloatArray, variances: FloatArray) -> LatentAutoregression:
        """The normal model that stands for the counts, near these posterior moments."""
        rates = (self.expected * np.exp(means + variances / 2)).clip(1e-10)
        endog = means + (self.seen.where(self.expected > 0) - rates) / rates
        return LatentAutoregression(endog, np.nan_to_num(rates, nan=1.0), self.inputs, self.order)

    def settle(self, params: FloatArray, means: FloatArray, variances: FloatArray) -> Any:
        """The smoother's results once its moments and the model that they give agree."""
        n = means.shape[1]
        for _ in range(100):
            found = self.model(means, variances).smooth(params, return_ssm=True)
            step = (found.smoothed_state[:n].T - means).clip(-1.0, 1.0)
            means, variances = means + step, found.smoothed_state_cov.diagonal()[:, :n].clip(0, 4)
            if abs(step).max() < 1e-7:
                break
        return found, means, variances

    def first_moments(self) -> tuple[FloatArray, FloatArray]:
        """Each period's estimate on its own."""
        seen = np.nan_to_num(self.seen.to_numpy()) + 1
        return np.log(seen / (np.nan_to_num(self.expected) + 1)), 0.5 / seen

    def params(self, free: FloatArray) -> FloatArray:
        """Parameters from free ones: means, lags, loadings, log deviations, correlation."""
        (n, k), values = (self.seen.shape[1], self.inputs.shape[1]), self.inputs.to_numpy(float)
        means, lags, loadings, sizes, link = np.split(
            free, np.cumsum([n, n * n * self.order, n * k, n])
        )
        lags, deviations = lags.reshape(n, -1), np.exp(sizes)
        if self.order:
            deviations = deviations / np.cosh(lags.diagonal())
            lags = constrain_stationary_multivariate(np.sinh(lags), np.eye(n))[0]
            lags = lags * (YEARLY_ROOT**self.years) ** np.arange(1, self.order + 1).repeat(n)
        loadings = loadings.reshape(n, k) * self.years / values.std(axis=0)
        constants = means - lags @ np.tile(means, self.order) - loadings @ values.mean(axis=0)
        shocks = np.insert(deviations**2, 1, np.tanh(link) * deviations.prod())
        return np.append(np.column_stack([constants, lags, loadings]), shocks)

    def free_lags(self, lag: float) -> FloatArray:
        """Those at which each series' own first lag is about this, and the others are 0."""
        n = self.seen.shape[1]
        return np.asarray(np.eye(n, n * self.order).ravel() * np.arctanh(lag))

    def start(self, lag: float) -> FloatArray:
        """Free parameters from which to search."""
        n, logs, lags = self.seen.shape[1], self.first_moments()[0], self.free_lags(lag)
        loadings, sizes = np.zeros(n * self.inputs.shape[1]), np.log(logs.std(axis=0).clip(0.05))
        return np.concatenate([logs.mean(axis=0), lags, loadings, sizes, [0.0] * (n - 1)])

    def loss(self, free: FloatArray, model: LatentAutoregression) -> float:
        """Minus the restricted log-likelihood, which allows for the error of the mean.

        Without that, the mean takes up part of a slow cycle, and the lags come out too small.
        """
        n, params = model.k_endog, self.params(free)
        dynamics = model.dynamics(model.update(params))
        value = model.ssm.loglikeobs() @ self.repeats
        pull = np.eye(n) - dynamics.lags.sum(axis=0)
        known = np.linalg.inv(model.ssm.initialization.stationary_cov[:n, :n])
        known += (model.nobs - 1) * pull.T @ np.linalg.solve(dynamics.covariance, pull)
        noise = np.diag(1 / np.nansum(self.expected, axis=0))
        value += np.linalg.slogdet(np.linalg.inv(known) + noise)[1] / 2
        lags = free[n : n + n * n * self.order] - self.free_lags(0.5**self.years)
        value -= lags @ lags / (2 * _PRIOR_DEVIATION**2)
        value -= np.sqrt(dynamics.covariance.diagonal() / self.years).sum() / _PRIOR_SHOCK
        return float(2 * np.log(np.cosh(free[-1])) * (n > 1) - value)

    def improve(self, free: FloatArray, model: LatentAutoregression) -> Any:
        """The best free parameters for one normal model."""
        n = model.k_endog
        bounds = [(-20.0, 20.0)] * n + [(-4.0, 4.0)] * (n * n * self.order)
        bounds += [(-200.0, 200.0)] * (n * self.inputs.shape[1])
        bounds += [(_SMALLEST_LOG_DEVIATION, 2.0)] * n + [(-3.0, 3.0)] * (n - 1)
        options = {"ftol": 1e-10, "gtol": 1e-3, "eps": 1e-7}
        return minimize(self.loss, free, (model,), "L-BFGS-B", bounds=bounds, options=options)

    def solve(self) -> tuple[FloatArray, LatentAutoregression]:
        """The parameters, and the normal model at them."""
        starts = self.start(0.5**self.years), self.start(0.0)
        params = self.params(starts[0])
        _, means, variances = self.settle(params, *self.first_moments())
        tries = (self.improve(start, self.model(means, variances)) for start in starts)
        free = min(tries, key=lambda found: found.fun).x
        for _ in range(_MOST_ROUNDS):
            before, params = means, self.params(free)
            _, means, variances = self.settle(params, means, variances)
            if abs(means - before).max() < _SETTLED:
                break
            free = self.improve(free, self.model(means, variances)).x
        return params, self.model(means, variances)

    def best_order(self, criterion: str, most: int) -> int:
        """The number of lags by AIC or BIC, with all candidates on one normal model."""
        model, n = self._replace(order=min(most, 1)).solve()[1], self.seen.shape[1]
        penalty = 2.0 if criterion == "aic" else np.log(self.seen.count().max())
        precision, scores = 1 / model["obs_cov"].diagonal(), []
        for order in range(most + 1):
            of_order = self._replace(order=order)
            candidate = LatentAutoregression(model.endog, precision, self.inputs, order)
            found = of_order.improve(of_order.start(0.5**self.years), candidate)
            scores.append(2 * found.fun + penalty * order * n**2)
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
    """Fit the dynamics to the moves `seen` in each period, where the base `expected` so many."""
    inputs = inputs.fillna(inputs.mean())  # only the first few periods can lack them
    cannot_move = np.nansum(expected, axis=0) == 0  # with one rating, nobody is upgraded
    seen = seen + _CERTAIN_MOVES * cannot_move
    expected = expected + _CERTAIN_MOVES * cannot_move
    weights = np.ones(len(seen)) if repeats is None else repeats
    whole, results = _Problem(seen, expected, inputs, 0, years, weights), []
    with one_thread():
        for sides in [[0, 1]] if joint else [[0], [1]]:
            part = whole._replace(seen=seen.iloc[:, sides], expected=expected[:, sides])
            order = part.best_order(lags, min(most, _MOST_LAGS)) if isinstance(lags, str) else lags
            params, model = part._replace(order=order).solve()
            results.append(model.smooth(params, cov_type="oim"))
        whole = whole._replace(order=max(result.model.order for result in results))
        params = results[0].params.to_numpy() if joint else _joined(whole, results)
        found, means, variances = whole.settle(params, *whole.first_moments())
    dynamics = whole.model(means, variances).dynamics(params)
    named = results[0] if joint else dict(zip(seen.columns, results, strict=True))
    errors = _errors(results, dynamics, means.mean(axis=0))
    return Latent(dynamics, named, errors, means, variances, found.smoothed_state_cov[:, :, -1])


def _columns(result: Any, side: int, order: int) -> IntArray:
    """Where one series' own coefficients stand in a row of the table for both."""
    lags = 1 + 2 * np.arange(result.model.order) + side
    return np.asarray(np.r_[0, lags, 1 + 2 * order + np.arange(result.model.inputs.shape[1])])


def _joined(whole: _Problem, results: list[Any]) -> FloatArray:
    """The parameters of two separate fits as one, with the likeliest correlation of the shocks."""
    table = np.zeros((2, 1 + 2 * whole.order + whole.inputs.shape[1]))
    for side, result in enumerate(results):
        table[side, _columns(result, side, whole.order)] = result.params.iloc[:-1]
    up, down = (result.params.iloc[-1] for result in results)

    def params(correlation: float) -> FloatArray:
        return np.append(table, [up, correlation * np.sqrt(up * down), down])

    def loss(correlation: float) -> float:
        return float(
            -model.loglikeobs(params(correlation)) @ whole.repeats - np.log1p(-(correlation**2))
        )

    model = whole.model(*whole.settle(params(0.0), *whole.first_moments())[1:])
    return params(minimize_scalar(loss, bounds=(-0.999, 0.999), method="bounded").x)


def _errors(results: list[Any], dynamics: Autoregression, centre: FloatArray) -> Errors:
    width, variances = dynamics.table.shape[1], []
    covariance = np.zeros((2 * width, 2 * width))
    for side, result in enumerate(results):
        positions = np.arange(2 * width)
        if len(results) == 2:
            positions = side * width + _columns(result, side, len(dynamics.lags))
        whole = result.cov_params().to_numpy()
        covariance[np.ix_(positions, positions)] = whole[: len(positions), : len(positions)]
        variances += whole.diagonal()[len(positions) :: 2].tolist()
    # A variance from a regression with this many spare periods would be known as well.
    spare = 2 * dynamics.covariance.diagonal() ** 2 / np.maximum(variances, 1e-300)
    return Errors(covariance, spare.clip(4.0, 1e6), centre, 0.0)
