"""TDST in which each issuer's features scale its upgrades and downgrades."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import (
    DIRECTIONS,
    Covariance,
    FixedGenerator,
    ScaledFamily,
    ScaledIntervals,
    SufficientStatistics,
    fit_scaled,
    require_tdst_generator,
    row_factors,
    scaled_generator,
    tdst_fit,
)
from skctm._utils import FloatArray, IntArray, check_number, counted, listing, one_thread
from skctm.base import sized_observations
from skctm.matrix import exponentials
from skctm.models._messages import describe_fit, refuse_impossible
from skctm.models._scaled import ScaledTDST
from skctm.preprocessing import (
    Features,
    Observations,
    TransitionCounts,
    require_pairs,
    select_covariates,
    without_step_names,
)
from skctm.scale import labelled

_BATCH = 2_000


class CovariateTDST(ScaledTDST):
    """TDST in which an issuer with features z has the generator exp(z·b⁺)G⁺ + exp(z·b⁻)G⁻.

    The base G and the coefficients are fitted together, on pairs: those given, a panel's year-end
    pairs, or counts made with `covariates`. `predict_proba` needs the covariates too. They act for
    one fitted period, and longer predictions go on with `estimator_`, the fit without them. That
    fit also answers `transition_matrix`, `default_curve` and `sample`.

    Parameters
    ----------
    estimator : TDSTEstimator, optional
        The base, which carries the scale, sampling and end. In a `FrozenEstimator` only the
        coefficients are fitted.
    covariates : list or column selector, optional
        The columns to use, which may include the `last_move` and `years_in_rating` of
        `make_transitions`. Numbers are used as they are, so centre and scale them first. Text and
        categories get an indicator for each value; a missing or new value sets none.
    alpha : float, default=1.0
        The penalty ½·alpha·‖b‖². At 1, each effect is expected to lie within a factor of e.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    coef_ : DataFrame
        Feature × `up`, `down`: the logs of the multiples.
    baseline_generator_ : DataFrame
        G, the generator of an issuer whose features are all 0.
    estimator_ : TDSTEstimator
        The fit without covariates.
    period_ : float
        The years for which covariates act: the median length of the fitted pairs.
    log_likelihood_, n_parameters_, n_iter_, converged_, states_, scale_, sampling_, counts_
        As in `GeneratorEstimator`. The log-likelihood leaves out the penalty.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> model = CovariateTDST(covariates=["last_move"]).fit(make_panel(random_state=0))
    >>> model.coef_.index.tolist()
    ['last_move=down', 'last_move=none', 'last_move=up']
    >>> model.predict_proba(pd.DataFrame({"rating": ["B"], "last_move": ["down"]})).shape
    (1, 8)
    """

    def __init__(
        self,
        *,
        estimator: Any = None,
        covariates: Any = None,
        alpha: float = 1.0,
        horizon: float = 1.0,
    ) -> None:
        self.estimator = estimator
        self.covariates = covariates
        self.alpha = alpha
        self.horizon = horizon

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: as its base does, with the covariates kept apart."""
        covariates = [] if self.covariates is None else self.covariates
        return super().count_options() | {"covariates": covariates}

    def transition_matrices(self, times: Any) -> FloatArray:
        """Give the matrices of `estimator_`, the fit without covariates."""
        years = self._checked_times(times)
        return self.estimator_.transition_matrices(years)

    def parameter_table(self) -> pd.DataFrame:
        """Give `coef_`."""
        return self.coef_.copy()

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, with the penalty as their prior."""
        sized_observations(self)
        slopes = np.eye(self.n_parameters_)[:, self._family.base.n_parameters :]
        return self._labelled_covariance(self._covariance().of(slopes))

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the bounds of the coefficients, and those of `estimator_` for the rest."""
        if of == "parameters":
            return super().confidence_bounds(of, times, level)
        return self.estimator_.confidence_bounds(of, times, level)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("alpha", self.alpha, positive=False)

    def _count(self, X: Any, sample_weight: Any) -> Observations:
        data = super()._count(without_step_names(X), sample_weight)
        if not isinstance(X, TransitionCounts):
            return data
        values = pd.DataFrame() if data.covariates is None else data.covariates
        return data.pooled_over(select_covariates(values, self.count_options()["covariates"]))

    def _fit_observations(self, data: Observations) -> None:
        cells, values = require_pairs(data.known), data.covariates
        base = self._fitted_base(data.only(data.pairs))
        pooled = SufficientStatistics.of_pairs(cells, data.states.n)
        refuse_impossible(pooled, base.generator_.to_numpy(), data.scale)
        if not self._frozen:
            require_tdst_generator(base, "a joint fit with covariates")
        self._features = Features({}) if values is None else Features.of(values.iloc[cells.group])
        self.estimator_ = base
        self._set_data(data)
        start, search = tdst_fit(base).parameters, (self.alpha, base.max_iter, base.tol)
        optimum = fit_scaled(self._family, self._intervals(), start, *search)
        self._set_optimum(optimum)
        self._set_parameters(optimum.parameters, self._family.unpack(optimum.parameters)[0])
        by_length = cells.take(np.argsort(cells.length))
        middle = np.searchsorted(by_length.weight.cumsum(), cells.weight.sum() / 2)
        self.period_ = float(by_length.length[middle])

    @property
    def _family(self) -> ScaledFamily:
        if self._frozen:
            return ScaledFamily(
                self._state_space, FixedGenerator(self.estimator_.generator_.to_numpy())
            )
        return ScaledFamily(self._state_space, tdst_fit(self.estimator_).family)

    def _intervals(self) -> ScaledIntervals:
        cells, values = self._observations.known, self._observations.covariates
        groups, group = np.unique(cells.group, return_inverse=True)
        features = (
            np.zeros((1, 0)) if values is None else self._features.encode(values.iloc[groups])
        )
        cells = cells._replace(group=group, period=0 * group).merged()
        return ScaledIntervals(self._state_space, cells, features)

    def _set_parameters(self, parameters: FloatArray, baseline: FloatArray) -> None:
        self._parameters = parameters
        self.baseline_generator_ = labelled(baseline, self.scale_)
        names = pd.Index(self._features.names, name="feature", dtype=object)
        coefficients = parameters[self._family.base.n_parameters :].reshape(-1, 2)
        self.coef_ = pd.DataFrame(coefficients, names, DIRECTIONS, copy=True)

    def _stored(self) -> dict[str, Any]:
        return {
            "base": self.estimator_,
            "levels": self._features.levels,
            "log_parameters": self._parameters,
            "baseline_generator": self.baseline_generator_.to_numpy(),
            "period": self.period_,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.estimator_, self.period_ = state["base"], state["period"]
        self._features = Features(state["levels"])
        self._set_parameters(state["log_parameters"], state["baseline_generator"])

    def _covariance(self) -> Covariance:
        """The covariance of all the parameters, with the penalty as the coefficients' prior."""
        with one_thread():
            at_optimum = self._family.unpack(self._parameters)
            information = self._intervals().fisher_information(*at_optimum)
        effects = np.arange(self._family.base.n_parameters, len(information))
        information[effects, effects] += self.alpha
        return Covariance.from_information(information)

    def _predict_rows(
        self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray, scenario: Any
    ) -> FloatArray:
        self._require_own_matrices("predict_proba")
        first = np.minimum(horizons, self.period_)
        factors = row_factors(self._features.encode(frame), self.coef_.to_numpy())
        keys = np.column_stack([factors, first, horizons - first])
        distinct, which = np.unique(keys, axis=0, return_inverse=True)
        which, generator = which.ravel(), self.baseline_generator_.to_numpy()
        result = np.empty((len(frame), len(generator)))
        with one_thread():
            for start in range(0, len(distinct), _BATCH):
                up, down, years, rest = distinct[start : start + _BATCH].T
                scaled = scaled_generator(generator, self._state_space, up, down)
                matrices = exponentials(scaled * years[:, None, None])
                if rest.any():
                    times, time = np.unique(rest, return_inverse=True)
                    matrices = matrices @ self.transition_matrices(times)[time]
                rows = (which >= start) & (which < start + _BATCH)
                result[rows] = matrices[which[rows] - start, states[rows]]
        return result.clip(max=1.0)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts = {
            "Base": self._describe_base() + (", frozen" if self._frozen else " without covariates"),
            "Covariates": f"{listing(self._features.levels, 20)}; they act for "
            f"{counted(round(self.period_, 4), 'year')}, with alpha {self.alpha:g}"
            if len(self.coef_)
            else "none",
        }
        facts |= describe_fit(self)
        if not len(self.coef_):
            return facts, {}
        pairs, covariance = self._intervals(), self._covariance()
        sizes = pairs.cells.weight @ pairs.features[pairs.cells.group]
        # The baseline is an average of a covariate's values, so differences are known far better.
        contrasts, first = np.eye(len(sizes)), 0
        for levels in self._features.levels.values():
            block = slice(first, first := first + (1 if levels is None else len(levels)))
            if levels:
                contrasts[block, block.start + sizes[block].argmax()] -= 1
        tables = {
            "Multiples of the baseline's rates": self._effects(np.eye(len(sizes)), covariance)
        }
        if any(self._features.levels.values()):
            tables["Multiples of the commonest value's rates"] = self._effects(
                contrasts, covariance
            )
        return facts, tables

    def _effects(self, contrasts: FloatArray, covariance: Covariance) -> pd.DataFrame:
        table = {}
        for side, name in enumerate(DIRECTIONS):
            slopes = np.zeros((self.n_parameters_, len(contrasts)))
            slopes[self._family.base.n_parameters + side :: 2] = contrasts.T
            table[f"{name}grades"] = np.exp(contrasts @ self.coef_[name].to_numpy())
            table[f"error of log, {name}"] = np.sqrt(covariance.variance(slopes))
        return pd.DataFrame(table, self.coef_.index)
