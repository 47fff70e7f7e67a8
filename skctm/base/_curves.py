"""What follows from a matrix for each horizon, whatever the model was fitted to."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Label,
    NotApplicableError,
    Numbers,
    ScenarioLike,
    TableLike,
    check_amounts,
    check_choice,
    check_number,
    warn,
)
from skctm.base._blockwise import block_by_block
from skctm.base._chain import Curves
from skctm.base._declaration import DeclaringModel, Question, every_state, own_chain
from skctm.base._overrides import lacking
from skctm.base._released import AVERAGE, by_rows
from skctm.preprocessing import as_frame, as_ratings, cite_rows, rating_codes, without_step_names
from skctm.scale import RatingScale, labelled

CURVE_KINDS = ("cumulative", "marginal", "conditional")
# Of a probability and its complement, the one below this has the more correct digits.
_EVEN_ODDS = 0.5
_MOST_CELLS = 10_000_000  # rows times horizons that are worked on at once, in some hundreds of MB

IssuerLike: TypeAlias = TableLike | pd.Series | Mapping[str, Any]  # one issuer's covariates


class RatedRows(NamedTuple):
    """A table, and those of its rows that are in a state of the scale."""

    frame: pd.DataFrame
    codes: IntArray
    """The state of each rated row."""
    is_rated: BoolArray


class MatrixModel(DeclaringModel):
    """A model that gives transition matrices and default curves."""

    def transition_matrices(self, times: Numbers) -> FloatArray:
        """Give an average issuer's matrix for each horizon. A model with no `chain` writes this.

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
        chain = own_chain(self, every_state(self, years))
        return chain.on_grid(years)

    def transition_matrix(
        self,
        t: float | None = None,
        *,
        X: IssuerLike | None = None,
        scenario: ScenarioLike | None = None,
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
        if t is None:
            t = self.horizon
        t = check_number("t", t, positive=False)
        curves = by_rows(self, in_each_state(self, t, X, scenario))
        matrix = curves.on_grid(np.array([t]))[0]
        return labelled(matrix, self.scale_)

    def default_curve(
        self,
        times: Numbers,
        kind: str = "cumulative",
        *,
        X: TableLike | None = None,
        scenario: ScenarioLike | None = None,
    ) -> pd.DataFrame:
        """Give each rating's default probabilities over time.

        Parameters
        ----------
        times : float or array-like
            Horizons in years.
        kind : {"cumulative", "marginal", "conditional"}, default="cumulative"
            The probability of default by each time; of default between the previous time and this
            one; or the latter, given neither default nor an exit by the previous time. With cures,
            each is about the first default.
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
            return _default_curve_from(curves.first_defaults(), years, kind)

        table = self._by_times(curve_of, times, X, scenario)
        if X is None and self._exits_in_curves:
            return table.reindex([*self.scale_.ratings, *self._exits_in_curves], fill_value=0.0)
        return table

    def parameter_table(self) -> pd.Series | pd.DataFrame:
        """Give the fitted parameters, with their names. A model need not have this.

        If the table has a column `estimate`, the other columns only describe those estimates.
        """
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
        """The exits that get a row, of 0, in a default curve."""
        return ()

    def _by_times(
        self,
        values_of: Callable[[Curves], FloatArray],
        times: Numbers,
        X: TableLike | None,
        scenario: ScenarioLike | None,
    ) -> pd.DataFrame:
        """Tabulate `values_of(curves)`, which is row × time, with labels.

        The rows are those of `X`, with NaN for any that is unrated. Without `X` they are the
        average issuer of each rating.
        """
        years = check_amounts("times", times)
        reach = years.max(initial=0.0)
        if X is None:
            ratings = np.arange(self._state_space.n_ratings)
            curves = by_rows(self, Question(ratings, reach, scenario=scenario))
            return label_curve(values_of(curves), self.scale_, times)
        frame, codes, is_rated = self._rated_rows(X)
        values = np.empty((len(years), len(frame))).T  # pandas keeps each column together
        values[~is_rated] = np.nan
        if is_rated.any():
            question = question_about(frame[is_rated], codes, reach, scenario)
            size = _MOST_CELLS // max(len(years), 1)
            for block, curves in block_by_block(partial(by_rows, self), question, size):
                rows = block if is_rated.all() else np.flatnonzero(is_rated)[block]
                values[rows] = values_of(curves)
        return pd.DataFrame(values, index=frame.index, columns=_years_index(times), copy=False)

    def _rated_rows(self, X: TableLike) -> RatedRows:
        """Read a table's ratings, and warn of the rows that are in no state."""
        frame = as_frame(without_step_names(X), ["rating"])
        codes_by_column = rating_codes(frame, ["rating"], self.scale_)[0]
        codes = codes_by_column[0]
        is_rated = (codes >= 0) & self._state_space.is_state(codes)
        if not is_rated.all():
            warn(
                f"{cite_rows(frame, ~is_rated)}: the rating is withdrawn or missing, so the "
                "prediction is NaN. ratings_at(panel) gives only the issuers that are rated."
            )
        return RatedRows(frame, codes[is_rated].astype(np.int64), is_rated)


def question_about(
    rows: pd.DataFrame, codes: IntArray, years: FloatArray | float, scenario: ScenarioLike | None
) -> Question:
    """Build the question about a caller's `rows`, whose states are `codes`.

    Rows with the column `AVERAGE` were made up for a user's method, which has passed them back.
    They stand for average issuers, so the question gets no table.
    """
    table = None if AVERAGE in rows.columns else rows
    return Question(codes, years, table, scenario)


def in_each_state(
    model: MatrixModel, years: float, X: IssuerLike | None, scenario: ScenarioLike | None
) -> Question:
    """Build a question with a row starting in each state, for issuer `X` or the average one."""
    question = every_state(model, years)._replace(scenario=scenario)
    if X is None:
        return question
    first_row_each_time = np.zeros_like(question.codes)
    copies = one_row(X).iloc[first_row_each_time].reset_index(drop=True)
    ratings = as_ratings(question.codes, model.scale_)
    return question._replace(table=copies.assign(rating=ratings))


def one_row(X: IssuerLike) -> pd.DataFrame:
    """One issuer's covariates as a table."""
    frame = pd.DataFrame([dict(X)]) if isinstance(X, Mapping | pd.Series) else as_frame(X, [])
    if len(frame) != 1:
        raise ValueError(
            f"X must describe one issuer here, not {len(frame):,}. For a portfolio, use "
            "predict_proba or default_curve."
        )
    return without_step_names(frame).drop(columns=["next_date", "horizon"], errors="ignore")


def _default_curve_from(curves: Curves, years: FloatArray, kind: str) -> FloatArray:
    """Default probabilities (row × time) from curves in which default absorbs.

    cumulative    D(t)
    marginal      D(t) - D(s), where s is the time before
    conditional   (D(t) - D(s)) / R(s), where R is the probability of being in a rating
    """
    states = curves.states
    codes = np.arange(states.n)
    is_default = states.is_default(codes)
    if kind == "cumulative":
        return curves.on_grid(years, is_default[:, None].astype(float))[:, :, 0].T

    # Survival is summed apart, and whichever side is small is differenced, to lose no digits.
    readout = np.column_stack([is_default, ~is_default, states.is_rating(codes)]).astype(float)
    defaulted, survived, rated = curves.on_grid(years, readout).T
    rise_in_defaults = np.diff(defaulted, prepend=0.0)
    fall_in_survival = -np.diff(survived, prepend=1.0)
    marginal = np.where(defaulted < _EVEN_ODDS, rise_in_defaults, fall_in_survival).clip(0.0)
    if kind == "marginal":
        return np.asarray(marginal)

    rated_before = np.insert(rated, 0, 1.0, axis=1)[:, :-1]
    conditional = np.ones_like(rated_before)  # where nobody is left
    np.divide(marginal, rated_before, out=conditional, where=rated_before > 0)
    return np.asarray(conditional.clip(max=1.0))


def parameter_values(model: MatrixModel) -> pd.Series | pd.DataFrame:
    """Return a model's `parameter_table`, without any columns that only describe the estimates."""
    table = model.parameter_table()
    return table["estimate"] if "estimate" in getattr(table, "columns", ()) else table


def label_curve(values: FloatArray, scale: RatingScale, times: Numbers) -> pd.DataFrame:
    """Put ratings and times on a curve."""
    ratings = pd.Index(scale.ratings, name="rating")
    return pd.DataFrame(values, index=ratings, columns=_years_index(times))


def _years_index(times: Numbers) -> pd.Index:
    return pd.Index(np.atleast_1d(times), name="years")
