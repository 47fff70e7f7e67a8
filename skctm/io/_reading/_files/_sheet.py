"""What every kind of file becomes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm.io._reading._cells import as_text, distinct


@dataclass(frozen=True)
class Sheet:
    """Columns of cells, indexed by line."""

    cells: pd.DataFrame
    names: list[str] | None = None
    """The columns' names, if the file keeps them apart from the cells. Lines then count rows."""
    epoch: str | None = None
    """How the file's own program counts days, as a `date_format`."""
    remark: str = ""
    """What to tell one who uses this sheet."""
    cut_off_after: int = 0
    """The number of cells in the last row, if the file ends in the middle of it."""

    def text(self, n_rows: int | None = None) -> pd.DataFrame:
        """The first rows as text. The names, if any, are line 0."""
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
    """The index of consecutive lines."""
    return pd.RangeIndex(first, first + n_rows, name="line")
