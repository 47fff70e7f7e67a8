"""TDST in which each issuer's features scale its upgrades and downgrades.

A covariate is a column of the data, which is encoded as one or more numeric features. A pair is an
issuer's state at both ends of an interval. Equal pairs are merged into one weighted cell, and a
cell's group numbers its combination of covariate values. The baseline is the generator of an issuer
whose features are all 0.
"""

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
from skctm._utils import (
    TINY,
    Columns,
    FloatArray,
    Label,
    Model,
    Numbers,
    check_number,
    counted,
    listing,
    one_thread,
    warn,
)
from skctm.base import Chain, Question, alters, is_part, own_chain, sized_observations, takes_counts
from skctm.exceptions import ModelWarning
from skctm.models._effects import Effects, log_mean_multiples, logs_by_covariate, variance_shares
from skctm.models._messages import Description, describe_fit, refuse_impossible
from skctm.models._scaled import ScaledTDST
from skctm.preprocessing import (
    Cells,
    Clock,
    Features,
    Observations,
    PanelLike,
    TransitionCounts,
    half_life_of,
    no_number,
    require_pairs,
    select_covariates,
)
from skctm.scale import labelled

_FINER_SHARE = 0.6  # of a pair's length: rows that come this soon fall inside the pairs
# Weights count as issuers. Below this mean they look like shares, and not like counts.
_SMALL_MEAN_WEIGHT = 0.1
# An alpha above this multiple of the mean weight was not scaled down along with the weights.
_STRONG_PENALTY = 10
_PERIOD_PENALTY = 1  # the precision of the prior on each period's log factors
_MOST_COVARIATES_LISTED = 20  # more would swamp a line of the summary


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
    TransitionRegression : For loan tapes, where loans age and each move has its own effects.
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
        estimator: Model | None = None,
        covariates: Columns | None = None,
        alpha: float = 1.0,
        horizon: float = 1.0,
        half_life: str | float | Mapping[Any, str | float] | pd.Series = "auto",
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
        first = self._n_base_parameters
        derivatives = np.eye(self.n_parameters_)[:, first : first + self.coef_.size]
        return self._labelled_covariance(self._covariance().of(derivatives))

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

    def _count(self, X: PanelLike, sample_weight: Numbers | None) -> Observations:
        data = super()._count(X, sample_weight)
        if not isinstance(X, TransitionCounts):
            return data
        # Counts that were made beforehand may keep more covariates apart than this model uses.
        available = pd.DataFrame() if data.covariates is None else data.covariates
        used = select_covariates(available, self.count_options()["covariates"])
        return data.pooled_over(used)

    def _fit_observations(self, data: Observations, with_periods: bool = False) -> None:
        """Fit the coefficients and, unless the base is frozen, the baseline.

        `with_periods` also fits an upgrade and a downgrade factor for each period, as a model of
        the cycle needs.
        """
        cells = require_pairs(data.known)
        for name in data.covariate_names:
            if name in data.missing:
                raise no_number(name, data.missing[name])
        _warn_of_small_weights(data.mean_weight, self.alpha)
        base = self._fitted_base(data.only(data.pairs))
        pooled = SufficientStatistics.of_pairs(cells, data.states.n)
        refuse_impossible(pooled, base.generator_.to_numpy(), data.scale)
        if not self._frozen:
            require_tdst_generator(base, "a joint fit with covariates")

        if data.covariates is None:
            self._features = Features({})
        else:
            self._features = Features.of(data.covariates.iloc[cells.group])
        self.estimator_ = base
        self._with_periods = with_periods
        self._set_data(data)
        half_lives = self._half_lives(data)

        start = tdst_fit(base).parameters
        pairs = self._intervals()
        optimum = fit_scaled(self._family, pairs, start, self.alpha, base.max_iter, base.tol)
        self._set_optimum(optimum)
        self.period_ = _median_length(cells)
        baseline, _, effects = self._family.unpack(optimum.parameters)
        if with_periods:  # move the mean level of the periods' factors into the baseline
            up, down = _mean_period_factors(pairs, baseline, effects)
            baseline = scaled_generator(baseline, data.states, up, down)
        self._set_parameters(optimum.parameters, baseline, half_lives)
        if not is_part():
            self._warn_of_time_covariates(data.clocks)
            _warn_of_finer_data(data, self.period_)

    def _warn_of_time_covariates(self, clocks: dict[Label, Clock]) -> None:
        """Warn of covariates that count time, such as an age, since predictions hold them fixed.

        One that starts again at each move is left to its half-life.
        """
        for name in self.coef_.index.intersection(list(clocks)):
            if clocks[name].restarts or name == "years_in_rating":
                continue
            up, down = np.exp(clocks[name].per_year * self.coef_.loc[name])
            warn(
                f"{name!r} counts time, and each year of it multiplies downgrades by {down:.2f} "
                f"and upgrades by {up:.2f}. Predictions do not advance it, so they are off beyond "
                "one period. For lifetime curves use TransitionRegression, in which loans age.",
                ModelWarning,
            )

    def _half_lives(self, data: Observations) -> FloatArray:
        """Return each covariate's half-life in years: as given or, for "auto", as measured.

        It is NaN where the data cannot tell.
        """
        names = list(self._features.levels)
        given = _given_half_lives(self.half_life, names)
        measured = {name: half_life_of(data.persistence.get(name)) for name in names}
        fixed = {name: years for name, years in given.items() if years != "auto"}
        half_lives = measured | fixed
        return np.array(list(half_lives.values()), dtype=float)

    @property
    def _family(self) -> ScaledFamily:
        """The generators among which the fit searches."""
        if self._frozen:
            generator = self.estimator_.generator_.to_numpy()
            return ScaledFamily(self._state_space, FixedGenerator(generator))
        return ScaledFamily(self._state_space, tdst_fit(self.estimator_).family)

    @property
    def _n_base_parameters(self) -> int:
        """The number of the base's parameters, which come first in the fitted vector.

        An up and a down coefficient for each feature follow, and then two for each period, if any.
        """
        return self._family.base.n_parameters

    def _intervals(self) -> ScaledIntervals:
        """Return the fitted pairs with their features, in the form that the likelihood takes."""
        return _as_intervals(self._observations, self._features, self._with_periods)

    def _set_parameters(
        self, parameters: FloatArray, baseline: FloatArray, half_lives: FloatArray
    ) -> None:
        """Keep the fitted vector, and set the baseline, coefficients, half-lives and effects."""
        self._parameters = parameters
        self.baseline_generator_ = labelled(baseline, self.scale_)

        features = pd.Index(self._features.names, name="feature", dtype=object)
        effects = parameters[self._n_base_parameters :].reshape(-1, 2)
        coefficients = effects[: len(features)]
        self.coef_ = pd.DataFrame(coefficients, index=features, columns=DIRECTIONS, copy=True)

        covariates = pd.Index(list(self._features.levels), name="covariate", dtype=object)
        self.half_life_ = pd.Series(half_lives, index=covariates, dtype=float, name="half_life")
        self._effects = self._fading_effects()

    def _fading_effects(self) -> Effects:
        """Build the `Effects` for predictions, centred on the covariates of the fitted pairs."""
        pairs = self._intervals()
        cells = pairs.cells
        coefficients = self.coef_.to_numpy()
        group_shares = np.bincount(cells.group, cells.weight) / cells.weight.sum()
        logs = logs_by_covariate(self._features, pairs.features, coefficients)
        return Effects(
            states=self._state_space,
            features=self._features,
            coefficients=coefficients,
            baseline=self.baseline_generator_.to_numpy(),
            average=self.estimator_.generator_.to_numpy(),
            centres=log_mean_multiples(logs, group_shares),
            shares=variance_shares(logs, group_shares),
            half_lives=self.half_life_.to_numpy(),
            period=self.period_,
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
        self.estimator_ = state["base"]
        self.period_ = state["period"]
        self._features = Features(state["levels"])
        self._with_periods = bool(state["period_effects"])
        half_lives = state["half_lives"]
        if half_lives is None:  # format 1 has none
            half_lives = np.zeros(len(state["levels"]))
        self._set_parameters(state["log_parameters"], state["baseline_generator"], half_lives)

    def _covariance(self) -> Covariance:
        """The covariance of all the parameters, with the penalty as the coefficients' prior."""
        with one_thread():
            at_optimum = self._family.unpack(self._parameters)
            information = self._intervals().fisher_information(*at_optimum)
        effects = np.arange(self._n_base_parameters, len(information))
        is_coefficient = np.arange(len(effects)) < self.coef_.size
        information[effects, effects] += np.where(is_coefficient, self.alpha, _PERIOD_PENALTY)
        return Covariance.from_information(information)

    def chain(self, question: Question) -> Chain:
        """Give the chain in which each row's effects fade."""
        if question.table is None:
            return own_chain(self.estimator_, question)
        self._effects.warn_if_unknown(question.reach)
        return self._effects.chain(self.scale_, question.codes, question.table)

    def _describe(self) -> Description:
        base = self._describe_base()
        base += ", frozen" if self._frozen else " without covariates"
        facts, tables = describe_effects(self)
        return {"Base": base} | facts | describe_fit(self), tables


def _warn_of_small_weights(mean_weight: float, alpha: float) -> None:
    """Warn if the weights are so small that the penalty `alpha` is stronger than it looks."""
    if mean_weight < _SMALL_MEAN_WEIGHT and alpha > _STRONG_PENALTY * mean_weight:
        warn(
            f"The weights average {mean_weight:.2g} and count as issuers, so the penalty "
            "shrinks the effects as if there were that much less data. Divide them by their "
            "mean."
        )


def _warn_of_finer_data(data: Observations, period: float) -> None:
    """Warn if a panel's rows come well within the `period` of the pairs that were made of it."""
    interval = data.scheme.interval
    if data.scheme.of_pairs or interval is None or interval > _FINER_SHARE * period:
        return
    warn(
        f"The rows come every {counted(round(12 * interval), 'month')}, but CovariateTDST pairs "
        f"those {counted(round(12 * period), 'month')} apart, and so reads one row's covariates in "
        f"{period / interval:.0f}. TransitionRegression fits the data's own period. To keep this "
        "model, give it the pairs of make_transitions(panel, freq=...)."
    )


def _given_half_lives(half_life: object, names: list[Label]) -> dict[Label, object]:
    """Check the argument `half_life`, and return it as a dict of years or "auto" by covariate.

    A covariate that a given mapping leaves out is left out of the result too.
    """
    if isinstance(half_life, Mapping | pd.Series):
        given = dict(half_life)
    else:
        given = dict.fromkeys(names, half_life)
    for name in given:
        if name not in names:
            raise ValueError(
                f"half_life names {name!r}, but the covariates are {listing(map(repr, names))}."
            )
    for value in given.values():
        is_valid = value == "auto" or (isinstance(value, Real) and float(value) >= 0)
        if not is_valid:
            raise ValueError(
                f'half_life must be "auto", years of 0 or more, or a dict of them, not {value!r}.'
            )
    return given


def _median_length(cells: Cells) -> float:
    """The weighted median of the pairs' lengths, in years."""
    by_length = cells.take(np.argsort(cells.length))
    middle = np.searchsorted(by_length.weight.cumsum(), cells.weight.sum() / 2)
    return float(by_length.length[middle])


def _mean_period_factors(
    pairs: ScaledIntervals, baseline: FloatArray, effects: FloatArray
) -> FloatArray:
    """Return the mean of the periods' factors, for upgrades and for downgrades.

    Each mean is the moves expected with the factors divided by the moves expected without them.
    `effects` has a row of log multiples for each feature, and then one for each period.
    """
    _, expected_moves = pairs.by_period(baseline, effects)
    # With one rating there are no upgrades, and their level stays 1.
    expected_moves = expected_moves.clip(TINY)
    log_factors = effects[-len(expected_moves) :]
    without_factors = expected_moves * np.exp(-log_factors)
    return np.asarray(expected_moves.sum(axis=0) / without_factors.sum(axis=0))


def _as_intervals(data: Observations, features: Features, with_periods: bool) -> ScaledIntervals:
    """Return the pairs whose outcome is known, with the encoded features of each group.

    Groups and periods are renumbered from 0. Without `with_periods`, all periods are pooled.
    """
    cells = data.known
    groups, group_of_cell = np.unique(cells.group, return_inverse=True)
    if with_periods:
        periods, period_of_cell = np.unique(cells.period, return_inverse=True)
        n_periods = len(periods)
    else:
        period_of_cell = np.zeros(len(cells.period), dtype=np.intp)
        n_periods = 0
    if data.covariates is None:
        encoded: FloatArray = np.zeros((1, 0))
    else:
        encoded = features.encode(data.covariates.iloc[groups])
    cells = cells._replace(group=group_of_cell, period=period_of_cell).merged()
    return ScaledIntervals(data.states, cells, encoded, n_periods)


def describe_effects(model: CovariateTDST) -> Description:
    """Return a summary's facts about the covariates, and its tables of their multiples."""
    if not len(model.coef_):
        return {"Covariates": "none"}, {}
    levels = model._features.levels
    names = listing(levels, _MOST_COVARIATES_LISTED)
    period = counted(round(model.period_, 4), "year")
    lives = [f"{name} {years:.3g}" for name, years in model.half_life_.items()]
    half_lives = listing(lives, _MOST_COVARIATES_LISTED).replace(" nan", " unknown")
    facts = {
        "Covariates": f"{names}; they act in full for {period}, with alpha {model.alpha:g}",
        "Half-lives": f"{half_lives}, in years",
    }

    covariance = model._covariance()
    against_baseline = np.eye(len(model.coef_))
    tables = {"Multiples of the baseline's rates": _multiples(model, against_baseline, covariance)}
    if any(levels.values()):
        # The baseline is an average of a covariate's values, so differences are known far better.
        contrasts = _against_commonest(model._features, model._intervals())
        tables["Multiples of the commonest value's rates"] = _multiples(
            model, contrasts, covariance
        )
    return facts, tables


def _against_commonest(features: Features, pairs: ScaledIntervals) -> FloatArray:
    """Return the matrix that subtracts from each category's coefficient that of the commonest.

    It is feature × feature. Each covariate has its own commonest value, and the coefficient of a
    numeric covariate is left unchanged.
    """
    sizes = pairs.cells.weight @ pairs.features[pairs.cells.group]
    contrasts = np.eye(len(sizes))
    first = 0
    for levels in features.levels.values():
        width = 1 if levels is None else len(levels)
        block = slice(first, first + width)
        if levels:
            commonest = first + sizes[block].argmax()
            contrasts[block, commonest] -= 1
        first += width
    return contrasts


def _multiples(model: CovariateTDST, contrasts: FloatArray, covariance: Covariance) -> pd.DataFrame:
    """Tabulate exp(`contrasts` @ coefficients) by direction, with the standard error of its log."""
    table = {}
    for side, direction in enumerate(DIRECTIONS):
        positions = model._n_base_parameters + side + 2 * np.arange(len(contrasts))
        derivatives = np.zeros((model.n_parameters_, len(contrasts)))
        derivatives[positions] = contrasts.T
        table[f"{direction}grades"] = np.exp(contrasts @ model.coef_[direction].to_numpy())
        table[f"error of log, {direction}"] = np.sqrt(covariance.variance(derivatives))
    return pd.DataFrame(table, index=model.coef_.index)


def fitted_with_periods(model: CovariateTDST, data: Observations) -> CovariateTDST:
    """Return a copy of `model`, fitted together with an up and a down factor for each period."""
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
    """Return a fitted model's `Effects`, from which it predicts for issuers with covariates."""
    return model._effects


def intervals_by_period(model: CovariateTDST, data: Observations) -> ScaledIntervals:
    """Encode the pairs in `data` with a fitted model's features, keeping the periods apart."""
    return _as_intervals(data, model._effects.features, with_periods=True)
