"""Reading a table's ratings as codes on a scale, with a warning wherever that takes a guess."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from skctm._utils import (
    FloatArray,
    IntArray,
    Label,
    UnknownRatingError,
    counted,
    is_auto,
    listing,
    warn,
)
from skctm.preprocessing._table._carrying import carried_scale
from skctm.preprocessing._table._columns import cite_rows, distinct
from skctm.preprocessing._table._tally import looked_up
from skctm.scale import (
    LETTER,
    MISSING,
    SUPERVISED,
    UNKNOWN,
    RatingScale,
    ScaleLike,
    are_telling,
    key_of,
    rank_of,
    resolve_scale,
    states_of,
)

_FEW_NOTCHES = 0.05  # of the rows. On a scale of notches, over half have a + or a -


def rating_codes(
    frame: pd.DataFrame,
    names: Sequence[str],
    scale: ScaleLike,
    *,
    quietly: bool = False,
    sizes: FloatArray | None = None,
) -> tuple[list[IntArray], RatingScale]:
    """Code the rating columns `names` on one scale.

    Return an array of codes for each column, and the scale as resolved. The codes are those of
    `States`, with MISSING for an empty cell; an unknown symbol raises an error. `quietly` turns off
    the warnings about guesses. If each row stands for several, `sizes` gives how many.
    """
    distinct_by_column = [distinct(frame[name]) for name in names]
    is_guessed = False
    if is_auto(scale):
        carried = carried_scale(frame, names[0])
        is_guessed = carried is None
        scale = carried or scale
    all_symbols = [symbol for _, symbols in distinct_by_column for symbol in symbols]
    scale = resolve_scale(scale, all_symbols)
    if is_guessed and not quietly and has_notches(scale):
        _check_notches(frame, names, scale, sizes)

    codes_by_column = []
    for name, (positions, symbols) in zip(names, distinct_by_column, strict=True):
        symbol_codes = states_of(scale).codes(symbols)
        # An empty cell has the position -1, and so takes the last code.
        codes = looked_up(np.append(symbol_codes, np.int16(MISSING)), positions)
        # An unknown category does no harm if no row has it.
        if (symbol_codes == UNKNOWN).any() and (codes == UNKNOWN).any():
            unknown = np.unique(positions[codes == UNKNOWN])
            where = cite_rows(frame[name], positions == unknown[0])
            counts = _count_positions(positions, sizes)[unknown]
            raise unknown_symbols(where, symbols[unknown].tolist(), counts.tolist(), scale)
        if not quietly:
            report_guesses(symbols, scale)
        codes_by_column.append(codes)
    return codes_by_column, scale


def _count_positions(positions: IntArray, sizes: FloatArray | None) -> IntArray:
    """The number of rows that have each of a column's distinct values."""
    is_filled = positions >= 0
    weights = None if sizes is None else sizes[is_filled]
    return np.bincount(positions[is_filled], weights).astype(int)


def _check_notches(
    frame: pd.DataFrame, names: Sequence[str], scale: RatingScale, sizes: FloatArray | None
) -> None:
    """Count the rows of each symbol in some columns, and warn if few of them have a notch."""
    columns = [frame[name] for name in names]
    ratings = columns[0] if len(columns) == 1 else pd.concat(columns)
    if sizes is None:
        rows_by_symbol = ratings.value_counts()
    else:
        rows_by_symbol = pd.Series(sizes).groupby(ratings.to_numpy()).sum().astype(int)

    def place_of(symbols: pd.Index) -> str:
        has_symbol = ratings.isin(symbols).to_numpy()
        return f"{cite_rows(ratings, has_symbol)}: "

    report_few_notches(rows_by_symbol, scale, place_of)


def unknown_symbols(
    where: str, symbols: Sequence[object], counts: list[int], scale: RatingScale
) -> ValueError:
    """Build, without raising it, the error for `symbols` that the scale cannot read.

    `where` starts the message, and `counts` gives the number of rows that have each symbol.
    """
    first, *others = [
        f"{symbol!r:.60} ({counted(n_rows, 'row')})"
        for symbol, n_rows in zip(symbols, counts, strict=True)
    ]
    hint = states_of(scale).suggest(symbols[0])
    message = f"{where}: unknown rating {first}. {hint}"
    if others:
        message += f" Also unknown: {listing(others, 5)}."
    return UnknownRatingError(message)


def report_guesses(symbols: Iterable[Label], scale: RatingScale) -> None:
    """Warn where a symbol was given a meaning that it may not have."""
    symbols = list(symbols)
    _report_supervised(symbols, scale)
    _report_whole_letters(symbols, scale)


def _report_supervised(symbols: list[Label], scale: RatingScale) -> None:
    """Warn that an undeclared R was read as default, unless some symbol is clearly an agency's.

    Beside grades such as A and B alone, R may be a lender's word for repaid.
    """
    if SUPERVISED not in map(key_of, symbols) or are_telling(symbols):
        return
    declared = (*states_of(scale).labels, *scale.withdrawn, *scale.aliases)
    if SUPERVISED not in map(key_of, declared):
        warn(
            "R was read as default, which is how S&P counts an issuer under regulatory "
            'supervision. If it means repaid, pass a RatingScale with exits=["R"].'
        )


def _report_whole_letters(symbols: list[Label], scale: RatingScale) -> None:
    """Warn if Moody's whole letters, such as Baa, were read as their middle notch."""
    if not has_notches(scale):
        return
    states = states_of(scale)
    whole_letters = {"Aa", "Baa", "Ba", "Caa"}
    if "Aaa" in scale.states:  # elsewhere A and B are S&P's middle notches
        whole_letters |= {"A", "B"}
    declared = (*scale.states, *scale.aliases)

    guesses = []
    for symbol in symbols:
        if symbol not in whole_letters or symbol in declared:
            continue
        code = states.code(symbol)
        if 0 <= code < states.n_ratings - 1:  # the last rating takes in all below it
            guesses.append(f"{symbol} as {scale.states[code]}")
    if guesses:
        warn(
            f"Whole letters were read as their middle notch: {listing(guesses)}. "
            'To avoid the guess, pass scale="letter", or a RatingScale with aliases.'
        )


def has_notches(scale: RatingScale) -> bool:
    """Whether a scale is an agency's, and finer than whole letters."""
    ranks = states_of(scale).ranks or ()
    return any(_is_notch(rank) for rank in ranks)


def _is_notch(rank: int | None) -> bool:
    """Whether a rank is that of an agency's rating with a + or a -."""
    return rank is not None and LETTER[rank] != rank


def report_few_notches(
    n_rows: pd.Series, scale: RatingScale, place_of: Callable[[pd.Index], str]
) -> None:
    """Warn if "auto" chose a scale of notches although only a few rows have a notch.

    `n_rows` holds the number of rows by symbol. `place_of` takes the notched symbols and returns
    the start of the message, which says where they occur.
    """
    ranks = [rank_of(key_of(symbol)) for symbol in n_rows.index]
    is_notched = np.array([_is_notch(rank) for rank in ranks])
    n_notched = n_rows[is_notched].sum()
    if 0 < n_notched < _FEW_NOTCHES * n_rows.sum():
        notched = n_rows.index[is_notched & (n_rows > 0)]
        warn(
            f"{place_of(notched)}{listing(notched)} in only {counted(n_notched, 'row')} of "
            f"{n_rows.sum():,} made the scale one of {len(scale.ratings)} notches, most of them "
            'empty, which can halve or double default rates. Pass scale="letter" to read whole '
            'letters, or scale="notch" to confirm.'
        )


def as_ratings(codes: IntArray, scale: RatingScale) -> pd.Categorical:
    """Turn codes into an ordered categorical of the scale's labels.

    Every label is a category, used or not, so that a subset of the rows keeps the whole scale.
    """
    labels = list(states_of(scale).labels)
    return pd.Categorical.from_codes(codes, categories=labels, ordered=True)
