"""Taking a table's own labels as its scale."""

from functools import lru_cache
from typing import Any

import numpy as np

from skctm._utils import FloatArray, listing
from skctm.scale import (
    DEFAULT_KEYS,
    WITHDRAWN_KEYS,
    RatingScale,
    is_numbered,
    key_of,
    resolve_scale,
    roles_of,
)


def own_scale(rows: list[Any], columns: list[Any], values: FloatArray) -> RatingScale:
    """The labels in the order of the rows or of the agencies. Rows that absorb are exits."""
    labels = {key_of(label): label for label in [*rows, *columns][::-1]}
    keys = list(dict.fromkeys(key_of(label) for label in [*rows, *columns]))
    roles = roles_of(labels[key] for key in keys)
    ratings = [keys[i] for i in roles.ratings]
    exits = [keys[i] for i in roles.exits]
    defaults = [keys[i] for i in roles.defaults]
    # The agencies' symbols for default all mean one state.
    named = [key for key in defaults if key == defaults[0] or key not in DEFAULT_KEYS]
    if not roles.are_agency_ratings:
        ends = _dead_ends(ratings, rows, columns, values, has_default=bool(named))
        ratings = [key for key in ratings if key not in ends]
        if ratings[-1:] and ratings[-1] not in map(key_of, rows) and ends and not named:
            raise ValueError(
                f"P is not square: it has {len(rows)} rows and {len(columns)} columns. It may lack "
                "only the default row. Label a withdrawal column NR, or pass scale=."
            )
        if named:
            exits = [key for key in keys if key in (*exits, *ends)]
        else:
            named = ends + exits if ends else []
    if len(named) > 1:
        names = [labels[key] for key in named]
        raise ValueError(
            f"Any of {listing(map(repr, names))} could be default. Say which, as in "
            f"scale=RatingScale([...], default={names[0]!r}, exits={names[1:]!r}), or list all "
            "that mean default in default=."
        )
    withdrawn = tuple(labels[key] for key in keys if key in WITHDRAWN_KEYS) or ("NR",)
    default, others = labels[named[0]] if named else None, tuple(labels[key] for key in exits)
    return _shared_scale(default, withdrawn, others, *(labels[key] for key in ratings))


def _dead_ends(
    grades: list[str], rows: list[Any], columns: list[Any], values: FloatArray, has_default: bool
) -> list[str]:
    """The labels that nobody leaves, except those that are merely thin grades."""
    row_keys, column_keys = [key_of(row) for row in rows], np.array([key_of(c) for c in columns])
    ends = []
    for key in grades[1:]:
        row = values[row_keys.index(key)] if key in row_keys else None
        if row is not None and row[column_keys != key].any():
            continue
        in_series = is_numbered(key) or sum(len(grade) == 1 for grade in grades) == len(grades)
        entered = np.count_nonzero(values[:, column_keys == key]) > (row is not None)
        absorbs = entered and not in_series and (row is None or row.any())
        if absorbs or (key == grades[-1] and not has_default):
            ends.append(key)
    return ends


def listed_scale(labels: Any, rows: list[Any], columns: list[Any]) -> RatingScale:
    """A list as a table's scale. If it names no default, a last state without a row is default."""
    scale = resolve_scale(labels)
    last = key_of(scale.ratings[-1])
    if scale.default is None and last in map(key_of, columns) and last not in map(key_of, rows):
        return RatingScale(scale.ratings, scale.ratings[-1], scale.withdrawn, exits=scale.exits)
    return scale


@lru_cache(maxsize=64, typed=True)
def _shared_scale(
    default: Any, withdrawn: tuple[Any, ...], exits: tuple[Any, ...], *ratings: Any
) -> RatingScale:
    """Tables with the same labels share one scale, and so what it has worked out."""
    return RatingScale(ratings, default, withdrawn, exits=exits)
