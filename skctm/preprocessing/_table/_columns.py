"""Reading a table's columns: ids, dates and ratings become small integers."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    RowError,
    UnknownRatingError,
    blocks,
    counted,
    distinct_texts,
    listing,
    warn,
)
from skctm.preprocessing._table._calendar import Times
from skctm.preprocessing._table._carrying import carried_scale
from skctm.preprocessing._table._frames import in_engine, in_memory
from skctm.preprocessing._table._tally import BLOCK, looked_up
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

_LAST_YEAR = 9999
_FEW_NOTCHES = 0.05  # of the rows. On a scale of notches, over half have a + or a -


def as_frame(X: Any, columns: Iterable[str], name: str = "X") -> pd.DataFrame:
    """Check that the input is a table with each of these columns, once."""
    X = in_memory(X)
    if in_engine(X) is not None:
        raise ValueError(
            f"{name} is a lazy table, but this needs its rows in memory. Collect it first, or pass "
            "it to fit or count_transitions, which count in the engine."
        )
    if not isinstance(X, pd.DataFrame):
        raise ValueError(
            f"{name} must be a DataFrame with the columns {listing(columns)}, not a "
            f"{type(X).__name__}. Read a file with read_panel, give a matrix to fit_matrix, and "
            'in a pipeline call set_output(transform="pandas").'
        )
    require_columns(list(X.columns), columns, name)
    return X


def require_columns(present: list[Any], columns: Iterable[str], name: str = "X") -> None:
    """Refuse a table in which a needed column is absent or repeated."""
    for column in columns:
        if present.count(column) > 1:
            raise ValueError(f"{name} has several columns named {column!r}. Keep one.")
        if column not in present:
            raise ValueError(
                f"{name} has no column {column!r}; it has {listing(map(repr, present), 12)}. "
                "Rename the column, or name it in RatingEncoder(id=..., date=..., rating=...)."
            )


def cite_rows(column: pd.Series | pd.DataFrame, rows: BoolArray) -> str:
    """Name the first of some rows by its label, and count the rest."""
    more = int(rows.sum()) - 1
    unit = "line" if column.index.name == "line" else "row"
    return f"{unit} {column.index[rows.argmax()]}" + (f" and {more:,} more" if more else "")


def distinct(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position among the column's distinct values (-1 if missing), and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.dtype.categories
    is_arrow_text = isinstance(column.dtype, pd.StringDtype) and column.dtype.storage != "python"
    if is_arrow_text and not (texts := pa.array(column.array)).null_count:
        codes, values = distinct_texts(texts)
        return codes, pd.Index(pd.array(values, dtype=column.dtype))
    codes, values = pd.factorize(column)
    return codes, values


def agency_column(columns: Iterable[Any]) -> Any:
    """The name of the column that says whose rating a row is, in any case or with a prefix."""
    names = [
        name
        for name in columns
        if re.fullmatch(r"(?i)(.+__)?(rating.?)?agency(.?name)?", str(name))
    ]
    return "agency" if "agency" in names else next(iter(names), None)


def history_codes(frame: pd.DataFrame, *, ordered: bool) -> IntArray:
    """Number the histories: one for each id, or each id and agency. Numbers may have gaps."""
    ids = frame["id"]
    plain_integers = isinstance(ids.dtype, np.dtype) and ids.dtype.kind == "i"
    if plain_integers and len(ids) and int(ids.max()) - (lowest := int(ids.min())) < 2**36:
        codes = ids.to_numpy().astype(np.int64, copy=False)
        codes = codes if 0 <= lowest < 2**20 else codes - lowest
    else:
        codes = pd.factorize(ids, sort=True)[0] if ordered else distinct(ids)[0].astype(np.int64)
        if (codes < 0).any():
            raise RowError(
                f"{cite_rows(ids, codes < 0)}: the id is missing. Fill or drop such rows."
            )
    if (name := agency_column(frame.columns)) is not None:
        agency, agencies = pd.factorize(frame[name], sort=True, use_na_sentinel=False)
        codes = codes * len(agencies) + agency
    return np.asarray(codes)


def as_times(values: pd.Index, name: str) -> Times:
    """Turn dates into whole days since 1970, or keep numbers as years."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Index(values.array.__arrow_array__().to_pandas())
    if values.dtype == object:
        values = pd.Index([_plain_time(value) for value in values])
    if isinstance(values, pd.PeriodIndex):
        values = values.asfreq("D", "end").to_timestamp()
    if values.dtype.kind in "iuf":
        years = values.to_numpy(dtype=float)
        if not (np.abs(years) <= _LAST_YEAR).all():
            raise ValueError(
                f"{name} holds {np.abs(years).max():.10g}, but a number is read as years. "
                "Convert it with pandas.to_datetime, or read the file with read_panel."
            )
        return Times(years, False)
    if not isinstance(values, pd.DatetimeIndex):
        # The day is the one that is written, whatever the offset after its time.
        written = values.astype(str).str.replace(
            r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$", "", regex=True
        )
        parsed = pd.to_datetime(written, format="ISO8601", errors="coerce")
        # A bare "2019" would become 1 January, and "2019-12" the month's first day.
        unread = parsed.isna() | (values.astype(str).str.len() < 8)
        if unread.any():
            raise ValueError(
                f"{name} holds {values[unread][0]!r}, which is not a date of the form 2019-12-31. "
                "Convert it with pandas.to_datetime(..., format=...), or use read_panel."
            )
        values = parsed
    days = values.tz_localize(None).to_numpy().astype("datetime64[D]")
    return Times(days.astype(np.int64).astype(float), True)


def _plain_time(value: Any) -> Any:
    if isinstance(value, Decimal):
        return float(value)
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def as_time(value: Any, axis: Times, name: str) -> float:
    """Read one date argument, which must be of the same kind as the table's dates."""
    time = None if pd.isna(value) else as_times(pd.Index([value]), name)
    if time is None or time.dated != axis.dated:
        wanted = 'a date such as "2019-12-31"' if axis.dated else "a number of years"
        raise ValueError(f"{name} must be {wanted}, as the table's dates are, not {value!r}.")
    return float(time.values[0])


def date_ticks(*columns: pd.Series) -> tuple[list[IntArray], Times]:
    """Each row's position among the sorted distinct times of all columns, and those times."""
    parts = []
    for column in columns:
        codes, values = _distinct_dates(column)
        parts.append((codes, as_times(values, f"The column {column.name!r}")))
    if len({own.dated for _, own in parts}) > 1:
        raise ValueError(
            f"{columns[0].name} and {columns[1].name} must both be dates, or both numbers of years."
        )
    axis = parts[0][1].like(np.unique(np.concatenate([own.values for _, own in parts])))
    ticks = [
        looked_up(np.searchsorted(axis.values, own.values).astype(np.int32), codes)
        for codes, own in parts
    ]
    return ticks, axis


def _distinct_dates(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position in a short list of the column's values, in which some may repeat."""
    codes, found, offset = np.empty(len(column), dtype=np.int32), [], 0
    # Text is slow to read as dates, so it is worth finding each distinct one only once.
    is_long = column.dtype.kind in "Mfiu" and len(column) > BLOCK
    for rows in blocks(len(column), BLOCK) if is_long else [slice(None)]:
        block_codes, values = pd.factorize(column.iloc[rows])
        if block_codes.min(initial=0) < 0:
            where = cite_rows(column, column.isna().to_numpy())
            raise RowError(f"{where}: {column.name} is missing. Fill or drop such rows.")
        codes[rows], offset = block_codes + offset, offset + len(values)
        found.append(values)
    return codes, found[0].append(found[1:]) if found[1:] else found[0]


def rating_codes(
    frame: pd.DataFrame,
    names: Sequence[str],
    scale: ScaleLike,
    *,
    quietly: bool = False,
    sizes: FloatArray | None = None,
) -> tuple[list[IntArray], RatingScale]:
    """Code rating columns on one scale: as `States` does, with MISSING where there is none.

    Each row may stand for several, whose number `sizes` gives.
    """
    parts = [distinct(frame[name]) for name in names]
    if isinstance(scale, str) and scale == "auto":
        scale = carried_scale(frame, names[0]) or scale
    is_guessed = isinstance(scale, str) and scale == "auto"
    scale = resolve_scale(scale, [symbol for _, symbols in parts for symbol in symbols])
    if is_guessed and not quietly and has_notches(scale):
        column = frame[names[0]] if len(names) == 1 else pd.concat([frame[name] for name in names])
        n_rows = (
            column.value_counts()
            if sizes is None
            else pd.Series(sizes).groupby(column.to_numpy()).sum().astype(int)
        )
        report_few_notches(
            n_rows,
            scale,
            lambda odd: f"{cite_rows(column, column.isin(odd).to_numpy())}: ",
        )
    coded = []
    for name, (positions, symbols) in zip(names, parts, strict=True):
        known = states_of(scale).codes(symbols)
        codes = looked_up(np.append(known, np.int16(MISSING)), positions)
        if (known == UNKNOWN).any() and (codes == UNKNOWN).any():
            unknown = np.unique(positions[codes == UNKNOWN])
            where = cite_rows(frame[name], positions == unknown[0])
            is_filled = positions >= 0
            weights = None if sizes is None else sizes[is_filled]
            counts = np.bincount(positions[is_filled], weights)[unknown].astype(int)
            raise unknown_symbols(where, symbols[unknown].tolist(), counts.tolist(), scale)
        if not quietly:
            report_guesses(symbols, scale)
        coded.append(codes)
    return coded, scale


def unknown_symbols(
    where: str, symbols: list[Any], counts: list[int], scale: RatingScale
) -> ValueError:
    """The error for symbols that a scale cannot read."""
    named = [f"{s!r:.60} ({counted(n, 'row')})" for s, n in zip(symbols, counts, strict=True)]
    others = f" Also unknown: {listing(named[1:], 5)}." if named[1:] else ""
    hint = states_of(scale).suggest(symbols[0])
    return UnknownRatingError(f"{where}: unknown rating {named[0]}. {hint}{others}")


def report_guesses(symbols: Iterable[Any], scale: RatingScale) -> None:
    """Warn where a symbol was given a meaning that it may not have."""
    symbols = list(symbols)
    _report_supervised(symbols, scale)
    _report_whole_letters(symbols, scale)


def _report_supervised(symbols: list[Any], scale: RatingScale) -> None:
    """Beside grades such as A and B alone, R may be a lender's word for repaid."""
    if SUPERVISED not in map(key_of, symbols) or are_telling(symbols):
        return
    if SUPERVISED not in map(key_of, (*states_of(scale).labels, *scale.withdrawn, *scale.aliases)):
        warn(
            "R was read as default, which is how S&P counts an issuer under regulatory "
            'supervision. If it means repaid, pass a RatingScale with exits=["R"].'
        )


def _report_whole_letters(symbols: list[Any], scale: RatingScale) -> None:
    """Moody's old whole letters have no notch of their own."""
    states = states_of(scale)
    if not has_notches(scale):
        return
    letters = {"Aa", "Baa", "Ba", "Caa"} | ({"A", "B"} if "Aaa" in scale.states else set())
    guesses = [
        f"{symbol} as {scale.states[states.code(symbol)]}"
        for symbol in symbols
        if symbol in letters and symbol not in (*scale.states, *scale.aliases)
        if 0 <= states.code(symbol) < states.n_ratings - 1
    ]
    if guesses:
        warn(
            f"Whole letters were read as their middle notch: {listing(guesses)}. "
            'To avoid the guess, pass scale="letter", or a RatingScale with aliases.'
        )


def has_notches(scale: RatingScale) -> bool:
    """Whether a scale is an agency's, and finer than whole letters."""
    return any(LETTER[rank] != rank for rank in states_of(scale).ranks or ())


def report_few_notches(
    n_rows: pd.Series, scale: RatingScale, place_of: Callable[[pd.Index], str]
) -> None:
    """Warn if "auto" chose notches for the sake of a few rows. `n_rows` is by symbol."""
    ranks = [rank_of(key_of(symbol)) for symbol in n_rows.index]
    is_notched = np.array([rank is not None and LETTER[rank] != rank for rank in ranks])
    n_notched = n_rows[is_notched].sum()
    if 0 < n_notched < _FEW_NOTCHES * n_rows.sum():
        odd = n_rows.index[is_notched & (n_rows > 0)]
        warn(
            f"{place_of(odd)}{listing(odd)} in only {counted(n_notched, 'row')} of "
            f"{n_rows.sum():,} made the scale one of {len(scale.ratings)} notches, most of them "
            'empty, which can halve or double default rates. Pass scale="letter" to read whole '
            'letters, or scale="notch" to confirm.'
        )


def as_ratings(codes: IntArray, scale: RatingScale) -> pd.Categorical:
    """Label codes, with the whole scale as categories so that no subset of rows can shrink it."""
    return pd.Categorical.from_codes(codes, categories=list(states_of(scale).labels), ordered=True)
