"""TDST generators as a function of a parameter vector (Martin 2021, sections 1 and 2).

The parameters are the logs of the rates of any exits and cures, which run beside the clock; then of
the upgrade, downgrade and jump rates at the knots; then ln β if there is a time change; then
ln(1 - γ) if γ is free.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from skctm._fitting._knots import interpolation, knot_positions, movers_of
from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._sideways import SidewaysRates
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import (
    eigenbasis,
    is_well_scaled,
    time_changed,
    time_changed_by_eigenvalues,
    transitions_by_eigenvalues,
    with_diagonal,
)
from skctm.scale import RatingScale, States, states_of

TIME_CHANGES = ("cmy", "gamma", "inverse_gaussian", None)
FIXED_GAMMA = {"gamma": 0.0, "inverse_gaussian": 0.5}
MAX_STEP = 2.0
_MOST_STATES = 64
# On random tables, a second peak was only found past this divergence for each observation.
_POOR_DIVERGENCE = 0.025
_NONE = np.zeros(0)
RATE_KINDS = ("upgrade", "downgrade", "jump")


class TDSTParameters(NamedTuple):
    """The paper's kept parameters. Each rate array has an entry for every rating."""

    up: FloatArray
    down: FloatArray
    jump: FloatArray
    beta: float
    gamma: float
    sideways: FloatArray = _NONE
    """The rates of exits and cures."""


def tridiagonal(up: FloatArray, down: FloatArray, jump: FloatArray) -> FloatArray:
    """The generator before the time change, default last. Rates may come stacked."""
    n = up.shape[-1]
    rates, rating = np.zeros((*up.shape[:-1], n + 1, n + 1)), np.arange(n)
    rates[..., rating[1:], rating[:-1]] = up[..., 1:]
    rates[..., rating, rating + 1] = down
    rates[..., rating, n] += jump
    return with_diagonal(rates)


@dataclass(frozen=True)
class TDSTFamily:
    """One shape of model: its scale, time change, and the knots of each kind of rate."""

    scale: RatingScale
    time_change: str | None
    knots: tuple[list[int], list[int], list[int]]
    sideways: SidewaysRates

    @classmethod
    def build(
        cls,
        scale: RatingScale,
        time_change: str | None,
        knots: Any,
        jump_to_default: bool = False,
        occupied: BoolArray | None = None,
    ) -> "TDSTFamily":
        """Place the knots, leaving out those on which no occupied rating depends."""
        if len(scale) > _MOST_STATES:
            raise ValueError(
                f"TDST takes at most {_MOST_STATES} states, not {len(scale)}. Use a coarser scale."
            )
        positions = knot_positions(knots, scale)
        chosen = []
        for movers in movers_of(scale)[: 3 if jump_to_default else 2]:
            kept = np.unique(positions.clip(movers[0], movers[-1])) if len(movers) else movers
            if occupied is not None and not occupied[movers].all():
                informed = interpolation(movers[occupied[movers]], kept).sum(axis=0) > 0
                kept = kept[informed] if informed.any() else kept[:1]
            chosen.append(kept.tolist())
        leaving = (
            () if occupied is None else tuple(SidewaysRates.rows_of(states_of(scale), occupied))
        )
        return shared_family(scale, time_change, leaving, *map(tuple, [*chosen, []][:3]))

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def n_down(self) -> int:
        """The number of ratings that can move down."""
        return len(movers_of(self.scale)[1])

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return len(self.sideways.cells) + int(self.basis.shape[2]) + self.n_clock

    @cached_property
    def basis(self) -> FloatArray:
        """How each log rate (kind × rating) depends on the parameters at the knots."""
        basis = np.zeros((3, self.states.n_ratings, sum(map(len, self.knots))))
        first = 0
        for kind, (movers, knots) in enumerate(zip(movers_of(self.scale), self.knots, strict=True)):
            basis[kind, movers, first : first + len(knots)] = interpolation(movers, knots)
            first += len(knots)
        return basis

    @cached_property
    def _present(self) -> BoolArray:
        return np.asarray(self.basis.any(axis=2))

    @cached_property
    def _units(self) -> tuple[IntArray, FloatArray]:
        """The cells of the flattened generator that rates reach, and their change with each."""
        n = self.states.n_ratings
        units = tridiagonal(*np.eye(3 * n).reshape(-1, 3, n).transpose(1, 0, 2)).reshape(3 * n, -1)
        cells = np.flatnonzero(units.any(axis=0))
        return cells, units[:, cells]

    @cached_property
    def _lifts(self) -> FloatArray:
        """Each rate's factor in H itself, then in its derivative along each parameter."""
        weights = self.basis.reshape(-1, self.basis.shape[2]).T
        return np.concatenate([np.ones_like(weights[:1]), weights])

    @property
    def n_clock(self) -> int:
        """The number of parameters in the time change."""
        return {None: 0, "cmy": 2}.get(self.time_change, 1)

    @cached_property
    def direct_moves(self) -> BoolArray:
        """The moves that have a rate above 0."""
        moves = tridiagonal(*self._present.astype(float)) > 0
        if self.time_change is not None:
            moves = moves.any(axis=1, keepdims=True) & ~np.eye(len(moves), dtype=bool)
        return np.asarray((self._placed(moves) > 0) | (self.sideways.directions > 0).any(axis=0))

    @cached_property
    def _inner(self) -> IntArray:
        """The states that the clock moves issuers between: the ratings, and any default."""
        return np.flatnonzero(~self.states.is_exit(np.arange(self.states.n)))

    def _placed(self, stack: Any) -> FloatArray:
        """Put matrices over the ratings and one absorbing state on the scale's own states."""
        n, inner = self.states.n, self._inner
        if len(inner) == n:
            return np.asarray(stack[..., :n, :n])
        placed = np.zeros((*stack.shape[:-2], n, n))
        placed[..., inner[:, None], inner] = stack[..., : len(inner), : len(inner)]
        return placed

    def unpack(self, parameters: FloatArray) -> TDSTParameters:
        """Interpolate the rates, and undo the logarithms."""
        n_sideways, n_rates = len(self.sideways.cells), self.basis.shape[2]
        sideways, logs = np.exp(parameters[:n_sideways]), parameters[n_sideways:]
        up, down, jump = np.exp(self.basis @ logs[:n_rates]) * self._present
        if self.time_change is None:
            return TDSTParameters(up, down, jump, np.inf, 1.0, sideways)
        gamma = FIXED_GAMMA.get(self.time_change, 1 - float(np.exp(logs[-1])))
        return TDSTParameters(up, down, jump, float(np.exp(logs[n_rates])), gamma, sideways)

    def generator(self, unpacked: TDSTParameters) -> FloatArray:
        """The time-changed generator, to full relative accuracy."""
        generator = tridiagonal(unpacked.up, unpacked.down, unpacked.jump)
        if np.isfinite(unpacked.beta):
            generator = time_changed(generator, unpacked.beta, unpacked.gamma)[0]
        return self._placed(generator) + np.tensordot(
            unpacked.sideways, self.sideways.directions, 1
        )

    def table(self, parameters: FloatArray) -> pd.Series:
        """The paper's parameters at the knots, by name."""
        unpacked, ratings = self.unpack(parameters), self.scale.ratings
        values = dict(zip(self.sideways.names, unpacked.sideways, strict=True)) | {
            f"{kind} {ratings[knot]}": rates[knot]
            for kind, rates, knots in zip(RATE_KINDS, unpacked[:3], self.knots, strict=False)
            for knot in knots
        }
        values |= dict([("beta", unpacked.beta), ("gamma", unpacked.gamma)][: self.n_clock])
        return pd.Series(values, dtype=float).rename_axis("parameter")

    def parameters_of(self, unpacked: TDSTParameters) -> FloatArray:
        """The inverse of `unpack`. A rate of 0 becomes one too small to matter."""
        rates = [kind[knots] for kind, knots in zip(unpacked[:3], self.knots, strict=True)]
        clock = [unpacked.beta, 1 - unpacked.gamma][: self.n_clock]
        return np.asarray(np.log(np.concatenate([unpacked.sideways, *rates, clock]).clip(1e-100)))

    def before_time_change(self, unpacked: TDSTParameters) -> tuple[FloatArray, FloatArray]:
        """H, with an absorbing state last, and its derivative along each log rate at a knot."""
        rates, size = np.concatenate(unpacked[:3]), self.states.n_ratings + 1
        stack = np.zeros((len(self._lifts), size * size))
        cells, units = self._units
        stack[:, cells] = (self._lifts * rates) @ units
        return stack[0].reshape(size, size), stack[1:].reshape(-1, size, size)

    def differentiate(
        self, parameters: FloatArray, needed: BoolArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The generator, and its derivative along each parameter.

        If only some rates are `needed` to full relative accuracy, a faster route is tried first.
        """
        unpacked = self.unpack(parameters)
        inner, slopes = self.before_time_change(unpacked)
        clock, stack = (unpacked.beta, unpacked.gamma), None
        if self.time_change is None:
            stack = np.concatenate([inner[None], slopes])
        else:
            if needed is not None:
                exact = np.zeros(inner.shape, dtype=bool)
                exact[: len(self._inner), : len(self._inner)] = needed[self._inner][:, self._inner]
                stack = time_changed_by_eigenvalues(inner, *clock, slopes, exact)
            if stack is None:
                stack = time_changed(inner, *clock, slopes)
            stack[-1] *= unpacked.gamma - 1
        stack = self._placed(stack[: 1 + len(slopes) + self.n_clock])
        if not len(unpacked.sideways):
            return stack[0], stack[1:]
        sideways = unpacked.sideways[:, None, None] * self.sideways.directions
        return stack[0] + sideways.sum(axis=0), np.concatenate([sideways, stack[1:]])

    def bounds(self, typical_rate: float) -> tuple[FloatArray, FloatArray]:
        """Limits so wide that beyond them the generator hardly changes."""
        n_rates, centre = self.n_parameters - self.n_clock, np.log(typical_rate)
        limits = [(centre - 30, centre + 12)] * n_rates + [(centre - 16, centre + 16), (-14, 5)]
        lower, upper = np.array(limits[: n_rates + self.n_clock]).T
        return lower, upper

    def start(self, statistics: SufficientStatistics) -> FloatArray:
        """A first guess from the crude rates of leaving each rating, up and down."""
        n, rate = self.states.n_ratings, statistics.typical_rate
        exposure, defaults = statistics.exposure[:n], statistics.seen * self.states.defaults
        moves = np.vstack([self._moves(statistics), defaults.sum(axis=1)[:n] / 2])
        # A little of the pooled rate keeps thin ratings near the others.
        pooled = 0.002 * exposure.sum() / n
        shares = np.array([[0.5], [0.5], [1e-3]])
        crude = np.log((moves + pooled * rate * shares) / (exposure + pooled))
        root = np.sqrt(moves + pooled * rate).reshape(-1, 1)
        design = self.basis.reshape(3 * n, -1) * root
        logs = np.linalg.solve(design.T @ design, design.T @ (crude.ravel() * root[:, 0]))
        sideways = self.sideways.start(statistics)
        if self.time_change is None:
            return np.append(sideways, logs)
        gamma = FIXED_GAMMA.get(self.time_change, 0.6)
        clock = [np.log(rate * (1.2 - 1.3 * gamma)), np.log(1 - gamma)]
        return np.concatenate([sideways, logs + 0.35, clock[: self.n_clock]])

    def pseudo_counts(self, statistics: SufficientStatistics) -> FloatArray:
        """Half a move for each interpolated knot around which no move of its kind was seen.

        The likelihood has no maximum there: the knot's log rate falls without end, and takes the
        rates of the ratings around it to 0. One move is the smallest weight observed.
        """
        seen, moves = statistics.seen, self._moves(statistics)
        shared = np.count_nonzero(self.basis[:2], axis=(0, 1)) > 1
        unseen = shared & (np.tensordot(moves, self.basis[:2]) == 0)
        half = seen[seen > 0].min() / 2 if seen.any() else 0.0
        return np.concatenate(
            [np.zeros(len(self.sideways.cells)), half * unseen, np.zeros(self.n_clock)]
        )

    def _moves(self, statistics: SufficientStatistics) -> FloatArray:
        """Direction × rating: the moves that were seen."""
        moves = (statistics.seen * self.states.directions).sum(axis=2)
        return np.asarray(moves[:, self.states.ratings])

    def _evaluate_tables(
        self, statistics: SufficientStatistics, parameters: FloatArray
    ) -> Evaluation | None:
        """A short cut for matrices and regular snapshots, which never forms the generator."""
        if (
            self.scale.default is None
            or self.scale.exits
            or self.scale.cures
            or statistics.tables is None
        ):
            return None
        unpacked = self.unpack(parameters)
        inner, slopes = self.before_time_change(unpacked)
        if not is_well_scaled(inner):
            return None
        basis = eigenbasis(inner, unpacked.beta, unpacked.gamma, slopes)
        basis.cores[-1] *= unpacked.gamma - 1
        stack, noise = transitions_by_eigenvalues(basis, statistics.tables[0])
        return statistics.evaluate_tables(stack[: 1 + len(parameters)], noise)

    def _fits_badly(
        self, statistics: SufficientStatistics, found: Optimum, upper: FloatArray
    ) -> bool:
        """Whether γ ran to its limit, or the fit is far from a table's own frequencies."""
        if self.n_clock == 2 and found.parameters[-1] == upper[-1]:
            return True
        if statistics.tables is None:
            return False
        _, counts, totals = statistics.tables
        saturated = xlogy(counts, counts / totals.clip(1e-300)).sum()
        return bool(saturated - found.value > _POOR_DIVERGENCE * statistics.size)

    def fit(self, statistics: SufficientStatistics, max_iter: int, tol: float) -> Optimum:
        """Maximise the likelihood, which on a matrix minimises Martin's equation 5."""
        needed, pseudo_counts = statistics.seen > 0, self.pseudo_counts(statistics)

        def objective(parameters: FloatArray) -> Evaluation:
            found = self._evaluate_tables(statistics, parameters)
            value, gradient, information = found or statistics.evaluate(
                *self.differentiate(parameters, needed)
            )
            return Evaluation(
                value + float(pseudo_counts @ parameters), gradient + pseudo_counts, information
            )

        start, bounds = self.start(statistics), self.bounds(statistics.typical_rate)
        tol *= statistics.size
        climb = partial(maximise, objective, max_iter=max_iter, tol=tol, max_step=MAX_STEP)
        found = climb(start, bounds)
        if self.n_clock and self._fits_badly(statistics, found, bounds[1]):
            start[-self.n_clock] -= 3  # a clock with longer jumps, where a rival peak tends to be
            second = climb(start, bounds)
            found = second if second.value > found.value + 1e-6 * statistics.size else found
        return replace(found, value=found.value - float(pseudo_counts @ found.parameters))


@lru_cache(maxsize=64)
def shared_family(
    scale: RatingScale, time_change: str | None, leaving: tuple[int, ...], *knots: tuple[int, ...]
) -> TDSTFamily:
    """Refits share one family, and so its arrays."""
    up, down, jump = map(list, knots)
    return TDSTFamily(
        scale, time_change, (up, down, jump), SidewaysRates(states_of(scale), leaving)
    )
