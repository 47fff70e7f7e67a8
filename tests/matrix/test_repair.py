import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm
from scipy.optimize import nnls

from skctm import GeneratorEstimator
from skctm.datasets import load_matrix
from skctm.matrix import log_series, to_generator
from tests.support import assert_generator, seeds

# Israel, Rosenthal and Wei (2001), section 4, with the first figure corrected.
DISTANCES = {
    # Israel, Rosenthal and Wei (2001), section 4, recomputed. They misprint the first as 0.116900.
    "sp_1981_1991": {"jlt": 0.116477, "diagonal": 0.002736, "weighted": 0.002686},
    "moodys_1980_1998": {"jlt": 0.100047, "diagonal": 0.001401, "weighted": 0.001371},
    "sp_1999": {"jlt": 0.103516, "diagonal": 0.001096, "weighted": 0.001088},
}


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize("method", ["jlt", "diagonal", "weighted"])
def test_the_papers_distances(name, method):
    printed = load_matrix(name)
    G = to_generator(printed, method)
    assert_generator(G)
    assert G.index.equals(printed.index)
    P = printed.div(printed.sum(axis=1), axis=0).to_numpy()
    # The paper leaves its rows as rounded. Renormalising moves its figures by this much.
    moved = 5e-5 if method == "jlt" else 1e-6
    distance = np.abs(expm(G.to_numpy()) - P).sum()
    assert distance == pytest.approx(DISTANCES[name][method], abs=moved + 5e-7)
    model = GeneratorEstimator(method=method).fit_matrix(printed, horizon=2)
    np.testing.assert_allclose(2 * model.generator_, G, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "reached"),
    # What successive linear programs in plain scipy reached.
    [("sp_1981_1991", 0.002370), ("moodys_1980_1998", 0.001214), ("sp_1999", 0.000915)],
)
def test_l1_beats_the_papers_repairs(name, reached):
    P = load_matrix(name)
    G = to_generator(P, "l1")
    assert_generator(G)
    assert np.abs(expm(G.to_numpy()) - P.div(P.sum(axis=1), axis=0)).sum().sum() < reached + 1.5e-6


@given(seeds)
def test_quasi_is_the_nearest_valid_row(rng):
    P = 0.6 * np.eye(4) + 0.4 * rng.dirichlet([0.2] * 4, 4)
    for i, (row, ours) in enumerate(zip(log_series(P), to_generator(P, "quasi"), strict=True)):
        cone = np.delete(np.eye(4) - np.eye(4)[i], i, axis=0).T
        np.testing.assert_allclose(ours, cone @ nnls(cone, row)[0], atol=1e-12)


def test_log_series_is_the_series():
    P = load_matrix("sp_1981_1991").to_numpy()
    step = P / P.sum(axis=1, keepdims=True) - np.eye(8)
    series = sum(-np.linalg.matrix_power(-step, k) / k for k in range(1, 60))
    np.testing.assert_allclose(log_series(P), series, atol=1e-14)
    with pytest.raises(ValueError, match="diverges.*-0.4"):
        log_series([[0.3, 0.7], [0.7, 0.3]])
