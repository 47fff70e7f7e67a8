"""Any input as a table of pairs, for work that needs each row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.preprocessing._counts._public import TransitionCounts, observations_of
from skctm.preprocessing._histories import PAIRS, is_pairs
from skctm.preprocessing._links import (
    Cells,
    link_lengths,
    observe_pairs,
    require_pairs,
    weighted_transitions,
)
from skctm.preprocessing._scheme import Reading
from skctm.preprocessing._table import as_frame, warn_of


def as_pairs(X: Any, sample_weight: Any, reading: Reading) -> tuple[pd.DataFrame, Any]:
    """Any input as a table of pairs, with their weights."""
    if isinstance(X, TransitionCounts):
        if sample_weight is not None:
            raise ValueError("sample_weight cannot apply to counts. Pass it to count_transitions.")
        return observations_of(X).as_pairs()
    if is_pairs(X):
        return as_frame(X, PAIRS), sample_weight
    pairs, weight, histories = weighted_transitions(X, sample_weight, reading)
    warn_of(histories.doubts)
    return pairs, weight


def known_rows(
    pairs: pd.DataFrame, weight: Any, reading: Reading, *, withdrawn: bool = False
) -> tuple[Cells, pd.DataFrame]:
    """A cell for each pair with a known outcome, whose `period` numbers its start; and its row.

    With `withdrawn`, those pairs are kept too.
    """
    if not len(pairs):
        require_pairs(Cells(*np.zeros((6, 0))))
    observed = observe_pairs(pairs, replace(reading, end=None), weight)
    read = observed.table
    links = read.rows
    weights: FloatArray = np.ones(len(links.row)) if read.weight is None else read.weight[links.row]
    lengths = link_lengths(observed, links.start, links.stop)[0]
    cells = Cells(links.origin, links.target, lengths, links.start, 0 * links.row, weights)
    known = (read.states.is_state(links.target) | withdrawn) & (weights > 0)
    rows = pairs.iloc[links.row[known]].reset_index(drop=True)
    if read.moved:
        start, stop = (read.axis[ticks[known]].dates() for ticks in links[2:4])
        rows = rows.assign(date=start, next_date=stop)
    return require_pairs(cells.take(known)), rows
