"""Reading a file as the options say."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from skctm.cli._reporting import Mistake, refuse
from skctm.io import PanelOptions, Tables, panel_from, panel_or_tables, read_book, reading
from skctm.preprocessing import SpooledPanel
from skctm.scale import RatingScale, key_of, names_an_exit, rank_of


@dataclass(frozen=True)
class Reader:
    """The values of the readers' options."""

    scale: Any = None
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
    def states(self) -> Any:
        """The scale, as the estimators take it."""
        listed = isinstance(self.scale, str) and "," in self.scale
        if not (listed or self.exit or self.vanished or self.cures):
            return self.scale or "auto"
        if self.scale in (None, "auto"):
            raise Mistake(
                "--exit, --vanished and --cures need --scale: letter, notch or your own states."
            )
        if not listed:
            return RatingScale(
                self.scale, exits=self.exit, cures=self.cures, vanished=self.vanished
            )
        states = [state.strip() for state in self.scale.split(",")]
        exits = list(dict.fromkeys([*self.exit, *filter(names_an_exit, states)]))
        states = [state for state in states if state not in exits]
        # A list of agency symbols may leave out its default state.
        agency = all(rank_of(key_of(state)) is not None for state in states)
        return RatingScale(
            states,
            "D" if agency else states[-1],
            exits=exits,
            cures=self.cures,
            vanished=self.vanished,
        )

    def panel_options(self) -> PanelOptions:
        """The same options, as the reader of histories takes them."""
        where: dict[str, list[str]] = {}
        for term in self.where:
            name, sign, value = term.partition("=")
            if not sign:
                raise Mistake(f'--where needs COLUMN=VALUE, such as "Agency=S&P", not {term!r}.')
            where.setdefault(name.strip(), []).append(value)
        scale = None if self.states == "auto" else self.states
        columns = (self.id or None, self.date, self.rating or None)
        more = (self.agency, self.end_date, self.weight)
        return PanelOptions(
            *columns, where, self.date_format, self.ties, scale, *more, header=self._header
        )

    @property
    def _header(self) -> str | bool | list[str]:
        if self.header in (None, "auto"):
            return "auto"
        if self.header == "none":
            return False
        return [name.strip() for name in self.header.split(",")]

    def panel(self, file: Path, *, histories: bool = True, every_row: bool = False) -> pd.DataFrame:
        """Read histories or, if those are not needed, a portfolio."""
        options = replace(self.panel_options(), histories=histories, every_row=every_row)
        with reading(file) as notes:
            return panel_from(
                read_book(file, self.encoding, notes).only(self.sheet), options, notes
            )

    def matrix(self, file: Path) -> pd.DataFrame:
        """Read one matrix."""
        table = int(self.table) if self.table and self.table.isdecimal() else self.table
        with reading(file) as notes:
            book = read_book(file, self.encoding, notes).only(self.sheet)
            return Tables.find(book, self.states, notes, by_period=bool(self.table)).one(
                table, notes
            )

    def either(self, file: Path) -> pd.DataFrame | dict[Any, pd.DataFrame]:
        """Read a panel, or a dict of tables by period. One table alone has the key None."""
        columns = (self.id, self.date, self.rating, self.agency, self.end_date, self.weight)
        for_panel = any(columns) or self.where or self.date_format or self.header
        if self.table is not None:
            refuse(for_panel, "--table picks a matrix, so the options for histories cannot apply.")
            return {None: self.matrix(file)}
        if for_panel:
            return self.panel(file)
        with reading(file) as notes:
            book = read_book(file, self.encoding, notes).only(self.sheet)
            found = panel_or_tables(book, self.panel_options(), notes)
            if not isinstance(found, Tables):
                return found
            return found.all(notes) if found.are_by_period else {None: found.one(None, notes)}


def as_date(text: str | None, panel: Any) -> Any:
    """A date option, as a number if the file's dates are numbers of years."""
    panel = panel.kinds if isinstance(panel, SpooledPanel) else panel
    numeric = (
        isinstance(panel, pd.DataFrame) and "date" in panel and panel["date"].dtype.kind == "f"
    )
    return float(text) if text and numeric and text != "last" else text
