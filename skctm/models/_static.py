"""Models whose rates are the same at all times and for all issuers."""

from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._utils import FloatArray, IntArray, check_number
from skctm.base import BaseTransitionModel, Scored
from skctm.preprocessing import (
    TransitionCounts,
    count_transitions,
    is_pairs,
    known_pairs,
    matrix_counts,
)
from skctm.scale import ScaleLike


class StaticModel(BaseTransitionModel):
    """A model that fits from counts pooled over time."""

    scale: ScaleLike
    sampling: str
    end: Any

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit rating histories.

        Parameters
        ----------
        X : DataFrame or TransitionCounts
            A panel with `id`, `date` and `rating`; pairs; or counts.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row, which applies to the interval that starts at it.

        Returns
        -------
        self
        """
        self._check_parameters()
        return self._fit_counts(self._count(X, sample_weight))

    def fit_matrix(self, P: Any, *, horizon: float = 1.0, n_obs: Any = None) -> Self:
        """Fit a published table.

        Parameters
        ----------
        P : DataFrame or array-like
            Probabilities, percentages or counts, from × to. The default row may be left out. A
            column NR is shared out pro rata.
        horizon : float, default=1.0
            The years that the table covers.
        n_obs : int, array-like or Series, optional
            The issuers in each row, withdrawn ones included. Without it, rows of probabilities
            weigh the same.

        Returns
        -------
        self
        """
        self._check_parameters()
        return self._fit_counts(matrix_counts(P, self._scale_to_read(), horizon, n_obs))

    def _scale_to_read(self) -> ScaleLike:
        return self.scale

    def _count(self, X: Any, sample_weight: Any, **options: Any) -> TransitionCounts:
        settings = {"scale": self._scale_to_read(), "sampling": self.sampling, "end": self.end}
        return count_transitions(X, sample_weight=sample_weight, **(settings | options))

    def _refit(self, counts: TransitionCounts) -> Self:
        return cast(Self, clone(self)._fit_counts(counts))

    def _end_for_scoring(self, X: Any) -> Any:
        """`end` says how long a panel was watched; it must not hide the pairs that test a fit."""
        return None if is_pairs(X) or isinstance(X, TransitionCounts) else self.end

    def _check_parameters(self) -> None:
        check_number("horizon", self.horizon)

    def _fit_counts(self, counts: TransitionCounts) -> Self:
        raise NotImplementedError

    def _rows(self, states: IntArray, horizons: FloatArray) -> FloatArray:
        """Each state's row of the matrix for its own horizon."""
        distinct, which = np.unique(horizons, return_inverse=True)
        return np.asarray(self._matrices(distinct)[which, states])

    def _predict(self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray) -> FloatArray:
        return self._rows(states, horizons)

    def _score_pairs(self, X: Any, sample_weight: Any) -> Scored:
        options = {"scale": self.scale_, "end": self._end_for_scoring(X), "freq": "YE"}
        cells = known_pairs(self._count(X, sample_weight, **options))
        block = np.unique(cells.length, return_inverse=True)[1]
        return Scored(cells, self._rows(cells.origin, cells.length), block)
