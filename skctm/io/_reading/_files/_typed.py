"""Files whose columns have names and types: Parquet, Stata and SAS."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa

from skctm._utils import collect_warnings
from skctm.io._reading._cells import as_text, from_codes, text_column
from skctm.io._reading._files._sheet import Sheet, lines_from

_SIGNATURES = {
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIBRARY",
}


def typed_format(start: bytes) -> str | None:
    """The format that a file's first bytes show."""
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start)), None)


@contextmanager
def _guarded(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of many kinds
        raise ValueError(
            f"it cannot be read as {kind} ({error!s:.150}). Get a new copy, or save it as CSV."
        ) from None


def typed_sheet(source: BinaryIO | Path, kind: str, encoding: str | None) -> Sheet:
    """A whole file, or a folder of Parquet files."""
    with _guarded(kind), collect_warnings():
        if kind == "Parquet":
            return _from_arrow(_parquet(source).to_table(), 1)
        if kind == "Stata":
            return _as_sheet(pd.read_stata(source), 1, "stata")
        table = pd.read_sas(source, format=kind, encoding=encoding or "latin-1")
        if kind == "xport":  # pandas reads its 0 as the least positive number
            numbers = table.select_dtypes("float")
            table[numbers.columns] = numbers.mask(numbers.abs() < 1e-78, 0.0)
        return _as_sheet(table, 1, "sas")


def parquet_parts(source: BinaryIO | Path, n_rows: int) -> Iterator[tuple[Sheet, float]]:
    """Sheets of about so many rows, each with the share of the file that has been read."""
    with _guarded("Parquet"):
        data, batches, line = _parquet(source), [], 1
        total = data.count_rows()
        for batch in data.to_batches(batch_size=n_rows, batch_readahead=0, fragment_readahead=1):
            batches.append(batch)
            size = sum(map(len, batches))
            if size >= n_rows or (size and line + size > total):
                yield _from_arrow(pa.Table.from_batches(batches), line), (line + size - 1) / total
                batches, line = [], line + size


def _parquet(source: BinaryIO | Path) -> Any:
    import pyarrow.dataset as ds

    if not isinstance(source, Path):
        return ds.ParquetFileFormat().make_fragment(source)
    data = ds.dataset(str(source.resolve()), format="parquet", partitioning="hive")
    names = {frozenset(part.physical_schema.names): part.path for part in data.get_fragments()}
    if len(names) != 1:
        files = " and ".join(Path(path).name for path in list(names.values())[:2])
        raise ValueError(f"{files} have different columns" if names else "the folder is empty")
    return data


def _from_arrow(table: Any, line: int) -> Sheet:
    def dtype(kind: Any) -> Any:
        if pa.types.is_integer(kind):  # a float would lose an id's last digits
            return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
        return pd.ArrowDtype(kind) if is_text else None

    frame = table.to_pandas(date_as_object=False, types_mapper=dtype)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return _as_sheet(frame, line)


def _as_sheet(frame: pd.DataFrame, line: int, epoch: str | None = None) -> Sheet:
    frame = frame.set_axis(lines_from(line, len(frame)))
    columns = {number: _cells(column) for number, (_, column) in enumerate(frame.items())}
    return Sheet(pd.DataFrame(columns, copy=False), list(map(as_text, frame.columns)), epoch)


def _cells(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = _cells(pd.Series(column.cat.categories)).array
        if values.dtype.kind not in "iufM":
            texts = [*values, ""]
            return from_codes(
                column.array.codes.astype(int) % len(texts), texts, column.index, column.name
            )
        cells = pd.array(values.to_numpy()).take(column.array.codes, allow_fill=True)
        return pd.Series(cells, column.index)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.asfreq("D", "end").dt.to_timestamp()
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:  # 0.1, and not 0.10000000149
        digits = pa.array(column, from_pandas=True).cast(pa.string()).cast(pa.float64())
        return pd.Series(digits.to_numpy(zero_copy_only=False), column.index)
    if column.dtype.kind in "iuf":
        return column
    if column.dtype != object and pd.api.types.is_string_dtype(column):
        return text_column(pa.array(column.array), column.index)
    hashable = column.dtype != object or all(map(pd.api.types.is_hashable, column))
    codes, values = pd.factorize(column if hashable else column.map(str), use_na_sentinel=False)
    return from_codes(codes, list(map(as_text, values)), column.index, column.name)
