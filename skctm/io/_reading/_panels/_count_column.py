"""The column that says how many issuers made each move."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, RatesError, RowError, counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import Number, coded, distinct
from skctm.io._reading._names import COUNT_NAMES, is_named
from skctm.io._reading._numbers import column_numbers, decimal_mark, is_number, share, to_number
from skctm.io._reading._panels._moves import keys_of
from skctm.preprocessing import cite_rows

_MOST_PAIRS = 50_000_000
_MOST_SUMS = 100_000
_SURE_NAMES = "n|counts?|freq|frequency"


def find_counts(table: pd.DataFrame, moves: list[str], others: list[str]) -> str | None:
    """The column that says how many issuers made each move, or what share of them."""
    found = {name: as_amounts(table[name]) for name in others}
    amounts = {name: values for name, values in found.items() if values is not None}
    # Rows that sum issuers give each move once, in each group that the other columns make.
    if not amounts or table.drop(columns=list(amounts)).iloc[:_MOST_SUMS].duplicated().any():
        named = [name for name in amounts if is_named(name, _SURE_NAMES)]
        return named[0] if len(named) == 1 else None
    named = [name for name in amounts if is_named(name, COUNT_NAMES)]
    if not named and len(amounts) == 1 and len(table) > 3:
        stays = keys_of(table[moves[0]]) == keys_of(table[moves[1]])
        (amount,) = amounts.values()
        if 0 < stays.mean() < 1 and np.nanmean(amount[stays]) > 2 * np.nanmean(amount[~stays]):
            named = list(amounts)
    if len(named) > 1:
        raise ValueError(
            f"the counts could be in {' or '.join(map(repr, named))}. Keep one of these columns."
        )
    return next(iter(named), None)


def as_amounts(column: pd.Series) -> FloatArray | None:
    """A column that could hold counts. One bad cell must not hide it, or each row would count 1."""
    values, sure = column_numbers(column), is_named(column.name, _SURE_NAMES)
    if values is None and (sure or len(column) <= _MOST_SUMS) and share(column, is_number) > 0.5:
        values = _cell_by_cell(column)
        if not (sure or np.isnan(values).any()):  # codes, such as 007
            return None
    if values is None or np.isnan(values).all() or (np.nanmin(values) < 0 and not sure):
        return None
    return values


def _cell_by_cell(column: pd.Series) -> FloatArray:
    codes, texts = distinct(column)
    mark = decimal_mark(texts)
    return np.array([to_number(text, mark) for text in texts])[codes]


def _refuse(column: pd.Series, wrong: BoolArray) -> None:
    if wrong.any():
        raise RowError(_no_count(column, wrong))


def _no_count(column: pd.Series, wrong: BoolArray) -> str:
    cell = coded(column).iloc[wrong.argmax()]
    return (
        f"{cite_rows(column, wrong)}: {column.name!r} holds {cell!r}, which is no count. Mend it."
    )


def read_counts(column: pd.Series, notes: Notes) -> FloatArray:
    """The numbers of a column that `find_counts` chose."""
    sizes = as_amounts(column)
    assert sizes is not None
    _refuse(column, ~((sizes >= 0) & (sizes < np.inf)))
    if (sizes % 1 != 0).any() and is_named(column.name, _SURE_NAMES):
        texts = distinct(column)[1]
        typed = any(isinstance(text, Number) for text in texts)
        # Rates to three places would all have a point, and counts under 1,000 have none.
        if not typed and decimal_mark(texts) is None and any(text.isdigit() for text in texts):
            notes.add(f"The points in {column.name!r} were taken to group thousands.")
            return _cell_by_cell(column)
    return sizes


def one_row_each(pairs: pd.DataFrame, counts: pd.Series, notes: Notes) -> pd.DataFrame:
    """Repeat each pair as often as it was counted, so that nothing can overlook the counts."""
    sizes = read_counts(counts, notes)
    if (are_rates := sizes % 1 != 0).any():
        raise RatesError(f"{_no_count(counts, are_rates)} A table of rates is read by read_matrix.")
    if sizes.sum() > _MOST_PAIRS:
        raise ValueError(
            f"{counts.name!r} sums to {sizes.sum():,.0f}, too many for a row each. Use read_matrix "
            "or read_matrices."
        )
    notes.add(
        f"{counts.name!r} was taken to count issuers, so {counted(len(pairs), 'row')} became "
        f"{counted(int(sizes.sum()), 'pair')}."
    )
    rows = np.repeat(np.arange(len(pairs)), sizes.astype(np.int64))
    return pairs.assign(**{str(counts.name): 1.0}).take(rows).reset_index(drop=True)
