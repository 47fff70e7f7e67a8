"""The chain: where some issuers start, the steps that move them, and how their states show.

A *row* is an issuer that is asked about. Its *traits* are the numbers on which its steps depend.
The chain moves rows between *inner states*, each of which shows as one state of the scale. A
*readout* is a state × column matrix by which probabilities are multiplied before they are returned.
See `_steps` for paths and queries.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    MatrixLike,
    NotApplicableError,
    distinct_rows,
    interpolated,
)
from skctm.base._chain._matrices import RepeatedStep
from skctm.base._chain._periods import (
    PathsOfRows,
    Periods,
    batches_of,
    mean_matrices,
    period_matrices,
)
from skctm.base._chain._rates import RateStep, require_generator
from skctm.base._chain._simulation import simulate
from skctm.base._chain._steps import Queries, Step, draw, steps_until
from skctm.base._chain._walk import Issuers, every_pair, walk, walk_grid
from skctm.scale import RatingScale, States, states_of

_DRIFT = 2e-15  # a sum nearer to 1 than this is off only by its own rounding
# Regimes have so many inner states to a state. The times in a state can be hundreds, and a matrix
# between all of those for each loan would be too large.
MOST_INNER_STATES = 3


class Batch(NamedTuple):
    """The rows whose steps a chain is asked to make.

    Examples
    --------
    >>> Batch(np.array([[0.5], [2.0]]), begin=0.0, stops_at_default=False, rng=None).traits[:, 0]
    array([0.5, 2. ])
    """

    traits: FloatArray
    """Row × trait."""
    begin: float
    """The time at which the horizon of all these rows starts."""
    stops_at_default: bool
    """Whether only first defaults matter, so that one that is cured within a period counts."""
    rng: np.random.Generator | None
    """If given, the steps follow one path of the cycle drawn with it. If None, they hold all."""


@dataclass(frozen=True)
class Curves:
    """The probability of each state at any horizon, for some rows.

    A `Chain` also knows the moves on the way there. Other curves may not.
    """

    scale: RatingScale
    origins: IntArray
    """Where each row starts: its state today."""

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        """Return the probabilities of `rows[k]` after `times[k]` years, as query × state.

        With a `readout` (state × column), return their product with it, as query × column.
        """
        raise NotImplementedError

    def on_grid(self, times: FloatArray, readout: FloatArray | None = None) -> FloatArray:
        """Return every row's probabilities at every time, as time × row × state or column."""
        n_rows = len(self.origins)
        rows, row_times = every_pair(n_rows, times)
        answers = self.at(rows, row_times, readout)
        return answers.reshape(len(times), n_rows, answers.shape[1])

    def paths(self) -> "Chain":
        """The chain that gives these curves. Raises `NoPathsError` if none is known."""
        raise NotImplementedError

    def stopped(self, stops: BoolArray) -> "Chain":
        """Return the chain in which the states marked in the mask `stops` absorb."""
        can_leave = ~stops
        moves = np.repeat(can_leave[:, None], len(stops), axis=1)
        return self.paths().only(moves)

    def first_defaults(self) -> "Curves":
        """Return the curves in which default absorbs, so that cures do not happen."""
        if not self.states.cures:
            return self
        is_default = self.states.is_default(np.arange(self.states.n))
        return self.stopped(is_default)


class NoPathsError(NotApplicableError):
    """A model says where issuers end, but not how they get there."""


class _Groups(NamedTuple):
    """A chain's rows, grouped so that equal rows are computed once. `of_row` gives the group."""

    of_row: IntArray
    issuers: Issuers
    """The starting probabilities, traits and time of beginning of each group."""

    @property
    def n_groups(self) -> int:
        return len(self.issuers.start)


@dataclass(frozen=True)
class Chain(Curves):
    """What a model says of some rows. Every probability, time and sample follows from it.

    The chain moves rows between *inner states*, each of which shows as a state of the scale. Build
    one with `of_rates` or `of_steps`, or from its fields if it has inner states of its own.

    Examples
    --------
    >>> scale = RatingScale(["A"])
    >>> steps = [RateStep.of([[-0.2, 0.2], [0, 0]], years=1), RateStep.of([[-0.1, 0.1], [0, 0]])]
    >>> chain = Chain.of_steps(scale, np.array([0]), lambda batch: steps)
    >>> chain.on_grid(np.array([1.0, 2.0]))[:, 0, 1].round(3).tolist()
    [0.181, 0.259]
    """

    steps: Callable[[Batch], Iterable[Step]]
    """Makes the steps of some rows, in order and without end."""
    start: FloatArray
    """State × inner state: today's probabilities. Row r starts from `start[origins[r]]`.

    With `shares` it is state × kind × inner state, and each row starts from a mix of the kinds.
    """
    shown_as: IntArray
    """The state of the scale that each inner state shows as."""
    traits: FloatArray | None = None
    """Row × trait: all that the steps need to know of a row. Like rows are computed once."""
    begins: FloatArray | None = None
    """The time at which each row's horizon starts, on any clock that the steps read."""
    n_paths: int = 1
    is_smooth: bool = False
    """Whether answers are smooth in the traits, and so dear that interpolation pays."""
    today: float = 0.0
    """The date, in years, from which samples run."""
    moves: BoolArray | None = None
    """From × to on the scale: the moves that can happen, if not all."""
    shares: FloatArray | None = None
    """Row × kind: each row's mix of the kinds of start. A row then costs next to nothing."""

    @classmethod
    def of_steps(
        cls,
        scale: RatingScale,
        codes: IntArray,
        steps: Callable[[Batch], Iterable[Step]],
        traits: MatrixLike | None = None,
    ) -> "Chain":
        """Build a chain on the scale's own states, in which each row starts in today's.

        `traits` is row × trait. `steps` makes the steps of the rows in a `Batch` from theirs.
        """
        n_states = len(scale)
        by_row = None if traits is None else np.asarray(traits, dtype=float).reshape(len(codes), -1)
        if by_row is not None and np.isnan(by_row).any():
            raise ValueError("A chain's traits must not be missing. Fill the rows' covariates.")
        return cls(scale, codes, steps, np.eye(n_states), np.arange(n_states), by_row)

    @classmethod
    def of_rates(cls, scale: RatingScale, codes: IntArray, generator: FloatArray) -> "Chain":
        """Build a chain in which one generator holds for ever. `codes` are the rows' states."""
        generator = np.asarray(generator, dtype=float)
        require_generator(generator, "generator_")
        unscaled = np.ones((2, 1, 1))  # up and down, for all rows and paths
        step = RateStep(np.inf, generator, states_of(scale).directions, unscaled)
        return cls.of_steps(scale, codes, lambda _: [step])

    @classmethod
    def of_matrix(
        cls,
        scale: RatingScale,
        codes: IntArray,
        period: float,
        matrix: Callable[[Batch], FloatArray],
    ) -> "Chain":
        """Build a chain that applies `matrix(batch)` once in every `period` years."""
        is_rating = states_of(scale).is_rating(np.arange(len(scale)))

        def steps(batch: Batch) -> list[Step]:
            return [RepeatedStep(np.inf, period, matrix(batch), is_running=is_rating)]

        return cls.of_steps(scale, codes, steps)

    @property
    def shown(self) -> FloatArray:
        """Inner state × state: 1 where the inner state shows as that state, and else 0."""
        return np.eye(self.states.n)[self.shown_as]

    @property
    def today_inside(self) -> FloatArray:
        """Row × inner state: each row's probabilities today."""
        if self.shares is None:
            return self.start[self.origins]
        return np.asarray(np.einsum("rk,rki->ri", self.shares, self.start[self.origins]))

    def paths(self) -> "Chain":
        """Return this chain, which knows its own paths."""
        return self

    def only(self, moves: BoolArray) -> "Chain":
        """Return a copy in which only `moves`, a from × to mask on the scale, can happen."""
        if self.moves is not None:
            moves = moves & self.moves
        return replace(self, moves=moves)

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        """Return the probabilities of `rows[k]` after `times[k]` years, as query × state.

        With a `readout` (state × column), return their product with it, as query × column.
        """
        if self.shares is not None:
            by_kind = (kind.at(rows, times, readout) for kind in self._kinds)
            return _mixed(by_kind, self.shares[rows])
        groups = self._groups
        # Up to this many distinct times, the grid of all groups at all times is no larger than
        # the list of queries, so it is less work to compute the grid and look the answers up.
        few_times = len(rows) // max(groups.n_groups, 1)
        if _has_more_distinct(times, few_times):
            return self._answers(groups.of_row[rows], times, readout)
        time_of_query, distinct_times = pd.factorize(times)
        on_grid = self._groups_on_grid(distinct_times, readout)
        positions = time_of_query * groups.n_groups + groups.of_row[rows]
        return np.asarray(on_grid.reshape(-1, on_grid.shape[2]).take(positions, axis=0))

    def on_grid(self, times: FloatArray, readout: FloatArray | None = None) -> FloatArray:
        """Return every row's probabilities at every time, as time × row × state or column."""
        if self.shares is not None:
            return _mixed((kind.on_grid(times, readout) for kind in self._kinds), self.shares)
        return self._groups_on_grid(times, readout).take(self._groups.of_row, axis=1)

    def time_in_states(self, years: float) -> FloatArray:
        """Return the years that each row can expect in each state, as row × state.

        This is ∫ p(t) dt up to `years`, by each step's quadrature. The rows must begin together.
        """
        times = []
        weights = []
        for begin, step in steps_until(self.all_steps(), years):
            step_times, step_weights = step.quadrature()
            times.append(begin + step_times)
            weights.append(step_weights)
        probabilities = self.on_grid(np.concatenate(times))
        return np.tensordot(np.concatenate(weights), probabilities, 1)

    def by_period(self, edges: FloatArray) -> Periods:
        """Return a matrix for each row and each period between `edges`, which start at 0.

        Their products give each row's own probabilities at every edge. They are the mean moves
        over the paths of any cycle, and so leave out that a bad period follows a bad one.
        """
        issuers = self._every_row
        matrices = mean_matrices(self._steps_of, self.n_paths, issuers, edges, self._pool)
        start, shown = self._pooled(issuers.start)
        return Periods(start, matrices, shown)

    def along_paths(self, edges: FloatArray, seed: int) -> Iterator[PathsOfRows]:
        """Yield the rows in batches, with a matrix for each period along each path of any cycle.

        The paths are the same for all rows. `seed` draws those that the steps do not list.
        """
        issuers = self._every_row

        def matrices(members: Issuers) -> Iterator[FloatArray]:
            steps = (step.on_drawn_paths(seed) for step in self._steps_of(members))
            return period_matrices(steps, members.start.T[:, :, None], edges, self._pool)

        for rows in batches_of(issuers, self.n_paths, self._pool):
            members = issuers.take(rows)
            yield PathsOfRows(rows, *self._pooled(members.start), partial(matrices, members))

    @property
    def _every_row(self) -> Issuers:
        """The rows one by one, with no grouping."""
        n_rows = len(self.origins)
        traits = np.zeros((n_rows, 0)) if self.traits is None else self.traits
        begins = np.zeros(n_rows) if self.begins is None else self.begins
        return Issuers(self.today_inside, traits, begins)

    def _pooled(self, start: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return some rows' `start`, and `shown`, on the states that period matrices have."""
        if self._pool is None:
            return start, self.shown
        return start @ self._pool, np.eye(self.states.n)

    @property
    def _pool(self) -> FloatArray | None:
        """`shown`, if the inner states are too many for matrices between them; else None."""
        are_many = len(self.shown_as) > MOST_INNER_STATES * self.states.n
        return self.shown if are_many else None

    def sample(self, rows: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        """Simulate a panel with an issuer for each entry of `rows`, which must begin together."""
        group_of_issuer = self._groups.of_row[rows]
        start = self.today_inside[rows]
        start_is_certain = (start % 1 == 0).all()
        states = start.argmax(axis=1) if start_is_certain else draw(start, rng)
        steps = self.all_steps(rng)
        panel = simulate(steps, years, states, group_of_issuer, self.shown_as, self.scale, rng)
        panel["date"] += self.today
        return panel

    def all_steps(self, rng: np.random.Generator | None = None) -> Iterator[Step]:
        """The steps of all distinct rows, which must begin together."""
        return self._steps_of(self._groups.issuers, rng)

    @cached_property
    def _kinds(self) -> list["Chain"]:
        """The chains in which all rows start as one kind."""
        return [replace(self, start=start, shares=None) for start in self.start.swapaxes(0, 1)]

    @cached_property
    def _groups(self) -> _Groups:
        """Group together the rows that have the same origin, traits and time of beginning."""
        if self.shares is not None:  # all kinds have the same groups, and the same steps
            return self._kinds[0]._groups
        if self.traits is None and self.begins is None:
            group_of_row, origins = pd.factorize(self.origins)
            n_groups = len(origins)
            no_traits = np.zeros((n_groups, 0))
            issuers = Issuers(self.start[origins], no_traits, begins=np.zeros(n_groups))
            return _Groups(group_of_row, issuers)

        n_rows = len(self.origins)
        traits = np.zeros((n_rows, 0)) if self.traits is None else self.traits
        begins = np.zeros(n_rows) if self.begins is None else self.begins
        group_of_row, first_rows = distinct_rows(np.column_stack([begins, traits, self.origins]))
        start = self.start[self.origins[first_rows]]
        return _Groups(group_of_row, Issuers(start, traits[first_rows], begins[first_rows]))

    def _steps_of(self, issuers: Issuers, rng: np.random.Generator | None = None) -> Iterator[Step]:
        """The steps of issuers that begin together, with only the moves that can happen."""
        # Default, where the scale has one, is the last state.
        stops_at_default = self.moves is not None and not self.moves[-1].any()
        batch = Batch(issuers.traits, issuers.begins[0], stops_at_default, rng)
        if self.moves is None:
            yield from self.steps(batch)
            return
        inner_moves = self.moves[np.ix_(self.shown_as, self.shown_as)]
        for step in self.steps(batch):
            yield step.only(inner_moves)

    def _groups_on_grid(self, times: FloatArray, readout: FloatArray | None) -> FloatArray:
        """Do the work of `on_grid`, as time × group × column."""
        groups = self._groups
        if self.is_smooth:
            answers = self._answers(*every_pair(groups.n_groups, times), readout)
            return answers.reshape(len(times), groups.n_groups, answers.shape[1])
        inner_readout = self.shown if readout is None else self.shown @ readout
        answers = walk_grid(self._steps_of, self.n_paths, groups.issuers, times, inner_readout)
        return _tidied(answers, are_whole=readout is None)

    def _answers(
        self, groups: IntArray, times: FloatArray, readout: FloatArray | None
    ) -> FloatArray:
        """Do the work of `at`, with queries that name groups in place of rows.

        If the chain is smooth, answers are interpolated over the traits where that saves work.
        Otherwise every group is carried through the steps.
        """
        issuers = self._groups.issuers
        inner_readout = self.shown if readout is None else self.shown @ readout

        def walked(
            like: IntArray | slice, traits: FloatArray, rows: IntArray, times: FloatArray
        ) -> FloatArray:
            """Answer queries about copies of the groups `like`, with their traits replaced."""
            members = issuers.take(like)._replace(traits=traits)
            return walk(self._steps_of, self.n_paths, members, Queries(rows, times, inner_readout))

        answers = None
        if self.is_smooth:
            # Only groups that share a beginning and a start are interpolated together.
            kinds = np.column_stack([issuers.begins, issuers.start])
            n_columns = inner_readout.shape[1]
            answers = interpolated(walked, kinds, issuers.traits, groups, times, n_columns)
        if answers is None:
            answers = walked(slice(None), issuers.traits, groups, times)
        return _tidied(answers, are_whole=readout is None)


def _mixed(by_kind: Iterable[FloatArray], shares: FloatArray) -> FloatArray:
    """Average answers, whose last two axes are row × column, by each row's `shares`."""
    weighted = (answers * share[:, None] for answers, share in zip(by_kind, shares.T, strict=True))
    return np.asarray(sum(weighted)).clip(max=1.0)


def _has_more_distinct(times: FloatArray, limit: int) -> bool:
    """Say whether `times` has over `limit` distinct values. Its tail often settles that cheaply."""
    last_few = times[-2 * limit :]
    return len(pd.unique(last_few)) > limit or len(pd.unique(times)) > limit


def _tidied(probabilities: FloatArray, are_whole: bool) -> FloatArray:
    """Undo the drift of rounding, in place. `are_whole` says that the last axis must sum to 1."""
    if are_whole:
        totals = np.einsum("...s->...", probabilities)[..., None]
        has_drifted = abs(totals - 1) > _DRIFT
        np.divide(probabilities, totals, out=probabilities, where=has_drifted)
    return probabilities.clip(0.0, 1.0, out=probabilities)
