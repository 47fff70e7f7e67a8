"""Taking a table's own labels as its scale."""

from functools import lru_cache

import numpy as np

from skctm._utils import FloatArray, Label, listing
from skctm.scale import (
    DEFAULT_KEYS,
    WITHDRAWN_KEYS,
    RatingScale,
    ScaleLike,
    is_numbered,
    key_of,
    resolve_scale,
    roles_of,
)


def own_scale(rows: list[Label], columns: list[Label], values: FloatArray) -> RatingScale:
    """Build a scale from a table's row and column labels.

    Agency ratings take the agencies' order, and other grades the order that `roles_of` gives. Among
    those other grades, one that absorbs in `values` becomes an exit or, if no label names default,
    the default state.
    """
    label_of: dict[str, Label] = {}  # each key's first spelling
    for label in [*rows, *columns]:
        label_of.setdefault(key_of(label), label)
    keys = list(label_of)

    roles = roles_of(label_of.values())
    ratings = [keys[i] for i in roles.ratings]
    exits = [keys[i] for i in roles.exits]
    default_keys = [keys[i] for i in roles.defaults]
    # The agencies' symbols for default all mean one state.
    defaults = [key for key in default_keys if key == default_keys[0] or key not in DEFAULT_KEYS]

    if not roles.are_agency_ratings:
        dead_ends = _absorbing_grades(ratings, rows, columns, values, has_default=bool(defaults))
        ratings = [key for key in ratings if key not in dead_ends]
        if defaults:
            exits = [key for key in keys if key in exits or key in dead_ends]
        elif dead_ends:  # no label says default, so any that absorbs may be it
            if ratings and ratings[-1] not in map(key_of, rows):
                raise ValueError(
                    f"P is not square: it has {len(rows)} rows and {len(columns)} columns. It may "
                    "lack only the default row. Label a withdrawal column NR, or pass scale=."
                )
            defaults = dead_ends + exits

    default = _only_default([label_of[key] for key in defaults])
    withdrawn = tuple(label_of[key] for key in keys if key in WITHDRAWN_KEYS)
    exit_labels = tuple(label_of[key] for key in exits)
    rating_labels = [label_of[key] for key in ratings]
    return _shared_scale(default, withdrawn or ("NR",), exit_labels, *rating_labels)


def _only_default(candidates: list[Label]) -> Label:
    """Return the one candidate for default, or None if there is none. Refuse several."""
    if len(candidates) > 1:
        raise ValueError(
            f"Any of {listing(map(repr, candidates))} could be default. Say which, as in "
            f"scale=RatingScale([...], default={candidates[0]!r}, exits={candidates[1:]!r}), or "
            "list all that mean default in default=."
        )
    return candidates[0] if candidates else None


def _absorbing_grades(
    grades: list[str],
    rows: list[Label],
    columns: list[Label],
    values: FloatArray,
    has_default: bool,
) -> list[str]:
    """Return the `grades` (as `key_of` gives them) that the table shows to be absorbing states.

    A grade that nobody leaves may merely have few issuers. So it counts only if another row leads
    to it, it is not numbered or one of a series of single letters, and it does not have a row of
    zeros. If no label names default, a last grade that nobody leaves always counts. The first grade
    never does.
    """
    row_keys = [key_of(row) for row in rows]
    column_keys = np.array([key_of(column) for column in columns])
    are_single_letters = all(len(grade) == 1 for grade in grades)
    dead_ends = []
    for key in grades[1:]:
        row = values[row_keys.index(key)] if key in row_keys else None
        is_left = row is not None and row[column_keys != key].any()
        if is_left:
            continue
        n_own_cells = 0 if row is None else 1
        is_entered = np.count_nonzero(values[:, column_keys == key]) > n_own_cells
        is_in_series = is_numbered(key) or are_single_letters
        has_empty_row = row is not None and not row.any()
        absorbs = is_entered and not is_in_series and not has_empty_row
        may_be_default = key == grades[-1] and not has_default
        if absorbs or may_be_default:
            dead_ends.append(key)
    return dead_ends


def listed_scale(labels: ScaleLike, rows: list[Label], columns: list[Label]) -> RatingScale:
    """Build a table's scale from a list of labels.

    If the list names no default, and its last rating has a column but no row, that one is default.
    """
    scale = resolve_scale(labels)
    last = scale.ratings[-1]
    has_column = key_of(last) in map(key_of, columns)
    has_row = key_of(last) in map(key_of, rows)
    if scale.default is None and has_column and not has_row:
        return RatingScale(scale.ratings, last, scale.withdrawn, exits=scale.exits)
    return scale


@lru_cache(maxsize=64, typed=True)
def _shared_scale(
    default: Label, withdrawn: tuple[Label, ...], exits: tuple[Label, ...], *ratings: Label
) -> RatingScale:
    """Build a scale, cached so that tables with equal labels share its cached properties."""
    return RatingScale(ratings, default, withdrawn, exits=exits)
