"""What the fit command does."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import click
import numpy as np
import pandas as pd

from skctm._utils import Model, lasting
from skctm.base import declared
from skctm.cli._features import FeatureOptions
from skctm.cli._inputs import Reader, TablesByPeriod, as_date
from skctm.cli._models import MODELS_OF_ROWS, NEEDS_MODEL_OF_ROWS, make_model, usual_covariates
from skctm.cli._reporting import check_output, refuse, reporting, tell, write_tables
from skctm.datasets import load_matrix
from skctm.io import large_panel, read_curves_file, save_model
from skctm.preprocessing import SpooledPanel

_Panel: TypeAlias = pd.DataFrame | SpooledPanel

_CURVE_YEARS = (1, 2, 3, 5, 10)  # at which default curves are printed
_NEEDS_CURVE_MODEL = "--default-curves needs a FILE, and --model tdst or regime."
_PERIODS_PER_YEAR = {"Q": 4, "M": 12}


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
    default_curves: bool,
    freq: str | None,
    end: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Fit a file, and report the model."""
    features = FeatureOptions.taken_from(options)
    check_output(out, (".csv", ".xlsx", ".json"), file, features.exog)
    refuse(method and name != "generator", "--method needs --model generator.")
    refuse(factor_method and name != "time-varying", "--factor-method needs --model time-varying.")
    reads_rows = name in MODELS_OF_ROWS
    refuse(covariate and not reads_rows, NEEDS_MODEL_OF_ROWS)
    if name == "cohort":  # it gives only whole periods
        horizon = horizon or period
    horizon = horizon or 1.0

    with reporting(), ExitStack() as stack:
        reader = Reader(**options)
        new_model = partial(
            make_model,
            name,
            method=method or "mle",
            factor_method=factor_method or "mle",
            freq=freq,
            horizon=horizon,
            scale=reader.states,
        )
        if default_curves:
            refuse(file is None or name not in ("tdst", "regime"), _NEEDS_CURVE_MODEL)
            assert file is not None
            model = new_model().fit_default_curves(
                read_curves_file(file, reader.encoding), n_obs=n_obs
            )
            _report_fit(model, horizon, out)
            return

        data = _read(file, reader, stack, in_memory=reads_rows)
        if isinstance(data, dict):
            needs_rows = reads_rows and (covariate or name != "regime")
            refuse(needs_rows, f"--model {name} needs histories, and this is a matrix.")
            refuse(
                end or sampling != "auto",
                "--end and --sampling need histories, and this is a matrix.",
            )
            if file is None:  # the bundled table covers a year
                period = period or 1.0
            model = new_model()
            features.apply(model, reader.encoding)
            _fit_tables(model, data, period, n_obs)
        else:
            panel = _with_period(data, period, n_obs)
            model = new_model(
                sampling=sampling,
                end=as_date(end, panel),
                covariates=covariate or usual_covariates(name, panel),
            )
            features.apply(model, reader.encoding)
            model.fit(panel, sample_weight=_weights(panel) if reader.weight else None)
        _report_fit(model, horizon, out)


def _read(
    file: Path | None, reader: Reader, stack: ExitStack, *, in_memory: bool
) -> _Panel | TablesByPeriod:
    """Read the file as a panel or as tables by period. Without a file, load the bundled table.

    A large panel stays on disk until `stack` closes, unless it is needed `in_memory`.
    """
    if file is None:
        tell("No file was given, so this fits the bundled S&P 1981-2018 table.")
        return {None: load_matrix("sp_1981_2018")}
    if not in_memory and reader.table is None and reader.sheet is None:
        panel = stack.enter_context(large_panel(file, reader.panel_options(), reader.encoding))
        if panel is not None:
            tell("The file is large, so it is counted in parts.")
            return panel
    return reader.either(file)


def _with_period(panel: _Panel, period: float | None, n_obs: float | None) -> _Panel:
    """Give pairs that lack a `next_date` and a `horizon` a horizon of --period, by default 1.

    Refuse --period for histories and for pairs with a `next_date`, and --n-obs for any panel.
    """
    are_undated_pairs = "next_rating" in panel.columns and "next_date" not in panel.columns
    refuse(
        n_obs or (period and not are_undated_pairs),
        "--period and --n-obs describe a matrix, and these are histories.",
    )
    if period and "horizon" in panel.columns:
        tell("The column horizon gives each move's length, so --period was not used.")
    if not are_undated_pairs or "horizon" in panel.columns:
        return panel
    if period is None:
        tell("Each move is taken to take one year; --period changes that.")
    assert not isinstance(panel, SpooledPanel)  # pairs are read whole
    return panel.assign(horizon=period or 1.0)


def _weights(panel: _Panel) -> pd.Series:
    assert not isinstance(panel, SpooledPanel)  # a file with weights is read whole
    return panel["weight"]


def _fit_tables(
    model: Model, tables: TablesByPeriod, period: float | None, n_obs: float | None
) -> None:
    """Fit transition tables: period by period for a model of the cycle, and otherwise pooled."""
    if hasattr(model, "fit_matrix"):
        _fit_pooled(model, tables, period, n_obs)
        return
    refuse(
        None in tables,
        "A model of the cycle needs histories or a table for each period, not one matrix.",
    )
    refuse(period, "With a model of the cycle, --freq gives the tables' period.")
    model.fit_matrices(tables, n_obs=n_obs)


def _fit_pooled(
    model: Model, tables: TablesByPeriod, period: float | None, n_obs: float | None
) -> None:
    """Fit all the tables together. Each covers `period` years, or else what its key implies."""
    first_key = next(iter(tables))
    years_by_key = _years_in(first_key)
    years = period or years_by_key
    are_several = len(tables) > 1
    if are_several:
        tell(
            f"The {len(tables)} tables are pooled. --table picks one, and --model time-varying "
            "follows them through time."
        )
    if period is None:
        length = "one year" if years == 1 else f"{12 * years:g} months"
        subject = "Each matrix" if are_several else "The matrix"
        tell(f"{subject} is taken to cover {length}; --period changes that.")
    if are_several:
        model.fit_matrix(list(tables.values()), horizon=[years] * len(tables), n_obs=n_obs)
    else:
        model.fit_matrix(tables[first_key], horizon=years, n_obs=n_obs)


def _years_in(key: object) -> float:
    """Return the years that a table covers: 1, unless its key is text such as "2019Q4"."""
    if not isinstance(key, str):
        return 1.0
    unit = pd.Period(key).freqstr[0]
    return 1 / _PERIODS_PER_YEAR[unit]


def _report_fit(model: Model, horizon: float, out: Path | None) -> None:
    """Print the summary, the matrix and any default curves, and write what --out asks for."""
    summary = model.summary()
    matrix = model.transition_matrix()
    curves = _default_curves(model)

    if out is not None and out.suffix.lower() == ".json":
        save_model(model, out)
        tell(f"Wrote {out}")
    elif out is not None:
        tables = {"matrix": matrix.reset_index()}
        if curves is not None:
            tables["default curves"] = curves.reset_index()
        tables["summary"] = pd.DataFrame(list(summary.facts.items()), columns=[summary.title, ""])
        write_tables(out, tables)

    click.echo(summary)
    title = "One-year matrix" if horizon == 1 else f"{lasting(horizon)} matrix"
    _print_percentages(title, matrix, decimals=2)
    if curves is not None:
        _print_percentages("Cumulative default probability", curves, decimals=4)


def _default_curves(model: Model) -> pd.DataFrame | None:
    """Return the cumulative default probabilities to print, or None if the scale has no default.

    For a model that gives only whole periods, longer than a year, the horizons count periods.
    """
    if model.scale_.default is None:
        return None
    step = max(model.period_, 1) if declared(model).fits_whole_periods else 1
    return model.default_curve(np.array(_CURVE_YEARS) * step)


def _print_percentages(title: str, probabilities: pd.DataFrame, decimals: int) -> None:
    percentages = 100 * probabilities
    text = percentages.to_string(float_format=lambda value: f"{value:.{decimals}f}")
    click.echo(f"\n{title}, %\n{text}")
