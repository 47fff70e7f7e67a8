"""Reading a table once, to count it many times with other weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing._counts._counting import count, count_observed
from skctm.preprocessing._counts._pair_rows import as_pairs
from skctm.preprocessing._counts._public import TransitionCounts
from skctm.preprocessing._histories import Linked, is_pairs, overlap, with_closing_rows, with_dates
from skctm.preprocessing._links import link_lengths, observe_pairs, period_of_pairs
from skctm.preprocessing._scheme import Observed, Reading, observe_histories

Recount: TypeAlias = Callable[[FloatArray], TransitionCounts]


def recounter(
    X: pd.DataFrame, weight: FloatArray | None, reading: Reading
) -> tuple[pd.DataFrame, FloatArray | None, Recount]:
    """The rows to weigh, their own weights, and a function from new weights to the counts."""
    X = with_dates(X, reading.horizon)
    if not is_pairs(X):
        X, weight = with_closing_rows(X, weight)
    if reading.covariates is not None:
        # A panel's end is applied in making its pairs, and not to them again.
        reading_of_pairs = reading if is_pairs(X) else replace(reading, end=None)
        X, weight = as_pairs(X, weight, reading)
        recount = partial(_count_rows, X, reading_of_pairs)
    elif is_pairs(X):
        pairs = observe_pairs(X, reading)
        times_counted = overlap(X, pairs.table)
        recount = partial(_count_read, pairs, slice(None), reading, times_counted)
    else:
        histories = observe_histories(X, reading, weight, keep_rows=True)
        source_rows = histories.table.source_row
        assert source_rows is not None
        recount = partial(_count_read, histories, source_rows, reading, 1.0)
    return X, weight, recount


def _count_rows(X: pd.DataFrame, reading: Reading, weight: FloatArray) -> TransitionCounts:
    """Read and count a table anew."""
    return TransitionCounts(count(X, reading, weight))


def _count_read(
    observed: Observed[Linked],
    rows: IntArray | slice,
    reading: Reading,
    times_counted: float,
    weight: FloatArray,
) -> TransitionCounts:
    """Count a table that has been read, whose own rows are at `rows` among the weights."""
    weighted = replace(observed.changed(weight=weight[rows]), doubts=())
    return TransitionCounts(count_observed(weighted, reading, times_counted))


def pairs_by_period(
    X: pd.DataFrame, weight: FloatArray | None, reading: Reading
) -> tuple[pd.DataFrame, FloatArray | None, IntArray]:
    """A table's pairs, their weights, and the period in which each ends."""
    X = with_dates(X, reading.horizon, by_period=True)
    X, weight = as_pairs(X, weight, reading)
    pairs = observe_pairs(X, reading)
    links = pairs.table.rows
    is_whole_months = link_lengths(pairs, links.start, links.stop).is_whole_months
    period = period_of_pairs(pairs, pairs.grid(reading.period), links.stop, is_whole_months)
    if weight is not None:
        weight = weight[links.row]
    return X.iloc[links.row], weight, period
