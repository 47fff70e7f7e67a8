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
from skctm.metrics import kl_scorer, l1_scorer
from skctm.model_selection import WalkForward, backtest
from skctm.plotting import plot_default_curves, plot_matrix
from skctm.preprocessing import RatingEncoder, count_transitions
from skctm.testing import check_model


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
        return np.array([np.linalg.matrix_power(self.step_, round(t)) for t in times])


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
