"""A tridiagonal generator run on a CMY clock: φ(H) of Martin (2021), equations 3 and 4.

φ(u) = (β/γ)(1 - (1 - u/β)^γ), which is -β ln(1 - u/β) at γ = 0.

Both routes take the whole generator, with its absorbing state last. They return a stack: φ of it,
then, if directions are given, its derivatives along each of them, along ln β, and along γ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.lapack import dstev
from scipy.special import digamma, exprel, gammaln, hyp1f1

from skctm._utils import BoolArray, FloatArray
from skctm.matrix._checks import with_diagonal
from skctm.matrix._exponential import Ladder

_EPSILON = float(np.finfo(float).eps)


def time_changed(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray | None = None
) -> FloatArray:
    """φ(H) = ∫ (exp(sH) - I) ν(ds), over the clock's jump sizes s. Accurate for any rates.

    The Lévy measure is ν(ds) = β^(1-γ) s^(-1-γ) exp(-βs) ds / Γ(1-γ). Off the diagonal the
    integrand is positive, and in ln s it is so smooth that the trapezoid rule is exact to rounding.
    """
    shape = len(generator) - gamma
    per_octave = max(4, int(np.ceil(1.1 * shape**0.5)))
    spacing = np.log(2) / per_octave
    fastest = max(float(-generator.diagonal().min()), beta)
    # Derivatives split each jump in two, and one part can be short however long the jumps are.
    first = np.log(beta / fastest) - max(33 / (2 - gamma), 3 if directions is None else 17)
    last = np.log(shape + 9 * shape**0.5 + 35)
    log_sizes = first + spacing * np.arange((last - first) // spacing)  # ln(βs)
    sizes = np.exp(log_sizes)
    weights = spacing * beta * np.exp(-gamma * log_sizes - sizes - gammaln(1 - gamma))
    # Below the first node exp(sH) - I is sH, and the remaining nodes form a geometric series.
    decay = spacing * (1 - gamma)
    drift = weights[0] * sizes[0] / beta / np.expm1(decay)

    # The weights, then their derivatives along ln β and γ.
    factors = np.array([np.ones_like(sizes), 1 - gamma - sizes, digamma(1 - gamma) - log_sizes])
    drifts = drift * (factors[:, 0] + [0.0, 0.0, -spacing / np.expm1(-decay)])
    ladder = Ladder.climb(generator, sizes / beta, per_octave)
    clock = np.tensordot(ladder.on_matrices(weights * factors), ladder.matrices, 1)
    clock += drifts[:, None, None] * generator
    if directions is None:
        return with_diagonal(clock[:1])
    pairs = _weights_of_pairs(ladder, weights * sizes / beta, sizes, spacing, gamma, drift)
    along = _between(ladder.matrices, pairs, directions)
    return with_diagonal(np.concatenate([clock[:1], along, clock[1:]]))


def _weights_of_pairs(
    ladder: Ladder,
    masses: FloatArray,
    sizes: FloatArray,
    spacing: float,
    gamma: float,
    drift: float,
) -> FloatArray:
    """The trapezoid rule for φ's derivative along E, ∫∫ exp(aH) E exp(bH) ν(a + b) da db.

    `masses` are the weights of s·ν(ds). For b ≤ a, a pair's weight is a's mass, times exp(-βb),
    times a function of b/a alone.
    """
    n = len(sizes)
    ratios = np.exp(-spacing * np.arange(n + 37 / spacing))
    shares = spacing * ratios * (1 + ratios) ** (-1 - gamma)
    shares[0] /= 2  # the transpose supplies the other half
    tails = shares[::-1].cumsum()[::-1]
    # With γ far below 0, most nodes have no mass.
    first = int(np.argmax(masses > 1e-170))
    rows = toeplitz(shares[first:n], np.append(shares[first::-1], np.zeros(n - first - 1)))
    rows = ladder.on_matrices(rows * np.exp(-sizes))
    rows[:, 0] += tails[first + 1 : n + 1]  # below the first node, exp(bH) is I
    half = ladder.on_matrices(rows.T * masses[first:], first)
    half[0, 0] += drift * tails[0]
    return np.asarray(half + half.T)


def _between(matrices: FloatArray, weights: FloatArray, directions: FloatArray) -> FloatArray:
    """Σ weights[k, l] · matrices[k] @ E @ matrices[l] for each E, whose rows must sum to 0."""
    starts, ends = np.nonzero(directions.any(axis=0) & ~np.eye(matrices.shape[1], dtype=bool))
    before, after = matrices.T.copy(), np.tensordot(weights, matrices, 1)
    along = [before[i] @ (after[:, j] - after[:, i]) for i, j in zip(starts, ends, strict=True)]
    return np.tensordot(directions[:, starts, ends], np.reshape(along, (-1, *after.shape[1:])), 1)


class Eigenbasis(NamedTuple):
    """φ(H) and its derivatives, each as `right @ core @ left`, without the absorbing state."""

    right: FloatArray
    left: FloatArray
    cores: FloatArray
    noise: FloatArray
    """The rounding error of each row of φ(H)."""


def log_scaling(generator: FloatArray) -> FloatArray:
    """The logs of the diagonal that makes H symmetric. Rounding errors grow with its spread."""
    logs = np.zeros(len(generator) - 1)
    logs[1:] = np.log(generator.diagonal(-1)[:-1] / generator.diagonal(1)[:-1]).cumsum() / 2
    return logs


def eigenbasis(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray
) -> Eigenbasis:
    """Martin's route through a symmetric matrix. An infinite β means no time change."""
    scaling = np.exp(log_scaling(generator))[:, None]
    beside = np.sqrt(generator.diagonal(-1) * generator.diagonal(1))[: max(len(scaling) - 1, 1)]
    eigenvalues, vectors, _ = dstev(generator.diagonal()[:-1], beside)
    right, left = scaling * vectors, (vectors / scaling).T
    eigenvalues = np.minimum(eigenvalues, 0.0)
    noise = -_EPSILON * eigenvalues[0] * (1 / scaling).sum() * scaling
    cores = np.zeros((len(directions) + 3, *right.shape))
    cores[1:-2] = left @ directions[:, :-1, :-1] @ right
    diagonals = np.einsum("kii->ki", cores)
    if beta == np.inf:
        diagonals[0] = eigenvalues
        return Eigenbasis(right, left, cores, noise)
    logs = np.log1p(-eigenvalues / beta)
    # Daleckii-Krein: the divided differences of φ, in a form that survives equal eigenvalues.
    gaps = np.abs(logs[:, None] - logs)
    differences = np.exp((gamma - 1) * np.minimum(logs[:, None], logs))
    differences *= exprel(gamma * gaps) / exprel(gaps)
    cores[1:-2] *= differences
    diagonals[0] = -beta * logs * exprel(gamma * logs)
    diagonals[-2] = diagonals[0] - eigenvalues * differences.diagonal()
    diagonals[-1] = -beta * logs**2 * hyp1f1(2, 3, gamma * logs) / 2
    return Eigenbasis(right, left, cores, noise * differences.max())


def is_well_scaled(generator: FloatArray) -> bool:
    """Whether the eigenvectors exist, and keep enough digits to be worth trying."""
    if not (generator.diagonal(1)[:-1].all() and generator.diagonal(-1)[:-1].all()):
        return False
    logs = log_scaling(generator)
    return bool(logs.max() - logs.min() <= 10)


def time_changed_by_eigenvalues(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray, needed: BoolArray
) -> FloatArray | None:
    """The same as `time_changed` and much faster, but None where it loses digits.

    It must leave every rate with a small absolute error, and the `needed` rates with a small
    relative one.
    """
    if not is_well_scaled(generator):
        return None
    right, left, cores, noise = eigenbasis(generator, beta, gamma, directions)
    stack = np.zeros((len(cores), *generator.shape))
    stack[:, :-1, :-1] = right @ cores @ left
    stack[:, :, -1] = -stack.sum(axis=2)
    if (needed[:-1] & (np.abs(stack[0, :-1]) < 1e8 * noise)).any():
        return None
    stack[0] = with_diagonal(np.maximum(stack[0], 0.0))
    return stack


def transitions_by_eigenvalues(
    basis: Eigenbasis, times: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """exp(φ(H)t) above its derivatives, as time × rating × state; and each row's rounding error."""
    right, left, cores, noise = basis
    exponents = np.multiply.outer(times, cores[0].diagonal())[:, :, None]
    others = exponents.transpose(0, 2, 1)
    differences = np.exp(np.maximum(exponents, others)) * exprel(-np.abs(exponents - others))
    cores = cores[:, None] * (differences * times[:, None, None])
    cores[0] = differences * np.eye(len(left))
    closed = np.concatenate([left, -left.sum(axis=1, keepdims=True)], axis=1)
    stack = right @ (cores.reshape(-1, len(left)) @ closed).reshape(*cores.shape[:-1], -1)
    stack[0, :, :, -1] += 1.0
    plain = _EPSILON * np.abs(right).sum(axis=1, keepdims=True) * np.abs(left).max()
    return stack, noise * times.max() + plain
