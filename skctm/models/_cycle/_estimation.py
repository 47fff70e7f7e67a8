"""Fitting the dynamics of the factors and of the macro series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.exceptions import ModelWarning
from skctm.models._cycle._dynamics import (
    Autoregression,
    Results,
    choose_orders,
    fit_autoregression,
    most_lags,
    require_periods,
    usable_rows,
)
from skctm.models._cycle._errors import Errors, regression_errors
from skctm.models._cycle._paths import N_PATHS, Cycle
from skctm.models._macro import read_macro, refuse_collinear, rescale_extreme_series
from skctm.preprocessing import Draw, Grid

_LAGS_TO_TRY = 3  # AIC and BIC try so many, or a year's worth if that is more


class CycleOptions(NamedTuple):
    """A model's settings for its dynamics. `joint` means one VAR, and not an AR for each factor."""

    exog: pd.DataFrame | pd.Series | None
    exog_lag: int
    lags: int | str
    joint: bool

    @property
    def least_order(self) -> int:
        """The fewest lags that the fit can have, which is 0 if AIC or BIC chooses them."""
        return 0 if isinstance(self.lags, str) else int(self.lags)


class FittedCycle(NamedTuple):
    """A fitted cycle, with statsmodels' results and the estimation errors.

    `errors` belongs to the factors' dynamics, and `macro_errors` to those of the macro series.
    """

    cycle: Cycle
    results: Results
    errors: Errors
    macro_errors: Errors | None
    n_free: float
    """How many of the factors were in effect free to follow the data."""

    def drawn(self, rng: np.random.RandomState) -> Cycle:
        """Return the cycle with dynamics for each path, drawn from their estimation error."""
        years = self.cycle.grid.years
        dynamics = self.errors.draw(self.cycle.dynamics, years, N_PATHS, rng)
        macro_dynamics = self.cycle.macro_dynamics
        if self.macro_errors is not None and macro_dynamics is not None:
            macro_dynamics = self.macro_errors.draw(macro_dynamics, years, N_PATHS, rng)
        return replace(self.cycle, dynamics=dynamics, macro_dynamics=macro_dynamics)

    def for_stored(self, cycle: Cycle) -> "FittedCycle":
        """Return this refit with the saved `cycle` in place of the refitted one.

        The macro errors are dropped if the two cycles scale the macro series differently.
        """
        has_same_units = np.allclose(cycle.macro_units, self.cycle.macro_units, atol=0)
        macro_errors = self.macro_errors if has_same_units else None
        return self._replace(cycle=cycle, macro_errors=macro_errors)


class _Sample(NamedTuple):
    """What the dynamics are fitted on, with a row for each period, gaps included."""

    periods: IntArray
    series: pd.DataFrame
    """The log factors."""
    inputs: pd.DataFrame
    """The macro values that act in each period, divided by `units`."""
    units: FloatArray
    macro: pd.DataFrame
    """The macro series as they were given, by their own periods."""


def fit_cycle(
    grid: Grid,
    periods: IntArray,
    logs: pd.DataFrame,
    options: CycleOptions,
    draw: Draw | None = None,
    moves: FloatArray | None = None,
) -> FittedCycle:
    """Fit the dynamics of the factors and of the macro series.

    `logs` has a row for each of the numbered `periods`, which may have gaps. `draw` says how often
    a bootstrap drew each period. Without `moves`, the logs are taken as exact and fitted by least
    squares. With `moves`, which is (seen, expected) × period × direction, the factors are latent:
    they are estimated together with their dynamics.
    """
    all_periods = np.arange(periods.min(), periods.max() + 1) if len(periods) else periods
    series = _on_periods(logs.set_axis(periods), all_periods)
    all_logs = series.to_numpy(copy=True)
    sample = _sample_of(series, all_periods, grid, options)
    n_macro = sample.inputs.shape[1]
    longest_candidate = max(_LAGS_TO_TRY, 12 // grid.step)
    most = most_lags(sample.series.to_numpy(), n_macro, longest_candidate, options.joint)
    repeats = None if draw is None else draw.times_of(sample.periods).astype(np.int64)

    if moves is None:
        dynamics, results, errors = _by_least_squares(
            sample.series, sample.inputs, options.lags, most, options.joint, repeats
        )
        uncertainty = None
        n_free = float(logs.size)
    else:
        from skctm.models._cycle._latent_fit import fit_latent  # statsmodels is slow to import

        seen, expected = (
            _on_periods(pd.DataFrame(counts, index=periods, columns=DIRECTIONS), sample.periods)
            for counts in moves
        )
        latent = fit_latent(
            seen,
            expected.to_numpy(),
            sample.inputs,
            lags=options.lags,
            most=most,
            joint=options.joint,
            years=grid.years,
            repeats=repeats,
        )
        dynamics = latent.dynamics
        results = latent.results
        errors = latent.errors
        uncertainty = latent.uncertainty
        n_left_out = len(all_periods) - len(sample.periods)
        all_logs[n_left_out:] = latent.logs
        # A smoothed factor is free by the share of its precision that its own moves give. Both
        # factors of a period that was left out are wholly free, and so are the two means.
        own_shares = expected * np.exp(latent.logs) * latent.variances
        n_free = float(np.nansum(own_shares) + 2 * n_left_out + 2)

    _warn_if_explosive(dynamics)
    macro_dynamics, macro_errors, macro_units = _fit_macro_dynamics(sample.macro)
    cycle = Cycle(
        grid=grid,
        first=int(all_periods[0]),
        logs=all_logs,
        dynamics=replace(dynamics, loadings=dynamics.loadings / sample.units),
        macro=sample.macro,
        macro_dynamics=macro_dynamics,
        macro_lag=options.exog_lag,
        macro_units=macro_units,
        uncertainty=uncertainty,
    )
    return FittedCycle(cycle, results, errors.in_units(sample.units), macro_errors, n_free)


def exog_of(cycle: Cycle) -> pd.DataFrame | None:
    """Rebuild the `exog` argument from a cycle's macro series, or return None if it has none."""
    if not cycle.macro.size:
        return None
    labels = cycle.grid.labels(cycle.macro.index.to_numpy())
    return cycle.macro.set_axis(labels)


def _on_periods(table: pd.DataFrame, periods: IntArray) -> pd.DataFrame:
    """Return a table's rows for `periods`, renumbered from 0, with NaN where it has none."""
    return table.reindex(periods).reset_index(drop=True)


def _sample_of(
    series: pd.DataFrame, periods: IntArray, grid: Grid, options: CycleOptions
) -> _Sample:
    """Line up the lagged macro series with the log factors, and check that they can be fitted.

    The periods before the macro series start are dropped, with a warning.
    """
    order = options.least_order
    n_macro = 0 if options.exog is None else pd.DataFrame(options.exog).shape[1]
    require_periods(series.to_numpy(), order, n_macro, options.joint, "The factors")

    first_needed = periods[order] - options.exog_lag
    macro = read_macro(options.exog, list(series.columns), grid, first_needed, periods[-1])
    n_left_out = max(macro.index[0] - first_needed, 0) if n_macro else 0
    periods = periods[n_left_out:]
    series = series.iloc[n_left_out:].reset_index(drop=True)
    inputs = _on_periods(macro, periods - options.exog_lag)
    if n_left_out:
        require_periods(series.to_numpy(), order, n_macro, options.joint, "The factors with exog")
        start = grid.labels(macro.index.to_numpy())[0]
        warn(
            f"exog starts in {start}, so the dynamics leave out the first "
            f"{counted(n_left_out, 'period')} of factors. A longer exog would bring them in."
        )

    refuse_collinear(inputs[usable_rows(series.to_numpy(), order)])
    inputs, units = rescale_extreme_series(inputs)
    return _Sample(periods, series, inputs, units, macro)


def _by_least_squares(
    series: pd.DataFrame,
    inputs: pd.DataFrame,
    lags: int | str,
    most: int,
    joint: bool,
    repeats: IntArray | None,
) -> tuple[Autoregression, Results, Errors]:
    """Fit series that are taken as exact. Return the dynamics, statsmodels' results and errors.

    If `lags` is "aic" or "bic", it chooses among up to `most` lags. `repeats` is how often a
    bootstrap drew each period.
    """
    values = series.to_numpy()
    if isinstance(lags, str):
        orders = choose_orders(values, inputs.to_numpy(), lags, most, joint)
        refuse_collinear(inputs[usable_rows(values, max(orders))])
    else:
        orders = [lags] * series.shape[1]
    dynamics, results = fit_autoregression(series, inputs, orders, joint, repeats)
    errors = regression_errors(values, inputs.to_numpy(float), orders, joint, dynamics)
    return dynamics, results, errors


def _warn_if_explosive(dynamics: Autoregression) -> None:
    if dynamics.largest_root >= 1:
        warn(
            f"The factors' dynamics are explosive (largest root {dynamics.largest_root:.3f}), so "
            "long forecasts run away. Use fewer lags or a longer history, or fix them in a "
            "scenario.",
            ModelWarning,
        )


def _fit_macro_dynamics(
    macro: pd.DataFrame,
) -> tuple[Autoregression | None, Errors | None, FloatArray]:
    """Fit an AR(1) to each macro series, to forecast the values that no scenario fixes.

    Each series is first divided by its standard deviation. Return the dynamics, their errors and
    those deviations. Without macro series, the first two are None.
    """
    if not macro.shape[1]:
        return None, None, np.ones(0)
    deviations = macro.std().to_numpy()
    series = macro.reset_index(drop=True) / deviations
    require_periods(series.to_numpy(), order=1, n_inputs=0, joint=False, name="The macro series")
    no_inputs = series[[]]
    dynamics, _, errors = _by_least_squares(
        series, no_inputs, lags=1, most=1, joint=False, repeats=None
    )
    is_explosive = np.abs(dynamics.lags[0].diagonal()) >= 1
    if is_explosive.any():
        warn(
            f"The forecast of {listing(macro.columns[is_explosive])} in exog is explosive. Use its "
            "changes or growth rates, or give its future values in a scenario.",
            ModelWarning,
        )
    return dynamics, errors, deviations
