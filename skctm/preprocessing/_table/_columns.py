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
    Label,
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

# Integer ids serve as history numbers if their range leaves bits for a date and a state in one
# 64-bit sort key. They are shifted to start at 0, which copies them, unless they start near it.
_WIDEST_ID_RANGE = 2**36
_NEAR_ZERO = 2**20
_AGENCY_NAME = re.compile(r"(?i)(.+__)?(rating.?)?agency(.?name)?")

_LAST_YEAR = 9999  # a larger number is no year, but may be a date such as 20191231
_SHORTEST_DATE = len("20191231")
_ZONE_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$"

_FEW_NOTCHES = 0.05  # of the rows. On a scale of notches, over half have a + or a -


def as_frame(X: object, columns: Iterable[str], name: str = "X") -> pd.DataFrame:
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


def require_columns(present: Sequence[Label], columns: Iterable[str], name: str = "X") -> None:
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
    unit = "line" if column.index.name == "line" else "row"
    first = f"{unit} {column.index[rows.argmax()]}"
    n_others = int(rows.sum()) - 1
    return f"{first} and {n_others:,} more" if n_others else first


def distinct(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position among the column's distinct values (-1 if missing), and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.dtype.categories
    is_arrow_text = isinstance(column.dtype, pd.StringDtype) and column.dtype.storage != "python"
    if is_arrow_text:
        texts = pa.array(column.array)
        if not texts.null_count:
            codes, values = distinct_texts(texts)
            return codes, pd.Index(pd.array(values, dtype=column.dtype))
    codes, values = pd.factorize(column)
    return codes, values


def agency_column(columns: Iterable[Label]) -> Any:
    """The name of the column that says whose rating a row is, in any case or with a prefix."""
    names = [name for name in columns if _AGENCY_NAME.fullmatch(str(name))]
    if "agency" in names:
        return "agency"
    return names[0] if names else None


def history_codes(frame: pd.DataFrame, *, ordered: bool) -> IntArray:
    """Number the histories: one for each id, or each id and agency. Numbers may have gaps."""
    codes = _id_codes(frame["id"], ordered=ordered)
    agency_name = agency_column(frame.columns)
    if agency_name is not None:
        agency, agencies = pd.factorize(frame[agency_name], sort=True, use_na_sentinel=False)
        codes = codes * len(agencies) + agency
    return np.asarray(codes)


def _id_codes(ids: pd.Series, *, ordered: bool) -> IntArray:
    """A number of 0 or more for each id. If `ordered`, the numbers sort as the ids do."""
    codes: IntArray
    are_plain_integers = isinstance(ids.dtype, np.dtype) and ids.dtype.kind == "i"
    if are_plain_integers and len(ids):
        lowest = int(ids.min())
        if int(ids.max()) - lowest < _WIDEST_ID_RANGE:
            codes = ids.to_numpy().astype(np.int64, copy=False)
            return codes if 0 <= lowest < _NEAR_ZERO else codes - lowest

    if ordered:
        codes, _ = pd.factorize(ids, sort=True)
    else:
        codes = distinct(ids)[0].astype(np.int64)
    if (codes < 0).any():
        raise RowError(f"{cite_rows(ids, codes < 0)}: the id is missing. Fill or drop such rows.")
    return codes


def as_times(values: pd.Index, name: str) -> Times:
    """Turn dates into whole days since 1970, or keep numbers as years."""
    values = _with_plain_type(values)
    if values.dtype.kind in "iuf":
        years = values.to_numpy(dtype=float)
        if not (np.abs(years) <= _LAST_YEAR).all():
            raise ValueError(
                f"{name} holds {np.abs(years).max():.10g}, but a number is read as years. "
                "Convert it with pandas.to_datetime, or read the file with read_panel."
            )
        return Times(years, dated=False)
    if not isinstance(values, pd.DatetimeIndex):
        values = _parse_dates(values, name)
    days = values.tz_localize(None).to_numpy().astype("datetime64[D]")
    return Times(days.astype(np.int64).astype(float), dated=True)


def _with_plain_type(values: pd.Index) -> pd.Index:
    """Times as numbers, timestamps or text. A period stands for its last day."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Index(values.array.__arrow_array__().to_pandas())
    if values.dtype == object:
        values = pd.Index([_plain_time(value) for value in values])
    if isinstance(values, pd.PeriodIndex):
        values = values.asfreq("D", "end").to_timestamp()
    return values


def _plain_time(value: object) -> object:
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    return value


def _parse_dates(values: pd.Index, name: str) -> pd.DatetimeIndex:
    """Read ISO dates. The day is the one that is written, whatever the offset after its time."""
    texts = values.astype(str)
    local_texts = texts.str.replace(_ZONE_OFFSET, "", regex=True)
    dates = pd.to_datetime(local_texts, format="ISO8601", errors="coerce")
    # A bare "2019" would become 1 January, and "2019-12" the month's first day.
    is_unread = dates.isna() | (texts.str.len() < _SHORTEST_DATE)
    if is_unread.any():
        raise ValueError(
            f"{name} holds {values[is_unread][0]!r}, which is not a date of the form 2019-12-31. "
            "Convert it with pandas.to_datetime(..., format=...), or use read_panel."
        )
    return dates


def as_time(value: object, axis: Times, name: str) -> float:
    """Read one date argument, which must be of the same kind as the table's dates."""
    time = None if pd.isna(value) else as_times(pd.Index([value]), name)
    if time is None or time.dated != axis.dated:
        wanted = 'a date such as "2019-12-31"' if axis.dated else "a number of years"
        raise ValueError(f"{name} must be {wanted}, as the table's dates are, not {value!r}.")
    return float(time.values[0])


def date_ticks(*columns: pd.Series) -> tuple[list[IntArray], Times]:
    """Each row's position among the sorted distinct times of all columns, and those times."""
    positions_by_column = []
    times_by_column = []
    for column in columns:
        positions, values = _distinct_dates(column)
        positions_by_column.append(positions)
        times_by_column.append(as_times(values, f"The column {column.name!r}"))
    if len({times.dated for times in times_by_column}) > 1:
        raise ValueError(
            f"{columns[0].name} and {columns[1].name} must both be dates, or both numbers of years."
        )

    all_times = np.concatenate([times.values for times in times_by_column])
    axis = times_by_column[0].like(np.unique(all_times))
    ticks = []
    for positions, times in zip(positions_by_column, times_by_column, strict=True):
        tick_of_time = np.searchsorted(axis.values, times.values).astype(np.int32)
        ticks.append(looked_up(tick_of_time, positions))
    return ticks, axis


def _distinct_dates(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position in a short list of the column's values, in which some may repeat."""
    # Text is slow to read as dates, so it is worth finding each distinct one only once.
    goes_by_blocks = column.dtype.kind in "Mfiu" and len(column) > BLOCK
    row_blocks = blocks(len(column), BLOCK) if goes_by_blocks else [slice(None)]

    positions = np.empty(len(column), dtype=np.int32)
    values_by_block = []
    n_values = 0
    for rows in row_blocks:
        block_positions, values = pd.factorize(column.iloc[rows])
        if block_positions.min(initial=0) < 0:
            where = cite_rows(column, column.isna().to_numpy())
            raise RowError(f"{where}: {column.name} is missing. Fill or drop such rows.")
        positions[rows] = block_positions + n_values
        values_by_block.append(values)
        n_values += len(values)
    first, *others = values_by_block
    return positions, first.append(others) if others else first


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
    distinct_by_column = [distinct(frame[name]) for name in names]
    is_guessed = False
    if isinstance(scale, str) and scale == "auto":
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
    """The error for symbols that a scale cannot read."""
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
    """Beside grades such as A and B alone, R may be a lender's word for repaid."""
    if SUPERVISED not in map(key_of, symbols) or are_telling(symbols):
        return
    declared = (*states_of(scale).labels, *scale.withdrawn, *scale.aliases)
    if SUPERVISED not in map(key_of, declared):
        warn(
            "R was read as default, which is how S&P counts an issuer under regulatory "
            'supervision. If it means repaid, pass a RatingScale with exits=["R"].'
        )


def _report_whole_letters(symbols: list[Label], scale: RatingScale) -> None:
    """Moody's old whole letters have no notch of their own."""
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
    """Warn if "auto" chose notches for the sake of a few rows. `n_rows` is by symbol."""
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
    """Label codes, with the whole scale as categories so that no subset of rows can shrink it."""
    labels = list(states_of(scale).labels)
    return pd.Categorical.from_codes(codes, categories=labels, ordered=True)
