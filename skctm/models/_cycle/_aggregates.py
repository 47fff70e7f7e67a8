"""Factors from an agency's yearly totals: the setting of Martin (2021), section 3.2."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, listing, warn
from skctm.models._cycle._factors import Factors, common_factors, matching_factors
from skctm.preprocessing import Grid
from skctm.scale import RatingScale, by_rating, states_of

_COLUMNS = ["downgrade_ratio", "default_rate"]


def aggregate_factors(
    generator: FloatArray, scale: RatingScale, grid: Grid, table: Any, mix: Any
) -> Factors:
    """The periods whose totals can be matched, and the log factors that match them."""
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns):
        raise ValueError(
            f"table must be a DataFrame by period, with the columns {listing(_COLUMNS)}."
        )
    table = table[_COLUMNS].astype(float)
    if (bad := (table < 0).any(axis=1) | (table["default_rate"] >= 1)).any():
        raise ValueError(
            f"table, row {bad.idxmax()}: downgrade_ratio must be 0 or more, and default_rate a "
            "fraction below 1. Divide percentages by 100."
        )
    periods = grid.periods_of(table.index, "table")
    mixes = dict.fromkeys(periods.tolist(), mix)
    if isinstance(mix, pd.DataFrame):
        rows = (row for _, row in mix.iterrows())
        mixes = dict(zip(grid.periods_of(mix.index, "mix").tolist(), rows, strict=True))

    family, found, unmatched = common_factors(generator, states_of(scale)), {}, []
    for period, (label, ratio, rate) in zip(periods.tolist(), table.itertuples(), strict=True):
        if period not in mixes:
            raise ValueError(
                f"mix has no row for {label}. Give one for each period, or one for all."
            )
        shares = by_rating(mixes[period], scale, "mix") * family.states.is_rating(
            np.arange(len(scale))
        )
        logs = matching_factors(family, shares, grid.years, ratio, rate)
        if logs is None:
            unmatched.append(label)
        else:
            found[period] = logs
    if unmatched:
        warn(
            f"No factors match the totals of {listing(unmatched)}, which are missing, 0 or out of "
            "reach, so they stay gaps. Leaving out calm periods biases the forecast toward "
            "defaults; fit or fit_matrices can use them."
        )
    return Factors(np.array(list(found), dtype=np.int64), np.reshape(list(found.values()), (-1, 2)))
