"""The one-factor model's estimates, and its matrices along the paths of z."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from skctm._utils import BoolArray, FloatArray, IntArray, one_thread
from skctm.base import simulate_steps, whole_steps
from skctm.matrix import shifted
from skctm.models._cycle._paths import Cycle, Scenario, even_normals, random_normals
from skctm.scale import RatingScale

_STEP = 1e-4


class Shifts(NamedTuple):
    """A matrix through the cycle, and how far z moves it."""

    matrix: FloatArray
    correlation: float
    exits: BoolArray
    first_defaults: FloatArray
    """The matrix if default absorbed. With cures, it has those that end within their period."""

    def absorbing(self) -> "Shifts":
        """The same, for first defaults."""
        return self._replace(matrix=self.first_defaults)

    def at(self, z: FloatArray) -> FloatArray:
        """The matrix for each z, or one for all if they are equal."""
        z = z[:1] if (z == z[0]).all() else z
        return shifted(self.matrix, z, self.correlation, self.exits)

    def likeliest(self, counts: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Each period's posterior mode and information, and Laplace's marginal log-likelihood."""
        z, sizes = np.zeros(len(counts)), counts.sum(axis=2, keepdims=True)
        for _ in range(200):
            below, chances, above = (self.at(z + step) for step in (-_STEP, 0.0, _STEP))
            scores = np.log(above.clip(1e-300) / below.clip(1e-300)) / (2 * _STEP)
            information = (sizes * chances * scores**2).sum(axis=(1, 2))
            step = (((counts * scores).sum(axis=(1, 2)) - z) / (information + 1)).clip(-0.5, 0.5)
            if abs(step).max() < 1e-8:
                break
            z = z + step
        value = (counts * np.log(chances.clip(1e-300))).sum()
        return z, information, float(value - (z @ z + np.log1p(information).sum()) / 2)

    def fitted(self, counts: FloatArray, repeats: IntArray) -> "Shifts":
        """With the correlation of highest likelihood, when each period's z is standard normal."""
        counts = counts.repeat(repeats, axis=0)
        found = minimize_scalar(
            lambda root: -self._replace(correlation=root**2).likeliest(counts)[2],
            bounds=(1e-3, 0.9),
            method="bounded",
            options={"xatol": 1e-7},
        )
        return self._replace(correlation=float(found.x**2))


@dataclass(frozen=True)
class ShiftedPaths:
    """Issuers that move once a period, by that period's matrix."""

    shifts: Shifts
    cycle: Cycle
    scenario: Scenario = field(default_factory=dict)

    def matrices(self, start: int, normals: Iterator[FloatArray]) -> Iterator[FloatArray]:
        """Each path's matrix in each period after `start`. One without data has the base's."""
        cycle = self.cycle
        past = (
            cycle.logs[period - cycle.first] if period >= cycle.first else np.full(1, np.nan)
            for period in range(start + 1, cycle.last + 1)
        )
        future = islice(cycle.log_paths(self.scenario, normals), max(start - cycle.last, 0), None)
        for z in chain(past, future):
            yield self.shifts.matrix[None] if np.isnan(z).any() else self.shifts.at(z.ravel())

    def rows(
        self, stops: BoolArray, start: int, origins: IntArray, times: FloatArray
    ) -> FloatArray:
        """The mean probabilities from each origin at its time, if the `stops` absorb."""
        if stops[-1] and self.shifts.matrix is not self.shifts.first_defaults:
            return replace(self, shifts=self.shifts.absorbing()).rows(stops, start, origins, times)
        self.cycle.check_horizon(start, times.max(initial=0.0))
        steps, same = times / self.cycle.grid.years, np.eye(len(stops))
        whole, result = np.ceil(steps - 1e-9).astype(np.int64), same[origins]
        product: FloatArray = same[None]
        matrices = islice(self.matrices(start, even_normals()), whole.max(initial=0))
        # Within a period, each rating is left at a steady rate.
        rates = -np.log(self.shifts.matrix.diagonal().clip(1e-300)).clip(max=-1e-12)
        with one_thread():
            for done, matrix in enumerate(matrices):
                change, asked = (matrix - same) * ~stops[:, None], np.flatnonzero(whole == done + 1)
                for origin in np.unique(origins[asked]):
                    starting, row = asked[origins[asked] == origin], product[:, origin]
                    shares = np.expm1(-np.outer(steps[starting] - done, rates)) / np.expm1(-rates)
                    result[starting] = row.mean(axis=0) + shares @ (row[:, :, None] * change).mean(
                        axis=0
                    )
                product = product @ (same + change)
        result = result.clip(0.0)
        return np.asarray(result / result.sum(axis=1, keepdims=True))

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""
        n = len(stops)
        rows = self.rows(stops, self.cycle.last, np.tile(np.arange(n), len(times)), times.repeat(n))
        return rows.reshape(len(times), n, n)

    def time_in_states(self, t: float) -> FloatArray:
        """Each period counts for the state in which it starts."""
        starts = np.arange(0, t - 1e-9, self.cycle.grid.years)
        matrices = self.stopped(np.zeros(len(self.shifts.matrix), bool), starts)
        return np.tensordot(np.diff(starts, append=t), matrices, 1)

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A panel along one path of z, with a row for each period."""
        grid = replace(self.cycle.grid, dated=False)
        (n_steps,) = whole_steps(np.array([years]), grid.years)
        matrices = islice(self.matrices(self.cycle.last, random_normals(rng)), n_steps)
        panel = simulate_steps([step[0] for step in matrices], grid.years, states, scale, rng)
        panel["date"] += grid.times(np.array(self.cycle.last))
        return panel
