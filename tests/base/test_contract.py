"""A user's own model, and a subclass of ours, in every tool."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skctm import CohortEstimator, CovariateTDST, GeneratorEstimator, TDSTEstimator, TimeVaryingTDST
from skctm.base import BaseTransitionModel
from skctm.exceptions import ModelWarning
from skctm.inference import bootstrap, confidence_intervals, goodness_of_fit
from skctm.io import load_model, save_model
from skctm.market import spread_curve
from skctm.metrics import kl_scorer, l1_scorer, make_matrix_scorer
from skctm.model_selection import WalkForward, backtest
from skctm.plotting import plot_default_curves, plot_matrix
from skctm.preprocessing import RatingEncoder, count_transitions
from skctm.risk import expected_credit_loss
from skctm.testing import check_model
from skctm.validation import validate


class Smoothed(BaseTransitionModel):
    """The cohort method with `extra` pairs in every cell. It writes only what it must."""

    def __init__(self, *, extra=0.5, horizon=1.0):
        self.extra = extra
        self.horizon = horizon

    def fit(self, X, y=None, sample_weight=None):
        counts = count_transitions(X, sample_weight=sample_weight)
        self.scale_, states = counts.scale, list(counts.scale.states)
        seen = counts.table.pivot_table("weight", "from", "to", "sum")
        seen = seen.reindex(index=states, columns=states).fillna(0).to_numpy() + self.extra
        seen[-1] = np.eye(len(states))[-1]
        self.step_ = seen / seen.sum(axis=1, keepdims=True)
        return self

    def transition_matrices(self, times):
        if np.any(np.mod(times, 1)):
            raise ValueError("Smoothed gives only whole years.")
        return rounded_powers(self, times)


def rounded_powers(self, times):
    return np.array([np.linalg.matrix_power(self.step_, round(t)) for t in times])


def one_year_chances(self, X):
    return self.step_[pd.Index(self.scale_.states).get_indexer(X["rating"])]


class Complete(Smoothed):
    def fit(self, X, y=None, sample_weight=None):
        self.counts_ = count_transitions(X, sample_weight=sample_weight)
        return super().fit(X, y, sample_weight)

    def parameter_table(self):
        return pd.Series({"worst stays": self.step_[-2, -2]})

    def parameter_covariance(self):
        return pd.DataFrame([[0.01]])

    def degrees_of_freedom(self):
        return 49

    def get_state(self):
        return {"scale": self.scale_, "step": self.step_, "counts": self.counts_}

    def set_state(self, state):
        self.scale_, self.step_, self.counts_ = state["scale"], state["step"], state["counts"]
        return self


class Prudent(TDSTEstimator):
    """Counts the histories that default five times."""

    def fit(self, X, y=None, sample_weight=None):
        ends = X["next_rating" if "next_rating" in X else "rating"] == "D"
        ends = ends if "next_rating" in X else ends.groupby(X["id"]).transform("any")
        weight = 1.0 if sample_weight is None else sample_weight
        return super().fit(X, y, weight * np.where(ends, 5.0, 1.0))


@pytest.mark.parametrize(
    "model",
    [
        Smoothed(),
        Complete(),
        Prudent(),
        CohortEstimator(),
        GeneratorEstimator(prior=TDSTEstimator()),
        GeneratorEstimator(method="weighted"),
        TDSTEstimator(),
        TimeVaryingTDST(),
        CovariateTDST(covariates=["last_move"]),
    ],
    ids=repr,
)
def test_models_keep_the_contract(model):
    check_model(model)


def broken(**methods):
    return type("Broken", (Smoothed,), methods)()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (TDSTEstimator, "must be an instance"),
        (broken(fit=lambda self, X, y=None: Smoothed().fit(X)), "does not return self"),
        (broken(fit=lambda self, X, y=None: self), "scale_ is no RatingScale"),
        (broken(transition_matrices=lambda self, t: [self.step_[:-1]] * len(t)), "row for default"),
        (broken(transition_matrices=lambda self, t: [2 * self.step_] * len(t)), "for AAA at t=2"),
        (broken(transition_matrices=lambda self, t: [self.step_] * len(t)), "moves in no time"),
        (broken(fit=lambda self, X, y=None, sample_weight=None: Smoothed.fit(self, X)), "twice"),
        (broken(predict_proba=lambda self, X: np.ones((len(X), 8))), "do not sum to 1"),
        (broken(transition_matrices=rounded_powers), "never rounds a horizon"),
        (broken(predict_proba=one_year_chances), "the column `horizon`"),
        (broken(generator_=np.zeros((8, 8))), "are its exponentials"),
        (broken(default_curve=lambda *_, **__: pd.DataFrame([[0.2, 0.1]])), "probability falls"),
        (broken(get_state=lambda self: {}, set_state=lambda self, _: self), "lose scale_, step_"),
    ],
)
def test_each_breach_is_named(model, message):
    with pytest.raises(AssertionError, match=message):
        check_model(model)


def test_two_methods_give_all_the_others(panel, pairs):
    ours, theirs = CohortEstimator().fit(panel), Smoothed(extra=0).fit(panel)
    for ask in [
        lambda model: model.default_curve([1, 3], "conditional"),
        lambda model: model.predict_proba(pairs),
        lambda model: [
            model.score(panel),
            kl_scorer(model, pairs[::2]),
            l1_scorer(model, pairs[::2]),
        ],
        lambda model: model.sample(20, 3, random_state=0)["rating"].cat.codes,
    ]:
        np.testing.assert_allclose(ask(theirs), ask(ours), atol=1e-12)
    assert "AAA, AA" in str(theirs.summary())


def test_searches_backtests_and_plots(panel, pairs):
    search = GridSearchCV(Smoothed(), {"extra": [50, 0.1]}, scoring=kl_scorer, cv=WalkForward(3))
    assert search.fit(pairs).best_params_ == {"extra": 0.1}
    models = {
        "ours": CohortEstimator(),
        "theirs": make_pipeline(RatingEncoder(), Smoothed(extra=0)),
    }
    summary = backtest(models, panel, start=2009, window=5).summary()
    np.testing.assert_allclose(summary.loc["theirs"], summary.loc["ours"])
    assert len(plot_default_curves(search).lines) == 7
    assert plot_matrix(search).get_title().startswith("1-year")


@pytest.mark.parametrize("by", ["id", "period"])
@pytest.mark.parametrize("n_columns", [3, 5], ids=["snapshots", "pairs"])
def test_copied_rows_give_the_bootstrap_of_reweighted_counts(by, n_columns, pairs):
    X = pairs.iloc[:, :n_columns]
    if n_columns == 3:  # the snapshots, with each history's end
        ends = pairs.loc[pairs["next_rating"].isin(["D", "NR"]), ["id", "next_date", "next_rating"]]
        X = pd.concat([X, ends.set_axis(X.columns, axis=1)], ignore_index=True)
    ours, theirs = (
        bootstrap(model, X, by=by, n_resamples=4, random_state=0).samples
        for model in (CohortEstimator(), Smoothed(extra=1e-12))
    )
    np.testing.assert_allclose(theirs, ours, atol=1e-9)


@pytest.mark.parametrize("by", ["id", "period"])
@pytest.mark.parametrize(
    "model",
    [Prudent(), GeneratorEstimator(prior=Prudent(), prior_strength=1e6)],
    ids=["itself", "as a prior"],
)
@pytest.mark.filterwarnings("ignore:.* does not fit its own data")
def test_a_subclass_fit_is_never_passed_by(model, by, pairs):
    plain = TDSTEstimator().fit(pairs).default_curve(1).loc["B", 1]
    found = bootstrap(model, pairs, of="default_curve", by=by, n_resamples=20, random_state=0)
    assert (
        2 * plain < found.lower.loc["B", 1] < found.estimate.loc["B", 1] < found.upper.loc["B", 1]
    )


@pytest.mark.parametrize("outer", [TimeVaryingTDST, CovariateTDST])
def test_a_base_is_fitted_by_its_own_fit(outer, pairs):
    with pytest.warns(ModelWarning, match="does not fit its own data"):
        found = outer(estimator=Prudent()).fit(pairs).estimator_
    pd.testing.assert_frame_equal(found.generator_, Prudent().fit(pairs).generator_)


def test_scorers_ask_an_overridden_predict_proba(pairs):
    class Uniform(TDSTEstimator):
        def predict_proba(self, X):
            return super().predict_proba(X).iloc[:, ::-1] * 0 + 1 / 8

    model = Uniform().fit(pairs)
    assert model.score(pairs) == pytest.approx(np.log(1 / 8))
    saturated = CohortEstimator().fit(pairs).score(pairs)
    assert kl_scorer(model, pairs) == pytest.approx(np.log(1 / 8) - saturated)
    result = backtest({"uniform": FrozenEstimator(model)}, pairs, start=2010)
    assert result.summary()["log_loss"].item() == pytest.approx(np.log(8))


def test_overridden_matrices_are_used_everywhere(pairs):
    class Faster(TDSTEstimator):
        def transition_matrices(self, times):
            return super().transition_matrices(2 * np.asarray(times))

    model, X = Faster().fit(pairs), pd.DataFrame({"rating": "B", "horizon": [1, 2]})
    expected = TDSTEstimator().fit(pairs).predict_proba(X.assign(horizon=[2, 4]))
    pd.testing.assert_frame_equal(model.predict_proba(X), expected)
    with pytest.raises(ValueError, match="Faster does not write confidence_bounds"):
        confidence_intervals(model)


def test_a_tool_names_the_part_that_is_missing(pairs, tmp_path):
    model = Smoothed().fit(pairs)
    for ask, part in [
        (lambda: confidence_intervals(model), "confidence_bounds"),
        (lambda: confidence_intervals(model, "parameters"), "parameter_table"),
        (lambda: confidence_intervals(model, "generator"), "generator_"),
        (lambda: goodness_of_fit(model), "counts_"),
        (lambda: save_model(model, tmp_path / "m.json"), "get_state"),
        (lambda: model.predict_proba(pairs, scenario={"down": 2}), "takes no scenario"),
    ]:
        with pytest.raises(ValueError, match=part):
            ask()


def test_the_optional_parts(pairs, tmp_path):
    model = Complete().fit(pairs)
    found = confidence_intervals(model, "parameters")
    assert (found.upper - found.estimate).item() == pytest.approx(0.1 * norm.ppf(0.975))
    assert goodness_of_fit(model, n_simulations=3).degrees_of_freedom == 0
    save_model(make_pipeline(RatingEncoder().fit(pairs), model), file := tmp_path / "m.json")
    with pytest.raises(ValueError, match=r"classes=\[Complete\]"):
        load_model(file)
    assert load_model(file, classes=[Complete]).score(pairs) == model.score(pairs)


def test_covariances_against_closed_forms(panel):
    cohort = CohortEstimator().fit_matrix([[45, 5, 0], [2, 40, 8]]).parameter_covariance()
    assert cohort.loc[(1, 2), (1, 2)] == pytest.approx(0.16 * 0.84 / 50)
    assert cohort.loc[(1, 1), (1, 2)] == pytest.approx(-0.8 * 0.16 / 50)
    model = GeneratorEstimator().fit(panel)
    poisson = model.counts_.moves.loc["B", "D"] / model.counts_.years_at_risk["B"] ** 2
    assert model.parameter_covariance().loc[("B", "D"), ("B", "D")] == pytest.approx(poisson)
    tdst = TDSTEstimator().fit(panel)
    bounds = confidence_intervals(tdst, "parameters").to_frame().loc["beta"]
    error = np.log(bounds["upper"] / bounds["estimate"]) * bounds["estimate"] / norm.ppf(0.975)
    assert tdst.parameter_covariance().loc["beta", "beta"] == pytest.approx(error**2)


def faster(parent):
    def transition_matrices(self, times):
        return parent.transition_matrices(self, 3 * np.asarray(times))

    return type("Faster", (parent,), {"transition_matrices": transition_matrices})


class Stressed(TDSTEstimator):
    def fit(self, X, y=None, sample_weight=None):
        super().fit(X, y, sample_weight)
        self.generator_ = 2 * self.generator_
        return self


@pytest.mark.parametrize(
    "use",
    [
        lambda X: faster(TimeVaryingTDST)().fit(X).score(X),
        lambda X: faster(TimeVaryingTDST)().fit(X).forecast(1),
        lambda X: faster(CovariateTDST)().fit(X).score(X),
        lambda X: TimeVaryingTDST(estimator=faster(TDSTEstimator)()).fit(X),
        lambda X: GeneratorEstimator(prior=faster(TDSTEstimator)()).fit(X),
        lambda X: spread_curve(faster(TDSTEstimator)().fit(X), 1),
        lambda X: CovariateTDST(estimator=Stressed()).fit(X),
        lambda X: confidence_intervals(Stressed().fit(X)),
        lambda X: bootstrap(TimeVaryingTDST(estimator=Stressed()), X, by="period"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* does not fit its own data")
def test_what_cannot_honour_an_override_refuses_it(use, pairs):
    with pytest.raises(ValueError, match="would pass|does not go through|lose their order"):
        use(pairs)


@pytest.mark.parametrize("model", [Stressed(), faster(TDSTEstimator)(), faster(CohortEstimator)()])
def test_a_distortion_does_not_hide_in_the_simulations(model, panel):
    assert goodness_of_fit(model.fit(panel), n_simulations=19).p_value == 0.05


def test_predictions_are_matched_to_rows_by_their_index(pairs):
    class Grouped(TDSTEstimator):
        def predict_proba(self, X):
            return super().predict_proba(X.sort_values("rating"))

    assert Grouped().fit(pairs).score(pairs) == pytest.approx(
        TDSTEstimator().fit(pairs).score(pairs)
    )


def test_a_backtest_refuses_an_end_that_it_cannot_move(panel):
    model = broken(count_options=lambda self: {"end": "2011-12-31"})
    assert model.fit(panel).score(panel) < 0
    with pytest.raises(ValueError, match="keeps its end"):
        backtest({"m": model}, panel)


LOANS = pd.DataFrame({"rating": "CCC", "exposure": 100, "lgd": 1, "maturity": [0.25, 0.5, 1.49]})


@pytest.mark.parametrize("model", [Smoothed(), broken(transition_matrices=rounded_powers)])
def test_whole_periods_are_filled_in_as_the_cohort_method_does(model, pairs):
    cohort = CohortEstimator().fit_matrix(model.fit(pairs).transition_matrix())
    found = expected_credit_loss(model, LOANS).loans
    pd.testing.assert_frame_equal(found, expected_credit_loss(cohort, LOANS).loans)
    assert (found["ecl"] > 1).all()


def test_rounding_to_steps_that_were_not_declared_warns(pairs):
    model = broken(transition_matrices=lambda self, t: rounded_powers(self, 12 * t)).fit(pairs)
    with pytest.warns(ModelWarning, match="Set period_"):
        model.default_curve(0.3)


def test_a_classifier_of_one_year_gives_no_lifetime_loss(pairs):
    model = broken(predict_proba=one_year_chances).fit(pairs)
    assert model.score(pairs) == pytest.approx(Smoothed().fit(pairs).score(pairs))
    with pytest.raises(ValueError, match="same probabilities at every horizon"):
        expected_credit_loss(model, LOANS)


def test_invalid_matrices_between_steps_are_not_filled_in(pairs):
    def transition_matrices(self, times):
        return rounded_powers(self, times) * (1 + times % 1)[:, None, None]

    with pytest.raises(ValueError, match="no probabilities for AAA at t=0.5"):
        broken(transition_matrices=transition_matrices).fit(pairs).transition_matrix(0.5)


@pytest.mark.parametrize("module", ["__main__", "skctm.contrib", "skctm.base.mine"])
def test_a_models_module_does_not_matter(module, pairs):
    def predict_proba(self, X):
        return TDSTEstimator.predict_proba(self, X.assign(horizon=X["horizon"] * X["speed"]))

    model = type("Own", (TDSTEstimator,), {"predict_proba": predict_proba, "__module__": module})
    found = expected_credit_loss(model().fit(pairs), LOANS.assign(speed=[1, 2, 3])).loans["ecl"]
    expected = TDSTEstimator().fit(pairs).default_curve([0.25, 1, 3 * 1.49]).loc["CCC"]
    np.testing.assert_allclose(found, 100 * expected)


def test_an_overridden_default_curve_holds_at_every_maturity(pairs):
    class Margin(TDSTEstimator):
        def default_curve(self, times, kind="cumulative", *, X=None):
            return 1.1 * super().default_curve(times, kind, X=X)

    found = expected_credit_loss(Margin().fit(pairs), LOANS).loans["ecl"]
    plain = expected_credit_loss(TDSTEstimator().fit(pairs), LOANS).loans["ecl"]
    np.testing.assert_allclose(found, 1.1 * plain)


def test_a_models_own_generator_comes_before_that_of_its_part(pairs):
    class Doubled(BaseTransitionModel):
        def fit(self, X, y=None, sample_weight=None):
            self.estimator_ = TDSTEstimator().fit(X, sample_weight=sample_weight)
            self.scale_ = self.estimator_.scale_
            self.generator_ = 2 * self.estimator_.generator_
            return self

        def transition_matrices(self, times):
            return self.estimator_.transition_matrices(2 * np.asarray(times))

    model = Doubled().fit(pairs)
    found = bootstrap(Doubled(), pairs, of="generator", n_resamples=3).estimate
    pd.testing.assert_frame_equal(found, model.generator_)
    pd.testing.assert_frame_equal(spread_curve(model, 1), spread_curve(model.generator_, 1))
    np.testing.assert_allclose(model.time_in_states(1), model.estimator_.time_in_states(2) / 2)


def test_no_model_sees_the_outcome_when_it_predicts(pairs):
    seen = set()

    class Spy(TDSTEstimator):
        def predict_proba(self, X):
            seen.update(X.columns)
            return super().predict_proba(X)

    model = Spy().fit(pairs)
    kl_scorer(model, pairs)
    validate(model, pairs[:2000])
    loans = pairs[:50].assign(exposure=1, lgd=1, maturity=2)
    expected_credit_loss(model, loans)
    model.default_curve(1, X=loans)
    assert "last_move" in seen
    assert "next_rating" not in seen


def test_kl_is_the_log_score_less_a_constant_with_or_without_a_cycle(pairs):
    models = [CohortEstimator(), TDSTEstimator(), TimeVaryingTDST()]
    gaps = [kl_scorer(model.fit(pairs), pairs) - model.score(pairs) for model in models]
    np.testing.assert_allclose(gaps, -models[0].score(pairs))


def test_a_model_of_the_cycle_is_scored_on_the_same_rows(pairs):
    observed = []
    scorer = make_matrix_scorer(lambda P, Q, weights: observed.append(P) or 0.0)
    for model in (TDSTEstimator(), TimeVaryingTDST()):
        scorer(model.fit(pairs), pairs)
    np.testing.assert_allclose(*observed)
