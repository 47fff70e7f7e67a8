"""A table's layout, and from it the table with the standard column names."""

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
    """The source of each other standard column: rating, next_rating, agency and so on."""
    wide: Mapping[str, str | float] = field(default_factory=dict)
    """The columns that are each one date's ratings, with that date as text, or in years."""
    moves: Moves | None = None
    """Pairs whose columns were found from their contents."""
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
        """Those, and any that the ratings are made from."""
        if self.tape is None:
            return self.used
        return [*self.used, self.tape.status, self.tape.zero_balance]

    @property
    def has_pairs(self) -> bool:
        """Whether each row has a rating and the next one."""
        return "next_rating" in self.roles

    @property
    def is_undated(self) -> bool:
        """Whether the dates are the places of the columns."""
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
        """A row for each filled cell of the wide columns, beside the `others` of its row."""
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
        """The rows whose cells have the given values, in any case."""
        is_selected = np.ones(len(table), dtype=bool)
        for name, values in (where or {}).items():
            is_selected &= _has_one_of(table[self._source_of(table, name)], values)
        return is_selected

    def _source_of(self, table: pd.DataFrame, name: str) -> str:
        """The column that `where` means by a name, which may be that of its role."""
        sources = dict(self.roles)
        if len(self.id) == 1:
            sources["id"] = self.id[0]
        if name not in table.columns:
            name = sources.get(str(name).lower(), name)
        return column_named(table, name, "where")


def _has_one_of(column: pd.Series, values: object) -> BoolArray:
    """The rows with any of some values. A value that no row has is an error."""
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
    """Spell each value as the first row that has it does."""
    spellings: dict[str, str] = {}
    for text in column.unique():
        spellings.setdefault(key_of(text), text)
    return map_cells(column, lambda text: spellings[key_of(text)])


def _coded_grid(table: pd.DataFrame, names: list[str]) -> tuple[IntArray, list[str]]:
    """Some columns' cells, as positions in one list of texts."""
    codes = np.empty((len(table), len(names)), dtype=np.int32)
    texts: list[str] = []
    for position, name in enumerate(names):
        codes[:, position], column_texts = distinct(table[name])
        codes[:, position] += len(texts)
        texts += column_texts
    return codes, texts


def with_month(date: str | None, table: pd.DataFrame) -> list[str]:
    """A year takes the month and day, or the quarter, from the columns beside it."""
    if date is None or _last_word(date) != "year":
        return as_list(date)
    names = {_last_word(name): name for name in table.columns}
    parts = ["month", "day"] if "month" in names else ["quarter"]
    return [date, *(names[part] for part in parts if part in names)]


def _last_word(name: Label) -> str:
    word = plain_name(name).rpartition(" ")[2]
    return _ABBREVIATIONS.get(word, word)


def date_column(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """The one column that holds the dates, or their parts joined."""
    return joined_cells(table[names], _DATE_JOINT)


def joined_cells(columns: pd.DataFrame, joint: str) -> pd.Series:
    """Several columns as one, which is empty where they all are."""
    parts = [column for _, column in columns.items()]
    if len(parts) == 1:
        return parts[0]
    has_any_part = np.logical_or.reduce([is_filled(part) for part in parts])
    if joint == _DATE_JOINT and _last_word(parts[1].name) == "quarter":
        parts[1] = map_cells(parts[1], lambda text: "Q" + text.lstrip("Qq"))
    texts = [as_arrow(part).cast(pa.large_string()) for part in parts]
    joined = pc.binary_join_element_wise(*texts, pa.scalar(joint, pa.large_string()))
    cells = pd.arrays.ArrowExtensionArray(pc.if_else(has_any_part, joined, ""))
    return pd.Series(cells, columns.index, name=parts[0].name)
