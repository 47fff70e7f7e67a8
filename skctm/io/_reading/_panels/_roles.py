"""Finding the columns that hold the ratings, dates, agencies and outlooks.

Each of these is a *role*. The candidates for a role come in *tiers*, from the likeliest down. The
first tier that is not empty must hold just one column. A *counter* is a column that numbers the
months or quarters, in place of dates.
"""

import re

import numpy as np
import pandas as pd

from skctm._utils import Label, listing
from skctm.io._notes import Notes
from skctm.io._reading._date_text import looks_like_date
from skctm.io._reading._names import (
    AGENCY_NAMES,
    BEST_DATE_NAMES,
    DATE_NAMES,
    ID_NAMES,
    NOT_DATE_NAMES,
    PLACE_NAMES,
    RATING_NAMES,
    WEAK_ID_NAMES,
    is_named,
    plain_name,
    side_of,
)
from skctm.io._reading._numbers import column_numbers, is_number
from skctm.io._reading._panels._contents import MOST_OWN_GRADES, is_mostly, sample_texts
from skctm.io._reading._panels._links import Sample
from skctm.io._reading._panels._moves import FROM_SIDE, TO_SIDE
from skctm.io._reading._panels._ratings import holds_symbols
from skctm.preprocessing import agency_column
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol, states_of

_COLUMNS_TO_LIST = 20  # in a message
_CANDIDATES_TO_LIST = 6
_LONGEST_COUNTER_NAME = 12  # characters. A column of 0 and 1 with a longer name is a flag
_COUNTING_SHARE = 0.8  # of a counter's steps must be 1, which allows for some missing periods
_COUNTER_NAMES = r".*(month|mth|quarter|qtr|\bmob\b).*"
_NOT_AGENCY_NAMES = f"{ID_NAMES}|{PLACE_NAMES}|.*(title|salutation)"  # "Mr" is also Moody's
_SERIES_NAMES = "(rating )?(source|provider|rater|type)|cra"


def column_named(table: pd.DataFrame, name: Label, argument: str) -> str:
    """Return the column called `name`, ignoring case and punctuation if there is no exact match.

    `argument` is the caller's argument that gave the name, for the error message.
    """
    if name in table.columns.tolist():
        return str(name)
    matches = [column for column in table.columns if bare_name(column) == bare_name(name)]
    if len(matches) != 1:
        raise ValueError(
            f"{argument}={name!r} must name one of the columns "
            f"{listing(map(repr, table.columns), _COLUMNS_TO_LIST)}."
        )
    return str(matches[0])


def bare_name(name: Label) -> str:
    """A name's letters and digits, in lower case."""
    return plain_name(name).replace(" ", "")


def columns_called(table: pd.DataFrame, pattern: str) -> list[str]:
    """Return the columns whose names match `pattern`, ignoring a suffix such as " (2)"."""
    return [name for name in table.columns if is_named(re.sub(r" \(\d+\)$", "", name), pattern)]


def best_tier(tiers: list[list[str]]) -> list[str]:
    """The first tier that has any columns."""
    return next((tier for tier in tiers if tier), [])


def only_candidate(names: list[str], role: str) -> str | None:
    """Return the only one of `names`, or None if it is empty. Several candidates are an error."""
    if len(names) > 1:
        candidates = " or ".join(map(repr, names[:_CANDIDATES_TO_LIST]))
        raise ValueError(f"the {role} could be in {candidates}. {_remedy(names, role)}")
    return names[0] if names else None


def _remedy(names: list[str], role: str) -> str:
    """Return advice on choosing among the candidates for a role, for an error message."""
    if role == "id":
        return (
            "Choose one with id=. If the other tells an issuer's series apart, as an agency does, "
            f"pass id={names[:2]}."
        )
    by_side = {side_of(name): name for name in names}
    if len(names) != 2 or set(by_side) != {FROM_SIDE, TO_SIDE}:
        return f"Choose one with {role}=."
    if role == "date":
        return f"For spells, pass date={by_side[FROM_SIDE]!r}, end_date={by_side[TO_SIDE]!r}."
    return f"If each row is a change, pass rating={by_side[TO_SIDE]!r}."


def rating_candidates(table: pd.DataFrame) -> list[str]:
    """Return the likeliest columns of ratings.

    The first of these tiers that has any wins: called "rating"; mostly agencies' symbols; "rating"
    or "grade" in the name; symbols among other words; any other name that ratings go by.
    """
    if "next_rating" in table:
        table = table.drop(columns="next_rating")
    if called_rating := columns_called(table, "rating"):
        return called_rating
    of_symbols = [name for name, column in table.items() if is_mostly(column, is_agency_symbol)]
    with_symbols = [name for name, column in table.items() if holds_symbols(column)]
    loosely_named = columns_called(table, RATING_NAMES)
    well_named = [name for name in loosely_named if is_named(name, ".*(rating|grade).*")]
    return best_tier([of_symbols, well_named, with_symbols, loosely_named])


def find_rating(table: pd.DataFrame, scale: ScaleLike | None = None) -> str | None:
    """Return the column of ratings, or None. Several equally likely columns are an error.

    If just one column holds the states of the caller's own `scale`, it wins over any that only has
    a likely name, such as a credit score.
    """
    if isinstance(scale, RatingScale) and not columns_called(table, "rating"):
        states = states_of(scale)
        on_scale = [
            name
            for name, column in table.drop(columns="next_rating", errors="ignore").items()
            if is_mostly(column, lambda text: states.code(text) >= 0 and not is_number(text))
        ]
        if len(on_scale) == 1:
            return str(on_scale[0])
    return only_candidate(rating_candidates(table), "rating")


def last_resort_rating(table: pd.DataFrame, notes: Notes) -> str | None:
    """Take the only column of `table` for the rating, if it has few values; or return None.

    `table` holds the columns that have no role yet.
    """
    if len(table.columns) != 1:
        return None
    name = table.columns[0]
    n_values = len(sample_texts(table[name]))
    if not 1 < n_values <= MOST_OWN_GRADES:
        return None
    notes.add(f"{name!r} is the only column left, so it was taken for the rating.")
    return str(name)


def find_date(table: pd.DataFrame, *, required: bool) -> str | None:
    """Return the column of dates, or None. Several equally likely columns are an error."""
    return only_candidate(date_candidates(table, required=required), "date")


def date_candidates(table: pd.DataFrame, *, required: bool) -> list[str]:
    """Return the likeliest columns of dates. Unless dates are `required`, only names count."""
    names = [name for name in table.columns if not is_named(name, NOT_DATE_NAMES)]
    starts = [name for name in names if name != "end_date"]
    if any(is_named(name, DATE_NAMES) for name in starts):
        names = starts
    if len(names) < table.shape[1]:
        table = table[names]
    best_named = columns_called(table, BEST_DATE_NAMES)
    if best_named:
        return best_named
    if not required:
        return columns_called(table, "year|period|quarter|month")

    named = columns_called(table, DATE_NAMES)
    readable = [
        name
        for name, column in table.items()
        if name != "next_date" and is_mostly(column, looks_like_date)
    ]
    # Bare numbers count only under a fitting name, or as a last resort.
    likely = [name for name in readable if name in named or is_mostly(table[name], _is_plain_date)]
    years = []
    if all(is_named(name, "(.* )?(year|month|quarter)") for name in named):  # a date in parts
        years = [name for name in named if is_named(name, "(.* )?year")]
    not_ids = [name for name in readable if not is_named(name, f"{ID_NAMES}|{WEAK_ID_NAMES}")]
    counters = [name for name in named if not _is_a_flag(table[name])]
    return best_tier([likely, years, not_ids, counters])


def _is_plain_date(text: str) -> bool:
    """Whether a cell looks like a date, not counting bare numbers."""
    return looks_like_date(text, numbers=False)


def _is_a_flag(column: pd.Series) -> bool:
    """Whether a column is 0 or 1, under a name such as "default next month"."""
    is_binary = set(sample_texts(column)) <= {"", "0", "1"}
    return is_binary and len(plain_name(column.name)) > _LONGEST_COUNTER_NAME


def find_counter(table: pd.DataFrame, ids: list[pd.Series]) -> str | None:
    """Return the column that counts months or quarters in each history, or None.

    `ids` are the columns that tell histories apart.
    """
    counters = [name for name, column in table.items() if _counts_up(column, ids)]
    of_time = [name for name in counters if is_named(name, _COUNTER_NAMES)]
    return only_candidate(of_time, "date")


def _counts_up(column: pd.Series, ids: list[pd.Series]) -> bool:
    """Whether a column's numbers, sorted within each history, mostly rise in steps of 1."""
    numbers = column_numbers(column)
    if numbers is None:
        return False
    before, after = Sample.of(ids, numbers).links
    steps = numbers[after] - numbers[before]
    return bool(len(steps) and np.mean(steps == 1) >= _COUNTING_SHARE)


def find_agency(table: pd.DataFrame) -> str | None:
    """The column that says whose rating a row is: by its name, or else by its contents."""
    if by_name := agency_column(table.columns):
        return str(by_name)
    for name, column in table.items():
        if not is_named(name, _NOT_AGENCY_NAMES) and is_mostly(column, _is_an_agency):
            return str(name)
    return None


def _is_an_agency(text: str) -> bool:
    return is_named(text, AGENCY_NAMES)


def find_outlook(table: pd.DataFrame) -> str | None:
    """The column of outlooks, if there is just one."""
    names = columns_called(table, "outlook")
    if not names:
        loosely_named = columns_called(table, r".*\boutlook\b.*")
        names = [name for name in loosely_named if not is_named(name, DATE_NAMES)]
    return names[0] if len(names) == 1 else None


def note_leftovers(table: pd.DataFrame, notes: Notes, *, wide: bool, has_agency: bool) -> None:
    """Add a note for each column without a role that may change what the rows mean.

    `table` holds those columns, and `wide` says that the file has a column for each date.
    """
    for name, column in table.items():
        if wide and is_mostly(column, is_agency_symbol):
            notes.add(
                f"The column {name!r} holds ratings, but its name is no date, so it was not used."
            )
        if not has_agency and is_named(name, _SERIES_NAMES) and len(sample_texts(column)) > 1:
            notes.add(
                f"If {name!r} tells separate ratings of one issuer apart, add it to id=, or use "
                "where=."
            )
