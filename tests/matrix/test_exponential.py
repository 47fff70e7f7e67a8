import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import expm_frechet

from skctm.matrix import (
    rate_directions,
    series_entries,
    split_generator,
    to_transition_matrix,
    within_series,
)
from skctm.matrix._exponential import dual_exponential
from tests.support import assert_stochastic, random_generator, seeds

log_times = st.floats(-6, 3).map(lambda power: 10.0**power)


@given(seeds, log_times, log_times)
def test_valid_and_a_semigroup(rng, s, t):
    G = random_generator(rng, rng.integers(2, 12), density=rng.random(), decades=(-8, 3))
    first, second, both = (to_transition_matrix(G, time) for time in (s, t, s + t))
    assert_stochastic([first, second, both])
    np.testing.assert_allclose(first @ second, both, rtol=1e-9, atol=1e-200)


@pytest.mark.parametrize("t", [1e-6, 1, 300])
def test_tiny_probabilities_keep_their_digits(t):
    G = np.diag(np.full(9, 0.3), 1) + np.diag([*np.full(8, 1e-4), 0], -1)
    G -= np.diag(G.sum(axis=1))
    with mpmath.workdps(150):
        exact = np.array(mpmath.expm(mpmath.matrix(G) * t).tolist(), dtype=float)
    np.testing.assert_allclose(to_transition_matrix(G, t), exact, rtol=1e-12)


@given(seeds)
def test_derivatives_agree_with_scipy(rng):
    G, direction = (random_generator(rng, 5, density=0.7) for _ in range(2))
    times, starts = 10 ** rng.uniform(-2, 2.5, 6), rng.integers(0, 5, 6)
    expected = np.array([expm_frechet(G * t, direction * t)[1] for t in times])
    whole = dual_exponential(G, times, direction[None])[:, :, 1]
    rows = dual_exponential(G, times, direction[None], starts)[:, 0, 1]
    np.testing.assert_allclose(whole, expected, atol=1e-10)
    np.testing.assert_allclose(rows, expected[np.arange(6), starts], atol=1e-10)


@pytest.mark.parametrize(
    ("G", "message"),
    [([[0.9, 0.1], [0, 1]], "rows sum to 0"), ([[0.1, -0.1], [0, 0]], "negative rate")],
)
def test_bad_generators(G, message):
    with pytest.raises(ValueError, match=message):
        to_transition_matrix(G)


@given(seeds)
def test_the_shared_power_series_agrees_with_expm(rng):
    generator, direction = (random_generator(rng, 6, density=0.7) for _ in range(2))
    parts = np.array([split_generator(G) for G in (generator, direction)]).swapaxes(0, 1)
    factors = np.exp(rng.normal(0, 1.5, (40, 2)))
    factors = factors[within_series(parts[:, 0], factors)]
    origin, target = rng.integers(5, size=len(factors)), rng.integers(6, size=len(factors))
    values, slopes = series_entries(parts, factors, origin, target)
    for row, own in enumerate(factors):
        exponent, along = np.tensordot(own, parts, 1)
        for k, change in enumerate([*(own[:, None, None] * parts[:, 0]), along]):
            P, derivative = (M[origin[row], target[row]] for M in expm_frechet(exponent, change))
            assert values[row] == pytest.approx(P, rel=1e-9, abs=1e-15)
            if values[row]:
                assert slopes[row, k] == pytest.approx(derivative / P, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("times", [[0.3], [40.0], [0.0, 0.1, 40.0]])
def test_derivatives_along_every_rate_agree_with_scipy(times, mixed):
    rng = np.random.default_rng(0)
    G = random_generator(rng, 11, density=0.7, decades=(-3, 1))
    directions = rate_directions(~np.eye(11, dtype=bool))
    if mixed:
        directions = np.tensordot(rng.normal(size=(40, 110)), directions, 1)
    expected = [[expm_frechet(G * t, E * t)[1] for E in directions] for t in times]
    found = dual_exponential(G, np.array(times), directions)[:, :, 1:].swapaxes(1, 2)
    np.testing.assert_allclose(found, expected, atol=1e-10)
