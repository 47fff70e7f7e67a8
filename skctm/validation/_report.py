"""What a validation returns."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike

import pandas as pd

from skctm._utils import as_html, counted
from skctm.base import Summary
from skctm.io import as_workbook, write_atomically
from skctm.validation._findings import DOUBT, worst_first
from skctm.validation._page import headings, render

_NOTES = "Warnings"
_LINE_WIDTH = 100
_LEVEL_WIDTH = 9  # "serious" or "not run", and two spaces

# Excel's rules for a sheet's name.
_FORBIDDEN_IN_TITLE = "[]:*?/\\"
_LONGEST_TITLE = 31
_LONGEST_NUMBERED_TITLE = _LONGEST_TITLE - 4  # leaves room for a space and three digits


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """What `validate` returns.

    Attributes
    ----------
    findings : DataFrame
        Worst first: the `level` ("serious", "doubt", "note" or "passed"), `part` and `finding`.
        With `by`, also the `segment`, which is empty for the whole.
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
        notes = list(dict.fromkeys([*self.notes, *notes]))  # each once, in order
        if not notes:
            return self
        text = f"The data or the model gave {counted(len(notes), 'warning')}. The first: {notes[0]}"
        on_notes = pd.DataFrame([[DOUBT, _NOTES, text]], columns=self.findings.columns[:3])
        on_the_rest = self.findings[self.findings["part"] != _NOTES]
        findings = worst_first(pd.concat([on_the_rest, on_notes]).fillna(""))
        return replace(self, notes=notes, findings=findings)

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """Give the report as one page that needs no network, and write it to any `path`.

        Its pictures need the "plot" extra.
        """
        page = render(self)
        if path is not None:
            write_atomically(path, page.encode("utf-8", "replace"))
        return page

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write the findings, facts and tables to a workbook. It needs the "excel" extra."""
        sheets = {"Findings": self.findings, "Facts": self._facts_table()}
        model_tables = {f"Model, {name}": table for name, table in self.model.tables.items()}
        for name, table in (self.tables | model_tables).items():
            sheets[_sheet_title(name, taken=list(sheets))] = _flat(table)
        write_atomically(path, as_workbook(sheets))

    def _facts_table(self) -> pd.DataFrame:
        """All that the report says outside its findings and tables, a row for each fact."""
        facts_by_part = {
            "Data": self.data,
            "Model": self.model.facts,
            "Not run": self.skipped,
            _NOTES: {str(number): note for number, note in enumerate(self.notes, 1)},
            "Provenance": self.provenance,
        }
        rows = [
            (part, str(name), text)
            for part, facts in facts_by_part.items()
            for name, text in facts.items()
        ]
        return pd.DataFrame(rows, columns=["part", "name", "text"])

    def __repr__(self) -> str:
        lines = [f"Validation of {self.model.title} on {self.data['Tested']}", ""]
        for row in self.findings.itertuples():
            lines.append(_beside(row.level, row.finding))
        for name, reason in self.skipped.items():
            lines.append(_beside("not run", f"{name}: {reason}"))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        not_run = {f"Not run: {name}": reason for name, reason in self.skipped.items()}
        tables = {"Findings": self.findings.set_index(["level", "part"])}
        if "Default rates" in self.tables:
            tables["Default rates"] = self.tables["Default rates"]
        return as_html(f"Validation of {self.model.title}", self.data | not_run, tables)


def _beside(level: str, text: str) -> str:
    """Return `text` wrapped into lines, with `level` in a margin on the left."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=level.ljust(_LEVEL_WIDTH),
        subsequent_indent=" " * _LEVEL_WIDTH,
    )


def _sheet_title(name: str, taken: list[str]) -> str:
    """Turn a name into a title that Excel allows, adding a number if it is already `taken`."""
    allowed = "".join(letter for letter in name if letter not in _FORBIDDEN_IN_TITLE)
    title = allowed[:_LONGEST_TITLE]
    if title in taken:
        return f"{title[:_LONGEST_NUMBERED_TITLE]} {len(taken)}"
    return title


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table with one row of headings, and its index as the first columns."""
    labels = table.index.to_frame(index=False).astype(str)
    labels.columns = [name or "" for name in table.index.names]
    values = table.set_axis(headings(table), axis=1).reset_index(drop=True)
    return pd.concat([labels, values], axis=1)
