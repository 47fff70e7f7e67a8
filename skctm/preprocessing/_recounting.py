"""Reading a table once, to count it many times with other weights."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing._counting import count_observed, count_transitions
from skctm.preprocessing._counts import TransitionCounts
from skctm.preprocessing._end_dates import with_closing_rows
from skctm.preprocessing._histories import Histories, read_histories
from skctm.preprocessing._observed import is_pairs
from skctm.preprocessing._pair_rows import as_pairs
from skctm.preprocessing._pairs import Pairs, overlap, read_pairs, with_dates
from skctm.preprocessing._periods import link_lengths, period_of_pairs
from skctm.preprocessing._transitions import weighted_transitions

Recount: TypeAlias = Callable[[FloatArray], TransitionCounts]


def recounter(
    X: pd.DataFrame, weight: FloatArray | None, options: dict[str, Any]
) -> tuple[pd.DataFrame, FloatArray | None, Recount]:
    """The rows to weigh, their own weights, and a function from new weights to the counts."""
    X = with_dates(X, options["horizon"])
    if not is_pairs(X):
        X, weight = with_closing_rows(X, weight)
    reading = options["scale"], options["sampling"], options["end"]
    if options["covariates"] is not None:
        options = options if is_pairs(X) else options | {"end": None}
        X, weight = as_pairs(X, weight, *reading, options["freq"] or "YE", options["covariates"])
        return X, weight, partial(_count_rows, X, options)
    if is_pairs(X):
        pairs = read_pairs(X, options["scale"], options["end"])
        return X, weight, partial(_count_read, pairs, slice(None), options, overlap(X, pairs))
    histories = read_histories(X, *reading, weight, keep_rows=True)
    return X, weight, partial(_count_read, histories, histories.source_row, options, 1.0)


def _count_rows(X: pd.DataFrame, options: dict[str, Any], weight: FloatArray) -> TransitionCounts:
    return count_transitions(X, sample_weight=weight, **options)


def _count_read(
    observed: Histories | Pairs,
    rows: Any,
    options: dict[str, Any],
    times_counted: float,
    weight: FloatArray,
) -> TransitionCounts:
    weighted = observed.changed(weight=weight[rows])
    return count_observed(weighted, options["freq"], options["by_period"], times_counted)


def pairs_by_period(
    X: pd.DataFrame, weight: FloatArray | None, options: dict[str, Any]
) -> tuple[pd.DataFrame, FloatArray | None, IntArray]:
    """A table's pairs, their weights, and the period in which each ends."""
    freq, end = options["freq"] or "YE", options["end"]
    X = with_dates(X, options["horizon"], by_period=True)
    if not is_pairs(X):
        X, weight, _ = weighted_transitions(
            X, weight, freq, options["scale"], options["sampling"], end, options["covariates"]
        )
    pairs = read_pairs(X, options["scale"], end)
    links = pairs.rows
    whole = link_lengths(pairs, links.start, links.stop)[1]
    period = period_of_pairs(pairs, pairs.grid(freq), links.stop, whole)
    return X.iloc[links.row], None if weight is None else weight[links.row], period
