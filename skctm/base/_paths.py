"""What a model says of whole paths, and not only of where they end."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.linalg import expm

from skctm._utils import BoolArray, FloatArray, IntArray, counted
from skctm.base._simulation import simulate_events, simulate_steps
from skctm.matrix import dual_exponential
from skctm.scale import RatingScale


@dataclass(frozen=True)
class ContinuousPaths:
    """Paths under one generator."""

    generator: FloatArray

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""
        return dual_exponential(self.generator * ~stops[:, None], times)[:, :, 0]

    def time_in_states(self, t: float) -> FloatArray:
        """∫ exp(Gs) ds up to `t`, which is a corner of exp([[G, I], [0, 0]] t)."""
        n = len(self.generator)
        block = np.block([[self.generator, np.eye(n)], [np.zeros((n, 2 * n))]])
        return np.asarray(expm(block * t)[:n, n:].clip(0.0))

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A panel with a row for each move."""
        return simulate_events([self.generator], np.array([0.0, years]), states, scale, rng)


@dataclass(frozen=True)
class SteppedPaths:
    """Paths that are seen once each `period`, and move by the matrix `step`."""

    step: FloatArray
    period: float

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""
        step = np.where(stops[:, None], np.eye(len(stops)), self.step)
        powers = [np.linalg.matrix_power(step, k) for k in whole_steps(times, self.period)]
        matrices = np.array(powers).reshape(len(times), *step.shape)
        return np.asarray(matrices / matrices.sum(axis=2, keepdims=True))

    def time_in_states(self, t: float) -> FloatArray:
        """Each period counts for the state in which it starts."""
        starts = self.period * np.arange(whole_steps(np.array([t]), self.period)[0])
        return np.asarray(self.stopped(np.zeros(len(self.step), bool), starts).sum(0) * self.period)

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A panel with a row for each period."""
        (n_steps,) = whole_steps(np.array([years]), self.period)
        return simulate_steps([self.step] * n_steps, self.period, states, scale, rng)


class Simulator(Protocol):
    """What draws paths."""

    def simulate(
        self, states: IntArray, years: float, scale: RatingScale, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A simulated panel."""


class Paths(Simulator, Protocol):
    """What each kind of paths gives."""

    def stopped(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        """The matrix for each time, if issuers stay in the first of the `stops` that they reach."""

    def time_in_states(self, t: float) -> FloatArray:
        """The years expected in each state, from each."""


class PartialPeriodError(ValueError):
    """A model that moves in steps was asked about a part of one."""


def whole_steps(times: FloatArray, period: float) -> IntArray:
    """The number of periods in each time, which must be whole."""
    steps = np.round(times / period)
    partial = np.abs(times / period - steps) > 1e-9 * steps
    if partial.any():
        raise PartialPeriodError(
            f"A model that moves in steps gives only whole multiples of its period, "
            f"{counted(period, 'year')}, and {times[partial][0]:.6g} is not one. "
            "GeneratorEstimator gives any horizon."
        )
    return steps.astype(np.int64)
