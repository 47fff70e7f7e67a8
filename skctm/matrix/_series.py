"""Many rows' probabilities at their own times, along many paths, by uniformisation.

With q no less than any rate of leaving a state, and R = I + G/q,

    p exp(Gt) = Σ_k Poisson(k; qt) p R^k = exp(q (1 - t)) Σ_k t^k Poisson(k; q) p R^k.

All of a row's paths share q. So the terms can be averaged over the paths first, and each time
before 1 then costs only a polynomial.
"""

import numpy as np
from scipy.linalg.blas import daxpy, dgemm

from skctm._utils import FloatArray, IntArray, blocks, of_rows, weighted_sums
from skctm.matrix._exponential import poisson_weights, series_length

_CELLS = 2**15  # states times rows times paths: the work on so many stays in the processor's cache
# q exceeds the fastest rate by this factor, so that R's diagonal cannot round to below 0.
_MARGIN = 1.01
_LEAST_RATE = 1e-12  # keeps q above 0 where nothing moves
_NEGLIGIBLE = 1e-12  # a term's weight, as a share of the least probability that it could change


def advance_by_series(
    entering: FloatArray,
    parts: FloatArray,
    amounts: FloatArray,
    rows: IntArray,
    times: FloatArray,
    readout: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Carry probabilities over one unit of time, under G = Σ amount · part.

    They are state × row × path, and the amounts part × row × path. It returns them at the end, and
    for each of the `rows` at its time, their mean over the paths times the `readout`.
    """
    n_states, n_rows, n_paths = np.broadcast_shapes(entering.shape, amounts.shape[1:])
    if len(parts) > 1 and not parts[-1].any():
        # Without exits and cures, a third of the work is spared.
        parts = parts[:-1]
        amounts = amounts[: len(parts)]
    exit_rates = np.tensordot(-parts.diagonal(axis1=1, axis2=2), amounts, (0, 0))
    fastest = exit_rates.max(axis=(0, 2)).clip(_LEAST_RATE)
    jumps = np.full(n_rows, _MARGIN) * fastest  # each row's q
    n_terms = series_length(jumps.max(), n_states)

    ends = np.empty((n_states, n_rows, n_paths))
    coefficients = np.zeros((n_rows, n_terms, readout.shape[1]))
    rows_per_block = _CELLS // (n_states * n_paths)
    for block in blocks(n_rows, rows_per_block):
        rate = jumps[block].max()
        jumps[block] = rate  # a block's rows share one q
        block_amounts = of_rows(amounts, block, axis=1)
        ends[:, block], mean_terms = _terms(entering[:, block], parts / rate, block_amounts, rate)
        coefficients[block, : len(mean_terms)] = mean_terms.transpose(2, 0, 1) @ readout

    polynomials = weighted_sums(lambda block: _powers(times[block], n_terms), coefficients, rows)
    return ends, polynomials * np.exp(jumps[rows] * (1 - times))[:, None]


def _terms(
    entering: FloatArray, parts: FloatArray, amounts: FloatArray, rate: float
) -> tuple[FloatArray, FloatArray]:
    """The series' sum at the end, and its terms as term × state × row, averaged over the paths."""
    shape = np.broadcast_shapes(entering.shape, amounts.shape[1:])
    n_states, n_rows, n_paths = shape
    weights = _needed_weights(rate, n_states, least_probability=entering.mean(axis=2).min())
    term = np.broadcast_to(entering, shape).copy()
    scaled = np.empty((len(parts), *shape))
    total = np.zeros(shape)
    means = np.empty((len(weights), n_states, n_rows))
    path_weights = np.full(n_paths, 1 / n_paths)

    # BLAS adds in place, on these views. Each of its rows is one row on one path.
    term_rows = term.reshape(n_states, -1).T
    scaled_rows = scaled.reshape(-1, n_rows * n_paths).T
    stacked_parts = np.asfortranarray(np.vstack(list(parts)))
    for order, weight in enumerate(weights):
        daxpy(term.ravel(), total.ravel(), a=weight)  # adds weight · term to the total
        np.dot(term.reshape(-1, n_paths), path_weights, out=means[order].ravel())
        # The next term is term · R = term + Σ (amount · term) · part.
        np.multiply(amounts[:, None], term, out=scaled)
        dgemm(1.0, scaled_rows, stacked_parts, beta=1.0, c=term_rows, overwrite_c=True)
    return total / total.sum(axis=0), means * weights[:, None, None]


def _needed_weights(rate: float, n_states: int, least_probability: float) -> FloatArray:
    """Poisson(k; q), up to the last k whose term could matter."""
    weights = poisson_weights(np.array(rate), series_length(rate, n_states))
    is_needed = weights >= _NEGLIGIBLE * least_probability * weights.max()
    last_needed = np.flatnonzero(is_needed)[-1]
    return weights[: last_needed + 1]


def _powers(times: FloatArray, n_terms: int) -> FloatArray:
    """Time × power, from the power 0."""
    powers = np.empty((n_terms, len(times)))
    powers[0] = 1.0
    for order in range(1, n_terms):
        np.multiply(powers[order - 1], times, out=powers[order])
    return powers.T
