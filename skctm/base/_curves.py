"""What follows from a matrix for each horizon, whatever the model was fitted to."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Label,
    TakesTables,
    check_amounts,
    check_choice,
    check_number,
    warn,
)
from skctm.preprocessing import as_frame, as_ratings, place, rating_codes, without_step_names
from skctm.scale import RatingScale, States, labelled, states_of

CURVE_KINDS = ("cumulative", "marginal", "conditional")

ROUNDING = 1e-6
# The column that marks rows as standing for the average issuer of their rating.
AVERAGE = "skctm_average"


class MatrixModel(TakesTables, BaseEstimator):  # type: ignore[misc]
    """A model that gives transition matrices, from rating histories or from market quotes."""

    horizon: float = 1.0
    scale_: RatingScale

    def transition_matrices(self, times: Any) -> FloatArray:
        """Give the transition matrix for each horizon. Every model must write this.

        Parameters
        ----------
        times : array-like
            Horizons in years, of 0 or more, in any order.

        Returns
        -------
        ndarray
            Time × from × to, with the states in the order of ``scale_.states``.
        """
        raise NotImplementedError(f"{type(self).__name__} must write transition_matrices(times).")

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
        if X is None and scenario is None:
            return labelled(self._valid_matrices(np.array([t]))[0], self.scale_)
        rows = self._in_each_state(one_row(X), self._state_space.n)
        return labelled(self._row_curves(rows, np.array([t]), scenario, False)[0], self.scale_)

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
            raise ValueError(
                "This scale has no default state. Pass scale=RatingScale(..., default=...)."
            )
        if kind != "cumulative" and (np.diff(years) <= 0).any():
            raise ValueError(
                f"times must increase for a {kind} curve. Sort them, and drop repeats."
            )
        space = self._state_space
        if X is not None:
            frame, rated = self._rated_rows(X)
            values = np.full((len(frame), len(years)), np.nan)
            if rated.any() and len(years):
                rows = self._row_curves(frame[rated], years, scenario, True)
                values[rated] = _curve_of(rows, space, kind)
            return pd.DataFrame(values, frame.index, pd.Index(np.atleast_1d(times), name="years"))
        if scenario is None:
            rows = self._default_matrices(years)[:, space.ratings]
        else:
            rows = self._row_curves(
                self._in_each_state(None, space.n_ratings), years, scenario, True
            )
        curve = _curve_of(rows, space, kind)
        labelled_curve = label_curve(curve, self.scale_, times)
        if exits := self._exits_in_curves:
            return labelled_curve.reindex([*self.scale_.ratings, *exits], fill_value=0.0)
        return labelled_curve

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
    def _state_space(self) -> States:
        return states_of(self.scale_)

    @property
    def _exits_in_curves(self) -> tuple[Label, ...]:
        return ()

    def _in_each_state(self, issuer: pd.DataFrame | None, n_states: int) -> pd.DataFrame:
        """One issuer in each of the first states. Without covariates it is an average issuer."""
        rows = pd.DataFrame({AVERAGE: [True]}) if issuer is None else issuer
        rows = rows.iloc[[0] * n_states].reset_index(drop=True)
        return rows.assign(rating=as_ratings(np.arange(n_states), self.scale_))

    def _rated_rows(self, X: Any) -> tuple[pd.DataFrame, BoolArray]:
        """A table, and its rows that are in some state. The others give a warning."""
        frame = as_frame(without_step_names(X), ["rating"])
        codes = self._codes(frame, quietly=False)
        rated = (codes >= 0) & self._state_space.is_state(codes)
        if not rated.all():
            warn(
                f"{place(frame, ~rated)}: the rating is withdrawn or missing, so the prediction is "
                "NaN. ratings_at(panel) gives only the issuers that are rated."
            )
        return frame, rated

    def _codes(self, frame: pd.DataFrame, *, quietly: bool = True) -> IntArray:
        return rating_codes(frame, ["rating"], self.scale_, quietly=quietly)[0][0]

    def _row_curves(
        self, frame: pd.DataFrame, times: FloatArray, scenario: Any, absorbing: bool
    ) -> FloatArray:
        """Time × row × state. If `absorbing`, nobody leaves default."""
        if scenario is not None:
            raise ValueError(f"{type(self).__name__} takes no scenario. Use TimeVaryingTDST.")
        matrices = self._default_matrices(times) if absorbing else self._valid_matrices(times)
        return matrices[:, self._codes(frame)]

    def _default_matrices(self, times: FloatArray) -> FloatArray:
        """The matrices in which default absorbs."""
        return self._valid_matrices(times)

    def _checked_times(self, times: Any) -> FloatArray:
        """The checked argument of a fitted model's `transition_matrices`."""
        if not hasattr(self, "scale_"):
            check_is_fitted(self, "scale_")
        return check_amounts("times", times)

    def _valid_matrices(self, times: FloatArray) -> FloatArray:
        """`transition_matrices`, refused unless they are what the contract says."""
        name = type(self).__name__
        if not isinstance(getattr(self, "scale_", None), RatingScale):
            raise ValueError(f"{name}.fit must set scale_ to a RatingScale, such as counts.scale.")
        matrices, n = np.asarray(self.transition_matrices(times), dtype=float), self._state_space.n
        if not len(times):
            return np.zeros((0, n, n))
        if matrices.shape != (len(times), n, n):
            raise ValueError(
                f"{name}.transition_matrices gave the shape {matrices.shape} for "
                f"{(len(times), n, n)}. Give time × from × to, with a row for default too."
            )
        valid = (matrices.min(axis=2) >= -ROUNDING) & (abs(matrices.sum(axis=2) - 1) < ROUNDING)
        if not valid.all():
            time, row = np.argwhere(~valid)[0]
            raise ValueError(
                f"{name}.transition_matrices gave no probabilities for {self.scale_.states[row]} "
                f"at t={times[time]:g}. Each row must be 0 or more, and sum to 1."
            )
        return matrices


def lacking(model: object, part: str, consequence: str) -> ValueError:
    """The error for an optional part of the contract that a model does not have."""
    return ValueError(f"{type(model).__name__} does not write {part}, so {consequence}.")


def one_row(X: Any) -> pd.DataFrame | None:
    """One issuer's covariates as a table."""
    if X is None:
        return None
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


def absorbing_matrix(model: MatrixModel, t: float) -> FloatArray:
    """A model's matrix if nobody left default, so that it shows first defaults."""
    return np.asarray(model._default_matrices(np.array([t]))[0])
