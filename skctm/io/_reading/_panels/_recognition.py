"""Recognising a table's layout, from what the caller named and what the columns show."""

import numpy as np
import pandas as pd

from skctm._utils import RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import coded
from skctm.io._reading._dates import COUNTERS, DateReader
from skctm.io._reading._names import date_in_name, side_of
from skctm.io._reading._numbers import column_numbers
from skctm.io._reading._panels._count_column import as_amounts, find_counts
from skctm.io._reading._panels._layout import Layout, date_column, with_month
from skctm.io._reading._panels._links import Sample, days_in
from skctm.io._reading._panels._moves import Moves, spacing
from skctm.io._reading._panels._options import PanelOptions, as_list
from skctm.io._reading._panels._ratings import refuse_many_grades
from skctm.io._reading._panels._roles import (
    column_named,
    could_be_groups,
    date_tiers,
    find_agency,
    find_counter,
    find_date,
    find_id,
    find_outlook,
    find_rating,
    has_id_name,
    last_resort_rating,
    rating_tiers,
    refuse_groups,
)
from skctm.io._reading._panels._rule_17g7 import follows_the_rule, rule_histories, with_rule_names
from skctm.io._reading._panels._spells import find_spells
from skctm.io._reading._panels._tapes import Tape
from skctm.io._reading._panels._undated import (
    as_columns,
    holds_strings,
    note_order,
    refuse_numbered_columns,
    steps_per_year,
)
from skctm.preprocessing import cite_rows


class Recognition:
    """Settles one role after another. It may narrow the `table`, or add columns to it."""

    def __init__(self, table: pd.DataFrame, options: PanelOptions, notes: Notes) -> None:
        if options.histories and not options.id:
            table = with_rule_names(table)
        self.table, self.options, self.notes = table, options, notes
        self._last_rest: tuple[pd.DataFrame, list[str], pd.DataFrame] = table, [], table
        ids, dates, self.ratings = map(self._named, ("id", "date", "rating"))
        others = {role: self._named(role) for role in ("agency", "end_date", "weight")}
        roles = {role: names[0] for role, names in others.items() if names}
        self.layout = Layout(ids, dates, roles | dict(zip(["rating"], self.ratings, strict=False)))

    def _named(self, role: str) -> list[str]:
        return [
            column_named(self.table, name, role) for name in as_list(getattr(self.options, role))
        ]

    @property
    def _rest(self) -> pd.DataFrame:
        """The columns that have no role yet."""
        table, used, rest = self._last_rest
        if table is not self.table or used != self.layout.used:
            rest = self.table.drop(columns=self.layout.used)
            self._last_rest = self.table, self.layout.used, rest
        return rest

    @property
    def _keys(self) -> list[pd.Series]:
        names = [*self.layout.id, *as_list(self.layout.roles.get("agency"))]
        return [self.table[name] for name in names]

    def settle(self) -> tuple[pd.DataFrame, Layout]:
        """The table, and its layout."""
        layout, options = self.layout, self.options
        if options.histories and not layout.id and follows_the_rule(self.table):
            chosen = self.table[layout.chosen(self.table, options.where)]
            filtered = [layout.source_of(chosen, name) for name in options.where or {}]
            self.table, layout.id = rule_histories(chosen, filtered, self.notes)
        if options.histories and not self.ratings and (tape := Tape.find(self.table)) is not None:
            return self._as_tape(tape)
        wide = {name: date for name in self._rest.columns if (date := date_in_name(name))}
        if len(wide) > 1 and not (layout.date or self.ratings):
            layout.wide = wide
        elif not (options.histories and (self._as_undated() or self._as_moves())):
            self._as_long()
        self._find_labels()
        self._find_id()
        if options.histories and not layout.wide and "next_rating" not in layout.roles:
            self._find_the_rest()
        self._require_roles()
        if options.histories and not options.id and len(layout.id) == 1 and not layout.wide:
            self._refuse_groups_as_ids()
        return self.table, layout

    def _as_tape(self, tape: Tape) -> tuple[pd.DataFrame, Layout]:
        layout = self.layout
        layout.tape = tape
        layout.id = layout.id or [tape.id]
        layout.date = layout.date or [tape.period]
        return self.table, layout

    def _find_labels(self) -> None:
        for role, find in (("agency", find_agency), ("outlook", find_outlook)):
            if role not in self.layout.roles and (name := find(self._rest)) is not None:
                self.layout.roles[role] = name

    def _find_id(self) -> None:
        layout = self.layout
        if layout.id:
            return
        if layout.is_undated or "next_rating" in layout.roles:  # these can do without
            named = self._rest.loc[:, [has_id_name(name) for name in self._rest.columns]]
            layout.id = as_list(find_id(named, required=False))
        else:
            layout.id = as_list(find_id(self._rest, required=self.options.histories))

    def _as_long(self) -> None:
        layout, required = self.layout, self.options.histories
        if not self.ratings and (name := find_rating(self._rest)) is not None:
            layout.roles["rating"] = name
        if "rating" in layout.roles:
            refuse_many_grades(self.table[layout.roles["rating"]])
        if layout.date:
            return
        if required and len(names := _best(date_tiers(self._rest, required=True))) > 1:
            self._find_labels()
            layout.id = layout.id or _try_id(self._rest.drop(columns=names, errors="ignore"))
            if layout.id and self._as_spells(self.table[names], None):
                return
        layout.date = with_month(find_date(self._rest, required=required), self.table)

    def _as_spells(self, table: pd.DataFrame, start: str | None) -> bool:
        if "end_date" in self.layout.roles or "end_date" in self.table:
            return False
        if (found := find_spells(table, self._keys, start, self.options.date_format)) is None:
            return False
        self.layout.date, self.layout.roles["end_date"] = [found[0]], found[1]
        self.notes.add(f"Each rating was taken to hold from {found[0]!r} until {found[1]!r}.")
        return True

    def _find_the_rest(self) -> None:
        """The roles that show only beside the ids."""
        layout = self.layout
        if not layout.id:
            return
        if not layout.date:
            layout.date = as_list(find_counter(self._rest, self._keys))
        elif len(layout.date) == 1 and "next_rating" not in self.table:
            self._as_spells(self.table[[*layout.date, *self._rest.columns]], layout.date[0])
        lacking = layout.date and "rating" not in layout.roles
        if lacking and (name := last_resort_rating(self._rest, self.notes)) is not None:
            layout.roles["rating"] = name

    def _as_undated(self) -> bool:
        layout, form, names = self.layout, self.options.date_format, self.ratings
        if len(names) > 1:
            if layout.date:
                raise ValueError("rating= lists columns that have no dates, so leave out date=.")
            per_year = steps_per_year(form)
            note_order(self.table[names], per_year, self.notes)
            names = names[:: np.sign(per_year)]
        else:
            if layout.date or (name := self._strings()) is None:
                return False
            per_year, steps = (
                steps_per_year(form or "months"),
                as_columns(self.table[name], form, self.notes),
            )
            names = [f"{name} {number}" for number in range(len(steps))]
            columns = pd.DataFrame(dict(zip(names, steps, strict=True)))
            self.table = pd.concat([self.table.drop(columns=name), columns], axis=1)
        layout.roles.pop("rating", None)
        layout.wide = {name: number / abs(per_year) for number, name in enumerate(names)}
        self._find_id()
        rows = self.table[layout.chosen(self.table, self.options.where)]
        if layout.id and (again := rows.duplicated(layout.id).to_numpy()).any():
            raise RowError(
                f"{cite_rows(rows, again)}: this id has a whole history already. Keep one row for "
                "each with where=, or add a column to id=."
            )
        return True

    def _strings(self) -> str | None:
        """The column of payment histories, if the ratings are that."""
        counted = self.options.date_format in COUNTERS
        if self.ratings:
            names = self.ratings
        else:
            names = _best(rating_tiers(self._rest)) or list(self._rest.columns)
            names = [name for name in names if not has_id_name(name)]
        sure = bool(self.ratings) and counted
        names = [name for name in names if holds_strings(self.table[name], named=sure)]
        return names[0] if len(names) == 1 else None

    def _as_moves(self) -> bool:
        """Read from and to as pairs; or, if the rows are an issuer's changes, as its history."""
        layout, rest = self.layout, self._rest
        if "next_rating" in rest:
            return self._as_standard_pairs()
        if self.ratings or (moves := Moves.find(rest)) is None:
            return False
        rest = rest.drop(columns=[moves.origin, moves.target])
        dates = layout.date or _best(date_tiers(rest, required=True))
        ends = sorted(dates, key=side_of) if {-1, 1} == set(map(side_of, dates)) else []
        dates = layout.date or ends[:1] or (with_month(dates[0], rest) if len(dates) == 1 else [])
        ids = layout.id or self._issuers(rest.drop(columns=[*dates, *ends], errors="ignore"), dates)
        if ids and dates and len(ends) != 2:
            if len(_best(rating_tiers(self._rest))) == 1:  # the other only rides along
                return False
            if not (moves.named and self._is_periodic(moves, dates)):
                return self._as_changes(moves, ids, dates)
        if not moves.named:
            return False
        layout.id, layout.date, layout.moves = ids, dates, moves
        layout.roles |= {"rating": moves.origin, "next_rating": moves.target}
        layout.roles |= dict(zip(["next_date"], ends[1:2], strict=False))
        self._find_counts()
        return True

    def _as_standard_pairs(self) -> bool:
        layout = self.layout
        if not self.ratings and (name := find_rating(self._rest)) is not None:
            layout.roles["rating"] = name
        layout.roles |= {name: name for name in ("next_date", "next_rating") if name in self.table}
        layout.date = layout.date or with_month(find_date(self._rest, required=True), self.table)
        layout.id = layout.id or self._issuers(self._rest, layout.date)
        if "rating" in layout.roles:
            self._find_counts()
        return True

    def _find_counts(self) -> None:
        layout = self.layout
        if not layout.id and "weight" not in layout.roles:
            moves = [layout.roles["rating"], layout.roles["next_rating"]]
            others = [name for name in self._rest.columns if name != "horizon"]
            layout.counts = find_counts(self.table, moves, others)

    def _issuers(self, rest: pd.DataFrame, dates: list[str]) -> list[str]:
        """The ids, if a column is named so, or has no two rows on a date. A sector is none."""
        agency = as_list(self.layout.roles.get("agency") or find_agency(rest))
        rest = rest.drop(columns=agency, errors="ignore")
        if any(map(has_id_name, rest.columns)):
            return as_list(find_id(rest, required=True))
        texts = [column_numbers(c) is None and as_amounts(c) is None for _, c in rest.items()]
        ids = _try_id(rest.loc[:, texts])
        top = self.table[[*ids, *dates, *agency]].iloc[:100_000]
        return ids if ids and top.duplicated().mean() < 0.1 else []

    def _is_periodic(self, moves: Moves, dates: list[str]) -> bool:
        """Whether each row is a period, in which the rating may well have stayed."""
        try:
            reader = DateReader(self.options.date_format, None, Notes())
            found = reader.read(date_column(self.table, dates))
        except ValueError:
            return False
        on_grid = found.nunique() == 1 or spacing(found) is not None
        return on_grid and moves.stays(self.table) >= 0.3

    def _as_changes(self, moves: Moves, ids: list[str], dates: list[str]) -> bool:
        days = days_in(date_column(self.table, dates), self.options.date_format)
        agency = as_list(self.layout.roles.get("agency") or find_agency(self._rest))
        keys = [coded(self.table[name]) for name in (*ids, *agency)]
        chain = None if days is None else moves.chained(self.table, Sample.of(keys, days))
        if chain is None:
            return False
        self.layout.id, self.layout.date, self.layout.roles["rating"] = ids, dates, chain.target
        self.notes.add(
            f"Each row is a change from {chain.origin!r} to {chain.target!r}, which was read as "
            "the rating. Histories start at their first row; issuers with none are missed, and if "
            "those are the steady ones, rates are too high."
        )
        return True

    def _refuse_groups_as_ids(self) -> None:
        layout = self.layout
        if "next_rating" in layout.roles or not could_be_groups(self.table[layout.id[0]]):
            return
        days = days_in(date_column(self.table, layout.date), self.options.date_format)
        if days is not None:
            refuse_groups(self._keys, days, self.table[layout.roles["rating"]])

    def _require_roles(self) -> None:
        layout = self.layout
        needs_all = self.options.histories and "next_rating" not in layout.roles
        for role, found in (
            ("rating", "rating" in layout.roles),
            ("date", layout.date or not needs_all),
            ("id", layout.id or not needs_all or layout.is_undated),
        ):
            if found or (layout.wide and role != "id"):
                continue
            if self.options.histories and not layout.date:
                refuse_numbered_columns(self.table)
            raise ValueError(
                f"no column looks like the {role}; there are "
                f"{listing(map(repr, self.table.columns), 12)}. Name it with {role}=. A transition "
                "table is read by read_matrix."
            )


def _best(tiers: list[list[str]]) -> list[str]:
    return next((tier for tier in tiers if tier), [])


def _try_id(table: pd.DataFrame) -> list[str]:
    try:
        return as_list(find_id(table, required=True))
    except ValueError:
        return []
