"""TDST through the credit cycle."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS
from skctm._utils import FloatArray, check_choice, warn
from skctm.base import (
    SAME_TIME,
    Batch,
    Chain,
    Question,
    RateStep,
    Step,
    alters,
    declared,
    is_part,
    is_sized,
    own_chain,
)
from skctm.exceptions import ModelWarning
from skctm.models._covariate import CovariateTDST, describe_effects, effects_of, fitted_with_periods
from skctm.models._cycle._aggregates import aggregate_factors
from skctm.models._cycle._cyclical import CyclicalModel
from skctm.models._cycle._errors import drawn_generators
from skctm.models._cycle._factors import Factors, net_factors, period_factors, warn_of_noise
from skctm.models._cycle._paths import N_PATHS, Cycle, Future, Scenario
from skctm.models._cycle._summary import (
    describe_factors,
    describe_macro,
    describe_periods,
)
from skctm.models._scaled import ScaledTDST
from skctm.models._tdst import TDSTEstimator, errors_of
from skctm.preprocessing import Draw, Grid, Observations

# Each issuer with covariates has paths of its own, so it gets fewer.
_ISSUER_PATHS = 256
_MOVES = "periods", "log_factors", "seen_and_expected"


class TimeVaryingTDST(CyclicalModel, ScaledTDST):
    r"""TDST through the credit cycle, for point-in-time rates and scenarios.

    In each period one factor scales all upgrades and another all downgrades, and their logs follow
    an autoregression. `transition_matrix`, `default_curve` and `sample` start at the end of the
    last whole period of data. `predict_proba` starts each row at its own `date`, if it has one.
    `fit` takes a panel; pairs, each of which belongs to the period in which it ends; or counts made
    with ``by_period=True``.

    Parameters
    ----------
    estimator : TDSTEstimator or CovariateTDST, optional
        The base, which carries the scale, sampling and end. Covariates are fitted together with the
        factors. In a `FrozenEstimator` it is not refitted.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period.
    factor_method : {"mle", "moments", "latent"}, default="mle"
        "mle" uses all of a period's counts, plus one assumed move each way where one was expected.
        "moments" matches its downgrade:upgrade ratio and default rate exactly, as the paper does.
        "latent" takes the moves as noisy evidence of unseen factors, which suits small portfolios
        and short periods.
    dynamics : {"ar", "var"}, default="ar"
        An autoregression for each factor, with correlated shocks, or one for both together.
    lags : int, "aic" or "bic", default=1
        The number of lags, or the criterion that chooses it.
    exog : DataFrame, optional
        Macro series, indexed by period. Only the rows that bear on the fitted periods are read.
    exog_lag : int, default=1
        The periods by which the macro series lead the factors.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    estimator_ : TDSTEstimator or CovariateTDST
        The fitted base.
    factors_ : DataFrame
        Period × `up`, `down`. A period without data is NaN, unless they are latent.
    dynamics_ : dict of AutoRegResults, or VARResults
        statsmodels' fits to the logs of the factors; for latent ones, its `MLEResults`.
    period_ : float
        The years in one period.
    states_, scale_, sampling_, scheme_, counts_
        As in `GeneratorEstimator`.

    See Also
    --------
    OneFactorEstimator : The Z model, with one factor.
    skctm.risk.expected_credit_loss : Losses under this model's scenarios.

    Notes
    -----
    :math:`G^{+}` holds the base's upgrades, and :math:`G^{-}` its downgrades and defaults. With
    macro series m, which lead by l periods,

    .. math::

        G_t = X^{+}_t G^{+} + X^{-}_t G^{-}

    .. math::

        \ln X_t = c + \sum_k a_k \ln X_{t-k} + b \cdot m_{t-l} + \varepsilon_t

    References
    ----------
    - R. J. Martin (2021), Credit migration: generating generators, section 3 and equation 10.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> model = TimeVaryingTDST().fit(make_panel(cycle=0.5, random_state=0))
    >>> recession = model.forecast(3, scenario={"up": [0.5], "down": [2.5]})
    >>> bool((recession.default_curve > model.forecast(3).default_curve).all(axis=None))
    True
    """

    _BASES = TDSTEstimator, CovariateTDST
    _FACTORS = DIRECTIONS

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
        if self.factor_method == "latent":
            raise ValueError(
                'Totals do not say how noisy they are, which factor_method="latent" needs. Use '
                "fit or fit_matrices, or leave factor_method out."
            )
        grid, generator = self._grid_for(getattr(table, "index", [])), base.generator_.to_numpy()
        self._fit_cycle(base, grid, aggregate_factors(generator, base.scale_, grid, table, mix))
        for name in ("counts_", "sampling_", "scheme_"):
            self.__dict__.pop(name, None)
        return self

    def degrees_of_freedom(self) -> int:
        """Count the factors and the base's parameters, whose common multiple counts once."""
        base = 0 if self._frozen else self._tdst_base.n_parameters_ - 1
        if self._has_covariates and not self._frozen:
            base += self.estimator_.coef_.size
        return int(round(self._fit.n_free) + base)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("factor_method", self.factor_method, ("mle", "moments", "latent"))
        if self.factor_method == "moments" and isinstance(self._base(), CovariateTDST):
            raise ValueError('Moments pool all issuers. With covariates, use "mle" or "latent".')
        check_choice("dynamics", self.dynamics, ("ar", "var"))

    def _fit_observations(self, data: Observations) -> None:
        grid, draw, given = self._grid_of(data), data.draw, self._base()
        # Shuffled periods would lose their dynamics. So in a resample the factors keep their order,
        # and the draws weigh the base's counts and the rows of the factors' regression.
        original = data if draw is None else draw.original
        if isinstance(given, CovariateTDST):
            base = given if self._frozen else fitted_with_periods(given, data.as_issuers())
            if alters(base, "predict_proba", "transition_matrices"):
                raise ValueError(
                    f"The cycle would pass by {type(base).__name__}'s own predictions. Override "
                    "those of TimeVaryingTDST instead."
                )
            found = net_factors(base, original.as_issuers(), grid)
        else:
            base = self._fitted_base(data)
            generator = base.generator_.to_numpy()
            found = period_factors(generator, original.as_issuers(), grid, self.factor_method)
        self._fit_cycle(base, grid, found, draw)
        if self.factor_method != "latent" and not is_part():
            warn_of_noise(found, grid)
        self._set_data(original)

    def _fit_cycle(self, base: Any, grid: Grid, found: Factors, draw: Draw | None = None) -> None:
        self._moves = found if self.factor_method == "latent" else None
        found = self._moves or found._replace(moves=None)
        fit = self._fit_dynamics(grid, found, self.dynamics == "var", draw)
        self._set_cycle(base, fit, np.exp(fit.cycle.logs))
        self._generator = np.array(declared(base).generator)

    def _stored(self) -> dict[str, Any]:
        state = {"base": self.estimator_, "generator": self._generator}
        moves = self._moves and dict(zip(_MOVES, self._moves, strict=True))
        return state | {"cycle": self._cycle.to_state(), "moves": moves}

    def _restore(self, state: dict[str, Any]) -> None:
        cycle = Cycle.from_state(state["cycle"])
        self._moves = state["moves"] and Factors(*(state["moves"][name] for name in _MOVES))
        fit = self._refit_dynamics(cycle, self._moves, self.dynamics == "var")
        self._set_cycle(state["base"], fit, np.exp(cycle.logs))
        self._generator = state["generator"]

    @property
    def _has_covariates(self) -> bool:
        return isinstance(self.estimator_, CovariateTDST)

    def _read_scenario(self, scenario: Any, steps: int, *, whole: bool = False) -> Scenario:
        fixed = super()._read_scenario(scenario, steps, whole=whole)
        for values in fixed.values():
            if (values[:2] <= 0).any():
                raise ValueError("In scenario, up and down must be above 0. They are multiples.")
            values[:2] = np.log(values[:2])
        if fixed and self._has_covariates and hasattr(self, "counts_"):
            self._warn_of_carried_cycle()
        return fixed

    def _warn_of_carried_cycle(self) -> None:
        carried = effects_of(self.estimator_).share_of_cycle(
            self._observations, self._cycle.first, self._cycle.logs
        )
        if carried > 0.25:
            warn(
                f"In the data the covariates followed the cycle, and made {carried:.0%} of the "
                "swings in downgrades. A scenario does not move them, so its stress is too mild by "
                "about as much. For stress tests, keep only covariates that last, such as a "
                "sector.",
                ModelWarning,
            )

    def _factors_of(self, logs: FloatArray) -> FloatArray:
        return np.exp(np.nan_to_num(logs))  # without data they are 1

    def _chain_along(
        self, future: Future, question: Question, errors: np.random.RandomState | None = None
    ) -> Chain:
        generator = self._generator
        if errors is not None and is_sized(self._tdst_base):
            slopes = errors_of(self._tdst_base)
            generator = drawn_generators(generator, slopes, self._state_space, N_PATHS, errors)
        if self._has_covariates and question.table is not None:
            base = replace(
                own_chain(self.estimator_, question), n_paths=_ISSUER_PATHS, is_smooth=True
            )
        else:
            base = replace(Chain.of_rates(self.scale_, question.codes, generator), n_paths=N_PATHS)

        def steps(batch: Batch) -> Iterator[RateStep]:
            factors = map(self._factors_of, future.logs(batch, base.n_paths))
            return _scaled(base.steps(batch), factors, self.period_, batch.begin % 1)

        return replace(base, steps=steps)

    @property
    def _reads_only_pairs(self) -> bool:
        return self.sampling_ != "events" or self._has_covariates

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts = {} if hasattr(self, "counts_") else {"Read": "downgrade ratios and default rates"}
        facts |= {"Base": self._describe_base()} | describe_periods(self.factors_)
        kind = "latent " * (self._moves is not None) + self.dynamics.upper()
        facts |= describe_factors(self._cycle, self.factors_, kind)
        tables = {
            "Factors": self.factors_.agg(["mean", "std", "min", "max"]),
            "Coefficients": self.parameter_table(),
        }
        parts = [describe_macro(self._fit, {"up": 1, "down": -1})]
        if self._has_covariates:
            parts.append(describe_effects(self.estimator_))
        for more_facts, more_tables in parts:
            facts, tables = facts | more_facts, tables | more_tables
        return facts, tables


def _scaled(
    steps: Iterable[Step], factors: Iterator[FloatArray], period: float, part_gone: float
) -> Iterator[RateStep]:
    """Steps of rates, cut where periods end, and each scaled by its period's factors."""
    current = next(factors)
    left_of_period = (1 - part_gone) * period
    for step in steps:
        assert isinstance(step, RateStep)
        left_of_step = step.years
        while left_of_step > SAME_TIME:
            if left_of_period <= SAME_TIME:
                current = next(factors)
                left_of_period = period
            years = min(left_of_step, left_of_period)
            yield step.scaled(current, years)
            left_of_step -= years
            left_of_period -= years
