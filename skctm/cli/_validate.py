"""What the validate command does."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from skctm._utils import Model, collect_warnings
from skctm.base import unwrap
from skctm.cli._inputs import Reader, as_date, number_or_text
from skctm.cli._models import make_model, usual_covariates
from skctm.cli._reporting import check_output, in_flags, refuse, reporting, tell
from skctm.io import load_model
from skctm.model_selection import fit_but_last
from skctm.validation import Validation, validate as run_validation

_BLOCK_BYTES = 2**20  # hashed at a time, so that a large file is never in memory


def validate(
    files: tuple[Path, ...],
    name: str | None,
    covariate: tuple[str, ...],
    start: str | None,
    end: str | None,
    sampling: str,
    freq: str | None,
    correlation: float,
    by: str | None,
    exposure: str | None,
    out: tuple[Path, ...],
    **options: Any,
) -> None:
    """Validate a saved model, or one that is fitted on the earlier periods."""
    refuse(len(files) > 2, "Give MODEL and FILE, or FILE alone.")
    for path in out:
        check_output(path, (".html", ".xlsx"), *files)
    has_saved_model = len(files) == 2
    reader = Reader(**options)
    first_period = number_or_text(start)

    with reporting():
        with collect_warnings(UserWarning) as caught:
            if has_saved_model:
                describes_model = name or covariate or reader.scale or reader.describes_endings
                refuse(
                    describes_model or sampling != "auto",
                    "A saved MODEL brings its own kind, scale and sampling.",
                )
                model, panel = _saved_model_and_panel(files[0], files[1], reader, freq or "YE")
            else:
                refuse(
                    start, "Without a MODEL, the last period is tested. --start cannot change it."
                )
                refuse(reader.weight, "--weight needs a saved MODEL.")
                panel = reader.histories(files[0], freq or "YE")
                unfitted = make_model(
                    name or "tdst",
                    scale=reader.states,
                    sampling=sampling,
                    freq=freq,
                    end=as_date(end, panel),
                    covariates=covariate or usual_covariates(name, panel),
                )
                model, first_period = fit_but_last(unfitted, panel, freq or "YE")

        report = run_validation(
            model,
            panel,
            start=first_period,
            end=as_date(end, panel),
            freq=freq or "YE",
            correlation=correlation,
            by=by,
            weight=exposure,
            sample_weight=panel["weight"] if reader.weight else None,
        )
        report = report.with_notes(in_flags(warning.message) for warning in caught)
        if not has_saved_model:
            report.data["Held out"] = (
                "The model was fitted on the periods before the tested one. For dated changes, its "
                "data has a closing row for each issuer that was rated then."
            )
            tell("Fitted on the earlier periods, and tested on the last.")
        for file in files:
            report.provenance[f"SHA-256 of {file.name}"] = _digest(file)
        _publish(report, out)


def _saved_model_and_panel(
    model_file: Path, file: Path, reader: Reader, freq: str
) -> tuple[Model, pd.DataFrame]:
    """Return the saved model, and the histories in `file` read on that model's scale."""
    model = load_model(model_file)
    inner_model, _ = unwrap(model)
    panel = replace(reader, scale=inner_model.scale_).histories(file, freq)
    return model, panel


def _publish(report: Validation, out: tuple[Path, ...]) -> None:
    """Write the report to each file, and print it."""
    for path in out:
        if path.suffix.lower() == ".html":
            report.to_html(path)
        else:
            report.to_excel(path)
        tell(f"Wrote {path}")
    click.echo(report)
    for note in report.notes[1:]:  # the first is among the findings
        tell(f"Note: {in_flags(note)}")


def _digest(path: Path) -> str:
    """The SHA-256 of a file, or of a folder's files in order."""
    parts = [path]
    if path.is_dir():
        parts = sorted(part for part in path.rglob("*") if part.is_file())
    digest = hashlib.sha256()
    for part in parts:
        with part.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
    return digest.hexdigest()
