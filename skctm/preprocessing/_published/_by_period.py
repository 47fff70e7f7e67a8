"""Tables of counts by period, as the pairs that they count."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import Label, MatrixLike
from skctm.preprocessing._counts import Observations
from skctm.preprocessing._published._matrices import matrix_counts
from skctm.preprocessing._table import Grid, as_ratings, carry_scale
from skctm.scale import ScaleLike

TablesByPeriod: TypeAlias = Mapping[Any, MatrixLike]

_PERIOD_NAMES = ("year", "period", "quarter")
_ORIGIN_NAMES = ("from", "rating")
_PERCENT = 100
_DECIMALS = 6  # a count that was worked out from a share is whole to these
_MOST_PAIRS = 50_000_000  # which take about a gigabyte


def pairs_of_tables(X: object, scale: ScaleLike, freq: str) -> Any:
    """Return a row for each issuer in some tables of counts by period, and any other `X` as it is.

    The tables come as a dict by period, or one under the other with columns such as Year and From.
    """
    tables = _as_tables(X)
    if tables is None:
        return X
    are_numbers = all(isinstance(label, Real) for label in tables)
    grid = Grid.parse(freq, dated=not are_numbers)
    periods = grid.periods_of(list(tables), "X")

    by_period = []
    for label, table in tables.items():
        by_period.append(_counts(label, table, scale, grid.years))
        scale = by_period[-1].scale  # the first table settles it for the rest
    # A cohort of exactly 100 in each rating looks like percentages, unless its neighbours count.
    if any(data.sized for data in by_period):
        by_period = [
            data if data.sized else _counts(label, table, scale, grid.years, as_counts=True)
            for data, (label, table) in zip(by_period, tables.items(), strict=True)
        ]

    columns = []
    for period, label, data in zip(periods, tables, by_period, strict=True):
        cells = data.pairs._replace(weight=data.pairs.weight.round(_DECIMALS))
        if not data.sized or (cells.weight % 1).any() or cells.weight.sum() > _MOST_PAIRS:
            raise ValueError(
                f"The table for {label} must count issuers, and at most {_MOST_PAIRS:,}. Multiply "
                "rates by each row's number of issuers, and round them."
            )
        by_cell = [cells.origin, cells.target, np.full(len(cells.origin), period)]
        columns.append(np.repeat(by_cell, cells.weight.astype(np.int64), axis=1))

    origin, target, period = np.hstack(columns)
    pairs = {
        "date": grid.times(period - 1).dates(),
        "rating": as_ratings(origin, data.scale),
        "next_date": grid.times(period).dates(),
        "next_rating": as_ratings(target, data.scale),
    }
    return carry_scale(pd.DataFrame(pairs), data.scale)


def _counts(
    label: Label, table: MatrixLike, scale: ScaleLike, years: float, *, as_counts: bool = False
) -> Observations:
    try:
        return matrix_counts(table, scale, years, _PERCENT if as_counts else None)
    except ValueError as error:
        raise ValueError(f"The table for {label}: {error}") from None


def _as_tables(X: object) -> TablesByPeriod | None:
    if isinstance(X, Mapping):
        return X if X and all(np.ndim(table) > 1 for table in X.values()) else None
    if not isinstance(X, pd.DataFrame) or X.shape[1] < 2:
        return None
    period, origin = X.columns[:2]
    is_stacked = str(period).lower() in _PERIOD_NAMES and str(origin).lower() in _ORIGIN_NAMES
    if not is_stacked or not X[origin].astype(str).isin(X.columns.astype(str)).all():
        return None
    return {label: rows.iloc[:, 1:].set_index(origin) for label, rows in X.groupby(period)}
