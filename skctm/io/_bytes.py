"""From a file to its unpacked bytes."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from io import BufferedIOBase, BytesIO
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from skctm._utils import FileLike, listing

_GIB = 2**30
MOST_UNPACKED = _GIB  # a small archive can unpack to more than memory holds
ZIP_SIGNATURE = b"PK\x03\x04"
_BYTES_AT_ONCE = 2**20
_SIGNATURE_BYTES = 8  # enough for the longest signature
_MOST_NESTED_ZIPS = 2  # a workbook is a zip too, and may come inside one
_OPENER_BY_SIGNATURE: dict[bytes, Callable[[BytesIO], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOLDER_OR_HIDDEN = re.compile(r"/$|^__MACOSX|(^|/)\.")


class _Refusal(ValueError):
    """The error for an archive that is undamaged, but is too large or does not hold one file."""


def read_bytes(path: FileLike) -> bytes:
    """A file's contents, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    if hasattr(path, "read"):
        contents = path.read()
    elif isinstance(path, str | PathLike):
        contents = Path(path).expanduser().read_bytes()
    else:
        raise ValueError(f"expected a path or an open file, not a {type(path).__name__}.")
    if isinstance(contents, str):
        contents = contents.encode()
    try:
        return _unpacked(contents)
    except (_Refusal, MemoryError):
        raise
    except Exception as error:  # each format fails in its own ways
        raise ValueError(f"the archive is damaged or locked ({error}). Get a new copy.") from None


def opened(path: FileLike) -> BinaryIO:
    """Open a file's unpacked contents as a binary stream, which the caller must close.

    A file on disk that needs no unpacking is opened directly. Anything else is read into memory.
    """
    if isinstance(path, str | PathLike):
        on_disk = Path(path).expanduser()
        if on_disk.is_file() and not _is_packed(on_disk):
            return on_disk.open("rb")
    return BytesIO(read_bytes(path))


def _is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    return start.startswith((*_OPENER_BY_SIGNATURE, ZIP_SIGNATURE))


def _unpacked(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz compression, and then take the only file out of a zip.

    A workbook is itself a zip, and is returned as one.
    """
    for signature, opener in _OPENER_BY_SIGNATURE.items():
        if data.startswith(signature):
            with opener(BytesIO(data)) as stream:
                data = _read_stream(stream)
    for _ in range(_MOST_NESTED_ZIPS):
        if not data.startswith(ZIP_SIGNATURE):
            break
        with zipfile.ZipFile(BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not _FOLDER_OR_HIDDEN.search(name)]
            is_workbook = "[Content_Types].xml" in names or "mimetype" in names
            if is_workbook:
                break
            if len(names) != 1:
                raise _Refusal(
                    f"the archive holds {listing(names) or 'nothing'}, not one table. Unpack the "
                    "file, or save it as CSV or xlsx."
                )
            data = archive.read(names[0])
    return data


def _read_stream(stream: BufferedIOBase) -> bytes:
    """Read a decompressing stream to its end, refusing it once it exceeds `MOST_UNPACKED`.

    It is read in parts, since one call to `read(MOST_UNPACKED)` would reserve all that memory.
    """
    unpacked = BytesIO()
    while part := stream.read(_BYTES_AT_ONCE):
        unpacked.write(part)
        _check_size(unpacked.tell())
    return unpacked.getvalue()


def _check_size(n_bytes: int) -> None:
    if n_bytes > MOST_UNPACKED:
        raise _Refusal(
            f"it unpacks to more than the limit of {MOST_UNPACKED / _GIB:g} GiB. Unpack it first."
        )
