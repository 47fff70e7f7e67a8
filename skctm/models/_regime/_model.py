"""The estimator `RegimeTDST`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skctm._fitting import (
    REGIMES,
    Covariance,
    SufficientStatistics,
    require_tdst_generator,
    tdst_fit,
)
from skctm._utils import (
    ByLabel,
    Columns,
    FloatArray,
    Label,
    MatrixLike,
    Model,
    NotApplicableError,
    Numbers,
    TableLike,
    collect_warnings,
    listing,
)
from skctm.base import Chain, Declaration, Question, sized_observations
from skctm.exceptions import ModelWarning
from skctm.models._curve_tables import read_curves, what_curves_tell
from skctm.models._messages import Description, describe_fit, refuse_impossible
from skctm.models._regime._fit import Fit, fit_curves, fit_pairs, fit_tables
from skctm.models._regime._regimes import CalmFamily, Regimes
from skctm.models._regime._tables import (
    in_words,
    matrix_bounds,
    natural_parameters,
    parameter_bounds,
    regime_table,
    weight_table,
)
from skctm.models._remedies import warn_of_gaps
from skctm.models._scaled import ScaledTDST
from skctm.models._static import counts_of_matrices
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import (
    YEAR_AGO,
    Observations,
    half_life_of,
    no_number,
    require_pairs,
    select_covariates,
)
from skctm.scale import labelled


class RegimeTDST(ScaledTDST):
    r"""TDST with momentum: an issuer that was downgraded tends to fall again.

    Each rating has three hidden regimes: calm, falling and rising. That keeps default rates at five
    and ten years nearer the truth than the powers of a one-year matrix. It is fitted on pairs:
    those given, or a panel's year-end pairs. Where they show no momentum, it gives TDST's own
    answer. A rating alone is enough to predict from, and covariates tell more of the regime.

    Parameters
    ----------
    estimator : TDSTEstimator, optional
        The base, which carries the scale, sampling and end. In a `FrozenEstimator`, calm issuers
        have its rates times two fitted multiples.
    covariates : list or column selector, optional
        Columns that tell which regime an issuer is in, such as `outlook` and `last_move`. They are
        read as in `CovariateTDST`, but numbers need no scaling.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    regimes_ : DataFrame
        By regime: the multiples of calm `downgrades` and `upgrades`; the yearly rates `from calm`
        and `to calm`; and the chance of landing in it `after a move` of its own direction.
    coef_ : DataFrame
        Term × `falling`, `rising`: the log of the odds of starting there, against calm.
    calm_generator_ : DataFrame
        The rates per year of a calm issuer.
    estimator_ : TDSTEstimator
        The fit without regimes.
    log_likelihood_, n_parameters_, n_iter_, converged_
        As in `GeneratorEstimator`. The log-likelihood leaves out the priors.
    states_, scale_, sampling_, scheme_, counts_
        As in `GeneratorEstimator`.

    See Also
    --------
    CovariateTDST : Lets today's outlook fade, but a later downgrade starts nothing new.
    TimeVaryingTDST, OneFactorEstimator : Take this model as their base, to add the cycle.

    Notes
    -----
    :math:`G^{+}` holds a calm issuer's upgrades, and :math:`G^{-}` its downgrades and defaults. In
    regime h an issuer moves by

    .. math::

        G_h = e^{u_h} G^{+} + e^{d_h} G^{-}

    A downgrade lands in falling or calm, and an upgrade in rising or calm. Without a move, calm
    switches to and from the other two at steady rates. Normal priors keep the rates sensible.

    References
    ----------
    - R. J. Martin (2021), Credit migration: generating generators, for the base and its split.

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> model = RegimeTDST().fit_matrix(load_matrix("sp_1981_2018"))
    >>> bool(model.regimes_.loc["falling", "downgrades"] > 2)
    True
    >>> model.regime_probabilities(pd.DataFrame({"rating": ["B"]})).columns.tolist()
    ['calm', 'falling', 'rising']
    """

    _fading: tuple[Label, ...]
    _of_curves: str | None  # what a table of default curves told, if that was the data

    def __init__(
        self,
        estimator: Model | None = None,
        *,
        covariates: Columns | None = None,
        horizon: float = 1.0,
    ) -> None:
        self.estimator = estimator
        self.covariates = covariates
        self.horizon = horizon

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: as its base does, by covariates and earlier rating."""
        covariates: Any = self.covariates
        if not callable(covariates):
            names: Any = () if covariates is None else np.ravel(np.array(covariates, dtype=object))
            covariates = list(dict.fromkeys([*names, YEAR_AGO]))
        return super().count_options() | {"covariates": covariates}

    def fit_matrix(
        self,
        P: MatrixLike | Sequence[MatrixLike],
        *,
        horizon: Numbers = 1.0,
        n_obs: ByLabel | Sequence[ByLabel] | None = None,
    ) -> Self:
        """Fit a published table or, far better, the tables for several horizons at once.

        Parameters
        ----------
        P, horizon
            As in `TDSTEstimator.fit_matrix`. To follow withdrawals, make NR an exit of the scale.
        n_obs : int, array-like or Series, optional
            The issuers in each row. Without it, a row stands for 1,000 against the priors.

        Returns
        -------
        self
        """
        self._check_parameters()
        return self.fit_counts(counts_of_matrices(P, self.count_options()["scale"], horizon, n_obs))

    def fit_default_curves(self, table: pd.DataFrame, *, n_obs: ByLabel | None = None) -> Self:
        """Fit cumulative default rates alone, and warn of how little they tell of migration.

        Parameters
        ----------
        table, n_obs
            As in `TDSTEstimator.fit_default_curves`.

        Returns
        -------
        self
        """
        self._check_parameters()
        self._refuse_covariates()
        curves, scale = read_curves(table, self.count_options()["scale"], n_obs)
        base: TDSTEstimator = self._base()
        if not self._frozen:
            with collect_warnings(ModelWarning):  # this model says the same of its own fit
                base = clone(base).fit_default_curves(table, n_obs=n_obs)
        self._forget_data()
        self._set_scale(scale)
        self._set_fit(base, fit_curves(curves, self._calm_family(base), tdst_fit(base).parameters))
        regimes = self._regimes
        self._of_curves = what_curves_tell(
            curves, scale, regimes.dual_matrices, regimes.information
        )
        return self

    def regime_probabilities(self, X: TableLike) -> pd.DataFrame:
        """Give each row's probability of being calm, falling and rising today.

        Parameters
        ----------
        X : DataFrame
            Needs `rating`. Without the covariates, each row is the average issuer of its rating.

        Returns
        -------
        DataFrame
            Row × regime, on the index of `X`. A row that is in no rating is NaN.
        """
        check_is_fitted(self)
        frame, codes, is_rated = self._rated_rows(X)
        mixes = np.full((len(frame), len(REGIMES)), np.nan)
        has_regime = self._state_space.is_rating(codes)[:, None]
        mixes[is_rated] = np.where(has_regime, self._regimes.mix(codes, frame[is_rated]), np.nan)
        return pd.DataFrame(mixes, frame.index, pd.Index(REGIMES, name="regime"))

    def parameter_table(self) -> pd.Series:
        """Give the calm generator's parameters, the regimes' own, and then `coef_`."""
        return natural_parameters(self._regimes)[0]

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of `parameter_table`, from the information and the priors."""
        sized_observations(self)
        _, slopes = natural_parameters(self._regimes)
        covariance = Covariance.from_information(self._regimes.information)
        return self._labelled_covariance(covariance.of(slopes))

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the bounds of the parameters, or of the average issuer's chances."""
        sized_observations(self)
        if of == "generator":
            raise NotApplicableError("Ratings with regimes have no generator of their own.")
        if of == "parameters":
            lower, upper = parameter_bounds(self._regimes, level)
        else:
            is_first = of == "default_curve"
            lower, upper = matrix_bounds(self._regimes, times, level, first_defaults=is_first)
        return lower, upper, "from the information matrix and the priors"

    def degrees_of_freedom(self) -> int:
        """Count the parameters, or only TDST's if there is no momentum."""
        return int(self.n_parameters_ if self._has_momentum else self._regimes.calm.n_parameters)

    def chain(self, question: Question) -> Chain:
        """Give the chain whose inner states are each rating's regimes."""
        return self._regimes.chain(self.scale_, question)

    def declaration(self) -> Declaration:
        """Declare the covariates, which a table may lack. The ratings have no generator."""
        covariates = self._regimes.columns_read if self._regimes.covariates else ()
        return Declaration(
            self.horizon, covariates=covariates, fading=self._fading, base=self.estimator_
        )

    def _fit_observations(self, data: Observations) -> None:
        cells = require_pairs(data.known)
        if data.is_matrix:
            self._refuse_covariates()
        base = self._fitted_base(data.only(data.pairs))
        pooled = SufficientStatistics.of_pairs(cells, data.states.n)
        refuse_impossible(pooled, base.generator_.to_numpy(), data.scale)
        calm = self._calm_family(base)
        covariates = self._covariates_among(data)
        self._set_data(data)
        if data.is_matrix:
            fit = fit_tables(data, calm, tdst_fit(base).parameters)
        else:
            fit = fit_pairs(data.as_issuers(), covariates, calm, tdst_fit(base).parameters)
        self._set_fit(base, fit)
        half_lives = {name: half_life_of(data.persistence.get(name)) for name in covariates}
        self._fading = tuple(name for name in covariates if half_lives[name] != np.inf)

    def _covariates_among(self, data: Observations) -> list[Label]:
        """Return the names of the covariates, which the counts must keep apart and not lack."""
        if self.covariates is None:
            return []
        available = pd.DataFrame() if data.covariates is None else data.covariates
        chosen = select_covariates(available, self.covariates)
        for name in chosen:
            if name in data.missing:
                raise no_number(name, data.missing[name])
        return list(chosen.columns)

    def _refuse_covariates(self) -> None:
        if self.covariates is not None:
            raise ValueError("A published table has no covariates. Leave them out.")

    def _calm_family(self, base: TDSTEstimator) -> CalmFamily:
        family = tdst_fit(base).family
        if self._frozen:
            return CalmFamily(family.states, family, base.generator_.to_numpy())
        require_tdst_generator(base, "a joint fit with regimes")
        return CalmFamily(family.states, family, frozen=None)

    def _set_fit(self, base: TDSTEstimator, fit: Fit) -> None:
        self._has_momentum = fit.has_momentum
        self._fading = ()
        self._of_curves = None
        self._set_regimes(base, fit.regimes)
        self._set_optimum(fit.optimum)

    def _set_regimes(self, base: TDSTEstimator, regimes: Regimes) -> None:
        self.estimator_ = base
        self._regimes = regimes
        self.regimes_ = regime_table(regimes)
        self.coef_ = weight_table(regimes)
        generator, _ = regimes.calm.differentiate(regimes.parameters[: regimes.calm.n_parameters])
        self.calm_generator_ = labelled(generator, self.scale_)

    def _stored(self) -> dict[str, Any]:
        return {
            "base": self.estimator_,
            "regimes": self._regimes.to_state(),
            "has_momentum": self._has_momentum,
            "fading": self._fading,
            "of_curves": self._of_curves,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        calm = self._calm_family(state["base"])
        self._set_regimes(state["base"], Regimes.from_state(state["regimes"], calm))
        self._has_momentum = state["has_momentum"]
        self._fading = state["fading"]
        self._of_curves = state["of_curves"]

    def _check_fit(self) -> None:
        warn_of_gaps(self, self._balance(), None if self._frozen else self._base())

    def _describe(self) -> Description:
        facts = {} if self._of_curves is None else {"Read": f"default curves. {self._of_curves}"}
        if self._has_momentum:
            facts |= in_words(self._regimes)
        else:
            facts["Momentum"] = "the data shows none, so all regimes move as TDST does"
        has_one_table = hasattr(self, "counts_") and self._observations.is_matrix
        if self._has_momentum and has_one_table and np.ptp(self._observations.known.length) == 0:
            facts["Momentum"] = "from the priors, since a table for one horizon cannot show it"
        if self._regimes.covariates:
            facts["Covariates"] = listing(self._regimes.covariates)
        ratings = pd.DataFrame({"rating": self.scale_.ratings}, index=self.scale_.ratings)
        tables = {
            "Regimes": self.regimes_,
            "Share of each rating in each regime": self.regime_probabilities(ratings),
        }
        if self._regimes.covariates:
            tables["Log odds of starting in a regime, against calm"] = self.coef_
        return facts | describe_fit(self), tables


def regimes_of(model: RegimeTDST) -> Regimes:
    """Return a fitted model's `Regimes`, from which it predicts."""
    return model._regimes
