"""Parsing delimited text, such as CSV, into pieces: runs of consecutive rows.

Arrow parses each stretch of lines that are all whole rows of one width. The csv module takes the
rest ("by hand"): titles, footers, ragged rows and cells that hold line ends. In this way the line
number of every row is known. A row's width is its number of cells.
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
# The delimiter is judged by at most this many characters, and filled lines, at the file's start.
_SAMPLE_SIZE = 100_000
_SAMPLE_LINES = 300
# Spaces separate the cells if they give at least _LEAST_SPACED_COLUMNS columns, and give that same
# width on over _SPACED_LEAD times as many lines as the best delimiter splits to one width.
_LEAST_SPACED_COLUMNS = 3
_SPACED_LEAD = 2

# Arrow is given a stretch that shrinks when it fails and grows when it succeeds. Below the least
# size, the odd line is near and the csv module takes over.
_MOST_BYTES = 2**30
_LEAST_BYTES = 2**15
_STRETCH_FACTOR = 8
_ARROW_BLOCK = 2**20  # bytes for one thread at a time: small, so that the threads end together

_FULL_ROWS = 20  # after this many rows of one width, a shorter last row suggests a cut-off file
_FOOTER_CELLS = 2  # a last line with no more cells than this is taken for a footer


class _Lines:
    """A cursor over blocks of whole lines. Iterating yields the next lines, and moves past them."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks
        self.block = b""
        self.start = 0  # of the next line, in the block
        self.number = 1  # of the next line, in the file
        self.n_bytes = 0  # passed so far, in all blocks

    def are_left(self) -> bool:
        """Whether any lines are left. If the block is used up, the next is fetched."""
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
        """Peek at the next whole lines: at least `size` bytes, or else the rest of the block."""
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
    """Parse blocks of UTF-8 lines. Yield each piece, with the number of bytes parsed so far."""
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
    """Return the delimiter, or None for a table set out with spaces.

    A first line such as "sep=;" declares it, and is then skipped. Otherwise it is guessed.
    """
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
    """Count the rows that have the commonest width, of those that `delimiter` splits at all."""
    rows = _csv_rows(StringIO(sample), delimiter)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)


def _delimited_pieces(lines: _Lines, delimiter: str) -> Iterator[Piece]:
    """Yield the remaining lines as pieces, parsed by Arrow wherever it can.

    The csv module reads the first rows, which show the width to expect, and the rows around any
    line on which Arrow fails.
    """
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
    """Return the last rows with all but their first cells blanked.

    `_cut_off_after` needs only a row's first cell and its width.
    """
    first_cells = table.column(0)[-_FULL_ROWS:].to_pylist()
    padding = [""] * (table.num_columns - 1)
    return [[cell, *padding] for cell in first_cells]


def _cut_off_after(rows: list[list[str]]) -> int:
    """Return the number of cells in the file's last row if it seems cut off, and otherwise 0.

    `rows` are the file's last rows. The last seems cut off if the others all have one width, it is
    shorter but too wide for a footer, and its first cell is as long as one of theirs.
    """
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
    """Read up to `ROWS_BY_HAND` rows with the csv module. Return them and their first lines."""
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
    """Whether a cell of several lines seems to have swallowed rows of the table.

    It does if a line after its first has two or more delimiters. A delimiter followed by a space, a
    word and a space is taken for punctuation in prose, and is not counted.
    """
    not_before_a_word = re.escape(delimiter) + r"(?! \w+ )"
    later_lines = cell.split("\n")[1:]
    return any(len(re.findall(not_before_a_word, line)) > 1 for line in later_lines)


def _read_by_arrow(data: bytes, delimiter: str, width: int) -> pa.Table | None:
    """Parse lines with Arrow into `width` columns of text.

    Return None unless each line is one row of that width, which the csv module would read alike.
    """
    if delimiter == " ":
        return None
    has_quotes = b'"' in data
    if has_quotes and _has_quote_after_space(data, delimiter):
        return None
    names = list(map(str, range(width)))
    all_as_text = dict.fromkeys(names, pa.string())
    quote = '"' if has_quotes else False  # Arrow is quicker if it need not look for any
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_ARROW_BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, quote_char=quote, ignore_empty_lines=False
            ),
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
    """Read all the lines as one piece, splitting each at its runs of white space."""
    rows = [line.split() for line in lines]
    _refuse_gaps(rows)
    numbers = list(range(1, len(rows) + 1))
    return piece_of(rows, numbers)


def _refuse_gaps(rows: list[list[str]]) -> None:
    """Refuse a row of numbers that is shorter than the others, in a table set out with spaces.

    An empty cell leaves no trace there, so the rest of its row would shift to the left.
    """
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
