"""Any supported file as sheets, by its contents and not its name."""

from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from tqdm import tqdm

from skctm._utils import listing, read_ahead
from skctm.io._bytes import opened
from skctm.io._notes import Notes
from skctm.io._reading._cells import has_any_cell
from skctm.io._reading._files._delimited import pieces_of
from skctm.io._reading._files._encoding import BLOCK, line_blocks
from skctm.io._reading._files._parquet import count_parquet_rows, parquet_parts
from skctm.io._reading._files._pieces import Piece, joined
from skctm.io._reading._files._sheet import Sheet
from skctm.io._reading._files._typed import guarded, typed_format, typed_sheet
from skctm.io._reading._files._workbook import OLD_EXCEL, workbook_sheets

_Part = TypeVar("_Part")
_WORKBOOKS = (b"PK\x03\x04", OLD_EXCEL)


@dataclass(frozen=True)
class Book:
    """A file's sheets, each read when it is first asked for. Only a workbook's have names."""

    readers: dict[str, Callable[[], Sheet]]
    hidden: set[str] = field(default_factory=set)
    empty: set[str] = field(default_factory=set)

    def __iter__(self) -> Iterator[tuple[str, Sheet]]:
        """The sheets that hold anything, with the hidden ones last."""
        for name in sorted(self.readers, key=self.hidden.__contains__):
            if _holds_anything(sheet := self.readers[name]()):
                yield name, sheet
            else:
                self.empty.add(name)
        if not self.in_use:
            raise ValueError("the file is empty. Check the export that made it.")

    @property
    def in_use(self) -> list[str]:
        """The names of the sheets, but for those that were read and found empty."""
        return [name for name in self.readers if name not in self.empty]

    def only(self, sheet: Any) -> "Book":
        """The sheet with a name, or at a position from 0; or all, for None."""
        if sheet is None:
            return self
        names = list(self.readers)
        if sheet not in names and str(sheet).isdecimal() and int(sheet) < len(names):
            sheet = names[int(sheet)]
        if sheet not in names:
            raise ValueError(f"sheet={sheet!r} is not one of {listing(map(repr, names))}.")
        if sheet and not _holds_anything(self.readers[sheet]()):
            raise ValueError(f"sheet {sheet!r} is empty. Choose from {listing(map(repr, names))}.")
        return Book({sheet: self.readers[sheet]})


def _holds_anything(sheet: Sheet) -> bool:
    return bool(sheet.names) or any(has_any_cell(column) for _, column in sheet.cells.items())


def read_book(path: Any, encoding: str | None, notes: Notes) -> Book:
    """Open a file, or a folder of Parquet files."""
    if folder := _as_folder(path):
        sheet = typed_sheet(folder, "Parquet", None)
        return Book({"": lambda: sheet})
    with opened(path) as file:
        start = _start(file)
        if start.startswith(_WORKBOOKS):
            readers, hidden = workbook_sheets(file.read())
            return Book({name: cache(read) for name, read in readers.items()}, hidden)
        if kind := typed_format(start):
            sheet = typed_sheet(file, kind, encoding)
        else:
            sheet = joined(list(with_progress(_pieces(file, encoding, notes))))
    return Book({"": lambda: sheet})


def is_parquet(path: Path) -> bool:
    """Whether a path is a Parquet file or a folder."""
    if not path.is_file():  # looking into a pipe would use it up
        return path.is_dir()
    with path.open("rb") as file:
        return typed_format(_start(file)) == "Parquet"


def count_rows(path: Path) -> int:
    """The rows of a Parquet file or folder."""
    with guarded("Parquet"):
        return count_parquet_rows(path)


def read_parts(
    path: Path, encoding: str | None, n_rows: int, notes: Notes, columns: Collection[str] | None
) -> Generator[tuple[Sheet, float], None, None]:
    """Text or Parquet as sheets of about so many rows, each with the share that has been read.

    Other kinds of file give none. Of Parquet, only the given `columns` are read.
    """
    if is_parquet(path):
        with guarded("Parquet"):
            yield from parquet_parts(path, n_rows, columns)
        return
    with opened(path) as file:
        if (start := _start(file)).startswith(_WORKBOOKS) or typed_format(start):
            return
        pieces, width = [], 0
        for piece, share in _pieces(file, encoding, notes):
            pieces.append(piece)
            if sum(len(part.lines) for part in pieces) >= n_rows:
                yield (sheet := joined(pieces, width)), share
                pieces, width = [], sheet.cells.shape[1]
        if pieces:
            yield joined(pieces, width), 1.0


def _as_folder(path: Any) -> Path | None:
    folder = Path(path).expanduser() if isinstance(path, str | PathLike) else None
    return folder if folder and folder.is_dir() else None


def _start(file: BinaryIO) -> bytes:
    start = file.read(100)
    file.seek(0)
    return start


def _pieces(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[tuple[Piece, float]]:
    size = file.seek(0, 2)
    blocks = line_blocks(file, encoding, notes)
    # Text that is not UTF-8 changes in length, so the share is only roughly right.
    with closing(read_ahead(blocks) if size > BLOCK else blocks) as blocks:
        for piece, n_bytes in pieces_of(blocks):
            yield piece, min(n_bytes / size, 1.0)


def with_progress(parts: Iterator[tuple[_Part, float]]) -> Iterator[_Part]:
    """Pass on parts that come with the share done. A long read shows a bar on a terminal."""
    bar = "Reading: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, leave=False, disable=None, delay=1.0, bar_format=bar) as progress:
        for part, done in parts:
            progress.update(int(100 * done) - progress.n)
            yield part
