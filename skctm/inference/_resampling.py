"""Refitting a model with each issuer or period counted as often as it was drawn.

A model that takes counts has its table read once, and only recounted with new weights. Any other
model's `fit` is given the drawn rows themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._utils import FloatArray, IntArray
from skctm.base import (
    BaseTransitionModel,
    fitted_reading,
    reading_of,
    refit,
    settled_copy,
    takes_counts,
)
from skctm.preprocessing import (
    Grid,
    Observations,
    Recount,
    TransitionCounts,
    as_frame,
    count_transitions,
    expand,
    observations_of,
    pairs_by_period,
    recounter,
    without_step_names,
)


@dataclass(frozen=True)
class Resampler:
    """The number of units to draw, and a function from the times each was drawn to a new fit."""

    n_units: int
    refit: Callable[[FloatArray], Any]
    years: FloatArray | None = None
    """For periods, the year of each, or its number if it is longer than one."""


def by_issuer(model: Any, X: Any, y: Any, weight: FloatArray | None) -> Resampler:
    """Draw issuers. Pairs and quotes without an `id` are each a unit of their own."""
    if isinstance(X, TransitionCounts):
        raise ValueError(
            'Counts do not keep issuers apart. Pass the panel or pairs, or use by="period".'
        )
    if not isinstance(model, BaseTransitionModel):
        return _on_units(_issuers(X), weight, partial(_refit_quotes, model, X, y))
    X = without_step_names(as_frame(X, []))
    if not takes_counts(model):
        return _on_units(_issuers(X), None, partial(_refit_copies, settled_copy(model), X, weight))
    X, weight, recount = recounter(X, weight, fitted_reading(model))
    return _on_units(_issuers(X), weight, partial(_refit_recounted, model, recount))


def by_period(model: Any, X: Any, weight: FloatArray | None) -> Resampler:
    """Draw whole periods, which keeps what the issuers in each had in common."""
    if not isinstance(model, BaseTransitionModel):
        raise ValueError('Quotes have no periods. Use by="id".')
    reading = replace(fitted_reading(model), by_period=True)
    X = without_step_names(X)
    if reading_of(model).by_period and not takes_counts(model):
        raise ValueError(
            f"Drawn periods lose their order, which {type(model).__name__} needs, and its own fit "
            'cannot be told how often each was drawn. Use by="id", or override fit_counts in '
            "place of fit."
        )
    if isinstance(X, TransitionCounts):
        data = observations_of(getattr(model, "counts_", X))
    elif takes_counts(model):
        data = observations_of(count_transitions(X, sample_weight=weight, **reading.arguments()))
    else:
        pairs, weight, period = pairs_by_period(X, weight, reading)
        periods, units = np.unique(period, return_inverse=True)
        found = _on_units(units, None, partial(_refit_copies, model, pairs, weight))
        return replace(found, years=_years(periods, Grid.parse(reading.period, True)))
    periods, grid = data.periods(), data.require_periods()
    refit_periods = partial(_refit_periods, model, data, periods)
    return Resampler(len(periods), refit_periods, _years(periods, grid))


def _years(periods: IntArray, grid: Grid) -> FloatArray:
    return np.asarray(np.floor((periods - periods[0]) * min(grid.years, 1.0) + 1e-9))


def _issuers(X: pd.DataFrame) -> IntArray:
    if "id" not in X.columns:
        return np.arange(len(X))
    return np.asarray(pd.factorize(X["id"], sort=True, use_na_sentinel=False)[0])


def _on_units(
    units: IntArray, weight: FloatArray | None, refit_rows: Callable[[FloatArray], Any]
) -> Resampler:
    weights = 1.0 if weight is None else weight
    return Resampler(int(units.max()) + 1, partial(_refit_units, refit_rows, units, weights))


def _refit_units(
    refit_rows: Callable[[FloatArray], Any], units: IntArray, weight: Any, draws: FloatArray
) -> Any:
    return refit_rows(draws[units] * weight)


def _refit_quotes(model: Any, X: pd.DataFrame, y: Any, weight: FloatArray) -> Any:
    return clone(model).fit(X, y, weight)


def _refit_recounted(model: Any, recount: Recount, weight: FloatArray) -> Any:
    return clone(model).fit_counts(recount(weight))


def _refit_periods(model: Any, data: Observations, periods: IntArray, draws: FloatArray) -> Any:
    return refit(model, data.resampled(periods, draws))


def _refit_copies(model: Any, X: pd.DataFrame, weight: FloatArray | None, times: FloatArray) -> Any:
    rows, copy = expand(times.astype(np.int64))
    drawn = X.iloc[rows].reset_index(drop=True)
    if "id" in drawn.columns:  # each copy is an issuer of its own
        ids = drawn["id"]
        if ids.dtype.kind in "iu":
            drawn["id"] = ids + copy * (int(X["id"].max()) - int(X["id"].min()) + 1)
        else:
            drawn["id"] = ids.astype(str) + np.where(copy > 0, np.char.mod(" (%d)", copy), "")
    return clone(model).fit(drawn, **({} if weight is None else {"sample_weight": weight[rows]}))
