"""The one-year default rates that a calibrated model is to meet."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, FloatArray, Model, check_amounts, counted, listing
from skctm.base import declared, has_bounds, is_sized, reading_of
from skctm.scale import RatingScale, states_of


def masterscale(given: ByLabel, own: FloatArray, scale: RatingScale) -> FloatArray:
    """Read the argument `default_probabilities`. A rating that it leaves out keeps its `own`."""
    states = states_of(scale)
    if isinstance(given, Mapping | pd.Series):
        labels = [label for label, _ in given.items()]
        codes = states.positions(labels, "default_probabilities")
        if not states.is_rating(codes).all() or len(set(codes)) < len(codes):
            raise ValueError(
                f"default_probabilities has {listing(labels)}. Name each rating at most once, and "
                "neither default nor an exit."
            )
        values = check_amounts("default_probabilities", [value for _, value in given.items()])
    else:
        values = check_amounts("default_probabilities", given)
        codes = np.arange(len(own))
        if len(values) != len(own):
            raise ValueError(
                f"default_probabilities has {counted(len(values), 'value')}, for "
                f"{counted(len(own), 'rating')}. Give one for each, or a dict by rating."
            )

    is_wrong = (values >= 1) | ((values == 0) & (own[codes] > 0))
    if is_wrong.any():
        raise ValueError(
            f"The default probability of {scale.ratings[codes[is_wrong][0]]} is "
            f"{values[is_wrong][0]:g}. Give fractions above 0 and below 1, not percentages."
        )
    targets = own.copy()
    targets[codes] = values
    return targets


def with_margin(rates: FloatArray, model: Model, level: float) -> FloatArray:
    """Raise some rates as the model's one-sided upper bounds at `level` raise its estimates.

    A rating is no riskier than a worse one, so that one's bound holds for it too. That keeps the
    bounds of small, safe ratings in order.
    """
    source = _with_errors(model)
    ratings = states_of(model.scale_).ratings
    estimates = np.asarray(source.default_curve(1.0))[ratings, 0]
    _, upper, _ = source.confidence_bounds("default_curve", np.ones(1), 2 * level - 1)
    bounds = np.maximum(np.asarray(upper)[0, ratings, -1], estimates)

    raised = bounds.copy()  # which stands where the estimate is 0
    np.divide(rates * bounds, estimates, out=raised, where=estimates > 0)
    capped = np.minimum.accumulate(raised[::-1])[::-1]
    targets = np.maximum.accumulate(np.maximum(capped, rates))
    if (targets >= 1).any():
        unbounded = np.array(model.scale_.ratings, dtype=object)[targets >= 1]
        raise ValueError(
            f"The data sets no bound below 1 on the default rate of {listing(unbounded)}. Merge "
            "such ratings with a neighbour, or give default_probabilities in place of margin."
        )
    return np.asarray(targets)


def _with_errors(model: Model) -> Model:
    """Return the model or, if it has no bounds of its own, the nearest of its bases that has."""
    source = model
    while source is not None:
        declaration = declared(source)
        is_plain = not (reading_of(source).by_period or declaration.follows_cycle)
        if has_bounds(source) and is_sized(source) and is_plain:
            return source
        source = declaration.base
    raise ValueError(
        f"margin needs confidence bounds, and this {type(model).__name__} has none. Fit it on "
        "histories or counts, give a matrix its n_obs, or pass bounds of your own as "
        "default_probabilities."
    )
