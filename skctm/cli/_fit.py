"""What fit does."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from skctm._utils import lasting
from skctm.base import declared
from skctm.cli._inputs import Reader, as_date
from skctm.cli._models import make_model, usual_covariates
from skctm.cli._reporting import check_output, refuse, reporting, write_tables
from skctm.datasets import load_matrix
from skctm.io import large_panel, save_model


def fit(
    file: Path | None,
    name: str,
    method: str | None,
    factor_method: str | None,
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
    """Fit a file, and report the model."""
    check_output(out, (".csv", ".xlsx", ".json"), file)
    refuse(method and name != "generator", "--method needs --model generator.")
    refuse(factor_method and name != "time-varying", "--factor-method needs --model time-varying.")
    refuse(covariate and name != "covariate", "--covariate needs --model covariate.")
    with reporting(), ExitStack() as stack:
        reader = Reader(**options)
        data = _read(file, reader, stack, in_memory=name == "covariate")
        horizon = horizon or (period if name == "cohort" else None) or 1.0
        settings = {"method": method or "mle", "freq": freq, "scale": reader.states}
        settings["factor_method"] = factor_method or "mle"
        if isinstance(data, dict):
            refuse(name == "covariate", "--model covariate needs histories, and this is a matrix.")
            refuse(
                end or sampling != "auto",
                "--end and --sampling need histories, and this is a matrix.",
            )
            model = make_model(name, horizon=horizon, **settings)
            _fit_tables(model, data, period or (None if file else 1.0), n_obs)
        else:
            undated = "next_rating" in data.columns and "next_date" not in data.columns
            refuse(
                n_obs or (period and not undated),
                "--period and --n-obs describe a matrix, and these are histories.",
            )
            if undated and "horizon" not in data.columns:
                data = data.assign(horizon=period or 1.0)
                if period is None:
                    click.echo(
                        "Each move is taken to take one year; --period changes that.", err=True
                    )
            settings |= {"sampling": sampling, "end": as_date(end, data), "horizon": horizon}
            model = make_model(name, covariates=covariate or usual_covariates(data), **settings)
            model.fit(data, sample_weight=data["weight"] if reader.weight else None)
        _report_fit(model, horizon, out)


def _read(file: Path | None, reader: Reader, stack: ExitStack, *, in_memory: bool) -> Any:
    """A panel, or a dict of tables by period. One table alone has the key None."""
    if file is None:
        click.echo("No file was given, so this fits the bundled S&P 1981-2018 table.", err=True)
        return {None: load_matrix("sp_1981_2018")}
    if not in_memory and reader.table is None and reader.sheet is None:
        panel = stack.enter_context(large_panel(file, reader.panel_options(), reader.encoding))
        if panel is not None:
            click.echo("The file is large, so it is counted in parts.", err=True)
            return panel
    return reader.either(file)


def _fit_tables(
    model: Any, tables: dict[Any, pd.DataFrame], period: float | None, n_obs: float | None
) -> None:
    if not hasattr(model, "fit_matrix"):
        refuse(
            None in tables,
            "A model of the cycle needs histories or a table for each period, not one matrix.",
        )
        refuse(period, "With a model of the cycle, --freq gives the tables' period.")
        model.fit_matrices(tables, n_obs=n_obs)
        return
    first = next(iter(tables))
    per_year = {"Q": 4, "M": 12}[pd.Period(first).freqstr[0]] if isinstance(first, str) else 1
    years = period or 1 / per_year
    if len(tables) > 1:
        click.echo(
            f"The {len(tables)} tables are pooled. --table picks one, and --model time-varying "
            "follows them through time.",
            err=True,
        )
    if period is None:
        length = "one year" if years == 1 else f"{12 * years:g} months"
        subject = "Each matrix" if len(tables) > 1 else "The matrix"
        click.echo(f"{subject} is taken to cover {length}; --period changes that.", err=True)
    if len(tables) > 1:
        model.fit_matrix(list(tables.values()), horizon=[years] * len(tables), n_obs=n_obs)
    else:
        model.fit_matrix(tables[first], horizon=years, n_obs=n_obs)


def _report_fit(model: Any, horizon: float, out: Path | None) -> None:
    summary, tables = model.summary(), {"matrix": model.transition_matrix()}
    if model.scale_.default is not None:
        step = max(model.period_, 1) if declared(model).fits_whole_periods else 1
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
    title = "One-year matrix" if horizon == 1 else f"{lasting(horizon)} matrix"
    click.echo(f"\n{title}, %\n{(100 * tables['matrix']).to_string(float_format='{:.2f}'.format)}")
    if "default curves" in tables:
        curves = (100 * tables["default curves"]).to_string(float_format="{:.4f}".format)
        click.echo(f"\nCumulative default probability, %\n{curves}")
