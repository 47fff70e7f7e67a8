"""What the loss command does."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm.base import unwrap
from skctm.cli._inputs import Reader
from skctm.cli._reporting import Mistake, check_output, refuse, reporting, write_plot, write_tables
from skctm.io import load_model, read_scenario_file
from skctm.plotting import plot_loss
from skctm.risk import expected_credit_loss, with_standard_names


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
    terms = [_parse(text) for text in scenario]
    refuse(len({name for name, *_ in terms}) < len(terms), "Each --scenario needs its own name.")
    weights = [weight for *_, weight in terms]
    refuse(len(terms) > 1 and None in weights, "Give each --scenario a weight: NAME=FILE:WEIGHT.")
    inputs = model_file, file, *(path for _, path, _ in terms)
    check_output(out, (".csv", ".xlsx"), *inputs)
    check_output(plot, (".png", ".svg", ".pdf"), *inputs, flag="--plot")
    with reporting():
        model, reader = load_model(model_file), Reader(**options)
        inner = unwrap(model)[0]
        series = inner.scenario_names()
        refuse(terms and not series, f"This {type(inner).__name__} takes no --scenario.")
        loans = replace(reader, scale=inner.scale_).panel(file, histories=False, every_row=True)
        loans = with_standard_names(loans)
        if "id" in loans.columns and "date" in loans.columns:
            refuse(
                loans.groupby("id")["date"].nunique().max() > 1,
                "The file has several dates for one loan. Keep one, as with --where.",
            )
        scenarios = {
            name: path and read_scenario_file(path, series, reader.encoding)
            for name, path, _ in terms
        }
        chosen = {"scenarios": scenarios, "weights": None if None in weights else weights}
        result = expected_credit_loss(model, loans, freq=freq, **(chosen if terms else {}))
        if out is not None:
            shown = [
                name for name in ("id", "rating", "exposure", "lgd", "maturity") if name in loans
            ]
            periods = result.by_period_and_scenario.assign(weighted=result.by_period)
            tables = {
                "loans": pd.concat([loans[shown], result.loans], axis=1),
                "scenarios": pd.concat([result.weights, result.by_scenario], axis=1).reset_index(),
                "periods": periods.reset_index(),
            }
            write_tables(out, tables)
        if plot is not None:
            write_plot(plot, plot_loss(result))
        click.echo(result)


def _parse(text: str) -> tuple[str, Path | None, float | None]:
    """NAME=FILE:WEIGHT. A path may hold colons of its own."""
    name, sign, rest = text.partition("=")
    if not (name and sign):
        raise Mistake(
            f"--scenario needs NAME=FILE:WEIGHT, such as severe=fed.csv:0.2, not {text!r}."
        )
    file, colon, number = rest.rpartition(":")
    try:
        weight = float(number if colon else "")
    except ValueError:
        file, weight = rest, None
    refuse(file and not Path(file).exists(), f"--scenario {name}: there is no file {file!r}.")
    return name, Path(file) if file else None, weight
