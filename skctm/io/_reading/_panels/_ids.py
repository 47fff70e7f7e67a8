"""Which column holds the ids."""

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label, counted
from skctm.io._reading._cells import is_filled, sample_rows
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import (
    DATE_NAMES,
    ID_NAMES,
    NOT_ID_NAMES,
    PLACE_NAMES,
    WEAK_ID_NAMES,
    is_named,
)
from skctm.io._reading._numbers import is_number
from skctm.io._reading._panels._contents import sample_texts
from skctm.io._reading._panels._links import Sample, codes_in
from skctm.io._reading._panels._roles import best_tier, columns_called, only_candidate

_FIRST_LOOK = 5000  # rows to check first, which often spares a pass over all
_FILLED_SHARE = 0.5  # columns can be compared if a larger share of the rows fill them all
_ROWS_PER_ID = 1.5  # at least, on average. With fewer, a code numbers the rows and not histories
_FEW_GROUPS = 12  # so few ids may be sectors or regions, whatever their column is called
_GROUP_ROWS = 30  # for each id. With fewer, an id may well be an issuer with several ratings
_SUDDEN_DAYS = 20  # well under a month, so that no change on a monthly tape is sudden
_OFTEN = 0.3  # a larger share of sudden changes shows a group, since one issuer's are rare


def has_id_name(name: Label) -> bool:
    """Whether a column's name is one that issuers' columns have."""
    patterns = f"id|{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}"
    return is_named(name, patterns) and not is_named(name, NOT_ID_NAMES)


def find_id(table: pd.DataFrame, *, required: bool) -> str | None:
    """Return the column of issuers' ids, or None. Several equally likely columns are an error.

    Of columns that group the rows alike, such as a code and a name, the first is taken. If ids are
    `required`, a column that divides the chosen ids more finely is a rival, and so an error too.
    """
    names = _id_candidates(table, required=required)
    if "id" in names:  # the standard name, as written here
        return "id"
    if len(names) > 1 and _group_alike(table[names]):
        names = names[:1]
    if len(names) == 1 and required:
        ids = table[names[0]]
        others = table.drop(columns=names)
        names += [name for name, column in others.items() if _splits(column, ids)]
    return only_candidate(names, "id")


def _id_candidates(table: pd.DataFrame, *, required: bool) -> list[str]:
    """Return the columns whose names best suggest ids.

    If ids are `required`, columns whose values recur are preferred; and if no name fits, any column
    may be a candidate.
    """

    def called(pattern: str) -> list[str]:
        return [name for name in columns_called(table, pattern) if not is_named(name, NOT_ID_NAMES)]

    def recurring(names: list[str]) -> list[str]:
        return [name for name in names if _repeats(table[name])]

    well_named = called(f"id|{ID_NAMES}")
    places = called(PLACE_NAMES)
    loosely_named = [name for name in called(WEAK_ID_NAMES) if name not in places]
    by_name = best_tier([well_named, loosely_named, places])
    if not required:
        return by_name
    if not by_name:
        return recurring(list(table.columns)) or list(table.columns)
    return recurring(well_named) or recurring(loosely_named) or by_name


def _repeats(column: pd.Series) -> bool:
    """Whether any value occurs more than once."""
    return not (column.iloc[:_FIRST_LOOK].is_unique and column.is_unique)


def _group_alike(table: pd.DataFrame) -> bool:
    """Whether all the columns put the rows into the same groups."""
    first, *others = (column for _, column in table.items())
    is_complete = np.logical_and.reduce([is_filled(column) for column in (first, *others)])
    if is_complete.mean() <= _FILLED_SHARE:
        return False

    def groups(column: pd.Series) -> IntArray:
        return np.asarray(pd.factorize(column[is_complete])[0])

    first_groups = groups(first)
    return all((groups(column) == first_groups).all() for column in others)


def _splits(column: pd.Series, ids: pd.Series) -> bool:
    """Whether a column of recurring codes subdivides `ids`, as issuers subdivide countries."""
    if not _could_hold_ids(column):
        return False
    both = pd.concat([column, ids], axis=1)
    if not _first_decides_second(both.iloc[:_FIRST_LOOK]):
        return False
    if not ids.nunique() < column.nunique() <= len(ids) / _ROWS_PER_ID:
        return False
    return _first_decides_second(both)


def _could_hold_ids(column: pd.Series) -> bool:
    """Whether a column holds neither dates nor amounts. Digits all of one length count as codes."""
    if is_named(column.name, f"{NOT_ID_NAMES}|{DATE_NAMES}") or column.dtype.kind == "M":
        return False
    texts = sample_texts(column)
    lengths = {len(text) for text in texts}
    are_codes = len(lengths) == 1 and all(text.isdigit() for text in texts)
    if not are_codes and any(map(is_number, texts)):
        return False
    return not all(map(looks_like_date, texts))


def _first_decides_second(two_columns: pd.DataFrame) -> bool:
    """Whether each value of the first column goes with just one of the second."""
    combinations = two_columns.drop_duplicates()
    return bool(combinations.iloc[:, 0].is_unique)


def could_be_groups(ids: pd.Series) -> bool:
    """Whether a column that was taken for the ids could as well hold sectors or regions."""
    return not has_id_name(ids.name) or sample_rows(ids).nunique() <= _FEW_GROUPS


def refuse_groups(keys: list[pd.Series], days: FloatArray, ratings: pd.Series) -> None:
    """Raise an error if the ids seem to be groups of issuers, such as sectors.

    The sign is that a rating often differs from the one just days before it under the same id.
    `keys` are the columns that tell histories apart, the ids first; `days` is each row's date in
    days.
    """
    ids = keys[0]
    n_ids = ids.nunique()
    before, after = Sample.of(keys, days).links
    if len(ratings) < _GROUP_ROWS * n_ids or not len(before):
        return
    codes = codes_in(ratings, np.append(before, after))
    rating_before, rating_after = np.split(codes, 2)
    is_soon = days[after] - days[before] <= _SUDDEN_DAYS
    sudden_share = np.mean(is_soon & (rating_before != rating_after))
    if sudden_share > _OFTEN:
        raise ValueError(
            f"no column looks like the id. {ids.name!r} has {counted(n_ids, 'value')}, under "
            f"which {sudden_share:.0%} of the rows change the rating within days, so each is "
            "many issuers. Add the issuers' column to the file, or name it with id=."
        )
