"""The credit cycle: fitted factors and macro series, and their paths into the future."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, IntArray, listing
from skctm.models._cycle._dynamics import Autoregression, usable_rows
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

    @property
    def last(self) -> int:
        """The last fitted period. Forecasts start at its end."""
        return self.first + len(self.logs) - 1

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
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Cycle":
        """The inverse of `to_state`."""
        return cls(
            Grid.from_state(state["periods"]),
            state["first_period"],
            state["log_factors"],
            Autoregression.from_state(state["dynamics"]),
            state["macro"],
            state["macro_dynamics"] and Autoregression.from_state(state["macro_dynamics"]),
            state["macro_lag"],
        )

    def fitted(self, period: int) -> FloatArray:
        """A past period's factors, as one path. Without data they are 1."""
        logs = self.logs[period - self.first] if period >= self.first else np.zeros(2)
        return np.asarray(np.exp(np.nan_to_num(logs))[None])

    def paths(self, scenario: Scenario, normals: Iterator[FloatArray]) -> Iterator[FloatArray]:
        """The factors (path × up, down) of each future period, from a stream of normal draws."""
        order, width = len(self.dynamics.lags), 2 + self.macro.shape[1]
        # Start from the latest run of known values, and impose those that are known after it.
        known = np.flatnonzero(usable_rows(self.logs, max(order - 1, 0)))[-1]
        past = list(self.logs[: known + 1])
        macro = dict(zip(self.macro.index, self.macro.to_numpy(), strict=True))
        for period in count(self.first + known + 1):
            draws = np.column_stack([next(normals) for _ in range(width)])
            fixed = scenario.get(period, np.full(width, np.nan))
            if period <= self.last:
                fixed = self.logs[period - self.first]
            elif self.macro_dynamics is not None:
                before = [macro[period - 1]]
                macro[period] = self.macro_dynamics.advance(
                    before, np.zeros(0), draws[:, 2:], fixed[2:]
                )
            inputs = macro[period - self.macro_lag] if width > 2 else np.zeros(0)
            logs = self.dynamics.advance(past, inputs, draws[:, :2], fixed[:2])
            past = [*past[-order:], logs.clip(-_LARGEST_LOG, _LARGEST_LOG)] if order else [logs]
            if period > self.last:
                yield np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))

    def read_scenario(self, scenario: Any, steps: int) -> Scenario:
        """Check a scenario, and key its rows by period."""
        if scenario is None:
            return {}
        try:
            if isinstance(scenario, Mapping):
                scenario = {
                    name: pd.Series(
                        path if np.ndim(path) or isinstance(path, Mapping) else [path] * steps
                    )
                    for name, path in scenario.items()
                }
            table = pd.DataFrame(scenario).astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"scenario must be a table of numbers by period: {error}.") from None
        names = [*DIRECTIONS, *self.macro.columns]
        if unknown := [name for name in table.columns if name not in names]:
            raise ValueError(
                f"scenario has the column {unknown[0]!r}. It may hold {listing(names)}."
            )
        if isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
            periods = self.last + 1 + np.arange(len(table))
        else:
            periods = self.grid.periods_of(table.index, "scenario")
        ahead = (periods > self.last) & (periods <= self.last + steps)
        if not ahead.any():
            wanted = self.grid.labels(self.last + np.array([1, steps]))
            raise ValueError(
                f"scenario has no row for {wanted[0]} to {wanted[1]}. Index it by period."
            )
        values = table.reindex(columns=names).to_numpy(copy=True)[ahead]
        if (values[:, :2] <= 0).any() or np.isinf(values).any():
            raise ValueError("In scenario, up and down must be above 0, and all values finite.")
        values[:, :2] = np.log(values[:, :2])
        return dict(zip(periods[ahead].tolist(), values, strict=True))


def even_normals() -> Iterator[FloatArray]:
    """Columns of evenly spread normal draws, one value for each path, the same on every call."""
    for block in count():
        # RandomState's stream is frozen, so a saved model keeps its numbers in later numpy
        # releases.
        rng = np.random.RandomState(block)
        points = _sobol()[rng.permutation(N_PATHS)] ^ rng.randint(N_PATHS, size=_BLOCK)
        yield from ndtri((points.T + 0.5) / N_PATHS)


@cache
def _sobol() -> IntArray:
    return np.asarray(qmc.Sobol(_BLOCK, scramble=False).random(N_PATHS) * N_PATHS, dtype=np.int64)
