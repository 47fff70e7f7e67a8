"""A tridiagonal generator run on a CMY clock: φ(H) of Martin (2021), equations 3 and 4.

φ(u) = (β/γ)(1 - (1 - u/β)^γ), which is -β ln(1 - u/β) at γ = 0.

The *clock* is a random time that advances by jumps, and φ(H) is the generator of a chain that moves
by H on that clock. `time_changed` finds it by integration, and `time_changed_by_eigenvalues` from
eigenvectors. Both take the whole generator, with its absorbing state last. They return a *stack* of
matrices: φ(H) and then, if directions (changes to H) are given, its derivatives along each of them,
along ln β, and along γ.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.lapack import dstev
from scipy.special import digamma, exprel, gammaln, hyp1f1

from skctm._utils import BoolArray, FloatArray
from skctm.matrix._checks import with_diagonal
from skctm.matrix._exponential import Ladder

_EPSILON = float(np.finfo(float).eps)

_LEAST_PER_OCTAVE = 4  # nodes for each doubling of the jump size
# How far, in ln s, the nodes start below the shortest mean stay or jump. The error of taking
# exp(sH) - I as sH falls as s^(2-γ), and exp(-33) is 5e-15.
_LINEAR_DEPTH = 33
_LEAST_DEPTH = 3  # exp(-3) is below the tenth of a stay that a `Ladder` asks for
# Derivatives split each jump in two, and one part can be short however long the jumps are.
_LEAST_DEPTH_FOR_DERIVATIVES = 17
_RATIO_DEPTH = 37  # exp(-37) is below rounding, so pairs of a more extreme ratio add nothing
_LEAST_MASS = 1e-170  # with γ far below 0, most nodes have less than this, and are skipped

_WIDEST_SCALING = 10  # the eigenvectors may magnify rounding by exp of this, about 2e4
_LEAST_RATE_OVER_NOISE = 1e8  # a needed rate must keep eight digits


class _Nodes(NamedTuple):
    """The trapezoid rule in ln s for an integral over the Lévy measure ν."""

    per_octave: int
    spacing: float
    log_sizes: FloatArray
    sizes: FloatArray
    """βs at each node."""
    weights: FloatArray
    drift: float
    """Σ weight · s, over the nodes that would continue below the first."""

    @classmethod
    def of(cls, generator: FloatArray, beta: float, gamma: float, least_depth: float) -> Self:
        """Place the nodes, from at least `least_depth` in ln s below the shortest time scale."""
        # A move across all states has the narrowest integrand: a gamma density of about this shape.
        # The nodes resolve its width, and go on for nine deviations and more past its mean.
        shape = len(generator) - gamma
        deviation = shape**0.5
        per_octave = max(_LEAST_PER_OCTAVE, int(np.ceil(1.1 * deviation)))
        spacing = np.log(2) / per_octave
        last = np.log(shape + 9 * deviation + 35)

        fastest = max(float(-generator.diagonal().min()), beta)
        depth = max(_LINEAR_DEPTH / (2 - gamma), least_depth)
        first = np.log(beta / fastest) - depth

        log_sizes = first + spacing * np.arange((last - first) // spacing)
        sizes = np.exp(log_sizes)
        weights = spacing * beta * np.exp(-gamma * log_sizes - sizes - gammaln(1 - gamma))
        # Below the first node exp(sH) - I is sH, and the remaining nodes form a geometric series.
        drift = weights[0] * sizes[0] / beta / np.expm1(spacing * (1 - gamma))
        return cls(per_octave, spacing, log_sizes, sizes, weights, drift)


def time_changed(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray | None = None
) -> FloatArray:
    """φ(H) = ∫ (exp(sH) - I) ν(ds), over the clock's jump sizes s. Accurate for any rates.

    The Lévy measure is ν(ds) = β^(1-γ) s^(-1-γ) exp(-βs) ds / Γ(1-γ). Off the diagonal the
    integrand is positive, and in ln s it is so smooth that the trapezoid rule is exact to rounding.
    """
    least_depth = _LEAST_DEPTH if directions is None else _LEAST_DEPTH_FOR_DERIVATIVES
    nodes = _Nodes.of(generator, beta, gamma, least_depth)
    ladder = Ladder.climb(generator, nodes.sizes / beta, nodes.per_octave)

    weights, drifts = _with_clock_derivatives(nodes, gamma)
    integrals = np.tensordot(ladder.on_matrices(weights), ladder.matrices, 1)
    integrals += drifts[:, None, None] * generator
    phi = integrals[:1]
    along_clock = integrals[1:]
    if directions is None:
        return with_diagonal(phi)

    pair_weights = _weights_of_pairs(ladder, nodes, beta, gamma)
    along_directions = _sandwich_sums(ladder.matrices, pair_weights, directions)
    return with_diagonal(np.concatenate([phi, along_directions, along_clock]))


def _with_clock_derivatives(nodes: _Nodes, gamma: float) -> tuple[FloatArray, FloatArray]:
    """Return the nodes' weights (3 × node) and the drift (3), with their derivatives.

    The first axis holds the value, its derivative along ln β, and its derivative along γ.
    """
    along_log_beta = 1 - gamma - nodes.sizes
    along_gamma = digamma(1 - gamma) - nodes.log_sizes
    factors = np.array([np.ones_like(nodes.sizes), along_log_beta, along_gamma])
    # The drift follows the first node's weight, but γ also sets the ratio of its series.
    decay = nodes.spacing * (1 - gamma)
    through_ratio = -nodes.spacing / np.expm1(-decay)
    drift_factors = factors[:, 0] + [0.0, 0.0, through_ratio]
    return nodes.weights * factors, nodes.drift * drift_factors


def _weights_of_pairs(ladder: Ladder, nodes: _Nodes, beta: float, gamma: float) -> FloatArray:
    """Return the weights on pairs of `ladder.matrices` from which φ's derivatives are summed.

    They are the trapezoid rule for the derivative along E, ∫∫ exp(aH) E exp(bH) ν(a + b) da db. A
    node's mass is its weight in s·ν(ds). For b ≤ a, a pair's weight is a's mass, times exp(-βb),
    times a share that depends on b/a alone.
    """
    n_nodes = len(nodes.sizes)
    spacing = nodes.spacing
    masses = nodes.weights * nodes.sizes / beta
    ratios = np.exp(-spacing * np.arange(n_nodes + _RATIO_DEPTH / spacing))  # b/a
    shares = spacing * ratios * (1 + ratios) ** (-1 - gamma)
    shares[0] /= 2  # the transpose supplies the other half
    tails = shares[::-1].cumsum()[::-1]

    # Rows are a, from the first node that has mass, and columns are b.
    first = int(np.argmax(masses > _LEAST_MASS))
    first_row = np.append(shares[first::-1], np.zeros(n_nodes - first - 1))
    pair_shares = toeplitz(shares[first:n_nodes], first_row)
    inner = ladder.on_matrices(pair_shares * np.exp(-nodes.sizes))
    inner[:, 0] += tails[first + 1 : n_nodes + 1]  # below the first node, exp(bH) is I
    half = ladder.on_matrices(inner.T * masses[first:], first)
    half[0, 0] += nodes.drift * tails[0]
    return np.asarray(half + half.T)


def _sandwich_sums(matrices: FloatArray, weights: FloatArray, directions: FloatArray) -> FloatArray:
    """Return Σ weights[k, l] · matrices[k] @ E @ matrices[l] for each E in `directions`.

    The rows of each E must sum to 0.
    """
    n_states = matrices.shape[1]
    is_used_rate = directions.any(axis=0) & ~np.eye(n_states, dtype=bool)
    origins, targets = np.nonzero(is_used_rate)
    before = matrices.T.copy()
    after = np.tensordot(weights, matrices, 1)
    # The rate from i to j adds to E[i, j], and takes as much from E[i, i].
    along_rates = [
        before[i] @ (after[:, j] - after[:, i]) for i, j in zip(origins, targets, strict=True)
    ]
    stacked = np.reshape(along_rates, (-1, n_states, n_states))
    return np.tensordot(directions[:, origins, targets], stacked, 1)


class Eigenbasis(NamedTuple):
    """φ(H) and its derivatives, each as `right @ core @ left`, without the absorbing state.

    `right` has the eigenvectors as columns, and `left` is its inverse. `cores` is in the order of a
    stack, so the first is diagonal and holds the eigenvalues of φ(H).
    """

    right: FloatArray
    left: FloatArray
    cores: FloatArray
    noise: FloatArray
    """The rounding error of each row of φ(H)."""


def log_scaling(generator: FloatArray) -> FloatArray:
    """Return ln d for each rating, where d makes diag(d)⁻¹ H diag(d) symmetric among the ratings.

    Rounding errors in the eigenvectors grow with the range of these logs.
    """
    upgrades = generator.diagonal(-1)[:-1]
    downgrades = generator.diagonal(1)[:-1]
    logs = np.zeros(len(generator) - 1)
    logs[1:] = np.log(upgrades / downgrades).cumsum() / 2
    return logs


def eigenbasis(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray
) -> Eigenbasis:
    """Express φ(H) and its derivatives in H's eigenvectors, found through a symmetric matrix.

    This is Martin's method. An infinite β means no time change, so that φ(H) is H.
    """
    n_ratings = len(generator) - 1
    scaling = np.exp(log_scaling(generator))[:, None]
    symmetric_rates = np.sqrt(generator.diagonal(-1) * generator.diagonal(1))
    n_beside = max(n_ratings - 1, 1)  # LAPACK's wrapper wants one even for a single rating
    eigenvalues, vectors, _ = dstev(generator.diagonal()[:-1], symmetric_rates[:n_beside])
    eigenvalues = np.minimum(eigenvalues, 0.0)
    right = scaling * vectors
    left = (vectors / scaling).T
    noise = -_EPSILON * eigenvalues[0] * (1 / scaling).sum() * scaling

    # These are views of the cores. Only those along the directions are not diagonal.
    cores = np.zeros((len(directions) + 3, n_ratings, n_ratings))
    diagonals = np.einsum("kii->ki", cores)
    phi = diagonals[0]
    along_directions = cores[1:-2]
    along_log_beta = diagonals[-2]
    along_gamma = diagonals[-1]

    along_directions[:] = left @ directions[:, :-1, :-1] @ right
    if beta == np.inf:
        phi[:] = eigenvalues
        return Eigenbasis(right, left, cores, noise)

    logs = np.log1p(-eigenvalues / beta)  # ln(1 - u/β)
    differences = _divided_differences(logs, gamma)
    along_directions *= differences  # by the Daleckii-Krein formula
    phi[:] = -beta * logs * exprel(gamma * logs)
    along_log_beta[:] = phi - eigenvalues * differences.diagonal()
    along_gamma[:] = -beta * logs**2 * hyp1f1(2, 3, gamma * logs) / 2
    return Eigenbasis(right, left, cores, noise * differences.max())


def _divided_differences(logs: FloatArray, gamma: float) -> FloatArray:
    """(φ(u) - φ(v)) / (u - v) from each ln(1 - u/β), in a form that survives equal eigenvalues."""
    gaps = np.abs(logs[:, None] - logs)
    lesser = np.minimum(logs[:, None], logs)
    derivative_at_lesser = np.exp((gamma - 1) * lesser)
    return np.asarray(derivative_at_lesser * (exprel(gamma * gaps) / exprel(gaps)))


def is_well_scaled(generator: FloatArray) -> bool:
    """Whether the eigenvectors exist, and keep enough digits to be worth trying."""
    upgrades = generator.diagonal(-1)[:-1]
    downgrades = generator.diagonal(1)[:-1]
    if not (upgrades.all() and downgrades.all()):
        return False
    logs = log_scaling(generator)
    return bool(logs.max() - logs.min() <= _WIDEST_SCALING)


def time_changed_by_eigenvalues(
    generator: FloatArray, beta: float, gamma: float, directions: FloatArray, needed: BoolArray
) -> FloatArray | None:
    """Return the stack of `time_changed` much faster, or None if too many digits would be lost.

    Every rate must have a small absolute error, and those marked in `needed` (from × to) a small
    relative one.
    """
    if not is_well_scaled(generator):
        return None
    right, left, cores, noise = eigenbasis(generator, beta, gamma, directions)
    stack = np.zeros((len(cores), *generator.shape))
    stack[:, :-1, :-1] = right @ cores @ left
    stack[:, :, -1] = -stack.sum(axis=2)

    phi = stack[0]
    is_inexact = np.abs(phi[:-1]) < _LEAST_RATE_OVER_NOISE * noise
    if (needed[:-1] & is_inexact).any():
        return None
    stack[0] = with_diagonal(np.maximum(phi, 0.0))
    return stack


def transitions_by_eigenvalues(
    basis: Eigenbasis, times: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return exp(φ(H)t) with its derivatives, and an estimate of its rounding error.

    The first is (value, then derivatives) × time × rating × state. The second is a column with one
    error for each starting rating.
    """
    right, left, cores, noise = basis
    n_ratings = len(left)
    # The divided differences (eˣ - eʸ) / (x - y), between the eigenvalues of φ(H)t.
    x = np.multiply.outer(times, cores[0].diagonal())[:, :, None]
    y = x.transpose(0, 2, 1)
    differences = np.exp(np.maximum(x, y)) * exprel(-np.abs(x - y))
    cores = cores[:, None] * (differences * times[:, None, None])
    cores[0] = differences * np.eye(n_ratings)

    # The absorbing state gets what the ratings lose.
    to_absorbing = -left.sum(axis=1, keepdims=True)
    to_states = np.concatenate([left, to_absorbing], axis=1)
    modes = cores.reshape(-1, n_ratings) @ to_states
    stack = right @ modes.reshape(*cores.shape[:-1], -1)
    stack[0, :, :, -1] += 1.0

    product_noise = _EPSILON * np.abs(right).sum(axis=1, keepdims=True) * np.abs(left).max()
    return stack, noise * times.max() + product_noise
