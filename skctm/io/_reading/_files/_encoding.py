"""From the bytes of a text file to blocks of whole lines of UTF-8."""

import codecs
import re
from collections.abc import Generator, Iterator
from itertools import takewhile
from typing import BinaryIO

from skctm.io._notes import Notes

BLOCK = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def line_blocks(file: BinaryIO, encoding: str | None, notes: Notes) -> Generator[bytes, None, None]:
    """The text, by the given encoding, its byte-order mark, UTF-8, or else a reported guess."""
    rest = b""
    for data in _as_utf8(file, encoding, notes):
        data = rest + data
        end = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
        rest = data[end:]
        if end:
            yield _plain(data[:end])
    if rest := rest.rstrip(b"\x00\x1a"):
        yield _plain(rest + b"\n")


def _plain(data: bytes) -> bytes:
    if b"\x00" in data:
        raise ValueError(
            "this is not text, a workbook, or a Parquet, Stata or SAS file. Save it as one of "
            "them, or pass encoding=."
        )
    if b"\r" in data:
        simple = data.replace(b"\r\n", b"\n")
        data = re.sub(rb"\r+\n|\r", b"\n", data) if b"\r" in simple else simple
    return data if data.isascii() else data.replace(codecs.BOM_UTF8, b"")


def _as_utf8(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[bytes]:
    file.seek(0)
    encoding, errors = encoding or _unicode_encoding(file.read(2000)), "strict"
    start = 0
    if encoding is None:  # ASCII is the same in all that might be guessed
        for data in takewhile(bytes.isascii, _blocks(file, 0)):
            start += len(data)
            yield data
    if encoding is None and (sample := _first_that_is_not_utf8(file, start)):
        encoding, errors = _legacy_encoding(sample), "backslashreplace"
        notes.add(
            f"It is not UTF-8, so it was read as {encoding}; if names look wrong, pass encoding=."
        )
    if encoding is None:
        yield from _blocks(file, start)
        return
    try:
        "".encode(encoding)  # refuses codecs that are not for text, too
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        for data in _blocks(file, start):
            yield decoder.decode(data).encode(errors="backslashreplace")
        yield decoder.decode(b"", final=True).encode(errors="backslashreplace")
    except LookupError:
        raise ValueError(f'encoding {encoding!r} is unknown. Give one such as "cp1252".') from None
    except UnicodeDecodeError as error:
        byte = file.tell() - len(error.object) + error.start
        raise ValueError(
            f"byte {byte:,} is not valid {encoding}. Pass the right encoding=."
        ) from None


def _blocks(file: BinaryIO, start: int) -> Iterator[bytes]:
    """The bytes from `start` on. A block's end is found first, so that it is copied only once."""
    while True:
        file.seek(start + BLOCK)
        size = BLOCK + len(file.readline(BLOCK))
        file.seek(start)
        if not (data := file.read(size)):
            return
        start += len(data)
        yield data


def _unicode_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = (start[first::2].count(0) for first in (0, 1))
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first_that_is_not_utf8(file: BinaryIO, start: int) -> bytes:
    """Whole lines around the first byte that is not UTF-8, so that no character is cut in two."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for data in _blocks(file, start):
            if not data.isascii() or decoder.getstate()[0]:
                decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        start = error.object.rfind(b"\n", 0, error.start) + 1
        sample = error.object[start : start + 1_000_000]
        return sample[: sample.rfind(b"\n") + 1 or None] if len(sample) == 1_000_000 else sample
    return b""


def _legacy_encoding(sample: bytes) -> str:
    """Western text has its accents one at a time, which is too little for a detector to go on."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) <= 1.5 * len(runs):
        return "cp1252"
    best = from_bytes(sample).best()
    return "cp1252" if best is None else best.encoding
