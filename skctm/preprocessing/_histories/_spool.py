"""Rows that are too many for memory, on disk in buckets that each hold whole histories.

A row is kept as its id and its *kind*: a number for the date, rating and agency that it shares
with many others. Neighbouring rows of one id are kept as a *run*.
"""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import FloatArray, IntArray, distinct_texts

BUCKET_ROWS = 2**21  # sorting so many takes about 100 MB
_MOST_BUCKETS = 2**16  # numpy sorts numbers of two bytes in linear time
_MOST_RUNS = 0.5  # for each row. With more, their lengths take the room that they would save
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which spreads numbers evenly
_BYTE_HASHES = np.random.default_rng(0).integers(2**16, size=256, dtype=np.uint16)


class Bucket(NamedTuple):
    """Some whole histories, with their rows in the order in which they came."""

    issuer: IntArray
    """For each row, its position among the `ids`."""
    kind: IntArray
    ids: Any


class _Part(NamedTuple):
    """Where the rows that were added at one time lie in the file, by bucket."""

    runs_at: IntArray
    runs_schema: Any
    kinds_at: IntArray
    kind_type: Any


class _Sorted(NamedTuple):
    """Some rows in order of bucket, with the edges of the buckets among the runs and the rows."""

    runs: Any
    """Each run's `id` and, unless each is one row, its `length`."""
    kinds: IntArray
    run_edges: IntArray
    row_edges: IntArray


class Spool:
    """A file in a `folder` that takes about `n_rows` rows, and gives them back by bucket."""

    def __init__(self, folder: Path, n_rows: float) -> None:
        self.folder = folder
        self.n_buckets = min(int(n_rows // BUCKET_ROWS) + 1, _MOST_BUCKETS)
        self._file = folder / "rows"
        self._parts: list[_Part] = []

    def add(self, ids: Any, kinds: IntArray) -> None:
        """Append rows. The ids are an Arrow array of whole numbers or of text, without nulls."""
        runs, kinds, run_edges, row_edges = self._by_bucket(ids, kinds)
        kinds = kinds.astype(np.min_scalar_type(kinds.max()))
        with self._file.open("ab") as file:
            runs_at = [file.tell()]
            for first, stop in pairwise(run_edges):
                runs_at.append(runs_at[-1] + file.write(runs[first:stop].serialize()))
            file.write(kinds.data)
        kinds_at = runs_at[-1] + kinds.itemsize * row_edges
        self._parts.append(_Part(np.array(runs_at), runs.schema, kinds_at, kinds.dtype))

    def _by_bucket(self, ids: Any, kinds: IntArray) -> _Sorted:
        is_start = np.append(True, pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False))
        if np.count_nonzero(is_start) > _MOST_RUNS * len(ids):  # as in a file sorted by date
            order, edges = self._order_of(ids)
            return _Sorted(
                pa.record_batch({"id": ids.take(order)}), kinds.take(order), edges, edges
            )
        starts = np.flatnonzero(is_start)
        ids = ids.take(starts)
        order, edges = self._order_of(ids)
        lengths = np.diff(starts, append=len(kinds))[order]
        new_starts = np.append(0, lengths.cumsum())
        rows = np.repeat(starts[order] - new_starts[:-1], lengths) + np.arange(len(kinds))
        runs = pa.record_batch({"id": ids.take(order), "length": lengths})
        return _Sorted(runs, kinds.take(rows), edges, new_starts[edges])

    def _order_of(self, ids: Any) -> tuple[IntArray, IntArray]:
        """The order that sorts ids by bucket, and the edges of the buckets in it."""
        bucket = self._buckets_of(ids)
        order = np.argsort(bucket.astype(np.min_scalar_type(self.n_buckets - 1)), kind="stable")
        return order, np.append(0, np.bincount(bucket, minlength=self.n_buckets).cumsum())

    def bucket(self, number: int) -> Bucket:
        """Read one bucket. Several threads may do so at once."""
        batches = []
        kinds = []
        with self._file.open("rb", buffering=0) as file:

            def read(places: IntArray) -> bytes:
                file.seek(places[number])
                return file.read(places[number + 1] - places[number])

            for part in self._parts:
                batches.append(pa.ipc.read_record_batch(read(part.runs_at), part.runs_schema))
                kinds.append(np.frombuffer(read(part.kinds_at), part.kind_type))
        ids = pa.concat_arrays([batch["id"] for batch in batches])
        if pa.types.is_integer(ids.type):
            issuer, distinct = pd.factorize(ids.to_numpy())
            ids = pa.array(distinct)
        else:
            issuer, ids = distinct_texts(ids)
        if any("length" in batch.schema.names for batch in batches):
            issuer = np.repeat(issuer, np.concatenate([_lengths(batch) for batch in batches]))
        return Bucket(issuer, np.concatenate(kinds), ids)

    def _buckets_of(self, ids: Any) -> IntArray:
        """A hash that only spreads the ids. Within a bucket they are compared in full."""
        if pa.types.is_integer(ids.type):
            hashes = (ids.to_numpy().astype(np.uint64) * _GOLDEN) >> np.uint64(48)
        else:
            _, offsets, text = ids.buffers()
            edges = np.frombuffer(offsets, np.int64)[ids.offset :][: len(ids) + 1]
            sums = np.zeros(edges[-1] + 1, dtype=np.uint16)
            by_byte = _BYTE_HASHES.take(np.frombuffer(text or b"", np.uint8)[: edges[-1]])
            np.cumsum(by_byte, out=sums[1:])
            hashes = np.diff(sums[edges])
        return np.asarray((hashes.astype(np.uint32) * np.uint32(self.n_buckets)) >> 16, np.uint16)


def _lengths(runs: Any) -> IntArray:
    if "length" in runs.schema.names:
        return np.asarray(runs["length"])
    return np.ones(len(runs), dtype=np.int64)


@dataclass(frozen=True)
class SpooledPanel:
    """A panel whose rows are in a `spool`."""

    spool: Spool
    kinds: pd.DataFrame
    """The `date`, `rating` and any `agency` of each kind of row that counts."""
    sizes: FloatArray
    """The number of rows of each of those."""
    position: IntArray
    """For each of the spool's kinds, its position among those, or -1 if it was left out."""

    @property
    def columns(self) -> list[str]:
        """The panel's columns."""
        return ["id", *self.kinds.columns]
