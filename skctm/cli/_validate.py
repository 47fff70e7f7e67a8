"""What the validate command does."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from skctm._utils import collect_warnings
from skctm.base import unwrap
from skctm.cli._inputs import Reader, as_date
from skctm.cli._models import make_model, usual_covariates
from skctm.cli._reporting import check_output, in_flags, refuse, reporting
from skctm.io import load_model
from skctm.model_selection import fit_but_last
from skctm.validation import validate as run_validation


def validate(
    files: tuple[Path, ...],
    name: str | None,
    covariate: tuple[str, ...],
    start: str | None,
    end: str | None,
    sampling: str,
    freq: str,
    correlation: float,
    out: tuple[Path, ...],
    **options: Any,
) -> None:
    """Validate a saved model, or one that is fitted on the earlier periods."""
    refuse(len(files) > 2, "Give MODEL and FILE, or FILE alone.")
    for path in out:
        check_output(path, (".html", ".xlsx"), *files)
    reader, first = Reader(**options), int(start) if start and start.isdecimal() else start
    with reporting():
        with collect_warnings(UserWarning) as caught:
            if len(files) == 2:
                fit_options = (
                    name
                    or covariate
                    or any([reader.scale, reader.exit, reader.vanished, reader.cures])
                )
                refuse(
                    fit_options or sampling != "auto",
                    "A saved MODEL brings its own kind, scale and sampling.",
                )
                model = load_model(files[0])
                panel = replace(reader, scale=unwrap(model)[0].scale_).panel(files[1])
            else:
                refuse(
                    start, "Without a MODEL, the last period is tested. --start cannot change it."
                )
                refuse(reader.weight, "--weight needs a saved MODEL.")
                panel = reader.panel(files[0])
                settings = {"scale": reader.states, "sampling": sampling, "freq": freq}
                settings |= {
                    "end": as_date(end, panel),
                    "covariates": covariate or usual_covariates(panel),
                }
                model, first = fit_but_last(make_model(name or "tdst", **settings), panel, freq)
        report = run_validation(
            model,
            panel,
            start=first,
            end=as_date(end, panel),
            freq=freq,
            correlation=correlation,
            sample_weight=panel["weight"] if reader.weight else None,
        ).with_notes(in_flags(warning.message) for warning in caught)
        if len(files) == 1:
            report.data["Held out"] = (
                "The model was fitted on the periods before the tested one. For dated changes, its "
                "data has a closing row for each issuer that was rated then."
            )
            click.echo("Fitted on the earlier periods, and tested on the last.", err=True)
        report.provenance.update({f"SHA-256 of {file.name}": _digest(file) for file in files})
        for path in out:
            (report.to_html if path.suffix.lower() == ".html" else report.to_excel)(path)
            click.echo(f"Wrote {path}", err=True)
        click.echo(report)
        for note in report.notes[1:]:
            click.echo(f"Note: {in_flags(note)}", err=True)


def _digest(path: Path) -> str:
    """Of a file, or of a folder's files in order."""
    digest = hashlib.sha256()
    for part in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with part.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()
