"""What the likelihood-ratio tests share."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, kl_div

from skctm._utils import FloatArray, IntArray
from skctm.inference._results import HypothesisTest

_SLIP_IN_MONTHS = 0.2  # six days, as between month ends that weekends have moved
_MOST_LENGTHS = 8


def deviances(observed: FloatArray, expected: FloatArray) -> FloatArray:
    """Each cell's share of the statistic: 2(O ln(O/E) - O + E), which is never negative."""
    return np.asarray(2 * kl_div(observed, expected).clip(0.0))


def length_classes(lengths: FloatArray) -> IntArray:
    """Number the distinct interval lengths or, if there are many, their quantiles."""
    # A leap day must not part survivors from defaulters, whose pairs run to a due date.
    months = np.round(12 * lengths)
    lengths = np.where(abs(12 * lengths - months) < _SLIP_IN_MONTHS, months / 12, lengths)
    distinct, which = np.unique(lengths, return_inverse=True)
    if len(distinct) <= _MOST_LENGTHS:
        return which
    return np.searchsorted(np.quantile(lengths, [0.25, 0.5, 0.75]), lengths)


def conclude(
    null: str,
    cells: pd.DataFrame,
    freedom: int,
    simulate: Callable[[], FloatArray],
    *,
    pooled: bool = False,
) -> HypothesisTest:
    """Read the statistic against chi-squared if every expected count is 5 or more, else simulate.

    Chi-squared also fails for cells that are `pooled` over unlike pairs.
    """
    cells = cells[(cells["observed"] > 0) | (cells["expected"] > 0)]
    cells = cells.assign(contribution=deviances(cells["observed"], cells["expected"]))
    statistic = float(cells["contribution"].sum())
    if freedom <= 0 and statistic < 1e-6:
        p_value, method = 1.0, "nothing is left to test"
    elif freedom > 0 and not pooled and cells["expected"].min() >= 5:
        p_value, method = float(chdtrc(freedom, statistic)), "chi-squared"
    else:
        simulated = simulate()
        p_value = (1 + int((simulated >= statistic * (1 - 1e-9)).sum())) / (1 + len(simulated))
        method = f"{len(simulated):,} simulations"
    ordered = cells.sort_values("contribution", ascending=False, kind="stable")
    return HypothesisTest(null, statistic, max(freedom, 0), p_value, method, ordered)
