"""A table's layout, and from it the table with the standard column names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skctm._utils import BoolArray, listing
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
from skctm.io._reading._panels._options import as_list
from skctm.io._reading._panels._roles import column_named, note_leftovers
from skctm.io._reading._panels._tapes import Tape
from skctm.scale import ScaleLike, key_of

JOINT = " | "
_ROLES = ("rating", "next_date", "next_rating", "agency", "outlook", "end_date", "weight")
STANDARD_COLUMNS = ("id", "date", *_ROLES)


@dataclass
class Layout:
    """Which of a table's columns play each role."""

    id: list[str]
    date: list[str]
    roles: dict[str, str]
    """The source of each other standard column: rating, next_rating, agency and so on."""
    wide: dict[str, Any] = field(default_factory=dict)
    """The columns that are each one date's ratings, with that date as text, or in years."""
    moves: Moves | None = None
    """Pairs whose columns were found from their contents."""
    counts: str | None = None
    tape: Tape | None = None
    """The columns from which a loan tape's ratings are made."""

    @property
    def used(self) -> list[str]:
        """The columns that have a role."""
        return [*self.id, *self.date, *self.roles.values(), *self.wide]

    @property
    def needed(self) -> list[str]:
        """Those, and any that the ratings are made from."""
        return self.used + ([] if self.tape is None else [self.tape.status, self.tape.zero_balance])

    @property
    def is_undated(self) -> bool:
        """Whether the dates are the places of the columns."""
        return any(not isinstance(date, str) for date in self.wide.values())

    def apply(self, table: pd.DataFrame, scale: ScaleLike | None, notes: Notes) -> pd.DataFrame:
        """Rename the columns, with `id`, `date` and `rating` first. A wide table becomes long."""
        standard = {}
        if self.id:
            standard["id"] = coded(joined_cells(table[self.id], JOINT))
        elif self.is_undated:
            standard["id"] = coded(table.index.to_series())
        if self.date:
            standard["date"] = joined_cells(table[self.date], "-")
        if self.tape is not None:
            standard["rating"] = self.tape.ratings(table, Tape.scale(scale), notes)
        for role in _ROLES:
            if role in self.roles:
                column = table[self.roles[role]]
                standard[role] = column if role.endswith(("date", "weight")) else coded(column)
        others = table.drop(columns=[n for n in self.used if len(self.id) == 1 or n not in self.id])
        note_leftovers(others, notes, wide=bool(self.wide), has_agency="agency" in standard)
        if "agency" in standard:  # one spelling for each
            first = {key_of(text): text for text in standard["agency"].unique()[::-1]}
            standard["agency"] = map_cells(standard["agency"], lambda text: first[key_of(text)])
        taken = {*standard, *(("date", "rating") if self.wide else ())}
        standard |= {f"{n}_original" if n in taken else n: extra for n, extra in others.items()}
        result = pd.DataFrame(standard, copy=False)
        return self._long(result, table) if self.wide else result

    def _long(self, rest: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        codes = np.empty((len(table), len(self.wide)), dtype=np.int32)
        texts: list[str] = []
        for number, name in enumerate(self.wide):
            codes[:, number], values = distinct(table[name])
            codes[:, number] += len(texts)
            texts += values
        row, column = np.nonzero(np.array(list(map(bool, texts)), dtype=bool)[codes])
        result, dates = rest.take(row), list(self.wide.values())
        index, first = result.index, int("id" in result)
        cells = (
            np.array(dates)[column] if self.is_undated else from_codes(column, dates, index).array
        )
        result.insert(first, "date", cells)
        result.insert(first + 1, "rating", from_codes(codes[row, column], texts, index).array)
        return result

    def source_of(self, table: pd.DataFrame, name: Any) -> str:
        """The column that `where` means by a name, which may be that of its role."""
        roles = self.roles | ({"id": self.id[0]} if len(self.id) == 1 else {})
        source = name if name in table.columns else roles.get(str(name).lower()) or name
        return column_named(table, source, "where")

    def chosen(self, table: pd.DataFrame, where: Any) -> BoolArray:
        """The rows whose cells have the given values, in any case."""
        kept = np.ones(len(table), dtype=bool)
        for name, values in (where or {}).items():
            source = self.source_of(table, name)
            codes, texts = distinct(table[source])
            keys = [key_of(text) for text in texts]
            for value in (wanted := [as_text(value) for value in as_list(values)]):
                if key_of(value) not in keys:
                    raise ValueError(
                        f"no row has {value!r} in {source!r}, which holds "
                        f"{listing(map(repr, texts))}. Mend where=."
                    )
            kept &= pd.Index(keys).isin(list(map(key_of, wanted)))[codes]
        return kept


def with_month(date: str | None, table: pd.DataFrame) -> list[str]:
    """A year takes the month and day, or the quarter, from the columns beside it."""
    if date is None or _last_word(date) != "year":
        return as_list(date)
    names = {_last_word(name): name for name in table.columns}
    parts = ["month", "day"] if "month" in names else ["quarter"]
    return [date, *(names[part] for part in parts if part in names)]


def _last_word(name: Any) -> str:
    word = plain_name(name).rpartition(" ")[2]
    return {"qtr": "quarter", "yr": "year", "mth": "month"}.get(word, word)


def date_column(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """The one column that holds the dates, or their parts joined."""
    return joined_cells(table[names], "-")


def joined_cells(columns: pd.DataFrame, joint: str) -> pd.Series:
    """Several columns as one, which is empty where they all are."""
    parts = [column for _, column in columns.items()]
    if len(parts) == 1:
        return parts[0]
    filled = np.logical_or.reduce([is_filled(part) for part in parts])
    if joint == "-" and _last_word(parts[1].name) == "quarter":
        parts[1] = map_cells(parts[1], lambda text: "Q" + text.lstrip("Qq"))
    texts = [as_arrow(part).cast(pa.large_string()) for part in parts]
    joined = pc.binary_join_element_wise(*texts, pa.scalar(joint, pa.large_string()))
    cells = pd.arrays.ArrowExtensionArray(pc.if_else(filled, joined, ""))
    return pd.Series(cells, columns.index, name=parts[0].name)
