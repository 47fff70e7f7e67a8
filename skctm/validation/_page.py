"""A validation as one self-contained page. The template escapes all text."""

import base64
from collections.abc import Callable
from importlib.util import find_spec
from io import BytesIO
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import collect_warnings, require
from skctm.plotting import plot_calibration, plot_lifetime

_MATRIX = "One-year transition probabilities, %"
_CURVES = "Cumulative default probabilities by year, %"


def headings(table: pd.DataFrame) -> list[str]:
    """The columns' labels as text, with their levels joined."""
    return [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns
    ]


class Table(NamedTuple):
    """Rows of (labels, cells), where a cell is (lines of text, whether it is marked)."""

    title: str
    header: list[str]
    n_labels: int
    rows: list[tuple[list[str], list[tuple[list[str], bool]]]]


def render(report: Any) -> str:
    """Fill the template."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("skctm.validation", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    tables = {name: _table(name, table) for name, table in report.tables.items()}
    for name, title in (("Matrix", _MATRIX), ("Default curves", _CURVES)):
        if name in tables:
            sides = [report.tables.get(name + side) for side in ("", ", lower", ", upper")]
            tables[name] = _stacked(title, [side for side in sides if side is not None])
    if "Default rates" in tables:
        tables["Default rates"] = _default_rates(report.tables["Default rates"])
    if "Lifetime default rates" in tables:
        tables["Lifetime default rates"] = _lifetime(report.tables["Lifetime default rates"])
    if "Stability z" in tables:
        z = report.tables["Stability z"]
        tables["Stability z"] = _table("Stability z", z, lambda x: f"{x:.1f}", z < -1.645)
    plots = {"Default rates": plot_calibration, "Lifetime default rates": plot_lifetime}
    can_draw = find_spec("matplotlib") is not None
    return environment.get_template("report.html.jinja").render(
        report=report,
        findings=list(report.findings.itertuples()),
        tables=tables,
        parameters=[_table(name, table) for name, table in report.model.tables.items()],
        pictures={
            name: _picture(plot, report)
            for name, plot in plots.items()
            if can_draw and name in tables
        },
        can_draw=can_draw,
    )


def _number(value: Any) -> str:
    if not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    if size == np.inf:
        return "not known"
    return (
        f"{value:,.0f}" if size >= 1000 or size % 1 == 0 else f"{value:.{4 if size >= 1 else 3}g}"
    )


def _percent(value: float) -> str:
    if value and value < 5e-6:
        return "<0.001"
    return (
        "0"
        if not value
        else f"{100 * value:.{1 if value >= 0.09995 else 2 if value >= 0.000995 else 3}f}"
    )


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _table(title: str, table: pd.DataFrame, show: Any = _number, marks: Any = None) -> Table:
    """`show` formats every cell, or is a list of formats by column. A missing value is a dash."""
    formats = show if isinstance(show, list) else [show] * table.shape[1]
    marks = np.zeros(table.shape, dtype=bool) if marks is None else np.asarray(marks)
    header = [name or "" for name in table.index.names]
    header += headings(table)
    rows = []
    for (label, *values), marked in zip(table.itertuples(name=None), marks, strict=True):
        cells = [
            (["–" if pd.isna(value) else form(value)], bool(mark))
            for value, form, mark in zip(values, formats, marked, strict=True)
        ]
        labels = label if table.index.nlevels > 1 else [label]
        rows.append(
            (
                [f"{label:.6g}" if isinstance(label, float) else str(label) for label in labels],
                cells,
            )
        )
    return Table(title, list(map(str, header)), table.index.nlevels, rows)


def _stacked(title: str, sides: list[pd.DataFrame], marks: Any = None) -> Table:
    """Percentages, with those of the later tables below each."""
    first, *others = (_table(title, side, _percent, marks) for side in sides)
    for other in others:
        for (_, cells), (_, below) in zip(first.rows, other.rows, strict=True):
            for (lines, _), (more, _) in zip(cells, below, strict=True):
                lines += more if lines != ["–"] else []
    return first


def _default_rates(table: pd.DataFrame) -> Table:
    formats = [_number] * 2 + [lambda x: f"{x:,.2f}"] + [_percent] * 2 + [_p_value] * 2
    marks = (table < 0.05) & table.columns.str.endswith(" p")
    marks &= (table["defaults"] > table["expected"]).to_numpy()[:, None]
    return _table(
        "Defaults by grade",
        table.rename(columns=lambda name: name.replace("rate", "%")),
        formats,
        marks,
    )


def _lifetime(table: pd.DataFrame) -> Table:
    ratings = table.index.unique(0)
    model, observed, lower, upper = (
        table[name].unstack().loc[ratings] for name in ("model", "observed", "lower", "upper")
    )
    title = "Cumulative default rates by year, %: the model's, and below it the observed"
    return _stacked(title, [model, observed], (model < lower) | (model > upper))


def _picture(plot: Callable[..., Any], report: Any) -> str:
    """An image's address that holds the image, so that nothing in it is a part of the page."""
    matplotlib, figures = require("matplotlib", "plot"), require("matplotlib.figure", "plot")
    with matplotlib.rc_context(
        {"text.parse_math": False, "svg.hashsalt": "skctm", "svg.fonttype": "none"}
    ):
        figure = figures.Figure((8.0, 3.8), layout="constrained")
        with collect_warnings():  # the browser has the glyphs that this lacks
            plot(report, ax=figure.subplots())
            figure.savefig(file := BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
