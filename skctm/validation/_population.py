"""How far a population has moved from the one that a model was built on."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, FloatArray, check_amounts

Population: TypeAlias = ByLabel | pd.DataFrame

_MOST_CLASSES = 50  # so few numbers are counts by class. A sample that small would show nothing
_MOST_VALUES = 20  # a number with more is cut into bands
_N_BANDS = 10  # as is customary
_LEAST_SHARE = 1e-4  # stands for an empty class among shares, which has no logarithm


def population_stability(expected: Population, actual: Population) -> float | pd.Series:
    """Give the population stability index, Σ (a - e) ln(a / e), over the shares of some classes.

    By custom, below 0.1 is stable, and above 0.25 is a real shift. A class that is empty on one
    side counts there as half a member.

    Parameters
    ----------
    expected, actual : array-like, dict, Series or DataFrame
        The two populations. A dict, or up to 50 numbers, holds the count or share of each class.
        Anything else holds each member's rating or covariate, and a table has a column for each.
        Numbers with over 20 values are cut at the deciles of `expected`. Missing values are a
        class.

    Returns
    -------
    float or Series
        For tables, the index of each column that both have.

    Examples
    --------
    >>> round(population_stability({"A": 50, "B": 30, "C": 20}, {"A": 40, "B": 35, "C": 25}), 4)
    0.0412
    >>> round(population_stability(["A"] * 50 + ["B"] * 50, ["A"] * 40 + ["B"] * 60), 4)
    0.0405
    """
    if isinstance(expected, pd.DataFrame) and isinstance(actual, pd.DataFrame):
        names = expected.columns.intersection(actual.columns)
        if not len(names):
            raise ValueError("expected and actual have no column in common. Name them alike.")
        indices = [index_of_members(expected[name], actual[name]) for name in names]
        return pd.Series(indices, names, name="population_stability")
    if isinstance(expected, pd.DataFrame) or isinstance(actual, pd.DataFrame):
        raise ValueError("expected and actual must both be tables, or neither.")

    first = pd.Series(expected)
    second = pd.Series(actual)
    if not (_are_counts(expected, first) and _are_counts(actual, second)):
        return index_of_members(first, second)
    is_labelled = isinstance(expected, Mapping | pd.Series) and isinstance(
        actual, Mapping | pd.Series
    )
    if is_labelled:
        first, second = first.align(second, fill_value=0)
    if len(first) != len(second) or (is_labelled and not (first * second).any()):
        raise ValueError(
            "expected and actual are read as counts by class, and their classes differ. Label them "
            "alike. For members' own values, pass two DataFrames."
        )
    return _index(check_amounts("expected", first), check_amounts("actual", second))


def index_of_members(
    expected: pd.Series,
    actual: pd.Series,
    expected_weight: FloatArray | None = None,
    actual_weight: FloatArray | None = None,
) -> float:
    """Return the index of two samples, whose members may have weights."""
    are_numbers = expected.dtype.kind in "iuf" and actual.dtype.kind in "iuf"
    if are_numbers and expected.nunique() > _MOST_VALUES:
        known = expected.notna().to_numpy()
        deciles = np.quantile(
            expected[known].to_numpy(float),
            np.arange(1, _N_BANDS) / _N_BANDS,
            method="inverted_cdf",
            weights=None if expected_weight is None else expected_weight[known],
        )
        edges = np.unique([-np.inf, *deciles, np.inf])
        expected = pd.cut(expected, edges, labels=False)
        actual = pd.cut(actual, edges, labels=False)

    both = pd.concat([expected.astype(object), actual.astype(object)])
    classes, values = pd.factorize(both, use_na_sentinel=False)
    first = np.bincount(classes[: len(expected)], expected_weight, len(values))
    second = np.bincount(classes[len(expected) :], actual_weight, len(values))
    return _index(first.astype(float), second.astype(float))


def _are_counts(given: object, values: pd.Series) -> bool:
    return isinstance(given, Mapping) or (
        values.dtype.kind in "iuf" and len(values) <= _MOST_CLASSES
    )


def _index(expected: FloatArray, actual: FloatArray) -> float:
    if not (expected.any() and actual.any()):
        raise ValueError("A population is empty. Check any filter on the data.")
    is_seen = expected + actual > 0
    first = _shares(expected[is_seen])
    second = _shares(actual[is_seen])
    return float((second - first) @ np.log(second / first))


def _shares(amounts: FloatArray) -> FloatArray:
    are_counts = (amounts % 1 == 0).all() and amounts.sum() > 1
    empty = 0.5 / amounts.sum() if are_counts else _LEAST_SHARE
    return np.where(amounts > 0, amounts / amounts.sum(), empty)
