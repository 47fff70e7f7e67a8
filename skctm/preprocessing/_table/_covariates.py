"""Issuer covariates: choosing the columns, and turning them into numbers."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, Label, RowError, listing, warn
from skctm.preprocessing._table._columns import cite_rows
from skctm.preprocessing._table._frames import RESERVED

_MOST_FEATURES = 500  # more suggests that ids, or numbers held as text, were taken for categories
# What pandas infers for a column of objects that are all numbers.
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def select_covariates(frame: pd.DataFrame, covariates: Any) -> pd.DataFrame:
    """Return the columns that `covariates` names: one label, a list, or a callable selector."""
    if callable(covariates):
        names = [name for name in covariates(frame) if name not in RESERVED]
    elif pd.api.types.is_list_like(covariates):
        names = list(covariates)
    else:
        names = [covariates]
    present = list(frame.columns)
    for name in names:
        if name in RESERVED:
            raise ValueError(f"{name!r} defines the pair, so it cannot be a covariate. Remove it.")
        if present.count(name) != 1 or names.count(name) > 1:
            raise ValueError(
                f"The covariate {name!r} must name one column, once; X has "
                f"{listing(map(repr, present), 14)}. make_transitions and ratings_at add last_move "
                "and years_in_rating, and with peers=True the peer signals. A fitted "
                "model's estimator_ needs no covariates."
            )
        if frame[name].dtype.kind in "mMc":
            raise ValueError(f"The covariate {name!r} is not a number or text. Convert it to one.")
    return frame[names]


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb" or pd.api.types.infer_dtype(column) in _NUMERIC


def as_values(column: pd.Series, pairs: pd.DataFrame, *, numeric: bool | None = None) -> pd.Series:
    """Return a covariate as floats or as text, in which a missing value is NaN or None.

    `numeric` chooses which; None goes by the column's contents. `pairs` is the table that the
    column belongs to, and serves only to cite a bad row's id and date.
    """
    if numeric is None:
        numeric = _is_numeric(column)
    return _as_numbers(column, pairs) if numeric else _as_texts(column)


def _as_numbers(column: pd.Series, pairs: pd.DataFrame) -> pd.Series:
    """Floats, or an error that names the first of the `pairs` with text or an infinite value."""
    values = column.astype(object) if column.dtype == "category" else column
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    is_invalid = ~np.isfinite(numbers.to_numpy())
    if is_invalid.any():
        is_invalid &= column.notna().to_numpy()
    if is_invalid.any():
        raise no_number(column.name, _cite_pairs(pairs, is_invalid))
    return numbers


def places_of_missing(values: pd.DataFrame, pairs: pd.DataFrame) -> dict[Label, str]:
    """Cite the `pairs` that lack each numeric covariate, among `values` made by `as_values`."""
    numbers = values.select_dtypes(float)
    return {
        name: _cite_pairs(pairs, column.isna().to_numpy())
        for name, column in numbers.items()
        if column.hasnans
    }


def no_number(name: Label, where: str) -> RowError:
    """Build the error for a covariate that is not a number in the rows that `where` cites."""
    return RowError(
        f"{where}: the covariate {name!r} is missing or not a finite "
        "number. Fill it first, as with sklearn.impute.SimpleImputer in a ColumnTransformer."
    )


def _cite_pairs(pairs: pd.DataFrame, rows: BoolArray) -> str:
    """Cite some rows, with the id and date of the first if it has them."""
    where = cite_rows(pairs, rows)
    pair = pairs.iloc[int(rows.argmax())]
    if {"id", "date"} <= set(pair.index):
        where += f" ({pair['id']} on {pair['date']!s:.10})"
    return where


def _as_texts(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    texts = np.array([*map(_as_text, values), None], dtype=object)  # a missing value's code is -1
    return pd.Series(texts[codes], index=column.index, dtype=object, name=column.name)


def _as_text(value: Any) -> str:
    """Return a value as a category's text, in which 1 and 1.0 are both "1".

    They must agree because a missing value turns a column of integers into floats.
    """
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and float(value).is_integer():
        return str(int(value))
    return str(value)


@dataclass(frozen=True)
class Features:
    """How covariates become numeric features.

    `levels` maps each covariate to the values that get an indicator, or to None if it is numeric.
    """

    levels: dict[Any, list[str] | None]

    @classmethod
    def of(cls, values: pd.DataFrame) -> "Features":
        """The features of a table made by `as_values`."""
        levels = {}
        for name, column in values.items():
            levels[name] = None if column.dtype == float else sorted(column.dropna().unique())
        features = cls(levels)
        if len(features.names) > _MOST_FEATURES:
            widest = max(levels, key=lambda name: len(levels[name] or ()))
            raise ValueError(
                f"The covariates give {len(features.names):,} features, and the limit is "
                f"{_MOST_FEATURES}. Check {widest!r}: text gets an indicator for each value, so "
                "convert numbers with pandas.to_numeric, and pool rare values."
            )
        return features

    @property
    def names(self) -> list[str]:
        """A name for each feature."""
        names = []
        for name, levels in self.levels.items():
            if levels is None:
                names.append(str(name))
            else:
                names.extend(f"{name}={level}" for level in levels)
        return names

    def encode(self, frame: pd.DataFrame) -> FloatArray:
        """Return the row × feature matrix of `frame`. A missing or new value sets no indicator."""
        features: list[FloatArray | BoolArray] = [np.zeros((len(frame), 0))]
        for name, column in select_covariates(frame, list(self.levels)).items():
            levels = self.levels[name]
            values = as_values(column, frame, numeric=levels is None)
            if levels is None:
                if values.hasnans:
                    raise no_number(name, _cite_pairs(frame, values.isna().to_numpy()))
                features.append(values.to_numpy()[:, None])
            else:
                features.append(_indicators(values, levels, name))
        return np.hstack(features, dtype=float)


def _indicators(values: pd.Series, levels: list[str], name: Label) -> BoolArray:
    """Return a row × level mask of which level each value is, and warn of unseen values."""
    position = pd.Index(levels, dtype=object).get_indexer(values)
    unseen = values[position < 0].dropna().unique()
    if len(unseen):
        warn(
            f"The fit never saw {listing(map(repr, unseen))} in {name!r}, so such rows count "
            f"as the baseline. Check the spelling against {listing(map(repr, levels))}."
        )
    return np.asarray(position[:, None] == np.arange(len(levels)))
