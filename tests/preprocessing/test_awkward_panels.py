"""Ordinary panels whose shape could bias a count without a word."""

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, TDSTEstimator, TimeVaryingTDST
from skctm.exceptions import DataWarning
from skctm.preprocessing import RatingEncoder, count_transitions, make_transitions, observations_of
from tests.support import ABD, histories


def test_thinning_does_not_keep_defaults_and_drop_survivors():
    panel = histories("B@0 B@0.5 B@0.75 B@1.25", "B@0 B@0.5 D@0.75", "B@1 B@1.25")
    assert list(make_transitions(panel)["next_rating"]) == ["B"] * 4 + ["D", "B"]


def test_defaults_between_yearly_snapshots_count_in_their_year():
    panel = histories("A@0 A@1 B@2", "B@0 B@1 D@1.25", "B@0 D@0.5", "B@0 B@1")
    assert CohortEstimator(scale=ABD).fit(panel).transition_matrix().loc["B", "D"] == 0.5


def test_actions_dated_by_month_are_not_taken_for_snapshots_in_silence(actions):
    monthly = actions.assign(date=actions["date"].dt.to_period("M"))
    with pytest.warns(DataWarning, match='sampling="events"'):
        count_transitions(monthly.drop_duplicates(["id", "date"]))


@pytest.mark.parametrize("name", ["agency", "Agency", "RATING_AGENCY"])
def test_agencies_stay_apart_however_the_column_is_spelled(name):
    panel = histories("A@0 B@0.3 A@0.6 B@0.9").assign(**{name: ["x", "y", "x", "y"]})
    assert not count_transitions(panel).moves.any(axis=None)


def test_an_own_scale_outlives_a_merge():
    scale = RatingScale(["A", "B", "C"], default="Default")
    encoded = RatingEncoder(scale=scale).fit_transform(histories("A@0 B@1 C@2"))
    assert count_transitions(encoded.merge(pd.DataFrame({"id": ["i0"], "x": 1}))).scale == scale


def test_pairs_from_june_to_june_all_reach_the_factors(panel):
    pairs = make_transitions(panel, freq="YE-JUN")
    base = FrozenEstimator(TDSTEstimator().fit(pairs))
    with pytest.warns(DataWarning, match="YE-JUN"):
        shifted = TimeVaryingTDST(estimator=base).fit(pairs)
    np.testing.assert_allclose(
        shifted.factors_, TimeVaryingTDST(estimator=base, freq="YE-JUN").fit(pairs).factors_
    )


def test_a_model_dated_in_years_reads_its_own_quarters(panel):
    model = TimeVaryingTDST(freq="QE").fit(GeneratorEstimator().fit(panel).sample(200, 5, 0))
    scenario = pd.DataFrame({"down": 2.0}, model.forecast(4).factors.index)
    np.testing.assert_allclose(model.forecast(4, scenario).factors["down"], 2.0)


@pytest.mark.parametrize("options", [{}, {"by_period": True}, {"sampling": "snapshots"}])
def test_counting_in_blocks_changes_nothing(panel, options, monkeypatch):
    weights = 1.0 + np.arange(len(panel)) % 3
    whole = count_transitions(panel, sample_weight=weights, **options)
    for module in ("_table._tally", "_histories._in_memory"):
        monkeypatch.setattr(f"skctm.preprocessing.{module}.BLOCK", 7)
    blocked = count_transitions(panel, sample_weight=weights, **options)
    pd.testing.assert_frame_equal(blocked.table, whole.table)
    for ours, theirs in zip(
        observations_of(blocked).spells or (), observations_of(whole).spells or (), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
