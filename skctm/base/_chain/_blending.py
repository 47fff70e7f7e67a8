"""A chain that hands over to another: from a scenario to the long run.

During the handover, each step's matrix is a weighted mean of the two chains' matrices. The *weight*
is the long run's, and rises in a straight line from 0 to 1.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from skctm._utils import BoolArray, FloatArray
from skctm.base._chain._chain import Batch, Chain
from skctm.base._chain._periods import period_matrices
from skctm.base._chain._rates import RateStep
from skctm.base._chain._steps import (
    SAME_TIME,
    Queries,
    Step,
    carried,
    flows_of,
    from_flows,
    pooled,
)
from skctm.base._chain._walk import through

_MONTH = 1 / 12  # in continuous time, the weight rises once in so many years


def reverting(chain: Chain, long_run: Chain, begin: float, end: float) -> Chain:
    """Return the chain that is `chain` up to the time `begin`, and `long_run` from `end`.

    Both are of the same rows, and the steps of `long_run` are the same along all paths.
    """
    if not np.array_equal(chain.shown_as, long_run.shown_as):
        raise ValueError("For a reversion, the model and its base need the same inner states.")
    traits, own_columns, long_run_columns = _joint_traits(chain, long_run)

    def steps(batch: Batch) -> Iterator[Step]:
        own = _Stream(chain.steps(batch._replace(traits=batch.traits[:, own_columns])))
        usual_batch = batch._replace(traits=batch.traits[:, long_run_columns], begin=0.0)
        usual = _Stream(long_run.steps(usual_batch))
        time = 0.0
        weight = 0.0
        while weight < 1:
            step = own.next(_years_to_next_change(time, begin, end))
            alongside = usual.take(step.years)
            weight = _mean_weight(time, time + step.years, begin, end)
            yield _BlendedStep(step.years, step, alongside, weight) if weight else step
            time += step.years
        yield from usual.rest()

    return replace(chain, steps=steps, traits=traits)


def _joint_traits(chain: Chain, long_run: Chain) -> tuple[FloatArray | None, slice, slice]:
    """Return the traits of both chains side by side, and the columns that each chain reads."""
    if long_run.traits is None:
        return chain.traits, slice(None), slice(0)
    if chain.traits is None:
        return long_run.traits, slice(0), slice(None)
    if np.array_equal(chain.traits, long_run.traits):
        return chain.traits, slice(None), slice(None)
    n_own = chain.traits.shape[1]
    return np.hstack([chain.traits, long_run.traits]), slice(n_own), slice(n_own, None)


def _years_to_next_change(time: float, begin: float, end: float) -> float:
    if time < begin - SAME_TIME:
        return begin - time
    return min(_MONTH, end - time) if time < end - SAME_TIME else _MONTH


def _mean_weight(first: float, last: float, begin: float, end: float) -> float:
    """Return the mean of the weight between the times `first` and `last`."""
    if last <= begin + SAME_TIME:
        return 0.0
    if first >= end - SAME_TIME:
        return 1.0
    years_after = max(last - max(first, end), 0.0)
    rising_from = max(first, begin)
    rising_to = min(last, end)
    area = years_after
    if rising_to > rising_from:
        middle = (rising_from + rising_to) / 2
        area += (rising_to - rising_from) * (middle - begin) / (end - begin)
    return area / (last - first)


class _Stream:
    """A chain's steps, from which stretches of time are taken in turn."""

    def __init__(self, steps: Iterable[Step]) -> None:
        self._steps = (part for step in steps for part in step.unrolled())
        self._left_over: list[Step] = []

    def next(self, most_years: float) -> Step:
        """Take the next step. One in continuous time is cut to at most `most_years`."""
        step = self._left_over.pop() if self._left_over else next(self._steps)
        if not isinstance(step, RateStep) or step.years <= most_years + SAME_TIME:
            return step
        self._left_over.append(replace(step, years=step.years - most_years))
        return replace(step, years=most_years)

    def take(self, years: float) -> tuple[Step, ...]:
        """Take the steps that fill the next `years`."""
        steps = []
        while years > SAME_TIME:
            steps.append(self.next(years))
            years -= steps[-1].years
        if years < -SAME_TIME:
            raise ValueError("For a reversion, the base's periods must fit within the model's.")
        return tuple(steps)

    def rest(self) -> Iterator[Step]:
        """Yield all that has not been taken."""
        yield from self._left_over
        yield from self._steps


@dataclass(frozen=True)
class _BlendedStep(Step):
    """A stretch in which issuers follow `usual` with the chance `weight`, or else `own`."""

    own: Step
    usual: tuple[Step, ...]
    weight: float

    def only(self, moves: BoolArray) -> Self:
        usual = tuple(step.only(moves) for step in self.usual)
        return replace(self, own=self.own.only(moves), usual=usual)

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        over_paths = entering.mean(axis=2, keepdims=True)
        usual_ends, usual_answers = through(self.usual, over_paths, queries, self.years)
        if self.weight == 1:  # from here on the paths no longer differ
            return usual_ends, usual_answers
        if entering.shape[2] > 1:
            matrices = reduce(np.matmul, (step.matrices() for step in self.usual))
            usual_ends = carried(entering, matrices)
        own_ends, own_answers = through([self.own], entering, queries, self.years)
        return self._mean(own_ends, usual_ends), self._mean(own_answers, usual_answers)

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        edges = np.append(0.0, cuts)
        usual_pieces = period_matrices(self.usual, entering, edges, pool)
        if self.weight == 1:
            yield from usual_pieces
            return
        own_pieces = period_matrices([self.own], entering, edges, pool)
        if len(cuts) == 1:  # all start alike, so the matrices themselves can be averaged
            yield self._mean(next(own_pieces), next(usual_pieces))
            return
        on_own = pooled(entering, pool)
        on_usual = on_own
        for own, usual in zip(own_pieces, usual_pieces, strict=True):
            yield from_flows(self._mean(flows_of(on_own, own), flows_of(on_usual, usual)))
            on_own = carried(on_own, own)
            on_usual = carried(on_usual, usual)

    def _mean(self, own: FloatArray, usual: FloatArray) -> FloatArray:
        return (1 - self.weight) * own + self.weight * usual
