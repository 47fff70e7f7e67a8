"""Results to standard output or a file; notes and errors to standard error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm._utils import collect_warnings
from skctm.io import as_csv, as_workbook, write_atomically

_ARGUMENTS = (
    "id|date|rating|agency|end_date|where|date_format|ties|scale|sheet|encoding|table|sampling|freq"
    "|factor_method|method|end|header"
)
_QUOTED = "'[^']*'|\"[^\"]*\""


class Mistake(click.ClickException):
    """Something that the user can mend."""

    exit_code = 2


def refuse(condition: object, message: str) -> None:
    """Stop with a message, if a condition holds."""
    if condition:
        raise Mistake(message)


def in_flags(message: object) -> str:
    """Name the options of the command, where a message names Python's arguments."""
    text = str(message).replace("scale=RatingScale([...])", "--scale BEST,...,DEFAULT")
    text = re.sub(r"(scale=)?RatingScale\(\S+, exits=\[(.*?)\]\)", r"--exit \2", text)
    text = text.replace('RatingScale(..., vanished="Prepaid")', "--vanished Prepaid")
    text = text.replace("scale=RatingScale([...], cures=True)", "--cures")
    text = text.replace(" in read_panel or RatingEncoder", "")
    text = re.sub(r" read_matrices gives them all, by \w+\.", "", text)
    text = text.replace("rating=[...],", "--rating OLDEST ... --rating NEWEST")
    text = re.sub(r"\b(id|rating)=\[(['\"].*?['\"])\]", _repeated, text)
    text = re.sub(r"\bwhere=\{(['\"].*?['\"]): (.*?)\}", _filters, text)
    text = re.sub(r"""(?<=['"]), (?=(date_format|end_date)=)""", " ", text)
    text = re.sub(
        rf'(?<!")\b({_ARGUMENTS})=', lambda found: f"--{found[1].replace('_', '-')} ", text
    )
    return re.sub(
        r"(--[a-z-]+) (?=[., ]|$)", r"\1", re.sub(r"n_obs( to fit_matrix)?", "--n-obs", text)
    )


def _repeated(found: re.Match[str]) -> str:
    return " ".join(f"--{found[1]} {name}" for name in re.findall(_QUOTED, found[2]))


def _filters(found: re.Match[str]) -> str:
    values = re.findall(_QUOTED, found[2])
    return " ".join(f'--where "{found[1][1:-1]}={value[1:-1]}"' for value in values)


@contextmanager
def reporting() -> Iterator[None]:
    """Print each distinct warning as a note, and turn bad input into one message."""
    with collect_warnings(UserWarning) as caught:
        try:
            yield
        except BrokenPipeError:  # the reader of the output has seen enough
            raise
        except (ValueError, OSError, ImportError) as error:
            raise Mistake(in_flags(error)) from None
    for note in dict.fromkeys(in_flags(warning.message) for warning in caught):
        click.echo(f"Note: {note}", err=True)


def check_output(
    out: Path | None, suffixes: tuple[str, ...], *inputs: Path | None, flag: str = "--out"
) -> None:
    """Refuse a bad destination before any work is done."""
    if out is None:
        return
    if out.suffix.lower() not in suffixes:
        raise Mistake(f"{flag} must end in {' or '.join(suffixes)}, not {out.name!r}.")
    if out.exists() and any(path is not None and out.samefile(path) for path in inputs):
        raise Mistake(f"{flag} would overwrite the input {out.name}. Choose another name.")


def write_tables(out: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Write a workbook of all the tables, or a CSV file of the first."""
    is_workbook = out.suffix.lower() == ".xlsx"
    write_atomically(
        out, as_workbook(tables) if is_workbook else as_csv(next(iter(tables.values()))).encode()
    )
    click.echo(f"Wrote {out}", err=True)


def write_plot(out: Path, ax: Any) -> None:
    """Write a picture, in the format of its name."""
    ax.figure.savefig(file := BytesIO(), format=out.suffix[1:].lower())
    write_atomically(out, file.getvalue())
    click.echo(f"Wrote {out}", err=True)
