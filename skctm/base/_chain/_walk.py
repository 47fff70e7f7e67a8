"""Carrying many issuers through a chain's steps, in batches that bound the memory."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray, one_thread
from skctm.base._chain._steps import SAME_TIME, Queries, Step, steps_until

# Each batch builds its own steps, so batches should be large. These limits, on rows and on
# rows × states × paths, keep a batch's arrays to tens of MB.
_BATCH_ROWS = 4096
_BATCH_CELLS = 2_000_000
# A very late time's own rounding is more than SAME_TIME, so a step's end is widened by this share.
_RELATIVE_ROUNDING = 1e-15


class Issuers(NamedTuple):
    """The distinct rows of a chain, sorted by `begins`. `Chain` describes the fields."""

    start: FloatArray
    """Row × inner state: today's probabilities."""
    traits: FloatArray
    begins: FloatArray

    def take(self, rows: slice | IntArray) -> "Issuers":
        """Select some of the rows."""
        return Issuers(self.start[rows], self.traits[rows], self.begins[rows])


def walk(
    steps_of: Callable[[Issuers], Iterable[Step]], n_paths: int, issuers: Issuers, queries: Queries
) -> FloatArray:
    """Answer the queries, as query × column, by carrying each batch of rows through its steps.

    `steps_of` builds the steps for a batch. `n_paths` serves only to size the batches.
    """
    # Each answer starts as today's, which is final for a query at time 0.
    answers = (issuers.start @ queries.readout).take(queries.rows, axis=0)
    edges = _batch_edges(issuers, n_paths)
    by_batch = _later_queries_by_batch(queries, edges)
    with one_thread():
        for first, stop, asked in zip(edges, edges[1:], by_batch, strict=False):
            if not len(asked):
                continue
            members = issuers.take(slice(first, stop))
            of_members = Queries(queries.rows[asked] - first, queries.times[asked], queries.readout)
            answers[asked] = _walk_batch(steps_of(members), members.start, of_members)
    return np.asarray(answers)


def _batch_edges(issuers: Issuers, n_paths: int) -> IntArray:
    """Return the first row of each batch, followed by the number of rows.

    A new batch starts wherever `begins` changes, so that a batch's rows begin together.
    """
    n_rows, n_states = issuers.start.shape
    batch_size = np.clip(_BATCH_CELLS // (n_states * n_paths), 1, _BATCH_ROWS)
    new_begins = np.flatnonzero(np.diff(issuers.begins)) + 1
    return np.unique([*range(0, n_rows, batch_size), *new_begins, n_rows])


def _later_queries_by_batch(queries: Queries, edges: IntArray) -> list[IntArray]:
    """List, for each batch, the positions of its queries after time 0, in order of time."""
    later = np.flatnonzero(queries.times > 0)
    by_time = later[np.argsort(queries.times[later])]

    # Sorting small integers is quick, and leaves each batch's times in order.
    small_integer = np.min_scalar_type(len(edges))
    batch_of_row = np.arange(len(edges) - 1, dtype=small_integer).repeat(np.diff(edges))
    batch_of_query = batch_of_row[queries.rows[by_time]]
    by_batch = by_time[np.argsort(batch_of_query, kind="stable")]
    batch_ends = np.bincount(batch_of_query).cumsum()
    return np.split(by_batch, batch_ends[:-1])


def _walk_batch(steps: Iterable[Step], start: FloatArray, queries: Queries) -> FloatArray:
    """Answer queries that are sorted by time, each in the step in which it falls.

    `start` is row × inner state, and the result is query × column.
    """
    probabilities = start.T[:, :, None]
    answers = []
    first = 0
    for begin, step in steps_until(steps, horizon=queries.times[-1]):
        end = (begin + step.years) * (1 + _RELATIVE_ROUNDING) + SAME_TIME
        stop = int(np.searchsorted(queries.times, end))
        times_in_step = (queries.times[first:stop] - begin).clip(max=step.years)
        due = Queries(queries.rows[first:stop], times_in_step, queries.readout)
        probabilities, answered = step.advance(probabilities, due)
        answers.append(answered)
        first = stop
    return np.concatenate(answers)
