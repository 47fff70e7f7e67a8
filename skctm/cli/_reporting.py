"""Results to standard output or a file; notes and errors to standard error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click
import pandas as pd

from skctm._utils import collect_warnings
from skctm.io import as_csv, as_workbook, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The arguments that have an option of the same name.
_ARGUMENTS = (
    "id|date|rating|agency|end_date|where|date_format|ties|scale|sheet|encoding|table|sampling|freq"
    "|factor_method|method|end|header|exog_lag|issuer|asset_class|pd_floor|n_draws|lgd_std"
)
PICTURES = (".png", ".svg", ".pdf")
_QUOTED = "'[^']*'|\"[^\"]*\""


class Mistake(click.ClickException):
    """An error that the user can mend, shown as a message without a traceback."""

    exit_code = 2


def refuse(condition: object, message: str) -> None:
    """Stop with a message, if a condition holds."""
    if condition:
        raise Mistake(message)


def tell(message: str) -> None:
    """Print to standard error, which keeps a message out of the results."""
    click.echo(message, err=True)


def in_flags(message: object) -> str:
    """Rewrite a library message so that it names command-line options, not Python arguments."""
    text = _scales_in_flags(str(message))
    text = _without_python_advice(text)
    text = _lists_in_flags(text)
    # Options have no commas between them.
    text = re.sub(r"""(?<=['"]), (?=(date_format|end_date)=)""", " ", text)
    text = re.sub(rf'(?<!")\b({_ARGUMENTS})=', _as_flag, text)
    text = re.sub(r"n_obs( to fit_matrix)?", "--n-obs", text)
    # An option that is named without a value needs no space for one.
    return re.sub(r"(--[a-z-]+) (?=[., ]|$)", r"\1", text)


def _scales_in_flags(text: str) -> str:
    """Rewrite advice to build a `RatingScale` as --scale, --exit, --vanished or --cures."""
    text = text.replace("scale=RatingScale([...])", "--scale BEST,...,DEFAULT")
    text = re.sub(r"(scale=)?RatingScale\(\S+, exits=\[(.*?)\]\)", r"--exit \2", text)
    text = text.replace("--exit ...", "--exit")
    text = text.replace('RatingScale(..., vanished="Prepaid")', "--vanished Prepaid")
    return text.replace("scale=RatingScale([...], cures=True)", "--cures")


def _without_python_advice(text: str) -> str:
    """Remove mentions of Python functions that a user of the command cannot call."""
    text = text.replace("fit_default_curves", "--default-curves")
    text = text.replace(" in read_panel or RatingEncoder", "")
    return re.sub(r" read_matrices gives them all, by \w+\.", "", text)


def _lists_in_flags(text: str) -> str:
    """Rewrite a list or dict argument as a repeated option: id=['a', 'b'] as --id 'a' --id 'b'."""
    text = text.replace("rating=[...],", "--rating OLDEST ... --rating NEWEST")
    text = re.sub(r"\b(id|rating)=\[(['\"].*?['\"])\]", _as_repeated_flags, text)
    return re.sub(r"\bwhere=\{(['\"].*?['\"]): (.*?)\}", _as_where_flags, text)


def _as_flag(match: re.Match[str]) -> str:
    """Rewrite a matched argument such as date_format= as the option --date-format."""
    option = match[1].replace("_", "-")
    return f"--{option} "


def _as_repeated_flags(match: re.Match[str]) -> str:
    option, names = match.groups()
    return " ".join(f"--{option} {name}" for name in re.findall(_QUOTED, names))


def _as_where_flags(match: re.Match[str]) -> str:
    """Rewrite a matched where={column: values} as one --where option for each value."""
    quoted_column, quoted_values = match.groups()
    column = quoted_column[1:-1]
    values = [quoted[1:-1] for quoted in re.findall(_QUOTED, quoted_values)]
    return " ".join(f'--where "{column}={value}"' for value in values)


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
    notes = [in_flags(warning.message) for warning in caught]
    for note in dict.fromkeys(notes):
        tell(f"Note: {note}")


def check_output(
    out: Path | None, suffixes: tuple[str, ...], *inputs: Path | None, flag: str = "--out"
) -> None:
    """Refuse an output path with the wrong suffix, or that is one of the `inputs`.

    `flag` is the option that gave the path, for the message.
    """
    if out is None:
        return
    if out.suffix.lower() not in suffixes:
        raise Mistake(f"{flag} must end in {' or '.join(suffixes)}, not {out.name!r}.")
    if out.exists() and any(path is not None and out.samefile(path) for path in inputs):
        raise Mistake(f"{flag} would overwrite the input {out.name}. Choose another name.")


def write_tables(out: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Write a workbook of all the tables, or a CSV file of the first."""
    if out.suffix.lower() == ".xlsx":
        contents = as_workbook(tables)
    else:
        first = next(iter(tables.values()))
        contents = as_csv(first).encode()
    write_atomically(out, contents)
    tell(f"Wrote {out}")


def write_plot(out: Path, ax: "Axes") -> None:
    """Write the figure of `ax` to a file, in the format that the file's suffix names."""
    figure = cast("Figure", ax.figure)
    picture = BytesIO()
    figure.savefig(picture, format=out.suffix.removeprefix(".").lower())
    write_atomically(out, picture.getvalue())
    tell(f"Wrote {out}")
