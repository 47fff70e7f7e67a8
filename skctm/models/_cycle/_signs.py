"""Checking the signs of a cycle's macro effects, and finding a setting that mends a wrong one."""

import numpy as np
import pandas as pd

from skctm._utils import Label
from skctm.models._cycle._dynamics import lagged, regression_rows
from skctm.models._cycle._paths import Cycle
from skctm.models._signs import warn_of_reversed_signs

_LEAST_SHARE = 0.1  # of the plain slope: a smaller reversed effect hardly moves a scenario


def check_signs(cycle: Cycle, factor: int, bad_sign: float) -> None:
    """Warn of reversed effects on a factor, which times `bad_sign` rises with downgrades."""
    names = list(cycle.macro.columns)
    periods = np.arange(cycle.first, cycle.last + 1)
    downgrades = pd.Series(bad_sign * cycle.logs[:, factor], periods)
    order = len(cycle.dynamics.lags)

    def remedy_for(name: Label, sign: float) -> str:
        """Name the first setting under which least squares gives the right sign."""
        trials = {
            "with exog_lag=0": (names, 0, order),
            "with lags=0": (names, cycle.macro_lag, 0),
            "with exog_lag=0 and lags=0": (names, 0, 0),
            f"on {name!r} alone": ([name], cycle.macro_lag, order),
            f"on {name!r} alone, with exog_lag=0": ([name], 0, order),
        }
        for setting, (chosen, lag, lags) in trials.items():
            effect = _effects(downgrades, cycle.macro[chosen], lag, lags)[name]
            is_new = (chosen, lag, lags) != (names, cycle.macro_lag, order)
            if is_new and effect * sign > 0:
                advice = "" if chosen == names else " Or drop it, as the other series overlap it."
                return f"Fit {setting}, which gives {effect:.2g}.{advice}"
        return "Drop it, or use its change from period to period."

    if names:
        effects = pd.Series(bad_sign * cycle.dynamics.loadings[factor], names)
        warn_of_reversed_signs(
            downgrades, cycle.macro, effects, cycle.macro_lag, remedy_for, _LEAST_SHARE
        )


def _effects(downgrades: pd.Series, macro: pd.DataFrame, lag: int, order: int) -> pd.Series:
    """Regress on a constant, `order` lags and the macro series, and return the series' slopes."""
    values = downgrades.to_numpy()[:, None]
    inputs = macro.reindex(downgrades.index - lag).to_numpy()
    rows = regression_rows(values, inputs, order)
    design = np.column_stack([np.ones(len(values)), lagged(values, order)[:, :, 0], inputs])
    coefficients, *_ = np.linalg.lstsq(design[rows], values[rows, 0])
    return pd.Series(coefficients[1 + order :], macro.columns)
