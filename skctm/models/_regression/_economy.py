"""The macro series of a regression: their history, and their path under a scenario.

Where no scenario speaks, each series returns to its mean over the fitted periods:

    x(t + 1) = mean + persistence · (x(t) - mean),

where the persistence is the series' correlation with its last value. A series with a trend, such as
an index of house prices, has no mean to return to, and keeps its last value.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, Label, ScenarioLike, listing, warn
from skctm.base import SAME_TIME
from skctm.exceptions import ModelWarning
from skctm.models._by_period import has_shorter_rows
from skctm.models._macro import read_macro
from skctm.models._scenario import Scenario, read_scenario
from skctm.preprocessing import Grid, cite_rows, date_ticks

_TREND = 0.9  # a series that is so correlated with the date has a trend
_FEWEST_FOR_TREND = 8  # periods: a shorter history often looks straight by chance


@dataclass(frozen=True)
class Economy:
    """The series in `macro`, which is indexed by period number. They act `macro_lag` periods on."""

    grid: Grid
    macro: pd.DataFrame
    macro_lag: int
    long_run: FloatArray
    persistence: FloatArray
    """1 for a series with a trend."""
    is_averaged: bool
    """Whether the series came in rows shorter than a period."""

    @classmethod
    def of(
        cls, exog: pd.DataFrame | pd.Series, grid: Grid, periods: IntArray, lag: int
    ) -> "Economy":
        """Read the series for the fitted `periods`. Later values are not read."""
        first = int(periods.min()) - lag
        macro = read_macro(exog, [], grid, first, int(periods.max()), with_earlier=True)
        if macro.index[0] > first:
            start, needed = grid.labels(np.array([macro.index[0], first]))
            raise ValueError(
                f"exog starts in {start}, and with exog_lag={lag} the data needs it from {needed}. "
                "Give earlier values, or leave out the earlier rows."
            )
        values = macro.loc[first:].to_numpy()
        centred = values - values.mean(axis=0)
        squares = (centred**2).sum(axis=0).clip(TINY)
        persistence = (centred[1:] * centred[:-1]).sum(axis=0) / squares

        dates = np.arange(len(values)) - (len(values) - 1) / 2
        with_date = dates @ centred / np.sqrt(squares * max(dates @ dates, 1.0))
        has_trend = (abs(with_date) > _TREND) & (len(values) >= _FEWEST_FOR_TREND)
        long_run = np.where(has_trend, values[-1], values.mean(axis=0))
        persistence[has_trend] = 1.0
        return cls(grid, macro, lag, long_run, persistence, has_shorter_rows(exog, grid))

    @property
    def last(self) -> int:
        """The last fitted period. Scenarios start at its end."""
        return int(self.macro.index[-1])

    @property
    def today(self) -> float:
        """The end of the last fitted period, in years."""
        return float(replace(self.grid, dated=False).times(np.array(self.last)).values)

    def in_periods(self, periods: IntArray) -> pd.DataFrame:
        """Return the values that acted in some fitted periods, with a row for each."""
        return self.macro.take(periods - self.macro_lag - self.macro.index[0])

    def begins(self, table: pd.DataFrame, step_years: float) -> FloatArray:
        """Return where each dated row starts, in periods after the end of the data."""
        (ticks,), axis = date_ticks(table["date"])
        is_whole_period = abs(step_years - self.grid.years) < SAME_TIME
        positions = self.grid.position(axis, snap=axis.dated and is_whole_period) - self.last
        if is_whole_period:  # only the period in which a step ends matters
            positions = np.ceil(positions - SAME_TIME)
        begins = np.asarray(positions[ticks])

        first_known = self.macro.index[0] + self.macro_lag - self.last
        is_early = self.periods_of(begins, 0, step_years) < first_known
        if is_early.any():
            start = self.grid.labels(self.macro.index[:1].to_numpy())[0]
            raise ValueError(
                f"{cite_rows(table, is_early)}: the date needs exog from before {start}, where it "
                "starts. If that is no reporting date, drop the column date."
            )
        return begins

    def periods_of(self, begins: Any, steps: Any, step_years: float) -> IntArray:
        """Return the period in which each step ends, counting the last fitted one as 0.

        `begins` is as that method gives it, and `steps` numbers the steps from 0.
        """
        ends = begins + (steps + 1) * (step_years / self.grid.years)
        return np.asarray(np.ceil(ends - SAME_TIME), dtype=np.int64)

    def course(
        self, scenario: ScenarioLike | None, first_used: int, n_periods: int, used: list[Label]
    ) -> "Course":
        """Continue the series over `n_periods`, by the scenario and else by their own forecast.

        The first step ends in the period `first_used`, and only the series in `used` have effects.
        """
        given = read_scenario(self, [], scenario, max(n_periods, 1), is_averaged=self.is_averaged)
        is_used = self.macro.columns.isin(used)
        if given:
            self._warn_of_idle_scenario(given, first_used, is_used)
        all_open = np.full(len(self.long_run), np.nan)
        is_forecast = np.zeros(len(self.long_run), dtype=bool)
        values = list(self.macro.to_numpy())
        for period in range(self.last + 1, self.last + 1 + n_periods - self.macro_lag):
            forecast = self.long_run + self.persistence * (values[-1] - self.long_run)
            fixed = given.get(period, all_open)
            values.append(np.where(np.isnan(fixed), forecast, fixed))
            is_forecast |= np.isnan(fixed)

        stands_still = is_forecast & is_used & (self.persistence == 1)
        if stands_still.any() and n_periods * self.grid.years > 1:
            warn(
                f"{listing(map(repr, self.macro.columns[stands_still]))} in exog has a trend, and "
                "keeps its last value where no scenario gives it. Give its values up to the "
                "horizon in a scenario, or use its growth rate.",
                ModelWarning,
            )
        first = self.macro.index[0] + self.macro_lag - self.last
        return Course(np.array(values), int(first))

    def _warn_of_idle_scenario(self, given: Scenario, first_used: int, is_used: BoolArray) -> None:
        """Warn if a scenario has no series that matters, or starts after the loans do."""
        is_given = ~np.isnan(list(given.values())).all(axis=0)
        if not (is_given & is_used).any():
            warn(
                f"No move depends on {listing(map(repr, self.macro.columns[is_given]))}, so the "
                "scenario has no effect. Name it in covariates, or use it in the transformer."
            )
        needed = self.last + max(first_used - self.macro_lag, 1)
        if min(given) > needed:
            start, first = self.grid.labels(np.array([min(given), needed]))
            warn(
                f"The scenario starts in {start}, and the loans need it from {first}. Until then "
                "the series are forecast. Start it earlier, if that is not meant."
            )

    def to_state(self) -> dict[str, Any]:
        """Return the values that a saved model holds."""
        return vars(self) | {"grid": self.grid.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Economy":
        """The inverse of `to_state`."""
        return replace(cls(**state), grid=Grid.from_state(state["grid"]))


@dataclass(frozen=True)
class Course:
    """The macro values that act in each period, as period × series, from the period `first`."""

    values: FloatArray
    first: int = 0

    def at(self, periods: IntArray) -> FloatArray:
        """Return the values for some periods. The last row holds for ever after."""
        return self.values.take(periods - self.first, axis=0, mode="clip")
