"""Which rows are data, and which of several on one date stands."""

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

LONGEST_FOOTER = 50
# "NA" is an id, since it is Namibia.
NO_ID = rf"|NULL|null|#N/A|N/A|n/a|\\N|{ERROR}"
ROUNDED_ID = r"\d[.,]\d+[Ee]\+\d+"


def usable_rows(
    table: pd.DataFrame, dates: dict[str, pd.Series], sizes: FloatArray | None, notes: Notes
) -> BoolArray:
    """Leave out footers, and rows that lack an id or a date. A date that is wrong is an error."""
    dated = np.ones(len(table), dtype=bool)
    for column in dates.values():
        dated &= column.notna().to_numpy()
    rated = ~cells_that(table["rating"], is_blank)
    if dated.any() and not dated.all():
        seen = table["rating"].isin(table["rating"][dated].unique()).to_numpy()
        rated &= seen | cells_that(table["rating"], is_agency_symbol)
    named = _has_id(table["id"]) if "id" in table else np.ones(len(table), dtype=bool)
    stray = _footer(table, dates, rated, dated) | (~dated & ~rated)
    for name, column in dates.items():
        wrong = column.isna().to_numpy() & ~stray
        wrong[wrong] = ~cells_that(table[name][wrong], is_blank)
        if wrong.any():
            raise RowError(
                f"{cite_rows(table, wrong)}: {_first(table[name], wrong)!r:.60} is not a date like the "
                'others. Mend it, or describe the dates, as in date_format="%d/%m/%Y".'
            )
    nameless = ~named & ~stray
    number, total = (
        (nameless.sum(), len(table)) if sizes is None else (sizes @ nameless, sizes.sum())
    )
    if number > max(total / 4, 1):
        raise RowError(
            f"{cite_rows(table, nameless)}: the id is empty. Repeat it on every row, or name another "
            "column with id=."
        )
    for reason, rows in (
        ("with neither a date nor a rating, or in a footer", stray),
        ("without an id", nameless),
        ("without a date", named & ~dated & ~stray),
    ):
        notes.leave_out(reason, table.index[rows], None if sizes is None else sizes[rows])
    return named & dated & ~stray


def _first(column: pd.Series, rows: BoolArray) -> str:
    return str(coded(column.iloc[[rows.argmax()]]).iloc[0])


def _footer(
    table: pd.DataFrame, dates: dict[str, pd.Series], rated: BoolArray, dated: BoolArray
) -> BoolArray:
    """What follows the last rating, unless it continues a history or lies within their dates."""
    footer, length = np.zeros(len(table), dtype=bool), rated[::-1].argmax() if len(rated) else 0
    if not 0 < length <= LONGEST_FOOTER:
        return footer
    tail, belongs = slice(-length, None), np.zeros(length, dtype=bool)
    if "id" in table:
        belongs |= table["id"].iloc[tail].isin(table["id"][rated].unique()).to_numpy()
        if "date" in dates:
            belongs |= (dates["date"].iloc[tail] <= dates["date"][rated].max()).to_numpy()
    footer[tail] = ~(belongs & dated[tail])
    return footer


def _has_id(ids: pd.Series) -> BoolArray:
    if not cells_matching(ids, f"{NO_ID}|{ROUNDED_ID}").any():
        return np.ones(len(ids), dtype=bool)
    if (rounded := cells_matching(ids, ROUNDED_ID)).any():
        raise RowError(
            f"{cite_rows(ids, rounded)}: the id {_first(ids, rounded)!r} has lost its digits in a "
            "spreadsheet. Export the column as text."
        )
    return ~cells_matching(ids, NO_ID)


def open_ended(cells: pd.Series) -> pd.Series:
    """The ends of spells, with placeholders such as 9999-12-31 made empty."""
    if cells.dtype.kind == "M":
        return cells.where(cells.dt.year < 2999)
    # The last two are 9999-12-31 as the day numbers of Excel and of Stata.
    placeholder = re.compile(r"^(?!\d{5}$)[^:]*[29]999|^2958465|^2936549")
    return map_cells(cells, lambda text: "" if placeholder.search(text) else text)


def end_dates(cells: pd.Series, usable: BoolArray, reader: DateReader) -> pd.Series:
    """The ends of spells. One that is blank, or a placeholder, stays open."""
    cells = open_ended(cells)
    is_open = cells.isna().to_numpy() if is_typed(cells) else cells_that(cells, is_blank)
    if is_open.all():
        return pd.Series(np.nan, cells.index)
    ends = reader.read(cells)
    if (wrong := usable & ~is_open & ends.isna().to_numpy()).any():
        raise RowError(
            f"{cite_rows(cells, wrong)}: the end_date {_first(cells, wrong)!r:.60} is not a date like "
            "the others. Mend it, or leave it blank for a spell that is still open."
        )
    return ends


def without_ties(
    table: pd.DataFrame, scale: RatingScale | None, ties: str, notes: Notes
) -> pd.DataFrame:
    """Keep one rating of each issuer and date."""
    if scale is None:
        if ties == "worst":  # the estimator knows the scale, and settles them in this way
            return table
        if ties in ("best", "sequence"):
            raise ValueError(f'ties="{ties}" needs the order of these grades. Pass scale=.')
        codes = pd.factorize(table["rating"])[0]
    else:
        codes = rating_codes(table, ["rating"], scale, quietly=True)[0][0]
        if ties == "sequence":
            table = in_sequence(table, codes, states_of(scale))
    standing, conflicts = standing_rows(
        table, codes, None if scale is None else states_of(scale), ties
    )
    if conflicts is None:
        return table
    notes.add(str(conflicts))
    loses = codes != codes[standing]
    notes.leave_out("losing to another rating on the same date", table.index[loses])
    return table[~loses]
