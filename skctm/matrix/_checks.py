"""Reading one square matrix: its checks, and its labels."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Matrix,
    MatrixLike,
    NotApplicableError,
    listing,
)
from skctm.scale import roles_of

# With a free rate for every move, memory grows as the fourth power of the states.
_MOST_STATES = 40
_FLOAT_ERROR = 1e-12  # a difference this small comes from floating point, not from the table

_NEGATIVE_PROBABILITY = -1e-10  # an entry between this and 0 is a computed 0
_PERCENT_ROW_SUM = 50  # separates rows that sum to 1 from rows that sum to 100
_MOST_TYPED_DECIMALS = 6  # a matrix with more is taken to be computed
# The limits on how far a row's sum may miss 1, whatever the number of digits in the table.
_LEAST_SLACK = 2e-3
_MOST_SLACK = 0.03
# A generator's row may miss 0 by this amount, plus this share of its rates, as printed ones do.
_GENERATOR_SLACK = 1e-9
_GENERATOR_RELATIVE_SLACK = 5e-3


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
        """Give `values` the labels and order of states of the caller's table, if it had labels."""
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
    """Return the generator's derivative along each free rate, as rate × from × to.

    `free` marks the rates, which are taken row by row. Each derivative is 1 at its rate and -1 on
    the diagonal of that row.
    """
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
    is_diagonal = np.eye(matrix.shape[-1], dtype=bool)
    return np.where(is_diagonal, 0.0, matrix)


def as_numbers(table: MatrixLike, name: str) -> FloatArray:
    """Copy a table as a two-dimensional array of finite numbers."""
    try:
        entries = table.to_numpy() if isinstance(table, pd.DataFrame) else np.asarray(table)
        if entries.dtype.kind == "c":
            raise TypeError("it has complex entries")
        values = entries.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold only real numbers ({error}). Put the ratings in its index, "
            "or read the file with read_matrix."
        ) from None
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} must be a table of rows and columns, not shape {values.shape}.")
    refuse_cells(table, ~np.isfinite(values), name, "is missing or infinite. Write 0 for no move")
    return values


def refuse_cells(table: MatrixLike, bad: BoolArray, name: str, cause: str) -> None:
    """Raise an error that names the first cell marked in `bad`, if there is one.

    The message is "name[row, column] cause.", with the labels of `table` if it has any.
    """
    if not bad.any():
        return
    row, column = np.argwhere(bad)[0]
    if isinstance(table, pd.DataFrame):
        row = table.index[row]
        column = table.columns[column]
    raise ValueError(f"{name}[{row}, {column}] {cause}.")


def rounding_slack(probabilities: FloatArray) -> FloatArray:
    """How far from 1 rounding alone could put each row's sum, judging by the digits given."""
    for digits in (2, 3, 4):
        beyond_digits = np.abs(probabilities - probabilities.round(digits))
        if beyond_digits.max() < _FLOAT_ERROR:
            error_per_entry = 0.5 * 10.0**-digits
            error_per_row = error_per_entry * np.count_nonzero(probabilities, axis=1)
            return np.asarray(np.clip(error_per_row, _LEAST_SLACK, _MOST_SLACK) + _FLOAT_ERROR)
    return np.full(len(probabilities), _LEAST_SLACK)


def as_square(table: MatrixLike, name: str) -> Square:
    """Check that a table is square, with the same states on both sides, and put those in order."""
    values = as_numbers(table, name)
    n_rows, n_columns = values.shape
    if n_rows != n_columns:
        raise ValueError(
            f"{name} must be square, but has {n_rows} rows and {n_columns} columns. "
            "skctm.preprocessing.adjust_withdrawn removes an NR column and adds the default row."
        )
    if not isinstance(table, pd.DataFrame):
        return Square(values)

    column_of_row = _match_columns_to_rows(table, name)
    values = values[:, column_of_row]
    absorbs = np.count_nonzero(off_diagonal(values), axis=1) == 0
    order = state_order(table.index, absorbs)
    return Square(
        values[np.ix_(order, order)],
        index=table.index[order],
        columns=table.columns[column_of_row[order]],
        order=order,
    )


def _match_columns_to_rows(table: pd.DataFrame, name: str) -> IntArray:
    """Return, for each row, the position of the column with the same label."""
    rows = [str(label) for label in table.index]
    columns = [str(label) for label in table.columns]
    has_repeats = len(set(rows)) < len(rows)
    if has_repeats or sorted(rows) != sorted(columns):
        raise ValueError(
            f"{name} must have each state once as a row and once as a column, but its rows are "
            f"{listing(rows)} and its columns {listing(columns)}. Label both sides alike."
        )
    return np.array([columns.index(row) for row in rows])


def state_order(labels: pd.Index, absorbs: BoolArray | None = None) -> IntArray:
    """Return the positions of the ratings from best to worst, then of the exits, then of default.

    Withdrawals count as exits. `absorbs` marks the states that nobody leaves: if no label means
    default, the worst rating is taken for default when it absorbs.
    """
    roles = roles_of(labels)
    ratings = roles.ratings
    defaults = roles.defaults[::-1]
    if not defaults and absorbs is not None and ratings and absorbs[ratings[-1]]:
        defaults = [ratings.pop()]  # default has a name of the caller's own
    exits = sorted(roles.exits + roles.withdrawn)
    return np.array([*ratings, *exits, *defaults])


def as_transition_matrix(table: MatrixLike, name: str = "P") -> Square:
    """Check a transition matrix, and renormalise rows that are within rounding of 1 or 100."""
    square = as_square(table, name)
    values = square.values
    is_negative = values < _NEGATIVE_PROBABILITY
    refuse_cells(square.like(values), is_negative, name, "is negative. Give probabilities")

    in_percent = np.median(values.sum(axis=1)) > _PERCENT_ROW_SUM
    point_shift = 2 if in_percent else 0
    probabilities = values.clip(0.0) / 10.0**point_shift
    row_sums = probabilities.sum(axis=1)
    misses_one = np.abs(row_sums - 1) > rounding_slack(probabilities)
    if misses_one.any():
        row = int(misses_one.argmax())
        raise ValueError(
            f"Row {square.names[row]} of {name} sums to {values[row].sum():.6g}, not to 1 "
            "or 100. For counts or withdrawals, use skctm.preprocessing.adjust_withdrawn first."
        )
    decimals = _typed_decimals(values, point_shift)
    return replace(square, values=probabilities / row_sums[:, None], decimals=decimals)


def _typed_decimals(values: FloatArray, point_shift: int) -> int | None:
    """Return the decimals that the probabilities were typed with (2 to 6), or None if more.

    `point_shift` is 2 if `values` are in percent, and otherwise 0.
    """
    for decimals in range(2, _MOST_TYPED_DECIMALS + 1):
        if (values == values.round(decimals - point_shift)).all():
            return decimals
    return None


def as_generator(table: MatrixLike, name: str = "G") -> Square:
    """Check a generator, and reset its diagonal so that each row sums to exactly 0."""
    square = as_square(table, name)
    values = square.values
    rates = off_diagonal(values)
    magnitude = max(np.abs(values).max(), 1.0)
    is_negative = rates < -_FLOAT_ERROR * magnitude
    cause = "is a negative rate. to_generator repairs the logarithm of a transition matrix"
    refuse_cells(square.like(values), is_negative, name, cause)

    slack = _GENERATOR_SLACK + _GENERATOR_RELATIVE_SLACK * rates.sum(axis=1)
    misses_zero = np.abs(values.sum(axis=1)) > slack
    if misses_zero.any():
        row = int(misses_zero.argmax())
        raise ValueError(
            f"Row {square.names[row]} of {name} sums to {values[row].sum():.6g}, but a generator's "
            "rows sum to 0. For a transition matrix, use to_generator first."
        )
    return replace(square, values=with_diagonal(rates.clip(0.0)))


def reachable(links: BoolArray) -> BoolArray:
    """Return a from × to mask of the states that can be reached in any number of moves.

    `links` marks the direct moves. Every state reaches itself.
    """
    n_states = len(links)
    reach: BoolArray = np.asarray(links, dtype=bool) | np.eye(n_states, dtype=bool)
    # Each squaring doubles the length of the routes that are covered.
    for _ in range(n_states.bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach
