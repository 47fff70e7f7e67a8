"""A step in continuous time, which can be cut anywhere.

The generator is split into parts Gₖ: one for each direction of move, such as up or down, and one
for the remaining moves. Each row and path multiplies part k by its own number aₖ. After t years
the probabilities p have become p · exp(t Σ aₖ Gₖ).
"""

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
    MatrixLike,
    Numbers,
    blocks,
    check_amounts,
    doubling_edges,
    gauss_rule,
    of_rows,
)
from skctm.base._chain._steps import (
    SAME_TIME,
    Queries,
    Sightings,
    Step,
    carried,
    draw,
    pooled_matrices,
)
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
_ROUNDING = 1e-6  # as a share of the largest rate: a user's rates may be single precision


@dataclass(frozen=True)
class RateStep(Step):
    """A stretch of time in which a generator holds. Each row may scale some of its moves.

    Build one with `of`.

    Examples
    --------
    >>> step = RateStep.of([[-0.1, 0.1], [0.0, 0.0]], years=2)
    >>> step.matrices()[0, 0].round(2).tolist()
    [[0.82, 0.18], [0.0, 1.0]]
    """

    generator: FloatArray
    directions: BoolArray | tuple[()] = ()
    """Direction × from × to: the moves that each multiple scales."""
    multiples: FloatArray = field(default_factory=lambda: np.ones((0, 1, 1)))
    """Direction × row × path."""

    @classmethod
    def of(
        cls,
        generator: MatrixLike,
        years: float = np.inf,
        *,
        moves: MatrixLike | None = None,
        multiples: Numbers | None = None,
    ) -> Self:
        """Build a step from checked rates.

        Parameters
        ----------
        generator : array-like
            From × to, on the inner states: the rates per year.
        years : float, default=inf
            How long they hold.
        moves : array-like of bool, optional
            From × to: the moves whose rates each row scales. By default all.
        multiples : array-like, optional
            Each row's multiple of those rates.

        Returns
        -------
        RateStep
        """
        rates = np.asarray(generator, dtype=float)
        require_generator(rates, "A step's generator")
        if not years > 0:
            raise ValueError(f"A step must last for over 0 years, not {years!r}.")
        if multiples is None:
            return cls(years, rates)
        is_scaled = np.ones(rates.shape, bool) if moves is None else np.asarray(moves, dtype=bool)
        by_row = check_amounts("multiples", multiples)
        return cls(years, rates, is_scaled[None], by_row[None, :, None])

    def scaled(self, factors: FloatArray, years: float) -> Self:
        """Return a copy that lasts `years`, with its rates times `factors` (path × direction)."""
        paths_are_alike = (factors == factors[0]).all()
        if paths_are_alike:
            factors = factors[:1]
        multiples = self.multiples * factors.T[:, None]
        return replace(self, years=years, multiples=multiples)

    def only(self, moves: BoolArray) -> Self:
        """Return a copy in which every rate outside `moves`, a from × to mask, is 0."""
        return replace(self, generator=with_diagonal(self.generator * moves))

    def reweighted(self, multiples: FloatArray, jumps: FloatArray) -> Self:
        """Return a copy with the rates multiplied, and `jumps` added to those of default."""
        rates = self.generator * multiples
        rates[..., -1] += jumps
        return replace(self, generator=with_diagonal(rates))

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities at the end and the answers, by the quickest of three routes."""
        if self._few_matrices_serve(entering, queries):
            return self._advance_together(entering, queries)
        if self._fastest * self.years > _MOST_JUMPS:
            return self._advance_singly(entering, queries)
        over_step = self._parts * self.years
        shares_of_step = queries.times / self.years
        return advance_by_series(
            entering, over_step, self._amounts, queries.rows, shares_of_step, queries.readout
        )

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the whole step."""
        return self._exponentials(slice(None), np.array([self.years]))

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield each piece's exponentials. Pieces of one length share them."""
        last_length = -np.inf
        for length in np.diff(cuts, prepend=0.0):
            if abs(length - last_length) > SAME_TIME:
                matrices = self._exponentials(slice(None), np.array([length]))
                last_length = length
            yield pooled_matrices(matrices, entering, pool)
            if pool is not None:
                entering = carried(entering, matrices)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return Gauss's times and weights, on panels that double in length along the step.

        The first panel is the mean wait at the fastest rate, or a year if that is shorter.
        """
        first_panel = 1 / max(self._fastest, 1.0)
        edges = doubling_edges(first_panel, self.years)
        return gauss_rule(edges, _GAUSS_POINTS)

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move issuers after exponential waits. Each is seen when it moves."""
        rates = off_diagonal(self._parts)
        exit_rates = rates.sum(axis=2)
        moving = np.arange(len(states))
        clock = np.zeros(len(states))
        while len(moving):
            # When each issuer next moves.
            amounts = of_rows(self._amounts[:, :, 0], rows[moving], axis=1)
            speeds = (amounts * exit_rates[:, states[moving]]).sum(axis=0)
            with np.errstate(divide="ignore", over="ignore"):  # some never leave
                clock = clock + rng.standard_exponential(len(moving)) / speeds
            in_time = clock < self.years
            moving = moving[in_time]
            clock = clock[in_time]

            # Where to, in proportion to its rates.
            amounts = of_rows(self._amounts, rows[moving], axis=1)
            states[moving] = draw((amounts * rates[:, states[moving]]).sum(axis=0), rng)
            yield Sightings(moving, clock, states[moving])

    @cached_property
    def _parts(self) -> FloatArray:
        """Part × from × to: a generator for each direction, then one for the unscaled moves."""
        scaled = [with_diagonal(self.generator * moves) for moves in self.directions]
        unscaled = with_diagonal(self.generator - sum(scaled))
        return np.array([*scaled, unscaled])

    @cached_property
    def _amounts(self) -> FloatArray:
        """Part × row × path: the multiple of each part, which for the last is 1."""
        return np.insert(self.multiples, len(self.multiples), 1.0, axis=0)

    @cached_property
    def _fastest(self) -> float:
        """The highest rate at which any state is left."""
        by_part = -self._parts.diagonal(axis1=1, axis2=2)
        exit_rates = np.tensordot(by_part, self._amounts, axes=(0, 0))
        return float(exit_rates.max())

    @property
    def _is_plain(self) -> bool:
        """Whether all rows and paths have one generator, which nothing scales."""
        has_one_multiple_each_way = self.multiples.size <= len(self.multiples)
        if self.generator.ndim != 2 or not has_one_multiple_each_way:
            return False
        return bool((self.multiples == 1).all())

    def _few_matrices_serve(self, entering: FloatArray, queries: Queries) -> bool:
        """Whether all rows share their rates, and a matrix for each time beats the series."""
        _, n_distinct_rows, n_paths = self.multiples.shape
        if n_distinct_rows != 1:
            return False
        gaps = np.diff(queries.times, append=self.years)
        n_times = int(np.count_nonzero(gaps)) + 1
        if n_paths == 1:
            return n_times <= _FEW_TIMES
        n_rows: int = entering.shape[1]
        return n_times <= n_rows / _ROWS_PER_MATRIX

    def _exponentials(self, rows: slice | IntArray, times: FloatArray) -> FloatArray:
        """Return exp(Gt) for `rows[k]` at `times[k]`, as query × path × from × to.

        The step's `generator` may have a leading axis of paths.
        """
        if self._is_plain:
            return dual_exponential(self.generator, times)[:, None, :, 0]
        amounts = of_rows(self._amounts, rows, axis=1)
        generators = np.einsum("kr...,k...ij->r...ij", amounts, self._parts)
        return exponentials(generators * times[:, None, None, None])

    def _advance_together(
        self, entering: FloatArray, queries: Queries
    ) -> tuple[FloatArray, FloatArray]:
        """Do `advance` with one matrix for each distinct time and path, which all rows share."""
        with_end = np.append(queries.times, self.years)
        times, positions = np.unique(with_end, return_inverse=True)
        time_of_query = positions[:-1]
        moved = entering.T @ self._exponentials(slice(None), times)  # time × path × row × state
        answers = moved.mean(axis=1) @ queries.readout
        return moved[-1].T, answers[time_of_query, queries.rows]

    def _advance_singly(
        self, entering: FloatArray, queries: Queries
    ) -> tuple[FloatArray, FloatArray]:
        """Do `advance` with a matrix for each query and path.

        Unlike the series, this takes no longer when rates are very high.
        """
        n_states, n_rows, _ = entering.shape
        n_queries = len(queries.rows)
        n_paths = self.multiples.shape[2]
        # After the queries, every row is asked about the step's end.
        rows = np.append(queries.rows, np.arange(n_rows))
        times = np.append(queries.times, np.full(n_rows, self.years))

        block_size = CACHE_CELLS // (n_states**2 * n_paths)
        means = []
        ends = []
        for block in blocks(len(rows), block_size):
            matrices = self._exponentials(rows[block], times[block])
            moved = carried(entering[:, rows[block]], matrices)
            means.append(moved.mean(axis=2))
            first_end = max(n_queries - block.start, 0)
            ends.append(moved[:, first_end:].copy())  # a view would keep the whole block alive
        at_queries = np.hstack(means)[:, :n_queries].T
        return np.hstack(ends), at_queries @ queries.readout


def require_generator(matrix: FloatArray, name: str) -> None:
    """Refuse a matrix, called `name` in the message, that is no generator."""
    rates = off_diagonal(matrix)
    largest_row_sum = np.abs(matrix.sum(axis=-1)).max()
    if not (rates >= 0).all() or largest_row_sum > _ROUNDING * rates.max():
        raise ValueError(
            f"{name} is no generator. Its rates must be 0 or more, and each row sum to 0."
        )
