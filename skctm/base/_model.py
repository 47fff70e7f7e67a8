"""What every model offers once it can give a transition matrix."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, IntArray, Seed, as_rng, check_amounts, check_number, warn
from skctm.base._curves import check_curve, curve_of, label_curve
from skctm.base._scoring import Scored
from skctm.base._simulation import starting_states
from skctm.base._summary import Summary, describe_data
from skctm.preprocessing import (
    TransitionCounts,
    as_frame,
    date_ticks,
    labelled,
    place,
    rating_codes,
    years_between,
)
from skctm.scale import RatingScale


class QuoteModel(BaseEstimator):  # type: ignore[misc]
    """Marks a model that is fitted to market quotes, and not to rating histories."""


class BaseTransitionModel(BaseEstimator):  # type: ignore[misc]
    """The methods that all of skctm's models share."""

    horizon: float
    scale_: RatingScale
    counts_: TransitionCounts
    _fits_pairs = False  # whether a panel is of no more use than its pairs

    def transition_matrix(self, t: float | None = None) -> pd.DataFrame:
        """Give the probability of each move over `t` years.

        Parameters
        ----------
        t : float, optional
            The horizon in years. By default the model's `horizon`.

        Returns
        -------
        DataFrame
            From × to, default last.
        """
        check_is_fitted(self)
        t = check_number("t", self.horizon if t is None else t, positive=False)
        return labelled(self._matrices(np.array([t]))[0], self.scale_)

    def default_curve(self, times: Any, kind: str = "cumulative") -> pd.DataFrame:
        """Give each rating's default probabilities over time.

        Parameters
        ----------
        times : float or array-like
            Horizons in years.
        kind : {"cumulative", "marginal", "conditional"}, default="cumulative"
            The probability of default by each time; between the time before and this one; or the
            same, given survival until the time before.

        Returns
        -------
        DataFrame
            Rating × time.
        """
        check_is_fitted(self)
        years = check_curve(self.scale_, times, kind)
        return label_curve(curve_of(self._matrices(years), kind), self.scale_, times)

    def predict_proba(self, X: Any) -> pd.DataFrame:
        """Give each row's probability of ending in each state.

        Parameters
        ----------
        X : DataFrame
            Needs `rating`. The horizon is a pair's own length, else the column `horizon`, else the
            model's `horizon`.

        Returns
        -------
        DataFrame
            A row for each row of `X`, on its index. Rows that are withdrawn or have no rating are
            NaN, with a warning.
        """
        check_is_fitted(self)
        frame = as_frame(X, ["rating"])
        (codes,), _ = rating_codes(frame, ["rating"], self.scale_)
        rated = (codes >= 0) & (codes < len(self.scale_))
        probabilities = np.full((len(frame), len(self.scale_)), np.nan)
        if not rated.all():
            warn(
                f"{place(frame, ~rated)}: the rating is withdrawn or missing, so the prediction is "
                "NaN. ratings_at(panel) gives only the issuers that are rated."
            )
        if rated.any():
            rows = frame if rated.all() else frame[rated]
            probabilities[rated] = self._predict(rows, codes[rated], self._horizons(rows))
        return pd.DataFrame(probabilities, frame.index, pd.Index(self.scale_.states, name="to"))

    def predict(self, X: Any) -> pd.Series:
        """Give each row's most probable rating. `X` is as in `predict_proba`."""
        table = self.predict_proba(X)
        best = table.columns[table.fillna(0.0).to_numpy().argmax(axis=1)]
        return pd.Series(best, table.index, name="rating").where(table.iloc[:, 0].notna())

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the mean log probability per pair, each probability floored at 1e-6.

        Parameters
        ----------
        X : DataFrame or TransitionCounts
            Pairs, or a panel, which is scored on the pairs that `make_transitions` gives.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row.

        Returns
        -------
        float
            Higher is better. Withdrawn pairs are left out.
        """
        check_is_fitted(self)
        return self._score_pairs(X, sample_weight).mean_log_probability

    def sample(self, start: Any, years: float, random_state: Seed = None) -> pd.DataFrame:
        """Simulate rating histories.

        Parameters
        ----------
        start : int, array-like or mapping
            The issuers that start in each rating.
        years : float
            How long to run.
        random_state : int or Generator, optional
            Makes the result repeatable.

        Returns
        -------
        DataFrame
            A simulated panel, dated in years, with a closing row for each survivor.
        """
        check_is_fitted(self)
        states, years = starting_states(start, self.scale_), check_number("years", years)
        return self._simulate(states, years, as_rng(random_state))

    def summary(self) -> Summary:
        """Report what was read and left out, what was fitted, and how well."""
        check_is_fitted(self)
        facts, tables = self._describe()
        counts = getattr(self, "counts_", None)
        data = {"Read": "no data"} if counts is None else describe_data(counts)
        return Summary(type(self).__name__, data | facts, tables)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        tags.input_tags.two_d_array = False
        return tags

    def _set_scale(self, scale: RatingScale) -> None:
        self.scale_ = scale
        self.states_ = list(scale.states)

    def _set_counts(self, counts: TransitionCounts) -> None:
        self._set_scale(counts.scale)
        self.counts_ = counts
        self.sampling_ = counts.sampling

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        if "next_date" in frame.columns:
            dates = as_frame(frame, ["date", "next_date"])
            (start, stop), times, dated = date_ticks(dates["date"], dates["next_date"])
            if (stop < start).any():
                raise ValueError(
                    f"{place(frame, stop < start)}: next_date is before date. Mend it."
                )
            return years_between(times, dated, start, stop)[0]
        if "horizon" in frame.columns:
            return check_amounts("The column 'horizon'", frame["horizon"])
        return np.full(len(frame), check_number("horizon", self.horizon))

    def _refit(self, counts: TransitionCounts) -> Self:
        """A copy, fitted on counts like its own."""
        raise NotImplementedError

    def _matrices(self, times: FloatArray) -> FloatArray:
        """The transition matrix for each horizon."""
        raise NotImplementedError

    def _predict(self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray) -> FloatArray:
        """The probabilities for each rated row."""
        raise NotImplementedError

    def _score_pairs(self, X: Any, sample_weight: Any) -> Scored:
        """Predict the pairs in `X` whose outcome is known."""
        raise NotImplementedError

    def _simulate(self, states: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        """Simulate a panel from each issuer's first state."""
        raise NotImplementedError

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """The summary's facts and tables about the fit."""
        raise NotImplementedError
