"""Autoregressions of the log factors, fitted by statsmodels and kept as plain arrays.

Throughout, `series` is period × series with NaN in gaps, `inputs` holds the macro values that act
in each period, and `order` is a number of lags. `joint` means one VAR for all the series, and not
an AR for each.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, collect_warnings, counted

# Residual degrees of freedom below which the shocks' covariance means nothing.
_SPARE_PERIODS = 2
# The most of a shock that is left after a year, where dynamics are held stationary.
YEARLY_ROOT = 0.95
# A log factor whose range is smaller moves only by rounding.
_SMALLEST_RANGE = 1e-9

Results: TypeAlias = Any
"""One of statsmodels' results, which have no types, or a dict of them by series."""


@dataclass(frozen=True)
class Autoregression:
    """x[t] = intercept + Σ lags[j] x[t-1-j] + loadings · z[t] + a shock with this covariance.

    Here z holds the inputs. `lags` is lag × equation × series, and `loadings` is equation × input.
    The coefficients may have an axis of paths just before that of the equations.
    """

    intercept: FloatArray
    lags: FloatArray
    loadings: FloatArray
    covariance: FloatArray
    spread: FloatArray | float = 1.0
    """Each path's multiple of the shocks."""

    @classmethod
    def from_table(cls, table: FloatArray, order: int, covariance: FloatArray) -> "Autoregression":
        """Build an autoregression from coefficients that are laid out as in `table`."""
        n_series = table.shape[-2]
        first_input = 1 + n_series * order
        lags = table[..., 1:first_input].reshape(*table.shape[:-1], order, n_series)
        return cls(
            intercept=table[..., 0],
            lags=np.moveaxis(lags, -2, 0),
            loadings=table[..., first_input:],
            covariance=covariance,
        )

    @property
    def table(self) -> FloatArray:
        """A row for each equation: the constant, each lag of each series, and the inputs."""
        return np.column_stack([self.intercept, *self.lags, self.loadings])

    def to_state(self) -> dict[str, Any]:
        """Return the arrays that a saved model holds."""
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
        """The companion matrix, which steps the latest values (newest first) one period on.

        An autoregression without lags is treated as having one lag of 0.
        """
        *paths, n_series = self.intercept.shape
        size = n_series * max(len(self.lags), 1)
        shift_back = np.eye(size, k=-n_series)
        matrix = np.zeros((*paths, size, size), self.lags.dtype) + shift_back
        for lag, coefficients in enumerate(self.lags):
            columns = slice(n_series * lag, n_series * (lag + 1))
            matrix[..., :n_series, columns] = coefficients
        return np.asarray(matrix)

    @property
    def largest_root(self) -> float:
        """The largest modulus of the companion's eigenvalues. At 1 or above, it is explosive."""
        return float(np.abs(np.linalg.eigvals(self.companion)).max())

    def momentum(self) -> FloatArray:
        """Return each series' mean product of successive changes, or NaN if explosive.

        That is E[(x[n] - x[n-1])(x[n-1] - x[n-2])], from the shocks alone.

        With c[k] for the autocovariance at lag k, that is 2·c[1] - c[0] - c[2].
        """
        n_series = len(self.intercept)
        if self.largest_root >= 1:
            return np.full(n_series, np.nan)
        companion = self.companion
        shocks = np.pad(self.covariance, (0, len(companion) - n_series))
        at_lag_0 = solve_discrete_lyapunov(companion, shocks)
        at_lag_1 = companion @ at_lag_0
        at_lag_2 = companion @ companion @ at_lag_0
        momentum = 2 * at_lag_1 - at_lag_0 - at_lag_2
        return np.asarray(momentum.diagonal()[:n_series])

    def advance(
        self, past: list[FloatArray], inputs: FloatArray, normals: FloatArray, fixed: FloatArray
    ) -> FloatArray:
        """Return the next period's values, as path × series.

        `past` lists the earlier values, the latest last, and `normals` holds standard normal draws
        as path × series. Entries of `fixed` that are not NaN are imposed.

        The other series' shocks are drawn given the shocks that the imposed values imply.
        """
        mean = np.zeros_like(normals) + self.intercept + _on_each_path(self.loadings, inputs)
        for lag, coefficients in enumerate(self.lags, 1):
            mean += _on_each_path(coefficients, past[-lag])
        variances, axes = np.linalg.eigh(self.covariance)
        scaled_axes = axes * np.sqrt(variances.clip(0.0))
        shocks = normals @ scaled_axes @ axes.T * self.spread
        values = mean + shocks

        is_fixed = ~np.isnan(fixed)
        if is_fixed.any():
            # The regression of all the shocks on those of the imposed series.
            fixed_covariance = self.covariance[np.ix_(is_fixed, is_fixed)]
            gain = np.linalg.pinv(fixed_covariance) @ self.covariance[is_fixed]
            surprises = (fixed - values)[:, is_fixed]
            values += surprises @ gain
            values[:, is_fixed] = fixed[is_fixed]
        return np.asarray(values)


def _on_each_path(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """A matrix times a vector, where either may have an axis of paths in front."""
    return (matrices @ vectors[..., None])[..., 0]


def lagged(series: FloatArray, order: int) -> FloatArray:
    """Each row's earlier values, as row × lag × series, with NaN before the start."""
    before_start = np.full((order, series.shape[1]), np.nan)
    padded = np.vstack([before_start, series])
    rows = order + np.arange(len(series))
    lags = np.arange(1, order + 1)
    return padded.take(rows[:, None] - lags, axis=0)


def usable_rows(series: FloatArray, order: int) -> BoolArray:
    """The periods whose own and lagged values are all known."""
    lacks_value = np.isnan(series).any(axis=1)
    lacks_lag = np.isnan(lagged(series, order)).any(axis=(1, 2))
    return np.asarray(~lacks_value & ~lacks_lag)


def regression_rows(series: FloatArray, inputs: FloatArray, order: int) -> BoolArray:
    """The usable periods whose inputs are known too."""
    lacks_input = np.isnan(inputs).any(axis=1)
    return np.asarray(usable_rows(series, order) & ~lacks_input)


def _count_usable(series: FloatArray, order: int) -> int:
    return int(usable_rows(series, order).sum())


def shortfall(series: FloatArray, order: int, n_inputs: int, joint: bool) -> int:
    """Count how many more usable periods a fit of this order needs, or 0 if it has enough."""
    n_lagged_series = series.shape[1] if joint else 1
    n_coefficients = 1 + n_inputs + order * n_lagged_series
    return max(n_coefficients + _SPARE_PERIODS - _count_usable(series, order), 0)


def require_periods(series: FloatArray, order: int, n_inputs: int, joint: bool, name: str) -> None:
    """Refuse too few periods, and say how many are needed."""
    n_missing = shortfall(series, order, n_inputs, joint)
    if n_missing:
        n_known = _count_usable(series, 0)
        n_needed = _count_usable(series, order) + n_missing + order
        raise ValueError(
            f"{name} cover {counted(n_known, 'period')}, but a fit with "
            f"{counted(order, 'lag')} needs at least {n_needed} in a row. "
            "Use a longer history, a shorter freq, or fewer lags and macro series."
        )


def most_lags(series: FloatArray, n_inputs: int, most: int, joint: bool) -> int:
    """Return the highest order, up to `most`, that AIC or BIC may try.

    Two further periods are required for each lag, so that no order fits a handful of points
    exactly.
    """
    while most and shortfall(series, most, n_inputs + 2 * most, joint):
        most -= 1
    return most


def fitted_together(n_series: int, joint: bool) -> list[list[int]]:
    """List the columns of each fit: one fit for all if it is `joint`, or else one for each."""
    if joint:
        return [list(range(n_series))]
    return [[column] for column in range(n_series)]


def choose_orders(
    series: FloatArray, inputs: FloatArray, criterion: str, most: int, joint: bool
) -> list[int]:
    """Each series' number of lags by AIC or BIC, with all candidates on the same periods.

    Over n periods, an order scores n·ln det(residual covariance), plus a penalty for each
    coefficient of a lag: 2 for AIC, and ln n for BIC.
    """
    rows = regression_rows(series, inputs, most)
    n_periods = int(rows.sum())
    past = lagged(series, most)[rows]
    penalty = 2.0 if criterion == "aic" else np.log(n_periods)

    def score(columns: list[int], order: int) -> float:
        """N · ln det(the residuals' covariance) + penalty · (the number of lag coefficients)."""
        target = series[rows][:, columns]
        lags = past[:, :order][:, :, columns].reshape(n_periods, -1)
        design = np.column_stack([np.ones(n_periods), inputs[rows], lags])
        coefficients = np.linalg.lstsq(design, target)[0]
        residuals = target - design @ coefficients
        _, log_determinant = np.linalg.slogdet(residuals.T @ residuals / n_periods)
        return float(n_periods * log_determinant + penalty * order * len(columns) ** 2)

    orders = []
    for columns in fitted_together(series.shape[1], joint):
        scores = [score(columns, order) for order in range(most + 1)]
        best_order = int(np.argmin(scores))
        orders += [best_order] * len(columns)
    return orders


class _Regression(NamedTuple):
    """A regression as statsmodels is given it: the series `endog` and the regressors `exog`."""

    endog: pd.DataFrame
    exog: pd.DataFrame | None
    n_lags: int
    """The lags that statsmodels is to build. Any others are among `exog`."""
    rows: IntArray
    """The periods that get a residual."""


def fit_autoregression(
    series: pd.DataFrame,
    inputs: pd.DataFrame,
    orders: list[int],
    joint: bool,
    repeats: IntArray | None = None,
) -> tuple[Autoregression, Results]:
    """Fit an AutoReg to each series, or one VAR to all.

    Return the dynamics and statsmodels' results, which are a dict by series unless `joint`.
    `orders` holds each series' number of lags.

    A resample counts each period's row of the regression `repeats` times.
    """
    n_series = series.shape[1]
    n_inputs = inputs.shape[1]
    intercept = np.zeros(n_series)
    loadings = np.zeros((n_series, n_inputs))
    lags = np.zeros((max(orders), n_series, n_series))
    residuals = np.full(series.shape, np.nan)
    degrees_of_freedom = np.zeros(n_series)
    results = {}
    for columns in fitted_together(n_series, joint):
        order = orders[columns[0]]
        regression = _regression(series.iloc[:, columns], inputs, order, repeats)
        n_coefficients = 1 + n_inputs + order * len(columns)
        if len(set(regression.rows)) <= n_coefficients:
            raise ValueError("Too few different periods were drawn to fit the dynamics.")
        if joint:
            _refuse_constant(series, order)
            result, table = _fit_var(regression)
        else:
            result, table = _fit_autoreg(regression, n_inputs)

        results[series.columns[columns[0]]] = result
        intercept[columns] = table[:, 0]
        loadings[columns] = table[:, 1 : 1 + n_inputs]
        lags_by_equation = table[:, 1 + n_inputs :].reshape(len(columns), order, len(columns))
        lags[np.ix_(range(order), columns, columns)] = lags_by_equation.transpose(1, 0, 2)
        own_residuals = np.asarray(result.resid).reshape(-1, len(columns))
        residuals[regression.rows[:, None], columns] = own_residuals
        degrees_of_freedom[columns] = len(regression.rows) - table.shape[1]

    if repeats is not None:
        residuals *= np.sqrt(repeats)[:, None]
    covariance = _shock_covariance(residuals, degrees_of_freedom)
    dynamics = Autoregression(intercept, lags, loadings, covariance)
    return dynamics, (result if joint else results)


def _fit_var(regression: _Regression) -> tuple[Results, FloatArray]:
    """Fit a VAR. Return its results, and a row for each equation: constant, inputs, lags."""
    from statsmodels.tsa.vector_ar.var_model import VAR  # statsmodels is slow to import

    result = VAR(regression.endog, exog=regression.exog).fit(regression.n_lags)
    return result, np.asarray(result.params).T


def _fit_autoreg(regression: _Regression, n_inputs: int) -> tuple[Results, FloatArray]:
    """Fit an AutoReg. Return its results, and one row of coefficients: constant, inputs, lags."""
    from statsmodels.tsa.ar_model import AutoReg  # statsmodels is slow to import

    endog = regression.endog.iloc[:, 0]
    # A factor that never moves, as upgrades with one rating, rightly gets no dynamics.
    is_constant = endog.nunique() == 1
    with collect_warnings(UserWarning if is_constant else ()):
        result = AutoReg(endog, regression.n_lags, exog=regression.exog).fit()
    table = np.asarray(result.params)[None]
    if regression.n_lags:  # AutoReg puts the lags before the inputs, and VAR after them
        inputs_then_lags = np.roll(table[:, 1:], n_inputs, axis=1)
        table = np.hstack([table[:, :1], inputs_then_lags])
    return result, table


def _shock_covariance(residuals: FloatArray, degrees_of_freedom: FloatArray) -> FloatArray:
    """Estimate the shocks' covariance from period × series residuals, which may hold NaN.

    Each deviation uses all of that series' residuals. The correlations use only the periods in
    which every series has one.
    """
    deviations = np.sqrt(np.nansum(residuals**2, axis=0) / degrees_of_freedom)
    shared = residuals[~np.isnan(residuals).any(axis=1)]
    normalised = shared / np.linalg.norm(shared, axis=0).clip(TINY)
    correlations = normalised.T @ normalised
    return np.asarray(correlations * np.outer(deviations, deviations))


def _regression(
    series: pd.DataFrame, inputs: pd.DataFrame, order: int, repeats: IntArray | None
) -> _Regression:
    """Lay out the regression of some series on their lags and on the inputs.

    statsmodels would close up a gap in time. So with gaps or repeats the lags are built here, and
    passed as further inputs for the periods that have them all.
    """
    values = series.to_numpy()
    rows = np.flatnonzero(usable_rows(values, order))
    if repeats is None and not np.isnan(values).any():
        exog = inputs.fillna(0.0)  # only the first `order` rows, which are not used, can be missing
        return _Regression(series, _unless_empty(exog), order, rows)

    if repeats is not None:
        rows = rows.repeat(repeats[rows])
    names = [f"{name}.L{lag}" for lag in range(1, order + 1) for name in series.columns]
    past_values = lagged(values, order).reshape(len(values), -1)
    past = pd.DataFrame(past_values, index=series.index, columns=names)
    endog = series.iloc[rows].reset_index(drop=True)
    exog = pd.concat([inputs, past], axis=1).iloc[rows].reset_index(drop=True)
    return _Regression(endog, _unless_empty(exog), 0, rows)


def _unless_empty(exog: pd.DataFrame) -> pd.DataFrame | None:
    return exog if len(exog.columns) else None


def _refuse_constant(series: pd.DataFrame, order: int) -> None:
    """Refuse a VAR in which a factor's lags would repeat the constant."""
    is_constant = series.max() - series.min() < _SMALLEST_RANGE
    if order and is_constant.any():
        raise ValueError(
            f"The {is_constant.idxmax()} factor is the same in every period, so it cannot drive "
            'the other. Use dynamics="ar".'
        )
