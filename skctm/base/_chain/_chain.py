"""The chain: where some issuers start, the steps that move them, and how their states show."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    NotApplicableError,
    distinct_rows,
    interpolated,
)
from skctm.base._chain._matrices import RepeatedStep
from skctm.base._chain._rates import RateStep
from skctm.base._chain._simulation import simulate
from skctm.base._chain._steps import Queries, Step, draw, within
from skctm.base._chain._walk import Issuers, walk
from skctm.matrix import off_diagonal
from skctm.scale import RatingScale, States, states_of

_ROUNDING = 1e-6  # of the largest rate: a user's may be single precision
_DRIFT = 2e-15  # a sum nearer to 1 than this is off only by its own rounding


class Batch(NamedTuple):
    """The rows whose steps a chain is asked to make."""

    traits: FloatArray
    begin: float
    stops_at_default: bool
    """Whether only first defaults matter, so that one that is cured within a period counts."""
    rng: np.random.Generator | None
    """If given, it draws one path of the cycle. Else the steps hold all paths."""


@dataclass(frozen=True)
class Curves:
    """Some rows' probabilities at any horizon. Unless they are a `Chain`, paths may be unknown."""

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
        """Query × state, for each row at its own time; or that times a `readout`."""
        raise NotImplementedError

    def on_grid(self, times: FloatArray) -> FloatArray:
        """Time × row × state."""
        n_rows = len(self.origins)
        answers = self.at(*_every_pair(n_rows, times))
        return answers.reshape(len(times), n_rows, self.states.n)

    def paths(self) -> "Chain":
        """The chain that gives these curves. Raises `NoPathsError` if none is known."""
        raise NotImplementedError

    def stopped(self, stops: BoolArray) -> "Chain":
        """The chain in which issuers stay in the first of these states that they reach."""
        return self.paths().only(np.tile(~stops[:, None], len(stops)))

    def first_defaults(self) -> "Curves":
        """The curves if nobody left default."""
        if not self.states.cures:
            return self
        return self.stopped(self.states.is_default(np.arange(self.states.n)))


class NoPathsError(NotApplicableError):
    """A model says where issuers end, but not how they get there."""


@dataclass(frozen=True)
class Chain(Curves):
    """What a model says of some rows. Every probability, time and sample follows from it."""

    steps: Callable[[Batch], Iterable[Step]]
    """Makes the steps of some rows, in order and without end."""
    start: FloatArray
    """Origin × inner state: today's probabilities. The `origins` are rows of it."""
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

    @classmethod
    def of_steps(
        cls, scale: RatingScale, codes: IntArray, steps: Callable[[Batch], Iterable[Step]]
    ) -> "Chain":
        """A chain on the scale's own states, in which each row starts in today's."""
        return cls(scale, codes, steps, np.eye(len(scale)), np.arange(len(scale)))

    @classmethod
    def of_rates(cls, scale: RatingScale, codes: IntArray, generator: FloatArray) -> "Chain":
        """One endless step of rates."""
        rates = off_diagonal(generator)
        if not (rates >= 0).all() or np.abs(generator.sum(axis=-1)).max() > _ROUNDING * rates.max():
            raise ValueError(
                "generator_ is no generator. Its rates must be 0 or more, and each row sum to 0."
            )
        step = RateStep(np.inf, generator, states_of(scale).directions, np.ones((2, 1, 1)))
        return cls.of_steps(scale, codes, lambda _: [step])

    @classmethod
    def of_matrix(
        cls,
        scale: RatingScale,
        codes: IntArray,
        period: float,
        matrix: Callable[[Batch], FloatArray],
    ) -> "Chain":
        """One matrix for every period."""
        is_rating = states_of(scale).is_rating(np.arange(len(scale)))
        return cls.of_steps(
            scale, codes, lambda batch: [RepeatedStep(np.inf, period, matrix(batch), is_rating)]
        )

    @property
    def shown(self) -> FloatArray:
        """Inner state × state: 1 where one shows as the other."""
        return np.eye(self.states.n)[self.shown_as]

    def paths(self) -> "Chain":
        """Itself."""
        return self

    def only(self, moves: BoolArray) -> "Chain":
        """The same chain if only these moves, from × to, could happen."""
        return replace(self, moves=moves if self.moves is None else moves & self.moves)

    def at(
        self, rows: IntArray, times: FloatArray, readout: FloatArray | None = None
    ) -> FloatArray:
        """Query × state, for each row at its own time; or that times a `readout`."""
        group, issuers = self._groups
        n_groups = len(issuers.start)
        few_times = len(rows) // max(n_groups, 1)  # with no more, every group at each is less work
        if any(len(pd.unique(some)) > few_times for some in (times[-2 * few_times :], times)):
            return self._answers(group[rows], times, readout)
        which, distinct = pd.factorize(times)
        on_grid = self._answers(*_every_pair(n_groups, distinct), readout)
        return np.asarray(on_grid.take(which * n_groups + group[rows], axis=0))

    def on_grid(self, times: FloatArray) -> FloatArray:
        """Time × row × state."""
        group, issuers = self._groups
        answers = self._answers(*_every_pair(len(issuers.start), times), None)
        return answers.reshape(len(times), len(issuers.start), self.states.n)[:, group]

    def time_in_states(self, years: float) -> FloatArray:
        """Row × state: the years that each can expect there. The rows must begin together."""
        times, weights = [], []
        for begin, step in within(self.all_steps(), years):
            points, step_weights = step.quadrature()
            times.append(begin + points)
            weights.append(step_weights)
        return np.tensordot(np.concatenate(weights), self.on_grid(np.concatenate(times)), 1)

    def sample(self, rows: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        """A panel with an issuer for each of these rows, which must begin together."""
        group, issuers = self._groups
        start = issuers.start[group[rows]]
        states = start.argmax(axis=1) if (start % 1 == 0).all() else draw(start, rng)
        steps = self.all_steps(rng)
        panel = simulate(steps, years, states, group[rows], self.shown_as, self.scale, rng)
        panel["date"] += self.today
        return panel

    def all_steps(self, rng: np.random.Generator | None = None) -> Iterator[Step]:
        """The steps of all distinct rows, which must begin together."""
        return self._steps_of(self._groups[1], rng)

    @cached_property
    def _groups(self) -> tuple[IntArray, Issuers]:
        """Each row's place among the distinct rows, and those."""
        if self.traits is None and self.begins is None:
            group, used = pd.factorize(self.origins)
            return group, Issuers(self.start[used], np.zeros((len(used), 0)), np.zeros(len(used)))
        n_rows = len(self.origins)
        traits = np.zeros((n_rows, 0)) if self.traits is None else self.traits
        begins = np.zeros(n_rows) if self.begins is None else self.begins
        group, first = distinct_rows(np.column_stack([begins, traits, self.origins]))
        return group, Issuers(self.start[self.origins[first]], traits[first], begins[first])

    def _steps_of(self, issuers: Issuers, rng: np.random.Generator | None = None) -> Iterator[Step]:
        stops_at_default = self.moves is not None and not self.moves[-1].any()
        for step in self.steps(Batch(issuers.traits, issuers.begins[0], stops_at_default, rng)):
            if self.moves is None:
                yield step
            else:
                yield step.only(self.moves[np.ix_(self.shown_as, self.shown_as)])

    def _answers(
        self, groups: IntArray, times: FloatArray, readout: FloatArray | None
    ) -> FloatArray:
        issuers = self._groups[1]
        columns = self.shown if readout is None else self.shown @ readout

        def walked(
            like: IntArray | slice, traits: FloatArray, rows: IntArray, times: FloatArray
        ) -> FloatArray:
            members = issuers.take(like)._replace(traits=traits)
            return walk(self._steps_of, self.n_paths, members, Queries(rows, times, columns))

        answers = None
        if self.is_smooth:
            kinds = np.column_stack([issuers.begins, issuers.start])
            answers = interpolated(walked, kinds, issuers.traits, groups, times, columns.shape[1])
        if answers is None:
            answers = walked(slice(None), issuers.traits, groups, times)
        if readout is None:
            totals = np.einsum("qs->q", answers)[:, None]
            np.divide(answers, totals, out=answers, where=abs(totals - 1) > _DRIFT)
        return answers.clip(0.0, 1.0, out=answers)


def _every_pair(n_rows: int, times: FloatArray) -> tuple[IntArray, FloatArray]:
    return np.tile(np.arange(n_rows), len(times)), times.repeat(n_rows)
