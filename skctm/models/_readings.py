"""Warning that it is unclear how the data was sampled, and showing how much that matters.

A reading is one way to interpret the rows, such as events or snapshots. A doubt is a reason to
think that the reading may be wrong, and its rivals are the other samplings that might be right.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import pandas as pd
from sklearn.base import clone

from skctm._utils import NotApplicableError, Numbers, collect_warnings, listing, warn
from skctm.base import BaseTransitionModel, as_part, is_part, reading_of
from skctm.preprocessing import Observations, PanelLike, TransitionCounts, count, warn_of

# Readings differ if one default rate exceeds another by more than this fraction, and by more than
# the fraction of all defaults that a single default makes up.
_MATERIAL_EXCESS = 0.1


def warn_of_doubts(
    model: BaseTransitionModel, X: PanelLike, weight: Numbers | None, data: Observations
) -> None:
    """Warn of each doubt about how `X` was read.

    If a doubt has rivals, the model is fitted under each, and the warning quotes the one-year
    default rates of the rating on which they differ most. A conditional doubt is dropped if those
    rates are close.
    """
    for doubt in data.doubts:
        rates = pd.DataFrame()
        if doubt.rivals and not is_part():
            samplings = dict.fromkeys([data.sampling, *doubt.rivals])
            rates = _default_rates(model, X, weight, samplings)
        if len(rates.columns) <= 1:  # there is nothing to compare
            warn_of([doubt])
            continue

        spreads = rates.max(axis=1) - rates.min(axis=1)
        rating = spreads.idxmax()
        rival_rates = rates.loc[rating]
        if _differ_materially(rival_rates, data) or not doubt.is_conditional:
            each = listing(f"{rate:.2%} as {sampling}" for sampling, rate in rival_rates.items())
            warn(f"{doubt} The one-year default rate of {rating} would be {each}.")


def _differ_materially(default_rates: pd.Series, data: Observations) -> bool:
    """Whether the highest of one rating's default rates is well above the lowest."""
    n_defaults = float(data.pairs.weight @ data.states.is_default(data.pairs.target))
    share_of_one_default = 1 / max(n_defaults, 1)
    tolerance = max(_MATERIAL_EXCESS, share_of_one_default)
    return bool(default_rates.max() > default_rates.min() * (1 + tolerance))


def _default_rates(
    model: BaseTransitionModel, X: PanelLike, weight: Numbers | None, samplings: Iterable[str]
) -> pd.DataFrame:
    """Fit a copy of the model under each sampling, and return the one-year default rates.

    The table is rating × sampling. A sampling that does not apply to the data has no column.
    """
    rates = {}
    for sampling in samplings:
        with collect_warnings(), as_part(), suppress(NotApplicableError):
            reading = replace(reading_of(model), sampling=sampling)
            counts = TransitionCounts(count(X, reading, weight))
            fitted = clone(model).fit_counts(counts)
            rates[sampling] = fitted.default_curve(1)[1]
    return pd.DataFrame(rates)
