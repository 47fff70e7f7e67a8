"""Whether the day or the month comes first in a column of dates such as 03/04/2019."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.io._reading._date_text import CENTURY, Reading

_LAST_MONTH = 12
_LAST_DAY = 31
_ODD_ROWS = 2  # so few may come from another source than the rest
# Of dates on any day, three in five settle the order. So few as one in ten is no such file.
_TOO_MANY_UNSETTLED = 9
_RECENT_YEARS = 60  # two digits that lie within so many years of today could well be the year
_FEW_DATES = 7  # so few may all fall in the first 12 days of their months by chance


@dataclass(frozen=True)
class DistinctDates:
    """A column's distinct texts, and where they came from."""

    column: pd.Series
    codes: IntArray
    texts: list[str]
    n_rows: IntArray | FloatArray
    """For each text."""

    def cite(self, position: int) -> str:
        """A text, with the first line that holds it."""
        first_row = (self.codes == position).argmax()
        return f"line {self.column.index[first_row]}: {self.texts[position]!r}"


class _OpenDate(NamedTuple):
    """The three numbers of a date whose form leaves their order open."""

    first: int
    second: int
    last: float


class _Evidence(NamedTuple):
    """The positions of the texts that can be read in only one order, and of those that cannot."""

    day_first: list[int]
    month_first: list[int]
    unsettled: list[int]


def day_comes_first(readings: list[Reading | None], dates: DistinctDates) -> bool:
    """Settle the order from the dates with a day above 12, or refuse a column that leaves doubt."""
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
    """A row or two, which may come from elsewhere, must not decide how many others are read."""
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
    """A spreadsheet that expects the other order converts just the days that pass for months."""
    days = [reading.day for reading in readings if reading and reading.kind == "day"]
    return len(days) > _FEW_DATES and max(days) <= _LAST_MONTH
