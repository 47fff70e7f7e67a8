"""What the models that scale a TDST generator's upgrades and downgrades share."""

from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, IntArray, check_number
from skctm.base import BaseTransitionModel, Scored
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import (
    PAIRS,
    Cells,
    TransitionCounts,
    as_frame,
    is_pairs,
    read_pairs,
    require_pairs,
    snapshot_lengths,
    weighted_transitions,
)
from skctm.scale import RatingScale, ScaleLike

DIRECTIONS = ["up", "down"]


class ScaledTDST(BaseTransitionModel):
    """A model with the generator X⁺G⁺ + X⁻G⁻, where G is that of a TDST base."""

    estimator: Any
    estimator_: TDSTEstimator

    @property
    def _frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    def _base(self) -> tuple[TDSTEstimator, ScaleLike]:
        """A new base to fit or, if it is frozen, the fitted one; and the scale to read data on."""
        check_number("horizon", self.horizon)
        base = self.estimator.estimator if self._frozen else self.estimator
        base = TDSTEstimator() if base is None else base
        if not isinstance(base, TDSTEstimator):
            raise ValueError(
                f"estimator must be a TDSTEstimator, or a fitted one in a FrozenEstimator, "
                f"not a {type(base).__name__}."
            )
        if self._frozen:
            check_is_fitted(base)
            return base, base.scale_
        base._check_parameters()
        return clone(base), base.scale

    def _read(
        self, X: Any, sample_weight: Any, **options: Any
    ) -> tuple[TDSTEstimator, TransitionCounts]:
        """The base, and the data counted as it would count it."""
        base, scale = self._base()
        if self._frozen:  # its `end` belongs to the data that it was fitted on
            options["end"] = None
        return base, base._count(X, sample_weight, scale=scale, **options)

    def _refit(self, counts: TransitionCounts) -> Self:
        model = clone(self)
        if not self._frozen:  # the counts stop at `end` already
            model.set_params(estimator__end=None)
        return cast(Self, model.fit(counts))

    def set_params(self, **params: Any) -> Any:
        """Set parameters. Those of the form `estimator__name` also reach the default estimator."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = TDSTEstimator()
        return super().set_params(**params)

    def _score_pairs(self, X: Any, sample_weight: Any) -> Scored:
        base = self.estimator_
        pairs, weight = as_pairs(
            X, sample_weight, self.scale_, base.sampling, base._end_for_scoring(X)
        )
        cells, rows = known_rows(pairs, weight, self.scale_)
        rows = pairs.iloc[rows]
        probabilities = self._predict(rows, cells.origin, cells.length)
        return Scored(cells, probabilities, self._blocks(cells))

    def _describe_base(self) -> str:
        return f"TDST with beta {self.estimator_.beta_:.6g}, gamma {self.estimator_.gamma_:.6g}"

    def _blocks(self, cells: Cells) -> IntArray:
        """Number the test pairs that are compared as one matrix."""
        return np.unique(cells.length, return_inverse=True)[1]


def as_pairs(
    X: Any, sample_weight: Any, scale: ScaleLike, sampling: str, end: Any
) -> tuple[pd.DataFrame, Any]:
    """Any input as a table of pairs, with their weights."""
    if isinstance(X, TransitionCounts):
        if sample_weight is not None:
            raise ValueError("sample_weight cannot apply to counts. Pass it to count_transitions.")
        return X._as_pairs()
    if is_pairs(X):
        return as_frame(X, PAIRS), sample_weight
    return weighted_transitions(X, sample_weight, "YE", scale, sampling, end)[:2]


def known_rows(pairs: pd.DataFrame, weight: Any, scale: RatingScale) -> tuple[Cells, IntArray]:
    """A cell for each pair with a known outcome, whose `period` numbers its start; and its row."""
    if not len(pairs):
        require_pairs(Cells(*np.zeros((6, 0))))
    read = read_pairs(pairs, scale, None, weight)
    links = read.rows
    weights: FloatArray = np.ones(len(links.row)) if read.weight is None else read.weight[links.row]
    lengths = snapshot_lengths(read, links.start, links.stop)[0]
    cells = Cells(links.origin, links.target, lengths, links.start, 0 * links.row, weights)
    known = (links.target < len(scale)) & (weights > 0)
    return require_pairs(cells.take(known)), links.row[known]
