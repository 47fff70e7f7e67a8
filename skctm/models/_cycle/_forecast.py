"""Transition matrices along the paths of the credit cycle."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS, scaled_generator
from skctm._utils import BoolArray, FloatArray, IntArray, one_thread
from skctm.base import label_curve, simulate_events
from skctm.matrix import exponentials
from skctm.models._cycle._paths import Cycle, Scenario, even_normals
from skctm.scale import RatingScale, States, labelled, states_of

_MOST_PERIODS_AHEAD = 12_000
_NODES = 8


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """What `TimeVaryingTDST.forecast` returns. Bands hold `level` of the factor paths.

    Examples
    --------
    >>> from skctm import TimeVaryingTDST
    >>> from skctm.datasets import make_panel
    >>> TimeVaryingTDST().fit(make_panel(random_state=0)).forecast(2).default_curve.shape
    (7, 2)
    """

    factors: pd.DataFrame
    transition_matrices: dict[Any, pd.DataFrame]
    cumulative_matrices: dict[Any, pd.DataFrame]
    default_curve: pd.DataFrame
    default_curve_lower: pd.DataFrame
    default_curve_upper: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        return (
            f"Factors: medians and {100 * self.level:g}% bands\n{self.factors.round(3)}\n\n"
            f"Cumulative default probability, %\n{(100 * self.default_curve).round(4)}"
        )


def _step(generator: FloatArray, states: States, factors: FloatArray, years: float) -> FloatArray:
    """Each path's matrix over a stretch in which its factors stay the same."""
    if (factors == factors[0]).all():
        factors = factors[:1]
    return exponentials(scaled_generator(generator * years, states, *factors.T))


def expected_matrices(
    generator: FloatArray,
    states: States,
    cycle: Cycle,
    scenario: Scenario,
    start: float,
    times: FloatArray,
) -> FloatArray:
    """The mean ordered product over each of `times` years from `start`, which is in periods."""
    years, first = cycle.grid.years, int(np.floor(start)) + 1
    if start + times.max(initial=0) / years - cycle.last > _MOST_PERIODS_AHEAD:
        raise ValueError(
            f"That horizon ends over {_MOST_PERIODS_AHEAD:,} periods after the data. "
            "Check that the dates and horizons are in years."
        )
    future = islice(cycle.paths(scenario, even_normals()), max(first - cycle.last - 1, 0), None)
    factors_by_period = chain(map(cycle.fitted, range(first, cycle.last + 1)), future)
    result = np.empty((len(times), *generator.shape))
    product: FloatArray = np.eye(len(generator))[None]
    done, period_end, factors = 0.0, (first - start) * years, next(factors_by_period)
    with one_thread():
        for index in np.argsort(times):
            while times[index] > period_end + 1e-9:
                product = product @ _step(generator, states, factors, period_end - done)
                done, period_end, factors = period_end, period_end + years, next(factors_by_period)
            if times[index] > done:
                product, done = (
                    product @ _step(generator, states, factors, times[index] - done),
                    times[index],
                )
                period_end = max(period_end, done)
            result[index] = product.mean(axis=0)
    return np.asarray(result / result.sum(axis=2, keepdims=True))


def make_forecast(
    generator: FloatArray,
    cycle: Cycle,
    scenario: Scenario,
    scale: RatingScale,
    steps: int,
    level: float,
) -> Forecast:
    """Summarise the next periods over all paths."""
    states = states_of(scale)
    labels = cycle.grid.labels(cycle.last + 1 + np.arange(steps))
    tails = [(1 - level) / 2, (1 + level) / 2]
    no_shocks: Iterator[FloatArray] = repeat(np.zeros(1))
    paths = zip(
        labels,
        cycle.paths(scenario, even_normals()),
        cycle.paths(scenario, no_shocks),
        strict=False,
    )
    factors, single, cumulative, curves = [], {}, {}, []
    product = first_default = np.eye(len(generator))[None]
    absorbing = generator * ~states.is_default(np.arange(states.n))[:, None]
    with one_thread():
        for label, drawn, median in paths:
            step = _step(generator, states, drawn, cycle.grid.years)
            product = product @ step
            factors.append([*median[0], *np.quantile(drawn, tails, axis=0).T.ravel()])
            single[label] = labelled(step.mean(axis=0).clip(max=1.0), scale)
            cumulative[label] = labelled(product.mean(axis=0).clip(max=1.0), scale)
            if states.cures:
                first_default = first_default @ _step(absorbing, states, drawn, cycle.grid.years)
            defaults = (first_default if states.cures else product)[
                :, states.ratings, states.default
            ].clip(max=1.0)
            curves.append([defaults.mean(axis=0), *np.quantile(defaults, tails, axis=0)])
    columns = [
        *DIRECTIONS,
        *(f"{name}_{side}" for name in DIRECTIONS for side in ("lower", "upper")),
    ]
    years = np.arange(1, steps + 1) * cycle.grid.step / 12
    mean, lower, upper = (
        label_curve(curve, scale, years) for curve in np.transpose(curves, (1, 2, 0))
    )
    return Forecast(
        pd.DataFrame(factors, labels, columns), single, cumulative, mean, lower, upper, level
    )


@dataclass(frozen=True)
class CyclicalPaths:
    """Issuers' paths from the end of the last fitted period, through the cycle."""

    generator: FloatArray
    states: States
    cycle: Cycle

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""
        generator = self.generator * ~stops[:, None]
        return expected_matrices(generator, self.states, self.cycle, {}, self.cycle.last, times)

    def time_in_states(self, t: float) -> FloatArray:
        """The integral of the matrices, which are smooth within each period."""
        edges = np.append(np.arange(0, t, self.cycle.grid.years), t)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        matrices = self.stopped(np.zeros(self.states.n, dtype=bool), times)
        return np.tensordot((halves * weights).ravel(), matrices, 1)

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A panel along one path of the cycle."""
        grid = replace(self.cycle.grid, dated=False)
        steps = int(np.ceil(years / grid.years - 1e-9))
        edges = grid.times(self.cycle.last + np.arange(steps + 1))
        edges[-1] = edges[0] + years
        normals = (rng.standard_normal(1) for _ in iter(int, 1))
        path = islice(self.cycle.paths({}, normals), steps)
        generators = [
            scaled_generator(self.generator, self.states, *factors[0]) for factors in path
        ]
        return simulate_events(generators, edges, states, scale, rng)
