"""The chain's own routes, each against plain matrix products."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from skctm import RatingScale, TDSTEstimator
from skctm._utils import _interpolation
from skctm.base import Chain, MatrixStep, RateStep
from skctm.scale import states_of
from tests.oracle import scaled
from tests.support import random_generator

SCALE = RatingScale(["A", "B", "C"])
DIRECTIONS = states_of(SCALE).directions
G = random_generator(np.random.default_rng(0), 4, decades=(-2, -0.3))
FACTORS = np.exp(np.random.default_rng(1).normal(0, 0.5, (4, 5, 2)))  # year × path × direction


def cyclical_chain(codes, logs, speed=1):
    """Each row's log multiples last for ever, and five paths of factors scale them."""

    def steps(batch):
        endless = RateStep(np.inf, speed * G, DIRECTIONS, np.exp(batch.traits.T)[:, :, None])
        return (endless.scaled(factors, 1.0) for factors in FACTORS)

    return replace(Chain.of_steps(SCALE, codes, steps), traits=logs, n_paths=5)


def plain_mean(code, logs, years, speed=1):
    rows = np.tile(np.eye(4)[code], (5, 1))
    for year, factors in enumerate(FACTORS):
        for path in range(5):
            rates = scaled(speed * G, SCALE, *(np.exp(logs) * factors[path]))
            rows[path] = rows[path] @ expm(rates * np.clip(years - year, 0, 1))
    return rows.mean(axis=0)


@pytest.mark.parametrize("speed", [1, 3000], ids=["by the series", "by squaring"])
def test_each_row_at_its_own_time_in_small_batches(speed, monkeypatch):
    monkeypatch.setattr("skctm.base._chain._walk._BATCH_ROWS", 3)
    rng = np.random.default_rng(0)
    codes, logs = rng.integers(4, size=10), rng.normal(size=(10, 2))
    rows, times = rng.integers(10, size=25), np.append([0, 1, 4], rng.uniform(0, 4, 22))
    expected = [plain_mean(codes[i], logs[i], t, speed) for i, t in zip(rows, times, strict=True)]
    np.testing.assert_allclose(
        cyclical_chain(codes, logs, speed).at(rows, times), expected, atol=1e-11
    )


@pytest.mark.parametrize("axes", [[[0.4, -0.7]], [[0.1, 0], [0, 0.1]]], ids=["line", "plane"])
def test_interpolation_between_issuers_is_exact_to_rounding(axes, monkeypatch):
    rng, tries, walk = np.random.default_rng(0), [], _interpolation._from_points
    codes, times = rng.integers(2, size=3000), rng.uniform(0, 4, 3000).round(1)
    chain = cyclical_chain(codes, rng.uniform(-2, 2, (3000, len(axes))) @ axes)

    def spy(*arguments):
        tries.append(answers := walk(*arguments))
        return answers

    monkeypatch.setattr(_interpolation, "_from_points", spy)
    found = replace(chain, is_smooth=True).at(np.arange(3000), times)
    assert tries[-1] is not None
    np.testing.assert_allclose(found, chain.at(np.arange(3000), times), rtol=0, atol=1e-12)


def test_inner_states_show_as_ratings():
    rates = random_generator(np.random.default_rng(2), 7, decades=(-2, -0.3))
    shown_as = np.array([0, 0, 1, 1, 2, 2, 3])
    shown = np.eye(4)[shown_as]
    start = shown.T * [0.8, 0.2, 0.5, 0.5, 0.1, 0.9, 1]
    chain = Chain(SCALE, np.arange(4), lambda _: [RateStep(np.inf, rates)], start, shown_as)
    expected = start @ expm(2 * rates) @ shown
    np.testing.assert_allclose(chain.on_grid(np.array([2.0]))[0], expected, atol=1e-14)
    years = quad_vec(lambda t: start @ expm(t * rates) @ shown, 0, 2)[0]
    np.testing.assert_allclose(chain.time_in_states(2), years, atol=1e-12)
    stops = np.array([False, False, True, True])
    reached = start @ expm(2 * rates * ~stops[shown_as, None]) @ shown @ stops
    np.testing.assert_allclose(chain.stopped(stops).on_grid(np.array([2.0]))[0] @ stops, reached)
    panel = chain.sample(np.ones(10_000, dtype=int), 2, np.random.default_rng(0))
    shares = panel.groupby("id")["rating"].last().value_counts(normalize=True)
    np.testing.assert_allclose(shares[list(SCALE.states)], expected[1], atol=0.016)


def test_a_matrix_for_each_row_and_period():
    def matrix(age):
        return expm(G * (1 + age) / 12)

    def steps(batch):
        for month in count():
            matrices = np.array([matrix(age + month) for (age,) in batch.traits])
            yield MatrixStep(1 / 12, 1 / 12, matrices[:, None], matrices.diagonal(0, 1, 2))

    ages = np.array([0.0, 7.0, 3.0])
    chain = replace(Chain.of_steps(SCALE, np.array([1, 0, 1]), steps), traits=ages[:, None])
    expected = [np.linalg.multi_dot([matrix(age + k) for k in range(6)]) for age in ages]
    found = chain.on_grid(np.array([0.5]))[0]
    np.testing.assert_allclose(found, np.array(expected)[range(3), chain.origins], atol=1e-14)


@pytest.mark.parametrize("change", [-1.0, 0.5, np.nan])
def test_a_generator_that_was_spoilt_is_refused(change, panel):
    model = TDSTEstimator().fit(panel)
    model.generator_.iloc[0, 1] += change
    with pytest.raises(ValueError, match="generator_ is no generator"):
        model.transition_matrix()


def test_steps_that_are_invalid_or_end_too_soon_are_refused():
    with pytest.raises(ValueError, match="is no generator"):
        RateStep.of([[-0.1, 0.2], [0, 0]])
    with pytest.raises(ValueError, match="sum to 1"):
        MatrixStep.of([[0.9, 0.2], [0, 1]])
    steps = [MatrixStep.of([[0.9, 0.1], [0, 1]])]
    chain = Chain.of_steps(RatingScale(["A"]), np.array([0]), lambda batch: steps)
    with pytest.raises(ValueError, match="end after 1 years, before the horizon of 2"):
        chain.on_grid(np.array([2.0]))
