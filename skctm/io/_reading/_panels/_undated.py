"""Histories without dates: a column for each month, or a string with a symbol for each.

Arrears grow a month at a time, but can be paid off at once. So a *fall* of several months is
ordinary, and a *leap* up by several months is not. That shows which way a history runs, and how
many characters a month has.
"""

import re
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, from_codes, sample_rows
from skctm.io._reading._dates import COUNTERS
from skctm.io._reading._numbers import is_blank
from skctm.io._reading._panels._contents import MOST_OWN_GRADES, sample_texts
from skctm.scale import is_agency_symbol

# The order of a history, with the sign that `steps_per_year` has.
_OLDEST_FIRST = 1
_NEWEST_FIRST = -1
_UNCLEAR = 0
# The order is clear if leaps and falls differ by more standard deviations than this,
_CLEAR_DEVIATIONS = 2.5
_CLEAR_RATIO = 0.6  # and the rarer are below this share of the commoner, which a long file needs

_DAYS_IN_MONTH = 30  # as days overdue are counted
_FEWEST_NUMBERED = 3  # columns. Two may be a move, or two agencies

# What makes a column one of payment histories. Less is asked if the caller has said that it is.
_FEWEST_MONTHS = 6  # in the longest cell. Shorter ones may be grades or codes
_FEWEST_MONTHS_IF_NAMED = 3
_REPEAT_SHARE = 0.4  # more of the months repeat the last, which the characters of a code do not
_REPEAT_SHARE_IF_NAMED = 0.2
_MOST_SYMBOLS = 20  # with more, the cells are words
_CELLS_TO_SEE = 300  # enough to tell by, and quick to split

_SEPARATORS = re.compile(r" ?[,;|/] ?| |(?<=\w)-(?=\w)")
_SEPARATED_SHARE = 0.8  # of the cells, since a history of one month has no separator
_WHOLE_MONTHS_SHARE = 0.9  # more of the triples are multiples of 30, if they are days overdue
_LONE_ONES = 7  # by chance, so many 1s all come second in their pairs under 1% of the time
_FANNIE_MONTHS = 24  # in each of Fannie Mae's payment histories
_SOME_HISTORIES = 2000  # enough to count leaps in


def steps_per_year(date_format: str | None) -> int:
    """The number of undated ratings in a year, below 0 if the newest comes first."""
    if date_format not in COUNTERS:
        raise ValueError(
            'ratings without dates need their step. Pass date_format="months", "quarters" or '
            '"years".'
        )
    return COUNTERS[str(date_format)]


def refuse_numbered_columns(table: pd.DataFrame) -> None:
    """Raise an error with advice if columns such as PAY_1, PAY_2 and PAY_3 hold a few grades."""
    groups: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in table.columns:
        if numbered := re.fullmatch(r"(\D+)(\d{1,3})", name):
            stem, number = numbered.groups()
            groups[stem].append((int(number), name))
    groups.pop("column ", None)  # the reader's own names for columns without any

    for group in groups.values():
        names = [name for _, name in sorted(group)]
        grades = {text for name in names for text in sample_texts(table[name])}
        if len(names) < _FEWEST_NUMBERED or len(grades) > MOST_OWN_GRADES:
            continue
        order = _order_shown(sample_rows(table[names]))
        listed = "[...]" if order == _UNCLEAR else repr(_oldest_first(names, order))
        raise ValueError(
            f"no column holds dates. If {names[0]!r} to {names[-1]!r} are each a month's "
            f'rating, list them oldest first: rating={listed}, date_format="months".'
        )


def note_order(columns: pd.DataFrame, per_year: int, notes: Notes) -> None:
    """Add a note if the arrears suggest that the caller listed the columns in the wrong order.

    `per_year` is from `steps_per_year`, and its sign gives the order that the caller stated.
    """
    opposite = _NEWEST_FIRST if per_year > 0 else _OLDEST_FIRST
    if _order_shown(sample_rows(columns)) == opposite:
        notes.add(
            "In this order arrears often grow by several months at once, and in the reverse order "
            "they do not. List the columns oldest first."
        )


def _oldest_first(months: list[str], order: int) -> list[str]:
    return months[::-1] if order == _NEWEST_FIRST else months


def _order_shown(columns: pd.DataFrame) -> int:
    """Return the order that the arrears show: `_OLDEST_FIRST`, `_NEWEST_FIRST` or `_UNCLEAR`.

    Read in the right order, the columns have clearly fewer leaps than falls.
    """
    changes = np.diff(_months_behind(columns), axis=1)
    n_leaps = (changes > 1).sum()
    n_falls = (changes < -1).sum()
    fewer, more = sorted([n_leaps, n_falls])
    # The standard deviation of the difference in counts, if leaps and falls were equally likely.
    deviation = np.sqrt(n_falls + n_leaps)
    if more - fewer > _CLEAR_DEVIATIONS * deviation and fewer < _CLEAR_RATIO * more:
        return _OLDEST_FIRST if n_falls > n_leaps else _NEWEST_FIRST
    return _UNCLEAR


def _months_behind(columns: pd.DataFrame) -> FloatArray:
    """Return the cells as months in arrears, with NaN for a cell that is no small integer.

    If all the numbers are multiples of 30, they are taken for days and divided by 30.
    """
    arrears = np.full(columns.shape, np.nan)
    for position, (_, column) in enumerate(columns.items()):
        codes, texts = distinct(column)
        values = np.array([_as_arrears(text) for text in texts])
        arrears[:, position] = values[codes]
    odd_days = np.nan_to_num(arrears % _DAYS_IN_MONTH)
    return arrears if odd_days.any() else arrears / _DAYS_IN_MONTH


def _as_arrears(text: str) -> float:
    """Read an integer of up to three digits, taking a negative one as 0. Other text gives NaN."""
    if re.fullmatch(r"-?[0-9]{1,3}", text):
        return max(int(text), 0)
    return np.nan


def holds_payment_histories(column: pd.Series, *, named: bool) -> bool:
    """Whether the cells are payment histories: long runs of a few symbols that often repeat.

    `named` says that the caller gave this column and its period, so that less evidence is needed.
    """
    texts = [text for text in sample_texts(column) if not is_blank(text)]
    texts = texts[:_CELLS_TO_SEE]
    if not texts or any(map(is_agency_symbol, texts)) or column.dtype.kind in "fM":
        return False
    histories = _split_into_months(texts)
    if max(map(len, histories)) < (_FEWEST_MONTHS_IF_NAMED if named else _FEWEST_MONTHS):
        return False
    symbols = {month for history in histories for month in history}
    # Months behind in two digits have many values, so they do not count.
    n_symbols = sum(not re.fullmatch("[0-9]{2}", symbol) for symbol in symbols)
    if n_symbols > _MOST_SYMBOLS:
        return False
    repeats = [earlier == later for history in histories for earlier, later in pairwise(history)]
    return bool(np.mean(repeats) > (_REPEAT_SHARE_IF_NAMED if named else _REPEAT_SHARE))


def _split_into_months(texts: list[str]) -> list[list[str]]:
    """Cut each history at its separators, or else after every three, two or one characters."""
    has_separator = [bool(_SEPARATORS.search(text)) for text in texts]
    if np.mean(has_separator) > _SEPARATED_SHARE:
        return [_SEPARATORS.split(text) for text in texts]
    # Some bureaus give three characters a month: the days overdue, or a class such as STD.
    if all(re.fullmatch("([0-9]{3}|[A-Z]{3})*", text) for text in texts):
        triples = [re.findall("...", text) for text in texts]
        if _are_days_overdue(triples):
            return triples
    characters = [list(text) for text in texts]
    if all(re.fullmatch("([0-9]{2}|XX)*", text) for text in texts):
        pairs = [re.findall("..", text) for text in texts]
        if _are_months(pairs, characters):
            return pairs
    return characters


def _are_days_overdue(triples: list[list[str]]) -> bool:
    """Whether the triples are days overdue: apart from 000, nearly all are multiples of 30."""
    days = [
        int(triple)
        for history in triples
        for triple in history
        if triple.isdigit() and triple != "000"
    ]
    if not days:
        return False
    is_whole_months = np.mod(days, _DAYS_IN_MONTH) == 0
    return bool(is_whole_months.mean() > _WHOLE_MONTHS_SHARE)


def _are_months(pairs: list[list[str]], characters: list[list[str]]) -> bool:
    """Whether a month has two characters, as at Fannie Mae, and not one.

    Arrears grow a month at a time, so the wrong reading makes them leap.
    """
    leaps_in_characters = _count_leaps(characters)
    leaps_in_pairs = _count_leaps(pairs)
    if leaps_in_pairs != leaps_in_characters:
        return leaps_in_pairs < leaps_in_characters
    months = [pair for history in pairs for pair in history]
    if "10" in months:  # a lone 1 is as likely first in its pair as second
        return False
    if months.count("01") >= _LONE_ONES:
        return True
    return all(len(history) == _FANNIE_MONTHS for history in pairs)


def _count_leaps(histories: list[list[str]]) -> int:
    """Count the rises of several months at once, reading in whichever direction gives fewer."""
    changes = np.array(
        [
            int(later) - int(earlier)
            for history in histories[:_SOME_HISTORIES]
            for earlier, later in pairwise(history)
            if earlier.isdigit() and later.isdigit()
        ]
    )
    n_leaps = (changes > 1).sum()
    n_falls = (changes < -1).sum()
    return int(min(n_leaps, n_falls))


def as_columns(column: pd.Series, date_format: str | None, notes: Notes) -> list[pd.Series]:
    """Split a column of payment histories into a column for each period, oldest first."""
    if column.dtype.kind in "iu":
        raise ValueError(
            f"{column.name!r} is stored as numbers, so it has lost its leading zeros. Export it as "
            "text."
        )
    codes, texts = distinct(column)
    filled = iter(_split_into_months([text for text in texts if not is_blank(text)]))
    histories = [[] if is_blank(text) else next(filled) for text in texts]
    width = max(map(len, histories))

    def padding(history: list[str]) -> list[str]:
        return [""] * (width - len(history))

    sample = [history + padding(history) for history in histories[:_SOME_HISTORIES]]
    shown = _order_shown(pd.DataFrame(sample, dtype=object))
    is_newest_first = date_format == "months back" or shown == _NEWEST_FIRST
    order = _NEWEST_FIRST if is_newest_first else _OLDEST_FIRST
    notes.add(_description(column.name, width, order, shown))

    # Histories of different lengths end on the same date.
    grid = np.array(
        [padding(history) + _oldest_first(history, order) for history in histories], dtype=object
    )
    return [from_codes(codes, step, column.index, column.name) for step in grid.T]


def _description(name: str, n_steps: int, order: int, shown: int) -> str:
    """Return the note that says in which `order` the histories were read.

    `shown` is the order that the arrears suggest, which may be `_UNCLEAR`.
    """
    first = "oldest" if order == _OLDEST_FIRST else "newest"
    reading = f"{name!r} was read as payment histories of {n_steps} steps, with the {first} first"
    if shown == order:
        return f"{reading}, as the arrears show."
    if order == _OLDEST_FIRST:
        return f'{reading}. If the newest is first, pass date_format="months back".'
    return f"{reading}."
