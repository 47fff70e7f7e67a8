"""The revisions that turn one run of the expected loss into another, an input at a time.

Both runs are of the same loans, in the same order. A *revision* takes the run so far and the
closing run, and returns the next run with a mask of the loans that it may have changed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label
from skctm.base import declared, rating_column, unwrap
from skctm.risk._portfolio import meaning_of
from skctm.risk._run import Run
from skctm.risk._scenarios import WeightedScenarios

# The step that takes each standard column. Any other column is a covariate.
_STEP_OF_COLUMN = {
    "maturity": "time",
    "age": "time",
    "date": "time",
    "stage": "stage",
    "rate": "terms",
    "amortisation": "terms",
    "exposure": "exposure",
    "lgd": "lgd",
}


class Revised(NamedTuple):
    """A run after a revision, and the loans whose loss may differ from before it."""

    run: Run
    is_changed: BoolArray


Revision: TypeAlias = Callable[[Run, Run], Revised]


def of_loans(run: Run, places: IntArray) -> Run:
    """Return the run of only the loans at some positions."""
    book = run.book.iloc[places]
    distinct = {id(lgd): lgd[places] for lgd in run.lgds}  # those that were one array stay so

    def scheduled(table: pd.DataFrame | None) -> pd.DataFrame | None:
        return None if table is None else table[table.index.isin(book.index)]

    return replace(
        run,
        book=book,
        lgds=[distinct[id(lgd)] for lgd in run.lgds],
        exposure_schedule=scheduled(run.exposure_schedule),
        lgd_schedule=scheduled(run.lgd_schedule),
    )


def with_idle_filled(run: Run, other: Run, is_idle: BoolArray) -> Run:
    """Give loans in stage 3 the other book's values where theirs are missing, or they have matured.

    Stage 3 never reads those, but a step may let such a loan run.
    """
    if not is_idle.any():
        return run
    book = run.book.copy(deep=False)
    for name in book.columns.intersection(other.book.columns):
        is_unusable = book[name].isna()
        if meaning_of(name) == "maturity":
            is_unusable |= pd.to_numeric(book[name]) <= 0
        if (is_idle & is_unusable).any():
            theirs = other.book[name].astype(object)
            book[name] = (
                book[name].astype(object).mask(is_idle & is_unusable, theirs).infer_objects()
            )
    return replace(run, book=book)


def under_old_view(run: Run, old: Run) -> Run:
    """Return a run's loans with the model, scenarios and weights of an older run."""
    lgds = [_lgd_in(run, name) for name in old.scenarios.weights.index]
    return replace(
        run,
        model=old.model,
        scenarios=old.scenarios,
        lgds=lgds,
        freq=old.freq,
        reversion=old.reversion,
    )


def _columns(step: str, run: Run, closing: Run) -> Revised:
    """Take the closing book's columns of one step."""
    old = [name for name in run.book.columns if _step_of(name, run) == step]
    new = [name for name in closing.book.columns if _step_of(name, run) == step]
    # A standard column that the closing book lacks falls back on its default. A covariate cannot.
    dropped = [name for name in old if name not in new and meaning_of(name) in _STEP_OF_COLUMN]
    book = run.book.drop(columns=dropped)
    is_changed = np.full(len(book), bool(dropped))
    for name in new:
        is_changed |= name not in old or _differ(book[name], closing.book[name])
        book[name] = closing.book[name]
    return Revised(replace(run, book=book), is_changed)


def _exposure(run: Run, closing: Run) -> Revised:
    run, is_changed = _columns("exposure", run, closing)
    is_changed |= _rescheduled(run.exposure_schedule, closing.exposure_schedule, run.book.index)
    return Revised(replace(run, exposure_schedule=closing.exposure_schedule), is_changed)


def _lgd(run: Run, closing: Run) -> Revised:
    is_changed = _rescheduled(run.lgd_schedule, closing.lgd_schedule, run.book.index)
    revised, _ = _columns("lgd", run, closing)
    lgds = []
    for name, old in zip(run.scenarios.weights.index, run.lgds, strict=True):
        is_dropped = name not in closing.scenarios.weights.index
        keeps_own = is_dropped and not np.array_equal(old, _usual_lgd(run))
        lgds.append(old if keeps_own else _lgd_in(closing, name))
        is_changed |= lgds[-1] != old
    return Revised(replace(revised, lgds=lgds, lgd_schedule=closing.lgd_schedule), is_changed)


def _scenarios(run: Run, closing: Run) -> Revised:
    """Take the closing scenarios and reversion, with the old weights if the names are the same."""
    old = run.scenarios
    new = closing.scenarios
    names = new.weights.index
    is_same = set(names) == set(old.weights.index)
    weights = old.weights[names] if is_same else new.weights
    if is_same:
        old_paths = [old.scenarios[place] for place in old.weights.index.get_indexer(names)]
        is_same = all(map(_is_same_scenario, old_paths, new.scenarios))
    is_changed = np.full(len(run.book), not is_same or run.reversion != closing.reversion)
    scenarios = WeightedScenarios(new.scenarios, weights)
    revised = replace(run, scenarios=scenarios, lgds=closing.lgds, reversion=closing.reversion)
    return Revised(revised, is_changed)


def _weights(run: Run, closing: Run) -> Revised:
    old = run.scenarios.weights
    new = closing.scenarios.weights
    if set(old.index) != set(new.index):  # the old model could not take the new scenarios
        return Revised(run, np.zeros(len(run.book), dtype=bool))
    scenarios = run.scenarios._replace(weights=new[old.index])
    is_changed = np.full(len(run.book), not scenarios.weights.equals(old))
    return Revised(replace(run, scenarios=scenarios), is_changed)


REVISIONS: dict[str, Revision] = {
    "time": partial(_columns, "time"),
    "rating": partial(_columns, "rating"),
    "covariates": partial(_columns, "covariates"),
    "stage": partial(_columns, "stage"),
    "terms": partial(_columns, "terms"),
    "exposure": _exposure,
    "lgd": _lgd,
    "scenarios": _scenarios,
    "weights": _weights,
}


def _step_of(column: Label, run: Run) -> str:
    if column == rating_column(run.model):
        return "rating"
    clocks = dict(declared(unwrap(run.model, quotes=True)[0]).clocks)
    if column in clocks:
        return "rating" if clocks[column].restarts else "time"
    return _STEP_OF_COLUMN.get(str(meaning_of(column)), "covariates")


def _usual_lgd(run: Run) -> FloatArray:
    """The column `lgd` or, without one, the mean over the scenarios."""
    for name in run.book.columns:
        if meaning_of(name) == "lgd":
            return np.asarray(pd.to_numeric(run.book[name], errors="coerce"), dtype=float)
    return np.asarray(run.scenarios.weights.to_numpy() @ np.array(run.lgds))


def _lgd_in(run: Run, scenario: Label) -> FloatArray:
    names = run.scenarios.weights.index
    return run.lgds[names.get_loc(scenario)] if scenario in names else _usual_lgd(run)


def _differ(first: pd.Series, second: pd.Series) -> BoolArray:
    """Mark where two columns differ. Missing values are equal to each other."""
    if first.dtype != second.dtype:
        first = first.astype(object)
        second = second.astype(object)
    is_equal = (first == second).fillna(False).to_numpy(bool)
    return np.asarray(~is_equal & ~(first.isna() & second.isna()).to_numpy())


def _rescheduled(old: pd.DataFrame | None, new: pd.DataFrame | None, loans: pd.Index) -> BoolArray:
    """Mark the loans in either of two schedules, unless those are the same."""
    tables = [table for table in (old, new) if table is not None]
    is_marked = np.zeros(len(loans), dtype=bool)
    if old is None or not old.equals(new):
        for table in tables:
            is_marked |= loans.isin(table.index)
    return is_marked


def _is_same_scenario(first: object, second: object) -> bool:
    if isinstance(first, pd.DataFrame | pd.Series):
        return bool(first.equals(second))
    if isinstance(first, dict) and isinstance(second, dict):
        has_same_names = first.keys() == second.keys()
        return has_same_names and all(_is_same_scenario(first[key], second[key]) for key in first)
    return type(first) is type(second) and np.array_equal(np.asarray(first), np.asarray(second))
