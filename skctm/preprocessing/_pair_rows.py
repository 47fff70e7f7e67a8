"""Any input as a table of pairs, for work that needs each row."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.preprocessing._blocks import Cells, require_pairs
from skctm.preprocessing._columns import as_frame
from skctm.preprocessing._counts import TransitionCounts, observations_of
from skctm.preprocessing._observed import PAIRS, is_pairs
from skctm.preprocessing._pairs import read_pairs
from skctm.preprocessing._periods import link_lengths
from skctm.preprocessing._transitions import weighted_transitions
from skctm.scale import RatingScale, ScaleLike


def as_pairs(
    X: Any,
    sample_weight: Any,
    scale: ScaleLike,
    sampling: str,
    end: Any,
    freq: str = "YE",
    covariates: Any = None,
) -> tuple[pd.DataFrame, Any]:
    """Any input as a table of pairs, with their weights."""
    if isinstance(X, TransitionCounts):
        if sample_weight is not None:
            raise ValueError("sample_weight cannot apply to counts. Pass it to count_transitions.")
        return observations_of(X).as_pairs()
    if is_pairs(X):
        return as_frame(X, PAIRS), sample_weight
    return weighted_transitions(X, sample_weight, freq, scale, sampling, end, covariates)[:2]


def known_rows(
    pairs: pd.DataFrame, weight: Any, scale: RatingScale, *, withdrawn: bool = False
) -> tuple[Cells, pd.DataFrame]:
    """A cell for each pair with a known outcome, whose `period` numbers its start; and its row.

    With `withdrawn`, those pairs are kept too.
    """
    if not len(pairs):
        require_pairs(Cells(*np.zeros((6, 0))))
    read = read_pairs(pairs, scale, None, weight)
    links = read.rows
    weights: FloatArray = np.ones(len(links.row)) if read.weight is None else read.weight[links.row]
    lengths = link_lengths(read, links.start, links.stop)[0]
    cells = Cells(links.origin, links.target, lengths, links.start, 0 * links.row, weights)
    known = (read.states.is_state(links.target) | withdrawn) & (weights > 0)
    rows = pairs.iloc[links.row[known]].reset_index(drop=True)
    if read.moved:
        start, stop = (read.axis[ticks[known]].dates() for ticks in links[2:4])
        rows = rows.assign(date=start, next_date=stop)
    return require_pairs(cells.take(known)), rows
