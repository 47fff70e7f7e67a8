import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.linalg import expm
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from skctm import CovariateTDST, GeneratorEstimator, TDSTEstimator
from skctm._fitting._scaled_intervals import ScaledIntervals
from skctm.datasets._simulated import martin_model
from skctm.exceptions import DataWarning, ModelWarning
from skctm.matrix import split_generator
from skctm.model_selection import backtest
from skctm.preprocessing import Cells, count_transitions, make_transitions, ratings_at
from skctm.scale import RatingScale, states_of
from tests.support import LETTERS, central_differences, random_generator, seeds

TRUTH = martin_model("letter")
EFFECTS = np.array([[-0.5, 0.7], [0.0, 0.9]])


def simulate(n, seed):
    """Pairs drawn with scipy's expm, in which leverage and a negative outlook act."""
    rng = np.random.default_rng(seed)
    origin, leverage, negative = rng.integers(7, size=n), rng.normal(size=n), rng.random(n) < 0.3
    factors = np.exp(np.column_stack([leverage, negative]) @ EFFECTS)
    rows = expm(np.tensordot(factors, np.array(split_generator(TRUTH.generator_)), 1))
    target = (rows[np.arange(n), origin].cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    states = np.array([*LETTERS, "D"])
    table = {"date": 0, "rating": states[origin], "next_date": 1, "next_rating": states[target]}
    return pd.DataFrame(table).assign(
        leverage=leverage, outlook=np.where(negative, "negative", None)
    )


@pytest.fixture(scope="module")
def simulated():
    return simulate(12_000, 0)


@pytest.fixture(scope="module")
def model(simulated):
    return CovariateTDST(covariates=["leverage", "outlook"]).fit(simulated)


@given(seeds)
def test_likelihood_and_gradient_against_expm(rng):
    generator, direction = (random_generator(rng, 5, decades=(-1, 0)) for _ in range(2))
    rows = np.arange(12)
    lengths = 10 ** rng.uniform(-1, 2, 12)  # the longest pass the series' limit
    cells = Cells(rows % 4, np.where(lengths > 5, 4, rows % 5), lengths, 0 * rows, rows, 1.0 + rows)
    features, point = rng.normal(size=(12, 2)), rng.uniform(0, 0.3, 5)

    def plain(point):
        parts = np.array(split_generator(generator + point[0] * direction))
        factors = np.exp(features @ point[1:].reshape(2, 2)) * lengths[:, None]
        return cells.weight @ np.log(expm(np.tensordot(factors, parts, 1))[rows, *cells[:2]])

    found = ScaledIntervals(states_of(RatingScale(list("ABCE"))), cells, features).evaluate(
        generator + point[0] * direction, direction[None], point[1:].reshape(2, 2)
    )
    assert found.value == pytest.approx(plain(point), rel=1e-10)
    np.testing.assert_allclose(
        found.gradient, central_differences(plain, point), rtol=1e-5, atol=1e-6
    )


def test_known_coefficients_are_recovered(model):
    table = model.summary().tables["Multiples of the baseline's rates"]
    errors = table.iloc[:, 1::2].to_numpy()
    assert list(model.coef_.index) == ["leverage", "outlook=negative"]
    assert (np.abs(model.coef_.to_numpy() - EFFECTS) < 3 * errors).all()
    assert errors.max() < 0.12
    np.testing.assert_allclose(table.iloc[:, ::2], np.exp(model.coef_))


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_refits():
    fits = [
        CovariateTDST(estimator=FrozenEstimator(TRUTH), covariates=["leverage"], alpha=0).fit(
            simulate(1000, seed).query("outlook != 'negative'")
        )
        for seed in range(60)
    ]
    spread = np.std([fit.coef_.iloc[0] for fit in fits], axis=0)
    claimed = np.mean([np.sqrt(np.diag(fit.parameter_covariance())) for fit in fits], axis=0)
    np.testing.assert_allclose(spread, claimed, rtol=0.25)
    pd.testing.assert_frame_equal(fits[0].baseline_generator_, TRUTH.generator_)


def test_effects_of_unknown_life_act_for_one_period_and_warn(model):
    assert model.half_life_.isna().all()
    X = pd.DataFrame(
        {"rating": "BB", "leverage": 1.5, "outlook": "negative", "horizon": [0.5, 1, 4]}
    )
    factors = np.exp([1.5, 1] @ model.coef_.to_numpy())
    own = np.tensordot(factors, np.array(split_generator(model.baseline_generator_)), 1)
    later = model.estimator_.transition_matrix(3).to_numpy()
    expected = [expm(own / 2)[4], expm(own)[4], expm(own)[4] @ later]
    with pytest.warns(ModelWarning, match="how long 'leverage', 'outlook' last"):
        np.testing.assert_allclose(model.predict_proba(X), expected, rtol=1e-9)
    pd.testing.assert_frame_equal(model.default_curve([5]), model.estimator_.default_curve([5]))


def test_new_and_missing_values(model):
    X = pd.DataFrame({"rating": "B", "leverage": 0.0, "outlook": [None, "Negativ"]})
    with pytest.warns(DataWarning, match="never saw 'Negativ'"):
        np.testing.assert_allclose(model.predict_proba(X), [expm(model.baseline_generator_)[5]] * 2)
    with pytest.raises(ValueError, match="row 1: the covariate 'leverage'.*SimpleImputer"):
        model.predict_proba(X.assign(leverage=[0, np.nan]))
    with pytest.raises(ValueError, match="'leverage' must name one column"):
        model.predict_proba(X[["rating"]])


def test_the_outcome_cannot_be_a_covariate(simulated):
    with pytest.raises(ValueError, match="defines the pair"):
        CovariateTDST(covariates=["next_rating"]).fit(simulated)


def test_without_covariates_it_is_tdst_on_pairs(panel, pairs):
    plain, same = TDSTEstimator().fit(pairs), CovariateTDST().fit(panel)
    assert same.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(same.predict_proba(pairs), plain.predict_proba(pairs), atol=1e-6)


def test_units_do_not_matter_without_a_penalty(simulated):
    X, model = simulated[:2000], CovariateTDST(covariates=["leverage"], alpha=0)
    small = model.fit(X).coef_
    np.testing.assert_allclose(
        model.fit(X.assign(leverage=X["leverage"] * 1e9)).coef_ * 1e9, small, rtol=1e-4
    )


def test_counts_stand_for_the_pairs(action_pairs):
    halves = action_pairs[::2], action_pairs[1::2]
    counts = sum(count_transitions(half, covariates=["outlook", "last_move"]) for half in halves)
    direct, counted = (CovariateTDST(covariates=["outlook"]).fit(X) for X in (action_pairs, counts))
    pd.testing.assert_frame_equal(direct.coef_, counted.coef_)
    assert direct.score(counts) == pytest.approx(direct.score(action_pairs))


@pytest.mark.parametrize("prefixed", [False, True])
def test_it_follows_a_column_transformer(simulated, prefixed):
    X = simulated[:3000].assign(leverage=lambda X: X["leverage"].where(X.index % 9 > 0))
    imputer = ColumnTransformer(
        [("filled", SimpleImputer(), ["leverage"])],
        remainder="passthrough",
        verbose_feature_names_out=prefixed,
    ).set_output(transform="pandas")
    numbers = make_column_selector(dtype_include="number")
    pipeline = make_pipeline(imputer, CovariateTDST(covariates=numbers)).fit(X)
    filled = X.fillna({"leverage": X["leverage"].mean()})
    direct = CovariateTDST(covariates=["leverage"]).fit(filled)
    assert pipeline.score(X) == pytest.approx(direct.score(filled))
    np.testing.assert_allclose(pipeline.predict_proba(X), direct.predict_proba(filled))


def test_noise_costs_next_to_nothing_once_alpha_is_chosen(pairs):
    names = list("abcdef")
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(pairs), 6)), columns=names)
    X = pd.concat([pairs, noise], axis=1).sample(frac=1, random_state=0)
    train, test = X[:1500], X[1500:]
    search = GridSearchCV(CovariateTDST(covariates=names), {"alpha": [0.01, 1e4]}, cv=KFold(3))
    assert search.fit(train).best_params_ == {"alpha": 1e4}
    assert search.score(test) == pytest.approx(CovariateTDST().fit(train).score(test), abs=5e-4)


def test_later_rows_change_no_earlier_features(actions, action_pairs):
    later = actions["date"] > "2009-12-31"
    changed = actions.copy()
    changed.loc[later, ["rating", "outlook"]] = ["B", "positive"]
    before, after = (
        own[own["date"] <= "2009-12-31"].drop(columns="next_rating").reset_index(drop=True)
        for own in (action_pairs, make_transitions(changed))
    )
    pd.testing.assert_frame_equal(before, after)
    pd.testing.assert_frame_equal(*(ratings_at(own, "2009-12-31") for own in (actions, changed)))


@pytest.mark.slow
def test_the_sovereign_backtest(sovereigns):
    models = {
        "covariates": CovariateTDST(covariates=["outlook", "last_move"]),
        "shrunk": GeneratorEstimator(prior=TDSTEstimator()),
    }
    losses = backtest(models, sovereigns, start=2000, end=2021).summary()["log_loss"]
    # From a walk-forward of both models in plain numpy and scipy.
    assert list(losses) == pytest.approx([0.6825, 0.8217], abs=0.005)
    assert losses["covariates"] <= 0.69
    assert losses["shrunk"] <= 0.825
