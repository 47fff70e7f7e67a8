"""Delimited text.

Arrow parses each stretch of lines that are all whole rows of one width. The csv module takes the
rest: titles, footers, ragged rows and cells that hold line ends. So every row knows its line.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from skctm._utils import RowError
from skctm.io._reading._files._pieces import (
    ROWS_BY_HAND,
    Piece,
    piece_of,
)
from skctm.io._reading._numbers import is_blank, is_number

# In a tie the comma comes last, since it may be a decimal mark.
_DELIMITERS = "\t;|,"
_LEAST_BYTES = 2**15
_FULL_ROWS = 20  # after so many rows of one width, a shorter one is no typist's habit
_FOOTER_CELLS = 2  # a last line with no more cells than this is taken for a footer


class _Lines:
    """A place in blocks of whole lines. Iterating gives the next lines."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks
        self.data = b""
        self.start = 0
        self.number = 1
        self.n_bytes = 0

    def __bool__(self) -> bool:
        if self.start == len(self.data):
            self.data, self.start = next(self.blocks, b""), 0
        return bool(self.data)

    def __iter__(self) -> Iterator[str]:
        while self:
            line = self.ahead(1)
            self.skip(line, 1)
            yield line.decode()

    def ahead(self, size: int) -> bytes:
        """Whole lines of at least this many bytes, or what is left of the block."""
        return self.data[self.start : self.data.find(b"\n", self.start + size - 1) + 1 or None]

    def skip(self, data: bytes, n_lines: int) -> None:
        """Move past what `ahead` gave."""
        self.start += len(data)
        self.n_bytes += len(data)
        self.number += n_lines


def pieces_of(blocks: Iterator[bytes]) -> Iterator[tuple[Piece, int]]:
    """Parse a file's text, a piece at a time. Each comes with the bytes that have been parsed."""
    lines = _Lines(blocks)
    if not lines:
        return
    try:
        sample = lines.ahead(100_000).decode()
        if declared := re.match(r'"?sep=(.)"?\W*?\n', sample, re.IGNORECASE):
            lines.skip(declared[0].encode(), declared[0].count("\n"))
        if delimiter := declared[1] if declared else _delimiter(sample):
            yield from ((piece, lines.n_bytes) for piece in _delimited(lines, delimiter))
        else:
            rows = [line.split() for line in lines]
            _refuse_gaps(rows)
            yield piece_of(rows, list(range(1, len(rows) + 1))), lines.n_bytes
    except csv.Error as error:
        raise RowError(
            f"line {lines.number - 1}: this is not a delimited table ({error}). Look for a stray "
            'quote (").'
        ) from None


def _delimited(lines: _Lines, delimiter: str) -> Iterator[Piece]:
    size, width = 0, 0
    last_rows: list[list[str]] = []
    while lines:
        if size < _LEAST_BYTES:
            rows, numbers = _by_hand(lines, delimiter)
            width = Counter(filter(None, map(len, rows))).most_common(1)[0][0] if any(rows) else 1
            size = _LEAST_BYTES if size else 2**30
            last_rows = [*last_rows, *rows][-_FULL_ROWS - 1 :]
            cut_off_after = 0 if lines else _cut_off_after(last_rows)
            yield piece_of(rows, numbers)._replace(cut_off_after=cut_off_after)
            continue
        data = lines.ahead(size)
        if (table := _by_arrow(data, delimiter, width)) is None:
            size = max(min(size, len(data)) // 8, 1)
            continue
        numbers = np.arange(lines.number, lines.number + len(table))
        lines.skip(data, len(table))
        size = min(8 * size, 2**30)
        padding = [""] * (width - 1)
        last_rows += [[cell, *padding] for cell in table[0][-_FULL_ROWS:].to_pylist()]
        yield Piece(table.columns, numbers, width * len(table), numbers[0])


def _cut_off_after(rows: list[list[str]]) -> int:
    """The cells in a file's last row, if it starts as those before do and stops short; else 0."""
    *earlier, last = rows
    widths = set(map(len, earlier))
    if len(earlier) < _FULL_ROWS or len(widths) > 1 or not _FOOTER_CELLS < len(last) < widths.pop():
        return 0
    starts_alike = any(len(row[0]) == len(last[0]) for row in earlier)
    return len(last) if starts_alike else 0


def _by_hand(lines: _Lines, delimiter: str) -> tuple[list[list[str]], Any]:
    rows, starts = [], [lines.number]
    for row in islice(_reader(lines, delimiter), ROWS_BY_HAND):
        # A quote that is never closed would swallow the rows after it.
        if lines.number > starts[-1] + 1 and any(_holds_rows(cell, delimiter) for cell in row):
            raise ValueError(f'line {starts[-1]}: a quote (") is opened and not closed. Mend it.')
        rows.append(row)
        starts.append(lines.number)
    return rows, starts[:-1]


def _by_arrow(data: bytes, delimiter: str, width: int) -> Any:
    """The lines as a table, or None unless each is one row that the csv module would read alike."""
    # Arrow takes a quote after a space for text.
    spaced = b'(?m)(?:^|%b) +"' % re.escape(delimiter.encode())
    if delimiter == " " or (b'"' in data and b' "' in data and re.search(spaced, data)):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except ValueError:
        return None
    if b'"' not in data:
        return table
    whole = not any(b"\n" in bytes(c.buffers()[2] or b"") for a in table.columns for c in a.chunks)
    return table if whole and len(table) == data.count(b"\n") else None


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
        raise RowError(
            f"line {short[0]}: it has fewer numbers than other rows. Write 0 or a dash in each "
            "empty cell."
        )


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(
        len(re.findall(re.escape(delimiter) + r"(?! \w+ )", line)) > 1
        for line in cell.split("\n")[1:]
    )


def _delimiter(text: str) -> str:
    """The delimiter that splits the most lines alike, or "" for a table set out with spaces."""
    sample = "\n".join(islice(filter(str.strip, text[:100_000].split("\n")), 300))

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in _reader(StringIO(sample), delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    spaced = Counter(len(line.split()) for line in sample.split("\n"))
    width, lines = max(spaced.items(), key=lambda item: item[1])
    return "" if width > 2 and lines > 2 * agreement(best) else best
