"""Fitting the dynamics of the factors and of the macro series."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.exceptions import ModelWarning
from skctm.models._cycle._dynamics import (
    Autoregression,
    choose_orders,
    fit_autoregression,
    most_lags,
    require_periods,
    usable_rows,
)
from skctm.models._cycle._errors import Errors, regression_errors
from skctm.models._cycle._macro import in_plain_units, read_macro, refuse_collinear
from skctm.models._cycle._paths import N_PATHS, Cycle
from skctm.preprocessing import Draw, Grid


class CycleOptions(NamedTuple):
    """A model's parameters for its dynamics."""

    exog: Any
    exog_lag: int
    lags: Any
    joint: bool


class FittedCycle(NamedTuple):
    """A cycle, with statsmodels' results and what they say of its errors."""

    cycle: Cycle
    results: Any
    errors: Errors
    macro_errors: Errors | None
    n_free: float
    """How many of the factors were in effect free to follow the data."""

    def drawn(self, rng: np.random.RandomState) -> Cycle:
        """The cycle with other estimates on each path."""
        cycle, options = self.cycle, (self.cycle.grid.years, N_PATHS, rng)
        cycle = replace(cycle, dynamics=self.errors.draw(cycle.dynamics, *options))
        if self.macro_errors is None or cycle.macro_dynamics is None:
            return cycle
        return replace(cycle, macro_dynamics=self.macro_errors.draw(cycle.macro_dynamics, *options))

    def for_stored(self, cycle: Cycle) -> "FittedCycle":
        """These results, which were fitted again, beside the cycle as it was saved."""
        same_units = np.allclose(cycle.macro_units, self.cycle.macro_units, atol=0)
        return self._replace(cycle=cycle, macro_errors=self.macro_errors if same_units else None)


def fit_cycle(
    grid: Grid,
    periods: IntArray,
    logs: pd.DataFrame,
    options: CycleOptions,
    draw: Draw | None = None,
    moves: FloatArray | None = None,
) -> FittedCycle:
    """Fit the dynamics of factors that are known in `periods`.

    With `moves`, those seen and those expected in each period, the factors are latent.
    """
    exog, lag, lags, joint = options
    every = np.arange(periods.min(), periods.max() + 1) if len(periods) else periods
    series = logs.set_axis(periods).reindex(every).reset_index(drop=True)
    values, order = series.to_numpy(copy=True), 0 if isinstance(lags, str) else int(lags)
    n_macro = 0 if exog is None else pd.DataFrame(exog).shape[1]
    require_periods(values, order, n_macro, joint, "The factors")
    macro = read_macro(exog, list(logs.columns), grid, every[order] - lag, every[-1])
    late = max(macro.index[0] + lag - every[order], 0) if n_macro else 0
    series, inputs = (
        table.iloc[late:].reset_index(drop=True) for table in (series, macro.reindex(every - lag))
    )
    if late:
        require_periods(series.to_numpy(), order, n_macro, joint, "The factors with exog")
        warn(
            f"exog starts in {grid.labels(macro.index.to_numpy())[0]}, so the dynamics leave out "
            f"the first {counted(late, 'period')} of factors. A longer exog would bring them in."
        )
    refuse_collinear(inputs[usable_rows(series.to_numpy(), order)])
    inputs, units = in_plain_units(inputs)
    most = most_lags(series.to_numpy(), n_macro, max(3, 12 // grid.step), joint)
    repeats = None if draw is None else draw.times_of(every[late:]).astype(np.int64)
    uncertainty, n_free = None, float(logs.size)
    if moves is None:
        dynamics, results, errors = _by_least_squares(series, inputs, lags, most, joint, repeats)
    else:
        from skctm.models._cycle._latent_fit import fit_latent  # statsmodels is slow to import

        seen, expected = (
            pd.DataFrame(side_moves, periods, DIRECTIONS)
            .reindex(every[late:])
            .reset_index(drop=True)
            for side_moves in moves
        )
        found = fit_latent(
            seen, expected.to_numpy(), inputs, lags, most, joint, grid.years, repeats
        )
        dynamics, results, errors, values[late:], variances, uncertainty = found
        n_free = float(np.nansum(expected * np.exp(found.logs) * variances) + 2 * late + 2)
    if dynamics.largest_root >= 1:
        warn(
            f"The factors' dynamics are explosive (largest root {dynamics.largest_root:.3f}), so "
            "long forecasts run away. Use fewer lags or a longer history, or fix them in a "
            "scenario.",
            ModelWarning,
        )
    dynamics = replace(dynamics, loadings=dynamics.loadings / units)
    forecasts, macro_errors, sizes = _own_forecasts(macro)
    cycle = Cycle(grid, int(every[0]), values, dynamics, macro, forecasts, lag, sizes, uncertainty)
    return FittedCycle(cycle, results, errors.in_units(units), macro_errors, n_free)


def exog_of(cycle: Cycle) -> pd.DataFrame | None:
    """The macro table that would fit a cycle again."""
    macro = cycle.macro
    return macro.set_axis(cycle.grid.labels(macro.index.to_numpy())) if macro.size else None


def _by_least_squares(
    series: pd.DataFrame,
    inputs: pd.DataFrame,
    lags: Any,
    most: int,
    joint: bool,
    repeats: IntArray | None,
) -> tuple[Autoregression, Any, Errors]:
    orders = [lags] * series.shape[1]
    if isinstance(lags, str):
        orders = choose_orders(series.to_numpy(), inputs.to_numpy(), lags, most, joint)
        refuse_collinear(inputs[usable_rows(series.to_numpy(), max(orders))])
    dynamics, results = fit_autoregression(series, inputs, orders, joint, repeats)
    errors = regression_errors(series.to_numpy(), inputs.to_numpy(float), orders, joint, dynamics)
    return dynamics, results, errors


def _own_forecasts(macro: pd.DataFrame) -> tuple[Autoregression | None, Errors | None, FloatArray]:
    """An AR(1) for each macro series over its size, for the periods that no scenario fixes."""
    if not macro.shape[1]:
        return None, None, np.ones(0)
    sizes = macro.std().to_numpy()
    series = macro.reset_index(drop=True) / sizes
    require_periods(series.to_numpy(), 1, 0, False, "The macro series")
    dynamics, _, errors = _by_least_squares(series, series[[]], 1, 1, False, None)
    if (explosive := np.abs(dynamics.lags[0].diagonal()) >= 1).any():
        warn(
            f"The forecast of {listing(macro.columns[explosive])} in exog is explosive. Use its "
            "changes or growth rates, or give its future values in a scenario.",
            ModelWarning,
        )
    return dynamics, errors, sizes
