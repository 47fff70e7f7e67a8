"""Tables of counts by period, as the pairs that they count."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import MatrixLike
from skctm.preprocessing._published._matrices import matrix_counts
from skctm.preprocessing._table import Grid, as_ratings, carry_scale
from skctm.scale import ScaleLike

TablesByPeriod: TypeAlias = Mapping[Any, MatrixLike]

_PERIOD_NAMES = ("year", "period", "quarter")
_ORIGIN_NAMES = ("from", "rating")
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

    columns = []
    for period, (label, table) in zip(periods, tables.items(), strict=True):
        try:
            data = matrix_counts(table, scale, grid.years, None)
        except ValueError as error:
            raise ValueError(f"The table for {label}: {error}") from None
        cells = data.pairs
        if not data.sized or (cells.weight % 1).any() or cells.weight.sum() > _MOST_PAIRS:
            raise ValueError(
                f"The table for {label} must count issuers, and at most {_MOST_PAIRS:,}. Multiply "
                "rates by each row's number of issuers, and round them."
            )
        scale = data.scale  # the first table settles it for the rest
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
