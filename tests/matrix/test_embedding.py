import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import expm

from skctm import GeneratorEstimator
from skctm.datasets import load_matrix
from skctm.exceptions import ModelWarning
from skctm.matrix import diagnose, find_generators, is_monotone, to_transition_matrix
from skctm.matrix._branches import distance_moved
from skctm.matrix._conditions import theorem_6_bound
from tests.support import assert_generator, random_generator, seeds

# Israel, Rosenthal and Wei (2001), Proposition 1.
PROPOSITION_1 = np.array(
    [
        [0.284779445, 0.284035268, 0.283826586, 0.147358701],
        [0.284191780, 0.284779445, 0.284035268, 0.146993507],
        [0.283487477, 0.284191780, 0.284779445, 0.147541298],
        [0.284543931, 0.283487477, 0.284191780, 0.147776812],
    ]
)


def cycle(*rates):
    return np.array(rates)[:, None] * (np.roll(np.eye(len(rates)), 1, axis=1) - np.eye(len(rates)))


@pytest.mark.parametrize("name", ["sp_1981_1991", "moodys_1980_1998", "sp_1999"])
def test_the_agencies_matrices_have_no_generator(name):
    P = load_matrix(name)
    found = diagnose(P)
    assert (found.embeddable, found.generators, found.monotone) == (False, [], False)
    assert "Theorem 3c" in found.reasons[0]
    assert find_generators(P) == []
    assert str(found).splitlines()[-1].split() == ["l1", f"{found.repair_errors.min():.6f}"]
    with pytest.raises(ValueError, match="no exact generator.*Theorem 3c"):
        GeneratorEstimator(method="exact").fit_matrix(P)


def test_theorem_6():
    P = load_matrix("sp_1981_1991").to_numpy()
    rate = -np.log(np.linalg.det(P))
    # -ln det P, and the example of Theorem 6 in Israel, Rosenthal and Wei (2001).
    assert rate == pytest.approx(1.417263, abs=5e-7)
    one_route = np.zeros((8, 8))
    one_route[6, 2], one_route[2, 1] = P[6, 2], P[2, 1]
    assert theorem_6_bound(one_route, rate, 5, 4)[6, 1] == pytest.approx(2.39779e-7, rel=5e-6)
    assert "could be only rounding" in " ".join(diagnose(P).reasons)
    glaring = [[0.7001, 0.2999, 0], [0, 0.7, 0.3], [0, 0, 1]]
    assert "cannot be only rounding" in " ".join(diagnose(glaring).reasons)


@given(seeds)
def test_theorem_6_never_exceeds_a_true_probability(rng):
    G = random_generator(rng, 5, density=0.4, decades=(-1, 0))
    for m, r in [(1, 1), (2, 5), (6, 6)]:
        assert (theorem_6_bound(expm(G), -G.trace(), m, r) <= expm(G) + 1e-15).all()


def test_proposition_1_with_its_erratum():
    # The paper prints 61.410871840; the rate that works was solved for with scipy.
    assert np.abs(expm(cycle(*[5.642931358] * 3, 10.882796182)) - PROPOSITION_1).max() < 4.5e-10
    assert np.abs(expm(cycle(*[5.642931358] * 3, 61.410871840)) - PROPOSITION_1).max() > 0.1
    found = diagnose(PROPOSITION_1)
    assert found.embeddable
    assert np.abs(expm(found.generators[0]) - PROPOSITION_1).max() < 1e-9


def test_proposition_2_is_not_unique():
    first = cycle(2 * np.pi, 2 * np.pi, 4 * np.pi)
    # J of the two generators in Proposition 2 of Israel, Rosenthal and Wei (2001).
    assert distance_moved(first) == pytest.approx(37.699, abs=5e-4)
    found = diagnose(expm(first))
    assert (found.embeddable, found.unique) == (True, False)
    assert distance_moved(found.generators[0]) <= 32.673
    assert any(abs(distance_moved(G) - 32.673) < 5e-4 for G in found.generators)
    with pytest.warns(ModelWarning, match="may be incomplete.*repeated"):
        find_generators(expm(first))


def test_both_generators_of_the_cycle():
    P = expm(cycle(4, 4, 4))
    first, second = find_generators(P)
    np.testing.assert_allclose(first, cycle(4, 4, 4), atol=1e-9)
    # The other branch of the logarithm, from the circulant's eigenvalues.
    np.testing.assert_allclose(second[0], [-4, 0.372401, 3.627599], atol=5e-7)
    assert diagnose(P).unique is False
    np.testing.assert_allclose(
        GeneratorEstimator(method="exact").fit_matrix(P).generator_, first, atol=1e-9
    )
    with pytest.raises(ValueError, match="2 branches.*max_branches"):
        find_generators(P, max_branches=1)


def test_a_double_negative_eigenvalue_can_have_a_generator():
    P = expm(cycle(*[2 * np.pi / 3**0.5] * 3))
    assert diagnose(P).embeddable


@pytest.mark.parametrize(
    ("P", "reason"),
    [
        # The entry is that of scipy's logm.
        ([[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]], "-0.0124225 from state 0 to state 2"),
        ([[0.89, 0.1, 0.01], [0, 0.8, 0.2], [0, 0, 1]], "the corollary"),
        ([[0.3, 0.7], [0.7, 0.3]], "Kendall"),
        ([[0.3, 0.7], [0.7, 0.3]], "negative eigenvalue -0.4"),
        ([[0.5, 0.5], [0.5, 0.5]], "singular"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], "of size 1"),
        ([[0.3, 0.6, 0.1], [0.1, 0.3, 0.6], [0.6, 0.1, 0.3]], "Runnenberg"),
        ([[0.3, 0.6, 0.1], [0.1, 0.3, 0.6], [0.6, 0.1, 0.3]], "Theorem 3b"),
    ],
)
def test_reasons_against(P, reason):
    found = diagnose(P)
    assert found.embeddable is False
    assert reason in " ".join(found.reasons)


@pytest.mark.parametrize(
    ("P", "reason"),
    [
        ([[0.81, 0.19], [0, 1]], "Theorem 4b"),
        ([[0.6, 0.4], [0, 1]], "Theorems 4a"),
        ([[0.4, 0.6], [0.1, 0.9]], "Theorem 4c"),
        ([[0.51, 0.49], [0.5, 0.5]], "Theorem 5a"),
        (np.eye(3), "Theorem 2"),
    ],
)
def test_reasons_for_a_unique_generator(P, reason):
    found = diagnose(P)
    assert (found.embeddable, found.unique) == (True, True)
    assert reason in " ".join(found.reasons)


@pytest.mark.slow
@settings(max_examples=250)
@given(seeds, st.sampled_from([(-3, -0.5), (-1, 0.7), (-9, 0), (-6, 2)]), st.booleans())
def test_an_exponential_is_never_called_not_embeddable(rng, decades, by_scipy):
    n, absorbing = rng.integers(2, 9), rng.random() < 0.5
    G = random_generator(rng, n, density=rng.random(), decades=decades, absorbing=absorbing)
    P = expm(G) if by_scipy else to_transition_matrix(G)
    found = diagnose(P)
    assert found.embeddable is not False
    for generator in found.generators:
        assert_generator(generator)
        np.testing.assert_allclose(expm(generator), P, rtol=0, atol=1.001e-9)
    if found.unique or G.trace() > -3:
        np.testing.assert_allclose(found.generators[0], G, atol=1e-5)


@given(seeds)
def test_lemma_1_with_its_inequality_reversed(rng):
    G = random_generator(rng, 4, decades=(-1, 0))
    G *= 0.2 ** np.abs(np.subtract.outer(range(4), range(4)))
    G -= np.diag(G.sum(axis=1))
    assert is_monotone(G) == all(is_monotone(expm(G * t)) for t in (1e-5, 1, 10))


def test_a_birth_death_generator_is_monotone():
    assert is_monotone([[-1, 1, 0], [2, -5, 3], [0, 0, 0]])
    assert not is_monotone([[-4, 0, 4], [2, -5, 3], [0, 0, 0]])
