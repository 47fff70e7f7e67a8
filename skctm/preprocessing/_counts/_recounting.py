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
    """Prepare a table to be counted many times with different weights.

    Return the rows to be weighted, their present weights or None, and a function that takes a
    weight for each of those rows and returns the counts. The rows may differ from `X`: a panel
    gains closing rows, and becomes pairs if there are covariates.
    """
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
        recount = partial(_count_reweighted, pairs, slice(None), reading, times_counted)
    else:
        histories = observe_histories(X, reading, weight, keep_rows=True)
        source_rows = histories.table.source_row
        assert source_rows is not None
        recount = partial(_count_reweighted, histories, source_rows, reading, 1.0)
    return X, weight, recount


def _count_rows(X: pd.DataFrame, reading: Reading, weight: FloatArray) -> TransitionCounts:
    """Read and count a table anew."""
    return TransitionCounts(count(X, reading, weight))


def _count_reweighted(
    observed: Observed[Linked],
    rows: IntArray | slice,
    reading: Reading,
    times_counted: float,
    weight: FloatArray,
) -> TransitionCounts:
    """Count an already read table with new weights; `weight[rows]` are those of its rows."""
    weighted = replace(observed.changed(weight=weight[rows]), doubts=())
    return TransitionCounts(count_observed(weighted, reading, times_counted))


def pairs_by_period(
    X: pd.DataFrame, weight: FloatArray | None, reading: Reading
) -> tuple[pd.DataFrame, FloatArray | None, IntArray]:
    """Return a table's pairs, their weights or None, and the period in which each pair ends."""
    X = with_dates(X, reading.horizon, by_period=True)
    X, weight = as_pairs(X, weight, reading)
    pairs = observe_pairs(X, reading)
    links = pairs.table.rows
    is_whole_months = link_lengths(pairs, links.start, links.stop).is_whole_months
    period = period_of_pairs(pairs, pairs.grid(reading.period), links.stop, is_whole_months)
    if weight is not None:
        weight = weight[links.row]
    return X.iloc[links.row], weight, period
