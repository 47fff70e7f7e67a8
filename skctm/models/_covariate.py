"""TDST in which each issuer's features scale its upgrades and downgrades."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._fitting import (
    DIRECTIONS,
    Covariance,
    FixedGenerator,
    ScaledFamily,
    ScaledIntervals,
    SufficientStatistics,
    fit_scaled,
    require_tdst_generator,
    scaled_generator,
    tdst_fit,
)
from skctm._utils import FloatArray, check_number, counted, listing, one_thread, warn
from skctm.base import Chain, Question, alters, is_part, own_chain, sized_observations, takes_counts
from skctm.exceptions import ModelWarning
from skctm.models._effects import Effects, logs_by_covariate
from skctm.models._messages import describe_fit, refuse_impossible
from skctm.models._scaled import ScaledTDST
from skctm.preprocessing import (
    Features,
    Observations,
    TransitionCounts,
    half_life_of,
    require_pairs,
    select_covariates,
)
from skctm.scale import labelled

_LEAST_AGEING = 0.02  # a log multiple a year: less moves a five-year default rate by under 5%


class CovariateTDST(ScaledTDST):
    r"""TDST in which an issuer's features, such as its outlook, speed up or slow down its moves.

    The base and the coefficients are fitted together, on pairs: those given, a panel's year-end
    pairs, or counts made with `covariates`. Predictions need the covariates too, in `X`. They act
    in full for one fitted period, and then fade toward `estimator_`, the fit without them. Without
    `X`, that fit answers `transition_matrix`, `default_curve` and `sample`.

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
    half_life : "auto", float or dict, default="auto"
        The years in which a covariate's effect halves, for all or by column. ``np.inf`` never
        fades, and 0 lasts one period. "auto" measures how long issuers keep their values.

    Attributes
    ----------
    coef_ : DataFrame
        Feature × `up`, `down`: the logs of the multiples.
    baseline_generator_ : DataFrame
        G, the generator of an issuer whose features are all 0.
    estimator_ : TDSTEstimator
        The fit without covariates.
    half_life_ : Series
        Each covariate's half-life; NaN where the data cannot tell.
    period_ : float
        The years for which covariates act in full: the median length of the fitted pairs.
    log_likelihood_, n_parameters_, n_iter_, converged_
        As in `GeneratorEstimator`. The log-likelihood leaves out the penalty.
    states_, scale_, sampling_, scheme_, counts_
        As in `GeneratorEstimator`.

    See Also
    --------
    TimeVaryingTDST : Takes this model as its base, to add the cycle.
    skctm.preprocessing.make_transitions : Makes pairs, with the last move and peers' signals.

    Notes
    -----
    :math:`G^{+}` holds the base's upgrades, and :math:`G^{-}` its downgrades and defaults. An
    issuer with features z has the generator

    .. math::

        G(z) = e^{z \cdot b^{+}} G^{+} + e^{z \cdot b^{-}} G^{-}

    The fit maximises the log-likelihood less :math:`\alpha \lVert b \rVert^2 / 2`.

    References
    ----------
    - R. J. Martin (2021), Credit migration: generating generators, for the base and its split.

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
        half_life: Any = "auto",
    ) -> None:
        self.estimator = estimator
        self.covariates = covariates
        self.alpha = alpha
        self.horizon = horizon
        self.half_life = half_life

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: as its base does, with the covariates kept apart."""
        covariates = [] if self.covariates is None else self.covariates
        return super().count_options() | {"covariates": covariates}

    def parameter_table(self) -> pd.DataFrame:
        """Give `coef_`."""
        return self.coef_.copy()

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, with the penalty as their prior."""
        sized_observations(self)
        slopes = np.eye(self.n_parameters_)[:, self._family.base.n_parameters :][
            :, : self.coef_.size
        ]
        return self._labelled_covariance(self._covariance().of(slopes))

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the bounds of the coefficients, and those of `estimator_` for the rest."""
        if of == "parameters":
            return super().confidence_bounds(of, times, level)
        return self._tdst_base.confidence_bounds(of, times, level)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("alpha", self.alpha, positive=False)

    def _count(self, X: Any, sample_weight: Any) -> Observations:
        data = super()._count(X, sample_weight)
        if not isinstance(X, TransitionCounts):
            return data
        values = pd.DataFrame() if data.covariates is None else data.covariates
        return data.pooled_over(select_covariates(values, self.count_options()["covariates"]))

    def _fit_observations(self, data: Observations, with_periods: bool = False) -> None:
        cells, values = require_pairs(data.known), data.covariates
        if data.mean_weight < 0.1 and self.alpha > 10 * data.mean_weight:
            warn(
                f"The weights average {data.mean_weight:.2g} and count as issuers, so the penalty "
                "shrinks the effects as if there were that much less data. Divide them by their "
                "mean."
            )
        base = self._fitted_base(data.only(data.pairs))
        pooled = SufficientStatistics.of_pairs(cells, data.states.n)
        refuse_impossible(pooled, base.generator_.to_numpy(), data.scale)
        if not self._frozen:
            require_tdst_generator(base, "a joint fit with covariates")
        self._features = Features({}) if values is None else Features.of(values.iloc[cells.group])
        self.estimator_, self._with_periods = base, with_periods
        self._set_data(data)
        half_lives = self._half_lives(data)
        start, search = tdst_fit(base).parameters, (self.alpha, base.max_iter, base.tol)
        optimum = fit_scaled(self._family, pairs := self._intervals(), start, *search)
        self._set_optimum(optimum)
        by_length = cells.take(np.argsort(cells.length))
        middle = np.searchsorted(by_length.weight.cumsum(), cells.weight.sum() / 2)
        self.period_ = float(by_length.length[middle])
        baseline, _, effects = self._family.unpack(optimum.parameters)
        if with_periods:  # the base and the factors share a level, which belongs in the base
            # With one rating there are no upgrades, and their level stays 1.
            moves = pairs.by_period(baseline, effects)[1].clip(1e-300)
            level = moves.sum(axis=0) / (moves * np.exp(-effects[-len(moves) :])).sum(axis=0)
            baseline = scaled_generator(baseline, data.states, *level)
        self._set_parameters(optimum.parameters, baseline, half_lives)
        if not is_part():
            self._warn_of_clocks(data.clocks)

    def _warn_of_clocks(self, clocks: dict[Any, float]) -> None:
        for name in self.coef_.index.intersection(list(clocks)):
            up, down = clocks[name] * self.coef_.loc[name]
            if max(abs(up), abs(down)) > _LEAST_AGEING:
                warn(
                    f"{name!r} counts time, and each year of it multiplies downgrades by "
                    f"{np.exp(down):.2f} and upgrades by {np.exp(up):.2f}. Predictions do not "
                    "advance it, so they are off beyond one period. For lifetime curves leave it "
                    "out, or multiply together the transition_matrix(X=...) of each later age.",
                    ModelWarning,
                )

    def _half_lives(self, data: Observations) -> FloatArray:
        names, given = list(self._features.levels), self.half_life
        given = (
            dict(given) if isinstance(given, Mapping | pd.Series) else dict.fromkeys(names, given)
        )
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"half_life names {unknown[0]!r}, but the covariates are "
                f"{listing(map(repr, names))}."
            )
        for value in given.values():
            if not (value == "auto" or (isinstance(value, Real) and float(value) >= 0)):
                raise ValueError(
                    'half_life must be "auto", years of 0 or more, or a dict of them, '
                    f"not {value!r}."
                )
        measured = {name: half_life_of(data.persistence.get(name)) for name in names}
        lives = measured | {name: value for name, value in given.items() if value != "auto"}
        return np.array(list(lives.values()), dtype=float)

    @property
    def _family(self) -> ScaledFamily:
        if self._frozen:
            return ScaledFamily(
                self._state_space, FixedGenerator(self.estimator_.generator_.to_numpy())
            )
        return ScaledFamily(self._state_space, tdst_fit(self.estimator_).family)

    def _intervals(self) -> ScaledIntervals:
        return _as_intervals(self._observations, self._features, self._with_periods)

    def _set_parameters(
        self, parameters: FloatArray, baseline: FloatArray, half_lives: FloatArray
    ) -> None:
        self._parameters, features = parameters, self._features
        self.baseline_generator_ = labelled(baseline, self.scale_)
        names = pd.Index(features.names, name="feature", dtype=object)
        coefficients = parameters[self._family.base.n_parameters :].reshape(-1, 2)[: len(names)]
        self.coef_ = pd.DataFrame(coefficients, names, DIRECTIONS, copy=True)
        covariates = pd.Index(list(features.levels), name="covariate", dtype=object)
        self.half_life_ = pd.Series(half_lives, covariates, float, "half_life")
        self._effects = self._fading_effects()

    def _fading_effects(self) -> Effects:
        pairs, coefficients = self._intervals(), self.coef_.to_numpy()
        sizes = np.bincount(pairs.cells.group, pairs.cells.weight) / pairs.cells.weight.sum()
        logs = logs_by_covariate(self._features, pairs.features, coefficients)
        centres = np.log(np.tensordot(sizes, np.exp(logs - logs[0]), 1)) + logs[0]
        variances = np.tensordot(sizes, (logs - np.tensordot(sizes, logs, 1)) ** 2, 1).sum(axis=1)
        shares = (variances + 1e-300) / (variances + 1e-300).sum()
        return Effects(
            self._state_space,
            self._features,
            coefficients,
            self.baseline_generator_.to_numpy(),
            self.estimator_.generator_.to_numpy(),
            centres,
            shares,
            self.half_life_.to_numpy(),
            self.period_,
        )

    def _stored(self) -> dict[str, Any]:
        return {
            "base": self.estimator_,
            "levels": self._features.levels,
            "log_parameters": self._parameters,
            "baseline_generator": self.baseline_generator_.to_numpy(),
            "period": self.period_,
            "half_lives": self.half_life_.to_numpy(),
            "period_effects": self._with_periods,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.estimator_, self.period_ = state["base"], state["period"]
        self._features, self._with_periods = (
            Features(state["levels"]),
            bool(state["period_effects"]),
        )
        lives = (
            np.zeros(len(state["levels"])) if state["half_lives"] is None else state["half_lives"]
        )
        self._set_parameters(state["log_parameters"], state["baseline_generator"], lives)

    def _covariance(self) -> Covariance:
        """The covariance of all the parameters, with the penalty as the coefficients' prior."""
        with one_thread():
            at_optimum = self._family.unpack(self._parameters)
            information = self._intervals().fisher_information(*at_optimum)
        effects = np.arange(self._family.base.n_parameters, len(information))
        information[effects, effects] += np.where(
            np.arange(len(effects)) < self.coef_.size, self.alpha, 1
        )
        return Covariance.from_information(information)

    def _chain(self, question: Question) -> Chain:
        if question.table is None:
            return own_chain(self.estimator_, question)
        self._effects.warn_if_unknown(question.reach)
        return self._effects.chain(self.scale_, question.codes, question.table)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        base = self._describe_base() + (", frozen" if self._frozen else " without covariates")
        facts, tables = describe_effects(self)
        return {"Base": base} | facts | describe_fit(self), tables


def describe_effects(model: CovariateTDST) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
    """A summary's facts and tables about the covariates."""
    if not len(model.coef_):
        return {"Covariates": "none"}, {}
    levels, pairs = model._features.levels, model._intervals()
    lives = (f"{name} {years:.3g}" for name, years in model.half_life_.items())
    facts = {
        "Covariates": f"{listing(levels, 20)}; they act in full for "
        f"{counted(round(model.period_, 4), 'year')}, with alpha {model.alpha:g}",
        "Half-lives": listing(lives, 20).replace(" nan", " unknown") + ", in years",
    }
    sizes = pairs.cells.weight @ pairs.features[pairs.cells.group]
    # The baseline is an average of a covariate's values, so differences are known far better.
    differences, first = np.eye(len(sizes)), 0
    for features in levels.values():
        block = slice(first, first := first + (1 if features is None else len(features)))
        if features:
            differences[block, block.start + sizes[block].argmax()] -= 1
    contrasts = {"Multiples of the baseline's rates": np.eye(len(sizes))}
    if any(levels.values()):
        contrasts["Multiples of the commonest value's rates"] = differences
    covariance = model._covariance()
    return facts, {
        name: _multiples(model, contrast, covariance) for name, contrast in contrasts.items()
    }


def _multiples(model: CovariateTDST, contrasts: FloatArray, covariance: Covariance) -> pd.DataFrame:
    table = {}
    for side, name in enumerate(DIRECTIONS):
        slopes = np.zeros((model.n_parameters_, len(contrasts)))
        slopes[model._family.base.n_parameters + side :: 2][: len(contrasts)] = contrasts.T
        table[f"{name}grades"] = np.exp(contrasts @ model.coef_[name].to_numpy())
        table[f"error of log, {name}"] = np.sqrt(covariance.variance(slopes))
    return pd.DataFrame(table, model.coef_.index)


def _as_intervals(data: Observations, features: Features, with_periods: bool) -> ScaledIntervals:
    """The known pairs, with their groups and any periods numbered from 0."""
    cells, values = data.known, data.covariates
    groups, group = np.unique(cells.group, return_inverse=True)
    periods, period = np.unique(cells.period * with_periods, return_inverse=True)
    encoded = np.zeros((1, 0)) if values is None else features.encode(values.iloc[groups])
    cells = cells._replace(group=group, period=period).merged()
    return ScaledIntervals(data.states, cells, encoded, len(periods) * with_periods)


def fitted_with_periods(model: CovariateTDST, data: Observations) -> CovariateTDST:
    """A copy of a model, fitted together with a pair of factors for each period."""
    if not takes_counts(model) or alters(model, "fit_counts", "predict_proba"):
        raise ValueError(
            f"A joint fit with the cycle would pass by {type(model).__name__}'s own methods. "
            "Fit it first, and give it in a FrozenEstimator."
        )
    fitted: CovariateTDST = clone(model)
    fitted._check_parameters()
    fitted._fit_observations(data, with_periods=True)
    return fitted


def effects_of(model: CovariateTDST) -> Effects:
    """What a fitted model's predictions rest on."""
    return model._effects


def intervals_by_period(model: CovariateTDST, data: Observations) -> ScaledIntervals:
    """Any pairs with a fitted model's features, and their periods in order."""
    return _as_intervals(data, model._effects.features, True)
