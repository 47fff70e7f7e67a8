"""Fitting the dynamics of the factors and of the macro series."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.exceptions import ModelWarning
from skctm.models._cycle._dynamics import (
    Autoregression,
    choose_orders,
    fit_autoregression,
    require_periods,
    usable_rows,
)
from skctm.models._cycle._paths import Cycle
from skctm.preprocessing import Draw, Grid


def fit_cycle(
    grid: Grid,
    periods: IntArray,
    logs: FloatArray,
    exog: Any,
    lag: int,
    lags: Any,
    joint: bool,
    draw: Draw | None = None,
) -> tuple[Cycle, Any]:
    """Fit the dynamics of log factors that are known in `periods`, and return statsmodels' too."""
    every = np.arange(periods.min(), periods.max() + 1) if len(periods) else periods
    series = pd.DataFrame(logs, periods, DIRECTIONS).reindex(every).reset_index(drop=True)
    values, order = series.to_numpy(), 0 if isinstance(lags, str) else int(lags)
    n_macro = 0 if exog is None else pd.DataFrame(exog).shape[1]
    require_periods(values, order, n_macro, joint, "The factors")
    macro = _read_macro(exog, grid, every[order] - lag, every[-1])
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
    orders = [order, order]
    if isinstance(lags, str):
        most = max(3, 12 // grid.step)
        orders = choose_orders(series.to_numpy(), inputs.to_numpy(), lags, most, joint)
    _refuse_collinear(inputs[usable_rows(series.to_numpy(), max(orders))])
    repeats = None if draw is None else draw.times_of(every[late:]).astype(np.int64)
    dynamics, results = fit_autoregression(series, inputs, orders, joint, repeats)
    if dynamics.largest_root >= 1:
        warn(
            f"The factors' dynamics are explosive (largest root {dynamics.largest_root:.3f}), so "
            "long forecasts run away. Use fewer lags or a longer history, or fix them in a "
            "scenario.",
            ModelWarning,
        )
    return Cycle(grid, int(every[0]), values, dynamics, macro, _own_forecasts(macro), lag), results


def _read_macro(exog: Any, grid: Grid, first: int, last: int) -> pd.DataFrame:
    """The macro table by period number, with nothing after `last`."""
    if exog is None:
        return pd.DataFrame()
    if not isinstance(exog, pd.DataFrame | pd.Series) or not exog.size:
        raise ValueError("exog must be a DataFrame of macro series, indexed by period.")
    table = pd.DataFrame(exog)
    if table.columns.has_duplicates or table.columns.isin(DIRECTIONS).any():
        raise ValueError("The columns of exog must differ, and not be 'up' or 'down'. Rename them.")
    table = table.loc[[grid.period_of(label, "exog") <= last for label in table.index]]
    try:
        table = table.astype(float).set_axis(grid.periods_of(table.index, "exog"))
    except TypeError as error:
        raise ValueError(f"exog must hold only numbers: {error}.") from None
    complete = set(table.index[np.isfinite(table).all(axis=1)])
    first = min(max(first, min(complete, default=first)), last)
    if absent := [period for period in range(first, last + 1) if period not in complete]:
        raise ValueError(
            f"exog lacks values for {listing(grid.labels(np.array(absent)))}. Index it by period, "
            'as with set_index("year"), and fill the gaps or fit a shorter history.'
        )
    while first - 1 in complete:
        first -= 1
    return table.loc[list(range(first, last + 1))]


def _refuse_collinear(inputs: pd.DataFrame) -> None:
    centred = (inputs - inputs.mean()).to_numpy()
    scaled = centred / np.abs(inputs.to_numpy()).max(axis=0).clip(1e-300)
    if inputs.shape[1] and np.linalg.matrix_rank(scaled, tol=1e-9) < inputs.shape[1]:
        raise ValueError(
            f"Over the fitted periods one of {listing(inputs.columns)} in exog is constant, or a "
            "combination of the others. Drop it."
        )


def _own_forecasts(macro: pd.DataFrame) -> Autoregression | None:
    """An AR(1) for each macro series, for the periods that no scenario fixes."""
    if not macro.shape[1]:
        return None
    series = macro.reset_index(drop=True)
    require_periods(series.to_numpy(), 1, 0, False, "The macro series")
    dynamics = fit_autoregression(series, series[[]], [1] * macro.shape[1], False)[0]
    if (explosive := np.abs(dynamics.lags[0].diagonal()) >= 1).any():
        warn(
            f"The forecast of {listing(macro.columns[explosive])} in exog is explosive. Use its "
            "changes or growth rates, or give its future values in a scenario.",
            ModelWarning,
        )
    return dynamics
