"""Calendar periods: months, quarters or years."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label
from skctm.preprocessing._table._calendar import Times, month_ends

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_STEPS = {"Y": 12, "Q": 3, "M": 1}


@dataclass(frozen=True)
class Grid:
    """Period ends, `step` months apart. Period k runs from just after point k - 1 to point k."""

    step: int
    offset: int
    dated: bool

    @classmethod
    def parse(cls, freq: Any, dated: bool, first: float = 0.0) -> "Grid":
        """Read a pandas frequency such as "YE", "QE", "ME", "YE-JUN" or "6ME".

        A multiple is counted from the first period end at or after the month `first`.
        """
        pattern = rf"([1-9]\d{{0,2}})?([YQM])E?(?:-({'|'.join(_MONTHS)}))?"
        if (match := re.fullmatch(pattern, str(freq))) is None:
            raise ValueError(
                'freq must be "YE", "QE", "ME", a multiple such as "6ME" or "3YE", or a fiscal one '
                f'such as "YE-JUN", not {freq!r}.'
            )
        unit = _STEPS[match[2]]
        step, offset = unit * int(match[1] or 1), (_MONTHS.index(match[3] or "DEC") + 1) % unit
        return cls(step, (int(np.ceil((first - offset) / unit)) * unit + offset) % step, dated)

    def to_state(self) -> dict[str, Any]:
        """What a saved model holds of it."""
        return {"months": self.step, "offset": self.offset, "dated": self.dated}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Grid":
        """The inverse of `to_state`."""
        return cls(state["months"], state["offset"], state["dated"])

    @property
    def years(self) -> float:
        """The length of one period."""
        return self.step / 12

    @property
    def freq(self) -> str:
        """The frequency as `parse` reads it."""
        letter, unit = next((name, unit) for name, unit in _STEPS.items() if self.step % unit == 0)
        multiple, month = self.step // unit, self.offset % unit
        return f"{multiple if multiple > 1 else ''}{letter}E" + f"-{_MONTHS[month - 1]}" * (
            month > 0
        )

    def position(self, times: Times, *, snap: bool = False) -> FloatArray:
        """Times in periods: whole at each grid point, and rounding up to the period they are in."""
        return (times.months(snap=snap) - self.offset) / self.step

    def times(self, points: IntArray) -> Times:
        """The time of each grid point."""
        months = points * self.step + self.offset
        return Times(month_ends(months) if self.dated else months / 12, self.dated)

    def labels(self, periods: IntArray) -> pd.Index:
        """Name periods: pandas periods for dates, and otherwise the year at which each starts."""
        starts = self.times(periods - 1).values
        if self.dated:
            first_days = pd.DatetimeIndex(Times(starts + 1, True).dates())
            return first_days.to_period(self.freq.replace("E", "", 1)).rename("period")
        yearly = self.step % 12 == 0 and self.offset % 12 == 0
        return pd.Index(starts.astype(np.int64) if yearly else starts, name="period")

    def periods_of(self, labels: Any, name: str) -> IntArray:
        """The periods that a table's labels name, one each."""
        periods = np.array([self.period_of(label, name) for label in labels], dtype=np.int64)
        for label, period in zip(labels, periods, strict=True):
            if self.period_of(label, name, last=True) != period or (periods == period).sum() > 1:
                raise ValueError(
                    f"{name} must have one entry for each period of freq={self.freq!r}, and "
                    f"{label!s} is not that. Resample it, or change freq."
                )
        return periods

    def period_of(self, label: Label, name: str, *, last: bool = False) -> int:
        """The period that a label names. A wider label gives its first period, or its `last`."""
        try:
            if isinstance(label, int | float | np.number):
                start, stop = 12.0 * float(label), 12.0 * float(label) + 1e-3
                if self.dated and not float(label).is_integer():
                    raise ValueError("a fraction of a year names no calendar period")
                # Without dates, 2020.0 is the label of a first quarter or month, and 2020 a year.
                if self.step < 12 and (self.dated or isinstance(label, int | np.integer)):
                    stop = start + 12
                elif self.dated:  # a fiscal year is named for the calendar year in which it ends
                    start = stop = start + 0.5
                months = stop if last else start + 1e-3
            else:
                period = pd.Period(label, "D") if hasattr(label, "date") else pd.Period(label)
                day = period.asfreq("D", "end" if last else "start").ordinal
                months = Times(np.array([float(day)]), True).months()[0]
            return int(np.ceil((months - self.offset) / self.step))
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise ValueError(
                f'{name}: {label!r} does not name a period. Write 2019, "2019Q4" or "2019-12".'
            ) from None
