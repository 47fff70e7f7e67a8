"""TDST through the credit cycle (Martin 2021, section 3)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._fitting import DIRECTIONS
from skctm._utils import ByLabel, FloatArray, Model, ScenarioLike, check_choice, warn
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
    refit,
)
from skctm.exceptions import ModelWarning
from skctm.models._covariate import CovariateTDST, describe_effects, effects_of, fitted_with_periods
from skctm.models._cycle._aggregates import aggregate_factors
from skctm.models._cycle._cyclical import CyclicalModel
from skctm.models._cycle._errors import drawn_generators
from skctm.models._cycle._factors import (
    Factors,
    net_factors,
    period_factors,
    regime_factors,
    warn_of_noise,
)
from skctm.models._cycle._paths import N_PATHS, Cycle, Future
from skctm.models._cycle._summary import (
    describe_factors,
    describe_macro,
    describe_periods,
    factor_table,
)
from skctm.models._messages import Description
from skctm.models._regime import RegimeTDST, regimes_of
from skctm.models._remedies import warn_of_gaps
from skctm.models._scaled import ScaledTDST
from skctm.models._scenario import Scenario
from skctm.models._tdst import TDSTEstimator, errors_of
from skctm.preprocessing import Draw, Grid, Observations

# Each issuer with covariates has paths of its own, so it gets fewer.
_ISSUER_PATHS = 256
# A scenario does not move the covariates. If they explain more than this share of the swings in
# downgrades, its stress is too mild.
_MOST_CARRIED_SHARE = 0.25


class TimeVaryingTDST(CyclicalModel, ScaledTDST):
    r"""TDST through the credit cycle, for point-in-time rates and scenarios.

    In each period one factor scales all upgrades and another all downgrades, and their logs follow
    an autoregression. `transition_matrix`, `default_curve` and `sample` start at the end of the
    last whole period of data. `predict_proba` starts each row at its own `date`, if it has one.
    `fit` takes a panel; pairs, each of which belongs to the period in which it ends; or counts made
    with ``by_period=True``.

    Parameters
    ----------
    estimator : TDSTEstimator, CovariateTDST or RegimeTDST, optional
        The base, which carries the scale, sampling and end. A `CovariateTDST` is fitted together
        with the factors. In a `FrozenEstimator` it is not refitted.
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
    estimator_ : TDSTEstimator, CovariateTDST or RegimeTDST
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

    _BASES = (TDSTEstimator, CovariateTDST, RegimeTDST)
    _FACTORS = DIRECTIONS
    _BAD_SIGN = 1
    _moves: Factors | None  # what each period showed on its own, if the factors are latent

    def __init__(
        self,
        *,
        estimator: Model | None = None,
        freq: str = "YE",
        factor_method: str = "mle",
        dynamics: str = "ar",
        lags: int | str = 1,
        exog: pd.DataFrame | pd.Series | None = None,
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

    def fit_aggregates(self, table: pd.DataFrame, mix: ByLabel | pd.DataFrame) -> Self:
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
        grid = self._grid_for(getattr(table, "index", []))
        factors = aggregate_factors(base.generator_.to_numpy(), base.scale_, grid, table, mix)
        self._fit_cycle(base, grid, factors)
        self._forget_data()
        return self

    def degrees_of_freedom(self) -> int:
        """Count the factors and the base's parameters, less one for the level that they share."""
        n_free = round(self._fit.n_free)
        if not self._frozen and self._has_regimes:
            n_free += self.estimator_.degrees_of_freedom() - 1
        elif not self._frozen:
            n_free += self._tdst_base.n_parameters_ - 1
            if self._has_covariates:
                n_free += self.estimator_.coef_.size
        return int(n_free)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("factor_method", self.factor_method, ("mle", "moments", "latent"))
        if self.factor_method == "moments" and isinstance(self._base(), ScaledTDST):
            raise ValueError(
                'Moments pool all issuers. With covariates or regimes, use "mle" or "latent".'
            )
        check_choice("dynamics", self.dynamics, ("ar", "var"))

    def _fit_observations(self, data: Observations) -> None:
        grid = self._grid_of(data)
        # Shuffled periods would lose their dynamics. So in a resample the factors keep their order,
        # and the draws weigh the base's counts and the rows of the factors' regression.
        original = data if data.draw is None else data.draw.original
        base: Model
        if isinstance(self._base(), CovariateTDST):
            base = self._fitted_covariate_base(data)
            factors = net_factors(base, original.as_issuers(), grid)
        elif isinstance(self._base(), RegimeTDST):
            base = self._base() if self._frozen else refit(self._base(), data)
            _require_own_predictions(base)
            factors = regime_factors(regimes_of(base), original.as_issuers(), grid)
        else:
            base = self._fitted_base(data)
            generator = base.generator_.to_numpy()
            factors = period_factors(generator, original.as_issuers(), grid, self.factor_method)
        self._fit_cycle(base, grid, factors, data.draw)
        if self.factor_method != "latent" and not is_part():
            warn_of_noise(factors, grid)
        self._set_data(original)

    def _fitted_covariate_base(self, data: Observations) -> CovariateTDST:
        """Return the base if it is frozen, or else a copy fitted with the periods' factors."""
        base: CovariateTDST = self._base()
        if not self._frozen:
            base = fitted_with_periods(base, data.as_issuers())
        _require_own_predictions(base)
        return base

    def _fit_cycle(
        self, base: Model, grid: Grid, factors: Factors, draw: Draw | None = None
    ) -> None:
        """Fit the dynamics of each period's factors, and set the fitted attributes."""
        if self.factor_method == "latent":
            self._moves = factors
        else:
            self._moves = None
            factors = factors._replace(moves=None)
        fit = self._fit_dynamics(grid, factors, joint=self.dynamics == "var", draw=draw)
        self._set_cycle(base, fit, np.exp(fit.cycle.logs))
        generator = regimes_of(base).generator if self._has_regimes else declared(base).generator
        self._generator = np.array(generator)

    def _stored(self) -> dict[str, Any]:
        moves = None
        if self._moves is not None:
            moves = {
                "periods": self._moves.periods,
                "log_factors": self._moves.logs,
                "seen_and_expected": self._moves.moves,
            }
        return {
            "base": self.estimator_,
            "generator": self._generator,
            "cycle": self._cycle.to_state(),
            "moves": moves,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        cycle = Cycle.from_state(state["cycle"])
        moves = state["moves"]
        if moves:
            self._moves = Factors(
                moves["periods"], moves["log_factors"], moves["seen_and_expected"]
            )
        else:
            self._moves = None
        fit = self._refit_dynamics(cycle, self._moves, joint=self.dynamics == "var")
        self._set_cycle(state["base"], fit, np.exp(cycle.logs))
        self._generator = state["generator"]

    @property
    def _has_covariates(self) -> bool:
        return isinstance(self.estimator_, CovariateTDST)

    @property
    def _has_regimes(self) -> bool:
        return isinstance(self.estimator_, RegimeTDST)

    def _read_scenario(
        self, scenario: ScenarioLike | None, steps: int, *, whole: bool = False
    ) -> Scenario:
        """Read a scenario, and convert its factors from multiples to logs for the dynamics."""
        rows = super()._read_scenario(scenario, steps, whole=whole)
        n_factors = len(self._FACTORS)
        for row in rows.values():
            multiples = row[:n_factors]
            if (multiples <= 0).any():
                raise ValueError("In scenario, up and down must be above 0. They are multiples.")
            row[:n_factors] = np.log(multiples)
        if rows and self._has_covariates and hasattr(self, "counts_"):
            self._warn_of_carried_cycle()
        return rows

    def _warn_of_carried_cycle(self) -> None:
        """Warn if much of the cycle came through covariates, which a scenario cannot move."""
        effects = effects_of(self.estimator_)
        carried = effects.share_of_cycle(self._observations, self._cycle.first, self._cycle.logs)
        if carried > _MOST_CARRIED_SHARE:
            warn(
                f"In the data the covariates followed the cycle, and made {carried:.0%} of the "
                "swings in downgrades. A scenario does not move them, so its stress is too mild by "
                "about as much. For stress tests, keep only covariates that last, such as a "
                "sector.",
                ModelWarning,
            )

    def _mean_stress(self) -> float:
        return float(np.nanmean(np.exp(self._cycle.logs[:, -1])))

    def _factors_of(self, logs: FloatArray) -> FloatArray:
        return np.exp(np.nan_to_num(logs))  # without data they are 1

    def _chain_along(
        self, future: Future, question: Question, errors: np.random.RandomState | None = None
    ) -> Chain:
        base = self._base_chain(question, errors)

        def steps(batch: Batch) -> Iterator[RateStep]:
            factors = map(self._factors_of, future.logs(batch, base.n_paths))
            return _scaled_steps(
                base.steps(batch), factors, self.period_, part_gone=batch.begin % 1
            )

        return replace(base, steps=steps)

    def _base_chain(self, question: Question, errors: np.random.RandomState | None) -> Chain:
        """Return the chain that the factors scale: each issuer's own, or the average issuer's.

        If the random state `errors` is given and the base's sample size is known, the average
        issuer's generator is drawn for each path from its estimation error.
        """
        if self._has_regimes:
            return replace(own_chain(self.estimator_, question), n_paths=N_PATHS)
        generator = self._generator
        if errors is not None and is_sized(self._tdst_base):
            base_errors = errors_of(self._tdst_base)
            generator = drawn_generators(generator, base_errors, self._state_space, N_PATHS, errors)
        if self._has_covariates and question.table is not None:
            chain = own_chain(self.estimator_, question)
            return replace(chain, n_paths=_ISSUER_PATHS, is_smooth=True)
        chain = Chain.of_rates(self.scale_, question.codes, generator)
        return replace(chain, n_paths=N_PATHS)

    @property
    def _reads_only_pairs(self) -> bool:
        return self.sampling_ != "events" or self._has_covariates or self._has_regimes

    def _check_fit(self) -> None:
        if self._has_regimes:
            warn_of_gaps(self, self._balance())
        else:
            super()._check_fit()

    def _describe(self) -> Description:
        facts = {}
        if not hasattr(self, "counts_"):
            facts["Read"] = "downgrade ratios and default rates"
        facts["Base"] = "RegimeTDST" if self._has_regimes else self._describe_base()
        facts |= describe_periods(self.factors_)
        kind = self.dynamics.upper()
        if self._moves is not None:
            kind = f"latent {kind}"
        facts |= describe_factors(self._cycle, self.factors_, kind)
        tables = {"Factors": factor_table(self.factors_), "Coefficients": self.parameter_table()}

        macro_facts, macro_tables = describe_macro(self._fit, good_signs={"up": 1, "down": -1})
        facts |= macro_facts
        tables |= macro_tables
        if self._has_covariates:
            covariate_facts, covariate_tables = describe_effects(self.estimator_)
            facts |= covariate_facts
            tables |= covariate_tables
        return facts, tables


def _require_own_predictions(base: Model) -> None:
    if alters(base, "predict_proba", "transition_matrices"):
        raise ValueError(
            f"The cycle would pass by {type(base).__name__}'s own predictions. Override "
            "those of TimeVaryingTDST instead."
        )


def _scaled_steps(
    steps: Iterable[Step], factors: Iterator[FloatArray], period: float, part_gone: float
) -> Iterator[RateStep]:
    """Yield the base's steps, cut where periods end, each scaled by its period's factors.

    `factors` yields path × direction for each period. `period` is in years, and `part_gone` is the
    fraction of the first period that has passed at the start.
    """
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
