"""The cohort method."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import linearise_shares
from skctm._utils import FloatArray, IntArray, NotApplicableError, binomial_bounds, counted
from skctm.base import Balance, Batch, Chain, Question, sized_observations, whole_and_part
from skctm.matrix import dual_power
from skctm.models._messages import warn_if_no_default
from skctm.models._static import StaticModel
from skctm.preprocessing import (
    ON_TIME,
    Grid,
    Observations,
    ObservationScheme,
    one_period,
    shares,
    shares_or_stay,
    warn_of_unseen_defaults,
)
from skctm.scale import ScaleLike, labelled, ratings_where, states_of, without_cures


class CohortEstimator(StaticModel):
    r"""The share of each rating's issuers that ends a period in each state.

    This is the agencies' own method, and the baseline for the others. A move that was never seen
    gets probability 0. Within a period, loans that still run end at a steady rate.

    Parameters
    ----------
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    sampling : {"auto", "events", "snapshots", "reviews"} or ObservationScheme, default="auto"
        What is dated: every change, nothing, or only defaults and exits. The rest is known only on
        the dates given. "auto" goes by the bulk of the rows.
    end : date, float or "last", optional
        The end of observation. By default the panel's last date.
        "last" follows each history to its own last row.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period that a panel is cut into. Pairs and matrices bring their own.

    Attributes
    ----------
    period_ : float
        The years that one step covers.
    empty_ratings_ : list
        The ratings in which nobody was observed.
    states_, scale_, sampling_, scheme_, counts_
        The states, default last; the scale; how the data was read; and its counts.

    See Also
    --------
    GeneratorEstimator : Uses the moves within a period too.
    skctm.matrix.root : The matrix for a part of the period.

    Notes
    -----
    With :math:`N_{ij}` pairs from rating i to state j, and withdrawn pairs left out,

    .. math::

        P_{ij} = \frac{N_{ij}}{\sum_k N_{ik}}

    References
    ----------
    - T. W. Anderson and L. A. Goodman (1957), Statistical inference about Markov chains. Annals of
      Mathematical Statistics 28(1).

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> model = CohortEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> model.default_curve([1, 5]).loc[["BBB", "B"]].round(4)
    years        1       5
    rating
    BBB     0.0018  0.0160
    B       0.0393  0.2364
    """

    def __init__(
        self,
        *,
        scale: ScaleLike = "auto",
        sampling: str | ObservationScheme = "auto",
        end: Any = None,
        horizon: float = 1.0,
        freq: str = "YE",
    ) -> None:
        self.scale = scale
        self.sampling = sampling
        self.end = end
        self.horizon = horizon
        self.freq = freq

    def parameter_table(self) -> pd.Series:
        """Give the probabilities of one period, by from and to."""
        return self.transition_matrix(self.period_).stack(future_stack=True)

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the multinomial covariance of `parameter_table`."""
        sized_observations(self)
        errors = linearise_shares(self._seen, self._step, self._state_space)
        slopes = errors.directions.reshape(-1, self._step.size)
        unknown = errors.unknown.repeat(len(self._step))
        return self._labelled_covariance(errors.covariance.of(slopes, unknown))

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the numbers behind `skctm.inference.confidence_intervals`."""
        sized_observations(self)
        seen, step, states = self._seen, self._step, self._state_space
        if of == "default_curve" and states.cures:
            (seen, step), states = self._first_defaults(), states_of(without_cures(self.scale_))
        errors = linearise_shares(seen, step, states)
        steps = np.array([1]) if of == "parameters" else self._whole_periods(times)
        bounds = np.empty((2, len(steps), *step.shape))
        for index, count in enumerate(steps.tolist()):
            if count <= 1:
                exact = binomial_bounds(seen, seen.sum(axis=1, keepdims=True), level)
                exact = np.where(states.transient[:, None], exact, step)
                bounds[:, index] = exact if count else np.eye(len(step))
            else:
                dual = dual_power(step, errors.directions, count)[None]
                bounds[:, index] = errors.probability_bounds(dual, level)[:, 0]
                bounds[:, index, errors.unknown] = np.reshape([0.0, 1.0], (2, 1, 1))
        method = "exact binomial" if steps.max() <= 1 else "from the multinomial covariance"
        return bounds[0], bounds[1], method

    def degrees_of_freedom(self) -> int:
        """Count the free probabilities in the rows that were observed."""
        return int(self._seen.any(axis=1).sum()) * (self._state_space.n - 1)

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        """A pair that ends a little before or after a period's end stands for that period."""
        years = super()._horizons(frame)
        if "next_date" not in frame.columns:
            return years
        whole = np.round(years / self.period_).clip(1) * self.period_
        return np.where(np.abs(years - whole) <= ON_TIME * self.period_, whole, years)

    def _balance(self) -> Balance:
        fitted = self._seen.sum(axis=1, keepdims=True) * self._step
        return Balance.of(self._observations, self._seen, fitted)

    def _first_defaults(self) -> tuple[FloatArray, FloatArray]:
        """The pairs and the matrix of a period, if a default in it is its outcome, cured or not."""
        data, seen = self._observations, self._seen.copy()
        if "first defaults" in data.blocks:
            cells = data.blocks["first defaults"]
            known = data.states.is_state(cells.target) & (cells.length == self.period_)
            seen = cells.take(known).matrix(data.states.n)
        seen[data.states.default] = 0.0
        return seen, shares(seen + np.diag(~seen.any(axis=1)))

    def _whole_periods(self, times: FloatArray) -> IntArray:
        whole, parts = whole_and_part(times, self.period_)
        if parts.any():
            raise NotApplicableError(
                "The cohort method has intervals only at whole multiples of its period, "
                f"{counted(self.period_, 'year')}, and {times[parts > 0][0]:.6g} is not one. Use "
                "bootstrap(), or GeneratorEstimator."
            )
        return whole

    def _chain(self, question: Question) -> Chain:
        def matrix(batch: Batch) -> FloatArray:
            if batch.stops_at_default and self.scale_.cures:
                return self._first_defaults()[1]
            return self._step

        return Chain.of_matrix(self.scale_, question.codes, self.period_, matrix)

    def _fit_observations(self, data: Observations) -> None:
        cells, period = one_period(data, Grid.parse(self.freq, True).years)
        seen = cells.matrix(data.states.n)
        step = shares_or_stay(seen, data.scale)
        warn_if_no_default(seen, data.scale)
        warn_of_unseen_defaults(data, period)
        self._set_data(data)
        self._restore({"period": period, "pairs": seen, "matrix": step})

    def _stored(self) -> dict[str, Any]:
        return {"period": self.period_, "pairs": self._seen, "matrix": self._step}

    def _restore(self, state: dict[str, Any]) -> None:
        self.period_: float = state["period"]
        self._seen: FloatArray = state["pairs"]
        self._step: FloatArray = state["matrix"]
        self.empty_ratings_ = ratings_where(~self._seen.any(axis=1), self.scale_)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        seen = self._seen > 0
        facts = {
            "Period": counted(self.period_, "year"),
            "Log-likelihood": f"{self._seen[seen] @ np.log(self._step[seen]):.10g}",
        }
        pairs = labelled(self._seen, self.scale_)[self._state_space.transient]
        if not self._observations.sized:
            return facts, {}
        return facts | {"Pairs used": f"{self._seen.sum():,.10g}"}, {"Pairs": pairs}
