"""One entry of exp(aG⁺ + bG⁻) for each of many rows, with its gradient.

Each row has its own generator, so only a vector is carried through the series of uniformisation:
forward from the origin for the value, and backward from the target for the gradient.

G⁺ and G⁻ hold a generator's upgrades and its downgrades. A *row* is one observed move, from its
`origin` state to its `target`, with its own factors a and b.
"""

import numpy as np
from scipy.linalg import expm

from skctm._utils import FloatArray, IntArray
from skctm.matrix._exponential import poisson_weights, series_length

# Past this many expected jumps the series is longer than a matrix exponential.
_MOST_JUMPS = 60.0
_LEAST_JUMPS = 1e-12  # keeps a divisor above 0 where nothing moves


def scaled_entries(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return each row's probability exp(A)[origin, target], and its gradient along A's entries.

    A row's A is Σ factor · part. `parts` (part × from × to) holds G⁺, G⁻ and any more, and
    `factors` is row × part. The gradients are row × from × to. A call is fastest if its rows have
    similar factors, since the row with the most jumps sets the length of the series.
    """
    exit_rates = -parts.diagonal(axis1=1, axis2=2)
    jumps = (factors @ exit_rates).max(axis=1).clip(_LEAST_JUMPS)
    slow = jumps <= _MOST_JUMPS
    if slow.all():
        return _by_series(parts, factors, jumps, origin, target)

    probabilities = np.empty(len(origin))
    gradients = np.empty((len(origin), *parts.shape[1:]))
    if slow.any():
        probabilities[slow], gradients[slow] = _by_series(
            parts, factors[slow], jumps[slow], origin[slow], target[slow]
        )
    fast = ~slow
    probabilities[fast], gradients[fast] = _by_blocks(
        parts, factors[fast], origin[fast], target[fast]
    )
    return probabilities, gradients


def _by_series(
    parts: FloatArray, factors: FloatArray, jumps: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Compute `scaled_entries` by uniformisation, where `jumps` is each row's largest exit rate q.

    The probability is Σ_k w_k R^k[origin, target], with R = I + G/q and w_k = Poisson(k; q). Its
    derivative along entry (i, j) is Σ_k forward_k[i] · backward_k[j] / q, where forward_k =
    R^k[origin, :] and backward_k = Σ_l w_(k+l+1) R^l[:, target].
    """
    n_states = parts.shape[1]
    rows = np.arange(len(origin))
    n_terms = series_length(float(jumps.max()), n_states)
    weights = poisson_weights(jumps, n_terms).T
    # Each row's R is diag(stay) + Σ share · move.
    shares = factors.T / jumps
    moves = parts * (1 - np.eye(n_states))
    diagonals = parts.diagonal(axis1=1, axis2=2)
    stay = (1 + diagonals.T @ shares).clip(0.0)

    # States run along the middle axis, so that every operation sweeps over the rows.
    forward, backward = np.zeros((2, n_terms, n_states, len(rows)))
    forward[0, origin, rows] = 1.0
    for k in range(1, n_terms):
        np.multiply(stay, forward[k - 1], out=forward[k])
        for share, move in zip(shares, moves, strict=True):
            forward[k] += share * (move.T @ forward[k - 1])
    for k in range(n_terms - 1, 0, -1):
        np.multiply(stay, backward[k], out=backward[k - 1])
        for share, move in zip(shares, moves, strict=True):
            backward[k - 1] += share * (move @ backward[k])
        backward[k - 1, target, rows] += weights[k]

    probabilities = np.einsum("kr,kr->r", weights, forward[:, target, rows])
    forward_by_row = np.ascontiguousarray(forward.transpose(2, 0, 1))
    backward_by_row = np.ascontiguousarray(backward.transpose(2, 0, 1))
    gradients = forward_by_row.transpose(0, 2, 1) @ backward_by_row / jumps[:, None, None]
    return probabilities, gradients


def _by_blocks(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Compute `scaled_entries` from one exponential of a block matrix for each row.

    The upper right block of exp([[A, E], [0, A]]) is the derivative of exp(A) along E. With A = Gᵀ,
    and E zero but for a 1 at (origin, target), that is the gradient of the move's probability.
    """
    n = parts.shape[1]
    rows = np.arange(len(origin))
    blocks = np.zeros((len(rows), 2 * n, 2 * n))
    blocks[:, :n, :n] = blocks[:, n:, n:] = np.tensordot(factors, parts, 1).transpose(0, 2, 1)
    blocks[rows, origin, n + target] = 1.0
    exponentials = expm(blocks)
    probabilities = exponentials[rows, target, origin].clip(0.0)
    gradients = exponentials[:, :n, n:]
    return probabilities, gradients
