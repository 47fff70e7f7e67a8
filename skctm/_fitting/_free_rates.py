"""The family in which each allowed rate is a parameter of its own, and its fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import off_diagonal, rate_directions, with_diagonal

# Where nobody stays in a rating the likelihood rises without end, so rates stop at this many moves
# in the shortest interval.
_MOST_MOVES = 200.0
# Past this many rates, the likelihood costs next to nothing beside its derivatives.
_MANY_RATES = 200


@dataclass(frozen=True)
class FreeRates:
    """Generators that add a rate for each `free` move to the `fixed` rates."""

    free: BoolArray
    fixed: FloatArray | float = 0.0

    @cached_property
    def directions(self) -> FloatArray:
        """The generator's derivative along each rate."""
        return rate_directions(self.free)

    def differentiate(self, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The generator, and its derivative along each rate."""
        return np.tensordot(rates, self.directions, 1) + self.fixed, self.directions


def estimable_rates(statistics: SufficientStatistics, allowed: BoolArray) -> BoolArray:
    """The allowed rates out of occupied states; and out of empty ones, if moves must pass them."""
    free = allowed & (statistics.exposure > 0)[:, None]
    return allowed if statistics.impossible(free).any() else free


def fit_shrunk_rates(
    statistics: SufficientStatistics,
    free: BoolArray,
    prior: FloatArray,
    strength: float,
    max_iter: int,
    tol: float,
) -> tuple[FloatArray, Optimum]:
    """Fit with a Gamma prior: `strength` more years in each rating, at the prior's rates.

    Rows without a free rate are the prior's. The optimum's value is the data's likelihood alone.
    """
    shrunk = with_prior(statistics, free, prior, strength)
    fixed = with_diagonal(prior * ~free.any(axis=1, keepdims=True))
    generator, optimum = fit_free_rates(shrunk, free, max_iter, tol, fixed)
    return generator, replace(optimum, value=statistics.log_likelihood(generator))


def with_prior(
    statistics: SufficientStatistics, free: BoolArray, prior: FloatArray, strength: float
) -> SufficientStatistics:
    """Add the assumed years and moves that a prior stands for."""
    return statistics.plus_events(
        strength * prior * free, np.where(free.any(axis=1), strength, 0.0)
    )


def fit_free_rates(
    statistics: SufficientStatistics,
    free: BoolArray,
    max_iter: int,
    tol: float,
    fixed: FloatArray | float = 0.0,
) -> tuple[FloatArray, Optimum]:
    """The generator of highest likelihood that adds only `free` rates to the `fixed` ones."""
    exposure = np.where(statistics.exposure > 0, statistics.exposure, 1.0)[:, None]
    crude = np.where(free, statistics.seen / exposure, 0.0)
    if statistics.shortest_interval is None or not free.any():  # moves over years at risk
        generator = with_diagonal(crude) + fixed
        return generator, Optimum(crude[free], statistics.log_likelihood(generator), 0, True)

    # Snapshots miss the time after a move, so the crude rates are too low.
    totals = np.maximum(statistics.seen.sum(axis=1), 1e-300)
    leaving = (off_diagonal(statistics.seen).sum(axis=1) / totals).clip(max=0.9)
    crude /= exprel(np.log1p(-leaving))[:, None]
    if statistics.impossible(crude > 0).any() or (off_diagonal(statistics.seen)[~free] > 0).any():
        crude += 0.1 * statistics.typical_rate

    # A rate into a dead end that nobody reached can only be 0.
    useful = free & (statistics.seen.any(axis=0) | (free | (fixed > 0)).any(axis=1))
    family = FreeRates(useful, fixed)

    def objective(rates: FloatArray) -> Evaluation:
        return statistics.evaluate(*family.differentiate(rates), expected=False)

    def value_of(rates: FloatArray) -> float:
        return statistics.log_likelihood(family.differentiate(rates)[0])

    start = crude[useful]
    # Moves that were watched set a floor: their number over all the years that anyone was observed.
    floor = statistics.at_risk.moves[useful] / statistics.exposure.sum()
    bounds = floor, np.full_like(start, _MOST_MOVES / statistics.shortest_interval)
    reach = 20 * np.maximum(crude.sum(axis=1), statistics.typical_rate)[np.nonzero(useful)[0]]
    optimum = maximise(
        objective,
        start,
        bounds,
        max_iter=max_iter,
        tol=tol * statistics.size,
        max_step=reach,
        value_of=value_of if len(start) > _MANY_RATES else None,
    )
    generator = family.differentiate(optimum.parameters)[0]
    return generator, replace(optimum, parameters=generator[free])
