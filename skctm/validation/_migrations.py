"""Statistics of a table of moves between grades."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skctm._utils import FloatArray, NotApplicableError, check_amounts, listing
from skctm.matrix import as_numbers, as_transition_matrix, refuse_cells, state_order
from skctm.preprocessing import TransitionCounts, observations_of
from skctm.scale import (
    is_numbered,
    key_of,
    roles_of,
)


class Bandwidth(NamedTuple):
    """How far downgrades (`upper`) and upgrades (`lower`) went, as a share of how far they could.

    Examples
    --------
    >>> bandwidth([[5, 1], [0, 5]])
    Bandwidth(upper=1.0, lower=0.0)
    """

    upper: float
    lower: float


class Stability(NamedTuple):
    """From × to: each cell's `z` and `p_value`. They are NaN on the diagonal, and without data.

    Examples
    --------
    >>> stability_test([[90, 10], [60, 40]]).z.round(1).to_numpy().tolist()
    [[nan, 13.3], [-2.0, nan]]
    """

    z: pd.DataFrame
    p_value: pd.DataFrame


def bandwidth(counts: Any) -> Bandwidth:
    """Give the ECB's matrix weighted bandwidth.

    With K grades counted from 1, it is Σ abs(i - j) n / Σ max(i - 1, K - i) n, over the cells above
    the diagonal or below it. A side without moves has 0.

    Parameters
    ----------
    counts : array-like, DataFrame or TransitionCounts
        Issuers, from × to, best grade first. Columns after the grades' hold defaulters and leavers.
        A table without labels must have no row for default.

    Returns
    -------
    Bandwidth

    Examples
    --------
    >>> bandwidth([[8, 1, 1], [1, 8, 0], [1, 0, 8]]).upper
    0.75
    """
    moves = _between_grades(counts)[0]
    i, j = np.indices(moves.shape)
    steps, reach = abs(i - j) * moves, np.maximum(i, len(moves) - 1 - i) * moves
    return Bandwidth(
        *(float(steps[side].sum() / (reach[side].sum() or 1)) for side in (j > i, j < i))
    )


def stability_test(counts: Any) -> Stability:
    """Test whether each row falls away from the diagonal, as the ECB does.

    With a cell's share a, and b that of its neighbour nearer the diagonal,
    z = (b - a) / √((a(1 - a) + b(1 - b) + 2ab) / N). N is everyone who started in the grade.

    Parameters
    ----------
    counts : array-like, DataFrame or TransitionCounts
        As in `bandwidth`. Include the columns of defaulters and leavers, who count in N.

    Returns
    -------
    Stability
        A small `p_value`, which is Φ(z), says that the farther move is the more common.

    Examples
    --------
    >>> float(stability_test([[90, 10], [60, 40]]).p_value.iloc[1, 0].round(3))
    0.021
    """
    moves, sizes, grades = _between_grades(counts)
    i, j = np.indices(moves.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        a = moves / sizes[:, None]
        b = a[i, j + np.sign(i - j)]
        z = (b - a) / np.sqrt((a + b - (a - b) ** 2).clip(0.0) / sizes[:, None])
    z[(i == j) | ~np.isfinite(z)] = np.nan
    axes = grades.rename("from"), grades.rename("to")
    return Stability(pd.DataFrame(z, *axes), pd.DataFrame(ndtr(z), *axes))


def concentration(n_obs: Any) -> float:
    """Give the ECB's Herfindahl index of the issuers over the grades.

    With K grades and CV² = K Σ (share - 1/K)², it is 1 + ln((CV² + 1) / K) / ln K: 0 if they are
    spread evenly, and 1 if all are in one.

    Parameters
    ----------
    n_obs : list, dict or Series
        The issuers, or the exposure, in each grade, empty ones too; or a table of counts.

    Returns
    -------
    float

    Examples
    --------
    >>> round(concentration([52, 50, 41, 31, 21]), 4)
    0.0534
    """
    if isinstance(n_obs, TransitionCounts) or np.ndim(n_obs) == 2:
        n_obs = _between_grades(n_obs)[1]
    if isinstance(n_obs, Mapping | pd.Series):
        n_obs = pd.Series(n_obs)
        n_obs = n_obs.drop(n_obs.index[roles_of(n_obs.index).withdrawn])
    sizes = check_amounts("n_obs", n_obs)
    if len(sizes) < 2 or not sizes.any():
        raise NotApplicableError("Concentration needs two grades, and some issuers.")
    return max(float(1 + np.log(((sizes / sizes.sum()) ** 2).sum()) / np.log(len(sizes))), 0.0)


def mobility(P: Any) -> float:
    """Give Jafry and Schuermann's (2004) index: the mean singular value of P - I.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.

    Returns
    -------
    float
        About the mean chance of leaving a state.

    Examples
    --------
    >>> round(mobility([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.3, 0.1, 0.6]]), 4)
    0.3164
    """
    values = as_transition_matrix(P).values
    return float(np.linalg.svd(values - np.eye(len(values)), compute_uv=False).mean())


def _between_grades(counts: Any) -> tuple[FloatArray, FloatArray, pd.Index]:
    """The moves between grades, everyone who started in each, and their labels."""
    if isinstance(counts, TransitionCounts):
        data = observations_of(counts)
        table, grades = data.pairs.matrix(data.states.n + 1), data.states.ratings
        if not data.sized:
            raise NotApplicableError("These counts are shares of a row. Give the matrices' n_obs.")
        return table[grades, grades], table[grades].sum(axis=1), data.states.rating_index
    if isinstance(counts, pd.DataFrame):
        counts = counts.iloc[state_order(counts.index), state_order(counts.columns)]
    values = as_numbers(counts, "counts")
    refuse_cells(counts, values < 0, "counts", "is negative. Give numbers of issuers")
    sums = values.sum(axis=1)
    if (values % 1).any() and any(np.allclose(sums[sums > 0], one, rtol=0.01) for one in (1, 100)):
        raise ValueError("counts holds rates. Multiply each row by its number of issuers.")
    labels, names = (pd.Index(list(map(str, axis))) for axis in pd.DataFrame(counts).axes)
    rows = np.array(roles_of(labels).ratings, dtype=np.int64)
    columns = names.get_indexer(labels[rows]) if names.is_unique else np.full(1, -1)
    if (columns < 0).any() or not values[rows].any():
        raise ValueError(
            f"counts must have issuers, and one column for each of its rows, {listing(labels)}. "
            "Label both sides alike."
        )
    grades = pd.DataFrame(counts).index[rows]
    moves, sizes = values[np.ix_(rows, columns)], sums[rows]
    if (np.diff(columns) > 0).all():  # a crosstab has no row for a grade in which nobody started
        # Unlabelled columns after the grades are leavers, unless those have labels of their own.
        roles = roles_of(names)
        has_ends = len(roles.ratings) < len(names)
        every = [
            place
            for place in roles.ratings
            if place <= columns[-1]
            or roles.are_agency_ratings
            or (has_ends and is_numbered(key_of(names[place])))
        ]
        started = np.equal.outer(every, columns)
        moves, sizes = started @ values[rows][:, every], started @ sizes
        grades = pd.DataFrame(counts).columns[every]
    return moves, sizes, grades
