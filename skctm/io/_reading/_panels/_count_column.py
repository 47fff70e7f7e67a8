"""Finding and reading the column that says how many issuers made each move.

A *move* is a row with a from and a to rating, and a *stay* is a move in which they are equal. A
table of *sums* has one row for each distinct move, and not one for each issuer.
"""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, RatesError, RowError, counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import Number, coded, distinct
from skctm.io._reading._names import COUNT_NAMES, is_named
from skctm.io._reading._numbers import column_numbers, decimal_mark, is_number, share, to_number
from skctm.io._reading._panels._moves import keys_of
from skctm.preprocessing import cite_rows

_MOST_PAIRS = 50_000_000  # each becomes a row in memory
_MOST_SUMS = 100_000  # rows. A longer table is hardly one of sums
_SURE_NAMES = "n|counts?|freq|frequency"
_NUMBER_SHARE = 0.5  # with a larger share of numbers, the other cells are mistakes
# Most issuers keep their rating, so an unnamed column holds counts if it is far larger for stays.
_STAYS_TO_MOVES = 2  # the ratio of the means that it must pass
_FEWEST_SUMS = 4  # the rows of a table of two ratings


def find_counts(table: pd.DataFrame, origin: str, target: str, others: list[str]) -> str | None:
    """Return the column among `others` that holds each move's count or share, or None.

    `origin` and `target` name the columns of the from and to ratings.
    """
    amounts = {}
    for name in others:
        values = as_amounts(table[name])
        if values is not None:
            amounts[name] = values
    if not amounts:
        return None

    # Rows that sum issuers give each move once, in each group that the other columns make.
    groups = table.drop(columns=list(amounts)).iloc[:_MOST_SUMS]
    if groups.duplicated().any():
        names = [name for name in amounts if is_named(name, _SURE_NAMES)]
        return names[0] if len(names) == 1 else None

    names = [name for name in amounts if is_named(name, COUNT_NAMES)]
    if len(names) > 1:
        raise ValueError(
            f"the counts could be in {' or '.join(map(repr, names))}. Keep one of these columns."
        )
    if names:
        return names[0]
    if len(amounts) == 1 and len(table) >= _FEWEST_SUMS:
        name, values = amounts.popitem()
        if _is_larger_for_stays(values, table[origin], table[target]):
            return name
    return None


def _is_larger_for_stays(amounts: FloatArray, origins: pd.Series, targets: pd.Series) -> bool:
    """Whether the mean amount is far larger where the rating stays than where it changes."""
    stays = keys_of(origins) == keys_of(targets)
    if stays.all() or not stays.any():
        return False
    return bool(np.nanmean(amounts[stays]) > _STAYS_TO_MOVES * np.nanmean(amounts[~stays]))


def as_amounts(column: pd.Series) -> FloatArray | None:
    """Return a column's numbers if it could hold counts, or else None.

    A cell that is not a number becomes NaN. If one bad cell ruled out the column, each row would
    silently count as one issuer.
    """
    values = column_numbers(column)
    has_sure_name = is_named(column.name, _SURE_NAMES)
    if values is None:
        may_be_sums = has_sure_name or len(column) <= _MOST_SUMS
        if not (may_be_sums and share(column, is_number) > _NUMBER_SHARE):
            return None
        values = _cell_by_cell(column)
        if not (has_sure_name or np.isnan(values).any()):  # codes, such as 007
            return None
    if np.isnan(values).all():
        return None
    if np.nanmin(values) < 0 and not has_sure_name:
        return None
    return values


def _cell_by_cell(column: pd.Series) -> FloatArray:
    """A column's numbers, with NaN for each cell that holds none."""
    codes, texts = distinct(column)
    mark = decimal_mark(texts)
    numbers = np.array([to_number(text, mark) for text in texts])
    return numbers[codes]


def _no_count_message(column: pd.Series, is_wrong: BoolArray) -> str:
    cell = coded(column).iloc[is_wrong.argmax()]
    place = cite_rows(column, is_wrong)
    return f"{place}: {column.name!r} holds {cell!r}, which is no count. Mend it."


def read_counts(column: pd.Series, notes: Notes) -> FloatArray:
    """Return the counts in a column that `find_counts` chose. They must be finite and 0 or more."""
    counts = as_amounts(column)
    assert counts is not None
    is_valid = (counts >= 0) & (counts < np.inf)
    if not is_valid.all():
        raise RowError(_no_count_message(column, ~is_valid))
    has_fractions = (counts % 1 != 0).any()
    if has_fractions and is_named(column.name, _SURE_NAMES) and _points_group_thousands(column):
        notes.add(f"The points in {column.name!r} were taken to group thousands.")
        return _cell_by_cell(column)
    return counts


def _points_group_thousands(column: pd.Series) -> bool:
    """Whether a cell such as 1.250 is a count of 1,250, and not a rate."""
    _, texts = distinct(column)
    if any(isinstance(text, Number) for text in texts):
        return False
    # Rates to three places would all have a point, and counts under 1,000 have none.
    return decimal_mark(texts) is None and any(text.isdigit() for text in texts)


def one_row_each(pairs: pd.DataFrame, column: pd.Series, notes: Notes) -> pd.DataFrame:
    """Repeat each pair as often as a column counts it, so that nothing can overlook the counts."""
    counts = read_counts(column, notes)
    is_rate = counts % 1 != 0
    if is_rate.any():
        raise RatesError(
            f"{_no_count_message(column, is_rate)} A table of rates is read by read_matrix."
        )
    total = counts.sum()
    if total > _MOST_PAIRS:
        raise ValueError(
            f"{column.name!r} sums to {total:,.0f}, too many for a row each. Use read_matrix "
            "or read_matrices."
        )
    notes.add(
        f"{column.name!r} was taken to count issuers, so {counted(len(pairs), 'row')} became "
        f"{counted(int(total), 'pair')}."
    )
    pairs = pairs.assign(**{str(column.name): 1.0})
    rows = np.repeat(np.arange(len(pairs)), counts.astype(np.int64))
    return pairs.take(rows).reset_index(drop=True)
