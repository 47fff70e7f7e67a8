"""The log rates of exits and cures, which TDST adds to the moves on its clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skctm._fitting._likelihood import SufficientStatistics
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import with_diagonal
from skctm.scale import States


@dataclass(frozen=True)
class SidewaysRates:
    """A rate for each move that is neither up nor down, out of each of the observed `rows`."""

    states: States
    rows: tuple[int, ...]

    @staticmethod
    def rows_of(states: States, occupied: BoolArray) -> list[int]:
        """The rows that have such moves, and data."""
        return [int(row) for row in np.flatnonzero(states.sideways.any(axis=1) & occupied)]

    @cached_property
    def cells(self) -> list[tuple[int, int]]:
        """Each parameter's from and to."""
        return [
            (row, int(to)) for row in self.rows for to in np.flatnonzero(self.states.sideways[row])
        ]

    @property
    def names(self) -> list[str]:
        """Each parameter's name."""
        return [f"{self.states.names[row]} to {self.states.names[to]}" for row, to in self.cells]

    @cached_property
    def directions(self) -> FloatArray:
        """The generator's derivative along each rate. An empty rating takes the nearest one's."""
        source = np.arange(self.states.n)
        observed = np.array([row for row in self.rows if row < self.states.n_ratings])
        if len(observed):
            ratings = source[self.states.ratings]
            source[ratings] = observed[np.abs(ratings[:, None] - observed).argmin(axis=1)]
        directions = np.zeros((len(self.cells), self.states.n, self.states.n))
        for direction, (row, to) in zip(directions, self.cells, strict=True):
            direction[source == row, to] = 1.0
        return with_diagonal(directions)

    def start(self, statistics: SufficientStatistics) -> FloatArray:
        """The logs of the crude rates. A move that was never seen starts next to 0."""
        least = 1e-10 * statistics.size
        rates = [
            max(statistics.seen[cell], least) / statistics.exposure[cell[0]] for cell in self.cells
        ]
        return np.log(rates)
