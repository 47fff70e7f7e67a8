"""The base class of skctm's own estimators, which fit from counts and keep those counts."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd

from skctm._fitting import Optimum
from skctm._utils import FloatArray, Numbers, check_number
from skctm.base import Balance, BaseTransitionModel, Summary, is_part, parts_take_counts, reading_of
from skctm.models._messages import warn_if_unconverged
from skctm.models._readings import warn_of_doubts
from skctm.preprocessing import (
    Observations,
    PanelLike,
    TransitionCounts,
    count,
    observations_of,
    warn_of_cures_between_reviews,
    warn_of_leavers,
)
from skctm.scale import RatingScale

# The optimiser's outcome: each key in the saved state, and the attribute that it holds.
_SEARCH_ATTRIBUTES = {
    "log_likelihood": "log_likelihood_",
    "n_parameters": "n_parameters_",
    "n_iterations": "n_iter_",
    "converged": "converged_",
}


class CountedModel(BaseTransitionModel):
    """A model whose `fit` counts the data, and hands the counts to `fit_counts`."""

    def fit(self, X: PanelLike, y: object = None, sample_weight: Numbers | None = None) -> Self:
        """Fit rating histories.

        Parameters
        ----------
        X : DataFrame or TransitionCounts
            A panel with `id`, `date` and `rating`; pairs; or counts made with `count_options`.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row, which applies to the interval that starts at it.

        Returns
        -------
        self
        """
        self._check_parameters()
        data = self._count(X, sample_weight)
        if not parts_take_counts(self):
            # An estimator inside this one cannot be fitted from counts, so it needs the rows.
            data = replace(data, table=(X, sample_weight))
        return self.fit_counts(TransitionCounts(data))

    def fit_counts(self, counts: TransitionCounts) -> Self:
        """Fit counts as they are, without applying `scale`, `sampling` or `end` to them."""
        self._check_parameters()
        data = observations_of(counts)
        self._fit_observations(data)
        if not is_part():  # a fit that only serves another fit skips these checks
            warn_of_leavers(data, on_pairs=self._reads_only_pairs)
            if self._reads_only_pairs:
                warn_of_cures_between_reviews(data)
            self._check_fit()
        return self

    def summary(self) -> Summary:
        """Report what was read and left out, what was fitted, and observed beside fitted moves."""
        summary = super().summary()
        if hasattr(self, "counts_") and len(self._observations.known.weight):
            summary.tables["Observed and fitted"] = self._balance().table()
        return summary

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit."""
        state = {"scale": self.scale_, "counts": getattr(self, "counts_", None)}
        if hasattr(self, "converged_"):
            state["search"] = {
                key: getattr(self, attribute) for key, attribute in _SEARCH_ATTRIBUTES.items()
            }
        return state | self._stored()

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave."""
        self._set_scale(state["scale"])
        if state["counts"] is not None:
            self._set_data(observations_of(state["counts"]))
        for key, value in state.get("search", {}).items():
            setattr(self, _SEARCH_ATTRIBUTES[key], value)
        self._restore(state)
        return self

    @property
    def _observations(self) -> Observations:
        return observations_of(self.counts_)

    def _check_parameters(self) -> None:
        check_number("horizon", self.horizon)

    def _count(self, X: PanelLike, sample_weight: Numbers | None) -> Observations:
        """Count the data as this model reads it, and show any doubts about that reading."""
        data = count(X, reading_of(self), sample_weight)
        warn_of_doubts(self, X, sample_weight, data)
        return replace(data, doubts=())

    def _set_scale(self, scale: RatingScale) -> None:
        self.scale_ = scale
        self.states_ = list(scale.states)

    def _set_data(self, data: Observations) -> None:
        """Keep the counts, but not the table that they came from."""
        if data.table is not None:
            data = replace(data, table=None)
        self._set_scale(data.scale)
        self.counts_ = TransitionCounts(data)
        self.sampling_ = data.sampling
        self.scheme_ = data.scheme

    def _forget_data(self) -> None:
        """Drop the counts of an earlier fit, before one that has none."""
        for name in ("counts_", "sampling_", "scheme_"):
            self.__dict__.pop(name, None)

    def _set_optimum(self, optimum: Optimum) -> None:
        self.log_likelihood_ = optimum.value
        self.n_parameters_ = len(optimum.parameters)
        self.n_iter_ = optimum.n_iter
        self.converged_ = optimum.converged
        warn_if_unconverged(self, optimum)

    def _labelled_covariance(self, covariance: FloatArray) -> pd.DataFrame:
        """Label a covariance matrix's rows and columns by the entries of `parameter_table`."""
        table = self.parameter_table()
        names = table.index if table.ndim == 1 else pd.MultiIndex.from_product(table.axes)
        return pd.DataFrame(covariance, index=names, columns=names)

    def _balance(self) -> Balance:
        """Compare the observed moves with the moves that the fit expects."""
        return Balance.of_predictions(self, self._observations)

    def _check_fit(self) -> None:
        """Warn if the fit misses its own data."""

    def _fit_observations(self, data: Observations) -> None:
        """Estimate the model, and set its fitted attributes."""
        raise NotImplementedError

    def _stored(self) -> dict[str, Any]:
        """Return the entries that this kind of model adds to the saved state."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        """Set the fitted attributes from what `_stored` gave."""
        raise NotImplementedError
