"""Reading a file that may hold either rating histories (a panel) or transition tables."""

from collections.abc import Callable

import pandas as pd

from skctm._utils import RatesError
from skctm.io._notes import Notes
from skctm.io._reading._files import Book
from skctm.io._reading._matrices import Tables, find_tables
from skctm.io._reading._names import names_an_id
from skctm.io._reading._panels import PanelOptions, field_names, find_header, panel_from

_TOP_ROWS = 500  # the kind of file is judged by this many rows of each sheet
_FIRST_RECORDS = 10  # a tape shows its layout in these, even under a few titles


def panel_or_tables(book: Book, options: PanelOptions, notes: Notes) -> pd.DataFrame | Tables:
    """Read a file as a panel of rating histories or as transition tables, whichever it holds.

    A grid with the same states on both sides settles it as tables. Otherwise the likelier kind is
    tried first, and its error is raised if the file cannot be read. Only the attempt that succeeds
    adds to `notes`.
    """
    tops = {name: sheet.text(_TOP_ROWS) for name, sheet in book}
    grids = [grid for name, top in tops.items() for grid in find_tables(top, name)]
    if any(grid.is_labelled for grid in grids):
        return Tables.find(book, options.scale, notes, by_period=True)

    def as_tables(attempt_notes: Notes) -> Tables:
        tables = Tables.find(book, options.scale, attempt_notes, by_period=True)
        tables.one(0, Notes())  # fails unless the first is a transition table
        return tables

    def as_panel(attempt_notes: Notes) -> pd.DataFrame:
        return panel_from(book, options, attempt_notes)

    readers: list[Callable[[Notes], pd.DataFrame | Tables]] = [as_panel, as_tables]
    if grids and not any(map(_shows_histories, tops.values())):
        readers.reverse()
    errors = []
    for read in readers:
        attempt_notes = Notes()
        try:
            contents = read(attempt_notes)
        except ValueError as error:
            errors.append(error)
            # A file that fails as a panel is tried as tables only if its rows held rates.
            if read is as_panel and not isinstance(error, RatesError):
                break
        else:
            notes.take_over(attempt_notes)
            return contents
    raise errors[0]


def _shows_histories(top: pd.DataFrame) -> bool:
    """Whether a sheet has dates, or a first column that is named as an id, or is a loan tape."""
    if any(map(field_names, top.to_numpy().tolist()[:_FIRST_RECORDS])):
        return True
    header_position, has_dates = find_header(top, [])
    if has_dates:
        return True
    if header_position is None:
        return False
    return any(map(names_an_id, top.iloc[header_position, :1]))
