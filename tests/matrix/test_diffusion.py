import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, fractional_matrix_power

from skctm.exceptions import ModelWarning
from skctm.matrix import cir_transition_matrix, diffusion_transition_matrix
from tests.cycles import BASE, STATES, scaled
from tests.support import assert_stochastic

CYCLE = {"drift": lambda x: -0.5 * x, "volatility": lambda x: 0.6}


@pytest.mark.parametrize(
    ("kappa", "sigma", "x0"), [(0.5, 0.5, 2.0), (0.1, 0.4, 1.0), (0.1, 0.8, 0.3)]
)
def test_a_cir_scaling_gives_equation_9(kappa, sigma, x0):
    found = diffusion_transition_matrix(
        lambda x: pd.DataFrame(x * BASE, STATES, STATES),
        5,
        drift=lambda x: kappa * (1 - x),
        volatility=lambda x: sigma * np.sqrt(x),
        x0=x0,
        bounds=(0, np.inf),
    )
    assert_stochastic(found)
    assert list(found) == list(STATES)
    expected = cir_transition_matrix(BASE, 5, kappa=kappa, sigma=sigma, x0=x0)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_opposite_moves_agree_with_a_monte_carlo():
    found = diffusion_transition_matrix(lambda x: scaled(np.exp(-x), np.exp(x)), 3, x0=1, **CYCLE)
    rng, n, step = np.random.default_rng(0), 4000, 0.02
    x, product, total = np.ones(n), np.eye(8), 0
    for _ in range(150):
        shocks = np.tile(rng.normal(size=n // 2), 2) * np.repeat([1, -1], n // 2)
        after = x * np.exp(-0.5 * step) + 0.6 * np.sqrt(-np.expm1(-step)) * shocks
        middle, x = np.exp((x + after) / 2)[:, None, None], after
        A = step * (scaled(1, 0) / middle + scaled(0, 1) * middle)
        product, total = product @ (np.eye(8) + A + A @ A / 2 + A @ A @ A / 6), total + A
    pairs = (product[: n // 2] + product[n // 2 :]) / 2
    assert (abs(found - pairs.mean(0)) <= 4 * pairs.std(0) / (n / 2) ** 0.5 + 2e-5).all()
    # The exponential of the integral is the trap of equation 6.
    assert abs(found - expm(total).mean(0)).max() > 0.01


def test_without_noise_or_time():
    still = {"drift": lambda x: 0, "volatility": lambda x: 0}
    found = diffusion_transition_matrix(lambda x: x * BASE, 2, x0=1.5, **still)
    np.testing.assert_allclose(found, expm(3 * BASE), atol=1e-10)
    np.testing.assert_allclose(
        diffusion_transition_matrix(lambda x: BASE, 0, x0=0, **CYCLE), np.eye(8)
    )


def test_what_goes_wrong_is_said():
    with pytest.raises(ValueError, match=r"volatility\(-.*bounds="):
        diffusion_transition_matrix(
            lambda x: BASE, 5, drift=lambda x: 0, volatility=np.sqrt, x0=0.1
        )
    with pytest.warns(ModelWarning, match="finest grid"):
        diffusion_transition_matrix(
            lambda x: [[-1.0 * (x > 0.3), x > 0.3], [0, 0]], 1, x0=0, **CYCLE
        )


@pytest.mark.parametrize("x0", [2.0, None])
def test_equation_8_agrees_with_its_riccati_equations(x0):
    kappa, sigma, lam, t = 0.3, 0.5, 0.7, 4.0

    def slopes(_, y):
        B = y[:64].reshape(8, 8)
        return np.append(-BASE - kappa * B - sigma**2 / 2 * B @ B, -kappa * B)

    start = np.append(lam * np.eye(8), np.zeros(64))
    B, log_a = solve_ivp(slopes, (0, t), start, rtol=1e-11, atol=1e-13).y[:, -1].reshape(2, 8, 8)
    shape = 2 * kappa / sigma**2
    last = expm(-B * x0) if x0 else fractional_matrix_power(np.eye(8) + B / shape, -shape).real
    found = cir_transition_matrix(BASE, t, kappa=kappa, sigma=sigma, x0=x0, lam=lam)
    np.testing.assert_allclose(found, expm(log_a) @ last, atol=1e-9)
