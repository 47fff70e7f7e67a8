"""From a table's cells to counts or probabilities, in the order of the scale."""

import numpy as np
import pandas as pd

from skctm._utils import Label, RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._matrices._labels import DEFAULT_AND_WITHDRAWN, SIZE, labelled_numbers
from skctm.io._reading._matrices._tables import Table
from skctm.io._reading._matrices._units import in_units
from skctm.preprocessing import looks_transposed, own_scale
from skctm.scale import (
    RatingScale,
    is_agency_symbol,
    names_a_loss,
    names_an_exit,
    states_of,
)

# What a column of row totals holds once it is rounded. An empty row's total is 0.
_TOTALS_OF_FRACTIONS = (0, 1)
_TOTALS_OF_PERCENTAGES = (0, 99, 100, 101)


def matrix_of(
    table: Table, scale: RatingScale | None, notes: Notes, *, like_counts: bool = False
) -> pd.DataFrame:
    """Convert a table's cells to a from × to matrix, as `read_matrix` returns it.

    `like_counts` says that at least half of the file's tables hold counts, so that whole numbers in
    this one are taken as counts too.
    """
    numbers = labelled_numbers(table, scale, notes)
    is_size = numbers.columns == SIZE
    sizes = numbers.loc[:, is_size]
    numbers = numbers.loc[:, ~is_size]
    _refuse_repeats(numbers.index, "row")
    _refuse_repeats(numbers.columns, "column")
    if not _rows_of_ratings(numbers).to_numpy().any():
        raise RowError(
            f"line {table.lines[0]}: the table holds no transitions. Pick another with table=."
        )

    is_transposed = _is_transposed(numbers)
    if is_transposed:
        notes.add(
            "The table is transposed, with the starting ratings in columns, and was turned round."
        )
        numbers = numbers.T
    numbers = _in_order(_with_repeats_summed(numbers), scale, notes)

    issuers = None if is_transposed else _issuers(sizes, numbers.index)
    in_percent = _has_percent_sign(table)
    matrix = in_units(numbers, issuers, notes, in_percent=in_percent, like_counts=like_counts)
    return matrix.rename_axis(index="from", columns="to")


def _refuse_repeats(labels: pd.Index, axis_name: str) -> None:
    """Refuse a repeated label, except "D" and "NR": a table may list several kinds of each."""
    for label in labels[labels.duplicated()]:
        if label not in DEFAULT_AND_WITHDRAWN:
            raise ValueError(
                f"two {axis_name}s are named {label!r}. Keep one table, or rename one."
            )


def _rows_of_ratings(numbers: pd.DataFrame) -> pd.DataFrame:
    return numbers.drop(index=list(DEFAULT_AND_WITHDRAWN), errors="ignore")


def _is_transposed(numbers: pd.DataFrame) -> bool:
    """Whether the starting ratings are in the columns.

    They are if the columns sum to 1 or 100 and the rows do not, or if the table shows moves from
    default to ratings but none from ratings to default.
    """
    if looks_transposed(numbers.to_numpy()):
        return True
    is_rating_column = ~numbers.columns.isin(DEFAULT_AND_WITHDRAWN)
    cures = numbers.loc[numbers.index == "D", is_rating_column]
    defaults = _rows_of_ratings(numbers).loc[:, numbers.columns == "D"]
    return bool(cures.to_numpy().any() and not defaults.to_numpy().any())


def _with_repeats_summed(numbers: pd.DataFrame) -> pd.DataFrame:
    with_distinct_columns = numbers.T.groupby(level=0, sort=False).sum().T
    return with_distinct_columns.groupby(level=0, sort=False).sum()


def _in_order(numbers: pd.DataFrame, scale: RatingScale | None, notes: Notes) -> pd.DataFrame:
    """Sort both sides by the scale, and give an empty row to a rating that has none.

    If `scale` is None or lacks one of the labels, a scale is inferred from the table.
    """
    rows = numbers.index.tolist()
    columns = numbers.columns.tolist()
    if scale is None or not set(rows + columns) <= set(states_of(scale).labels):
        _refuse_odd_labels(rows, columns)
        scale = own_scale(rows, columns, numbers.to_numpy())

    without_column = [label for label in scale.ratings if label in rows and label not in columns]
    if without_column:
        raise ValueError(
            f"there is a row but no column for {listing(without_column)}. Add it, with zeros if "
            "need be."
        )
    without_row = [label for label in scale.ratings if label in columns and label not in rows]
    entered = [label for label in without_row if numbers[label].any()]
    if entered:
        notes.add(f"Issuers move to {listing(entered)}, which has no row; an empty one was added.")

    states_with_rows = [label for label in scale.states if label in rows]
    targets = [
        label for label in states_of(scale).labels if label in columns or label in states_with_rows
    ]
    origins = [label for label in targets if label in scale.ratings or label in states_with_rows]
    return numbers.reindex(index=origins, columns=targets, fill_value=0.0)


def _refuse_odd_labels(rows: list[Label], columns: list[Label]) -> None:
    """Refuse unknown labels that look like mistakes, and not like a bank's own grades.

    A label is unknown if it is no agency's symbol, exit or loss. It is suspect if it names only a
    row or only a column, or if the unknown labels are fewer than the rows with agency symbols.
    """
    labels = dict.fromkeys(rows + columns)
    unknown = [label for label in labels if not _is_known(label)]
    one_sided = [label for label in unknown if (label in rows) != (label in columns)]

    # The bank's own name for default may head the last column, and have no row.
    last_state = [label for label in columns if label != "NR"][-1:]
    is_own_default = len(unknown) > 1 and "D" not in columns and one_sided == last_state
    # A single letter may as well be the bank's own.
    n_agency_rows = sum(len(str(label)) > 1 and is_agency_symbol(label) for label in rows)
    are_minority = 0 < len(unknown) < n_agency_rows

    if (one_sided and not is_own_default) or are_minority:
        suspects = one_sided or unknown
        raise ValueError(
            f"{suspects[0]!r} is no agency's rating, and does not fit with the other "
            "labels. Mend or remove it, or name your own grades with scale=."
        )


def _is_known(label: Label) -> bool:
    return is_agency_symbol(label) or names_an_exit(label) or names_a_loss(label)


def _issuers(sizes: pd.DataFrame, origins: pd.Index) -> pd.Series | None:
    """Return the number of issuers for each label in `origins`, or None if the table gives none.

    `sizes` has the columns named as issuers or totals. The first that is no total of rates is used.
    """
    for _, column in sizes.items():
        if not _is_total_of_rates(column):
            by_label = column.groupby(level=0).sum()
            return by_label.reindex(origins, fill_value=0)
    return None


def _is_total_of_rates(column: pd.Series) -> bool:
    """Whether a column holds row totals of about 1 or 100, and so does not count issuers."""
    totals = column.round()
    if np.isin(totals, _TOTALS_OF_FRACTIONS).all():
        return True
    return bool(np.isin(totals, _TOTALS_OF_PERCENTAGES).all())


def _has_percent_sign(table: Table) -> bool:
    rows = [table.header or [], *table.rows]
    return any("%" in cell for row in rows for cell in row)
