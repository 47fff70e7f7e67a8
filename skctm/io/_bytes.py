"""From a file to its unpacked bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

from skctm._utils import listing
from skctm.io._notes import Notes

MOST_UNPACKED = 2**30
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    except _Refusal:
        raise
    except Exception as error:  # each format fails in its own ways
        raise ValueError(f"the archive is damaged or locked ({error}). Get a new copy.") from None


def _unpacked(data: bytes) -> bytes:
    for magic, opener in _STREAMS.items():
        if data.startswith(magic):
            with opener(BytesIO(data)) as stream:
                data = stream.read(MOST_UNPACKED + 1)
            _check_size(len(data))
    for _ in range(2):  # a workbook is a zip too
        if not data.startswith(b"PK\x03\x04"):
            break
        with zipfile.ZipFile(BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = [
                name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)
            ]
            if "[Content_Types].xml" in names:
                break
            if len(names) != 1:
                raise _Refusal(
                    f"the archive holds {listing(names) or 'nothing'}, not one table. Unpack the "
                    "file, or save it as CSV or xlsx."
                )
            data = archive.read(names[0])
    return data


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED:
        raise _Refusal(
            f"it unpacks to more than the limit of {MOST_UNPACKED / 2**30:g} GiB. Convert it to "
            "Parquet, and fit it through DuckDB or Polars."
        )


def decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text, by the given encoding, its byte-order mark, UTF-8, or else a reported guess."""
    encoding = encoding or _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'encoding {encoding!r} is unknown. Give one such as "cp1252".') from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start:,} is not valid {encoding}. Pass the right encoding=."
            ) from None
        encoding = _legacy_encoding(data)
        text = data.decode(encoding, errors="backslashreplace")
        notes.add(
            f"It is not UTF-8, so it was read as {encoding}; if names look wrong, pass encoding=."
        )
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError(
            "this is not text, xlsx or Parquet. Save it as one of them, or pass encoding=."
        )
    return text


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = (data[first:2000:2].count(0) for first in (0, 1))
    if max(even, odd) > len(data[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy_encoding(data: bytes) -> str:
    """Western text has its accents one at a time, which is too little for a detector to go on."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", data[:1_000_000])
    if sum(map(len, runs)) <= 1.5 * len(runs):
        return "cp1252"
    best = from_bytes(data[:1_000_000]).best()
    return "cp1252" if best is None else best.encoding
