"""The commands."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from skctm import __version__
from skctm.base import generator_of, unwrap
from skctm.cli._inputs import FILE, OUT, Reader, reader_options
from skctm.cli._models import MODELS, make_model, usual_covariates
from skctm.cli._reporting import Mistake, check_output, reporting, write_tables
from skctm.datasets import load_matrix
from skctm.io import as_csv, load_model, parquet_relation, save_model
from skctm.matrix import METHODS, diagnose as diagnose_matrix
from skctm.model_selection import backtest as run_backtest
from skctm.preprocessing import SAMPLINGS, adjust_withdrawn, is_pairs, ratings_at

_YEARS = click.FloatRange(0, min_open=True)
_sampling = click.option(
    "--sampling",
    type=click.Choice(SAMPLINGS),
    default="auto",
    help="Every change is dated (events), only defaults and exits are (reviews), or none is.",
)
_freq = click.option(
    "--freq",
    default="YE",
    help="The period of cohorts, factors and backtests: YE, QE, ME, 6ME, 3YE …",
)
_covariate = click.option(
    "--covariate",
    multiple=True,
    metavar="COLUMN",
    help="For the covariate model; may be repeated. By default the outlook and last move.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="skctm")
def main() -> None:
    """Estimate how credit ratings move."""


@main.command()
@click.argument("file", required=False, type=FILE)
@click.option("--model", "name", type=click.Choice(MODELS), default="tdst", show_default=True)
@click.option("--method", type=click.Choice(["mle", *METHODS]), help="For the generator model.")
@_covariate
@click.option("--horizon", type=_YEARS, help="The years that the result covers. By default 1.")
@click.option("--period", type=_YEARS, help="The years that a matrix in FILE covers. By default 1.")
@click.option("--n-obs", type=_YEARS, help="The issuers in each row of a matrix of rates.")
@_sampling
@_freq
@click.option(
    "--end", help="The end of observation. By default the last date; 'last' is each history's own."
)
@reader_options()
@click.option(
    "--out", type=OUT, help="Write the matrix to .csv, all results to .xlsx, or the model to .json."
)
def fit(
    file: Path | None,
    name: str,
    method: str | None,
    covariate: tuple[str, ...],
    horizon: float | None,
    period: float | None,
    n_obs: float | None,
    sampling: str,
    freq: str,
    end: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Fit the histories or the matrix in FILE, and print a matrix and default curves."""
    check_output(out, (".csv", ".xlsx", ".json"), file)
    _refuse(method and name != "generator", "--method needs --model generator.")
    _refuse(covariate and name != "covariate", "--covariate needs --model covariate.")
    with reporting(), ExitStack() as stack:
        reader, data = Reader(**options), None
        if file is None:
            click.echo("No file was given, so this fits the bundled S&P 1981-2018 table.", err=True)
        elif name != "covariate" and reader.table is None:
            data = stack.enter_context(parquet_relation(file, reader.panel_options()))
        if data is not None:
            click.echo("Counting with DuckDB.", err=True)
            is_matrix = False
        else:
            data, is_matrix = (
                (load_matrix("sp_1981_2018"), True) if file is None else reader.either(file)
            )
        horizon = horizon or (period if name == "cohort" else None) or 1.0
        settings = {
            "method": method or "mle",
            "freq": freq,
            "horizon": horizon,
            "scale": reader.states,
        }
        if is_matrix:
            _refuse(
                name in ("time-varying", "covariate"),
                f"--model {name} needs histories, and this is a matrix.",
            )
            _refuse(
                end or sampling != "auto",
                "--end and --sampling need histories, and this is a matrix.",
            )
            if file is not None and period is None:
                click.echo(
                    "The matrix is taken to cover one year; --period changes that.", err=True
                )
            model = make_model(name, **settings).fit_matrix(
                data, horizon=period or 1.0, n_obs=n_obs
            )
        else:
            _refuse(
                period or n_obs, "--period and --n-obs describe a matrix, and these are histories."
            )
            covariates = covariate or usual_covariates(data)
            model = make_model(
                name, covariates=covariates, sampling=sampling, end=_as_date(end, data), **settings
            ).fit(data)
        _report_fit(model, horizon, out)


def _report_fit(model: Any, horizon: float, out: Path | None) -> None:
    summary, tables = model.summary(), {"matrix": model.transition_matrix()}
    if model.scale_.default is not None:
        step = max(model.period_, 1) if generator_of(model) is None else 1
        tables["default curves"] = model.default_curve(np.array([1, 2, 3, 5, 10]) * step)
    if out is not None and out.suffix.lower() == ".json":
        save_model(model, out)
        click.echo(f"Wrote {out}", err=True)
    elif out is not None:
        facts = pd.DataFrame(list(summary.facts.items()), columns=[summary.title, ""])
        write_tables(
            out, {name: table.reset_index() for name, table in tables.items()} | {"summary": facts}
        )
    click.echo(summary)
    title = "One-year matrix" if horizon == 1 else f"{horizon:g}-year matrix"
    click.echo(f"\n{title}, %\n{(100 * tables['matrix']).to_string(float_format='{:.2f}'.format)}")
    if "default curves" in tables:
        curves = (100 * tables["default curves"]).to_string(float_format="{:.4f}".format)
        click.echo(f"\nCumulative default probability, %\n{curves}")


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("file", type=FILE)
@click.option(
    "--horizon",
    type=_YEARS,
    help="The years ahead. By default the file's column horizon, or the model's.",
)
@click.option("--at", help="For histories, the date of the portfolio. By default the last.")
@reader_options(without=("scale", "exit", "cures", "table"))
@click.option("--out", type=OUT, help="Write to .csv or .xlsx, not to standard output.")
def predict(
    model_file: Path,
    file: Path,
    horizon: float | None,
    at: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Give each issuer in FILE its probability of each rating, as CSV.

    FILE is a portfolio with a row for each issuer, or histories, whose latest ratings are used.
    """
    check_output(out, (".csv", ".xlsx"), model_file, file)
    with reporting():
        model = unwrap(load_model(model_file))[0]
        rows = replace(Reader(**options), scale=model.scale_).panel(file, histories=False)
        dated = {"id", "date"} <= set(rows.columns) and not is_pairs(rows)
        _refuse(at and not dated, "--at needs histories, with ids and dates.")
        if dated and (at or rows.groupby("id")["date"].nunique().max() > 1):
            rows = ratings_at(rows, _as_date(at, rows))
            click.echo(
                f"The file holds histories; scoring the {len(rows):,} that are rated at the end.",
                err=True,
            )
        if horizon:
            rows = rows.drop(columns="next_date", errors="ignore").assign(horizon=horizon)
        shown = [name for name in ("id", "agency", "date", "rating", "horizon") if name in rows]
        table = pd.concat([rows[shown], model.predict_proba(rows)], axis=1)
        if out is None:
            click.echo(as_csv(table), nl=False)
        else:
            write_tables(out, {"predictions": table})


@main.command()
@click.argument("file", type=FILE)
@click.option(
    "--model",
    "names",
    type=click.Choice(MODELS),
    multiple=True,
    help="May be repeated. By default all.",
)
@_covariate
@click.option("--start", help="The first period tested. By default the middle one.")
@click.option("--end", help="The last period tested.")
@click.option("--window", type=click.IntRange(1), help="Fit on only this many periods.")
@_sampling
@_freq
@reader_options(without=("table",))
@click.option(
    "--out", type=OUT, help="Write each period's scores to .csv, or all results to .xlsx."
)
def backtest(
    file: Path,
    names: tuple[str, ...],
    covariate: tuple[str, ...],
    start: str | None,
    end: str | None,
    window: int | None,
    sampling: str,
    freq: str,
    out: Path | None,
    **options: Any,
) -> None:
    """Compare models out of sample on the histories in FILE."""
    check_output(out, (".csv", ".xlsx"), file)
    with reporting():
        reader = Reader(**options)
        panel = reader.panel(file)
        settings = {
            "scale": reader.states,
            "sampling": sampling,
            "freq": freq,
            "covariates": covariate or usual_covariates(panel),
        }
        models = {name: make_model(name, **settings) for name in names or MODELS}
        first, last = (int(text) if text and text.isdecimal() else text for text in (start, end))
        result = run_backtest(models, panel, start=first, end=last, window=window, freq=freq)
        for note in result.warnings["warning"].unique()[:3]:
            click.echo(f"Note from a refit: {note}", err=True)
        if out is not None:
            tables = {
                "scores": result.scores,
                "summary": result.summary(),
                "defaults": result.defaults,
            }
            write_tables(
                out, {name: table.rename(index=str).reset_index() for name, table in tables.items()}
            )
        click.echo(result)


@main.command()
@click.argument("file", type=FILE)
@reader_options(only=("scale", "table", "encoding"))
def diagnose(file: Path, **options: Any) -> None:
    """Tell whether the matrix in FILE has a generator, and how near each repair comes."""
    with reporting():
        matrix = Reader(**options).either(file, matrix=True)[0]
        if "NR" in matrix.columns:
            click.echo("Withdrawals were shared out pro rata.", err=True)
        click.echo(diagnose_matrix(adjust_withdrawn(matrix)))


def _refuse(condition: object, message: str) -> None:
    if condition:
        raise Mistake(message)


def _as_date(text: str | None, panel: Any) -> Any:
    """A date option, as a number if the file's dates are numbers of years."""
    numeric = isinstance(panel, pd.DataFrame) and panel["date"].dtype.kind == "f"
    return float(text) if text and numeric and text != "last" else text
