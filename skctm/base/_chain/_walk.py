"""Carrying many issuers through a chain's steps, in batches that bound the memory."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray, one_thread, with_bar
from skctm.base._chain._steps import SAME_TIME, Queries, Step, steps_until

# Each batch builds its own steps, so batches should be large. These limits, on rows and on
# rows × states × paths, keep a batch's arrays to tens of MB.
_BATCH_ROWS = 4096
_BATCH_CELLS = 2_000_000
# A very late time's own rounding is more than SAME_TIME, so a step's end is widened by this share.
_RELATIVE_ROUNDING = 1e-15
_FEW_RUNS = 4  # of rising times, such as those of a grid and then those of the maturities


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
        batches = zip(edges, edges[1:], by_batch, strict=False)
        for first, stop, asked in with_bar(batches, "issuers", len(by_batch)):
            if not len(asked):
                continue
            members = issuers.take(slice(first, stop))
            of_members = Queries(queries.rows[asked] - first, queries.times[asked], queries.readout)
            answers[asked] = _walk_batch(steps_of(members), members.start, of_members)
    return np.asarray(answers)


def walk_grid(
    steps_of: Callable[[Issuers], Iterable[Step]],
    n_paths: int,
    issuers: Issuers,
    times: FloatArray,
    readout: FloatArray,
) -> FloatArray:
    """Do `walk` for every row at every time, which needs no sort. Return time × row × column."""
    answers = np.empty((len(times), len(issuers.start), readout.shape[1]))
    answers[times == 0] = issuers.start @ readout
    later = np.flatnonzero(times > 0)
    if not len(later):
        return answers
    by_time = later[np.argsort(times[later])]
    edges = _batch_edges(issuers, n_paths)
    with one_thread():
        for first, stop in with_bar(pairwise(edges), "issuers", len(edges) - 1):
            members = issuers.take(slice(first, stop))
            queries = Queries(*every_pair(stop - first, times[by_time]), readout)
            answered = _walk_batch(steps_of(members), members.start, queries)
            answers[by_time, first:stop] = answered.reshape(len(by_time), stop - first, -1)
    return answers


def every_pair(n_rows: int, times: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the rows and the times of queries for every row at every time, time by time."""
    return np.tile(np.arange(n_rows), len(times)), times.repeat(n_rows)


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
    times = queries.times[later]
    # The stable sort merges runs that are in order already, and is slower on any other times.
    n_runs = 1 + np.count_nonzero(times[1:] < times[:-1])
    by_time = later[np.argsort(times, kind="stable" if n_runs <= _FEW_RUNS else "quicksort")]

    # Sorting small integers is quick, and leaves each batch's times in order.
    small_integer = np.min_scalar_type(len(edges))
    batch_of_row = np.arange(len(edges) - 1, dtype=small_integer).repeat(np.diff(edges))
    batch_of_query = batch_of_row[queries.rows[by_time]]
    by_batch = by_time[np.argsort(batch_of_query, kind="stable")]
    batch_ends = np.bincount(batch_of_query).cumsum()
    return np.split(by_batch, batch_ends[:-1])


def _walk_batch(steps: Iterable[Step], start: FloatArray, queries: Queries) -> FloatArray:
    """Answer queries that are sorted by time. `start` is row × inner state."""
    _, answers = through(steps, start.T[:, :, None], queries, horizon=queries.times[-1])
    return answers


def through(
    steps: Iterable[Step], probabilities: FloatArray, queries: Queries, horizon: float
) -> tuple[FloatArray, FloatArray]:
    """Do `Step.advance` for a run of steps, answering each query in the step in which it falls."""
    answers = []
    first = 0
    for begin, step in steps_until(steps, horizon):
        end = (begin + step.years) * (1 + _RELATIVE_ROUNDING) + SAME_TIME
        stop = int(np.searchsorted(queries.times, end))
        times_in_step = (queries.times[first:stop] - begin).clip(max=step.years)
        due = Queries(queries.rows[first:stop], times_in_step, queries.readout)
        probabilities, answered = step.advance(probabilities, due)
        answers.append(answered)
        first = stop
    return probabilities, np.concatenate(answers)
