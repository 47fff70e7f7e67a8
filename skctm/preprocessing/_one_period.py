"""From pairs to the observed matrix for one period."""

import numpy as np

from skctm._utils import BoolArray, FloatArray, counted, warn
from skctm.preprocessing._blocks import Cells, require_pairs
from skctm.preprocessing._observations import Observations
from skctm.scale import RatingScale, name_states, states_of


def one_period(data: Observations, preferred: float | None) -> tuple[Cells, float]:
    """The pairs of the preferred length, or else of the commonest, and that length."""
    cells = require_pairs(data.known)
    lengths, which = np.unique(cells.length, return_inverse=True)
    totals = np.bincount(which, cells.weight)
    chosen = int(totals.argmax())
    if preferred in lengths.tolist():
        chosen = lengths.tolist().index(preferred)
    if len(lengths) > 1:
        warn(
            f"One matrix needs pairs of one length. The {totals[chosen]:,.10g} of "
            f"{counted(lengths[chosen], 'year')} were used, and "
            f"{totals.sum() - totals[chosen]:,.10g} of other lengths left out. "
            'GeneratorEstimator(method="mle") uses them all.'
        )
    return cells.take(which == chosen), float(lengths[chosen])


def shares_or_stay(counts: FloatArray, scale: RatingScale) -> FloatArray:
    """Divide each row of counts by its sum. An empty row stays put, with a warning."""
    empty = counts.sum(axis=1) == 0
    warn_if_empty(empty, scale)
    filled = counts + np.diag(empty)
    return np.asarray(filled / filled.sum(axis=1, keepdims=True))


def warn_if_empty(empty: BoolArray, scale: RatingScale) -> None:
    """Warn of ratings whose row could not be estimated."""
    empty = empty & states_of(scale).transient
    if empty.any():
        warn(
            f"Nobody was observed in {name_states(empty, scale)}, so issuers there stay put and "
            "never default. Use a coarser scale, or TDSTEstimator, which infers such rows."
        )
