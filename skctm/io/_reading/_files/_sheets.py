"""Opening any supported file as sheets. Its format is told by its contents, not by its name."""

from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from os import SEEK_END, PathLike
from pathlib import Path
from typing import BinaryIO, TypeVar

from tqdm import tqdm

from skctm._utils import FileLike, listing, read_ahead
from skctm.io._bytes import ZIP_SIGNATURE, opened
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
_WORKBOOK_SIGNATURES = (ZIP_SIGNATURE, OLD_EXCEL)
_SIGNATURE_BYTES = 100  # enough for the signature of any format


@dataclass(frozen=True)
class Book:
    """A file's sheets, as a function to read each, keyed by the sheet's name.

    A workbook's sheets are read when first asked for. Any other file has one sheet, named "".
    `hidden` names the sheets that the workbook hides, and `empty` those found empty so far.
    """

    readers: dict[str, Callable[[], Sheet]]
    hidden: set[str] = field(default_factory=set)
    empty: set[str] = field(default_factory=set)

    def __iter__(self) -> Iterator[tuple[str, Sheet]]:
        """Yield (name, sheet) for each sheet that is not empty, with the hidden ones last."""
        hidden_last = sorted(self.readers, key=lambda name: name in self.hidden)
        for name in hidden_last:
            sheet = self.readers[name]()
            if _holds_anything(sheet):
                yield name, sheet
            else:
                self.empty.add(name)
        if not self.in_use:
            raise ValueError("the file is empty. Check the export that made it.")

    @property
    def in_use(self) -> list[str]:
        """The names of the sheets, but for those that were read and found empty."""
        return [name for name in self.readers if name not in self.empty]

    def only(self, sheet: str | int | None) -> "Book":
        """Return a book of just the sheet with this name or position from 0. None keeps all."""
        if sheet is None:
            return self
        name = self._name_of(sheet)
        read = self.readers[name]
        if name and not _holds_anything(read()):
            choices = listing(map(repr, self.readers))
            raise ValueError(f"sheet {name!r} is empty. Choose from {choices}.")
        return Book({name: read})

    def _name_of(self, sheet: str | int) -> str:
        """Return the name of a chosen sheet. Digits are a position, unless they name a sheet."""
        names = list(self.readers)
        if isinstance(sheet, str) and sheet in names:
            return sheet
        if str(sheet).isdecimal() and int(sheet) < len(names):
            return names[int(sheet)]
        raise ValueError(f"sheet={sheet!r} is not one of {listing(map(repr, names))}.")


def _holds_anything(sheet: Sheet) -> bool:
    if sheet.names:
        return True
    return any(has_any_cell(column) for _, column in sheet.cells.items())


def read_book(path: FileLike, encoding: str | None, notes: Notes) -> Book:
    """Open a file, or a folder of Parquet files."""
    if folder := _as_folder(path):
        return _book_of(typed_sheet(folder, "Parquet", None))
    with opened(path) as file:
        start = _first_bytes(file)
        if start.startswith(_WORKBOOK_SIGNATURES):
            readers, hidden = workbook_sheets(file.read())
            cached_readers: dict[str, Callable[[], Sheet]] = {
                name: cache(read) for name, read in readers.items()
            }
            return Book(cached_readers, hidden)
        if kind := typed_format(start):
            return _book_of(typed_sheet(file, kind, encoding))
        pieces = list(with_progress(_text_pieces(file, encoding, notes)))
        return _book_of(joined(pieces))


def _book_of(sheet: Sheet) -> Book:
    """A book of one sheet, which has no name."""
    return Book({"": lambda: sheet})


def is_parquet(path: Path) -> bool:
    """Whether a path is a Parquet file or a folder."""
    if not path.is_file():  # looking into a pipe would use it up
        return path.is_dir()
    with path.open("rb") as file:
        return typed_format(_first_bytes(file)) == "Parquet"


def count_rows(path: Path) -> int:
    """Count the rows of a Parquet file or folder."""
    with guarded("Parquet"):
        return count_parquet_rows(path)


def read_parts(
    path: Path, encoding: str | None, n_rows: int, notes: Notes, columns: Collection[str] | None
) -> Generator[tuple[Sheet, float], None, None]:
    """Read a text or Parquet file in parts of about `n_rows` rows.

    Yield each part as a sheet, with the share of the file read so far, from 0 to 1. Any other kind
    of file yields nothing. `columns` limits which columns of Parquet are read; None means all.
    """
    if is_parquet(path):
        with guarded("Parquet"):
            yield from parquet_parts(path, n_rows, columns)
        return
    with opened(path) as file:
        start = _first_bytes(file)
        if start.startswith(_WORKBOOK_SIGNATURES) or typed_format(start):
            return
        pieces = []
        width = 0  # no sheet is narrower than the one before
        for piece, share_read in _text_pieces(file, encoding, notes):
            pieces.append(piece)
            n_waiting = sum(len(waiting.lines) for waiting in pieces)
            if n_waiting >= n_rows:
                sheet = joined(pieces, width)
                yield sheet, share_read
                pieces = []
                width = sheet.cells.shape[1]
        if pieces:
            yield joined(pieces, width), 1.0


def _as_folder(path: FileLike) -> Path | None:
    if not isinstance(path, str | PathLike):
        return None
    folder = Path(path).expanduser()
    return folder if folder.is_dir() else None


def _first_bytes(file: BinaryIO) -> bytes:
    start = file.read(_SIGNATURE_BYTES)
    file.seek(0)
    return start


def _text_pieces(
    file: BinaryIO, encoding: str | None, notes: Notes
) -> Iterator[tuple[Piece, float]]:
    """Yield each piece (a run of parsed rows) of a text file, with the share read so far."""
    file_size = file.seek(0, SEEK_END)
    blocks = line_blocks(file, encoding, notes)
    if file_size > BLOCK:
        blocks = read_ahead(blocks)
    with closing(blocks):
        for piece, n_bytes in pieces_of(blocks):
            # Text that is not UTF-8 changes in length, so the share is only roughly right.
            yield piece, min(n_bytes / file_size, 1.0)


def with_progress(parts: Iterator[tuple[_Part, float]]) -> Iterator[_Part]:
    """Yield the part from each (part, share done). A long read shows a bar on a terminal."""
    bar = "Reading: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, leave=False, disable=None, delay=1.0, bar_format=bar) as progress:
        for part, share_done in parts:
            percent_done = int(100 * share_done)
            progress.update(percent_done - progress.n)
            yield part
