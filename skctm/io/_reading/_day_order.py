"""Whether the day or the month comes first in a column of dates such as 03/04/2019.

A date of three numbers with the year last is "open": its form does not show the order. A "position"
is an index into the column's distinct texts.
"""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.io._reading._date_text import CENTURY, Reading

_LAST_MONTH = 12
_LAST_DAY = 31
_ODD_ROWS = 2  # up to this many rows may come from another source than the rest
# If dates fall on any day of the month, three in five have a day above 12, which settles the order.
# More than this many unsettled rows for each row that settles it is therefore suspect.
_TOO_MANY_UNSETTLED = 9
_RECENT_YEARS = 60  # two digits that lie within so many years of today could well be the year
_FEW_DATES = 7  # up to this many may all fall in the first 12 days of their months by chance


@dataclass(frozen=True)
class DistinctDates:
    """A column of dates, its distinct texts, and in `codes` each row's position among them."""

    column: pd.Series
    codes: IntArray
    texts: list[str]
    n_rows: IntArray | FloatArray
    """The number of rows that hold each text."""

    def cite(self, position: int) -> str:
        """Quote the text at `position` for a message, with the first line that holds it."""
        first_row = (self.codes == position).argmax()
        return f"line {self.column.index[first_row]}: {self.texts[position]!r}"


class _OpenDate(NamedTuple):
    """The three numbers of a date whose form leaves their order open."""

    first: int
    second: int
    last: float


class _Evidence(NamedTuple):
    """The positions of the open dates, sorted by what each shows about the order.

    31/12/2019 is `day_first`, 12/31/2019 is `month_first`, and 03/04/2019 is `unsettled`. A date
    that is the same either way, or valid neither way, is in no list.
    """

    day_first: list[int]
    month_first: list[int]
    unsettled: list[int]


def day_comes_first(readings: list[Reading | None], dates: DistinctDates) -> bool:
    """Settle the order from the dates with a day above 12, or refuse a column that leaves doubt.

    `readings` has an entry for each of `dates.texts`. The result is True where the order makes no
    difference.
    """
    open_dates = {
        position: _OpenDate(reading.month, reading.day, reading.year)
        for position, reading in enumerate(readings)
        if reading and reading.kind == "either"
    }
    if not open_dates:
        return True
    evidence = _evidence(open_dates)
    _refuse_both_orders_or_neither(evidence, dates)
    _refuse_odd_evidence(open_dates, evidence, dates)

    if _year_could_come_first(open_dates.values()):
        raise ValueError(
            f"{dates.cite(min(open_dates))} could have the day or the year first. Pass "
            'date_format="%d-%m-%y" or date_format="%y-%m-%d", with the file\'s separator.'
        )
    if not evidence.unsettled and _only_early_days_are_converted(readings):
        raise ValueError(
            f"{dates.cite(min(open_dates))} is text, while every date with a day of 12 or less is "
            "not. A spreadsheet has probably swapped their days and months. Export the dates again."
        )
    return not evidence.month_first


def _evidence(open_dates: dict[int, _OpenDate]) -> _Evidence:
    evidence = _Evidence(day_first=[], month_first=[], unsettled=[])
    for position, (first, second, _) in open_dates.items():
        if second <= _LAST_MONTH < first <= _LAST_DAY:
            evidence.day_first.append(position)
        elif first <= _LAST_MONTH < second <= _LAST_DAY:
            evidence.month_first.append(position)
        elif first != second and max(first, second) <= _LAST_MONTH:
            evidence.unsettled.append(position)
    return evidence


def _refuse_both_orders_or_neither(evidence: _Evidence, dates: DistinctDates) -> None:
    day_first, month_first, unsettled = evidence
    if day_first and month_first:
        raise ValueError(
            f"{dates.cite(day_first[0])} has the day first, but {dates.cite(month_first[0])} has "
            "the month first. Write all dates one way."
        )
    if unsettled and not (day_first or month_first):
        raise ValueError(
            f"{dates.cite(unsettled[0])} could have the day or the month first, and no other date "
            'settles it. Pass date_format="%d/%m/%Y" or date_format="%m/%d/%Y", with the '
            "file's separator."
        )


def _refuse_odd_evidence(
    open_dates: dict[int, _OpenDate], evidence: _Evidence, dates: DistinctDates
) -> None:
    """Refuse a column in which only a row or two settle the order for many unsettled rows.

    Those few rows may come from another source, which writes its dates the other way round.
    """
    settling = evidence.day_first or evidence.month_first
    unsettled = evidence.unsettled
    n_settling = dates.n_rows[settling].sum()
    n_unsettled = dates.n_rows[unsettled].sum()
    if n_settling > _ODD_ROWS or n_unsettled <= _TOO_MANY_UNSETTLED * n_settling:
        return

    first_numbers = {open_dates[position].first for position in unsettled}
    second_numbers = {open_dates[position].second for position in unsettled}
    days = first_numbers if evidence.day_first else second_numbers
    months = second_numbers if evidence.day_first else first_numbers
    if len(days) == 1 and len(months) > 1:  # one day in several months bears the order out
        return
    raise ValueError(
        f"only {dates.cite(settling[0])} shows whether the day or the month comes first, for "
        f"{n_unsettled:,.0f} dates such as {dates.cite(unsettled[0])}. Check that it is written "
        'like them, and pass date_format="%d/%m/%Y" or date_format="%m/%d/%Y", with the '
        "file's separator."
    )


def _year_could_come_first(open_dates: Iterable[_OpenDate]) -> bool:
    """Whether every date also reads as a recent year, a month and a day, as 19-12-31 does."""
    this_year = datetime.date.today().year
    for date in open_dates:
        years_ago = (this_year - date.first) % CENTURY
        if years_ago >= _RECENT_YEARS or date.second > _LAST_MONTH or date.last > _LAST_DAY:
            return False
    return True


def _only_early_days_are_converted(readings: list[Reading | None]) -> bool:
    """Whether there are many unambiguous dates, and none of them has a day above 12.

    That is the trace of a spreadsheet that expected the other order: it converts the dates whose
    day can pass for a month, and leaves the rest as text.
    """
    days = [reading.day for reading in readings if reading and reading.kind == "day"]
    return len(days) > _FEW_DATES and max(days) <= _LAST_MONTH
