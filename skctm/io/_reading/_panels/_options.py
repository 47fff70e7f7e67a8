"""The caller's options for reading a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from skctm._choices import TIES
from skctm._utils import Label, check_choice
from skctm.scale import ScaleLike

# For each of some columns, the value to keep, or a list of them.
Where: TypeAlias = Mapping[str, object]


@dataclass(frozen=True)
class PanelOptions:
    """The arguments of `read_panel` that apply to one sheet."""

    id: str | Sequence[str] | None = None
    date: str | Sequence[str] | None = None
    rating: str | Sequence[str] | None = None
    where: Where | None = None
    date_format: str | None = None
    ties: str = "worst"
    scale: ScaleLike | None = None
    agency: str | None = None
    end_date: str | None = None
    weight: str | None = None
    """A column that the caller will weigh the rows by. It comes back as `weight`."""
    histories: bool = True
    """Whether histories are required. If not, the sheet may be a portfolio without ids or dates."""
    every_row: bool = False
    """Whether rows are loans, of which one borrower may have several on one date."""
    header: str | bool | Sequence[str] = "auto"

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, TIES)
        is_names = pd.api.types.is_list_like(self.header, allow_sets=False)
        if not (is_names or self.header is False or self.header == "auto"):
            raise ValueError(
                f'header must be "auto", False or a list of names, not {self.header!r}.'
            )
        if not isinstance(self.where, Mapping | None):
            raise ValueError(
                f'where must be a dict such as {{"Agency": "S&P"}}, not {self.where!r}.'
            )

    @property
    def names(self) -> list[Label]:
        """The id, date and rating columns that the caller named, which help to find the header."""
        return [*as_list(self.id), *as_list(self.date), *as_list(self.rating)]


def as_list(values: Any) -> list[Any]:
    """Return None as an empty list, one value as a list of one, and several as a list."""
    if values is None:
        return []
    if pd.api.types.is_list_like(values):
        return list(values)
    return [values]
