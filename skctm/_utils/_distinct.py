"""Finding the rows of a table that are alike, so that each kind is worked on once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils._typing import FloatArray, IntArray


class DistinctRows(NamedTuple):
    """The kinds of row in a table, in sorted order."""

    kind: IntArray
    """For each row."""
    first: IntArray
    """For each kind, the position of its first row."""

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """One row of each kind."""
        return table.iloc[self.first].reset_index(drop=True)


def distinct_rows(values: pd.DataFrame | FloatArray) -> DistinctRows:
    """Group a table's rows by all their values. Missing values are alike."""
    table = pd.DataFrame(values)
    leading = table.iloc[:, 0]
    is_measurement = leading.dtype == float and leading.is_unique and leading.notna().all()
    if is_measurement:  # no two rows are alike, and sorting is quicker than grouping
        order = np.argsort(leading.to_numpy())
        return DistinctRows(np.argsort(order), order)
    groups = table.groupby(list(table.columns), dropna=False, observed=True).ngroup().to_numpy()
    first = np.full(groups.max(initial=0) + 1, len(groups))
    np.minimum.at(first, groups, np.arange(len(groups)))
    is_used = first < len(groups)
    return DistinctRows((is_used.cumsum() - 1)[groups], first[is_used])
