"""Tidying the cells of ratings, which may also hold an outlook or an agency's name.

A *symbol* is an agency's rating, such as BBB+, as opposed to a lender's own grade. In the functions
here, `names` lists the table's rating columns, and `sizes`, if given, is the number of the file's
rows that each row stands for.
"""

import re
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, RowError, UnknownRatingError, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, coded, distinct, is_error, map_cells
from skctm.io._reading._numbers import is_blank, share
from skctm.io._reading._panels._contents import is_mostly
from skctm.io._reading._panels._outlook import LONGEST_RATING_CELL, split_outlook
from skctm.preprocessing import as_ratings, cite_rows, rating_codes
from skctm.scale import (
    UNKNOWN,
    RatingScale,
    ScaleLike,
    are_telling,
    is_agency_symbol,
    is_moodys,
    is_short_term,
    key_of,
    rank_of,
    resolve_scale,
    spelled_out,
    states_of,
)

# As in "CRISIL AA+" and "[ICRA] A".
_WITH_AGENCY = (
    r"(?i:provisional )?\[(?P<agency>\w+)\] ?(?P<symbol>.+?)(?: ?\((?:SO|CE)\))?",
    r"(?i:provisional )?(?P<agency>[^\W\d][\w&']{2,}):? (?P<symbol>.+?)(?: ?\((?:SO|CE)\))?",
)
# As in "brAA-" at S&P, "AA(ind)" at Fitch and "A.mx" at Moody's.
_NATIONAL = (
    r"(?P<agency>[a-z]{2,3})(?P<symbol>[A-D].*)",
    r"(?P<symbol>.+?) ?[(.](?P<agency>[a-z]{2,3})\)?",
)
# A short-term rating that is also a long-term symbol, after the long-term one that it goes with.
_LONG_AND_SHORT = re.compile(
    r"BB?[+-]?(/[^/]+)?/B|(B-|CCC[+-]?|CC?|S?D|RD|NR)(/[^/]+)?/(C|S?D|RD|NR)"
)
# Long-term ratings at Moody's, and short-term ones at some other agencies.
_A1_TO_A3 = re.compile("A[1-3]")
_DECIMAL = re.compile(r"\d*[.,]\d+")

_MOST_GRADES = 1000  # with more, a column holds ids or the like
_FIRST_LOOK = 50 * _MOST_GRADES  # rows to check first, which often spares a pass over all
_DECIMAL_SHARE = 0.5  # from this share of decimals on, the many values are scores and not ids
# Above this share of agencies' symbols, the other cells are mistakes and not a lender's grades.
_AGENCY_SHARE = 0.6

# To suggest a column for where=, which would leave out the rows with unknown symbols:
_MOST_FILTER_VALUES = 20  # it must name a few kinds of row
_FILTER_ROWS = 100_000  # among so many first rows, to spare a pass over all
_LEAST_KEPT = 0.3  # and the filter must keep more than this share of the rows


class Parts(NamedTuple):
    """What a cell of ratings holds."""

    symbol: str
    outlook: str | None = None
    agency: str | None = None
    """The agency's name or, for a rating on a national scale, the country's code."""
    is_national: bool = False


@lru_cache(maxsize=4096)
def parts_of(text: str) -> Parts:
    """Split a cell into an agency's symbol and any outlook, agency or country beside it.

    If the cell holds no such symbol, its whole text is returned as the `symbol`.
    """
    if len(text) > LONGEST_RATING_CELL or is_agency_symbol(text):
        return Parts(text)
    rating, outlook = split_outlook(_without_short_term(text))
    if is_agency_symbol(rating):
        return Parts(rating, outlook)
    for pattern in (*_WITH_AGENCY, *_NATIONAL):
        match = re.fullmatch(pattern, rating)
        if match and is_agency_symbol(match["symbol"]):
            return Parts(match["symbol"], outlook, match["agency"], pattern in _NATIONAL)
    return Parts(text)


def _without_short_term(text: str) -> str:
    """Drop the short-term rating from the end of a cell such as "BBB+/Stable/A-2" or "BB+/B"."""
    rest, slash, last = text.rpartition("/")
    if not slash:
        return text
    if is_short_term(key_of(last)) or last == "--" or _LONG_AND_SHORT.fullmatch(text):
        return rest.removesuffix("/--")
    return text


def is_national(text: str) -> bool:
    """Whether a cell holds a rating on a national scale."""
    return parts_of(text).is_national


def _surely_holds_symbol(text: str) -> bool:
    """Whether a cell holds an agency's symbol, alone or among other words.

    A word and a single letter, as in "Class A", may be anything, and count only with an outlook.
    """
    parts = parts_of(text)
    if not is_agency_symbol(parts.symbol):
        return False
    return parts.outlook is not None or parts.agency is None or len(parts.symbol) > 1


def holds_symbols(column: pd.Series) -> bool:
    """Whether most of a column's cells hold agencies' symbols, alone or among other words."""
    if not share(column, _surely_holds_symbol):
        return False
    return is_mostly(column, lambda text: is_agency_symbol(parts_of(text).symbol))


def refuse_many_grades(column: pd.Series) -> None:
    """Refuse a rating column with over `_MOST_GRADES` values, unless they are decimal scores."""
    if column.dtype == "category" and len(column.cat.categories) <= _MOST_GRADES:
        return
    values = column.iloc[:_FIRST_LOOK].unique()
    if len(values) <= _MOST_GRADES:
        values = column.unique()
    if len(values) > _MOST_GRADES and share(column, _DECIMAL.fullmatch) < _DECIMAL_SHARE:
        raise ValueError(
            f"{column.name!r} has over {_MOST_GRADES:,} different values, such as "
            f"{str(values[0])!r:.40}, so these are no ratings. Name their column with rating=."
        )


def tidy_ratings(
    table: pd.DataFrame, scale: ScaleLike | None, sizes: FloatArray | None, notes: Notes
) -> tuple[pd.DataFrame, RatingScale | None]:
    """Check and tidy the columns `rating` and, if there is one, `next_rating`.

    Return the table, and the scale that orders its ratings; or None in its place, for a lender's
    own grades without a `scale`. Where national and global ratings mix, the rarer sort is left out.
    """
    names = [name for name in ("rating", "next_rating") if name in table]
    for name in names:
        _refuse_spreadsheet_errors(table, name)
    if names == ["rating"]:
        is_kept = _on_one_scale(table["rating"], scale, sizes, notes)
        if not is_kept.all():
            table = table[is_kept]
        if sizes is not None:
            sizes = sizes[is_kept]
    table = _split_cells(table, names, scale, notes)
    table = table.assign(**{name: map_cells(table[name], _none_if_blank) for name in names})
    if scale is None:
        return _tidy_agency_symbols(table, names, sizes)
    return _put_on_scale(table, names, scale, sizes)


def _refuse_spreadsheet_errors(table: pd.DataFrame, name: str) -> None:
    errors = cells_that(table[name], is_error)
    if errors.any():
        cell = table[name].iloc[errors.argmax()]
        raise RowError(
            f"{cite_rows(table, errors)}: the rating is {cell}, a spreadsheet's error. Mend it, or "
            "leave it empty."
        )


def _none_if_blank(text: str) -> str | None:
    return None if is_blank(text) else text


def _put_on_scale(
    table: pd.DataFrame, names: list[str], scale: ScaleLike, sizes: FloatArray | None
) -> tuple[pd.DataFrame, RatingScale]:
    """Turn the ratings into the states of the caller's scale. Return the table and that scale."""
    codes, scale = _checked_codes(table, names, scale, sizes, quietly=False)
    ratings = {name: as_ratings(column, scale) for name, column in zip(names, codes, strict=True)}
    return table.assign(**ratings), scale


def _tidy_agency_symbols(
    table: pd.DataFrame, names: list[str], sizes: FloatArray | None
) -> tuple[pd.DataFrame, RatingScale | None]:
    """Check the agencies' symbols, and spell them out. Return the table and the full scale.

    For a lender's own grades, return the table unchanged and None.
    """
    codes, texts = distinct(table["rating"])
    symbols = [text for text in texts if text and is_agency_symbol(text)]
    are_all_symbols = len(symbols) == len(list(filter(None, texts)))
    if not are_all_symbols:
        n_rows = dict(zip(texts, np.bincount(codes, sizes), strict=True))
        n_rows.pop("", None)
        n_with_symbol = sum(n_rows[symbol] for symbol in symbols)
        are_mostly_symbols = n_with_symbol > _AGENCY_SHARE * sum(n_rows.values())
        if not (are_mostly_symbols and are_telling(symbols)):
            return table, None

    scale = _checked_codes(table, names, RatingScale("full"), sizes, quietly=True)[1]
    moodys = is_moodys(symbols)

    def spell(text: str) -> str | None:
        return spelled_out(text, moodys) or None

    return table.assign(**{name: map_cells(table[name], spell) for name in names}), scale


def _on_one_scale(
    ratings: pd.Series, scale: ScaleLike | None, sizes: FloatArray | None, notes: Notes
) -> BoolArray:
    """Mark the rows to keep: where national and global ratings mix, drop the rarer sort."""
    codes, texts = distinct(ratings)
    on_national = np.array([is_national(text) for text in texts], dtype=bool)
    if on_national.any() and scale is not None:  # it may name such symbols itself
        states = states_of(resolve_scale(scale, texts))
        on_national &= states.codes(texts) == UNKNOWN
    if not are_telling(parts_of(text).symbol for text in compress(texts, on_national)):
        return np.ones(len(codes), dtype=bool)

    # A default or a withdrawal without a mark belongs to either scale.
    on_global = ~on_national & [_is_a_grade(parts_of(text).symbol) for text in texts]
    n_rows = np.bincount(codes, sizes, minlength=len(texts))
    if n_rows @ on_global >= n_rows @ on_national:
        reason = f"on a national scale, such as {texts[on_national.argmax()]!r}"
        is_left_out = on_national[codes]
    else:
        reason = "on the global scale, among national ratings"
        is_left_out = on_global[codes]
    notes.leave_out(
        reason, ratings.index[is_left_out], None if sizes is None else sizes[is_left_out]
    )
    return ~is_left_out


def _is_a_grade(symbol: str) -> bool:
    """Whether a symbol has a rank, as defaults and withdrawals do not."""
    key = key_of(spelled_out(symbol, moodys=False))
    return rank_of(key) is not None


def _split_cells(
    table: pd.DataFrame, names: list[str], scale: ScaleLike | None, notes: Notes
) -> pd.DataFrame:
    """Move an outlook or an agency's name out of the rating's cell."""
    compounds = _compound_cells(table, names, scale)
    if not compounds:
        return table

    def split(text: str) -> Parts:
        return compounds.get(text, Parts(text))

    columns = {name: map_cells(table[name], lambda text: split(text).symbol) for name in names}
    example = next(iter(compounds))
    note = f"Cells such as {example!r} were read as {split(example).symbol!r}"

    if "outlook" not in table and any(parts.outlook for parts in compounds.values()):
        columns["outlook"] = map_cells(table["rating"], lambda text: split(text).outlook or "")
        note += ", with the outlook in a column of its own"

    agencies = {key_of(parts.agency): parts.agency for parts in compounds.values() if parts.agency}
    if "agency" not in table and len(agencies) > 1:
        agency = map_cells(table["rating"], lambda text: agencies.get(key_of(split(text).agency)))
        if agency.hasnans:
            raise RowError(
                f"{cite_rows(table, agency.isna().to_numpy())}: the rating does not say which of "
                f"{listing(agencies.values())} gave it. Name the agencies' column with agency=."
            )
        columns["agency"] = agency
        note += f"; {listing(agencies.values())} each have histories of their own"
    notes.add(f"{note}.")
    return table.assign(**columns)


def _compound_cells(
    table: pd.DataFrame, names: list[str], scale: ScaleLike | None
) -> dict[str, Parts]:
    """Map each text that holds more than a symbol to its parts.

    The map is empty if the matches may be chance: there is no outlook, and every symbol could be a
    lender's own grade. A1 to A3 beside an agency's name may be short-term ratings, so they are
    split only if the other symbols are Moody's.
    """
    texts = []
    for name in names:
        texts += distinct(table[name])[1]
    if scale is not None:  # what it knows stays whole
        states = states_of(resolve_scale(scale, texts))
        texts = [text for text in texts if states.code(text) == UNKNOWN]
    compounds = {text: parts_of(text) for text in texts if parts_of(text).symbol != text}

    symbols = [parts.symbol for parts in compounds.values()]
    has_outlooks = any(parts.outlook for parts in compounds.values())
    if not has_outlooks and not are_telling(symbols):
        return {}
    if is_moodys([symbol for symbol in symbols if not _A1_TO_A3.fullmatch(symbol)]):
        return compounds
    return {
        text: parts
        for text, parts in compounds.items()
        if not (parts.agency and _A1_TO_A3.fullmatch(parts.symbol))
    }


def _checked_codes(
    table: pd.DataFrame,
    names: list[str],
    scale: ScaleLike,
    sizes: FloatArray | None,
    *,
    quietly: bool,
) -> tuple[list[IntArray], RatingScale]:
    """Return the codes of each rating column on a scale, and that scale as a `RatingScale`.

    The error for unknown symbols gains advice on how to leave their rows out.
    """
    try:
        return rating_codes(table, names, scale, quietly=quietly, sizes=sizes)
    except UnknownRatingError as error:
        _, texts = distinct(table["rating"])
        states = states_of(resolve_scale(scale, texts))
        is_unknown = cells_that(table["rating"], lambda text: states.code(text) == UNKNOWN)
        raise UnknownRatingError(f"{error} {_filter_advice(table, is_unknown)}") from None


def _filter_advice(table: pd.DataFrame, is_unknown: BoolArray) -> str:
    """Return advice on leaving out the rows with unknown symbols, for an error message.

    If exactly one column sets those rows apart, the advice gives the `where` to pass.
    """
    filters = []
    for name in table.columns.difference(["id", "date", "rating", "next_rating", "outlook"]):
        values = _values_to_keep(table[name], is_unknown)
        if values:
            filters.append({name: values if len(values) > 1 else values[0]})
    if len(filters) != 1:
        return "To leave such rows out, use where=."
    return f"To leave such rows out, pass where={filters[0]!r}."


def _values_to_keep(column: pd.Series, is_unknown: BoolArray) -> list[str]:
    """Return the values of a column to keep, so as to leave out every unknown symbol.

    The list is empty unless the column is a good filter: it has few values, enough rows are kept,
    and over a third of the rows of each dropped value have unknown symbols.
    """
    n_values = column.iloc[:_FILTER_ROWS].nunique()
    if not (1 < n_values <= _MOST_FILTER_VALUES and is_unknown.any()):
        return []
    codes, texts = distinct(coded(column))
    n_rows = np.bincount(codes)
    n_unknown = np.bincount(codes, is_unknown)
    is_clean = n_unknown == 0
    keeps_enough = n_rows[is_clean].sum() > _LEAST_KEPT * len(codes)
    is_often_unknown = n_unknown > n_rows / 3
    if keeps_enough and is_often_unknown[~is_clean].all():
        return list(compress(texts, is_clean))
    return []
