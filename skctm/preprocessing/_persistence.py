"""How long an issuer keeps the value of a covariate."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.preprocessing._columns import history_codes
from skctm.preprocessing._pairs import Pairs

Persistence: TypeAlias = dict[Any, FloatArray]
"""For each covariate, sums that add: links, their years, the change seen, and that by chance."""

_ENOUGH_LINKS = 30


def persistence_of(X: pd.DataFrame, pairs: Pairs, values: pd.DataFrame) -> Persistence:
    """Compare each pair's values, given in order, with those of its issuer's next pair."""
    if "id" not in X.columns or X["id"].isna().any():
        return {}
    links = pairs.rows
    history = history_codes(X, ordered=False)[links.row]
    order = np.lexsort([links.start, history])
    follows = (np.diff(history[order]) == 0) & (np.diff(links.start[order]) > 0)
    before, after = order[:-1][follows], order[1:][follows]
    if not len(before):
        return {}
    years = (pairs.months[links.start[after]] - pairs.months[links.start[before]]).sum() / 12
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
        found[name] = np.array([1, years / len(before), seen, by_chance]) * len(before)
    return found


def half_life_of(sums: FloatArray | None) -> float:
    """The years in which a value's correlation with its earlier self halves; NaN if unknown."""
    if sums is None or sums[0] < _ENOUGH_LINKS:
        return np.nan
    links, years, seen, by_chance = sums
    if seen == 0:
        return np.inf
    return float(years / links / -np.log2(1 - seen / by_chance)) if seen < by_chance else 0.0
