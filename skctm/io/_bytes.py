"""From a file to its unpacked bytes."""

import bz2
import gzip
import lzma
import re
import zipfile
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from skctm._utils import listing

MOST_UNPACKED = 2**30
_PART = 2**20
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class _Refusal(ValueError):
    """An archive that is sound, but not one to read."""


def read_bytes(path: Any) -> bytes:
    """A file's contents, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    if hasattr(path, "read"):
        data = path.read()
        data = data.encode() if isinstance(data, str) else data
    elif isinstance(path, str | PathLike):
        data = Path(path).expanduser().read_bytes()
    else:
        raise ValueError(f"expected a path or an open file, not a {type(path).__name__}.")
    try:
        return _unpacked(data)
    except (_Refusal, MemoryError):
        raise
    except Exception as error:  # each format fails in its own ways
        raise ValueError(f"the archive is damaged or locked ({error}). Get a new copy.") from None


def opened(path: Any) -> BinaryIO:
    """The same contents as an open file. One that needs no unpacking stays on disk."""
    if isinstance(path, str | PathLike) and (plain := Path(path).expanduser()).is_file():
        with plain.open("rb") as file:
            packed = file.read(8).startswith((*_STREAMS, b"PK\x03\x04"))
        if not packed:
            return plain.open("rb")
    return BytesIO(read_bytes(path))


def _unpacked(data: bytes) -> bytes:
    for magic, opener in _STREAMS.items():
        if data.startswith(magic):
            with opener(BytesIO(data)) as stream:
                data = _read_stream(stream)
    for _ in range(2):  # a workbook is a zip too
        if not data.startswith(b"PK\x03\x04"):
            break
        with zipfile.ZipFile(BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = [
                name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)
            ]
            if "[Content_Types].xml" in names or "mimetype" in names:
                break
            if len(names) != 1:
                raise _Refusal(
                    f"the archive holds {listing(names) or 'nothing'}, not one table. Unpack the "
                    "file, or save it as CSV or xlsx."
                )
            data = archive.read(names[0])
    return data


def _read_stream(stream: BinaryIO) -> bytes:
    """Unpack a part at a time. To ask for the limit at once would reserve all that memory."""
    unpacked = BytesIO()
    while part := stream.read(_PART):
        unpacked.write(part)
        _check_size(unpacked.tell())
    return unpacked.getvalue()


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED:
        raise _Refusal(
            f"it unpacks to more than the limit of {MOST_UNPACKED / 2**30:g} GiB. Unpack it first."
        )
