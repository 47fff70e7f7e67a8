"""The exponential of a generator, with exact derivatives.

Everything here uses uniformisation: with q the largest exit rate and R = I + G/q,

    exp(Gt) = Σ_k Poisson(k; qt) R^k.

No term is negative, so nothing cancels: results are valid, and a probability of 1e-30 has as many
correct digits as one of 0.5.

Derivatives ride along in *dual rows*: arrays of shape (rows, 1 + directions, states) that hold a
row's values, then its derivative along each direction. A matrix is as many dual rows as states.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import hankel
from scipy.sparse import csr_array

from skctm._utils import FloatArray, IntArray, Matrix, check_number
from skctm.matrix._checks import as_generator

# The series covers this many expected jumps; longer times are reached by squaring.
_STRIDE = 16.0


def to_transition_matrix(G: Any, t: float = 1.0) -> Matrix:
    """Compute the transition matrix exp(Gt) of a generator.

    Parameters
    ----------
    G : array-like or DataFrame
        A generator: rates of 0 or more off the diagonal, and rows that sum to 0.
    t : float, default=1.0
        The horizon in years.

    Returns
    -------
    ndarray or DataFrame
        A valid transition matrix whose smallest entries keep their relative accuracy.

    Examples
    --------
    >>> to_transition_matrix([[-0.1, 0.1], [0.0, 0.0]], t=2).round(4)
    array([[0.8187, 0.1813],
           [0.    , 1.    ]])
    """
    generator = as_generator(G)
    return generator.like(exponential(generator.values, check_number("t", t, positive=False)))


def exponential(generator: FloatArray, t: float = 1.0) -> FloatArray:
    """exp(Gt) for one time."""
    return np.asarray(dual_exponential(generator, np.array([t]))[0, :, 0])


def exponentials(generators: FloatArray) -> FloatArray:
    """exp(G) for a stack of generators: a short series for a small step, then squaring."""
    n = generators.shape[-1]
    exits = -generators.diagonal(0, -2, -1).min(axis=-1)[..., None, None]
    # Enough squarings for the series to converge, and for a route across all states to fit in it.
    squarings = max(int(np.ceil(np.log2(max(8 * exits.max(initial=0), n / 2)))), 0)
    step = (generators + exits * np.eye(n)) / 2.0**squarings
    result = step / 10
    for order in range(9, -1, -1):
        np.einsum("...ii->...i", result)[...] += 1.0
        if order:
            result = result @ step
            result /= order
    for done in range(squarings):
        if done % 8 == 0:
            result /= result.sum(axis=-1, keepdims=True)
        result = result @ result
    return np.asarray(result / result.sum(axis=-1, keepdims=True))


def dual_exponential(
    generator: FloatArray,
    times: FloatArray,
    directions: FloatArray | None = None,
    starts: IntArray | None = None,
) -> FloatArray:
    """exp(Gt) at many times, with its derivatives as G moves along each direction.

    The result has shape (times, states, 1 + directions, states). Given `starts`, one state per
    time, only that state's row is computed, and the second axis has length 1.
    """
    n = len(generator)
    if (
        starts is None
        and directions is not None
        and n >= 10
        and len(directions) >= n * len(times) > 0
    ):
        return _by_entries(generator, times, directions)
    rate, step = _uniformised(generator, directions, times.max(initial=0))
    strides, jumps = np.divmod(rate * times, _STRIDE)
    far = strides.any()
    n_terms = series_length(_STRIDE if far else jumps.max(initial=0), n)
    if far and len(times) == 1 and starts is None:
        return _by_squaring(step, float(rate * times[0]), n_terms)[None]
    weights, leap_weights = (poisson_weights(np.array(mean), n_terms) for mean in (jumps, _STRIDE))
    if starts is None:
        sums = _series(step, np.vstack([weights, leap_weights]) if far else weights)
        rows, leap = sums[: len(times)], sums[-1]
    else:
        powers = _powers(step, n_terms).reshape(n_terms, n, -1)
        rows, leap = np.empty((len(times), powers.shape[2])), np.tensordot(leap_weights, powers, 1)
        for state in np.unique(starts):
            chosen = starts == state
            rows[chosen] = weights[chosen] @ powers[:, state]
    rows = rows.reshape(len(times), n if starts is None else 1, *step.shape[1:])

    if far:
        leap = leap.reshape(step.shape)
        while strides.any():
            strides, odd = np.divmod(strides, 2)
            if odd.any():
                rows[odd > 0] = _multiply(rows[odd > 0], leap)
            leap = _renormalised(_multiply(leap, leap))
    rows[:, :, 0] /= rows[:, :, 0].sum(axis=-1, keepdims=True)
    return np.asarray(rows)


class Ladder(NamedTuple):
    """exp(Gt) at many times: the short ones as sums of R^0, R^1 …, and the long ones whole."""

    matrices: FloatArray
    poisson: FloatArray

    @classmethod
    def climb(cls, generator: FloatArray, times: FloatArray, per_octave: int) -> Self:
        """The times must start below a tenth of a mean stay, and double every `per_octave`."""
        rate, step = _uniformised(generator, None, times[-1])
        n_near = int(np.searchsorted(rate * times, 2.0))
        n_terms = series_length(2.0, len(generator))
        poisson = poisson_weights(rate * times[:n_near], n_terms)
        parts = [_powers(step, n_terms)[:, :, 0]]
        octave = np.tensordot(poisson[-per_octave:], parts[0], 1)
        for _ in range(n_near, len(times), per_octave):
            octave = octave @ octave
            octave /= octave.sum(axis=-1, keepdims=True)
            parts.append(octave)
        return cls(np.concatenate(parts)[: n_terms + len(times) - n_near], poisson)

    def on_matrices(self, weights: FloatArray, first: int = 0) -> FloatArray:
        """Turn rows of weights on the times, from the `first` on, into weights on `matrices`."""
        short = self.poisson[first:]
        skipped = np.zeros((len(weights), max(first - len(self.poisson), 0)))
        return np.hstack([weights[:, : len(short)] @ short, skipped, weights[:, len(short) :]])


def dual_power(matrix: FloatArray, directions: FloatArray, n: int) -> FloatArray:
    """A matrix's n-th power, with its derivative along each direction, as a dual matrix."""
    base = np.concatenate([matrix[:, None], directions.transpose(1, 0, 2)], axis=1)
    result: FloatArray = base
    for bit in f"{n:b}"[1:]:
        result = _multiply(result, result)
        if bit == "1":
            result = _multiply(result, base)
    return result


def series_length(jumps: float, n_states: int) -> int:
    """Enough terms for the Poisson tail to vanish even for the two states furthest apart."""
    return int(jumps + 8 * jumps**0.5) + 10 + n_states


def poisson_weights(means: FloatArray, n_terms: int) -> FloatArray:
    """The Poisson probabilities of 0 to `n_terms` - 1, along a new last axis."""
    ratios = np.empty((*means.shape, n_terms))
    ratios[..., 0] = np.exp(-means)
    ratios[..., 1:] = means[..., None] / np.arange(1, n_terms)
    return np.cumprod(ratios, axis=-1, out=ratios)


def _uniformised(
    generator: FloatArray, directions: FloatArray | None, longest: float
) -> tuple[float, FloatArray]:
    """The rate q, and R as a dual matrix."""
    rate = float(-generator.diagonal().min()) or 1.0 / max(float(longest), 1.0)
    step = generator[:, None, :] / rate
    if directions is not None:
        step = np.concatenate([step, directions.transpose(1, 0, 2) / rate], axis=1)
    step[:, 0] += np.eye(len(generator))
    return rate, step


def _by_squaring(step: FloatArray, jumps: float, n_terms: int) -> FloatArray:
    """One long time needs a single series, for a part of it that doubles up to the whole."""
    squarings = int(np.ceil(np.log2(jumps / _STRIDE)))
    weights = poisson_weights(np.array([jumps / 2.0**squarings]), n_terms)
    result = _series(step, weights).reshape(step.shape)
    for done in range(1, squarings + 1):
        result = _multiply(result, result)
        if done % 4 == 0:
            result = _renormalised(result)
    return _renormalised(result)


def _series(step: FloatArray, weights: FloatArray) -> FloatArray:
    """Σ weight · R^k for each row of weights, as flattened dual matrices."""
    n_terms = weights.shape[1]
    return weights @ _powers(step, n_terms).reshape(n_terms, -1)


def _by_entries(generator: FloatArray, times: FloatArray, directions: FloatArray) -> FloatArray:
    """With many directions, it is cheaper to find the derivative along each entry of G at once.

    That of entry (a, b) along (i, j) is Σ weight[k + l + 1] · R^k[a, i] · R^l[j, b] / q.
    """
    n, along = len(generator), directions.reshape(len(directions), -1)
    used = np.flatnonzero(along != 0)
    if len(used) < along.size / 20:
        along = csr_array((along.ravel()[used], np.divmod(used, n * n)), along.shape)
    rate, step = _uniformised(generator, None, times.max())
    squarings = np.ceil(np.log2(np.maximum(rate * times / _STRIDE, 1))).astype(int)
    jumps = rate * times / 2.0**squarings
    n_terms = series_length(jumps.max(), n)
    powers = _powers(step, n_terms).reshape(n_terms, -1)
    duals = np.empty((len(times), n, 1 + len(directions), n))
    slopes, left, right = np.empty((3, n, n * n, n))  # reused, since fresh memory is slow
    for dual, weights, count in zip(duals, poisson_weights(jumps, n_terms), squarings, strict=True):
        matrix = (weights @ powers).reshape(n, n)
        later = hankel(np.append(weights[1:], 0.0) / rate) @ powers
        np.matmul(powers.T, later, out=slopes.reshape(n * n, -1))
        for _ in range(count):
            np.matmul(matrix, slopes.reshape(n, -1), out=left.reshape(n, -1))
            np.matmul(slopes.reshape(-1, n), matrix, out=right.reshape(-1, n))
            np.add(left, right, out=slopes)
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
        dual[:, 0] = matrix / matrix.sum(axis=1, keepdims=True)
        for row, of_row in zip(dual, slopes, strict=True):
            row[1:] = along @ of_row
    return duals


def _multiply(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """Dual rows times a dual matrix, by the product rule."""
    n, depth, _ = matrix.shape
    flat = rows.reshape(-1, depth, n)
    product = (flat.reshape(-1, n) @ matrix[:, 0]).reshape(flat.shape)
    if depth > 1:
        product[:, 1:] += (flat[:, 0] @ matrix[:, 1:].reshape(n, -1)).reshape(-1, depth - 1, n)
    return np.asarray(product.reshape(rows.shape))


def _powers(matrix: FloatArray, count: int) -> FloatArray:
    """The first `count` powers of a dual matrix, from the 0th, by doubling."""
    powers = np.empty((count, *matrix.shape))
    powers[0] = 0.0
    powers[0, :, 0] = np.eye(len(matrix))
    powers[1] = matrix
    top = 1
    while top < count - 1:
        new = min(top, count - 1 - top)
        powers[top + 1 : top + 1 + new] = _multiply(powers[1 : 1 + new], powers[top])
        top += new
    return powers


def _renormalised(matrix: FloatArray) -> FloatArray:
    """Restore a dual matrix's row sums in place, since each squaring doubles their error."""
    values, slopes = matrix[:, :1], matrix[:, 1:]
    values /= values.sum(axis=-1, keepdims=True)
    slopes -= values * slopes.sum(axis=-1, keepdims=True)
    return matrix
