"""TDST in which each issuer's features scale its upgrades and downgrades."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._fitting import (
    MAX_STEP,
    Covariance,
    Evaluation,
    GroupedPairs,
    Optimum,
    SufficientStatistics,
    maximise,
    name_moves,
    row_factors,
)
from skctm._utils import FloatArray, IntArray, check_number, counted, listing, one_thread
from skctm.base import Scored
from skctm.matrix import exponentials, scaled_generator
from skctm.models._messages import describe_fit, warn_if_unconverged
from skctm.models._scaled import DIRECTIONS, ScaledTDST
from skctm.preprocessing import (
    Features,
    TransitionCounts,
    distinct_rows,
    known_pairs,
    labelled,
    select_covariates,
    without_step_names,
)

_BATCH = 2_000


class CovariateTDST(ScaledTDST):
    """TDST in which an issuer with features z has the generator exp(z·b⁺)G⁺ + exp(z·b⁻)G⁻.

    The base G and the coefficients are fitted together, on pairs. Covariates act for one fitted
    period, and longer predictions go on with `estimator_`, the fit without them. That fit also
    answers `transition_matrix`, `default_curve` and `sample`.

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

    _fits_pairs = True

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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the base and the coefficients.

        Parameters
        ----------
        X : DataFrame or TransitionCounts
            Pairs; a panel, from which year-end pairs are made; or counts made with `covariates`.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row, which applies to the interval that starts at it.

        Returns
        -------
        self
        """
        check_number("alpha", self.alpha, positive=False)
        covariates = [] if self.covariates is None else self.covariates
        base, counts = self._read(without_step_names(X), sample_weight, covariates=covariates)
        if isinstance(X, TransitionCounts):
            counts = _with_covariates(counts, covariates)
        cells = known_pairs(counts)
        if not self._frozen:
            base._fit_counts(replace(counts, _spells=None))
        pooled = SufficientStatistics.of_pairs(cells, len(counts.scale))
        if (impossible := pooled.impossible(base.generator_.to_numpy() > 0)).any():
            raise ValueError(
                f"The base gives probability 0 to {name_moves(impossible, counts.scale)}. "
                "Use a base whose rates are all above 0."
            )
        values = counts._covariates
        self._features = Features({}) if values is None else Features.of(values.iloc[cells.group])
        self.estimator_ = base
        self._set_counts(counts)
        optimum = self._maximise(pooled)
        warn_if_unconverged(self, optimum)
        self._set_parameters(optimum.parameters)
        self.log_likelihood_, self.n_parameters_ = optimum.value, len(optimum.parameters)
        self.n_iter_, self.converged_ = optimum.n_iter, optimum.converged
        by_length = cells.take(np.argsort(cells.length))
        middle = np.searchsorted(by_length.weight.cumsum(), cells.weight.sum() / 2)
        self.period_ = float(by_length.length[middle])
        return self

    def predict_proba(self, X: Any) -> pd.DataFrame:
        """Give each row's probability of ending in each state.

        Parameters
        ----------
        X : DataFrame
            Needs `rating` and the covariates. The horizon is a pair's own length, else the column
            `horizon`, else the model's `horizon`.

        Returns
        -------
        DataFrame
            A row for each row of `X`, on its index.
        """
        return super().predict_proba(without_step_names(X))

    def _score_pairs(self, X: Any, sample_weight: Any) -> Scored:
        return super()._score_pairs(without_step_names(X), sample_weight)

    @property
    def _n_base(self) -> int:
        return 0 if self._frozen else len(self.estimator_._parameters)

    def _pairs(self) -> GroupedPairs:
        cells, values = self.counts_._known(), self.counts_._covariates
        groups, group = np.unique(cells.group, return_inverse=True)
        features = (
            np.zeros((1, 0)) if values is None else self._features.encode(values.iloc[groups])
        )
        return GroupedPairs(cells._replace(group=group, period=0 * group).merged(), features)

    def _unpack(
        self, parameters: FloatArray, needed: Any = None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The baseline generator, its derivatives along the base's parameters, and the b's."""
        base, coefficients = self.estimator_, parameters[self._n_base :].reshape(-1, 2)
        if self._frozen:
            generator = base.generator_.to_numpy()
            return generator, np.zeros((0, *generator.shape)), coefficients
        return *base._family.differentiate(parameters[: self._n_base], needed), coefficients

    def _maximise(self, pooled: SufficientStatistics) -> Optimum:
        base, pairs, n_base = self.estimator_, self._pairs(), self._n_base
        sizes = np.sqrt((pairs.features**2).mean(axis=0)).repeat(2).clip(1e-100)
        start, pseudo_counts = np.zeros((2, n_base + len(sizes)))
        lower, upper = np.full_like(start, -np.inf), np.full_like(start, np.inf)
        penalty = np.where(np.arange(len(start)) < n_base, 0.0, self.alpha)
        if n_base:
            start[:n_base], pseudo_counts[:n_base] = (
                base._parameters,
                base._family.pseudo_counts(pooled),
            )
            lower[:n_base], upper[:n_base] = base._family.bounds(pooled.typical_rate)

        def prior(parameters: FloatArray) -> float:
            return float((pseudo_counts - penalty * parameters / 2) @ parameters)

        def objective(parameters: FloatArray) -> Evaluation:
            value, gradient, information = pairs.evaluate(
                *self._unpack(parameters, pooled.seen > 0)
            )
            return Evaluation(
                value + prior(parameters),
                gradient + pseudo_counts - penalty * parameters,
                information + np.diag(penalty),
            )

        # No step may change a typical row's rates, or an indicator's effect, by more than e².
        reach = np.abs(pairs.features).max(axis=0).repeat(2).clip(1e-100)
        max_step = MAX_STEP / np.append(np.ones(n_base), np.minimum(reach, 10 * sizes))
        options: dict[str, Any] = {"max_iter": base.max_iter, "tol": base.tol * pooled.size}
        found = maximise(objective, start, (lower, upper), max_step=max_step, **options)
        return replace(found, value=found.value - prior(found.parameters))

    def _set_parameters(self, parameters: FloatArray) -> None:
        generator, _, coefficients = self._unpack(parameters)
        self._parameters = parameters
        self.baseline_generator_ = labelled(generator, self.scale_)
        names = pd.Index(self._features.names, name="feature", dtype=object)
        self.coef_ = pd.DataFrame(coefficients, names, DIRECTIONS, copy=True)

    def _covariance(self) -> Covariance:
        """The covariance of all the parameters, with the penalty as the coefficients' prior."""
        with one_thread():
            information = self._pairs().fisher_information(*self._unpack(self._parameters))
        own = np.arange(self._n_base, len(information))
        information[own, own] += self.alpha
        return Covariance.from_information(information)

    def _coefficient_errors(self) -> FloatArray:
        return np.sqrt(self._covariance().variance(np.eye(self.n_parameters_)[:, self._n_base :]))

    def _matrices(self, times: FloatArray) -> FloatArray:
        return self.estimator_._matrices(times)

    def _simulate(self, states: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        return self.estimator_._simulate(states, years, rng)

    def _predict(self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray) -> FloatArray:
        first = np.minimum(horizons, self.period_)
        factors = row_factors(self._features.encode(frame), self.coef_.to_numpy()) * first[:, None]
        keys = np.column_stack([factors, horizons - first])
        distinct, which = np.unique(keys, axis=0, return_inverse=True)
        which, generator = which.ravel(), self.baseline_generator_.to_numpy()
        result = np.empty((len(frame), len(generator)))
        with one_thread():
            for start in range(0, len(distinct), _BATCH):
                up, down, rest = distinct[start : start + _BATCH].T
                matrices = exponentials(scaled_generator(generator, up, down))
                if rest.any():
                    times, time = np.unique(rest, return_inverse=True)
                    matrices = matrices @ self._matrices(times)[time]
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
        pairs, covariance = self._pairs(), self._covariance()
        sizes = pairs.cells.weight @ pairs.features[pairs.cells.group]
        # The baseline is an average of a covariate's values, so differences are known far better.
        contrasts, first = np.eye(len(sizes)), 0
        for levels in self._features.levels.values():
            own = slice(first, first := first + (1 if levels is None else len(levels)))
            if levels:
                contrasts[own, own.start + sizes[own].argmax()] -= 1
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
            slopes[self._n_base + side :: 2] = contrasts.T
            table[f"{name}grades"] = np.exp(contrasts @ self.coef_[name].to_numpy())
            table[f"error of log, {name}"] = np.sqrt(covariance.variance(slopes))
        return pd.DataFrame(table, self.coef_.index)


def _with_covariates(counts: TransitionCounts, covariates: Any) -> TransitionCounts:
    """Pool counts over the covariates that the model does not use."""
    values = counts._covariates
    chosen = select_covariates(pd.DataFrame() if values is None else values, covariates)
    group, values = distinct_rows(chosen) if chosen.shape[1] else (None, None)
    cells = counts._cells
    cells = cells._replace(group=0 * cells.group if group is None else group[cells.group])
    return replace(counts, _cells=cells.merged(), _covariates=values, _spells=None)
