"""The one-factor model of the credit cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted, warn
from skctm.base import (
    Balance,
    BaseTransitionModel,
    Batch,
    Chain,
    MatrixStep,
    Question,
    by_rows,
    every_state,
    is_part,
    reading_of,
    refit,
)
from skctm.exceptions import ModelWarning
from skctm.matrix import check_correlation
from skctm.models._cycle._cyclical import CyclicalModel
from skctm.models._cycle._factors import Factors
from skctm.models._cycle._paths import N_PATHS, Cycle, Future
from skctm.models._cycle._periods import NOMINAL_ISSUERS, within_periods
from skctm.models._cycle._summary import describe_macro, describe_periods
from skctm.models._cycle._z import Shifts
from skctm.models._remedies import warn_of_gaps
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import Grid, Observations, is_about
from skctm.scale import name_moves

_LATE_START = 0.02  # of a period: a pair that starts so soon after its beginning still spans it


class OneFactorEstimator(CyclicalModel):
    r"""A matrix through the cycle, which one normal factor z shifts in each period.

    Each period's matrix is ``skctm.matrix.shift(P, z, correlation)``, and z follows an
    autoregression. It fits the same data as `TimeVaryingTDST`, and its forecasts start at the end
    of the last whole period. Within a period, each rating is left at a steady rate.

    Parameters
    ----------
    estimator : model, optional
        The base that gives P: any model without covariates or a cycle, by default `TDSTEstimator`.
        It carries the scale, sampling and end. In a `FrozenEstimator` it is not refitted.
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
        estimator: Any = None,
        *,
        correlation: float | None = None,
        freq: str = "YE",
        lags: int | str = 1,
        exog: Any = None,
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
        base = 0 if self._frozen else self.estimator_.degrees_of_freedom()
        return int(self._fit.n_free + base)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.correlation is not None and not check_correlation(self.correlation):
            raise ValueError("With correlation=0, z has no effect. Use the base alone.")
        reading = reading_of(self._base())
        if reading.by_period or reading.covariates is not None:
            raise ValueError(
                f"estimator must give one matrix for all issuers and periods, and a "
                f"{type(self._base()).__name__} does not. Use TimeVaryingTDST for covariates."
            )

    def _fit_observations(self, data: Observations) -> None:
        grid, draw, states = self._grid_of(data), data.draw, data.states
        base = self._base() if self._frozen else refit(self._base(), data)
        data = data if draw is None else draw.original
        periods, counts = _counts_by_period(data.as_issuers(), grid)
        matrix = base.transition_matrix(grid.years).to_numpy()
        if (impossible := counts.any(axis=0) & (matrix == 0)).any():
            raise ValueError(
                f"The base gives no chance to {name_moves(impossible, data.scale)}, which the data "
                "has, and no z can change that. Use a base that allows every move, such as TDST."
            )
        exits = states.is_exit(np.arange(states.n))
        stopped = by_rows(base, every_state(base, grid.years)).first_defaults()
        (first,) = stopped.on_grid(np.array([grid.years]))
        shifts = Shifts(matrix, self.correlation or 0.0, exits, first)
        if self.correlation is None:
            repeats = np.ones(len(periods)) if draw is None else draw.times_of(periods)
            shifts = shifts.fitted(counts, repeats.astype(np.int64))
        z, information, _ = shifts.likeliest(counts)
        fit = self._fit_dynamics(grid, Factors(periods, z[:, None]), False, draw)
        self._set_cycle(base, fit, fit.cycle.logs)
        self._set_data(data)
        self._shifts, self.correlation_ = shifts, shifts.correlation
        noise = float(np.mean(1 / (1 + information)))
        if (
            not is_part()
            and (1 - noise) ** (1 / grid.years) < 0.5
            and z.var() * self.correlation_ > 0.003
        ):
            warn(
                f"A period has so few moves that {noise:.0%} of the variance of z is noise, and "
                "forecasts forget the cycle too soon. Use a longer freq, or "
                'TimeVaryingTDST(factor_method="latent").',
                ModelWarning,
            )

    def _check_fit(self) -> None:
        periods, counts = _counts_by_period(data := self._observations, self._cycle.grid)
        matrices = self._shifts.at(self._cycle.logs[periods - self._cycle.first, 0])
        fitted, size = (
            counts.sum(axis=2, keepdims=True) * matrices,
            1 if data.sized else NOMINAL_ISSUERS,
        )
        balance, base = (
            Balance.of(data, counts.sum(axis=0) / size, fitted.sum(axis=0) / size),
            self._base(),
        )
        warn_of_gaps(
            self, balance, base if isinstance(base, TDSTEstimator) and not self._frozen else None
        )

    def _stored(self) -> dict[str, Any]:
        state = {"base": self.estimator_, "matrix": self._shifts.matrix}
        state["first_defaults"] = self._shifts.first_defaults
        return state | {"correlation": self.correlation_, "cycle": self._cycle.to_state()}

    def _restore(self, state: dict[str, Any]) -> None:
        cycle, states = Cycle.from_state(state["cycle"]), self._state_space
        self._set_cycle(state["base"], self._refit_dynamics(cycle, None, False), cycle.logs)
        self.correlation_ = state["correlation"]
        exits = states.is_exit(np.arange(states.n))
        self._shifts = Shifts(state["matrix"], self.correlation_, exits, state["first_defaults"])

    def _begins(self, table: pd.DataFrame) -> FloatArray:
        """A pair belongs to the period in which it ends. Other rows start at the nearest end."""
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
                matrices = shifts.matrix[None] if np.isnan(z).any() else shifts.at(z.ravel())
                yield MatrixStep(self.period_, self.period_, matrices[None], staying)

        return replace(Chain.of_steps(self.scale_, question.codes, steps), n_paths=N_PATHS)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        dynamics, (macro, effects) = self._cycle.dynamics, describe_macro(self._fit, {"z": 1})
        facts = {"Base": type(self.estimator_).__name__} | describe_periods(self.factors_)
        facts["Correlation"] = f"{self.correlation_:.4g}" + ", as given" * bool(self.correlation)
        facts["Dynamics"] = f"AR({len(dynamics.lags)}), largest root {dynamics.largest_root:.3f}"
        summary = self.factors_.agg(["mean", "std", "min", "max"])
        return facts | macro, {"Factors": summary, "Coefficients": self.parameter_table()} | effects


def _counts_by_period(data: Observations, grid: Grid) -> tuple[IntArray, FloatArray]:
    """The whole periods that have data, and the from × to counts of each."""
    cells = within_periods(data, grid)
    whole = is_about(cells.length, grid.years)
    if (short := float(cells.weight @ ~whole)) > cells.weight.sum() / 2:
        raise ValueError(
            f"Most pairs are shorter than a period of freq={grid.freq!r}. Make them with that "
            "freq, or give the model theirs."
        )
    if short:
        defaults = float(cells.weight @ (~whole & data.states.is_default(cells.target)))
        warn(
            f"{counted(short, 'pair')} shorter than one period, with "
            f"{counted(defaults, 'default')}, informed the base, but no period's z."
        )
    cells, n = cells.take(whole), data.states.n
    periods = np.unique(cells.period)
    counts = np.reshape(
        [cells.take(cells.period == period).matrix(n) for period in periods], (-1, n, n)
    )
    return periods, counts * (1 if data.sized else NOMINAL_ISSUERS)
