"""The options that say how to read a file, and the reading itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm.cli._reporting import Mistake
from skctm.io import (
    PanelOptions,
    find_header,
    find_tables,
    first_readable,
    matrix_from,
    read_sheets,
    reading,
)
from skctm.preprocessing import TIES
from skctm.scale import RatingScale, key_of, names_an_exit, rank_of

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OUT = click.Path(dir_okay=False, path_type=Path)

_OPTIONS = {
    "scale": {
        "help": "letter, notch, notch18, full, or your own states with default last: A,B,C,D."
    },
    "exit": {
        "multiple": True,
        "metavar": "STATE",
        "help": "A state in which loans end without default, such as Prepaid. May be repeated.",
    },
    "cures": {"is_flag": True, "help": "Let issuers leave default."},
    "id": {"multiple": True, "metavar": "COLUMN", "help": "The issuers' column. May be repeated."},
    "date": {"metavar": "COLUMN", "help": "The dates' column."},
    "rating": {"metavar": "COLUMN", "help": "The ratings' column."},
    "where": {
        "multiple": True,
        "metavar": "COLUMN=VALUE",
        "help": "Keep only these rows. May be repeated.",
    },
    "date-format": {"help": "How dates are written, such as %d/%m/%Y."},
    "ties": {
        "type": click.Choice(TIES),
        "default": "worst",
        "help": "Which rating of one date stands.",
    },
    "sheet": {"help": "The workbook's sheet that holds the histories."},
    "table": {"help": "Which of several matrices: its number from 0, or words from its title."},
    "encoding": {"help": "The encoding of a text file that is not Unicode."},
}


def reader_options(
    *, without: tuple[str, ...] = (), only: tuple[str, ...] = ()
) -> Callable[[Any], Any]:
    """Add the readers' options to a command."""

    def decorate(command: Any) -> Any:
        for name in reversed(only or tuple(_OPTIONS)):
            settings: Any = _OPTIONS[name]
            if name not in without:
                command = click.option(f"--{name}", **settings)(command)
        return command

    return decorate


@dataclass(frozen=True)
class Reader:
    """The values of those options."""

    scale: Any = None
    exit: tuple[str, ...] = ()
    cures: bool = False
    id: tuple[str, ...] = ()
    date: str | None = None
    rating: str | None = None
    where: tuple[str, ...] = ()
    date_format: str | None = None
    ties: str = "worst"
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None

    @property
    def states(self) -> Any:
        """The scale, as the estimators take it."""
        listed = isinstance(self.scale, str) and "," in self.scale
        if not (listed or self.exit or self.cures):
            return self.scale or "auto"
        if self.scale in (None, "auto"):
            raise Mistake("--exit and --cures need --scale: letter, notch or your own states.")
        if not listed:
            return RatingScale(self.scale, exits=self.exit, cures=self.cures)
        states = [state.strip() for state in self.scale.split(",")]
        exits = list(dict.fromkeys([*self.exit, *filter(names_an_exit, states)]))
        states = [state for state in states if state not in exits]
        # A list of agency symbols may leave out its default state.
        agency = all(rank_of(key_of(state)) is not None for state in states)
        return RatingScale(states, "D" if agency else states[-1], exits=exits, cures=self.cures)

    def panel_options(self) -> PanelOptions:
        """The same options, as the reader of histories takes them."""
        where: dict[str, list[str]] = {}
        for term in self.where:
            name, sign, value = term.partition("=")
            if not sign:
                raise Mistake(f'--where needs COLUMN=VALUE, such as "Agency=S&P", not {term!r}.')
            where.setdefault(name.strip(), []).append(value)
        scale = None if self.states == "auto" else self.states
        return PanelOptions(
            self.id or None, self.date, self.rating, where, self.date_format, self.ties, scale
        )

    def panel(self, file: Path, *, histories: bool = True) -> pd.DataFrame:
        """Read histories or, if those are not needed, a portfolio."""
        options = replace(self.panel_options(), histories=histories)
        with reading(file) as notes:
            return first_readable(
                read_sheets(file, self.encoding, notes), self.sheet, options.read, notes
            )

    def either(self, file: Path, *, matrix: bool = False) -> tuple[pd.DataFrame, bool]:
        """Read a panel or a matrix, and say whether it is a matrix."""
        with reading(file) as notes:
            sheets = read_sheets(file, self.encoding, notes)
            for_panel = (
                self.id or self.date or self.rating or self.where or self.date_format or self.sheet
            )
            if not matrix and self.table is None and (for_panel or not _hold_a_matrix(sheets)):
                return first_readable(sheets, self.sheet, self.panel_options().read, notes), False
            if for_panel:
                raise Mistake("--table picks a matrix, so the options for histories cannot apply.")
            table = int(self.table) if self.table and self.table.isdecimal() else self.table
            return matrix_from(sheets, table, self.states, notes), True


def _hold_a_matrix(sheets: dict[str, pd.DataFrame]) -> bool:
    tops = {name: sheet.head(500) for name, sheet in sheets.items()}
    tables = [table for name, sheet in tops.items() for table in find_tables(sheet, name)]
    dated = any(find_header(sheet, [])[1] for sheet in tops.values())
    return any(table.is_labelled for table in tables) or (bool(tables) and not dated)
