"""Transition matrices along the paths of the credit cycle."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice, repeat
from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS, scaled_generator, split_moves
from skctm._utils import BoolArray, FloatArray, IntArray, as_html, one_thread
from skctm.base import label_curve, simulate_events
from skctm.matrix import exponentials
from skctm.models._cycle._paths import Cycle, Scenario, even_normals, random_normals
from skctm.scale import RatingScale, States, labelled, states_of

_NODES = 8


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """What a model of the cycle's `forecast` returns. Bands hold `level` of the factor paths.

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
    scale: RatingScale

    def _repr_html_(self) -> str:
        tables = {
            f"Factors: medians and {100 * self.level:g}% bands": self.factors,
            "Cumulative default probability, %": 100 * self.default_curve,
        }
        return as_html("Forecast", {}, tables)

    def __repr__(self) -> str:
        return (
            f"Factors: medians and {100 * self.level:g}% bands\n{self.factors.round(3)}\n\n"
            f"Cumulative default probability, %\n{(100 * self.default_curve).round(4)}"
        )


def _step(generator: FloatArray, states: States, factors: FloatArray, years: float) -> FloatArray:
    """Each path's matrix over a stretch in which its factors stay the same."""
    if generator.ndim == 3:  # each path has a base of its own
        up, down, *rest = split_moves(generator * years, states)
        return exponentials(sum(rest, factors[:, :1, None] * up + factors[:, 1:, None] * down))
    if (factors == factors[0]).all():
        factors = factors[:1]
    return exponentials(scaled_generator(generator * years, states, *factors.T))


def expected_matrices(
    generator: FloatArray,
    states: States,
    cycle: Cycle,
    scenario: Scenario,
    times: FloatArray,
) -> FloatArray:
    """The mean ordered product over each of `times` years from the last period's end."""
    stretches = cycle.stretches(scenario, cycle.last, times.max(initial=0), even_normals())
    result = np.empty((len(times), *generator.shape))
    product: FloatArray = np.eye(len(generator))[None]
    done, (end, factors) = 0.0, next(stretches)
    with one_thread():
        for index in np.argsort(times):
            while times[index] > end + 1e-9:
                product = product @ _step(generator, states, factors, max(end - done, 0.0))
                done, (end, factors) = max(end, done), next(stretches)
            if times[index] > done:
                product = product @ _step(generator, states, factors, times[index] - done)
                done = times[index]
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
    """Summarise the next periods over all paths. There may be a generator for each."""
    states, years = states_of(scale), cycle.grid.years
    drawn = list(islice(cycle.paths(scenario, even_normals()), steps))
    medians = islice(cycle.paths(scenario, repeat(np.zeros(1))), steps)
    absorbing = generator * ~states.is_default(np.arange(states.n))[:, None]
    matrices = (
        (
            _step(generator, states, path, years),
            _step(absorbing, states, path, years) if states.cures else None,
        )
        for path in drawn
    )
    return summarise_paths(cycle, scale, level, DIRECTIONS, medians, drawn, matrices)


def summarise_paths(
    cycle: Cycle,
    scale: RatingScale,
    level: float,
    names: list[str],
    medians: Iterable[FloatArray],
    drawn: list[FloatArray],
    matrices: Iterable[tuple[FloatArray, FloatArray | None]],
) -> Forecast:
    """A forecast from each period's factors and matrices, the second with default absorbing."""
    states, tails = states_of(scale), [(1 - level) / 2, (1 + level) / 2]
    labels = cycle.grid.labels(cycle.last + 1 + np.arange(len(drawn)))
    factors, single, cumulative, curves = [], {}, {}, []
    product = first_default = np.eye(states.n)[None]
    with one_thread():
        for label, median, side_draws, (step, stopped) in zip(
            labels, medians, drawn, matrices, strict=True
        ):
            product = product @ step
            first_default = product if stopped is None else first_default @ stopped
            factors.append([*median[0], *np.quantile(side_draws, tails, axis=0).T.ravel()])
            single[label] = labelled(step.mean(axis=0).clip(max=1.0), scale)
            cumulative[label] = labelled(product.mean(axis=0).clip(max=1.0), scale)
            defaults = first_default[:, states.ratings, states.default].clip(max=1.0)
            curves.append([defaults.mean(axis=0), *np.quantile(defaults, tails, axis=0)])
    columns = [*names, *(f"{name}_{side}" for name in names for side in ("lower", "upper"))]
    years = np.arange(1, len(drawn) + 1) * cycle.grid.step / 12
    mean, lower, upper = (
        label_curve(curve, scale, years) for curve in np.transpose(curves, (1, 2, 0))
    )
    return Forecast(
        pd.DataFrame(factors, labels, columns), single, cumulative, mean, lower, upper, level, scale
    )


def with_bands_of(forecast: Forecast, wider: Forecast) -> Forecast:
    """One forecast's medians and means, within bands that hold another's too."""
    factors = forecast.factors.copy()
    for side, outer in (("_lower", np.minimum), ("_upper", np.maximum)):
        side_columns = factors.columns[factors.columns.str.endswith(side)]
        factors[side_columns] = outer(factors[side_columns], wider.factors[side_columns])
    return replace(
        forecast,
        factors=factors,
        default_curve_lower=np.minimum(forecast.default_curve_lower, wider.default_curve_lower),
        default_curve_upper=np.maximum(forecast.default_curve_upper, wider.default_curve_upper),
    )


@dataclass(frozen=True)
class CyclicalPaths:
    """Issuers' paths from the end of the last fitted period, through the cycle."""

    generator: FloatArray
    states: States
    cycle: Cycle
    scenario: Scenario = field(default_factory=dict)

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""
        generator = self.generator * ~stops[:, None]
        return expected_matrices(generator, self.states, self.cycle, self.scenario, times)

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
        path = islice(self.cycle.paths(self.scenario, random_normals(rng)), steps)
        generators = [
            scaled_generator(self.generator, self.states, *factors[0]) for factors in path
        ]
        return simulate_events(generators, edges, states, scale, rng)
