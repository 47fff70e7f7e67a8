"""Many rows' probabilities at their own times, along many paths, by uniformisation.

With q no less than any rate of leaving a state, and R = I + G/q,

    p exp(Gt) = Σ_k Poisson(k; qt) p R^k.

All of a row's paths share q. So the terms p R^k can be averaged over the paths first, and each
further time costs only a weighted sum of them.
"""

import numpy as np

from skctm._utils import FloatArray, blocks
from skctm.base._chain._steps import Queries, of_rows, weighted_sums
from skctm.matrix import poisson_weights, series_length

_COLUMNS = 2048  # rows times paths: the terms of so many stay in the processor's cache
# q exceeds the fastest rate by this factor, so that R's diagonal cannot round to below 0.
_MARGIN = 1.01


def advance_by_series(
    entering: FloatArray, parts: FloatArray, amounts: FloatArray, queries: Queries
) -> tuple[FloatArray, FloatArray]:
    """Carry probabilities over one unit of time, under G = Σ amount · part.

    The last part's amount must be 1. The result is as that of `Step.advance`.
    """
    n_states, n_rows, n_paths = np.broadcast_shapes(entering.shape, amounts.shape[1:])
    leaving = np.tensordot(-parts.diagonal(0, 1, 2), amounts, (0, 0))
    jumps = np.full(n_rows, _MARGIN) * leaving.max(axis=(0, 2)).clip(1e-12)
    n_terms = series_length(jumps.max(), n_states)
    ends = np.empty((n_states, n_rows, n_paths))
    terms = np.zeros((n_rows, n_terms, queries.readout.shape[1]))
    for block in blocks(n_rows, _COLUMNS // n_paths):
        jumps[block] = rate = jumps[block].max()
        multiples = of_rows(amounts[:-1], block, axis=1)
        ends[:, block], means = _terms(entering[:, block], parts / rate, multiples, rate)
        terms[block, : len(means)] = means.transpose(2, 0, 1) @ queries.readout
    expected_jumps = jumps[queries.rows] * queries.times
    answers = weighted_sums(
        lambda block: poisson_weights(expected_jumps[block], n_terms), terms, queries.rows
    )
    return ends, answers


def _terms(
    entering: FloatArray, parts: FloatArray, multiples: FloatArray, rate: float
) -> tuple[FloatArray, FloatArray]:
    """The series' sum at the end, and its terms as term × state × row, averaged over the paths."""
    shape = n_states, n_rows, n_paths = np.broadcast_shapes(entering.shape, multiples.shape[1:])
    weights = poisson_weights(np.array(rate), series_length(rate, n_states))
    # One product applies R: that of its parts side by side, with the term under each multiple.
    side_by_side = np.vstack([*parts[:-1], parts[-1] + np.eye(n_states)]).T
    stacked, spare = np.empty((2, len(parts), *shape))
    stacked[-1] = entering
    total = np.zeros(shape)
    means = np.empty((len(weights), n_states, n_rows))
    path_weights = np.full(n_paths, 1 / n_paths)
    for order, weight in enumerate(weights):
        term = stacked[-1]
        total += weight * term
        means[order] = term @ path_weights
        np.multiply(multiples[:, None], term, out=stacked[:-1])
        columns = stacked.reshape(-1, n_rows * n_paths)
        np.matmul(side_by_side, columns, out=spare[-1].reshape(n_states, -1))
        stacked, spare = spare, stacked
    return total / total.sum(axis=0), means
