"""The cohort method."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted
from skctm.base import Rows, draw, simulated_panel
from skctm.models._messages import warn_if_no_default
from skctm.models._static import StaticModel
from skctm.preprocessing import Grid, TransitionCounts, labelled, one_period, shares_or_stay
from skctm.scale import ScaleLike


class CohortEstimator(StaticModel):
    """The share of each rating's issuers that ends a period in each state.

    This is the agencies' own method, and the baseline for the others. A move that was never seen
    gets probability 0, and horizons must be whole multiples of the period.

    Parameters
    ----------
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    sampling : {"auto", "events", "snapshots"}, default="auto"
        Whether a rating holds until the next row, or is known only on the dates given.
    end : date or float, optional
        The end of observation. By default the panel's last date.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.
    freq : {"YE", "QE", "ME"}, default="YE"
        The period that a panel is cut into. Pairs and matrices bring their own.

    Attributes
    ----------
    period_ : float
        The years that one step covers.
    states_, scale_, sampling_, counts_
        The states, default last; the scale; how the data was read; and its counts.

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
        sampling: str = "auto",
        end: Any = None,
        horizon: float = 1.0,
        freq: str = "YE",
    ) -> None:
        self.scale = scale
        self.sampling = sampling
        self.end = end
        self.horizon = horizon
        self.freq = freq

    def _count(self, X: Any, sample_weight: Any, **options: Any) -> TransitionCounts:
        return super()._count(X, sample_weight, **({"freq": self.freq} | options))

    def _fit_counts(self, counts: TransitionCounts) -> Self:
        cells, period = one_period(counts, Grid.parse(self.freq, True).years)
        seen = counts._as_matrix(cells)
        step = shares_or_stay(seen, counts.scale)
        warn_if_no_default(seen, counts.scale)
        self._set_counts(counts)
        self.period_ = period
        self._seen, self._step = seen, step
        return self

    def _steps(self, times: FloatArray) -> IntArray:
        steps = np.round(times / self.period_)
        partial = np.abs(times / self.period_ - steps) > 1e-9 * steps
        if partial.any():
            raise ValueError(
                f"A cohort matrix gives only whole multiples of its period, "
                f"{counted(self.period_, 'year')}, and {times[partial][0]:.6g} is not one. "
                "GeneratorEstimator gives any horizon."
            )
        return steps.astype(np.int64)

    def _matrices(self, times: FloatArray) -> FloatArray:
        powers = [np.linalg.matrix_power(self._step, int(steps)) for steps in self._steps(times)]
        matrices = np.array(powers).reshape(len(times), *self._step.shape)
        return np.asarray(matrices / matrices.sum(axis=2, keepdims=True))

    def _simulate(self, states: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        issuers = np.arange(len(states))
        rows: Rows = [(issuers, np.zeros(len(states)), states)]
        for step in range(1, self._steps(np.array([years]))[0] + 1):
            rated = states < len(self.scale_.ratings)
            issuers, states = issuers[rated], draw(self._step[states[rated]], rng)
            rows.append((issuers, np.full(len(states), step * self.period_), states))
        return simulated_panel(rows, self.scale_)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        seen = self._seen > 0
        facts = {
            "Period": counted(self.period_, "year"),
            "Log-likelihood": f"{self._seen[seen] @ np.log(self._step[seen]):.10g}",
        }
        pairs = labelled(self._seen, self.scale_).iloc[: len(self.scale_.ratings)]
        if not self.counts_._sized:
            return facts, {}
        return facts | {"Pairs used": f"{self._seen.sum():,.10g}"}, {"Pairs": pairs}
