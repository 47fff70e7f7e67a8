"""Cohorts of any length, overlapping cohorts, pairs without dates, and static pools."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, TDSTEstimator, TimeVaryingTDST
from skctm.exceptions import DataWarning
from skctm.inference import confidence_intervals, static_pools
from skctm.model_selection import backtest
from skctm.preprocessing import RatingEncoder, count_transitions, make_transitions
from tests.layouts import D, G, Layout
from tests.support import ABD, histories


@pytest.fixture(scope="module")
def events():
    return Layout("events", years=12).simulate(4000)[0]


@pytest.mark.parametrize(("freq", "years"), [("6ME", 0.5), ("2QE", 0.5), ("3YE", 3), ("18ME", 1.5)])
def test_a_cohort_is_any_whole_number_of_months(freq, years, events):
    model = CohortEstimator(freq=freq, horizon=years, end="2011-12-31").fit(events)
    assert model.period_ == years
    found = confidence_intervals(model, "default_curve", level=0.999)
    assert found.lower.loc["CCC"].item() < expm(G * years)[6, D] < found.upper.loc["CCC"].item()
    assert make_transitions(events, freq=freq)["date"].min() == pd.Timestamp("1999-12-31")


def test_long_periods_reach_the_cycle_and_backtests(events):
    assert len(TimeVaryingTDST(freq="2YE", lags=0).fit(events).factors_) >= 5
    scores = backtest({"tdst": TDSTEstimator()}, events, freq="6ME").summary()
    assert 0.2 < scores["log_loss"].item() < 0.35


def test_overlapping_cohorts_do_not_count_an_issuer_twelve_times(events):
    yearly, monthly = make_transitions(events), make_transitions(events, step="ME")
    assert len(monthly) > 10 * len(yearly)
    once, often = (
        confidence_intervals(CohortEstimator().fit(pairs), "default_curve").to_frame().loc["B"]
        for pairs in (yearly, monthly)
    )
    widths = [(side["upper"] - side["lower"]).item() for side in (once, often)]
    assert widths[1] == pytest.approx(widths[0], rel=0.1)


def test_pairs_without_dates_are_the_horizon_long():
    pairs = pd.DataFrame({"rating": "A", "next_rating": ["A"] * 8 + ["D"] * 2})
    model = GeneratorEstimator(scale=["A", "D"], horizon=2).fit(pairs)
    assert model.generator_.loc["A", "D"] == pytest.approx(-np.log(0.8) / 2)
    assert model.score(pairs) == pytest.approx(0.8 * np.log(0.8) + 0.2 * np.log(0.2))
    with pytest.raises(ValueError, match="no dates, so they have no periods"):
        TimeVaryingTDST().fit(pairs)


def test_a_default_and_a_new_rating_on_one_day_both_stand():
    panel = histories("B@0 B@1 D@1 D@3")
    with pytest.warns(DataWarning, match='ties="sequence"'):
        assert count_transitions(panel, sampling="events").moves.loc["B", "D"] == 1
    both = RatingEncoder(ties="sequence").fit_transform(panel)
    assert count_transitions(both, sampling="events").moves.loc["B", "D"] == 2


def test_static_pools_by_hand():
    panel = histories("B@0 D@0.5", "B@0 NR@1.5", "B@0 A@0.2 D@1.5", "B@0")
    options = {"scale": ABD, "sampling": "events", "end": 2}
    # First years: four of the first pool and two of the second, one of which is withdrawn.
    censored = static_pools(panel, [1, 2, 3], **options).estimate.loc["B"]
    np.testing.assert_allclose(censored, [1 / 5, 1 - (4 / 5) * (1 / 2), np.nan])
    kept = static_pools(panel, [1, 2], withdrawn="keep", **options).estimate.loc["B"]
    np.testing.assert_allclose(kept, [1 / 6, 1 - (5 / 6) * (2 / 3)])


@pytest.mark.parametrize("layout", [Layout("events"), Layout(), Layout(leavers="prepaid")])
def test_static_pools_cover_the_truth(layout):
    scale = RatingScale("letter", exits=["Prepaid"])
    found = static_pools(layout.simulate(8000)[0], [1, 4], level=0.999, scale=scale)
    truth = np.array([expm(layout.rates() * t)[:D, D] for t in (1, 4)]).T
    assert ((found.lower <= truth) & (found.upper >= truth)).all(axis=None)
    assert (found.upper / found.lower).loc["CCC"].max() < 1.3


def test_static_pools_of_the_sovereigns(sovereigns):
    # Recomputed apart from skctm, with plain numpy.
    found = static_pools(sovereigns, 10, scale="letter").estimate.loc["A":, 10]
    np.testing.assert_allclose(100 * found, [3.85, 2.74, 8.55, 27.01, 72.97], atol=0.005)
