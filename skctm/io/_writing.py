"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from io import BytesIO
from pathlib import Path

import pandas as pd

from skctm._utils import require

_STARTS_A_FORMULA = re.compile(r"\s*[=+\-@]")
_FORMULA_OR_ERROR_MARKS = ("=", "+", "-", "@", "#")
_CONTROL_CHARACTERS = r"[\x00-\x08\x0b-\x1f]"  # all but the tab and the line feed
_KINDS_WITHOUT_TEXT = "fiubM"  # NumPy's numbers, booleans and times


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Make it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:  # name the user's file, and not ours
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV text, without its index.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    guarded = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in _KINDS_WITHOUT_TEXT:
            guarded[name] = column.map(_not_as_formula)
    guarded = guarded.rename(columns=_not_as_formula)
    return str(guarded.to_csv(index=False, lineterminator="\n"))


def _not_as_formula(value: object) -> object:
    if isinstance(value, str) and _STARTS_A_FORMULA.match(value):
        return f"'{value}"
    return value


def as_workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    """Return the bytes of an xlsx workbook with a sheet for each table, named by its key.

    Indexes are left out, and no text is stored as a formula.
    """
    require("openpyxl", "excel")
    file = BytesIO()
    with _without_leftovers(), pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in tables.items():
            _write_sheet(writer, name, table)
    return file.getvalue()


def _write_sheet(writer: pd.ExcelWriter, name: str, table: pd.DataFrame) -> None:
    """Write a table without control characters, marking as text what looks like a formula."""
    printable = table.replace(_CONTROL_CHARACTERS, "", regex=True)
    printable.to_excel(writer, sheet_name=name, index=False)
    for row in writer.sheets[name].iter_rows():
        for cell in row:
            if isinstance(cell.value, str) and cell.value.startswith(_FORMULA_OR_ERROR_MARKS):
                cell.data_type = "s"  # text
                cell.quotePrefix = True


@contextmanager
def _without_leftovers() -> Iterator[None]:
    """Delete the temporary files that openpyxl made inside the block, if the block fails."""
    # openpyxl lists them, but removes them only when Python exits.
    temporary_files = import_module("openpyxl.worksheet._writer").ALL_TEMP_FILES
    earlier_files = set(temporary_files)
    try:
        yield
    except BaseException:
        for name in set(temporary_files) - earlier_files:
            with suppress(OSError):
                Path(name).unlink()
        raise
