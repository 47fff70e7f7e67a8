import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, chi2

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.inference import confidence_intervals
from skctm.inference._quantities import QUANTITIES
from tests.benchmarks.calibration import coverage
from tests.support import ABD, histories, thin_data


def test_the_cohort_interval_is_exact():
    found = confidence_intervals(
        CohortEstimator(scale=ABD).fit_matrix([[45, 5, 0], [2, 40, 8]])
    ).to_frame()
    # No default in 50: Clopper and Pearson's bound is 1 - 0.025 ** (1 / 50).
    assert list(found.loc["A", "D"]) == pytest.approx([0, 0, 0.0711], abs=5e-5)
    assert list(found.loc["B", "D"])[1:] == pytest.approx(list(binomtest(8, 50).proportion_ci()))
    assert list(found.loc["D", "D"]) == [1, 1, 1]


def test_event_rates_get_the_exact_poisson_interval(actions):
    model = GeneratorEstimator(scale="letter").fit(actions)
    moves, years = (
        model.counts_.moves.to_numpy()[:-1],
        model.counts_.years_at_risk.to_numpy()[:-1, None],
    )
    found, off = confidence_intervals(model, "generator", level=0.9), ~np.eye(8, dtype=bool)[:-1]
    upper, lower = chi2.ppf(0.95, 2 * moves + 2), np.nan_to_num(chi2.ppf(0.05, 2 * moves))
    np.testing.assert_allclose(
        found.upper.to_numpy()[:-1][off], (upper / 2 / years)[off], rtol=1e-6
    )
    np.testing.assert_allclose(
        found.lower.to_numpy()[:-1][off], (lower / 2 / years)[off], rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize("of", QUANTITIES)
@pytest.mark.parametrize(
    "model",
    [
        CohortEstimator(),
        GeneratorEstimator(),
        GeneratorEstimator(method="weighted"),
        GeneratorEstimator(prior=TDSTEstimator()),
        TDSTEstimator(),
        TDSTEstimator(jump_to_default=True),
    ],
    ids=repr,
)
def test_bounds_stay_in_range_and_unseen_moves_are_possible(model, of, drawn_counts):
    model.fit_matrix(drawn_counts)
    if isinstance(model, CohortEstimator) and of == "generator":
        with pytest.raises(ValueError, match="no generator"):
            confidence_intervals(model, of)
        return
    table = confidence_intervals(model, of, [1, 5] if of == "default_curve" else None).to_frame()
    table = table.drop(index="D", level=0, errors="ignore") if table.index.nlevels > 1 else table
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert (table["lower"][(table["estimate"] >= 0) & (table.index != "gamma")] >= 0).all()
    assert (table["upper"][table["estimate"] == 0] > 1e-4).all()
    if of in ("transition_matrix", "default_curve"):
        assert (table["upper"] <= 1).all()


@pytest.mark.parametrize("model", [CohortEstimator(), GeneratorEstimator()], ids=repr)
@pytest.mark.parametrize("t", [1, 3])
def test_an_empty_rating_could_do_anything(model, t):
    with thin_data():
        found = confidence_intervals(model.set_params(scale=ABD).fit(histories("A@0 A@1 D@2")), t=t)
    assert (list(found.lower.loc["B"]), list(found.upper.loc["B"])) == ([0, 0, 0], [1, 1, 1])


def test_a_rate_that_tdst_puts_at_zero_keeps_a_useful_bound():
    model = TDSTEstimator(scale=ABD).fit_matrix([[180, 18, 2], [0, 170, 30]])
    assert 0.01 < confidence_intervals(model).upper.loc["B", "A"] < 0.04  # 3.69 in 200


def test_a_move_that_needs_two_unseen_steps():
    allowed = np.eye(3, k=1, dtype=bool)
    with thin_data():
        model = GeneratorEstimator(scale=ABD, allowed=allowed, sampling="events").fit(
            histories("A@0 A@50", "B@0 B@50")
        )
    assert 0 < confidence_intervals(model).upper.loc["A", "D"] < 0.01


def test_the_other_models(martin_matrix, action_pairs):
    with pytest.raises(ValueError, match="n_obs"):
        confidence_intervals(TDSTEstimator().fit_matrix(martin_matrix))
    with pytest.raises(ValueError, match="bootstrap"):
        confidence_intervals(TimeVaryingTDST().fit(action_pairs))
    model = CovariateTDST(covariates=["outlook"]).fit(action_pairs)
    found = confidence_intervals(model, "parameters")
    assert (
        found.estimate.loc["outlook=negative", "down"] > found.upper.loc["outlook=positive", "down"]
    )
    pd.testing.assert_frame_equal(
        confidence_intervals(model).upper, confidence_intervals(model.estimator_).upper
    )


@pytest.mark.slow
def test_coverage_on_simulated_panels():
    table = coverage(60)
    assert 0.93 <= table["populated"].mean() <= 0.97
    assert table["rare"].min() >= 0.9
