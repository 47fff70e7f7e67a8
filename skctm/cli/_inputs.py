"""Reading a file as the command's options say.

A *panel* is a table of rating histories, or of pairs of a rating and the next. A *table* in
`TablesByPeriod` is a transition matrix, of counts or rates.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from skctm.cli._reporting import Mistake, refuse
from skctm.io import PanelOptions, Tables, panel_from, panel_or_tables, read_book, reading
from skctm.preprocessing import SpooledPanel, pairs_of_tables
from skctm.scale import RatingScale, ScaleLike, key_of, names_an_exit, rank_of

# Transition tables by period. A single table without a period has the key None.
TablesByPeriod: TypeAlias = dict[Any, pd.DataFrame]


@dataclass(frozen=True)
class Reader:
    """The values of the command's options for reading a file, with methods that read by them."""

    scale: str | RatingScale | None = None
    exit: tuple[str, ...] = ()
    vanished: str | None = None
    cures: bool = False
    id: tuple[str, ...] = ()
    date: str | None = None
    rating: tuple[str, ...] = ()
    agency: str | None = None
    end_date: str | None = None
    weight: str | None = None
    where: tuple[str, ...] = ()
    date_format: str | None = None
    ties: str = "worst"
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    header: str | None = None

    @property
    def states(self) -> ScaleLike:
        """The scale from --scale, --exit, --vanished and --cures, as the estimators take it."""
        if isinstance(self.scale, str) and "," in self.scale:
            return self._scale_of(_split_at_commas(self.scale))
        if not self.describes_endings:
            return self.scale or "auto"
        if not isinstance(self.scale, str) or self.scale == "auto":
            raise Mistake(
                "--exit, --vanished and --cures need --scale: letter, notch or your own states."
            )
        return RatingScale(self.scale, exits=self.exit, cures=self.cures, vanished=self.vanished)

    @property
    def describes_endings(self) -> bool:
        """Whether --exit, --vanished or --cures was given."""
        return bool(self.exit or self.vanished or self.cures)

    def _scale_of(self, listed: list[str]) -> RatingScale:
        """The scale of the states that --scale lists, of which some may be exits."""
        listed_exits = [state for state in listed if names_an_exit(state)]
        exits = list(dict.fromkeys([*self.exit, *listed_exits]))
        states = [state for state in listed if state not in exits]
        # A list of agency symbols may leave out its default state.
        lacks_default = all(rank_of(key_of(state)) is not None for state in states)
        default = "D" if lacks_default else states[-1]
        return RatingScale(states, default, exits=exits, cures=self.cures, vanished=self.vanished)

    def panel_options(self) -> PanelOptions:
        """The same options, as the reader of histories takes them."""
        where = self._where()
        scale = self.states
        return PanelOptions(
            id=self.id or None,
            date=self.date,
            rating=self.rating or None,
            where=where,
            date_format=self.date_format,
            ties=self.ties,
            scale=None if scale == "auto" else scale,
            agency=self.agency,
            end_date=self.end_date,
            weight=self.weight,
            header=self._header(),
        )

    def _where(self) -> dict[str, list[str]]:
        """The values to keep in each column."""
        where: dict[str, list[str]] = {}
        for term in self.where:
            name, equals, value = term.partition("=")
            if not equals:
                raise Mistake(f'--where needs COLUMN=VALUE, such as "Agency=S&P", not {term!r}.')
            where.setdefault(name.strip(), []).append(value)
        return where

    def _header(self) -> str | bool | list[str]:
        """Translate --header into the `header` argument of `read_panel`."""
        if self.header in (None, "auto"):
            return "auto"
        if self.header == "none":
            return False
        return _split_at_commas(self.header)

    def panel(self, file: Path, *, histories: bool = True, every_row: bool = False) -> pd.DataFrame:
        """Read a file as a panel.

        Unless `histories` are required, it may be a portfolio without ids or dates. With
        `every_row`, rows that share an id and a date are all kept, as separate loans.
        """
        options = replace(self.panel_options(), histories=histories, every_row=every_row)
        with reading(file) as notes:
            book = read_book(file, self.encoding, notes).only(self.sheet)
            return panel_from(book, options, notes)

    def histories(self, file: Path, freq: str) -> pd.DataFrame:
        """Read a panel, or tables of counts by period as the pairs that they count."""
        contents = self.either(file)
        if isinstance(contents, pd.DataFrame):
            return contents
        refuse(None in contents, "One table has no periods. Give histories, or a table a year.")
        return pairs_of_tables(contents, self.states, freq)

    def matrix(self, file: Path) -> pd.DataFrame:
        """Read one matrix."""
        with reading(file) as notes:
            book = read_book(file, self.encoding, notes).only(self.sheet)
            tables = Tables.find(book, self.states, notes, by_period=bool(self.table))
            return tables.one(number_or_text(self.table), notes)

    def either(self, file: Path) -> pd.DataFrame | TablesByPeriod:
        """Read a panel or a dict of transition tables, whichever the options or the file show."""
        columns = (self.id, self.date, self.rating, self.agency, self.end_date, self.weight)
        is_panel = any(columns) or self.where or self.date_format or self.header
        if self.table is not None:
            refuse(is_panel, "--table picks a matrix, so the options for histories cannot apply.")
            return {None: self.matrix(file)}
        if is_panel:
            return self.panel(file)
        with reading(file) as notes:
            book = read_book(file, self.encoding, notes).only(self.sheet)
            contents = panel_or_tables(book, self.panel_options(), notes)
            if not isinstance(contents, Tables):
                return contents
            if contents.are_by_period:
                return contents.all(notes)
            return {None: contents.one(None, notes)}


def _split_at_commas(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def number_or_text(text: str | None) -> int | str | None:
    """Return an option as an int if it is all digits, such as a year, or else unchanged."""
    if text and text.isdecimal():
        return int(text)
    return text


def as_date(text: str | None, panel: pd.DataFrame | SpooledPanel) -> str | float | None:
    """Return a date option unchanged, or as a float if the panel's dates are numbers of years."""
    if not text or text == "last":
        return text
    rows = panel.kinds if isinstance(panel, SpooledPanel) else panel
    if "date" in rows and rows["date"].dtype.kind == "f":
        return float(text)
    return text


def has_several_dates(rows: pd.DataFrame) -> bool:
    """Whether any id has rows on different dates."""
    n_dates = rows.groupby("id")["date"].nunique()
    return bool(n_dates.max() > 1)
