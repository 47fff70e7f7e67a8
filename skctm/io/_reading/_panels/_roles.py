"""Which columns hold the ids, dates and ratings."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from skctm._utils import listing
from skctm.io._notes import Notes
from skctm.io._reading._dates import looks_like_date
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
)
from skctm.io._reading._numbers import is_blank, is_number
from skctm.preprocessing import agency_column
from skctm.scale import is_agency_symbol


def _share(column: pd.Series, test: Callable[[str], bool]) -> float:
    """The share of the filled cells that pass a test, among some spread over the column."""
    counts = column.iloc[:: len(column) // 2000 + 1].value_counts()
    counts = counts[[not is_blank(text) for text in counts.index]]
    return float(counts[[test(text) for text in counts.index]].sum() / max(counts.sum(), 1))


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
    """The one column in the best tier that has any."""
    names = next((tier for tier in tiers if tier), [])
    if len(names) > 1:
        raise ValueError(
            f"the {role} could be in {' or '.join(map(repr, names[:6]))}. Choose one, as in "
            f"{role}={names[0]!r}."
        )
    return names[0] if names else None


def _twins(table: pd.DataFrame, pattern: str) -> list[str]:
    """The columns with this name, including those that were numbered for repeating it."""
    return [name for name in table.columns if is_named(re.sub(r" \(\d+\)$", "", name), pattern)]


def find_rating(table: pd.DataFrame) -> str | None:
    """The column of ratings: by its name, else its symbols, else a name like it."""
    table = table.drop(columns="next_rating", errors="ignore")
    named = _twins(table, RATING_NAMES)
    symbols = [name for name, column in table.items() if _share(column, is_agency_symbol) > 0.7]
    return _only(
        [
            _twins(table, "rating"),
            symbols,
            [name for name in named if is_named(name, ".*(rating|grade).*")],
            named,
        ],
        "rating",
    )


def find_date(table: pd.DataFrame, *, required: bool) -> str | None:
    """The column of dates. Bare numbers count only under a fitting name, or as a last resort."""
    table = table[[name for name in table.columns if not is_named(name, NOT_DATE_NAMES)]]
    if any(is_named(name, DATE_NAMES) for name in table.columns if name != "end_date"):
        table = table.drop(columns="end_date", errors="ignore")
    if not required:
        return _only(
            [_twins(table, BEST_DATE_NAMES), _twins(table, "year|period|quarter|month")], "date"
        )
    named = _twins(table, DATE_NAMES)
    dates = [
        name
        for name, column in table.items()
        if _share(column, looks_like_date) > 0.7 and name != "next_date"
    ]
    plain = [
        name
        for name in dates
        if _share(table[name], lambda text: looks_like_date(text, numbers=False)) > 0.7
    ]
    likely = [name for name in dates if name in named or name in plain]
    unnamed = [name for name in dates if not is_named(name, f"{ID_NAMES}|{WEAK_ID_NAMES}")]
    years = [name for name in named if is_named(name, "(.* )?year")]
    parts = all(is_named(name, "(.* )?(year|month|quarter)") for name in named)
    return _only([_twins(table, BEST_DATE_NAMES), likely, years * parts, unnamed, named], "date")


def find_id(table: pd.DataFrame, *, required: bool) -> str | None:
    """The column of issuers. Columns that group the rows alike, as a code and a name, are one."""
    tiers = [
        [name for name in _twins(table, pattern) if not is_named(name, NOT_ID_NAMES)]
        for pattern in (f"id|{ID_NAMES}", WEAK_ID_NAMES, PLACE_NAMES)
    ]
    tiers[1] = [name for name in tiers[1] if name not in tiers[2]]
    if not any(tiers) and required:
        tiers = [list(table.columns)]
    repeating = [[name for name in tier if not table[name].is_unique] for tier in tiers]
    names = next(
        (tier for tier in (repeating if required and any(repeating[:2]) else tiers) if tier), []
    )
    if "id" in names:  # the standard name, as written here
        return "id"
    sample = table[(table[names] != "").all(axis=1)]
    alike = (
        len(names) > 1
        and len(sample) > len(table) / 2
        and all(
            (pd.factorize(sample[name])[0] == pd.factorize(sample[names[0]])[0]).all()
            for name in names[1:]
        )
    )
    names = names[:1] if alike else names
    if len(names) == 1 and required:
        names += [column for column in table.columns if _splits(table[column], table[names[0]])]
    return _only([names], "id")


def _splits(column: pd.Series, ids: pd.Series) -> bool:
    """Whether a column of repeating codes tells apart rows that the ids lump together."""
    if (
        is_named(column.name, f"{NOT_ID_NAMES}|{DATE_NAMES}")
        or not ids.nunique() < column.nunique() <= len(ids) / 1.5
    ):
        return False
    values = column.drop_duplicates()
    amounts = values.map(is_number).any() and not (
        values.str.isdigit().all() and values.str.len().nunique() == 1
    )
    nested = len(pd.concat([column, ids], axis=1).drop_duplicates()) == len(values)
    return bool(nested and not amounts and not values.map(looks_like_date).all())


def find_agency(table: pd.DataFrame) -> str | None:
    """The column that says whose rating a row is."""
    by_contents = (
        name
        for name, column in table.items()
        if not is_named(name, f"{ID_NAMES}|{PLACE_NAMES}|.*(title|salutation)")
        and _share(column, lambda text: is_named(text, AGENCY_NAMES)) > 0.7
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
        if wide and _share(column, is_agency_symbol) > 0.7:
            notes.add(
                f"The column {name!r} holds ratings, but its name is no date, so it was not used."
            )
        if (
            not has_agency
            and is_named(name, "(rating )?(source|provider|rater|type)|cra")
            and column.nunique() > 1
        ):
            notes.add(
                f"If {name!r} tells separate ratings of one issuer apart, add it to id=, or use "
                "where=."
            )
