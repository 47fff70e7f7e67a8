"""Issuer covariates: choosing the columns, and turning them into numbers."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, RowError, listing, warn
from skctm.preprocessing._table._columns import cite_rows
from skctm.preprocessing._table._frames import RESERVED

_MOST_FEATURES = 500
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def select_covariates(frame: pd.DataFrame, covariates: Any) -> pd.DataFrame:
    """The columns that a list or a column selector names."""
    if callable(covariates):
        names = [name for name in covariates(frame) if name not in RESERVED]
    else:
        names = list(covariates) if pd.api.types.is_list_like(covariates) else [covariates]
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
    """A covariate as finite numbers, or as text in which a missing value is None."""
    if not (_is_numeric(column) if numeric is None else numeric):
        codes, values = pd.factorize(column)
        texts = np.array([*map(_as_text, values), None], dtype=object)
        return pd.Series(texts[codes], column.index, object, column.name)
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype == "category" else column, errors="coerce"
    )
    numbers = numbers.astype(float)
    if (bad := ~np.isfinite(numbers.to_numpy())).any():
        row = pairs.iloc[int(bad.argmax())]
        who = (
            f" ({row['id']} on {str(row['date'])[:10]})" if {"id", "date"} <= set(row.index) else ""
        )
        raise RowError(
            f"{cite_rows(column, bad)}{who}: the covariate {column.name!r} is missing or not a finite "
            "number. Fill it first, as with sklearn.impute.SimpleImputer in a ColumnTransformer."
        )
    return numbers


def _as_text(value: Any) -> str:
    """1 and 1.0 are one category, since a missing value turns a column of integers into floats."""
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value)) if whole else str(value)


@dataclass(frozen=True)
class Features:
    """For each covariate, the values that get an indicator, or None if it is a number."""

    levels: dict[Any, list[str] | None]

    @classmethod
    def of(cls, values: pd.DataFrame) -> "Features":
        """The features of a table made by `as_values`."""
        features = cls(
            {
                name: None if column.dtype == float else sorted(column.dropna().unique())
                for name, column in values.items()
            }
        )
        if len(features.names) > _MOST_FEATURES:
            widest = max(features.levels, key=lambda name: len(features.levels[name] or ()))
            raise ValueError(
                f"The covariates give {len(features.names):,} features, and the limit is "
                f"{_MOST_FEATURES}. Check {widest!r}: text gets an indicator for each value, so "
                "convert numbers with pandas.to_numeric, and pool rare values."
            )
        return features

    @property
    def names(self) -> list[str]:
        """A name for each feature."""
        return [
            label
            for name, levels in self.levels.items()
            for label in (
                [str(name)] if levels is None else [f"{name}={level}" for level in levels]
            )
        ]

    def encode(self, frame: pd.DataFrame) -> FloatArray:
        """Row × feature. A missing or new value sets no indicator."""
        parts: list[Any] = [np.zeros((len(frame), 0))]
        for name, column in select_covariates(frame, list(self.levels)).items():
            levels = self.levels[name]
            values = as_values(column, frame, numeric=levels is None)
            if levels is None:
                parts.append(values.to_numpy()[:, None])
                continue
            position = pd.Index(levels, dtype=object).get_indexer(values)
            if len(new := values[position < 0].dropna().unique()):
                warn(
                    f"The fit never saw {listing(map(repr, new))} in {name!r}, so such rows count "
                    f"as the baseline. Check the spelling against {listing(map(repr, levels))}."
                )
            parts.append(position[:, None] == np.arange(len(levels)))
        return np.hstack(parts, dtype=float)
