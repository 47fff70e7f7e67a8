"""Entries of exp(aG⁺ + bG⁻) as one power series in a and b, which very many rows can share.

With U = G⁺ + uI and D = G⁻ + dI, both free of negative entries, the exponential is
exp(-au - bd) Σ aᵐ bⁿ C[m, n], where C[m, n] = (C[m-1, n] U + C[m, n-1] D) / (m + n). No term is
negative, so even tiny entries keep their digits.

G⁺ and G⁻, the *parts*, hold a generator's upgrades and its downgrades, and u and d are their
largest exit rates. A *row* is one observed move, with its own *factors* a and b.
"""

from collections.abc import Iterator

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray

# The series' length comes in tiers. With up to _JUMPS[tier] expected jumps one way (au or bd),
# _TERMS[tier] terms leave a Poisson tail below 1e-11.
_JUMPS = np.array([0.35, 0.65, 1.5, 4.0])
_TERMS = np.array([10, 12, 16, 24])
_BATCH = 600  # rows whose monomials are held at once


def within_series(parts: FloatArray, factors: FloatArray) -> BoolArray:
    """Mark the rows that expect few enough jumps for `series_entries`.

    `parts` holds G⁺ and G⁻ without derivatives, and `factors` is row × (a, b).
    """
    jumps = factors * _fastest(parts)
    return np.asarray((jumps <= _JUMPS[-1]).all(axis=1))


def series_entries(
    parts: FloatArray, factors: FloatArray, origin: IntArray, target: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return each row's probability of moving from `origin` to `target`, and its log's gradient.

    `parts` is (G⁺, G⁻) × (value, then derivatives) × from × to, and `factors` is row × (a, b). The
    gradient has a column for ln a, one for ln b, and then one for each derivative in `parts`.
    """
    jumps = factors * _fastest(parts[:, 0])  # au and bd
    tiers = np.searchsorted(_JUMPS, jumps)
    # A move of k states may need k jumps before its series starts.
    farthest_up = (origin - target).max(initial=0)
    farthest_down = (target - origin).max(initial=0)
    most_ups, most_downs = _TERMS[tiers.max(axis=0, initial=0)]
    coefficients = _coefficients(parts, most_ups + farthest_up, most_downs + farthest_down)

    sums = np.empty((len(origin), coefficients.shape[-1]))
    n_states = parts.shape[-1]
    for rows in _batches(_series_keys(origin, target, tiers, n_states)):
        first = rows[0]
        i = origin[first]
        j = target[first]
        up_tier, down_tier = tiers[first]
        n_ups = _TERMS[up_tier] + max(i - j, 0)
        n_downs = _TERMS[down_tier] + max(j - i, 0)
        monomials = _monomials(factors[rows], n_ups, n_downs)
        of_move = coefficients[i, j, :n_ups, :n_downs].reshape(len(monomials), -1)
        sums[rows] = monomials.T @ of_move

    log_gradients = sums[:, 1:] / sums[:, :1].clip(TINY)
    log_gradients[:, :2] -= jumps  # from the factor exp(-au - bd)
    probabilities = sums[:, 0] * np.exp(-jumps.sum(axis=1))
    return probabilities, log_gradients


def _fastest(parts: FloatArray) -> FloatArray:
    """The largest exit rate of each part: u and d."""
    return np.asarray(-parts.diagonal(axis1=1, axis2=2).min(axis=1))


def _series_keys(origin: IntArray, target: IntArray, tiers: IntArray, n_states: int) -> IntArray:
    """A number that rows share if they have the same move and the same tiers."""
    keys = origin * n_states + target
    for tier in tiers.T:
        keys = keys * len(_JUMPS) + tier
    return keys


def _batches(keys: IntArray) -> Iterator[IntArray]:
    """Yield arrays of at most `_BATCH` row numbers, within each of which the key is the same."""
    smallest_type = np.min_scalar_type(keys.max(initial=0))  # short integers sort fastest
    order = np.argsort(keys.astype(smallest_type), kind="stable")
    group_starts = np.flatnonzero(np.diff(keys[order])) + 1
    for rows in np.split(order, group_starts):
        for first in range(0, len(rows), _BATCH):
            yield rows[first : first + _BATCH]


def _monomials(factors: FloatArray, n_ups: int, n_downs: int) -> FloatArray:
    """Each row's aᵐ bⁿ, as (m, n) × row."""
    powers = _powers(factors.T.copy(), max(n_ups, n_downs))
    powers_of_a = powers[:n_ups, 0]
    powers_of_b = powers[:n_downs, 1]
    return (powers_of_a[:, None] * powers_of_b).reshape(-1, len(factors))


def _powers(x: FloatArray, count: int) -> FloatArray:
    """The first `count` powers of each number, from the 0th, by doubling."""
    powers = np.ones((count, *x.shape))
    n_known = 1
    next_power = x
    while n_known < count:
        n_new = min(n_known, count - n_known)
        np.multiply(powers[:n_new], next_power, out=powers[n_known : n_known + n_new])
        n_known *= 2
        next_power = next_power * next_power
    return powers


def _coefficients(parts: FloatArray, n_ups: int, n_downs: int) -> FloatArray:
    """Return the series' coefficients, as from × to × m × n × (C, mC, nC, C's derivatives).

    mC and nC are the coefficients of the series' derivatives along ln a and ln b.
    """
    table = _recurrence(parts, n_ups, n_downs).transpose(3, 4, 0, 1, 2)
    values = table[..., :1]
    derivatives = table[..., 1:]
    m = np.arange(n_ups)[:, None, None]
    n = np.arange(n_downs)[:, None]
    return np.concatenate([values, values * m, values * n, derivatives], axis=-1)


def _recurrence(parts: FloatArray, n_ups: int, n_downs: int) -> FloatArray:
    """Return C[m, n] as m × n × (value, then derivatives) × from × to.

    The table is filled one degree m + n at a time, by the recurrence in the module's docstring.
    """
    _, depth, n_states, _ = parts.shape
    identity = np.eye(n_states)
    generators = parts[:, 0]
    steps = generators + _fastest(generators)[:, None, None] * identity  # U and D
    step_derivatives = parts[:, 1:]

    # The last row and column stay 0, and stand for m = -1 and n = -1.
    table = np.zeros((n_ups + 1, n_downs + 1, depth, n_states, n_states))
    table[0, 0, 0] = identity
    for degree in range(1, n_ups + n_downs - 1):
        least_m = max(degree - n_downs + 1, 0)
        m = np.arange(least_m, min(degree + 1, n_ups))
        n = degree - m
        total = np.zeros((len(m), depth, n_states, n_states))
        for side, before in enumerate([table[m - 1, n], table[m, n - 1]]):
            stepped = before.reshape(-1, n_states) @ steps[side]
            total += stepped.reshape(total.shape)
            total[:, 1:] += before[:, :1] @ step_derivatives[side]  # the product rule
        table[m, n] = total / degree
    return table[:-1, :-1]
