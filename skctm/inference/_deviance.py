"""What the likelihood-ratio tests share."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, kl_div

from skctm._utils import FloatArray, IntArray
from skctm.inference._results import HypothesisTest

_SLIP_IN_MONTHS = 0.2  # six days, as between month ends that weekends have moved
_MOST_LENGTHS = 8  # more classes of length would spread the pairs too thin
_QUARTILES = [0.25, 0.5, 0.75]
_MIN_EXPECTED = 5  # the usual rule for a count to be near enough to normal for chi-squared
_PERFECT_FIT = 1e-6  # a smaller statistic is only the error of the numerical fit
_ROUNDING = 1e-9  # a simulated statistic this near the observed one ties with it


def deviances(observed: FloatArray, expected: FloatArray) -> FloatArray:
    """Each cell's share of the statistic: 2(O ln(O/E) - O + E), which is never negative."""
    return np.asarray(2 * kl_div(observed, expected).clip(0.0))


def length_classes(lengths: FloatArray) -> IntArray:
    """Return a class number for each interval length, which is given in years.

    Each distinct length is a class or, if there are many, each quartile is.
    """
    # A leap day must not part survivors from defaulters, whose pairs run to a due date.
    months = 12 * lengths
    whole_months = np.round(months)
    is_about_whole = abs(months - whole_months) < _SLIP_IN_MONTHS
    lengths = np.where(is_about_whole, whole_months / 12, lengths)
    distinct_lengths, length_class = np.unique(lengths, return_inverse=True)
    if len(distinct_lengths) <= _MOST_LENGTHS:
        return length_class
    return np.searchsorted(np.quantile(lengths, _QUARTILES), lengths)


def conclude(
    null: str,
    cells: pd.DataFrame,
    freedom: int,
    simulate: Callable[[], FloatArray],
    *,
    pooled: bool = False,
) -> HypothesisTest:
    """Sum the cells' deviances into the test statistic, and find its p-value.

    `cells` has the columns `observed` and `expected`, and `freedom` is the degrees of freedom. The
    p-value is from chi-squared if every expected count is 5 or more, unless the cells are `pooled`
    over pairs with different probabilities. Otherwise it is from `simulate`, which returns
    statistics drawn under the null hypothesis.
    """
    cells = cells[(cells["observed"] > 0) | (cells["expected"] > 0)]
    cells = cells.assign(contribution=deviances(cells["observed"], cells["expected"]))
    statistic = float(cells["contribution"].sum())
    if freedom <= 0 and statistic < _PERFECT_FIT:
        p_value = 1.0
        method = "nothing is left to test"
    elif freedom > 0 and not pooled and cells["expected"].min() >= _MIN_EXPECTED:
        p_value = float(chdtrc(freedom, statistic))
        method = "chi-squared"
    else:
        simulated = simulate()
        n_as_large = int((simulated >= statistic * (1 - _ROUNDING)).sum())
        p_value = (1 + n_as_large) / (1 + len(simulated))  # the observed one counts among them
        method = f"{len(simulated):,} simulations"
    ordered = cells.sort_values("contribution", ascending=False, kind="stable")
    return HypothesisTest(null, statistic, max(freedom, 0), p_value, method, ordered)
