"""Distances between transition matrices, and scikit-learn scorers built on them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import entr, rel_entr
from sklearn.utils.metadata_routing import MetadataRequest

from skctm._utils import FloatArray, IntArray, check_amounts, listing
from skctm.base import PROBABILITY_FLOOR, Scored, score_pairs, unwrap
from skctm.matrix import as_numbers, refuse_cells

__all__ = [
    "chi_squared_distance",
    "kl_divergence",
    "kl_scorer",
    "l1_distance",
    "l1_scorer",
    "make_matrix_scorer",
]


def kl_divergence(P: Any, Q: Any, weights: Any = None) -> float:
    """Compute Σ p ln(p / q) over all entries (Martin 2021, equation 5).

    Parameters
    ----------
    P, Q : array-like or DataFrame
        The observed probabilities and the model's. DataFrames are matched by label.
    weights : array-like or Series, optional
        A factor for each row of `P`. By default 1.

    Returns
    -------
    float
        Infinite where `Q` is 0 and `P` is not.

    Examples
    --------
    >>> round(kl_divergence([[0.9, 0.1]], [[0.8, 0.2]]), 5)
    0.03669
    """
    observed, predicted, factors = _matched(P, Q, weights)
    for name, values in (("P", observed), ("Q", predicted)):
        refuse_cells(values, values < 0, name, "is negative, so it has no logarithm")
    counted = factors > 0
    return float(factors[counted] @ rel_entr(observed, predicted)[counted].sum(axis=1))


def l1_distance(P: Any, Q: Any, weights: Any = None) -> float:
    """Compute Σ abs(p - q) over all entries, as Israel, Rosenthal and Wei (2001) do.

    Parameters
    ----------
    P, Q : array-like or DataFrame
        Two matrices of probabilities. DataFrames are matched by label.
    weights : array-like or Series, optional
        A factor for each row of `P`. By default 1.

    Returns
    -------
    float

    Examples
    --------
    >>> l1_distance([[0.75, 0.25]], [[0.5, 0.5]])
    0.5
    """
    observed, predicted, factors = _matched(P, Q, weights)
    return float(factors @ np.abs(observed - predicted).sum(axis=1))


def chi_squared_distance(P: Any, Q: Any, weights: Any = None) -> float:
    """Compute Σ (p - q)² / q over all entries (Martin 2021, footnote 7).

    Near p = q it is twice `kl_divergence`.

    Parameters
    ----------
    P, Q, weights
        As in `kl_divergence`.

    Returns
    -------
    float
        Infinite where `Q` is 0 and `P` is not.

    Examples
    --------
    >>> round(chi_squared_distance([[0.9, 0.1]], [[0.8, 0.2]]), 5)
    0.0625
    """
    observed, predicted, factors = _matched(P, Q, weights)
    refuse_cells(Q, predicted < 0, "Q", "is negative. Give probabilities")
    certain = np.where(observed == 0, 0.0, np.inf)
    terms = np.divide((observed - predicted) ** 2, predicted, out=certain, where=predicted > 0)
    return float(factors[factors > 0] @ terms[factors > 0].sum(axis=1))


def _matched(P: Any, Q: Any, weights: Any) -> tuple[FloatArray, FloatArray, FloatArray]:
    if isinstance(P, pd.DataFrame) and isinstance(Q, pd.DataFrame):
        # Either table may leave out the default row, which adds nothing to a distance.
        last = P.columns[-1]
        if (last in P.index) != (last in Q.index):
            P, Q = (table.drop(index=last, errors="ignore") for table in (P, Q))
        for ours, theirs in zip(P.axes, Q.axes, strict=True):
            if odd := set(ours) ^ set(theirs):
                raise ValueError(
                    f"P and Q must have the same states, but only one has "
                    f"{listing(sorted(map(str, odd)))}. adjust_withdrawn removes an NR column, and "
                    "coarsen changes the scale."
                )
        Q = Q.loc[P.index, P.columns]
    observed, predicted = as_numbers(P, "P"), as_numbers(Q, "Q")
    if observed.shape != predicted.shape:
        raise ValueError(f"P has shape {observed.shape} and Q {predicted.shape}; they must match.")
    for name, values in (("P", observed), ("Q", predicted)):
        if values.max() > 1.5:
            raise ValueError(
                f"{name} holds {values.max():.6g}, so it is not probabilities. "
                "adjust_withdrawn turns percentages and counts into them."
            )
    if weights is None:
        return observed, predicted, np.ones(len(observed))
    if isinstance(weights, pd.Series) and isinstance(P, pd.DataFrame):
        absent = {P.columns[-1]: 0.0} if P.columns[-1] not in weights.index else {}
        weights = [absent.get(label, weights.get(label, np.nan)) for label in P.index]
    factors = check_amounts("weights", weights)
    if len(factors) != len(observed):
        raise ValueError(f"weights has {len(factors)} values for {len(observed)} rows of P.")
    return observed, predicted, factors


class _Rows(NamedTuple):
    """Groups of test pairs: their observed shares, their mean prediction, and their own share."""

    observed: FloatArray
    predicted: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, scored: Scored, *keys: FloatArray | IntArray) -> "_Rows":
        cells = scored.cells
        row = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        observed, predicted = np.zeros((2, row.max() + 1, scored.probabilities.shape[1]))
        np.add.at(observed, (row, cells.target), cells.weight)
        np.add.at(predicted, row, cells.weight[:, None] * scored.probabilities)
        totals = observed.sum(axis=1, keepdims=True)
        return cls(observed / totals, predicted / totals, totals[:, 0] / totals.sum())


def mean_distance(scored: Scored, metric: Callable[..., float]) -> float:
    """Apply a metric to the observed and predicted rows, one for each length and rating."""
    cells = scored.cells
    observed, predicted, weights = _Rows.of(scored, cells.length, cells.origin)
    if metric is kl_divergence:
        # KL is a cross-entropy less the observed rows' entropy. The first is taken date by date,
        # so that following the cycle earns its due, and the second is the same for every model.
        dated = _Rows.of(scored, cells.period, cells.length, cells.origin)
        logs = np.log(dated.predicted.clip(PROBABILITY_FLOOR))
        cross_entropy = -dated.weights @ (dated.observed * logs).sum(axis=1)
        return float(cross_entropy - weights @ entr(observed).sum(axis=1))
    if metric is chi_squared_distance:
        predicted = predicted.clip(PROBABILITY_FLOOR)
    return float(metric(observed, predicted, weights=weights))


class _MatrixScorer:
    """A scorer that scikit-learn can call, pickle, and route weights to."""

    def __init__(self, metric: Callable[..., float]) -> None:
        self._metric = metric
        self._weight_request: bool | str | None = None

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        model, X = unwrap(estimator, X)
        return -mean_distance(score_pairs(model, X, sample_weight), self._metric)

    def __repr__(self) -> str:
        return f"make_matrix_scorer({getattr(self._metric, '__name__', self._metric)})"

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes `sample_weight` to this scorer, and return it."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn what this scorer asks for."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of each of several scorers when metadata routing is off."""
        return True


def make_matrix_scorer(metric: Callable[..., float]) -> _MatrixScorer:
    """Turn a distance between matrices into a scorer, for which higher is better.

    The test pairs give an observed row for each rating and interval length, whatever the model.
    Each is set against the mean prediction for its pairs, and weighs its share of them. `kl_scorer`
    and `l1_scorer` are this function applied to `kl_divergence` and `l1_distance`. KL and
    `chi_squared_distance` floor the model's probabilities at 1e-6.

    KL holds each date's pairs to their own mean prediction. So without covariates it is the model's
    `score` less that of the observed rows, which a model of the cycle may beat, and score over 0.

    Parameters
    ----------
    metric : callable
        ``metric(P, Q, weights=...)``, given those rows as arrays.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, sample_weight=None)``: the negated distance. The estimator
        may be a model, a pipeline or a fitted search.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> from skctm.datasets import make_panel
    >>> panel = make_panel(2000, random_state=0)
    >>> worst_cell = make_matrix_scorer(lambda P, Q, weights: abs(P - Q).max())
    >>> abs(worst_cell(CohortEstimator().fit(panel), panel)) < 1e-12
    True
    """
    if not callable(metric):
        raise ValueError(f"metric must be a function such as kl_divergence, not {metric!r}.")
    return _MatrixScorer(metric)


kl_scorer = make_matrix_scorer(kl_divergence)
l1_scorer = make_matrix_scorer(l1_distance)
