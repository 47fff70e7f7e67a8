"""What the loss command does."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from skctm._utils import Label
from skctm.base import unwrap
from skctm.cli._inputs import Reader, has_several_dates
from skctm.cli._reporting import Mistake, check_output, refuse, reporting, write_plot, write_tables
from skctm.io import load_model, read_scenario_file
from skctm.plotting import plot_loss
from skctm.risk import ExpectedLoss, expected_credit_loss, with_standard_names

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
    out: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Work out a portfolio's expected loss."""
    scenarios = _parse_scenarios(scenario)
    inputs = [model_file, file, *(each.file for each in scenarios)]
    check_output(out, (".csv", ".xlsx"), *inputs)
    check_output(plot, (".png", ".svg", ".pdf"), *inputs, flag="--plot")

    with reporting():
        model = load_model(model_file)
        inner_model, _ = unwrap(model)
        series = inner_model.scenario_names()
        refuse(scenarios and not series, f"This {type(inner_model).__name__} takes no --scenario.")
        reader = replace(Reader(**options), scale=inner_model.scale_)
        loans = _read_loans(file, reader)
        arguments = _scenario_arguments(scenarios, series, reader.encoding)
        result = expected_credit_loss(model, loans, freq=freq, **arguments)
        if out is not None:
            write_tables(out, _tables_of(result, loans))
        if plot is not None:
            write_plot(plot, plot_loss(result))
        click.echo(result)


def _read_loans(file: Path, reader: Reader) -> pd.DataFrame:
    """Read a portfolio with a row for each loan, refusing one in which an id has several dates."""
    loans = reader.panel(file, histories=False, every_row=True)
    loans = with_standard_names(loans)
    if "id" in loans.columns and "date" in loans.columns:
        refuse(
            has_several_dates(loans),
            "The file has several dates for one loan. Keep one, as with --where.",
        )
    return loans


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


def _scenario_arguments(
    scenarios: list[_Scenario], series: list[Label], encoding: str | None
) -> dict[str, Any]:
    """Read the scenarios' files, and return the keyword arguments for `expected_credit_loss`.

    `series` names the series that the model takes from a scenario.
    """
    if not scenarios:
        return {}
    paths = {
        name: None if file is None else read_scenario_file(file, series, encoding)
        for name, file, _ in scenarios
    }
    weights = [scenario.weight for scenario in scenarios]
    return {"scenarios": paths, "weights": None if None in weights else weights}


def _tables_of(result: ExpectedLoss, loans: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The losses by loan, by scenario and by period."""
    shown = [name for name in _SHOWN_COLUMNS if name in loans]
    by_loan = pd.concat([loans[shown], result.loans], axis=1)
    by_scenario = pd.concat([result.weights, result.by_scenario], axis=1)
    by_period = result.by_period_and_scenario.assign(weighted=result.by_period)
    return {
        "loans": by_loan,
        "scenarios": by_scenario.reset_index(),
        "periods": by_period.reset_index(),
    }
