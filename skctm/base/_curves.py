"""What follows from a matrix for each horizon, whatever the model was fitted to."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Label,
    NotApplicableError,
    check_amounts,
    check_choice,
    check_number,
    warn,
)
from skctm.base._chain import Curves
from skctm.base._declaration import DeclaringModel, Question, every_state
from skctm.base._overrides import lacking
from skctm.base._released import AVERAGE, by_rows
from skctm.preprocessing import as_frame, as_ratings, cite_rows, rating_codes, without_step_names
from skctm.scale import RatingScale, States, labelled

CURVE_KINDS = ("cumulative", "marginal", "conditional")


class MatrixModel(DeclaringModel):
    """A model that gives transition matrices and default curves."""

    def transition_matrices(self, times: Any) -> FloatArray:
        """Give an average issuer's matrix for each horizon. A model of your own must write this.

        Parameters
        ----------
        times : array-like
            Horizons in years, of 0 or more, in any order.

        Returns
        -------
        ndarray
            Time × from × to, with the states in the order of ``scale_.states``.
        """
        if not hasattr(self, "scale_"):
            check_is_fitted(self, "scale_")
        years = check_amounts("times", times)
        return self._chain(every_state(self, years)).on_grid(years)

    def transition_matrix(
        self, t: float | None = None, *, X: Any = None, scenario: Any = None
    ) -> pd.DataFrame:
        """Give the probability of each move over `t` years.

        Parameters
        ----------
        t : float, optional
            The horizon in years. By default the model's `horizon`.
        X : DataFrame, Series or dict, optional
            One issuer's covariates. By default the matrix is that of an average issuer.
        scenario : DataFrame or dict, optional
            Future values of the series in `scenario_names`.

        Returns
        -------
        DataFrame
            From × to, default last.
        """
        check_is_fitted(self)
        t = check_number("t", self.horizon if t is None else t, positive=False)
        curves = by_rows(self, in_each_state(self, t, X, scenario))
        return labelled(curves.on_grid(np.array([t]))[0], self.scale_)

    def default_curve(
        self, times: Any, kind: str = "cumulative", *, X: Any = None, scenario: Any = None
    ) -> pd.DataFrame:
        """Give each rating's default probabilities over time.

        Parameters
        ----------
        times : float or array-like
            Horizons in years.
        kind : {"cumulative", "marginal", "conditional"}, default="cumulative"
            The probability of default by each time; between the time before and this one; or the
            same, given neither default nor an exit until the time before. With cures, each is
            about the first default.
        X : DataFrame, optional
            A portfolio, with `rating` and any covariates, as in `predict_proba`.
        scenario : DataFrame or dict, optional
            Future values of the series in `scenario_names`.

        Returns
        -------
        DataFrame
            Rating × time, or a row for each row of `X`. Exits that were found among a table's
            labels have rows too, of 0.
        """
        check_is_fitted(self)
        check_choice("kind", kind, CURVE_KINDS)
        years = check_amounts("times", times)
        if self.scale_.default is None:
            raise NotApplicableError(
                "This scale has no default state. Pass scale=RatingScale(..., default=...)."
            )
        if kind != "cumulative" and (np.diff(years) <= 0).any():
            raise ValueError(
                f"times must increase for a {kind} curve. Sort them, and drop repeats."
            )

        def curve_of(curves: Curves) -> FloatArray:
            return _curve_of(curves.first_defaults().on_grid(years), self._state_space, kind)

        table = self._by_times(curve_of, times, X, scenario)
        if X is None and (exits := self._exits_in_curves):
            return table.reindex([*self.scale_.ratings, *exits], fill_value=0.0)
        return table

    def parameter_table(self) -> pd.Series | pd.DataFrame:
        """Give the fitted parameters, with their names. A model need not have this."""
        raise lacking(self, "parameter_table()", "it has no parameters to report")

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit. A model need not have this.

        Returns
        -------
        dict
            Numbers, text, lists, dicts, arrays, pandas tables, scales, counts and fitted models.
        """
        raise lacking(self, "get_state() and set_state(state)", "it cannot be saved")

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave, and return the model."""
        raise lacking(self, "set_state(state)", "it cannot be loaded")

    @property
    def _exits_in_curves(self) -> tuple[Label, ...]:
        return ()

    def _by_times(
        self, values_of: Callable[[Curves], FloatArray], times: Any, X: Any, scenario: Any
    ) -> pd.DataFrame:
        """Row × time, for a portfolio or else for the average issuer of each rating."""
        years = check_amounts("times", times)
        reach = years.max(initial=0.0)
        if X is None:
            question = Question(np.arange(self._state_space.n_ratings), reach, None, scenario)
            return label_curve(values_of(by_rows(self, question)), self.scale_, times)
        frame, codes, rated = self._rated_rows(X)
        values = np.full((len(frame), len(years)), np.nan)
        if rated.any():
            values[rated] = values_of(by_rows(self, about(frame[rated], codes, reach, scenario)))
        return pd.DataFrame(values, frame.index, pd.Index(np.atleast_1d(times), name="years"))

    def _rated_rows(self, X: Any) -> tuple[pd.DataFrame, IntArray, BoolArray]:
        """A table; the states of its rows that are in one; and which those are."""
        frame = as_frame(without_step_names(X), ["rating"])
        codes = rating_codes(frame, ["rating"], self.scale_)[0][0]
        rated = (codes >= 0) & self._state_space.is_state(codes)
        if not rated.all():
            warn(
                f"{cite_rows(frame, ~rated)}: the rating is withdrawn or missing, so the prediction is "
                "NaN. ratings_at(panel) gives only the issuers that are rated."
            )
        return frame, codes[rated].astype(np.int64), rated


def about(
    rows: pd.DataFrame, codes: IntArray, years: FloatArray | float, scenario: Any
) -> Question:
    """The question about a caller's rows, which may be handed on as standing for the average."""
    return Question(codes, years, None if AVERAGE in rows.columns else rows, scenario)


def in_each_state(model: MatrixModel, years: float, X: Any, scenario: Any) -> Question:
    """The question about one issuer, or the average one, starting in each state in turn."""
    question = every_state(model, years)._replace(scenario=scenario)
    if X is None:
        return question
    rows = one_row(X).iloc[0 * question.codes].reset_index(drop=True)
    return question._replace(table=rows.assign(rating=as_ratings(question.codes, model.scale_)))


def one_row(X: Any) -> pd.DataFrame:
    """One issuer's covariates as a table."""
    frame = pd.DataFrame([dict(X)]) if isinstance(X, Mapping | pd.Series) else as_frame(X, [])
    if len(frame) != 1:
        raise ValueError(
            f"X must describe one issuer here, not {len(frame):,}. For a portfolio, use "
            "predict_proba or default_curve."
        )
    return without_step_names(frame).drop(columns=["next_date", "horizon"], errors="ignore")


def _curve_of(rows: FloatArray, states: States, kind: str) -> FloatArray:
    """Default probabilities (row × time) from each row's probabilities at each time."""
    # Survival is summed apart, to keep its digits.
    defaulted, alive = rows[:, :, states.default].T, rows[:, :, : states.default].sum(axis=2).T
    if kind == "cumulative":
        return defaulted
    # Difference whichever side is small, so that no digits are lost.
    gained, lost = np.diff(defaulted, prepend=0.0), -np.diff(alive, prepend=1.0)
    marginal = np.where(defaulted < 0.5, gained, lost).clip(0.0)
    if kind == "marginal":
        return marginal
    rated = rows[:, :, states.ratings].sum(axis=2).T
    before = np.insert(rated, 0, 1.0, axis=1)[:, :-1]
    hazard = np.divide(marginal, before, out=np.ones_like(before), where=before > 0)
    return np.asarray(hazard.clip(max=1.0))


def label_curve(values: FloatArray, scale: RatingScale, times: Any) -> pd.DataFrame:
    """Put ratings and times on a curve."""
    columns = pd.Index(np.atleast_1d(times), name="years")
    return pd.DataFrame(values, pd.Index(scale.ratings, name="rating"), columns)
