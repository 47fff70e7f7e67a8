"""Saying what a model would give under each sampling, where the rows leave that in doubt."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import clone

from skctm._utils import NotApplicableError, collect_warnings, listing, warn
from skctm.base import BaseTransitionModel, as_part, is_part, reading_of
from skctm.preprocessing import Observations, TransitionCounts, count, warn_of

# Readings differ if one default rate is this much above another, and by more than one default.
_MATERIAL = 0.1


def warn_of_doubts(model: BaseTransitionModel, X: Any, weight: Any, data: Observations) -> None:
    """Show the doubts about how `X` was read, each with the default rates of any rival readings."""
    for doubt in data.doubts:
        rates = pd.DataFrame()
        if doubt.rivals and not is_part():
            rates = _default_rates(model, X, weight, dict.fromkeys([data.sampling, *doubt.rivals]))
        if rates.shape[1] < 2:
            warn_of([doubt])
            continue
        rating = (rates.max(axis=1) - rates.min(axis=1)).idxmax()
        own = rates.loc[rating]
        n_defaults = float(data.pairs.weight @ data.states.is_default(data.pairs.target))
        differs = own.max() > own.min() * (1 + max(_MATERIAL, 1 / max(n_defaults, 1)))
        if differs or not doubt.is_conditional:
            each = listing(f"{rate:.2%} as {sampling}" for sampling, rate in own.items())
            warn(f"{doubt} The one-year default rate of {rating} would be {each}.")


def _default_rates(
    model: BaseTransitionModel, X: Any, weight: Any, samplings: Iterable[str]
) -> pd.DataFrame:
    """Rating × sampling, for those under which the model can be fitted."""
    rates = {}
    for sampling in samplings:
        with collect_warnings(), as_part(), suppress(NotApplicableError):
            data = count(X, replace(reading_of(model), sampling=sampling), weight)
            rates[sampling] = clone(model).fit_counts(TransitionCounts(data)).default_curve(1)[1]
    return pd.DataFrame(rates)
