"""The error of the estimates, as other dynamics and generators for each path of a forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skctm._fitting import Linearisation
from skctm._utils import FloatArray
from skctm.matrix import off_diagonal, with_diagonal
from skctm.models._cycle._dynamics import YEARLY_ROOT, Autoregression, lagged, usable_rows
from skctm.scale import States

_WIDEST_LOG_ERROR = 2.0


class Errors(NamedTuple):
    """How well an autoregression is known."""

    covariance: FloatArray
    """That of `Autoregression.table`, row by row."""
    spare: FloatArray
    """The degrees of freedom behind each series' shocks."""
    centre: FloatArray
    bias: float
    """One over the periods, if the fit was by least squares, whose first lag is too small."""

    def in_units(self, units: FloatArray) -> "Errors":
        """The errors after the inputs are multiplied by these."""
        width = len(self.covariance) // len(self.centre)
        factors = np.tile(np.append(np.ones(width - len(units)), 1 / units), len(self.centre))
        return self._replace(covariance=self.covariance * np.outer(factors, factors))

    def draw(
        self, fitted: Autoregression, years: float, n: int, rng: np.random.RandomState
    ) -> Autoregression:
        """Dynamics for each of `n` paths, about as likely as the data leaves them."""
        spread = np.sqrt(self.spare / rng.chisquare(self.spare, (n, len(self.spare))))
        noise = (rng.standard_normal((n, len(self.covariance))) @ root_of(self.covariance)).reshape(
            n, *fitted.table.shape
        )
        # Least squares has Student's tails.
        table = fitted.table + noise * (spread[:, :, None] if self.bias else 1.0)
        drawn = Autoregression.from_table(table, len(fitted.lags), fitted.covariance)
        lags = drawn.lags.copy()
        if len(lags):
            # Kendall (1954): the estimate of a falls short by (1 + 3a) / periods.
            lags[0] += np.diag((1 + 3 * fitted.lags[0].diagonal().clip(0.0)) * self.bias)
            roots = np.abs(np.linalg.eigvals(replace(drawn, lags=lags).companion)).max(axis=1)
            shrink = (max(YEARLY_ROOT**years, fitted.largest_root) / roots.clip(1e-9)).clip(max=1)
            lags *= (shrink ** np.arange(1, len(lags) + 1)[:, None])[:, :, None, None]
        intercept = drawn.intercept + (drawn.lags - lags).sum(axis=0) @ self.centre
        return replace(drawn, intercept=intercept, lags=lags, spread=spread)


def root_of(covariance: FloatArray) -> FloatArray:
    """R with R'R = covariance, which keeps its digits whatever the units."""
    sizes = np.sqrt(covariance.diagonal().clip(1e-300))
    values, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    return np.asarray((axes * np.sqrt(values.clip(0.0))) @ axes.T * sizes)


def regression_errors(
    series: FloatArray, inputs: FloatArray, orders: list[int], joint: bool, fitted: Autoregression
) -> Errors:
    """The errors of least squares, in equations whose shocks are correlated."""
    n, order = series.shape[1], max(orders)
    design = np.column_stack([np.ones(len(series)), lagged(series, order).reshape(len(series), -1)])
    design, spare = np.column_stack([design, inputs]), np.zeros(n)
    influence = np.zeros((n, *design.T.shape))
    for side, side_order in enumerate(orders):
        lags = np.arange(n * side_order) if joint else n * np.arange(side_order) + side
        columns = np.r_[0, 1 + lags, 1 + n * order + np.arange(inputs.shape[1])]
        rows = np.flatnonzero(usable_rows(series, side_order) & ~np.isnan(inputs).any(axis=1))
        influence[side][np.ix_(columns, rows)] = np.linalg.pinv(design[np.ix_(rows, columns)])
        spare[side] = max(len(rows) - len(columns), 1)
    flat, ones = influence.reshape(-1, len(series)), np.ones((design.shape[1],) * 2)
    covariance = flat @ flat.T * np.kron(fitted.covariance, ones)
    return Errors(covariance, spare, np.nanmean(series, axis=0), 1 / len(series))


def drawn_generators(
    generator: FloatArray, errors: Linearisation, states: States, n: int, rng: np.random.RandomState
) -> FloatArray:
    """A base for each of `n` paths. Only its shape varies, since the factors hold its level."""
    rates, covariance = off_diagonal(generator), errors.covariance.matrix
    slopes = errors.directions / rates.clip(1e-300) * (rates > 0)
    for moves in states.directions:
        weights = rates * moves / max((rates * moves).sum(), 1e-300)
        slopes = slopes - (slopes * weights).sum(axis=(1, 2))[:, None, None] * moves
    effects = np.tensordot(root_of(covariance), slopes, 1)
    # A rate that has run to 0 has no logarithm to speak of.
    effects /= (np.linalg.norm(effects, axis=0) / _WIDEST_LOG_ERROR).clip(1.0)
    return with_diagonal(
        rates * np.exp(np.tensordot(rng.standard_normal((n, len(effects))), effects, 1))
    )
