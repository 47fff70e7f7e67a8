"""How a table carries its scale to the estimator, through any steps between them.

A rating's categories give the states. What they cannot say, such as which are exits, goes in the
table's `attrs` and also on the categories themselves, which outlive a merge or a ColumnTransformer.
"""

import json
from typing import Any

import pandas as pd

from skctm._utils import Label, require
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
    """Record `scale` on `frame`, in place, so that `carried_scale` can recover it; return `frame`.

    The rating columns must be categorical already.
    """
    columns = rating_columns(frame)
    labels = _category_labels(frame, columns, scale)
    name = None
    if not _is_implied(scale, labels):
        name = _BlankName()
        name.arguments = scale_arguments(scale)
    if name is not None or labels != states_of(scale).labels:
        for column in columns:
            categories = pd.Index(list(labels), name=name)
            codes = frame[column].cat.set_categories(categories).array.codes
            frame[column] = pd.Categorical.from_codes(codes, categories, ordered=True)
    frame.attrs = {**frame.attrs, _KEY: scale_arguments(scale)}
    return frame


def rating_columns(frame: pd.DataFrame) -> list[str]:
    """Those of `rating` and `next_rating` that a table has."""
    return [name for name in _RATINGS if name in frame.columns]


def _category_labels(
    frame: pd.DataFrame, columns: list[str], scale: RatingScale
) -> tuple[Label, ...]:
    """Return the categories for the rating columns: the states, then the withdrawal label.

    That label is left out if no row has it, and the scale either has no state named by text or has
    no withdrawal symbol.
    """
    labels = states_of(scale).labels
    # Grades that are all numbers stay so, unless somebody was withdrawn.
    are_numbers = not any(isinstance(state, str) for state in scale.states)
    if are_numbers or not scale.withdrawn:
        has_withdrawals = frame[columns].isin(labels[-1:]).any(axis=None)
        if not has_withdrawals:
            return scale.states
    return labels


def as_polars(frame: pd.DataFrame, scale: RatingScale) -> Any:
    """Convert the table to Polars, with its ratings as an Enum.

    If the labels alone cannot rebuild the scale, an extra last category holds the scale as JSON.
    """
    pl = require("polars", "big")
    labels = states_of(scale).labels
    texts = [str(label) for label in labels]
    categories = list(texts)
    if not _is_implied(scale, labels):
        categories.append(_KEY + json.dumps(scale_arguments(scale)))
    dtype = pl.Enum(categories)

    ratings = {}
    for name in rating_columns(frame):
        by_code = pl.Series(name, [*texts, None], dtype)  # a missing rating has the code -1
        ratings[name] = by_code.gather(frame[name].array.codes.astype(int))
    # Zeros hold the ratings' places while the other columns are converted.
    others = frame.assign(**dict.fromkeys(ratings, 0))
    return pl.from_pandas(others).with_columns(*ratings.values())


def carried_scale(frame: pd.DataFrame, name: str) -> RatingScale | None:
    """The scale that a column of ratings carries, if any."""
    dtype = frame[name].dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return None
    labels = tuple(dtype.categories)
    if not labels:
        return None
    last = labels[-1]
    if isinstance(last, str) and last.startswith(_KEY):  # the note of `as_polars`
        return scale_from_arguments(json.loads(last.removeprefix(_KEY)))
    if not dtype.ordered:
        return None

    on_categories = getattr(dtype.categories.name, "arguments", None)
    on_table = frame.attrs.get(_KEY)
    for arguments in (on_categories, on_table):
        scale: RatingScale | None = arguments and scale_from_arguments(arguments)
        if scale is not None and labels in (states_of(scale).labels, scale.states):
            return scale
    return _implied(labels)


def _implied(labels: tuple[Label, ...]) -> RatingScale | None:
    """Return the scale that ordered category labels imply, or None if they leave it in doubt.

    The labels must end with default and then withdrawal, which shows that they run from best to
    worst.
    """
    keys = [key_of(label) for label in labels]
    grades = keys[:-2]
    if not grades or keys[-2] not in DEFAULT_KEYS or keys[-1] not in WITHDRAWN_KEYS:
        return None
    if DEFAULT_KEYS.intersection(grades):
        return None
    scale = scale_from_labels(labels)
    # Agency symbols in another order than the agencies' may just be in that of the alphabet.
    has_agency_symbols = any(rank_of(key) is not None for key in keys)
    if has_agency_symbols and states_of(scale).ranks is None:
        return None
    return scale


def _is_implied(scale: RatingScale, labels: tuple[Label, ...]) -> bool:
    """Whether the labels, as text, are enough to rebuild the scale."""
    try:
        implied = _implied(tuple(map(str, labels)))
    except ValueError:  # these labels alone make no scale
        return False
    return implied is not None and scale_arguments(implied) == scale_arguments(scale)
