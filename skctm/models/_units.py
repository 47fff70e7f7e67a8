"""Warning of a scenario whose series look as if they were in other units than the fitted ones."""

import re

import numpy as np
import pandas as pd

from skctm._utils import warn
from skctm.models._by_period import Parts

# The harshest supervisory scenarios take growth about five deviations from its history. A level,
# such as unemployment after some calm years, can go much further.
_MOST_DEVIATIONS_OF_GROWTH = 7
_MOST_DEVIATIONS = 20
_SMALL_SHARE = 0.05  # of a series' usual size: values that all stay below it look like fractions
_FEWEST_SMALL_VALUES = 3  # a series that crosses 0 may have one or two by chance
_NAMES_GROWTH = re.compile(r"(?i)growth|gdp|change|inflation")
_MATERIAL_DEVIATIONS = 1.0  # two readings of growth that lie so far apart give other losses


def warn_of_units(history: pd.DataFrame, ahead: pd.DataFrame, parts: Parts | None) -> None:
    """Compare each series of `history` with a scenario's values `ahead`, and its shorter rows."""
    for name, past in history.items():
        values = ahead[name].dropna()
        if not len(values) or not past.std() > 0:
            continue
        doubt = _too_far(past, values) or _too_small(past, values)
        if doubt is None and parts is not None and _is_growth(past):
            doubt = _annualised(past, values, parts)
        if doubt is not None:
            warn(f"The scenario's {name!r} {doubt}")


def _is_growth(past: pd.Series) -> bool:
    crosses_zero = past.min() < 0 < past.max()
    return bool(crosses_zero and _NAMES_GROWTH.search(str(past.name)))


def _too_far(past: pd.Series, values: pd.Series) -> str | None:
    distances = (values - past.mean()).abs() / past.std()
    if distances.max() <= (_MOST_DEVIATIONS_OF_GROWTH if _is_growth(past) else _MOST_DEVIATIONS):
        return None
    return (
        f"reaches {values[distances.idxmax()]:g}, which is {distances.max():.0f} deviations from "
        f"its history ({past.min():g} to {past.max():g}). Check that both have one unit, such as "
        "percent, and that both or neither are annualised."
    )


def _too_small(past: pd.Series, values: pd.Series) -> str | None:
    largest = values.abs().max()
    if not 0 < largest < _SMALL_SHARE * past.abs().mean():
        return None
    has_one_sign = past.min() * past.max() > 0
    was_never_small = has_one_sign and largest < _SMALL_SHARE * past.abs().min()
    if not was_never_small and values.nunique() < _FEWEST_SMALL_VALUES:
        return None
    return (
        f"stays within {largest:g} of 0, and its history runs from {past.min():g} to "
        f"{past.max():g}. Check that both have one unit, such as percent."
    )


def _annualised(past: pd.Series, values: pd.Series, parts: Parts) -> str | None:
    """Doubt a mean of growth rates that leaves the history's range, if the other reading differs.

    The mean of a year's annualised quarterly rates is the growth from its start to its end. Yearly
    series compare one year's mean level with the last's, which spreads a shock over two years.
    """
    outside = values[(values < past.min()) | (values > past.max())]
    if not len(outside):
        return None
    period = (outside - past.mean()).abs().idxmax()
    rates = parts.rows[past.name]
    n = parts.per_period
    before = rates[rates.index == period - 1].dropna()
    if len(before) < n:
        before = np.full(n, past.iloc[-1])
    levels = np.cumsum([*before, *rates[rates.index == period]]) / n
    on_mean_levels = levels[n:].mean() - levels[:n].mean()
    if abs(on_mean_levels - values[period]) < _MATERIAL_DEVIATIONS * past.std():
        return None
    return (
        f"averages {values[period]:.3g} over one period, outside its history ({past.min():.3g} to "
        f"{past.max():.3g}). If its rows are annualised growth on the row before, and the history "
        f"is the growth of each period's mean level, the like figure is about "
        f"{on_mean_levels:.2g}. Convert the scenario to the history's definition."
    )
