"""Reading a user's scenario, and warning of values in it that can have no effect."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Protocol

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label, ScenarioLike, listing, warn
from skctm.preprocessing import Grid

_TIME_NAMES = ("date", "period", "quarter", "month", "year")
_SCENARIO_NAME = "Scenario Name"  # a column of the Federal Reserve's files
# The harshest supervisory scenarios lie about five deviations from history.
_IMPLAUSIBLE_DEVIATIONS = 20
_SAME_VALUE = 1e-6  # a relative difference from the fitted history that is only rounding
_MOST_COLUMNS_LISTED = 20  # more would swamp the message
_NOT_NUMBERS = "scenario must be a table of numbers by period: {}."
_YEAR_THEN_QUARTER = re.compile(r"^\s*(\d{4})[\s:]*[Qq]([1-4])\s*$")
_QUARTER_THEN_YEAR = re.compile(r"^\s*[Qq]([1-4])[\s-]*(\d{4})\s*$")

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
) -> Scenario:
    """Map the number of each of the next `steps` periods that a scenario covers to its values.

    The values are the `factors` and then the macro series, with NaN for any left to be forecast.
    `whole` says that all of the scenario was meant to be used, so that later rows give a warning.
    """
    if scenario is None:
        return {}
    first = history.last + 1
    last = history.last + steps
    table = _as_table(scenario, steps, factors, list(history.macro.columns))
    is_unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.start == 0
    if is_unlabelled:
        table.index += first
    else:
        table = _by_period(table, history.grid, first, last)

    ahead = table[(table.index >= first) & (table.index <= last)]
    if not len(ahead):
        start, end = history.grid.labels(np.array([first, last]))
        raise ValueError(f"scenario has no row for {start} to {end}. Index it by period.")
    if np.isinf(ahead.to_numpy()).any():
        raise ValueError("In scenario, all values must be finite. Leave open those to be forecast.")
    _warn_of_units(history.macro, ahead)
    _warn_of_past(history, table)
    _warn_of_lag(history, ahead, last, _constants(scenario))
    if whole:
        _warn_of_later_rows(history, table, last)
    return dict(zip(ahead.index.tolist(), ahead.to_numpy(copy=True), strict=True))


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

    others = [name for name in table.columns if name not in names]
    times = [name for name in others if _normalised_name(name) in _TIME_NAMES]
    if len(times) > 1:
        raise ValueError(f"scenario has both {listing(times)}. Keep one that names each period.")
    if times:
        table = table.set_index(times[0])
        others.remove(times[0])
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


def _by_period(table: pd.DataFrame, grid: Grid, first: int, last: int) -> pd.DataFrame:
    """Index the table by period number, averaging rows that are shorter than a period.

    A period that its rows only partly cover gets NaN, with a warning if it lies from `first` to
    `last`.
    """
    labels = [_standard_quarter(label) for label in table.index]
    months_per_row = _months_per_row(labels, grid)
    if not 0 < months_per_row < grid.step:
        return table.set_axis(grid.periods_of(labels, "scenario"))

    periods = np.array([grid.period_of(label, "scenario") for label in labels])
    end_periods = np.array([grid.period_of(label, "scenario", last=True) for label in labels])
    rows_per_period, months_over = divmod(grid.step, months_per_row)
    lies_across_periods = (periods != end_periods).any()
    if months_over or lies_across_periods or len(set(labels)) < len(labels):
        raise ValueError(
            f"scenario must have one entry for each period of freq={grid.freq!r}, or for each "
            "equal part of one, and its rows repeat or lie across periods. Resample it, or change "
            "freq."
        )

    groups = table.groupby(periods)
    n_values = groups.count()
    is_partial = (n_values > 0) & (n_values < rows_per_period)
    partial = n_values.index[is_partial.any(axis=1)]
    if len(partial) == len(n_values):
        raise ValueError(
            f"scenario must have one entry for each period of freq={grid.freq!r}, or all "
            f"{rows_per_period} parts of one, and it fills no period. Complete it, or change freq."
        )
    partial_ahead = partial[(partial >= first) & (partial <= last)]
    if len(partial_ahead):
        warn(
            f"The scenario covers only part of {_span(grid, partial_ahead)}, which is forecast "
            f"instead. Give all {rows_per_period} parts, or fit with a shorter freq."
        )
    return groups.mean().where(n_values == rows_per_period)


def _months_per_row(labels: list[Label], grid: Grid) -> int:
    """Return the months that each row covers: as its label says, or by the labels' spacing."""
    months = Grid(step=1, offset=0, dated=grid.dated)
    spacing = grid.step
    has_numbers = any(isinstance(label, int | float | np.number) for label in labels)
    if len(labels) > 1 and not has_numbers:
        starts = np.array([months.period_of(label, "scenario") for label in labels])
        spacing = int(np.gcd.reduce(starts - starts[0]))
        if spacing > grid.step and hasattr(labels[0], "date"):
            warn(
                f"The scenario's dates are {spacing} months apart, and each fixes only its own "
                f"period of freq={grid.freq!r}. To hold each value for longer, give a row for "
                "every period."
            )
    if labels and isinstance(labels[0], str | pd.Period):
        first_month = months.period_of(labels[0], "scenario")
        last_month = months.period_of(labels[0], "scenario", last=True)
        n_months = last_month - first_month + 1
        # Among several rows, a label within one month may be the date of a longer stretch.
        if n_months > 1 or len(labels) == 1:
            return n_months
    return spacing


def _standard_quarter(label: Label) -> Label:
    """Rewrite "2025 Q1" or "Q1 2025" as "2025Q1", which pandas reads. Leave other labels alone."""
    if not isinstance(label, str):
        return label
    label = _YEAR_THEN_QUARTER.sub(r"\1Q\2", label)
    return _QUARTER_THEN_YEAR.sub(r"\2Q\1", label)


def _span(grid: Grid, periods: IntArray | list[int]) -> str:
    """Name the first and the last of some periods, or the only one."""
    first, last = grid.labels(np.array([min(periods), max(periods)]))
    return str(first) if first == last else f"{first} to {last}"


def _warn_of_units(history: pd.DataFrame, ahead: pd.DataFrame) -> None:
    """Warn of values so far from their history that they are likely in another unit."""
    for name, past in history.items():
        distances = (ahead[name] - past.mean()).abs() / past.std()
        if distances.max() > _IMPLAUSIBLE_DEVIATIONS:
            furthest = ahead[name][distances.idxmax()]
            warn(
                f"The scenario's {name!r} reaches {furthest:g}, which is "
                f"{distances.max():.0f} deviations from its history ({past.min():g} to "
                f"{past.max():g}). Check that both have one unit, such as percent."
            )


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
