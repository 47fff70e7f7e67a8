"""What happened to the issuers in some data, beside what a model said of each.

A *pair* is an issuer's rating at one date together with its outcome at a later date. A *panel*
holds whole rating histories, from which pairs are cut.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, DateLike, FloatArray, Model, NotApplicableError, Numbers
from skctm.base import (
    BaseTransitionModel,
    NoPathsError,
    Question,
    by_default_curve,
    fitted_reading,
    in_order,
)
from skctm.preprocessing import (
    Cells,
    Grid,
    Observations,
    PanelLike,
    Reading,
    TransitionCounts,
    as_frame,
    as_pairs,
    column_names,
    count,
    date_ticks,
    is_last,
    is_pairs,
    known_rows,
    observations_of,
    with_dates,
)
from skctm.scale import States
from skctm.validation._cured import defaults_within

_YEAR_1000 = 12_000  # in months: later times are calendar dates, and not years from a start at 0


class Moves(NamedTuple):
    """From × to: the counts that were seen, and those that the model expects."""

    observed: FloatArray
    expected: FloatArray


@dataclass(frozen=True)
class Evidence:
    """The tested pairs and the model's prediction for each, which all checks draw on.

    A tested pair starts in a rating, and may end in a withdrawal. `cells` holds each one's origin,
    target, length and weight as arrays. `dated` says whether the data came with dates, and
    `weighted` whether it came with sample weights.
    """

    model: BaseTransitionModel
    X: PanelLike
    reading: Reading
    """The scale, sampling, end and freq with which `X` was read."""
    data: Observations
    """The counts of all of `X`, including the pairs before the `start` of the test."""
    cells: Cells
    rows: pd.DataFrame
    """The tested pairs as a table, in the order of `cells`."""
    probabilities: FloatArray
    """Pair × state: the model's probability of each outcome."""
    defaulted: BoolArray
    """Whether each pair defaulted. With cures, that is at any time within it, if the data shows."""
    default_chances: FloatArray
    """The model's probability of that."""
    dated: bool
    weighted: bool
    counts_cured: bool = False
    """Whether `defaulted` includes defaults that were cured within their pair."""
    n_segments: int = 1
    """If this is one segment, how many there are. Its p-values are multiplied by that."""

    @classmethod
    def of(
        cls,
        model: Model,
        X: PanelLike,
        start: DateLike | None,
        end: DateLike | None,
        freq: str,
        weight: Numbers | None,
    ) -> "Evidence":
        """Cut `X` into pairs as the model would, and predict those from `start` onwards.

        Observation ends at `end` or with the data, and not at the end that the model was fitted to.
        """
        reading = fitted_reading(model)
        if isinstance(X, TransitionCounts):
            if not observations_of(X).sized:
                raise ValueError("These counts are shares of a row. Give the matrices' n_obs.")
            dated = observations_of(X).grid is not None
        else:
            dated = "date" in column_names(X)
        X = with_dates(X, reading.horizon)
        if end is None and is_last(reading.end) and _is_panel(X):
            end = "last"
        reading = replace(reading, end=end, freq=freq, by_period=False)

        data = count(X, replace(reading, covariates=None), weight)
        cells, rows = known_rows(*as_pairs(X, weight, reading), reading, withdrawn=True)
        is_tested = data.states.is_rating(cells.origin)
        if start is not None:
            is_tested &= _middles(rows) > _first_month(start, rows, dated)
        if not is_tested.any():
            raise ValueError(
                "No rated issuer is followed for a whole period. Check start and freq."
            )
        cells = cells.take(is_tested)
        rows = rows[is_tested].reset_index(drop=True)
        probabilities = _predictions(model, rows, cells, dated)
        is_default = data.states.is_default(np.arange(data.states.n))
        evidence = cls(
            model=model,
            X=X,
            reading=reading,
            data=data,
            cells=cells,
            rows=rows,
            probabilities=probabilities,
            defaulted=data.states.is_default(cells.target),
            default_chances=probabilities @ is_default,
            dated=dated,
            weighted=weight is not None,
        )
        if data.states.cures and evidence.is_panel:
            return evidence._with_cured_defaults()
        return evidence

    def _with_cured_defaults(self) -> "Evidence":
        """Count all who defaulted within their pair, if the panel sees between the pairs' ends."""
        seen = defaults_within(as_frame(self.X, []), self.rows, self.model.scale_)
        if seen is None:
            return self
        question = Question(self.cells.origin, self.cells.length, _without_outcomes(self.rows))
        try:
            curves = by_default_curve(self.model, question)
        except NoPathsError:
            return self
        chances = curves.at(np.arange(len(self.rows)), self.cells.length)[:, -1]
        return replace(
            self, defaulted=self.defaulted | seen, default_chances=chances, counts_cured=True
        )

    def segment(self, pairs: BoolArray, X: PanelLike, n_segments: int) -> "Evidence":
        """Return the evidence of some pairs, whose histories are in `X`."""
        return replace(
            self,
            X=X,
            cells=self.cells.take(pairs),
            rows=self.rows[pairs].reset_index(drop=True),
            probabilities=self.probabilities[pairs],
            defaulted=self.defaulted[pairs],
            default_chances=self.default_chances[pairs],
            n_segments=n_segments,
        )

    @property
    def is_known(self) -> BoolArray:
        """Mark the pairs that were not withdrawn, or defaulted before that."""
        return np.asarray(self.states.is_state(self.cells.target) | self.defaulted)

    def require_default(self) -> None:
        """Raise `NotApplicableError` if the scale has no default."""
        if self.states.default is None:
            raise NotApplicableError("The scale has no default state.")

    @property
    def states(self) -> States:
        """The model's states."""
        return self.data.states

    @property
    def observation(self) -> dict[str, Any]:
        """The keyword arguments that make a function of `skctm.inference` read `X` as here."""
        return {
            "scale": self.reading.scale,
            "sampling": self.reading.sampling,
            "end": self.reading.end,
        }

    @property
    def is_panel(self) -> bool:
        """Whether whole histories were given."""
        return _is_panel(self.X)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """The observed moves as rating × state, with a last column for any withdrawals."""
        states = self.states
        values = self.cells.matrix(states.n + 1)[states.ratings]
        table = pd.DataFrame(values, states.rating_index.rename("from"), list(states.labels))
        table = table.rename_axis(columns="to")
        any_withdrawn = values[:, -1].any()
        return table if any_withdrawn else table.iloc[:, : states.n]

    def expected(self, pairs: bool | BoolArray = True) -> FloatArray:
        """Return the expected counts, from × to, of the pairs that the mask `pairs` selects."""
        weights = np.where(pairs, self.cells.weight, 0.0)
        total = np.zeros((self.states.n, self.states.n))
        np.add.at(total, self.cells.origin, weights[:, None] * self.probabilities)
        return total

    def known_moves(self) -> Moves:
        """Return the observed and the expected counts of the pairs that were not withdrawn."""
        is_known = self.states.is_state(self.cells.target)
        observed = self.cells.take(is_known).matrix(self.states.n)
        return Moves(observed, self.expected(is_known))

    @cached_property
    def observed(self) -> Observations:
        """The tested pairs as `Observations`, without periods or covariates."""
        return replace(self.data.only(self.cells), grid=None, covariates=None)

    @cached_property
    def independent_years(self) -> float:
        """The effective number of years over which the tested pairs average the credit cycle.

        With n pairs in each calendar year, it is (Σ n)² / Σ n². Without dates it is 1.
        """
        if not self.dated:
            return 1.0
        years = (_middles(self.rows) // 12).astype(np.int64)
        sizes = np.bincount(years - years.min(), self.cells.weight)
        return float(sizes.sum() ** 2 / (sizes**2).sum())

    @cached_property
    def overlap(self) -> float | None:
        """The share of the pairs whose middle lies in the time of the fit, or None if unknown."""
        fitted_counts = getattr(self.model, "counts_", None)
        if not self.dated or fitted_counts is None:
            return None
        span = observations_of(fitted_counts).span
        if span is None:
            return None
        first_month, last_month = span
        middles = _middles(self.rows)
        # Pairs without dates are placed at time 0, so a fit on them has no calendar span.
        fit_is_undated = first_month == 0 and middles.min() > _YEAR_1000
        if fit_is_undated:
            return None
        inside = (middles > first_month) & (middles < last_month)
        return float(np.average(inside, weights=self.cells.weight))


def _is_panel(X: PanelLike) -> bool:
    return not (isinstance(X, TransitionCounts) or is_pairs(X))


def _predictions(model: Model, rows: pd.DataFrame, cells: Cells, dated: bool) -> FloatArray:
    """Return the model's probabilities, as pair × state.

    The outcomes are hidden from the model. So are the dates if the data had none, since they are
    then made up; the model gets each pair's length as its `horizon` instead.
    """
    if not dated:
        rows = rows[rows.columns.difference(["date", "next_date"])]
        rows = rows.assign(horizon=cells.length)
    predicted = model.predict_proba(_without_outcomes(rows))
    return in_order(predicted, model, len(rows))


def _without_outcomes(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop(columns="next_rating")


def _middles(rows: pd.DataFrame) -> FloatArray:
    """Each pair's middle, in months since year 0."""
    (start, stop), axis = date_ticks(rows["date"], rows["next_date"])
    months = axis.months()
    return np.asarray((months[start] + months[stop]) / 2)


def _first_month(start: DateLike, rows: pd.DataFrame, dated: bool) -> float:
    """When the period that `start` names begins, in months since year 0."""
    if not dated:
        raise ValueError("start needs dates, and these pairs have none. Leave it out.")
    _, axis = date_ticks(rows["date"])
    monthly = Grid(1, 0, axis.dated)
    return monthly.period_of(start, "start") - 1.0
