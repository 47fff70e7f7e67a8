"""Bounds on what a model gives, from its derivatives and its parameters' covariance."""

from dataclasses import dataclass, replace
from typing import Any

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

_WIDEST_LOG_ERROR = 2.0


@dataclass(frozen=True)
class Linearisation:
    """How a model's matrix moves with each parameter, and how uncertain the parameters are."""

    directions: FloatArray
    covariance: Covariance
    units: FloatArray
    """How far one more observed move would raise each parameter."""
    unknown: BoolArray
    """The rows about which the data says nothing."""
    smooth: bool = False
    """Whether each entry draws on many counts, so that its logarithm is nearly normal."""

    def bounds(self, values: FloatArray, slopes: FloatArray, level: float) -> FloatArray:
        """Bounds on quantities of 0 or more, given their derivatives along the first axis."""
        variance = self.covariance.variance(slopes)
        identified = np.isfinite(variance)
        variance = np.where(identified, variance, 0.0)
        unit = (slopes.T * self.units).T.max(axis=0, initial=0.0)
        bounds = count_bounds(values, variance, unit, level)
        if self.smooth:  # but a rate that has run to 0 has no logarithm to speak of
            most = (_WIDEST_LOG_ERROR * values) ** 2
            normal = log_bounds(values, np.minimum(variance, most), level)
            bounds = np.where(
                variance < most, normal, [bounds[0], np.maximum(bounds[1], normal[1])]
            )
        bounds[0, ~identified], bounds[1, ~identified] = 0.0, np.inf
        return np.where(slopes.any(axis=0), bounds, values)

    def probability_bounds(self, duals: FloatArray, level: float) -> FloatArray:
        """Bounds on dual matrices, worked out as hazards: -ln p to stay, and -ln(1 - p) to move."""
        values, slopes = duals[:, :, 0], duals[:, :, 1:].transpose(2, 0, 1, 3)
        stays = np.eye(values.shape[-1], dtype=bool)
        others = values @ (1.0 - stays)
        event, rest = np.where(stays, others, values), np.where(stays, values, others).clip(1e-100)
        hazards = -np.where(event < 0.5, np.log1p(-event.clip(max=0.5)), np.log(rest))
        bounds = self.bounds(hazards, np.where(stays, -slopes, slopes) / rest, level)
        return np.where(stays, np.exp(-bounds[::-1]), -np.expm1(-bounds))

    def stopped_at(self, state: Any, generator: FloatArray) -> tuple["Linearisation", FloatArray]:
        """The errors and the generator, if nobody left this state."""
        moving = np.arange(len(generator)) != state
        directions, unknown = self.directions * moving[:, None], self.unknown & moving
        return replace(self, directions=directions, unknown=unknown), generator * moving[:, None]

    def rate_bounds(self, generator: FloatArray, level: float) -> FloatArray:
        """Bounds on each entry of a generator."""
        signs = 1 - 2 * np.eye(len(generator))
        bounds = self.bounds(np.abs(generator), self.directions * signs, level)
        bounds[1, self.unknown] = np.inf
        return np.where(signs < 0, 0.0 - bounds[::-1], bounds)

    def matrix_bounds(self, generator: FloatArray, times: FloatArray, level: float) -> FloatArray:
        """Bounds on exp(Gt), as side × time × from × to."""
        bounds = self.probability_bounds(dual_exponential(generator, times, self.directions), level)
        # A move that needs two unseen steps has no derivative, so raise all rates to their bounds.
        rates = self.rate_bounds(generator, level)[1].clip(0.0, 1e3)
        if (indirect := (bounds[1] == 0) & reachable(rates > 0)).any():
            bounds[1][indirect] = dual_exponential(with_diagonal(rates), times)[:, :, 0][indirect]
        bounds[:, :, self.unknown] = np.reshape([0.0, 1.0], (2, 1, 1, 1))
        return bounds


def years_that_show(statistics: SufficientStatistics, generator: FloatArray) -> FloatArray:
    """From × to: the years at risk in which one more direct move would have been seen."""
    exits = -generator.diagonal()
    years = np.repeat(statistics.at_risk.years[:, None], len(exits), axis=1)
    # A snapshot shows a move only if the issuer makes no other before the next one.
    for pairs in statistics.sightings:
        first, length = exits[pairs.starts, None], pairs.lengths[:, None]
        shown = (
            length
            * np.exp(-np.minimum(first, exits) * length)
            * exprel(-np.abs(first - exits) * length)
        )
        np.add.at(years, pairs.starts, shown * pairs.outcomes.sum(axis=1, keepdims=True))
    return years


def linearise_free_rates(
    statistics: SufficientStatistics, generator: FloatArray, allowed: BoolArray
) -> Linearisation:
    """The errors of a rate for each allowed move."""
    free = estimable_rates(statistics, allowed) & (statistics.exposure > 0)[:, None]
    directions, years = rate_directions(free), years_that_show(statistics, generator)
    unknown = np.asarray(allowed.any(axis=1) & ~free.any(axis=1))
    covariance = Covariance.from_information(statistics.evaluate(generator, directions).information)
    return Linearisation(directions, covariance, 1 / years[free].clip(1e-30), unknown)


def linearise_tdst(statistics: SufficientStatistics, fit: TDSTFit) -> Linearisation:
    """The errors of TDST's log parameters."""
    generator, directions = fit.family.differentiate(fit.parameters)
    information = statistics.evaluate(generator, directions).information
    # In logs, a rate's information is the number of moves that it is expected to cause.
    units = 1 / information.diagonal().clip(1e-100)
    units[len(units) - fit.family.n_clock :] = 0.0
    covariance, unknown = Covariance.from_information(information), np.zeros(len(generator), bool)
    return Linearisation(directions, covariance, units, unknown, smooth=True)


def linearise_shares(seen: FloatArray, shares: FloatArray, states: States) -> Linearisation:
    """The multinomial errors of the shares that leave each state in one step."""
    sizes = seen.sum(axis=1)
    free = states.moves & (sizes > 0)[:, None]
    row, moved = np.nonzero(free)[0], shares[free]
    covariance = (np.diag(moved) - np.outer(moved, moved) * (row == row[:, None])) / sizes[row]
    unknown = states.transient & (sizes == 0)
    return Linearisation(rate_directions(free), Covariance(covariance), 1 / sizes[row], unknown)


def unseen_default_rates(
    statistics: SufficientStatistics, states: States, level: float
) -> dict[int, float]:
    """For each rating without a default, the upper Poisson bound on its rate.

    An empty rating is given the years at risk of the next worse one.
    """
    defaults, years, rates = (statistics.seen * states.defaults).sum(axis=1), 1e-3, {}
    for rating in reversed(range(states.n_ratings)):
        years = statistics.exposure[rating] or years
        if not defaults[rating]:
            rates[rating] = float(-np.log((1 - level) / 2) / years)
    return rates
