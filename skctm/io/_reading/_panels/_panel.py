"""Reading rating histories."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from skctm._utils import (
    FloatArray,
    RatesError,
    RowError,
    are_distinct,
    counted,
    in_background,
    listing,
)
from skctm.io._notes import Notes, reading
from skctm.io._reading._cells import category_texts, cells_that
from skctm.io._reading._dates import DateReader
from skctm.io._reading._files import Book, Sheet, read_book
from skctm.io._reading._numbers import column_numbers, is_blank, is_number, usual_mark
from skctm.io._reading._panels._count_column import one_row_each
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._layout import STANDARD_COLUMNS, Layout
from skctm.io._reading._panels._moves import spacing, with_both_dates
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._ratings import tidy_ratings
from skctm.io._reading._panels._recognition import Recognition
from skctm.io._reading._panels._roles import has_id_name
from skctm.io._reading._panels._rows import end_dates, usable_rows, without_ties
from skctm.io._reading._panels._series import note_series
from skctm.io._reading._panels._tapes import Tape, as_periods, with_tape_types
from skctm.io._reading._panels._types import Typed, typed_columns, with_types
from skctm.preprocessing import carry_scale, cite_rows
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol


def read_panel(
    path: Any,
    *,
    id: str | Sequence[str] | None = None,
    date: str | None = None,
    rating: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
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
            id, date, rating, where, date_format, ties, scale, agency, end_date, header=header
        )
        return panel_from(read_book(path, encoding, notes).only(sheet), options, notes)


def panel_from(book: Book, options: PanelOptions, notes: Notes) -> pd.DataFrame:
    """Read the first sheet that clearly holds histories, or else the first that can be read."""
    read, errors = [], []
    for name, sheet in book:
        try:
            panel, layout = _from_sheet(sheet, options, sheet_notes := Notes())
        except ValueError as error:
            errors.append((sheet.cells.size, f"sheet {name!r}, " * (len(book.readers) > 1), error))
            continue
        read.append((name, panel, sheet_notes))
        if len(book.readers) == 1 or _is_convincing(panel, layout, options):
            read = read[-1:]
            break
    if not read:
        _, where, failure = max(errors, key=lambda found: found[0])
        if not where:
            raise failure
        kind = RatesError if isinstance(failure, RatesError) else ValueError
        raise kind(f"{where}{failure}")
    name, panel, sheet_notes = read[0]
    notes.take_over(sheet_notes)
    if len(names := book.in_use) > 1:
        notes.add(
            f"Of the sheets {listing(map(repr, names))}, only {name!r} was read; sheet= picks "
            "another."
        )
    return panel


def _is_convincing(panel: pd.DataFrame, layout: Layout, options: PanelOptions) -> bool:
    """Whether issuers recur, and their column or their ratings say that this is no accident."""
    if not options.histories or "next_rating" in panel:
        return True
    named = bool(options.id) or all(map(has_id_name, layout.id))
    symbols = any(
        len(str(symbol)) > 1 and is_agency_symbol(symbol) for symbol in panel["rating"].unique()
    )
    return (named or symbols) and not panel["id"].is_unique


def _from_sheet(sheet: Sheet, options: PanelOptions, notes: Notes) -> tuple[pd.DataFrame, Layout]:
    notes.add(sheet.remark)
    cells, layout = recognise(Header.find(sheet, options).body(sheet, notes), options, notes)
    extras = _plain_extras(cells, layout, options)
    with in_background(len(cells)) as start:
        # If no row is left out, the other columns can be typed while the rules are applied.
        typed = start(partial(typed_columns, extras))
        table, scale = _histories(cells, layout, options, sheet.epoch, notes)
        done = typed() if len(table) == len(cells) else Typed({}, Notes())
    counts = None if layout.counts is None else table[layout.counts]
    if "weight" in layout.roles:
        table["weight"] = _weights(
            table["weight"].rename(layout.roles["weight"]), usual_mark(table)
        )
    panel = with_types(table if layout.tape is None else with_tape_types(table), done, notes)
    if options.every_row:  # so that a later error about a loan names its line
        panel.index = table.index
    if "next_rating" in panel:
        panel = with_lengths(panel, layout, notes)
    if counts is not None:
        panel = one_row_each(panel, counts, notes)
    return with_its_scale(panel, scale, layout, options), layout


def _plain_extras(cells: pd.DataFrame, layout: Layout, options: PanelOptions) -> pd.DataFrame:
    """The columns that have no role, if they come through to the panel as they are."""
    if layout.wide or layout.tape or options.where or "weight" in layout.roles:
        return cells[[]]
    return cells.drop(columns=[*layout.used, *STANDARD_COLUMNS], errors="ignore")


def _histories(
    cells: pd.DataFrame, layout: Layout, options: PanelOptions, epoch: str | None, notes: Notes
) -> tuple[pd.DataFrame, RatingScale | None]:
    """The standard table, with one rating for each issuer and date."""
    table, scale = standardise(cells, layout, options, epoch, notes)
    if {"id", "date"} <= set(table) and "next_rating" not in table and not options.every_row:
        if layout.tape is None:  # its layout has one series for each loan
            note_series(table, layout.id, scale, notes)
        table = without_ties(table, scale, options.ties, notes)
    if "id" in table:
        _note_twins(table["id"], notes)
    return table, scale


def with_its_scale(
    panel: pd.DataFrame, scale: RatingScale | None, layout: Layout, options: PanelOptions
) -> pd.DataFrame:
    """A scale that the caller or a tape's layout gives goes with the panel to the estimator."""
    is_given = options.scale is not None or layout.tape is not None
    return carry_scale(panel, scale) if scale is not None and is_given else panel


def recognise(
    table: pd.DataFrame, options: PanelOptions, notes: Notes
) -> tuple[pd.DataFrame, Layout]:
    """The rows under a header, and the roles of their columns."""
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
    """The usable rows, with real dates and tidy ratings. Each row may stand for several."""
    table = layout.apply(cells, options.scale, notes)
    kept = layout.chosen(cells, options.where)
    if layout.tape is not None and options.date_format is None and table["date"].dtype.kind != "M":
        table["date"] = as_periods(table["date"])
    if layout.wide:
        kept = kept[cells.index.get_indexer(table.index)]
    reader = DateReader(options.date_format, epoch, notes, sizes)
    # Rows that `where` leaves out still help to settle the order of day and month.
    source = dict(zip(["date"], layout.date, strict=False)) | layout.roles
    dates = {
        name: reader.read(table[name].rename(source.get(name, name)))
        for name in ("date", "next_date")
        if name in table and not (layout.is_undated and name == "date")
    }
    if not kept.all():
        table, dates = table[kept], {name: column[kept] for name, column in dates.items()}
        sizes = None if sizes is None else sizes[kept]
    usable = usable_rows(table, dates, sizes, notes)
    if "end_date" in table and options.histories:
        dates["end_date"] = end_dates(table["end_date"], usable, replace(reader, sizes=None))
    table = table.assign(**{name: column.array for name, column in dates.items()})
    if not usable.all():
        table, sizes = table[usable], None if sizes is None else sizes[usable]
    if cells_that(table["rating"], is_blank).all():
        raise ValueError(
            "no row has an id, a date and a rating. Check id=, date=, rating= and where=."
        )
    scale = options.scale if layout.tape is None else Tape.scale(options.scale)
    return tidy_ratings(table, scale, sizes, notes)


def _note_twins(ids: pd.Series, notes: Notes) -> None:
    names = category_texts(ids.array)
    folded = pc.utf8_lower(names)
    if names.equals(folded) or are_distinct(folded):
        return
    used = pd.Series(ids.unique().tolist(), dtype=object)
    if len(twins := used[used.str.lower().duplicated()]):
        notes.add(f"Ids that differ only in case, such as {twins.iloc[0]!r}, were kept apart.")


def _weights(cells: pd.Series, mark: str) -> FloatArray:
    weights = column_numbers(cells, mark)
    if weights is None or not (weights >= 0).all():
        wrong = ~cells_that(cells, is_number) if weights is None else ~(weights >= 0)
        raise RowError(
            f"{cite_rows(cells, wrong)}: {cells.name!r} holds no number of 0 or more, so the row has "
            "no weight. Mend it."
        )
    return weights


def with_lengths(pairs: pd.DataFrame, layout: Layout, notes: Notes) -> pd.DataFrame:
    """Settle how long pairs are, where they have only one date."""
    if not layout.date or "next_date" in pairs:
        return pairs
    if layout.moves is not None:
        return with_both_dates(pairs, layout.moves, layout.date[0], notes)
    if "horizon" not in pairs and (months := spacing(pairs["date"])) not in (None, 12):
        notes.add(
            f"The dates are {counted(months or 0, 'month')} apart, but pairs without a next_date "
            "are as long as the model's horizon. Add that column, or one named horizon."
        )
    return pairs
