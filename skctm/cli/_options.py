"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import click

from skctm._choices import SAMPLINGS, TIES

_Command: TypeAlias = Callable[..., None]

MODELS = (
    "cohort",
    "generator",
    "shrunk",
    "tdst",
    "time-varying",
    "covariate",
    "one-factor",
    "regression",
    "regime",
)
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
    help="The period of cohorts, factors and backtests: YE, QE, ME, 6ME, 3YE … By default YE, "
    "but a regression is fitted on the data's own.",
)
covariate_option = click.option(
    "--covariate",
    multiple=True,
    metavar="COLUMN",
    help="May be repeated. For the covariate model, by default the outlook and last move.",
)
reversion_option = click.option(
    "--reversion",
    type=click.FloatRange(0),
    nargs=2,
    metavar="YEARS YEARS",
    help="The years on a scenario, and then the years of return to the long run.",
)
FILE = click.Path(exists=True, path_type=Path)
OUT = click.Path(dir_okay=False, path_type=Path)

_FEATURE_OPTIONS: dict[str, dict[str, Any]] = {
    "spline": {
        "multiple": True,
        "metavar": "COLUMN",
        "help": "For a regression, a covariate or series with a curved effect. May be repeated.",
    },
    "clock": {
        "multiple": True,
        "metavar": "COLUMN=SPEED",
        "help": "For a regression, a change per year, such as age=12. By default they are found.",
    },
    "exog": {"type": FILE, "help": "Macro series, with a row for each period."},
    "series": {
        "multiple": True,
        "metavar": "COLUMN",
        "help": "The columns of --exog to use. May be repeated. By default all.",
    },
    "exog-lag": {"type": click.IntRange(0), "help": "The periods after which a macro value acts."},
}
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


def feature_options(command: _Command) -> _Command:
    """Add the options for splines, clocks and macro series to a command."""
    for name, settings in reversed(_FEATURE_OPTIONS.items()):
        command = click.option(f"--{name}", **settings)(command)
    return command


def portfolio_options(command: _Command) -> _Command:
    """Add the options for reading a portfolio to a command."""
    names = ("id", "date", "rating", "where", "date-format", "sheet", "encoding")
    return reader_options(only=names)(command)


def instalment_option(default: str) -> Callable[[_Command], _Command]:
    """Return a decorator that adds --freq to a command about loans."""
    return click.option(
        "--freq",
        type=click.Choice(["YE", "6ME", "QE", "ME"]),
        default=default,
        help=f"A period, and so how often instalments fall. By default {default}.",
    )
