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
from skctm.models._scenario import Scenario
from skctm.preprocessing import Grid

N_PATHS = 2048  # a power of two, at which Sobol's points are evenly spread
_SOBOL_DIMENSIONS = 32  # the columns of draws that are spread evenly against each other
# Explosive paths are held here, far beyond any meaningful factor, so that nothing overflows.
_LARGEST_LOG = 15.0


@dataclass(frozen=True)
class Cycle:
    """The fitted history and dynamics of the factors and of the macro series.

    `logs` is period × factor, from the period numbered `first`, with NaN in gaps. It holds the logs
    of `up` and `down`, or z itself. `macro` is indexed by period number up to `last`, and leads the
    factors by `macro_lag` periods.
    """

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
        """The labels of the fitted periods, gaps included."""
        return self.grid.labels(np.arange(self.first, self.last + 1))

    def to_state(self) -> dict[str, Any]:
        """Return the values that a saved model holds."""
        macro_dynamics = None if self.macro_dynamics is None else self.macro_dynamics.to_state()
        return {
            "periods": self.grid.to_state(),
            "first_period": self.first,
            "log_factors": self.logs,
            "dynamics": self.dynamics.to_state(),
            "macro": self.macro,
            "macro_dynamics": macro_dynamics,
            "macro_lag": self.macro_lag,
            "macro_units": self.macro_units,
            "uncertainty": self.uncertainty,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Cycle":
        """The inverse of `to_state`."""
        macro_units = state["macro_units"]
        if macro_units is None:
            macro_units = np.ones(state["macro"].shape[1])
        macro_dynamics = None
        if state["macro_dynamics"]:
            macro_dynamics = Autoregression.from_state(state["macro_dynamics"])
        return cls(
            grid=Grid.from_state(state["periods"]),
            first=state["first_period"],
            logs=state["log_factors"],
            dynamics=Autoregression.from_state(state["dynamics"]),
            macro=state["macro"],
            macro_dynamics=macro_dynamics,
            macro_lag=state["macro_lag"],
            macro_units=macro_units,
            uncertainty=state["uncertainty"],
        )

    def log_paths(self, scenario: Scenario, normals: Iterator[FloatArray]) -> Iterator[FloatArray]:
        """Yield the log factors of each period after the data, as path × factor, without end.

        Each item of `normals` is one standard normal draw for each path.
        """
        order = len(self.dynamics.lags)
        n_factors = self.logs.shape[1]
        n_macro = len(self.macro_units)
        all_open = np.full(n_factors + n_macro, np.nan)
        past = self._starting_logs(normals)
        macro = dict(zip(self.macro.index, self.macro.to_numpy(), strict=True))

        for period in count(self.first + len(past)):
            draws = _next_columns(normals, n_factors + n_macro)
            if period <= self.last:  # after a gap in the data: impose what is known
                fixed_logs = self.logs[period - self.first]
            else:
                fixed = scenario.get(period, all_open)
                fixed_logs = fixed[:n_factors]
                if self.macro_dynamics is not None:
                    macro[period] = self._next_macro(
                        macro[period - 1], draws[:, n_factors:], fixed[n_factors:]
                    )
            inputs = macro[period - self.macro_lag] if n_macro else np.zeros(0)
            logs = self.dynamics.advance(past, inputs, draws[:, :n_factors], fixed_logs)
            logs = logs.clip(-_LARGEST_LOG, _LARGEST_LOG)
            past = [*past[-order:], logs] if order else [logs]
            if period > self.last:
                yield logs

    def _starting_logs(self, normals: Iterator[FloatArray]) -> list[FloatArray]:
        """List the log factors by period, up to the last run of known ones as long as the lags.

        The last few latent ones are drawn, for each path, from their posterior.
        """
        order = len(self.dynamics.lags)
        ends_a_run = usable_rows(self.logs, max(order - 1, 0))
        latest = np.flatnonzero(ends_a_run)[-1]
        past = list(self.logs[: latest + 1])
        if self.uncertainty is not None:
            n_factors = self.logs.shape[1]
            errors = _next_columns(normals, len(self.uncertainty)) @ root_of(self.uncertainty)
            for lag in range(order):
                columns = slice(n_factors * lag, n_factors * (lag + 1))
                past[-1 - lag] = past[-1 - lag] + errors[:, columns]
        return past

    def _next_macro(
        self, previous: FloatArray, normals: FloatArray, fixed: FloatArray
    ) -> FloatArray:
        """Return the next period's macro values in their own units, imposing `fixed` unless NaN."""
        assert self.macro_dynamics is not None
        units = self.macro_units
        no_inputs = np.zeros(0)
        scaled = self.macro_dynamics.advance([previous / units], no_inputs, normals, fixed / units)
        return units * scaled


class Future(NamedTuple):
    """A cycle under a scenario, which holds the factors as `logs` does."""

    cycle: Cycle
    scenario: Scenario

    def logs(self, batch: Batch, n_paths: int = N_PATHS) -> Iterator[FloatArray]:
        """Iterate over the log factors, as path × factor, from the period in which `batch` begins.

        A batch is a set of rows that start together, at `begin` periods from the end of the data.
        Up to that end there is a single path: the fitted factors, or NaN in a period without data.
        """
        fitted = self.cycle.logs
        begin = int(np.floor(batch.begin))
        first_row = len(fitted) + begin  # below 0 if the batch begins before the data

        unknown = np.full_like(fitted[:1], np.nan)
        before_data = repeat(unknown, max(-first_row, 0))
        within_data = fitted[max(first_row, 0) :, None]
        normals = even_normals(n_paths) if batch.rng is None else random_normals(batch.rng)
        paths = self.cycle.log_paths(self.scenario, normals)
        after_data = islice(paths, max(begin, 0), None)
        return chain(before_data, within_data, after_data)


def even_normals(n_paths: int = N_PATHS) -> Iterator[FloatArray]:
    """Columns of evenly spread normal draws, one value for each path, the same on every call.

    Each block of columns is Sobol's points, in a new order and with a new shift of their digits.
    """
    for block in count():
        # RandomState's stream is frozen, so a saved model keeps its numbers in later numpy
        # releases.
        rng = np.random.RandomState(block)
        shuffled = _sobol(n_paths)[rng.permutation(n_paths)]
        digital_shifts = rng.randint(n_paths, size=_SOBOL_DIMENSIONS)
        points = shuffled ^ digital_shifts
        uniforms = (points.T + 0.5) / n_paths
        yield from ndtri(uniforms)


def random_normals(rng: np.random.Generator) -> Iterator[FloatArray]:
    """Return an endless stream of random normal draws for a single path."""
    return (rng.standard_normal(1) for _ in count())


def _next_columns(normals: Iterator[FloatArray], n_columns: int) -> FloatArray:
    """The next draws of a stream, as path × column."""
    return np.column_stack([next(normals) for _ in range(n_columns)])


@cache
def _sobol(n_paths: int) -> IntArray:
    """Sobol's first points, as whole numbers below `n_paths`."""
    points = qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False).random(n_paths)
    return np.asarray(points * n_paths, dtype=np.int64)
