"""Generators in which each rating has three hidden regimes: calm, falling and rising.

G⁺ and G⁻ hold the upgrades and the downgrades of a base generator, with default among the
downgrades. Regime h moves by e^u(h) G⁺ + e^d(h) G⁻, with u = d = 0 when calm. A downgrade lands in
falling or else in calm, and an upgrade in rising or else in calm. Without a move, calm switches to
and from the other two. Exits are the same in every regime, and a cure lands in calm.

The *inner states* are the regimes of each rating in turn, and then the exits and default. The
parameters are the base's, and then those in `RegimeParameters`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import expit

from skctm._fitting._priors import Prior
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import with_diagonal
from skctm.scale import States

REGIMES = ("calm", "falling", "rising")
CALM, FALLING, RISING = range(len(REGIMES))


class _Parameter(NamedTuple):
    """A parameter's name, and the mean and deviation of its normal prior."""

    name: str
    mean: float
    deviation: float


# Without these priors, the fit runs to degenerate rates. The first eight parameters are logs, and
# the last two are logits.
_PARAMETERS = (
    _Parameter("falling: downgrades", 2.5, 1.0),
    _Parameter("falling: upgrades", -1.0, 1.0),
    _Parameter("rising: downgrades", -1.0, 1.0),
    _Parameter("rising: upgrades", 2.0, 1.0),
    _Parameter("calm to falling", np.log(0.1), 0.5),
    _Parameter("calm to rising", np.log(0.1), 0.5),
    _Parameter("falling to calm", np.log(0.4), 0.5),
    _Parameter("rising to calm", np.log(0.4), 0.5),
    _Parameter("lands in falling", 1.0, 0.5),
    _Parameter("lands in rising", 0.0, 0.5),
)
_MULTIPLES = slice(0, 4)
_SWITCHES = slice(4, 8)
_LANDINGS = slice(8, 10)
_WIDEST_LOG = 6.0  # from a prior's mean. Past it, rates are too stiff or too slow to tell apart
_SWITCHED = ((CALM, FALLING), (CALM, RISING), (FALLING, CALM), (RISING, CALM))


class RegimeParameters(NamedTuple):
    """The regimes' own parameters, as a vector of logs and logits."""

    values: FloatArray

    @staticmethod
    def prior() -> Prior:
        """Return their prior."""
        _, means, deviations = zip(*_PARAMETERS, strict=True)
        return Prior(np.array(means), np.array(deviations))

    @classmethod
    def bounds(cls, *, kept_apart: bool) -> tuple[FloatArray, FloatArray]:
        """Return their lower and upper limits.

        If `kept_apart`, falling at least doubles downgrades, and rising speeds no downgrade and
        slows no upgrade. Tables need that, since nothing in them says which regime is which.
        """
        lower = cls.prior().mean - _WIDEST_LOG
        upper = cls.prior().mean + _WIDEST_LOG
        if kept_apart:
            falling_down, _, rising_down, rising_up = range(_MULTIPLES.stop)
            lower[falling_down] = np.log(2)
            upper[rising_down] = 0.0
            lower[rising_up] = 0.0
        return lower, upper

    @classmethod
    def without_momentum(cls) -> "RegimeParameters":
        """Return the parameters at which all regimes move alike."""
        values = cls.prior().mean
        values[_MULTIPLES] = 0.0
        return cls(values)

    @property
    def natural(self) -> pd.Series:
        """The multiples, rates and probabilities that they stand for, by name."""
        values = np.append(np.exp(self.values[: _LANDINGS.start]), expit(self.values[_LANDINGS]))
        return pd.Series(values, [parameter.name for parameter in _PARAMETERS])

    @property
    def slopes(self) -> FloatArray:
        """The derivative of each of the `natural` values along its parameter."""
        slopes = self.natural.to_numpy(copy=True)
        slopes[_LANDINGS] *= 1 - slopes[_LANDINGS]
        return np.asarray(slopes)


class Base(Protocol):
    """A family of generators on the scale's own states."""

    @property
    def n_parameters(self) -> int:
        """The length of its parameter vector."""

    def differentiate(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the generator, and its derivatives as parameter × from × to."""


@dataclass(frozen=True)
class RegimeStates:
    """The inner states of a scale's ratings and regimes."""

    states: States

    @cached_property
    def shown_as(self) -> IntArray:
        """The state of the scale that each inner state shows as."""
        codes = np.arange(self.states.n)
        return codes.repeat(np.where(self.states.is_rating(codes), len(REGIMES), 1))

    @cached_property
    def shown(self) -> FloatArray:
        """Inner state × state: 1 where the inner state shows as that state."""
        return np.eye(self.states.n)[self.shown_as]

    @cached_property
    def regime(self) -> IntArray:
        """Each inner state's regime. An exit and default count as calm."""
        positions = np.arange(len(self.shown_as))
        return np.where(positions < self.n_rated, positions % len(REGIMES), CALM)

    @property
    def n_rated(self) -> int:
        """The number of inner states that show as ratings. They come first."""
        return self.states.n_ratings * len(REGIMES)

    @cached_property
    def inner(self) -> IntArray:
        """State × regime: the inner state. An exit or default has the same one in each."""
        first = np.searchsorted(self.shown_as, np.arange(self.states.n))
        is_rating = self.states.is_rating(np.arange(self.states.n))
        return np.asarray(first[:, None] + is_rating[:, None] * np.arange(len(REGIMES)))

    def widened(self, by_state: FloatArray | BoolArray) -> FloatArray:
        """Give each pair of inner states the entry of its states, along the last two axes."""
        return np.asarray(by_state[..., self.shown_as[:, None], self.shown_as])

    @cached_property
    def directions(self) -> BoolArray:
        """Direction × from × to, on the inner states: the moves up, and those down."""
        return self.widened(self.states.directions).astype(bool)


@dataclass(frozen=True)
class RegimeFamily(RegimeStates):
    """The generators on the inner states, as a function of the parameters."""

    base: Base

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return self.base.n_parameters + len(_PARAMETERS)

    def differentiate(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the generator, and its derivatives as parameter × from × to."""
        of_base, own = np.split(parameters, [self.base.n_parameters])
        generator, along_base = self.base.differentiate(of_base)
        factors, log_slopes = self._factors(own)
        moving = self.widened(generator) * factors
        along_own = moving * log_slopes
        along_own[_SWITCHES] = np.exp(own[_SWITCHES])[:, None, None] * self._switches

        rates = moving + along_own[_SWITCHES].sum(axis=0)
        directions = np.concatenate([self.widened(along_base) * factors, along_own])
        return with_diagonal(rates), with_diagonal(directions)

    def _factors(self, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what multiplies the base's rate of each inner move, and its log's derivatives."""
        log_slopes = np.zeros((len(_PARAMETERS), *self.directions.shape[1:]))
        log_slopes[_MULTIPLES] = self._sped_up
        factors = np.exp(np.tensordot(own[_MULTIPLES], self._sped_up, 1)) * self._can_land

        downgrades = self.widened(self.states.downgrades).astype(bool)
        upgrades, _ = self.directions
        kinds = ((downgrades, FALLING), (upgrades, RISING))
        for position, (is_kind, regime) in enumerate(kinds, _LANDINGS.start):
            chance = expit(own[position])
            lands_there = self.regime == regime
            factors *= np.where(is_kind, np.where(lands_there, chance, 1 - chance), 1.0)
            log_slopes[position] = is_kind * (lands_there - chance)
        return factors, log_slopes

    @cached_property
    def _sped_up(self) -> FloatArray:
        """Parameter × from × to: 1 for the moves that each of the `_MULTIPLES` scales."""
        up, down = self.directions
        starts_in = [(self.regime == regime)[:, None] for regime in (FALLING, RISING)]
        return np.array([start & moves for start in starts_in for moves in (down, up)], dtype=float)

    @cached_property
    def _can_land(self) -> BoolArray:
        """From × to: the inner moves between different states that can happen."""
        up, down = self.directions
        in_calm = self.widened(self.states.moves).astype(bool) & (self.regime == CALM)
        return np.asarray(in_calm | down & (self.regime == FALLING) | up & (self.regime == RISING))

    @cached_property
    def _switches(self) -> FloatArray:
        """Parameter × from × to: 1 for the changes of regime that each of `_SWITCHES` sets."""
        rated = self.inner[self.states.ratings]
        switches = np.zeros((len(_SWITCHED), *self._can_land.shape))
        for switch, (before, after) in zip(switches, _SWITCHED, strict=True):
            switch[rated[:, before], rated[:, after]] = 1.0
        return switches
