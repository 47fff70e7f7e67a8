"""From a sheet to a table with the standard column names, still as text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import listing
from skctm.io._notes import Notes
from skctm.io._reading._files import as_text, map_cells
from skctm.io._reading._names import date_in_name, plain_name
from skctm.io._reading._panels._roles import (
    column_named,
    find_agency,
    find_date,
    find_id,
    find_outlook,
    find_rating,
    note_leftovers,
)
from skctm.scale import key_of

_JOINT = " | "


@dataclass(frozen=True)
class Layout:
    """Which of a table's columns play each role. A wide table has its dates in `wide`."""

    id: list[str]
    date: list[str]
    rating: str | None
    agency: str | None
    outlook: str | None
    wide: dict[str, str]

    @classmethod
    def find(
        cls, table: pd.DataFrame, id: Any, date: Any, rating: Any, *, histories: bool
    ) -> "Layout":
        """Take the columns that were named, and find the rest. A portfolio needs only ratings."""
        ids, dates, ratings = (
            [column_named(table, name, argument) for name in as_list(names)]
            for argument, names in (("id", id), ("date", date), ("rating", rating))
        )

        def rest(*taken: Any) -> pd.DataFrame:
            return table.drop(
                columns=[
                    name for name in (*ids, *dates, *ratings, *wide, *taken) if name is not None
                ]
            )

        wide = {name: date for name in table.columns if (date := date_in_name(name))}
        if dates or ratings or len(wide) < 2:
            wide = {}
        if not wide:
            ratings = ratings or as_list(find_rating(rest()))
            dates = dates or _with_month(find_date(rest(), required=histories), table)
        agency, outlook = find_agency(rest()), find_outlook(rest())
        ids = ids or as_list(find_id(rest(agency, outlook), required=histories))
        for role, found in (("rating", ratings or wide), ("date", dates or wide), ("id", ids)):
            if not found and (histories or role == "rating"):
                raise ValueError(
                    f"no column looks like the {role}; there are "
                    f"{listing(map(repr, table.columns), 12)}. Name it with {role}=. A transition "
                    "table is read by read_matrix."
                )
        return cls(ids, dates, next(iter(ratings), None), agency, outlook, wide)

    def apply(self, table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
        """Rename the columns, with `id`, `date` and `rating` first. A wide table becomes long."""
        roles = {"rating": self.rating, "agency": self.agency, "outlook": self.outlook}
        standard = {role: table[name] for role, name in roles.items() if name is not None}
        if self.date:
            standard = {"date": _joined(table[self.date], "-"), **standard}
        if self.id:
            standard = {"id": _joined(table[self.id], _JOINT), **standard}
        used = [*roles.values(), *self.wide, *self.date, *(self.id if len(self.id) == 1 else [])]
        others = table.drop(columns=[name for name in used if name is not None])
        note_leftovers(others, notes, wide=bool(self.wide), has_agency=bool(self.agency))
        if self.agency:  # one spelling for each
            first = {key_of(text): text for text in standard["agency"].unique()[::-1]}
            standard["agency"] = map_cells(standard["agency"], lambda text: first[key_of(text)])
        taken = {*standard, *(("date", "rating") if self.wide else ())}
        others = others.rename(columns=lambda name: f"{name}_original" if name in taken else name)
        result = pd.concat([pd.DataFrame(standard), others], axis=1)
        if self.wide:
            cells = table[list(self.wide)].to_numpy()
            row, column = np.nonzero(cells != "")
            result = result.iloc[row].copy()
            result.insert(
                bool(self.id) * 1, "date", np.array(list(self.wide.values()), dtype=object)[column]
            )
            result.insert(bool(self.id) + 1, "rating", cells[row, column])
        return result

    def chosen(self, table: pd.DataFrame, where: Any) -> pd.Series:
        """The lines whose cells have the given values, in any case."""
        if not isinstance(where, Mapping | None):
            raise ValueError(f'where must be a dict such as {{"Agency": "S&P"}}, not {where!r}.')
        roles = {
            "agency": self.agency,
            "outlook": self.outlook,
            "rating": self.rating,
            "id": self.id[0] if len(self.id) == 1 else None,
        }
        kept = pd.Series(True, table.index)
        for name, values in (where or {}).items():
            source = name if name in table.columns else roles.get(str(name).lower()) or name
            column = table[column_named(table, source, "where")]
            for value in (texts := [as_text(value) for value in as_list(values)]):
                if key_of(value) not in map(key_of, column.unique()):
                    raise ValueError(
                        f"no row has {value!r} in {column.name!r}, which holds "
                        f"{listing(map(repr, column.unique()))}. Mend where=."
                    )
            kept &= map_cells(column, key_of).isin([key_of(text) for text in texts])
        return kept


def as_list(names: Any) -> list[Any]:
    """No name, one, or several, as a list."""
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def _with_month(date: str | None, table: pd.DataFrame) -> list[str]:
    """A year takes the month and day, or the quarter, from the columns beside it."""
    if date is None or _last_word(date) != "year":
        return as_list(date)
    names = {_last_word(name): name for name in table.columns}
    parts = ["month", "day"] if "month" in names else ["quarter"]
    return [date, *(names[part] for part in parts if part in names)]


def _last_word(name: Any) -> str:
    word = plain_name(name).rpartition(" ")[2]
    return {"qtr": "quarter", "yr": "year", "mth": "month"}.get(word, word)


def _joined(columns: pd.DataFrame, joint: str) -> pd.Series:
    parts = [column for _, column in columns.items()]
    if len(parts) == 1:
        return parts[0]
    if joint == "-" and _last_word(parts[1].name) == "quarter":
        parts[1] = "Q" + parts[1].str.lstrip("Qq")
    return parts[0].str.cat(parts[1:], sep=joint).where((columns != "").any(axis=1), "")


def first_readable(sheets: dict[str, pd.DataFrame], sheet: Any, read: Any, notes: Notes) -> Any:
    """Read the sheet that was named, or else the first that can be read, and name the others."""
    if sheet is not None:
        names = [name for i, name in enumerate(sheets) if sheet in (i, name)]
        if not names:
            raise ValueError(f"sheet={sheet!r} is not one of {listing(map(repr, sheets))}.")
        return read(sheets[names[0]], notes)
    errors = {}
    for name, cells in sheets.items():
        sheet_notes = Notes()
        try:
            result = read(cells, sheet_notes)
        except ValueError as error:
            errors[name] = error
            continue
        notes.left_out |= sheet_notes.left_out
        notes.remarks += sheet_notes.remarks
        if len(sheets) > 1:
            notes.add(
                f"Of the sheets {listing(map(repr, sheets))}, only {name!r} was read; sheet= picks "
                "another."
            )
        return result
    largest = max(sheets, key=lambda name: sheets[name].size)
    raise (
        ValueError(f"sheet {largest!r}, {errors[largest]}") if len(sheets) > 1 else errors[largest]
    )
