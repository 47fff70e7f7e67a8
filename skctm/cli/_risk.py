"""What the capital and risk commands do."""

from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm.cli._book import Book
from skctm.cli._reporting import PICTURES, check_output, refuse, reporting, write_plot, write_tables
from skctm.io import load_model, read_table_file
from skctm.plotting import plot_loss_distribution
from skctm.risk import irb_capital, loss_distribution, sector_name, with_standard_names

_SHOWN_COLUMNS = ("id", "rating", "exposure", "lgd")  # beside each loan's result
_OF_CAPITAL = ("asset_class", "pd_floor", "lgd_floor")
_OF_RISK = ("level", "n_draws", "horizon", "issuer", "sector", "lgd_std", "df")


def capital(file: Path, model_file: Path | None, out: Path | None, **options: Any) -> None:
    """Work out a portfolio's regulatory capital."""
    check_output(out, (".csv", ".xlsx"), file, model_file)
    settings = {name: _number_or_text(options.pop(name)) for name in _OF_CAPITAL}
    with reporting():
        model = None if model_file is None else load_model(model_file)
        if model is None:
            refuse(options["where"] or options["sheet"], "--where and --sheet need a --model here.")
            loans = with_standard_names(read_table_file(file, "lgd", options["encoding"]))
        else:
            loans = Book.read(model, file, options).loans
        result = irb_capital(loans, model=model, **settings)
        totals = pd.concat([loans["exposure"], result[["rwa", "capital"]]], axis=1).sum()
        if out is not None:
            write_tables(out, {"loans": _beside(loans, result), "totals": totals.to_frame().T})
        click.echo(totals.to_string(float_format="{:,.2f}".format))


def risk(
    model_file: Path,
    file: Path,
    correlation: str,
    sector_correlation: str | None,
    scenario: Path | None,
    seed: int,
    out: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Simulate a portfolio's loss."""
    between = _number_or_text(sector_correlation)
    matrix_file = Path(between) if isinstance(between, str) else None
    refuse(matrix_file and not matrix_file.exists(), f"--sector-correlation: no file {between!r}.")
    inputs = [model_file, file, scenario, matrix_file]
    check_output(out, (".csv", ".xlsx"), *inputs)
    check_output(plot, PICTURES, *inputs, flag="--plot")
    settings = {name: options.pop(name) for name in _OF_RISK}
    issuer = settings["issuer"]
    if issuer is not None and options["id"] in ((), (issuer,)):  # the reader renames that column
        options["id"] = (issuer,)
        settings["issuer"] = "id"

    with reporting():
        book = Book.read(load_model(model_file), file, options)
        if matrix_file is not None:
            between = _sector_table(matrix_file, book, settings["sector"])
        result = loss_distribution(
            book.model,
            book.loans,
            correlation=_number_or_text(correlation),
            sector_correlation=between,
            scenario=book.scenario(scenario),
            random_state=seed,
            **settings,
        )
        if out is not None:
            measures = {
                "level": result.level,
                "mean": result.mean,
                "standard deviation": result.standard_deviation,
                "value at risk": result.value_at_risk(),
                "expected shortfall": result.expected_shortfall(),
            }
            by_loan = _beside(book.loans, result.contributions)
            write_tables(out, {"loans": by_loan, "measures": pd.DataFrame([measures])})
        if plot is not None:
            write_plot(plot, plot_loss_distribution(result))
        click.echo(result)


def _sector_table(file: Path, book: Book, sector: str | None) -> pd.DataFrame:
    """Read a table of sector × sector, whose first column names the rows."""
    refuse(sector not in book.loans.columns, "Name the portfolio's column of sectors in --sector.")
    table = read_table_file(file, sector_name(book.loans[sector].iloc[0]), book.encoding)
    return table.set_index(table.columns[0])


def _number_or_text(text: str | None) -> Any:
    """Read an option that is a number, or else the name of a column or a file."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _beside(loans: pd.DataFrame, result: pd.DataFrame | pd.Series) -> pd.DataFrame:
    shown = [name for name in loans.columns if str(name).lower() in _SHOWN_COLUMNS]
    return pd.concat([loans[shown], result], axis=1)
