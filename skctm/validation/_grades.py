"""Issuers, defaults and forecasts by grade, matched by their labels and put in order."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skctm._utils import (
    ByLabel,
    FloatArray,
    check_amounts,
    listing,
    warn,
)
from skctm.scale import key_of, roles_of

_ROUNDING = 1e-12  # weighted defaults may exceed their issuers by this share


def best_first(grades: pd.DataFrame) -> pd.DataFrame:
    """Sort a table of grades from best to worst, as far as its labels show the order.

    Rows that are not grades, such as default or withdrawn, are dropped, with a warning if they have
    issuers.
    """
    if isinstance(grades.index, pd.CategoricalIndex) and grades.index.ordered:
        grades = grades.sort_index()
    ratings = roles_of(grades.index).ratings
    others = grades.drop(grades.index[ratings]).query("n_obs > 0")
    if len(others):
        if _is_own_grade_d(others, grades):
            return grades
        warn(f"{listing(others.index)} is no grade, so its issuers were left out.")
    return grades.iloc[ratings]


def _is_own_grade_d(others: pd.DataFrame, grades: pd.DataFrame) -> bool:
    """Return whether a last row "D" is the worst grade of a scale such as A, B, C, D.

    `others` holds the rows with issuers whose labels do not look like grades. "D" is taken as a
    grade, and not as default, if it is the only such row and some of its issuers survive.
    """
    is_last_row = grades.index[-1:].equals(others.index)
    if not is_last_row or key_of(others.index[0]) != "D":
        return False
    return bool((others["defaults"] < others["n_obs"]).all())


def grade_table(**given: ByLabel) -> pd.DataFrame:
    """Return a checked table with a row for each grade and a column for each keyword.

    The keywords must include `n_obs` and `defaults`. Dicts and Series are matched by label, in the
    order of the first. Other values are taken by position.
    """
    labelled = {
        name: pd.Series(values)
        for name, values in given.items()
        if isinstance(values, Mapping | pd.Series)
    }
    index = _shared_labels(labelled)
    for name, column in labelled.items():
        given[name] = column.reindex(index)
    columns = {name: check_amounts(name, values) for name, values in given.items()}
    _check_lengths(columns)
    broadcast = np.broadcast_arrays(*columns.values())
    grades = pd.DataFrame(dict(zip(columns, broadcast, strict=True)), index)

    too_many = grades["defaults"] > grades["n_obs"] * (1 + _ROUNDING)
    if too_many.any():
        raise ValueError(
            f"Grade {too_many.idxmax()} has more defaults than issuers. n_obs counts everyone who "
            "started in it, defaulters too."
        )
    if not grades["n_obs"].any():
        raise ValueError("n_obs has no issuers. Check any filter on the data.")
    return grades


def _shared_labels(labelled: dict[str, pd.Series]) -> pd.Index | None:
    """Return the first Series' index, or None if there is no Series.

    Raise unless every Series has exactly those labels, once each.
    """
    if not labelled:
        return None
    index = next(iter(labelled.values())).index
    for name, column in labelled.items():
        if not column.index.is_unique or set(column.index) != set(index):
            raise ValueError(
                f"{name} has the grades {listing(column.index)}. Label all arguments alike."
            )
    return index


def _check_lengths(columns: dict[str, FloatArray]) -> None:
    """Raise unless the columns are equally long. One probability may serve for every grade."""
    lengths = {
        len(values)
        for name, values in columns.items()
        if name != "probabilities" or len(values) > 1
    }
    if len(lengths) > 1:
        sizes = listing(f"{len(values)} in {name}" for name, values in columns.items())
        raise ValueError(f"Give one value for each grade, not {sizes}.")
