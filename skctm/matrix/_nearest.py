"""Valid matrices whose exponential or power is nearest to a target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import Bounds, linprog, minimize, nnls

from skctm._utils import BoolArray, FloatArray, one_thread
from skctm.matrix._checks import rate_directions, with_diagonal
from skctm.matrix._exponential import dual_exponential, dual_power

_MAX_PROGRAMS = 40
# The work allowed for linear programs, in pivots times entries. It is about a second's worth.
_BUDGET = 1e8
_SMOOTHINGS, _STEPS = 7, 200


class _Map(NamedTuple):
    """A function of a generator, the most that a row's rates may sum to, and the work allowed."""

    plain: Callable[[FloatArray], FloatArray]
    """A power series, so that it also takes the block matrices that give its gradient."""
    dual: Callable[[FloatArray, FloatArray], FloatArray]
    most: float
    budget: float = _BUDGET


def nearest_generator(target: FloatArray, start: FloatArray) -> FloatArray:
    """The generator, near `start`, whose exponential is nearest in L1."""

    def dual(generator: FloatArray, directions: FloatArray) -> FloatArray:
        return np.asarray(dual_exponential(generator, np.ones(1), directions)[0])

    return _minimise_l1(target, start, _Map(expm, dual, most=100.0))


def nearest_root(target: FloatArray, start: FloatArray, n: int, effort: float) -> FloatArray:
    """The transition matrix, near `start`, whose n-th power is nearest in L1."""
    identity = np.eye(len(target))

    def plain(scaled: FloatArray) -> FloatArray:
        return np.linalg.matrix_power(np.eye(len(scaled)) + scaled / n, n)

    def dual(scaled: FloatArray, directions: FloatArray) -> FloatArray:
        return dual_power(identity + scaled / n, directions / n, n)

    # n(X - I) is on the scale of a generator, whatever n is.
    scaled = _minimise_l1(target, n * (start - identity), _Map(plain, dual, n, effort * _BUDGET))
    return (identity + scaled / n).clip(0.0)


def polish(target: FloatArray, start: FloatArray) -> FloatArray:
    """Gauss-Newton steps toward exp(G) = target, keeping G valid."""
    free = _movable(target)
    directions, rates = rate_directions(free), start[free].clip(0.0)
    best, least = rates, np.inf
    # A step on many rates is dear, and steps that start slowly seldom arrive.
    patience = 10.0 if len(rates) <= 400 else 0.5
    for _ in range(12):
        dual = dual_exponential(np.tensordot(rates, directions, 1), np.ones(1), directions)[0]
        residual, jacobian = _linearised(dual, target)
        error = np.abs(residual).max()
        if error > patience * least:
            break
        if error < least:
            best, least = rates, error
        if error < 1e-15 or not len(rates):
            break
        # A slight pull to the current rates settles those that the target cannot see.
        pull = 1e-11 * np.eye(len(rates))
        wanted = np.append(jacobian @ rates + residual, pull @ rates)
        try:
            rates = nnls(np.vstack([jacobian, pull]), wanted, maxiter=20 * len(rates))[0]
        except RuntimeError:  # out of iterations
            break
    return np.asarray(np.tensordot(best, directions, 1))


def _movable(target: FloatArray) -> BoolArray:
    """The rates out of every state that is not absorbing."""
    return np.asarray((target.diagonal() < 1)[:, None] & ~np.eye(len(target), dtype=bool))


def _linearised(dual: FloatArray, target: FloatArray) -> tuple[FloatArray, FloatArray]:
    jacobian = dual[:, 1:].transpose(0, 2, 1).reshape(target.size, -1)
    return (target - dual[:, 0]).ravel(), jacobian


def _minimise_l1(target: FloatArray, start: FloatArray, model: _Map) -> FloatArray:
    """Linear programs land on the optimum's corner. Where they cost too much, smoothing goes on."""
    with one_thread():
        found, finished = _by_programs(target, start, model)
        return found if finished else _by_smoothing(target, found, model)


def _by_smoothing(target: FloatArray, start: FloatArray, model: _Map) -> FloatArray:
    """L-BFGS on Σ √(miss² + ε²), for ever smaller ε. Each gradient costs one block matrix."""
    free, n = _movable(target), len(target)

    def generator_of(rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The generator, and the factor by which each row was slowed to keep it valid."""
        full = np.zeros((n, n))
        full[free] = rates
        slowing = model.most / full.sum(axis=1, keepdims=True).clip(model.most)
        return with_diagonal(full * slowing), slowing

    def loss(point: FloatArray, units: FloatArray, width: float) -> tuple[float, FloatArray]:
        generator, slowing = generator_of(point * units)
        misses = model.plain(generator) - target
        sizes, block = np.hypot(misses, width), np.zeros((2 * n, 2 * n))
        block[:n, :n] = block[n:, n:] = generator.T
        block[:n, n:] = misses / sizes
        slopes = model.plain(block)[:n, n:]
        slopes = slopes - slopes.diagonal()[:, None]
        slopes -= (slowing < 1) * (slopes * generator).sum(axis=1, keepdims=True) / model.most
        return sizes.sum() / width, (slopes * slowing)[free] * units / width

    def distance(generator: FloatArray) -> float:
        return float(np.abs(model.plain(generator) - target).sum())

    found = [start]
    for stage in range(_SMOOTHINGS):
        last = found[-1]
        width = max(distance(last), 1e-14) / n**2 * 0.3**stage
        units = width * (1 - last.diagonal())[np.nonzero(free)[0]]  # fast rows matter less
        point = minimize(
            loss,
            last[free] / units,
            (units, width),
            "L-BFGS-B",
            jac=True,
            bounds=Bounds(0, np.inf),
            options={"maxfun": _STEPS, "ftol": 1e-9},
        ).x
        found.append(generator_of(point * units)[0])
    return min(found, key=distance)


def _by_programs(target: FloatArray, start: FloatArray, model: _Map) -> tuple[FloatArray, bool]:
    """Successive linear programs in a trust region, and whether they ended within the budget."""
    most, budget = model.most, model.budget
    free = _movable(target)
    directions, rates = rate_directions(free), start[free].clip(0.0)
    row_of = (np.nonzero(free)[0] == np.arange(len(target))[:, None]).astype(float)
    gaps = sparse.hstack([sparse.eye(target.size), -sparse.eye(target.size)])
    row_sums = sparse.hstack(
        [sparse.csr_array(row_of), sparse.csr_array((len(target), 2 * target.size))]
    )
    costs = np.append(np.zeros(len(rates)), np.ones(2 * target.size))

    def linearise(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return _linearised(model.dual(np.tensordot(point, directions, 1), directions), target)

    residual, jacobian = linearise(rates)
    radius = 10 * np.abs(residual).max()
    for _ in range(_MAX_PROGRAMS):
        distance = np.abs(residual).sum()
        if distance < 1e-13 or not len(rates):
            break
        unit = np.abs(residual).max()  # the solver's tolerances are absolute
        limits = [(max(-rate, -radius) / unit, radius / unit) for rate in rates]
        slopes = sparse.csr_array(jacobian * (np.abs(jacobian) > 1e-8))
        budget -= 20 * jacobian.size  # for the derivatives and the solver's start
        if (pivots := int(budget / max(slopes.nnz, 1))) < len(rates):
            budget = 0.0
            break
        program = linprog(
            costs,
            A_ub=row_sums,
            b_ub=(most - row_of @ rates).clip(0.0) / unit,
            A_eq=sparse.hstack([slopes, gaps]),
            b_eq=residual / unit,
            bounds=limits + [(0, None)] * (2 * target.size),
            options={"maxiter": pivots},
        )
        budget = 0.0 if program.status == 1 else budget - program.nit * slopes.nnz
        if (
            not program.success
            or (predicted_gain := distance - program.fun * unit) < 1e-6 * distance
        ):
            break
        trial = (rates + unit * program.x[: len(rates)]).clip(0.0)
        trial *= (most / np.maximum(row_of @ trial, most)) @ row_of
        moved, there = np.abs(trial - rates).max(), linearise(trial)
        gain = distance - np.abs(there[0]).sum()
        if gain > 0:
            rates, (residual, jacobian) = trial, there
        radius = max(radius, 2 * moved) if gain > predicted_gain / 3 else moved / 3
    return with_diagonal(np.tensordot(rates, directions, 1)), budget > 0
