"""Cash flows that follow the rating, beside a plain simulation; and the fit with a prior."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skctm import CohortEstimator, TDSTEstimator
from skctm.datasets import load_matrix
from skctm.exceptions import DataWarning
from skctm.io import load_model, save_model
from skctm.market import RiskNeutralTDST, bond_price, jacobian_spectrum, present_value, spread_curve
from tests.support import LETTERS

MODEL = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
JUNK = ["BB", "B", "CCC"]
DATES = np.arange(1, 11) / 2
BOND = pd.Series(2.5 + 100 * (DATES == 5), DATES)


@pytest.mark.parametrize("scaling", [{}, {"sigma": 0.5, "x0": 2.0}])
def test_a_plain_bond_has_its_bond_price(scaling):
    terms = {"rate": {1: 0.02, 5: 0.04}, "recovery": 0.3} | scaling
    prices = bond_price(MODEL, 5, 0.05, **terms)[5]
    np.testing.assert_allclose(present_value(MODEL, BOND, **terms), prices, rtol=1e-10)
    np.testing.assert_allclose(present_value(MODEL, BOND / 100, **terms), prices / 100, rtol=1e-10)
    np.testing.assert_allclose(present_value(MODEL, 3 * BOND, face=300, **terms), 3 * prices)
    level = dict.fromkeys(LETTERS, 0.05)
    np.testing.assert_allclose(
        bond_price(MODEL, [0.3, 4.2], level, **terms), bond_price(MODEL, [0.3, 4.2], 0.05, **terms)
    )


def test_a_coupon_steps_up_with_the_rating_in_whatever_order_it_comes():
    coupons = pd.Series([0.05] * 4 + [0.0625] * 3, LETTERS)
    extra = sum(0.625 * expm(t * MODEL.generator_.to_numpy())[:7, 4:7].sum(axis=1) for t in DATES)
    expected = bond_price(MODEL, 5, 0.05)[5] + extra
    np.testing.assert_allclose(
        bond_price(MODEL, [1, 2, 3, 5, 7, 10, 30], coupons[::-1])[5], expected
    )
    with pytest.raises(ValueError, match="lacks AAA"):
        bond_price(MODEL, 5, coupons[1:])


@pytest.mark.parametrize("sigma", [0.0, 0.8])
def test_a_trigger_agrees_with_a_simulation(sigma):
    """Each issuer has its own path of the scaling. A jump to default pays nothing."""
    rng, n, step = np.random.default_rng(0), 100_000, 0.02
    rates = MODEL.generator_.to_numpy()
    targets = ((rates - np.diag(rates.diagonal()))[:4] / -rates.diagonal()[:4, None]).cumsum(axis=1)
    state, speed, paid = np.full(n, 3), np.ones(n), np.zeros(n)
    for time in np.arange(step / 2, 5, step):
        is_moving = (state < 4) & (rng.random(n) < -rates.diagonal()[state] * speed * step)
        state[is_moving] = (targets[state[is_moving]] < rng.random((is_moving.sum(), 1))).sum(
            axis=1
        )
        paid[is_moving & (state >= 4) & (state < 7)] = 10 * np.exp(-0.05 * time)
        shocks = sigma * np.sqrt(speed * step) * rng.normal(size=n)
        speed = (speed + 0.5 * (1 - speed) * step + shocks).clip(0)
    terms = {"rate": 0.05, "sigma": sigma, "kappa": 0.5}
    found = present_value(MODEL, pd.Series({5: 0}), trigger=(JUNK, 10), **terms)
    assert found["BBB"] == pytest.approx(paid.mean(), abs=3 * paid.std() / n**0.5)
    assert found["BB"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("flows", "options", "words"),
    [
        (pd.DataFrame({"BBB": 1}, [1.0]), {}, "lacks AAA"),
        (pd.Series(1, pd.to_datetime(["2030-01-01"])), {}, "years from today"),
        (pd.Series({1: np.nan}), {}, "missing or no number"),
        (pd.Series({1: 2.5}), {"recovery": 0.4}, "Give face="),
        (pd.Series({1: 11, 2: 11}), {"recovery": 0.4}, "Give face="),
        (pd.Series({1: 0}), {"trigger": JUNK}, "trigger must be"),
        (pd.Series({1: 0}), {"trigger": ("junk", 1)}, "unknown rating"),
    ],
)
def test_bad_cash_flows_are_refused(flows, options, words):
    with pytest.raises(ValueError, match=words):
        present_value(MODEL, flows, **options)


def test_a_bond_without_a_recovery_brings_a_warning():
    with pytest.warns(DataWarning, match="nothing is recovered"):
        present_value(MODEL, BOND)


def quotes_with_history(noise):
    """History's moves between ratings, with three times its rates of default."""
    rates = MODEL.generator_.to_numpy(copy=True)
    rates[:, -1] *= 3
    rates -= np.diag(rates.sum(axis=1))
    truth = pd.DataFrame(rates, MODEL.states_, MODEL.states_)
    spreads = spread_curve(truth, [1, 3, 5, 10], sigma=0.3).stack()
    spreads *= np.random.default_rng(0).lognormal(0, noise, len(spreads))
    return spreads.index.to_frame(index=False), spreads.to_numpy()


def test_a_prior_keeps_migration_near_history_and_still_fits(tmp_path):
    X, y = quotes_with_history(0.15)
    model = clone(RiskNeutralTDST(prior=FrozenEstimator(MODEL), n_starts=2)).fit(X, y)
    free = RiskNeutralTDST(n_starts=2).fit(X, y)

    def miss(fit):
        falls = [each.first_passage(JUNK, 1)[1][1:4] for each in (fit, MODEL)]
        return abs(np.log(falls[0] / falls[1])).max()

    assert miss(model) < 0.25 < miss(free)
    assert model.residuals_["residual"].std() < 0.15
    assert jacobian_spectrum(model, restricted=True).iloc[0] == 1
    save_model(model, tmp_path / "model.json")
    np.testing.assert_array_equal(load_model(tmp_path / "model.json").predict(X), model.predict(X))
    cohort = CohortEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    for prior, words in [(TDSTEstimator(), "must be fitted"), (cohort, "needs a generator")]:
        with pytest.raises(ValueError, match=words):
            RiskNeutralTDST(prior=prior).fit(X, y)


def test_each_bond_has_its_own_recovery_and_a_residual_in_both_units():
    X = pd.MultiIndex.from_product([LETTERS, [2, 5, 9], [0.2, 0.6]]).to_frame(index=False)
    X = X.set_axis(["rating", "maturity", "Recovery"], axis=1).assign(coupon=0.05)

    def price(row, rate=0.03):
        terms = {"recovery": row["Recovery"], "rate": rate, "sigma": 0.3}
        return (
            bond_price(2 * MODEL.generator_, row["maturity"], 0.05, **terms)
            .loc[row["rating"]]
            .item()
        )

    y = X.apply(price, axis=1)
    y[20] = price(X.loc[20], rate=0.033)
    model = RiskNeutralTDST(quote="price", rate=0.03, n_starts=2, volatility_weight=0)
    residuals = model.fit(X, y, sample_weight=X.index != 20).residuals_
    assert residuals["residual_price"].drop(20).abs().max() < 0.01
    assert residuals.loc[20, "residual_bp"] == pytest.approx(30, abs=0.2)
    assert residuals["signal"].value_counts().to_dict() == {"fair": 41, "cheap": 1}
    with pytest.raises(ValueError, match="Give a fraction"):
        model.predict(X.assign(Recovery=40))
