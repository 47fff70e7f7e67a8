"""Calendar periods: months, quarters or years."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label
from skctm.preprocessing._table._calendar import Times, month_ends

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_STEPS = {"Y": 12, "Q": 3, "M": 1}  # the months in each unit, the longest first
_FREQUENCY = re.compile(
    rf"(?P<multiple>[1-9]\d{{0,2}})?(?P<unit>[YQM])E?(?:-(?P<month>{'|'.join(_MONTHS)}))?"
)
_INSTANT = 1e-3  # in months: a period starts just after the grid point that ends the one before
_LABELS_KEPT = 4096  # labels are slow to read, and each block of loans reads its scenario


@dataclass(frozen=True)
class Grid:
    """Period ends, called *points*, that lie `step` months apart.

    Point k is `k * step + offset` months after the start of year 0, and period k runs from just
    after point k - 1 to point k. `dated` says whether times are dates, or numbers of years.
    """

    step: int
    offset: int
    dated: bool

    @classmethod
    def parse(cls, freq: object, dated: bool, first: float = 0.0) -> "Grid":
        """Read a pandas frequency such as "YE", "QE", "ME", "YE-JUN" or "6ME".

        A multiple is counted from the first period end at or after the month `first`.
        """
        match = _FREQUENCY.fullmatch(str(freq))
        if match is None:
            raise ValueError(
                'freq must be "YE", "QE", "ME", a multiple such as "6ME" or "3YE", or a fiscal one '
                f'such as "YE-JUN", not {freq!r}.'
            )
        unit = _STEPS[match["unit"]]
        step = unit * int(match["multiple"] or 1)
        closing_month = _MONTHS.index(match["month"] or "DEC") + 1
        unit_offset = closing_month % unit
        units_to_first_end = int(np.ceil((first - unit_offset) / unit))
        first_end = units_to_first_end * unit + unit_offset
        return cls(step, first_end % step, dated)

    def to_state(self) -> dict[str, Any]:
        """Return the grid as the dictionary that a saved model stores."""
        return {"months": self.step, "offset": self.offset, "dated": self.dated}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Grid":
        """The inverse of `to_state`."""
        return cls(state["months"], state["offset"], state["dated"])

    @property
    def years(self) -> float:
        """The length of one period, in years."""
        return self.step / 12

    @property
    def freq(self) -> str:
        """The frequency as `parse` reads it."""
        letter, unit = next((name, unit) for name, unit in _STEPS.items() if self.step % unit == 0)
        multiple = self.step // unit
        closing_month = self.offset % unit
        prefix = str(multiple) if multiple > 1 else ""
        suffix = f"-{_MONTHS[closing_month - 1]}" if closing_month else ""
        return f"{prefix}{letter}E{suffix}"

    def position(self, times: Times, *, snap: bool = False) -> FloatArray:
        """Return times in units of periods, so that point k is at k.

        Rounding a position up gives the period that it lies in. `snap` is as in `Times.months`.
        """
        return (times.months(snap=snap) - self.offset) / self.step

    def times(self, points: IntArray) -> Times:
        """The time of each grid point."""
        months = points * self.step + self.offset
        return Times(month_ends(months) if self.dated else months / 12, self.dated)

    def labels(self, periods: IntArray) -> pd.Index:
        """Name periods: pandas periods for dates, and otherwise the year at which each starts."""
        starts = self.times(periods - 1).values
        if self.dated:
            first_days = pd.DatetimeIndex(Times(starts + 1, dated=True).dates())
            period_freq = self.freq.replace("E", "", 1)  # pandas' periods say "Y" for "YE"
            return first_days.to_period(period_freq).rename("period")
        are_whole_years = self.step % 12 == 0 and self.offset % 12 == 0
        return pd.Index(starts.astype(np.int64) if are_whole_years else starts, name="period")

    def periods_of(self, labels: Collection[Label], name: str) -> IntArray:
        """Return each label's period, refusing labels that span several periods or share one."""
        periods = np.array([self.period_of(label, name) for label in labels], dtype=np.int64)
        for label, period in zip(labels, periods, strict=True):
            spans_several = self.period_of(label, name, last=True) != period
            is_repeated = (periods == period).sum() > 1
            if spans_several or is_repeated:
                raise ValueError(
                    f"{name} must have one entry for each period of freq={self.freq!r}, and "
                    f"{label!s} is not that. Resample it, or change freq."
                )
        return periods

    def period_of(self, label: Label, name: str, *, last: bool = False) -> int:
        """Return the number of the period that `label` names. `name` is for the error message.

        A label that spans several periods gives the first of them or, with `last`, the last.
        """
        try:
            if isinstance(label, int | float | np.number):
                months = self._months_of_year(label, last=last)
            else:
                months = _months_of_date(label, last=last)
            return int(np.ceil((months - self.offset) / self.step))
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise ValueError(
                f'{name}: {label!r} does not name a period. Write 2019, "2019Q4" or "2019-12".'
            ) from None

    def _months_of_year(self, label: float | np.number[Any], *, last: bool) -> float:
        """Return a time, in months since year 0, within the period that a number of years names.

        If the number names several periods, the time is in the first or, with `last`, the last.
        """
        year = float(label)
        if self.dated and not year.is_integer():
            raise ValueError("a fraction of a year names no calendar period")
        start = 12.0 * year
        # Without dates, 2020.0 is the label of a first quarter or month, and 2020 a year.
        names_whole_year = self.dated or isinstance(label, int | np.integer)
        if self.step < 12 and names_whole_year:
            stop = start + 12
        elif self.dated:  # a fiscal year is named for the calendar year in which it ends
            start += 0.5
            stop = start
        else:
            stop = start + _INSTANT
        return stop if last else start + _INSTANT


@lru_cache(maxsize=_LABELS_KEPT, typed=True)
def _months_of_date(label: Label, *, last: bool) -> float:
    """The first or the last day of a date, a period or a text such as "2019Q4", in months."""
    period = pd.Period(label, "D") if hasattr(label, "date") else pd.Period(label)
    day = period.asfreq("D", "end" if last else "start").ordinal
    time = Times(np.array([float(day)]), dated=True)
    return float(time.months()[0])
