"""Adjustments of a published table: withdrawals, and coarser scales."""

from typing import Any

import numpy as np

from skctm._utils import FloatArray, Matrix, check_choice, listing, warn
from skctm.preprocessing._published._matrices import read_published
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, ScaleLike, labelled, ratings_where, states_of

_METHODS = ("pro_rata", "keep_default", "stay", "downgrade")


def adjust_withdrawn(P: Any, method: str = "pro_rata") -> Matrix:
    """Share out a table's withdrawals, giving a square matrix of probabilities.

    Parameters
    ----------
    P : DataFrame
        Probabilities, percentages or counts, with a column NR and with or without a default row.
    method : str, default="pro_rata"
        Where withdrawn issuers are taken to go.

        - ``"pro_rata"``: where the others of their rating went.
        - ``"keep_default"``: the same, but never to default (Martin 2021, section 2).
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
    values, states = shares(table.values), states_of(table.scale)
    known, withdrawn = values[:, :-1], values[:, -1:]
    staying: FloatArray = np.eye(states.n)
    if method == "pro_rata":
        return _square(known, table.scale)
    if method == "stay":
        takers, fallback = staying, staying
    elif method == "keep_default":
        takers, fallback = known * ~states.defaults, staying
        if not table.sized:  # the default rate stays as printed, and the rest absorb the rounding
            known = table.values[:, :-1]
            withdrawn = (1 - known.sum(axis=1, keepdims=True)) * values.any(axis=1, keepdims=True)
    else:
        takers, fallback = known * states.directions[1], staying.copy()
        falls = states.directions[1].any(axis=1)  # without default, the worst rating can only stay
        fallback[falls] = staying[states.directions[1].argmax(axis=1)[falls]]
    takers = np.where(takers.any(axis=1, keepdims=True), takers, fallback)
    return _square((known + withdrawn * shares(takers)).clip(0.0), table.scale)


def coarsen(P: Any, scale: ScaleLike, n_obs: Any = None) -> Matrix:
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
    if not table.sized and (table.values.sum(axis=1) > 1.5).any():
        warn("The ratings that were pooled weigh the same. Pass n_obs to weigh them by issuers.")
    return _square(table.values if table.values[:, -1].any() else table.values[:, :-1], table.scale)


def _square(rows: FloatArray, scale: RatingScale) -> Matrix:
    """Label rows of weights as probabilities, with the default row and any withdrawal column."""
    matrix = np.eye(len(scale), rows.shape[1])
    filled = np.flatnonzero(rows.any(axis=1))
    matrix[filled] = shares(rows[filled])
    if empty := ratings_where(~rows.any(axis=1), scale):
        warn(
            f"P has no known outcome for {listing(empty)}, so those ratings stay put. "
            "Use a coarser scale, or let TDSTEstimator infer them."
        )
    result = labelled(matrix[:, : len(scale)], scale)
    if rows.shape[1] > len(scale):
        result[states_of(scale).labels[-1]] = matrix[:, -1]
    return result
