"""How long an issuer keeps the value of a covariate, and which covariates count time."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing._histories import Pairs, Runs
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import history_codes

Persistence: TypeAlias = dict[Any, FloatArray]
"""For each covariate, sums that add: links, their years, the change seen, and that by chance."""

_ENOUGH_LINKS = 30
# A clock runs this near its usual speed, since months differ in length, in this share of the steps.
_CLOCK_LEEWAY = 0.15
_CLOCK_SHARE = 0.8


class Successions(NamedTuple):
    """Pairs that are followed by another of their issuer; those others; and the years between."""

    before: IntArray
    after: IntArray
    years: FloatArray

    @classmethod
    def of(cls, X: pd.DataFrame, pairs: Observed[Pairs]) -> "Successions":
        """There are none unless every row has an id."""
        links = pairs.table.rows
        history = np.arange(len(links.row))
        if "id" in X.columns and X["id"].notna().all():
            history = history_codes(X, ordered=False)[links.row]
        order = np.lexsort([links.start, history])
        following = Runs(history[order]).following(order, -1)
        follows = (following >= 0) & (links.start[following] > links.start[order])
        before = order[follows]
        after = following[follows]
        months = pairs.months[links.start[after]] - pairs.months[links.start[before]]
        return cls(before, after, months / 12)


def clocks_of(successions: Successions, values: pd.DataFrame) -> dict[Any, float]:
    """The change per year of each covariate that changes steadily within histories, as age does."""
    before, after, years = successions
    if len(before) < _ENOUGH_LINKS:
        return {}
    found = {}
    # The time in a rating starts again at each move, which its measured half-life allows for.
    for name in values.select_dtypes(float).columns.drop("years_in_rating", errors="ignore"):
        column = values[name].to_numpy()
        speeds = (column[after] - column[before]) / years
        usual = np.median(speeds)
        if np.mean(abs(speeds - usual) < _CLOCK_LEEWAY * abs(usual)) > _CLOCK_SHARE:
            found[name] = float(usual)
    return found


def persistence_of(successions: Successions, values: pd.DataFrame) -> Persistence:
    """Compare each pair's values, given in order, with those of its issuer's next pair."""
    before, after, years = successions
    if not len(before):
        return {}
    found = {}
    for name, column in values.items():
        if column.dtype == float:
            x = column.to_numpy()
            seen, by_chance = np.mean((x[after] - x[before]) ** 2), x[after].var() + x[before].var()
        else:
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            first, second = (np.bincount(codes[k], None, codes.max() + 1) for k in (before, after))
            seen = np.mean(codes[before] != codes[after])
            by_chance = 1 - first @ second / len(before) ** 2
        found[name] = np.array([1, years.mean(), seen, by_chance]) * len(before)
    return found


def half_life_of(sums: FloatArray | None) -> float:
    """The years in which a value's correlation with its earlier self halves; NaN if unknown."""
    if sums is None or sums[0] < _ENOUGH_LINKS:
        return np.nan
    links, years, seen, by_chance = sums
    if seen == 0:
        return np.inf
    return float(years / links / -np.log2(1 - seen / by_chance)) if seen < by_chance else 0.0
