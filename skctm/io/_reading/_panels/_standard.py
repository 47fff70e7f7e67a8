"""From a sheet's cells to the standard table: the steps that all readers of rows share.

The *standard table* has its columns named for their roles (`id`, `date`, `rating` and so on), with
parsed dates and tidy ratings.
"""

from dataclasses import replace

import pandas as pd

from skctm._utils import BoolArray, FloatArray, counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that
from skctm.io._reading._dates import DateReader
from skctm.io._reading._numbers import is_blank
from skctm.io._reading._panels._layout import Layout
from skctm.io._reading._panels._moves import months_apart, with_both_dates
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._ratings import tidy_ratings
from skctm.io._reading._panels._recognition import Recognition
from skctm.io._reading._panels._rows import end_dates, usable_rows
from skctm.io._reading._panels._tapes import Tape, as_periods
from skctm.preprocessing import carry_scale
from skctm.scale import RatingScale

_USUAL_MONTHS = 12  # the models' horizon, unless the caller sets another


def recognise(
    table: pd.DataFrame, options: PanelOptions, notes: Notes
) -> tuple[pd.DataFrame, Layout]:
    """Find the roles of the columns. Return the table, which may have changed, and its layout."""
    if not len(table):
        raise ValueError("there are no rows under the header. Check the export that made it.")
    return Recognition(table, options, notes).settle()


def standardise(
    cells: pd.DataFrame,
    layout: Layout,
    options: PanelOptions,
    epoch: str | None,
    notes: Notes,
    sizes: FloatArray | None = None,
) -> tuple[pd.DataFrame, RatingScale | None]:
    """Return the standard table of the usable rows, and the scale of its ratings or None.

    `epoch` is how the file's own program counts days, as a `date_format`. `sizes`, if given, is the
    number of the file's rows that each row stands for.
    """
    table = layout.apply(cells, options.scale, notes)
    is_selected = layout.selected_rows(cells, options.where)
    if layout.wide:  # each line has become several rows
        is_selected = is_selected[cells.index.get_indexer(table.index)]
    if layout.tape is not None and options.date_format is None and table["date"].dtype.kind != "M":
        table["date"] = as_periods(table["date"])

    # Rows that `where` leaves out still help to settle the order of day and month.
    reader = DateReader(options.date_format, epoch, notes, sizes)
    dates = _read_dates(table, layout, reader)
    if not is_selected.all():
        table, sizes = _keep_rows(table, sizes, is_selected)
        dates = {name: column[is_selected] for name, column in dates.items()}

    is_usable = usable_rows(table, dates, sizes, notes)
    if "end_date" in table and options.histories:
        dates["end_date"] = end_dates(table["end_date"], is_usable, replace(reader, sizes=None))
    table = table.assign(**{name: column.array for name, column in dates.items()})
    if not is_usable.all():
        table, sizes = _keep_rows(table, sizes, is_usable)

    if cells_that(table["rating"], is_blank).all():
        raise ValueError(
            "no row has an id, a date and a rating. Check id=, date=, rating= and where=."
        )
    scale = options.scale if layout.tape is None else Tape.scale(options.scale)
    return tidy_ratings(table, scale, sizes, notes)


def _read_dates(table: pd.DataFrame, layout: Layout, reader: DateReader) -> dict[str, pd.Series]:
    """Parse the columns `date` and `next_date`, where present, and return them by those names.

    The reader sees each under its name in the file, which may say that it counts months or
    quarters.
    """
    sources = {}
    if "date" in table and not layout.is_undated:
        sources["date"] = layout.date[0] if layout.date else "date"
    if "next_date" in table:
        sources["next_date"] = layout.roles.get("next_date", "next_date")
    return {name: reader.read(table[name].rename(source)) for name, source in sources.items()}


def _keep_rows(
    table: pd.DataFrame, sizes: FloatArray | None, rows: BoolArray
) -> tuple[pd.DataFrame, FloatArray | None]:
    """Return the table and its `sizes`, both cut down to the rows that the mask marks."""
    if sizes is not None:
        sizes = sizes[rows]
    return table[rows], sizes


def with_lengths(pairs: pd.DataFrame, layout: Layout, notes: Notes) -> pd.DataFrame:
    """Settle how long pairs last, where they have only one date.

    Pairs from a from and a to column get a second date if their dates are regular. For pairs with a
    `next_rating` column, a note is added if the dates are regular but not a year apart.
    """
    if not layout.date or "next_date" in pairs:
        return pairs
    if layout.moves is not None:
        return with_both_dates(pairs, layout.moves, layout.date[0], notes)
    if "horizon" in pairs:
        return pairs
    months = months_apart(pairs["date"])
    if months is not None and months != _USUAL_MONTHS:
        notes.add(
            f"The dates are {counted(months, 'month')} apart, but pairs without a next_date "
            "are as long as the model's horizon. Add that column, or one named horizon."
        )
    return pairs


def with_its_scale(
    panel: pd.DataFrame, scale: RatingScale | None, layout: Layout, options: PanelOptions
) -> pd.DataFrame:
    """Attach the scale to the panel for the estimator, if it is the caller's or a loan tape's."""
    is_given = options.scale is not None or layout.tape is not None
    if scale is not None and is_given:
        return carry_scale(panel, scale)
    return panel
