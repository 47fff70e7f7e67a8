"""What the caller says of a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skctm._choices import TIES
from skctm._utils import check_choice
from skctm.scale import ScaleLike


@dataclass(frozen=True)
class PanelOptions:
    """The arguments of `read_panel` that apply to one sheet."""

    id: Any = None
    date: Any = None
    rating: Any = None
    where: Any = None
    date_format: str | None = None
    ties: str = "worst"
    scale: ScaleLike | None = None
    agency: Any = None
    end_date: Any = None
    weight: Any = None
    """A column that the caller will weigh the rows by. It comes back as `weight`."""
    histories: bool = True
    """If not, the sheet may be a portfolio, without ids or dates."""
    every_row: bool = False
    """Whether rows are loans, of which one borrower may have several on one date."""
    header: Any = "auto"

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
    def names(self) -> list[Any]:
        """The columns that help to find the header."""
        return [name for names in (self.id, self.date, self.rating) for name in as_list(names)]


def as_list(names: Any) -> list[Any]:
    """No name, one, or several, as a list."""
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]
