"""Refitting a model with each issuer or period counted as often as it was drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skctm._utils import FloatArray, IntArray
from skctm.base import BaseTransitionModel
from skctm.models import CovariateTDST, ScaledTDST, TimeVaryingTDST, as_pairs, reweighted
from skctm.preprocessing import (
    PANEL,
    Spells,
    TransitionCounts,
    as_frame,
    count_observed,
    count_transitions,
    is_pairs,
    read_histories,
    read_pairs,
    without_step_names,
)


@dataclass(frozen=True)
class Resampler:
    """The number of units to draw, and a function from the times each was drawn to a new fit."""

    n_units: int
    refit: Callable[[FloatArray], Any]


def by_issuer(model: Any, X: Any, y: Any, weight: FloatArray | None) -> Resampler:
    """Draw issuers. Pairs and quotes without an `id` are each a unit of their own."""
    if isinstance(X, TransitionCounts):
        raise ValueError(
            'Counts do not keep issuers apart. Pass the panel or pairs, or use by="period".'
        )
    if not isinstance(model, BaseTransitionModel):
        return _on_rows(X, weight, partial(_refit_quotes, model, X, y))
    options, X = _counting_options(model), without_step_names(as_frame(X, []))
    reading = options["scale"], options["sampling"], options["end"]
    if isinstance(model, CovariateTDST):
        options["end"] = options["end"] if is_pairs(X) else None
        X, weight = as_pairs(X, weight, *reading)
        return _on_rows(X, weight, partial(_refit_pairs, model, X, options))
    if is_pairs(X):
        observed: Any = read_pairs(X, options["scale"], options["end"])
        rows = slice(None)
    else:
        observed = read_histories(as_frame(X, PANEL), *reading, weight, keep_rows=True)
        rows = observed.source_row
    return _on_rows(X, weight, partial(_refit_observed, model, observed, rows, options))


def by_period(model: Any, X: Any, weight: FloatArray | None) -> Resampler:
    """Draw whole periods, which keeps what the issuers in each had in common."""
    if not isinstance(model, BaseTransitionModel):
        raise ValueError('Quotes have no periods. Use by="id".')
    counts = model.counts_
    if not isinstance(X, TransitionCounts) and counts._grid is None:
        options = _counting_options(model)
        options["by_period"] = True
        counts = count_transitions(without_step_names(X), sample_weight=weight, **options)
    if counts._grid is None:
        raise ValueError("These counts have no periods. Count them with by_period=True.")
    spells = counts._spells
    periods = counts._known().period if spells is None else spells.period[spells.years.any(axis=1)]
    return Resampler(
        len(np.unique(periods)), partial(_refit_periods, model, counts, np.unique(periods))
    )


def _counting_options(model: Any) -> dict[str, Any]:
    """The arguments of `count_transitions` that gave a fitted model its counts."""
    scaled = isinstance(model, ScaledTDST)
    return {
        "scale": model.scale_,
        "sampling": model.sampling_,
        "end": (None if model._frozen else model.estimator_.end) if scaled else model.end,
        "freq": getattr(model, "freq", None),
        "by_period": isinstance(model, TimeVaryingTDST),
        "covariates": list(model._features.levels) if isinstance(model, CovariateTDST) else None,
    }


def _on_rows(
    X: pd.DataFrame, weight: FloatArray | None, refit: Callable[[FloatArray], Any]
) -> Resampler:
    units = np.arange(len(X))
    if "id" in X.columns:
        units = pd.factorize(X["id"], sort=True, use_na_sentinel=False)[0]
    return Resampler(
        int(units.max()) + 1, partial(_refit_rows, refit, units, 1.0 if weight is None else weight)
    )


def _refit_rows(
    refit: Callable[[FloatArray], Any], units: IntArray, weight: Any, draws: FloatArray
) -> Any:
    return refit(draws[units] * weight)


def _refit_quotes(model: Any, X: pd.DataFrame, y: Any, weight: FloatArray) -> Any:
    return clone(model).fit(X, y, weight)


def _refit_pairs(
    model: BaseTransitionModel, X: pd.DataFrame, options: dict[str, Any], weight: FloatArray
) -> Any:
    return model._refit(count_transitions(X, sample_weight=weight, **options))


def _refit_observed(
    model: BaseTransitionModel,
    observed: Any,
    rows: Any,
    options: dict[str, Any],
    weight: FloatArray,
) -> Any:
    weighted = replace(observed, weight=weight[rows])
    return model._refit(count_observed(weighted, options["freq"], options["by_period"]))


def _refit_periods(
    model: BaseTransitionModel, counts: TransitionCounts, periods: IntArray, draws: FloatArray
) -> Any:
    def times_drawn(own: IntArray) -> FloatArray:
        return np.where(np.isin(own, periods), draws[np.searchsorted(periods[:-1], own)], 0.0)

    cells, spells = counts._cells, counts._spells
    cells = cells._replace(weight=cells.weight * times_drawn(cells.period))
    if spells is not None:
        own = times_drawn(spells.period)[:, None]
        spells = Spells(spells.period, spells.moves * own[:, :, None], spells.years * own)
    drawn = replace(counts, _cells=cells.take(cells.weight > 0), _spells=spells)
    if not isinstance(model, TimeVaryingTDST):
        return model._refit(drawn)
    # Shuffled periods would lose their dynamics. So the factors keep their order, and the draws
    # weigh the base's counts and the rows of the factors' regression.
    base = model.estimator_ if model._frozen else model.estimator_._refit(drawn)
    refit = clone(model).set_params(estimator=FrozenEstimator(base))._refit(counts)
    cycle = refit._cycle
    every = np.arange(cycle.first, cycle.last + 1)
    inputs = cycle.macro.reindex(every - cycle.macro_lag).to_numpy()
    refit._cycle = replace(
        cycle, dynamics=reweighted(cycle.dynamics, cycle.logs, inputs, times_drawn(every))
    )
    return refit
