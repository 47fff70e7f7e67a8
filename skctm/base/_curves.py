"""What follows from a matrix for each horizon, whatever the model was fitted to."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, Label, TakesTables, check_amounts, check_choice, check_number
from skctm.scale import RatingScale, States, labelled, states_of

CURVE_KINDS = ("cumulative", "marginal", "conditional")

ROUNDING = 1e-6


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
        return labelled(self._valid_matrices(np.array([t]))[0], self.scale_)

    def default_curve(self, times: Any, kind: str = "cumulative") -> pd.DataFrame:
        """Give each rating's default probabilities over time.

        Parameters
        ----------
        times : float or array-like
            Horizons in years.
        kind : {"cumulative", "marginal", "conditional"}, default="cumulative"
            The probability of default by each time; between the time before and this one; or the
            same, given neither default nor an exit until the time before. With cures, each is
            about the first default.

        Returns
        -------
        DataFrame
            Rating × time. Exits that were found among a table's labels have rows too, of 0.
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
        curve = _curve_of(self._default_matrices(years), self._state_space, kind)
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


def _curve_of(matrices: FloatArray, states: States, kind: str) -> FloatArray:
    """Default probabilities (rating × time) from the matrix for each time."""
    defaulted, alive = states.default_and_survival(matrices)
    if kind == "cumulative":
        return defaulted
    # Difference whichever side is small, so that no digits are lost.
    gained, lost = np.diff(defaulted, prepend=0.0), -np.diff(alive, prepend=1.0)
    marginal = np.where(defaulted < 0.5, gained, lost).clip(0.0)
    if kind == "marginal":
        return marginal
    rated = matrices[:, states.ratings, states.ratings].sum(axis=2).T
    before = np.insert(rated, 0, 1.0, axis=1)[:, :-1]
    hazard = np.divide(marginal, before, out=np.ones_like(before), where=before > 0)
    return np.asarray(hazard.clip(max=1.0))


def label_curve(values: FloatArray, scale: RatingScale, times: Any) -> pd.DataFrame:
    """Put ratings and times on a curve."""
    columns = pd.Index(np.atleast_1d(times), name="years")
    return pd.DataFrame(values, pd.Index(scale.ratings, name="rating"), columns)
