"""Which column of a table has which role, and how to give the table the standard column names.

A *role* is what a column holds: the id, date, rating, agency and so on. A *wide* table has a column
of ratings for each date, and a *long* one has a row for each rating.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import BoolArray, IntArray, Label, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import (
    as_arrow,
    as_text,
    coded,
    distinct,
    from_codes,
    is_filled,
    map_cells,
)
from skctm.io._reading._names import plain_name
from skctm.io._reading._panels._moves import Moves
from skctm.io._reading._panels._options import Where, as_list
from skctm.io._reading._panels._roles import column_named, note_leftovers
from skctm.io._reading._panels._tapes import Tape
from skctm.scale import ScaleLike, key_of

JOINT = " | "  # between the parts of an id that is in several columns
_DATE_JOINT = "-"
_ROLES = ("rating", "next_date", "next_rating", "agency", "outlook", "end_date", "weight")
_TEXT_ROLES = ("rating", "next_rating", "agency", "outlook")
STANDARD_COLUMNS = ("id", "date", *_ROLES)
_ABBREVIATIONS = {"qtr": "quarter", "yr": "year", "mth": "month"}


@dataclass
class Layout:
    """Which of a table's columns play each role."""

    id: list[str]
    date: list[str]
    roles: dict[str, str]
    """The file's column for each role but id and date: rating, next_rating, agency and so on."""
    wide: Mapping[str, str | float] = field(default_factory=dict)
    """In a wide table, each rating column's date: text or, if undated, years from the first."""
    moves: Moves | None = None
    """The from and to columns, if the rows are pairs and no column is called next_rating."""
    counts: str | None = None
    """The column that says how many issuers made each move."""
    tape: Tape | None = None
    """The columns from which a loan tape's ratings are made."""

    @property
    def used(self) -> list[str]:
        """The columns that have a role."""
        return [*self.id, *self.date, *self.roles.values(), *self.wide]

    @property
    def needed(self) -> list[str]:
        """The columns that have a role, and those from which a loan tape's ratings are made."""
        if self.tape is None:
            return self.used
        return [*self.used, self.tape.status, self.tape.zero_balance]

    @property
    def has_pairs(self) -> bool:
        """Whether each row has a rating and the next one."""
        return "next_rating" in self.roles

    @property
    def is_undated(self) -> bool:
        """Whether the rating columns have no dates, so that only their order gives the time."""
        return any(not isinstance(date, str) for date in self.wide.values())

    def apply(self, table: pd.DataFrame, scale: ScaleLike | None, notes: Notes) -> pd.DataFrame:
        """Rename the columns, with `id`, `date` and `rating` first. A wide table becomes long."""
        columns = self._standard_columns(table, scale, notes)
        # The parts of an id that is in several columns come through as well.
        id_parts = self.id if len(self.id) > 1 else []
        others = table.drop(columns=[name for name in self.used if name not in id_parts])
        note_leftovers(others, notes, wide=bool(self.wide), has_agency="agency" in columns)

        taken = set(columns)
        if self.wide:
            taken |= {"date", "rating"}
        for name, column in others.items():
            new_name = f"{name}_original" if name in taken else name
            columns[new_name] = column
        renamed = pd.DataFrame(columns, copy=False)
        return self._to_long(renamed, table) if self.wide else renamed

    def _standard_columns(
        self, table: pd.DataFrame, scale: ScaleLike | None, notes: Notes
    ) -> dict[str, pd.Series]:
        """Return the columns that have a role, by their standard names."""
        columns = {}
        if self.id:
            columns["id"] = coded(joined_cells(table[self.id], JOINT))
        elif self.is_undated:  # each line is a loan
            columns["id"] = coded(table.index.to_series())
        if self.date:
            columns["date"] = date_column(table, self.date)
        if self.tape is not None:
            columns["rating"] = self.tape.ratings(table, Tape.scale(scale), notes)
        for role in _ROLES:
            if role in self.roles:
                column = table[self.roles[role]]
                columns[role] = coded(column) if role in _TEXT_ROLES else column
        if "agency" in columns:
            columns["agency"] = _in_first_spelling(columns["agency"])
        return columns

    def _to_long(self, others: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """Make a row for each filled cell in the wide columns of `table`.

        Each row has the cell's date and rating, and the values and index label of its row in
        `others`.
        """
        codes, texts = _coded_grid(table, list(self.wide))
        is_rating = np.array([bool(text) for text in texts], dtype=bool)
        rows, columns = np.nonzero(is_rating[codes])
        long = others.take(rows)

        wide_dates = list(self.wide.values())
        if self.is_undated:
            dates = np.array(wide_dates)[columns]
        else:
            dates = from_codes(columns, wide_dates, long.index).array
        position = 1 if "id" in long else 0
        long.insert(position, "date", dates)
        ratings = from_codes(codes[rows, columns], texts, long.index).array
        long.insert(position + 1, "rating", ratings)
        return long

    def filter_columns(self, table: pd.DataFrame, where: Where | None) -> list[str]:
        """The columns that `where` looks at."""
        return [self._source_of(table, name) for name in where or {}]

    def selected_rows(self, table: pd.DataFrame, where: Where | None) -> BoolArray:
        """Mark the rows that `where` keeps. Values match in upper or lower case."""
        is_selected = np.ones(len(table), dtype=bool)
        for name, values in (where or {}).items():
            is_selected &= _has_one_of(table[self._source_of(table, name)], values)
        return is_selected

    def _source_of(self, table: pd.DataFrame, name: str) -> str:
        """Return the column that a key of `where` means: a column's own name, or else a role."""
        sources = dict(self.roles)
        if len(self.id) == 1:
            sources["id"] = self.id[0]
        if name not in table.columns:
            name = sources.get(str(name).lower(), name)
        return column_named(table, name, "where")


def _has_one_of(column: pd.Series, values: object) -> BoolArray:
    """Mark the rows that hold any of `values`. A value that no row has is an error."""
    codes, texts = distinct(column)
    keys = [key_of(text) for text in texts]
    wanted = [as_text(value) for value in as_list(values)]
    for value in wanted:
        if key_of(value) not in keys:
            raise ValueError(
                f"no row has {value!r} in {column.name!r}, which holds "
                f"{listing(map(repr, texts))}. Mend where=."
            )
    is_wanted = pd.Index(keys).isin([key_of(value) for value in wanted])
    return np.asarray(is_wanted[codes])


def _in_first_spelling(column: pd.Series) -> pd.Series:
    """Give values that differ only in spelling, such as case, the spelling that comes first."""
    spellings: dict[str, str] = {}
    for text in column.unique():
        spellings.setdefault(key_of(text), text)
    return map_cells(column, lambda text: spellings[key_of(text)])


def _coded_grid(table: pd.DataFrame, names: list[str]) -> tuple[IntArray, list[str]]:
    """Encode the named columns against one list of texts.

    Return the codes, of shape (rows, columns), and the texts that they index. A text is listed once
    for each column that has it.
    """
    codes = np.empty((len(table), len(names)), dtype=np.int32)
    texts: list[str] = []
    for position, name in enumerate(names):
        codes[:, position], column_texts = distinct(table[name])
        codes[:, position] += len(texts)
        texts += column_texts
    return codes, texts


def with_month(date: str | None, table: pd.DataFrame) -> list[str]:
    """Return the names of the columns that make up a date, or none if `date` is None.

    If `date` is a column of years, any columns of the month and day, or else the quarter, follow
    it.
    """
    if date is None or _last_word(date) != "year":
        return as_list(date)
    names = {_last_word(name): name for name in table.columns}
    parts = ["month", "day"] if "month" in names else ["quarter"]
    return [date, *(names[part] for part in parts if part in names)]


def _last_word(name: Label) -> str:
    """Return the last word of a column's name, with "yr", "qtr" and "mth" spelled out."""
    word = plain_name(name).rpartition(" ")[2]
    return _ABBREVIATIONS.get(word, word)


def date_column(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """Return the dates as one column, joining their parts if `names` lists several.

    A quarter gains a Q, as in "2019-Q4".
    """
    parts = table[names]
    if len(names) > 1 and _last_word(names[1]) == "quarter":
        quarters = map_cells(parts[names[1]], _with_q)
        parts = parts.assign(**{names[1]: quarters})
    return joined_cells(parts, _DATE_JOINT)


def _with_q(quarter: str) -> str:
    return "Q" + quarter.lstrip("Qq") if quarter else quarter


def joined_cells(columns: pd.DataFrame, joint: str) -> pd.Series:
    """Join each row's cells with `joint` between them. A row of empty cells gives "".

    A single column is returned unchanged.
    """
    parts = [column for _, column in columns.items()]
    if len(parts) == 1:
        return parts[0]
    has_any_part = np.logical_or.reduce([is_filled(part) for part in parts])
    texts = [as_arrow(part).cast(pa.large_string()) for part in parts]
    joined = pc.binary_join_element_wise(*texts, pa.scalar(joint, pa.large_string()))
    cells = pd.arrays.ArrowExtensionArray(pc.if_else(has_any_part, joined, ""))
    return pd.Series(cells, columns.index, name=parts[0].name)
