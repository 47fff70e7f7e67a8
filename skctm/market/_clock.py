"""The chain of a generator whose rates a CIR process scales (Martin 2021, equation 9).

Issuers then move by the plain generator on the random clock ∫X dt, which they all share.

X is the CIR process. A `Chain` says how issuers move over time, as a sequence of steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.base import Chain, NoPathsError, Queries, RateStep, Sightings
from skctm.matrix import cir_matrix, exponentials
from skctm.scale import RatingScale

# A simulation draws X at evenly spaced times, the ticks, and runs the clock evenly between them.
# A week is far shorter than the process's memory.
_TICKS_A_YEAR = 52
_N_PATHS = 4096  # for a whole portfolio. Their mean clock is within about 1% of the true one


def clock_chain(
    scale: RatingScale,
    codes: IntArray,
    generator: FloatArray,
    kappa: float,
    sigma: float,
    x0: float,
) -> Chain:
    """Return the chain for issuers who start in the states `codes`, on the CIR clock.

    If σ is 0 and x0 is 1, X is always 1, so the chain is that of the plain generator.
    """
    if sigma == 0 and x0 == 1:
        return Chain.of_rates(scale, codes, generator)
    step = _ClockStep(np.inf, generator, kappa=kappa, sigma=sigma, x0=x0)
    return Chain.of_steps(scale, codes, lambda _: [step])


@dataclass(frozen=True, kw_only=True)
class _ClockStep(RateStep):
    """A step in which a CIR process, starting at `x0`, multiplies the generator's rates.

    It must be a chain's only step, since the process's value is known only at time 0.
    """

    kappa: float
    sigma: float
    x0: float
    seed: int | None = None

    def advance(self, entering: FloatArray, queries: Queries) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities at the step's end, and the answers to `queries`.

        This always goes through `_exponentials`, as the parent's series assumes constant rates.
        """
        return self._advance_together(entering, queries)

    def on_drawn_paths(self, seed: int) -> "_ClockStep":
        return replace(self, seed=seed)

    def pieces(
        self, entering: FloatArray, cuts: FloatArray, pool: FloatArray | None
    ) -> Iterator[FloatArray]:
        """Yield each piece's matrices along drawn paths of X."""
        if self.seed is None:
            raise NoPathsError(
                "Under stochastic scaling a period has no matrix of its own. Prices' probabilities "
                "are no forecast of a book either, so use a model of rating histories."
            )
        times, clocks = self._clocks(_N_PATHS, np.random.default_rng(self.seed))
        at_cuts = np.array([np.interp(cuts, times, clock) for clock in clocks])
        for years in np.diff(at_cuts, prepend=0.0).T:
            yield exponentials(self.generator * years[:, None, None])[None]

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        # Probabilities change no faster than under the generator at this speed.
        process_rate = self.kappa + self.sigma**2
        speed = max(self.x0, 1.0) + process_rate / max(self._fastest, TINY)
        return RateStep(self.years, self.generator * speed).quadrature()

    def simulate(
        self, states: IntArray, rows: IntArray, can_leave: BoolArray, rng: np.random.Generator
    ) -> Iterator[Sightings]:
        """Draw one path of X, move all issuers on its clock, and yield moves in calendar time."""
        times, (clock,) = self._clocks(1, rng)
        on_clock = replace(self, years=clock[-1])
        for sightings in RateStep.simulate(on_clock, states, rows, can_leave, rng):
            calendar_times = np.interp(sightings.times, clock, times)
            yield sightings._replace(times=calendar_times)

    def _clocks(self, n_paths: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Return the ticks, and ∫X dt up to each by the trapezoid rule, as path × tick."""
        n_ticks = int(_TICKS_A_YEAR * self.years) + 2
        times, tick = np.linspace(0, self.years, n_ticks, retstep=True)
        speeds = self._speeds(n_ticks, float(tick), n_paths, rng)
        areas = (speeds[:-1] + speeds[1:]) * tick / 2
        return times, np.insert(areas.cumsum(axis=0), 0, 0.0, axis=0).T

    def _speeds(
        self, n_ticks: int, tick: float, n_paths: int, rng: np.random.Generator
    ) -> FloatArray:
        """Draw X as tick × path, at `n_ticks` times that are `tick` years apart, from `x0`.

        Each draw is from the exact law (Cox, Ingersoll and Ross 1985, equation 18).
        """
        if self.sigma == 0:
            gaps = (self.x0 - 1) * np.exp(-self.kappa * tick * np.arange(n_ticks))
            return np.tile(1 + gaps[:, None], n_paths)
        decay = np.exp(-self.kappa * tick)
        unit = self.sigma**2 * (1 - decay) / (4 * self.kappa)
        degrees_of_freedom = 4 * self.kappa / self.sigma**2
        speeds = [np.full(n_paths, self.x0)]
        while len(speeds) < n_ticks:
            noncentrality = speeds[-1] * decay / unit
            speeds.append(unit * rng.noncentral_chisquare(degrees_of_freedom, noncentrality))
        return np.array(speeds)

    def _exponentials(self, rows: slice | IntArray, times: FloatArray) -> FloatArray:
        """Return the transition matrices as time × 1 × from × to. All rows share them."""
        matrices = [cir_matrix(self.generator, t, self.kappa, self.sigma, self.x0) for t in times]
        return np.array(matrices)[:, None]
