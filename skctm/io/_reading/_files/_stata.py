"""Stata's files, as its manual describes their dates and value labels."""

from collections import Counter
from io import BytesIO

import numpy as np
import pandas as pd

from skctm.io._reading._files._frames import as_sheet
from skctm.io._reading._files._sheet import Sheet

_EPOCH = 1960
_MONTHS_IN_A_STEP = (1, 3, 6)  # of the formats %tm, %tq and %th
_WEEKS = 52  # in every year of %tw. The last takes the days that are left over
_INVISIBLE = "\N{ZERO WIDTH SPACE}"


def stata_sheet(data: bytes) -> Sheet:
    """Read a Stata file, with value labels in place of codes, and each period as its last day."""
    with pd.read_stata(BytesIO(data), iterator=True) as reader:
        for labels in reader.value_labels().values():
            _make_distinct(labels)
        table = reader.read()
    names = [name for name, column in table.items() if _could_start_periods(column)]
    if names:
        counts = pd.read_stata(
            BytesIO(data), columns=names, convert_dates=False, convert_categoricals=False
        )
        last_days = {name: _last_days(table[name], counts[name]) for name in names}
        table = table.assign(**last_days)
    return as_sheet(table, line=1, epoch="stata")


def _make_distinct(labels: dict[int, str]) -> None:
    """Make repeated value labels distinct, in place, since pandas refuses repeats.

    Each repeat gets zero-width spaces at its end, which go again when the cells are trimmed.
    """
    times_seen: Counter[str] = Counter()
    for code, label in labels.items():
        labels[code] = label + _INVISIBLE * times_seen[label]
        times_seen[label] += 1


def _could_start_periods(column: pd.Series) -> bool:
    """Whether all dates start a month, or all start one of the weeks counted from 1 January."""
    if column.dtype.kind != "M":
        return False
    dates = column.dropna().dt
    if dates.is_month_start.all():
        return True
    return bool((dates.dayofyear % 7 == 1).all())


def _last_days(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Move dates that stand for periods from the period's first day, as pandas gives, to its last.

    pandas does not report a column's format. So it is inferred by comparing `dates` with `counts`,
    the raw numbers in the file: a year, or the months, quarters, half-years or weeks since 1960. If
    none of these fits, the dates are days, and are returned unchanged.
    """
    is_known = dates.notna()
    known = dates[is_known].dt
    counts = counts[is_known].astype(float)
    if (counts == known.year).all():
        return dates + pd.offsets.YearEnd()
    years = known.year - _EPOCH
    months = 12 * years + known.month - 1
    for step in _MONTHS_IN_A_STEP:
        if (counts * step == months).all():
            return dates + pd.offsets.MonthEnd(step)
    weeks = _WEEKS * years + known.dayofyear // 7
    if (counts == weeks).all():
        is_last_week = dates.dt.dayofyear // 7 == _WEEKS - 1
        last_days = dates + np.timedelta64(6, "D")
        return last_days.mask(is_last_week, dates + pd.offsets.YearEnd())
    return dates
