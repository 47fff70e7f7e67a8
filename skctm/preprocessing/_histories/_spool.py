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

from skctm._utils import ArrowArray, FloatArray, IntArray, distinct_texts

BUCKET_ROWS = 2**21  # sorting so many takes about 100 MB
_MOST_BUCKETS = 2**16  # numpy sorts numbers of two bytes in linear time
_MOST_RUNS = 0.5  # runs per row. With more, their lengths take the room that runs would save
_GOLDEN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio, which spreads numbers evenly
_HASH_BITS = 16  # enough to tell the most buckets apart
_BYTE_HASHES = np.random.default_rng(0).integers(2**_HASH_BITS, size=256, dtype=np.uint16)


class Bucket(NamedTuple):
    """Some whole histories, with their rows in the order in which they came."""

    issuer: IntArray
    """For each row, the number of its issuer."""
    kind: IntArray
    ids: ArrowArray | None
    """The id of each number, or None if the numbers are the ids."""

    def id_of(self, issuer: int) -> object:
        """The id that an issuer has in the file."""
        return issuer if self.ids is None else self.ids[issuer].as_py()


class _Part(NamedTuple):
    """Where the rows from one call of `Spool.add` lie in the file.

    `runs_at` and `kinds_at` are byte offsets: bucket b lies between entries b and b + 1.
    """

    runs_at: IntArray
    runs_schema: pa.Schema
    kinds_at: IntArray
    kind_type: np.dtype[Any]


class _Sorted(NamedTuple):
    """Rows sorted by bucket.

    Bucket b lies between entries b and b + 1 of `run_edges` in `runs`, and of `row_edges` in
    `kinds`.
    """

    runs: pa.RecordBatch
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
        self._id_type = pa.null()

    def add(self, ids: ArrowArray, kinds: IntArray) -> None:
        """Append rows. The ids are an Arrow array of whole numbers or of text, without nulls."""
        self._id_type = ids.type
        kinds = kinds.astype(np.min_scalar_type(kinds.max()), copy=False)
        runs, kinds, run_edges, row_edges = self._by_bucket(_narrowed(ids), kinds)
        with self._file.open("ab") as file:
            runs_at = [file.tell()]
            for first, stop in pairwise(run_edges):
                n_bytes = file.write(runs[first:stop].serialize())
                runs_at.append(runs_at[-1] + n_bytes)
            file.write(kinds.data)
        kinds_at = runs_at[-1] + kinds.itemsize * row_edges
        self._parts.append(_Part(np.array(runs_at), runs.schema, kinds_at, kinds.dtype))

    def _by_bucket(self, ids: ArrowArray, kinds: IntArray) -> _Sorted:
        """Sort rows by bucket, as runs if that saves room."""
        id_changes = pc.not_equal(ids[1:], ids[:-1])
        starts_run = np.append(True, id_changes.to_numpy(zero_copy_only=False))
        if np.count_nonzero(starts_run) > _MOST_RUNS * len(ids):  # as in a file sorted by date
            order, edges = self._order_of(ids)
            runs = pa.record_batch({"id": ids.take(order)})
            return _Sorted(runs, kinds.take(order), run_edges=edges, row_edges=edges)

        starts = np.flatnonzero(starts_run)
        run_ids = ids.take(starts)
        order, edges = self._order_of(run_ids)
        lengths = np.diff(starts, append=len(kinds))[order]
        runs = pa.record_batch({"id": run_ids.take(order), "length": lengths})

        # The rows of a run all move by as much as its start does.
        new_starts = np.append(0, lengths.cumsum())
        shifts = starts[order] - new_starts[:-1]
        rows = np.repeat(shifts, lengths) + np.arange(len(kinds))
        return _Sorted(runs, kinds.take(rows), run_edges=edges, row_edges=new_starts[edges])

    def _order_of(self, ids: ArrowArray) -> tuple[IntArray, IntArray]:
        """The order that sorts ids by bucket, and the edges of the buckets in it."""
        bucket = self._buckets_of(ids)
        order = np.argsort(bucket, kind="stable")
        numbers = np.arange(self.n_buckets, dtype=bucket.dtype)
        starts = np.searchsorted(bucket, numbers, sorter=order)
        return order, np.append(starts, len(ids))

    def bucket(self, number: int) -> Bucket:
        """Read one bucket. Several threads may do so at once."""
        batches = []
        kinds = []
        with self._file.open("rb", buffering=0) as file:

            def read(offsets: IntArray) -> bytes:
                file.seek(offsets[number])
                return file.read(offsets[number + 1] - offsets[number])

            for part in self._parts:
                batches.append(pa.ipc.read_record_batch(read(part.runs_at), part.runs_schema))
                kinds.append(np.frombuffer(read(part.kinds_at), part.kind_type))

        issuer, ids = self._numbered([batch["id"] for batch in batches])
        if any("length" in batch.schema.names for batch in batches):
            lengths = np.concatenate([_lengths(batch) for batch in batches])
            issuer = np.repeat(issuer, lengths)
        return Bucket(issuer, np.concatenate(kinds), ids)

    def _numbered(self, parts: list[pa.Array]) -> tuple[IntArray, ArrowArray | None]:
        """Return a number for each id, and the ids that they stand for, as in `Bucket`."""
        if all(part.type == pa.uint32() for part in parts):
            return pa.concat_arrays(parts).to_numpy(), None
        ids = pa.concat_arrays([part.cast(self._id_type) for part in parts])
        if not pa.types.is_integer(ids.type):
            return distinct_texts(ids)
        issuer, distinct = pd.factorize(ids.to_numpy())
        return issuer, pa.array(distinct)

    def _buckets_of(self, ids: ArrowArray) -> IntArray:
        """Return each id's bucket, from a hash of the id. Different ids may share a bucket."""
        hashes = _hash_numbers(ids) if pa.types.is_integer(ids.type) else _hash_texts(ids)
        # Scale the range of the hashes down to that of the buckets.
        buckets = hashes.astype(np.uint32, copy=False)
        buckets *= np.uint32(self.n_buckets)
        buckets >>= _HASH_BITS
        return buckets.astype(np.min_scalar_type(self.n_buckets - 1))


def _narrowed(ids: ArrowArray) -> ArrowArray:
    """Whole numbers in four bytes each if they fit, which halves the writing; else as they are."""
    if not pa.types.is_integer(ids.type):
        return ids
    try:
        return ids.cast(pa.uint32())
    except pa.ArrowInvalid:
        return ids


def _hash_numbers(ids: ArrowArray) -> IntArray:
    """The top bits of each number times `_GOLDEN`. A number hashes alike in any integer type."""
    numbers = ids.to_numpy()
    if numbers.dtype != np.uint32:  # fold the upper half onto the lower
        numbers = (numbers ^ (numbers >> 32)).astype(np.uint32)
    products = numbers * _GOLDEN
    products >>= 32 - _HASH_BITS
    return np.asarray(products)


def _hash_texts(ids: pa.Array) -> IntArray:
    """For each text, the sum of a fixed random number for each of its bytes."""
    _, offsets, text = ids.buffers()
    edges = np.frombuffer(offsets, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    n_bytes = edges[-1]
    text_bytes = np.frombuffer(text or b"", np.uint8)[:n_bytes]
    running_sums = np.zeros(n_bytes + 1, dtype=np.uint16)
    np.cumsum(_BYTE_HASHES.take(text_bytes), out=running_sums[1:])
    return np.asarray(np.diff(running_sums[edges]))


def _lengths(runs: pa.RecordBatch) -> IntArray:
    """The number of rows in each run."""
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
    """The number of the panel's rows that each row of `kinds` stands for."""
    position: IntArray
    """For each of the spool's kinds, its row in `kinds`, or -1 if it was left out."""

    @property
    def columns(self) -> list[str]:
        """The panel's columns."""
        return ["id", *self.kinds.columns]
