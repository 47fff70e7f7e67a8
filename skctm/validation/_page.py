"""A validation as one self-contained page. The template escapes all text."""

import base64
from collections.abc import Callable
from importlib.util import find_spec
from io import BytesIO
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import Label, collect_warnings, require
from skctm.plotting import plot_actual_and_predicted, plot_calibration, plot_lifetime
from skctm.validation._findings import SIGNIFICANCE

if TYPE_CHECKING:
    from skctm.validation._report import Validation

_Format: TypeAlias = Callable[[Any], str]

_TITLES_WITH_BOUNDS = {
    "Matrix": "One-year transition probabilities, %",
    "Default curves": "Cumulative default probabilities by year, %",
}
_PLOTS: dict[str, Callable[..., object]] = {
    "Default rates": plot_calibration,
    "Lifetime default rates": plot_lifetime,
}
_OVER_TIME = ("By date", "By age", "By vintage")
_MISSING = "–"
_MARKED_Z = -1.645  # the normal quantile of 5%
_LARGE = 1000  # from here on, the digits before the point are enough
_LEAST_SHOWN_P = 0.001  # the least that three decimals can show
# The least fractions that round to 0.001%, 0.100% and 10.00%.
_LEAST_SHOWN_FRACTION = 5e-6
_TWO_DECIMALS_FROM = 0.000995
_ONE_DECIMAL_FROM = 0.09995


class Cell(NamedTuple):
    """A cell's lines of text, and whether it is marked."""

    lines: list[str]
    is_marked: bool


class Row(NamedTuple):
    """A row's labels, one for each level of the index, and its cells."""

    labels: list[str]
    cells: list[Cell]


class Table(NamedTuple):
    """A table as text. The first `n_labels` of the `header` stand over the rows' labels."""

    title: str
    header: list[str]
    n_labels: int
    rows: list[Row]


def render(report: "Validation") -> str:
    """Return the report as an HTML page, with pictures if matplotlib is installed."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("skctm.validation", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    tables = {name: _laid_out(name, report.tables) for name in report.tables}
    parameters = [_table(name, table) for name, table in report.model.tables.items()]
    can_draw = find_spec("matplotlib") is not None
    pictures = {}
    if can_draw:
        pictures = {name: _picture(plot, report) for name, plot in _PLOTS.items() if name in tables}
        for name in _OVER_TIME:
            if name in tables and len(report.tables[name]) > 1:
                pictures[name] = _picture(plot_actual_and_predicted, report.tables[name])
    return environment.get_template("report.html.jinja").render(
        report=report,
        findings=list(report.findings.itertuples()),
        tables=tables,
        parameters=parameters,
        pictures=pictures,
        can_draw=can_draw,
    )


def headings(table: pd.DataFrame) -> list[str]:
    """The columns' labels as text, with their levels joined."""
    return [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns
    ]


def _laid_out(name: str, tables: dict[str, pd.DataFrame]) -> Table:
    """Format the table called `name` for the page, with its bounds if `tables` has them."""
    table = tables[name]
    if name in _TITLES_WITH_BOUNDS:
        bounds = [tables[end] for end in (f"{name}, lower", f"{name}, upper") if end in tables]
        return _stacked(_TITLES_WITH_BOUNDS[name], [table, *bounds])
    if name == "Default rates":
        return _default_rates(table)
    if name == "Lifetime default rates":
        return _lifetime(table)
    if name in _OVER_TIME:
        return _table(f"{name}, %", table, [_number] + [_percent] * (table.shape[1] - 1))
    if "observed rate" in table.columns:
        return _rates(name, table)
    if name == "Stability z":
        return _table(name, table, "{:.1f}".format, marks=table < _MARKED_Z)
    return _table(name, table)


def _number(value: object) -> str:
    """Format a whole or large number in full, and any other to three or four digits."""
    if not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    if size == np.inf:
        return "not known"
    if size >= _LARGE or size % 1 == 0:
        return f"{value:,.0f}"
    digits = 4 if size >= 1 else 3
    return f"{value:.{digits}g}"


def _percent(fraction: float) -> str:
    """A fraction in percent, with more decimals the smaller it is."""
    if not fraction:
        return "0"
    if fraction >= _ONE_DECIMAL_FROM:
        return f"{100 * fraction:.1f}"
    if fraction >= _TWO_DECIMALS_FROM:
        return f"{100 * fraction:.2f}"
    if fraction >= _LEAST_SHOWN_FRACTION:
        return f"{100 * fraction:.3f}"
    return "<0.001"


def _p_value(value: float) -> str:
    return "<0.001" if value < _LEAST_SHOWN_P else f"{value:.3f}"


def _label(label: Label) -> str:
    if isinstance(label, pd.Timestamp):
        return str(label.date())
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def _table(
    title: str,
    table: pd.DataFrame,
    show: _Format | list[_Format] = _number,
    marks: pd.DataFrame | None = None,
) -> Table:
    """Turn a DataFrame into a `Table` of text, with a dash for each missing value.

    `show` is the function that formats every cell, or a list with one for each column. `marks` is
    True at the cells to highlight.
    """
    formats = show if isinstance(show, list) else [show] * table.shape[1]
    is_marked = np.zeros(table.shape, dtype=bool) if marks is None else np.asarray(marks)
    rows = []
    for (label, *values), row_marks in zip(table.itertuples(name=None), is_marked, strict=True):
        cells = []
        for value, as_text, mark in zip(values, formats, row_marks, strict=True):
            text = _MISSING if pd.isna(value) else as_text(value)
            cells.append(Cell([text], bool(mark)))
        levels = label if table.index.nlevels > 1 else [label]
        rows.append(Row([_label(level) for level in levels], cells))

    index_names = [str(name or "") for name in table.index.names]
    return Table(title, index_names + headings(table), table.index.nlevels, rows)


def _stacked(title: str, layers: list[pd.DataFrame], marks: pd.DataFrame | None = None) -> Table:
    """Merge tables of fractions into one of percentages, with a line per table in each cell."""
    top, *lower_layers = (_table(title, layer, _percent, marks) for layer in layers)
    for layer in lower_layers:
        for row, row_below in zip(top.rows, layer.rows, strict=True):
            for cell, cell_below in zip(row.cells, row_below.cells, strict=True):
                if cell.lines != [_MISSING]:
                    cell.lines.extend(cell_below.lines)
    return top


def _default_rates(table: pd.DataFrame) -> Table:
    """Format the tests by grade, marking small p-values where defaults exceed those expected."""
    formats: dict[str, _Format] = {
        "issuers": _number,
        "defaults": _number,
        "expected": "{:,.2f}".format,
        "observed rate": _percent,
        "predicted rate": _percent,
        "Jeffreys p": _p_value,
        "binomial p": _p_value,
    }
    is_p_value = table.columns.str.endswith(" p")
    more_than_expected = (table["defaults"] > table["expected"]).to_numpy()
    marks = (table < SIGNIFICANCE) & is_p_value
    marks &= more_than_expected[:, None]
    in_percent = table.rename(columns=lambda name: name.replace("rate", "%"))
    return _table("Defaults by grade", in_percent, list(formats.values()), marks)


def _rates(title: str, table: pd.DataFrame) -> Table:
    """Format a table of observed and predicted rates, with its p-values."""
    formats: list[_Format] = []
    for name in table.columns:
        is_p_value = name.endswith((" p", "p-value"))
        formats.append(_percent if name.endswith("rate") else _p_value if is_p_value else _number)
    return _table(title, table.rename(columns=lambda name: name.replace("rate", "%")), formats)


def _lifetime(table: pd.DataFrame) -> Table:
    """Format the model's and the observed cumulative default rates, as rating × year.

    A cell is marked where the model's rate lies outside the static pool's interval.
    """
    ratings = table.index.unique(0)

    def by_year(column: str) -> pd.DataFrame:
        return table[column].unstack().loc[ratings]

    model = by_year("model")
    outside = (model < by_year("lower")) | (model > by_year("upper"))
    title = "Cumulative default rates by year, %: the model's, and below it the observed"
    return _stacked(title, [model, by_year("observed")], marks=outside)


def _picture(plot: Callable[..., object], shown: object) -> str:
    """Plot the report or one of its tables, and return an SVG image in a data URI.

    Embedded in this way, nothing in the SVG becomes markup of the page.
    """
    matplotlib = require("matplotlib", "plot")
    figures = require("matplotlib.figure", "plot")
    # A fixed salt and no date make the same report give the same bytes.
    settings = {"text.parse_math": False, "svg.hashsalt": "skctm", "svg.fonttype": "none"}
    svg = BytesIO()
    with matplotlib.rc_context(settings):
        figure = figures.Figure((8.0, 3.8), layout="constrained")
        with collect_warnings():  # matplotlib may lack glyphs, but the browser draws the text
            plot(shown, ax=figure.subplots())
            figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
