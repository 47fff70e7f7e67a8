"""What the models of the credit cycle share: their periods, dynamics and scenarios.

A factor is a number for each period that says how good or bad the period was. The dynamics are the
autoregression that the factors follow. Names such as `logs` hold the factors on the scale of that
autoregression: the logs of `up` and `down`, or z itself.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    ByLabel,
    FloatArray,
    Label,
    MatrixLike,
    Model,
    ScenarioLike,
    check_choice,
    check_count,
    check_level,
    collect_warnings,
)
from skctm.base import (
    SAME_TIME,
    Chain,
    Declaration,
    Question,
    declared,
    every_state,
    is_part,
    require_own_matrices,
)
from skctm.models._by_period import has_shorter_rows
from skctm.models._cycle._estimation import CycleOptions, FittedCycle, exog_of, fit_cycle
from skctm.models._cycle._factors import Factors
from skctm.models._cycle._forecast import Forecast, make_forecast, with_bands_of
from skctm.models._cycle._paths import Cycle, Future
from skctm.models._cycle._signs import check_signs
from skctm.models._cycle._summary import coefficient_table
from skctm.models._macro import series_names
from skctm.models._scenario import Scenario, read_scenario, warn_of_undated_start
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
    """A model in which factors change the moves of a base model from period to period."""

    freq: str
    lags: int | str
    exog: pd.DataFrame | pd.Series | None
    exog_lag: int
    _FACTORS: ClassVar[list[str]]
    _BAD_SIGN: ClassVar[int]  # 1 if the last factor rises with downgrades, and -1 if it falls

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: as its base does, with the periods kept apart."""
        return super().count_options() | {"freq": self.freq, "by_period": True}

    def fit_matrices(
        self, matrices: Mapping[Any, MatrixLike], *, n_obs: ByLabel | pd.DataFrame | None = None
    ) -> Self:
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
        scale = self.count_options()["scale"]
        grid = self._grid_for(matrices)
        periods = grid.periods_of(list(matrices), "matrices")

        counts = []
        for label, period in zip(matrices, periods, strict=True):
            try:
                sizes = n_obs.loc[label] if isinstance(n_obs, pd.DataFrame) else n_obs
                table = matrix_counts(matrices[label], scale, grid.years, sizes)
            except KeyError:
                raise ValueError(f"The table for {label}: n_obs has no row for it.") from None
            except ValueError as error:
                raise ValueError(f"The table for {label}: {error}") from None
            scale = table.scale  # the first table settles it for the rest
            cells = table.pairs._replace(period=table.pairs.period + period)
            source = f"{table.source} per period"
            counts.append(replace(table.only(cells), grid=grid, source=source))
        return self.fit_counts(TransitionCounts(reduce(Observations.plus, counts)))

    def scenario_names(self) -> list[Label]:
        """Name what a scenario may fix: the factors and the macro series."""
        return [*self._FACTORS, *series_names(self.exog)]

    def forecast(
        self,
        steps: int,
        scenario: ScenarioLike | None = None,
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
            it leaves out is forecast. Rows shorter than a period are averaged over it, and a longer
            row holds through each of its periods.
        level : float, default=0.9
            The share of factor paths inside the bands.
        estimation_error : bool, default=False
            Widen the bands by the error of the dynamics and, in `TimeVaryingTDST`, of a TDST base.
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

        def forecast_along(future: Future, errors: np.random.RandomState | None) -> Forecast:
            chain = self._chain_along(future, question, errors)
            return make_forecast(chain, future, self._factors_of, self._FACTORS, steps, level)

        if not estimation_error:
            return forecast_along(future, None)
        errors = np.random.RandomState(0)  # fixed, so that a model always gives the same bands
        uncertain_future = future._replace(cycle=self._fit.drawn(errors))
        wider = forecast_along(uncertain_future, errors)
        return with_bands_of(forecast_along(future, None), wider)

    def parameter_table(self) -> pd.DataFrame:
        """Give the coefficients of the dynamics, and the deviation of the shocks."""
        return coefficient_table(self._cycle, self._FACTORS)

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Raise an error, since intervals for the factors and their dynamics need the bootstrap."""
        raise ValueError(
            f"A {type(self).__name__} has no information matrix of its own. Use forecast() for "
            "bands of the cycle, bootstrap() for the error of the estimates, or pass its "
            "estimator_."
        )

    def _grid_for(self, labels: Iterable[object]) -> Grid:
        """Return the grid of `freq`: on the calendar, unless all labels are numbers of years."""
        are_numbers = all(isinstance(label, Real) for label in labels)
        return Grid.parse(self.freq, dated=not are_numbers)

    def chain(self, question: Question) -> Chain:
        """Build the chain under the question's scenario, starting each row at its date, if any."""
        begins = None
        ends = question.years / self.period_  # in periods from the end of the data
        if question.table is not None and "date" in question.table.columns:
            begins = self._begins(question.table)
            ends = ends + begins
            warn_of_undated_start(self._cycle, question.scenario, begins)
        n_periods = max(int(np.ceil(np.max(ends) - SAME_TIME)), 1)
        future = Future(self._cycle, self._read_scenario(question.scenario, n_periods))

        grid_in_years = replace(self._cycle.grid, dated=False)
        today = grid_in_years.times(np.array(self._cycle.last)).values
        chain = self._chain_along(future, question)
        return replace(chain, begins=begins, today=float(today))

    def declaration(self) -> Declaration:
        """Declare the cycle, and the base's generator and covariates."""
        declaration = super().declaration()
        covariates = declared(self.estimator_).covariates
        return declaration._replace(covariates=covariates, mean_stress=self._mean_stress())

    def _mean_stress(self) -> float:
        """Return the fitted periods' mean default rates, as a multiple of the base's."""
        raise NotImplementedError

    def _begins(self, table: pd.DataFrame) -> FloatArray:
        """Return where each row's horizon starts, in periods after the last fitted period's end.

        A start within the fitted data is negative.
        """
        columns = [table[name] for name in ("date", "next_date") if name in table.columns]
        ticks, axis = date_ticks(*columns)
        are_pairs = "next_date" in table.columns
        snap = axis.dated and are_pairs and axis.are_whole_months(*ticks)
        positions = self._cycle.grid.position(axis, snap=snap)
        return np.asarray(positions[ticks[0]] - self._cycle.last)

    def _read_scenario(
        self, scenario: ScenarioLike | None, steps: int, *, whole: bool = False
    ) -> Scenario:
        """Read a scenario for the `steps` periods after the data, and refuse an absurd horizon.

        With `whole`, values for later periods give a warning.
        """
        if steps > _MOST_PERIODS_AHEAD:
            raise ValueError(
                f"That horizon ends over {_MOST_PERIODS_AHEAD:,} periods after the data. "
                "Check that the dates and horizons are in years."
            )
        is_averaged = scenario is not None and has_shorter_rows(self.exog, self._cycle.grid)
        return read_scenario(
            self._cycle, self._FACTORS, scenario, steps, whole=whole, is_averaged=is_averaged
        )

    def _check_parameters(self) -> None:
        super()._check_parameters()
        Grid.parse(self.freq, dated=True)  # refuses an unknown freq
        check_count("exog_lag", self.exog_lag, 0)
        if isinstance(self.lags, str):
            check_choice("lags", self.lags, ("aic", "bic"))
        else:
            check_count("lags", self.lags, 0)

    def _grid_of(self, data: Observations) -> Grid:
        """Return the grid of periods by which the data was counted, which must match `freq`."""
        grid = data.grid
        if grid is None or grid != Grid.parse(self.freq, grid.dated, grid.offset):
            raise ValueError(
                "These counts are not kept by this model's periods. "
                f"Make them with count_transitions(X, freq={self.freq!r}, by_period=True)."
            )
        return grid

    def _fit_dynamics(
        self, grid: Grid, factors: Factors, joint: bool, draw: Draw | None
    ) -> FittedCycle:
        """Fit the factors' autoregression, taking the factors as latent if `factors.moves` is set.

        `joint` fits one VAR to all the factors. `draw` says how often a bootstrap drew each period.
        """
        options = CycleOptions(self.exog, self.exog_lag, self.lags, joint)
        logs = pd.DataFrame(factors.logs, columns=self._FACTORS)
        fit = fit_cycle(grid, factors.periods, logs, options, draw, factors.moves)
        if draw is None and not is_part():
            check_signs(fit.cycle, factor=-1, bad_sign=self._BAD_SIGN)
        return fit

    def _refit_dynamics(self, cycle: Cycle, factors: Factors | None, joint: bool) -> FittedCycle:
        """Fit the dynamics of a loaded model again, to recover statsmodels' results and errors.

        Forecasts still use the saved `cycle`. If `factors` is None, they are taken from the cycle.
        """
        if factors is None:
            is_known = ~np.isnan(cycle.logs).any(axis=1)
            factors = Factors(cycle.first + np.flatnonzero(is_known), cycle.logs[is_known])
        options = CycleOptions(exog_of(cycle), cycle.macro_lag, self.lags, joint)
        logs = pd.DataFrame(factors.logs, columns=self._FACTORS)
        with collect_warnings():  # the fit has warned already
            fit = fit_cycle(cycle.grid, factors.periods, logs, options, moves=factors.moves)
        return fit.for_stored(cycle)

    def _set_cycle(self, base: Model, fit: FittedCycle, factors: FloatArray) -> None:
        """Set the fitted attributes. `factors` is period × factor, as `factors_` shows them."""
        if base.scale_.default is None:
            raise ValueError(f"{type(self).__name__} needs a scale with a default state.")
        cycle = fit.cycle
        self._fit = fit
        self._cycle = cycle
        self.factors_ = pd.DataFrame(factors, index=cycle.labels, columns=self._FACTORS, copy=True)
        self.estimator_ = base
        self.dynamics_ = fit.results
        self.period_ = cycle.grid.years
        self._set_scale(base.scale_)

    def _factors_of(self, logs: FloatArray) -> FloatArray:
        """Convert values on the autoregression's scale to factors. By default they are equal."""
        return logs

    def _chain_along(
        self, future: Future, question: Question, errors: np.random.RandomState | None = None
    ) -> Chain:
        """Build the chain whose steps follow the paths of the factors in `future`.

        If the random state `errors` is given, a model may use it to draw a base for each path from
        the base's estimation error.
        """
        raise NotImplementedError
