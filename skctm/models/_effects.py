"""Issuers' own effects on their rates, which fade as their covariates' values pass."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.base import simulate_events
from skctm.exceptions import ModelWarning
from skctm.models._walking import Step, walk
from skctm.preprocessing import Features, Observations, distinct_rows
from skctm.scale import RatingScale, States

_LARGEST_LOG = 25.0
Stretch = tuple[float, FloatArray]
"""The years until which some factors hold, and those factors, as path × up, down."""


@dataclass(frozen=True)
class Effects:
    """Each covariate's log multipliers, as departures from those of the mean multiple.

    In step k a departure counts 2^(-k · period / half-life). As they fade, the generator passes
    from the fit's own to the `average`, which has the mix of covariates that each rating had.
    """

    states: States
    features: Features
    coefficients: FloatArray
    baseline: FloatArray
    average: FloatArray
    centres: FloatArray
    """Covariate × direction: the log of the mean multiple."""
    shares: FloatArray
    """Each covariate's share of the effects' variance."""
    half_lives: FloatArray
    period: float

    @classmethod
    def none(cls, states: States, generator: FloatArray) -> "Effects":
        """Those of issuers without covariates."""
        empty, nothing = np.zeros((0, 2)), np.zeros(0)
        return cls(states, Features({}), empty, generator, generator, empty, nothing, nothing, 1e6)

    def departures(self, frame: pd.DataFrame) -> FloatArray:
        """Row × covariate × direction."""
        encoded = self.features.encode(frame)
        return logs_by_covariate(self.features, encoded, self.coefficients) - self.centres

    def warn_if_unknown(self, years: float) -> None:
        """Warn of effects that a horizon needs, and whose life nothing showed."""
        unknown = np.isnan(self.half_lives)
        if unknown.any() and years > 1.25 * self.period:
            names = [
                name for name, missing in zip(self.features.levels, unknown, strict=True) if missing
            ]
            warn(
                f"The data did not show how long {listing(map(repr, names))} lasts, so its effect "
                f"ends after {counted(round(self.period, 4), 'year')}. If it lasts, this "
                "prediction is too near the average. Keep the column id in the pairs, or pass "
                "half_life=, which is np.inf for a sector.",
                ModelWarning,
            )

    def share_of_cycle(self, data: Observations, first: int, logs: FloatArray) -> float:
        """The part of the swings in downgrades that came through covariates that fade.

        `logs` are the factors beside the covariates, from the period `first` on.
        """
        cells = data.known.take(
            (data.known.period >= first) & (data.known.period < first + len(logs))
        )
        if data.covariates is None:
            return 0.0
        fading = self.departures(data.covariates)[:, ~np.isinf(self.half_lives), 1].sum(axis=1)
        periods, which = np.unique(cells.period, return_inverse=True)
        sizes = np.bincount(which, cells.weight)
        carried = np.log(np.bincount(which, cells.weight * np.exp(fading[cells.group])) / sizes)
        total = carried + np.nan_to_num(logs[periods - first, 1])
        covariance = np.cov(carried, total, aweights=sizes)
        # Swings of under a tenth are no cycle.
        return float(covariance[0, 1] / max(covariance[1, 1], 0.1**2))

    def generator_at(self, years: float) -> FloatArray:
        """The generator that issuers' multiples scale, at a time from the start."""
        left = self._left(years)
        remaining = float(self.shares @ left) if len(left) else float(years < self.period - 1e-9)
        typical = scaled_generator(self.baseline, self.states, *np.exp(self.centres.sum(axis=0)))
        return remaining * typical + (1 - remaining) * self.average

    def multiples_at(self, years: float, departures: FloatArray) -> FloatArray:
        """Row × direction."""
        return np.asarray(
            np.exp((self._left(years) @ departures).clip(-_LARGEST_LOG, _LARGEST_LOG))
        )

    def _left(self, years: float) -> FloatArray:
        elapsed = np.floor(years / self.period + 1e-9) * self.period
        lives = np.nan_to_num(self.half_lives, posinf=np.inf).clip(1e-300)
        return np.asarray(0.5 ** (elapsed / lives))

    def edges(self, years: float) -> FloatArray:
        """The times before this at which the effects change."""
        lasting = self.half_lives[np.isfinite(self.half_lives)]
        if len(self.half_lives) and np.isinf(self.half_lives).all():
            return np.zeros(0)
        last = min(years, self.period * 1.5 + 40 * lasting.max(initial=0.0))
        return np.arange(1, np.ceil(last / self.period - 1e-9)) * self.period

    def walk(
        self,
        origins: IntArray,
        departures: FloatArray,
        times: FloatArray,
        stretches: Iterable[Stretch] | None = None,
        *,
        absorbing: bool = False,
    ) -> FloatArray:
        """Time × row × state, as the mean over paths of factors. `times` is time × row."""
        table = pd.DataFrame(
            np.column_stack([departures.reshape(len(origins), departures[0].size), origins])
        )
        issuer, distinct = distinct_rows(table)
        values, steps = distinct.to_numpy(), self.steps(stretches, float(times.max()))
        departures = values[:, :-1].reshape(len(values), *departures.shape[1:])
        if absorbing:
            moving = ~self.states.is_default(np.arange(self.states.n))[:, None]
            steps = [step._replace(generator=step.generator * moving) for step in steps]
        found = walk(
            self.states,
            steps,
            values[:, -1].astype(np.int64),
            lambda years, some: self.multiples_at(years, departures[some]),
            np.tile(issuer, len(times)),
            times.ravel(),
        )
        return found.reshape(*times.shape, -1)

    def steps(self, stretches: Iterable[Stretch] | None, years: float) -> list[Step]:
        """The first years, in steps in which neither the factors nor the effects change."""
        start, edges, steps = 0.0, self.edges(years), []
        for end, factors in stretches or [(np.inf, np.ones((1, 2)))]:
            end = np.inf if end >= years - 1e-9 else end
            for stop in [*edges[(edges > start + 1e-9) & (edges < end - 1e-9)].tolist(), end]:
                steps.append(Step(start, stop, self.generator_at(start), factors))
                start = stop
            if end == np.inf:
                break
        return steps


@dataclass(frozen=True)
class IssuerPaths:
    """Paths of some issuers, or of one for all. Any `factors` are drawn from the year `first`."""

    effects: Effects
    issuers: pd.DataFrame
    factors: Callable[[float, np.random.Generator], Iterable[Stretch]] | None = None
    first: float = 0.0

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A panel, with each issuer's covariates as they were at the start."""
        effects, departures = self.effects, self.effects.departures(self.issuers)
        effects.warn_if_unknown(years)
        steps = effects.steps(self.factors(years, rng) if self.factors else None, years)
        generators = (
            scaled_generator(
                step.generator,
                effects.states,
                *(effects.multiples_at(step.start, departures) * step.factors).T,
            )
            for step in steps
        )
        edges = self.first + np.array([*(step.start for step in steps), years])
        panel = simulate_events(generators, edges, states, scale, rng)
        rows = panel["id"].to_numpy() * (len(self.issuers) > 1)
        for name in effects.features.levels:
            panel[name] = self.issuers[name].array[rows]
        return panel


def logs_by_covariate(
    features: Features, encoded: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Row × covariate × direction: the sum of each covariate's features times their effects."""
    widths = [1 if levels is None else len(levels) for levels in features.levels.values()]
    member = np.repeat(np.eye(len(widths)), widths, axis=0)
    return np.stack([encoded @ (member * column[:, None]) for column in coefficients.T], axis=2)
