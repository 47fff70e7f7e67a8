"""Pairs that stay in their engine, from which only their distinct rows come back."""

import narwhals.stable.v2 as nw
import pandas as pd
from narwhals import Schema

from skctm._utils import Columns, FloatArray
from skctm.preprocessing._histories._linked import PAIRS
from skctm.preprocessing._table import (
    ROWS,
    EngineTable,
    as_plain,
    collected,
    grouped,
    history_keys,
    require_columns,
    warn_of_zone,
    with_dots,
    with_next,
)

_ROWS_FOR_SELECTOR = 100  # a column selector goes by names and types, which a few rows show


def distinct_pairs(
    frame: EngineTable, covariates: Columns | None
) -> tuple[pd.DataFrame, FloatArray]:
    """Group a table of pairs, in its engine, by ratings, dates, horizon and `covariates`.

    Return the distinct rows in pandas, without ids, and how often each occurs.
    """
    names = frame.collect_schema().names()
    require_columns(names, PAIRS if "next_date" in names else ("rating", "next_rating"))
    if callable(covariates):
        covariates = covariates(collected(frame.head(_ROWS_FOR_SELECTOR)))
    covariate_names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    for name in {"date", "next_date"}.intersection(names):
        warn_of_zone(frame, name)

    needed = {*PAIRS, "horizon", *covariate_names} - {"id"}
    counts = grouped(frame, [name for name in names if with_dots(name) in needed])
    return counts.drop(columns=ROWS), counts[ROWS].to_numpy(dtype=float)


def following_pairs(frame: EngineTable) -> tuple[pd.DataFrame, FloatArray]:
    """Count pairs by `date`, `next_date` and `following`, the date of the history's next pair.

    Only the longest pair of each history and date counts. Return the distinct rows, and how often
    each occurs. `following` is missing for a history's last pair.
    """
    schema = frame.collect_schema()
    keys = history_keys(schema)
    dates = {name: _sortable(name, schema) for name in ("date", "next_date")}
    longest_pairs = (
        frame.select(**keys, **dates)
        .drop_nulls(["id", "date", "next_date"])
        .group_by(*keys, "date")
        .agg(nw.col("next_date").max())
    )
    linked = with_next(longest_pairs, list(keys), ["date"], {"following": "date"})
    counts = grouped(linked, ["date", "next_date", "following"])
    return counts, counts[ROWS].to_numpy(dtype=float)


def _sortable(name: str, schema: Schema) -> nw.Expr:
    """A column of dates in a type that sorts by its values."""
    return nw.col(name) if schema[name].is_temporal() else as_plain(name, schema)
