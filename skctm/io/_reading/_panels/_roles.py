"""Which columns hold the ids, dates and ratings."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, counted, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, is_filled, sample_rows
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import (
    AGENCY_NAMES,
    BEST_DATE_NAMES,
    DATE_NAMES,
    ID_NAMES,
    NOT_DATE_NAMES,
    NOT_ID_NAMES,
    PLACE_NAMES,
    RATING_NAMES,
    WEAK_ID_NAMES,
    is_named,
    plain_name,
    side_of,
)
from skctm.io._reading._numbers import column_numbers, is_number, share
from skctm.io._reading._panels._links import Sample, codes_in
from skctm.io._reading._panels._ratings import symbol_share
from skctm.preprocessing import agency_column
from skctm.scale import is_agency_symbol

_FEW_GROUPS = 12
_GROUP_ROWS = 30  # for each id. With fewer, an id may well be an issuer with several ratings
_SUDDEN_DAYS = 20  # well under a month, so that no change on a monthly tape is sudden
_OFTEN = 0.3  # one issuer's sudden changes are rare, and most of a group's rows are such


def column_named(table: pd.DataFrame, name: Any, argument: str) -> str:
    """The column that an argument names, in any case."""
    if name in table.columns.tolist():
        return str(name)
    found = [
        column
        for column in table.columns
        if plain_name(column).replace(" ", "") == plain_name(name).replace(" ", "")
    ]
    if len(found) != 1:
        raise ValueError(
            f"{argument}={name!r} must name one of the columns "
            f"{listing(map(repr, table.columns), 20)}."
        )
    return str(found[0])


def _only(tiers: list[list[str]], role: str) -> str | None:
    """The one column in the best tier that has any. The error offers one only if it is likely."""
    names = next((tier for tier in tiers if tier), [])
    if len(names) <= 1:
        return next(iter(names), None)
    remedy = f"Choose one with {role}=."
    sides = {side_of(name): name for name in names}
    if role == "id":
        remedy += (
            f" If the other tells an issuer's series apart, as an agency does, pass id={names[:2]}."
        )
    elif len(names) == 2 and set(sides) == {-1, 1}:
        remedy = (
            f"For spells, pass date={sides[-1]!r}, end_date={sides[1]!r}."
            if role == "date"
            else f"If each row is a change, pass rating={sides[1]!r}."
        )
    raise ValueError(f"the {role} could be in {' or '.join(map(repr, names[:6]))}. {remedy}")


def _twins(table: pd.DataFrame, pattern: str) -> list[str]:
    """The columns with this name, including those that were numbered for repeating it."""
    return [name for name in table.columns if is_named(re.sub(r" \(\d+\)$", "", name), pattern)]


def rating_tiers(table: pd.DataFrame) -> list[list[str]]:
    """The columns that may hold ratings: by their name, else their symbols, else a name like it."""
    table = table.drop(columns="next_rating", errors="ignore")
    if exact := _twins(table, "rating"):
        return [exact]
    named = _twins(table, RATING_NAMES)
    symbols, inside = (
        [name for name, column in table.items() if symbol_share(column, alone=alone) > 0.7]
        for alone in (True, False)
    )
    graded = [name for name in named if is_named(name, ".*(rating|grade).*")]
    return [symbols, graded, inside, named]


def find_rating(table: pd.DataFrame) -> str | None:
    """The column of ratings."""
    return _only(rating_tiers(table), "rating")


def last_resort_rating(table: pd.DataFrame, notes: Notes) -> str | None:
    """The only column that is left, if it has few values."""
    if table.shape[1] != 1 or not 1 < len(distinct(sample_rows(table.iloc[:, 0]))[1]) <= 30:
        return None
    notes.add(f"{table.columns[0]!r} is the only column left, so it was taken for the rating.")
    return str(table.columns[0])


def find_date(table: pd.DataFrame, *, required: bool) -> str | None:
    """The column of dates."""
    return _only(date_tiers(table, required=required), "date")


def date_tiers(table: pd.DataFrame, *, required: bool) -> list[list[str]]:
    """The columns that may. Bare numbers count only under a fitting name, or as a last resort."""
    table = table[[name for name in table.columns if not is_named(name, NOT_DATE_NAMES)]]
    if any(is_named(name, DATE_NAMES) for name in table.columns if name != "end_date"):
        table = table.drop(columns="end_date", errors="ignore")
    if not required:
        return [_twins(table, BEST_DATE_NAMES), _twins(table, "year|period|quarter|month")]
    named = _twins(table, DATE_NAMES)
    dates = [
        name
        for name, column in table.items()
        if share(column, looks_like_date) > 0.7 and name != "next_date"
    ]
    plain = [
        name
        for name in dates
        if share(table[name], lambda text: looks_like_date(text, numbers=False)) > 0.7
    ]
    likely = [name for name in dates if name in named or name in plain]
    unnamed = [name for name in dates if not is_named(name, f"{ID_NAMES}|{WEAK_ID_NAMES}")]
    years = [name for name in named if is_named(name, "(.* )?year")]
    parts = all(is_named(name, "(.* )?(year|month|quarter)") for name in named)
    # Flags and amounts may have names such as "default next month".
    counters = [name for name in named if not _is_a_flag(table[name])]
    return [_twins(table, BEST_DATE_NAMES), likely, years * parts, unnamed, counters]


def _is_a_flag(column: pd.Series) -> bool:
    return (
        set(distinct(sample_rows(column))[1]) <= {"", "0", "1"}
        and len(plain_name(column.name)) > 12
    )


def find_counter(table: pd.DataFrame, ids: list[pd.Series]) -> str | None:
    """The column of whole numbers that go up one at a time in each history."""
    found = []
    for name, column in table.items():
        if (numbers := column_numbers(column)) is not None:
            before, after = Sample.of(ids, numbers).links
            if len(before) and np.mean(numbers[after] - numbers[before] == 1) >= 0.8:
                found.append(name)
    timed = [name for name in found if is_named(name, r".*(month|mth|quarter|qtr|\bmob\b).*")]
    return _only([timed], "date")


def has_id_name(name: Any) -> bool:
    """Whether a column's name is one that issuers' columns have."""
    patterns = f"id|{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}"
    return is_named(name, patterns) and not is_named(name, NOT_ID_NAMES)


def find_id(table: pd.DataFrame, *, required: bool) -> str | None:
    """The column of issuers. Columns that group the rows alike, as a code and a name, are one."""
    tiers = [
        [name for name in _twins(table, pattern) if not is_named(name, NOT_ID_NAMES)]
        for pattern in (f"id|{ID_NAMES}", WEAK_ID_NAMES, PLACE_NAMES)
    ]
    tiers[1] = [name for name in tiers[1] if name not in tiers[2]]
    if not any(tiers) and required:
        tiers = [list(table.columns)]
    repeating = [[name for name in tier if _repeats(table[name])] for tier in tiers]
    names = next(
        (tier for tier in (repeating if required and any(repeating[:2]) else tiers) if tier), []
    )
    if "id" in names:  # the standard name, as written here
        return "id"
    if len(names) > 1 and _group_alike(table[names]):
        names = names[:1]
    if len(names) == 1 and required:
        others = table.drop(columns=names).items()
        names += [name for name, column in others if _splits(column, table[names[0]])]
    return _only([names], "id")


def could_be_groups(ids: pd.Series) -> bool:
    """Whether a column that was taken for the ids could as well hold sectors or regions."""
    return not has_id_name(ids.name) or sample_rows(ids).nunique() <= _FEW_GROUPS


def refuse_groups(keys: list[pd.Series], days: FloatArray, ratings: pd.Series) -> None:
    """Refuse ids under which ratings keep changing within days, as those of many issuers do."""
    before, after = Sample.of(keys, days).links
    changes = codes_in(ratings, np.append(before, after)).reshape(2, -1)
    is_sudden = (changes[0] != changes[1]) & (days[after] - days[before] <= _SUDDEN_DAYS)
    n_ids = keys[0].nunique()
    if len(ratings) >= _GROUP_ROWS * n_ids and len(before) and is_sudden.mean() > _OFTEN:
        raise ValueError(
            f"no column looks like the id. {keys[0].name!r} has {counted(n_ids, 'value')}, under "
            f"which {is_sudden.mean():.0%} of the rows change the rating within days, so each is "
            "many issuers. Add the issuers' column to the file, or name it with id=."
        )


def _repeats(column: pd.Series) -> bool:
    return not (column.iloc[:5000].is_unique and column.is_unique)


def _group_alike(table: pd.DataFrame) -> bool:
    filled = np.logical_and.reduce([is_filled(column) for _, column in table.items()])
    groups = (pd.factorize(column[filled])[0] for _, column in table.items())
    first = next(groups)
    return bool(filled.mean() > 0.5 and all((first == group).all() for group in groups))


def _splits(column: pd.Series, ids: pd.Series) -> bool:
    """Whether a column of repeating codes tells apart rows that the ids lump together."""
    if is_named(column.name, f"{NOT_ID_NAMES}|{DATE_NAMES}") or column.dtype.kind == "M":
        return False
    values = distinct(sample_rows(column))[1]
    codes = all(map(str.isdigit, values)) and len(set(map(len, values))) == 1
    if (any(map(is_number, values)) and not codes) or all(map(looks_like_date, values)):
        return False
    top = pd.concat([column, ids], axis=1).iloc[:5000].drop_duplicates()
    if not top.iloc[:, 0].is_unique or not ids.nunique() < column.nunique() <= len(ids) / 1.5:
        return False
    return bool(pd.concat([column, ids], axis=1).drop_duplicates().iloc[:, 0].is_unique)


def find_agency(table: pd.DataFrame) -> str | None:
    """The column that says whose rating a row is."""
    by_contents = (
        name
        for name, column in table.items()
        if not is_named(name, f"{ID_NAMES}|{PLACE_NAMES}|.*(title|salutation)")
        and share(column, lambda text: is_named(text, AGENCY_NAMES)) > 0.7
    )
    return agency_column(table.columns) or next(by_contents, None)


def find_outlook(table: pd.DataFrame) -> str | None:
    """The column of outlooks, if there is just one."""
    names = _twins(table, "outlook") or [
        name for name in _twins(table, r".*\boutlook\b.*") if not is_named(name, DATE_NAMES)
    ]
    return names[0] if len(names) == 1 else None


def note_leftovers(table: pd.DataFrame, notes: Notes, *, wide: bool, has_agency: bool) -> None:
    """Point out unused columns that may change what the rows mean."""
    for name, column in table.items():
        if wide and share(column, is_agency_symbol) > 0.7:
            notes.add(
                f"The column {name!r} holds ratings, but its name is no date, so it was not used."
            )
        if (
            not has_agency
            and is_named(name, "(rating )?(source|provider|rater|type)|cra")
            and len(distinct(sample_rows(column))[1]) > 1
        ):
            notes.add(
                f"If {name!r} tells separate ratings of one issuer apart, add it to id=, or use "
                "where=."
            )
