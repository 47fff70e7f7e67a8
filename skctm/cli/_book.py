"""A portfolio and its scenarios, read from files for a saved model."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from skctm._utils import Model
from skctm.base import unwrap
from skctm.cli._inputs import Reader, has_several_dates
from skctm.cli._reporting import refuse
from skctm.io import read_scenario_file
from skctm.risk import with_standard_names


class Book(NamedTuple):
    """The loans of a file, and the model that they were read for."""

    model: Model
    file: Path
    loans: pd.DataFrame
    encoding: str | None

    @classmethod
    def read(cls, model: Model, file: Path, options: dict[str, Any]) -> "Book":
        """Read a row for each loan, refusing a file in which an id has several dates."""
        reader = replace(Reader(**options), scale=unwrap(model)[0].scale_)
        loans = with_standard_names(reader.panel(file, histories=False, every_row=True))
        if "id" in loans.columns and "date" in loans.columns:
            refuse(
                has_several_dates(loans),
                "The file has several dates for one loan. Keep one, as with --where.",
            )
        return cls(model, file, loans, reader.encoding)

    def by_id(self) -> pd.DataFrame:
        """Return the loans, indexed by their ids as text."""
        refuse(
            "id" not in self.loans.columns,
            f"{self.file.name} has no ids by which to match the loans. Name their column in --id.",
        )
        return self.loans.set_axis(self.loans["id"].astype(str).rename("loan"))

    def scenario(self, file: Path | None) -> pd.DataFrame | None:
        """Read a scenario. Without a file, it is the model's own forecast."""
        model, _ = unwrap(self.model)
        series = model.scenario_names()
        refuse(file and not series, f"This {type(model).__name__} takes no --scenario.")
        return None if file is None else read_scenario_file(file, series, self.encoding)
