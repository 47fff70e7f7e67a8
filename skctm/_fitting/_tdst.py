"""TDST generators as a function of a parameter vector (Martin 2021, sections 1 and 2).

The parameters are the logs of the upgrade, downgrade and jump rates at the knots; then ln β if
there is a time change; then ln(1 - γ) if γ is free.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.matrix import (
    eigenbasis,
    is_well_scaled,
    time_changed,
    time_changed_by_eigenvalues,
    transitions_by_eigenvalues,
    with_diagonal,
)
from skctm.scale import LETTER, RatingScale, States, states_of

TIME_CHANGES = ("cmy", "gamma", "inverse_gaussian", None)
FIXED_GAMMA = {"gamma": 0.0, "inverse_gaussian": 0.5}
MAX_STEP = 2.0
_MOST_STATES = 64
_KINDS = ("upgrade", "downgrade", "jump")


class TDSTParameters(NamedTuple):
    """The paper's kept parameters. Each rate array has an entry for every rating."""

    up: FloatArray
    down: FloatArray
    jump: FloatArray
    beta: float
    gamma: float


def tridiagonal(up: FloatArray, down: FloatArray, jump: FloatArray) -> FloatArray:
    """The generator before the time change, default last. Rates may come stacked."""
    n = up.shape[-1]
    rates, rating = np.zeros((*up.shape[:-1], n + 1, n + 1)), np.arange(n)
    rates[..., rating[1:], rating[:-1]] = up[..., 1:]
    rates[..., rating, rating + 1] = down
    rates[..., rating, n] += jump
    return with_diagonal(rates)


def knot_positions(knots: Any, scale: RatingScale) -> IntArray:
    """Turn the `knots` argument into positions on the scale."""
    everywhere = np.arange(len(scale.ratings))
    if knots is None:
        return everywhere
    if isinstance(knots, str) and knots == "auto":
        ranks = states_of(scale).ranks or []
        letters = [i for i, rank in enumerate(ranks) if rank == LETTER[rank] and rank > 0]
        notched = any(rank != LETTER[rank] for rank in ranks[:-1])
        return np.array(letters) if notched and len(letters) > 1 else everywhere
    if not pd.api.types.is_list_like(knots) or not len(knots):
        raise ValueError(f'knots must be "auto", None or a list of ratings, not {knots!r}.')
    positions = np.unique(states_of(scale).positions(list(knots), "knots"))
    if not states_of(scale).is_rating(positions).all():
        raise ValueError(f"knots holds {scale.default!r}, but nobody leaves default. Remove it.")
    return positions


@dataclass(frozen=True)
class TDSTFamily:
    """One shape of model: its scale, time change, and the knots of each kind of rate."""

    scale: RatingScale
    time_change: str | None
    knots: tuple[list[int], list[int], list[int]]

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
        for movers in _movers(scale)[: 3 if jump_to_default else 2]:
            kept = np.unique(positions.clip(movers[0], movers[-1])) if len(movers) else movers
            if occupied is not None and not occupied[movers].all():
                informed = _interpolation(movers[occupied[movers]], kept).sum(axis=0) > 0
                kept = kept[informed] if informed.any() else kept[:1]
            chosen.append(kept.tolist())
        return _family(scale, time_change, *map(tuple, [*chosen, []][:3]))

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def n_down(self) -> int:
        """The number of ratings that can move down."""
        return len(_movers(self.scale)[1])

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return int(self.basis.shape[2]) + self.n_clock

    @cached_property
    def basis(self) -> FloatArray:
        """How each log rate (kind × rating) depends on the parameters at the knots."""
        basis = np.zeros((3, self.states.n_ratings, sum(map(len, self.knots))))
        first = 0
        for kind, (movers, knots) in enumerate(zip(_movers(self.scale), self.knots, strict=True)):
            basis[kind, movers, first : first + len(knots)] = _interpolation(movers, knots)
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
        n = self.states.n
        neighbours = tridiagonal(*self._present.astype(float))[:n, :n] > 0
        if self.time_change is None:
            return neighbours
        return np.asarray((neighbours.sum(axis=1) > 0)[:, None] & ~np.eye(n, dtype=bool))

    def unpack(self, parameters: FloatArray) -> TDSTParameters:
        """Interpolate the rates, and undo the logarithms."""
        n_rates = self.basis.shape[2]
        up, down, jump = np.exp(self.basis @ parameters[:n_rates]) * self._present
        if self.time_change is None:
            return TDSTParameters(up, down, jump, np.inf, 1.0)
        gamma = FIXED_GAMMA.get(self.time_change, 1 - float(np.exp(parameters[-1])))
        return TDSTParameters(up, down, jump, float(np.exp(parameters[n_rates])), gamma)

    def generator(self, unpacked: TDSTParameters) -> FloatArray:
        """The time-changed generator, to full relative accuracy."""
        generator = tridiagonal(unpacked.up, unpacked.down, unpacked.jump)
        if np.isfinite(unpacked.beta):
            generator = time_changed(generator, unpacked.beta, unpacked.gamma)[0]
        return generator[: self.states.n, : self.states.n]

    def table(self, parameters: FloatArray) -> pd.Series:
        """The paper's parameters at the knots, by name."""
        unpacked, ratings = self.unpack(parameters), self.scale.ratings
        values = {
            f"{kind} {ratings[knot]}": rates[knot]
            for kind, rates, knots in zip(_KINDS, unpacked[:3], self.knots, strict=False)
            for knot in knots
        }
        values |= dict([("beta", unpacked.beta), ("gamma", unpacked.gamma)][: self.n_clock])
        return pd.Series(values, dtype=float).rename_axis("parameter")

    def parameters_of(self, unpacked: TDSTParameters) -> FloatArray:
        """The inverse of `unpack`. A rate of 0 becomes one too small to matter."""
        rates = [kind[knots] for kind, knots in zip(unpacked[:3], self.knots, strict=True)]
        clock = [unpacked.beta, 1 - unpacked.gamma][: self.n_clock]
        return np.asarray(np.log(np.concatenate([*rates, clock]).clip(1e-100)))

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
        unpacked, size = self.unpack(parameters), self.states.n_ratings + 1
        inner, slopes = self.before_time_change(unpacked)
        n = self.states.n
        if self.time_change is None:
            return inner[:n, :n], slopes[:, :n, :n]
        stack = None
        if needed is not None:
            needed = needed if n == size else np.pad(needed, (0, 1))
            stack = time_changed_by_eigenvalues(
                inner, unpacked.beta, unpacked.gamma, slopes, needed
            )
        if stack is None:
            stack = time_changed(inner, unpacked.beta, unpacked.gamma, slopes)
        stack[-1] *= unpacked.gamma - 1
        return stack[0, :n, :n], stack[1 : 1 + len(parameters), :n, :n]

    def bounds(self, typical_rate: float) -> tuple[FloatArray, FloatArray]:
        """Limits so wide that beyond them the generator hardly changes."""
        n_rates, centre = self.basis.shape[2], np.log(typical_rate)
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
        if self.time_change is None:
            return logs
        gamma = FIXED_GAMMA.get(self.time_change, 0.6)
        clock = [np.log(rate * (1.2 - 1.3 * gamma)), np.log(1 - gamma)]
        return np.append(logs + 0.35, clock[: self.n_clock])

    def pseudo_counts(self, statistics: SufficientStatistics) -> FloatArray:
        """Half a move for each interpolated knot around which no move of its kind was seen.

        The likelihood has no maximum there: the knot's log rate falls without end, and takes the
        rates of the ratings around it to 0. One move is the smallest weight observed.
        """
        seen, moves = statistics.seen, self._moves(statistics)
        shared = np.count_nonzero(self.basis[:2], axis=(0, 1)) > 1
        unseen = shared & (np.tensordot(moves, self.basis[:2]) == 0)
        half = seen[seen > 0].min() / 2 if seen.any() else 0.0
        return np.append(half * unseen, np.zeros(self.n_clock))

    def _moves(self, statistics: SufficientStatistics) -> FloatArray:
        """Direction × rating: the moves that were seen."""
        moves = (statistics.seen * self.states.directions).sum(axis=2)
        return np.asarray(moves[:, self.states.ratings])

    def _evaluate_tables(
        self, statistics: SufficientStatistics, parameters: FloatArray
    ) -> Evaluation | None:
        """A short cut for matrices and regular snapshots, which never forms the generator."""
        if statistics.tables is None or self.scale.default is None:
            return None
        unpacked = self.unpack(parameters)
        inner, slopes = self.before_time_change(unpacked)
        if not is_well_scaled(inner):
            return None
        basis = eigenbasis(inner, unpacked.beta, unpacked.gamma, slopes)
        basis.cores[-1] *= unpacked.gamma - 1
        stack, noise = transitions_by_eigenvalues(basis, statistics.tables[0])
        return statistics.evaluate_tables(stack[: 1 + len(parameters)], noise)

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
        found = maximise(objective, start, bounds, max_iter=max_iter, tol=tol, max_step=MAX_STEP)
        return replace(found, value=found.value - float(pseudo_counts @ found.parameters))


@lru_cache(maxsize=64)
def _family(scale: RatingScale, time_change: str | None, *knots: tuple[int, ...]) -> TDSTFamily:
    """Refits share one family, and so its arrays."""
    return TDSTFamily(scale, time_change, (list(knots[0]), list(knots[1]), list(knots[2])))


def _movers(scale: RatingScale) -> list[IntArray]:
    """The ratings that can move up, move down, and jump past the next rating to default."""
    n = len(scale.ratings)
    return [np.arange(1, n), np.arange(n - (scale.default is None)), np.arange(n - 1)]


def _interpolation(states: IntArray, knots: Any) -> FloatArray:
    """Each state's weight on each knot: linear between knots, and flat beyond the outer ones."""
    weights = [np.interp(states, knots, unit) for unit in np.eye(len(knots))]
    return np.array(weights).reshape(len(knots), len(states)).T


class TDSTFit(NamedTuple):
    """One member of a family."""

    family: TDSTFamily
    parameters: FloatArray

    def to_state(self) -> dict[str, Any]:
        """What a saved model holds of it."""
        knots = dict(zip(_KINDS, self.family.knots, strict=True))
        clock = self.family.time_change
        return {"time_change": clock, "knots": knots, "log_parameters": self.parameters}

    @classmethod
    def from_state(cls, state: dict[str, Any], scale: RatingScale) -> "TDSTFit":
        """The inverse of `to_state`."""
        knots = (tuple(state["knots"][kind]) for kind in _KINDS)
        return cls(_family(scale, state["time_change"], *knots), state["log_parameters"])


class HasTDSTFit:
    """A model whose generator is a member of a TDST family."""

    _tdst: TDSTFit


def tdst_fit(model: HasTDSTFit) -> TDSTFit:
    """The family and parameters of a fitted model."""
    return model._tdst
