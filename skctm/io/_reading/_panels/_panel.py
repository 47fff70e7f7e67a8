"""Reading rating histories: from a file to its panel, the table that `read_panel` returns.

A column's *role* is what it holds, such as the id, date or rating. A `Layout` says which column has
each role. *Extras* are the columns without a role. `Notes` gather the text of the warning.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
import pyarrow.compute as pc

from skctm._utils import (
    FileLike,
    FloatArray,
    RatesError,
    RowError,
    are_distinct,
    in_background,
    listing,
)
from skctm.io._notes import Notes, reading
from skctm.io._reading._cells import category_texts, cells_that
from skctm.io._reading._files import Book, Sheet, read_book
from skctm.io._reading._numbers import column_numbers, is_number, usual_mark
from skctm.io._reading._panels._count_column import one_row_each
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._ids import has_id_name
from skctm.io._reading._panels._layout import STANDARD_COLUMNS, Layout
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._rows import without_ties
from skctm.io._reading._panels._series import note_series
from skctm.io._reading._panels._standard import recognise, standardise, with_its_scale, with_lengths
from skctm.io._reading._panels._tapes import with_tape_types
from skctm.io._reading._panels._types import Typed, typed_columns, with_types
from skctm.preprocessing import cite_rows
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol


class _Reading(NamedTuple):
    """A sheet that could be read: its name, its panel and the notes made in reading it."""

    name: str
    panel: pd.DataFrame
    notes: Notes


class _Failure(NamedTuple):
    """A sheet that could not be read: its name, its size and the error."""

    name: str
    n_cells: int
    error: ValueError


def read_panel(
    path: FileLike,
    *,
    id: str | Sequence[str] | None = None,
    date: str | None = None,
    rating: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    date_format: str | None = None,
    ties: str = "worst",
    scale: ScaleLike | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    agency: str | None = None,
    end_date: str | None = None,
    header: str | bool | Sequence[str] = "auto",
) -> pd.DataFrame:
    r"""Read rating histories from a text, workbook, Parquet, Stata or SAS file.

    The file may have a row for each rating, spell or move; a column for each date; or a string of
    payments for each loan. The agencies' Rule 17g-7 histories, and Fannie Mae's and Freddie Mac's
    loan tapes, are known by their layouts. One warning counts the rows that were left out, and
    reports any guess. What cannot be settled is an error.

    Parameters
    ----------
    path : path or open file
        The file, compressed or not; or a folder of Parquet files.
    id, date, rating : str, optional
        The columns, by default found from their names and contents. `id` may list several.
        `rating` may list columns without dates, oldest first, one step of `date_format` apart.
    where : dict, optional
        Keep only the rows with these values, such as ``{"Agency": "S&P"}``. A list allows several.
    date_format : str, optional
        A `strptime` format, for dates whose day and month the column does not settle. Or "excel",
        "stata" or "sas" for numbers of days; or "months", "quarters", "years" or "months back" for
        counters, which become numbers of years.
    ties : {"worst", "best", "last", "raise", "sequence"}, default="worst"
        Which of several ratings for one issuer on one date stands. "sequence" keeps a default and
        a new rating, by dating the rating a day later.
    scale : str, list or RatingScale, optional
        Put the ratings on this scale. Without it, the agencies' symbols are tidied and checked, and
        your own grades are kept as they are. For a published loan tape, its ratings stand for 0, 1,
        2 and more months behind, and its first exit for prepayment.
    sheet : str or int, optional
        A workbook's sheet, by name or position from 0. By default the first that holds histories.
    encoding : str, optional
        The encoding of a text file that is not Unicode.
    agency : str, optional
        The column that says whose rating a row is. Each agency has histories of its own.
    end_date : str, optional
        The column of dates on which spells end.
    header : "auto", False or list of str, default="auto"
        False says that the file has none, and its columns are then "column 1" and so on. A list
        gives their names. "auto" finds the header, and takes no row of data for one.

    Returns
    -------
    DataFrame
        `id` as text, `date`, `rating`, any `agency` and `outlook`, and the file's other columns.
        A month, quarter or year becomes its last day. Moves become pairs, one for each issuer
        that they count.

    Examples
    --------
    >>> from io import StringIO
    >>> read_panel(StringIO("Obligor;Rating date;Grade\n007;31.12.2019;bbb+ *-\n"))
        id       date rating
    0  007 2019-12-31   BBB+
    """
    with reading(path) as notes:
        options = PanelOptions(
            id=id,
            date=date,
            rating=rating,
            where=where,
            date_format=date_format,
            ties=ties,
            scale=scale,
            agency=agency,
            end_date=end_date,
            header=header,
        )
        book = read_book(path, encoding, notes).only(sheet)
        return panel_from(book, options, notes)


def panel_from(book: Book, options: PanelOptions, notes: Notes) -> pd.DataFrame:
    """Read the first sheet that clearly holds histories, or else the first that can be read."""
    best = _best_reading(book, options)
    notes.take_over(best.notes)
    names = book.in_use
    if len(names) > 1:
        notes.add(
            f"Of the sheets {listing(map(repr, names))}, only {best.name!r} was read; sheet= picks "
            "another."
        )
    return best.panel


def _best_reading(book: Book, options: PanelOptions) -> _Reading:
    """Return the reading of the first convincing sheet, or else of the first readable one.

    If no sheet can be read, raise the error of the sheet with the most cells.
    """
    has_one_sheet = len(book.readers) == 1
    doubtful = []
    failures = []
    for name, sheet in book:
        notes = Notes()
        try:
            panel, layout = _from_sheet(sheet, options, notes)
        except ValueError as error:
            failures.append(_Failure(name, sheet.cells.size, error))
            continue
        if has_one_sheet or _is_convincing(panel, layout, options):
            return _Reading(name, panel, notes)
        doubtful.append(_Reading(name, panel, notes))
    if doubtful:
        return doubtful[0]

    largest = max(failures, key=lambda failure: failure.n_cells)
    if has_one_sheet:
        raise largest.error
    error_type = RatesError if isinstance(largest.error, RatesError) else ValueError
    raise error_type(f"sheet {largest.name!r}, {largest.error}")


def _is_convincing(panel: pd.DataFrame, layout: Layout, options: PanelOptions) -> bool:
    """Whether a panel is clearly the data, so that no later sheet need be tried.

    Some id must recur, and either the id column is named as one (by the caller or its header) or an
    agency's symbol is among the ratings. Portfolios and pairs always pass.
    """
    if not options.histories or "next_rating" in panel:
        return True
    has_named_ids = bool(options.id) or all(map(has_id_name, layout.id))
    # A single letter could be any code.
    has_symbols = any(
        len(str(rating)) > 1 and is_agency_symbol(rating) for rating in panel["rating"].unique()
    )
    return (has_named_ids or has_symbols) and not panel["id"].is_unique


def _from_sheet(sheet: Sheet, options: PanelOptions, notes: Notes) -> tuple[pd.DataFrame, Layout]:
    """Read one sheet, and return its panel and the layout that was recognised."""
    notes.add(sheet.remark)
    cells = Header.find(sheet, options).body(sheet, notes)
    cells, layout = recognise(cells, options, notes)

    # Other threads give columns their types, in the hope that the rules leave no row out.
    with in_background(len(cells)) as start:
        extras = _plain_extras(cells, layout, options)
        wait_for_extras = start(partial(typed_columns, extras))
        standard, scale = standardise(cells, layout, options, sheet.epoch, notes)
        wait_for_roles = start(partial(typed_columns, standard.filter(["id", "date", "rating"])))
        table = _checked_histories(standard, scale, layout, options, notes)
        typed = Typed({}, Notes())
        if len(table) == len(cells):
            typed = wait_for_extras()
        if table is standard:
            typed.columns.update(wait_for_roles().columns)

    counts = None if layout.counts is None else table[layout.counts]
    if "weight" in layout.roles:
        weight_cells = table["weight"].rename(layout.roles["weight"])
        table["weight"] = _weights(weight_cells, usual_mark(column for _, column in table.items()))
    if layout.tape is not None:
        table = with_tape_types(table)
    panel = with_types(table, typed, notes)

    if options.every_row:  # so that a later error about a loan names its line
        panel.index = table.index
    if "next_rating" in panel:
        panel = with_lengths(panel, layout, notes)
    if counts is not None:
        panel = one_row_each(panel, counts, notes)
    return with_its_scale(panel, scale, layout, options), layout


def _plain_extras(cells: pd.DataFrame, layout: Layout, options: PanelOptions) -> pd.DataFrame:
    """Return the columns without a role, so that their types can be worked out early.

    Return no columns if reading will reshape or filter the table, or convert such columns itself.
    """
    if layout.wide or layout.tape or options.where or "weight" in layout.roles:
        return cells[[]]
    return cells.drop(columns=[*layout.used, *STANDARD_COLUMNS], errors="ignore")


def _checked_histories(
    table: pd.DataFrame,
    scale: RatingScale | None,
    layout: Layout,
    options: PanelOptions,
    notes: Notes,
) -> pd.DataFrame:
    """Note any mixed series and twin ids, and settle ratings that share a date.

    If that changes no row, the same table is returned.
    """
    has_histories = "id" in table and "date" in table and "next_rating" not in table
    if has_histories and not options.every_row:
        if layout.tape is None:  # a tape has one series for each loan
            note_series(table, layout.id, scale, notes)
        table = without_ties(table, scale, options.ties, notes)
    if "id" in table:
        _note_twins(table["id"], notes)
    return table


def _note_twins(ids: pd.Series, notes: Notes) -> None:
    """Add a note if two ids differ only in case."""
    # A check of the categories is usually enough to rule this out, without a pass over the rows.
    categories = category_texts(ids.array)
    lowered = pc.utf8_lower(categories)
    if categories.equals(lowered) or are_distinct(lowered):
        return
    in_use = pd.Series(ids.unique().tolist(), dtype=object)
    twins = in_use[in_use.str.lower().duplicated()]
    if len(twins):
        notes.add(f"Ids that differ only in case, such as {twins.iloc[0]!r}, were kept apart.")


def _weights(cells: pd.Series, mark: str) -> FloatArray:
    """Read a column as weights, refusing any cell that is not a number of 0 or more.

    `mark` is the table's usual decimal mark.
    """
    weights = column_numbers(cells, mark)
    if weights is None:
        is_valid = cells_that(cells, is_number)
        if is_valid.all():
            raise ValueError(
                f"{cells.name!r} holds codes, or numbers that are not written alike, so the rows "
                "have no weights. Write them as plain numbers, without leading zeros."
            )
    else:
        is_valid = weights >= 0
        if is_valid.all():
            return weights
    raise RowError(
        f"{cite_rows(cells, ~is_valid)}: {cells.name!r} holds no number of 0 or more, so the row "
        "has no weight. Mend it."
    )
