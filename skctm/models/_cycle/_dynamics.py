"""Autoregressions of the log factors, fitted by statsmodels and kept as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

from skctm._utils import BoolArray, FloatArray, IntArray, collect_warnings, counted

# Residual degrees of freedom below which the shocks' covariance means nothing.
_SPARE_PERIODS = 2
# The most of a shock that is left after a year, where dynamics are held stationary.
YEARLY_ROOT = 0.95


@dataclass(frozen=True)
class Autoregression:
    """x[t] = intercept + Σ lags[j] x[t-1-j] + loadings · z[t] + a shock with this covariance.

    The coefficients may have an axis of paths before that of the series.
    """

    intercept: FloatArray
    lags: FloatArray
    loadings: FloatArray
    covariance: FloatArray
    spread: Any = 1.0
    """Each path's multiple of the shocks."""

    @classmethod
    def from_table(cls, table: FloatArray, order: int, covariance: FloatArray) -> "Autoregression":
        """The inverse of `table`."""
        n = table.shape[-2]
        lags = table[..., 1 : 1 + n * order].reshape(*table.shape[:-1], order, n)
        return cls(table[..., 0], np.moveaxis(lags, -2, 0), table[..., 1 + n * order :], covariance)

    @property
    def table(self) -> FloatArray:
        """A row for each equation: the constant, each lag of each series, and the inputs."""
        return np.column_stack([self.intercept, *self.lags, self.loadings])

    def to_state(self) -> dict[str, Any]:
        """What a saved model holds of it."""
        return {
            "intercept": self.intercept,
            "lags": self.lags,
            "loadings": self.loadings,
            "covariance": self.covariance,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Autoregression":
        """The inverse of `to_state`."""
        return cls(state["intercept"], state["lags"], state["loadings"], state["covariance"])

    @property
    def companion(self) -> FloatArray:
        """The matrix that steps the last few values forward, for at least one lag."""
        *paths, n = self.intercept.shape
        size = n * max(len(self.lags), 1)
        matrix = np.zeros((*paths, size, size), self.lags.dtype) + np.eye(size, k=-n)
        for lag, coefficients in enumerate(self.lags):
            matrix[..., :n, n * lag : n * (lag + 1)] = coefficients
        return np.asarray(matrix)

    @property
    def largest_root(self) -> float:
        """At 1 or above, the series is explosive."""
        return float(np.abs(np.linalg.eigvals(self.companion)).max())

    def momentum(self) -> FloatArray:
        """E[(x[n] - x[n-1])(x[n-1] - x[n-2])] from the shocks alone; NaN if explosive."""
        n, step = len(self.intercept), self.companion
        if self.largest_root >= 1:
            return np.full(n, np.nan)
        variance = solve_discrete_lyapunov(step, np.pad(self.covariance, (0, len(step) - n)))
        return np.asarray((2 * step @ variance - variance - step @ step @ variance).diagonal()[:n])

    def advance(
        self, past: list[FloatArray], inputs: Any, normals: FloatArray, fixed: FloatArray
    ) -> FloatArray:
        """The next value on each path. Entries of `fixed` that are not NaN are imposed.

        The other series' shocks are drawn given the shocks that the imposed values imply.
        """
        mean = np.zeros_like(normals) + self.intercept + (self.loadings @ inputs[..., None])[..., 0]
        for lag, matrix in enumerate(self.lags, 1):
            mean += (matrix @ past[-lag][..., None])[..., 0]
        sizes, axes = np.linalg.eigh(self.covariance)
        values = mean + normals @ (axes * np.sqrt(sizes.clip(0.0))) @ axes.T * self.spread
        given = ~np.isnan(fixed)
        if given.any():
            gain = np.linalg.pinv(self.covariance[np.ix_(given, given)]) @ self.covariance[given]
            values += (fixed - values)[:, given] @ gain
            values[:, given] = fixed[given]
        return np.asarray(values)


def lagged(series: FloatArray, order: int) -> FloatArray:
    """Each row's earlier values, as row × lag × series, with NaN before the start."""
    padded = np.vstack([np.full((order, series.shape[1]), np.nan), series])
    return padded.take(np.arange(len(series))[:, None] + order - np.arange(1, order + 1), axis=0)


def usable_rows(series: FloatArray, order: int) -> BoolArray:
    """The periods whose own and lagged values are all known."""
    unknown = np.isnan(series).sum(axis=1) + np.isnan(lagged(series, order)).sum(axis=(1, 2))
    return np.asarray(unknown == 0)


def shortfall(series: FloatArray, order: int, n_inputs: int, joint: bool) -> int:
    """How many more usable periods a fit of this order needs."""
    n_coefficients = 1 + n_inputs + order * (series.shape[1] if joint else 1)
    return max(n_coefficients + _SPARE_PERIODS - int(usable_rows(series, order).sum()), 0)


def require_periods(series: FloatArray, order: int, n_inputs: int, joint: bool, name: str) -> None:
    """Refuse too few periods, and say how many are needed."""
    if missing := shortfall(series, order, n_inputs, joint):
        usable = int(usable_rows(series, order).sum())
        raise ValueError(
            f"{name} cover {counted(int(usable_rows(series, 0).sum()), 'period')}, but a fit with "
            f"{counted(order, 'lag')} needs at least {usable + missing + order} in a row. "
            "Use a longer history, a shorter freq, or fewer lags and macro series."
        )


def most_lags(series: FloatArray, n_inputs: int, most: int, joint: bool) -> int:
    """The longest candidate, with room left so that it cannot fit a handful of points exactly."""
    while most and shortfall(series, most, n_inputs + 2 * most, joint):
        most -= 1
    return most


def choose_orders(
    series: FloatArray, inputs: FloatArray, criterion: str, most: int, joint: bool
) -> list[int]:
    """Each series' number of lags by AIC or BIC, with all candidates on the same periods."""
    rows = usable_rows(series, most) & ~np.isnan(inputs).any(axis=1)
    n, past = int(rows.sum()), lagged(series, most)[rows]
    penalty = 2.0 if criterion == "aic" else np.log(n)

    def best(columns: list[int]) -> int:
        scores, target = [], series[rows][:, columns]
        for order in range(most + 1):
            lags = past[:, :order][:, :, columns].reshape(n, -1)
            design = np.column_stack([np.ones(n), inputs[rows], lags])
            residuals = target - design @ np.linalg.lstsq(design, target)[0]
            fit = n * np.linalg.slogdet(residuals.T @ residuals / n)[1]
            scores.append(fit + penalty * order * len(columns) ** 2)
        return int(np.argmin(scores))

    every = list(range(series.shape[1]))
    return [best(every)] * len(every) if joint else [best([column]) for column in every]


def fit_autoregression(
    series: pd.DataFrame,
    inputs: pd.DataFrame,
    orders: list[int],
    joint: bool,
    repeats: IntArray | None = None,
) -> tuple[Autoregression, Any]:
    """Fit an AutoReg to each series, or one VAR to all. Also returns statsmodels' results.

    A resample counts each period's row of the regression `repeats` times.
    """
    from statsmodels.tsa.ar_model import AutoReg
    from statsmodels.tsa.vector_ar.var_model import VAR

    n, n_inputs = series.shape[1], inputs.shape[1]
    intercept, loadings = np.zeros(n), np.zeros((n, n_inputs))
    lags, residuals = np.zeros((max(orders), n, n)), np.full(series.shape, np.nan)
    times = np.ones(len(series)) if repeats is None else repeats
    results, spare = {}, np.zeros(n)
    for columns in [list(range(n))] if joint else [[column] for column in range(n)]:
        order = orders[columns[0]]
        endog, exog, own_lags, rows = _for_statsmodels(
            series.iloc[:, columns], inputs, order, repeats
        )
        if len(set(rows)) <= 1 + n_inputs + order * len(columns):
            raise ValueError("Too few different periods were drawn to fit the dynamics.")
        if joint:
            _refuse_constant(series, order)
            result = VAR(endog, exog=exog).fit(own_lags)
            table = np.asarray(result.params).T
        else:
            # A factor that never moves, as upgrades with one rating, rightly gets no dynamics.
            is_constant = endog.iloc[:, 0].nunique() == 1
            with collect_warnings(UserWarning if is_constant else ()):
                result = AutoReg(endog.iloc[:, 0], own_lags, exog=exog).fit()
            table = np.asarray(result.params)[None]
            if own_lags:  # AutoReg puts the lags before the inputs, and VAR after them
                table = np.hstack([table[:, :1], np.roll(table[:, 1:], n_inputs, axis=1)])
        results[series.columns[columns[0]]] = result
        intercept[columns], loadings[columns] = table[:, 0], table[:, 1 : 1 + n_inputs]
        lag_columns = table[:, 1 + n_inputs :].reshape(len(columns), order, len(columns))
        lags[np.ix_(range(order), columns, columns)] = lag_columns.transpose(1, 0, 2)
        residuals[rows[:, None], columns] = np.asarray(result.resid).reshape(-1, len(columns))
        spare[columns] = len(rows) - table.shape[1]

    residuals *= np.sqrt(times)[:, None]
    deviations = np.sqrt(np.nansum(residuals**2, axis=0) / spare)
    shared = residuals[~np.isnan(residuals).any(axis=1)]
    shared = shared / np.linalg.norm(shared, axis=0).clip(1e-300)
    covariance = shared.T @ shared * np.outer(deviations, deviations)
    return Autoregression(intercept, lags, loadings, covariance), result if joint else results


def _for_statsmodels(
    series: pd.DataFrame, inputs: pd.DataFrame, order: int, repeats: IntArray | None
) -> tuple[pd.DataFrame, pd.DataFrame | None, int, IntArray]:
    """Endog, exog and lags for statsmodels, and the periods that get a residual.

    statsmodels would close up a gap in time. So with gaps or repeats the lags are built here, and
    passed as further inputs for the periods that have them all.
    """
    values = series.to_numpy()
    rows = np.flatnonzero(usable_rows(values, order))
    if repeats is not None:
        rows = rows.repeat(repeats[rows])
    elif not np.isnan(values).any():
        exog = inputs.fillna(0.0)  # only the first `order` rows, which are not used, can be missing
        return series, exog if inputs.shape[1] else None, order, rows
    names = [f"{name}.L{lag}" for lag in range(1, order + 1) for name in series.columns]
    past = pd.DataFrame(lagged(values, order).reshape(len(values), -1), series.index, names)
    exog = pd.concat([inputs, past], axis=1).iloc[rows].reset_index(drop=True)
    return series.iloc[rows].reset_index(drop=True), exog if exog.shape[1] else None, 0, rows


def _refuse_constant(series: pd.DataFrame, order: int) -> None:
    still = series.columns[(series.max() - series.min() < 1e-9).to_numpy()]
    if order and len(still):
        raise ValueError(
            f"The {still[0]} factor is the same in every period, so it cannot drive the other. "
            'Use dynamics="ar".'
        )
