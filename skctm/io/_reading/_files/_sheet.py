"""The sheet: the grid of cells into which every kind of file is read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm.io._reading._cells import as_text, distinct


@dataclass(frozen=True)
class Sheet:
    """A grid of cells, with columns numbered from 0 and rows indexed by their line in the file."""

    cells: pd.DataFrame
    names: list[str] | None = None
    """The columns' names, if the file stores them apart from its rows, as Parquet does.

    The index then numbers the rows from 1. With None, any header is among the cells.
    """
    epoch: str | None = None
    """The `date_format` for serial dates in the program that wrote the file, such as "excel"."""
    remark: str = ""
    """A caution to add to the reader's warning if this sheet is used, or an empty string."""
    cut_off_after: int = 0
    """The number of cells in the last row, if the file ends in the middle of it; else 0."""

    def text(self, n_rows: int | None = None) -> pd.DataFrame:
        """Return the first `n_rows` rows, or all, as text. Any `names` are put on top as line 0."""
        top = self.cells.iloc[:n_rows]
        columns = {}
        for position, (_, column) in enumerate(top.items()):
            codes, texts = distinct(column)
            cells = np.array(texts, dtype=object)[codes]
            if self.names is not None:
                cells = np.insert(cells, 0, as_text(self.names[position]))
            columns[position] = cells
        lines = top.index if self.names is None else top.index.insert(0, 0)
        return pd.DataFrame(columns, lines, dtype=object)


def lines_from(first: int, n_rows: int) -> pd.Index:
    """Return an index of `n_rows` consecutive line numbers, starting at `first`."""
    return pd.RangeIndex(first, first + n_rows, name="line")
