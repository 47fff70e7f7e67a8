"""The credit cycle: fitted factors and macro series, and their paths into the future."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, count, islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from skctm._utils import FloatArray, IntArray
from skctm.base import Batch
from skctm.models._cycle._dynamics import Autoregression, usable_rows
from skctm.models._cycle._errors import root_of
from skctm.preprocessing import Grid

N_PATHS = 2048
_BLOCK = 32
# Explosive paths are held here, far beyond any meaningful factor, so that nothing overflows.
_LARGEST_LOG = 15.0

Scenario = dict[int, FloatArray]
"""For some future periods: the log factors, then the macro values, with NaN where left open."""


@dataclass(frozen=True)
class Cycle:
    """Log factors from period `first` on, with NaN in gaps, and macro values up to the last."""

    grid: Grid
    first: int
    logs: FloatArray
    dynamics: Autoregression
    macro: pd.DataFrame
    macro_dynamics: Autoregression | None
    macro_lag: int
    macro_units: FloatArray
    """What the macro series are divided by in `macro_dynamics`."""
    uncertainty: FloatArray | None = None
    """For latent factors, the covariance of the last few, the latest first."""

    @property
    def last(self) -> int:
        """The last fitted period. Forecasts start at its end."""
        return self.first + len(self.logs) - 1

    @property
    def labels(self) -> pd.Index:
        """The fitted periods."""
        return self.grid.labels(np.arange(self.first, self.last + 1))

    def to_state(self) -> dict[str, Any]:
        """What a saved model holds of it."""
        return {
            "periods": self.grid.to_state(),
            "first_period": self.first,
            "log_factors": self.logs,
            "dynamics": self.dynamics.to_state(),
            "macro": self.macro,
            "macro_dynamics": self.macro_dynamics and self.macro_dynamics.to_state(),
            "macro_lag": self.macro_lag,
            "macro_units": self.macro_units,
            "uncertainty": self.uncertainty,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Cycle":
        """The inverse of `to_state`."""
        units = state["macro_units"]
        return cls(
            Grid.from_state(state["periods"]),
            state["first_period"],
            state["log_factors"],
            Autoregression.from_state(state["dynamics"]),
            state["macro"],
            state["macro_dynamics"] and Autoregression.from_state(state["macro_dynamics"]),
            state["macro_lag"],
            np.ones(state["macro"].shape[1]) if units is None else units,
            state["uncertainty"],
        )

    def log_paths(self, scenario: Scenario, normals: Iterator[FloatArray]) -> Iterator[FloatArray]:
        """The log factors (path × factor) of each future period, from a stream of normal draws."""
        order, n, units = len(self.dynamics.lags), self.logs.shape[1], self.macro_units
        # Start from the latest run of known values, and impose those that are known after it.
        known = np.flatnonzero(usable_rows(self.logs, max(order - 1, 0)))[-1]
        past = list(self.logs[: known + 1])
        if self.uncertainty is not None:
            errors = np.column_stack([next(normals) for _ in self.uncertainty])
            errors = errors @ root_of(self.uncertainty)
            for lag in range(order):
                past[-1 - lag] = past[-1 - lag] + errors[:, n * lag : n * (lag + 1)]
        macro = dict(zip(self.macro.index, self.macro.to_numpy(), strict=True))
        for period in count(self.first + known + 1):
            draws = np.column_stack([next(normals) for _ in range(n + len(units))])
            fixed = scenario.get(period, np.full(n + len(units), np.nan))
            if period <= self.last:
                fixed = self.logs[period - self.first]
            elif self.macro_dynamics is not None:
                before = [macro[period - 1] / units]
                macro[period] = units * self.macro_dynamics.advance(
                    before, np.zeros(0), draws[:, n:], fixed[n:] / units
                )
            inputs = macro[period - self.macro_lag] if len(units) else np.zeros(0)
            logs = self.dynamics.advance(past, inputs, draws[:, :n], fixed[:n])
            logs = logs.clip(-_LARGEST_LOG, _LARGEST_LOG)
            past = [*past[-order:], logs] if order else [logs]
            if period > self.last:
                yield logs


class Future(NamedTuple):
    """A cycle under a scenario."""

    cycle: Cycle
    scenario: Scenario

    def logs(self, batch: Batch, n_paths: int = N_PATHS) -> Iterator[FloatArray]:
        """The log factors of each period from that in which a batch begins; NaN without data.

        A batch's `begin` is in periods from the end of the data.
        """
        known = self.cycle.logs
        begin = int(np.floor(batch.begin))
        before_data = repeat(np.nan * known[:1], -begin - len(known))
        past = known[max(len(known) + begin, 0) :, None]
        normals = even_normals(n_paths) if batch.rng is None else random_normals(batch.rng)
        future = islice(self.cycle.log_paths(self.scenario, normals), max(begin, 0), None)
        return chain(before_data, past, future)


def even_normals(n_paths: int = N_PATHS) -> Iterator[FloatArray]:
    """Columns of evenly spread normal draws, one value for each path, the same on every call."""
    for block in count():
        # RandomState's stream is frozen, so a saved model keeps its numbers in later numpy
        # releases.
        rng = np.random.RandomState(block)
        points = _sobol(n_paths)[rng.permutation(n_paths)] ^ rng.randint(n_paths, size=_BLOCK)
        yield from ndtri((points.T + 0.5) / n_paths)


def random_normals(rng: np.random.Generator) -> Iterator[FloatArray]:
    """Draws for one path."""
    return (rng.standard_normal(1) for _ in count())


@cache
def _sobol(n_paths: int) -> IntArray:
    return np.asarray(qmc.Sobol(_BLOCK, scramble=False).random(n_paths) * n_paths, dtype=np.int64)
