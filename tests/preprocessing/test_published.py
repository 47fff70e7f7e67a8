import numpy as np
import pandas as pd
import pytest

from skctm import CohortEstimator
from skctm.datasets import load_matrix
from skctm.exceptions import DataWarning
from skctm.preprocessing import adjust_withdrawn, coarsen
from tests.support import LETTERS

TABLE = pd.DataFrame(
    [[0.6, 0.15, 0.05, 0.2], [0.1, 0.7, 0.0, 0.2]], ["A", "B"], ["A", "B", "D", "NR"]
)


def test_martin_figure_1_ii(martin_matrix):
    # Martin (2021), Figure 1(ii).
    printed = [
        [89.82, 9.42, 0.55, 0.05, 0.08, 0.03, 0.05, 0.00],
        [0.52, 90.64, 8.17, 0.51, 0.05, 0.06, 0.02, 0.02],
        [0.03, 1.77, 92.29, 5.40, 0.30, 0.13, 0.02, 0.06],
        [0.01, 0.10, 3.64, 91.62, 3.85, 0.49, 0.12, 0.17],
        [0.01, 0.03, 0.12, 5.35, 85.86, 7.37, 0.61, 0.65],
        [0.00, 0.02, 0.09, 0.20, 5.66, 85.52, 5.07, 3.44],
        [0.00, 0.00, 0.14, 0.25, 0.75, 16.76, 55.21, 26.89],
    ]
    np.testing.assert_allclose(100 * martin_matrix.loc[LETTERS], printed, rtol=0, atol=0.005)


@pytest.mark.parametrize(
    ("method", "rows"),
    [
        ("pro_rata", [[0.75, 0.1875, 0.0625], [0.125, 0.875, 0]]),
        ("keep_default", [[0.76, 0.19, 0.05], [0.125, 0.875, 0]]),
        ("stay", [[0.8, 0.15, 0.05], [0.1, 0.9, 0]]),
        ("downgrade", [[0.6, 0.3, 0.1], [0.1, 0.7, 0.2]]),
    ],
)
@pytest.mark.parametrize("unit", [1, 100, 2000])
def test_withdrawal_methods(method, rows, unit):
    result = adjust_withdrawn((TABLE * unit).round(9), method)
    np.testing.assert_allclose(result, [*rows, [0, 0, 1]], atol=1e-15)


def test_coarsening_pools_issuers():
    P = pd.DataFrame([[0.9, 0, 0.1], [0, 1, 0]], ["A+", "A-"], ["A+", "A-", "D"])
    assert coarsen(P, ["A", "D"], {"A-": 90, "A+": 10}).loc["A", "D"] == pytest.approx(0.01)
    with pytest.warns(DataWarning, match="n_obs"):
        assert coarsen(P, ["A", "D"]).loc["A", "D"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda P: P, "probabilities"),
        (lambda P: 100 * P, "percentages"),
        (lambda P: (10_000 * P).round(), "counts"),
        (lambda P: P.iloc[::-1, ::-1], "probabilities"),
    ],
)
def test_every_form_of_a_table_gives_one_matrix(change, kind):
    P = load_matrix("sp_1981_2018")
    model = CohortEstimator().fit_matrix(change(P))
    known = P.drop(columns="NR")
    np.testing.assert_allclose(model.transition_matrix()[:-1], known.div(known.sum(axis=1), axis=0))
    assert f"a matrix of {kind}" in str(model.summary())


@pytest.mark.parametrize("digits", [0, 2])
def test_short_percentages_are_not_counts(digits):
    P = (100 * load_matrix("sp_1981_2018").drop(columns="NR")).round(digits)
    with pytest.warns(DataWarning, match="shortfall as withdrawals"):
        assert "percentages" in str(CohortEstimator().fit_matrix(P).summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda P: P.drop(columns="BB"), "not square.*no column for BB"),
        (lambda P: P.drop(index="BB"), "not square.*no row for BB"),
        (lambda P: P.to_numpy()[:5], "not square"),
        (lambda P: P.replace(0.0963, -0.0963), r"P\[AAA, AA\] is negative"),
        (lambda P: P.replace(0.0963, np.nan), r"P\[AAA, AA\] is missing"),
        (lambda P: P.replace(0.0963, 0.0), "Row AAA of P sums to 0.9037"),
        (lambda P: P / 2, "sums to 0.5"),
        (lambda P: P.T, "transposed"),
        (lambda P: P * 0, "no transitions"),
        (lambda P: P.reset_index(), "only real numbers"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        CohortEstimator().fit_matrix(change(load_matrix("sp_1981_1991")))
