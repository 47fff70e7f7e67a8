"""Recognising a table's layout, from what the caller named and what the columns show.

A *role* is what a column holds, such as the id, date or rating. A *wide* table has a column for
each date, and a *long* one a row for each rating. A *move* is a row with a from and a to rating; it
is read either as a *pair*, which covers one period, or as a *change* in an issuer's history. A
*spell* is a rating with a start and an end date. A *tape* is a published monthly file of loans.
"""

from typing import NamedTuple

import pandas as pd

from skctm._utils import RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import coded
from skctm.io._reading._dates import COUNTERS, DateReader
from skctm.io._reading._names import date_in_name, side_of
from skctm.io._reading._numbers import column_numbers
from skctm.io._reading._panels._count_column import as_amounts, find_counts
from skctm.io._reading._panels._ids import could_be_groups, find_id, has_id_name, refuse_groups
from skctm.io._reading._panels._layout import Layout, date_column, with_month
from skctm.io._reading._panels._links import Sample, days_in
from skctm.io._reading._panels._moves import FROM_SIDE, TO_SIDE, Moves, months_apart
from skctm.io._reading._panels._options import PanelOptions, as_list
from skctm.io._reading._panels._ratings import refuse_many_grades
from skctm.io._reading._panels._roles import (
    column_named,
    date_candidates,
    find_agency,
    find_counter,
    find_date,
    find_outlook,
    find_rating,
    last_resort_rating,
    rating_candidates,
)
from skctm.io._reading._panels._rule_17g7 import follows_the_rule, rule_histories, with_rule_names
from skctm.io._reading._panels._spells import find_spells
from skctm.io._reading._panels._tapes import Tape
from skctm.io._reading._panels._undated import (
    as_columns,
    holds_payment_histories,
    note_order,
    refuse_numbered_columns,
    steps_per_year,
)
from skctm.preprocessing import cite_rows

# Rows are periods if the rating stays in at least this share. In a list of changes it hardly does.
_STAYING_SHARE = 0.3
# An issuer seldom has two rows on a date. From this share of such rows on, a column holds groups.
_DUPLICATE_SHARE = 0.1
_DUPLICATE_ROWS = 100_000  # only so many first rows are checked for such repeats
_COLUMNS_TO_LIST = 12  # in a message


class _Rest(NamedTuple):
    """A cache of the `columns` of `table` that are left once the `used` ones are dropped."""

    table: pd.DataFrame
    used: list[str]
    columns: pd.DataFrame


class Recognition:
    """Settles one role after another. It may narrow the `table`, or add columns to it.

    Each `_try_` method fills in the `layout` if the table is of its kind, and says whether it is.
    """

    def __init__(self, table: pd.DataFrame, options: PanelOptions, notes: Notes) -> None:
        if options.histories and not options.id:
            table = with_rule_names(table)
        self.table = table
        self.options = options
        self.notes = notes
        self._last_rest = _Rest(table, [], table)

        ids = self._given("id")
        dates = self._given("date")
        self.given_ratings = self._given("rating")
        roles = {}
        for role in ("agency", "end_date", "weight", "rating"):
            if names := self._given(role):
                roles[role] = names[0]
        self.layout = Layout(ids, dates, roles)

    def _given(self, role: str) -> list[str]:
        """The columns that the caller named for a role."""
        names = as_list(getattr(self.options, role))
        return [column_named(self.table, name, role) for name in names]

    @property
    def _rest(self) -> pd.DataFrame:
        """The columns that have no role yet. They are cached, since dropping columns may copy."""
        used = self.layout.used
        if self._last_rest.table is not self.table or self._last_rest.used != used:
            self._last_rest = _Rest(self.table, used, self.table.drop(columns=used))
        return self._last_rest.columns

    @property
    def _keys(self) -> list[pd.Series]:
        """The columns that tell histories apart."""
        names = [*self.layout.id, *as_list(self.layout.roles.get("agency"))]
        return [self.table[name] for name in names]

    def settle(self) -> tuple[pd.DataFrame, Layout]:
        """Find all the roles. Return the table, which may have changed, and its layout."""
        layout = self.layout
        histories = self.options.histories
        if histories and not layout.id and follows_the_rule(self.table):
            self._narrow_to_rule_histories()
        if histories and self._try_tape():
            return self.table, layout

        self._find_ratings_and_dates()
        self._find_agency_and_outlook()
        self._find_id()
        is_long_history = histories and not layout.wide and not layout.has_pairs
        if is_long_history:
            self._find_roles_beside_ids()
        self._require_roles()
        if is_long_history and not self.options.id and len(layout.id) == 1:
            self._refuse_groups_as_ids()
        return self.table, layout

    def _find_ratings_and_dates(self) -> None:
        if self._try_wide():
            return
        if self.options.histories and (self._try_undated() or self._try_moves()):
            return
        self._read_as_long()

    # Published layouts

    def _narrow_to_rule_histories(self) -> None:
        """Cut a Rule 17g-7 file down to one kind of rating, and add its column of ids."""
        where = self.options.where
        selected = self.table[self.layout.selected_rows(self.table, where)]
        filtered = self.layout.filter_columns(selected, where)
        self.table, self.layout.id = rule_histories(selected, filtered, self.notes)

    def _try_tape(self) -> bool:
        """Try the layout of a loan tape. If the caller named the ratings, take only its keys."""
        tape = Tape.find(self.table)
        if tape is None:
            return False
        layout = self.layout
        is_undated = len(self.given_ratings) > 1 or self.options.date_format in COUNTERS
        if self.given_ratings and is_undated:
            return False  # those ratings are whole histories, without dates
        layout.id = layout.id or [tape.id]
        layout.date = layout.date or [tape.period]
        if self.given_ratings:
            return False
        layout.tape = tape
        return True

    # A row for each issuer

    def _try_wide(self) -> bool:
        """Try the layout with a column for each date, which needs two or more dates as names."""
        dates = {name: date for name in self._rest.columns if (date := date_in_name(name))}
        if len(dates) <= 1 or self.layout.date or self.given_ratings:
            return False
        self.layout.wide = dates
        return True

    def _try_undated(self) -> bool:
        """Try ratings without dates: columns that the caller listed, or payment histories.

        A payment history is one cell with a symbol for each month, such as "000120".
        """
        layout = self.layout
        date_format = self.options.date_format
        if len(self.given_ratings) > 1:
            if layout.date:
                raise ValueError("rating= lists columns that have no dates, so leave out date=.")
            per_year = steps_per_year(date_format)
            names = self.given_ratings
            note_order(self.table[names], per_year, self.notes)
            if per_year < 0:
                names = names[::-1]
        else:
            source = None if layout.date else self._find_payment_histories()
            if source is None:
                return False
            per_year = steps_per_year(date_format or "months")
            names = self._expand_payment_histories(source)
        layout.roles.pop("rating", None)
        layout.wide = {name: step / abs(per_year) for step, name in enumerate(names)}
        self._find_id()
        self._refuse_repeated_ids()
        return True

    def _find_payment_histories(self) -> str | None:
        """Return the one candidate for the rating that holds payment histories, or else None."""
        if self.given_ratings:
            names = self.given_ratings
            is_said = self.options.date_format in COUNTERS
        else:
            names = rating_candidates(self._rest) or list(self._rest.columns)
            names = [name for name in names if not has_id_name(name)]
            is_said = False
        names = [name for name in names if holds_payment_histories(self.table[name], named=is_said)]
        return names[0] if len(names) == 1 else None

    def _expand_payment_histories(self, source: str) -> list[str]:
        """Replace `source` with a column for each period, and return their names, oldest first."""
        steps = as_columns(self.table[source], self.options.date_format, self.notes)
        columns = {f"{source} {number}": step for number, step in enumerate(steps)}
        others = self.table.drop(columns=source)
        self.table = pd.concat([others, pd.DataFrame(columns)], axis=1)
        return list(columns)

    def _refuse_repeated_ids(self) -> None:
        """Refuse an id that has two rows, in a layout where each row is a whole history."""
        rows = self.table[self.layout.selected_rows(self.table, self.options.where)]
        if not self.layout.id:
            return
        is_repeat = rows.duplicated(self.layout.id).to_numpy()
        if is_repeat.any():
            raise RowError(
                f"{cite_rows(rows, is_repeat)}: this id has a whole history already. Keep one row "
                "for each with where=, or add a column to id=."
            )

    # A row for each move

    def _try_moves(self) -> bool:
        """Try rows with a from and a to rating: as pairs, or as the changes in histories."""
        layout = self.layout
        if "next_rating" in self._rest:
            self._read_as_standard_pairs()
            return True
        moves = None if self.given_ratings else Moves.find(self._rest)
        if moves is None:
            return False

        rest = self._rest.drop(columns=[moves.origin, moves.target])
        dates, bounds = self._dates_of_moves(rest)
        ids = layout.id
        if not ids:
            ids = self._ids_of_moves(rest.drop(columns=[*dates, *bounds], errors="ignore"), dates)

        has_start_and_end = len(bounds) == 2
        if ids and dates and not has_start_and_end:
            if len(rating_candidates(self._rest)) == 1:  # so the other column is just an extra
                return False
            if not (moves.named and self._is_periodic(moves, dates)):
                return self._try_changes(moves, ids, dates)
        if not moves.named:
            return False

        layout.id = ids
        layout.date = dates
        layout.moves = moves
        layout.roles["rating"] = moves.origin
        layout.roles["next_rating"] = moves.target
        if bounds:
            layout.roles["next_date"] = bounds[1]
        self._find_counts()
        return True

    def _dates_of_moves(self, rest: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Return the columns that make up the moves' date, and the columns that bound a move.

        The second list has the start columns and then the end columns. It is empty unless every
        candidate is named as a start or an end, and there are both.
        """
        given = self.layout.date
        candidates = given or date_candidates(rest, required=True)
        bounds = []
        if {side_of(name) for name in candidates} == {FROM_SIDE, TO_SIDE}:
            bounds = sorted(candidates, key=side_of)
        if given:
            return given, bounds
        if bounds:
            return bounds[:1], bounds
        if len(candidates) == 1:
            return with_month(candidates[0], rest), []
        return [], []

    def _ids_of_moves(self, rest: pd.DataFrame, dates: list[str]) -> list[str]:
        """Return the moves' id column in a list, which is empty if there is none.

        A column that is not named as an id must hold text, and seldom repeat a value on one date.
        That rules out groups such as sectors.
        """
        agency = self._agency_among(rest)
        rest = rest.drop(columns=agency, errors="ignore")
        if any(map(has_id_name, rest.columns)):
            return as_list(find_id(rest, required=True))
        is_text = [_holds_text(column) for _, column in rest.items()]
        ids = _id_if_clear(rest.loc[:, is_text])
        if not ids:
            return []
        first_rows = self.table[[*ids, *dates, *agency]].iloc[:_DUPLICATE_ROWS]
        return ids if first_rows.duplicated().mean() < _DUPLICATE_SHARE else []

    def _agency_among(self, rest: pd.DataFrame) -> list[str]:
        """Return the agency column, known or found in `rest`, as a list of one name or none."""
        return as_list(self.layout.roles.get("agency") or find_agency(rest))

    def _is_periodic(self, moves: Moves, dates: list[str]) -> bool:
        """Whether the rows are regular periods, and not a list of changes.

        The dates must be all the same or whole months apart, and the rating must often stay.
        """
        try:
            reader = DateReader(self.options.date_format, None, Notes())
            times = reader.read(date_column(self.table, dates))
        except ValueError:
            return False
        is_on_grid = times.nunique() == 1 or months_apart(times) is not None
        return is_on_grid and moves.staying_share(self.table) >= _STAYING_SHARE

    def _try_changes(self, moves: Moves, ids: list[str], dates: list[str]) -> bool:
        """Try the moves as histories of their new ratings.

        That fits if rows mostly start from the rating at which the issuer's previous row ended.
        """
        days = days_in(date_column(self.table, dates), self.options.date_format)
        if days is None:
            return False
        agency = self._agency_among(self._rest)
        keys = [coded(self.table[name]) for name in (*ids, *agency)]
        changes = moves.chained(self.table, Sample.of(keys, days))
        if changes is None:
            return False
        self.layout.id = ids
        self.layout.date = dates
        self.layout.roles["rating"] = changes.target
        self.notes.add(
            f"Each row is a change from {changes.origin!r} to {changes.target!r}, which was read "
            "as the rating. Histories start at their first row; issuers with none are missed, and "
            "if those are the steady ones, rates are too high."
        )
        return True

    def _read_as_standard_pairs(self) -> None:
        """Fill in the layout of pairs that have a column called next_rating."""
        layout = self.layout
        self._find_rating()
        for name in ("next_date", "next_rating"):
            if name in self.table:
                layout.roles[name] = name
        if not layout.date:
            layout.date = with_month(find_date(self._rest, required=True), self.table)
        if not layout.id:
            layout.id = self._ids_of_moves(self._rest, layout.date)
        if "rating" in layout.roles:
            self._find_counts()

    def _find_counts(self) -> None:
        """Look for a column that counts each pair's issuers, unless there are ids or weights."""
        layout = self.layout
        if layout.id or "weight" in layout.roles:
            return
        others = [name for name in self._rest.columns if name != "horizon"]
        origin = layout.roles["rating"]
        target = layout.roles["next_rating"]
        layout.counts = find_counts(self.table, origin, target, others)

    # A row for each rating or spell

    def _read_as_long(self) -> None:
        """Find the rating and date columns of a table with a row for each rating or spell."""
        layout = self.layout
        histories = self.options.histories
        self._find_rating()
        if "rating" in layout.roles:
            refuse_many_grades(self.table[layout.roles["rating"]])
        if layout.date:
            return
        if histories and self._try_spells_among_dates():
            return
        layout.date = with_month(find_date(self._rest, required=histories), self.table)

    def _try_spells_among_dates(self) -> bool:
        """Where several columns could be the date, try two of them as a spell's start and end."""
        layout = self.layout
        names = date_candidates(self._rest, required=True)
        if len(names) <= 1:
            return False
        self._find_agency_and_outlook()
        if not layout.id:
            layout.id = _id_if_clear(self._rest.drop(columns=names, errors="ignore"))
        return bool(layout.id) and self._try_spells(self.table[names], start=None)

    def _try_spells(self, candidates: pd.DataFrame, start: str | None) -> bool:
        """Try to find the start and end of spells among `candidates`. `start` may be known."""
        if "end_date" in self.layout.roles or "end_date" in self.table:
            return False
        spells = find_spells(candidates, self._keys, start, self.options.date_format)
        if spells is None:
            return False
        self.layout.date = [spells.start]
        self.layout.roles["end_date"] = spells.end
        self.notes.add(f"Each rating was taken to hold from {spells.start!r} until {spells.end!r}.")
        return True

    def _find_roles_beside_ids(self) -> None:
        """Find the roles that can be told only once the ids are known.

        They are a counter of periods in place of dates, an end date, and a rating column that is
        known only by being the last one left.
        """
        layout = self.layout
        if not layout.id:
            return
        if not layout.date:
            layout.date = as_list(find_counter(self._rest, self._keys))
        elif len(layout.date) == 1 and "next_rating" not in self.table:
            start = layout.date[0]
            self._try_spells(self.table[[start, *self._rest.columns]], start)
        if layout.date and "rating" not in layout.roles:
            self._assign("rating", last_resort_rating(self._rest, self.notes))

    def _refuse_groups_as_ids(self) -> None:
        """Refuse a guessed id column whose values behave as groups of issuers, such as sectors."""
        layout = self.layout
        if not could_be_groups(self.table[layout.id[0]]):
            return
        days = days_in(date_column(self.table, layout.date), self.options.date_format)
        if days is not None:
            refuse_groups(self._keys, days, self.table[layout.roles["rating"]])

    # Roles in any layout

    def _assign(self, role: str, name: str | None) -> None:
        """Give a role to a column, if one was found."""
        if name is not None:
            self.layout.roles[role] = name

    def _find_rating(self) -> None:
        if not self.given_ratings:
            self._assign("rating", find_rating(self._rest, self.options.scale))

    def _find_agency_and_outlook(self) -> None:
        if "agency" not in self.layout.roles:
            self._assign("agency", find_agency(self._rest))
        if "outlook" not in self.layout.roles:
            self._assign("outlook", find_outlook(self._rest))

    def _find_id(self) -> None:
        layout = self.layout
        if layout.id:
            return
        if layout.is_undated or layout.has_pairs:  # these can do without
            is_named_so = [has_id_name(name) for name in self._rest.columns]
            layout.id = as_list(find_id(self._rest.loc[:, is_named_so], required=False))
        else:
            layout.id = as_list(find_id(self._rest, required=self.options.histories))

    def _require_roles(self) -> None:
        """Raise an error if the layout lacks a role that it needs."""
        role = self._missing_role()
        if role is None:
            return
        if self.options.histories and not self.layout.date:
            refuse_numbered_columns(self.table)
        columns = listing(map(repr, self.table.columns), _COLUMNS_TO_LIST)
        raise ValueError(
            f"no column looks like the {role}; there are {columns}. Name it with {role}=. A "
            "transition table is read by read_matrix."
        )

    def _missing_role(self) -> str | None:
        """Return the first role that is needed and lacking, or None.

        Pairs and portfolios need only a rating.
        """
        layout = self.layout
        if not (layout.wide or "rating" in layout.roles):
            return "rating"
        if layout.has_pairs or not self.options.histories:
            return None
        if not (layout.wide or layout.date):
            return "date"
        if not (layout.id or layout.is_undated):
            return "id"
        return None


def _holds_text(column: pd.Series) -> bool:
    return column_numbers(column) is None and as_amounts(column) is None


def _id_if_clear(table: pd.DataFrame) -> list[str]:
    """Return the id column in a list, which is empty if no column or several could be the id."""
    try:
        return as_list(find_id(table, required=True))
    except ValueError:
        return []
