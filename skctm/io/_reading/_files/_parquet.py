"""Parquet, as a file or as a folder of files."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa

from skctm.io._reading._cells import as_text
from skctm.io._reading._files._frames import as_sheet
from skctm.io._reading._files._sheet import Sheet


def parquet_sheet(source: BinaryIO | Path) -> Sheet:
    """All the rows."""
    return _from_arrow(_dataset(source).to_table(), 1)


def count_parquet_rows(path: Path) -> int:
    """The rows of a file or a folder, from its metadata."""
    return int(_dataset(path).count_rows())


def parquet_parts(
    path: Path, n_rows: int, columns: Collection[str] | None
) -> Iterator[tuple[Sheet, float]]:
    """Sheets of about so many rows, each with the share of the file that has been read.

    Given `columns`, by their trimmed names, the others are not read.
    """
    data = _dataset(path)
    total = data.count_rows()
    names = [name for name in data.schema.names if columns is None or as_text(name) in columns]
    batches = []
    line = 1
    for batch in _batches(data, names, n_rows):
        batches.append(batch)
        size = sum(map(len, batches))
        if size >= n_rows or (size and line + size > total):
            yield _from_arrow(pa.Table.from_batches(batches), line), (line + size - 1) / total
            batches = []
            line += size


def _batches(data: Any, names: list[str], n_rows: int) -> Iterator[Any]:
    """A row group at a time, since a scan of the whole reads ahead without limit."""
    for file in data.get_fragments():
        for group in file.split_by_row_group():
            yield from group.to_batches(schema=data.schema, columns=names, batch_size=n_rows)


def _dataset(source: BinaryIO | Path) -> Any:
    import pyarrow.dataset as ds

    if not isinstance(source, Path):
        return ds.ParquetFileFormat().make_fragment(source)
    folder = str(source.resolve())
    if source.is_file():
        return ds.dataset(folder, format="parquet")
    data = ds.dataset(folder, format="parquet", partitioning="hive")
    schemas = {part.path: part.physical_schema for part in data.get_fragments()}
    names = {frozenset(schema.names): path for path, schema in schemas.items()}
    if len(names) != 1:
        files = " and ".join(Path(path).name for path in list(names.values())[:2])
        raise ValueError(f"{files} have different columns" if names else "the folder is empty")
    # Arrow would take a folder named issuer=007 for 7, and cast each file to the first's types.
    (in_files,) = names
    keys = pa.schema([(name, pa.string()) for name in data.schema.names if name not in in_files])
    fields = [
        _common_field([schema.field(name) for schema in schemas.values()])
        if name in in_files
        else keys.field(name)
        for name in data.schema.names
    ]
    if not len(keys) and all(schema.equals(data.schema) for schema in schemas.values()):
        return data
    schema = pa.schema(fields, data.schema.metadata)
    return ds.dataset(folder, schema, "parquet", partitioning=ds.partitioning(keys, flavor="hive"))


def _common_field(fields: Sequence[Any]) -> Any:
    """A column's type in all files: the wider of two numbers, or else text."""
    try:
        schemas = [pa.schema([field]) for field in fields]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except pa.ArrowException:
        return fields[0].with_type(pa.large_string())


def _from_arrow(table: Any, line: int) -> Sheet:
    def dtype(kind: Any) -> Any:
        if pa.types.is_integer(kind):  # a float would lose an id's last digits
            return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
        return pd.ArrowDtype(kind) if is_text else None

    frame = table.to_pandas(date_as_object=False, types_mapper=dtype)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return as_sheet(frame, line)
