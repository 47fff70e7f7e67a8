"""The cells of an xlsx workbook."""

import re
import warnings
import zipfile
from io import BytesIO
from itertools import islice
from typing import Any

from skctm._utils import require
from skctm.io._notes import Notes

_MOST_ROWS = 2**20
# Merged cells are known only to openpyxl's full mode, which builds every cell up to the last.
_MOST_MERGED_BYTES = 50_000_000
_MOST_CELLS = 20_000_000


def workbook_rows(data: bytes, notes: Notes) -> dict[str, list[list[Any]]]:
    """Each sheet's rows of values. A cell that is merged down a column fills it."""
    openpyxl = require("openpyxl", "excel")
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            xml = b"".join(
                archive.read(name) for name in archive.namelist() if "worksheets/" in name
            )
        merged = b"mergeCell " in xml and len(xml) < _MOST_MERGED_BYTES
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(BytesIO(data), read_only=not merged, data_only=True)
            if merged and any(
                sheet.max_row * sheet.max_column > _MOST_CELLS for sheet in book.worksheets
            ):
                book, merged = (
                    openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True),
                    False,
                )
            contents = {sheet.title: _rows(sheet, merged=merged) for sheet in book.worksheets}
            book.close()
    except Exception as error:  # damaged XML fails in many ways
        raise ValueError(
            f"the workbook is damaged ({error!r:.100}). Save it again as xlsx."
        ) from None
    if re.search(rb'(?<!t="str")><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)', xml):
        notes.add(
            "Some formulas have no stored value and were read as empty; open and save the workbook "
            "first."
        )
    return contents


def _rows(sheet: Any, *, merged: bool) -> list[list[Any]]:
    if not merged:
        sheet.reset_dimensions()  # the size that a workbook claims may be wrong
    rows = [_trimmed(row) for row in islice(sheet.iter_rows(values_only=True), _MOST_ROWS)]
    for area in sheet.merged_cells.ranges if merged else ():
        if area.min_col == area.max_col:
            for row in rows[area.min_row : area.max_row]:
                row += [None] * (area.min_col - len(row))
                row[area.min_col - 1] = sheet.cell(area.min_row, area.min_col).value
    return rows


def _trimmed(row: Any) -> list[Any]:
    cells = list(row)
    while cells and cells[-1] is None:
        cells.pop()
    return cells
