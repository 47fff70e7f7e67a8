"""The chain of a generator whose rates a CIR process scales (Martin 2021, equation 9).

Issuers then move by the plain generator on the random clock ∫X dt, which they all share.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.base import Chain, Queries, RateStep, Sightings
from skctm.matrix import cir_matrix
from skctm.scale import RatingScale

# A simulated clock runs evenly between ticks. A week is far shorter than the process's memory.
_TICKS_A_YEAR = 52


def clock_chain(
    scale: RatingScale,
    codes: IntArray,
    generator: FloatArray,
    kappa: float,
    sigma: float,
    x0: float,
) -> Chain:
    """The chain of some rows. Without volatility, and at its mean, the clock is plain time."""
    if sigma == 0 and x0 == 1:
        return Chain.of_rates(scale, codes, generator)
    step = _ClockStep(np.inf, generator, kappa=kappa, sigma=sigma, x0=x0)
    return Chain.of_steps(scale, codes, lambda _: [step])


@dataclass(frozen=True, kw_only=True)
class _ClockStep(RateStep):
    """It must be a chain's only step, since it knows the process only at the start."""

    kappa: float
    sigma: float
    x0: float

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        return self._advance_together(entering, queries)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        # Probabilities change no faster than under the generator at this speed.
        process_rate = self.kappa + self.sigma**2
        speed = max(self.x0, 1.0) + process_rate / max(self._fastest, TINY)
        return RateStep(self.years, self.generator * speed).quadrature()

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        n_ticks = int(_TICKS_A_YEAR * self.years) + 2
        times, tick = np.linspace(0, self.years, n_ticks, retstep=True)
        speeds = self._speeds(n_ticks, float(tick), rng)
        # ∫X dt at each tick, by the trapezoid rule.
        clock = np.append(0.0, np.cumsum(speeds[:-1] + speeds[1:]) * tick / 2)
        on_clock = replace(self, years=clock[-1])
        for sightings in RateStep.simulate(on_clock, states, rows, can_leave, rng):
            calendar_times = np.interp(sightings.times, clock, times)
            yield sightings._replace(times=calendar_times)

    def _speeds(self, n_ticks: int, tick: float, rng: np.random.Generator) -> FloatArray:
        """X at each tick, from its exact law (Cox, Ingersoll and Ross 1985, equation 18)."""
        decay = np.exp(-self.kappa * tick)
        unit = self.sigma**2 * (1 - decay) / (4 * self.kappa)
        degrees_of_freedom = 4 * self.kappa / self.sigma**2
        speeds = [self.x0]
        while len(speeds) < n_ticks:
            noncentrality = speeds[-1] * decay / unit
            speeds.append(unit * rng.noncentral_chisquare(degrees_of_freedom, noncentrality))
        return np.array(speeds)

    def _exponentials(self, rows: slice | IntArray, times: FloatArray) -> FloatArray:
        matrices = [cir_matrix(self.generator, t, self.kappa, self.sigma, self.x0) for t in times]
        return np.array(matrices)[:, None]
