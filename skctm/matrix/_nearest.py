"""Valid matrices whose exponential or power is nearest to a target."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls

from skctm._utils import BoolArray, FloatArray, one_thread
from skctm.matrix._checks import rate_directions, with_diagonal
from skctm.matrix._exponential import dual_exponential, dual_power

_MAX_PROGRAMS = 40


def nearest_generator(target: FloatArray, start: FloatArray) -> FloatArray:
    """The generator, near `start`, whose exponential is nearest in L1."""

    def model(generator: FloatArray, directions: FloatArray) -> FloatArray:
        return np.asarray(dual_exponential(generator, np.ones(1), directions)[0])

    return _minimise_l1(target, start, model, most=100.0)


def nearest_root(target: FloatArray, start: FloatArray, n: int) -> FloatArray:
    """The transition matrix, near `start`, whose n-th power is nearest in L1."""
    identity = np.eye(len(target))

    def model(scaled: FloatArray, directions: FloatArray) -> FloatArray:
        return dual_power(identity + scaled / n, directions / n, n)

    # n(X - I) is on the scale of a generator, whatever n is.
    return (identity + _minimise_l1(target, n * (start - identity), model, most=n) / n).clip(0.0)


def polish(target: FloatArray, start: FloatArray) -> FloatArray:
    """Gauss-Newton steps toward exp(G) = target, keeping G valid."""
    free = _movable(target)
    directions, rates = rate_directions(free), start[free].clip(0.0)
    best, least = rates, np.inf
    for _ in range(12):
        dual = dual_exponential(np.tensordot(rates, directions, 1), np.ones(1), directions)[0]
        residual, jacobian = _linearised(dual, target)
        error = np.abs(residual).max()
        if error > 10 * least:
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


def _minimise_l1(
    target: FloatArray,
    start: FloatArray,
    model: Callable[[FloatArray, FloatArray], FloatArray],
    most: float,
) -> FloatArray:
    """Successive linear programs in a trust region. No row's rates may sum to more than `most`."""
    free = _movable(target)
    directions, rates = rate_directions(free), start[free].clip(0.0)
    row_of = (np.nonzero(free)[0] == np.arange(len(target))[:, None]).astype(float)
    gaps = sparse.hstack([sparse.eye(target.size), -sparse.eye(target.size)])
    row_sums = sparse.hstack(
        [sparse.csr_array(row_of), sparse.csr_array((len(target), 2 * target.size))]
    )
    costs = np.append(np.zeros(len(rates)), np.ones(2 * target.size))

    def linearise(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return _linearised(model(np.tensordot(point, directions, 1), directions), target)

    with one_thread():
        residual, jacobian = linearise(rates)
        radius = 10 * np.abs(residual).max()
        for _ in range(_MAX_PROGRAMS):
            distance = np.abs(residual).sum()
            if distance < 1e-13 or not len(rates):
                break
            unit = np.abs(residual).max()  # the solver's tolerances are absolute
            limits = [(max(-rate, -radius) / unit, radius / unit) for rate in rates]
            program = linprog(
                costs,
                A_ub=row_sums,
                b_ub=(most - row_of @ rates).clip(0.0) / unit,
                A_eq=sparse.hstack([sparse.csr_array(jacobian * (np.abs(jacobian) > 1e-8)), gaps]),
                b_eq=residual / unit,
                bounds=limits + [(0, None)] * (2 * target.size),
            )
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
    return with_diagonal(np.tensordot(rates, directions, 1))
