"""The model-free transition matrix between two dates."""

import numpy as np
import pandas as pd

from skctm._utils import DateLike, FloatArray, IntArray, Numbers, TableLike
from skctm.preprocessing import Reading, as_time, is_pairs, observe_panel, warn_if_empty, warn_of
from skctm.scale import ScaleLike, labelled

_BATCH = 4096  # dates whose matrices are held in memory at once
_ROUNDING = 1e-12  # of all who ever enter: a smaller number at risk is only rounding error


def aalen_johansen(
    X: TableLike,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    scale: ScaleLike = "auto",
    sample_weight: Numbers | None = None,
) -> pd.DataFrame:
    """Estimate the matrix between two dates, without assuming that rates stay the same.

    Each date with a move has a matrix of the shares of the issuers at risk that moved, and the
    result is the product of these matrices. An issuer is at risk from just after its first rating
    up to and including its withdrawal date.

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
    observed = observe_panel(X, Reading(scale, "events", end), sample_weight)
    warn_of(observed.doubts)
    table = observed.table
    times = table.times
    start_time = times[0] if start is None else as_time(start, table.axis, "start")
    if start_time >= times[-1]:
        raise ValueError("start must be before end, which is by default the panel's last date.")

    # The number at risk, as tick × state, where a tick is a position in `times`. An entry or an
    # exit changes that number from the next tick on.
    (entered, entry_tick), entries = table.count_links(("origin", "start"))
    (origin, target, exit_tick), exits = table.count_links(("origin", "target", "stop"))
    inflow = np.zeros((len(times) + 1, table.states.n))
    np.add.at(inflow, (entry_tick + 1, entered), entries)
    np.add.at(inflow, (exit_tick + 1, origin), -exits)
    at_risk = inflow.cumsum(axis=0)[:-1]

    in_window = times > start_time
    is_new_date = np.diff(times, prepend=0) > 0  # the end may repeat the last date
    most_at_risk = at_risk[in_window & is_new_date].max(axis=0)
    warn_if_empty(most_at_risk <= _ROUNDING * entries.sum(), table.scale)

    is_move = table.states.is_state(target) & (target != origin) & in_window[exit_tick]
    tick = exit_tick[is_move]
    shares = exits[is_move] / at_risk[tick, origin[is_move]]
    matrix = _product_integral(tick, origin[is_move], target[is_move], shares, table.states.n)
    return labelled(matrix, table.scale)


def _product_integral(
    tick: IntArray, origin: IntArray, target: IntArray, shares: FloatArray, n_states: int
) -> FloatArray:
    """Return the product of I + dA(t) over the ticks with a move, as from × to.

    The four arrays have an entry for each move. Off its diagonal, dA(t) holds the `shares` of the
    issuers at risk that move at tick t, and its rows sum to 0.
    """
    ticks, step = np.unique(tick, return_inverse=True)
    product: FloatArray = np.eye(n_states)
    for first in range(0, len(ticks), _BATCH):
        in_batch = (step >= first) & (step < first + _BATCH)
        n_steps = min(_BATCH, len(ticks) - first)
        matrices = np.zeros((n_steps, n_states, n_states))
        matrices[step[in_batch] - first, origin[in_batch], target[in_batch]] = shares[in_batch]
        share_staying = (1 - matrices.sum(axis=2, keepdims=True)).clip(0.0)
        matrices += np.eye(n_states) * share_staying
        for matrix in matrices:
            product = product @ matrix
    return np.asarray(product / product.sum(axis=1, keepdims=True))
