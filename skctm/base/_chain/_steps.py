"""What a step of a chain is, and the arithmetic that all kinds of step share.

An *inner state* is a state that the chain tracks; several may show as one state of the scale. A
*row* stands for issuers that the chain treats alike. A *path* is one course of whatever all issuers
share, such as the credit cycle. A *query* asks about one row at one time, and its *answer* is the
mean over the paths.

Probabilities travel as an array of inner state × row × path. In every array, an axis of rows or of
paths has length 1 if its values are the same for all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray

SAME_TIME = 1e-9  # years: times this close differ only by rounding
# A state that nobody is in still needs a row of a matrix, so it is given this much probability.
TRACE = 1e-100


class Queries(NamedTuple):
    """Requests for the probabilities of `rows[k]` after `times[k]` years, one for each k."""

    rows: IntArray
    times: FloatArray
    readout: FloatArray
    """Inner state × column: each answer is the row's probabilities multiplied by this matrix."""


class Sightings(NamedTuple):
    """Records of simulated issuers: `issuers[k]` is in inner state `states[k]` at `times[k]`."""

    issuers: IntArray
    times: FloatArray
    states: IntArray


@dataclass(frozen=True)
class Step:
    """A stretch of `years` in which one law of motion holds. A chain's last may be endless."""

    years: float

    def only(self, moves: BoolArray) -> Self:
        """Return a copy in which only `moves`, a from × to mask, can happen."""
        raise NotImplementedError

    def reweighted(self, multiples: FloatArray, jumps: FloatArray) -> Self:
        """Return a copy with each move's rate or odds multiplied, and with more defaults.

        `multiples` is from × to. `jumps` adds a yearly rate from each inner state to the last.
        """
        raise NotImplementedError

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Carry the probabilities `entering` through the step, and answer the queries within it.

        The queries' times are sorted, and count from the step's start. Return the probabilities at
        the end (inner state × row × path), and the answers (query × column).
        """
        raise NotImplementedError

    def matrices(self) -> FloatArray:
        """Return the transition matrices over the whole step, as row × path × from × to."""
        raise NotImplementedError

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield a matrix (row × path × from × to) for each piece of the step, up to each cut.

        The last cut is the step's end. Carried through these matrices, `entering` has the step's
        own probabilities at every cut. With `pool` (inner state × state) they are on the states.
        """
        raise NotImplementedError

    def on_drawn_paths(self, seed: int) -> "Step":
        """Return the step itself or, if it is a mean over paths that it does not list, some."""
        return self

    def unrolled(self) -> Iterator["Step"]:
        """Yield the step itself or, if it repeats a period, a step for each."""
        yield self

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return times t from the step's start, and weights w, for integrating over the step.

        Σ w p(t) is the expected number of years in each state, where p holds the probabilities.
        """
        raise NotImplementedError

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move issuers through the step, update `states` in place, and yield their sightings.

        `states` and `rows` give each issuer's inner state and row. `can_leave` marks the inner
        states that do not absorb. The sightings' times count from the step's start.
        """
        raise NotImplementedError


def steps_until(steps: Iterable[Step], horizon: float) -> Iterator[tuple[float, Step]]:
    """Yield (start time, step) up to `horizon`, shortening the last step to end there."""
    begin = 0.0
    for step in steps:
        if begin + step.years >= horizon - SAME_TIME:
            yield begin, replace(step, years=horizon - begin)
            return
        yield begin, step
        begin += step.years
    raise ValueError(
        f"The chain's steps end after {begin:g} years, before the horizon of {horizon:g}. Make the "
        "last step endless, or go on making steps."
    )


def carried(probabilities: FloatArray, matrices: FloatArray) -> FloatArray:
    """Multiply probabilities (state × row × path) by matrices (row × path × from × to)."""
    if len(matrices) == 1:  # all rows share them
        return np.asarray(probabilities.T @ matrices[0]).T
    return np.asarray(np.einsum("irp,rpij->jrp", probabilities, matrices))


def pooled(probabilities: FloatArray, pool: FloatArray | None) -> FloatArray:
    """Sum probabilities (inner state × row × path) into the states of `pool`, if there is one."""
    return probabilities if pool is None else np.tensordot(pool, probabilities, (0, 0))


def pooled_matrices(
    matrices: FloatArray, entering: FloatArray, pool: FloatArray | None
) -> FloatArray:
    """Return the matrices between the states of `pool`, for issuers spread as in `entering`."""
    if pool is None:
        return matrices
    return from_flows(pool.T @ flows_of(entering, matrices) @ pool)


def flows_of(probabilities: FloatArray, matrices: FloatArray) -> FloatArray:
    """Return the probability of each move, as row × path × from × to."""
    return np.asarray((np.moveaxis(probabilities, 0, -1) + TRACE)[..., None] * matrices)


def flows_over_paths(probabilities: FloatArray, matrices: FloatArray) -> FloatArray:
    """Return `flows_of` summed over the paths, as row × from × to."""
    if len(matrices) > 1:
        return np.asarray(flows_of(probabilities, matrices).sum(axis=1))
    # All rows share the matrices, so one product for each starting state does the sum.
    shared = matrices[0]
    on_each_path = np.broadcast_to(probabilities + TRACE, (*probabilities.shape[:2], len(shared)))
    return np.asarray(on_each_path @ shared.swapaxes(0, 1)).swapaxes(0, 1)


def from_flows(flows: FloatArray) -> FloatArray:
    """Return the transition matrices of some flows, whose last two axes are from × to."""
    return np.asarray(flows / flows.sum(axis=-1, keepdims=True))


def draw(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a column index for each row of `weights`, in proportion to the row's entries."""
    cumulative = weights.cumsum(axis=1)
    totals = cumulative[:, -1:]
    points = rng.random((len(weights), 1)) * totals
    return np.asarray((cumulative <= points).sum(axis=1))
