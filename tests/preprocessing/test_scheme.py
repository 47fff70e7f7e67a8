"""The observation scheme: decided from the bulk of the rows, once, and never by one of them."""

import warnings
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from skctm import (
    CohortEstimator,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.exceptions import DataWarning
from skctm.inference import homogeneity_test
from skctm.io import load_model, save_model
from skctm.preprocessing import ObservationScheme, count_transitions, make_transitions
from tests.layouts import LAYOUTS, Layout
from tests.support import data_file, slow, thin_data


def fitted(panel, **options):
    """The model, its default rates for B and CCC, and what it said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = TDSTEstimator(**options).fit(panel)
    rates = model.default_curve(1).loc[["B", "CCC"], 1].to_numpy()
    return model, rates, [str(warning.message) for warning in caught]


def test_the_scheme_is_stored_shown_and_saved(tmp_path):
    model = TDSTEstimator().fit(Layout("watch list").simulate(3000)[0])
    assert model.scheme_ == ObservationScheme(
        "reviews",
        interval=1.0,
        shorter_intervals=(("CCC", 0.25),),
        on_calendar=True,
        dated=("D",),
        dated_cures=False,
        end=pd.Timestamp("2005-12-31"),
    )
    facts = model.summary().facts
    assert facts["Sightings"].endswith("CCC every 3 months; D dated to the day")
    assert facts["Followed to"] == "2005-12-31, because that is the last date"
    save_model(model.set_params(sampling=model.scheme_), tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.scheme_ == loaded.sampling == model.scheme_


@pytest.mark.parametrize("title", LAYOUTS)
def test_a_panel_under_its_own_scheme_is_counted_as_before(title):
    panel = LAYOUTS[title].simulate(400)[0].replace("Prepaid", "NR")
    with thin_data():
        counts = count_transitions(panel)
        again = count_transitions(panel, sampling=counts.scheme)
    assert again.scheme == counts.scheme
    pd.testing.assert_frame_equal(again.table, counts.table)


@pytest.mark.parametrize("layout", [Layout("irregular"), Layout("any day"), Layout("events")])
def test_a_fit_and_its_folds_use_one_scheme(layout):
    panel = layout.simulate(900)[0]
    model = TDSTEstimator().fit(panel)
    told = TDSTEstimator(sampling=model.sampling_).fit(panel)
    with thin_data():
        for _, fold in panel.groupby(panel["id"] // 45):
            assert model.score(fold) == told.score(fold)
            scheme = count_transitions(fold, sampling=model.scheme_).scheme
            assert replace(scheme, end=None) == replace(model.scheme_, end=None)


def test_a_scheme_lends_its_end_only_to_rows_that_could_share_it():
    panel = Layout("events").simulate(900)[0]
    scheme = count_transitions(panel).scheme
    few, early = panel[panel["id"] < 40], panel[panel["date"] < "2003"]
    assert few["date"].max() < scheme.end == count_transitions(few, sampling=scheme).scheme.end
    assert count_transitions(early, sampling=scheme).scheme.end == early["date"].max()
    earlier = count_transitions(panel, end="2002-12-31").scheme
    assert count_transitions(panel, sampling=earlier).scheme.end == scheme.end


def test_rows_that_contradict_the_fits_scheme_warn():
    model = TDSTEstimator().fit(Layout("events").simulate(900)[0])
    with pytest.warns(DataWarning, match="read as events.*look like snapshots"):
        model.score(Layout(defaults="rounded").simulate(900)[0])


def mistyped(panel, rng):
    """The panel with one row moved, added or mistyped, in each of some ways."""
    last = panel["date"].max()
    for change in (
        "ten years late",
        "after the end",
        "a little late",
        "a default",
        "a notch",
        "ten years early",
    ):
        row = panel.iloc[[rng.integers(len(panel))]]
        days = pd.Timedelta(days=int(rng.integers(1, 500)))
        wrong = {
            "ten years late": {"date": row["date"] + pd.DateOffset(years=10)},
            "ten years early": {"date": row["date"] - pd.DateOffset(years=10)},
            "after the end": {"date": last + days},
            "a little late": {"date": row["date"] + days / 3},
            "a default": {"rating": "D"},
            "a notch": {"rating": "BBB+"},
        }[change]
        is_added = rng.random() < 0.5
        rest = panel if is_added else panel.drop(row.index)
        yield pd.concat([rest, row.assign(**wrong).set_axis([-1])])


PLAIN = [
    title for title, layout in LAYOUTS.items() if not layout.stray and layout.leavers != "prepaid"
]


SIZES = list(zip(PLAIN, np.resize([20, 60, 300, 20, 2000], len(PLAIN)).tolist(), strict=True))
LARGEST = [("year ends, defaults dated", 20_000), ("each issuer on its own day", 20_000)]


@pytest.mark.parametrize(
    ("title", "n_issuers"),
    [*SIZES[::5], *slow([case for case in [*SIZES, *LARGEST] if case not in SIZES[::5]])],
)
def test_one_row_has_only_its_own_weight_or_is_named(title, n_issuers):
    panel = LAYOUTS[title].simulate(n_issuers, seed=1)[0]
    model = fitted(panel)[0]
    n_defaults = max((panel["rating"] == "D").sum(), 1)
    for wrong in mistyped(panel, np.random.default_rng(n_issuers)):
        _, rates, said = fitted(wrong)
        if any("row -1" in text or "would be" in text for text in said):
            continue
        # A row's own weight is what it does while the scheme, the end and the scale stay the same.
        own = fitted(wrong, sampling=model.scheme_, end=model.scheme_.end, scale="letter")[1]
        # The row may be a default, so its weight is at most that of one among them all.
        np.testing.assert_allclose(rates, own, rtol=1 / n_defaults)


def test_twenty_firms_with_one_default():
    rows = [(firm, "2019-12-31", "A" if firm < 10 else "B") for firm in range(20)]
    rows += [(0, "2020-01-31", "B"), (10, "2020-02-29", "A"), (11, "2020-06-30", "D")]
    panel = pd.DataFrame(rows, columns=["id", "date", "rating"])
    model = GeneratorEstimator(scale=["A", "B", "D"], end="2020-12-31")
    with pytest.warns(
        DataWarning, match=r"too few to be sure.*would be .*% as events, .*% as snapshots"
    ):
        model.fit(panel)
    # One default in the 9 + 2/12 + 6/12 - 1 + 11/12 years that were spent in B.
    assert model.generator_.loc["B", "D"] == pytest.approx(1 / 9.58, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "share"),
    [
        (Layout("any day", "rounded"), Layout("jittered"), 0.15),
        (Layout("irregular"), Layout(defaults="rounded"), 0.5),
        (Layout("jittered"), Layout("monthly", "rounded"), 0.15),
        (Layout("monthly", "rounded"), Layout("events"), 0.15),
        (Layout("confirmed"), Layout("irregular"), 0.5),
    ],
)
def test_a_book_of_two_layouts_gets_each_readings_rate(first, second, share):
    other = second.simulate(int(10_000 * share), seed=1)[0]
    book = pd.concat(
        [first.simulate(int(10_000 * (1 - share)))[0], other.assign(id=-1 - other["id"])]
    )
    (doubt,) = [text for text in fitted(book)[2] if "No one sampling fits both" in text]
    assert f"{fitted(book, sampling='events')[1][1]:.2%} as events" in doubt


def test_reviews_that_were_kept_only_on_change():
    panel = Layout().simulate(4000)[0]
    changes = panel[panel["rating"] != panel.groupby("id")["rating"].shift()]
    with pytest.warns(DataWarning, match="stored only if the rating changed"):
        count_transitions(changes)
    pairs = make_transitions(changes, sampling="events", end=panel["date"].max())
    expected = CohortEstimator().fit(panel).transition_matrix()
    pd.testing.assert_frame_equal(CohortEstimator().fit(pairs).transition_matrix(), expected)


@pytest.mark.parametrize("model", [TimeVaryingTDST(), OneFactorEstimator()])
def test_no_year_is_made_of_a_few_late_pairs(model):
    panel = Layout("any day", years=8).simulate(8000)[0]
    pairs = make_transitions(panel)
    assert pairs["next_date"].max() <= panel["date"].max()
    with thin_data():
        assert clone(model).fit(panel).factors_.index[-1].year == 2007
    late = pairs[:3].assign(date=pd.Timestamp("2007-03-01"), next_date=pd.Timestamp("2008-03-01"))
    with thin_data(), pytest.warns(DataWarning, match="Only 3 pairs end after 2007"):
        found = clone(model).fit(
            pd.concat([pairs, late.assign(id=-1 - late.index, next_rating="D")])
        )
    assert found.factors_.index[-1].year == 2007


@pytest.mark.parametrize("model", [TimeVaryingTDST(), OneFactorEstimator()])
@pytest.mark.parametrize("reviews", ["events", "year ends"])
def test_no_years_are_made_of_one_early_row(model, reviews):
    panel = Layout(reviews, years=10).simulate(1500)[0]
    first = panel.iloc[[0]]
    early = first.assign(date=first["date"] - pd.DateOffset(years=20))
    with thin_data():
        expected = clone(model).fit(panel).factors_
        with pytest.warns(DataWarning, match="make no periods of their own"):
            factors = clone(model).fit(pd.concat([early, panel])).factors_
    assert len(expected) <= len(factors) <= len(expected) + 1


def test_a_steady_chain_is_homogeneous_under_reviews_on_any_day():
    panels = (Layout("any day").simulate(2500, seed)[0] for seed in range(6))
    assert np.median([homogeneity_test(panel, n_simulations=199).p_value for panel in panels]) > 0.1


VANISHING = RatingScale("letter", vanished="Prepaid")


@pytest.mark.parametrize("reviews", ["monthly", "year ends", "any day"])
def test_vanished_loans_are_those_whose_exit_was_recorded(reviews):
    layout = Layout(reviews, "rounded", "prepaid", 0.2, 3)
    recorded = layout.simulate(3000)[0]
    expected = CohortEstimator(scale=VANISHING).fit(recorded)
    model = CohortEstimator(scale=VANISHING).fit(recorded[recorded["rating"] != "Prepaid"])
    np.testing.assert_allclose(model.transition_matrix(), expected.transition_matrix(), atol=0.003)
    assert "stop, and end in Prepaid" in model.summary().facts["Vanished"]


@pytest.mark.parametrize(
    "engine", ["polars", "duckdb", pytest.param("spark", marks=pytest.mark.spark)]
)
def test_loans_vanish_in_every_engine(engine, request):
    tape = Layout("quarterly", "rounded", "silent", 0.2, 3).simulate(300)[0]
    if engine == "spark":
        table = request.getfixturevalue("spark").createDataFrame(
            tape.astype({"date": str}).to_dict("records")
        )
    else:
        table = (
            pl.from_pandas(tape).lazy()
            if engine == "polars"
            else duckdb.from_arrow(pl.from_pandas(tape).to_arrow())
        )
    expected = count_transitions(tape, scale=VANISHING, freq="YE").table
    assert (expected["to"] == "Prepaid").any()
    pd.testing.assert_frame_equal(
        count_transitions(table, scale=VANISHING, freq="YE").table, expected
    )


def test_what_cannot_vanish_says_so():
    events = Layout("events").simulate(300)[0]
    with pytest.warns(DataWarning, match="Nobody reaches Prepaid"):
        count_transitions(events, scale=VANISHING)
    with pytest.raises(ValueError, match="Leave out one of the two"):
        count_transitions(events, scale=VANISHING, end="last")


def test_the_card_accounts_that_stop():
    tape = pd.read_csv(data_file("credit_record.csv.zip")).set_axis(
        ["id", "date", "rating"], axis=1
    )
    scale = RatingScale(["X", 0, 1, 2, 3, 4], default=5, exits=["C"], cures=True, vanished="Gone")
    table = count_transitions(tape.assign(date=tape["date"] / 12), scale=scale).table
    last = tape.sort_values("date").groupby("id").last()
    stopped = (last["date"] < 0) & ~last["rating"].isin(["C", "5"])
    assert table.loc[table["to"] == "Gone", "weight"].sum() == stopped.sum()


def test_reviews_that_were_counted_by_covariates_fit_as_their_pairs():
    panel = Layout().simulate(900)[0]
    counts = count_transitions(panel, covariates=["last_move"])
    expected = TDSTEstimator().fit(make_transitions(panel)).generator_
    np.testing.assert_allclose(TDSTEstimator().fit(counts).generator_, expected, rtol=1e-5)
