import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm
from sklearn.metrics import roc_auc_score

from skctm.exceptions import DataWarning
from skctm.preprocessing import count_transitions
from skctm.validation import (
    bandwidth,
    binomial_test,
    concentration,
    discrimination,
    jeffreys_test,
    mobility,
    population_stability,
    prudent_default_rates,
    stability_test,
)

# MathWorks' example of the ECB's statistics.
MOVES = np.array(
    [
        [10, 8, 15, 9, 10],
        [11, 9, 13, 9, 8],
        [0, 10, 10, 11, 10],
        [0, 0, 9, 11, 11],
        [0, 0, 0, 11, 10],
    ]
)


def test_the_reference_statistics_of_moves():
    assert bandwidth(MOVES) == pytest.approx((202 / 333, 41 / 124))
    assert list(stability_test(MOVES).z.iloc[0, 1:3]) == pytest.approx([0.4724, -1.4905], abs=5e-5)
    assert concentration(MOVES.sum(axis=1)) == pytest.approx(0.053362, abs=5e-7)
    assert mobility([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.3, 0.1, 0.6]]) == pytest.approx(
        0.3164, abs=5e-5
    )


def test_leavers_and_defaulters_count_among_those_who_started(panel):
    table = pd.DataFrame([[60, 20, 5, 15], [10, 70, 20, 0], [0, 0, 9, 0]], [*"ABD"], [*"ABD", "NR"])
    z = (0.6 - 0.2) / ((0.6 * 0.4 + 0.2 * 0.8 + 2 * 0.6 * 0.2) / 100) ** 0.5
    for counts in (table, table.iloc[:, ::-1], table.to_numpy()[:2]):
        assert stability_test(counts).z.iloc[0, 1] == pytest.approx(z)
        assert bandwidth(counts) == (1, 1)
    counts = count_transitions(panel)
    table = counts.table.pivot_table("weight", "from", "to", "sum", 0).loc[
        list(counts.scale.ratings)
    ]
    np.testing.assert_allclose(stability_test(counts).z, stability_test(table).z)
    with pytest.raises(ValueError, match="holds rates"):
        stability_test([[0.9, 0.1], [0.2, 0.8]])


def test_jeffreys_by_grade_and_overall():
    assert jeffreys_test(1000, 15, 0.01) == pytest.approx(0.063228, abs=5e-7)
    found = jeffreys_test(
        {"a": 600, "b": 400, "c": 0}, {"c": 0, "b": 9, "a": 6}, [0.005, 0.0175, 0.1]
    )
    assert found["overall"] == pytest.approx(0.063228, abs=5e-7)
    assert found["b"] == jeffreys_test(400, 9, 0.0175)
    assert np.isnan(found["c"])
    for arguments, message in [
        ((10, 11, 0.1), "more defaults than issuers"),
        ((10, 1, 5), "not percentages"),
        (([10, 10], [1], 0.1), "one value for each grade"),
    ]:
        with pytest.raises(ValueError, match=message):
            jeffreys_test(*arguments)


@pytest.mark.parametrize(
    ("correlation", "least"), [(0, 19), (0.05, 35), (0.1, 49), (0.15, 63), (0.2, 77)]
)
def test_basels_critical_counts(correlation, least):
    fewer, enough = (
        binomial_test(1000, d, 0.01, correlation=correlation) for d in (least - 1, least)
    )
    assert fewer > 0.01 >= enough


def test_a_huge_pool_has_vasiceks_tail():
    limit = norm.cdf((norm.ppf(0.01) - 0.88**0.5 * norm.ppf(0.05)) / 0.12**0.5)
    assert binomial_test(1e9, 5e7, 0.01, correlation=0.12) == pytest.approx(limit, rel=1e-4)


def test_discrimination():
    found = discrimination([400, 300, 100], [1, 3, 10])
    assert (found.auc, found.standard_error) == pytest.approx((0.840785, 0.053397), abs=5e-7)
    expected = roc_auc_score(
        [1, 1, 1, 0, 0, 0], [0, 1, 2] * 2, sample_weight=[1, 3, 10, 399, 297, 90]
    )
    assert found.gini == pytest.approx(2 * expected - 1)


@pytest.mark.parametrize(
    ("defaults", "correlation", "bounds"),
    [
        ([0, 0, 0], 0, [0.2874, 0.3284, 0.7646]),
        ([0, 0, 0], 0.12, [0.8643, 0.9618, 1.8913]),
        ([0, 2, 1], 0, [0.8332, 0.9519, 1.2903]),
        ([0, 2, 1], 0.12, [2.4910, 2.7617, 3.1813]),
    ],
)
def test_pluto_and_tasche(defaults, correlation, bounds):
    found = prudent_default_rates([100, 400, 300], defaults, correlation=correlation)
    assert list(100 * found) == pytest.approx(bounds, abs=6e-5)


def test_bounds_that_fall_are_named():
    with pytest.warns(DataWarning, match="bound of B is below"):
        found = prudent_default_rates({"A": 100, "B": 900, "C": 0}, [9, 0, 0])
    assert found["C"] == 1


def test_sizes_under_a_true_null():
    rng, n = np.random.default_rng(0), 1500
    defaults = np.arange(120)
    rejects = jeffreys_test([2000] * 120, defaults, 0.02)[:-1] < 0.05
    assert binom.pmf(defaults, 2000, 0.02) @ rejects == pytest.approx(0.05, abs=0.01)
    given = norm.cdf((norm.ppf(0.02) - 0.1**0.5 * rng.normal(size=20_000)) / 0.9**0.5)
    cut = np.quantile(rng.binomial(2000, given), 0.95)
    assert binomial_test(2000, cut, 0.02, correlation=0.1) == pytest.approx(0.05, abs=0.005)
    tables = rng.multinomial(500, [0.7, 0.1, 0.1, 0.1], (n, 3))
    rejected = [stability_test(table).p_value.iloc[0, 2] < 0.05 for table in tables]
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.015)
    sizes, rates = np.array([2000, 1500, 500]), np.array([0.01, 0.03, 0.1])
    truth = discrimination(sizes, sizes * rates).auc
    found = np.array([discrimination(sizes, own) for own in rng.binomial(sizes, rates, (n, 3))])
    assert np.mean(abs(found[:, 0] - truth) > 1.96 * found[:, 2]) == pytest.approx(0.05, abs=0.015)


def test_a_crosstab_without_a_row_for_a_grade():
    table = pd.DataFrame([[8, 2, 0], [1, 1, 8]], [1, 3], [1, 2, 3])
    assert bandwidth(table) == (0.5, 0.75)


@pytest.mark.parametrize(
    ("defaults", "percent"),
    [([0, 0, 0], [0.105, 0.119, 0.255]), ([0, 2, 1], [0.324, 0.365, 0.442])],
)
def test_prudent_rates_over_five_years(defaults, percent):
    issuers = [100, 400, 300]
    options = {"correlation": 0.12, "years": 5, "persistence": 0.3}
    found = prudent_default_rates(issuers, defaults, **options)
    np.testing.assert_allclose(100 * found, percent, atol=0.0015)  # those come from random draws
    scaled = prudent_default_rates(issuers, defaults, scale_to=0.001, **options)
    np.testing.assert_allclose(scaled, found * 0.001 / np.average(found, weights=issuers))
    alone = prudent_default_rates(issuers, defaults)
    apart = prudent_default_rates(issuers, defaults, years=5)
    np.testing.assert_allclose(1 - (1 - apart) ** 5, alone)


def test_population_stability():
    by_hand = 0.1 * np.log(0.5 / 0.4) + 0.1 * np.log(0.6 / 0.5)
    assert population_stability([50, 50], [0.4, 0.6]) == pytest.approx(by_hand)
    assert population_stability({"A": 5, "B": 5}, pd.Series({"B": 6, "A": 4})) == pytest.approx(
        by_hand
    )
    rng = np.random.default_rng(0)
    before = pd.DataFrame({"score": rng.normal(size=100_000), "rating": ["A", None] * 50_000})
    after = before.assign(score=before["score"] + 0.5, rating=["A", "A", None, None, None] * 20_000)
    shares = np.diff(norm.cdf(norm.ppf(np.linspace(0, 1, 11)) - 0.5))
    found = population_stability(before, after)
    assert found["score"] == pytest.approx((shares - 0.1) @ np.log(shares / 0.1), rel=0.03)
    assert found["rating"] == pytest.approx(by_hand)
    with pytest.raises(ValueError, match="read as counts"):
        population_stability([1, 2, 3], [1, 2])
