"""What the models of the credit cycle share: their periods, dynamics and scenarios."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    FloatArray,
    check_choice,
    check_count,
    check_level,
    collect_warnings,
)
from skctm.base import SAME_TIME, Chain, Question, every_state, require_own_matrices
from skctm.models._cycle._estimation import CycleOptions, FittedCycle, exog_of, fit_cycle
from skctm.models._cycle._factors import Factors
from skctm.models._cycle._forecast import Forecast, make_forecast, with_bands_of
from skctm.models._cycle._paths import Cycle, Future, Scenario
from skctm.models._cycle._scenario import read_scenario
from skctm.models._cycle._summary import coefficient_table
from skctm.models._stacked import StackedModel
from skctm.preprocessing import (
    Draw,
    Grid,
    Observations,
    TransitionCounts,
    date_ticks,
    matrix_counts,
)

_MOST_PERIODS_AHEAD = 12_000  # a thousand years of months


class CyclicalModel(StackedModel):
    """A base whose moves some factors change from period to period."""

    freq: str
    lags: int | str
    exog: Any
    exog_lag: int
    _FACTORS: ClassVar[list[str]]

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: as its base does, with the periods kept apart."""
        return super().count_options() | {"freq": self.freq, "by_period": True}

    def fit_matrices(self, matrices: Mapping[Any, Any], *, n_obs: Any = None) -> Self:
        """Fit a published table for each period.

        Parameters
        ----------
        matrices : mapping
            From each period, such as 2019 or "2019Q4", to a table as in `fit_matrix`.
        n_obs : int, array-like, Series or DataFrame, optional
            The issuers in each row: the same for all periods, or as period × rating.

        Returns
        -------
        self
        """
        self._check_parameters()
        if not isinstance(matrices, Mapping) or not matrices:
            raise ValueError("matrices must be a dict from each period to its table.")
        scale, grid = self.count_options()["scale"], self._grid_for(matrices)
        parts = []
        for label, period in zip(
            matrices, grid.periods_of(list(matrices), "matrices"), strict=True
        ):
            try:
                sizes = n_obs.loc[label] if isinstance(n_obs, pd.DataFrame) else n_obs
                table = matrix_counts(matrices[label], scale, grid.years, sizes)
            except (ValueError, KeyError) as error:
                cause = "n_obs has no row for it." if isinstance(error, KeyError) else error
                raise ValueError(f"The table for {label}: {cause}") from None
            cells, scale = table.pairs._replace(period=table.pairs.period + period), table.scale
            parts.append(replace(table.only(cells), grid=grid, source=f"{table.source} per period"))
        return self.fit_counts(TransitionCounts(reduce(Observations.plus, parts)))

    def scenario_names(self) -> list[Any]:
        """Name what a scenario may fix: the factors and the macro series."""
        return [*self._FACTORS, *([] if self.exog is None else pd.DataFrame(self.exog).columns)]

    def forecast(
        self,
        steps: int,
        scenario: Any = None,
        level: float = 0.9,
        *,
        estimation_error: bool = False,
    ) -> Forecast:
        """Forecast the periods after the data.

        Parameters
        ----------
        steps : int
            The number of periods.
        scenario : DataFrame or dict, optional
            Future values of the macro series, or of the factors themselves (`up` and `down`, or
            `z`): a table indexed by period, or a dict of lists that start at the next period. What
            it leaves out is forecast. Rows shorter than a period are averaged over it.
        level : float, default=0.9
            The share of factor paths inside the bands.
        estimation_error : bool, default=False
            Widen the bands by the error of the dynamics and, in `TimeVaryingTDST`, of the base.
            The medians and means stay the same.

        Returns
        -------
        Forecast
            `factors` has each factor's median, and its band, such as `up_lower` and `up_upper`.
            `transition_matrices` maps each period to its own mean matrix, and `cumulative_matrices`
            to the mean ordered product up to its end. `default_curve` is cumulative, rating ×
            years, between `default_curve_lower` and `default_curve_upper`.
        """
        check_is_fitted(self)
        require_own_matrices(self, "forecast")
        steps = check_count("steps", steps)
        level = check_level(level)
        question = every_state(self, steps * self.period_)
        future = Future(self._cycle, self._read_scenario(scenario, steps, whole=True))

        def along(future: Future, errors: np.random.RandomState | None) -> Forecast:
            chain = self._chain_along(future, question, errors)
            return make_forecast(chain, future, self._factors_of, self._FACTORS, steps, level)

        if not estimation_error:
            return along(future, None)
        errors = np.random.RandomState(0)
        wider = along(future._replace(cycle=self._fit.drawn(errors)), errors)
        return with_bands_of(along(future, None), wider)

    def parameter_table(self) -> pd.DataFrame:
        """Give the coefficients of the dynamics, and the deviation of the shocks."""
        return coefficient_table(self._cycle, self._FACTORS)

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Refuse, since the errors of the factors and of their dynamics need the bootstrap."""
        raise ValueError(
            f"A {type(self).__name__} has no information matrix of its own. Use forecast() for "
            "bands of the cycle, bootstrap() for the error of the estimates, or pass its "
            "estimator_."
        )

    def _grid_for(self, labels: Any) -> Grid:
        return Grid.parse(self.freq, not all(isinstance(label, Real) for label in labels))

    def _chain(self, question: Question) -> Chain:
        table = question.table
        begins = self._begins(table) if table is not None and "date" in table.columns else None
        ends = question.years / self.period_ + (0.0 if begins is None else begins)
        n_periods = max(int(np.ceil(np.max(ends) - SAME_TIME)), 1)
        future = Future(self._cycle, self._read_scenario(question.scenario, n_periods))
        today = replace(self._cycle.grid, dated=False).times(np.array(self._cycle.last)).values
        return replace(self._chain_along(future, question), begins=begins, today=float(today))

    def _begins(self, table: pd.DataFrame) -> FloatArray:
        """Where each row's horizon starts, in periods from the end of the data."""
        columns = [table[name] for name in ("date", "next_date") if name in table.columns]
        ticks, axis = date_ticks(*columns)
        snap = axis.dated and len(ticks) == 2 and axis.are_whole_months(*ticks)
        positions = self._cycle.grid.position(axis, snap=snap)
        return np.asarray(positions[ticks[0]] - self._cycle.last)

    def _read_scenario(self, scenario: Any, steps: int, *, whole: bool = False) -> Scenario:
        """A scenario for so many periods after the data, unless that would take very long."""
        if steps > _MOST_PERIODS_AHEAD:
            raise ValueError(
                f"That horizon ends over {_MOST_PERIODS_AHEAD:,} periods after the data. "
                "Check that the dates and horizons are in years."
            )
        return read_scenario(self._cycle, self._FACTORS, scenario, steps, whole=whole)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        Grid.parse(self.freq, True)
        check_count("exog_lag", self.exog_lag, 0)
        if isinstance(self.lags, str):
            check_choice("lags", self.lags, ("aic", "bic"))
        else:
            check_count("lags", self.lags, 0)

    def _grid_of(self, data: Observations) -> Grid:
        grid = data.grid
        if grid is None or grid != Grid.parse(self.freq, grid.dated, grid.offset):
            raise ValueError(
                "These counts are not kept by this model's periods. "
                f"Make them with count_transitions(X, freq={self.freq!r}, by_period=True)."
            )
        return grid

    def _fit_dynamics(
        self, grid: Grid, found: Factors, joint: bool, draw: Draw | None
    ) -> FittedCycle:
        """Fit the factors' dynamics, which are latent if their `moves` are given."""
        options = CycleOptions(self.exog, self.exog_lag, self.lags, joint)
        logs = pd.DataFrame(found.logs, columns=self._FACTORS)
        return fit_cycle(grid, found.periods, logs, options, draw, found.moves)

    def _refit_dynamics(self, cycle: Cycle, found: Factors | None, joint: bool) -> FittedCycle:
        """Fit statsmodels' results again, to be read. Forecasts use the stored numbers."""
        known = ~np.isnan(cycle.logs).any(axis=1)
        found = found or Factors(cycle.first + np.flatnonzero(known), cycle.logs[known])
        options = CycleOptions(exog_of(cycle), cycle.macro_lag, self.lags, joint)
        logs = pd.DataFrame(found.logs, columns=self._FACTORS)
        with collect_warnings():  # the fit has warned already
            fit = fit_cycle(cycle.grid, found.periods, logs, options, None, found.moves)
        return fit.for_stored(cycle)

    def _set_cycle(self, base: Any, fit: FittedCycle, factors: FloatArray) -> None:
        if base.scale_.default is None:
            raise ValueError(f"{type(self).__name__} needs a scale with a default state.")
        self._fit, self._cycle = fit, fit.cycle
        self.factors_ = pd.DataFrame(factors, fit.cycle.labels, self._FACTORS, copy=True)
        self.estimator_, self.dynamics_, self.period_ = base, fit.results, fit.cycle.grid.years
        self._set_scale(base.scale_)

    def _factors_of(self, logs: FloatArray) -> FloatArray:
        """The factors, from the values that follow the dynamics."""
        return logs

    def _chain_along(
        self, future: Future, question: Question, errors: np.random.RandomState | None = None
    ) -> Chain:
        """The chain under these paths. With `errors`, each path may draw a base of its own."""
        raise NotImplementedError
