"""Files whose columns have names and types: Parquet, Stata and SAS."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from skctm._utils import collect_warnings
from skctm.io._reading._files._parquet import parquet_sheet
from skctm.io._reading._files._sas import data_set_sheet, transport_sheet
from skctm.io._reading._files._sheet import Sheet
from skctm.io._reading._files._stata import stata_sheet

_SIGNATURES = {
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIBRARY",
}
_UNREADABLE = {
    "a SAS transport file of version 8": rb"HEADER RECORD\*{7}LIBV8",
    "a file of SAS's PROC CPORT": rb"\*\*COMPRESSED\*\*",
}


def typed_format(start: bytes) -> str | None:
    """Return the key of `_SIGNATURES` that a file's first bytes match, or None.

    The SAS formats that cannot be read are refused.
    """
    for name, signature in _UNREADABLE.items():
        if re.match(signature, start):
            raise ValueError(
                f"this is {name}, which cannot be read. Save it as sas7bdat, as a transport file "
                "of version 5, or as CSV."
            )
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return name
    return None


@contextmanager
def guarded(kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file into an error that says what to do."""
    try:
        yield
    except Exception as error:  # each library has errors of many kinds
        raise ValueError(
            f"it cannot be read as {kind} ({error!s:.150}). Get a new copy, or save it as CSV."
        ) from None


def typed_sheet(source: BinaryIO | Path, kind: str, encoding: str | None) -> Sheet:
    """Read a whole file of the format `kind` as a sheet. A `Path` is always read as Parquet."""
    with guarded(kind), collect_warnings():
        if isinstance(source, Path) or kind == "Parquet":
            return parquet_sheet(source)
        if kind == "Stata":
            return stata_sheet(source.read())
        if kind == "xport":
            return transport_sheet(source.read(), encoding)
        return data_set_sheet(source.read(), encoding)
