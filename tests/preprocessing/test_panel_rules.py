"""The panel rules, on small cases and against a slow loop."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

from skctm import CohortEstimator, GeneratorEstimator, RatingScale
from skctm.exceptions import DataWarning
from skctm.preprocessing import RatingEncoder, count_transitions, make_transitions, ratings_at
from tests.support import ABD, histories, seeds, thin_data


@pytest.fixture(params=[1, -1], ids=["sorted", "reversed"])
def build(request):
    return lambda *issuers: histories(*issuers).iloc[:: request.param]


def rates(panel, **settings):
    with thin_data():
        return GeneratorEstimator(**{"scale": ABD} | settings).fit(panel).generator_


def listed(pairs):
    lengths = pairs["next_date"] - pairs["date"]
    return list(zip(pairs["rating"], pairs["next_rating"], lengths, strict=True))


def test_default_absorbs_and_a_later_rating_starts_anew(build):
    G = rates(build("B@0 D@1 B@2"), sampling="events", end=3)
    assert G.loc["B", "D"] == 0.5
    assert not G.loc["D"].any()


def test_withdrawal_censors(build):
    assert rates(build("A@0 NR@1 A@3 D@4"), sampling="events").loc["A", "D"] == 0.5


def test_the_last_whole_period_counts(build):
    pairs = make_transitions(build("A@0 B@2"), sampling="events", end=3.9)
    assert listed(pairs) == [("A", "A", 1), ("A", "B", 1), ("B", "B", 1)]


def test_first_default_or_withdrawal_is_the_outcome(build):
    panel = build("B@0 D@0.3 B@0.6", "A@0 B@0.1 NR@0.2 D@0.5")
    expected = [("B", "D", 1), ("B", "B", 1), ("A", "NR", 1)]
    assert listed(make_transitions(panel, end=2)) == expected


def test_an_empty_state_stays_put_and_is_named(build):
    with pytest.warns(DataWarning, match="observed in B, so"):
        P = CohortEstimator(scale=ABD).fit(build("A@0 A@1 D@2")).transition_matrix()
    np.testing.assert_array_equal(P, [[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]])


def test_a_missing_rating_is_skipped(build):
    assert listed(make_transitions(build("A@0 ?@1 B@2 B@3"))) == [("A", "B", 2), ("B", "B", 1)]


def test_no_pair_joins_two_issuers_or_agencies(build):
    panel = build("A@0 A@1", "B@0 D@1")
    assert listed(make_transitions(panel)) == [("A", "A", 1), ("B", "D", 1)]
    one_issuer = panel.assign(agency=panel["id"], id="x")
    assert listed(make_transitions(one_issuer)) == [("A", "A", 1), ("B", "D", 1)]


def test_a_single_row_changes_nothing(build):
    G = rates(build("A@0 A@2", "A@0 D@2", "A@0"))
    assert G.loc["A", "D"] == pytest.approx(np.log(2) / 2, rel=1e-6)


@pytest.mark.parametrize("step", [1, 365, 0.001])
def test_any_unit_of_time(build, step):
    panel = build(*[f"A@0 D@{step}"] * 20, *[f"A@0 A@{step}"] * 80)
    G = rates(panel, sampling="snapshots")
    assert G.loc["A", "D"] == pytest.approx(-np.log(0.8) / step, rel=1e-6)


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("scale", [[1, 2, 10], RatingScale([1, 2, 10], default=None)])
def test_numbered_grades_keep_the_scales_order(kind, scale):
    panel = pd.DataFrame({"id": 1, "date": [0, 1], "rating": [kind(2), kind(10)]})
    with thin_data():
        P = CohortEstimator(scale=scale).fit(panel).transition_matrix()
    assert list(P.index) == list(P.columns) == [1, 2, 10]
    assert P.loc[2, 10] == 1


@pytest.mark.parametrize(
    ("tied", "ties", "winner"),
    [
        ("A@1 B@1", "worst", "B"),
        ("NR@1 B@1", "worst", "NR"),
        ("D@1 NR@1", "worst", "D"),
        ("A@1 D@1", "best", "A"),
        ("B@1 A@1 ?@1", "last", "A"),
    ],
)
def test_ties(tied, ties, winner):
    panel = histories(f"A@0 {tied}")
    with pytest.warns(DataWarning, match="i0 on 1"):
        encoded = RatingEncoder(ties=ties).fit_transform(panel)
    assert encoded.index.equals(panel.index)
    assert listed(make_transitions(encoded)) == [("A", winner, 1)]
    if ties == "worst":
        with pytest.warns(DataWarning, match="i0 on 1"):
            assert listed(make_transitions(panel)) == [("A", winner, 1)]
    with pytest.raises(ValueError, match="different ratings"):
        RatingEncoder(ties="raise").fit_transform(panel)


def slow_counts(panel, end):
    """Moves, years and year-end pairs of event histories, one issuer at a time."""
    moves, years, pairs = Counter(), Counter(), Counter()
    for _, rows in panel.dropna().groupby("id"):
        by_date = {}
        for row in sorted(
            rows.itertuples(), key=lambda r: (["A", "B", "NR", "D"].index(r.rating), r.w)
        ):
            if row.date <= end:
                by_date[row.date] = row
        history = [by_date[date] for date in sorted(by_date)]
        for row, after in zip(history, [*history[1:], None], strict=False):
            if row.rating in "AB":
                years[row.rating] += row.w * ((after.date if after else end) - row.date)
                if after and after.rating not in (row.rating, "NR"):
                    moves[row.rating, after.rating] += row.w
        for year in range(int(end)):
            before = [row for row in history if row.date <= year]
            if before and before[-1].rating in "AB":
                inside = [row.rating for row in history if year < row.date <= year + 1]
                ended = [rating for rating in inside if rating in ("D", "NR")]
                outcome = (ended or inside[-1:] or [before[-1].rating])[0]
                pairs[before[-1].rating, outcome, year] += before[-1].w
    return moves, years, pairs


def messy_panel(rng, size=120):
    return pd.DataFrame(
        {
            "id": rng.integers(0, 12, size),
            "date": rng.integers(0, 30, size) / 5,
            "rating": rng.choice(np.array(["A", "A", "B", "B", "D", "NR", None]), size),
            "w": rng.integers(1, 4, size),
        }
    )


@given(seeds)
def test_counts_agree_with_a_slow_loop(rng):
    panel = messy_panel(rng)
    moves, years, pairs = slow_counts(panel, 5.3)
    with thin_data():
        counts = count_transitions(
            panel, scale=ABD, end=5.3, by_period=True, sample_weight=panel["w"]
        )
    assert {key: n for key, n in counts.moves.stack().items() if n} == moves
    assert counts.years_at_risk[["A", "B"]].tolist() == pytest.approx([years["A"], years["B"]])
    assert counts.table.set_index(["from", "to", "period"])["weight"].to_dict() == pairs


@given(seeds)
def test_row_order_changes_nothing(rng):
    panel = messy_panel(rng)
    shuffled = panel.sample(frac=1, random_state=rng)
    with thin_data():
        for sampling in ("events", "snapshots"):
            pairs = make_transitions(panel, sampling=sampling)
            pd.testing.assert_frame_equal(pairs, make_transitions(shuffled, sampling=sampling))
            table = count_transitions(shuffled, sampling=sampling).table
            pd.testing.assert_frame_equal(table, count_transitions(pairs).table)


def test_counts_of_separate_issuers_add(panel):
    first = panel["id"] < "simulated-4"
    whole = count_transitions(panel, by_period=True)
    total = sum(count_transitions(part, by_period=True) for part in (panel[first], panel[~first]))
    pd.testing.assert_frame_equal(total.table, whole.table)
    pd.testing.assert_frame_equal(total.moves, whole.moves)
    pd.testing.assert_series_equal(total.years_at_risk, whole.years_at_risk)
    with pytest.raises(ValueError, match="same scale"):
        whole + count_transitions(panel, scale="notch")


@pytest.mark.parametrize(
    ("dates", "sampling", "length"),
    [
        (pd.to_datetime(["2019-12-31", "2020-12-31"]), "snapshots", 1),
        (pd.to_datetime(["2020-01-01", "2020-04-01"]), "snapshots", 0.25),
        (pd.to_datetime(["2022-12-30", "2023-12-29"]), "snapshots", 1),
        (
            pd.to_datetime(["2020-01-31 23:00", "2020-02-29 23:00"]).tz_localize("Asia/Tokyo"),
            "snapshots",
            1 / 12,
        ),
        (pd.period_range("2019Q1", periods=2, freq="Q"), "snapshots", 0.25),
        (["2020-01-10", "2020-03-20"], "events", 70 / 365.25),
    ],
)
def test_time_is_in_years(dates, sampling, length):
    counts = count_transitions(pd.DataFrame({"id": 1, "date": dates, "rating": "A"}))
    assert counts.sampling == sampling
    seen = counts.years_at_risk["A"] if sampling == "events" else counts.table["length"][0]
    assert seen == length


def test_monthly_snapshots_thin_to_year_ends_and_keep_their_defaults():
    months = pd.date_range("2019-12-31", periods=26, freq="ME")
    stays = pd.DataFrame({"id": 1, "date": months, "rating": ["A"] * 5 + ["B"] * 21})
    fails = pd.DataFrame({"id": 2, "date": months[:4], "rating": ["B", "B", "B", "D"]})
    panel = pd.concat([stays, fails])
    pairs = make_transitions(panel)
    assert list(pairs["rating"].astype(str) + pairs["next_rating"].astype(str)) == [
        "AB",
        "BB",
        "BD",
    ]
    assert list(pairs["next_date"].dt.strftime("%F")) == ["2020-12-31", "2021-12-31", "2020-12-31"]
    assert len(make_transitions(panel, freq="ME")) == 28
    assert len(make_transitions(panel, freq="YE-JUN")) == 1


def test_actions_dated_by_month_are_not_silently_snapshots(panel):
    actions = panel[panel["date"] < panel["date"].max()]
    actions = actions.assign(date=actions["date"].dt.to_period("M")).drop_duplicates(["id", "date"])
    with pytest.warns(DataWarning, match='pass sampling="events"'):
        count_transitions(actions)


def test_ratings_at_gives_only_the_rated():
    panel = histories("A@0 B@1.7", "A@0 D@1.1", "B@0 NR@0.5 A@2.5", "A@3.3")
    assert list(ratings_at(panel, 2)["rating"]) == ["B"]
    assert list(ratings_at(panel)["rating"]) == ["B", "A", "A"]
    snapshots = histories("A@0 B@1", "A@0")
    assert len(ratings_at(snapshots, sampling="snapshots")) == 1
    with pytest.warns(DataWarning, match="lacks 1 issuer"):
        assert len(ratings_at(snapshots)) == 2


def test_sovereign_counts(sovereigns, sovereign_pairs):
    counts = count_transitions(sovereigns)
    # Counted from the file in plain pandas, apart from skctm.
    assert (len(sovereigns), sovereigns["id"].nunique()) == (1900, 137)
    assert sovereigns["rating"].isna().sum() == 6
    assert sovereigns["date"].max() == pd.Timestamp("2022-05-13")
    assert (counts.moves.sum().sum(), counts.moves["D"].sum()) == (794, 37)
    assert counts.years_at_risk.sum() == pytest.approx(3204.08, abs=0.005)
    outcomes = sovereign_pairs["next_rating"]
    assert ((outcomes != "NR").sum(), (outcomes == "D").sum()) == (3103, 32)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop(columns="date"), "no column 'date'.*RatingEncoder"),
        (lambda p: p.to_numpy(), "must be a DataFrame"),
        (lambda p: p.iloc[:0], "no rows"),
        (lambda p: p.iloc[:1], "no transitions"),
        (lambda p: p.assign(id=["x", None]), "row 1: the id is missing"),
        (lambda p: p.assign(date=[0, np.nan]), "row 1: date is missing"),
        (lambda p: p.assign(date=[20191231, 20201231]), "read as years"),
        (lambda p: p.assign(date=["01/02/2020", "03/04/2020"]), "'01/02/2020'.*read_panel"),
        (lambda p: p.assign(next_date=1.0, next_rating="A"), "row 1: next_date is not after"),
    ],
)
def test_bad_panels(change, message):
    with pytest.raises(ValueError, match=message):
        GeneratorEstimator().fit(change(histories("A@0 B@1")))
