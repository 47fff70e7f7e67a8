"""Pairs that stay in their engine, from which only their distinct rows come back."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from skctm._utils import FloatArray
from skctm.preprocessing._histories._linked import PAIRS
from skctm.preprocessing._table import (
    ROWS,
    as_plain,
    collected,
    grouped,
    history_keys,
    require_columns,
    warn_of_zone,
    with_dots,
    with_next,
)


def distinct_pairs(frame: Any, covariates: Any) -> tuple[pd.DataFrame, FloatArray]:
    """The distinct rows of a table of pairs, and how often each occurs."""
    names = frame.collect_schema().names()
    require_columns(names, PAIRS if "next_date" in names else PAIRS[1::2])
    if callable(covariates):
        covariates = covariates(collected(frame.head(100)))
    wanted = [covariates] if isinstance(covariates, str) else list(covariates or ())
    for name in {"date", "next_date"}.intersection(names):
        warn_of_zone(frame, name)
    used = {*PAIRS, "horizon", *wanted} - {"id"}
    counts = grouped(frame, [name for name in names if with_dots(name) in used])
    return counts.drop(columns=ROWS), counts[ROWS].to_numpy(dtype=float)


def following_pairs(frame: Any) -> tuple[pd.DataFrame, FloatArray]:
    """Pairs' dates beside the start of the issuer's `following` pair, and how often each occurs."""
    schema = frame.collect_schema()
    keys = history_keys(schema)
    dates = {name: _sortable(name, schema) for name in ("date", "next_date")}
    starts = (
        frame.select(**keys, **dates)
        .drop_nulls(["id", "date", "next_date"])
        .group_by(*keys, "date")
        .agg(nw.col("next_date").max())
    )
    linked = with_next(starts, list(keys), ["date"], {"following": "date"})
    counts = grouped(linked, ["date", "next_date", "following"])
    return counts, counts[ROWS].to_numpy(dtype=float)


def _sortable(name: str, schema: Any) -> Any:
    return nw.col(name) if schema[name].is_temporal() else as_plain(name, schema)
