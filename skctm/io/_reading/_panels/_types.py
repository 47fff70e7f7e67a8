"""The final types of a panel's columns."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from skctm._utils import side_by_side
from skctm.io._notes import Notes
from skctm.io._reading._cells import ERROR, as_arrow, cells_matching, is_typed, map_cells
from skctm.io._reading._names import names_an_id
from skctm.io._reading._numbers import column_numbers, usual_mark
from skctm.io._reading._panels._outlook import tidy_outlook

_OF_TEXT = ("id", "rating", "next_rating")


class Typed(NamedTuple):
    """Some columns in their final types, and what there is to say of them."""

    columns: dict[str, Any]
    notes: Notes


def typed_columns(table: pd.DataFrame) -> Typed:
    """Dates without their times, and text as pandas gives it. Other columns may be numbers."""
    mark = usual_mark(table.drop(columns=list(_OF_TEXT), errors="ignore"))
    notes_by_column = {name: Notes() for name in table.columns}
    jobs = [partial(_typed, name, table[name], mark, own) for name, own in notes_by_column.items()]
    columns = side_by_side(jobs, len(table))
    notes = Notes()
    for own in notes_by_column.values():
        notes.take_over(own)
    return Typed(dict(zip(table.columns, columns, strict=True)), notes)


def with_types(table: pd.DataFrame, done: Typed, notes: Notes) -> pd.DataFrame:
    """The table in its final types, of which some columns are `done` already."""
    rest = typed_columns(table.drop(columns=list(done.columns)))
    notes.take_over(rest.notes)
    notes.take_over(done.notes)
    columns = rest.columns | done.columns
    return pd.DataFrame({name: columns[name] for name in table.columns}, copy=False)


def _typed(name: str, column: pd.Series, mark: str, notes: Notes) -> Any:
    if name in ("date", "next_date", "end_date") and is_typed(column):
        return _without_times(column).array if column.dtype.kind == "M" else column.to_numpy(float)
    if column.dtype.kind == "M":
        return column.dt.as_unit("us").array
    if name in _OF_TEXT:
        on_scale = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        return column.array if on_scale else _as_strings(column)
    if name == "outlook":
        return _as_strings(map_cells(column, tidy_outlook))
    numbers = None if names_an_id(name) else column_numbers(column, mark)
    # Only a cell that gave no number can be an error.
    others = column if numbers is None else column[np.isnan(numbers)]
    if (errors := cells_matching(others, ERROR)).any():
        notes.add(
            f"In {name!r}, {errors.sum():,} of the cells are a spreadsheet's errors, and were read "
            f"as missing (first: line {others.index[errors.argmax()]})."
        )
    if numbers is not None:
        return numbers
    return _as_strings(column, cells_matching(column, "") | errors)


def _without_times(dates: pd.Series) -> pd.Series:
    ticks = dates.to_numpy().view(np.int64)
    in_a_day = np.timedelta64(1, "D") // np.timedelta64(1, dates.dt.unit)
    has_times = (ticks // in_a_day * in_a_day != ticks).any()  # far quicker than a remainder
    return dates.dt.normalize() if has_times else dates


def _as_strings(column: pd.Series, missing: Any = None) -> Any:
    texts = as_arrow(column)
    if missing is not None and missing.any():
        texts = pc.if_else(missing, None, texts)
    if texts.null_count == len(texts):
        return np.full(len(texts), None)
    return texts.to_pandas().array
