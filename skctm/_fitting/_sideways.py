"""The log rates of exits and cures, which TDST adds to the moves on its clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skctm._fitting._likelihood import SufficientStatistics
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import with_diagonal
from skctm.scale import States

# A move that was never seen starts at this share of the data: next to 0, but with a logarithm.
_UNSEEN_SHARE = 1e-10


@dataclass(frozen=True)
class SidewaysRates:
    """A rate for each move that is neither up nor down, out of each of the observed `rows`."""

    states: States
    rows: tuple[int, ...]

    @staticmethod
    def rows_of(states: States, occupied: BoolArray) -> list[int]:
        """List the codes of the states that have exits or cures, and are `occupied` by data."""
        has_moves = states.sideways.any(axis=1)
        return [int(row) for row in np.flatnonzero(has_moves & occupied)]

    @cached_property
    def cells(self) -> list[tuple[int, int]]:
        """The (from, to) state codes of each parameter's move."""
        cells = []
        for origin in self.rows:
            for target in np.flatnonzero(self.states.sideways[origin]):
                cells.append((origin, int(target)))
        return cells

    @property
    def names(self) -> list[str]:
        """Each parameter's name."""
        names = self.states.names
        return [f"{names[origin]} to {names[target]}" for origin, target in self.cells]

    @cached_property
    def directions(self) -> FloatArray:
        """The generator's derivative along each rate."""
        n_states = self.states.n
        sources = self._sources()
        directions = np.zeros((len(self.cells), n_states, n_states))
        for direction, (origin, target) in zip(directions, self.cells, strict=True):
            direction[sources == origin, target] = 1.0
        return with_diagonal(directions)

    def start(self, statistics: SufficientStatistics) -> FloatArray:
        """Return a first guess for each parameter: ln(moves seen / years at risk)."""
        least_moves = _UNSEEN_SHARE * statistics.size
        rates = []
        for origin, target in self.cells:
            n_moves = max(statistics.seen[origin, target], least_moves)
            rates.append(n_moves / statistics.exposure[origin])
        return np.log(rates)

    def _sources(self) -> IntArray:
        """Return, for each state, the code of the state whose rates it uses.

        That is the state itself, except that a rating without data uses the nearest one with data.
        """
        sources = np.arange(self.states.n)
        observed = np.array([row for row in self.rows if row < self.states.n_ratings])
        if len(observed):
            ratings = sources[self.states.ratings]
            distances = np.abs(ratings[:, None] - observed)
            sources[ratings] = observed[distances.argmin(axis=1)]
        return sources
