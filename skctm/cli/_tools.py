"""What predict, backtest and diagnose do."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm.base import unwrap
from skctm.cli._inputs import Reader, as_date, has_several_dates, number_or_text
from skctm.cli._models import make_model, usual_covariates
from skctm.cli._options import MODELS
from skctm.cli._reporting import check_output, refuse, reporting, tell, write_tables
from skctm.io import as_csv, load_model
from skctm.matrix import diagnose as diagnose_matrix
from skctm.model_selection import backtest as run_backtest
from skctm.preprocessing import adjust_withdrawn, is_pairs, ratings_at

_SHOWN_COLUMNS = ("id", "agency", "date", "rating", "horizon")  # beside the predictions
_USUAL_MODELS = tuple(name for name in MODELS if name not in ("one-factor", "regression", "regime"))
_MOST_REFIT_NOTES = 3  # each refit may warn, and more would bury the result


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
        model, _ = unwrap(load_model(model_file))
        reader = replace(Reader(**options), scale=model.scale_)
        portfolio = _as_portfolio(reader.panel(file, histories=False), at)
        if horizon:
            portfolio = portfolio.drop(columns="next_date", errors="ignore")
            portfolio = portfolio.assign(horizon=horizon)
        shown = [name for name in _SHOWN_COLUMNS if name in portfolio]
        predictions = pd.concat([portfolio[shown], model.predict_proba(portfolio)], axis=1)
        if out is None:
            click.echo(as_csv(predictions), nl=False)
        else:
            write_tables(out, {"predictions": predictions})


def _as_portfolio(rows: pd.DataFrame, at: str | None) -> pd.DataFrame:
    """Reduce histories to the ratings at the date `at`, by default the last.

    Pairs, and rows that are a portfolio already, are returned unchanged.
    """
    if "id" not in rows or "date" not in rows or is_pairs(rows):
        refuse(at, "--at needs histories, with ids and dates.")
        return rows
    if not (at or has_several_dates(rows)):
        return rows
    portfolio = ratings_at(rows, as_date(at, rows))
    when = f"on {at}" if at else "at the end"
    tell(f"The file holds histories; scoring the {len(portfolio):,} that are rated {when}.")
    return portfolio


def backtest(
    file: Path,
    names: tuple[str, ...],
    covariate: tuple[str, ...],
    start: str | None,
    end: str | None,
    window: int | None,
    sampling: str,
    freq: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Compare models out of sample."""
    check_output(out, (".csv", ".xlsx"), file)
    with reporting():
        reader = Reader(**options)
        panel = reader.histories(file, freq or "YE")
        scale = reader.states
        models = {}
        for name in names or _USUAL_MODELS:
            covariates = covariate or usual_covariates(name, panel)
            models[name] = make_model(
                name, scale=scale, sampling=sampling, freq=freq, covariates=covariates
            )
        result = run_backtest(
            models,
            panel,
            start=number_or_text(start),
            end=number_or_text(end),
            window=window,
            freq=freq or "YE",
        )
        refit_notes = result.warnings["warning"].unique()
        for note in refit_notes[:_MOST_REFIT_NOTES]:
            tell(f"Note from a refit: {note}")
        if out is not None:
            tables = {
                "scores": _with_labels(result.scores),
                "summary": _with_labels(result.summary()),
                "defaults": _with_labels(result.defaults),
            }
            write_tables(out, tables)
        click.echo(result)


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Move a table's index into columns of text."""
    return table.rename(index=str).reset_index()


def diagnose(file: Path, **options: Any) -> None:
    """Diagnose a matrix."""
    with reporting():
        matrix = Reader(**options).matrix(file)
        if "NR" in matrix.columns:
            tell("Withdrawals were shared out pro rata.")
        click.echo(diagnose_matrix(adjust_withdrawn(matrix)))
