"""The estimator `TransitionRegression`."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import LogitFit, Optimum
from skctm._utils import (
    Columns,
    DateLike,
    FloatArray,
    Label,
    MatrixLike,
    Model,
    NotApplicableError,
    Numbers,
    check_count,
    check_number,
    is_auto,
    listing,
    warn,
)
from skctm.base import (
    BaseTransitionModel,
    Chain,
    Declaration,
    Question,
    Summary,
    as_part,
    is_part,
    own_chain,
    reading_of,
)
from skctm.exceptions import ModelWarning
from skctm.models._cohort import CohortEstimator, whole_if_close
from skctm.models._counted import CountedModel
from skctm.models._macro import series_names
from skctm.models._messages import Description, describe_fit
from skctm.models._readings import warn_of_doubts
from skctm.models._regression._chain import Setting, chain_of
from skctm.models._regression._classifiers import Classifiers, fit_classifiers
from skctm.models._regression._economy import Economy
from skctm.models._regression._errors import Errors
from skctm.models._regression._features import Features, columns_to_count, named_in, require_among
from skctm.models._regression._logits import Logits, fit_logits
from skctm.models._regression._moves import Moves
from skctm.models._regression._options import (
    changing_among,
    clocks_among,
    entry_values,
    features_by_move,
    only_allowed,
    tied_among,
    warn_of_unstated_length,
)
from skctm.models._regression._regression import Regression, Sample
from skctm.models._regression._signs import PROBED_PAIRS, check_signs
from skctm.models._regression._tables import Coefficients, describe_regression
from skctm.models._regression._terms import Terms
from skctm.preprocessing import (
    DEFAULTS_IN_NO_PAIR,
    Cells,
    Grid,
    Observations,
    ObservationScheme,
    PanelLike,
    TransitionCounts,
    column_names,
    count,
    one_period,
    select_covariates,
    without_step_names,
)
from skctm.scale import ScaleLike

_SEPARATED = 12.0  # a coefficient this large, on a term of size 1, was on its way to infinity
_ABOUT_ONE_PERIOD = 1.25  # periods: up to here, what happens after a move hardly matters
_HIDDEN_SHARE = 0.05  # of the defaults: if cures hide more from the pairs, curves are too low


class TransitionRegression(CountedModel):
    r"""A logit for each starting state, for loans that age, prepay and follow the economy.

    It is fitted on one period of the data: a month, for a monthly tape. Each move has its own
    coefficients. Ahead, clocks such as age advance and a scenario continues `exog`. Other
    covariates keep today's value. Without `X`, the fit on `exog` alone answers, which is that of
    the average loan and does not age.

    Parameters
    ----------
    covariates : list, column selector or dict, optional
        The columns for all moves, or a dict from a move, such as ``("Current", "Prepaid")``, to
        its columns and series. Text gets an indicator for each value but the commonest. A missing
        number counts as the mean, and gets an indicator too.
    estimator : classifier, optional
        Takes the logit's place. It needs `predict_proba`, and is cloned for each starting state.
    transformer : transformer, optional
        Turns the covariates and the period's `exog` into features, in the fit and at each step
        ahead. If `covariates` is None, or names something that only the transformer makes, it gets
        all the columns but ids, dates and ratings, and `covariates` chooses among its outputs.
    splines : list, default=()
        The features whose effect is a smooth curve, which is flat past the data.
    clocks : "auto" or dict, default="auto"
        The change per year of each column that counts time, such as ``{"age": 12}`` for months.
        "auto" finds those that change steadily. `years_in_rating` starts again at each move.
    exog : DataFrame or Series, optional
        Macro series, indexed by period. Values after the data are read only from a scenario.
    exog_lag : int, default=0
        The periods after which a macro value acts.
    alpha : float, default=1.0
        The ridge penalty, on standardised numbers. It is raised for a move with under ten events
        for each term, which so shrinks to its plain rate.
    allowed : DataFrame or array-like of bool, optional
        From × to: the moves that one period can hold. Other pairs are left out, with a warning.
    scale, sampling, end
        As in `CohortEstimator`.
    freq : {"auto", "YE", "QE", "ME", ...}, default="auto"
        The period. "auto" is the data's own, or a year if every change is dated.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.

    Attributes
    ----------
    coef_ : DataFrame
        Move × term, in the features' own units: the log of the odds against staying or, from a
        state in which nobody stayed, against its commonest move. A move never seen has no row, and
        probability 0.
    clocks_ : Series
        Each clock's change per year.
    period_ : float
        The years that one step covers.
    log_likelihood_, n_parameters_, n_iter_, converged_
        As in `GeneratorEstimator`, for the logit. The log-likelihood leaves out the penalty.
    empty_ratings_, states_, scale_, sampling_, scheme_, counts_
        As in `CohortEstimator`.

    See Also
    --------
    CovariateTDST : For agency-like grades, which have many states and few moves.
    skctm.validation.actual_and_predicted : Sets the fit beside the data, by date, age or vintage.

    Notes
    -----
    A loan in state i with terms x moves to j in one period with probability

    .. math::

        P_{ij}(x) = \frac{e^{b_{ij} \cdot x}}{\sum_k e^{b_{ik} \cdot x}}, \qquad b_{ii} = 0

    References
    ----------
    - J. C. Driscoll and A. C. Kraay (1998), Consistent covariance matrix estimation with spatially
      dependent panel data. Review of Economics and Statistics 80(4), for the errors.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> model = TransitionRegression(["years_in_rating"]).fit(make_panel(random_state=0))
    >>> model.clocks_.to_dict()
    {'years_in_rating': 1.0}
    >>> loans = pd.DataFrame({"rating": ["BB", "B"], "years_in_rating": [0.5, 2]})
    >>> model.default_curve([1, 3, 5], X=loans).shape
    (2, 3)
    """

    def __init__(
        self,
        covariates: Columns | Mapping[tuple[Any, Any], Columns] | None = None,
        *,
        estimator: Model | None = None,
        transformer: Model | None = None,
        splines: Sequence[str] = (),
        clocks: str | Mapping[str, float] | None = "auto",
        exog: pd.DataFrame | pd.Series | None = None,
        exog_lag: int = 0,
        alpha: float = 1.0,
        allowed: MatrixLike | None = None,
        scale: ScaleLike = "auto",
        sampling: str | ObservationScheme = "auto",
        end: DateLike | None = None,
        freq: str = "auto",
        horizon: float = 1.0,
    ) -> None:
        self.covariates = covariates
        self.estimator = estimator
        self.transformer = transformer
        self.splines = splines
        self.clocks = clocks
        self.exog = exog
        self.exog_lag = exog_lag
        self.alpha = alpha
        self.allowed = allowed
        self.scale = scale
        self.sampling = sampling
        self.end = end
        self.freq = freq
        self.horizon = horizon

    @property
    def coef_(self) -> pd.DataFrame:
        """The logit's coefficients, as move × term."""
        if self._errors is None:
            raise AttributeError("A model with a classifier as its estimator has no coef_.")
        return self._coefficients.by_move()

    def scenario_names(self) -> list[Label]:
        """Name the series whose future values a `scenario` may give: those of `exog`."""
        return series_names(self.exog)

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data: by its covariates and, with `exog`, by period."""
        series = self.scenario_names()
        columns = columns_to_count(self.covariates, series, self.transformer is not None)
        covariates = columns if columns or series else None
        options = super().count_options() | {"covariates": covariates, "by_period": bool(series)}
        if not is_auto(self.freq):  # pairs that say nothing of their length last one period
            options["horizon"] = Grid.parse(self.freq, dated=True).years
        return options

    def parameter_table(self) -> pd.DataFrame:
        """Give each move and term its `estimate`, `std_error` and `p_value`.

        The errors allow for the shock that a period's loans share, and for its lasting.
        """
        return self._coefficients.table()

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of the estimates in `parameter_table`."""
        return self._coefficients.covariance

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the bounds of the coefficients or, without `exog`, of the average loan's chances."""
        if of == "parameters":
            coefficients = self._coefficients
            return *coefficients.bounds(level), coefficients.method
        if self._average is not None:
            raise NotApplicableError(
                'With exog, only of="parameters" has intervals here. For the rest, use bootstrap().'
            )
        return self._plain.confidence_bounds(of, times, level)

    def summary(self) -> Summary:
        """Report what was read and left out, how the features change ahead, and the odds ratios."""
        # A logit's fitted moves add up to those observed, so there is no balance to show.
        return BaseTransitionModel.summary(self)

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit, which is no loan's covariates."""
        for name in ("estimator", "transformer"):
            if (part := getattr(self, name)) is not None:
                raise ValueError(
                    f"The {name}, a {type(part).__name__}, is code, which a saved model cannot "
                    f"hold. Fit without {name}=, or keep this model with pickle or skops."
                )
        data = self._observations
        if data.covariates is not None and len(data.covariates):
            pooled = data.pooled_over(data.covariates[[]])
            data = replace(data, blocks=data.blocks | pooled.blocks, covariates=data.covariates[:0])
        return super().get_state() | {"counts": TransitionCounts(data)}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("alpha", self.alpha, positive=False)
        check_count("exog_lag", self.exog_lag, 0)
        if not is_auto(self.freq):
            Grid.parse(self.freq, dated=True)  # refuses an unknown freq
        if self.estimator is not None and not hasattr(self.estimator, "predict_proba"):
            raise ValueError(
                f"estimator must have predict_proba, and this {type(self.estimator).__name__} has "
                "not. Wrap it in sklearn.calibration.CalibratedClassifierCV."
            )
        if isinstance(self.estimator, BaseTransitionModel):
            raise ValueError("estimator must be a scikit-learn classifier, not a model of ratings.")

    def _count(self, X: PanelLike, sample_weight: Numbers | None) -> Observations:
        """Count the data, by period wherever it has dates, since the errors need that."""
        reading = reading_of(self)
        if not isinstance(X, TransitionCounts) and "date" in column_names(without_step_names(X)):
            reading = replace(reading, by_period=True)
        data = count(X, reading, sample_weight)
        warn_of_doubts(self, X, sample_weight, data)
        if not isinstance(X, TransitionCounts):
            warn_of_unstated_length(X, data, reading.horizon)
        return replace(data, doubts=())

    def _fit_observations(self, data: Observations) -> None:
        cells, period = self._fitted_pairs(data)
        self._plain = _plain_fit(data, cells, period)
        economy = None
        if self.exog is not None:
            economy = Economy.of(self.exog, data.require_periods(), cells.period, self.exog_lag)
        self._setting = Setting(data.scale, period, economy)

        self._regression, fits = self._fit_loans(data, cells)
        self._average = None if economy is None else self._fit_average(cells, economy)
        columns = self._regression.features.columns
        varying = [name for name in columns if name not in self._regression.clocks]
        self._changing = changing_among(varying, data)
        self._tied = tied_among(varying, data)
        if data.covariates is not None:
            data = replace(data, covariates=data.covariates[columns] if columns else None)
        self._set_data(data)
        self._set_fits(fits)
        self._set_attributes()
        if self._regression.terms.encodings:
            _warn_of_hidden_defaults(data)
        if economy is not None and not is_part():
            self._check_signs(economy, data, cells)

    def _check_signs(self, economy: Economy, data: Observations, cells: Cells) -> None:
        cumulative = cells.weight.cumsum()
        marks = (np.arange(PROBED_PAIRS) + 0.5) * cumulative[-1] / PROBED_PAIRS
        probed = cells.take(np.searchsorted(cumulative, marks))
        probes = self._inputs(data, probed).set_axis(probed.origin)
        is_worse = data.states.downgrades | data.states.defaults
        check_signs(self._regression, economy, cells, probes, is_worse)

    def _fitted_pairs(self, data: Observations) -> tuple[Cells, float]:
        """Return the pairs that span one period and are allowed, and that period in years."""
        grid = data.grid if is_auto(self.freq) else Grid.parse(self.freq, dated=True)
        cells, period = one_period(data.as_issuers(), None if grid is None else grid.years)
        if not cells.weight.all():
            cells = cells.take(cells.weight > 0)
        return only_allowed(cells, self.allowed, data.scale), period

    def _fit_loans(self, data: Observations, cells: Cells) -> tuple[Regression, list[LogitFit]]:
        """Fit the regression on the loans' own features. A classifier leaves no list of fits."""
        series = self.scenario_names()
        inputs = self._inputs(data, cells)
        features, made = Features.fit(inputs, series, self.covariates, self.transformer)
        splines = named_in(self.splines)
        require_among(splines, made.columns, "splines")
        numbers = [name for name, is_numeric in features.is_numeric.items() if is_numeric]
        clocks = clocks_among(numbers, self.clocks, data)
        entries = entry_values(clocks, inputs, cells, self._setting.period)

        sample = self._sample(cells, made, splines)
        by_move = features_by_move(self.covariates, data.scale)
        require_among(named_in(by_move), made.columns, "covariates")
        uses = sample.uses(by_move)
        law: Logits | Classifiers
        fits: list[LogitFit] = []
        if self.estimator is None:
            law, fits = fit_logits(
                sample.moves, sample.by_state(), uses, self.alpha, sample.n_periods
            )
        else:
            law = fit_classifiers(self.estimator, sample.moves, sample.by_state(), uses)
        return Regression(features, series, sample.terms, law, clocks, entries), fits

    def _inputs(self, data: Observations, cells: Cells) -> pd.DataFrame:
        """Return each pair's covariates, and then the macro values that acted on it."""
        wanted = reading_of(self).covariates
        inputs = select_covariates(data.covariates_of(cells), [] if wanted is None else wanted)
        if self._setting.economy is not None:
            for name, column in self._setting.economy.in_periods(cells.period).items():
                inputs[name] = column.to_numpy()
        return inputs

    def _fit_average(self, cells: Cells, economy: Economy) -> Regression:
        """Fit the logit on the macro series alone, which stands for the average loan."""
        series = self.scenario_names()
        cells = cells._replace(group=np.zeros_like(cells.group)).merged()
        sample = self._sample(cells, economy.in_periods(cells.period), named_in(self.splines))
        by_move = features_by_move(self.covariates, self._setting.scale)
        if by_move is not None and self.transformer is None:
            by_move = {move: [n for n in names if n in series] for move, names in by_move.items()}
        else:
            by_move = None
        law, _ = fit_logits(
            sample.moves, sample.by_state(), sample.uses(by_move), self.alpha, sample.n_periods
        )
        return Regression(Features({}), series, sample.terms, law, clocks={}, entries={})

    def _sample(self, cells: Cells, features: pd.DataFrame, splines: list[Label]) -> Sample:
        moves = Moves.of(cells.matrix(len(self._setting.scale)))
        return Sample(cells, features, Terms.of(features, cells.weight, splines), moves)

    def _set_fits(self, fits: list[LogitFit]) -> None:
        """Keep what the logit's errors need, and the outcome of its search."""
        law = self._regression.law
        if isinstance(law, Classifiers):
            self._errors = None
            for name in ("log_likelihood_", "n_parameters_", "n_iter_", "converged_"):
                self.__dict__.pop(name, None)  # those of an earlier fit
            return
        self._errors = Errors.of(fits, n_series=len(self._regression.series))
        optima = [fit.optimum for fit in fits]
        optimum = Optimum(
            parameters=law.coefficients[law.is_free],
            value=float(sum(each.value for each in optima)),
            n_iter=max((each.n_iter for each in optima), default=0),
            converged=all(each.converged for each in optima),
        )
        self._set_optimum(optimum)
        self._warn_of_separation(law)

    def _warn_of_separation(self, law: Logits) -> None:
        moves, terms = np.nonzero(abs(law.coefficients[:, 1:]) > _SEPARATED)
        states = self.scale_.states
        names = self._regression.terms.names[1:]
        separated = [
            f"{names[term]!r} for {states[law.moves.origin[move]]} to "
            f"{states[law.moves.target[move]]}"
            for move, term in zip(moves, terms, strict=True)
        ]
        if separated:
            warn(
                f"Some terms tell for certain whether a move happens: {listing(separated, 3)}. If "
                "they are known only once it has, remove them. Otherwise raise alpha.",
                ModelWarning,
            )

    def _set_attributes(self) -> None:
        self.period_ = self._setting.period
        self.empty_ratings_ = self._plain.empty_ratings_
        speeds = {name: clock.per_year for name, clock in self._regression.clocks.items()}
        self.clocks_ = pd.Series(speeds, dtype=float, name="per_year")

    @property
    def _coefficients(self) -> Coefficients:
        law = self._regression.law
        if self._errors is None or not isinstance(law, Logits):
            raise NotApplicableError(
                f"A {type(self.estimator).__name__} has no coefficients to report. See its effects "
                "with plot_effect, or fit without estimator=."
            )
        return Coefficients(law, self._regression.terms, self._errors, self.scale_)

    def _stored(self) -> dict[str, Any]:
        economy = self._setting.economy
        return {
            "period": self.period_,
            "plain": self._plain,
            "economy": economy and economy.to_state(),
            "regression": self._regression.to_state(),
            "average": self._average and self._average.to_state(),
            "errors": vars(self._errors),
            "changing": self._changing,
            "tied": self._tied,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        economy = state["economy"] and Economy.from_state(state["economy"])
        self._setting = Setting(self.scale_, state["period"], economy)
        self._plain = state["plain"]
        self._regression = Regression.from_state(state["regression"])
        self._average = state["average"] and Regression.from_state(state["average"])
        self._errors = Errors(**state["errors"])
        self._changing = state["changing"]
        self._tied = state["tied"]
        self._set_attributes()

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        return whole_if_close(super()._horizons(frame), frame, self.period_)

    def chain(self, question: Question) -> Chain:
        """Give the chain in which each loan ages or, without a table, the average loan's."""
        if question.table is not None and self._regression.terms.encodings:
            if self._tied and question.reach > _ABOUT_ONE_PERIOD * self.period_:
                warn(
                    f"{listing(map(repr, self._tied))} changes when a loan moves, but keeps "
                    "today's value ahead, so this prediction is wrong beyond one period. Use "
                    "years_in_rating in its place, which has its own effect in each state.",
                    ModelWarning,
                )
            return chain_of(self._regression, self._setting, question)
        if self._average is None:
            return own_chain(self._plain, question)
        return chain_of(self._average, self._setting, question)

    def declaration(self) -> Declaration:
        """Declare the columns, the clocks and, as the base, the economy at its long-run values."""
        follows_cycle = self._setting.economy is not None and not self._setting.is_long_run
        base: Model = self._plain
        if follows_cycle:
            base = copy(self)
            base._setting = self._setting._replace(is_long_run=True)
        return Declaration(
            period=self.period_,
            fits_whole_periods=True,
            covariates=self._regression.features.columns,
            fading=self._changing,
            follows_cycle=follows_cycle,
            base=base,
            clocks=tuple(self._regression.clocks.items()),
        )

    def _describe(self) -> Description:
        facts = describe_regression(self._regression, self._setting)
        tables = {"Pairs": self._plain.summary().tables["Pairs"]}
        if self._errors is None:
            return facts | {"Fit": f"a {type(self.estimator).__name__} for each state"}, tables
        coefficients = self._coefficients
        facts |= describe_fit(self) | {"Errors": coefficients.method}
        if self._regression.terms.encodings:
            tables["Odds ratios for one unit more, with 95% bounds"] = coefficients.odds_ratios()
        return facts, tables


def _plain_fit(data: Observations, cells: Cells, period: float) -> CohortEstimator:
    """Fit the cohort method on the same pairs. It warns of empty rows and of missing defaults."""
    zeros = np.zeros_like(cells.group)
    lengths = np.full(len(zeros), period)
    blocks = {"pairs": cells._replace(length=lengths, period=zeros, group=zeros).merged()}
    if "first defaults" in data.blocks:
        blocks["first defaults"] = data.blocks["first defaults"]
    pooled = replace(data, blocks=blocks, grid=None, covariates=None, table=None, draw=None)
    with as_part():
        return CohortEstimator().fit_counts(TransitionCounts(pooled))


def _warn_of_hidden_defaults(data: Observations) -> None:
    """Warn if many defaults are cured within their period, so that no pair shows them."""
    if not data.scale.cures:
        return
    n_hidden = data.report.get(DEFAULTS_IN_NO_PAIR, 0)
    n_defaults = n_hidden + data.known.matrix(data.states.n)[data.states.defaults].sum()
    if n_hidden > _HIDDEN_SHARE * n_defaults:
        warn(
            f"{n_hidden:,} of {n_defaults:,.0f} defaults are in no pair. Those that were cured "
            "within their period make the default curves too low. Use a shorter freq."
        )
