"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import click

from skctm._choices import SAMPLINGS, TIES

_Command: TypeAlias = Callable[..., None]

MODELS = ("cohort", "generator", "shrunk", "tdst", "time-varying", "covariate", "one-factor")
METHODS = ("mle", "jlt", "diagonal", "weighted", "quasi", "l1", "exact")
YEARS = click.FloatRange(0, min_open=True)
sampling_option = click.option(
    "--sampling",
    type=click.Choice(SAMPLINGS),
    default="auto",
    help="Every change is dated (events), only defaults and exits are (reviews), or none is.",
)
freq_option = click.option(
    "--freq",
    default="YE",
    help="The period of cohorts, factors and backtests: YE, QE, ME, 6ME, 3YE …",
)
covariate_option = click.option(
    "--covariate",
    multiple=True,
    metavar="COLUMN",
    help="For the covariate model; may be repeated. By default the outlook and last move.",
)
FILE = click.Path(exists=True, path_type=Path)
OUT = click.Path(dir_okay=False, path_type=Path)

_READER_OPTIONS: dict[str, dict[str, Any]] = {
    "scale": {
        "help": "letter, notch, notch18, full, or your own states with default last: A,B,C,D."
    },
    "exit": {
        "multiple": True,
        "metavar": "STATE",
        "help": "A state in which loans end without default, such as Prepaid. May be repeated.",
    },
    "vanished": {"metavar": "STATE", "help": "The exit of histories that simply stop."},
    "cures": {"is_flag": True, "help": "Let issuers leave default."},
    "id": {"multiple": True, "metavar": "COLUMN", "help": "The issuers' column. May be repeated."},
    "date": {"metavar": "COLUMN", "help": "The dates' column."},
    "rating": {
        "multiple": True,
        "metavar": "COLUMN",
        "help": "The ratings' column. For columns without dates, repeat it, oldest first.",
    },
    "agency": {"metavar": "COLUMN", "help": "The column that says whose rating a row is."},
    "end-date": {"metavar": "COLUMN", "help": "The column of dates on which spells end."},
    "weight": {"metavar": "COLUMN", "help": "The number of issuers that each row stands for."},
    "where": {
        "multiple": True,
        "metavar": "COLUMN=VALUE",
        "help": "Keep only these rows. May be repeated.",
    },
    "date-format": {
        "help": "How dates are written, such as %d/%m/%Y; or excel, stata, sas, months, quarters."
    },
    "ties": {
        "type": click.Choice(TIES),
        "default": "worst",
        "help": "Which rating of one date stands.",
    },
    "header": {"metavar": "NAMES", "help": "For a file without one: none, or names as in a,b,c."},
    "sheet": {"help": "The workbook's sheet: its name, or its number from 0."},
    "table": {"help": "Which of several matrices: its number from 0, or words from its title."},
    "encoding": {"help": "The encoding of a text file that is not Unicode."},
}


def reader_options(
    *, without: tuple[str, ...] = (), only: tuple[str, ...] = ()
) -> Callable[[_Command], _Command]:
    """Return a decorator that adds the options for reading a file to a command.

    It adds those named in `only`, or by default all, except any named in `without`.
    """
    names = [name for name in only or _READER_OPTIONS if name not in without]

    def decorate(command: _Command) -> _Command:
        for name in reversed(names):  # the help lists the last to be added first
            add_option = click.option(f"--{name}", **_READER_OPTIONS[name])
            command = add_option(command)
        return command

    return decorate
