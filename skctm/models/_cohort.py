"""The cohort method: the share of each rating's issuers that ends a period in each state.

A pair is one issuer's state at the start and at the end of an interval.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting import linearise_shares
from skctm._utils import (
    DateLike,
    FloatArray,
    IntArray,
    NotApplicableError,
    binomial_bounds,
    counted,
)
from skctm.base import Balance, Batch, Chain, Question, sized_observations, whole_and_part
from skctm.matrix import dual_power
from skctm.models._messages import Description, warn_if_no_default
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


class _Cohort(NamedTuple):
    """The counts of one period's pairs, and their transition matrix. Both are from × to."""

    pairs: FloatArray
    matrix: FloatArray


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
        end: DateLike | None = None,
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
        derivatives = errors.directions.reshape(-1, self._step.size)
        is_unknown = errors.unknown.repeat(len(self._step))
        return self._labelled_covariance(errors.covariance.of(derivatives, is_unknown))

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the numbers behind `skctm.inference.confidence_intervals`.

        Return the lower bounds, the upper bounds and the name of the method. The bounds are horizon
        × from × to, and `times` is in years.
        """
        sized_observations(self)
        pairs = self._seen
        matrix = self._step
        states = self._state_space
        if of == "default_curve" and states.cures:
            pairs, matrix = self._first_defaults()
            states = states_of(without_cures(self.scale_))
        errors = linearise_shares(pairs, matrix, states)
        periods = np.array([1]) if of == "parameters" else self._whole_periods(times)

        bounds = np.empty((2, len(periods), *matrix.shape))
        lower, upper = bounds
        for index, n_periods in enumerate(periods.tolist()):
            if n_periods == 0:
                bounds[:, index] = np.eye(len(matrix))
            elif n_periods == 1:
                issuers = pairs.sum(axis=1, keepdims=True)
                exact = binomial_bounds(pairs, issuers, level)
                bounds[:, index] = np.where(states.transient[:, None], exact, matrix)
            else:
                power = dual_power(matrix, errors.directions, n_periods)
                bounds[:, index] = errors.probability_bounds(power[None], level)[:, 0]
                lower[index, errors.unknown] = 0.0
                upper[index, errors.unknown] = 1.0
        method = "exact binomial" if periods.max() <= 1 else "from the multinomial covariance"
        return lower, upper, method

    def degrees_of_freedom(self) -> int:
        """Count the free probabilities in the rows that were observed."""
        n_observed_rows = int(self._seen.any(axis=1).sum())
        return n_observed_rows * (self._state_space.n - 1)

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        """Return each row's horizon in years, rounding a pair's to whole periods if it is close."""
        return whole_if_close(super()._horizons(frame), frame, self.period_)

    def _balance(self) -> Balance:
        issuers = self._seen.sum(axis=1, keepdims=True)
        return Balance.of(self._observations, self._seen, issuers * self._step)

    def _first_defaults(self) -> _Cohort:
        """Return one period's counts and matrix as they would be if default absorbed.

        A default within the period is then the pair's outcome, even if it was cured.
        """
        data = self._observations
        if "first defaults" in data.blocks:
            cells = data.blocks["first defaults"]
            has_outcome = data.states.is_state(cells.target)
            spans_period = cells.length == self.period_
            pairs = cells.take(has_outcome & spans_period).matrix(data.states.n)
        else:
            pairs = self._seen.copy()
        pairs[data.states.default] = 0.0
        stays_if_empty = np.diag(~pairs.any(axis=1))
        return _Cohort(pairs, shares(pairs + stays_if_empty))

    def _whole_periods(self, times: FloatArray) -> IntArray:
        """Convert horizons in years to numbers of periods, and refuse any that is not whole."""
        whole, parts = whole_and_part(times, self.period_)
        if parts.any():
            refused = times[parts > 0][0]
            raise NotApplicableError(
                "The cohort method has intervals only at whole multiples of its period, "
                f"{counted(self.period_, 'year')}, and {refused:.6g} is not one. Use "
                "bootstrap(), or GeneratorEstimator."
            )
        return whole

    def chain(self, question: Question) -> Chain:
        """Give the chain that repeats one period's matrix."""

        def matrix(batch: Batch) -> FloatArray:
            if batch.stops_at_default and self.scale_.cures:
                return self._first_defaults().matrix
            return self._step

        return Chain.of_matrix(self.scale_, question.codes, self.period_, matrix)

    def _fit_observations(self, data: Observations) -> None:
        grid = Grid.parse(self.freq, dated=True)
        cells, period = one_period(data, grid.years)
        pairs = cells.matrix(data.states.n)
        matrix = shares_or_stay(pairs, data.scale)
        warn_if_no_default(pairs, data.scale)
        warn_of_unseen_defaults(data, period)
        self._set_data(data)
        self._restore({"period": period, "pairs": pairs, "matrix": matrix})

    def _stored(self) -> dict[str, Any]:
        return {"period": self.period_, "pairs": self._seen, "matrix": self._step}

    def _restore(self, state: dict[str, Any]) -> None:
        """Set the fitted attributes: `_seen` counts the pairs; `_step` is one period's matrix."""
        self.period_: float = state["period"]
        self._seen: FloatArray = state["pairs"]
        self._step: FloatArray = state["matrix"]
        self.empty_ratings_ = ratings_where(~self._seen.any(axis=1), self.scale_)

    def _describe(self) -> Description:
        is_seen = self._seen > 0
        log_likelihood = self._seen[is_seen] @ np.log(self._step[is_seen])
        facts = {
            "Period": counted(self.period_, "year"),
            "Log-likelihood": f"{log_likelihood:.10g}",
        }
        if not self._observations.sized:
            return facts, {}
        facts["Pairs used"] = f"{self._seen.sum():,.10g}"
        pairs = labelled(self._seen, self.scale_)
        return facts, {"Pairs": pairs[self._state_space.transient]}


def whole_if_close(years: FloatArray, rows: pd.DataFrame, period: float) -> FloatArray:
    """If the `rows` are pairs, round those of their `years` that are about whole periods."""
    if "next_date" not in rows.columns:
        return years
    nearest_end = np.round(years / period).clip(1) * period
    is_on_time = np.abs(years - nearest_end) <= ON_TIME * period
    return np.where(is_on_time, nearest_end, years)
