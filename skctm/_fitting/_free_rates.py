"""The family in which each allowed rate is a parameter of its own, and its fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._utils import TINY, BoolArray, FloatArray
from skctm.matrix import off_diagonal, rate_directions, with_diagonal

# Where nobody stays in a rating the likelihood rises without end, so rates stop at this many moves
# in the shortest interval.
_MOST_MOVES = 200.0
# Past this many rates, the likelihood costs next to nothing beside its derivatives.
_MANY_RATES = 200
# One step may change a rate by this many times its row's starting total, or the typical rate.
_LONGEST_STEP = 20
# The first guess takes at most this share to leave a rating: if all did, it would be infinite.
_MOST_LEAVING = 0.9
# Where moves need routes that nobody was seen to take, each rate starts higher by this share of
# the typical rate.
_OPENING_SHARE = 0.1


@dataclass(frozen=True)
class FreeRates:
    """Generators that add a rate for each `free` move to the `fixed` rates."""

    free: BoolArray
    fixed: FloatArray | float = 0.0

    @cached_property
    def directions(self) -> FloatArray:
        """The generator's derivative along each rate."""
        return rate_directions(self.free)

    def generator(self, rates: FloatArray) -> FloatArray:
        """The generator that has these free rates."""
        return np.tensordot(rates, self.directions, 1) + self.fixed


def estimable_rates(statistics: SufficientStatistics, allowed: BoolArray) -> BoolArray:
    """Return the from × to mask of the `allowed` rates that are to be fitted.

    These are the rates out of states with time at risk. If those alone cannot produce every
    observed move, all the allowed rates are returned.
    """
    is_occupied = statistics.exposure > 0
    from_occupied = allowed & is_occupied[:, None]
    if statistics.impossible(from_occupied).any():
        return allowed
    return from_occupied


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

    Return the generator and the optimum, as `fit_free_rates` does.
    """
    shrunk = with_prior(statistics, free, prior, strength)
    is_fixed_row = ~free.any(axis=1, keepdims=True)
    fixed = with_diagonal(prior * is_fixed_row)
    generator, optimum = fit_free_rates(shrunk, free, max_iter, tol, fixed)
    return generator, replace(optimum, value=statistics.log_likelihood(generator))


def with_prior(
    statistics: SufficientStatistics, free: BoolArray, prior: FloatArray, strength: float
) -> SufficientStatistics:
    """Add a prior as data: `strength` years in each row with a free rate, at `prior`'s rates."""
    moves = strength * prior * free
    years = np.where(free.any(axis=1), strength, 0.0)
    return statistics.plus_events(moves, years)


def fit_free_rates(
    statistics: SufficientStatistics,
    free: BoolArray,
    max_iter: int,
    tol: float,
    fixed: FloatArray | float = 0.0,
) -> tuple[FloatArray, Optimum]:
    """Maximise the likelihood over the rates marked in `free`, which add to the `fixed` ones.

    Return the generator and the optimum, whose parameters are the free rates, row by row. `tol` is
    per observation.
    """
    crude = _crude_rates(statistics, free)
    shortest_interval = statistics.shortest_interval
    if shortest_interval is None or not free.any():  # then the crude rates are the maximum
        generator = with_diagonal(crude) + fixed
        value = statistics.log_likelihood(generator)
        return generator, Optimum(crude[free], value, n_iter=0, converged=True)

    # A rate into a dead end that nobody reached can only be 0.
    was_reached = statistics.seen.any(axis=0)
    can_be_left = (free | (fixed > 0)).any(axis=1)
    family = FreeRates(free & (was_reached | can_be_left), fixed)

    guess = _first_guess(statistics, free, crude)
    optimum = _search(statistics, family, guess, shortest_interval, max_iter, tol)
    generator = family.generator(optimum.parameters)
    return generator, replace(optimum, parameters=generator[free])


def _crude_rates(statistics: SufficientStatistics, free: BoolArray) -> FloatArray:
    """Divide the moves seen by the years at risk, as from × to, with 0 outside `free`."""
    years = np.where(statistics.exposure > 0, statistics.exposure, 1.0)
    return np.where(free, statistics.seen / years[:, None], 0.0)


def _first_guess(
    statistics: SufficientStatistics, free: BoolArray, crude: FloatArray
) -> FloatArray:
    """Raise the crude rates, which are too low since snapshots miss the time after a move.

    If the share p leaves at a steady rate, the share p / -ln(1 - p) of the time is spent at risk.
    """
    moves = off_diagonal(statistics.seen)
    totals = np.maximum(statistics.seen.sum(axis=1), TINY)
    share_leaving = (moves.sum(axis=1) / totals).clip(max=_MOST_LEAVING)
    share_at_risk = exprel(np.log1p(-share_leaving))
    guess: FloatArray = crude / share_at_risk[:, None]

    has_indirect_moves = (moves[~free] > 0).any()
    if statistics.impossible(guess > 0).any() or has_indirect_moves:
        guess += _OPENING_SHARE * statistics.typical_rate
    return guess


def _search(
    statistics: SufficientStatistics,
    family: FreeRates,
    guess: FloatArray,
    shortest_interval: float,
    max_iter: int,
    tol: float,
) -> Optimum:
    """Maximise the likelihood over the family's rates, from a guess that is from × to."""

    def objective(rates: FloatArray) -> Evaluation:
        return statistics.evaluate(family.generator(rates), family.directions, expected=False)

    def value_of(rates: FloatArray) -> float:
        return statistics.log_likelihood(family.generator(rates))

    start = guess[family.free]
    # Moves that were watched set a floor: their number over all the years that anyone was observed.
    lower = statistics.at_risk.moves[family.free] / statistics.exposure.sum()
    upper = np.full_like(start, _MOST_MOVES / shortest_interval)
    row_totals = np.maximum(guess.sum(axis=1), statistics.typical_rate)
    origins, _ = np.nonzero(family.free)
    return maximise(
        objective,
        start,
        (lower, upper),
        max_iter=max_iter,
        tol=tol * statistics.size,
        max_step=_LONGEST_STEP * row_totals[origins],
        value_of=value_of if len(start) > _MANY_RATES else None,
    )
