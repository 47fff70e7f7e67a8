"""One entry of exp(aG⁺ + bG⁻) for each of many rows, with its gradient.

Each row has its own generator, so only a vector is carried through the series of uniformisation:
forward from the origin for the value, and backward from the target for the gradient.
"""

import numpy as np
from scipy.linalg import expm

from skctm._utils import FloatArray, IntArray
from skctm.matrix._exponential import poisson_weights, series_length

# Past this many expected jumps the series is longer than a matrix exponential.
_MOST_JUMPS = 60.0


def scaled_entries(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each row's probability of its move, and the derivative along each entry of its exponent.

    `parts` holds G⁺, G⁻ and any more, and `factors` each row's multiple of each. Rows of similar
    factors go fastest.
    """
    jumps = (factors @ -parts.diagonal(0, 1, 2)).max(axis=1).clip(1e-12)
    near = jumps <= _MOST_JUMPS
    if near.all():
        return _by_series(parts, factors, jumps, origin, target)
    values, gradients = np.empty(len(origin)), np.empty((len(origin), *parts.shape[1:]))
    if near.any():
        rows = factors[near], jumps[near], origin[near], target[near]
        values[near], gradients[near] = _by_series(parts, *rows)
    values[~near], gradients[~near] = _by_blocks(
        parts, factors[~near], origin[~near], target[~near]
    )
    return values, gradients


def _by_series(
    parts: FloatArray, factors: FloatArray, jumps: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    n, rows = parts.shape[1], np.arange(len(origin))
    n_terms = series_length(float(jumps.max()), n)
    weights, shares = poisson_weights(jumps, n_terms).T, factors.T / jumps
    moves = parts * (1 - np.eye(n))
    stay = (1 + parts.diagonal(0, 1, 2).T @ shares).clip(0.0)
    # States run along the middle axis, so that every operation sweeps over the rows.
    forward, backward = np.zeros((2, n_terms, n, len(rows)))
    forward[0, origin, rows] = 1.0
    for k in range(1, n_terms):
        np.multiply(stay, forward[k - 1], out=forward[k])
        for share, part in zip(shares, moves, strict=True):
            forward[k] += share * (part.T @ forward[k - 1])
    for k in range(n_terms - 1, 0, -1):
        np.multiply(stay, backward[k], out=backward[k - 1])
        for share, part in zip(shares, moves, strict=True):
            backward[k - 1] += share * (part @ backward[k])
        backward[k - 1, target, rows] += weights[k]
    values = np.einsum("kr,kr->r", weights, forward[:, target, rows])
    left, right = (
        np.ascontiguousarray(series.transpose(2, 0, 1)) for series in (forward, backward)
    )
    return values, left.transpose(0, 2, 1) @ right / jumps[:, None, None]


def _by_blocks(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """The corner of exp([[A, E], [0, A]]) is the derivative of exp(A) along E."""
    n, rows = parts.shape[1], np.arange(len(origin))
    blocks = np.zeros((len(rows), 2 * n, 2 * n))
    blocks[:, :n, :n] = blocks[:, n:, n:] = np.tensordot(factors, parts, 1).transpose(0, 2, 1)
    blocks[rows, origin, n + target] = 1.0
    result = expm(blocks)
    return result[rows, target, origin].clip(0.0), result[:, :n, n:]
