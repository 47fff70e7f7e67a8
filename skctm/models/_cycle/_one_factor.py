"""The one-factor model of the credit cycle (Belkin, Suchower and Forest 1998)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skctm._utils import TINY, FloatArray, IntArray, Model, counted, warn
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
from skctm.models._cycle._cyclical import CyclicalModel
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
        The asset correlation. By default the likeliest, given that z is standard normal.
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
        The asset correlation.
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

        shifts = self._shifts_of(base, cells, original, grid)
        if self.correlation is None:
            repeats = np.ones(len(periods)) if draw is None else draw.times_of(periods)
            shifts = shifts.fitted(counts, repeats.astype(np.int64))
        posterior = shifts.posterior(counts)
        factors = Factors(periods, posterior.z[:, None])
        fit = self._fit_dynamics(grid, factors, joint=False, draw=draw)

        self._set_cycle(base, fit, fit.cycle.logs)
        self._set_data(original)
        self._shifts = shifts
        self.correlation_ = shifts.correlation
        if not is_part():
            _warn_of_noise(posterior, self.correlation_, grid)

    def _shifts_of(self, base: Model, cells: Cells, data: Observations, grid: Grid) -> Shifts:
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
        is_exit = data.states.is_exit(np.arange(data.states.n))
        curves = by_rows(base, every_state(base, grid.years))
        correlation = self.correlation or 0.0
        if not _has_inner_states(curves):
            (first_defaults,) = curves.first_defaults().on_grid(np.array([grid.years]))
            return Shifts(matrix, correlation, is_exit, first_defaults)

        chain = curves.paths()
        inner_matrices = []
        for own in (chain, chain.first_defaults().paths()):
            first_period = replace(next(own.all_steps()), years=grid.years)
            inner_matrices.append(first_period.matrices()[0, 0])
        matrix, first_defaults = inner_matrices
        starts = _starts_by_period(base, cells, data)
        return Shifts(matrix, correlation, is_exit, first_defaults, chain.shown, starts)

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
            "shown": self._shifts.shown,
            "cycle": self._cycle.to_state(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        cycle = Cycle.from_state(state["cycle"])
        states = self._state_space
        fit = self._refit_dynamics(cycle, None, joint=False)
        self._set_cycle(state["base"], fit, cycle.logs)
        self.correlation_ = state["correlation"]
        is_exit = states.is_exit(np.arange(states.n))
        shown = state.get("shown")  # earlier files have no such entry
        self._shifts = Shifts(
            state["matrix"], self.correlation_, is_exit, state["first_defaults"], shown
        )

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
        facts["Dynamics"] = f"AR({len(dynamics.lags)}), largest root {dynamics.largest_root:.3f}"
        tables = {"Factors": factor_table(self.factors_), "Coefficients": self.parameter_table()}
        macro_facts, macro_tables = describe_macro(self._fit, good_signs={"z": 1})
        return facts | macro_facts, tables | macro_tables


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
