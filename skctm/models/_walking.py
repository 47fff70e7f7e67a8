"""Many issuers' probabilities at their own times, along many paths of the cycle.

Within a step, all of an issuer's paths share one rate of uniformisation. The series' terms can then
be averaged over the paths first, and each further time costs only a weighted sum of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skctm._fitting import split_moves
from skctm._utils import FloatArray, IntArray, one_thread
from skctm.matrix import exponentials, poisson_weights, series_length
from skctm.scale import States

_COLUMNS = 4000
_MOST_JUMPS = 300.0
_QUERIES = 20_000


class Step(NamedTuple):
    """The years in which one generator holds, scaled by each path's factors."""

    start: float
    stop: float
    generator: FloatArray
    factors: FloatArray
    """Path × up, down."""


def walk(
    states: States,
    steps: list[Step],
    origins: IntArray,
    multiples: Callable[[float, slice], FloatArray],
    issuer: IntArray,
    times: FloatArray,
) -> FloatArray:
    """The mean probabilities of each `issuer` at its time. `multiples` gives some issuers' own."""
    result, n_paths = np.eye(states.n)[origins[issuer]], max(len(step.factors) for step in steps)
    size, parts = (
        max(_COLUMNS // n_paths, 1),
        [split_moves(step.generator, states) for step in steps],
    )
    in_step = np.searchsorted([step.stop + 1e-9 for step in steps], times)
    keys = (issuer // size * len(steps) + in_step) * size + issuer % size
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    n_batches = -(-len(origins) // size)
    edges = np.searchsorted(keys[order], np.arange(n_batches * len(steps) + 1) * size)
    with one_thread():
        for batch in range(n_batches):
            some, batch_edges = slice(batch * size, (batch + 1) * size), edges[batch * len(steps) :]
            rows: FloatArray = np.eye(states.n)[:, origins[some], None]
            last = times[order[batch_edges[0] : batch_edges[len(steps)]]].max(initial=0.0)
            for number, step in enumerate(steps):
                if step.start >= last:
                    break
                scaled = multiples(step.start, some).T[:, :, None] * step.factors.T[:, None]
                amounts = np.ones((len(parts[number]), *scaled.shape[1:]))
                amounts[:2], years = scaled, min(step.stop, last) - step.start
                asked = order[batch_edges[number] : batch_edges[number + 1]]
                shares = ((times[asked] - step.start) / years).clip(0.0, 1.0)
                rows, result[asked] = _advance(
                    rows, parts[number], amounts * years, issuer[asked] % size, shares
                )
    return result.clip(max=1.0)


def _advance(
    rows: FloatArray, parts: FloatArray, amounts: FloatArray, issuer: IntArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """State × issuer × path at a step's end, and the means at some shares of the way."""
    n, shape = len(rows), np.broadcast_shapes(rows.shape[1:], amounts.shape[1:])
    rows, amounts = (np.broadcast_to(array, (len(array), *shape)) for array in (rows, amounts))
    leaving = np.tensordot(-parts.diagonal(0, 1, 2).T, amounts, 1)
    jumps = leaving.max(axis=(0, 2)).clip(1e-12)
    if jumps.max() > _MOST_JUMPS:
        ends = _by_exponentials(rows, parts, amounts).transpose(2, 0, 1)
        means = [
            _by_exponentials(rows[:, i], parts, amounts[:, i] * share).mean(axis=0)
            for i, share in zip(issuer, shares, strict=True)
        ]
        return ends, np.reshape(means, (-1, n))
    weights = poisson_weights(jumps, series_length(float(jumps.max()), n)).T
    stay, amounts = (1 - leaving / jumps[:, None]).clip(0.0), amounts / jumps[:, None]
    moves = (parts * (1 - np.eye(n))).transpose(2, 0, 1).reshape(n, -1)
    term, ends, terms = rows, np.zeros(rows.shape), np.empty((len(weights), n, shape[0]))
    for k, weight in enumerate(weights):
        ends += weight[:, None] * term
        terms[k] = term @ np.full(shape[1], 1 / shape[1])
        moved = moves @ (amounts[:, None] * term).reshape(len(parts) * n, -1)
        term = stay * term + moved.reshape(rows.shape)
    found = _between(terms.transpose(2, 0, 1), issuer, jumps[issuer] * shares)
    return ends / ends.sum(axis=0), found / found.sum(axis=1, keepdims=True)


def _between(terms: FloatArray, issuer: IntArray, jumps: FloatArray) -> FloatArray:
    """Each issuer's terms, weighed by the chances of so many jumps. `issuer` is sorted."""
    found = np.empty((len(issuer), terms.shape[2]))
    alone = len(issuer) > 20 * len(terms)  # then one product for each issuer is quicker
    cuts = np.flatnonzero(np.diff(issuer) * alone) + 1
    edges = np.unique([*cuts, *range(0, len(issuer), _QUERIES), len(issuer)])
    for some in map(slice, edges[:-1], edges[1:]):
        weights = poisson_weights(jumps[some], terms.shape[1])
        if alone:
            found[some] = weights @ terms[issuer[some.start]]
        else:
            found[some] = (weights[:, None] @ terms[issuer[some]])[:, 0]
    return found


def _by_exponentials(rows: FloatArray, parts: FloatArray, amounts: FloatArray) -> FloatArray:
    generators = np.tensordot(amounts, parts, (0, 0))
    matrices = exponentials(generators.reshape(-1, *parts.shape[1:])).reshape(generators.shape)
    return np.asarray(np.einsum("i...,...ij->...j", rows, matrices))
