"""SAS's data sets, and its transport files as its paper TS-140 describes them."""

import math
import re
from io import BytesIO

import pandas as pd

from skctm.io._reading._files._frames import as_sheet
from skctm.io._reading._files._sheet import Sheet

_CARD = 80  # bytes. A transport file is made of these, and the last is padded with blanks
_MEMBER = b"HEADER RECORD*******MEMBER  HEADER RECORD!!!!!!!"
_IBM_ZERO = 1e-78  # pandas reads a transport file's 0 as the least positive number
_SECONDS = re.compile(r"DATETIME|(E|B|IS)8601DT")
_DAYS = re.compile(r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|YYQ)[A-Z]?|MONYY|(E|B|IS)8601DA|WORDDATE")


def data_set_sheet(data: bytes, encoding: str | None) -> Sheet:
    """Read a sas7bdat file in `encoding`, else in the one that it names, else in Latin-1."""
    try:
        table = pd.read_sas(BytesIO(data), format="sas7bdat", encoding=encoding or "infer")
    except LookupError:  # it names none, or one that Python lacks
        if encoding is not None:
            raise
        table = pd.read_sas(BytesIO(data), format="sas7bdat", encoding="latin-1")
    return as_sheet(table, line=1, epoch="sas")


def transport_sheet(data: bytes, encoding: str | None) -> Sheet:
    """Read a transport file of version 5 in `encoding`, else in UTF-8, else in Latin-1."""
    if data.count(_MEMBER) > 1:
        raise ValueError("it holds several data sets, and only one can be read")
    try:
        return _transport_sheet(data, encoding or "utf-8")
    except UnicodeDecodeError:  # a transport file does not name its encoding
        if encoding is not None:
            raise
        return _transport_sheet(data, "latin-1")


def _transport_sheet(data: bytes, encoding: str) -> Sheet:
    with pd.read_sas(BytesIO(data), format="xport", encoding=encoding, iterator=True) as reader:
        # pandas counts blanks inside the last rows as padding too, and so loses rows.
        reader.nobs = _count_rows(data[reader.record_start :], reader.record_length)
        table = reader.read()
    for name, field in zip(table.columns, reader.fields, strict=True):
        if field["ntype"] == "numeric":
            is_zero = table[name].abs() < _IBM_ZERO
            numbers = table[name].mask(is_zero, 0.0)
            sas_format = field["nform"].decode("latin-1").upper()
            table[name] = _in_format(numbers, sas_format)
    return as_sheet(table, line=1, epoch="sas")


def _count_rows(rows: bytes, row_length: int) -> int:
    """Count the whole rows in a transport file's data, without the blanks that pad its last card.

    `rows` is all the bytes after the headers, and `row_length` is in bytes.
    """
    if len(rows) % _CARD:
        raise ValueError("it is cut off")
    last_card = rows[-_CARD:]
    # The last card would not be there if no row reached into it.
    used_of_last_card = max(len(last_card.rstrip(b" ")), 1)
    n_used = len(rows) - len(last_card) + used_of_last_card
    n_begun = math.ceil(n_used / row_length)
    n_whole = len(rows) // row_length
    return min(n_begun, n_whole)


def _in_format(numbers: pd.Series, sas_format: str) -> pd.Series:
    """Convert numbers to times if their SAS format is for dates or times, and else keep them."""
    if _SECONDS.fullmatch(sas_format):
        unit = "s"
    elif _DAYS.fullmatch(sas_format):
        unit = "D"
    else:
        return numbers
    return pd.to_datetime(numbers, unit=unit, origin="1960-01-01", errors="coerce")
