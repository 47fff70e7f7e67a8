"""The final types of a panel's columns."""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from skctm._utils import BoolArray, side_by_side
from skctm.io._notes import Notes
from skctm.io._reading._cells import ERROR, as_arrow, cells_matching, is_typed, map_cells
from skctm.io._reading._names import names_an_id
from skctm.io._reading._numbers import column_numbers, usual_mark
from skctm.io._reading._panels._outlook import tidy_outlook
from skctm.preprocessing import units_per_day

_Values: TypeAlias = pd.api.extensions.ExtensionArray | NDArray[Any]

_TEXT_COLUMNS = ("id", "rating", "next_rating")
_DATE_COLUMNS = ("date", "next_date", "end_date")


class Typed(NamedTuple):
    """Some columns in their final types, and the notes made in converting them."""

    columns: dict[str, _Values]
    notes: Notes


def typed_columns(table: pd.DataFrame) -> Typed:
    """Convert each column to its final type.

    The standard dates lose their time of day, ids and ratings become text unless they are on a
    scale, and other columns become numbers where they can.
    """
    mark = usual_mark(column for name, column in table.items() if name not in _TEXT_COLUMNS)
    # Each job has its own notes, so that their order does not depend on which ends first.
    notes_on = {name: Notes() for name in table.columns}
    jobs = [partial(_typed, name, table[name], mark, notes_on[name]) for name in notes_on]
    columns = side_by_side(jobs, len(table))
    notes = Notes()
    for column_notes in notes_on.values():
        notes.take_over(column_notes)
    return Typed(dict(zip(table.columns, columns, strict=True)), notes)


def with_types(table: pd.DataFrame, done: Typed, notes: Notes) -> pd.DataFrame:
    """Return the table in its final types. `done` holds the columns that are converted already."""
    rest = typed_columns(table.drop(columns=list(done.columns)))
    notes.take_over(rest.notes)
    notes.take_over(done.notes)
    columns = rest.columns | done.columns
    return pd.DataFrame({name: columns[name] for name in table.columns}, copy=False)


def _typed(name: str, column: pd.Series, mark: str, notes: Notes) -> _Values:
    """One column in its final type. `mark` is the table's usual decimal mark."""
    if name in _DATE_COLUMNS and is_typed(column):
        if column.dtype.kind == "M":
            return _without_times(column).array
        return column.to_numpy(float)
    if column.dtype.kind == "M":
        return column.dt.as_unit("us").array
    if name in _TEXT_COLUMNS:
        is_on_scale = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        return column.array if is_on_scale else _as_strings(column)
    if name == "outlook":
        return _as_strings(map_cells(column, tidy_outlook))
    return _as_numbers_or_text(name, column, mark, notes)


def _as_numbers_or_text(name: str, column: pd.Series, mark: str, notes: Notes) -> _Values:
    """Return a column as numbers if it holds them and is not named as an id, or else as text."""
    numbers = None if names_an_id(name) else column_numbers(column, mark)
    if numbers is None:
        is_error = _note_errors(name, column, notes)
        return _as_strings(column, is_missing=cells_matching(column, "") | is_error)
    has_no_number = np.isnan(numbers)
    if has_no_number.any():
        _note_errors(name, column[has_no_number], notes)
    return numbers


def _note_errors(name: str, cells: pd.Series, notes: Notes) -> BoolArray:
    """Mark the cells that are a spreadsheet's errors, and add a note if there are any."""
    is_error = cells_matching(cells, ERROR)
    if is_error.any():
        notes.add(
            f"In {name!r}, {is_error.sum():,} of the cells are a spreadsheet's errors, and were "
            f"read as missing (first: line {cells.index[is_error.argmax()]})."
        )
    return is_error


def _without_times(dates: pd.Series) -> pd.Series:
    """Set each date's time to midnight, without a copy if no date has a time."""
    units = dates.to_numpy().view(np.int64)
    per_day = units_per_day(dates)
    # This is far quicker than a remainder.
    has_times = (units // per_day * per_day != units).any()
    return dates.dt.normalize() if has_times else dates


def _as_strings(column: pd.Series, is_missing: BoolArray | None = None) -> _Values:
    """Return a column in pandas' default type for text, with the `is_missing` cells missing."""
    texts = as_arrow(column)
    if is_missing is not None and is_missing.any():
        texts = pc.if_else(is_missing, None, texts)
    if texts.null_count == len(texts):
        return np.full(len(texts), None)
    return texts.to_pandas().array
