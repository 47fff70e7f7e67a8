import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.linalg import expm, logm
from sklearn.exceptions import ConvergenceWarning

from skctm import GeneratorEstimator, TDSTEstimator, read_matrix
from skctm._fitting._likelihood import SufficientStatistics
from skctm.exceptions import ModelWarning
from skctm.matrix._checks import rate_directions
from skctm.preprocessing import count_transitions, observations_of
from tests.support import (
    assert_generator,
    central_differences,
    data_file,
    irregular_snapshots,
    random_generator,
    seeds,
    thin_data,
)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        # From R's ctmcd 1.4.4.
        (GeneratorEstimator(method="diagonal"), -3194.2765),
        (GeneratorEstimator(), -3194.2537),  # ctmcd's EM, run to convergence
        # From a fit in plain scipy.
        (TDSTEstimator(), -3244.6687),
    ],
)
def test_sp_counts_2000(model, expected):
    model.fit_matrix(read_matrix(data_file("sp_counts_2000.csv")))
    assert model.log_likelihood_ == pytest.approx(expected, abs=5e-5)


def test_ctmcds_weighted_figure_leaves_the_diagonal_out_of_equation_2():
    counts = read_matrix(data_file("sp_counts_2000.csv")).to_numpy()[:-1]
    logarithm = logm(np.vstack([counts / counts.sum(axis=1, keepdims=True), np.eye(8)[-1]]))[:-1]
    rates = logarithm * (1 - np.eye(7, 8))

    def log_likelihood(diagonal_share):
        good = rates.clip(0).sum(axis=1) - diagonal_share * np.diag(logarithm)
        G = np.vstack(
            [rates.clip(0) * (1 + rates.clip(max=0).sum(axis=1) / good)[:, None], [0] * 8]
        )
        return (counts * np.log(expm(G - np.diag(G.sum(axis=1)))[:-1])).sum()

    # The figure of R's ctmcd 1.4.4.
    assert log_likelihood(0) == pytest.approx(-3194.2724, abs=5e-5)
    model = GeneratorEstimator(method="weighted").fit_matrix(counts)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(1), abs=1e-8)


def test_ctmcds_quasi_figure_zeroes_a_rate_even_in_valid_rows():
    counts = read_matrix(data_file("sp_counts_2000.csv"))
    model = GeneratorEstimator(method="quasi").fit_matrix(counts)
    # The figure of R's ctmcd 1.4.4.
    assert model.log_likelihood_ > -3197.2546 + 2.9
    G = model.generator_.to_numpy(copy=True)
    for row in G[(G > 0).sum(axis=1) == 7]:
        i, smallest = np.argsort(row)[:2]
        G[i] = np.where(np.arange(8) == smallest, 0, row + row[smallest] / 7)
    assert SufficientStatistics.of(observations_of(model.counts_)).log_likelihood(
        G
    ) == pytest.approx(-3197.2546, abs=5e-5)


def test_sovereign_fit(sovereigns):
    model = GeneratorEstimator().fit(sovereigns)
    # Moves over years at risk, in plain pandas and scipy.
    assert model.log_likelihood_ == pytest.approx(-2497.863, abs=5e-4)
    defaults = 100 * model.default_curve(1).loc[["BBB", "BB", "B", "CCC"], 1]
    assert [round(x, n) for x, n in zip(defaults, (6, 4, 4, 3), strict=True)] == [
        0.000571,
        0.0146,
        1.4268,
        39.820,
    ]


@settings(max_examples=15)
@given(seeds)
def test_mle_is_the_maximum_for_mixed_lengths(rng):
    truth = random_generator(rng, 4, density=0.6, decades=(-1.5, -0.3))
    lengths, starts = rng.uniform(0.1, 3, 12).repeat(25), rng.integers(0, 3, 300)
    ends = [
        rng.choice(4, p=expm(truth * t)[i].clip(0)) for t, i in zip(lengths, starts, strict=True)
    ]
    pairs = pd.DataFrame({"date": 0.0, "next_date": lengths, "rating": starts, "next_rating": ends})
    with thin_data():
        model = GeneratorEstimator(scale=[0, 1, 2, 3]).fit(pairs)
    G = model.generator_.to_numpy()
    assert_generator(G)
    free = ~np.eye(4, dtype=bool) & (np.arange(4) < 3)[:, None]
    directions = rate_directions(free)

    def slow(rates):
        matrices = {t: expm(np.tensordot(rates, directions, 1) * t) for t in set(lengths)}
        return np.log(
            [matrices[t][i, j] for t, i, j in zip(lengths, starts, ends, strict=True)]
        ).sum()

    assert model.log_likelihood_ == pytest.approx(slow(G[free]), abs=1e-8)
    slopes = central_differences(slow, G[free], 1e-7)
    assert (np.where(G[free] > 0, np.abs(slopes), slopes) < 5e-3).all()
    exact = (
        SufficientStatistics.of(observations_of(model.counts_))
        .evaluate(G, directions, expected=False)
        .gradient
    )
    np.testing.assert_allclose(exact, slopes, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("sampling", ["events", "snapshots"])
def test_recovers_a_known_generator(sampling):
    truth = TDSTEstimator.from_params([0.2, 0.3], [0.3, 0.2, 0.4], 0.5, 0, ["A", "BB", "B"])
    data = truth.sample(10_000, 10, random_state=5)
    if sampling == "snapshots":
        data = irregular_snapshots(data, np.random.default_rng(5), 6)
    model = GeneratorEstimator(sampling=sampling).fit(data)
    np.testing.assert_allclose(model.generator_, truth.generator_, rtol=0.03, atol=0.003)


def test_rates_reach_zero_exactly(martin_matrix):
    assert GeneratorEstimator().fit_matrix(martin_matrix).generator_.loc["AAA", "D"] == 0


def test_allowed_moves(panel, pairs):
    neighbours = np.abs(np.subtract.outer(range(8), range(8))) == 1
    with pytest.warns(ModelWarning, match="5 defaults were observed"):
        model = GeneratorEstimator(allowed=neighbours).fit(pairs)
    with pytest.warns(ModelWarning, match="A time change closes the gap"):
        same = TDSTEstimator(time_change=None).fit(pairs)
    np.testing.assert_allclose(model.generator_, same.generator_, atol=1e-5)
    with pytest.raises(ValueError, match="rules out: AAA to A,"):
        GeneratorEstimator(allowed=neighbours).fit(panel)


def test_a_rating_that_nobody_keeps_is_flagged():
    counts = pd.DataFrame([[40, 0, 3], [0, 0, 5]], ["A", "B"], ["A", "B", "D"])
    with pytest.warns(ModelWarning, match="leave B faster"):
        GeneratorEstimator().fit_matrix(counts)


@pytest.mark.parametrize("kind", [GeneratorEstimator, TDSTEstimator])
def test_stopping_short_warns(kind, pairs):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not kind(max_iter=1).fit(count_transitions(pairs)).converged_
