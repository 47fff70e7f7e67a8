from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import eigh, expm

from skctm import CohortEstimator, TimeVaryingTDST
from skctm._fitting._tdst_fit import tdst_fit
from skctm.datasets._simulated import martin_model
from skctm.market import bond_price, jacobian_spectrum, spread_curve, spread_volatility
from skctm.matrix import cir_transition_matrix
from skctm.matrix._checks import with_diagonal
from tests.support import central_differences

MODEL = martin_model("letter")
G = MODEL.generator_.to_numpy()
ZEROS = {0.5: 0.02, 2.2: 0.035, 7: 0.03}


def discount(t):
    return np.exp(-t * np.interp(t, list(ZEROS), list(ZEROS.values())))


def at_default(generator, rating, payment, a, b):
    def density(t):
        return payment(t) * discount(t) * (expm(generator * t) @ generator)[rating, -1]

    return quad(density, a, b, points=[t for t in ZEROS if a < t < b], epsabs=1e-14)[0]


@pytest.mark.parametrize("speed", [1, 40])
@pytest.mark.parametrize(("rating", "maturity"), [(0, 0.1), (3, 3.4), (6, 8.0)])
def test_swaps_and_bonds_against_plain_integration(rating, maturity, speed):
    own = speed * G

    def riskless(t):
        return discount(t) * (1 - expm(own * t)[rating, -1])

    annuity = sum(
        (b - a) * riskless(b) + at_default(own, rating, lambda t, a=a: t - a, a, b)
        for a, b in pairwise([0, *np.arange(maturity, 1e-9, -0.25)[::-1]])
    )
    protection = at_default(own, rating, lambda t: 1, 0, maturity)
    spread = spread_curve(own, [maturity, 11], recovery=0.3, rate=ZEROS).iloc[rating, 0]
    assert spread == pytest.approx(0.7 * protection / annuity, rel=1e-8)
    dates = np.arange(maturity, 1e-9, -0.5)
    dirty = 3 * sum(map(riskless, dates)) + 100 * riskless(maturity) + 30 * protection
    price = bond_price(own, maturity, 0.06, recovery=0.3, rate=pd.Series(ZEROS)).iloc[rating, 0]
    assert price == pytest.approx(dirty - 6 * (0.5 - dates[-1]), rel=1e-8)


@pytest.mark.parametrize("kind", ["par", "zero"])
def test_the_short_end_follows_equation_11(kind):
    first, second = spread_curve(MODEL, [1e-4, 2e-4], kind=kind).to_numpy().T
    jumps = G[:-1, -1]
    np.testing.assert_allclose(2 * first - second, 0.6 * jumps, rtol=1e-7)
    slope = 0.3 * (G[:-1, :-1] * (jumps - jumps[:, None])).sum(axis=1)
    np.testing.assert_allclose((second - first) / 1e-4, slope, rtol=1e-3)


@pytest.mark.parametrize("kind", ["par", "zero"])
def test_one_rating_gives_the_credit_triangle(kind):
    spreads = spread_curve([[-0.05, 0.05], [0, 0]], [0.1, 1, 7.3, 30], recovery=0.25, kind=kind)
    np.testing.assert_allclose(spreads, 0.75 * 0.05, rtol=1e-10)


def test_cir_scaling_and_inverted_curves():
    stress = {"kappa": 0.5, "sigma": 0.4, "x0": 8.0}
    zero = spread_curve(G, [4.0], kind="zero", **stress)[4.0]
    np.testing.assert_allclose(
        zero, -0.15 * np.log1p(-cir_transition_matrix(G, 4, **stress)[:-1, -1]), rtol=1e-8
    )
    calm, stressed = (
        spread_curve(MODEL, [1, 10], **own).loc[:"BBB"] for own in ({}, stress | {"kappa": 1})
    )
    assert (calm[10] > calm[1]).all()
    assert (stressed[10] < stressed[1]).all()


def test_figure_4_the_same_spreads_with_different_volatilities():
    slow = with_diagonal([[0, 0.1, 0, 0.004], [0.05, 0, 0.05, 0.012], [0, 0.1, 0, 0.02], [0] * 4])
    # More moves from B both ways leave the level and slope of equation 11 as they were.
    fast = slow + with_diagonal([[0] * 4, [0.3, 0, 0.3, 0], [0] * 4, [0] * 4])
    years = range(1, 11)
    np.testing.assert_allclose(spread_curve(fast, years), spread_curve(slow, years), rtol=0.03)
    assert (spread_volatility(fast, years).loc[1] > 2 * spread_volatility(slow, years).loc[1]).all()


def test_volatility_is_equation_13():
    logs = np.log(spread_curve(G, 5, sigma=0.3)[5].to_numpy())
    expected = [(G[i, :-1] @ (logs - logs[i]) ** 2 + 0.09) ** 0.5 for i in range(7)]
    np.testing.assert_allclose(spread_volatility(G, 5, sigma=0.3)[5], expected)


def test_a_time_varying_model_prices_with_its_forecast(panel):
    model = TimeVaryingTDST().fit(panel)
    expected = -0.6 * np.log1p(-model.default_curve([2.5]).to_numpy()) / 2.5
    np.testing.assert_allclose(spread_curve(model, [2.5], kind="zero"), expected, rtol=1e-8)
    with pytest.raises(ValueError, match="needs one generator.*use GeneratorEstimator"):
        spread_curve(CohortEstimator().fit(panel), 5, sigma=0.3)


@pytest.mark.parametrize("volatilities", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_restricted_spectrum_is_equation_12_in_any_parametrisation(seed, volatilities):
    family, parameters = tdst_fit(MODEL)
    n, years = len(parameters), [1, 2, 3, 5, 7, 10, 20]
    mixing = np.eye(n) + 0.2 * np.random.default_rng(seed).normal(size=(n, n))

    def jacobian(observe):
        def at(point):
            return np.ravel(
                observe(family.generator(family.unpack(parameters + mixing @ np.sinh(point))))
            )

        return central_differences(at, np.zeros(n), 1e-4)

    tangents = jacobian(lambda own: own[~np.eye(8, dtype=bool)])
    metric, total = tangents @ tangents.T, 0
    for price in [spread_curve, spread_volatility][: 1 + volatilities]:
        slopes = jacobian(lambda own, price=price: price(own, years))
        total = total + slopes @ slopes.T / eigh(slopes @ slopes.T, metric)[0][-1]
    roots = np.sqrt(eigh(total, metric)[0][::-1])
    found = jacobian_spectrum(MODEL, years, restricted=True, volatilities=volatilities)
    np.testing.assert_allclose(found, roots / roots[0], rtol=1e-3)


@pytest.mark.parametrize("scale", ["letter", "notch18"])
def test_volatilities_slow_the_fall_of_the_spectrum(scale):
    model = martin_model(scale)
    plain, more = (jacobian_spectrum(model, restricted=True, volatilities=v) for v in (False, True))
    assert more.iloc[-1] > 2 * plain.iloc[-1]
    assert np.log(more / plain).mean() > 0
    every = jacobian_spectrum(model)
    assert len(every) == len(model.scale_.ratings) ** 2
    assert every.iloc[-1] < 1e-6 < plain.iloc[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recovery": 1}, r"\[0, 1\)"),
        ({"rate": 4.5}, "0.045 for 4.5%"),
        ({"maturities": [0, 1]}, "above 0"),
        ({"maturities": [365]}, "not days"),
        ({"coupon": 5}, "0.05 for 5%"),
        ({"G": [[0, 0], [1, -1]]}, "must be default"),
    ],
)
def test_bad_terms(options, message):
    with pytest.raises(ValueError, match=message):
        bond_price(**{"G": G, "maturities": 5, "coupon": 0.05} | options)
