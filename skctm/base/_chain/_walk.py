"""Carrying many issuers through a chain's steps, in batches that bound the memory."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray, one_thread
from skctm.base._chain._steps import SAME_TIME, Queries, Step, within

# A batch makes its steps anew, so it should be large; and these keep its arrays to tens of MB.
_BATCH_ROWS = 4096
_BATCH_CELLS = 2_000_000


class Issuers(NamedTuple):
    """Rows that a chain can tell apart, in the order of their `begins`."""

    start: FloatArray
    """Row × inner state: today's probabilities."""
    traits: FloatArray
    begins: FloatArray

    def take(self, rows: slice | IntArray) -> "Issuers":
        """Some of the rows."""
        return Issuers(self.start[rows], self.traits[rows], self.begins[rows])


def walk(
    steps_of: Callable[[Issuers], Iterable[Step]], n_paths: int, issuers: Issuers, queries: Queries
) -> FloatArray:
    """Query × column: the answers, each as the mean over the paths."""
    answers = (issuers.start @ queries.readout).take(queries.rows, axis=0)
    edges = _batch_edges(issuers, n_paths)
    later = np.flatnonzero(queries.times > 0)
    order = later[np.argsort(queries.times[later])]
    batch_of_row = np.arange(len(edges) - 1).repeat(np.diff(edges))
    batch = batch_of_row.astype(np.min_scalar_type(len(edges)))[queries.rows[order]]
    # Sorting small integers is quick, and leaves each batch's times in order.
    by_batch = np.split(order[np.argsort(batch, kind="stable")], np.bincount(batch).cumsum()[:-1])
    with one_thread():
        for first, stop, asked in zip(edges, edges[1:], by_batch, strict=False):
            if len(asked):
                members = issuers.take(slice(first, stop))
                own = Queries(queries.rows[asked] - first, queries.times[asked], queries.readout)
                answers[asked] = _walk_batch(steps_of(members), members.start, own)
    return np.asarray(answers)


def _batch_edges(issuers: Issuers, n_paths: int) -> IntArray:
    """The first row of each batch, and the end of the last. A batch's rows begin together."""
    n_rows, n_states = issuers.start.shape
    size = np.clip(_BATCH_CELLS // (n_states * n_paths), 1, _BATCH_ROWS)
    new_begins = np.flatnonzero(np.diff(issuers.begins)) + 1
    return np.unique([*range(0, n_rows, size), *new_begins, n_rows])


def _walk_batch(steps: Iterable[Step], start: FloatArray, queries: Queries) -> FloatArray:
    probabilities = start.T[:, :, None]
    answers = []
    first = 0
    for begin, step in within(steps, queries.times[-1]):
        stop = int(np.searchsorted(queries.times, (begin + step.years) * (1 + 1e-15) + SAME_TIME))
        times = (queries.times[first:stop] - begin).clip(max=step.years)
        due = Queries(queries.rows[first:stop], times, queries.readout)
        probabilities, answered = step.advance(probabilities, due)
        answers.append(answered)
        first = stop
    return np.concatenate(answers)
