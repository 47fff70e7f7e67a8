"""Distances between transition matrices, and scikit-learn scorers built on them.

The scorers work on *pairs*: an issuer's rating at one date, with its outcome at a later date.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import entr, rel_entr
from sklearn.utils.metadata_routing import MetadataRequest

from skctm._utils import FloatArray, IntArray, MatrixLike, Model, Numbers, check_amounts, listing
from skctm.base import PROBABILITY_FLOOR, Scored, score_pairs, unwrap
from skctm.matrix import as_numbers, refuse_cells
from skctm.preprocessing import PanelLike

__all__ = [
    "chi_squared_distance",
    "kl_divergence",
    "kl_scorer",
    "l1_distance",
    "l1_scorer",
    "make_matrix_scorer",
]

# A larger value must be a percentage or a count. Probabilities a little over 1 still pass.
_LARGEST_PROBABILITY = 1.5


def kl_divergence(P: MatrixLike, Q: MatrixLike, weights: Numbers | None = None) -> float:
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
    rows = _matched_rows(P, Q, weights)
    for name, values in (("P", rows.observed), ("Q", rows.predicted)):
        refuse_cells(values, values < 0, name, "is negative, so it has no logarithm")
    return _weighted_total(rel_entr(rows.observed, rows.predicted), rows.weights)


def l1_distance(P: MatrixLike, Q: MatrixLike, weights: Numbers | None = None) -> float:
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
    rows = _matched_rows(P, Q, weights)
    by_row = np.abs(rows.observed - rows.predicted).sum(axis=1)
    return float(rows.weights @ by_row)


def chi_squared_distance(P: MatrixLike, Q: MatrixLike, weights: Numbers | None = None) -> float:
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
    rows = _matched_rows(P, Q, weights)
    refuse_cells(Q, rows.predicted < 0, "Q", "is negative. Give probabilities")
    squares = (rows.observed - rows.predicted) ** 2
    where_q_is_0 = np.where(rows.observed == 0, 0.0, np.inf)
    terms = np.divide(squares, rows.predicted, out=where_q_is_0, where=rows.predicted > 0)
    return _weighted_total(terms, rows.weights)


def _weighted_total(terms: FloatArray, weights: FloatArray) -> float:
    """Return Σ weight × row sum. A row of weight 0 adds nothing, even if it is infinite."""
    has_weight = weights > 0
    return float(weights[has_weight] @ terms[has_weight].sum(axis=1))


class _Rows(NamedTuple):
    """Observed and predicted rows of probabilities, and the weight of each."""

    observed: FloatArray
    predicted: FloatArray
    weights: FloatArray


def _matched_rows(P: MatrixLike, Q: MatrixLike, weights: Numbers | None) -> _Rows:
    """Check a distance's arguments, and return them as arrays in the order of `P`."""
    if isinstance(P, pd.DataFrame) and isinstance(Q, pd.DataFrame):
        P, Q = _aligned(P, Q)
    observed = as_numbers(P, "P")
    predicted = as_numbers(Q, "Q")
    if observed.shape != predicted.shape:
        raise ValueError(f"P has shape {observed.shape} and Q {predicted.shape}; they must match.")
    for name, values in (("P", observed), ("Q", predicted)):
        if values.max() > _LARGEST_PROBABILITY:
            raise ValueError(
                f"{name} holds {values.max():.6g}, so it is not probabilities. "
                "adjust_withdrawn turns percentages and counts into them."
            )

    if weights is None:
        return _Rows(observed, predicted, np.ones(len(observed)))
    if isinstance(weights, pd.Series) and isinstance(P, pd.DataFrame):
        weights = _weights_by_label(weights, P)
    factors = check_amounts("weights", weights)
    if len(factors) != len(observed):
        raise ValueError(f"weights has {len(factors)} values for {len(observed)} rows of P.")
    return _Rows(observed, predicted, factors)


def _aligned(P: pd.DataFrame, Q: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `P` and `Q`, with `Q` in the order of `P`. Raise if their states differ."""
    # Either table may leave out the default row, which adds nothing to a distance.
    default = P.columns[-1]
    if (default in P.index) != (default in Q.index):
        P = P.drop(index=default, errors="ignore")
        Q = Q.drop(index=default, errors="ignore")
    for labels_of_p, labels_of_q in zip(P.axes, Q.axes, strict=True):
        unshared = set(labels_of_p) ^ set(labels_of_q)
        if unshared:
            raise ValueError(
                "P and Q must have the same states, but only one has "
                f"{listing(sorted(map(str, unshared)))}. adjust_withdrawn removes an NR column, "
                "and coarsen changes the scale."
            )
    return P, Q.loc[P.index, P.columns]


def _weights_by_label(weights: pd.Series, P: pd.DataFrame) -> list[float]:
    """Return the weight of each row of `P`. If missing, it is 0 for default and else NaN."""
    if_missing = {P.columns[-1]: 0.0}
    return [weights.get(label, if_missing.get(label, np.nan)) for label in P.index]


def _grouped_rows(scored: Scored, *keys: FloatArray | IntArray) -> _Rows:
    """Pool the pairs that agree in all `keys`, each of which has a value for every pair.

    Return the observed shares and the mean predictions, both as group × state, and each group's
    share of the total weight.
    """
    cells = scored.cells
    _, group = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    group = group.ravel()
    shape = (group.max() + 1, scored.probabilities.shape[1])
    observed = np.zeros(shape)
    predicted = np.zeros(shape)
    np.add.at(observed, (group, cells.target), cells.weight)
    np.add.at(predicted, group, cells.weight[:, None] * scored.probabilities)
    totals = observed.sum(axis=1, keepdims=True)
    return _Rows(observed / totals, predicted / totals, weights=totals[:, 0] / totals.sum())


def mean_distance(scored: Scored, metric: Callable[..., float]) -> float:
    """Return the weighted mean distance between the pairs' observed and predicted rows.

    The pairs are pooled into a row for each interval length and starting rating. Each row is
    weighted by its share of the pairs.
    """
    cells = scored.cells
    rows = _grouped_rows(scored, cells.length, cells.origin)
    if metric is kl_divergence:
        # KL is a cross-entropy less the observed rows' entropy. The cross-entropy is taken date by
        # date, so that a model gets credit for following the cycle. The entropy is pooled over
        # dates, and is the same for every model.
        dated = _grouped_rows(scored, cells.period, cells.length, cells.origin)
        log_predicted = np.log(dated.predicted.clip(PROBABILITY_FLOOR))
        cross_entropy = -dated.weights @ (dated.observed * log_predicted).sum(axis=1)
        entropy = rows.weights @ entr(rows.observed).sum(axis=1)
        return float(cross_entropy - entropy)
    predicted = rows.predicted
    if metric is chi_squared_distance:
        predicted = predicted.clip(PROBABILITY_FLOOR)
    return float(metric(rows.observed, predicted, weights=rows.weights))


class _MatrixScorer:
    """A scorer that scikit-learn can call, pickle, and route weights to."""

    def __init__(self, metric: Callable[..., float]) -> None:
        self._metric = metric
        self._weight_request: bool | str | None = None

    def __call__(
        self,
        estimator: Model,
        X: PanelLike,
        y: object = None,
        sample_weight: Numbers | None = None,
    ) -> float:
        model, model_input = unwrap(estimator, X)
        scored = score_pairs(model, model_input, sample_weight)
        return -mean_distance(scored, self._metric)

    def __repr__(self) -> str:
        name = getattr(self._metric, "__name__", self._metric)
        return f"make_matrix_scorer({name})"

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
        """Tell scikit-learn that this scorer takes `sample_weight`.

        A search with several scorers calls this on each when metadata routing is off.
        """
        return True


def make_matrix_scorer(metric: Callable[..., float]) -> _MatrixScorer:
    """Turn a distance between matrices into a scorer, for which higher is better.

    The test pairs give an observed row for each rating and interval length, whatever the model.
    Each row is set against the mean prediction for its pairs, and is weighted by its share of all
    pairs. `kl_scorer` and `l1_scorer` are this function applied to `kl_divergence` and
    `l1_distance`. KL and `chi_squared_distance` floor the model's probabilities at 1e-6.

    KL compares each date's pairs with the mean prediction for that date. So without covariates the
    scorer gives the model's `score` less the score of the observed rows pooled over all dates. A
    model of the cycle may beat those pooled rows, and then scores above 0.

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
