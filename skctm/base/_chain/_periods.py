"""A chain as a matrix for each period of a calendar, whatever the lengths of its own steps.

The *edges* are the times in years that bound the periods, from 0. See `_steps` for rows and paths,
and `Step.pieces` for a `pool`.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray, blocks, one_thread
from skctm.base._chain._steps import (
    SAME_TIME,
    Queries,
    Step,
    carried,
    flows_over_paths,
    from_flows,
    pooled,
    steps_until,
)
from skctm.base._chain._walk import Issuers

_BATCH_CELLS = 2_000_000  # rows × paths × from × to, which keeps a batch's arrays to tens of MB
_FEW_BATCHES = 2  # to learn that the rows share their matrices, and then to make them, costs two


class Periods(NamedTuple):
    """Some rows' matrices, period by period, on inner states."""

    start: FloatArray
    """Row × inner state: today's probabilities."""
    matrices: FloatArray
    """Period × row × from × to. The axis of rows has length 1 if they all share the matrices."""
    shown: FloatArray
    """Inner state × state."""


class PathsOfRows(NamedTuple):
    """Some rows of a chain, with their matrices along each path of the cycle."""

    rows: IntArray
    start: FloatArray
    """Row × inner state: today's probabilities."""
    shown: FloatArray
    """Inner state × state."""
    matrices: Callable[[], Iterator[FloatArray]]
    """Makes each period's matrices in turn, as row × path × from × to."""


def period_matrices(
    steps: Iterable[Step], entering: FloatArray, edges: FloatArray, pool: FloatArray | None
) -> Iterator[FloatArray]:
    """Yield each period's matrices, as row × path × from × to, for issuers who start `entering`."""
    single_periods = (part for step in steps for part in step.unrolled())
    so_far = None  # the product of the pieces of the period that is under way
    n_done = 0
    for begin, step in steps_until(single_periods, edges[-1]):
        ahead = edges[n_done + 1 :] - begin
        n_ends = int(np.searchsorted(ahead, step.years + SAME_TIME))
        cuts = np.append(ahead[ahead < step.years - SAME_TIME], step.years)
        for number, piece in enumerate(step.pieces(entering, cuts, pool)):
            so_far = piece if so_far is None else so_far @ piece
            if pool is None:
                entering = carried(entering, piece)
            if number < n_ends:
                yield so_far
                so_far = None
        n_done += n_ends
        if pool is not None:
            no_queries = Queries(np.zeros(0, np.int64), np.zeros(0), pool)
            entering, _ = step.advance(entering, no_queries)


def mean_matrices(
    steps_of: Callable[[Issuers], Iterable[Step]],
    n_paths: int,
    issuers: Issuers,
    edges: FloatArray,
    pool: FloatArray | None,
) -> FloatArray:
    """Return `Periods.matrices`: the share of each state's issuers that make each move."""
    n_rows, n_inner = issuers.start.shape
    n_states = n_inner if pool is None else pool.shape[1]
    batches = batches_of(issuers, n_paths, pool)
    matrices = np.empty((len(edges) - 1, n_rows, n_states, n_states))
    with one_thread():
        # Each batch makes its matrices anew, which is a waste if they are the same for all.
        if len(batches) > _FEW_BATCHES and _share_matrices(steps_of, issuers, edges, pool):
            batches = [np.arange(n_rows)]
        for rows in batches:
            members = issuers.take(rows)
            entering = members.start.T[:, :, None]
            by_path = period_matrices(steps_of(members), entering, edges, pool)
            means = np.broadcast_arrays(*_over_paths(by_path, pooled(entering, pool)))
            if len(batches) == 1:
                return np.array(means)
            matrices[:, rows] = means
    return matrices


def batches_of(issuers: Issuers, n_paths: int, pool: FloatArray | None) -> list[IntArray]:
    """Split the rows into batches that begin together, and whose matrices fit in memory."""
    n_inner = issuers.start.shape[1]
    n_states = n_inner if pool is None else pool.shape[1]
    size = _BATCH_CELLS // (n_paths * n_states * n_inner)
    batches = []
    for begin in np.unique(issuers.begins):
        rows = np.flatnonzero(issuers.begins == begin)
        batches += [rows[block] for block in blocks(len(rows), size)]
    return batches


def _share_matrices(
    steps_of: Callable[[Issuers], Iterable[Step]],
    issuers: Issuers,
    edges: FloatArray,
    pool: FloatArray | None,
) -> bool:
    """Whether all rows have the same matrices in every period. Two of them are tried."""
    differ_only_in_start = issuers.traits.size == 0 and np.ptp(issuers.begins) == 0
    if pool is not None or not differ_only_in_start:
        return False
    two = issuers.take(slice(2))
    by_path = period_matrices(steps_of(two), two.start.T[:, :, None], edges, pool)
    return all(len(matrices) == 1 for matrices in by_path)


def _over_paths(by_path: Iterable[FloatArray], probabilities: FloatArray) -> Iterator[FloatArray]:
    """Average each period's matrices over the paths, weighted by who is in each state on each."""
    for matrices in by_path:
        if matrices.shape[1] == 1:
            yield matrices[:, 0]
        else:
            yield from_flows(flows_over_paths(probabilities, matrices))
        probabilities = carried(probabilities, matrices)
