"""What the loss command does."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from skctm.cli._book import Book
from skctm.cli._reporting import (
    PICTURES,
    Mistake,
    check_output,
    refuse,
    reporting,
    write_plot,
    write_tables,
)
from skctm.io import load_model
from skctm.plotting import plot_change, plot_loss
from skctm.risk import ExpectedLoss, expected_credit_loss, explain_change

_STAGE_NAMES = {stage: f"stage {stage}" for stage in (1, 2, 3)}
_SHOWN_COLUMNS = ("id", "rating", "exposure", "lgd", "maturity")  # beside each loan's loss


class _Scenario(NamedTuple):
    """What one --scenario says. Without a file, it is the model's own forecast."""

    name: str
    file: Path | None
    weight: float | None


def loss(
    model_file: Path,
    file: Path,
    scenario: tuple[str, ...],
    freq: str,
    reversion: tuple[float, float] | None,
    lgd: tuple[str, ...],
    before: Path | None,
    before_model: Path | None,
    before_scenario: tuple[str, ...],
    out: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Work out a portfolio's expected loss, and perhaps why it has changed."""
    scenarios = _parse_scenarios(scenario)
    old_scenarios = _parse_scenarios(before_scenario) or scenarios
    lgds = _parse_lgds(lgd)
    refuse(before is None and (before_model or before_scenario), "Name the last book in --before.")
    scenario_files = [each.file for each in scenarios + old_scenarios]
    inputs = [model_file, file, before, before_model, *scenario_files]
    check_output(out, (".csv", ".xlsx"), *inputs)
    check_output(plot, PICTURES, *inputs, flag="--plot")

    def loss_of(book: Book, scenarios: list[_Scenario], lgds: dict[str, str]) -> ExpectedLoss:
        loans = book.loans if before is None else book.by_id()
        arguments = _scenario_arguments(scenarios, book)
        return expected_credit_loss(
            book.model, loans, freq=freq, reversion=reversion, lgd=lgds, **arguments
        )

    with reporting():
        book = Book.read(load_model(model_file), file, options)
        result = loss_of(book, scenarios, lgds)
        tables = _tables_of(result, book.loans)
        change = None
        if before is not None:
            old_model = book.model if before_model is None else load_model(before_model)
            old_book = Book.read(old_model, before, options)
            old_names = {each.name for each in old_scenarios} or {"base"}
            old_lgds = {name: column for name, column in lgds.items() if name in old_names}
            old_result = loss_of(old_book, old_scenarios, old_lgds)
            change = explain_change(old_result, result, by_stage=True)
            tables["change"] = change.rename(columns=_STAGE_NAMES).reset_index()
        if out is not None:
            write_tables(out, tables)
        if plot is not None:
            write_plot(plot, plot_loss(result) if change is None else plot_change(change))
        click.echo(result)
        if change is not None:
            click.echo(f"\n{change.to_string(float_format='{:,.2f}'.format)}")


def _parse_lgds(texts: tuple[str, ...]) -> dict[str, str]:
    """Parse the --lgd options, as a column for each scenario's name."""
    parts = [text.partition("=") for text in texts]
    is_whole = all(name and column for name, _, column in parts)
    refuse(not is_whole, "--lgd needs NAME=COLUMN, such as severe=lgd_downturn.")
    return {name: column for name, _, column in parts}


def _parse_scenarios(texts: tuple[str, ...]) -> list[_Scenario]:
    """Parse the --scenario options. Names must differ, and several scenarios each need a weight."""
    scenarios = [_parse_scenario(text) for text in texts]
    names = {scenario.name for scenario in scenarios}
    refuse(len(names) < len(scenarios), "Each --scenario needs its own name.")
    lacks_weight = any(scenario.weight is None for scenario in scenarios)
    refuse(len(scenarios) > 1 and lacks_weight, "Give each --scenario a weight: NAME=FILE:WEIGHT.")
    return scenarios


def _parse_scenario(text: str) -> _Scenario:
    """Parse one NAME=FILE:WEIGHT, in which the file and the weight are optional."""
    name, equals, rest = text.partition("=")
    if not (name and equals):
        raise Mistake(
            f"--scenario needs NAME=FILE:WEIGHT, such as severe=fed.csv:0.2, not {text!r}."
        )
    file, weight = _split_off_weight(rest)
    if not file:
        return _Scenario(name, None, weight)
    refuse(not Path(file).exists(), f"--scenario {name}: there is no file {file!r}.")
    return _Scenario(name, Path(file), weight)


def _split_off_weight(text: str) -> tuple[str, float | None]:
    """Split FILE:WEIGHT into the file and the weight, which is None if there is none.

    A path may hold colons too, so only a number after the last colon is a weight.
    """
    file, colon, number = text.rpartition(":")
    if not colon:
        return text, None
    try:
        return file, float(number)
    except ValueError:
        return text, None


def _scenario_arguments(scenarios: list[_Scenario], book: Book) -> dict[str, Any]:
    """Read the scenarios' files, and return the keyword arguments for `expected_credit_loss`."""
    if not scenarios:
        return {}
    paths = {name: book.scenario(file) for name, file, _ in scenarios}
    weights = [scenario.weight for scenario in scenarios]
    return {"scenarios": paths, "weights": None if None in weights else weights}


def _tables_of(result: ExpectedLoss, loans: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The losses by loan, by scenario and by period."""
    shown = [name for name in _SHOWN_COLUMNS if name in loans]
    by_loan = pd.concat([loans[shown], result.loans.set_axis(loans.index)], axis=1)
    by_scenario = pd.concat([result.weights, result.by_scenario], axis=1)
    by_period = result.by_period_and_scenario.assign(weighted=result.by_period)
    return {
        "loans": by_loan,
        "scenarios": by_scenario.reset_index(),
        "periods": by_period.reset_index(),
    }
