"""Adjustments of a published table: withdrawals, and coarser scales."""

import numpy as np

from skctm._utils import ByLabel, FloatArray, Matrix, MatrixLike, check_choice, listing, warn
from skctm.preprocessing._published._matrices import read_published
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, ScaleLike, States, labelled, ratings_where, states_of

_METHODS = ("pro_rata", "keep_default", "stay", "downgrade")
# A row of shares sums to about 1, and one that pools several such rows to about 2 or more.
_POOLED_ROW_SUM = 1.5


def adjust_withdrawn(P: MatrixLike, method: str = "pro_rata") -> Matrix:
    """Share out a table's withdrawals, giving a square matrix of probabilities.

    Parameters
    ----------
    P : DataFrame
        Probabilities, percentages or counts, with a column NR and with or without a default row.
    method : str, default="pro_rata"
        Where withdrawn issuers are taken to go.

        - ``"pro_rata"``: where the others of their rating went.
        - ``"keep_default"``: as "pro_rata", but never to default (Martin 2021, section 2).
        - ``"stay"``: nowhere; they keep their rating.
        - ``"downgrade"``: to the worse states and default, in proportion, or one step down if
          nobody was downgraded.

    Returns
    -------
    DataFrame
        A valid transition matrix, default last.

    Examples
    --------
    >>> import pandas as pd
    >>> P = pd.DataFrame([[70, 10, 20]], index=["B"], columns=["B", "D", "NR"])
    >>> adjust_withdrawn(P, "keep_default")
    to      B    D
    from
    B     0.9  0.1
    D     0.0  1.0
    """
    check_choice("method", method, _METHODS)
    table = read_published(P)
    states = states_of(table.scale)
    probabilities = shares(table.values)
    known = probabilities[:, :-1]
    withdrawn = probabilities[:, -1:]
    if method == "pro_rata":
        return _as_probabilities(known, table.scale)

    destinations = _destinations(method, known, states)
    if method == "keep_default" and not table.sized:
        # The default rate stays as printed, and the other cells absorb the rounding.
        known = table.values[:, :-1]
        is_filled = probabilities.any(axis=1, keepdims=True)
        withdrawn = np.where(is_filled, 1 - known.sum(axis=1, keepdims=True), 0.0)
    adjusted = known + withdrawn * destinations
    return _as_probabilities(adjusted.clip(0.0), table.scale)


def _destinations(method: str, known: FloatArray, states: States) -> FloatArray:
    """Return the from × to shares by which `method` divides each row's withdrawals.

    `known` holds the from × to probabilities of the outcomes other than withdrawal.
    """
    staying: FloatArray = np.eye(states.n)
    if method == "stay":
        return staying
    if method == "keep_default":
        weights = known * ~states.defaults
        fallback = staying
    else:
        _, is_down = states.directions
        weights = known * is_down
        # One step down. Without default, the worst rating can only stay.
        can_fall = is_down.any(axis=1)
        next_worse = is_down.argmax(axis=1)
        fallback = staying[np.where(can_fall, next_worse, np.arange(states.n))]
    has_weights = weights.any(axis=1, keepdims=True)
    return shares(np.where(has_weights, weights, fallback))


def coarsen(P: MatrixLike, scale: ScaleLike, n_obs: ByLabel | None = None) -> Matrix:
    """Pool a table's ratings into a coarser scale, weighing each by its issuers.

    Parameters
    ----------
    P : DataFrame
        Probabilities, percentages or counts.
    scale : str or RatingScale
        The coarser scale, such as "letter".
    n_obs : array-like or Series, optional
        The issuers in each row. Without it, rows of probabilities weigh the same, with a warning.

    Returns
    -------
    DataFrame
        Probabilities, default last, then NR if `P` had withdrawals.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = pd.DataFrame([[9, 0, 1], [0, 90, 0]], ["A+", "A-"], ["A+", "A-", "D"])
    >>> coarsen(counts, ["A", "D"])
    to       A     D
    from
    A     0.99  0.01
    D     0.00  1.00
    """
    table = read_published(P, scale, n_obs)
    if not table.sized and (table.values.sum(axis=1) > _POOLED_ROW_SUM).any():
        warn("The ratings that were pooled weigh the same. Pass n_obs to weigh them by issuers.")
    has_withdrawals = table.values[:, -1].any()
    rows = table.values if has_withdrawals else table.values[:, :-1]
    return _as_probabilities(rows, table.scale)


def _as_probabilities(rows: FloatArray, scale: RatingScale) -> Matrix:
    """Turn rows of weights into a labelled matrix of probabilities.

    `rows` has a row and a column for each state, and perhaps a last column of withdrawals, which is
    kept. A state whose row is all 0 stays where it is, with a warning if it is a rating.
    """
    matrix = np.eye(len(scale), rows.shape[1])
    is_filled = np.asarray(rows.any(axis=1))
    matrix[is_filled] = shares(rows[is_filled])
    empty = ratings_where(~is_filled, scale)
    if empty:
        warn(
            f"P has no known outcome for {listing(empty)}, so those ratings stay put. "
            "Use a coarser scale, or let TDSTEstimator infer them."
        )
    table = labelled(matrix[:, : len(scale)], scale)
    has_withdrawals = rows.shape[1] > len(scale)
    if has_withdrawals:
        withdrawal_label = states_of(scale).labels[-1]
        table[withdrawal_label] = matrix[:, -1]
    return table
