"""Reading a file that may hold histories or tables."""

from typing import Any

import pandas as pd

from skctm._utils import RatesError
from skctm.io._notes import Notes
from skctm.io._reading._files import Book
from skctm.io._reading._matrices import Tables, find_tables
from skctm.io._reading._names import names_an_id
from skctm.io._reading._panels import PanelOptions, find_header, panel_from

_TOP = 500


def panel_or_tables(book: Book, options: PanelOptions, notes: Notes) -> pd.DataFrame | Tables:
    """Try the likelier kind first. If neither can be read, the error is the likelier's."""
    tops = {name: sheet.text(_TOP) for name, sheet in book}
    grids = [grid for name, top in tops.items() for grid in find_tables(top, name)]
    if any(grid.is_labelled for grid in grids):
        return Tables.find(book, options.scale, notes, by_period=True)

    def as_tables(attempt: Notes) -> Tables:
        tables = Tables.find(book, options.scale, attempt, by_period=True)
        tables.one(0, Notes())
        return tables

    def as_panel(attempt: Notes) -> pd.DataFrame:
        return panel_from(book, options, attempt)

    readers: list[Any] = [as_panel, as_tables]
    if grids and not any(map(_shows_histories, tops.values())):
        readers.reverse()
    errors = []
    for read in readers:
        try:
            found = read(attempt := Notes())
        except ValueError as error:
            errors.append(error)
            # Only rows of rates are better read as a table, once they have failed as a panel.
            if read is as_panel and not isinstance(error, RatesError):
                break
            continue
        notes.take_over(attempt)
        return found
    raise errors[0]


def _shows_histories(top: pd.DataFrame) -> bool:
    position, dated = find_header(top, [])
    return dated or (position is not None and any(map(names_an_id, top.iloc[position, :1])))
