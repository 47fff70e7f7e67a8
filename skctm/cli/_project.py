"""What the project command does."""

from pathlib import Path
from typing import Any

import click

from skctm import risk
from skctm.cli._book import Book
from skctm.cli._reporting import PICTURES, check_output, reporting, write_plot, write_tables
from skctm.io import load_model
from skctm.plotting import plot_projection

_SETTINGS = ("years", "freq", "renew", "reversion", "relative", "absolute", "low_risk")


def project(
    model_file: Path,
    file: Path,
    scenario: Path | None,
    out: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Work out where a portfolio goes."""
    check_output(out, (".csv", ".xlsx"), model_file, file, scenario)
    check_output(plot, PICTURES, model_file, file, scenario, flag="--plot")
    settings = {name: options.pop(name) for name in _SETTINGS}
    with reporting():
        book = Book.read(load_model(model_file), file, options)
        result = risk.project(book.model, book.loans, scenario=book.scenario(scenario), **settings)
        if out is not None:
            tables = {
                "projection": result.to_frame(),
                "exposure": result.exposure,
                "provision": result.provision_by_stage.add_prefix("stage "),
            }
            write_tables(out, {name: table.reset_index() for name, table in tables.items()})
        if plot is not None:
            write_plot(plot, plot_projection(result))
        click.echo(result)
