"""Deciding which rows are data, and which of an issuer's ratings on one date to keep.

Where `sizes` is given, each row stands for that many rows of the file.
"""

import re

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, RowError
from skctm.io._notes import Notes
from skctm.io._reading._cells import ERROR, cells_matching, cells_that, coded, is_typed, map_cells
from skctm.io._reading._dates import DateReader
from skctm.io._reading._numbers import is_blank
from skctm.preprocessing import cite_rows, in_sequence, rating_codes, standing_rows
from skctm.scale import RatingScale, is_agency_symbol, states_of

LONGEST_FOOTER = 50  # rows. A longer run without ratings is data
# "NA" is an id, since it is Namibia.
NO_ID = rf"|NULL|null|#N/A|N/A|n/a|\\N|{ERROR}"
ROUNDED_ID = r"\d[.,]\d+[Ee]\+\d+"
# If a larger share of the rows lack an id, it may be written only on each issuer's first row.
_MOST_WITHOUT_ID = 0.25
# Databases end an open spell in the year 2999 or 9999.
_PLACEHOLDER_YEAR = 2999
# The last two are 9999-12-31 as the day numbers of Excel and of Stata.
_PLACEHOLDER = re.compile(r"^(?!\d{5}$)[^:]*[29]999|^2958465|^2936549")


def usable_rows(
    table: pd.DataFrame, dates: dict[str, pd.Series], sizes: FloatArray | None, notes: Notes
) -> BoolArray:
    """Mark the rows to keep, and note the others: footers, and rows without an id or a date.

    `dates` holds the parsed date columns by name, and `table` still has their cells. A filled cell
    that gave no date is an error, unless its row is in a footer or has no rating.
    """
    has_date = np.ones(len(table), dtype=bool)
    for column in dates.values():
        has_date &= column.notna().to_numpy()
    has_rating = _has_rating(table["rating"], has_date)
    has_id = _has_id(table["id"]) if "id" in table else np.ones(len(table), dtype=bool)

    is_stray = _footer(table, dates, has_rating, has_date)
    is_stray |= ~has_date & ~has_rating
    for name, column in dates.items():
        _refuse_wrong_dates(table[name], column, is_stray)
    lacks_id = ~has_id & ~is_stray
    _refuse_many_without_id(table, lacks_id, sizes)

    for reason, rows in (
        ("with neither a date nor a rating, or in a footer", is_stray),
        ("without an id", lacks_id),
        ("without a date", has_id & ~has_date & ~is_stray),
    ):
        if rows.any():
            notes.leave_out(reason, table.index[rows], None if sizes is None else sizes[rows])
    return has_id & has_date & ~is_stray


def _has_rating(ratings: pd.Series, has_date: BoolArray) -> BoolArray:
    """Mark the rows that have a rating.

    If only some rows have dates, an undated row counts only if it holds an agency's symbol, or a
    grade that a dated row has too.
    """
    has_rating = ~cells_that(ratings, is_blank)
    if has_date.any() and not has_date.all():
        is_known_grade = ratings.isin(ratings[has_date].unique()).to_numpy()
        has_rating &= is_known_grade | cells_that(ratings, is_agency_symbol)
    return has_rating


def _has_id(ids: pd.Series) -> BoolArray:
    """Mark the rows that have an id. An id that a spreadsheet has rounded is an error."""
    if not cells_matching(ids, f"{NO_ID}|{ROUNDED_ID}").any():  # mostly, one pass settles both
        return np.ones(len(ids), dtype=bool)
    is_rounded = cells_matching(ids, ROUNDED_ID)
    if is_rounded.any():
        raise RowError(
            f"{cite_rows(ids, is_rounded)}: the id {_first_cell(ids, is_rounded)!r} has lost its "
            "digits in a spreadsheet. Export the column as text."
        )
    return ~cells_matching(ids, NO_ID)


def _footer(
    table: pd.DataFrame, dates: dict[str, pd.Series], has_rating: BoolArray, has_date: BoolArray
) -> BoolArray:
    """Mark the footer: the rows after the last rating, unless they exceed `LONGEST_FOOTER`.

    A dated row there is still data if its id has a rating elsewhere, or if its date is no later
    than the last rating's.
    """
    is_footer = np.zeros(len(table), dtype=bool)
    n_after_last_rating = has_rating[::-1].argmax() if len(table) else 0
    if not 0 < n_after_last_rating <= LONGEST_FOOTER:
        return is_footer
    tail = slice(-n_after_last_rating, None)
    belongs = np.zeros(n_after_last_rating, dtype=bool)
    if "id" in table:
        rated_ids = table["id"][has_rating].unique()
        belongs |= table["id"].iloc[tail].isin(rated_ids).to_numpy()
        if "date" in dates:
            last_date = dates["date"][has_rating].max()
            belongs |= (dates["date"].iloc[tail] <= last_date).to_numpy()
    is_footer[tail] = ~(belongs & has_date[tail])
    return is_footer


def _refuse_wrong_dates(cells: pd.Series, dates: pd.Series, is_stray: BoolArray) -> None:
    """Refuse cells that hold something, but gave no date."""
    is_wrong = dates.isna().to_numpy() & ~is_stray
    if is_wrong.any():
        is_wrong[is_wrong] = ~cells_that(cells[is_wrong], is_blank)
    if is_wrong.any():
        raise RowError(
            f"{cite_rows(cells, is_wrong)}: {_first_cell(cells, is_wrong)!r:.60} is not a date "
            'like the others. Mend it, or describe the dates, as in date_format="%d/%m/%Y".'
        )


def _refuse_many_without_id(
    table: pd.DataFrame, lacks_id: BoolArray, sizes: FloatArray | None
) -> None:
    """Raise an error if more than one row, and more than `_MOST_WITHOUT_ID` of all, lack an id."""
    if sizes is None:
        n_without_id = lacks_id.sum()
        n_rows = float(len(table))
    else:
        n_without_id = sizes @ lacks_id
        n_rows = sizes.sum()
    if n_without_id > max(_MOST_WITHOUT_ID * n_rows, 1):
        raise RowError(
            f"{cite_rows(table, lacks_id)}: the id is empty. Repeat it on every row, or name "
            "another column with id=."
        )


def _first_cell(column: pd.Series, rows: BoolArray) -> str:
    """Return the text of the first cell that the mask `rows` marks."""
    first_row = column.iloc[[rows.argmax()]]
    return str(coded(first_row).iloc[0])


def open_ended(cells: pd.Series) -> pd.Series:
    """The ends of spells, with placeholders such as 9999-12-31 made empty."""
    if cells.dtype.kind == "M":
        return cells.where(cells.dt.year < _PLACEHOLDER_YEAR)
    return map_cells(cells, lambda text: "" if _PLACEHOLDER.search(text) else text)


def end_dates(cells: pd.Series, is_usable: BoolArray, reader: DateReader) -> pd.Series:
    """Parse the dates on which spells end. A blank or a placeholder, for no end, becomes missing.

    Any other cell that is not a date is an error, if its row `is_usable`.
    """
    cells = open_ended(cells)
    is_open = cells.isna().to_numpy() if is_typed(cells) else cells_that(cells, is_blank)
    if is_open.all():
        return pd.Series(np.nan, cells.index)
    ends = reader.read(cells)
    is_wrong = is_usable & ~is_open & ends.isna().to_numpy()
    if is_wrong.any():
        raise RowError(
            f"{cite_rows(cells, is_wrong)}: the end_date {_first_cell(cells, is_wrong)!r:.60} is "
            "not a date like the others. Mend it, or leave it blank for a spell that is still open."
        )
    return ends


def without_ties(
    table: pd.DataFrame, scale: RatingScale | None, ties: str, notes: Notes
) -> pd.DataFrame:
    """Drop the rows that lose to another rating of the same issuer and date, by the rule `ties`.

    Rows that repeat the winning rating stay. Without a scale, "worst" leaves the table as it is.
    """
    if scale is None:
        if ties == "worst":  # the estimator knows the scale, and settles them in this way
            return table
        if ties in ("best", "sequence"):
            raise ValueError(f'ties="{ties}" needs the order of these grades. Pass scale=.')
        states = None
        codes, _ = pd.factorize(table["rating"])
    else:
        states = states_of(scale)
        (codes,), _ = rating_codes(table, ["rating"], scale, quietly=True)
        if ties == "sequence":
            table = in_sequence(table, codes, states)
    settled = standing_rows(table, codes, states, ties)
    if settled is None:
        return table
    standing, conflicts = settled
    notes.add(str(conflicts))
    loses = codes != codes[standing]
    notes.leave_out("losing to another rating on the same date", table.index[loses])
    return table[~loses]
