"""Factors from an agency's yearly totals: the setting of Martin (2021), section 3.2."""

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, FloatArray, listing, warn
from skctm.models._cycle._factors import Factors, common_factors, matching_factors
from skctm.preprocessing import Grid
from skctm.scale import RatingScale, by_rating, states_of

_COLUMNS = ["downgrade_ratio", "default_rate"]


def aggregate_factors(
    generator: FloatArray,
    scale: RatingScale,
    grid: Grid,
    table: pd.DataFrame,
    mix: ByLabel | pd.DataFrame,
) -> Factors:
    """Find the log factors that reproduce each period's downgrade ratio and default rate.

    `mix` gives the issuers in each rating. A period that no factors match is left out, with a
    warning.
    """
    totals = _read_totals(table)
    periods = grid.periods_of(totals.index, "table").tolist()
    mixes = _mixes_by_period(mix, periods, grid)
    family = common_factors(generator, states_of(scale))
    is_rating = family.states.is_rating(np.arange(len(scale)))

    logs_by_period = {}
    unmatched = []
    for period, (label, ratio, default_rate) in zip(periods, totals.itertuples(), strict=True):
        if period not in mixes:
            raise ValueError(
                f"mix has no row for {label}. Give one for each period, or one for all."
            )
        issuers = by_rating(mixes[period], scale, "mix") * is_rating
        logs = matching_factors(family, issuers, grid.years, ratio, default_rate)
        if logs is None:
            unmatched.append(label)
        else:
            logs_by_period[period] = logs

    if unmatched:
        warn(
            f"No factors match the totals of {listing(unmatched)}, which are missing, 0 or out of "
            "reach, so they stay gaps. Leaving out calm periods biases the forecast toward "
            "defaults; fit or fit_matrices can use them."
        )
    return Factors(
        periods=np.array(list(logs_by_period), dtype=np.int64),
        logs=np.reshape(list(logs_by_period.values()), (-1, 2)),
    )


def _read_totals(table: object) -> pd.DataFrame:
    """Return the downgrade ratios and default rates as floats. Refuse any that is out of range."""
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns):
        raise ValueError(
            f"table must be a DataFrame by period, with the columns {listing(_COLUMNS)}."
        )
    totals = table[_COLUMNS].astype(float)
    is_invalid = (totals < 0).any(axis=1) | (totals["default_rate"] >= 1)
    if is_invalid.any():
        raise ValueError(
            f"table, row {is_invalid.idxmax()}: downgrade_ratio must be 0 or more, and "
            "default_rate a fraction below 1. Divide percentages by 100."
        )
    return totals


def _mixes_by_period(
    mix: ByLabel | pd.DataFrame, periods: list[int], grid: Grid
) -> dict[int, ByLabel]:
    """Map each period's number to its issuers by rating, from a table or from one mix for all."""
    if not isinstance(mix, pd.DataFrame):
        return dict.fromkeys(periods, mix)
    periods_of_rows = grid.periods_of(mix.index, "mix").tolist()
    rows = [row for _, row in mix.iterrows()]
    return dict(zip(periods_of_rows, rows, strict=True))
