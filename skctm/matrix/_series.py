"""Many rows' probabilities at their own times, along many paths, by uniformisation.

With q no less than any rate of leaving a state, and R = I + G/q,

    p exp(Gt) = Σ_k Poisson(k; qt) p R^k = exp(q (1 - t)) Σ_k t^k Poisson(k; q) p R^k.

All of a row's paths share q. So the terms can be averaged over the paths first, and each time
before 1 then costs only a polynomial.

A *row* is one starting distribution p over the states, and a *path* is one possible future of the
amounts that scale its rates.
"""

import numpy as np
from scipy.linalg.blas import daxpy, dgemm

from skctm._utils import FloatArray, IntArray, blocks, of_rows, weighted_sums
from skctm.matrix._exponential import poisson_weights, series_length

_CELLS = 2**15  # states times rows times paths: a block this size fits the processor's cache
# q exceeds the fastest rate by this factor, so that R's diagonal cannot round to below 0.
_MARGIN = 1.01
_LEAST_RATE = 1e-12  # keeps q above 0 where nothing moves
_NEGLIGIBLE = 1e-12  # the series ends at weights below this share of the least probability


def advance_by_series(
    entering: FloatArray,
    parts: FloatArray,
    amounts: FloatArray,
    rows: IntArray,
    times: FloatArray,
    readout: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Carry probabilities over one unit of time, under G = Σ amount · part.

    `entering` holds the probabilities at the start, as state × row × path. `parts` is part × from ×
    to, and `amounts` is part × row × path. Query i asks about row `rows[i]` at `times[i]`, between
    0 and 1. `readout` (state × output) maps probabilities to the outputs wanted.

    Return the probabilities at the end, as state × row × path, and the outputs averaged over the
    paths, as query × output.
    """
    n_states, n_rows, n_paths = np.broadcast_shapes(entering.shape, amounts.shape[1:])
    if len(parts) > 1 and not parts[-1].any():
        # The last part holds exits and cures. If there are none, dropping it saves a third.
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
    """Sum the series for one block of rows, with q = `rate` and `parts` already divided by q.

    Return the probabilities at time 1, as state × row × path, and the terms Poisson(k; q) p R^k
    averaged over the paths, as term × state × row.
    """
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
    """Return each time to the powers 0 to `n_terms` - 1, as time × power."""
    powers = np.empty((n_terms, len(times)))
    powers[0] = 1.0
    for order in range(1, n_terms):
        np.multiply(powers[order - 1], times, out=powers[order])
    return powers.T
