"""Steps that are known only as a matrix for a whole period, each with its rule for a part of it.

Both kinds of step take issuers to leave at a steady rate r. So of a period's moves, the share

    (1 - exp(-r u)) / (1 - exp(-r))

has happened once the fraction u of the period has passed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skctm._utils import (
    TINY,
    BoolArray,
    FloatArray,
    IntArray,
    MatrixLike,
    check_number,
    of_rows,
    weighted_sums,
)
from skctm.base._chain._steps import (
    SAME_TIME,
    TRACE,
    Queries,
    Sightings,
    Step,
    carried,
    draw,
    pooled,
    pooled_matrices,
)

_ROUNDING = 1e-6  # a user's probabilities may be single precision
_NEARLY_ALL = 1 - 1e-12  # caps the probability of staying, to avoid 0 / 0; the share is then u


@dataclass(frozen=True)
class MatrixStep(Step):
    """One period with a matrix, within which each state is left at a steady rate of its own.

    Build one with `of`.

    Examples
    --------
    >>> MatrixStep.of([[0.9, 0.1], [0.0, 1.0]], years=0.25).matrices().shape
    (1, 1, 2, 2)
    """

    period: float
    by_row_and_path: FloatArray
    """Row × path × from × to."""
    staying: FloatArray
    """Row × state: the probability of staying for the whole period, which sets each rate."""

    @classmethod
    def of(cls, matrices: MatrixLike, years: float = 1.0) -> Self:
        """Build a step from checked probabilities.

        Parameters
        ----------
        matrices : array-like
            From × to on the inner states, for all rows; or row × from × to.
        years : float, default=1.0
            The length of the period.

        Returns
        -------
        MatrixStep
        """
        by_row = np.array(matrices, dtype=float, ndmin=3)
        is_valid = (by_row >= 0).all() and (abs(by_row.sum(axis=-1) - 1) < _ROUNDING).all()
        if not is_valid:
            raise ValueError("In a step's matrices, each row must be 0 or more, and sum to 1.")
        years = check_number("years", years)
        return cls(years, years, by_row[:, None], staying=by_row.diagonal(axis1=1, axis2=2))

    def only(self, moves: BoolArray) -> Self:
        """Return a copy with only `moves`, with each row of the matrices rescaled to sum to 1."""
        return replace(self, by_row_and_path=_restricted(self.by_row_and_path, moves))

    def reweighted(self, multiples: FloatArray, jumps: FloatArray) -> Self:
        """Return a copy with the odds of the moves changed."""
        matrices = _reweighted(self.by_row_and_path, multiples, jumps * self.period)
        return replace(self, by_row_and_path=matrices)

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities at the period's end, and the answers to the queries.

        Each answer blends the period's two ends, by the share that has moved out of each state.
        """
        readout = queries.readout
        matrices = self.by_row_and_path
        ends = carried(entering, matrices)
        n_paths = ends.shape[2]

        # Row × state at the start × column: what the issuers that start in each state add to an
        # answer, at the period's start (`before`) and at its end (`after`).
        before = entering.mean(axis=2).T[:, :, None] * readout
        after = np.einsum("irp,rpic->ric", entering, matrices @ readout, optimize=True)
        after = after / n_paths
        _, parts = whole_and_part(queries.times, self.period, last=0)

        def weights_of(block: slice) -> FloatArray:
            staying = of_rows(self.staying, queries.rows[block])
            shares = share_moved(staying, parts[block, None])
            return np.hstack([1 - shares, shares])

        return ends, weighted_sums(weights_of, np.hstack([before, after]), queries.rows)

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the whole period."""
        return self.by_row_and_path

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield the matrices by which each state's movers leave at their steady rate."""
        shares = share_moved(self.staying.T[:, :, None], cuts[:, None, None, None] / self.period)
        for matrices in _in_parts(self.by_row_and_path, entering, shares):
            yield pooled_matrices(matrices, entering, pool)
            if pool is not None:
                entering = carried(entering, matrices)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return one time, 0, weighted by the step's years: all count for the starting state."""
        return np.zeros(1), np.array([self.years])

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move the issuers that are not yet absorbed once, and sight each at the step's end."""
        live = np.flatnonzero(can_leave[states])
        staying = _of_issuers(self.staying, rows[live], states[live])
        shares = share_moved(staying, self.years / self.period)
        matrices = self.by_row_and_path[:, 0]  # a sample follows one path
        probabilities = _of_issuers(matrices, rows[live], states[live])
        yield _move(states, live, probabilities, shares, self.years, rng)


@dataclass(frozen=True)
class RepeatedStep(Step):
    """An endless repetition of one matrix, applied once in every `period` years.

    Within a period, the loans that still run end at one steady rate, whatever their state. It
    can be cut only at the end of a period, and must be the same along all paths.
    """

    period: float
    matrix: FloatArray
    is_running: BoolArray
    """The states in which a loan still runs."""

    def only(self, moves: BoolArray) -> Self:
        """Return a copy with only `moves`, with each row of the matrix rescaled to sum to 1."""
        is_running = self.is_running & moves.any(axis=1)
        return replace(self, matrix=_restricted(self.matrix, moves), is_running=is_running)

    def reweighted(self, multiples: FloatArray, jumps: FloatArray) -> Self:
        """Return a copy with the odds of the moves changed."""
        return replace(self, matrix=_reweighted(self.matrix, multiples, jumps * self.period))

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities after the last whole period, and the answers to the queries."""
        ends = carried(entering, self.matrices())
        if not len(queries.rows):
            return ends, np.zeros((0, queries.readout.shape[1]))
        whole, parts = whole_and_part(queries.times, self.period)
        counts, count_of_query = np.unique(whole, return_inverse=True)
        powers = np.array([self._power(count) for count in counts])
        today = entering[:, :, 0].T
        after_whole_periods = today @ powers
        before = after_whole_periods[count_of_query, queries.rows]
        between = part_way(before, before @ self.matrix, self.is_running, parts)
        return ends, between @ queries.readout

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the step's whole periods."""
        whole, _ = whole_and_part(np.array([self.years]), self.period)
        return self._power(whole[0])[None, None]

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield the pieces of a step that has been unrolled to one period."""
        matrices = pooled_matrices(self.matrix[None, None], entering, pool)
        return steady_pieces(matrices, entering, self.is_running, cuts / self.period, pool)

    def unrolled(self) -> Iterator[Step]:
        """Yield a step for each period."""
        left = self.years
        while left > SAME_TIME:
            yield replace(self, years=min(left, self.period))
            left -= self.period

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return each period's start and length: its years all count for the starting state."""
        starts = np.arange(0, self.years - SAME_TIME, self.period)
        return starts, np.diff(starts, append=self.years)

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move the issuers that are not yet absorbed once a period, and sight them at its end."""
        whole, parts = whole_and_part(np.array([self.years]), self.period)
        n_whole = whole[0]
        last_part = parts[0]
        n_periods = n_whole + 1 if last_part > 0 else n_whole

        # In a last, unfinished period, the share that has moved depends on the state at time 0.
        before = self._power(n_whole)
        staying = _still_running(before, before @ self.matrix, self.is_running)
        last_shares = share_moved(staying, last_part)[states]

        for count in range(1, n_periods + 1):
            live = np.flatnonzero(can_leave[states])
            shares = np.ones(1) if count <= n_whole else last_shares[live]
            time = min(count * self.period, self.years)
            yield _move(states, live, self.matrix[states[live]], shares, time, rng)

    def _power(self, count: int) -> FloatArray:
        """The matrix for so many periods, with its rows rescaled against rounding."""
        power = np.linalg.matrix_power(self.matrix, count)
        return np.asarray(power / power.sum(axis=1, keepdims=True))


def whole_and_part(
    times: FloatArray, period: float, last: int | None = None
) -> tuple[IntArray, FloatArray]:
    """Split each time into whole periods and a remainder, and return both, in periods.

    A time within rounding of a whole number of periods counts as whole. If `last` is given, the
    whole number is capped at it and the remainder holds the rest.
    """
    periods = times / period
    nearest = np.round(periods)
    is_whole = np.abs(periods - nearest) <= SAME_TIME * nearest
    periods = np.where(is_whole, nearest, periods)
    whole = np.floor(periods).clip(0, last)
    return whole.astype(np.int64), periods - whole


def part_way(
    before: FloatArray, after: FloatArray, is_running: BoolArray, parts: FloatArray
) -> FloatArray:
    """Interpolate between the probabilities `before` and `after` a period, both row × state.

    `parts` is the fraction of the period that has passed, for each row. The pace is set by the
    steady rate at which loans leave the states marked in `is_running`.
    """
    staying = _still_running(before, after, is_running)
    shares = share_moved(staying, parts)[:, None]
    return np.asarray((1 - shares) * before + shares * after)


def steady_pieces(
    matrices: FloatArray,
    entering: FloatArray,
    is_running: BoolArray,
    parts: FloatArray,
    pool: FloatArray | None,
) -> Iterator[FloatArray]:
    """Do `Step.pieces` for a period in which the loans that still run end at one steady rate.

    `parts` are the cuts as fractions of the period. Only `matrices` is pooled already.
    """
    if parts[0] > 1 - SAME_TIME:
        return iter([matrices])
    entering = pooled(entering, pool)
    if pool is not None:
        is_running = is_running @ pool > 0
    before = entering.mean(axis=2).T
    after = carried(entering, matrices).mean(axis=2).T
    staying = _still_running(before, after, is_running)
    shares = share_moved(staying[:, None], parts[:, None, None, None])
    return _in_parts(matrices, entering, shares)


def _in_parts(
    matrices: FloatArray, entering: FloatArray, shares: FloatArray
) -> Iterator[FloatArray]:
    """Split a period's matrices into pieces. `shares` is cut × state × row × path.

    By each cut, that share of the issuers who began in a state have made their move. A piece's
    matrix moves those whose turn has come, as a share of all who are then in the state.
    """
    if (shares[0] > 1 - SAME_TIME).all() and len(shares) == 1:
        yield matrices
        return
    entering = entering + TRACE
    present = entering
    identity = np.eye(len(entering))
    for newly_moved in np.diff(shares, axis=0, prepend=0.0):
        moving = entering * newly_moved
        chance = (moving / present.clip(TINY)).clip(0.0, 1.0)
        yield identity + np.moveaxis(chance, 0, -1)[..., None] * (matrices - identity)
        present = present - moving + carried(moving, matrices)


def _still_running(before: FloatArray, after: FloatArray, is_running: BoolArray) -> FloatArray:
    """Of the loans that run at a period's start, the share that run at its end."""
    running_before = (before @ is_running).clip(TINY)
    running_after = after @ is_running
    return np.asarray(running_after / running_before)


def share_moved(staying: FloatArray, part: FloatArray | float) -> FloatArray:
    """Return the share of a period's moves that are made in the first fraction `part` of it.

    This is the module's formula, with exp(-r) the probability of `staying` for the whole period.
    """
    log_staying = np.log(staying.clip(TINY, _NEARLY_ALL))
    shares = np.expm1(log_staying * part) / np.expm1(log_staying)
    return np.asarray(shares).clip(max=1.0)


def _restricted(matrices: FloatArray, moves: BoolArray) -> FloatArray:
    """Zero all entries but `moves`, and rescale rows to sum to 1. An emptied row absorbs."""
    kept = matrices * moves
    is_empty = ~kept.any(axis=-1, keepdims=True)
    kept = np.where(is_empty, np.eye(len(moves)), kept)
    return np.asarray(kept / kept.sum(axis=-1, keepdims=True))


def _reweighted(matrices: FloatArray, multiples: FloatArray, added: FloatArray) -> FloatArray:
    """Multiply the entries, add to the last column, and rescale the rows to sum to 1."""
    odds = matrices * multiples
    odds[..., -1] += added
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def _of_issuers(by_row_and_state: FloatArray, rows: IntArray, states: IntArray) -> FloatArray:
    """Look up each issuer's entry by row and state. A first axis of length 1 serves all rows."""
    if len(by_row_and_state) == 1:
        return np.asarray(by_row_and_state[0, states])
    return np.asarray(by_row_and_state[rows, states])


def _move(
    states: IntArray,
    live: IntArray,
    probabilities: FloatArray,
    shares: FloatArray,
    time: float,
    rng: np.random.Generator,
) -> Sightings:
    """Draw the next states of the `live` issuers, and return their sightings at `time`.

    Each follows its row of `probabilities` with the chance in `shares`, and otherwise stays.
    `states` is updated in place.
    """
    weights = probabilities * shares[:, None]
    weights[np.arange(len(live)), states[live]] += 1 - shares  # the others stay
    states[live] = draw(weights, rng)
    return Sightings(live, np.full(len(live), time), states[live])
