"""TDST through the credit cycle."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, IntArray, check_choice, check_count, check_level, listing
from skctm.base import Paths, overrides
from skctm.models._cycle._aggregates import aggregate_factors
from skctm.models._cycle._estimation import fit_cycle
from skctm.models._cycle._factors import period_factors
from skctm.models._cycle._forecast import CyclicalPaths, Forecast, expected_matrices, make_forecast
from skctm.models._cycle._paths import Cycle, Scenario
from skctm.models._scaled import ScaledTDST
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import (
    Draw,
    Grid,
    Observations,
    TransitionCounts,
    date_ticks,
    matrix_counts,
    years_between,
)


class TimeVaryingTDST(ScaledTDST):
    """TDST whose upgrades and downgrades are scaled, period by period, by two factors.

    Each period's generator is X⁺G⁺ + X⁻G⁻ (Martin 2021, equation 10), and the logs of the factors
    follow an autoregression. `transition_matrix`, `default_curve` and `sample` start at the end of
    the last whole period of data. `predict_proba` starts each row at its own `date`, if it has one.
    `fit` takes a panel; pairs, each of which belongs to the period in which it ends; or counts made
    with ``by_period=True``.

    Parameters
    ----------
    estimator : TDSTEstimator, optional
        The base, which carries the scale, sampling and end. In a `FrozenEstimator` it is not
        refitted.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period.
    factor_method : {"mle", "moments"}, default="mle"
        "mle" uses all of a period's counts, plus one assumed move each way where one was expected.
        "moments" matches its downgrade:upgrade ratio and default rate exactly, as the paper does.
    dynamics : {"ar", "var"}, default="ar"
        An autoregression for each factor, with correlated shocks, or one for both together.
    lags : int, "aic" or "bic", default=1
        The number of lags, or the criterion that chooses it.
    exog : DataFrame, optional
        Macro series, indexed by period. Rows after the last fitted period are never read.
    exog_lag : int, default=1
        The periods by which the macro series lead the factors.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    estimator_ : TDSTEstimator
        The fitted base.
    factors_ : DataFrame
        Period × `up`, `down`. A period without data is NaN.
    dynamics_ : dict of AutoRegResults, or VARResults
        statsmodels' fits to the logs of the factors.
    period_ : float
        The years in one period.
    states_, scale_, sampling_, counts_
        As in `GeneratorEstimator`.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> model = TimeVaryingTDST().fit(make_panel(cycle=0.5, random_state=0))
    >>> recession = model.forecast(3, scenario={"up": [0.5], "down": [2.5]})
    >>> bool((recession.default_curve > model.forecast(3).default_curve).all(axis=None))
    True
    """

    def __init__(
        self,
        *,
        estimator: Any = None,
        freq: str = "YE",
        factor_method: str = "mle",
        dynamics: str = "ar",
        lags: int | str = 1,
        exog: Any = None,
        exog_lag: int = 1,
        horizon: float = 1.0,
    ) -> None:
        self.estimator = estimator
        self.freq = freq
        self.factor_method = factor_method
        self.dynamics = dynamics
        self.lags = lags
        self.exog = exog
        self.exog_lag = exog_lag
        self.horizon = horizon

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

    def fit_aggregates(self, table: pd.DataFrame, mix: Any) -> Self:
        """Fit each period's totals, as the paper does. `estimator` must be fitted already.

        Parameters
        ----------
        table : DataFrame
            Indexed by period, with `downgrade_ratio` (downgrades per upgrade, not counting
            defaults) and `default_rate` (a fraction).
        mix : array-like, Series or DataFrame
            The issuers in each rating as periods start: the same for all, or as period × rating.

        Returns
        -------
        self
        """
        self._check_parameters()
        base = self._base() if self._frozen else self.estimator
        if not (isinstance(base, TDSTEstimator) and hasattr(base, "generator_")):
            raise ValueError(
                "Totals cannot give a base, so pass a fitted one: "
                "estimator=FrozenEstimator(TDSTEstimator().fit_matrix(P))."
            )
        grid, generator = self._grid_for(getattr(table, "index", [])), base.generator_.to_numpy()
        self._fit_cycle(base, grid, *aggregate_factors(generator, base.scale_, grid, table, mix))
        for name in ("counts_", "sampling_"):
            self.__dict__.pop(name, None)
        return self

    def forecast(self, steps: int, scenario: Any = None, level: float = 0.9) -> Forecast:
        """Forecast the periods after the data.

        Parameters
        ----------
        steps : int
            The number of periods.
        scenario : DataFrame or dict, optional
            Future values of the macro series, or of `up` and `down` themselves: a table indexed by
            period, or a dict of lists that start at the next period. What it leaves out is
            forecast.
        level : float, default=0.9
            The share of factor paths inside the bands. They leave out the error of the estimates.

        Returns
        -------
        Forecast
            `factors` has the medians `up` and `down`, and `up_lower` … `down_upper`.
            `transition_matrices` maps each period to its own mean matrix, and `cumulative_matrices`
            to the mean ordered product up to its end. `default_curve` is cumulative, rating ×
            years, between `default_curve_lower` and `default_curve_upper`.
        """
        check_is_fitted(self)
        self._require_own_matrices("forecast")
        steps, level = check_count("steps", steps), check_level(level)
        fixed = self._cycle.read_scenario(scenario, steps)
        return make_forecast(self._generator, self._cycle, fixed, self.scale_, steps, level)

    def transition_matrices(self, times: Any) -> FloatArray:
        """Give the mean matrix over the paths of the cycle, from the end of the last period."""
        years = self._checked_times(times)
        return self._expected({}, self._cycle.last, years)

    def scenario_names(self) -> list[Any]:
        """Name what a scenario may fix: `up`, `down` and the macro series."""
        return [*DIRECTIONS, *([] if self.exog is None else pd.DataFrame(self.exog).columns)]

    def parameter_table(self) -> pd.DataFrame:
        """Give the coefficients of the dynamics, and the deviation of the shocks."""
        cycle, dynamics = self._cycle, self._cycle.dynamics
        names = [
            f"{name}, lag {lag + 1}" for lag in range(len(dynamics.lags)) for name in DIRECTIONS
        ]
        names += [f"{name}, lag {cycle.macro_lag}" for name in cycle.macro.columns]
        rows = [dynamics.intercept, *dynamics.lags.transpose(0, 2, 1).reshape(-1, 2)]
        rows += [*dynamics.loadings.T, np.sqrt(dynamics.covariance.diagonal())]
        return pd.DataFrame(rows, ["constant", *names, "shock deviation"], DIRECTIONS)

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Refuse, since the errors of the factors and of their dynamics need the bootstrap."""
        raise ValueError(
            "A TimeVaryingTDST has no information matrix of its own. Use forecast() for bands of "
            "the cycle, bootstrap() for the error of the estimates, or pass its estimator_."
        )

    def degrees_of_freedom(self) -> int:
        """Count the factors and the base's parameters, whose common multiple counts once."""
        base = 0 if self._frozen else self.estimator_.n_parameters_ - 1
        return int(self.factors_.count().sum() + base)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        Grid.parse(self.freq, True)
        check_choice("factor_method", self.factor_method, ("mle", "moments"))
        check_choice("dynamics", self.dynamics, ("ar", "var"))
        check_count("exog_lag", self.exog_lag, 0)
        if isinstance(self.lags, str):
            check_choice("lags", self.lags, ("aic", "bic"))
        else:
            check_count("lags", self.lags, 0)

    def _grid_for(self, labels: Any) -> Grid:
        return Grid.parse(self.freq, not all(isinstance(label, Real) for label in labels))

    def _fit_observations(self, data: Observations) -> None:
        grid = data.grid
        if grid is None or grid != Grid.parse(self.freq, grid.dated, grid.offset):
            raise ValueError(
                "These counts are not kept by this model's periods. "
                f"Make them with count_transitions(X, freq={self.freq!r}, by_period=True)."
            )
        base, draw = self._fitted_base(data), data.draw
        # Shuffled periods would lose their dynamics. So in a resample the factors keep their order,
        # and the draws weigh the base's counts and the rows of the factors' regression.
        data = data if draw is None else draw.original
        found = period_factors(base.generator_.to_numpy(), data, grid, self.factor_method)
        self._fit_cycle(base, grid, *found, draw)
        self._set_data(data)

    def _fit_cycle(
        self,
        base: TDSTEstimator,
        grid: Grid,
        periods: IntArray,
        logs: FloatArray,
        draw: Draw | None = None,
    ) -> None:
        if base.scale_.default is None:
            raise ValueError("TimeVaryingTDST needs a scale with a default state.")
        options = self.exog, self.exog_lag, self.lags, self.dynamics == "var", draw
        cycle, self.dynamics_ = fit_cycle(grid, periods, logs, *options)
        self._set_cycle(base, cycle, base.generator_.to_numpy(copy=True))

    def _set_cycle(self, base: TDSTEstimator, cycle: Cycle, generator: FloatArray) -> None:
        labels = cycle.grid.labels(np.arange(cycle.first, cycle.last + 1))
        self.factors_ = pd.DataFrame(np.exp(cycle.logs), labels, DIRECTIONS)
        self.estimator_, self.period_ = base, cycle.grid.years
        self._cycle, self._generator = cycle, generator
        self._set_scale(base.scale_)

    def _stored(self) -> dict[str, Any]:
        cycle = self._cycle.to_state()
        return {"base": self.estimator_, "generator": self._generator, "cycle": cycle}

    def _restore(self, state: dict[str, Any]) -> None:
        cycle = Cycle.from_state(state["cycle"])
        self._set_cycle(state["base"], cycle, state["generator"])
        # statsmodels' results are fitted again, to be read. Forecasts use the stored numbers.
        periods, macro = cycle.first + np.arange(len(cycle.logs)), cycle.macro
        exog = macro.set_axis(cycle.grid.labels(macro.index.to_numpy())) if macro.size else None
        with warnings.catch_warnings(action="ignore"):  # the fit has warned already
            options = exog, cycle.macro_lag, self.lags, self.dynamics == "var"
            self.dynamics_ = fit_cycle(cycle.grid, periods, cycle.logs, *options)[1]

    def _expected(self, scenario: Scenario, start: float, times: FloatArray) -> FloatArray:
        return expected_matrices(
            self._generator, self._state_space, self._cycle, scenario, start, times
        )

    def _predict_rows(
        self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray, scenario: Any
    ) -> FloatArray:
        self._require_own_matrices("predict_proba")
        starts = self._starts(frame)
        ahead = int(np.ceil(starts.max() + horizons.max() / self.period_ - 1e-9)) - self._cycle.last
        fixed = self._cycle.read_scenario(scenario, max(ahead, 1))
        result = np.empty((len(frame), self._state_space.n))
        for start in np.unique(starts):
            rows = np.flatnonzero(starts == start)
            times, which = np.unique(horizons[rows], return_inverse=True)
            matrices = self._expected(fixed, start, times)
            result[rows] = matrices[which, states[rows]]
        return result

    def _starts(self, frame: pd.DataFrame) -> FloatArray:
        """Where each row's horizon starts, in periods."""
        if "date" not in frame.columns:
            return np.full(len(frame), float(self._cycle.last))
        columns = [frame[name] for name in ("date", "next_date") if name in frame.columns]
        ticks, times, dated = date_ticks(*columns)
        snap = dated and len(ticks) == 2 and bool(years_between(times, dated, *ticks)[1].all())
        return replace(self._cycle.grid, dated=dated).position(times, snap=snap)[ticks[0]]

    @property
    def _reads_only_pairs(self) -> bool:
        return self.sampling_ != "events"

    def _paths(self) -> Paths:
        if overrides(self, "transition_matrices", past="_paths"):
            return super()._paths()
        return CyclicalPaths(self._generator, self._state_space, self._cycle)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        factors, dynamics = self.factors_, self._cycle.dynamics
        gaps = factors.index[factors["up"].isna()]
        deviations = np.sqrt(dynamics.covariance.diagonal())
        with np.errstate(divide="ignore", invalid="ignore"):  # a factor may never move
            correlation = factors["up"].corr(factors["down"])
            of_shocks = dynamics.covariance[0, 1] / deviations.prod()
        facts = {} if hasattr(self, "counts_") else {"Read": "downgrade ratios and default rates"}
        facts |= {
            "Base": self._describe_base(),
            "Periods": f"{factors.index[0]} to {factors.index[-1]}"
            + (f"; gaps: {listing(gaps)}" if len(gaps) else ""),
            "Forecasts start": f"at the end of {factors.index[-1]}, the last whole period",
            "Dynamics": f"{self.dynamics.upper()}({len(dynamics.lags)}) on the logs, "
            f"largest root {dynamics.largest_root:.3f}",
            "Correlation": f"{correlation:.3f} of the factors, {of_shocks:.3f} of their shocks",
            "Momentum": ", ".join(
                f"{name} {'yes' if value > 0 else 'no' if value <= 0 else 'undefined'} "
                f"({value:.3g})"
                for name, value in zip(DIRECTIONS, dynamics.momentum(), strict=True)
            )
            + "; yes if successive changes of the log have a positive mean product",
        }
        summary = factors.agg(["mean", "std", "min", "max"])
        return facts, {"Factors": summary, "Coefficients": self.parameter_table()}
