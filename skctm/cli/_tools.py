"""What predict, backtest and diagnose do."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm.base import unwrap
from skctm.cli._inputs import Reader, as_date
from skctm.cli._models import make_model, usual_covariates
from skctm.cli._options import MODELS
from skctm.cli._reporting import check_output, refuse, reporting, write_tables
from skctm.io import as_csv, load_model
from skctm.matrix import diagnose as diagnose_matrix
from skctm.model_selection import backtest as run_backtest
from skctm.preprocessing import adjust_withdrawn, is_pairs, ratings_at


def predict(
    model_file: Path,
    file: Path,
    horizon: float | None,
    at: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Score a portfolio."""
    check_output(out, (".csv", ".xlsx"), model_file, file)
    with reporting():
        model = unwrap(load_model(model_file))[0]
        rows = replace(Reader(**options), scale=model.scale_).panel(file, histories=False)
        dated = {"id", "date"} <= set(rows.columns) and not is_pairs(rows)
        refuse(at and not dated, "--at needs histories, with ids and dates.")
        if dated and (at or rows.groupby("id")["date"].nunique().max() > 1):
            rows = ratings_at(rows, as_date(at, rows))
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
    """Compare models out of sample."""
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
        models = {name: make_model(name, **settings) for name in names or MODELS[:-1]}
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


def diagnose(file: Path, **options: Any) -> None:
    """Diagnose a matrix."""
    with reporting():
        matrix = Reader(**options).matrix(file)
        if "NR" in matrix.columns:
            click.echo("Withdrawals were shared out pro rata.", err=True)
        click.echo(diagnose_matrix(adjust_withdrawn(matrix)))
