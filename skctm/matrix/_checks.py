"""Reading one square matrix: its checks, and its labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Matrix, NotApplicableError, listing
from skctm.scale import roles_of

# With a free rate for every move, memory grows as the fourth power of the states.
_MOST_STATES = 40


@dataclass(frozen=True)
class Square:
    """A checked matrix, with the labels to put on results made from it."""

    values: FloatArray
    index: pd.Index | None = None
    columns: pd.Index | None = None
    decimals: int | None = None
    """The decimals that the probabilities were typed with, if they have six or fewer."""
    order: IntArray | None = None
    """Where each state stood in the caller's table. Here ratings run from best to worst, exits
    follow, and default is last."""

    @property
    def names(self) -> list[str]:
        """What messages call each state."""
        if self.index is None:
            return [f"state {i}" for i in range(len(self.values))]
        return [str(label) for label in self.index]

    def like(self, values: FloatArray) -> Matrix:
        """Give `values` the form that the matrix came in."""
        if self.index is None:
            return values
        table = pd.DataFrame(values, index=self.index, columns=self.columns)
        if self.order is None:
            return table
        as_given = np.argsort(self.order)
        return table.iloc[as_given, as_given]


def with_diagonal(rates: FloatArray) -> FloatArray:
    """Copy one matrix or a stack, with the diagonal that makes each row sum to 0."""
    generator = np.array(rates, dtype=float)
    diagonal = np.einsum("...ii->...i", generator)
    diagonal[...] = 0.0
    diagonal -= generator.sum(axis=-1)
    return generator


def rate_directions(free: BoolArray) -> FloatArray:
    """How the generator changes with each free rate."""
    rows, columns = np.nonzero(free)
    if len(rows) * free.size > _MOST_STATES**4:
        raise NotApplicableError(
            f"{len(free)} states with {len(rows):,} free rates are too many for this calculation; "
            f"the limit is {_MOST_STATES} states. Use a coarser scale, or TDSTEstimator."
        )
    directions = np.zeros((len(rows), *free.shape))
    directions[np.arange(len(rows)), rows, columns] = 1.0
    return with_diagonal(directions)


def off_diagonal(matrix: FloatArray) -> FloatArray:
    """Copy a matrix with 0 on its diagonal."""
    return np.where(np.eye(matrix.shape[-1], dtype=bool), 0.0, matrix)


def as_numbers(table: Any, name: str) -> FloatArray:
    """Copy a table as a two-dimensional array of finite numbers."""
    try:
        given = table.to_numpy() if isinstance(table, pd.DataFrame) else np.asarray(table)
        if given.dtype.kind == "c":
            raise TypeError("it has complex entries")
        values = given.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold only real numbers ({error}). Put the ratings in its index, "
            "or read the file with read_matrix."
        ) from None
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} must be a table of rows and columns, not shape {values.shape}.")
    refuse_cells(table, ~np.isfinite(values), name, "is missing or infinite. Write 0 for no move")
    return values


def refuse_cells(table: Any, bad: Any, name: str, cause: str) -> None:
    """Raise an error that names the first bad cell, if there is one."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        if isinstance(table, pd.DataFrame):
            row, column = table.index[row], table.columns[column]
        raise ValueError(f"{name}[{row}, {column}] {cause}.")


def rounding_slack(probabilities: FloatArray) -> FloatArray:
    """How far from 1 rounding alone could put each row's sum, judging by the digits given."""
    for digits in (2, 3, 4):
        if np.abs(probabilities - probabilities.round(digits)).max() < 1e-12:
            worst = 0.5 * 10.0**-digits * np.count_nonzero(probabilities, axis=1)
            return np.asarray(np.clip(worst, 2e-3, 0.03) + 1e-12)
    return np.full(len(probabilities), 2e-3)


def as_square(table: Any, name: str) -> Square:
    """Check that a table is square, with the same states on both sides, and put those in order."""
    values = as_numbers(table, name)
    if values.shape[0] != values.shape[1]:
        raise ValueError(
            f"{name} must be square, but has {values.shape[0]} rows and {values.shape[1]} columns. "
            "skctm.preprocessing.adjust_withdrawn removes an NR column and adds the default row."
        )
    if not isinstance(table, pd.DataFrame):
        return Square(values)
    rows, columns = ([str(label) for label in axis] for axis in table.axes)
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
        raise ValueError(
            f"{name} must have each state once as a row and once as a column, but its rows are "
            f"{listing(rows)} and its columns {listing(columns)}. Label both sides alike."
        )
    as_rows = np.array([columns.index(row) for row in rows])
    values = values[:, as_rows]
    order = state_order(table.index, absorbs=np.count_nonzero(off_diagonal(values), axis=1) == 0)
    in_order = values[np.ix_(order, order)]
    return Square(in_order, table.index[order], table.columns[as_rows[order]], order=order)


def state_order(labels: pd.Index, absorbs: BoolArray | None = None) -> IntArray:
    """The positions of the ratings from best to worst, then of the exits, then of default."""
    roles = roles_of(labels)
    ratings = roles.ratings
    defaults = roles.defaults[::-1]
    if not defaults and absorbs is not None and ratings and absorbs[ratings[-1]]:
        defaults = [ratings.pop()]  # default has a name of the caller's own
    return np.array([*ratings, *sorted(roles.exits + roles.withdrawn), *defaults])


def as_transition_matrix(table: Any, name: str = "P") -> Square:
    """Check a transition matrix, and renormalise rows that are within rounding of 1 or 100."""
    square = as_square(table, name)
    values = square.values
    refuse_cells(square.like(values), values < -1e-10, name, "is negative. Give probabilities")
    shift = 2 if np.median(values.sum(axis=1)) > 50 else 0
    typed = (d for d in range(2, 7) if (values == values.round(d - shift)).all())
    decimals, values = next(typed, None), values.clip(0.0) / 10.0**shift
    sums = values.sum(axis=1)
    far = np.abs(sums - 1) > rounding_slack(values)
    if far.any():
        row = int(far.argmax())
        raise ValueError(
            f"Row {square.names[row]} of {name} sums to {square.values[row].sum():.6g}, not to 1 "
            "or 100. For counts or withdrawals, use skctm.preprocessing.adjust_withdrawn first."
        )
    return replace(square, values=values / sums[:, None], decimals=decimals)


def as_generator(table: Any, name: str = "G") -> Square:
    """Check a generator, and make rows that are within rounding of 0 sum to it."""
    square = as_square(table, name)
    values, rates = square.values, off_diagonal(square.values)
    negative = rates < -1e-12 * max(np.abs(values).max(), 1.0)
    cause = "is a negative rate. to_generator repairs the logarithm of a transition matrix"
    refuse_cells(square.like(values), negative, name, cause)
    far = np.abs(values.sum(axis=1)) > 1e-9 + 5e-3 * rates.sum(axis=1)
    if far.any():
        row = int(far.argmax())
        raise ValueError(
            f"Row {square.names[row]} of {name} sums to {values[row].sum():.6g}, but a generator's "
            "rows sum to 0. For a transition matrix, use to_generator first."
        )
    return replace(square, values=with_diagonal(rates.clip(0.0)))


def reachable(links: Any) -> Any:
    """Which states lead to which, through any number of the given direct links."""
    reach = np.asarray(links, dtype=bool) | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach
