"""Entries of exp(aG⁺ + bG⁻) as one power series in a and b, which very many rows can share.

With U = G⁺ + uI and D = G⁻ + dI, both free of negative entries, the exponential is
exp(-au - bd) Σ aᵐ bⁿ C[m, n], where C[m, n] = (C[m-1, n] U + C[m, n-1] D) / (m + n). No term is
negative, so even tiny entries keep their digits.
"""

from collections.abc import Iterator

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray

# Up to so many expected jumps one way, so many terms leave a Poisson tail below 1e-11.
_JUMPS = np.array([0.35, 0.65, 1.5, 4.0])
_TERMS = np.array([10, 12, 16, 24])
_BATCH = 600


def within_series(parts: FloatArray, factors: FloatArray) -> BoolArray:
    """The rows for which the series is short enough. `parts` is G⁺ and G⁻."""
    return np.asarray((factors * _fastest(parts) <= _JUMPS[-1]).all(axis=1))


def series_entries(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each row's probability of its move, and the gradient of its logarithm.

    `parts` holds G⁺ and G⁻, each stacked above its derivatives. The gradient is along ln a, ln b,
    and then those.
    """
    n, jumps = parts.shape[-1], factors * _fastest(parts[:, 0])
    sizes = np.searchsorted(_JUMPS, jumps)
    # A move of k states may need k jumps before its series starts.
    farthest = np.array([(origin - target).max(initial=0), (target - origin).max(initial=0)])
    table = _coefficients(parts, *(_TERMS[sizes.max(axis=0, initial=0)] + farthest))
    sums = np.empty((len(origin), table.shape[-1]))
    for rows in _alike(
        ((origin * n + target) * len(_JUMPS) + sizes[:, 0]) * len(_JUMPS) + sizes[:, 1]
    ):
        i, j = origin[rows[0]], target[rows[0]]
        ups, downs = _TERMS[sizes[rows[0]]] + [max(i - j, 0), max(j - i, 0)]
        powers = _powers(factors[rows].T.copy(), max(ups, downs))
        terms = (powers[:ups, None, 0] * powers[:downs, 1]).reshape(-1, len(rows))
        sums[rows] = terms.T @ table[i, j, :ups, :downs].reshape(len(terms), -1)
    slopes = sums[:, 1:] / sums[:, :1].clip(1e-300)
    slopes[:, :2] -= jumps
    return sums[:, 0] * np.exp(-jumps.sum(axis=1)), slopes


def _fastest(parts: FloatArray) -> FloatArray:
    return np.asarray(-parts.diagonal(0, 1, 2).min(axis=1))


def _alike(keys: IntArray) -> Iterator[IntArray]:
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield from (rows[first : first + _BATCH] for first in range(0, len(rows), _BATCH))


def _powers(x: FloatArray, size: int) -> FloatArray:
    powers = np.ones((size, *x.shape))
    known = 1
    while known < size:
        more = min(known, size - known)
        np.multiply(powers[:more], x, out=powers[known : known + more])
        known, x = 2 * known, x * x
    return powers


def _coefficients(parts: FloatArray, ups: int, downs: int) -> FloatArray:
    """From × to × m × n × C, mC, nC and the derivatives of C."""
    _, depth, size, _ = parts.shape
    steps = parts[:, 0] + _fastest(parts[:, 0])[:, None, None] * np.eye(size)
    table = np.zeros((ups + 1, downs + 1, depth, size, size))  # the last row and column stay 0
    table[0, 0, 0] = np.eye(size)
    for degree in range(1, ups + downs - 1):
        m = np.arange(max(degree - downs + 1, 0), min(degree + 1, ups))
        n, total = degree - m, np.zeros((len(m), depth, size, size))
        for side, before in enumerate([table[m - 1, n], table[m, n - 1]]):
            total += (before.reshape(-1, size) @ steps[side]).reshape(total.shape)
            total[:, 1:] += before[:, :1] @ parts[side, 1:]
        table[m, n] = total / degree
    table, (m, n) = table[:-1, :-1].transpose(3, 4, 0, 1, 2), np.ogrid[:ups, :downs]
    values = table[..., :1]
    return np.concatenate([values, values * m[..., None], values * n[..., None], table[..., 1:]], 4)
