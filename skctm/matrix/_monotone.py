"""Whether a worse rating always has worse prospects."""

import numpy as np
from scipy.optimize import nnls

from skctm._utils import BoolArray, FloatArray, Matrix, MatrixLike
from skctm.matrix._checks import as_generator, as_square, as_transition_matrix
from skctm.matrix._shift import exits_of, tail_sums

_MOST_STATES = 40  # the repair's memory grows as the fourth power of the states
_GENERATOR_ROW_SUM = 0.5  # separates rows that sum to 0 from rows that sum to 1
_NEGATIVE_DIAGONAL = -1e-9  # too far below 0 to be a rounded probability
_ROUNDING = 1e-12  # a smaller breach comes from floating point
_ITERATIONS_PER_LIMIT = 30


def is_monotone(M: MatrixLike) -> bool:
    """Tell whether a worse rating never has better prospects than a better one.

    That is, for every state k, each row must be at least as likely as the row above it to end in k
    or a worse state.

    Parameters
    ----------
    M : array-like or DataFrame
        A transition matrix or a generator, best state first. A generator is monotone if its matrix
        is at every horizon (Israel, Rosenthal and Wei 2001, Lemma 1, whose part b is printed with
        the inequality reversed).

    Returns
    -------
    bool

    Examples
    --------
    >>> is_monotone([[0.9, 0.1], [0.2, 0.8]]), is_monotone([[0.3, 0.7], [0.7, 0.3]])
    (True, False)
    """
    values = as_square(M, "M").values
    if not _looks_like_generator(values):
        return not monotone_breaches(as_transition_matrix(M, "M").values).any()

    breaches = monotone_breaches(as_generator(M, "M").values)
    # A generator need not pass at column k = i + 1, where the tail sum of row i + 1 includes its
    # diagonal entry and that of row i does not.
    is_exempt = np.eye(len(values) - 1, len(values), k=1, dtype=bool)
    return not (breaches & ~is_exempt).any()


def _looks_like_generator(values: FloatArray) -> bool:
    rows_sum_to_zero = np.abs(values.sum(axis=1)).max() < _GENERATOR_ROW_SUM
    return bool(rows_sum_to_zero or values.diagonal().min() < _NEGATIVE_DIAGONAL)


def make_monotone(P: MatrixLike) -> Matrix:
    """Give the nearest transition matrix in which a worse rating is always riskier.

    It has the least sum of squared changes, among those that pass `is_monotone`. A monotone matrix
    comes back as it is. Default keeps its row. Exits, which are absorbing states just before the
    last, keep their probabilities, and the rows are compared given that there is no exit. Since
    `is_monotone` takes an exit for a grade, only those conditional rows are then sure to pass it.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, best state first.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> make_monotone([[0.9, 0.06, 0.04], [0.1, 0.88, 0.02], [0, 0, 1]]).round(3)
    array([[0.905, 0.065, 0.03 ],
           [0.095, 0.875, 0.03 ],
           [0.   , 0.   , 1.   ]])
    """
    matrix = as_transition_matrix(P)
    values = matrix.values.copy()
    is_ranked = ~exits_of(matrix)
    ranked = np.ix_(is_ranked, is_ranked)
    not_exiting = values[ranked].sum(axis=1, keepdims=True)
    if not not_exiting.all():
        raise ValueError("A rating of P always exits, so its risk cannot be ranked. Remove it.")
    given_no_exit = values[ranked] / not_exiting
    if monotone_breaches(given_no_exit).any():
        values[ranked] = _nearest_monotone(given_no_exit) * not_exiting
    return matrix.like(values)


def _nearest_monotone(P: FloatArray) -> FloatArray:
    """P + Δ, for the Δ with the least sum of squares that leaves it valid and monotone."""
    n = len(P)
    if n > _MOST_STATES:
        raise ValueError(f"P has {n} states, and the limit is {_MOST_STATES}. Use a coarser scale.")
    limits = _monotone_limits(n)
    projection = _onto_allowed_changes(P)
    change = _shortest_solution(limits @ projection, -limits @ P.ravel())
    nearest = (P + change.reshape(n, n)).clip(0.0)
    return _exactly_monotone(nearest)


def _monotone_limits(n: int) -> FloatArray:
    """A, such that a flattened matrix x is monotone and has no negative entry if A x ≥ 0."""
    next_row_less_this = np.diff(np.eye(n), axis=0)
    tails = np.triu(np.ones((n, n)))[1:]
    tail_gaps = np.kron(next_row_less_this, tails)
    return np.vstack([tail_gaps, np.eye(n * n)])


def _onto_allowed_changes(P: FloatArray) -> FloatArray:
    """Return the matrix that projects a flattened change to P onto the changes that are allowed.

    An allowed change keeps each row's sum, and leaves the last row alone if it is absorbing.
    """
    n = len(P)
    may_change = np.ones(n)
    if P[-1, -1] >= 1:
        may_change[-1] = 0.0
    centring = np.eye(n) - 1 / n
    return np.kron(np.diag(may_change), centring)


def _shortest_solution(A: FloatArray, b: FloatArray) -> FloatArray:
    """The shortest x with A x ≥ b, by Lawson and Hanson's dual."""
    n_limits, n_unknowns = A.shape
    system = np.vstack([A.T, b])
    wanted = np.append(np.zeros(n_unknowns), 1.0)
    multipliers, _ = nnls(system, wanted, maxiter=_ITERATIONS_PER_LIMIT * n_limits)
    residual = system @ multipliers - wanted
    return np.asarray(-residual[:-1] / residual[-1])


def _exactly_monotone(P: FloatArray) -> FloatArray:
    """Remove the breaches that rounding has left, by raising each tail sum to the one above it."""
    tails = tail_sums(P)[:, 1:].clip(max=1.0)
    rising_tails = np.maximum.accumulate(tails, axis=0)
    probabilities = -np.diff(rising_tails, axis=1, prepend=1.0, append=0.0)
    return np.asarray(probabilities + 0.0)  # turns -0.0 into 0.0


def monotone_breaches(matrix: FloatArray) -> BoolArray:
    """Mark each (i, k) at which row i sums to more from column k on than row i + 1 does."""
    tail_gaps = np.diff(tail_sums(matrix), axis=0)
    magnitude = max(np.abs(matrix).max(), 1)
    return np.asarray(tail_gaps < -_ROUNDING * magnitude)
