"""Parquet, as a file or as a folder of files."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import pandas as pd
import pyarrow as pa

from skctm.io._reading._cells import as_text
from skctm.io._reading._files._frames import as_sheet
from skctm.io._reading._files._sheet import Sheet

if TYPE_CHECKING:
    import pyarrow.dataset as ds


def parquet_sheet(source: BinaryIO | Path) -> Sheet:
    """Read a whole Parquet file or folder as one sheet."""
    return _from_arrow(_dataset(source).to_table(), line=1)


def count_parquet_rows(path: Path) -> int:
    """The rows of a file or a folder, from its metadata."""
    return int(_dataset(path).count_rows())


def parquet_parts(
    path: Path, n_rows: int, columns: Collection[str] | None
) -> Iterator[tuple[Sheet, float]]:
    """Yield sheets of about `n_rows` rows, each with the share of all rows read so far.

    Only the columns whose trimmed names are in `columns` are read. None means all.
    """
    dataset = _dataset(path)
    n_total = dataset.count_rows()
    names = dataset.schema.names
    if columns is not None:
        names = [name for name in names if as_text(name) in columns]
    batches = []
    n_done = 0
    for batch in _batches(dataset, names, n_rows):
        batches.append(batch)
        n_waiting = sum(map(len, batches))
        n_read = n_done + n_waiting
        ends_the_file = n_waiting > 0 and n_read >= n_total
        if n_waiting >= n_rows or ends_the_file:
            yield _from_arrow(pa.Table.from_batches(batches), line=n_done + 1), n_read / n_total
            batches = []
            n_done = n_read


def _batches(dataset: "ds.Dataset", names: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
    """Yield batches from one row group at a time, as a full scan reads ahead without limit."""
    for file in dataset.get_fragments():
        for group in file.split_by_row_group():
            yield from group.to_batches(schema=dataset.schema, columns=names, batch_size=n_rows)


def _dataset(source: BinaryIO | Path) -> "ds.Dataset | ds.Fragment":
    import pyarrow.dataset as ds

    if not isinstance(source, Path):
        return ds.ParquetFileFormat().make_fragment(source)
    location = str(source.resolve())
    if source.is_file():
        return ds.dataset(location, format="parquet")
    return _folder_dataset(location)


def _folder_dataset(folder: str) -> "ds.Dataset":
    """Open a folder's files as one dataset, with a type for each column that suits every file.

    Columns that come from the names of subfolders are kept as text. Left to itself, Arrow would
    read issuer=007 as 7, and cast every file to the types of the first.
    """
    import pyarrow.dataset as ds

    dataset = ds.dataset(folder, format="parquet", partitioning="hive")
    schema_by_file = {file.path: file.physical_schema for file in dataset.get_fragments()}
    stored_names = _stored_names(schema_by_file)
    schemas = schema_by_file.values()

    fields = []
    partition_keys = []
    for name in dataset.schema.names:
        if name in stored_names:
            field = _common_field([schema.field(name) for schema in schemas])
        else:
            field = pa.field(name, pa.string())
            partition_keys.append(field)
        fields.append(field)
    if not partition_keys and all(schema.equals(dataset.schema) for schema in schemas):
        return dataset

    common_schema = pa.schema(fields, dataset.schema.metadata)
    partitioning = ds.partitioning(pa.schema(partition_keys), flavor="hive")
    return ds.dataset(folder, common_schema, "parquet", partitioning=partitioning)


def _stored_names(schema_by_file: dict[str, pa.Schema]) -> frozenset[str]:
    """The names of the columns inside the files, which must be the same in all."""
    file_by_names = {frozenset(schema.names): file for file, schema in schema_by_file.items()}
    if not file_by_names:
        raise ValueError("the folder is empty")
    if len(file_by_names) > 1:
        first, second, *_ = file_by_names.values()
        raise ValueError(f"{Path(first).name} and {Path(second).name} have different columns")
    (names,) = file_by_names
    return names


def _common_field(fields: Sequence[pa.Field]) -> pa.Field:
    """Merge one column's fields from all files: to a type that holds them all, or else to text."""
    try:
        schemas = [pa.schema([field]) for field in fields]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except pa.ArrowException:
        return fields[0].with_type(pa.large_string())


def _from_arrow(table: pa.Table, line: int) -> Sheet:
    """Convert an Arrow table to a sheet, numbering its rows from `line`.

    An index that pandas stored becomes a column, unless it is unnamed and holds integers.
    """
    frame = table.to_pandas(date_as_object=False, types_mapper=_pandas_dtype)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return as_sheet(frame, line)


def _pandas_dtype(arrow_type: pa.DataType) -> pd.api.extensions.ExtensionDtype | None:
    """Return the pandas type for an Arrow type, or None to leave the choice to Arrow."""
    if arrow_type == pa.uint64():
        return pd.UInt64Dtype()
    if pa.types.is_integer(arrow_type):  # a float would lose an id's last digits
        return pd.Int64Dtype()
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
        return pd.ArrowDtype(arrow_type)
    return None
