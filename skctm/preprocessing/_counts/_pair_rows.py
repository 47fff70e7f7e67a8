"""Any input as a table of pairs, for work that needs each row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Numbers
from skctm.preprocessing._counts._public import PanelLike, TransitionCounts, observations_of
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


def as_pairs(
    X: PanelLike, sample_weight: Numbers | None, reading: Reading
) -> tuple[pd.DataFrame, Any]:
    """Turn a panel, pairs or counts into a table of pairs. Return it, and its weights or None."""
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
    pairs: pd.DataFrame, weight: Numbers | None, reading: Reading, *, withdrawn: bool = False
) -> tuple[Cells, pd.DataFrame]:
    """Return a cell for each pair whose outcome is known, and the matching rows of `pairs`.

    The cells are not merged, and their `period` is the position of the pair's start on the time
    axis. Pairs of weight 0 are dropped. With `withdrawn`, pairs that end in a withdrawal are kept.
    """
    if not len(pairs):
        no_cells = Cells(*np.zeros((6, 0)))
        require_pairs(no_cells)
    observed = observe_pairs(pairs, replace(reading, end=None), weight)
    table = observed.table
    links = table.rows
    weights: FloatArray = (
        np.ones(len(links.row)) if table.weight is None else table.weight[links.row]
    )
    cells = Cells(
        origin=links.origin,
        target=links.target,
        length=link_lengths(observed, links.start, links.stop).years,
        period=links.start,
        group=np.zeros_like(links.row),
        weight=weights,
    )
    is_kept = weights > 0
    if not withdrawn:
        is_kept &= table.states.is_state(links.target)
    rows = pairs.iloc[links.row[is_kept]].reset_index(drop=True)
    if table.moved:  # some pairs run on to the sighting that was due
        rows = rows.assign(
            date=table.axis[links.start[is_kept]].dates(),
            next_date=table.axis[links.stop[is_kept]].dates(),
        )
    return require_pairs(cells.take(is_kept)), rows
