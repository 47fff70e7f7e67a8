"""The exponential of a generator, with exact derivatives.

Everything here uses uniformisation: with q the largest exit rate and R = I + G/q,

    exp(Gt) = Σ_k Poisson(k; qt) R^k.

No term is negative, so nothing cancels: results are valid, and a probability of 1e-30 has as many
correct digits as one of 0.5.

Derivatives are carried in *dual rows*: arrays of shape (rows, 1 + directions, states) that hold a
row's values, then its derivative along each direction. A *dual matrix* has a dual row for each
state. A *direction* is a matrix along which G changes. A *jump* is one step of R, so qt jumps are
expected in time t, and a *stride* is the time in which `_STRIDE` jumps are expected.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import hankel
from scipy.sparse import csr_array

from skctm._utils import FloatArray, IntArray, Matrix, MatrixLike, check_number
from skctm.matrix._checks import as_generator

# The series covers this many expected jumps; longer times are reached by squaring.
_STRIDE = 16.0
_LADDER_JUMPS = 2.0  # the expected jumps that the series covers in a `Ladder`
# `exponentials` takes Taylor's series to this order, for a step of at most this many jumps.
_STACK_ORDER = 10
_STACK_JUMPS = 1 / 8
_HORNER_TERMS = 12  # at least as many, in threes
# Each squaring doubles the error in a row's sum, which is restored after this many squarings.
_STACK_SQUARINGS_PER_RESET = 8
_DUAL_SQUARINGS_PER_RESET = 4
_BY_ENTRIES_STATES = 10  # with fewer states, `_by_entries` is not used
_SPARSE_RATIO = 20  # directions are held sparse if fewer than one entry in so many is used


def to_transition_matrix(G: MatrixLike, t: float = 1.0) -> Matrix:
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
    t = check_number("t", t, positive=False)
    return generator.like(exponential(generator.values, t))


def exponential(generator: FloatArray, t: float = 1.0) -> FloatArray:
    """exp(Gt) for one time."""
    dual_matrix = dual_exponential(generator, np.array([t]))[0]
    return np.asarray(dual_matrix[:, 0])


def exponentials(generators: FloatArray) -> FloatArray:
    """exp(G) for a stack of generators: a short series for a small step, then squaring."""
    n_states = generators.shape[-1]
    fastest = -generators.diagonal(axis1=-2, axis2=-1).min(axis=-1)[..., None, None]
    # Enough steps for the series to converge, and for a route across all states to fit in it.
    n_steps = max(fastest.max(initial=0) / _STACK_JUMPS, n_states / 2)
    squarings = max(int(np.ceil(np.log2(n_steps))), 0)
    # Adding qI leaves no negative entry. It scales the result, which the row sums undo.
    step = (generators + fastest * np.eye(n_states)) / 2.0**squarings

    # I + A (I + A/2 (I + A/3 …)), from the inside.
    result = step / _STACK_ORDER
    for order in range(_STACK_ORDER - 1, 0, -1):
        _add_identity(result)
        result = result @ step
        result /= order
    _add_identity(result)

    for done in range(squarings):
        if done % _STACK_SQUARINGS_PER_RESET == 0:
            result /= result.sum(axis=-1, keepdims=True)
        result = result @ result
    return np.asarray(result / result.sum(axis=-1, keepdims=True))


def _add_identity(matrices: FloatArray) -> None:
    diagonals = np.einsum("...ii->...i", matrices)
    diagonals += 1.0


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
    n_states = len(generator)
    if starts is None and directions is not None:
        has_many_directions = len(directions) >= n_states * len(times) > 0
        if has_many_directions and n_states >= _BY_ENTRIES_STATES:
            return _by_entries(generator, times, directions)

    # Each time is some whole strides, and a rest that the series covers.
    rate, step = _uniformised(generator, directions, times.max(initial=0))
    strides, jumps = np.divmod(rate * times, _STRIDE)
    needs_strides = strides.any()
    most_jumps = _STRIDE if needs_strides else jumps.max(initial=0)
    n_terms = series_length(most_jumps, n_states)
    if needs_strides and len(times) == 1 and starts is None:
        return _by_squaring(step, float(rate * times[0]), n_terms)[None]

    weights = poisson_weights(jumps, n_terms)
    stride_weights = poisson_weights(np.array(_STRIDE), n_terms)
    if starts is None:
        if needs_strides:
            weights = np.vstack([weights, stride_weights])
        sums = _series(step, weights)
        rows = sums[: len(times)].reshape(len(times), *step.shape)
        one_stride = sums[-1]
    else:
        powers = _powers(step, n_terms).reshape(n_terms, n_states, -1)
        sums = _series_from_starts(powers, weights, starts)
        rows = sums.reshape(len(times), 1, *step.shape[1:])
        one_stride = np.tensordot(stride_weights, powers, 1)

    if needs_strides:
        _take_strides(rows, strides, one_stride.reshape(step.shape))
    probabilities = rows[:, :, 0]
    probabilities /= probabilities.sum(axis=-1, keepdims=True)
    return np.asarray(rows)


def dual_by_squaring(generator: FloatArray, directions: FloatArray, t: float) -> FloatArray:
    """Return exp(Gt) as a dual matrix, as `exponentials` would: by a short series, then squaring.

    With many states and fast rates, that takes a tenth of the products of `dual_exponential`.
    """
    n_states = len(generator)
    rate, step = _uniformised(generator, directions, t)
    step = np.ascontiguousarray(step)
    n_steps = max(rate * t / _STACK_JUMPS, n_states / 2)
    squarings = int(np.ceil(np.log2(n_steps)))
    weights = poisson_weights(np.array(rate * t / 2.0**squarings), _HORNER_TERMS)

    # Fresh memory is slow, so every product is written into one of these.
    square, cube, result, spare, scratch = np.empty((5, *step.shape))
    _multiply_into(square, step, step, scratch)
    _multiply_into(cube, square, step, scratch)

    # The series in R is one in R³, whose coefficients are sums of I, R and R².
    result[:] = 0.0
    for done, (of_identity, of_step, of_square) in enumerate(weights.reshape(-1, 3)[::-1]):
        if done:
            _multiply_into(spare, result, cube, scratch)
            result, spare = spare, result
        result += np.multiply(step, of_step, out=scratch)
        result += np.multiply(square, of_square, out=scratch)
        result[:, 0] += of_identity * np.eye(n_states)
    for done in range(1, squarings + 1):
        _multiply_into(spare, result, result, scratch)
        result, spare = spare, result
        if done % _STACK_SQUARINGS_PER_RESET == 0 and done < squarings:
            _renormalised(result)
    return _renormalised(result)


def _multiply_into(out: FloatArray, left: FloatArray, right: FloatArray, spare: FloatArray) -> None:
    """Write the product of two dual matrices into `out`, and use `spare` as working space."""
    n_states = len(left)
    np.matmul(left.reshape(-1, n_states), right[:, 0], out=out.reshape(-1, n_states))
    np.matmul(left[:, 0], right.reshape(n_states, -1), out=spare.reshape(n_states, -1))
    spare[:, 0] = 0.0  # the values are in `out` already
    out += spare


def _series_from_starts(powers: FloatArray, weights: FloatArray, starts: IntArray) -> FloatArray:
    """Return Σ_k weights[t, k] · R^k[starts[t]] for each time t, as flattened dual rows."""
    sums = np.empty((len(weights), powers.shape[2]))
    for state in np.unique(starts):
        starts_here = starts == state
        sums[starts_here] = weights[starts_here] @ powers[:, state]
    return sums


def _take_strides(rows: FloatArray, strides: FloatArray, leap: FloatArray) -> None:
    """Advance each time's dual rows in place by that time's number of `strides`.

    `leap` is the dual matrix of one stride. Its powers are formed by repeated squaring.
    """
    while strides.any():
        strides, last_bit = np.divmod(strides, 2)
        is_odd = last_bit > 0
        if is_odd.any():
            rows[is_odd] = _multiply(rows[is_odd], leap)
        leap = _renormalised(_multiply(leap, leap))


class Ladder(NamedTuple):
    """exp(Gt) at a geometric series of times, held as weighted sums of a few matrices.

    `matrices` holds R^0, R^1 …, and then exp(Gt) for each long time. A time is short if fewer than
    `_LADDER_JUMPS` jumps are expected in it. `poisson` (short time × power) holds the weights that
    make each short time's exponential from the powers of R.
    """

    matrices: FloatArray
    poisson: FloatArray

    @classmethod
    def climb(cls, generator: FloatArray, times: FloatArray, per_octave: int) -> Self:
        """Build the ladder for `times`, which must double every `per_octave` entries.

        The first must be below a tenth of the shortest mean stay in a state.
        """
        rate, step = _uniformised(generator, None, times[-1])
        n_short = int(np.searchsorted(rate * times, _LADDER_JUMPS))
        n_long = len(times) - n_short
        n_terms = series_length(_LADDER_JUMPS, len(generator))
        poisson = poisson_weights(rate * times[:n_short], n_terms)
        powers = _powers(step, n_terms)[:, :, 0]

        # Each octave of long times is the square of the one before.
        stacks = [powers]
        octave = np.tensordot(poisson[-per_octave:], powers, 1)
        for _ in range(0, n_long, per_octave):
            octave = octave @ octave
            octave /= octave.sum(axis=-1, keepdims=True)
            stacks.append(octave)
        return cls(np.concatenate(stacks)[: n_terms + n_long], poisson)

    def on_matrices(self, weights: FloatArray, first: int = 0) -> FloatArray:
        """Turn weights on the times into weights on `matrices` that give the same weighted sums.

        `weights` has a row for each sum, and a column for each time from index `first` on.
        """
        poisson = self.poisson[first:]
        n_short = len(poisson)
        n_long_skipped = max(first - len(self.poisson), 0)
        on_powers = weights[:, :n_short] @ poisson
        on_skipped = np.zeros((len(weights), n_long_skipped))
        return np.hstack([on_powers, on_skipped, weights[:, n_short:]])


def dual_power(matrix: FloatArray, directions: FloatArray, n: int) -> FloatArray:
    """A matrix's n-th power, with its derivative along each direction, as a dual matrix."""
    base = np.concatenate([matrix[:, None], directions.transpose(1, 0, 2)], axis=1)
    result: FloatArray = base
    binary_digits = f"{n:b}"
    for digit in binary_digits[1:]:
        result = _multiply(result, result)
        if digit == "1":
            result = _multiply(result, base)
    return result


def series_length(jumps: float, n_states: int) -> int:
    """Return how many terms the series needs when `jumps` jumps are expected.

    That is enough for the Poisson tail to vanish even for the two states furthest apart.
    """
    deviation = jumps**0.5  # of a Poisson count
    return int(jumps + 8 * deviation) + 10 + n_states


def poisson_weights(means: FloatArray, n_terms: int) -> FloatArray:
    """The Poisson probabilities of 0 to `n_terms` - 1, along a new last axis."""
    ratios = np.empty((*means.shape, n_terms))
    ratios[..., 0] = np.exp(-means)
    ratios[..., 1:] = means[..., None] / np.arange(1, n_terms)
    return np.cumprod(ratios, axis=-1, out=ratios)


def _uniformised(
    generator: FloatArray, directions: FloatArray | None, longest: float
) -> tuple[float, FloatArray]:
    """Return the largest exit rate q, and R = I + G/q as a dual matrix.

    `longest` is the longest time wanted. It serves only to choose q where all rates are 0.
    """
    rate = float(-generator.diagonal().min())
    if rate == 0:  # nothing moves, so any rate will do, and a slow one keeps the series short
        rate = 1.0 / max(float(longest), 1.0)
    step = generator[:, None, :] / rate
    if directions is not None:
        derivatives = directions.transpose(1, 0, 2) / rate
        step = np.concatenate([step, derivatives], axis=1)
    step[:, 0] += np.eye(len(generator))
    return rate, step


def _by_squaring(step: FloatArray, jumps: float, n_terms: int) -> FloatArray:
    """Return the dual matrix for one long time, in which `jumps` jumps are expected.

    The time is halved until the series in `step` (R) covers it, and the sum is then squared once
    for each halving.
    """
    squarings = int(np.ceil(np.log2(jumps / _STRIDE)))
    jumps_in_part = jumps / 2.0**squarings
    weights = poisson_weights(np.array([jumps_in_part]), n_terms)
    result = _series(step, weights).reshape(step.shape)
    for done in range(1, squarings + 1):
        result = _multiply(result, result)
        if done % _DUAL_SQUARINGS_PER_RESET == 0:
            result = _renormalised(result)
    return _renormalised(result)


def _series(step: FloatArray, weights: FloatArray) -> FloatArray:
    """Σ weight · R^k for each row of weights, as flattened dual matrices."""
    n_terms = weights.shape[1]
    return weights @ _powers(step, n_terms).reshape(n_terms, -1)


def _by_entries(generator: FloatArray, times: FloatArray, directions: FloatArray) -> FloatArray:
    """Compute `dual_exponential` from the derivatives along every single entry of G.

    This is cheaper when there are many directions. The derivative of entry (a, b) of the
    exponential along entry (i, j) of G is Σ weight[k + l + 1] · R^k[a, i] · R^l[j, b] / q.
    """
    n = len(generator)
    flat_directions = _flattened(directions)
    rate, step = _uniformised(generator, None, times.max())
    strides = np.maximum(rate * times / _STRIDE, 1)
    squarings = np.ceil(np.log2(strides)).astype(int)
    jumps = rate * times / 2.0**squarings
    n_terms = series_length(jumps.max(), n)
    powers = _powers(step, n_terms).reshape(n_terms, -1)
    weights_by_time = poisson_weights(jumps, n_terms)

    duals = np.empty((len(times), n, 1 + len(directions), n))
    # Each is a × (i, j) × b. They are reused, since fresh memory is slow.
    derivatives, left, right = np.empty((3, n, n * n, n))
    for dual, weights, n_squarings in zip(duals, weights_by_time, squarings, strict=True):
        matrix = (weights @ powers).reshape(n, n)
        pair_weights = hankel(np.append(weights[1:], 0.0) / rate)
        np.matmul(powers.T, pair_weights @ powers, out=derivatives.reshape(n * n, -1))
        for _ in range(n_squarings):
            # (M²)′ = M M′ + M′ M
            np.matmul(matrix, derivatives.reshape(n, -1), out=left.reshape(n, -1))
            np.matmul(derivatives.reshape(-1, n), matrix, out=right.reshape(-1, n))
            np.add(left, right, out=derivatives)
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
        dual[:, 0] = matrix / matrix.sum(axis=1, keepdims=True)
        for state in range(n):
            dual[state, 1:] = flat_directions @ derivatives[state]
    return duals


def _flattened(directions: FloatArray) -> FloatArray | csr_array:
    """Reshape the directions to direction × entry, as a sparse matrix if few entries are used."""
    flat = directions.reshape(len(directions), -1)
    used = np.flatnonzero(flat != 0)
    if len(used) >= flat.size / _SPARSE_RATIO:
        return flat
    rows, columns = np.divmod(used, flat.shape[1])
    return csr_array((flat.ravel()[used], (rows, columns)), flat.shape)


def _multiply(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """Dual rows times a dual matrix, by the product rule: (rM)′ = r′M + rM′."""
    n_states, depth, _ = matrix.shape
    stacked = rows.reshape(-1, depth, n_states)
    product = stacked.reshape(-1, n_states) @ matrix[:, 0]
    product = product.reshape(stacked.shape)
    if depth > 1:
        matrix_derivatives = matrix[:, 1:].reshape(n_states, -1)
        through_matrix = stacked[:, 0] @ matrix_derivatives
        product[:, 1:] += through_matrix.reshape(-1, depth - 1, n_states)
    return np.asarray(product.reshape(rows.shape))


def _powers(matrix: FloatArray, count: int) -> FloatArray:
    """The first `count` powers of a dual matrix, from the 0th, by doubling."""
    powers = np.empty((count, *matrix.shape))
    powers[0] = 0.0
    powers[0, :, 0] = np.eye(len(matrix))
    powers[1] = matrix
    highest = 1
    while highest < count - 1:
        n_new = min(highest, count - 1 - highest)
        new = slice(highest + 1, highest + 1 + n_new)
        powers[new] = _multiply(powers[1 : 1 + n_new], powers[highest])
        highest += n_new
    return powers


def _renormalised(matrix: FloatArray) -> FloatArray:
    """Restore a dual matrix's row sums in place, since each squaring doubles their error."""
    values = matrix[:, :1]
    derivatives = matrix[:, 1:]
    values /= values.sum(axis=-1, keepdims=True)
    derivatives -= values * derivatives.sum(axis=-1, keepdims=True)
    return matrix
