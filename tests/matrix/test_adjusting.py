import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.linalg import expm, logm
from scipy.optimize import minimize
from scipy.stats import norm

from skctm.matrix import calibrate, is_monotone, make_monotone, shift
from tests.support import assert_stochastic, random_generator, seeds

P = np.array([[0.95, 0.03, 0.01, 0.01], [0.1, 0.7, 0.1, 0.1], [0.1, 0.2, 0.4, 0.3], [0, 0, 0, 1]])
TARGETS = [0.02, 0.12, 0.35]
STATES = ["good", "bad", "Prepaid", "D"]
PREPAYING = pd.DataFrame(
    [[0.8, 0.05, 0.1, 0.05], [0.1, 0.57, 0.3, 0.03], [0, 0, 1, 0], [0, 0, 0, 1]], STATES, STATES
)


def test_the_shift_of_belkin_suchower_and_forest():
    matrix = [[0.9113, 0.08, 0.007, 0.0017], *P[1:]]
    # Both the row and the answers are printed to two decimals.
    assert 100 * shift(matrix, 1, 0.0163)[0, :3] == pytest.approx([93.16, 6.25, 0.47], abs=0.012)
    assert 100 * shift(matrix, -1, 0.0163)[0, :3] == pytest.approx([89.08, 9.75, 0.93], abs=0.012)


def test_the_mean_over_z_is_the_matrix_and_exits_stay():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for matrix in (P, PREPAYING):
        mean = sum(w * shift(matrix, z, 0.3) for z, w in zip(nodes, weights, strict=True))
        np.testing.assert_allclose(mean / weights.sum(), matrix, atol=1e-12)
    bad = shift(PREPAYING, -2, 0.2)
    assert list(bad["Prepaid"]) == [0.1, 0.3, 1, 0]
    expected = 0.9 * norm.cdf((norm.ppf(0.05 / 0.9) + 2 * 0.2**0.5) / 0.8**0.5)
    assert bad.loc["good", "D"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="correlation must be a fraction"):
        shift(P, 1, 12)


def test_the_reference_calibrations():
    assert calibrate(P, TARGETS)[0] == pytest.approx([0.94040, 0.02970, 0.00990, 0.02], abs=5e-6)
    multiples = {"default_rates": [2.4998, 1.2158, 1.2116], "rows": [1.8988, 1.1606, 1.2925]}
    for method, expected in multiples.items():
        found = calibrate(P, TARGETS, method)
        assert_stochastic(found)
        assert found[:3, 3] == pytest.approx(TARGETS, rel=1e-9)
        ratios = logm(found)[:3] / logm(P)[:3]
        assert ratios[:, 3] == pytest.approx(expected, abs=5e-5)
        assert ratios[0, 1] == pytest.approx(expected[0] if method == "rows" else 1, abs=5e-5)


@pytest.mark.parametrize("method", ["pro_rata", "default_rates", "rows"])
def test_targets_by_label(method):
    found = calibrate(PREPAYING, {"bad": 0.06}, method)
    assert list(found["D"]) == pytest.approx([0.05, 0.06, 0, 1])


@pytest.mark.parametrize(
    ("targets", "method", "message"),
    [
        ([0.0001, 0.12, 0.35], "default_rates", "state 0 cannot reach 0.0001.*already bring more"),
        ([0.02, 0.12, 0.9], "rows", "state 2 cannot reach 0.9"),
        ([2, 12, 35], "pro_rata", "state 2 is 35.*not percentages"),
        ([0.1, 0.2], "pro_rata", "2 values, for the 3 ratings"),
    ],
)
def test_a_target_out_of_reach_is_named(targets, method, message):
    with pytest.raises(ValueError, match=message):
        calibrate(P, targets, method)


@pytest.mark.parametrize("method", ["default_rates", "rows"])
def test_a_matrix_with_no_route_to_default(method):
    safe = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
    np.testing.assert_allclose(calibrate(safe, [0, 0], method), safe, atol=1e-14)
    with pytest.raises(ValueError, match=r"state 1 cannot reach 0\.1, only 0"):
        calibrate(safe, [0.01, 0.1], method)


def test_a_matrix_without_a_logarithm_is_sent_to_pro_rata():
    with pytest.raises(ValueError, match=r'singular.*Use method="pro_rata"'):
        calibrate([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1], [0, 0, 1]], [0.1, 0.2], "rows")


@given(seeds)
def test_no_monotone_matrix_is_nearer(rng):
    matrix = expm(random_generator(rng, 4, decades=(-2, 0.3))).clip(0)
    found = make_monotone(matrix)
    assert_stochastic(found)
    assert is_monotone(found)
    np.testing.assert_allclose(make_monotone(found), found, atol=1e-15)
    limits = [
        {"type": "eq", "fun": lambda x: x.reshape(3, 4).sum(axis=1) - 1},
        {
            "type": "ineq",
            "fun": lambda x: -np.diff(x.reshape(3, 4).cumsum(1)[:, :3], axis=0).ravel(),
        },
    ]
    best = minimize(
        lambda x: ((x - matrix[:3].ravel()) ** 2).sum(),
        np.full(12, 0.25),
        bounds=[(0, 1)] * 12,
        constraints=limits,
        tol=1e-14,
    )
    np.testing.assert_allclose(found[:3].ravel(), best.x, atol=1e-6)


def test_exits_keep_their_share_of_a_monotone_matrix():
    found = make_monotone(PREPAYING)
    assert list(found["Prepaid"]) == [0.1, 0.3, 1, 0]
    assert found.loc["good", "D"] / 0.9 == pytest.approx(found.loc["bad", "D"] / 0.7)
