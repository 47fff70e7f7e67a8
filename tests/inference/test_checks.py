import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
    read_matrix,
)
from skctm.exceptions import DataWarning
from skctm.inference import aalen_johansen, goodness_of_fit, homogeneity_test, markov_test
from tests.benchmarks.calibration import rejections
from tests.support import ABD, assert_stochastic, data_file, histories, irregular_snapshots


def test_aalen_johansen_with_exact_ties():
    with pytest.warns(DataWarning, match="Nobody was observed in B"):
        P = aalen_johansen(histories("A@0 B@1", "A@0 D@1", "A@0 NR@1", "A@0"), 0, 1, scale=ABD)
    assert list(P.loc["A"]) == [0.5, 0.25, 0.25]


def test_aalen_johansen_against_a_plain_loop(panel):
    start, end = pd.Timestamp("2003-03-01"), pd.Timestamp("2005-01-01")
    late = panel[(panel.index % 5 > 0) | (panel["date"] > "2002")]  # some enter late
    expected, state = np.eye(8), {}
    for date, rows in late[late["date"] <= end].groupby("date"):
        step, at_risk = np.eye(8), np.bincount(list(state.values()), minlength=9)
        for issuer, new in zip(rows["id"], rows["rating"].cat.codes, strict=True):
            old = state.get(issuer, 8)
            if date > start and old < 7 and new < 8:
                step[old, old] -= 1 / at_risk[old]
                step[old, new] += 1 / at_risk[old]
            state[issuer] = new
        expected = expected @ step
    found = aalen_johansen(late, start, end)
    assert_stochastic(found)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_statistic_is_twice_the_gap_to_the_saturated_likelihood(sovereigns):
    counts = read_matrix(data_file("sp_counts_2000.csv"))
    test = goodness_of_fit(TDSTEstimator().fit_matrix(counts), n_simulations=39)
    # TDST's and the saturated log-likelihoods, here and below, from plain numpy and scipy.
    assert test.statistic == pytest.approx(2 * (3244.6687 - 3193.3805), abs=1e-3)
    assert (test.degrees_of_freedom, test.p_value) == (49 - 15, 1 / 40)
    assert goodness_of_fit(GeneratorEstimator().fit_matrix(counts), n_simulations=19).p_value > 0.1
    assert goodness_of_fit(CohortEstimator().fit_matrix(counts)).p_value == 1
    events = goodness_of_fit(TDSTEstimator().fit(sovereigns), n_simulations=2)
    assert events.statistic == pytest.approx(2 * (2580.759 - 2497.863), abs=5e-3)
    assert events.cells.index[0] == ("BBB", "AAA")


@pytest.mark.parametrize(
    "model", [TimeVaryingTDST(), CovariateTDST(covariates=["years_in_rating"])], ids=repr
)
def test_the_scaled_models_fit_data_from_their_own_family(model, panel):
    test = goodness_of_fit(model.fit(panel), n_simulations=9)
    assert test.cells["expected"].sum() == pytest.approx(test.cells["observed"].sum())
    assert test.p_value > 0.1


def test_irregular_snapshots_are_pooled_and_simulated(panel):
    events = TDSTEstimator().fit(panel).sample(40, 10, random_state=0)
    model = TDSTEstimator().fit(irregular_snapshots(events, np.random.default_rng(0), 5))
    assert goodness_of_fit(model, n_simulations=4).method == "4 simulations"


def test_full_tables_agree_with_scipy():
    table = np.array([[80, 20], [60, 40], [75, 25]])
    period, outcome = np.repeat(np.argwhere(table), table.ravel(), axis=0).T
    pairs = pd.DataFrame(
        {
            "date": period,
            "rating": "A",
            "next_date": period + 1,
            "next_rating": np.array(["A", "B"])[outcome],
        }
    )
    expected = chi2_contingency(table, lambda_="log-likelihood")
    for test in (
        homogeneity_test(pairs),
        markov_test(pairs.assign(last_move=np.array(["up", "down", "none"])[period])),
    ):
        assert (test.statistic, test.p_value, test.degrees_of_freedom) == pytest.approx(
            expected[:3]
        )
        assert test.method == "chi-squared"


@pytest.mark.slow
def test_true_nulls_stand_and_planted_faults_are_found():
    rates = rejections(16)
    null = rates.index.get_level_values(1).str.startswith("true null")
    assert rates[null].mean() <= 0.12  # 64 tests: 5% and two and a half standard errors
    assert rates[~null].min() >= 0.75
