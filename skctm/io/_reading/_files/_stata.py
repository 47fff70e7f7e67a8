"""Stata's files, as its manual describes their dates and value labels."""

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
    """The rows, with labels for their codes, and each period as its last day."""
    with pd.read_stata(BytesIO(data), iterator=True) as reader:
        # Two codes may share a label, which pandas refuses. These marks go when cells are trimmed.
        for labels in reader.value_labels().values():
            seen: dict[str, int] = {}
            for code, label in labels.items():
                seen[label] = seen.get(label, -1) + 1
                labels[code] = label + _INVISIBLE * seen[label]
        table = reader.read()
    starts = [name for name, column in table.items() if _could_start_periods(column)]
    if starts:
        counts = pd.read_stata(
            BytesIO(data), columns=starts, convert_dates=False, convert_categoricals=False
        )
        table = table.assign(**{name: _last_days(table[name], counts[name]) for name in starts})
    return as_sheet(table, 1, "stata")


def _could_start_periods(column: pd.Series) -> bool:
    if column.dtype.kind != "M":
        return False
    dates = column.dropna().dt
    return bool(dates.is_month_start.all() or (dates.dayofyear % 7 == 1).all())


def _last_days(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Dates that pandas put on a period's first day, moved to its last. Days stay as they are.

    It does not tell a column's format, so that is found from the numbers that the file holds.
    """
    is_known = dates.notna()
    known = dates[is_known].dt
    counts = counts[is_known].astype(float)
    if (counts == known.year).all():
        return dates + pd.offsets.YearEnd()
    months = 12 * (known.year - _EPOCH) + known.month - 1
    for step in _MONTHS_IN_A_STEP:
        if (counts * step == months).all():
            return dates + pd.offsets.MonthEnd(step)
    if (counts == _WEEKS * (known.year - _EPOCH) + known.dayofyear // 7).all():
        is_last_week = dates.dt.dayofyear // 7 == _WEEKS - 1
        last_days = dates + np.timedelta64(6, "D")
        return last_days.mask(is_last_week, dates + pd.offsets.YearEnd())
    return dates
