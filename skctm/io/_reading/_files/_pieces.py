"""Pieces, which are runs of consecutive rows of a text file, and joining them into a sheet."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from skctm._utils import IntArray, RowError, side_by_side
from skctm.io._reading._cells import object_column, text_column
from skctm.io._reading._files._sheet import Sheet, lines_from

_Texts: TypeAlias = tuple[str, ...] | pa.ChunkedArray

# Every row is padded to the longest, so one stray line could otherwise use up the memory.
MOST_COLUMNS = 20_000
MOST_PADDING = 20_000_000  # cells
# The rows that the csv module reads at a time ("by hand", as opposed to by Arrow). A file with no
# more rows than this is kept as columns of Python objects.
ROWS_BY_HAND = 500


class Piece(NamedTuple):
    """Consecutive rows of a text file, as columns of untrimmed text.

    `lines` has the line on which each row starts. `widest_line` is the line of the row with the
    most cells, for an error to cite.
    """

    columns: list[_Texts]
    lines: IntArray
    n_cells: int
    """The number of cells, not counting those added to pad short rows."""
    widest_line: int
    cut_off_after: int = 0
    """As in `Sheet`."""


def piece_of(rows: list[list[str]], lines: list[int], cut_off_after: int = 0) -> Piece:
    """Build a piece from rows that start on `lines`, padding short rows with empty cells."""
    widths = list(map(len, rows))
    widest_line = lines[np.argmax(widths)]
    piece = Piece([], np.array(lines), sum(widths), widest_line, cut_off_after)
    _check_width([piece], max(widths))  # before the padding is made
    piece.columns.extend(zip_longest(*rows, fillvalue=""))
    return piece


def _check_width(pieces: list[Piece], width: int) -> None:
    """Refuse a `width` that is too many columns, or that would need too much padding."""
    n_cells = sum(piece.n_cells for piece in pieces)
    n_padding = width * _count_rows(pieces) - n_cells
    if width > MOST_COLUMNS or n_padding > max(MOST_PADDING, n_cells):
        widest = max(pieces, key=lambda piece: len(piece.columns))
        raise RowError(
            f"line {widest.widest_line}: it has {width:,} cells, far more than a table of ratings; "
            f"the limit is {MOST_COLUMNS:,}. Check the delimiter and line ends."
        )


def _count_rows(pieces: list[Piece]) -> int:
    return sum(len(piece.lines) for piece in pieces)


def joined(pieces: list[Piece], width: int = 0) -> Sheet:
    """Join pieces into one sheet of at least `width` columns.

    The pieces lose their columns in the process, to save memory.
    """
    for piece in pieces:
        width = max(width, len(piece.columns))
    if not width:
        return Sheet(pd.DataFrame())
    _check_width(pieces, width)
    index = _line_index(pieces)
    columns_by_piece = [_take_columns(piece, width) for piece in pieces]
    if len(pieces) == 1 and len(index) <= ROWS_BY_HAND:
        columns = [object_column(texts, index) for texts in columns_by_piece[0]]
    else:
        parts_by_column = zip(*columns_by_piece, strict=True)
        jobs = [partial(_as_column, parts, index) for parts in parts_by_column]
        columns = side_by_side(jobs, len(index))
    cells = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return Sheet(cells, cut_off_after=pieces[-1].cut_off_after)


def _line_index(pieces: list[Piece]) -> pd.Index:
    """Return the line on which each row starts: a range, unless a cell spans several lines."""
    first_line = int(pieces[0].lines[0])
    last_line = pieces[-1].lines[-1]
    consecutive = lines_from(first_line, _count_rows(pieces))
    if consecutive[-1] == last_line:
        return consecutive
    lines = np.concatenate([piece.lines for piece in pieces])
    return pd.Index(lines, name="line")


def _take_columns(piece: Piece, width: int) -> Iterator[_Texts]:
    """Remove and yield a piece's columns, and then yield empty ones, to make `width` in all."""
    for _ in range(width):
        if piece.columns:
            yield piece.columns.pop(0)
        else:
            yield ("",) * len(piece.lines)


def _as_column(parts: Sequence[_Texts], index: pd.Index) -> pd.Series:
    """Join the parts of one column, one from each piece, into a column of trimmed text."""
    chunks = []
    for part in parts:
        if isinstance(part, tuple):
            chunks.append(pa.array(part, pa.string()))
        else:
            chunks.extend(part.chunks)
    return text_column(pa.chunked_array(chunks), index)
