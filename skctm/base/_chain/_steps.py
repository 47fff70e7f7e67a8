"""What a step of a chain is, and the arithmetic that all kinds of step share.

Probabilities travel as an array of inner state × row × path. The paths are those of whatever all
issuers share, such as the credit cycle, and an answer is the mean over them. In every array, an
axis of rows or of paths has length 1 if its values are the same for all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray

SAME_TIME = 1e-9  # years: times this close differ only by rounding


class Queries(NamedTuple):
    """Some rows, each at a time, and what to report of their probabilities."""

    rows: IntArray
    times: FloatArray
    readout: FloatArray
    """Inner state × column: an answer is the probabilities times this."""


class Sightings(NamedTuple):
    """Simulated issuers, the times at which they are seen, and their inner states then."""

    issuers: IntArray
    times: FloatArray
    states: IntArray


@dataclass(frozen=True)
class Step:
    """Some years in which one law of motion holds. A chain's last step may be endless."""

    years: float

    def only(self, moves: BoolArray) -> Self:
        """The same step if only these moves, from × to, could happen."""
        raise NotImplementedError

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """The probabilities at the end, and the answers at sorted times from the step's start."""
        raise NotImplementedError

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the whole step."""
        raise NotImplementedError

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """The times and weights that sum probabilities to the years spent in each state."""
        raise NotImplementedError

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move issuers, each by the law of its row, and keep `states` up to date."""
        raise NotImplementedError


def within(steps: Iterable[Step], horizon: float) -> Iterator[tuple[float, Step]]:
    """The steps up to a horizon, at which the last is cut, each after the time of its start."""
    begin = 0.0
    for step in steps:
        if begin + step.years >= horizon - SAME_TIME:
            yield begin, replace(step, years=horizon - begin)
            return
        yield begin, step
        begin += step.years


def carried(probabilities: FloatArray, matrices: FloatArray) -> FloatArray:
    """The probabilities after a move by matrices, which are row × path × from × to."""
    if len(matrices) == 1:  # all rows share them
        return np.asarray(probabilities.T @ matrices[0]).T
    return np.asarray(np.einsum("irp,rpij->jrp", probabilities, matrices))


def draw(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw one column from each row, in proportion to its entries."""
    cumulative = weights.cumsum(axis=1)
    totals = cumulative[:, -1:]
    points = rng.random((len(weights), 1)) * totals
    return np.asarray((cumulative <= points).sum(axis=1))
