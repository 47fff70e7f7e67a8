"""Bounds on what a model gives, from its derivatives and its parameters' covariance.

Bounds are one array, with the lower and the upper side along its first axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from skctm._fitting._bounds import count_bounds, log_bounds
from skctm._fitting._covariance import Covariance
from skctm._fitting._free_rates import estimable_rates
from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._tdst_fit import TDSTFit
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import dual_exponential, rate_directions, reachable, with_diagonal
from skctm.scale import States

# A value whose logarithm has a larger standard error is treated as having run to 0.
_WIDEST_LOG_ERROR = 2.0
# Of a probability and its complement, the one below this has the more correct digits.
_EVEN_ODDS = 0.5
# Moves a year: stands for an infinite bound in an exponential.
_HIGHEST_RATE = 1e3
# The years at risk of an empty rating with no worse one to borrow from: next to none.
_YEARS_IF_EMPTY = 1e-3
# These stand for 0 in divisors.
_LEAST_PROBABILITY = 1e-100
_LEAST_MOVES = 1e-100
_LEAST_YEARS = 1e-30


@dataclass(frozen=True)
class Linearisation:
    """How a model's matrix moves with each parameter, and how uncertain the parameters are.

    `directions` holds the derivatives of the generator, or of the one-step matrix, as
    parameter × from × to.
    """

    directions: FloatArray
    covariance: Covariance
    units: FloatArray
    """How far one more observed move would raise each parameter."""
    unknown: BoolArray
    """A mask of the starting states about which the data says nothing."""
    smooth: bool = False
    """Whether each entry draws on many counts, so that its logarithm is nearly normal."""

    def bounds(self, values: FloatArray, derivatives: FloatArray, level: float) -> FloatArray:
        """Bound quantities of 0 or more, given `derivatives` with the parameters first.

        A quantity that the data does not identify gets 0 to infinity. One that depends on no
        parameter gets its own value on both sides.
        """
        variance = self.covariance.variance(derivatives)
        is_identified = np.isfinite(variance)
        variance = np.where(is_identified, variance, 0.0)

        rises_per_move = (derivatives.T * self.units).T
        largest_rise = rises_per_move.max(axis=0, initial=0.0)
        bounds = count_bounds(values, variance, largest_rise, level)
        if self.smooth:
            bounds = _normal_in_logs(values, variance, bounds, level)

        lower, upper = bounds
        lower = np.where(is_identified, lower, 0.0)
        upper = np.where(is_identified, upper, np.inf)
        is_estimated = derivatives.any(axis=0)
        return np.where(is_estimated, [lower, upper], values)

    def probability_bounds(self, duals: FloatArray, level: float) -> FloatArray:
        """Bound transition probabilities, and return side × time × from × to.

        `duals` is time × from × layer × to, where the layers are the probabilities and then their
        derivatives. The bounds are found for the hazards h = -ln(1 - q), whose derivatives are q' /
        (1 - q). Here q is the probability of the move or, on the diagonal, of any move.
        """
        probabilities = duals[:, :, 0]
        derivatives = duals[:, :, 1:].transpose(2, 0, 1, 3)
        stays = np.eye(probabilities.shape[-1], dtype=bool)

        # The other states are summed, since 1 - p would lose digits.
        complements = probabilities @ (1.0 - stays)
        event = np.where(stays, complements, probabilities)
        no_event = np.where(stays, probabilities, complements).clip(_LEAST_PROBABILITY)
        event_derivatives = np.where(stays, -derivatives, derivatives)

        log_if_rare = np.log1p(-event.clip(max=_EVEN_ODDS))
        hazards = -np.where(event < _EVEN_ODDS, log_if_rare, np.log(no_event))
        lower, upper = self.bounds(hazards, event_derivatives / no_event, level)

        staying = np.exp([-upper, -lower])
        moving = -np.expm1([-lower, -upper])
        return np.where(stays, staying, moving)

    def stopped_at(
        self, state: int | None, generator: FloatArray
    ) -> tuple["Linearisation", FloatArray]:
        """Return the linearisation and the generator with `state` made absorbing, unless None."""
        is_left = np.arange(len(generator)) != state
        directions = self.directions * is_left[:, None]
        stopped = replace(self, directions=directions, unknown=self.unknown & is_left)
        return stopped, generator * is_left[:, None]

    def rate_bounds(self, generator: FloatArray, level: float) -> FloatArray:
        """Bound each entry of a generator. On the diagonal, negate the total exit rate's bounds."""
        is_diagonal = np.eye(len(generator), dtype=bool)
        derivatives = np.where(is_diagonal, -self.directions, self.directions)
        lower, upper = self.bounds(np.abs(generator), derivatives, level)
        upper[self.unknown] = np.inf
        mirrored = [0.0 - upper, 0.0 - lower]  # a plain minus would show 0 as -0
        return np.where(is_diagonal, mirrored, [lower, upper])

    def matrix_bounds(self, generator: FloatArray, times: FloatArray, level: float) -> FloatArray:
        """Bounds on exp(Gt), as side × time × from × to."""
        duals = dual_exponential(generator, times, self.directions)
        lower, upper = self.probability_bounds(duals, level)

        # A move that needs two unseen steps has no derivative, so raise all rates to their bounds.
        _, upper_rates = self.rate_bounds(generator, level)
        upper_rates = upper_rates.clip(0.0, _HIGHEST_RATE)
        is_indirect = (upper == 0) & reachable(upper_rates > 0)
        if is_indirect.any():
            at_upper_rates = dual_exponential(with_diagonal(upper_rates), times)[:, :, 0]
            upper[is_indirect] = at_upper_rates[is_indirect]

        lower[:, self.unknown] = 0.0
        upper[:, self.unknown] = 1.0
        return np.array([lower, upper])


def _normal_in_logs(
    values: FloatArray, variance: FloatArray, of_counts: FloatArray, level: float
) -> FloatArray:
    """Return log-normal bounds, except for values too near 0 for their standard error.

    Those keep the bounds `of_counts`, from `count_bounds`, with the upper one raised if need be to
    the widest log-normal bound.
    """
    most_variance = (_WIDEST_LOG_ERROR * values) ** 2
    normal = log_bounds(values, np.minimum(variance, most_variance), level)
    lower, upper = of_counts
    upper = np.maximum(upper, normal[1])
    return np.where(variance < most_variance, normal, [lower, upper])


def years_that_show(statistics: SufficientStatistics, generator: FloatArray) -> FloatArray:
    """From × to: the years at risk in which one more direct move would have been seen.

    A snapshot shows a move only if the issuer makes no other before the next one. So between
    states that are left at the rates a and b, an interval of length t counts for

        ∫ exp(-a s) exp(-b (t - s)) ds = t · exp(-min(a, b) t) · exprel(-|a - b| t).
    """
    exit_rates = -generator.diagonal()
    years = np.repeat(statistics.at_risk.years[:, None], len(exit_rates), axis=1)
    for intervals in statistics.sightings:
        start_rates = exit_rates[intervals.starts, None]
        lengths = intervals.lengths[:, None]
        slower_rates = np.minimum(start_rates, exit_rates)
        rate_gaps = np.abs(start_rates - exit_rates)
        years_each = lengths * np.exp(-slower_rates * lengths) * exprel(-rate_gaps * lengths)
        n_intervals = intervals.outcomes.sum(axis=1, keepdims=True)
        np.add.at(years, intervals.starts, years_each * n_intervals)
    return years


def linearise_free_rates(
    statistics: SufficientStatistics, generator: FloatArray, allowed: BoolArray
) -> Linearisation:
    """Linearise a fit in which each `allowed` move (from × to) has a rate of its own."""
    is_occupied = statistics.exposure > 0
    free = estimable_rates(statistics, allowed) & is_occupied[:, None]
    directions = rate_directions(free)
    years = years_that_show(statistics, generator)[free]
    information = statistics.evaluate(generator, directions).information
    return Linearisation(
        directions,
        Covariance.from_information(information),
        units=1 / years.clip(_LEAST_YEARS),
        unknown=np.asarray(allowed.any(axis=1) & ~free.any(axis=1)),
    )


def linearise_tdst(statistics: SufficientStatistics, fit: TDSTFit) -> Linearisation:
    """Linearise a TDST fit in its log parameters."""
    generator, directions = fit.family.differentiate(fit.parameters)
    information = statistics.evaluate(generator, directions).information
    # In logs, a rate's information is the number of moves that it is expected to cause.
    expected_moves = information.diagonal().clip(_LEAST_MOVES)
    units = 1 / expected_moves
    n_rates = len(units) - fit.family.n_clock
    units[n_rates:] = 0.0  # the time change's parameters are not rates of moves
    return Linearisation(
        directions,
        Covariance.from_information(information),
        units,
        unknown=np.zeros(len(generator), dtype=bool),
        smooth=True,
    )


def linearise_shares(seen: FloatArray, shares: FloatArray, states: States) -> Linearisation:
    """The multinomial errors of the shares that leave each state in one step.

    The shares p of a row of N issuers have the covariance (diag(p) - p pᵀ) / N.
    """
    row_sizes = seen.sum(axis=1)
    is_occupied = row_sizes > 0
    free = states.moves & is_occupied[:, None]
    origins, _ = np.nonzero(free)
    free_shares = shares[free]
    n_issuers = row_sizes[origins]

    in_same_row = origins == origins[:, None]
    products = np.outer(free_shares, free_shares) * in_same_row
    covariance = (np.diag(free_shares) - products) / n_issuers
    return Linearisation(
        rate_directions(free),
        Covariance(covariance),
        units=1 / n_issuers,
        unknown=states.transient & (row_sizes == 0),
    )


def unseen_default_rates(
    statistics: SufficientStatistics, states: States, level: float
) -> dict[int, float]:
    """Map the code of each rating without a default to an upper bound on its default rate.

    This is the Poisson bound for a count of 0: -ln(tail) / years. An empty rating is given the
    years at risk of the nearest worse rating that has any.
    """
    tail = (1 - level) / 2
    n_defaults = (statistics.seen * states.defaults).sum(axis=1)
    years = _YEARS_IF_EMPTY
    rates = {}
    for rating in reversed(range(states.n_ratings)):
        if statistics.exposure[rating]:
            years = statistics.exposure[rating]
        if not n_defaults[rating]:
            rates[rating] = float(-np.log(tail) / years)
    return rates
