"""Putting a table of series on a model's periods, whatever the length of its own rows.

Rows that are shorter than a period are averaged over it. A row that is longer holds its value
through each of its periods. Values are never rescaled, so a yearly rate stays a yearly rate.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import IntArray, Label, listing, warn
from skctm.preprocessing import Grid

_TIME_NAMES = ("date", "period", "quarter", "month", "year")
_YEAR_THEN_QUARTER = re.compile(r"^\s*(\d{4})[\s:]*[Qq]([1-4])\s*$")
_QUARTER_THEN_YEAR = re.compile(r"^\s*[Qq]([1-4])[\s-]*(\d{4})\s*$")
_CALENDAR_MONTHS = (3, 6, 12)  # dates so far apart stand for quarters, half-years or years


class Parts(NamedTuple):
    """The rows that were averaged, in order of time, and indexed by the period that holds each."""

    rows: pd.DataFrame
    per_period: int
    partial: IntArray
    """The periods for which some series has only some of its parts, and so is NaN."""


def indexed_by_time(table: pd.DataFrame, series: Collection[Label], name: str) -> pd.DataFrame:
    """Make any column of dates or periods the index, unless it is one of the `series`."""
    others = [column for column in table.columns if column not in series]
    times = [column for column in others if str(column).strip().lower() in _TIME_NAMES]
    if len(times) > 1:
        raise ValueError(f"{name} has both {listing(times)}. Keep one that names each period.")
    return table.set_index(times[0]) if times else table


def as_exog(exog: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Return macro series as a table, indexed by its column of periods if it has no other index."""
    table = pd.DataFrame(exog)
    is_unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.start == 0
    return indexed_by_time(table, (), "exog") if is_unlabelled and table.shape[1] > 1 else table


def by_period(table: pd.DataFrame, grid: Grid, name: str) -> tuple[pd.DataFrame, Parts | None]:
    """Index a table of numbers by period number. Also return its rows, if they were averaged.

    `name` is the argument's name, for messages.
    """
    labels = [_standard_quarter(label) for label in table.index]
    months_per_row = _months_per_row(labels, grid, name)
    if 0 < months_per_row < grid.step:
        return _averaged(table, labels, months_per_row, grid, name)
    if months_per_row > grid.step:
        return _held(table, labels, months_per_row, grid, name), None
    return table.set_axis(grid.periods_of(labels, name)), None


def period_of_row(label: Label, grid: Grid, name: str) -> int:
    """Return the first period that a row's label names."""
    return grid.period_of(_standard_quarter(label), name)


def has_shorter_rows(table: pd.DataFrame | pd.Series | None, grid: Grid) -> bool:
    """Say whether a table's rows are shorter than the periods, and so are averaged."""
    if table is None:
        return False
    labels = [_standard_quarter(label) for label in as_exog(table).index]
    return _months_per_row(labels, grid, "exog") < grid.step


def _averaged(
    table: pd.DataFrame, labels: list[Label], months_per_row: int, grid: Grid, name: str
) -> tuple[pd.DataFrame, Parts]:
    periods = np.array([grid.period_of(label, name) for label in labels])
    end_periods = np.array([grid.period_of(label, name, last=True) for label in labels])
    rows_per_period, months_over = divmod(grid.step, months_per_row)
    lies_across_periods = (periods != end_periods).any()
    if months_over or lies_across_periods or len(set(labels)) < len(labels):
        raise _misfit(grid, name)

    groups = table.groupby(periods)
    n_values = groups.count()
    is_partial = (n_values > 0) & (n_values < rows_per_period)
    partial = n_values.index[is_partial.any(axis=1)]
    if len(partial) == len(n_values):
        raise ValueError(
            f"{name} must have one entry for each period of freq={grid.freq!r}, or all "
            f"{rows_per_period} parts of one, and it fills no period. Complete it, or change freq."
        )
    in_time = np.argsort([_months(grid).period_of(label, name) for label in labels])
    parts = Parts(table.set_axis(periods).iloc[in_time], rows_per_period, partial.to_numpy())
    return groups.mean().where(n_values == rows_per_period), parts


def _held(
    table: pd.DataFrame, labels: list[Label], months_per_row: int, grid: Grid, name: str
) -> pd.DataFrame:
    months_before = np.array([_month_before(label, months_per_row, grid, name) for label in labels])
    periods_before, months_early = np.divmod(months_before - grid.offset, grid.step)
    periods_per_row, months_over = divmod(months_per_row, grid.step)
    periods = (periods_before[:, None] + np.arange(1, periods_per_row + 1)).ravel()
    if months_over or months_early.any() or len(set(periods)) < len(periods):
        raise _misfit(grid, name)
    return table.iloc[np.arange(len(table)).repeat(periods_per_row)].set_axis(periods)


def _month_before(label: Label, months_per_row: int, grid: Grid, name: str) -> int:
    """Return the number of the month before a long row's first.

    A date closes its row's stretch, unless it is the first day of a month that closes none on the
    calendar. So 1 January and 31 March both stand for the first quarter.
    """
    first = _months(grid).period_of(label, name)
    is_one_month = first == _months(grid).period_of(label, name, last=True)
    if is_one_month:
        is_first_day = pd.Timestamp(str(label)).day == 1
        if not is_first_day or first % months_per_row == 0:
            return first - months_per_row
    return first - 1


def _misfit(grid: Grid, name: str) -> ValueError:
    return ValueError(
        f"{name} must have one entry for each period of freq={grid.freq!r}, or for each equal "
        "part or run of them, and its rows repeat or lie across periods. Resample it, or change "
        "freq."
    )


def _months(grid: Grid) -> Grid:
    return Grid(step=1, offset=0, dated=grid.dated)


def _months_per_row(labels: list[Label], grid: Grid, name: str) -> int:
    """Return the months that each row covers: as its label says, or by the labels' spacing."""
    if not labels:
        return grid.step
    months = _months(grid)
    if any(isinstance(label, int | float | np.number) for label in labels):
        first = grid.period_of(labels[0], name)
        return grid.step * (grid.period_of(labels[0], name, last=True) - first + 1)

    if isinstance(labels[0], str | pd.Period):
        lengths = {
            months.period_of(label, name, last=True) - months.period_of(label, name) + 1
            for label in labels
        }
        if len(lengths) > 1:
            raise _misfit(grid, name)
        # Among several rows, a label within one month may be the date of a longer stretch.
        if lengths != {1} or len(labels) == 1:
            return lengths.pop()
    if len(labels) == 1:
        return grid.step

    starts = np.array([months.period_of(label, name) for label in labels])
    spacing = int(np.gcd.reduce(starts - starts[0]))
    if spacing <= grid.step or spacing in _CALENDAR_MONTHS:
        return spacing
    if hasattr(labels[0], "date"):
        warn(
            f"The {name}'s dates are {spacing} months apart, and each fixes only its own period of "
            f"freq={grid.freq!r}. To hold each value for longer, give a row for every period."
        )
    return grid.step


def _standard_quarter(label: Label) -> Label:
    """Rewrite "2025 Q1" or "Q1 2025" as "2025Q1", which pandas reads. Leave other labels alone."""
    if not isinstance(label, str):
        return label
    label = _YEAR_THEN_QUARTER.sub(r"\1Q\2", label)
    return _QUARTER_THEN_YEAR.sub(r"\2Q\1", label)
