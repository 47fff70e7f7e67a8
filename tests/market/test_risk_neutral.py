import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from skctm.datasets._simulated import martin_model
from skctm.exceptions import ModelWarning
from skctm.market import RiskNeutralTDST, bond_price, spread_curve
from skctm.plotting import plot_spread_curves
from tests.cycles import BASE, STATES
from tests.support import assert_generator, assert_stochastic, central_differences

YEARS = [1, 2, 3, 5, 7, 10, 20]


def quotes(scale="letter", quote="spread", **options):
    G, options = 2 * martin_model(scale).generator_, {"sigma": 0.3} | options
    if quote == "price":
        table = bond_price(G, YEARS, 0.05, **options)
    else:
        table = spread_curve(G, YEARS, kind="zero" if quote == "zero" else "par", **options)
    return table.stack().index.to_frame(index=False).assign(coupon=0.05), table.to_numpy().ravel()


@pytest.mark.parametrize("time_change", ["cmy", "gamma", None])
@pytest.mark.parametrize("quote", ["spread", "zero", "price"])
def test_the_gradient_is_exact(quote, time_change):
    model = RiskNeutralTDST(quote=quote, time_change=time_change, rate=0.03)
    problem = model._pose(*quotes(quote=quote, rate=0.03), None)
    point = problem.historical_start() + 0.5
    expected = central_differences(lambda own: problem.evaluate(own).value, point, 1e-4)
    np.testing.assert_allclose(problem.evaluate(point).gradient, expected, rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("scale", "quote"),
    [("letter", "spread"), ("notch18", "spread"), ("letter", "zero"), ("letter", "price")],
)
def test_quotes_from_a_known_model_are_repriced(scale, quote):
    X, y = quotes(scale, quote, rate=0.03)
    model = RiskNeutralTDST(scale=scale, quote=quote, rate=0.03).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y, rtol=0.005)
    assert model.sigma_ == pytest.approx(0.3, abs=0.02)
    assert len(plot_spread_curves(model).collections) == len(model.scale_.ratings)


@pytest.mark.slow
def test_x0_is_recovered():
    assert RiskNeutralTDST(fit_x0=True).fit(*quotes(x0=3.0)).x0_ == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_the_penalty_halves_the_disagreement_between_starts():
    X, y = quotes("notch18")
    noisy = y * np.exp(0.2 * np.random.default_rng(0).normal(size=(4, len(y))))
    free, held = (
        np.mean(
            [RiskNeutralTDST(scale="notch18", **own).fit(X, row).disagreement_ for row in noisy]
        )
        for own in ({"volatility_weight": 0}, {})
    )
    assert held < free / 2


def test_a_wild_quote_is_flagged_and_hardly_moves_the_curve():
    X, y = quotes()
    wild = np.where(X.index == 24, 10 * y, y)
    model = RiskNeutralTDST(n_starts=2, volatility_weight=0).fit(X, wild)
    assert model.residuals_["residual"].idxmax() == 24
    assert model.residuals_.loc[24, "verdict"] == "cheap"
    assert model.predict(X)[24] < 1.1 * y[24]
    np.testing.assert_allclose(
        model.fit(X, wild, sample_weight=1.0 * (X.index != 24)).predict(X), y, rtol=0.005
    )


@pytest.mark.slow
def test_industrial_spreads(industrial_spreads):
    X, y = industrial_spreads
    model = pickle.loads(pickle.dumps(RiskNeutralTDST(rate=0.045).fit(X, y)))
    fitted = model.predict(X)
    assert np.sqrt(np.mean(np.log(fitted / y) ** 2)) <= 0.22
    assert (np.diff(fitted.reshape(17, 7), axis=0) > 0).all()
    np.testing.assert_allclose(spread_curve(model, X["maturity"][:7]).to_numpy().ravel(), fitted)
    assert_generator(model.generator_)
    assert_stochastic(model.transition_matrix(2))
    np.testing.assert_allclose(model.default_curve(2)[2], model.transition_matrix(2)["D"][:-1])
    assert "15 parameters" in str(model.summary())


@pytest.mark.slow
def test_cross_validation_and_unquoted_ratings(quoted_spreads):
    X, y = quoted_spreads
    model, folds = RiskNeutralTDST(n_starts=1), KFold(3, shuffle=True, random_state=0)
    assert cross_val_score(model, X, y, cv=folds).min() > 0.85
    quoted = X["rating"] != "BBB"
    search = GridSearchCV(model, {"recovery": [0.3, 0.4]}, cv=folds).fit(X[quoted], y[quoted])
    assert (
        np.diff(search.predict(pd.DataFrame({"rating": ["BBB+", "BBB", "BBB-"], "maturity": 5})))
        > 0
    ).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X, y * 1e4), "basis points or percent"),
        (lambda X, y: (X[:21], y[:21] * 100), "basis points or percent"),
        (lambda X, y: (X, y - y[3]), "spreads, must be finite and above 0"),
        (lambda X, y: (X.assign(maturity=0), y), "maturity must be finite and above 0"),
        (lambda X, y: (X.assign(rating="BBB*"), y), "unknown rating 'BBB\\*'"),
        (lambda X, y: (X.assign(rating="NR"), y), "needs a live one"),
    ],
)
def test_bad_quotes(change, message):
    with pytest.raises(ValueError, match=message):
        RiskNeutralTDST().fit(*change(*quotes()))


def noisy_letters(noise, seed):
    """Spreads of twice S&P's rates, scaled by a CIR process with a volatility of 0.3."""
    truth = spread_curve(
        2 * pd.DataFrame(BASE, STATES, STATES), [1, 2, 3, 5, 7, 10], rate=0.03, sigma=0.3
    ).stack()
    X = truth.index.to_frame(index=False, name=["rating", "maturity"])
    return (
        X,
        truth.to_numpy(),
        truth.to_numpy() * np.exp(np.random.default_rng(seed).normal(0, noise, 42)),
    )


@pytest.mark.parametrize("seed", range(3))
def test_unquoted_ratings_follow_history_and_are_named(seed):
    X, truth, y = noisy_letters(0.1, seed)
    quoted = X["rating"].isin(["A", "BBB", "BB"])
    with pytest.warns(ModelWarning, match="No quote reaches AAA, AA, B, CCC"):
        model = RiskNeutralTDST(rate=0.03, n_starts=2).fit(X[quoted], y[quoted])
    ratios = (model.predict(X) / truth)[X["maturity"] == 5]
    assert ratios[3:] == pytest.approx(1, rel=0.25)
    assert abs(np.log(ratios)).max() < np.log(2)  # the best ratings' spreads are a few points
    assert model.summary().facts["Extrapolated"] == "AAA, AA, B, CCC"


def test_the_penalty_does_not_overrule_the_quotes():
    X, truth, y = noisy_letters(0.05, 0)
    model = RiskNeutralTDST(rate=0.03, n_starts=2)
    assert np.sqrt(np.mean(np.log(model.fit(X, y).predict(X) / truth) ** 2)) < 0.04
    with pytest.warns(ModelWarning, match="penalty makes the errors .* larger"):
        model.set_params(volatility_weight=200).fit(X, y)
