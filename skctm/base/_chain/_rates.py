"""A step in continuous time, which can be cut anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from skctm._utils import (
    CACHE_CELLS,
    BoolArray,
    FloatArray,
    IntArray,
    blocks,
    doubling_edges,
    gauss_rule,
    of_rows,
)
from skctm.base._chain._steps import Queries, Sightings, Step, carried, draw
from skctm.matrix import (
    advance_by_series,
    dual_exponential,
    exponentials,
    off_diagonal,
    with_diagonal,
)

# Past so many expected jumps the series is slower than squaring, and its weights near underflow.
_MOST_JUMPS = 300.0
# Along many paths, a matrix for one time costs about as much as the series for so many rows.
_ROWS_PER_MATRIX = 4
_FEW_TIMES = 64  # along one path, a matrix for each of so many times is quicker than the series
# With so many points, Gauss's rule is exact to rounding on a panel that doubles the time.
_GAUSS_POINTS = 16


@dataclass(frozen=True)
class RateStep(Step):
    """A generator, whose moves in each direction every row and path may scale."""

    generator: FloatArray
    directions: BoolArray | tuple[()] = ()
    """Direction × from × to: the moves that each multiple scales."""
    multiples: FloatArray = field(default_factory=lambda: np.ones((0, 1, 1)))
    """Direction × row × path."""

    def scaled(self, factors: FloatArray, years: float) -> Self:
        """Some years of this step under factors, which are path × direction."""
        if (factors == factors[0]).all():
            factors = factors[:1]
        return replace(self, years=years, multiples=self.multiples * factors.T[:, None])

    def only(self, moves: BoolArray) -> Self:
        """The same step if only these moves, from × to, could happen."""
        return replace(self, generator=with_diagonal(self.generator * moves))

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """The probabilities at the end, and the answers at sorted times from the step's start."""
        _, n_rows, n_paths = self.multiples.shape
        n_times = np.count_nonzero(np.diff(queries.times, append=self.years)) + 1
        few_times = _FEW_TIMES if n_paths == 1 else entering.shape[1] / _ROWS_PER_MATRIX
        if n_rows == 1 and n_times <= few_times:
            return self._advance_together(entering, queries)
        if self._fastest * self.years > _MOST_JUMPS:
            return self._advance_singly(entering, queries)
        shares = queries._replace(times=queries.times / self.years)
        return advance_by_series(entering, self._parts * self.years, self._amounts, *shares)

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the whole step."""
        return self._exponentials(slice(None), np.array([self.years]))

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Gauss's rule, on panels that start as short as the fastest rate needs."""
        return gauss_rule(doubling_edges(1 / max(self._fastest, 1.0), self.years), _GAUSS_POINTS)

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move issuers after exponential waits. Each is seen when it moves."""
        rates = off_diagonal(self._parts)
        leaving = rates.sum(axis=2)
        moving = np.arange(len(states))
        clock = np.zeros(len(states))
        while len(moving):
            amounts = of_rows(self._amounts[:, :, 0], rows[moving], axis=1)
            speeds = (amounts * leaving[:, states[moving]]).sum(axis=0)
            with np.errstate(divide="ignore", over="ignore"):  # some never leave
                clock = clock + rng.standard_exponential(len(moving)) / speeds
            in_time = clock < self.years
            moving = moving[in_time]
            clock = clock[in_time]
            amounts = of_rows(self._amounts, rows[moving], axis=1)
            states[moving] = draw((amounts * rates[:, states[moving]]).sum(axis=0), rng)
            yield Sightings(moving, clock, states[moving])

    @cached_property
    def _parts(self) -> FloatArray:
        """The generators of each direction's moves, and then of those that nothing scales."""
        parts = [with_diagonal(self.generator * moves) for moves in self.directions]
        return np.array([*parts, with_diagonal(self.generator - sum(parts))])

    @cached_property
    def _amounts(self) -> FloatArray:
        """Part × row × path: the multiple of each part."""
        return np.insert(self.multiples, len(self.multiples), 1.0, axis=0)

    @cached_property
    def _fastest(self) -> float:
        """The highest rate at which any state is left."""
        return float(np.tensordot(-self._parts.diagonal(0, 1, 2), self._amounts, (0, 0)).max())

    def _exponentials(self, rows: slice | IntArray, times: FloatArray) -> FloatArray:
        """Query × path × from × to. The generator may itself be one for each path."""
        if self.generator.ndim == 2 and self.multiples.size <= 2 and (self.multiples == 1).all():
            return dual_exponential(self.generator, times)[:, None, :, 0]
        amounts = of_rows(self._amounts, rows, axis=1)
        generators = np.einsum("kr...,k...ij->r...ij", amounts, self._parts)
        return exponentials(generators * times[:, None, None, None])

    def _advance_together(
        self, entering: FloatArray, queries: Queries
    ) -> tuple[FloatArray, FloatArray]:
        """By one matrix for each time and path, which all rows share."""
        times, which = np.unique(np.append(queries.times, self.years), return_inverse=True)
        moved = entering.T @ self._exponentials(slice(None), times)
        answers = moved.mean(axis=1) @ queries.readout
        return moved[-1].T, answers[which[:-1], queries.rows]

    def _advance_singly(
        self, entering: FloatArray, queries: Queries
    ) -> tuple[FloatArray, FloatArray]:
        """By a matrix for each query and path, which takes no longer if rates are very high."""
        n_states, n_rows, _ = entering.shape
        rows = np.append(queries.rows, np.arange(n_rows))
        times = np.append(queries.times, np.full(n_rows, self.years))
        block_size = CACHE_CELLS // (n_states**2 * self.multiples.shape[2])
        means, ends = [], []
        for block in blocks(len(rows), block_size):
            matrices = self._exponentials(rows[block], times[block])
            moved = carried(entering[:, rows[block]], matrices)
            means.append(moved.mean(axis=2))
            ends.append(moved[:, max(len(queries.rows) - block.start, 0) :].copy())
        return np.hstack(ends), np.hstack(means)[:, :-n_rows].T @ queries.readout
