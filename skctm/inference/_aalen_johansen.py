"""The model-free transition matrix between two dates."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.preprocessing import Reading, as_time, is_pairs, observe_panel, warn_if_empty, warn_of
from skctm.scale import ScaleLike, labelled

_BATCH = 4096


def aalen_johansen(
    X: Any,
    start: Any = None,
    end: Any = None,
    *,
    scale: ScaleLike = "auto",
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Estimate the matrix between two dates, without assuming that rates stay the same.

    It is the product, over the dates with a move, of the shares of those at risk that moved. An
    issuer is at risk from just after its first rating up to and including its withdrawal date.

    Parameters
    ----------
    X : DataFrame
        A panel, in which each rating holds until the next row.
    start, end : date or float, optional
        Moves after `start` and up to `end` count. By default the first and last dates.
    scale : str, list or RatingScale, default="auto"
        The rating scale.
    sample_weight : array-like, optional
        A weight for each row, which applies to the interval that starts at it.

    Returns
    -------
    DataFrame
        From × to, default last.

    Examples
    --------
    >>> panel = pd.DataFrame({"id": [1, 2, 2], "date": [0, 0, 0.7], "rating": ["A", "A", "D"]})
    >>> aalen_johansen(panel, 0, 1, scale=["A", "D"]).loc["A"].tolist()
    [0.5, 0.5]
    """
    if is_pairs(X):
        raise ValueError(
            "Pairs do not say when each move happened. Pass the panel that they came from."
        )
    read = observe_panel(X, Reading(scale, "events", end), sample_weight)
    warn_of(read.doubts)
    observed = read.table
    n, times = observed.states.n, observed.times
    begin = times[0] if start is None else as_time(start, observed.axis, "start")
    if begin >= times[-1]:
        raise ValueError("start must be before end, which is by default the panel's last date.")
    (entered, first), entries = observed.count_links(("origin", "start"))
    (origin, target, stop), exits = observed.count_links(("origin", "target", "stop"))
    flow = np.zeros((len(times) + 1, n))
    np.add.at(flow, (first + 1, entered), entries)
    np.add.at(flow, (stop + 1, origin), -exits)
    at_risk, inside = flow.cumsum(axis=0)[:-1], times > begin
    warn_if_empty(
        at_risk[inside & (np.diff(times, prepend=0) > 0)].max(axis=0) <= 1e-12 * entries.sum(),
        observed.scale,
    )

    moved = observed.states.is_state(target) & (target != origin) & inside[stop]
    origin, target, shares = (
        origin[moved],
        target[moved],
        exits[moved] / at_risk[stop[moved], origin[moved]],
    )
    ticks, step = np.unique(stop[moved], return_inverse=True)
    product: FloatArray = np.eye(n)
    for offset in range(0, len(ticks), _BATCH):
        batch = (step >= offset) & (step < offset + _BATCH)
        steps = np.zeros((min(_BATCH, len(ticks) - offset), n, n))
        steps[step[batch] - offset, origin[batch], target[batch]] = shares[batch]
        steps += np.eye(n) * (1 - steps.sum(axis=2, keepdims=True)).clip(0.0)
        for matrix in steps:
            product = product @ matrix
    return labelled(product / product.sum(axis=1, keepdims=True), observed.scale)
