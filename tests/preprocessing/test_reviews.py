"""Ratings known at reviews, with defaults and exits dated."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.exceptions import DataWarning
from skctm.inference import confidence_intervals
from skctm.io import load_model, save_model
from skctm.preprocessing import count_transitions, make_transitions
from tests.benchmarks.layouts import errors
from tests.layouts import LAYOUTS, Layout
from tests.simulation import paths
from tests.support import ABD, histories, thin_data

RATES = np.array([[0, 0.3, 0.05], [0.2, 0, 0.4], [0, 0, 0]])
MIXED = [Layout("triggered"), Layout("merged", "half"), Layout(defaults="half")]
IN_DOUBT = [*MIXED, Layout(stray="no defaults")]


def visits(seed, n=300, cures=0.0, in_default=False):
    """Sightings at random for five years, and each default and cure on its own date."""
    rng, rates = np.random.default_rng(seed), RATES.copy()
    rates[2, 1] = cures
    whole = paths(rng, rates, np.arange(n) % 2, 0.0, 5.0)
    times = np.sort(np.column_stack([np.zeros(n), rng.uniform(0, 5, (n, 4)), np.full(n, 5)]))
    seen = pd.DataFrame({"id": np.arange(n).repeat(6), "t": times.ravel()}).sort_values("t")
    seen = pd.merge_asof(seen, whole.sort_values("t"), on="t", by="id")
    dated = (whole["state"] == 2) | (whole.groupby("id")["state"].shift() == 2)
    rows = pd.concat([seen if in_default else seen[seen["state"] < 2], whole[dated]])
    rows = rows.sort_values(["id", "t"])
    return rows.assign(date=rows["t"], rating=np.array(["A", "B", "D"])[rows["state"]])


def plain_log_likelihood(G, rows):
    """Jackson's (2011) likelihood with exact death times, one interval at a time."""
    links = rows.assign(to=rows["state"].shift(-1), years=-rows["t"].diff(-1))
    links = links[rows["id"] == rows["id"].shift(-1)]
    P = expm(G * links["years"].to_numpy()[:, None, None])[np.arange(len(links)), links["state"]]
    to = links["to"].to_numpy(dtype=int)
    return np.log(np.where(to == 2, P @ G[:, 2], P[np.arange(len(P)), to])).sum()


def generator(rates):
    G = np.zeros((3, 3))
    G[[0, 0, 1, 1], [1, 2, 0, 2]] = rates
    return G - np.diag(G.sum(axis=1))


def test_the_fit_is_the_maximum_of_the_plain_likelihood():
    rows = visits(0, n=80)
    model = GeneratorEstimator(scale=ABD, sampling="reviews", end="last").fit(rows)
    best = minimize(lambda x: -plain_log_likelihood(generator(np.exp(x)), rows), np.full(4, -1.5))
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(model.generator_, generator(np.exp(best.x)), atol=1e-4)
    tdst = TDSTEstimator(scale=ABD, sampling="reviews", end="last").fit(rows)
    assert tdst.log_likelihood_ == pytest.approx(
        plain_log_likelihood(tdst.generator_.to_numpy(), rows)
    )


def test_intervals_cover_the_true_rates():
    covered = []
    for seed in range(60):
        model = GeneratorEstimator(scale=ABD, sampling="reviews", end="last").fit(visits(seed))
        found, moves = confidence_intervals(model, "generator", level=0.8), RATES > 0
        covered.append(((found.lower <= RATES) & (found.upper >= RATES)).to_numpy()[moves])
    assert 0.73 < np.mean(covered) < 0.9  # three standard errors, and exact bounds are wide


def test_observed_moves_between_random_reviews_are_near_the_fitted():
    model = GeneratorEstimator(scale=ABD, sampling="reviews").fit(visits(0, n=5000))
    table = model.summary().tables["Observed and fitted"]
    np.testing.assert_allclose(*(table.iloc[:, side::2] for side in (0, 1)), rtol=0.03)


@pytest.mark.parametrize("in_default", [False, True], ids=["unreviewed", "reviewed in default"])
def test_dated_cures(in_default):
    options = {"scale": RatingScale(["A", "B"], cures=True), "sampling": "reviews"}
    rows, truth = visits(1, 6000, 0.5, in_default), generator(RATES[RATES > 0])
    truth[2, 1:] = 0.5, -0.5
    for kind in (GeneratorEstimator, TDSTEstimator):
        found = kind(**options).fit(rows).generator_
        np.testing.assert_allclose(found, truth, rtol=0.05, atol=0.008)
    with pytest.warns(DataWarning) as caught:
        CohortEstimator(**options).fit(rows)
    assert any("cured before the next review" in str(note.message) for note in caught)


@pytest.mark.parametrize("sampling", ["auto", "reviews"])
def test_ten_of_a_hundred_default_in_may(sampling):
    dates = ["2019-12-31"] * 100 + ["2020-12-31"] * 90 + ["2020-05-15"] * 10
    panel = pd.DataFrame(
        {"id": [*range(100)] * 2, "date": pd.to_datetime(dates), "rating": ["B"] * 190 + ["D"] * 10}
    )
    model = CohortEstimator(scale=["B", "D"], sampling=sampling).fit(panel)
    assert model.default_curve(1).loc["B", 1] == pytest.approx(0.1)
    assert set(make_transitions(panel, sampling=sampling)["next_date"]) == {panel["date"].max()}


@pytest.mark.parametrize(
    ("layout", "sampling", "reason"),
    [
        (Layout(defaults="rounded"), "snapshots", "mostly 12 months apart; no defaults fall"),
        (Layout(defaults="rounded", stray="odd row"), "snapshots", "mostly 12 months apart"),
        (Layout(), "reviews", "defaults or exits fall between"),
        (Layout("staggered", "month end"), "reviews", "mostly 12 months apart"),
        (Layout("irregular"), "reviews", "changes come no sooner"),
        (Layout("events"), "events", "100% of the later ratings are changes"),
        (Layout("confirmed"), "events", "are changes, made at any time"),
    ],
)
def test_auto_goes_by_the_bulk_and_says_why(layout, sampling, reason):
    model = TDSTEstimator().fit(layout.simulate(1500)[0])
    assert model.sampling_ == sampling
    assert reason in model.summary().facts["Sampling"]


@pytest.mark.parametrize("title", LAYOUTS)
def test_each_layout_is_right_or_says_why_not(title):
    # At this size chance moves B's rate by about 2%, so the study's 5% becomes 8%.
    for name, (error, said) in errors(LAYOUTS[title], 25_000, ["cohort", "TDST"]).items():
        assert said or abs(error) < 0.08, name
        if LAYOUTS[title].leavers == "none" and name == "TDST" and LAYOUTS[title] not in IN_DOUBT:
            assert abs(error) < 0.08


@pytest.mark.parametrize("layout", MIXED)
def test_mixed_dating_has_a_remedy_that_works(layout):
    panel = layout.simulate(25_000)[0]
    with pytest.warns(DataWarning, match="No one sampling fits both"):
        count_transitions(panel)
    found = TDSTEstimator().fit(make_transitions(panel, sampling="events")).default_curve(1)
    np.testing.assert_allclose(found.loc[["B", "CCC"], 1], layout.true_default_rates(), rtol=0.04)


@pytest.mark.parametrize("layout", [Layout("watch list"), Layout("new loans")])
def test_schedules_hold_for_pairs_and_periods(layout):
    panel = layout.simulate(25_000)[0]
    cyclical = TimeVaryingTDST(lags=0).fit(panel)
    assert cyclical.factors_.index[-1].year == 2005
    for model in (cyclical, TDSTEstimator().fit(make_transitions(panel))):
        found = model.default_curve(1).loc[["B", "CCC"], 1]
        np.testing.assert_allclose(found, layout.true_default_rates(), rtol=0.05)


def test_a_year_without_defaults():
    with pytest.warns(DataWarning, match="Nobody defaults between 1999-12-31 and 2001-01"):
        count_transitions(Layout(stray="no defaults").simulate(6000)[0])


def test_defaults_that_are_not_dated_after_all():
    with pytest.warns(DataWarning, match='pass sampling="snapshots"'):
        count_transitions(Layout(defaults="rounded").simulate(1000)[0], sampling="reviews")


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (Layout("events", stray="late row"), "all but stop after 2005-12.*1 row up to 2019-03-04"),
        (Layout(defaults="rounded", stray="2099"), "2099-12-31 on were taken for placeholders"),
        (Layout(stray="ragged end"), "In the last round 7.% of the issuers"),
        (Layout("events", leavers="silent"), "silent far longer.* at least \\d+% too low"),
        (Layout(defaults="rounded", leavers="silent"), "histories stop.* may be \\d% too high"),
    ],
)
def test_doubts_about_the_end_are_sized(layout, words):
    with pytest.warns(DataWarning, match=words):
        TDSTEstimator().fit(layout.simulate(6000)[0])


def test_loans_that_drop_off_a_tape_get_a_warning_of_the_right_size():
    layout = LAYOUTS["monthly tape, 20% vanish"]
    tape = layout.simulate(3000)[0]
    with pytest.warns(DataWarning, match="about 1[7-9]% a year.*never leave") as caught:
        CohortEstimator(freq="ME").fit(tape)
    said = int(re.search(r"roughly (\d+)% too high", str(caught[0].message))[1]) / 100
    staying, repaying = (expm(5 * own.rates())[5, 7] for own in (Layout(), layout))
    assert said == pytest.approx(staying / repaying - 1, abs=0.1)
    CohortEstimator(freq="ME", end="last").fit(tape)


def test_a_late_row_changes_no_rate():
    clean, stray = (Layout("events", stray=s).simulate(2000)[0] for s in ("", "late row"))
    with pytest.warns(DataWarning, match="all but stop"):
        found = TDSTEstimator().fit(stray)
    np.testing.assert_allclose(found.generator_, TDSTEstimator().fit(clean).generator_, rtol=0.01)


def test_the_last_row_or_an_end_date_ends_a_history():
    panel = histories("B@0 D@1", "B@0 B@3", "B@0", "A@0 A@9")
    options = {"scale": ABD, "sampling": "events"}
    assert GeneratorEstimator(end="last", **options).fit(panel).generator_.loc["B", "D"] == 1 / 4
    spells = panel.assign(end_date=[1, np.nan, 3, 4, 2, 9, np.nan])
    assert GeneratorEstimator(**options).fit(spells).generator_.loc["B", "D"] == 1 / 7
    with pytest.raises(ValueError, match="row 3 and 1 more: end_date is before date"):
        count_transitions(panel.assign(end_date=2), **options)


def test_a_model_of_reviews_is_saved_whole(tmp_path):
    model = TDSTEstimator().fit(Layout("any day").simulate(600)[0])
    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert str(loaded.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(*(confidence_intervals(m).upper for m in (loaded, model)))


def test_reviews_that_leave_the_year_ends_are_named_with_a_remedy():
    shown, whole = Layout(reviews="watch list", defaults="rounded").simulate(30_000)
    with pytest.warns(DataWarning, match="skip reviews.*freq=None"):
        make_transitions(shown)
    model = CovariateTDST(covariates=["last_move"]).fit(make_transitions(shown, freq=None))
    best = GeneratorEstimator(sampling="events").fit(whole)
    np.testing.assert_allclose(model.default_curve(1)[-2:], best.default_curve(1)[-2:], rtol=0.04)


@pytest.mark.parametrize("leaving", [0, 0.02])
def test_a_long_tape_keeps_its_last_period(leaving):
    rng, dates = np.random.default_rng(0), pd.date_range(end="2024-12-31", periods=241, freq="ME")
    ratings = np.where((rng.random((241, 4000)) < 0.02).cumsum(axis=0) % 2, "A", "BBB")
    month, loan = np.nonzero((rng.random((241, 4000)) < leaving).cumsum(axis=0) == 0)
    tape = pd.DataFrame({"id": loan, "date": dates[month], "rating": ratings[month, loan]})
    with thin_data():
        assert make_transitions(tape)["next_date"].max() == dates[-1]


def test_defaults_after_the_last_whole_period_are_mentioned():
    panel = histories("B@0 D@4.4", "B@0 A@2.2", "B@0")
    with pytest.warns(DataWarning, match="No pair has the 1 default after 4"):
        assert len(make_transitions(panel)) == 12
    assert (make_transitions(panel, end=5)["next_rating"] == "D").sum() == 1


def test_changes_alone_are_events_even_at_steady_gaps():
    changes = [f"A@0 B@{2.1 + number / 200}" for number in range(60)]
    assert count_transitions(histories(*changes, *["A@0"] * 100)).sampling == "events"
