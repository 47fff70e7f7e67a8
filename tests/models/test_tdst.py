import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import fractional_matrix_power
from scipy.stats import chi2

from skctm import RatingScale, TDSTEstimator
from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._tdst import TDSTFamily
from skctm._fitting._tdst_generators import tridiagonal
from skctm.datasets._simulated import martin_model
from skctm.exceptions import DataWarning, ModelWarning
from skctm.matrix import time_changed
from skctm.metrics import kl_divergence
from skctm.preprocessing import count_transitions, observations_of
from tests.simulation import NOTCHES
from tests.support import (
    assert_generator,
    assert_stochastic,
    central_differences,
    irregular_snapshots,
    seeds,
    thin_data,
)


def test_martin_figure_1(martin_matrix):
    model = TDSTEstimator().fit_matrix(martin_matrix)
    P = model.transition_matrix()
    # Martin's (2021) Figure 1(iv), to more digits by a fit in plain scipy; then 1(iii) as printed.
    assert kl_divergence(martin_matrix, P) == pytest.approx(0.01124266, abs=5e-9)
    assert (model.beta_, model.gamma_) == pytest.approx((0.024102, 0.815424), abs=1e-6)
    up = [0.008601, 0.026853, 0.052669, 0.083472, 0.094934, 0.436374]
    down = [0.137074, 0.109798, 0.075530, 0.064558, 0.134431, 0.148496, 0.591761]
    np.testing.assert_allclose(model.upgrade_rates_, up, rtol=0, atol=1e-6)
    np.testing.assert_allclose(model.downgrade_rates_, down, rtol=0, atol=1e-6)
    printed = [
        [89.69, 8.90, 1.08, 0.23, 0.05, 0.02, 0.00, 0.03],
        [0.56, 91.12, 7.49, 0.66, 0.09, 0.04, 0.00, 0.04],
        [0.02, 1.83, 92.44, 5.21, 0.33, 0.09, 0.01, 0.07],
        [0.00, 0.11, 3.64, 91.55, 4.03, 0.47, 0.04, 0.16],
        [0.00, 0.02, 0.30, 5.21, 85.68, 7.69, 0.46, 0.63],
        [0.00, 0.01, 0.06, 0.43, 5.43, 85.43, 5.69, 2.96],
        [0.00, 0.00, 0.02, 0.12, 0.96, 16.72, 55.06, 27.12],
    ]
    np.testing.assert_allclose(100 * P[:-1], printed, rtol=0, atol=0.005)
    # exp(Gt) of that plain fit.
    five = [0.1701, 0.2578, 0.4655, 1.2675, 5.6846, 20.017, 61.509]
    ten = [0.4774, 0.7501, 1.4196, 3.9161, 14.783, 36.431, 71.462]
    np.testing.assert_allclose(100 * model.default_curve([5, 10]).T, [five, ten], 4e-5, 5e-5)


def test_the_printed_matrix_gives_another_fit(martin_matrix):
    printed = martin_matrix.round(4)
    printed = printed.div(printed.sum(axis=1), axis=0)
    model = TDSTEstimator().fit_matrix(printed)
    # From the same fit in plain scipy, on the rounded figures.
    assert kl_divergence(printed, model.transition_matrix()) == pytest.approx(0.0110586, abs=5e-8)
    assert model.beta_ == pytest.approx(0.0249, abs=5e-5)


def test_martin_figure_2():
    P = martin_model("notch18").transition_matrix()
    defaults = 100 * P.loc[["AAA", "BBB", "CCC"], "D"]
    # Martin's (2021) Figure 2: default rates from its knots in plain scipy, and its printed rates.
    np.testing.assert_allclose(defaults, [0.0118, 0.1717, 30.349], 2e-5, 5e-5)
    model = TDSTEstimator().fit_matrix(P)
    up = [0.0838, 0.0838, 0.1136, 0.1539, 0.2085, 0.2351, 0.2650, 0.2987, 0.3722, 0.4636, 0.5776]
    up += [0.5645, 0.5516, 0.5391, 0.8021, 1.1934, 1.7755]
    down = [0.3014, 0.3014, 0.3014, 0.3080, 0.3147, 0.3215, 0.3248, 0.3280, 0.3313, 0.4176, 0.5264]
    down += [0.6636, 0.7072, 0.7537, 0.8032, 1.0294, 1.3192, 1.6907]
    assert model.n_parameters_ == 14
    np.testing.assert_allclose(model.upgrade_rates_, up, rtol=0, atol=1e-4)
    np.testing.assert_allclose(model.downgrade_rates_, down, rtol=0, atol=1e-4)


def oracle(up, down, beta, gamma):
    """φ(H) through the eigenvalues at 250 digits. A rate of 0 is taken as 1e-25."""
    with mpmath.workdps(250):
        up, down = (
            [mpmath.mpf(float(r)) or mpmath.mpf(10) ** -25 for r in own] for own in (up, down)
        )
        n = len(down)
        scaling, S = (
            [mpmath.mpf(1)],
            mpmath.diag([-d - u for d, u in zip(down, [0, *up], strict=True)]),
        )
        for i in range(n - 1):
            S[i, i + 1] = S[i + 1, i] = mpmath.sqrt(up[i] * down[i])
            scaling.append(scaling[-1] * mpmath.sqrt(up[i] / down[i]))
        values, vectors = mpmath.eigsy(S)
        phi = [
            beta * (1 - (1 - u / beta) ** gamma) / gamma
            if gamma
            else -beta * mpmath.log(1 - u / beta)
            for u in values
        ]
        D = mpmath.diag(scaling)
        inner = D * vectors * mpmath.diag(phi) * vectors.T * mpmath.diag([1 / d for d in scaling])
        return np.array(
            [[*row, -sum(row)] for row in inner.tolist()] + [[0] * (n + 1)], dtype=float
        )


@given(seeds, st.sampled_from([-40, -3, -1, 0, 1e-9, 0.5, 0.8, 0.999999]))
def test_agrees_with_a_high_precision_oracle(rng, gamma):
    n = rng.integers(2, 8)
    up, down = (10 ** rng.uniform(-8, 0.5, size) * (rng.random(size) > 0.15) for size in (n - 1, n))
    beta = 10 ** rng.uniform(-4, 3)
    model = TDSTEstimator.from_params(up, down, beta, gamma, RatingScale(range(n)))
    assert_generator(model.generator_)
    np.testing.assert_allclose(model.generator_, oracle(up, down, beta, gamma), 1e-10, 1e-23)
    assert_stochastic([model.transition_matrix(t) for t in (1e-6, 1, 1000)])


@pytest.mark.parametrize("gamma", [-147, -3, 0, 0.8, 0.999999])
@pytest.mark.parametrize("beta", [1e-4, 0.05, 100])
def test_slopes_of_the_smallest_rates_agree_with_the_oracle(beta, gamma):
    rng = np.random.default_rng(0)
    rates, change = 10 ** rng.uniform(-5, 0.5, (2, 7)), rng.normal(size=(2, 7))
    H, direction = (tridiagonal(*own, np.zeros(7)) for own in (rates, rates * change))
    value, slope = time_changed(H, beta, gamma, direction[None])[:2, :-1]

    def logs(step):
        up, down = rates * np.exp(step * change)
        return np.log(np.abs(oracle(up[1:], down, beta, gamma)[:-1]))

    np.testing.assert_allclose(slope / value, (logs(1e-5) - logs(-1e-5)) / 2e-5, 1e-7, 1e-8)


@pytest.mark.parametrize("factor", [1, 1e-2, 1e-6])
def test_rare_upgrades_lose_no_digits(factor):
    base = martin_model("notch18")
    up, down = base.upgrade_rates_ * factor, base.downgrade_rates_
    model = TDSTEstimator.from_params(up, down, base.beta_, base.gamma_)
    np.testing.assert_allclose(model.generator_, oracle(up, down, base.beta_, base.gamma_), 1e-10)


def test_the_gamma_clock_is_a_matrix_power():
    up, down, jump = np.array([[0, 0.1, 0.3], [0.2, 0.1, 0.5], [0.01, 0.02, 0]])
    model = TDSTEstimator.from_params(up, down, 0.4, 0, RatingScale([1, 2, 3]), jump_rates=jump)
    power = fractional_matrix_power(np.eye(4) - tridiagonal(up, down, jump) / 0.4, -0.4 * 3)
    np.testing.assert_allclose(model.transition_matrix(3), power, atol=1e-13)


@settings(max_examples=20)
@given(seeds, st.sampled_from(["cmy", "gamma", "inverse_gaussian", None]), st.booleans())
def test_derivatives_agree_with_finite_differences(pairs, rng, time_change, fast):
    counts = count_transitions(pairs)
    family = TDSTFamily.build(counts.scale, time_change, ["AA", "BB", "CCC"], jump_to_default=True)
    moves = rng.integers(0, 3, (8, 8)) * family.direct_moves
    statistics = SufficientStatistics.of(observations_of(counts)).plus_events(
        moves, np.append(rng.random(7), 0)
    )
    point = family.start(statistics)
    point += rng.normal(size=len(point))

    def evaluate(parameters):
        return statistics.evaluate(*family.differentiate(parameters, moves < 0 if fast else None))

    numerical = central_differences(lambda x: evaluate(x).value, point, 1e-4)
    np.testing.assert_allclose(evaluate(point).gradient, numerical, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("sampling", ["events", "snapshots"])
@pytest.mark.parametrize("gamma", [-1.0, 0.5])
def test_recovers_known_parameters(sampling, gamma):
    truth = TDSTEstimator.from_params(
        [0.2, 0.3, 0.4], [0.3, 0.3, 0.2, 0.4], 1.0, gamma, ["A", "BBB", "BB", "B"]
    )
    data = truth.sample(8000, 10, random_state=3)
    if sampling == "snapshots":
        data = irregular_snapshots(data, np.random.default_rng(3), 8)
    model = TDSTEstimator(sampling=sampling, scale=truth.scale_).fit(data)
    np.testing.assert_allclose(model.upgrade_rates_, truth.upgrade_rates_, rtol=0.06)
    np.testing.assert_allclose(model.downgrade_rates_, truth.downgrade_rates_, rtol=0.06)
    # β and γ trade off. The data pins down the clock's variance, and the truth must lie inside
    # the likelihood-ratio region around the fit.
    assert (1 - model.gamma_) / model.beta_ == pytest.approx(1 - gamma, rel=0.15)
    at_truth = SufficientStatistics.of(observations_of(model.counts_)).log_likelihood(
        truth.generator_.to_numpy()
    )
    assert 0 < 2 * (model.log_likelihood_ - at_truth) < chi2.ppf(0.99, model.n_parameters_)


def test_recovers_jumps_to_default():
    jumps = [0.01, 0.02, 0.04]
    truth = TDSTEstimator.from_params(
        [0.2] * 3, [0.3] * 4, 0.5, 0.5, RatingScale([1, 2, 3, 4]), jump_rates=jumps
    )
    model = TDSTEstimator(jump_to_default=True).fit_matrix(truth.transition_matrix(2), horizon=2)
    np.testing.assert_allclose(model.jump_rates_, jumps, rtol=1e-4)


def test_sovereign_fit(sovereigns):
    model = TDSTEstimator().fit(sovereigns)
    # From a fit of the same likelihood in plain scipy.
    assert model.log_likelihood_ == pytest.approx(-2580.759, abs=5e-4)
    defaults = 100 * model.default_curve(1).loc[["BBB", "BB", "B", "CCC"], 1]
    np.testing.assert_allclose(defaults, [0.0586, 0.2864, 2.1858, 33.000], 1e-5, 5e-5)


def test_impossible_moves_are_named(panel, pairs):
    with pytest.raises(ValueError, match="probability 0: AAA to A,"):
        TDSTEstimator(time_change=None).fit(panel)
    with pytest.warns(ModelWarning, match="A time change closes the gap"):
        assert np.isfinite(TDSTEstimator(time_change=None).fit(pairs).log_likelihood_)


def test_an_empty_rating_borrows_its_rates(pairs):
    with pytest.warns(DataWarning, match="in or near BB, so"):
        model = TDSTEstimator().fit(pairs[pairs["rating"] != "BB"])
    rates = model.downgrade_rates_
    assert rates["BB"] == pytest.approx(np.sqrt(rates["BBB"] * rates["B"]))


def test_a_knot_without_a_move_does_not_freeze_its_neighbours(actions):
    # Cut each history at its first upgrade out of the lowest ratings.
    before = actions.groupby("id")["rating"].ffill().groupby(actions["id"]).shift()
    rises = (
        before.isin(["B-", "CCC"])
        & actions["rating"].isin(NOTCHES[:-1])
        & (actions["rating"] != before)
    )
    with thin_data():
        model = TDSTEstimator().fit(actions[~rises.groupby(actions["id"]).cummax()])
    assert model.counts_.moves.loc["B-":"CCC", :"B"].to_numpy().sum() == 0
    upgrades = model.counts_.years_at_risk["B-":"CCC"] @ model.generator_.loc["B-":"CCC", :"B"]
    assert 0.25 < upgrades.sum() < 5  # of the order of the half move that is assumed
    assert "half a move" in str(model.summary())


def test_notches_that_stand_for_whole_letters_are_pointed_out(panel):
    with (
        pytest.warns(DataWarning, match='scale="letter"'),
        pytest.warns(ModelWarning, match='own data.*scale="letter"'),
    ):
        TDSTEstimator().fit(
            panel.assign(
                rating=panel["rating"].astype(str).replace(r"^(AA|A|B+)$", r"\1+", regex=True)
            )
        )


def test_a_second_start_finds_the_higher_peak():
    # The first start ends at -613.414. L-BFGS on scipy's expm, from 12 starts, reached -613.186.
    counts = [
        [0, 8, 0, 2, 0, 0, 0, 0],
        [0, 23, 18, 8, 0, 0, 0, 1],
        [0, 12, 112, 108, 39, 17, 3, 9],
        [0, 1, 3, 3, 2, 0, 0, 1],
        [0, 0, 1, 4, 13, 8, 4, 20],
        [0, 0, 0, 0, 4, 0, 0, 6],
        [0, 0, 0, 0, 1, 0, 1, 48],
    ]
    states = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
    model = TDSTEstimator().fit_matrix(pd.DataFrame(counts, states[:-1], states))
    assert model.log_likelihood_ > -613.19
