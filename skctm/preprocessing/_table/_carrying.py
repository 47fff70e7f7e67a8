"""How a table carries its scale to the estimator, through any steps between them.

A rating's categories give the states. What they cannot say, such as which are exits, goes in the
table's `attrs` and also on the categories themselves, which outlive a merge or a ColumnTransformer.
"""

import json
from typing import Any, cast

import pandas as pd

from skctm._utils import require
from skctm.scale import (
    DEFAULT_KEYS,
    WITHDRAWN_KEYS,
    RatingScale,
    key_of,
    rank_of,
    scale_arguments,
    scale_from_arguments,
    scale_from_labels,
    states_of,
)

_KEY = "skctm.scale"
_RATINGS = ("rating", "next_rating")


class _BlankName(str):
    """A name for the categories that prints as nothing, and holds a scale's arguments."""

    arguments: dict[str, Any]


def carry_scale(frame: pd.DataFrame, scale: RatingScale) -> pd.DataFrame:
    """Note the scale on a new table."""
    ratings = [name for name in _RATINGS if name in frame.columns]
    labels, name = states_of(scale).labels, None
    # Grades that are all numbers stay so, unless somebody was withdrawn.
    numbers = not any(isinstance(state, str) for state in scale.states)
    if (numbers or not scale.withdrawn) and not frame[ratings].isin(labels[len(scale) :]).any(
        axis=None
    ):
        labels = scale.states
    if not _is_implied(scale, labels):
        name = _BlankName()
        name.arguments = scale_arguments(scale)
    for column in ratings if name is not None or labels != states_of(scale).labels else ():
        categories = pd.Index(list(labels), name=name)
        codes = frame[column].cat.set_categories(categories).array.codes
        frame[column] = pd.Categorical.from_codes(codes, categories, ordered=True)
    frame.attrs = {**frame.attrs, _KEY: scale_arguments(scale)}
    return frame


def as_polars(frame: pd.DataFrame, scale: RatingScale) -> Any:
    """The table with its ratings as an Enum, whose last category holds the scale if it must."""
    pl, labels = require("polars", "big"), states_of(scale).labels
    note = [] if _is_implied(scale, labels) else [_KEY + json.dumps(scale_arguments(scale))]
    dtype = pl.Enum([*map(str, labels), *note])
    ratings = {
        name: pl.Series(name, [*map(str, labels), None], dtype).gather(
            frame[name].array.codes.astype(int)
        )
        for name in _RATINGS
        if name in frame.columns
    }
    return pl.from_pandas(frame.assign(**dict.fromkeys(ratings, 0))).with_columns(*ratings.values())


def carried_scale(frame: pd.DataFrame, name: str) -> RatingScale | None:
    """The scale that a column of ratings carries, if any."""
    dtype = frame[name].dtype
    if not isinstance(dtype, pd.CategoricalDtype) or not len(labels := tuple(dtype.categories)):
        return None
    if isinstance(labels[-1], str) and labels[-1].startswith(_KEY):
        return scale_from_arguments(json.loads(labels[-1].removeprefix(_KEY)))
    if not dtype.ordered:
        return None
    for arguments in (getattr(dtype.categories.name, "arguments", None), frame.attrs.get(_KEY)):
        scale = arguments and scale_from_arguments(arguments)
        if scale is not None and labels in (states_of(scale).labels, scale.states):
            return cast(RatingScale, scale)
    return _implied(labels)


def _implied(labels: tuple[Any, ...]) -> RatingScale | None:
    """Categories that end with default and withdrawal can only run from best to worst."""
    keys = [key_of(label) for label in labels]
    ends_well = len(keys) > 2 and keys[-2] in DEFAULT_KEYS and keys[-1] in WITHDRAWN_KEYS
    if not ends_well or DEFAULT_KEYS.intersection(keys[:-2]):
        return None
    scale = scale_from_labels(labels)
    alphabetical = states_of(scale).ranks is None and any(rank_of(key) is not None for key in keys)
    return None if alphabetical else scale


def _is_implied(scale: RatingScale, labels: tuple[Any, ...]) -> bool:
    try:
        implied = _implied(tuple(map(str, labels)))
    except ValueError:  # these labels alone make no scale
        return False
    return implied is not None and scale_arguments(implied) == scale_arguments(scale)
