"""The cells of an xlsx, xlsb, xls or ods workbook."""

import html
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from skctm.io._reading._cells import object_column
from skctm.io._reading._files._pieces import MOST_PADDING
from skctm.io._reading._files._sheet import Sheet, lines_from

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL)
_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise ValueError(
            f"the workbook is damaged or locked ({error!s:.100}). Save it as plain xlsx."
        ) from None


def workbook_sheets(data: bytes) -> tuple[dict[str, Callable[[], Sheet]], set[str]]:
    """A way to read each sheet, and the names of those that are hidden."""
    with _guarded():
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        about = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    hidden = {sheet.name for sheet in about if sheet.visible != SheetVisibleEnum.Visible}
    return {sheet.name: partial(_read, book, data, sheet.name) for sheet in about}, hidden


def _read(book: Any, data: bytes, name: str) -> Sheet:
    with _guarded():
        found, (xml, epoch) = book.get_sheet_by_name(name), _source(data, name)
        if found.end is None:
            return Sheet(pd.DataFrame())
        shape = found.end[0] + 1, found.end[1] + 1
        if shape[0] * shape[1] > MOST_PADDING + len(xml or data):
            raise ValueError(f"a cell lies far from the rest, near row {shape[0]:,}")
        cells = np.array(found.to_python(skip_empty_area=False), dtype=object)
        # calamine gives an error as an empty cell, which a matrix would read as 0.
        for row, column, error in _errors(xml or b""):
            cells[row, column] = error
        for (top, left), (bottom, right) in found.merged_cell_ranges or ():
            if left == right < shape[1] and top < shape[0]:  # merged down a column, it fills it
                cells[top : bottom + 1, left] = cells[top, left]
    index = lines_from(1, len(cells))
    columns = {number: object_column(column, index) for number, column in enumerate(cells.T)}
    return Sheet(pd.DataFrame(columns, copy=False), epoch=epoch, remark=_remark(xml, cells))


def _source(data: bytes, name: str) -> tuple[bytes | None, str]:
    """A sheet's XML, if the workbook is xlsx; and how it counts days."""
    if data.startswith(OLD_EXCEL):  # the record DATEMODE, set to 1
        return None, "1904" if b"\x22\x00\x02\x00\x01\x00" in data[:8192] else "excel"
    with zipfile.ZipFile(BytesIO(data)) as archive:
        parts = {part.lower().replace("\\", "/"): part for part in archive.namelist()}
        if "xl/workbook.xml" not in parts:
            return None, "excel"
        book, links = (
            archive.read(parts[part]).decode()
            for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        link = next(
            element["id"] for element in _elements(book, "sheet") if element["name"] == name
        )
        target = next(
            element["Target"]
            for element in _elements(links, "Relationship")
            if element["Id"] == link
        )
        path = target if target.startswith("xl/") else posixpath.join("xl", target)
        xml = archive.read(parts[posixpath.normpath(path).lstrip("/").lower()])
    in_1904 = any(
        element.get("date1904") in ("1", "true") for element in _elements(book, "workbookPr")
    )
    return xml, "1904" if in_1904 else "excel"


def _elements(xml: str, tag: str) -> list[dict[str, str]]:
    """The attributes of each element with a tag, whatever their namespace."""
    attribute = r"""(?:\w+:)?(\w+)\s*=\s*(["'])(.*?)\2"""
    return [
        {key: html.unescape(value) for key, _, value in re.findall(attribute, element)}
        for element in re.findall(rf"""<(?:\w+:)?{tag}\s((?:[^>"']|"[^"]*"|'[^']*')*)>""", xml)
    ]


def _errors(xml: bytes) -> Iterator[tuple[int, int, str]]:
    for attributes, content in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
        place, error = (
            re.search(rb'\br="([A-Z]+)(\d+)"', attributes),
            re.search(rb"v>(#.*?)<", content),
        )
        if place and error:
            column = sum((letter - 64) * 26**i for i, letter in enumerate(place[1][::-1]))
            yield int(place[2]) - 1, column - 1, error[1].decode()


def _remark(xml: bytes | None, cells: Any) -> str:
    if xml is None:
        filled = cells != ""
        gaps = ~filled & np.maximum.accumulate(filled) & (filled.mean(axis=1) >= 0.5)[:, None]
        return (
            f"Line {gaps.any(axis=1).argmax() + 1} has an empty cell. In this format an error such "
            "as #REF! reads as empty too; save it as xlsx to have errors found."
        ) * bool(gaps.any())
    # A formula whose value is empty text says so in its type.
    unsaved = (
        xml[xml.rfind(b"<c ", 0, at.start()) : at.start()] for at in _UNSAVED_FORMULA.finditer(xml)
    )
    if any(b't="str"' not in cell for cell in unsaved):
        return (
            "Some formulas have no stored value and were read as empty; open and save the workbook "
            "first."
        )
    return ""
