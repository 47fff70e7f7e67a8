"""A file of cumulative default rates: a row for each rating, and a column for each horizon."""

import pandas as pd

from skctm._utils import FileLike
from skctm.io._notes import reading
from skctm.io._reading._files import read_book
from skctm.io._reading._numbers import column_numbers, usual_mark

_FEWEST_CELLS = 2  # in a row of the table. A title or a footnote has one


def read_curves_file(path: FileLike, encoding: str | None) -> pd.DataFrame:
    """Read the first sheet as rating × horizon. A column that is not all numbers stays text."""
    with reading(path) as notes:
        _, sheet = next(iter(read_book(path, encoding, notes)))
        text = sheet.text()
        text = text[(text != "").sum(axis=1) >= _FEWEST_CELLS]
        text = text.loc[:, (text != "").any()]
        if len(text) <= 1:
            raise ValueError("it needs a header of horizons, and a row for each rating.")
        body = text.iloc[1:]
        mark = usual_mark(column for _, column in body.items())
        columns = []
        for _, cells in body.iloc[:, 1:].items():
            numbers = column_numbers(cells.str.removesuffix("%"), mark)
            columns.append(cells.tolist() if numbers is None else numbers)
        table = pd.DataFrame(dict(enumerate(columns)), index=body.iloc[:, 0].tolist())
        return table.set_axis(text.iloc[0, 1:].tolist(), axis=1)
