"""Whether the day or the month comes first in a column of dates such as 03/04/2019."""

import datetime
from dataclasses import dataclass

import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.io._reading._date_text import Reading

_ODD_ROWS = 2
# Of dates on any day, three in five settle the order. So few as one in ten is no such file.
_TOO_MANY_UNSETTLED = 9


@dataclass(frozen=True)
class DistinctDates:
    """Where a column's distinct texts came from."""

    column: pd.Series
    codes: IntArray
    texts: list[str]
    n_rows: IntArray | FloatArray
    """For each text."""

    def cite(self, position: int) -> str:
        line = self.column.index[(self.codes == position).argmax()]
        return f"line {line}: {self.texts[position]!r}"


def day_comes_first(readings: list[Reading | None], source: DistinctDates) -> bool:
    either = {
        i: reading for i, reading in enumerate(readings) if reading and reading.kind == "either"
    }
    day_first = [i for i, reading in either.items() if reading.day <= 12 < reading.month <= 31]
    month_first = [i for i, reading in either.items() if reading.month <= 12 < reading.day <= 31]
    unsettled = [
        i
        for i, reading in either.items()
        if reading.day != reading.month and max(reading[2:4]) <= 12
    ]
    cite = source.cite
    if day_first and month_first:
        raise ValueError(
            f"{cite(day_first[0])} has the day first, but {cite(month_first[0])} has the month "
            "first. Write all dates one way."
        )
    if unsettled and not (day_first or month_first):
        raise ValueError(
            f"{cite(unsettled[0])} could have the day or the month first, and no other date "
            'settles it. Pass date_format="%d/%m/%Y" or date_format="%m/%d/%Y", with the '
            "file's separator."
        )
    _refuse_odd_evidence(either, day_first or month_first, unsettled, bool(day_first), source)
    this_year = datetime.date.today().year
    if either and all(
        reading.year <= 31 and reading.day <= 12 and (this_year - reading.month) % 100 < 60
        for reading in either.values()
    ):
        raise ValueError(
            f"{cite(min(either))} could have the day or the year first. Pass "
            'date_format="%d-%m-%y" or date_format="%y-%m-%d", with the file\'s separator.'
        )
    converted = [reading for reading in readings if reading and reading.kind == "day"]
    if (
        either
        and not unsettled
        and len(converted) > 7
        and all(reading.day <= 12 for reading in converted)
    ):
        raise ValueError(
            f"{cite(min(either))} is text, while every date with a day of 12 or less is not. A "
            "spreadsheet has probably swapped their days and months. Export the dates again."
        )
    return not month_first


def _refuse_odd_evidence(
    either: dict[int, Reading],
    settling: list[int],
    unsettled: list[int],
    is_day_first: bool,
    source: DistinctDates,
) -> None:
    """A row or two, which may come from elsewhere, must not decide how many others are read."""
    n_settling = source.n_rows[settling].sum()
    n_unsettled = source.n_rows[unsettled].sum()
    if n_settling > _ODD_ROWS or n_unsettled <= _TOO_MANY_UNSETTLED * n_settling:
        return
    firsts = {either[position].month for position in unsettled}
    seconds = {either[position].day for position in unsettled}
    days, months = (firsts, seconds) if is_day_first else (seconds, firsts)
    if len(days) == 1 < len(months):  # one day in several months bears the order out
        return
    raise ValueError(
        f"only {source.cite(settling[0])} shows whether the day or the month comes first, for "
        f"{n_unsettled:,.0f} dates such as {source.cite(unsettled[0])}. Check that it is written "
        'like them, and pass date_format="%d/%m/%Y" or date_format="%m/%d/%Y", with the '
        "file's separator."
    )
