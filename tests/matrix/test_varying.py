import numpy as np
import pytest
from hypothesis import given
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from skctm.datasets import load_matrix
from skctm.datasets._simulated import martin_model
from skctm.matrix import (
    cir_transition_matrix,
    from_thresholds,
    ordered_exponential,
    split_generator,
    to_thresholds,
    to_transition_matrix,
)
from tests.support import assert_stochastic, random_generator, seeds

CYCLE = np.array([[-2.1, 2, 0, 0.1], [0, -2, 2, 0], [2, 0, -2.2, 0.2], [0, 0, 0, 0]])


def test_the_order_of_good_and_bad_years_matters():
    up, down = split_generator(martin_model("letter").generator_)
    good, bad = 2 * up + 0.5 * down, 0.5 * up + 2 * down
    matrices = [ordered_exponential(years, 1) for years in ([good, bad], [bad, good], [good + bad])]
    defaults = [P.loc["CCC", "D"] for P in matrices]
    # Products of scipy's expm, with the printed parameters of Martin's (2021) Figure 1(iv).
    assert defaults == pytest.approx([0.407686, 0.546358, 0.477097], abs=5e-7)


@pytest.mark.parametrize("t", [1e-4, 1, 300])
@pytest.mark.parametrize(("kappa", "sigma"), [(0.1, 0.4), (2, 3), (0.01, 1e-4)])
def test_cir_solves_its_riccati_equation_with_complex_eigenvalues(t, kappa, sigma):
    values, vectors = np.linalg.eig(CYCLE)

    def slope(_, state):
        b = state[:4]
        return np.concatenate([-values - kappa * b - sigma**2 * b**2 / 2, -kappa * b])

    end = solve_ivp(slope, (0, t), np.zeros(8, complex), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    expected = (vectors * np.exp(end[4:] - 1.7 * end[:4]) @ np.linalg.inv(vectors)).real
    result = cir_transition_matrix(CYCLE, t, kappa=kappa, sigma=sigma, x0=1.7)
    np.testing.assert_allclose(result, expected, atol=1e-10)


@pytest.mark.parametrize("x0", [2.0, None])
def test_cir_agrees_with_a_monte_carlo_of_the_process(x0):
    rng, kappa, sigma, dt, paths = np.random.default_rng(0), 0.5, 0.9, 0.02, 20_000
    shape = 2 * kappa / sigma**2
    x = rng.gamma(shape, 1 / shape, paths) if x0 is None else np.full(paths, x0)
    scale, area = -np.expm1(-kappa * dt) * sigma**2 / (4 * kappa), np.zeros(paths)
    for _ in range(100):
        after = scale * rng.noncentral_chisquare(2 * shape, x * np.exp(-kappa * dt) / scale)
        area, x = area + (x + after) / 2 * dt, after
    values, vectors = np.linalg.eig(CYCLE)
    draws = (vectors * np.exp(area[:, None, None] * values) @ np.linalg.inv(vectors)).real
    gap = cir_transition_matrix(CYCLE, 2, kappa=kappa, sigma=sigma, x0=x0) - draws.mean(axis=0)
    assert (np.abs(gap) < 4 * draws.std(axis=0) / paths**0.5 + 1e-12).all()


@given(seeds)
def test_cir_is_valid_and_tends_to_the_plain_exponential(rng):
    G, t = (
        random_generator(rng, 5, density=rng.random(), decades=(-5, 1.5)),
        10 ** rng.uniform(-4, 3),
    )
    assert_stochastic(cir_transition_matrix(G, t, kappa=0.1, sigma=2 * rng.random()))
    for sigma in (0, 1e-7):
        np.testing.assert_allclose(
            cir_transition_matrix(G, t, kappa=0.1, sigma=sigma), expm(G * t), atol=1e-10
        )


@given(seeds)
def test_thresholds_go_there_and_back_even_in_the_tails(rng):
    P = to_transition_matrix(random_generator(rng, 6, density=0.5, decades=(-9, 0)))
    np.testing.assert_allclose(from_thresholds(to_thresholds(P)), P, atol=1e-15)
    np.testing.assert_allclose(
        from_thresholds(to_thresholds(P))[:, [0, -1]], P[:, [0, -1]], rtol=1e-11
    )


def test_thresholds_by_hand():
    Z = to_thresholds(load_matrix("sp_1981_1991"))
    assert Z.loc["BBB", "D"] == pytest.approx(-2.612, abs=5e-4)  # the 0.45% quantile
    with pytest.raises(ValueError, match="must not rise"):
        from_thresholds([[np.inf, -1, 0]])
