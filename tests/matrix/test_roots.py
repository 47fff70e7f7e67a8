import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

from skctm import matrix
from skctm.datasets import load_matrix
from skctm.exceptions import ModelWarning
from skctm.matrix import power, root, to_generator
from skctm.preprocessing import adjust_withdrawn
from tests.support import assert_generator, assert_stochastic, data_file, seeds, thin_data

ROOTS = ["generator", "eigen", "linear", "optimal"]
REPAIRS = ["jlt", "diagonal", "weighted", "quasi", "l1"]
STOYNOV = 0.8 * np.eye(7) + 0.1 * (np.eye(7, k=1) + np.eye(7, k=-1))
STOYNOV[0, 2] = STOYNOV[6, 4] = 0.1


def error(X, n, P):
    return np.abs(np.linalg.matrix_power(np.asarray(X), n) - np.asarray(P)).sum()


def test_stoynovs_example():
    linear = root(STOYNOV, 8, "linear")
    # Stoynov's (2004) matrix: his equation 2, and scipy's fractional_matrix_power.
    np.testing.assert_allclose(np.diag(linear), 0.975)
    np.testing.assert_array_equal(linear == 0, STOYNOV == 0)
    assert np.linalg.matrix_power(linear, 8)[0, 0] == pytest.approx(0.82051, abs=5e-6)
    with pytest.warns(ModelWarning, match="negative values.*state 3 to state . -0.000855"):
        principal = root(STOYNOV, 8, "eigen")
    assert principal[0, 0] == pytest.approx(0.97172, abs=5e-6)
    assert error(principal, 8, STOYNOV) < 1e-13


def test_stoynovs_doubling_and_bound():
    half = root(STOYNOV, 2, "linear")
    np.testing.assert_allclose(power(half, 2, "linear"), STOYNOV, atol=1e-15)
    assert np.abs(half @ half - STOYNOV).max() <= 7 / 4 * 0.2**2
    with pytest.raises(ValueError, match="negative probability"):
        power(STOYNOV, 6, "linear")


@pytest.mark.parametrize("method", ["generator", "eigen", "optimal"])
def test_exact_roots_and_whole_powers(method):
    np.testing.assert_allclose(root([[0.81, 0.19], [0, 1]], 2, method), [[0.9, 0.1], [0, 1]])
    np.testing.assert_allclose(power([[0.81, 0.19], [0, 1]], 2.5, method)[0, 0], 0.9**5)
    for t in (0, 1, 3.0):
        np.testing.assert_allclose(
            power(STOYNOV, t, method), np.linalg.matrix_power(STOYNOV, int(t))
        )


@settings(max_examples=12)
@given(seeds)
def test_optimal_is_the_nearest_valid_root(rng):
    n, weight = int(rng.integers(2, 13)), rng.uniform(0, 0.9)
    P = weight * np.eye(4) + (1 - weight) * rng.dirichlet([0.3] * 4, 4)
    with thin_data():
        best, *others = (root(P, n, method) for method in ("optimal", "generator", "linear"))
    assert_stochastic([best, *others])
    assert error(best, n, P) <= min(error(other, n, P) for other in others) + 1e-12


def test_a_real_notch_matrix_takes_every_method():
    table = pd.read_csv(data_file("sp_notch_1981_2016.csv"), header=None, index_col=0, nrows=17)
    with thin_data():
        P = adjust_withdrawn(table.set_axis([*table.index, "D"], axis=1))
        errors = {method: error(root(P, 12, method), 12, P) for method in ROOTS}
    assert errors["eigen"] < 1e-12 < errors["optimal"] < errors["generator"] < errors["linear"]
    repairs = matrix.diagnose(P).repair_errors
    assert repairs.notna().all()
    assert repairs.idxmin() == "l1"


def test_labels_are_kept():
    P = load_matrix("sp_1999")
    assert all(a.equals(b) for a, b in zip(root(P, 4).axes, P.axes, strict=True))


@pytest.mark.parametrize(
    "P",
    [
        [[0.5, 0.5], [0.5, 0.5]],
        [[0.3, 0.7], [0.7, 0.3]],
        [[0, 1], [1, 0]],
        [[0, 1, 0], [0, 0, 1], [0, 0, 1]],
        [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
        [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]],
        [[np.nan, 1], [0, 1]],
        [[1.0]],
    ],
)
def test_awkward_matrices_get_an_answer_or_a_cause(P):
    calls = [(assert_generator, to_generator, method) for method in (*REPAIRS, "exact")]
    calls += [(assert_stochastic, root, 3, method) for method in ROOTS if method != "eigen"]
    calls += [(np.isfinite, root, 3, "eigen"), (np.isfinite, matrix.log_series)]
    calls += [(repr, matrix.diagnose), (np.isfinite, matrix.find_generators)]
    causes = ("singular", "eigenvalue", "zero on the diagonal", "missing", "Theorem")
    for check, function, *arguments in calls:
        try:
            with thin_data():
                outcome = function(P, *arguments)
        except ValueError as refusal:
            outcome = refusal
        if isinstance(outcome, ValueError):
            assert any(cause in str(outcome) for cause in causes)
        elif check is np.isfinite:
            assert np.isrealobj(outcome)
            assert np.isfinite(outcome).all()
        else:
            check(outcome)


def test_the_search_past_its_budget_comes_near_the_linear_programs(monkeypatch):
    P = load_matrix("sp_1999")
    exact = to_generator(P, "l1"), root(P, 12, "optimal")
    monkeypatch.setattr("skctm.matrix._nearest._by_programs", lambda _, start, __: (start, False))
    G, X = to_generator(P, "l1"), root(P, 12, "optimal")
    assert_generator(G)
    assert_stochastic(X)
    distances = [error(matrix.to_transition_matrix(rates), 1, P) for rates in (G, exact[0])]
    assert distances[0] == pytest.approx(distances[1], rel=0.003)
    assert error(X, 12, P) == pytest.approx(error(exact[1], 12, P), rel=0.003)
    assert error(root(P, 12), 12, P) > 1.01 * error(X, 12, P)
