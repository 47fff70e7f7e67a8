"""What the data cannot tell apart is said to be so, and leaves the other intervals alone."""

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import clone

from skctm import CohortEstimator, CovariateTDST, GeneratorEstimator, TDSTEstimator
from skctm.datasets import make_panel
from skctm.inference import confidence_intervals
from skctm.preprocessing import make_transitions
from tests.support import ABD, slow, thin_data

TWO_RATINGS = np.array([[1800, 150, 50], [90, 800, 110]])


def test_five_parameters_for_four_cells():
    model = TDSTEstimator(scale=ABD).fit_matrix(TWO_RATINGS)
    parameters = confidence_intervals(model, "parameters")
    assert "5 not identified" in parameters.method
    assert list(parameters.lower) == [0, 0, 0, 0, -np.inf]
    assert list(parameters.upper) == [np.inf] * 4 + [1]
    # The fit is saturated, so each cell has the binomial variance, here on the log of its hazard.
    sizes = TWO_RATINGS.sum(axis=1)
    p = TWO_RATINGS[:, 2] / sizes
    hazard = -np.log1p(-p)
    error = np.sqrt(p / (1 - p) / sizes) / hazard
    expected = -np.expm1(-hazard * np.exp(norm.ppf(0.975) * error))
    np.testing.assert_allclose(confidence_intervals(model).upper["D"].iloc[:2], expected, rtol=1e-5)


def test_a_spare_parameter_changes_no_identified_interval():
    spare, exact = (
        confidence_intervals(
            TDSTEstimator(scale=ABD, time_change=clock).fit_matrix(TWO_RATINGS), t=5
        )
        for clock in ("cmy", "gamma")
    )
    np.testing.assert_allclose(spare.to_frame(), exact.to_frame(), rtol=1e-5)


def test_without_a_penalty_only_contrasts_are_identified(pairs):
    model = CovariateTDST(covariates=["last_move"], alpha=0).fit(pairs)
    assert np.isinf(confidence_intervals(model, "parameters").upper).all(axis=None)
    errors = model.summary().tables["Multiples of the commonest value's rates"].filter(like="error")
    assert (errors < 1).all(axis=None)


@pytest.mark.parametrize("of", ["transition_matrix", "default_curve", "parameters"])
@pytest.mark.parametrize(
    "model",
    [
        CohortEstimator(),
        GeneratorEstimator(),
        TDSTEstimator(),
        TDSTEstimator(jump_to_default=True),
        CovariateTDST(covariates=["last_move"]),
    ],
    ids=repr,
)
@pytest.mark.parametrize(("n_issuers", "seed"), [(40, 0), (300, 0), *slow([(40, 2), (40, 3)])])
def test_rounding_moves_no_interval(model, of, n_issuers, seed):
    # The small panels leave the clock flat in one direction; the large one has two ratings.
    pairs = make_transitions(make_panel(n_issuers, years=3, random_state=seed))
    if n_issuers == 300:
        lumps = {"AAA": "A", "AA": "A", "BBB": "A", "BB": "B", "CCC": "B"}
        pairs = make_transitions(
            make_panel(300, years=9, random_state=seed), scale=type(ABD)(["A", "B"], aliases=lumps)
        )
    nudges = 1e-12 * np.random.default_rng(0).standard_normal(len(pairs))
    with thin_data():
        plain, nudged = (
            confidence_intervals(clone(model).fit(pairs, sample_weight=weights), of).to_frame()
            for weights in (None, 1 + nudges)
        )
    np.testing.assert_allclose(nudged, plain, rtol=1e-4, atol=1e-9)
