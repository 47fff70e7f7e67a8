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

import numpy as np
import pyarrow as pa
import pyarrow.csv

from skctm._utils import RowError
from skctm.io._reading._files._pieces import ROWS_BY_HAND, Piece, piece_of
from skctm.io._reading._numbers import is_blank, is_number

# In a tie the comma comes last, since it may be a decimal mark.
_DELIMITERS = "\t;|,"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\W*?\n', re.IGNORECASE)  # a first line, for Excel
# The delimiter is judged by so much of the file's start.
_SAMPLE_SIZE = 100_000
_SAMPLE_LINES = 300
# Spaces separate the cells if they give so many columns, on so many times as many lines as the
# best delimiter splits alike.
_LEAST_SPACED_COLUMNS = 3
_SPACED_LEAD = 2

# Arrow is given a stretch that shrinks when it fails and grows when it succeeds. Below the least
# size, the odd line is near and the csv module takes over.
_MOST_BYTES = 2**30
_LEAST_BYTES = 2**15
_STRETCH_FACTOR = 8

_FULL_ROWS = 20  # after so many rows of one width, a shorter one is no typist's habit
_FOOTER_CELLS = 2  # a last line with no more cells than this is taken for a footer


class _Lines:
    """A place in blocks of whole lines. Iterating gives the next lines."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks
        self.block = b""
        self.start = 0  # of the next line, in the block
        self.number = 1  # of the next line, in the file
        self.n_bytes = 0  # that have been passed

    def are_left(self) -> bool:
        """Whether there are more. If the block is used up, the next is fetched."""
        if self.start == len(self.block):
            self.block = next(self.blocks, b"")
            self.start = 0
        return bool(self.block)

    def __iter__(self) -> Iterator[str]:
        while self.are_left():
            line = self.ahead(1)
            self.skip(line, 1)
            yield line.decode()

    def ahead(self, size: int) -> bytes:
        """Whole lines of at least this many bytes, or what is left of the block."""
        line_end = self.block.find(b"\n", self.start + size - 1)
        if line_end < 0:
            return self.block[self.start :]
        return self.block[self.start : line_end + 1]

    def skip(self, data: bytes, n_lines: int) -> None:
        """Move past what `ahead` gave."""
        self.start += len(data)
        self.n_bytes += len(data)
        self.number += n_lines


def pieces_of(blocks: Iterator[bytes]) -> Iterator[tuple[Piece, int]]:
    """Parse a file's text, a piece at a time. Each comes with the bytes that have been parsed."""
    lines = _Lines(blocks)
    if not lines.are_left():
        return
    try:
        delimiter = _find_delimiter(lines)
        if delimiter is None:
            yield _spaced_piece(lines), lines.n_bytes
            return
        for piece in _delimited_pieces(lines, delimiter):
            yield piece, lines.n_bytes
    except csv.Error as error:
        raise RowError(
            f"line {lines.number - 1}: this is not a delimited table ({error}). Look for a stray "
            'quote (").'
        ) from None


def _find_delimiter(lines: _Lines) -> str | None:
    """The delimiter that the first line declares, which is then skipped; or else a guess."""
    sample = lines.ahead(_SAMPLE_SIZE).decode()
    declaration = _DECLARED_DELIMITER.match(sample)
    if declaration is None:
        return _likeliest_delimiter(sample)
    declaring_lines = declaration[0]
    lines.skip(declaring_lines.encode(), declaring_lines.count("\n"))
    return declaration[1]


def _likeliest_delimiter(text: str) -> str | None:
    """The delimiter that splits the most lines alike, or None for a table set out with spaces."""
    filled_lines = filter(str.strip, text[:_SAMPLE_SIZE].split("\n"))
    sample = "\n".join(islice(filled_lines, _SAMPLE_LINES))
    best = max(_DELIMITERS, key=lambda delimiter: _lines_split_alike(sample, delimiter))

    spaced_widths = Counter(len(line.split()) for line in sample.split("\n"))
    spaced_width, n_spaced = spaced_widths.most_common(1)[0]
    if spaced_width < _LEAST_SPACED_COLUMNS:
        return best
    return None if n_spaced > _SPACED_LEAD * _lines_split_alike(sample, best) else best


def _lines_split_alike(sample: str, delimiter: str) -> int:
    rows = _csv_rows(StringIO(sample), delimiter)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)


def _delimited_pieces(lines: _Lines, delimiter: str) -> Iterator[Piece]:
    """The csv module reads the first rows, which show the width, and those that Arrow cannot."""
    stretch = 0  # the bytes to give Arrow next
    width = 0
    last_rows: list[list[str]] = []
    while lines.are_left():
        if stretch < _LEAST_BYTES:
            rows, row_starts = _read_by_hand(lines, delimiter)
            width = _commonest_width(rows)
            are_first_rows = stretch == 0
            stretch = _MOST_BYTES if are_first_rows else _LEAST_BYTES
            last_rows = (last_rows + rows)[-(_FULL_ROWS + 1) :]
            cut_off_after = 0 if lines.are_left() else _cut_off_after(last_rows)
            yield piece_of(rows, row_starts, cut_off_after)
            continue

        data = lines.ahead(stretch)
        table = _read_by_arrow(data, delimiter, width)
        if table is None:
            n_tried = min(stretch, len(data))
            stretch = max(n_tried // _STRETCH_FACTOR, 1)
            continue
        numbers = np.arange(lines.number, lines.number + len(table))
        lines.skip(data, len(table))
        stretch = min(_STRETCH_FACTOR * stretch, _MOST_BYTES)
        last_rows += _outline_of_last_rows(table)
        yield Piece(table.columns, numbers, n_cells=width * len(table), widest_line=numbers[0])


def _commonest_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if row)
    return max(widths, key=widths.__getitem__, default=1)


def _outline_of_last_rows(table: pa.Table) -> list[list[str]]:
    """The last rows with their first cells and their width, which is all `_cut_off_after` needs."""
    first_cells = table.column(0)[-_FULL_ROWS:].to_pylist()
    padding = [""] * (table.num_columns - 1)
    return [[cell, *padding] for cell in first_cells]


def _cut_off_after(rows: list[list[str]]) -> int:
    """The cells in a file's last row, if it starts as those before do and stops short; else 0."""
    *earlier, last = rows
    widths = set(map(len, earlier))
    if len(earlier) < _FULL_ROWS or len(widths) > 1:
        return 0
    (full_width,) = widths
    if not _FOOTER_CELLS < len(last) < full_width:
        return 0
    starts_alike = any(len(row[0]) == len(last[0]) for row in earlier)
    return len(last) if starts_alike else 0


def _read_by_hand(lines: _Lines, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The next rows, and the line on which each starts."""
    rows = []
    row_starts = []
    start = lines.number
    for row in islice(_csv_rows(lines, delimiter), ROWS_BY_HAND):
        # A quote that is never closed would swallow the rows after it.
        spans_lines = lines.number > start + 1
        if spans_lines and any(_holds_rows(cell, delimiter) for cell in row):
            raise ValueError(f'line {start}: a quote (") is opened and not closed. Mend it.')
        rows.append(row)
        row_starts.append(start)
        start = lines.number
    return rows, row_starts


def _csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a later line of a cell has several delimiters that are not punctuation in prose."""
    not_before_a_word = re.escape(delimiter) + r"(?! \w+ )"
    later_lines = cell.split("\n")[1:]
    return any(len(re.findall(not_before_a_word, line)) > 1 for line in later_lines)


def _read_by_arrow(data: bytes, delimiter: str, width: int) -> pa.Table | None:
    """The lines as a table, or None unless each is one row that the csv module would read alike."""
    if delimiter == " ":
        return None
    has_quotes = b'"' in data
    if has_quotes and _has_quote_after_space(data, delimiter):
        return None
    names = list(map(str, range(width)))
    all_as_text = dict.fromkeys(names, pa.string())
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=all_as_text, check_utf8=False),
        )
    except ValueError:
        return None
    if has_quotes and (_has_line_end_in_a_cell(table) or len(table) != data.count(b"\n")):
        return None
    return table


def _has_quote_after_space(data: bytes, delimiter: str) -> bool:
    """Whether a cell starts with spaces and then a quote, which Arrow takes for text."""
    if b' "' not in data:
        return False
    pattern = b'(?m)(?:^|%b) +"' % re.escape(delimiter.encode())
    return bool(re.search(pattern, data))


def _has_line_end_in_a_cell(table: pa.Table) -> bool:
    for column in table.columns:
        for chunk in column.chunks:
            _, _, text_buffer = chunk.buffers()
            if b"\n" in bytes(text_buffer or b""):
                return True
    return False


def _spaced_piece(lines: _Lines) -> Piece:
    """All of a table that is set out with spaces."""
    rows = [line.split() for line in lines]
    _refuse_gaps(rows)
    numbers = list(range(1, len(rows) + 1))
    return piece_of(rows, numbers)


def _refuse_gaps(rows: list[list[str]]) -> None:
    """Where spaces separate the cells, an empty one would shift the rest of its row."""
    rows_of_numbers = {line: row for line, row in enumerate(rows, start=1) if _holds_numbers(row)}
    if not rows_of_numbers:
        return
    width = max(map(len, rows_of_numbers.values()))
    first_line = min(rows_of_numbers)
    for line, row in rows_of_numbers.items():
        # A header of numbered grades lacks its corner.
        is_header = line == first_line and is_number(row[0])
        if len(row) < width and not is_header:
            raise RowError(
                f"line {line}: it has fewer numbers than other rows. Write 0 or a dash in each "
                "empty cell."
            )


def _holds_numbers(row: list[str]) -> bool:
    """Whether there are cells after the first, and all are numbers or stand for none."""
    return len(row) > 1 and all(is_number(cell) or is_blank(cell) for cell in row[1:])
