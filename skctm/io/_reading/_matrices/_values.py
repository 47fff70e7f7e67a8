"""From a table's cells to counts or probabilities, in the order of the scale."""

import numpy as np
import pandas as pd

from skctm._utils import RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._matrices._labels import SIZE, labelled_numbers
from skctm.io._reading._matrices._tables import Table
from skctm.io._reading._matrices._units import as_counts, in_units
from skctm.preprocessing import looks_transposed, own_scale
from skctm.scale import (
    RatingScale,
    is_agency_symbol,
    names_a_loss,
    names_an_exit,
    states_of,
)


def matrix_of(
    chosen: Table, scale: RatingScale | None, notes: Notes, *, like_counts: bool = False
) -> pd.DataFrame:
    """One table, as `read_matrix` gives it. `like_counts` says that its fellows are counts."""
    numbers = labelled_numbers(chosen, scale, notes)
    sizes = numbers.loc[:, numbers.columns == SIZE]
    numbers = numbers.loc[:, numbers.columns != SIZE]
    for axis, labels in (("row", numbers.index), ("column", numbers.columns)):
        if repeats := [label for label in labels[labels.duplicated()] if label not in ("D", "NR")]:
            raise ValueError(
                f"two {axis}s are named {repeats[0]!r}. Keep one table, or rename one."
            )
    if not numbers.drop(index=["D", "NR"], errors="ignore").to_numpy().any():
        raise RowError(
            f"line {chosen.lines[0]}: the table holds no transitions. Pick another with table=."
        )
    if _is_transposed(numbers):
        notes.add(
            "The table is transposed, with the starting ratings in columns, and was turned round."
        )
        numbers, sizes = numbers.T, sizes.iloc[:, :0]
    numbers = _in_order(numbers.T.groupby(level=0, sort=False).sum().T, scale, notes)
    # A column of totals that are all 100 or 1 says nothing of the issuers.
    sizes = sizes.loc[
        :,
        [
            not (
                np.isin(column.round(), [0, 1]).all()
                or np.isin(column.round(), [0, 99, 100, 101]).all()
            )
            for _, column in sizes.items()
        ],
    ]
    issuers = (
        sizes.iloc[:, 0].groupby(level=0).sum().reindex(numbers.index, fill_value=0)
        if sizes.size
        else None
    )
    percent = any(
        "%" in text
        for text in [*(chosen.header or []), *(cell for row in chosen.rows for cell in row)]
    )
    if like_counts and issuers is None and not percent and not (numbers % 1).any(axis=None):
        return as_counts(numbers).rename_axis(index="from", columns="to")
    return in_units(numbers, issuers, percent, notes).rename_axis(index="from", columns="to")


def _is_transposed(numbers: pd.DataFrame) -> bool:
    """Columns that sum to 1, or ratings that default leads to while none leads to default."""
    if looks_transposed(numbers.to_numpy()):
        return True
    ratings = numbers.drop(index=["D", "NR"], errors="ignore").index
    cured = numbers.loc[numbers.index == "D", ~numbers.columns.isin(["D", "NR"])]
    defaulted = numbers.loc[ratings, numbers.columns == "D"]
    return bool(cured.to_numpy().any() and not defaulted.to_numpy().any())


def _in_order(numbers: pd.DataFrame, scale: RatingScale | None, notes: Notes) -> pd.DataFrame:
    """Sort both sides by the scale, and give an empty row to a rating that has none."""
    numbers = numbers.groupby(level=0, sort=False).sum()
    rows, columns = numbers.index.tolist(), numbers.columns.tolist()
    odd = [name for name in dict.fromkeys([*rows, *columns]) if not is_agency_symbol(name)]
    odd = [name for name in odd if not (names_an_exit(name) or names_a_loss(name))]
    if scale is None or not set(rows + columns) <= set(states_of(scale).labels):
        one_sided = [name for name in odd if (name in rows) != (name in columns)]
        own_default = (
            len(odd) > 1
            and "D" not in columns
            and one_sided == [c for c in columns if c != "NR"][-1:]
        )
        agencies = sum(len(str(name)) > 1 and is_agency_symbol(name) for name in rows)
        if (one_sided and not own_default) or 0 < len(odd) < agencies:
            raise ValueError(
                f"{(one_sided or odd)[0]!r} is no agency's rating, and does not fit with the other "
                "labels. Mend or remove it, or name your own grades with scale=."
            )
        scale = own_scale(rows, columns, numbers.to_numpy())
    used = [
        state
        for state in states_of(scale).labels
        if state in columns or (state in rows and state in scale.states)
    ]
    if lacking := [label for label in scale.ratings if label in rows and label not in columns]:
        raise ValueError(
            f"there is a row but no column for {listing(lacking)}. Add it, with zeros if need be."
        )
    if entered := [
        rating
        for rating in scale.ratings
        if rating in columns and rating not in rows and numbers[rating].any()
    ]:
        notes.add(f"Issuers move to {listing(entered)}, which has no row; an empty one was added.")
    index = [
        label
        for label in used
        if label in scale.ratings or (label in scale.states and label in rows)
    ]
    return numbers.reindex(index=index, columns=used, fill_value=0.0)
