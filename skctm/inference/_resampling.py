"""Refitting a model with each issuer or period counted as often as it was drawn.

A model that takes counts has its table read once, and only recounted with new weights. Any other
model's `fit` is given the drawn rows themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._utils import FloatArray, IntArray, Model, Numbers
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
    PanelLike,
    Reading,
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

_Refit: TypeAlias = Callable[[FloatArray], Model]  # from a weight for each unit or row to a new fit
_ROUNDING = 1e-9  # so that twelve twelfths make a year


@dataclass(frozen=True)
class Resampler:
    """What a bootstrap draws, and how it refits.

    There are `n_units` issuers or periods. `refit` takes the number of times that each was drawn,
    and returns a newly fitted model.
    """

    n_units: int
    refit: _Refit
    years: FloatArray | None = None
    """For periods, the year of each, as `_years` numbers them. None for issuers."""


def by_issuer(
    model: Model, X: PanelLike, y: Numbers | None, weight: FloatArray | None
) -> Resampler:
    """Build a resampler of issuers. Without a column `id`, each row is drawn separately."""
    if isinstance(X, TransitionCounts):
        raise ValueError(
            'Counts do not keep issuers apart. Pass the panel or pairs, or use by="period".'
        )
    if not isinstance(model, BaseTransitionModel):
        return _on_units(_issuers(X), weight, partial(_refit_quotes, model, X, y))
    frame = without_step_names(as_frame(X, []))
    if not takes_counts(model):
        refit_copies = partial(_refit_copies, settled_copy(model), frame, weight)
        return _on_units(_issuers(frame), None, refit_copies)
    frame, weight, recount = recounter(frame, weight, fitted_reading(model))
    return _on_units(_issuers(frame), weight, partial(_refit_recounted, model, recount))


def by_period(model: Model, X: PanelLike, weight: FloatArray | None) -> Resampler:
    """Build a resampler of whole periods, which keeps what the issuers in each had in common."""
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
        return _by_period_of_rows(model, X, weight, reading)
    periods = data.periods()
    refit_periods = partial(_refit_periods, model, data, periods)
    return Resampler(len(periods), refit_periods, _years(periods, data.require_periods()))


def _by_period_of_rows(
    model: Model, X: pd.DataFrame, weight: FloatArray | None, reading: Reading
) -> Resampler:
    """Build a resampler of periods for a model that fits rows of pairs, and not counts."""
    pairs, weight, period = pairs_by_period(X, weight, reading)
    periods, unit_of_row = np.unique(period, return_inverse=True)
    resampler = _on_units(unit_of_row, None, partial(_refit_copies, model, pairs, weight))
    grid = Grid.parse(reading.period, dated=True)
    return replace(resampler, years=_years(periods, grid))


def _years(periods: IntArray, grid: Grid) -> FloatArray:
    """Number each period's year, from 0. A period longer than a year counts as one year."""
    years_per_period = min(grid.years, 1.0)
    return np.asarray(np.floor((periods - periods[0]) * years_per_period + _ROUNDING))


def _issuers(X: pd.DataFrame) -> IntArray:
    """The number of each row's issuer."""
    if "id" not in X.columns:
        return np.arange(len(X))
    codes, _ = pd.factorize(X["id"], sort=True, use_na_sentinel=False)
    return np.asarray(codes)


def _on_units(unit_of_row: IntArray, weight: FloatArray | None, refit_rows: _Refit) -> Resampler:
    """Build a resampler of groups of rows, given a refit that takes a weight for each row."""
    n_units = int(unit_of_row.max()) + 1
    return Resampler(n_units, partial(_refit_units, refit_rows, unit_of_row, weight))


def _refit_units(
    refit_rows: _Refit, unit_of_row: IntArray, weight: FloatArray | None, times_drawn: FloatArray
) -> Model:
    """Refit with each row's weight multiplied by the number of times its unit was drawn."""
    times_by_row = times_drawn[unit_of_row]
    return refit_rows(times_by_row if weight is None else times_by_row * weight)


def _refit_quotes(model: Model, X: pd.DataFrame, y: Numbers | None, weight: FloatArray) -> Model:
    return clone(model).fit(X, y, weight)


def _refit_recounted(model: Model, recount: Recount, weight: FloatArray) -> Model:
    return clone(model).fit_counts(recount(weight))


def _refit_periods(
    model: Model, data: Observations, periods: IntArray, times_drawn: FloatArray
) -> Model:
    return refit(model, data.resampled(periods, times_drawn))


def _refit_copies(
    model: Model, X: pd.DataFrame, weight: FloatArray | None, times_drawn: FloatArray
) -> Model:
    """Fit on a table that holds each row as often as it was drawn."""
    rows, copy_number = expand(times_drawn.astype(np.int64))
    drawn = X.iloc[rows].reset_index(drop=True)
    if "id" in drawn.columns:
        drawn["id"] = _ids_of_copies(drawn["id"], copy_number, X["id"])
    if weight is None:
        return clone(model).fit(drawn)
    return clone(model).fit(drawn, sample_weight=weight[rows])


def _ids_of_copies(ids: pd.Series, copy_number: IntArray, all_ids: pd.Series) -> pd.Series:
    """Give each copy of an issuer a distinct id. Copy number 0 keeps the original id."""
    if ids.dtype.kind in "iu":  # signed or unsigned integers
        id_range = int(all_ids.max()) - int(all_ids.min()) + 1
        return ids + copy_number * id_range
    suffixes = np.where(copy_number > 0, np.char.mod(" (%d)", copy_number), "")
    return ids.astype(str) + suffixes
