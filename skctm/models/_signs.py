"""Warning of a macro series whose fitted effect would turn a scenario upside down.

*Downgrades* is a number for each period that rises when the period is bad, such as the log of the
factor `down`. A series' *plain relation* is the slope of that number on the series alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import linregress

from skctm._utils import Label, warn
from skctm.exceptions import ModelWarning

# A plain relation that is less significant may itself have the wrong sign. Histories are short, so
# the customary 5% would miss real ones.
_SIGNIFICANCE = 0.1
_FEWEST_PERIODS = 5


class _Relation(NamedTuple):
    slope: float
    correlation: float
    p_value: float


def warn_of_reversed_signs(
    downgrades: pd.Series,
    macro: pd.DataFrame,
    effects: pd.Series,
    lag: int,
    remedy_for: Callable[[Label, float], str],
    least_share: float,
) -> None:
    """Warn of each series whose effect on `downgrades` goes against its plain relation.

    Both tables are indexed by period number. `effects` holds the fitted change for a unit of each
    series, `lag` periods later. `remedy_for` takes a series' name and the sign that it should have.
    A reversed effect below `least_share` of the plain slope is let pass.
    """
    for name, effect in effects.items():
        relations = [_relation(downgrades, macro[name], delay) for delay in range(lag + 1)]
        plain = max(relations, key=lambda relation: abs(relation.correlation))
        is_reversed = effect * plain.slope < -least_share * plain.slope**2
        if not is_reversed or plain.p_value > _SIGNIFICANCE:
            continue
        seen, fitted = ("more", "fewer") if plain.slope > 0 else ("fewer", "more")
        warn(
            f"In the data a higher {name!r} goes with {seen} downgrades (correlation "
            f"{plain.correlation:.2f}, slope {plain.slope:.2g}), but in the fit it brings {fitted} "
            f"({effect:.2g}). So an adverse scenario can lower the loss. "
            + remedy_for(name, float(np.sign(plain.slope))),
            ModelWarning,
        )


def _relation(downgrades: pd.Series, series: pd.Series, delay: int) -> _Relation:
    earlier = series.reindex(downgrades.index - delay).to_numpy()
    is_known = ~np.isnan(earlier) & downgrades.notna().to_numpy()
    x = earlier[is_known]
    y = downgrades.to_numpy()[is_known]
    if len(x) < _FEWEST_PERIODS or not (np.ptp(x) and np.ptp(y)):
        return _Relation(0.0, 0.0, 1.0)
    line = linregress(x, y)
    return _Relation(line.slope, line.rvalue, line.pvalue)
