"""TransitionRegression's fit: against the cohort method, statsmodels and known truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from statsmodels.discrete.discrete_model import MNLogit

from skctm import CohortEstimator, CovariateTDST, RatingScale, TransitionRegression
from skctm.datasets import make_panel
from skctm.exceptions import DataWarning, ModelWarning
from skctm.inference import bootstrap, confidence_intervals, goodness_of_fit
from skctm.io import load_model, save_model
from skctm.model_selection import backtest
from skctm.preprocessing import make_transitions
from skctm.testing import check_model
from tests import mortgages
from tests.mortgages import MACRO, SCALE
from tests.support import assert_stochastic, thin_data

COLUMNS = ["age", "fico", "ltv"]


@pytest.fixture(scope="module")
def tape():
    return mortgages.tape(2500, MACRO)


@pytest.fixture(scope="module")
def pairs(tape):
    return make_transitions(tape, freq="ME", scale=SCALE)


def fit(X, covariates=COLUMNS, sample_weight=None, **options):
    return TransitionRegression(covariates, scale=SCALE, **options).fit(X, None, sample_weight)


def next_month(model, loans):
    return model.predict_proba(loans.drop(columns="next_date").assign(horizon=1 / 12))


@pytest.mark.parametrize("cures", [False, True])
def test_without_covariates_it_is_the_cohort_method(tape, cures):
    events = make_panel(400, random_state=0)
    if cures:  # defaulters are rated again two months later
        again = events[events["rating"] == "D"].assign(rating="B")
        events = pd.concat([events, again.assign(date=again["date"] + pd.Timedelta(days=60))])
    for X, scale, freq in [(tape, SCALE, "ME"), (events, RatingScale("letter", cures=cures), "YE")]:
        with thin_data():
            model = TransitionRegression(scale=scale).fit(X)
            cohort = CohortEstimator(scale=scale, freq=freq).fit(X)
        assert model.period_ == cohort.period_
        np.testing.assert_allclose(model.transition_matrix(1.3), cohort.transition_matrix(1.3))
        np.testing.assert_allclose(model.default_curve([0.2, 5]), cohort.default_curve([0.2, 5]))
        assert model.log_likelihood_ == pytest.approx(
            float(cohort.summary().facts["Log-likelihood"])
        )


def test_a_covariate_that_never_varies_leaves_the_cohort_method(tape):
    model = fit(tape.assign(same=0.1), ["same"], alpha=0)
    cohort = CohortEstimator(scale=SCALE, freq="ME").fit(tape)
    found = model.transition_matrix(1.3, X={"same": 0.1})
    np.testing.assert_allclose(found, cohort.transition_matrix(1.3), atol=1e-13)
    assert np.isinf(model.parameter_table().xs("same", level="term")["std_error"]).all()


def by_statsmodels(pairs, state, columns):
    rows = pairs[pairs["rating"] == state]
    targets = [state, *(name for name in SCALE.states if name != state)]
    targets = [name for name in targets if (rows["next_rating"] == name).any()]
    outcome = rows["next_rating"].astype(str).map(targets.index)
    return MNLogit(outcome, rows[columns].assign(intercept=1.0)[["intercept", *columns]]), rows


@pytest.mark.parametrize("state", mortgages.STATES[:3])
def test_without_a_penalty_it_is_statsmodels_logit(tape, pairs, state):
    model = fit(tape, exog=MACRO, alpha=0)
    logit, _ = by_statsmodels(pairs.join(MACRO, on="next_date"), state, [*COLUMNS, *MACRO])
    np.testing.assert_allclose(model.coef_.loc[state], logit.fit(disp=0).params.T, 1e-5, 1e-7)


def test_errors_are_statsmodels_for_independent_loans_or_clustered_by_period():
    pairs = make_transitions(mortgages.tape(2500, MACRO, shock_size=0.4), freq="ME", scale=SCALE)
    logit, rows = by_statsmodels(pairs.join(MACRO, on="next_date"), "Current", ["ltv", *MACRO])
    plain = logit.fit(disp=0).bse.T.to_numpy().ravel()
    groups = pd.factorize(rows["date"])[0]
    clustered = logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups})
    expected = np.maximum(plain, clustered.bse.T.to_numpy().ravel())

    model = fit(pairs, ["ltv"], exog=MACRO, alpha=0)
    found = model.parameter_table().loc["Current", "std_error"]
    np.testing.assert_allclose(found, expected, rtol=0.01)  # the two count freedom differently
    assert found["30", "unemployment"] > 1.4 * plain[2]

    undated = pairs.join(MACRO, on="next_date").drop(columns=["date", "next_date"])
    model = fit(undated.assign(horizon=1 / 12), ["ltv", *MACRO], alpha=0)
    np.testing.assert_allclose(model.parameter_table().loc["Current", "std_error"], plain, 1e-5)
    assert "independent loans" in model.summary().facts["Errors"]


def test_intervals_cover_an_effect_of_the_economy_under_lasting_shocks():
    rng, n_covered = np.random.default_rng(0), 0
    for _ in range(100):
        series = rng.normal(size=(120, 2))
        for year in range(1, 120):
            series[year] = 0.7 * series[year - 1] + 0.7 * series[year]
        share = 1 / (1 + np.exp(3 - 0.3 * series[:, 0] - 0.3 * series[:, 1]))
        defaults = rng.binomial(5000, share)
        pairs = pd.DataFrame({"date": np.tile(np.arange(120), 2), "rating": "B"})
        pairs = pairs.assign(next_date=pairs["date"] + 1, next_rating=np.repeat(["B", "D"], 120))
        model = TransitionRegression(exog=pd.DataFrame({"x": series[:, 0]}), scale=["B", "D"])
        model.fit(pairs, sample_weight=np.append(5000 - defaults, defaults))
        bounds = confidence_intervals(model, "parameters")
        n_covered += bounds.lower.iloc[1] < 0.3 < bounds.upper.iloc[1]
    assert n_covered >= 85  # errors for independent loans cover in about 20, and by period in 70


def test_a_dict_gives_each_move_its_own_features(tape, pairs):
    covariates = {("Current", "Prepaid"): ["coupon", "market_rate"], ("60", "Default"): "fico"}
    model = fit(tape, covariates, exog=MACRO, alpha=0)
    slopes = model.coef_.drop(columns="intercept").stack(future_stack=True)
    assert slopes[slopes != 0].index.tolist() == [
        ("Current", "Prepaid", "coupon"),
        ("Current", "Prepaid", "market_rate"),
        ("60", "Default", "fico"),
    ]
    # At the optimum, the residuals of a move are orthogonal to its own features.
    late = pairs[pairs["rating"] == "60"]
    residuals = (late["next_rating"] == "Default") - model.predict_proba(late)["Default"]
    assert residuals @ (late["fico"] - 700) == pytest.approx(0, abs=1e-2)
    for wrong in ({"Prepaid": ["age"]}, {("Default", "Current"): ["age"]}):
        with pytest.raises(ValueError, match="must be a move"):
            fit(tape, wrong)


def test_categories_and_missing_values_get_their_own_rates(pairs):
    rng = np.random.default_rng(0)
    band = pd.cut(pairs["fico"], [0, 670, 730, 999], labels=["low", "mid", "high"])
    X = pairs.assign(band=band.mask(pairs["ltv"] > 90))
    X["score"] = np.where(pairs["fico"] < 650, np.nan, 1.0)
    for name, terms in [
        ("band", ["band missing", "band=high", "band=low"]),
        ("score", ["score", "score missing"]),
    ]:
        model = fit(X.iloc[rng.permutation(len(X))], [name], alpha=1e-9)
        assert model.coef_.columns[1:].tolist() == terms
        current = X[X["rating"] == "Current"]
        groups = current[name].astype(object).fillna("none")
        actual = (current["next_rating"] == "30").groupby(groups).mean()
        np.testing.assert_allclose(
            next_month(model, current)["30"].groupby(groups).mean(), actual, 1e-5
        )


def test_values_that_the_fit_never_saw_bring_a_warning(pairs):
    model = fit(pairs.assign(kind=np.where(pairs["id"] % 3, "house", "flat")), ["kind", "ltv"])
    loan = pairs[:1].assign(kind="house")
    with pytest.warns(DataWarning, match="row 0: the fit never saw 'boat' in 'kind'"):
        assert next_month(model, loan.assign(kind="boat")).equals(next_month(model, loan))
    with pytest.warns(DataWarning, match="row 0: 'ltv' is missing"):
        found = next_month(model, loan.assign(ltv=np.nan))
    np.testing.assert_allclose(found, next_month(model, loan.assign(ltv=pairs["ltv"].mean())))
    with pytest.raises(ValueError, match=r"row 0 .*'ltv' is missing or not a finite number"):
        next_month(model, loan.assign(ltv="high"))


def test_a_rare_move_shrinks_to_its_plain_rate_and_an_unseen_one_has_none(pairs):
    X = pairs.copy()
    riskiest = X[X["rating"] == "Current"].nsmallest(2, "fico").index
    X.loc[riskiest, "next_rating"] = "Default"
    chances = next_month(fit(X, [*COLUMNS, "coupon"]), X[X["rating"] == "Current"])
    assert chances["Default"].max() < 4 * chances["Default"].mean()
    assert chances["Default"].sum() == pytest.approx(2, rel=1e-4)
    assert not chances["60"].any()


def test_separation_gives_valid_probabilities(pairs):
    X = pairs.assign(balance=(pairs["next_rating"] != "Prepaid").astype(float))
    with pytest.warns(ModelWarning, match="'balance' for Current to Prepaid.*known only once"):
        assert_stochastic(next_month(fit(X, ["balance"], alpha=0), X[:2000]))


def test_a_state_in_which_nobody_stays_or_nobody_is_seen(pairs):
    X = pairs[
        (pairs["rating"] != "60") & ~((pairs["rating"] == "30") & (pairs["next_rating"] == "30"))
    ]
    with thin_data(), pytest.warns(DataWarning, match="Nobody was observed in 60"):
        model = fit(X)
    matrix = model.transition_matrix(1 / 12, X=pairs[:1])
    assert_stochastic(matrix)
    assert (matrix.loc["30", "30"], matrix.loc["60", "60"]) == (0, 1)


def test_allowed_leaves_out_the_other_moves_and_says_so(tape):
    allowed = pd.DataFrame(True, SCALE.states, SCALE.states)
    allowed.loc["30", "Prepaid"] = False
    with pytest.warns(DataWarning, match=r"rules out 30 to Prepaid.* \d+ pairs, with 0 defaults"):
        model = fit(tape, allowed=allowed)
    assert model.transition_matrix(1 / 12, X=tape[:1]).loc["30", "Prepaid"] == 0


@pytest.mark.parametrize("classifier", [LogisticRegression(C=1e9, tol=1e-9, max_iter=999), None])
def test_a_classifier_in_the_logits_place(tape, pairs, classifier):
    loans = pairs[::500]
    if classifier is not None:
        found = fit(tape, estimator=classifier).default_curve([0.3, 2], X=loans)
        np.testing.assert_allclose(found, fit(tape, alpha=0).default_curve([0.3, 2], X=loans), 1e-3)
        return
    # Early stopping splits the rows by class, which fails if a class has one member.
    X = pairs[:30_000].copy()
    X.loc[X.index[X["rating"] == "Current"][0], "next_rating"] = "Default"
    trees = HistGradientBoostingClassifier(max_iter=5, early_stopping=True, random_state=0)
    model = fit(X, estimator=trees)
    matrix = model.transition_matrix(1 / 12, X=loans[:1])
    assert_stochastic(matrix)
    assert matrix.loc["Current", "Default"] == pytest.approx(1 / (X["rating"] == "Current").sum())
    assert not hasattr(model, "coef_")
    assert "HistGradientBoostingClassifier" in model.summary().facts["Fit"]


def test_what_a_classifier_cannot_do_is_refused(pairs, tmp_path):
    X = pairs[:20_000]
    with pytest.raises(ValueError, match="must have predict_proba"):
        fit(X, estimator=SVC())
    with pytest.raises(ValueError, match="takes no sample_weight"):
        fit(X, estimator=KNeighborsClassifier(), sample_weight=np.full(len(X), 1.5))
    model = fit(X, estimator=KNeighborsClassifier())
    with pytest.raises(ValueError, match="KNeighborsClassifier, is code.*pickle"):
        save_model(model, tmp_path / "model.json")
    with pytest.raises(ValueError, match="no coefficients"):
        model.parameter_table()


def add_incentive(inputs):
    return inputs.assign(incentive=inputs["coupon"] - inputs["market_rate"])


@pytest.mark.parametrize(
    ("covariates", "transformer"),
    [
        (["coupon"], FunctionTransformer(lambda X: add_incentive(X)[["incentive"]])),
        (None, FunctionTransformer(lambda X: add_incentive(X)[["incentive"]].to_numpy())),
        ({("Current", "Prepaid"): ["incentive"]}, FunctionTransformer(add_incentive)),
    ],
)
def test_a_transformer_reads_only_what_it_needs(tape, pairs, covariates, transformer):
    model = fit(tape, covariates, transformer=transformer, exog=MACRO[["market_rate"]], alpha=0)
    ready = add_incentive(pairs.join(MACRO, on="next_date"))
    by_hand = fit(ready, covariates if isinstance(covariates, dict) else ["incentive"], alpha=0)
    found = model.predict_proba(pairs[["date", "next_date", "rating", "coupon"]][::50])
    np.testing.assert_allclose(found, by_hand.predict_proba(ready[::50]), 1e-5)


def test_scikit_learns_transformers_and_one_that_lacks_a_column(tape):
    scaled = make_column_transformer((StandardScaler(), COLUMNS))
    for covariates, transformer in [(COLUMNS, StandardScaler()), (None, scaled)]:
        found = fit(tape, covariates, transformer=transformer).default_curve(2, X=tape[:5])
        np.testing.assert_allclose(found, fit(tape).default_curve(2, X=tape[:5]), 1e-6)
    with pytest.raises(ValueError, match="KeyError: 'coupon'.*add that to covariates"):
        fit(tape, transformer=FunctionTransformer(add_incentive), exog=MACRO)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"splines": ["agee"]}, "splines names 'agee'"),
        ({"clocks": {"agee": 12}}, "clocks names 'agee'"),
        ({"clocks": ["age"]}, 'clocks must be "auto", or a dict'),
        ({"alpha": -1}, "alpha must be"),
        ({"freq": "daily"}, "freq must be"),
        ({"exog": MACRO[:-3]}, "exog lacks values for 2016-10"),
        ({"exog": MACRO, "exog_lag": 3}, "starts in 2005-01.*needs it from 2004-11"),
    ],
)
def test_refusals(tape, options, message):
    with pytest.raises(ValueError, match=message):
        fit(tape, **options)


def test_a_saved_model_holds_no_loan_and_gives_the_same_numbers(tape, tmp_path):
    X = tape.assign(
        kind=np.where(tape["id"] % 3, "house", None), ltv=tape["ltv"].mask(tape["id"] < 99)
    )
    covariates = [*COLUMNS, "kind", "years_in_rating"]
    model = fit(X, covariates, splines=["age"], exog=MACRO)
    save_model(model, path := tmp_path / "model.json")
    assert path.stat().st_size < 1e6
    loaded = load_model(path)
    loans = X[-50:].assign(years_in_rating=1.0)
    assert loaded.default_curve(2, X=loans).equals(model.default_curve(2, X=loans))
    assert loaded.default_curve(2).equals(model.default_curve(2))
    assert str(loaded.summary()) == str(model.summary())
    assert loaded.score(X[X["id"] < 200]) == model.score(X[X["id"] < 200])
    with pytest.raises(ValueError, match="keeps no loan's covariates"):
        goodness_of_fit(loaded)
    save_model(loaded, path)
    assert load_model(path).coef_.equals(model.coef_)


def test_it_keeps_the_contract(tape):
    check_model(TransitionRegression())
    check_model(TransitionRegression(["years_in_rating"]))
    check_model(TransitionRegression(COLUMNS, splines=["age"], scale=SCALE), tape[tape["id"] < 600])


def test_searches_and_backtests_keep_its_period(tape, pairs):
    model = TransitionRegression(COLUMNS, splines=["age"], exog=MACRO, scale=SCALE)
    search = GridSearchCV(model, {"alpha": [1, 1e7]}, cv=GroupKFold(2))
    assert search.fit(pairs, groups=pairs["id"]).best_params_ == {"alpha": 1}

    models = {"regression": model, "cohort": CohortEstimator(scale=SCALE, freq="ME")}
    result = backtest(models, tape, start=2015, scenario=MACRO)
    assert result.summary()["log_loss"].idxmin() == "regression"
    by_hand = model.fit(tape[tape["date"] < "2016"])
    starters = tape[
        (tape["date"] == "2015-12-31") & (tape["rating"] == "60") & (tape["age"] <= 108)
    ]
    expected = by_hand.predict_proba(starters, scenario=MACRO)["Default"].sum()
    assert result.defaults.loc[("2016", "regression", "60"), "predicted"] == pytest.approx(expected)


def test_the_bootstrap_agrees_with_the_errors(tape):
    X = tape[tape["date"].between("2008-12", "2010")]
    model = TransitionRegression(["age", "ltv"], exog=MACRO[["unemployment"]], scale=SCALE)
    errors = model.fit(X).parameter_table()["std_error"]
    for by in ("id", "period"):
        with thin_data():  # one year does not bound the cycle
            result = bootstrap(model, X, of="parameters", n_resamples=25, by=by, random_state=0)
        assert 0.6 < np.median(result.samples.std() / errors) < 1.5


def test_covariate_tdst_names_this_model(tape, pairs):
    with thin_data(), pytest.warns(DataWarning, match="every 1 month.*TransitionRegression"):
        CovariateTDST(covariates=["ltv"]).set_params(estimator__scale=SCALE).fit(tape)
    with thin_data(), pytest.warns(ModelWarning, match="'age' counts time.*TransitionRegression"):
        CovariateTDST(covariates=["age"]).fit(pairs)
