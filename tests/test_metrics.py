import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from skctm import CohortEstimator, GeneratorEstimator
from skctm.metrics import (
    chi_squared_distance,
    kl_divergence,
    kl_scorer,
    l1_distance,
    l1_scorer,
    make_matrix_scorer,
)
from tests.support import histories

P = pd.DataFrame([[0.5, 0.5, 0], [0, 0.75, 0.25]], ["A", "B"], ["A", "B", "D"])


def test_distances():
    Q = pd.DataFrame([[0.25, 0.5, 0.25], [0, 0.75, 0.25]], P.index, P.columns)
    assert kl_divergence(P, Q.iloc[::-1, ::-1]) == pytest.approx(np.log(2) / 2)
    assert kl_divergence(Q, P) == np.inf
    assert kl_divergence(Q, P, weights=[0, 1]) == 0
    assert l1_distance(P, Q) == 0.5
    assert l1_distance(P, Q, pd.Series({"B": 1, "A": 3})) == 1.5
    with pytest.raises(ValueError, match="not probabilities"):
        l1_distance(100 * P, Q)
    with pytest.raises(ValueError, match="only one has C"):
        l1_distance(P, Q.assign(C=0))


def test_scorers_weigh_rows_and_compare_each_length_with_its_own_matrix():
    model = CohortEstimator().fit_matrix(P)
    test = histories("A@0 A@1", "A@0 D@1", "B@0 B@2", "B@0 NR@1")
    one_year = 0.5 * np.log(0.5 / 1e-6)
    assert kl_scorer(model, test) == pytest.approx(-(2 * one_year - np.log(0.75**2)) / 3)
    assert l1_scorer(model, test) == pytest.approx(-(2 * 1.0 + 2 * (1 - 0.75**2)) / 3)
    weights = [0, 0, 0, 0, 1, 1, 0, 0]
    assert l1_scorer(model, test, sample_weight=weights) == pytest.approx(-2 * (1 - 0.75**2))


def test_a_scorer_needs_a_model():
    with pytest.raises(ValueError, match="one of skctm's models"):
        kl_scorer(object(), histories("A@0 A@1"))
    with pytest.raises(ValueError, match="not fitted"):
        kl_scorer(GeneratorEstimator(), histories("A@0 A@1"))


def test_chi_squared_is_pearsons_statistic(panel, pairs):
    observed, expected = np.array([[80, 15, 5]]), np.array([[0.85, 0.1, 0.05]])
    statistic = chisquare(observed[0], 100 * expected[0]).statistic
    assert chi_squared_distance(observed / 100, expected, [100]) == pytest.approx(statistic)
    assert chi_squared_distance([[1, 0]], [[1, 0]]) == 0
    assert chi_squared_distance([[0.5, 0.5]], [[1, 0]]) == np.inf
    scorer = make_matrix_scorer(chi_squared_distance)
    assert scorer(CohortEstimator().fit(panel), panel) == pytest.approx(0, abs=1e-5)
    assert -np.inf < scorer(CohortEstimator().fit(pairs[::2]), pairs[1::2]) < 0
