"""TDST generators as a function of a parameter vector (Martin 2021, sections 1 and 2).

A generator H, which moves issuers by one rating or to default, runs on a random clock. That gives
the generator φ(H) of Martin's equation 3, where φ has the parameters β and γ.

The parameters are the logs of the rates of any exits and cures, which run beside the clock; then of
the upgrade, downgrade and jump rates at the knots; then ln β if there is a time change; then
ln(1 - γ) if γ is free.

A *knot* is a rating whose rate is a parameter. The other ratings' log rates are interpolated
between the knots. Exits and cures are called *sideways* moves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting._knots import interpolation, movers_of
from skctm._fitting._sideways import SidewaysRates
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import (
    time_changed,
    time_changed_by_eigenvalues,
    with_diagonal,
)
from skctm.scale import RatingScale, States, states_of

TIME_CHANGES = ("cmy", "gamma", "inverse_gaussian", None)
FIXED_GAMMA = {"gamma": 0.0, "inverse_gaussian": 0.5}
RATE_KINDS = ("upgrade", "downgrade", "jump")
_NO_RATES = np.zeros(0)
_LEAST_RATE = 1e-100  # stands for 0 in a logarithm


class TDSTParameters(NamedTuple):
    """The paper's parameters. Each rate array has an entry for every rating."""

    up: FloatArray
    down: FloatArray
    jump: FloatArray
    beta: float
    gamma: float
    sideways: FloatArray = _NO_RATES
    """The rates of exits and cures."""

    @property
    def rates(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The rates of H, in the order of `RATE_KINDS`."""
        return self.up, self.down, self.jump


def tridiagonal(up: FloatArray, down: FloatArray, jump: FloatArray) -> FloatArray:
    """Build H, the generator before the time change, with default last.

    Each array of rates has the ratings on its last axis. Any leading axes are kept in the result.
    """
    *stack_shape, n_ratings = up.shape
    ratings = np.arange(n_ratings)
    default = n_ratings
    rates = np.zeros((*stack_shape, n_ratings + 1, n_ratings + 1))
    rates[..., ratings[1:], ratings[:-1]] = up[..., 1:]
    rates[..., ratings, ratings + 1] = down
    rates[..., ratings, default] += jump
    return with_diagonal(rates)


@dataclass(frozen=True)
class TDSTGenerators:
    """One shape of model: its scale, time change, and the knots of each kind of rate."""

    scale: RatingScale
    time_change: str | None
    knots: tuple[list[int], list[int], list[int]]
    sideways: SidewaysRates

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def n_down(self) -> int:
        """The number of ratings that can move down."""
        return len(movers_of(self.scale).down)

    @property
    def n_sideways(self) -> int:
        """The number of rates of exits and cures."""
        return len(self.sideways.cells)

    @property
    def n_knots(self) -> int:
        """The number of rates at knots, of all kinds."""
        return sum(map(len, self.knots))

    @property
    def n_clock(self) -> int:
        """The number of parameters in the time change: none, β alone, or β and γ."""
        if self.time_change is None:
            return 0
        return 2 if self.time_change == "cmy" else 1

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return self.n_sideways + self.n_knots + self.n_clock

    @cached_property
    def basis(self) -> FloatArray:
        """Kind × rating × knot: how each log rate depends on the parameters at the knots."""
        basis = np.zeros((len(RATE_KINDS), self.states.n_ratings, self.n_knots))
        first = 0
        for kind, movers in enumerate(movers_of(self.scale)):
            knots = self.knots[kind]
            stop = first + len(knots)
            basis[kind, movers, first:stop] = interpolation(movers, knots)
            first = stop
        return basis

    @cached_property
    def direct_moves(self) -> BoolArray:
        """From × to: a mask of the moves that have a rate above 0."""
        up, down, jump = self._has_rate.astype(float)
        on_clock = tridiagonal(up, down, jump) > 0
        if self.time_change is not None:  # a jump of the clock can take an issuer anywhere
            can_move = on_clock.any(axis=1, keepdims=True)
            on_clock = can_move & ~np.eye(len(on_clock), dtype=bool)
        beside_clock = (self.sideways.directions > 0).any(axis=0)
        return np.asarray((self._on_all_states(on_clock) > 0) | beside_clock)

    def unpack(self, parameters: FloatArray) -> TDSTParameters:
        """Turn the vector of log parameters into β, γ and the rates of every rating."""
        first_knot = self.n_sideways
        first_clock = first_knot + self.n_knots
        sideways = np.exp(parameters[:first_knot])
        log_rates = self.basis @ parameters[first_knot:first_clock]
        up, down, jump = np.exp(log_rates) * self._has_rate
        if self.time_change is None:
            return TDSTParameters(up, down, jump, beta=np.inf, gamma=1.0, sideways=sideways)

        beta = float(np.exp(parameters[first_clock]))
        if self.time_change in FIXED_GAMMA:
            gamma = FIXED_GAMMA[self.time_change]
        else:
            gamma = 1 - float(np.exp(parameters[-1]))
        return TDSTParameters(up, down, jump, beta, gamma, sideways)

    def parameters_of(self, unpacked: TDSTParameters) -> FloatArray:
        """The inverse of `unpack`. A rate of 0 becomes one too small to matter."""
        at_knots = [rates[knots] for rates, knots in zip(unpacked.rates, self.knots, strict=True)]
        clock = [unpacked.beta, 1 - unpacked.gamma]
        values = np.concatenate([unpacked.sideways, *at_knots, clock[: self.n_clock]])
        return np.asarray(np.log(values.clip(_LEAST_RATE)))

    def table(self, parameters: FloatArray) -> pd.Series:
        """The paper's parameters at the knots, by name."""
        unpacked = self.unpack(parameters)
        values = dict(zip(self.sideways.names, unpacked.sideways, strict=True))
        for kind, rates, knots in zip(RATE_KINDS, unpacked.rates, self.knots, strict=True):
            for knot in knots:
                values[f"{kind} {self.scale.ratings[knot]}"] = rates[knot]
        clock = [("beta", unpacked.beta), ("gamma", unpacked.gamma)]
        values.update(clock[: self.n_clock])
        return pd.Series(values, dtype=float).rename_axis("parameter")

    def generator(self, unpacked: TDSTParameters) -> FloatArray:
        """φ(H) plus the exits and cures, to full relative accuracy."""
        on_clock = tridiagonal(*unpacked.rates)
        if np.isfinite(unpacked.beta):
            on_clock = time_changed(on_clock, unpacked.beta, unpacked.gamma)[0]
        beside_clock = np.tensordot(unpacked.sideways, self.sideways.directions, 1)
        return self._on_all_states(on_clock) + beside_clock

    def before_time_change(self, unpacked: TDSTParameters) -> tuple[FloatArray, FloatArray]:
        """Return H, and its derivatives along the log rates at the knots (knot × from × to).

        H covers the ratings and one last, absorbing state, even on a scale that has no default.
        """
        size = self.states.n_ratings + 1
        rates = np.concatenate(unpacked.rates)
        cells, change_per_rate = self._change_per_rate
        flat = np.zeros((len(self._rate_weights), size * size))
        flat[:, cells] = (self._rate_weights * rates) @ change_per_rate
        stack = flat.reshape(-1, size, size)
        return stack[0], stack[1:]

    def differentiate(
        self, parameters: FloatArray, needed: BoolArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the generator, and its derivatives as parameter × from × to.

        `needed` is a from × to mask of the rates that must have full relative accuracy. If it is
        given, a faster route by eigenvalues is tried first. If it is None, all rates must.
        """
        unpacked = self.unpack(parameters)
        stack = self._on_all_states(self._after_time_change(unpacked, needed))
        generator = stack[0]
        derivatives = stack[1:]
        if not self.n_sideways:
            return generator, derivatives
        # Along its own logarithm, the derivative of a rate's part is that part.
        sideways = unpacked.sideways[:, None, None] * self.sideways.directions
        return generator + sideways.sum(axis=0), np.concatenate([sideways, derivatives])

    def _after_time_change(self, unpacked: TDSTParameters, needed: BoolArray | None) -> FloatArray:
        """φ(H), stacked above its derivatives along the knots' and the clock's parameters."""
        inner, derivatives = self.before_time_change(unpacked)
        if self.time_change is None:
            return np.concatenate([inner[None], derivatives])

        beta = unpacked.beta
        gamma = unpacked.gamma
        stack = None
        if needed is not None:
            n_inner = len(self._clock_states)
            exact = np.zeros(inner.shape, dtype=bool)
            exact[:n_inner, :n_inner] = needed[self._clock_states][:, self._clock_states]
            stack = time_changed_by_eigenvalues(inner, beta, gamma, derivatives, exact)
        if stack is None:
            stack = time_changed(inner, beta, gamma, derivatives)
        stack[-1] *= gamma - 1  # from along γ to along ln(1 - γ)
        return stack[: 1 + len(derivatives) + self.n_clock]

    @cached_property
    def _has_rate(self) -> BoolArray:
        """Kind × rating: whether the rating has a rate of that kind."""
        return np.asarray(self.basis.any(axis=2))

    @cached_property
    def _change_per_rate(self) -> tuple[IntArray, FloatArray]:
        """The positions in the flattened H that any rate affects, and H's derivatives there.

        The derivatives are rate × position, with the rates ordered by kind and then by rating.
        """
        n_ratings = self.states.n_ratings
        n_rates = len(RATE_KINDS) * n_ratings
        one_rate_each = np.eye(n_rates).reshape(n_rates, len(RATE_KINDS), n_ratings)
        up, down, jump = one_rate_each.transpose(1, 0, 2)
        change_per_rate = tridiagonal(up, down, jump).reshape(n_rates, -1)
        cells = np.flatnonzero(change_per_rate.any(axis=0))
        return cells, change_per_rate[:, cells]

    @cached_property
    def _rate_weights(self) -> FloatArray:
        """(1 + knot) × rate: each rate's weight in H (always 1), then in each derivative."""
        in_derivatives = self.basis.reshape(-1, self.n_knots).T
        in_generator = np.ones_like(in_derivatives[:1])
        return np.concatenate([in_generator, in_derivatives])

    @cached_property
    def _clock_states(self) -> IntArray:
        """The states that the clock moves issuers between: the ratings, and any default."""
        is_exit = self.states.is_exit(np.arange(self.states.n))
        return np.flatnonzero(~is_exit)

    def _on_all_states(self, stack: FloatArray | BoolArray) -> FloatArray:
        """Re-index matrices from the states of H to those of the scale.

        Exits get rows and columns of 0. H's absorbing state is dropped if the scale has no default.
        """
        n_states = self.states.n
        inner = self._clock_states
        n_inner = len(inner)
        matrices = stack[..., :n_inner, :n_inner]
        if n_inner == n_states:
            return np.asarray(matrices)
        placed = np.zeros((*stack.shape[:-2], n_states, n_states))
        placed[..., inner[:, None], inner] = matrices
        return placed
