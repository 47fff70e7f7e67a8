"""A step of one period in which each row has its own probability for each of a few moves.

A matrix for each row would be mostly zeros, and too large for a model with many inner states.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.base._chain._matrices import part_way, share_moved, steady_pieces, whole_and_part
from skctm.base._chain._steps import SAME_TIME, TRACE, Queries, Sightings, Step, draw, from_flows

_MOST_DENSE_STATES = 16  # with no more inner states, a dense product is quicker than a sparse one


@dataclass(frozen=True, eq=False)
class Routes:
    """The moves between inner states that can happen: route k is `sources[k]` to `targets[k]`.

    Each inner state has exactly one route by which an issuer stays in its state of the scale.
    """

    sources: IntArray
    targets: IntArray
    stays: IntArray
    """For each inner state, the number of the route that stays."""

    @cached_property
    def arrivals(self) -> FloatArray | csr_array:
        """Inner state × route: 1 where the route ends."""
        return self._indicators(self.targets)

    @cached_property
    def departures(self) -> FloatArray | csr_array:
        """Inner state × route: 1 where the route starts."""
        return self._indicators(self.sources)

    @cached_property
    def by_source(self) -> IntArray:
        """Inner state × k: the number of each state's k-th route, or -1 after its last."""
        order = np.argsort(self.sources, kind="stable")
        sizes = np.bincount(self.sources)
        place = np.arange(len(order)) - (sizes.cumsum() - sizes).repeat(sizes)
        table = np.full((len(sizes), sizes.max()), -1)
        table[self.sources[order], place] = order
        return table

    @cached_property
    def with_jumps(self) -> "Routes":
        """These routes, and then one from each inner state to the last."""
        states = np.arange(len(self.stays))
        targets = np.append(self.targets, np.full(len(states), states[-1]))
        return Routes(np.append(self.sources, states), targets, self.stays)

    def _indicators(self, states: IntArray) -> FloatArray | csr_array:
        routes = np.arange(len(states))
        matrix = csr_array((np.ones(len(states)), (states, routes)), (len(self.stays), len(states)))
        return matrix.toarray() if len(self.stays) <= _MOST_DENSE_STATES else matrix


@dataclass(frozen=True)
class SparseStep(Step):
    """One period, within which the loans that still run end at one steady rate."""

    period: float
    routes: Routes
    chances: FloatArray = field(repr=False)
    """Route × row: the probability of each route, for an issuer at its source."""
    is_running: BoolArray
    """The inner states in which a loan still runs."""

    def only(self, moves: BoolArray) -> Self:
        """Return a copy with only `moves`, whose probabilities are rescaled to sum to 1."""
        routes = self.routes
        is_kept = moves[routes.sources, routes.targets]
        is_running = self.is_running & is_kept[routes.stays]
        chances = self.chances * is_kept[:, None]
        totals = routes.departures @ chances
        chances /= totals.clip(TINY)[routes.sources]
        chances[routes.stays] += totals == 0  # a state with no way out absorbs
        return replace(self, chances=chances, is_running=is_running)

    def reweighted(self, multiples: FloatArray, jumps: FloatArray) -> Self:
        """Return a copy with the odds of the routes changed. A jump takes a route of its own."""
        routes = self.routes
        odds = self.chances * multiples[routes.sources, routes.targets][:, None]
        if jumps.any():
            routes = routes.with_jumps
            odds = np.vstack([odds, np.tile(self.period * jumps[:, None], odds.shape[1])])
        totals = routes.departures @ odds
        return replace(self, routes=routes, chances=odds / totals[routes.sources])

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities at the period's end, and the answers to the queries."""
        before = entering[:, :, 0]
        flows = before.take(self.routes.sources, axis=0)
        flows *= self.chances
        after = self.routes.arrivals @ flows
        return after[:, :, None], self._answers(before, after, queries)

    def matrices(self) -> FloatArray:
        """Row × path × from × to, over the whole period."""
        n_states = len(self.is_running)
        matrices = np.zeros((self.chances.shape[1], 1, n_states, n_states))
        routes = zip(self.routes.sources, self.routes.targets, self.chances, strict=True)
        for source, target, chances in routes:  # two may share a cell
            matrices[:, 0, source, target] += chances
        return matrices

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield the matrices by which the loans that still run end at a steady rate."""
        matrices = self.matrices() if pool is None else self._pooled(entering, pool)
        return steady_pieces(matrices, entering, self.is_running, cuts / self.period, pool)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return one time, 0, weighted by the step's years: all count for the starting state."""
        return np.zeros(1), np.array([self.years])

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Move the issuers that are not yet absorbed once, and sight each at the step's end."""
        live = np.flatnonzero(can_leave[states])
        options = self.routes.by_source[states[live]]
        weights = self.chances[options, rows[live, None]] * (options >= 0)
        targets = self.routes.targets[options]
        drawn = targets[np.arange(len(live)), draw(weights, rng)]

        if self.years < self.period - SAME_TIME:  # only some have moved yet
            runs_before = self.is_running[states[live]]
            runs_after = (weights * self.is_running[targets]).sum(axis=1)
            n_before = np.bincount(rows[live], runs_before).clip(TINY)
            staying = np.bincount(rows[live], runs_after) / n_before
            shares = share_moved(staying, self.years / self.period)[rows[live]]
            drawn = np.where(rng.random(len(live)) < shares, drawn, states[live])
        states[live] = drawn
        yield Sightings(live, np.full(len(live), self.years), drawn)

    def _pooled(self, entering: FloatArray, pool: FloatArray) -> FloatArray:
        """Do `pooled_matrices` without a matrix on the inner states, which may be huge."""
        routes = self.routes
        n_states = pool.shape[1]
        state_of = pool.argmax(axis=1)
        cells = state_of[routes.sources] * n_states + state_of[routes.targets]
        numbers = np.arange(len(cells))
        into_cells = csr_array((np.ones(len(cells)), (cells, numbers)), (n_states**2, len(cells)))
        flows = (entering.mean(axis=2) + TRACE)[routes.sources] * self.chances
        return from_flows((into_cells @ flows).T.reshape(-1, 1, n_states, n_states))

    def _answers(self, before: FloatArray, after: FloatArray, queries: Queries) -> FloatArray:
        """Answer queries from the probabilities at the period's ends, each inner state × row."""
        if not len(queries.rows):
            return np.zeros((0, queries.readout.shape[1]))
        answers = (after.T @ queries.readout).take(queries.rows, axis=0)
        n_early = np.searchsorted(queries.times, self.period - SAME_TIME)
        if n_early:
            rows = queries.rows[:n_early]
            _, parts = whole_and_part(queries.times[:n_early], self.period, last=0)
            between = part_way(before.T[rows], after.T[rows], self.is_running, parts)
            answers[:n_early] = between @ queries.readout
        return np.asarray(answers)
