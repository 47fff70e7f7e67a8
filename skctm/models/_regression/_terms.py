"""Encoding features as terms: numbers as lines or curves, and categories as indicators.

Terms have a size of about 1, so that one penalty suits all. Arrays of them are term × row.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from skctm._utils import FloatArray, Label

# The quantiles at which a curve has knots. The outer ones leave out freak values, and the next
# ones give the tails, where the risk often is, a shape of their own.
_KNOT_QUANTILES = (0.002, 0.05, 0.18, 0.34, 0.5, 0.66, 0.82, 0.95, 0.998)
_FEWEST_KNOTS = 3  # fewer make a straight line
_MOST_TERMS = 500  # more suggests that ids, or numbers held as text, were taken for categories


@dataclass(frozen=True)
class Number:
    """A numeric feature. A missing value counts as the mean.

    Without knots it is one term: (value - mean) / deviation. With knots its effect is a natural
    cubic spline, which is flat past the outer knots. Each term's coefficient is then the rise from
    one knot to the next, so the penalty makes the curve smooth.
    """

    name: Label
    mean: float
    deviation: float
    low: float
    high: float
    knots: FloatArray | None
    has_missing: bool
    """Whether the fit saw missing values, which then get an indicator as a last term."""

    @classmethod
    def of(cls, column: pd.Series, weight: FloatArray, is_curve: bool) -> "Number":
        """Measure a column whose rows have positive weights."""
        values = column.to_numpy()
        is_known = ~np.isnan(values)
        has_missing = not is_known.all()
        if has_missing:
            values = values[is_known]
            weight = weight[is_known]
        if not len(values):
            raise ValueError(f"The covariate {column.name!r} is missing in every row. Remove it.")
        low = float(values.min())
        high = float(values.max())
        if low == high:
            return cls(column.name, low, 1.0, low, high, None, has_missing)
        mean = float(weight @ values / weight.sum())
        deviation = float(np.sqrt(weight @ (values - mean) ** 2 / weight.sum()))
        knots = _knots_of(values, weight) if is_curve else None
        return cls(column.name, mean, deviation, low, high, knots, has_missing)

    @property
    def names(self) -> list[str]:
        """A name for each term."""
        if self.knots is None:
            names = [str(self.name)]
        else:
            names = [f"{self.name} {a:.6g} to {b:.6g}" for a, b in pairwise(self.knots)]
        return [*names, f"{self.name} missing"] if self.has_missing else names

    def encode(self, values: NDArray[Any]) -> FloatArray:
        """Return the terms of some values."""
        is_missing = np.isnan(values)
        if is_missing.any():
            values = np.where(is_missing, self.mean, values)
        if self.knots is None:
            terms = (values[None] - self.mean) / self.deviation
        else:
            terms = self._rises(values.clip(self.knots[0], self.knots[-1])).T
        return np.vstack([terms, is_missing]) if self.has_missing else np.asarray(terms)

    @cached_property
    def _rises(self) -> CubicSpline:
        """For each stretch between knots, the curve that is 0 at the knots before and 1 after."""
        assert self.knots is not None
        heights = np.tri(len(self.knots), len(self.knots) - 1, k=-1)
        return CubicSpline(self.knots, heights, bc_type="natural")


@dataclass(frozen=True)
class Category:
    """A feature of text, in which being missing (None) is one more value.

    Each value but the commonest, which is `levels[0]`, has an indicator. A new value sets none.
    """

    name: Label
    levels: list[str | None]

    @classmethod
    def of(cls, column: pd.Series, weight: FloatArray) -> "Category":
        """List a column's values: the commonest, and then the rest in order."""
        codes, texts = pd.factorize(column, sort=True)
        levels = [None, *texts]  # a missing value's code is -1
        sizes = np.bincount(codes + 1, weight, minlength=len(levels))
        commonest = int(sizes.argmax())
        others = [levels[code] for code in np.flatnonzero(sizes) if code != commonest]
        return cls(column.name, [levels[commonest], *others])

    @property
    def names(self) -> list[str]:
        """A name for each term."""
        return [
            f"{self.name} missing" if level is None else f"{self.name}={level}"
            for level in self.levels[1:]
        ]

    def encode(self, values: NDArray[Any]) -> FloatArray:
        """Return the terms of some values."""
        codes, texts = pd.factorize(values)
        place_of = {level: place for place, level in enumerate(self.levels)}
        places = np.array([place_of.get(text, 0) for text in [*texts, None]])[codes]
        return np.asarray(places == np.arange(1, len(self.levels))[:, None], dtype=float)


Encoding: TypeAlias = Number | Category


@dataclass(frozen=True)
class Terms:
    """The encodings of all the features. The constant is term 0, and theirs follow in order."""

    encodings: dict[Label, Encoding]

    @classmethod
    def of(cls, features: pd.DataFrame, weight: FloatArray, curves: Collection[Label]) -> "Terms":
        """Choose the encodings of a table of floats and text. `curves` names the splines."""
        encodings: dict[Label, Encoding] = {}
        for name, column in features.items():
            if column.dtype == float:
                encodings[name] = Number.of(column, weight, is_curve=name in curves)
            elif name in curves:
                raise ValueError(f"splines names {name!r}, which is text. Convert it to numbers.")
            else:
                encodings[name] = Category.of(column, weight)
        n_terms = sum(len(encoding.names) for encoding in encodings.values())
        if n_terms > _MOST_TERMS:
            widest = max(encodings, key=lambda name: len(encodings[name].names))
            raise ValueError(
                f"The covariates give {n_terms:,} terms, and the limit is {_MOST_TERMS}. "
                f"Check {widest!r}: text gets an indicator for each value, so convert numbers with "
                "pandas.to_numeric, and pool rare values."
            )
        return cls(encodings)

    @cached_property
    def names(self) -> list[str]:
        """A name for each term."""
        names = ["intercept"]
        for encoding in self.encodings.values():
            for name in encoding.names:  # a user's column may be called "intercept" or "x missing"
                names.append(f"{name} ({len(names)})" if name in names else name)
        return names

    @cached_property
    def places(self) -> dict[Label, slice]:
        """The positions of each feature's terms."""
        edges = np.cumsum([1, *(len(each.names) for each in self.encodings.values())])
        return dict(zip(self.encodings, map(slice, edges, edges[1:]), strict=True))

    def encode(self, features: pd.DataFrame) -> FloatArray:
        """Return the terms of a table's rows. Those of a feature that it lacks are 0."""
        design = np.zeros((len(self.names), len(features)))
        design[0] = 1.0
        for name, column in features.items():
            design[self.places[name]] = self.encodings[name].encode(column.to_numpy())
        return design

    def to_own_units(self) -> FloatArray:
        """Return the term × term matrix that takes coefficients to the features' own units."""
        conversion = np.eye(len(self.names))
        for name, encoding in self.encodings.items():
            if isinstance(encoding, Number) and encoding.knots is None:
                term = self.places[name].start
                conversion[term, term] = 1 / encoding.deviation
                conversion[0, term] = -encoding.mean / encoding.deviation
        return conversion

    def to_state(self) -> list[dict[str, Any]]:
        """Return the values that a saved model holds."""
        return [
            {field: getattr(encoding, field) for field in encoding.__dataclass_fields__}
            for encoding in self.encodings.values()
        ]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> "Terms":
        """The inverse of `to_state`."""
        encodings = [Category(**each) if "levels" in each else Number(**each) for each in state]
        return cls({encoding.name: encoding for encoding in encodings})


def _knots_of(values: FloatArray, weight: FloatArray) -> FloatArray | None:
    """Return a curve's knots, or None if the values are too few for a curve."""
    codes, distinct = pd.factorize(values)
    weights = np.bincount(codes, weight)
    knots = np.unique(
        np.quantile(distinct, _KNOT_QUANTILES, weights=weights, method="inverted_cdf")
    )
    return knots if len(knots) >= _FEWEST_KNOTS else None
