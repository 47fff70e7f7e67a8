"""A scenario's file: a row for each period, and a column for each series."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import RowError, counted, listing
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import read_book
from skctm.io._reading._names import plain_name
from skctm.io._reading._numbers import column_numbers, is_number, usual_mark


def read_scenario_file(path: Any, series: list[Any], encoding: str | None) -> pd.DataFrame:
    """The table under the first row that names one of a model's `series`."""
    known = {plain_name(str(name)): name for name in series}
    with reading(path) as notes:
        for _, sheet in read_book(path, encoding, notes):
            text = sheet.text()
            headers = text.map(lambda cell: plain_name(cell) in known).any(axis=1).to_numpy()
            if headers.any():
                break
        else:
            raise ValueError(f"no column has the name of a series: {listing(series)}. Rename them.")
        names, body = text.iloc[headers.argmax()], text.iloc[headers.argmax() + 1 :]
        body = body[(body != "").any(axis=1)]
        columns = {}
        for name, (number, cells) in zip(names, body.items(), strict=True):
            name = known.get(plain_name(name), name or ("period" if number == 0 else number))
            if name in columns:
                raise ValueError(f"the column {name!r} is there twice. Remove one.")
            if name in series:
                _check_series(cells, name, notes)
            if (cells != "").any():
                columns[name] = _typed(cells, name, name in series, usual_mark(body))
        return pd.DataFrame(columns)


def _check_series(cells: pd.Series, name: Any, notes: Notes) -> None:
    """A gap is left to the model's forecast, so a formula that failed must not pass for one."""
    empty = (cells == "").to_numpy()
    if (wrong := ~empty & ~cells.map(is_number).to_numpy(bool)).any():
        raise RowError(
            f"line {cells.index[wrong][0]}: {name!r} holds {cells[wrong].iloc[0]!r}, which is no "
            "number. Mend it, or empty the cell to leave that period to the model."
        )
    if empty.any():
        notes.add(
            f"{name!r} has {counted(int(empty.sum()), 'empty cell')} (first: line "
            f"{cells.index[empty][0]}), which the model's own forecast fills."
        )


def _typed(cells: pd.Series, name: Any, is_series: bool, mark: str) -> Any:
    numbers = column_numbers(cells, mark)
    if numbers is None and is_series:
        raise ValueError(f"the column {name!r} holds more than numbers. Mend it.")
    if numbers is None:
        return [str(cell) for cell in cells]
    return numbers if is_series or (numbers % 1 != 0).any() else numbers.astype(np.int64)
