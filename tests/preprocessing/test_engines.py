"""Every engine must give the counts that pandas gives."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skctm import CovariateTDST, RatingScale, TDSTEstimator, TimeVaryingTDST
from skctm.exceptions import DataWarning
from skctm.preprocessing import count_transitions, make_transitions, observations_of, ratings_at
from tests.layouts import Layout
from tests.support import thin_data

SYMBOLS = ["A", "A", "A-", "bbb", "BBB", "BB+ *-", "CCC", "SD", "NR", "N/A", None]


@pytest.fixture(
    params=[
        "polars",
        "lazy polars",
        "pyarrow",
        "duckdb",
        pytest.param("spark", marks=pytest.mark.spark),
    ]
)
def load(request, tmp_path):
    def through_parquet(table):
        file = str(tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        table.to_parquet(file, coerce_timestamps="us")  # Spark 3.5 reads no nanoseconds
        if request.param == "spark":
            return request.getfixturevalue("spark").read.parquet(file)
        return {
            "polars": pl.read_parquet,
            "lazy polars": pl.scan_parquet,
            "pyarrow": lambda _: pa.table(table),
            "duckdb": duckdb.read_parquet,
        }[request.param](file)

    return through_parquet


def messy(kind, seed=0):
    """Shuffled rows with ties, withdrawals, missing ratings, re-rating and two agencies."""
    rng = np.random.default_rng(seed)
    dates = {
        "events": pd.Timestamp("2015-12-20")
        + pd.to_timedelta(7 * rng.integers(250, size=1500), "D"),
        "years": rng.integers(200, size=1500) / 40,
        "irregular": rng.choice(pd.date_range("2016", periods=40, freq="ME"), 1500),
    }
    panel = pd.DataFrame({"id": rng.integers(60, size=1500), "date": dates.get(kind, 0)})
    if kind in ("quarter ends", "quarter starts"):
        grid = pd.date_range("2016", periods=15, freq="QE" if kind == "quarter ends" else "QS")
        panel = pd.MultiIndex.from_product([range(90), grid], names=["id", "date"]).to_frame(
            index=False
        )
        panel = pd.concat([panel, panel.sample(100, random_state=seed)]).sample(
            frac=1, random_state=seed
        )
        return panel.assign(rating=rng.choice(SYMBOLS[:-2] * 12 + SYMBOLS, len(panel))).reset_index(
            drop=True
        )
    return panel.assign(
        id=panel["id"].astype(str),
        rating=rng.choice(SYMBOLS, 1500),
        agency=rng.choice(["x", None], 1500),
    )


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.table, expected.table)
    assert (found.sampling, observations_of(found).span, observations_of(found).report) == (
        expected.sampling,
        observations_of(expected).span,
        observations_of(expected).report,
    )
    ours, theirs = observations_of(found).blocks, observations_of(expected).blocks
    assert ours.keys() == theirs.keys()
    for name, block in ours.items():
        for field, same in zip(block, theirs[name], strict=True):
            np.testing.assert_allclose(field, same, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("events", {}),
        ("events", {"freq": "QE-NOV", "by_period": True, "end": "2019-05-17"}),
        ("events", {"sampling": "snapshots"}),
        ("years", {"by_period": True}),
        ("irregular", {"freq": "YE"}),
        ("quarter ends", {"freq": "YE", "by_period": True}),
        ("quarter starts", {"freq": "YE", "scale": "letter"}),
    ],
)
def test_identical_counts(load, kind, options):
    panel = messy(kind)
    with thin_data():
        assert_same(count_transitions(load(panel), **options), count_transitions(panel, **options))


def test_years_before_zero(load):
    panel = pd.DataFrame({"id": 1, "date": [-3.3, -1.6, 1.2], "rating": ["A", "BBB", "D"]})
    with thin_data():
        assert_same(count_transitions(load(panel), end=3), count_transitions(panel, end=3))


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        (Layout("any day", leavers="silent", stray="late row"), {"by_period": True}),
        (Layout(leavers="prepaid", stray="ragged end"), {"freq": "2YE"}),
        (Layout("irregular"), {"end": "last"}),
        (Layout("events", stray="2099"), {"end": "last", "freq": "6ME"}),
    ],
)
def test_identical_counts_of_a_banks_data(load, layout, options):
    panel, scale = layout.simulate(500)[0], RatingScale("letter", exits=["Prepaid"], cures=True)
    spells = panel.assign(end_date=(panel["date"] + pd.Timedelta(days=300)).where(panel["id"] < 99))
    for X in (panel, spells):
        with thin_data():
            found, expected = (count_transitions(T, scale=scale, **options) for T in (load(X), X))
        assert_same(found, expected)


def test_pairs_and_fits(load, actions, action_pairs):
    options = {"covariates": ["outlook"], "by_period": True}
    pairs = action_pairs.astype({"rating": str, "next_rating": str})
    assert_same(count_transitions(load(pairs), **options), count_transitions(pairs, **options))
    assert_same(count_transitions(load(pairs)), count_transitions(pairs))
    found, expected = (TimeVaryingTDST().fit(X) for X in (load(actions), actions))
    pd.testing.assert_frame_equal(found.factors_, expected.factors_)


def test_text_dates_numbered_grades_and_bad_rows(load):
    panel = pd.DataFrame(
        {"id": 1, "date": ["2019-01-05", "2020-03-01", "2020-03-01"], "rating": [1, 2, 9]}
    )
    scale = RatingScale([1, 2], default=9)
    with pytest.warns(DataWarning, match="1 date with different ratings.*1 on 2020-03-01"):
        assert count_transitions(load(panel), scale=scale).moves.loc[1, 9] == 1
    with pytest.raises(ValueError, match=r"unknown rating 9 \(1 row\)"):
        count_transitions(load(panel), scale=RatingScale([1, 2]))
    with pytest.raises(ValueError, match="id is missing in 1 row"):
        count_transitions(load(panel.assign(id=["x", None, "x"])), scale=scale)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_eager_tables_make_pairs_and_predictions(convert, actions, action_pairs):
    table = convert(actions.assign(date=actions["date"].dt.date))
    pd.testing.assert_frame_equal(make_transitions(table), action_pairs)
    model, today = CovariateTDST(covariates=["last_move"]).fit(table), ratings_at(actions)
    np.testing.assert_array_equal(model.predict_proba(convert(today)), model.predict_proba(today))
    with pytest.raises(ValueError, match="lazy table"):
        TDSTEstimator().fit(table).predict_proba(pl.from_pandas(today).lazy())


def test_duckdb_says_what_it_cannot_know_of_a_date(tmp_path):
    months = pd.period_range("2018-12", periods=2, freq="M")
    for dates, note in [
        (months, "pandas periods"),
        (months.to_timestamp().tz_localize("UTC"), "time zone"),
    ]:
        pd.DataFrame({"id": 1, "date": dates, "rating": "A"}).to_parquet(tmp_path / "panel.parquet")
        with pytest.warns(DataWarning, match=note):
            count_transitions(duckdb.read_parquet(str(tmp_path / "panel.parquet")))
