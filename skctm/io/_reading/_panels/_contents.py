"""What a column holds, judged by a sample of its cells."""

from collections.abc import Callable

import pandas as pd

from skctm.io._reading._cells import distinct, sample_rows
from skctm.io._reading._numbers import share

# A clear majority of the filled cells, which leaves room for footers, marks and typing errors.
MOST_CELLS = 0.7
# With more values than this, a column is not guessed to hold a lender's own grades.
MOST_OWN_GRADES = 30


def is_mostly(column: pd.Series, test: Callable[[str], object]) -> bool:
    """Whether most of a column's filled cells pass a test."""
    return share(column, test) > MOST_CELLS


def sample_texts(column: pd.Series) -> list[str]:
    """Return the distinct texts in a sample of rows spread over a column."""
    _, texts = distinct(sample_rows(column))
    return texts
