"""Any supported file as sheets of trimmed text cells, indexed by line."""

import csv
import datetime
import re
from collections import Counter
from io import BytesIO, StringIO
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import require
from skctm.io._bytes import decode, read_bytes
from skctm.io._notes import Notes
from skctm.io._reading._files._workbook import workbook_rows
from skctm.io._reading._numbers import is_blank, is_number

# In a tie the comma comes last, since it may be a decimal mark.
_DELIMITERS = "\t;|,"
_MOST_COLUMNS = 20_000
_MOST_PADDING = 20_000_000
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\xad]")


def read_sheets(path: Any, encoding: str | None, notes: Notes) -> dict[str, pd.DataFrame]:
    """The sheets that hold anything, by name. A file that is no workbook has one, named ""."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        sheets = {"": _from_parquet(data)}
    elif data.startswith(b"PK\x03\x04"):
        sheets = {
            name: _as_sheet(rows, range(1, len(rows) + 1))
            for name, rows in workbook_rows(data, notes).items()
        }
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or password-protected Excel file. Save it as plain xlsx.")
    else:
        sheets = {"": _from_text(decode(data, encoding, notes))}
    sheets = {
        name: sheet for name, sheet in sheets.items() if sheet.size and (sheet != "").any(axis=None)
    }
    if not sheets:
        raise ValueError("the file is empty. Check the export that made it.")
    return sheets


def map_cells(column: pd.Series, function: Any) -> pd.Series:
    """Apply a function once to each distinct value."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    results = np.empty(len(values), dtype=object)
    results[:] = [function(value) for value in values]
    return pd.Series(results[codes], column.index, object, column.name)


def as_text(value: Any) -> str:
    """A cell as it would be typed. A time keeps its own zone's clock."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        text = " ".join((value if value.isascii() else _INVISIBLE.sub("", value)).split())
        # Spreadsheets keep text from becoming a number or a formula with ="007" and '=x.
        return re.sub(r"""^="(.*)"$|^'([=+\-@].*)""", r"\1\2", text) if text[:1] in "='" else text
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _as_sheet(rows: list[Any], lines: Any) -> pd.DataFrame:
    widths = list(map(len, rows))
    width = max(widths, default=0)
    if width > _MOST_COLUMNS or width * len(rows) - sum(widths) > max(_MOST_PADDING, sum(widths)):
        raise ValueError(
            f"line {lines[widths.index(width)]}: it has {width:,} cells, far more than a table of "
            f"ratings; the limit is {_MOST_COLUMNS:,}. Check the delimiter and line ends."
        )
    rows = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    table = pd.DataFrame(rows, pd.Index(lines, name="line", dtype=int), dtype=object)
    return pd.DataFrame({name: map_cells(column, as_text) for name, column in table.items()})


def _from_text(text: str) -> pd.DataFrame:
    text = re.sub(r"\r+\n|\r", "\n", text)
    try:
        if declared := re.match(r'"?sep=(.)"?\W*?\n', text, re.IGNORECASE):
            delimiter, text = declared[1], "\n" + text[declared.end() :]
        else:
            delimiter = _delimiter(text)
        if not delimiter:
            rows = [line.split() for line in text.split("\n")]
            _refuse_gaps(rows)
            return _as_sheet(rows, range(1, len(rows) + 1))
        reader, rows, ends = _reader(text, delimiter), [], [0]
        for row in reader:
            # A quote that is never closed would swallow the rows after it.
            if reader.line_num > ends[-1] + 1 and any(_holds_rows(cell, delimiter) for cell in row):
                raise ValueError(
                    f'line {ends[-1] + 1}: a quote (") is opened and not closed. Mend it.'
                )
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f'this is not a delimited table ({error}). Look for a stray quote (").'
        ) from None
    return _as_sheet(rows, np.array(ends[:-1]) + 1)


def _refuse_gaps(rows: list[list[str]]) -> None:
    """Where spaces separate the cells, an empty one would shift the rest of its row."""
    widths = {
        line: len(row)
        for line, row in enumerate(rows, 1)
        if len(row) > 1 and all(is_number(cell) or is_blank(cell) for cell in row[1:])
    }
    width = max(widths.values(), default=0)
    # A header of numbered grades lacks its corner.
    short = [
        line
        for line, n_cells in widths.items()
        if n_cells < width and not (line == min(widths) and is_number(rows[line - 1][0]))
    ]
    if short:
        raise ValueError(
            f"line {short[0]}: it has fewer numbers than other rows. Write 0 or a dash in each "
            "empty cell."
        )


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(
        len(re.findall(re.escape(delimiter) + r"(?! \w+ )", line)) > 1
        for line in cell.split("\n")[1:]
    )


def _delimiter(text: str) -> str:
    """The delimiter that splits the most lines alike, or "" for a table set out with spaces."""
    sample = "\n".join(islice(filter(str.strip, StringIO(text[:100_000]).read().split("\n")), 300))

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in _reader(sample, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    spaced = Counter(len(line.split()) for line in sample.split("\n"))
    width, lines = max(spaced.items(), key=lambda item: item[1])
    return "" if width > 2 and lines > 2 * agreement(best) else best


def _from_parquet(data: bytes) -> pd.DataFrame:
    require("pyarrow", "big")
    try:
        table = pd.read_parquet(BytesIO(data), dtype_backend="numpy_nullable")
        if any(table.index.names) or table.index.dtype.kind not in "iu":
            table = table.reset_index(allow_duplicates=True)
        return typed_as_sheet(table)
    except Exception as error:  # pyarrow has errors of many kinds
        raise ValueError(f"the Parquet file is damaged ({error!r:.100}). Get a new copy.") from None


def typed_as_sheet(table: pd.DataFrame) -> pd.DataFrame:
    """A table with typed columns as a sheet. The names are line 0, so that lines count its rows."""
    columns = {}
    for number, (name, column) in enumerate(table.items()):
        nested = column.dtype == object and not all(map(pd.api.types.is_hashable, column))
        cells = map_cells(column.map(str) if nested else column, as_text)
        columns[number] = np.append(np.array([as_text(name)], dtype=object), cells)
    return pd.DataFrame(columns, dtype=object).rename_axis("line")
