"""Warning of features that the fit never saw the like of."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from skctm._utils import Label, listing, warn
from skctm.exceptions import ModelWarning
from skctm.models._regression._terms import Category, Number, Terms
from skctm.preprocessing import cite_rows

# A value is well outside the fitted range if it is past it by more than this share of its width.
# The extremes of a new book seldom are, and a recession after calm years is.
_WELL_OUTSIDE = 0.25
_OUTSIDE_FLAT_SERIES = 0.05  # past the data, the spline of a macro series caps a stress


def warn_of_strange_features(
    terms: Terms, series: list[Label], probes: Iterable[pd.DataFrame]
) -> None:
    """Warn of new categories, of numbers that are newly missing, and of extrapolation.

    `probes` are tables of features, of which the first has every loan as it is today.
    """
    numbers = [each for each in terms.encodings.values() if isinstance(each, Number)]
    lows = np.array([number.low for number in numbers])
    highs = np.array([number.high for number in numbers])
    for position, features in enumerate(probes):
        if position == 0:
            _warn_of_unseen(terms, features)
        columns = [features[number.name].to_numpy() for number in numbers]
        lows = np.fmin(lows, [np.fmin.reduce(column) for column in columns])
        highs = np.fmax(highs, [np.fmax.reduce(column) for column in columns])

    margins = [
        _OUTSIDE_FLAT_SERIES if each.name in series and each.knots is not None else _WELL_OUTSIDE
        for each in numbers
    ]
    excursions = filter(None, map(_excursion, numbers, lows, highs, margins))
    if described := " ".join(excursions):
        warn(
            f"This goes well outside the fitted data. {described} Check the units. If they are "
            "right, fit on data that covers such values, or allow for the doubt in an overlay.",
            ModelWarning,
        )


def _excursion(number: Number, low: float, high: float, margin: float) -> str | None:
    """Say how far a feature that runs from `low` to `high` leaves the fitted range, if far."""
    width = number.high - number.low
    below = number.low - low
    above = high - number.high
    distance = max(below, above)
    if distance <= margin * width:
        return None
    reaches = f"{number.name!r} reaches {low if below > above else high:.6g}"
    if not width:
        return f"{reaches}, and was always {number.low:.6g} in the fit, so it has no effect."
    rule = "is extrapolated" if number.knots is None else "is held flat"
    return (
        f"{reaches}, past the fitted {number.low:.6g} to {number.high:.6g} by "
        f"{distance / width:.0%} of that range, where its effect {rule}."
    )


def _warn_of_unseen(terms: Terms, features: pd.DataFrame) -> None:
    for name, encoding in terms.encodings.items():
        column = features[name]
        if isinstance(encoding, Category):
            unseen = [value for value in column.unique() if value not in encoding.levels]
            if unseen:
                warn(
                    f"{cite_rows(column, column.isin(unseen).to_numpy())}: the fit never saw "
                    f"{listing(map(repr, unseen))} in {name!r}, so it counts as the commonest "
                    f"value. Check the spelling against {listing(map(repr, encoding.levels))}."
                )
        elif column.hasnans and not encoding.has_missing:
            warn(
                f"{cite_rows(column, column.isna().to_numpy())}: {name!r} is missing, as it never "
                f"was in the fit, so it counts as the mean, {encoding.mean:.6g}. Fill it in."
            )
