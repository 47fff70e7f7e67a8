"""Issuers' own effects on their rates, which fade as their covariates' values pass."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator, split_moves
from skctm._utils import FloatArray, IntArray, counted, listing, one_thread, warn
from skctm.base import simulate_events
from skctm.exceptions import ModelWarning
from skctm.matrix import scaled_rows
from skctm.preprocessing import Features, Observations
from skctm.scale import RatingScale, States

_LARGEST_LOG = 25.0
_ROWS_AT_ONCE = 200_000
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

    def departures(self, frame: pd.DataFrame) -> FloatArray:
        """Row × covariate × direction."""
        encoded = self.features.encode(frame)
        return logs_by_covariate(self.features, encoded, self.coefficients) - self.centres

    def warn_if_unknown(self, years: float) -> None:
        """Warn of effects that a horizon needs, and whose life nothing showed."""
        unknown = np.isnan(self.half_lives)
        if unknown.any() and years > 1.25 * self.period:
            names = [name for name, own in zip(self.features.levels, unknown, strict=True) if own]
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
        own = self.departures(data.covariates)[:, ~np.isinf(self.half_lives), 1].sum(axis=1)
        periods, which = np.unique(cells.period, return_inverse=True)
        sizes = np.bincount(which, cells.weight)
        carried = np.log(np.bincount(which, cells.weight * np.exp(own[cells.group])) / sizes)
        total = carried + np.nan_to_num(logs[periods - first, 1])
        covariance = np.cov(carried, total, aweights=sizes)
        # Swings of under a tenth are no cycle.
        return float(covariance[0, 1] / max(covariance[1, 1], 0.1**2))

    def at(self, years: float, departures: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The generator at a time from the start, and each row's multiples of it."""
        elapsed = np.floor(years / self.period + 1e-9) * self.period
        left = np.ones(len(self.half_lives))
        if elapsed:
            left = 0.5 ** (elapsed / np.nan_to_num(self.half_lives, posinf=np.inf).clip(1e-300))
        own = float(self.shares @ left) if len(left) else float(not elapsed)
        typical = scaled_generator(self.baseline, self.states, *np.exp(self.centres.sum(axis=0)))
        logs = np.einsum("rcd,c->rd", departures, left).clip(-_LARGEST_LOG, _LARGEST_LOG)
        return own * typical + (1 - own) * self.average, np.exp(logs)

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
        keys = np.column_stack([origins, departures.reshape(len(origins), -1), times.T])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        ends = _until(stretches, float(times.max()))
        result = np.empty((len(times), len(first), self.states.n))
        n_batches = -(-len(first) * len(ends[-1][1]) // _ROWS_AT_ONCE)
        with one_thread():
            for batch in np.array_split(np.arange(len(first)), n_batches):
                rows = first[batch]
                found = self._walk(origins[rows], departures[rows], times[:, rows], ends, absorbing)
                result[:, batch] = found
        return result[:, which.ravel()].clip(max=1.0)

    def _walk(
        self,
        origins: IntArray,
        departures: FloatArray,
        times: FloatArray,
        stretches: list[Stretch],
        absorbing: bool,
    ) -> FloatArray:
        n, order = self.states.n, np.argsort(times[:, 0])
        result, done = np.empty((len(times), len(origins), n)), np.zeros(len(origins))
        rows: FloatArray = np.eye(n)[origins][:, None]
        moving = ~(self.states.is_default(np.arange(n)) & absorbing)[:, None]
        steps = list(self.steps(stretches, float(times.max())))
        for index in order:
            for start, stop, factors in steps:
                years = (np.minimum(times[index], stop) - np.maximum(done, start)).clip(0.0)
                if not years.any():
                    continue
                generator, multiples = self.at(start, departures)
                parts = split_moves(generator * moving, self.states)
                shape = len(origins), max(len(factors), rows.shape[1])
                amounts = np.ones((*shape, len(parts))) * years[:, None, None]
                amounts[:, :, :2] *= multiples[:, None] * factors
                flat = np.broadcast_to(rows, (*shape, n)).reshape(-1, n)
                rows = scaled_rows(parts, amounts.reshape(len(flat), -1), flat).reshape(*shape, n)
            result[index], done = rows.mean(axis=1), times[index]
        return result

    def steps(
        self, stretches: list[Stretch], years: float
    ) -> Iterator[tuple[float, float, FloatArray]]:
        """Stretches in which neither the factors nor the effects change."""
        start, edges = 0.0, self.edges(years)
        for end, factors in stretches:
            inside = edges[(edges > start + 1e-9) & (edges < end - 1e-9)]
            for stop in [*inside.tolist(), end]:
                yield start, stop, factors
                start = stop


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
        stretches = _until(self.factors(years, rng) if self.factors else None, years)
        steps = list(effects.steps(stretches, years))
        generators = (
            scaled_generator(generator, effects.states, *(multiples * factors).T)
            for start, _, factors in steps
            for generator, multiples in [effects.at(start, departures)]
        )
        edges = self.first + np.array([*(start for start, *_ in steps), years])
        panel = simulate_events(generators, edges, states, scale, rng)
        rows = panel["id"].to_numpy() * (len(self.issuers) > 1)
        for name in effects.features.levels:
            panel[name] = self.issuers[name].array[rows]
        return panel


def _until(stretches: Iterable[Stretch] | None, years: float) -> list[Stretch]:
    found = []
    for end, factors in stretches or [(np.inf, np.ones((1, 2)))]:
        found.append((end, factors))
        if end >= years - 1e-9:
            break
    return [*found[:-1], (np.inf, found[-1][1])]


def logs_by_covariate(
    features: Features, encoded: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Row × covariate × direction: the sum of each covariate's features times their effects."""
    widths = [1 if levels is None else len(levels) for levels in features.levels.values()]
    member = np.repeat(np.eye(len(widths)), widths, axis=0)
    return np.stack([encoded @ (member * own[:, None]) for own in coefficients.T], axis=2)
