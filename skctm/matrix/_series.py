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
    if not parts[-1].any():  # without exits and cures, a third of the work is spared
        parts = parts[: max(len(parts) - 1, 1)]
        amounts = amounts[: len(parts)]
    leaving = np.tensordot(-parts.diagonal(0, 1, 2), amounts, (0, 0))
    jumps = np.full(n_rows, _MARGIN) * leaving.max(axis=(0, 2)).clip(1e-12)
    n_terms = series_length(jumps.max(), n_states)
    ends = np.empty((n_states, n_rows, n_paths))
    terms = np.zeros((n_rows, n_terms, readout.shape[1]))
    for block in blocks(n_rows, _CELLS // (n_states * n_paths)):
        jumps[block] = rate = jumps[block].max()
        own = of_rows(amounts, block, axis=1)
        ends[:, block], means = _terms(entering[:, block], parts / rate, own, rate)
        terms[block, : len(means)] = means.transpose(2, 0, 1) @ readout
    sums = weighted_sums(lambda block: _powers(times[block], n_terms), terms, rows)
    return ends, sums * np.exp(jumps[rows] * (1 - times))[:, None]


def _terms(
    entering: FloatArray, parts: FloatArray, amounts: FloatArray, rate: float
) -> tuple[FloatArray, FloatArray]:
    """The series' sum at the end, and its terms as term × state × row, averaged over the paths."""
    shape = n_states, n_rows, n_paths = np.broadcast_shapes(entering.shape, amounts.shape[1:])
    weights = poisson_weights(np.array(rate), series_length(rate, n_states))
    is_needed = weights >= _NEGLIGIBLE * entering.mean(axis=2).min() * weights.max()
    weights = weights[: np.flatnonzero(is_needed)[-1] + 1]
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
        daxpy(term.ravel(), total.ravel(), a=weight)
        np.dot(term.reshape(-1, n_paths), path_weights, out=means[order].ravel())
        np.multiply(amounts[:, None], term, out=scaled)
        dgemm(1.0, scaled_rows, stacked_parts, beta=1.0, c=term_rows, overwrite_c=True)
    return total / total.sum(axis=0), means * weights[:, None, None]


def _powers(times: FloatArray, n_terms: int) -> FloatArray:
    """Time × power, from the power 0."""
    powers = np.empty((n_terms, len(times)))
    powers[0] = 1.0
    for order in range(1, n_terms):
        np.multiply(powers[order - 1], times, out=powers[order])
    return powers.T
