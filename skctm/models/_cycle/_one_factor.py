"""The one-factor model of the credit cycle (Belkin, Suchower and Forest 1998)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skctm._utils import TINY, ByLabel, FloatArray, IntArray, Model, collect_warnings, counted, warn
from skctm.base import (
    Balance,
    BaseTransitionModel,
    Batch,
    Chain,
    Curves,
    MatrixStep,
    Question,
    by_rows,
    every_state,
    is_part,
    own_chain,
    reading_of,
    refit,
)
from skctm.exceptions import ModelWarning
from skctm.matrix import check_correlation
from skctm.models._cycle._correlations import shifted_rates, warn_of_drift, yearly_correlation
from skctm.models._cycle._cyclical import CyclicalModel
from skctm.models._cycle._default_rates import DefaultCounts, filtered_cycle
from skctm.models._cycle._estimation import FittedCycle
from skctm.models._cycle._factors import Factors, forgets_cycle
from skctm.models._cycle._paths import N_PATHS, Cycle, Future
from skctm.models._cycle._periods import NOMINAL_ISSUERS, within_periods
from skctm.models._cycle._summary import describe_macro, describe_periods, factor_table
from skctm.models._cycle._z import Posterior, Shifts
from skctm.models._messages import Description
from skctm.models._regime import RegimeTDST
from skctm.models._remedies import warn_of_gaps
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import Cells, Grid, Observations, is_about
from skctm.scale import name_moves

_LATE_START = 0.02  # of a period: a pair that starts so soon after its beginning still spans it
_SMALLEST_CYCLE = 0.003  # a variance of √ρ·z: with less, there is hardly a cycle to forget


class OneFactorEstimator(CyclicalModel):
    r"""A matrix through the cycle, which one normal factor z shifts in each period.

    Each period's matrix is ``skctm.matrix.shift(P, z, correlation)``, and z follows an
    autoregression. It fits the same data as `TimeVaryingTDST`, and its forecasts start at the end
    of the last whole period. Within a period, each rating is left at a steady rate.

    Parameters
    ----------
    estimator : model, optional
        The base that gives P: a `RegimeTDST`, or any model without covariates or a cycle. By
        default `TDSTEstimator`. It carries the scale, sampling and end, and in a `FrozenEstimator`
        is not refitted.
    correlation : float, optional
        The asset correlation of one period. By default the likeliest, for a standard normal z.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period.
    lags : int, "aic" or "bic", default=1
        The number of lags, or the criterion that chooses it.
    exog : DataFrame, optional
        Macro series, indexed by period.
    exog_lag : int, default=0
        The periods by which the macro series lead z.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    estimator_ : model
        The fitted base.
    factors_ : DataFrame
        Period × `z`: the posterior mode. Below 0 is a bad period, and one without data is NaN.
    correlation_ : float
        The asset correlation of one period, which falls as `freq` gets shorter.
    yearly_correlation_ : float
        That of a year, whatever `freq` is. `skctm.risk.loss_distribution` needs this one.
    dynamics_ : dict of AutoRegResults
        statsmodels' fit to `z`.
    period_, states_, scale_, sampling_, scheme_, counts_
        As in `TimeVaryingTDST`.

    See Also
    --------
    TimeVaryingTDST : Separate factors for upgrades and downgrades.
    skctm.matrix.shift : One period's matrix, as a plain function.

    Notes
    -----
    If :math:`C_{ij}` is the chance through the cycle that rating i ends in j or worse, then

    .. math::

        C_{ij}(z) =
        \Phi\left(\frac{\Phi^{-1}(C_{ij}) - \sqrt{\rho} \, z}{\sqrt{1 - \rho}}\right)

    References
    ----------
    - B. Belkin, S. Suchower and L. R. Forest (1998), A one-parameter representation of credit risk
      and transition matrices. CreditMetrics Monitor.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> model = OneFactorEstimator().fit(make_panel(cycle=0.5, random_state=0))
    >>> recession = model.forecast(3, scenario={"z": [-2.0]})
    >>> bool((recession.default_curve > model.forecast(3).default_curve).all(axis=None))
    True
    """

    _BASES = (BaseTransitionModel,)
    _FACTORS: ClassVar[list[str]] = ["z"]
    _BAD_SIGN = -1

    def __init__(
        self,
        estimator: Model | None = None,
        *,
        correlation: float | None = None,
        freq: str = "YE",
        lags: int | str = 1,
        exog: pd.DataFrame | pd.Series | None = None,
        exog_lag: int = 0,
        horizon: float = 1.0,
    ) -> None:
        self.estimator = estimator
        self.correlation = correlation
        self.freq = freq
        self.lags = lags
        self.exog = exog
        self.exog_lag = exog_lag
        self.horizon = horizon

    def fit_default_rates(
        self, rates: pd.Series | pd.DataFrame, n_obs: ByLabel | pd.DataFrame | None = None
    ) -> Self:
        """Fit the cycle to default rates alone. `estimator` must be fitted already.

        The rates give z, its correlation, its dynamics and its link to `exog`. The level of the
        default rates stays the base's.

        Parameters
        ----------
        rates : Series or DataFrame
            The default rate of each period: the whole book's, or as period × rating. They are
            percent if any is above 1.
        n_obs : int, Series, dict or DataFrame, optional
            The issuers behind each rate: by period for the whole book, and else by rating or as
            period × rating. Without it, no part of the swings is put down to chance.

        Returns
        -------
        self

        Examples
        --------
        >>> from skctm.datasets import load_matrix
        >>> base = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
        >>> rates = pd.Series([0.5, 0.4, 1.8, 4.2, 1.2, 0.8, 1.1, 1.0], range(2006, 2014))
        >>> round(OneFactorEstimator(base).fit_default_rates(rates, n_obs=5000).correlation_, 2)
        0.07
        """
        self._check_parameters()
        base = self._base()
        if not hasattr(base, "scale_"):
            raise ValueError(
                "Default rates cannot give a base, so pass a fitted one: "
                "estimator=FrozenEstimator(TDSTEstimator().fit_matrix(P))."
            )
        if not isinstance(rates, pd.Series | pd.DataFrame):
            raise ValueError("rates must be a Series or DataFrame of default rates by period.")
        grid = self._grid_for(rates.index)
        data = DefaultCounts.of(rates, n_obs, grid, base.scale_)
        of_defaults = data.shifts(self.correlation)

        def fit_dynamics(z: FloatArray) -> FittedCycle:
            return self._fit_dynamics(grid, Factors(data.periods, z[:, None]), False, draw=None)

        fit = filtered_cycle(data, of_defaults, fit_dynamics)
        self._set_cycle(base, fit, fit.cycle.logs)
        self._forget_data()
        shifts = _shifts_of(base, grid, of_defaults.correlation)
        is_rating = self._state_space.is_rating(np.arange(len(self.scale_)))
        self._set_shifts(shifts, data.periods, of_defaults.posterior(data.counts), 1.0 * is_rating)
        data.warn_of_level(self._base_default_rates())
        self._check_correlation()
        return self

    def parameter_table(self) -> pd.DataFrame:
        """Give the coefficients of the dynamics, the shocks' deviation and the correlation."""
        table = super().parameter_table()
        table.loc["correlation"] = self.correlation_
        return table

    def degrees_of_freedom(self) -> int:
        """Count each period's z, and the base's parameters."""
        n_base = 0 if self._frozen else self.estimator_.degrees_of_freedom()
        return int(self._fit.n_free + n_base)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.correlation is not None and not check_correlation(self.correlation):
            raise ValueError("With correlation=0, z has no effect. Use the base alone.")
        reading = reading_of(self._base())
        has_effects = reading.covariates is not None and not isinstance(self._base(), RegimeTDST)
        if reading.by_period or has_effects:
            raise ValueError(
                f"estimator must give one matrix for all issuers and periods, and a "
                f"{type(self._base()).__name__} does not. Use TimeVaryingTDST for covariates."
            )

    def _fit_observations(self, data: Observations) -> None:
        grid = self._grid_of(data)
        base = self._base()
        if not self._frozen:
            base = refit(base, data)
        # In a resample the periods keep their order, and the draw only weighs them.
        draw = data.draw
        original = data if draw is None else draw.original
        cells, periods, counts = _counts_by_period(original.as_issuers(), grid)

        shifts = self._shifts_for(base, cells, original, grid)
        if self.correlation is None:
            repeats = np.ones(len(periods)) if draw is None else draw.times_of(periods)
            shifts = shifts.fitted(counts, repeats.astype(np.int64))
        posterior = shifts.posterior(counts)
        factors = Factors(periods, posterior.z[:, None])
        fit = self._fit_dynamics(grid, factors, joint=False, draw=draw)

        self._set_cycle(base, fit, fit.cycle.logs)
        self._set_data(original)
        self._set_shifts(shifts, periods, posterior, counts.sum(axis=(0, 2)))
        if not is_part():
            _warn_of_noise(posterior, self.correlation_, grid)
            self._check_correlation()

    def _set_shifts(
        self, shifts: Shifts, periods: IntArray, posterior: Posterior, issuers: FloatArray
    ) -> None:
        self._shifts = shifts
        self.correlation_ = shifts.correlation
        grid = self._cycle.grid
        self.yearly_correlation_ = yearly_correlation(shifts, grid, periods, posterior, issuers)

    def _base_default_rates(self) -> FloatArray:
        return np.asarray(self.estimator_.default_curve(self.period_))[
            : len(self.scale_.ratings), 0
        ]

    def _check_correlation(self) -> None:
        if self.correlation is not None:
            warn_of_drift(self._cycle, self.correlation_, self._base_default_rates(), self.scale_)

    def _shifts_for(self, base: Model, cells: Cells, data: Observations, grid: Grid) -> Shifts:
        """Return the base's one-period matrices, with the given correlation or else 0 for now.

        Refuse the base if it gives no chance to a move among the pairs in `cells`.
        """
        matrix = base.transition_matrix(grid.years).to_numpy()
        impossible = (cells.matrix(data.states.n) > 0) & (matrix == 0)
        if impossible.any():
            raise ValueError(
                f"The base gives no chance to {name_moves(impossible, data.scale)}, which the data "
                "has, and no z can change that. Use a base that allows every move, such as TDST."
            )
        shifts = _shifts_of(base, grid, self.correlation or 0.0)
        if shifts.shown is None:
            return shifts
        return shifts._replace(starts=_starts_by_period(base, cells, data))

    def _mean_stress(self) -> float:
        z = self._cycle.logs[~np.isnan(self._cycle.logs)]
        rates = self._shifts.first_defaults[:-1, -1:]
        return float(shifted_rates(rates, z, self.correlation_).mean() / rates.mean().clip(TINY))

    def _check_fit(self) -> None:
        data = self._observations
        _, periods, counts = _counts_by_period(data, self._cycle.grid)
        z = self._cycle.logs[periods - self._cycle.first, 0]
        issuers = counts.sum(axis=2, keepdims=True)
        fitted = issuers * self._shifts.by_period(z)
        size = _issuers_per_weight(data)
        balance = Balance.of(data, counts.sum(axis=0) / size, fitted.sum(axis=0) / size)

        base = self._base()
        can_refit_tdst = isinstance(base, TDSTEstimator) and not self._frozen
        warn_of_gaps(self, balance, base if can_refit_tdst else None)

    def _stored(self) -> dict[str, Any]:
        return {
            "base": self.estimator_,
            "matrix": self._shifts.matrix,
            "first_defaults": self._shifts.first_defaults,
            "correlation": self.correlation_,
            "yearly_correlation": self.yearly_correlation_,
            "errors": self._fit.errors.covariance,
            "shown": self._shifts.shown,
            "cycle": self._cycle.to_state(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        cycle = Cycle.from_state(state["cycle"])
        states = self._state_space
        fit = self._refit_dynamics(cycle, None, joint=False)
        if "errors" in state:  # a fit to default rates widens them
            fit = fit._replace(errors=fit.errors._replace(covariance=state["errors"]))
        self._set_cycle(state["base"], fit, cycle.logs)
        self.correlation_ = state["correlation"]
        is_exit = states.is_exit(np.arange(states.n))
        shown = state.get("shown")  # earlier files have no such entry
        self._shifts = Shifts(
            state["matrix"], self.correlation_, is_exit, state["first_defaults"], shown
        )
        if "yearly_correlation" in state:
            self.yearly_correlation_ = state["yearly_correlation"]
            return
        with collect_warnings():  # the fit has warned already
            _, periods, counts = _counts_by_period(self._observations.as_issuers(), cycle.grid)
        posterior = self._shifts.posterior(counts)
        self._set_shifts(self._shifts, periods, posterior, counts.sum(axis=(0, 2)))

    def _begins(self, table: pd.DataFrame) -> FloatArray:
        """Return each row's start as a whole number of periods after the end of the data.

        A pair's start is rounded up to a period's end, unless it lies just after one, so that a
        pair one period long gets the period in which it ends. Other rows start at the nearest
        period end.
        """
        leeway = _LATE_START if "next_date" in table.columns else 0.5
        return np.asarray(np.ceil(super()._begins(table) - leeway))

    def _chain_along(
        self, future: Future, question: Question, errors: np.random.RandomState | None = None
    ) -> Chain:
        def steps(batch: Batch) -> Iterator[MatrixStep]:
            shifts = self._shifts.absorbing() if batch.stops_at_default else self._shifts
            staying = shifts.matrix.diagonal()[None]
            for z in future.logs(batch):
                # A period without data has the base's own matrix.
                is_gap = np.isnan(z).any()
                matrices = shifts.matrix[None] if is_gap else shifts.at(z.ravel())
                yield MatrixStep(self.period_, self.period_, matrices[None], staying)

        if self._shifts.shown is None:
            chain = Chain.of_steps(self.scale_, question.codes, steps)
        else:  # rows start as the base has them
            chain = own_chain(self.estimator_, question._replace(scenario=None))
        return replace(chain, steps=steps, n_paths=N_PATHS)

    def _describe(self) -> Description:
        dynamics = self._cycle.dynamics
        facts = {"Base": type(self.estimator_).__name__} | describe_periods(self.factors_)
        facts["Correlation"] = f"{self.correlation_:.4g}"
        if self.correlation:
            facts["Correlation"] += ", as given"
        if self.period_ != 1:
            facts["Correlation"] += f", for a period; {self.yearly_correlation_:.4g} for a year"
        if not hasattr(self, "counts_"):
            facts = {"Read": "default rates"} | facts
        facts["Dynamics"] = f"AR({len(dynamics.lags)}), largest root {dynamics.largest_root:.3f}"
        tables = {"Factors": factor_table(self.factors_), "Coefficients": self.parameter_table()}
        macro_facts, macro_tables = describe_macro(self._fit, good_signs={"z": 1})
        return facts | macro_facts, tables | macro_tables


def _shifts_of(base: Model, grid: Grid, correlation: float) -> Shifts:
    """Return the base's matrices for one period, on its inner states if it has any."""
    curves = by_rows(base, every_state(base, grid.years))
    is_exit = curves.states.is_exit(np.arange(curves.states.n))
    if not _has_inner_states(curves):
        matrix = base.transition_matrix(grid.years).to_numpy()
        (first_defaults,) = curves.first_defaults().on_grid(np.array([grid.years]))
        return Shifts(matrix, correlation, is_exit, first_defaults)

    chain = curves.paths()
    inner_matrices = []
    for own in (chain, chain.first_defaults().paths()):
        first_period = replace(next(own.all_steps()), years=grid.years)
        inner_matrices.append(first_period.matrices()[0, 0])
    matrix, first_defaults = inner_matrices
    return Shifts(matrix, correlation, is_exit, first_defaults, chain.shown)


def _warn_of_noise(posterior: Posterior, correlation: float, grid: Grid) -> None:
    """Warn where an autoregression would mistake the noise in z for the cycle."""
    posterior_variances = 1 / (1 + posterior.information)
    noise_share = float(np.mean(posterior_variances))
    if forgets_cycle(noise_share, grid) and posterior.z.var() * correlation > _SMALLEST_CYCLE:
        warn(
            f"A period has so few moves that {noise_share:.0%} of the variance of z is noise, and "
            "forecasts forget the cycle too soon. Use a longer freq, or "
            'TimeVaryingTDST(factor_method="latent").',
            ModelWarning,
        )


def _has_inner_states(curves: Curves) -> bool:
    return isinstance(curves, Chain) and len(curves.shown_as) > curves.states.n


def _starts_by_period(base: Model, cells: Cells, data: Observations) -> FloatArray:
    """Return period × state × inner state: where each period's pairs start on average."""
    question = Question(cells.origin, 0.0, data.covariates_of(cells))
    inside = own_chain(base, question).today_inside
    _, period = np.unique(cells.period, return_inverse=True)
    totals = np.zeros((period.max() + 1, data.states.n, inside.shape[1]))
    np.add.at(totals, (period, cells.origin), cells.weight[:, None] * inside)
    return np.asarray(totals / totals.sum(axis=2, keepdims=True).clip(TINY))


def _issuers_per_weight(data: Observations) -> float:
    """Return the issuers that a weight of 1 stands for: 1, or many in a table of unknown size."""
    return 1 if data.sized else NOMINAL_ISSUERS


def _counts_by_period(data: Observations, grid: Grid) -> tuple[Cells, IntArray, FloatArray]:
    """Return the pairs of whole periods, the numbers of those periods, and their counts.

    The counts are period × from × to. Pairs shorter than a period are left out with a warning, or
    refused if they are the majority.
    """
    cells = within_periods(data, grid)
    is_short = ~is_about(cells.length, grid.years)
    n_short = float(cells.weight @ is_short)
    if n_short > cells.weight.sum() / 2:
        raise ValueError(
            f"Most pairs are shorter than a period of freq={grid.freq!r}. Make them with that "
            "freq, or give the model theirs."
        )
    if n_short:
        is_default = data.states.is_default(cells.target)
        n_defaults = float(cells.weight @ (is_short & is_default))
        warn(
            f"{counted(n_short, 'pair')} shorter than one period, with "
            f"{counted(n_defaults, 'default')}, informed the base, but no period's z."
        )

    cells = cells.take(~is_short)
    n_states = data.states.n
    periods = np.unique(cells.period)
    matrices = [cells.take(cells.period == period).matrix(n_states) for period in periods]
    counts = np.reshape(matrices, (-1, n_states, n_states))
    return cells, periods, counts * _issuers_per_weight(data)
