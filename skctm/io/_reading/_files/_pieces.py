"""Stretches of a text file's rows, and how they are joined into a sheet."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from skctm._utils import IntArray, RowError, side_by_side
from skctm.io._reading._cells import object_column, text_column
from skctm.io._reading._files._sheet import Sheet, lines_from

MOST_COLUMNS = 20_000
MOST_PADDING = 20_000_000
ROWS_BY_HAND = 500


class Piece(NamedTuple):
    """Some rows, as columns of untrimmed text."""

    columns: list[Any]
    lines: IntArray
    n_cells: int
    widest_line: int
    cut_off_after: int = 0


def piece_of(rows: list[list[str]], lines: list[int]) -> Piece:
    widths = list(map(len, rows))
    piece = Piece([], np.array(lines), sum(widths), lines[np.argmax(widths)])
    _check_width([piece], max(widths))
    return piece._replace(columns=list(zip_longest(*rows, fillvalue="")))


def _check_width(pieces: list[Piece], width: int) -> None:
    n_rows, n_cells = sum(len(p.lines) for p in pieces), sum(p.n_cells for p in pieces)
    if width > MOST_COLUMNS or width * n_rows - n_cells > max(MOST_PADDING, n_cells):
        line = max(pieces, key=lambda piece: len(piece.columns)).widest_line
        raise RowError(
            f"line {line}: it has {width:,} cells, far more than a table of ratings; the limit is "
            f"{MOST_COLUMNS:,}. Check the delimiter and line ends."
        )


def joined(pieces: list[Piece], width: int = 0) -> Sheet:
    """Pieces as one sheet, at least so wide. They are emptied on the way, to save memory."""
    width = max([width, *(len(piece.columns) for piece in pieces)])
    if not width:
        return Sheet(pd.DataFrame())
    _check_width(pieces, width)
    first, n_rows = int(pieces[0].lines[0]), sum(len(piece.lines) for piece in pieces)
    index = lines_from(first, n_rows)
    if pieces[-1].lines[-1] != index[-1]:
        index = pd.Index(np.concatenate([piece.lines for piece in pieces]), name="line")
    if len(pieces) == 1 and n_rows <= ROWS_BY_HAND:
        columns = [object_column(cells, index) for cells in _next_columns(pieces[0], width)]
    else:
        arrays = zip(*(_next_columns(piece, width) for piece in pieces), strict=True)
        columns = side_by_side([partial(_as_column, parts, index) for parts in arrays], n_rows)
    cells = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return Sheet(cells, cut_off_after=pieces[-1].cut_off_after)


def _next_columns(piece: Piece, width: int) -> Iterator[Any]:
    for _ in range(width):
        yield piece.columns.pop(0) if piece.columns else ("",) * len(piece.lines)


def _as_column(parts: tuple[Any, ...], index: pd.Index) -> pd.Series:
    arrays = ([pa.array(p, pa.string())] if isinstance(p, tuple) else p.chunks for p in parts)
    return text_column(pa.chunked_array(list(chain(*arrays))), index)
