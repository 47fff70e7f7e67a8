"""A scenario's file: a row for each period, and a column for each series."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from skctm._utils import FileLike, FloatArray, IntArray, Label, RowError, counted, listing
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import Book, read_book
from skctm.io._reading._names import plain_name
from skctm.io._reading._numbers import column_numbers, is_number, usual_mark

_TIME_NAMES = ("date", "period", "quarter", "month", "year", plain_name("observation_date"))
_SCENARIO_NAME = plain_name("Scenario Name")  # a column of the Federal Reserve's files


def read_scenario_file(
    path: FileLike, series: Sequence[Label], encoding: str | None
) -> pd.DataFrame:
    """Read a scenario as a table with a row for each period, leaving out empty rows and columns.

    The header is the first row that names one of `series`, the names of a model's series. Those
    columns get the model's spelling, and NaN where a cell is empty.
    """
    series_by_plain_name = {plain_name(name): name for name in series}
    with reading(path) as notes:
        table = _from_header_down(read_book(path, encoding, notes), series_by_plain_name)
        if table is None:
            raise ValueError(f"no column has the name of a series: {listing(series)}. Rename them.")
        header = table.iloc[0]
        body = table.iloc[1:]
        body = body[(body != "").any(axis=1)]

        mark = usual_mark(column for _, column in body.items())
        columns = {}
        for heading, (position, cells) in zip(header, body.items(), strict=True):
            name = _column_name(heading, position, series_by_plain_name)
            if name in columns:
                raise ValueError(f"the column {name!r} is there twice. Remove one.")
            is_series = name in series
            if is_series:
                _check_series(cells, name, notes)
            if (cells != "").any():
                columns[name] = _typed(cells, name, is_series, mark)
        return pd.DataFrame(columns)


def read_table_file(path: FileLike, heading: str, encoding: str | None) -> pd.DataFrame:
    """Read a plain table, whose header is the first row that holds `heading`.

    A column holds numbers if all of its cells do. One of ids, and all others, stay text.
    """
    with reading(path) as notes:
        table = _from_header_down(read_book(path, encoding, notes), {plain_name(heading): heading})
        if table is None:
            raise ValueError(f"no column is named {heading!r}. Add or rename one.")
        body = table.iloc[1:]
        body = body[(body != "").any(axis=1)]
        mark = usual_mark(column for _, column in body.items())
        columns = [
            cells.to_numpy(object) if plain_name(name) == "id" else _typed(cells, name, False, mark)
            for name, (_, cells) in zip(table.iloc[0], body.items(), strict=True)
        ]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(table.iloc[0].tolist(), axis=1)


def read_series_file(path: FileLike, series: Sequence[str], encoding: str | None) -> pd.DataFrame:
    """Read the history of some macro series or, if none are named, of all, indexed by period.

    The periods are in the column that is named for a time, or else in the first.
    """
    if not series:
        with reading(path) as notes:
            _, sheet = next(iter(read_book(path, encoding, notes)))
            text = sheet.text()
        is_header = (text != "").sum(axis=1) > 1  # a title fills one cell
        header = text[is_header].iloc[0].tolist() if is_header.any() else []
        others = [heading for heading in header if not _names_time(heading)]
        if others == header:
            others = header[1:]
        series = [name for name in others if name and plain_name(name) != _SCENARIO_NAME]
    table = read_scenario_file(path, series, encoding)
    lacking = [name for name in series if name not in table.columns]
    others = [name for name in table.columns if name not in series]
    if lacking or not others:
        raise ValueError(
            f"{path} must have a column of periods and the series {listing(map(repr, series))}, "
            f"and has {listing(map(repr, table.columns))}. Rename or add the columns."
        )
    time = next(filter(_names_time, others), others[0])
    return table.set_index(time)[list(series)]


def _names_time(heading: Label) -> bool:
    return plain_name(heading) in _TIME_NAMES


def _from_header_down(book: Book, plain_names: Collection[str]) -> pd.DataFrame | None:
    """Return a sheet's text from the first row that holds one of the names, or else None."""
    for _, sheet in book:
        text = sheet.text()
        names_a_series = text.map(lambda cell: plain_name(cell) in plain_names)
        is_header = names_a_series.any(axis=1).to_numpy()
        if is_header.any():
            return text.iloc[is_header.argmax() :]
    return None


def _column_name(heading: str, position: int, series_by_plain_name: dict[str, Label]) -> Label:
    """Return the name to give a column, which for a series is the model's spelling of it.

    Without a heading, the first column is called "period", and any other by its position.
    """
    if plain_name(heading) in series_by_plain_name:
        return series_by_plain_name[plain_name(heading)]
    if heading:
        return heading
    return "period" if position == 0 else position


def _check_series(cells: pd.Series, name: Label, notes: Notes) -> None:
    """Refuse a series with a cell that is neither a number nor empty, and note its empty cells.

    The model's forecast fills an empty cell, so a failed formula must not be taken for one.
    """
    is_empty = (cells == "").to_numpy()
    is_numeric = cells.map(is_number).to_numpy(bool)
    wrong = cells[~is_empty & ~is_numeric]
    if len(wrong):
        raise RowError(
            f"line {wrong.index[0]}: {name!r} holds {wrong.iloc[0]!r}, which is no "
            "number. Mend it, or empty the cell to leave that period to the model."
        )
    empty_lines = cells.index[is_empty]
    if len(empty_lines):
        notes.add(
            f"{name!r} has {counted(len(empty_lines), 'empty cell')} (first: line "
            f"{empty_lines[0]}), which the model's own forecast fills."
        )


def _typed(
    cells: pd.Series, name: Label, is_series: bool, mark: str
) -> FloatArray | IntArray | list[str]:
    """Convert a series to floats, and any other column to integers, floats or text, as fits."""
    numbers = column_numbers(cells, mark)
    if numbers is None:
        if is_series:
            raise ValueError(f"the column {name!r} holds more than numbers. Mend it.")
        return [str(cell) for cell in cells]
    if is_series or (numbers % 1 != 0).any():
        return numbers
    return numbers.astype(np.int64)
