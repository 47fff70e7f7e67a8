"""Reading rating histories."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import check_choice
from skctm.io._notes import Notes, reading
from skctm.io._reading._dates import parse_dates
from skctm.io._reading._files import map_cells, read_sheets
from skctm.io._reading._names import names_an_id
from skctm.io._reading._numbers import decimal_mark, is_blank, to_number
from skctm.io._reading._panels._header import with_header
from skctm.io._reading._panels._layout import Layout, as_list, first_readable
from skctm.io._reading._panels._outlook import tidy_outlook
from skctm.preprocessing import (
    TIES,
    as_ratings,
    carry_scale,
    count_rerated,
    describe_conflicts,
    in_sequence,
    place,
    rating_codes,
    standing_rows,
)
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol, is_moodys, spelled_out, states_of


def read_panel(
    path: Any,
    *,
    id: str | Sequence[str] | None = None,
    date: str | None = None,
    rating: str | None = None,
    where: Mapping[str, Any] | None = None,
    date_format: str | None = None,
    ties: str = "worst",
    scale: ScaleLike | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read rating histories from a CSV, TSV, xlsx or Parquet file, compressed or not.

    The file may have a row for each rating, or a column for each date. One warning counts the rows
    that were left out, and reports any guess. What cannot be settled is an error.

    Parameters
    ----------
    path : path or open file
        The file.
    id, date, rating : str, optional
        The columns, by default found from their names and contents. `id` may list several.
    where : dict, optional
        Keep only the rows with these values, such as ``{"Agency": "S&P"}``. A list allows several.
    date_format : str, optional
        A `strptime` format, for dates whose day and month the column does not settle.
    ties : {"worst", "best", "last", "raise", "sequence"}, default="worst"
        Which of several ratings for one issuer on one date stands. "sequence" keeps a default and
        a new rating, by dating the rating a day later.
    scale : str, list or RatingScale, optional
        Put the ratings on this scale. Without it, the agencies' symbols are tidied and checked, and
        your own grades are kept as they are.
    sheet : str or int, optional
        A workbook's sheet. By default the first that holds histories.
    encoding : str, optional
        The encoding of a text file that is not Unicode.

    Returns
    -------
    DataFrame
        `id` as text, `date`, `rating`, any `agency` and `outlook`, and the file's other columns.
        A month, quarter or year becomes its last day.

    Examples
    --------
    >>> from io import StringIO
    >>> read_panel(StringIO("Obligor;Rating date;Grade\n007;31.12.2019;bbb+ *-\n"))
        id       date rating
    0  007 2019-12-31   BBB+
    """
    options = PanelOptions(id, date, rating, where, date_format, ties, scale)
    with reading(path) as notes:
        return first_readable(read_sheets(path, encoding, notes), sheet, options.read, notes)


@dataclass(frozen=True)
class PanelOptions:
    """The arguments of `read_panel` that apply to one sheet."""

    id: Any = None
    date: Any = None
    rating: Any = None
    where: Any = None
    date_format: str | None = None
    ties: str = "worst"
    scale: ScaleLike | None = None
    histories: bool = True
    """If not, the sheet may be a portfolio, without ids or dates."""

    def layout(self, sheet: pd.DataFrame, notes: Notes) -> tuple[pd.DataFrame, Layout]:
        """The rows under a sheet's header, and the roles of its columns."""
        table = with_header(
            sheet, [*as_list(self.id), *as_list(self.date), *as_list(self.rating)], notes
        )
        if not len(table):
            raise ValueError("there are no rows under the header. Check the export that made it.")
        return table, Layout.find(table, self.id, self.date, self.rating, histories=self.histories)

    def read(self, sheet: pd.DataFrame, notes: Notes) -> pd.DataFrame:
        """Turn a sheet into a panel."""
        check_choice("ties", self.ties, TIES)
        cells, layout = self.layout(sheet, notes)
        table = layout.apply(cells, notes)
        kept = table.index.isin(cells.index[layout.chosen(cells, self.where)])
        # Rows that `where` leaves out still help to settle the order of day and month.
        dates = {
            name: parse_dates(
                table[name].rename(layout.date[0] if layout.date else name), self.date_format, notes
            )[kept]
            for name in ("date", "next_date")
            if name in table
        }
        table = table[kept]
        usable = _usable_rows(table, dates, notes)
        if "end_date" in table and self.histories:
            dates["end_date"] = _end_dates(table["end_date"], usable, self.date_format, notes)
        table = table.assign(**{name: column.to_numpy() for name, column in dates.items()})[usable]
        if map_cells(table["rating"], is_blank).all():
            raise ValueError(
                "no row has an id, a date and a rating. Check id=, date=, rating= and where=."
            )
        table, scale = self._with_ratings(table)
        if {"id", "date"} <= set(table) and "next_rating" not in table:
            table = self._without_ties(table, scale, notes)
        if "id" in table:
            ids = pd.Series(table["id"].unique(), dtype=object)
            if len(twins := ids[ids.str.casefold().duplicated()]):
                notes.add(
                    f"Ids that differ only in case, such as {twins.iloc[0]!r}, were kept apart."
                )
        columns = {name: _typed(name, column) for name, column in table.items()}
        panel = pd.DataFrame(columns).reset_index(drop=True)
        return panel if self.scale is None else carry_scale(panel, scale)

    def _with_ratings(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """Tidy the ratings. Also gives the scale that orders them, or None for unknown grades."""
        names = [name for name in ("rating", "next_rating") if name in table]
        if self.scale is not None:
            codes, scale = rating_codes(table, names, self.scale)
            return table.assign(
                **{name: as_ratings(coded, scale) for name, coded in zip(names, codes, strict=True)}
            ), scale
        counts = table["rating"].value_counts()
        counts = counts[[not is_blank(symbol) for symbol in counts.index]]
        known = counts[[is_agency_symbol(symbol) for symbol in counts.index]]
        # Grades A to E are a bank's own, however many of them an agency uses too.
        telling = any(len(symbol) > 1 and symbol != "NR" for symbol in known.index)
        agencies = len(known) == len(counts) or (telling and known.sum() > 0.6 * counts.sum())
        moodys = is_moodys(list(known.index))
        table = table.assign(
            **{
                name: map_cells(table[name], lambda text: None if is_blank(text) else text)
                for name in names
            }
        )
        if not agencies:
            return table, None
        scale = RatingScale("full")
        try:
            rating_codes(table, names, scale, quietly=True)
        except ValueError as error:
            raise ValueError(f"{error} To leave such rows out, use where=.") from None
        table = table.assign(
            **{
                name: map_cells(
                    table[name],
                    lambda text: spelled_out(text, moodys) if isinstance(text, str) else None,
                )
                for name in names
            }
        )
        return table, scale

    def _without_ties(self, table: pd.DataFrame, scale: Any, notes: Notes) -> pd.DataFrame:
        if scale is None:
            if self.ties == "worst":  # the estimator knows the scale, and settles them in this way
                return table
            if self.ties in ("best", "sequence"):
                raise ValueError(
                    f'ties="{self.ties}" needs the order of these grades. Pass scale=.'
                )
            codes, grades = pd.factorize(table["rating"])
            severity = np.zeros(len(grades), dtype=int)
        else:
            codes, severity = (
                rating_codes(table, ["rating"], scale, quietly=True)[0][0],
                states_of(scale).severity,
            )
        if self.ties == "sequence":
            table = in_sequence(table, codes, states_of(scale))
        standing, n_conflicts, example = standing_rows(table, codes, severity, self.ties)
        if n_conflicts:
            rerated = 0 if scale is None else count_rerated(states_of(scale), codes, standing)
            notes.add(describe_conflicts(n_conflicts, example, self.ties, rerated))
        loses = codes != codes[standing]
        notes.leave_out("losing to another rating on the same date", table.index[loses])
        return table[~loses]


def _usable_rows(table: pd.DataFrame, dates: dict[str, pd.Series], notes: Notes) -> Any:
    """Leave out footers, and rows that lack an id or a date. A date that is wrong is an error."""
    blank = map_cells(table["rating"], is_blank).to_numpy(dtype=bool)
    dated = np.all([column.notna() for column in dates.values()] or [np.ones(len(table))], axis=0)
    seen = (
        table["rating"]
        .isin(table["rating"][dated].unique() if dated.any() else table["rating"].unique())
        .to_numpy()
    )
    rated = ~blank & (seen | map_cells(table["rating"], is_agency_symbol).to_numpy(dtype=bool))
    named = _has_id(table["id"]) if "id" in table else np.ones(len(table), dtype=bool)
    # What follows the last rating is a footer, unless it continues some issuer's history.
    footer = np.arange(len(table)) > (np.flatnonzero(rated)[-1] if rated.any() else len(table))
    if "id" in table:
        footer &= ~(table["id"].isin(table["id"][rated].unique()).to_numpy() & dated)
    stray = footer | (~dated & ~rated)
    for name, column in dates.items():
        wrong = column.isna().to_numpy() & ~stray
        wrong[wrong] = [not is_blank(text) for text in table[name][wrong]]
        if wrong.any():
            raise ValueError(
                f"{place(table, wrong)}: {table[name].iloc[wrong.argmax()]!r:.60} is not a date "
                "like the "
                'others. Mend it, or describe the dates, as in date_format="%d/%m/%Y".'
            )
    nameless = ~named & ~stray
    if nameless.sum() > max(len(table) / 4, 1):
        raise ValueError(
            f"{place(table, nameless)}: the id is empty. Repeat it on every row, or name another "
            "column with id=."
        )
    notes.leave_out("with neither a date nor a rating, or in a footer", table.index[stray])
    notes.leave_out("without an id", table.index[nameless])
    notes.leave_out("without a date", table.index[named & ~dated & ~stray])
    return named & dated & ~stray


def _end_dates(texts: pd.Series, usable: Any, date_format: str | None, notes: Notes) -> pd.Series:
    """The ends of spells. One that is blank, or a placeholder such as 9999-12-31, stays open."""
    texts = texts.mask(texts.str.contains("9999|2999"), "")
    is_open = map_cells(texts, is_blank).to_numpy(dtype=bool)
    if is_open.all():
        return pd.Series(np.nan, texts.index)
    ends = parse_dates(texts, date_format, notes)
    if (wrong := usable & ~is_open & ends.isna().to_numpy()).any():
        raise ValueError(
            f"{place(texts, wrong)}: the end_date {texts.iloc[wrong.argmax()]!r:.60} is not a date "
            "like the others. Mend it, or leave it blank for a spell that is still open."
        )
    return ends


def _has_id(ids: pd.Series) -> Any:
    """Which rows name an issuer. "NA" does, since it is Namibia."""
    rounded = map_cells(ids, lambda text: bool(re.fullmatch(r"\d[.,]\d+[Ee]\+\d+", text))).to_numpy(
        dtype=bool
    )
    if rounded.any():
        raise ValueError(
            f"{place(ids, rounded)}: the id {ids.iloc[rounded.argmax()]!r} has lost its digits in "
            "a spreadsheet. Export the column as text."
        )
    return ~ids.isin(["", "NULL", "null", "#N/A", "N/A", "n/a", "#REF!", "#VALUE!"]).to_numpy()


def _typed(name: str, column: pd.Series) -> Any:
    """A column in its final type. Columns that ride along become numbers if they all are."""
    if name in ("date", "next_date") or (name == "end_date" and column.dtype.kind in "Mf"):
        return column.dt.normalize().array if column.dtype.kind == "M" else column.array
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if name == "outlook":
        column = map_cells(column, tidy_outlook)
    elif name not in ("id", "rating", "next_rating"):
        texts = [text for text in column.unique() if not is_blank(text)]
        mark = decimal_mark(texts) or "."
        padded = any(text[:1] == "0" and text[1:2].isdigit() for text in texts)
        if (
            texts
            and not padded
            and not names_an_id(name)
            and not any(np.isnan(to_number(text, mark)) for text in texts)
        ):
            values = map_cells(
                column, lambda text: to_number(text, mark) / (100 if "%" in text else 1)
            )
            return values.to_numpy(dtype=float)
        column = column.where(column != "", None)
    return pd.Series(column.tolist()).array
