"""Statistics of a table of moves between grades."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skctm._utils import (
    BoolArray,
    ByLabel,
    FloatArray,
    IntArray,
    MatrixLike,
    NotApplicableError,
    check_amounts,
    listing,
)
from skctm.matrix import as_numbers, as_transition_matrix, refuse_cells, state_order
from skctm.preprocessing import TransitionCounts, observations_of
from skctm.scale import is_numbered, key_of, roles_of

_RATE_ROUNDING = 0.01  # rows of printed rates sum to 1 or 100 only to within about this share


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


def bandwidth(counts: MatrixLike | TransitionCounts) -> Bandwidth:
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
    moves = _between_grades(counts).moves
    origin = np.arange(len(moves))[:, None]
    target = np.arange(len(moves))
    worst_grade = len(moves) - 1
    steps_taken = abs(origin - target) * moves
    steps_possible = np.maximum(origin, worst_grade - origin) * moves

    def share_taken(side: BoolArray) -> float:
        possible = steps_possible[side].sum()
        if not possible:
            return 0.0
        return float(steps_taken[side].sum() / possible)

    return Bandwidth(upper=share_taken(target > origin), lower=share_taken(target < origin))


def stability_test(counts: MatrixLike | TransitionCounts) -> Stability:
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
    table = _between_grades(counts)
    issuers = table.issuers[:, None]
    origin, target = np.indices(table.moves.shape)
    nearer_target = target + np.sign(origin - target)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = table.moves / issuers
        nearer_share = share[origin, nearer_target]
        # a(1 - a) + b(1 - b) + 2ab = a + b - (a - b)²
        variance = (share + nearer_share - (share - nearer_share) ** 2).clip(0.0)
        z = (nearer_share - share) / np.sqrt(variance / issuers)
    z[(origin == target) | ~np.isfinite(z)] = np.nan

    rows = table.grades.rename("from")
    columns = table.grades.rename("to")
    return Stability(z=pd.DataFrame(z, rows, columns), p_value=pd.DataFrame(ndtr(z), rows, columns))


def concentration(n_obs: ByLabel | MatrixLike | TransitionCounts) -> float:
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
    if isinstance(n_obs, Mapping | pd.Series):
        by_label = pd.Series(n_obs)
        withdrawn = by_label.index[roles_of(by_label.index).withdrawn]
        n_obs = by_label.drop(withdrawn)
    elif isinstance(n_obs, TransitionCounts) or np.ndim(n_obs) == 2:
        n_obs = _between_grades(n_obs).issuers
    sizes = check_amounts("n_obs", n_obs)
    if len(sizes) < 2 or not sizes.any():
        raise NotApplicableError("Concentration needs two grades, and some issuers.")

    shares = sizes / sizes.sum()
    sum_of_squares = (shares**2).sum()  # which is (CV² + 1) / K
    index = 1 + np.log(sum_of_squares) / np.log(len(sizes))
    return max(float(index), 0.0)


def mobility(P: MatrixLike) -> float:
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
    matrix = as_transition_matrix(P).values
    singular_values = np.linalg.svd(matrix - np.eye(len(matrix)), compute_uv=False)
    return float(singular_values.mean())


class _GradeMoves(NamedTuple):
    """The moves between grades, everyone who started in each, and their labels."""

    moves: FloatArray
    issuers: FloatArray
    """Defaulters and leavers too."""
    grades: pd.Index


def _between_grades(counts: MatrixLike | TransitionCounts) -> _GradeMoves:
    """Extract the moves between grades, and each grade's issuers, from either form of counts."""
    if isinstance(counts, TransitionCounts):
        return _from_transition_counts(counts)
    return _from_table(counts)


def _from_transition_counts(counts: TransitionCounts) -> _GradeMoves:
    data = observations_of(counts)
    if not data.sized:
        raise NotApplicableError("These counts are shares of a row. Give the matrices' n_obs.")
    ratings = data.states.ratings
    table = data.pairs.matrix(data.states.n + 1)  # with the withdrawn
    return _GradeMoves(
        moves=table[ratings, ratings],
        issuers=table[ratings].sum(axis=1),
        grades=data.states.rating_index,
    )


def _from_table(counts: MatrixLike) -> _GradeMoves:
    """Extract the moves between grades from a from × to table, matching its sides by label."""
    if isinstance(counts, pd.DataFrame):
        labelled: pd.DataFrame = counts
        counts = labelled.iloc[state_order(labelled.index), state_order(labelled.columns)]
    values = _checked_counts(counts)
    table = pd.DataFrame(counts)
    row_names = pd.Index([str(label) for label in table.index])
    column_names = pd.Index([str(label) for label in table.columns])

    # The rows that are grades, and the column of each.
    rows = np.array(roles_of(row_names).ratings, dtype=np.int64)
    is_matched = column_names.is_unique and row_names[rows].isin(column_names).all()
    if not is_matched or not values[rows].any():
        raise ValueError(
            f"counts must have issuers, and one column for each of its rows, {listing(row_names)}. "
            "Label both sides alike."
        )
    columns = column_names.get_indexer(row_names[rows])
    issuers = values.sum(axis=1)[rows]
    in_same_order = (np.diff(columns) > 0).all()
    if not in_same_order:
        return _GradeMoves(values[np.ix_(rows, columns)], issuers, table.index[rows])

    # A crosstab has no row for a grade in which nobody started, so it gets one of zeros.
    grade_columns = _grade_columns(column_names, columns)
    row_of_grade = np.equal.outer(grade_columns, columns)
    return _GradeMoves(
        moves=row_of_grade @ values[rows][:, grade_columns],
        issuers=row_of_grade @ issuers,
        grades=table.columns[grade_columns],
    )


def _checked_counts(counts: MatrixLike) -> FloatArray:
    """Return a table's numbers, and raise if any is negative or the rows look like rates."""
    values = as_numbers(counts, "counts")
    refuse_cells(counts, values < 0, "counts", "is negative. Give numbers of issuers")
    has_fractions = (values % 1).any()
    if has_fractions:
        sums = values.sum(axis=1)
        sums = sums[sums > 0]
        if any(np.allclose(sums, whole, rtol=_RATE_ROUNDING) for whole in (1, 100)):
            raise ValueError("counts holds rates. Multiply each row by its number of issuers.")
    return values


def _grade_columns(names: pd.Index, with_rows: IntArray) -> list[int]:
    """Return the positions of the columns that are grades, whether or not they have a row.

    `with_rows` holds, in rising order, the positions of the columns that do have a row.
    """
    roles = roles_of(names)
    # A column after the last one with a row is taken to hold leavers. It is a grade only if it is
    # an agency's rating, or if it is numbered and other columns are labelled as not being grades.
    leavers_are_labelled = len(roles.ratings) < len(names)
    return [
        column
        for column in roles.ratings
        if column <= with_rows[-1]
        or roles.are_agency_ratings
        or (leavers_are_labelled and is_numbered(key_of(names[column])))
    ]
