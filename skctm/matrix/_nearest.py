"""Valid matrices whose exponential or power is nearest to a target.

The searches move a generator's off-diagonal rates. A *dual matrix* holds a matrix and its
derivatives, as from × (1 + directions) × to. A *program* is a linear program.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import Bounds, OptimizeResult, linprog, minimize, nnls

from skctm._utils import BoolArray, FloatArray, one_thread
from skctm.matrix._checks import rate_directions, with_diagonal
from skctm.matrix._exponential import dual_exponential, dual_power

_MOST_EXIT_RATE = 100.0  # keeps the search finite; the chance of staying, exp(-100), is nil

_MAX_PROGRAMS = 40
# The work allowed for linear programs, in pivots times entries. It is about a second's worth.
_BUDGET = 1e8
_SETUP_PIVOTS = 20  # what the derivatives and the solver's start are charged as
_OUT_OF_PIVOTS = 1  # linprog's status
_EXACT_DISTANCE = 1e-13  # an L1 distance this small is rounding
_LEAST_DERIVATIVE = 1e-8  # smaller ones are dropped, to keep the program sparse
_LEAST_GAIN = 1e-6  # the programs stop when one promises less than this share of the distance
_FIRST_RADIUS = 10  # of the trust region, as a multiple of the largest residual

# `_by_smoothing`: its stages, the evaluations in each, and the factor by which each shrinks ε.
_SMOOTHINGS = 7
_EVALUATIONS_PER_STAGE = 200
_NARROWING = 0.3
_LEAST_DISTANCE = 1e-14  # keeps ε above 0

_POLISH_STEPS = 12
_EXACT_ENTRY = 1e-15  # an entry's error this small is rounding
# A polish gives up when its error is this multiple of the least so far. With many rates a step
# is costly, and a polish that starts slowly seldom converges, so each step must halve the error.
_PATIENCE = 10.0
_PATIENCE_WITH_MANY_RATES = 0.5
_MANY_RATES = 400
_PULL = 1e-11  # a slight pull to the current rates fixes any that the target does not determine
_ITERATIONS_PER_RATE = 20


class _Map(NamedTuple):
    """A function of a generator, and the limits of the search for its nearest value."""

    plain: Callable[[FloatArray], FloatArray]
    """The function itself. It must be a power series, as `_pull_back` gives it block matrices."""
    dual: Callable[[FloatArray, FloatArray], FloatArray]
    """From a generator and directions to the function's value and derivatives, as a dual matrix."""
    most_exit_rate: float
    budget: float = _BUDGET


class _Linearised(NamedTuple):
    """A `_Map` linearised at one generator.

    `residual` is the target minus the map's value, flattened. `jacobian` holds the value's
    derivatives, as entry × rate.
    """

    residual: FloatArray
    jacobian: FloatArray

    @classmethod
    def of(cls, dual: FloatArray, target: FloatArray) -> Self:
        residual = (target - dual[:, 0]).ravel()
        jacobian = dual[:, 1:].transpose(0, 2, 1).reshape(target.size, -1)
        return cls(residual, jacobian)

    @property
    def distance(self) -> float:
        return float(np.abs(self.residual).sum())

    @property
    def largest_residual(self) -> float:
        return float(np.abs(self.residual).max())


def nearest_generator(target: FloatArray, start: FloatArray) -> FloatArray:
    """The generator, near `start`, whose exponential is nearest in L1."""
    return _minimise_l1(target, start, _Map(expm, _dual_expm, _MOST_EXIT_RATE))


def nearest_root(target: FloatArray, start: FloatArray, n: int, effort: float) -> FloatArray:
    """The transition matrix X, near `start`, whose n-th power is nearest in L1.

    The search is over n(X - I), which is on the scale of a generator whatever n is.

    `effort` multiplies the work allowed for linear programs.
    """
    identity = np.eye(len(target))

    def plain(generator: FloatArray) -> FloatArray:
        return np.linalg.matrix_power(np.eye(len(generator)) + generator / n, n)

    def dual(generator: FloatArray, directions: FloatArray) -> FloatArray:
        return dual_power(identity + generator / n, directions / n, n)

    power = _Map(plain, dual, most_exit_rate=n, budget=effort * _BUDGET)
    generator = _minimise_l1(target, n * (start - identity), power)
    return (identity + generator / n).clip(0.0)


def polish(target: FloatArray, start: FloatArray) -> FloatArray:
    """Refine the generator `start` toward exp(G) = target, and return the best one reached.

    The steps are Gauss-Newton ones that keep every rate at 0 or more.
    """
    free = _movable(target)
    directions = rate_directions(free)
    rates = start[free].clip(0.0)
    patience = _PATIENCE if len(rates) <= _MANY_RATES else _PATIENCE_WITH_MANY_RATES
    best_rates = rates
    least_error = np.inf
    for _ in range(_POLISH_STEPS):
        generator = np.tensordot(rates, directions, 1)
        here = _Linearised.of(_dual_expm(generator, directions), target)
        error = here.largest_residual
        if error > patience * least_error:
            break
        if error < least_error:
            best_rates = rates
            least_error = error
        if error < _EXACT_ENTRY or not len(rates):
            break

        pull = _PULL * np.eye(len(rates))
        system = np.vstack([here.jacobian, pull])
        wanted = np.append(here.jacobian @ rates + here.residual, pull @ rates)
        try:
            rates, _ = nnls(system, wanted, maxiter=_ITERATIONS_PER_RATE * len(rates))
        except RuntimeError:  # out of iterations
            break
    return np.asarray(np.tensordot(best_rates, directions, 1))


def _dual_expm(generator: FloatArray, directions: FloatArray) -> FloatArray:
    return np.asarray(dual_exponential(generator, np.ones(1), directions)[0])


def _movable(target: FloatArray) -> BoolArray:
    """Mark the rates that a search may change: those out of every state that is not absorbing."""
    can_leave = target.diagonal() < 1
    is_rate = ~np.eye(len(target), dtype=bool)
    return np.asarray(can_leave[:, None] & is_rate)


def _minimise_l1(target: FloatArray, start: FloatArray, model: _Map) -> FloatArray:
    """Return the generator near `start` that minimises Σ |model(G) - target|.

    Linear programs come first, as they can land exactly on the corner where an L1 optimum lies. If
    they exhaust their budget, a search on a smoothed distance carries on from where they stopped.
    """
    with one_thread():
        generator, finished = _by_programs(target, start, model)
        if finished:
            return generator
        return _by_smoothing(target, generator, model)


def _by_programs(target: FloatArray, start: FloatArray, model: _Map) -> tuple[FloatArray, bool]:
    """Reduce the L1 distance by successive linear programs in a trust region.

    Return the generator reached, and whether the search ended within its budget.
    """
    free = _movable(target)
    directions = rate_directions(free)
    rates = start[free].clip(0.0)
    origins, _ = np.nonzero(free)
    to_exit_rates = (origins == np.arange(len(target))[:, None]).astype(float)  # state × rate

    def linearise(rates: FloatArray) -> _Linearised:
        generator = np.tensordot(rates, directions, 1)
        return _Linearised.of(model.dual(generator, directions), target)

    here = linearise(rates)
    radius = _FIRST_RADIUS * here.largest_residual
    budget = model.budget
    for _ in range(_MAX_PROGRAMS):
        if here.distance < _EXACT_DISTANCE or not len(rates):
            break
        is_significant = np.abs(here.jacobian) > _LEAST_DERIVATIVE
        jacobian = sparse.csr_array(here.jacobian * is_significant)
        budget -= _SETUP_PIVOTS * here.jacobian.size
        most_pivots = int(budget / max(jacobian.nnz, 1))
        if most_pivots < len(rates):
            budget = 0.0
            break

        unit = here.largest_residual  # the solver's tolerances are absolute
        headroom = (model.most_exit_rate - to_exit_rates @ rates).clip(0.0)
        program = _least_l1_step(
            jacobian,
            residual=here.residual / unit,
            step_bounds=[(max(-rate, -radius) / unit, radius / unit) for rate in rates],
            to_exit_rates=to_exit_rates,
            headroom=headroom / unit,
            most_pivots=most_pivots,
        )
        budget -= program.nit * jacobian.nnz
        if program.status == _OUT_OF_PIVOTS:
            budget = 0.0
        if not program.success:
            break
        predicted_gain = here.distance - program.fun * unit
        if predicted_gain < _LEAST_GAIN * here.distance:
            break

        trial = (rates + unit * program.x[: len(rates)]).clip(0.0)
        slowing = _slowing(to_exit_rates @ trial, model.most_exit_rate)
        trial *= slowing[origins]
        step_size = np.abs(trial - rates).max()
        there = linearise(trial)
        gain = here.distance - there.distance
        if gain > 0:
            rates = trial
            here = there
        # The region may grow if the step won a third of its predicted gain. Otherwise it shrinks.
        kept_promise = gain > predicted_gain / 3
        radius = max(radius, 2 * step_size) if kept_promise else step_size / 3
    return with_diagonal(np.tensordot(rates, directions, 1)), budget > 0


def _least_l1_step(
    jacobian: sparse.csr_array,
    residual: FloatArray,
    step_bounds: list[tuple[float, float]],
    to_exit_rates: FloatArray,
    headroom: FloatArray,
    most_pivots: int,
) -> OptimizeResult:
    """Minimise Σ |residual - jacobian · step|, raising no exit rate by more than its headroom.

    The unknowns are the step, then the positive and the negative part of each miss.
    """
    n_entries, n_rates = jacobian.shape
    n_parts = 2 * n_entries
    costs = np.append(np.zeros(n_rates), np.ones(n_parts))
    misses = sparse.hstack([sparse.eye(n_entries), -sparse.eye(n_entries)])
    no_misses = sparse.csr_array((len(headroom), n_parts))
    return linprog(
        costs,
        A_ub=sparse.hstack([sparse.csr_array(to_exit_rates), no_misses]),
        b_ub=headroom,
        A_eq=sparse.hstack([jacobian, misses]),
        b_eq=residual,
        bounds=[*step_bounds, *[(0, None)] * n_parts],
        options={"maxiter": most_pivots},
    )


def _slowing(exit_rates: FloatArray, most_exit_rate: float) -> FloatArray:
    """The factor, at most 1, that brings each exit rate within the limit."""
    return most_exit_rate / np.maximum(exit_rates, most_exit_rate)


def _by_smoothing(target: FloatArray, start: FloatArray, model: _Map) -> FloatArray:
    """Minimise Σ √(miss² + ε²) by L-BFGS for ever smaller ε, and return the best generator in L1.

    A miss is an entry of model(G) - target. Each gradient costs one call of `_pull_back`.
    """
    free = _movable(target)
    origins, _ = np.nonzero(free)
    n = len(target)

    def generator_of(free_rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the generator, and the factor that scaled each row to within the exit limit."""
        rates = np.zeros((n, n))
        rates[free] = free_rates
        slowing = _slowing(rates.sum(axis=1, keepdims=True), model.most_exit_rate)
        return with_diagonal(rates * slowing), slowing

    def loss(point: FloatArray, units: FloatArray, epsilon: float) -> tuple[float, FloatArray]:
        """Return the smoothed distance divided by ε, and its gradient, at rates `point * units`."""
        generator, slowing = generator_of(point * units)
        misses = model.plain(generator) - target
        sizes = np.hypot(misses, epsilon)
        along_entries = _pull_back(model, generator, misses / sizes)
        # A rate also lowers its row's diagonal, and in a slowed row all the other rates.
        along_rates = along_entries - along_entries.diagonal()[:, None]
        along_whole_row = (along_rates * generator).sum(axis=1, keepdims=True)
        along_rates -= np.where(slowing < 1, along_whole_row / model.most_exit_rate, 0.0)
        gradient = (along_rates * slowing)[free] * units
        return sizes.sum() / epsilon, gradient / epsilon

    def distance(generator: FloatArray) -> float:
        return float(np.abs(model.plain(generator) - target).sum())

    generators = [start]
    for stage in range(_SMOOTHINGS):
        latest = generators[-1]
        mean_miss = max(distance(latest), _LEAST_DISTANCE) / n**2
        epsilon = mean_miss * _NARROWING**stage
        units = epsilon * (1 - latest.diagonal())[origins]  # fast rows matter less
        solution = minimize(
            loss,
            latest[free] / units,
            args=(units, epsilon),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(0, np.inf),
            options={"maxfun": _EVALUATIONS_PER_STAGE, "ftol": 1e-9},
        )
        generator, _ = generator_of(solution.x * units)
        generators.append(generator)
    return min(generators, key=distance)


def _pull_back(model: _Map, generator: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the gradient of Σ weights · f(G) along G's entries, where f is `model.plain`.

    With W for the weights, it is the upper right block of f([[Gᵀ, W], [0, Gᵀ]]).
    """
    n = len(generator)
    block = np.zeros((2 * n, 2 * n))
    block[:n, :n] = generator.T
    block[n:, n:] = generator.T
    block[:n, n:] = weights
    return model.plain(block)[:n, n:]
