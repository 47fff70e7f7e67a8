"""The cells of an xlsx, xlsb, xls or ods workbook."""

import html
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from skctm.io._reading._cells import object_column
from skctm.io._reading._files._pieces import MOST_PADDING
from skctm.io._reading._files._sheet import Sheet, lines_from

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DATEMODE_1904 = b"\x22\x00\x02\x00\x01\x00"  # in an xls file, the record DATEMODE set to 1
_DATEMODE_WITHIN = 8192  # bytes from the file's start in which that record is looked for
_TABLE_ROW_SHARE = 0.5  # a row with less of its cells filled is taken for a title or a note
_ATTRIBUTE = re.compile(r"""(?:\w+:)?(\w+)\s*=\s*(["'])(.*?)\2""")
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL)
_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


@contextmanager
def _guarded() -> Iterator[None]:
    """Turn any failure to read the workbook into a ValueError that says what to do."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise ValueError(
            f"the workbook is damaged or locked ({error!s:.100}). Save it as plain xlsx."
        ) from None


def workbook_sheets(data: bytes) -> tuple[dict[str, Callable[[], Sheet]], set[str]]:
    """Return a function to read each worksheet, by name, and the names of the hidden sheets."""
    with _guarded():
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    readers: dict[str, Callable[[], Sheet]] = {
        sheet.name: partial(_read, book, data, sheet.name) for sheet in sheets
    }
    hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}
    return readers, hidden


def _read(book: CalamineWorkbook, data: bytes, name: str) -> Sheet:
    """Read the worksheet `name`. What calamine does not report is found in the bytes, `data`."""
    with _guarded():
        worksheet = book.get_sheet_by_name(name)
        xml, epoch = _xml_and_epoch(data, name)
        if worksheet.end is None:
            return Sheet(pd.DataFrame())
        last_row, last_column = worksheet.end
        n_rows = last_row + 1
        n_columns = last_column + 1
        if n_rows * n_columns > MOST_PADDING + len(xml or data):
            raise ValueError(f"a cell lies far from the rest, near row {n_rows:,}")
        cells = np.array(worksheet.to_python(skip_empty_area=False), dtype=object)
        # calamine gives an error as an empty cell, which a matrix would read as 0.
        for row, column, error in _errors(xml or b""):
            cells[row, column] = error
        _fill_merged_cells(cells, worksheet, n_rows, n_columns)
    index = lines_from(1, len(cells))
    columns = {position: object_column(column, index) for position, column in enumerate(cells.T)}
    remark = _remark_on_gaps(cells) if xml is None else _remark_on_formulas(xml)
    return Sheet(pd.DataFrame(columns, copy=False), epoch=epoch, remark=remark)


def _fill_merged_cells(
    cells: NDArray[np.object_], worksheet: CalamineSheet, n_rows: int, n_columns: int
) -> None:
    """Copy the value of each cell that is merged down one column to all its rows, in place."""
    for (top, left), (bottom, right) in worksheet.merged_cell_ranges or ():
        is_inside = top < n_rows and right < n_columns
        if left == right and is_inside:
            cells[top : bottom + 1, left] = cells[top, left]


def _xml_and_epoch(data: bytes, name: str) -> tuple[bytes | None, str]:
    """Return a sheet's XML, or None unless the workbook is xlsx, and the workbook's epoch.

    The epoch says from when serial dates count: "1904", or "excel" for the usual 1900 system.
    """
    if data.startswith(OLD_EXCEL):
        in_1904 = _DATEMODE_1904 in data[:_DATEMODE_WITHIN]
        return None, "1904" if in_1904 else "excel"
    with zipfile.ZipFile(BytesIO(data)) as archive:
        members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
        if "xl/workbook.xml" not in members:
            return None, "excel"
        book_xml = archive.read(members["xl/workbook.xml"]).decode()
        links_xml = archive.read(members["xl/_rels/workbook.xml.rels"]).decode()
        sheet_xml = archive.read(members[_sheet_path(book_xml, links_xml, name)])
    settings = _elements(book_xml, "workbookPr")
    in_1904 = any(setting.get("date1904") in ("1", "true") for setting in settings)
    return sheet_xml, "1904" if in_1904 else "excel"


def _sheet_path(book_xml: str, links_xml: str, name: str) -> str:
    """Where in the archive a sheet is, in lower case."""
    sheets = _elements(book_xml, "sheet")
    link_id = next(sheet["id"] for sheet in sheets if sheet["name"] == name)
    links = _elements(links_xml, "Relationship")
    path = next(link["Target"] for link in links if link["Id"] == link_id)
    if not path.startswith("xl/"):
        path = posixpath.join("xl", path)
    return posixpath.normpath(path).lstrip("/").lower()


def _elements(xml: str, tag: str) -> list[dict[str, str]]:
    """The attributes of each element with a tag, whatever their namespace."""
    opening_tag = rf"""<(?:\w+:)?{tag}\s((?:[^>"']|"[^"]*"|'[^']*')*)>"""
    return [_attributes(inside) for inside in re.findall(opening_tag, xml)]


def _attributes(inside_tag: str) -> dict[str, str]:
    return {name: html.unescape(value) for name, _quote, value in _ATTRIBUTE.findall(inside_tag)}


def _errors(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Yield (row, column, text) for each cell that holds an error, with positions from 0."""
    if b't="e"' not in xml:
        return
    for attributes, content in _ERROR_CELL.findall(xml):
        address = re.search(rb'\br="([A-Z]+)(\d+)"', attributes)
        error = re.search(rb"v>(#.*?)<", content)
        if address and error:
            letters, row_number = address.groups()
            yield int(row_number) - 1, _column_number(letters) - 1, error[1].decode()


def _column_number(letters: bytes) -> int:
    """1 for A, 26 for Z, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _remark_on_gaps(cells: NDArray[np.object_]) -> str:
    """Return a caution about the first empty cell within a table, or "" if there is none.

    It is for workbooks other than xlsx, in which an error cannot be told from an empty cell.
    """
    is_filled = cells != ""
    column_has_begun = np.maximum.accumulate(is_filled)
    is_table_row = is_filled.mean(axis=1) >= _TABLE_ROW_SHARE
    has_gap = (column_has_begun & ~is_filled).any(axis=1) & is_table_row
    if not has_gap.any():
        return ""
    return (
        f"Line {has_gap.argmax() + 1} has an empty cell. In this format an error such "
        "as #REF! reads as empty too; save it as xlsx to have errors found."
    )


def _remark_on_formulas(xml: bytes) -> str:
    """Return a caution if a formula in the sheet was saved without its value, and otherwise ""."""
    for formula_end in _UNSAVED_FORMULA.finditer(xml):
        cell_start = xml.rfind(b"<c ", 0, formula_end.start())
        cell = xml[cell_start : formula_end.start()]
        # A formula whose value is empty text says so in its type.
        if b't="str"' not in cell:
            return (
                "Some formulas have no stored value and were read as empty; open and save the "
                "workbook first."
            )
    return ""
