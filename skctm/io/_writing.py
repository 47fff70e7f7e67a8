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
from typing import Any

import pandas as pd

from skctm._utils import require


def write_atomically(path: Any, data: bytes) -> None:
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
    """A table without its index. An apostrophe stops text from being run as a formula."""

    def guarded(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value

    texts = {
        name: column.map(guarded)
        for name, column in table.items()
        if column.dtype.kind not in "fiubM"
    }
    result = table.copy()
    for name, column in texts.items():
        result[name] = column
    return str(result.rename(columns=guarded).to_csv(index=False, lineterminator="\n"))


def as_workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    """Tables without their indexes, a sheet each, in which no text is a formula."""
    require("openpyxl", "excel")
    file = BytesIO()
    with _without_leftovers(), pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in tables.items():
            table.replace(r"[\x00-\x08\x0b-\x1f]", "", regex=True).to_excel(
                writer, sheet_name=name, index=False
            )
            for row in writer.sheets[name].iter_rows():
                for cell in row:
                    if isinstance(cell.value, str) and cell.value.startswith(tuple("=+-@#")):
                        cell.data_type, cell.quotePrefix = "s", True
    return file.getvalue()


@contextmanager
def _without_leftovers() -> Iterator[None]:
    """Remove the sheet that openpyxl was writing to a temporary file, if it fails."""
    temporary = import_module("openpyxl.worksheet._writer").ALL_TEMP_FILES  # it waits for the exit
    before = set(temporary)
    try:
        yield
    except BaseException:
        for name in set(temporary) - before:
            with suppress(OSError):
                Path(name).unlink()
        raise
