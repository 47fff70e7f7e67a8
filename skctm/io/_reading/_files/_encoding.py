"""From the bytes of a text file to blocks of whole lines of UTF-8."""

import codecs
import re
from collections.abc import Generator, Iterator
from itertools import chain, repeat, takewhile
from typing import BinaryIO

from skctm.io._notes import Notes

BLOCK = 2**23  # bytes that are read at once
_FIRST_BLOCK = 2**20  # is smaller, since parsing waits for it. It holds each sample whole
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = b"\x00\x1a"  # zeros, and the mark with which DOS ends a file
_UNICODE_SAMPLE = 2000  # bytes in which UTF-16 is looked for
_LEGACY_SAMPLE = 1_000_000  # bytes from which a code page is guessed
# In UTF-16, every second byte of Latin text is 0. Over a quarter of all bytes must be such zeros,
# and they must far outnumber the zeros in between.
_LEAST_SHARE_OF_ZEROS = 0.25
_ZEROS_FOR_EACH_STRAY = 10
_LONGEST_WESTERN_RUN = 1.5  # bytes outside ASCII in a row, on average


def line_blocks(file: BinaryIO, encoding: str | None, notes: Notes) -> Generator[bytes, None, None]:
    """Yield a file's text as UTF-8, in blocks of whole lines that each end in a line feed.

    Without an `encoding`, UTF-16 and UTF-32 are looked for first, and then UTF-8. Failing those, a
    code page is guessed, and the guess is recorded in `notes`.
    """
    unfinished_line = b""
    for data in _as_utf8(file, encoding, notes):
        data = unfinished_line + data
        end = _end_of_last_line(data)
        unfinished_line = data[end:]
        if end:
            yield _with_plain_line_ends(data[:end])
    last_line = unfinished_line.rstrip(_PADDING)
    if last_line:
        yield _with_plain_line_ends(last_line + b"\n")


def _end_of_last_line(data: bytes) -> int:
    """The position after the last line that is surely whole, or 0."""
    last_break = data.rfind(b"\n")
    if last_break < 0:
        # A carriage return at the very end may yet be followed by a line feed.
        last_break = data.rstrip(b"\r").rfind(b"\r")
    return last_break + 1


def _with_plain_line_ends(data: bytes) -> bytes:
    """Turn all line ends into line feeds, and remove byte-order marks. Refuse zero bytes."""
    if b"\x00" in data:
        raise ValueError(
            "this is not text, a workbook, or a Parquet, Stata or SAS file. Save it as one of "
            "them, or pass encoding=."
        )
    if b"\r" in data:
        without_pairs = data.replace(b"\r\n", b"\n")
        has_other_returns = b"\r" in without_pairs
        data = re.sub(rb"\r+\n|\r", b"\n", data) if has_other_returns else without_pairs
    return data if data.isascii() else data.replace(codecs.BOM_UTF8, b"")


def _as_utf8(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[bytes]:
    """Yield the file's bytes recoded as UTF-8, in blocks that may end in the middle of a line."""
    file.seek(0)
    encoding = encoding or _unicode_encoding(file.read(_UNICODE_SAMPLE))
    if encoding is not None:
        yield from _recoded(file, 0, encoding, errors="strict")
        return

    # ASCII reads the same in any encoding that might be guessed, so pass it on until it ends.
    start = 0
    for data in takewhile(bytes.isascii, _blocks(file, 0)):
        start += len(data)
        yield data

    sample = _first_that_is_not_utf8(file, start)
    if not sample:
        yield from _blocks(file, start)
        return
    guess = _legacy_encoding(sample)
    notes.add(f"It is not UTF-8, so it was read as {guess}; if names look wrong, pass encoding=.")
    yield from _recoded(file, start, guess, errors="backslashreplace")


def _recoded(file: BinaryIO, start: int, encoding: str, errors: str) -> Iterator[bytes]:
    """The bytes from `start` on, turned from an encoding into UTF-8."""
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
    """Yield the bytes from `start` on, in blocks of `BLOCK` bytes and the rest of the line.

    At most another `BLOCK` is added. The end is found first, so that a block is copied only once.
    """
    for least_size in chain([min(_FIRST_BLOCK, BLOCK)], repeat(BLOCK)):
        file.seek(start + least_size)
        size = least_size + len(file.readline(BLOCK))
        file.seek(start)
        data = file.read(size)
        if not data:
            return
        start += len(data)
        yield data


def _unicode_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zeros shows it."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if start.startswith(mark):
            return encoding
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    threshold = _LEAST_SHARE_OF_ZEROS * len(start)
    if more > threshold and _ZEROS_FOR_EACH_STRAY * fewer < threshold:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _first_that_is_not_utf8(file: BinaryIO, start: int) -> bytes:
    """Return a sample from the first line that is not UTF-8, or no bytes if all is valid.

    The search begins at byte `start`. The sample is of whole lines, so that no character is cut.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for data in _blocks(file, start):
            unfinished_character, _ = decoder.getstate()
            if not data.isascii() or unfinished_character:
                decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return _sample_from_line_at(error.object, error.start)
    return b""


def _sample_from_line_at(data: bytes, position: int) -> bytes:
    """A sample of whole lines, starting with the one that holds a position."""
    line_start = data.rfind(b"\n", 0, position) + 1
    sample = data[line_start : line_start + _LEGACY_SAMPLE]
    if len(sample) == _LEGACY_SAMPLE and b"\n" in sample:
        return sample[: sample.rfind(b"\n") + 1]
    return sample


def _legacy_encoding(sample: bytes) -> str:
    """Guess the code page of a sample that is not UTF-8.

    If its bytes outside ASCII mostly stand alone, it is taken as Western (cp1252): single accents
    are too little for a detector to go on. Otherwise charset_normalizer decides.
    """
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", sample)
    n_outside_ascii = sum(map(len, runs))
    if n_outside_ascii <= _LONGEST_WESTERN_RUN * len(runs):
        return "cp1252"
    best = from_bytes(sample).best()
    return "cp1252" if best is None else best.encoding
