"""What a validation returns."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from skctm._utils import as_html, counted
from skctm.base import Summary
from skctm.io import as_workbook, write_atomically
from skctm.validation._checks import DOUBT, LEVELS
from skctm.validation._page import headings, render

_NOTES = "Warnings"


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """What `validate` returns.

    Attributes
    ----------
    findings : DataFrame
        Worst first: the `level` ("serious", "doubt", "note" or "passed"), `part` and `finding`.
    tables : dict of DataFrame
        The numbers behind them, by name. Rates are fractions.
    skipped : dict
        The reason for each part that could not run.
    overlap : float or None
        The share of the tested pairs that lie in the time of the fit, if that is known.
    data : dict
        What was read, left out and tested.
    model : Summary
        The model's own summary.
    notes : list of str
        The warnings about the data and the model.
    provenance : dict
        The versions, and a digest of the input.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.validation import validate
    >>> panel = make_panel(random_state=0)
    >>> validate(TDSTEstimator(end="2014-12-31").fit(panel), panel, start=2015).overlap
    0.0
    """

    findings: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    skipped: dict[str, str]
    overlap: float | None
    data: dict[str, str]
    model: Summary
    notes: list[str]
    provenance: dict[str, str]

    def with_notes(self, notes: Iterable[str]) -> "Validation":
        """Give the report with further warnings, such as those from reading the file."""
        notes, others = (
            list(dict.fromkeys([*self.notes, *notes])),
            self.findings[self.findings["part"] != _NOTES],
        )
        if not notes:
            return self
        text = f"The data or the model gave {counted(len(notes), 'warning')}. The first: {notes[0]}"
        findings = pd.concat(
            [others, pd.DataFrame([[DOUBT, _NOTES, text]], columns=others.columns)]
        )
        findings = findings.sort_values(
            "level", key=lambda level: level.map(LEVELS.index), kind="stable"
        )
        return replace(self, notes=notes, findings=findings.reset_index(drop=True))

    def to_html(self, path: Any = None) -> str:
        """Give the report as one page that needs no network, and write it to any `path`.

        Its pictures need the "plot" extra.
        """
        page = render(self)
        if path is not None:
            write_atomically(path, page.encode("utf-8", "replace"))
        return page

    def to_excel(self, path: Any) -> None:
        """Write the findings, facts and tables to a workbook. It needs the "excel" extra."""
        facts: dict[str, Any] = {
            "Data": self.data,
            "Model": self.model.facts,
            "Not run": self.skipped,
        }
        facts |= {_NOTES: dict(enumerate(self.notes, 1)), "Provenance": self.provenance}
        rows = [
            (part, str(name), text) for part, lines in facts.items() for name, text in lines.items()
        ]
        sheets = {
            "Findings": self.findings,
            "Facts": pd.DataFrame(rows, columns=["part", "name", "text"]),
        }
        of_model = {f"Model, {name}": table for name, table in self.model.tables.items()}
        for name, table in (self.tables | of_model).items():
            title = "".join(letter for letter in name if letter not in "[]:*?/\\")[:31]
            sheets[f"{title[:27]} {len(sheets)}" if title in sheets else title] = _flat(table)
        write_atomically(path, as_workbook(sheets))

    def __repr__(self) -> str:
        rows = [*self.findings[["level", "finding"]].itertuples(index=False)]
        rows += [("not run", f"{name}: {reason}") for name, reason in self.skipped.items()]
        lines = (
            textwrap.fill(text, 100, initial_indent=f"{level:<9}", subsequent_indent=" " * 9)
            for level, text in rows
        )
        return "\n".join([f"Validation of {self.model.title} on {self.data['Tested']}", "", *lines])

    def _repr_html_(self) -> str:
        facts = {f"Not run: {name}": reason for name, reason in self.skipped.items()}
        tables = {"Findings": self.findings.set_index(["level", "part"])}
        tables |= {name: self.tables[name] for name in ["Default rates"] if name in self.tables}
        return as_html(f"Validation of {self.model.title}", self.data | facts, tables)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    labels = table.index.to_frame(index=False).astype(str)
    labels.columns = [name or "" for name in table.index.names]
    return pd.concat(
        [labels, table.set_axis(headings(table), axis=1).reset_index(drop=True)], axis=1
    )
