"""Reading a user's scenario, and warning of values in it that can have no effect."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Protocol

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label, ScenarioLike, listing, warn
from skctm.models._by_period import Parts, by_period, indexed_by_time
from skctm.models._units import warn_of_units
from skctm.preprocessing import Grid

_SCENARIO_NAME = "Scenario Name"  # a column of the Federal Reserve's files
_SAME_VALUE = 1e-6  # a relative difference from the fitted history that is only rounding
_MOST_COLUMNS_LISTED = 20  # more would swamp the message
_NOT_NUMBERS = "scenario must be a table of numbers by period: {}."

Scenario = dict[int, FloatArray]
"""For some future periods: the factors, then the macro values, with NaN where left open."""


class History(Protocol):
    """The fitted periods, which a scenario continues."""

    @property
    def grid(self) -> Grid:
        """The calendar of the periods."""

    @property
    def last(self) -> int:
        """The number of the last fitted period."""

    @property
    def macro(self) -> pd.DataFrame:
        """The macro series, indexed by period number up to `last`."""

    @property
    def macro_lag(self) -> int:
        """The periods after which a macro value acts."""


def read_scenario(
    history: History,
    factors: list[str],
    scenario: ScenarioLike | None,
    steps: int,
    *,
    whole: bool = False,
    is_averaged: bool = False,
) -> Scenario:
    """Map the number of each of the next `steps` periods that a scenario covers to its values.

    The values are the `factors` and then the macro series, with NaN for any left to be forecast.
    `whole` says that all of the scenario was meant to be used, so that later rows give a warning.
    `is_averaged` says that the history too came in rows shorter than a period.
    """
    if scenario is None:
        return {}
    first = history.last + 1
    last = history.last + steps
    table = _as_table(scenario, steps, factors, list(history.macro.columns))
    parts = None
    is_unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.start == 0
    if is_unlabelled:
        table.index += first
    else:
        table, parts = by_period(table, history.grid, "scenario")
        _warn_of_partial_periods(parts, history.grid, first, last)

    ahead = table[(table.index >= first) & (table.index <= last)]
    if not len(ahead):
        start, end = history.grid.labels(np.array([first, last]))
        raise ValueError(f"scenario has no row for {start} to {end}. Index it by period.")
    if np.isinf(ahead.to_numpy()).any():
        raise ValueError("In scenario, all values must be finite. Leave open those to be forecast.")
    warn_of_units(history.macro, ahead, None if is_averaged else parts)
    _warn_of_past(history, table)
    _warn_of_lag(history, ahead, last, _constants(scenario))
    if whole:
        _warn_of_later_rows(history, table, last)
    return dict(zip(ahead.index.tolist(), ahead.to_numpy(copy=True), strict=True))


def warn_of_undated_start(
    history: History, scenario: ScenarioLike | None, begins: FloatArray
) -> None:
    """Warn if a scenario's paths have no dates, and the rows do not start where those paths do.

    `begins` holds each row's start, in periods after the end of the fitted data.
    """
    offset = int(np.trunc(begins[abs(begins).argmin()]))
    if scenario is None or not offset:
        return
    table = indexed_by_time(_as_frame(scenario, 1), history.macro.columns, "scenario")
    has_paths = len(_constants(scenario)) < table.shape[1]
    if has_paths and isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
        start, own_start = (_span(history.grid, [history.last + 1 + k]) for k in (0, offset))
        warn(
            f"The scenario has no dates, so it starts in {start}, just after the fitted data. The "
            f"rows start in {own_start}. If it is meant to start with them, index it by period."
        )


def _constants(scenario: object) -> list[Label]:
    """Name the series that a dict scenario gives as one value for all periods."""
    if not isinstance(scenario, Mapping):
        return []
    return [
        name
        for name, path in scenario.items()
        if np.ndim(path) == 0 and not isinstance(path, Mapping)
    ]


def _as_table(
    scenario: ScenarioLike, steps: int, factors: list[str], macro: list[Label]
) -> pd.DataFrame:
    """Return a scenario with a column for each factor and macro series, NaN if it is left out.

    A column of dates or periods becomes the index. Other unknown columns are refused, unless the
    scenario may be a published table.
    """
    names = [*factors, *macro]
    try:
        table = _as_frame(scenario, steps)
    except (TypeError, ValueError) as error:
        raise ValueError(_NOT_NUMBERS.format(error)) from None

    table = indexed_by_time(table, names, "scenario")
    others = [name for name in table.columns if name not in names]
    if _SCENARIO_NAME in others and table[_SCENARIO_NAME].nunique() > 1:
        scenarios = listing(table[_SCENARIO_NAME].unique())
        raise ValueError(f"scenario holds several: {scenarios}. Pass one at a time.")

    # A published table has many series. If all the model's are there, the rest are ignored.
    missing = [name for name in macro if name not in table.columns]
    misspelt = [name for name in others if _normalised_name(name) in factors]
    has_all_series = bool(macro) and not missing
    may_be_published = has_all_series and not misspelt and not isinstance(scenario, Mapping)
    if others and not may_be_published:
        raise ValueError(_unknown_columns(misspelt or others, missing, names))
    try:
        return table.reindex(columns=names).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(_NOT_NUMBERS.format(error)) from None


def _as_frame(scenario: ScenarioLike, steps: int) -> pd.DataFrame:
    """Convert a scenario to a DataFrame. A dict's paths may differ in length, or be one value."""
    if not isinstance(scenario, Mapping):
        return pd.DataFrame(scenario)
    paths: dict[Label, object] = dict(scenario.items())
    for name in _constants(scenario):
        paths[name] = [paths[name]] * steps
    return pd.DataFrame({name: pd.Series(path) for name, path in paths.items()})


def _normalised_name(name: Label) -> str:
    return str(name).strip().lower()


def _unknown_columns(others: list[Label], missing: list[Label], names: list[Label]) -> str:
    """Word the error for the unknown columns `others`.

    If several are unknown and a series is missing, suggest renaming the nearest, or the first if
    none is alike. Otherwise name the first unknown column, and list those that are allowed.
    `missing` holds the macro series that the scenario lacks, and `names` all that it may hold.
    """
    if len(others) == 1 or not missing:
        return f"scenario has the column {others[0]!r}. It may hold {listing(names)}."
    wanted = missing[0]
    columns = listing(map(repr, others), _MOST_COLUMNS_LISTED)
    return (
        f"scenario has no column {wanted!r}, but {columns}. Rename the "
        "one that is the same series in the same unit, as with "
        f"rename(columns={{{_nearest_name(wanted, others)!r}: {wanted!r}}}), or keep only columns "
        f"among {listing(names)}."
    )


def _nearest_name(wanted: Label, candidates: list[Label]) -> Label:
    """Return the first candidate with all the wanted words, or one spelt alike, or the first."""
    by_text = {str(name).lower(): name for name in candidates}
    wanted_text = str(wanted).lower()
    wanted_words = _words(wanted_text)
    for text, name in by_text.items():
        if wanted_words and wanted_words <= _words(text):
            return name
    matches = get_close_matches(wanted_text, by_text, 1) or list(by_text)
    return by_text[matches[0]]


def _words(text: str) -> set[str]:
    return set(re.findall(r"[a-z]+", text))


def _warn_of_partial_periods(parts: Parts | None, grid: Grid, first: int, last: int) -> None:
    """Warn of the periods from `first` to `last` that shorter rows cover only in part."""
    if parts is None:
        return
    partial = parts.partial[(parts.partial >= first) & (parts.partial <= last)]
    if len(partial):
        warn(
            f"The scenario covers only part of {_span(grid, partial)}, which is forecast "
            f"instead. Give all {parts.per_period} parts, or fit with a shorter freq."
        )


def _span(grid: Grid, periods: IntArray | list[int]) -> str:
    """Name the first and the last of some periods, or the only one."""
    first, last = grid.labels(np.array([min(periods), max(periods)]))
    return str(first) if first == last else f"{first} to {last}"


def _warn_of_past(history: History, table: pd.DataFrame) -> None:
    """Warn of values for fitted periods, unless they repeat the macro series' history."""
    past = table[table.index <= history.last]
    fitted = history.macro.reindex(index=past.index, columns=past.columns).astype(float)
    differs = past.notna() & ~np.isclose(past, fitted, rtol=_SAME_VALUE, atol=0)
    # A published table's history may start before the fit's, with nothing to compare it to.
    macro_names = history.macro.columns
    differs[macro_names] &= fitted[macro_names].notna()
    periods = past.index[differs.any(axis=1)]
    if len(periods):
        warn(
            f"The scenario's values for {_span(history.grid, periods)} lie within the fitted data, "
            f"and have no effect. It acts from {_span(history.grid, [history.last + 1])}: "
            "start it there, or fit a shorter history."
        )


def _warn_of_lag(history: History, ahead: pd.DataFrame, last: int, constants: list[Label]) -> None:
    """Warn of macro values that `exog_lag` delays past the period `last`.

    `ahead` holds the scenario's rows within the horizon. `constants` names the series given as one
    value for all periods.
    """
    is_given = ahead[history.macro.columns].notna()
    is_lost = is_given[is_given.index > last - history.macro_lag]
    if len(is_lost) < len(is_given):  # a constant then acts through its earlier rows
        is_lost = is_lost.drop(columns=constants, errors="ignore")
    if is_lost.any(axis=None):
        names = listing(map(repr, is_lost.columns[is_lost.any()]))
        periods = is_lost.index[is_lost.any(axis=1)]
        first_effect = _span(history.grid, [periods.min() + history.macro_lag])
        warn(
            f"With exog_lag={history.macro_lag}, the scenario's {names} for "
            f"{_span(history.grid, periods)} acts from {first_effect}, after this horizon, and has "
            "no effect. Look further ahead, or fit with exog_lag=0."
        )


def _warn_of_later_rows(history: History, table: pd.DataFrame, last: int) -> None:
    """Warn of values for periods after `last`."""
    has_value = table.notna().any(axis=1)
    later = table.index[(table.index > last) & has_value]
    if len(later):
        warn(
            f"The scenario's values for {_span(history.grid, later)} come after the forecast, and "
            f"have no effect. Ask for {later.max() - history.last} steps to see them."
        )
