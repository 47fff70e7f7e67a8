"""Reading a scenario as it arrives, and saying which of its values can have no effect."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import IntArray, listing, warn
from skctm.models._cycle._paths import Cycle, Scenario
from skctm.preprocessing import Grid

_TIME_NAMES = ("date", "period", "quarter", "month", "year")
# The harshest supervisory scenarios lie about five deviations from history.
_IMPLAUSIBLE = 20


def read_scenario(
    cycle: Cycle, factors: list[str], scenario: Any, steps: int, *, whole: bool = False
) -> Scenario:
    """A scenario's rows for the next `steps` periods: the `factors`, then the macro series.

    If the `whole` of it was meant to be used, rows after those give a warning.
    """
    if scenario is None:
        return {}
    grid, first, last = cycle.grid, cycle.last + 1, cycle.last + steps
    table = _as_table(scenario, steps, factors, list(cycle.macro.columns))
    if isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
        table.index += first
    else:
        table = _by_period(table, grid, first, last)
    ahead = table[(table.index >= first) & (table.index <= last)]
    if not len(ahead):
        wanted = grid.labels(np.array([first, last]))
        raise ValueError(f"scenario has no row for {wanted[0]} to {wanted[1]}. Index it by period.")
    if np.isinf(ahead.to_numpy()).any():
        raise ValueError("In scenario, all values must be finite. Leave open those to be forecast.")
    _warn_of_units(cycle.macro, ahead)
    _warn_of_past(cycle, table)
    _warn_of_lag(cycle, ahead, last, _constants(scenario))
    if whole and (later := table.index[(table.index > last) & table.notna().any(axis=1)]).size:
        warn(
            f"The scenario's values for {_span(grid, later)} come after the forecast, and have no "
            f"effect. Ask for {later.max() - cycle.last} steps to see them."
        )
    return dict(zip(ahead.index.tolist(), ahead.to_numpy(copy=True), strict=True))


def _constants(scenario: Any) -> list[Any]:
    """The series that are given as one value for all periods."""
    items = scenario.items() if isinstance(scenario, Mapping) else []
    return [name for name, path in items if not (np.ndim(path) or isinstance(path, Mapping))]


def _as_table(scenario: Any, steps: int, factors: list[str], macro: list[Any]) -> pd.DataFrame:
    names, problem = [*factors, *macro], "scenario must be a table of numbers by period: {}."
    try:
        table = scenario
        if isinstance(scenario, Mapping):
            table = dict(scenario) | {
                name: [scenario[name]] * steps for name in _constants(scenario)
            }
            table = {name: pd.Series(path) for name, path in table.items()}
        table = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(problem.format(error)) from None
    others = [name for name in table.columns if name not in names]
    if times := [name for name in others if str(name).strip().lower() in _TIME_NAMES]:
        if len(times) > 1:
            raise ValueError(
                f"scenario has both {listing(times)}. Keep one that names each period."
            )
        table = table.set_index(times[0])
        others.remove(times[0])
    if "Scenario Name" in others and table["Scenario Name"].nunique() > 1:
        raise ValueError(
            f"scenario holds several: {listing(table['Scenario Name'].unique())}. Pass one at a "
            "time."
        )
    # A published table has many series. Beside all of the model's own, the rest are no misprint.
    missing = [name for name in macro if name not in table.columns]
    misspelt = [name for name in others if str(name).strip().lower() in factors]
    if others and (missing or misspelt or not macro or isinstance(scenario, Mapping)):
        raise ValueError(_unknown_columns(misspelt or others, missing, names))
    try:
        return table.reindex(columns=names).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(problem.format(error)) from None


def _unknown_columns(others: list[Any], missing: list[Any], names: list[Any]) -> str:
    if len(others) == 1 or not missing:
        return f"scenario has the column {others[0]!r}. It may hold {listing(names)}."
    texts, wanted = {str(name).lower(): name for name in others}, str(missing[0]).lower()
    words = set(re.findall(r"[a-z]+", wanted))
    near = [text for text in texts if words and words <= set(re.findall(r"[a-z]+", text))]
    near = near or get_close_matches(wanted, texts, 1) or list(texts)
    return (
        f"scenario has no column {missing[0]!r}, but {listing(map(repr, others), 20)}. Rename the "
        "one that is the same series in the same unit, as with "
        f"rename(columns={{{texts[near[0]]!r}: {missing[0]!r}}}), or keep only columns among "
        f"{listing(names)}."
    )


def _by_period(table: pd.DataFrame, grid: Grid, first: int, last: int) -> pd.DataFrame:
    """The table on period numbers. Rows that are shorter than a period are averaged over it."""
    labels = [_tidy(label) for label in table.index]
    months = Grid(1, 0, grid.dated)
    width = grid.step
    if len(labels) > 1 and not any(isinstance(label, int | float | np.number) for label in labels):
        starts = np.array([months.period_of(label, "scenario") for label in labels])
        width = int(np.gcd.reduce(starts - starts[0]))
        if width > grid.step and hasattr(labels[0], "date"):
            warn(
                f"The scenario's dates are {width} months apart, and each fixes only its own "
                f"period of freq={grid.freq!r}. To hold each value for longer, give a row for "
                "every period."
            )
    if len(labels) and isinstance(labels[0], str | pd.Period):
        start, stop = (months.period_of(labels[0], "scenario", last=end) for end in (False, True))
        n_months = stop - start + 1
        width = n_months if n_months > 1 or len(labels) == 1 else width
    if not 0 < width < grid.step:
        return table.set_axis(grid.periods_of(labels, "scenario"))
    periods, ends = (
        np.array([grid.period_of(label, "scenario", last=side) for label in labels])
        for side in (False, True)
    )
    if grid.step % width or (periods != ends).any() or len(set(labels)) < len(labels):
        raise ValueError(
            f"scenario must have one entry for each period of freq={grid.freq!r}, or for each "
            "equal part of one, and its rows repeat or lie across periods. Resample it, or change "
            "freq."
        )
    groups = table.groupby(periods)
    counts, whole = groups.count(), grid.step // width
    partial = counts.index[((counts > 0) & (counts < whole)).any(axis=1)]
    if len(partial) == len(counts):
        raise ValueError(
            f"scenario must have one entry for each period of freq={grid.freq!r}, or all {whole} "
            "parts of one, and it fills no period. Complete it, or change freq."
        )
    if len(cut := partial[(partial >= first) & (partial <= last)]):
        warn(
            f"The scenario covers only part of {_span(grid, cut)}, which is forecast instead. Give "
            f"all {whole} parts, or fit with a shorter freq."
        )
    return groups.mean().where(counts == whole)


def _tidy(label: Any) -> Any:
    """A quarter as pandas reads it, from "2025 Q1" or "Q1 2025"."""
    if not isinstance(label, str):
        return label
    label = re.sub(r"^\s*(\d{4})[\s:]*[Qq]([1-4])\s*$", r"\1Q\2", label)
    return re.sub(r"^\s*[Qq]([1-4])[\s-]*(\d{4})\s*$", r"\2Q\1", label)


def _span(grid: Grid, periods: IntArray) -> str:
    first, last = grid.labels(np.array([min(periods), max(periods)]))
    return str(first) if first == last else f"{first} to {last}"


def _warn_of_units(history: pd.DataFrame, ahead: pd.DataFrame) -> None:
    for name, past in history.items():
        distance = (ahead[name] - past.mean()).abs() / past.std()
        if distance.max() > _IMPLAUSIBLE:
            warn(
                f"The scenario's {name!r} reaches {ahead[name][distance.idxmax()]:g}, which is "
                f"{distance.max():.0f} deviations from its history ({past.min():g} to "
                f"{past.max():g}). Check that both have one unit, such as percent."
            )


def _warn_of_past(cycle: Cycle, table: pd.DataFrame) -> None:
    past = table[table.index <= cycle.last]
    known = cycle.macro.reindex(index=past.index, columns=past.columns).astype(float)
    differs = past.notna() & ~np.isclose(past, known, rtol=1e-6, atol=0)
    # Only a table's history can agree with it, and some of that lies before the fit's.
    differs[cycle.macro.columns] &= known[cycle.macro.columns].notna()
    if len(periods := past.index[differs.any(axis=1)]):
        warn(
            f"The scenario's values for {_span(cycle.grid, periods)} lie within the fitted data, "
            f"and have no effect. It acts from {_span(cycle.grid, np.array([cycle.last + 1]))}: "
            "start it there, or fit a shorter history."
        )


def _warn_of_lag(cycle: Cycle, ahead: pd.DataFrame, last: int, constants: list[Any]) -> None:
    given = ahead[cycle.macro.columns].notna()
    lost = given[given.index > last - cycle.macro_lag]
    if len(lost) < len(given):
        lost = lost.drop(columns=constants, errors="ignore")
    if lost.any(axis=None):
        periods = lost.index[lost.any(axis=1)]
        acts = _span(cycle.grid, np.array([periods.min() + cycle.macro_lag]))
        warn(
            f"With exog_lag={cycle.macro_lag}, the scenario's "
            f"{listing(map(repr, lost.columns[lost.any()]))} for {_span(cycle.grid, periods)} acts "
            f"from {acts}, after this horizon, and has no effect. Look further ahead, or fit with "
            "exog_lag=0."
        )
