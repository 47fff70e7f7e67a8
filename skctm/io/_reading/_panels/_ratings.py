"""Tidying the cells of ratings, which may also hold an outlook or an agency's name."""

import re
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, RowError, UnknownRatingError, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, coded, distinct, is_error, map_cells
from skctm.io._reading._numbers import is_blank, share
from skctm.io._reading._panels._outlook import split_outlook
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
_MOST_GRADES = 1000


class Parts(NamedTuple):
    """What a cell of ratings holds."""

    symbol: str
    outlook: str | None = None
    agency: str | None = None
    """Or the country, if the rating is on a national scale."""
    is_national: bool = False


@lru_cache(maxsize=4096)
def parts_of(text: str) -> Parts:
    """An agency's symbol, and what stands with it. Other text stays whole."""
    if len(text) > 80 or is_agency_symbol(text):
        return Parts(text)
    rest, outlook = split_outlook(_without_short_term(text))
    if is_agency_symbol(rest):
        return Parts(rest, outlook)
    for pattern in (*_WITH_AGENCY, *_NATIONAL):
        if (found := re.fullmatch(pattern, rest)) and is_agency_symbol(found["symbol"]):
            return Parts(found["symbol"], outlook, found["agency"], pattern in _NATIONAL)
    return Parts(text)


def _without_short_term(text: str) -> str:
    """Take the last part off a cell such as "BBB+/Stable/A-2" or "BB+/B"."""
    rest, slash, last = text.rpartition("/")
    is_short = is_short_term(key_of(last)) or last == "--" or _LONG_AND_SHORT.fullmatch(text)
    return rest.removesuffix("/--") if slash and is_short else text


def holds_symbol(text: str) -> bool:
    """Whether a cell holds an agency's symbol, alone or not. "Class A" may be anything."""
    symbol, outlook, agency, _ = parts_of(text)
    return is_agency_symbol(symbol) and (outlook is not None or agency is None or len(symbol) > 1)


def symbol_share(column: pd.Series, *, alone: bool) -> float:
    """The share of a column's cells that are, or else hold, agencies' symbols."""
    if alone:
        return share(column, is_agency_symbol)
    return share(column, holds_symbol) and share(column, lambda t: is_agency_symbol(parts_of(t)[0]))


def refuse_many_grades(column: pd.Series) -> None:
    """Say at once that a column of ids is no column of ratings."""
    values = column.iloc[: 50 * _MOST_GRADES].unique()
    values = values if len(values) > _MOST_GRADES else column.unique()
    if len(values) > _MOST_GRADES and share(column, lambda t: re.fullmatch(r"\d*[.,]\d+", t)) < 0.5:
        raise ValueError(
            f"{column.name!r} has over {_MOST_GRADES:,} different values, such as "
            f"{str(values[0])!r:.40}, so these are no ratings. Name their column with rating=."
        )


def tidy_ratings(
    table: pd.DataFrame, scale: ScaleLike | None, sizes: FloatArray | None, notes: Notes
) -> tuple[pd.DataFrame, RatingScale | None]:
    """Tidy the ratings. Also gives the scale that orders them, or None for unknown grades."""
    names = [name for name in ("rating", "next_rating") if name in table]
    for name in names:
        if (errors := cells_that(table[name], is_error)).any():
            raise RowError(
                f"{cite_rows(table, errors)}: the rating is {table[name].iloc[errors.argmax()]}, a "
                "spreadsheet's error. Mend it, or leave it empty."
            )
    if names == ["rating"]:
        kept = on_one_scale(table["rating"], scale, sizes, notes)
        table = table if kept.all() else table[kept]
        sizes = None if sizes is None else sizes[kept]
    table = _split(table, names, scale, notes)
    table = table.assign(
        **{name: map_cells(table[name], lambda t: None if is_blank(t) else t) for name in names}
    )
    if scale is not None:
        codes, scale = _codes(table, names, scale, sizes, quietly=False)
        ratings = {
            name: as_ratings(column, scale) for name, column in zip(names, codes, strict=True)
        }
        return table.assign(**ratings), scale
    rows, texts = distinct(table["rating"])
    counts = {text: n for text, n in zip(texts, np.bincount(rows, sizes), strict=True) if text}
    known = [symbol for symbol in counts if is_agency_symbol(symbol)]
    mostly = are_telling(known) and sum(map(counts.__getitem__, known)) > 0.6 * sum(counts.values())
    if len(known) < len(counts) and not mostly:
        return table, None
    scale, moodys = (
        _codes(table, names, RatingScale("full"), sizes, quietly=True)[1],
        is_moodys(known),
    )
    spelled = {
        name: map_cells(table[name], lambda t: spelled_out(t, moodys) or None) for name in names
    }
    return table.assign(**spelled), scale


def is_national(text: str) -> bool:
    """Whether a cell holds a rating on a national scale."""
    return parts_of(text).is_national


def on_one_scale(
    ratings: pd.Series, scale: ScaleLike | None, sizes: FloatArray | None, notes: Notes
) -> BoolArray:
    """The rows to keep where national and global ratings mix: those of the commoner scale."""
    codes, texts = distinct(ratings)
    kept = np.ones(len(codes), dtype=bool)
    national = np.array([is_national(text) for text in texts], dtype=bool)
    if national.any() and scale is not None:  # it may name such symbols itself
        national &= states_of(resolve_scale(scale, texts)).codes(texts) == UNKNOWN
    if not are_telling(parts_of(text).symbol for text in compress(texts, national)):
        return kept
    # A default or a withdrawal without a mark belongs to either scale.
    is_global = ~national & [_is_a_grade(parts_of(text).symbol) for text in texts]
    n_rows = np.bincount(codes, sizes, len(texts))
    if n_rows @ is_global >= n_rows @ national:
        reason = f"on a national scale, such as {texts[national.argmax()]!r}"
        kept = ~national[codes]
    else:
        reason = "on the global scale, among national ratings"
        kept = ~is_global[codes]
    notes.leave_out(reason, ratings.index[~kept], None if sizes is None else sizes[~kept])
    return kept


def _is_a_grade(symbol: str) -> bool:
    return rank_of(key_of(spelled_out(symbol, moodys=False))) is not None


def _split(table: pd.DataFrame, names: list[str], scale: Any, notes: Notes) -> pd.DataFrame:
    """Move an outlook or an agency's name out of the rating's cell."""
    texts = [text for name in names for text in distinct(table[name])[1]]
    if scale is not None:
        resolved = states_of(resolve_scale(scale, texts))
        texts = [text for text in texts if resolved.code(text) == UNKNOWN]
    parts = {text: found for text in texts if (found := parts_of(text)).symbol != text}
    symbols = [found.symbol for found in parts.values()]
    if not any(found.outlook for found in parts.values()) and not are_telling(symbols):
        return table
    if not is_moodys([symbol for symbol in symbols if not re.fullmatch("A[1-3]", symbol)]):
        # Other agencies write their short-term ratings in this way.
        parts = {t: p for t, p in parts.items() if not (p.agency and re.fullmatch("A[1-3]", p[0]))}
    if not parts:
        return table
    cells, example = table["rating"], next(iter(parts))
    columns = {name: map_cells(table[name], lambda t: parts.get(t, (t,))[0]) for name in names}
    note = f"Cells such as {example!r} were read as {parts[example].symbol!r}"
    if "outlook" not in table and any(found.outlook for found in parts.values()):
        columns["outlook"] = map_cells(cells, lambda t: parts.get(t, Parts(t)).outlook or "")
        note += ", with the outlook in a column of its own"
    agencies = {key_of(found.agency): found.agency for found in parts.values() if found.agency}
    if "agency" not in table and len(agencies) > 1:
        agency = map_cells(cells, lambda t: agencies.get(key_of(parts.get(t, Parts(t)).agency)))
        if agency.hasnans:
            raise RowError(
                f"{cite_rows(table, agency.isna().to_numpy())}: the rating does not say which of "
                f"{listing(agencies.values())} gave it. Name the agencies' column with agency=."
            )
        columns["agency"] = agency
        note += f"; {listing(agencies.values())} each have histories of their own"
    notes.add(f"{note}.")
    return table.assign(**columns)


def _codes(
    table: pd.DataFrame,
    names: list[str],
    scale: ScaleLike,
    sizes: FloatArray | None,
    *,
    quietly: bool,
) -> tuple[list[Any], RatingScale]:
    try:
        return rating_codes(table, names, scale, quietly=quietly, sizes=sizes)
    except UnknownRatingError as error:
        states = states_of(resolve_scale(scale, distinct(table["rating"])[1]))
        unknown = cells_that(table["rating"], lambda text: states.code(text) == UNKNOWN)
        raise UnknownRatingError(f"{error} {_way_around(table, unknown)}") from None


def _way_around(table: pd.DataFrame, unknown: Any) -> str:
    """Name the one column, if there is one, by which the rows of unknown symbols stand apart."""
    found = []
    for name in table.columns.difference(["id", "date", "rating", "next_rating", "outlook"]):
        if 1 < table[name].iloc[:100_000].nunique() <= 20 and unknown.any():
            codes, texts = distinct(coded(table[name]))
            sizes, odd = np.bincount(codes), np.bincount(codes, unknown)
            clean = odd == 0
            if sizes[clean].sum() > 0.3 * len(codes) and (odd[~clean] > sizes[~clean] / 3).all():
                found.append((name, [text for text, ok in zip(texts, clean, strict=True) if ok]))
    if len(found) != 1:
        return "To leave such rows out, use where=."
    name, values = found[0]
    return (
        f"To leave such rows out, pass where={{{name!r}: {values if values[1:] else values[0]!r}}}."
    )
