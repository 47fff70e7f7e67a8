"""The report on each row's own probabilities: true models pass, and faults are named."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from skctm import CohortEstimator, RatingScale, TDSTEstimator, TimeVaryingTDST
from skctm.cli import main
from skctm.io import read_matrices
from skctm.model_selection import backtest
from skctm.preprocessing import make_transitions
from skctm.validation import validate
from tests import books
from tests.support import data_file
from tests.validation.test_report import checked_page

FITTED_LOANS = 40_000


def doubts(report):
    findings = report.findings[report.findings["level"].isin(["serious", "doubt"])]
    return findings.groupby("part")["finding"].agg(" ".join).to_dict()


def test_a_true_regression_passes_and_its_page_follows_the_loans():
    model, book = books.scored_model(n_loans=FITTED_LOANS), books.scored_book(0)
    report = validate(model, book, by="product", weight="exposure")
    assert doubts(report) == {}
    assert set(report.findings["segment"]) == {"", "car", "card", "home"}
    page = checked_page(report).text
    assert all(words in page for words in ["By date", "By age", "By vintage", "By exposure"])
    assert report.tables["Segments"]["defaults"].sum() == (book["rating"] == "Default").sum()

    pairs = make_transitions(book, scale=books.LOANS)
    by_exposure = report.tables["By exposure"].loc[("Default", "overall")]
    assert by_exposure["observed"] == pytest.approx(
        pairs["exposure"] @ (pairs["next_rating"] == "Default")
    )
    assert by_exposure["expected"] == pytest.approx(
        pairs["exposure"] @ model.predict_proba(pairs)["Default"]
    )
    lifetime = report.tables["Lifetime default rates"].loc["Good", "model"]
    members = pairs[pairs["rating"] == "Good"]
    assert lifetime[1] == pytest.approx(model.predict_proba(members)["Default"].mean())


@pytest.mark.parametrize(
    ("options", "part", "words"),
    [
        ({"score": -1}, "Discrimination", "less well than it implies"),
        ({"score": 0.4}, "Calibration", "in band"),
        ({"ages": False}, "Ageing", "'age' changes by 4 a year"),
    ],
)
def test_a_wrong_regression_is_doubted_by_name(options, part, words):
    model = books.scored_model(n_loans=FITTED_LOANS, **options)
    assert words in doubts(validate(model, books.scored_book(0, 10_000)))[part]


def test_a_fault_in_one_segment_or_in_the_large_loans_is_found():
    rng, n = np.random.default_rng(0), 20_000
    model = CohortEstimator(scale=["A", "D"]).fit_matrix([[0.98, 0.02]])
    is_large = np.arange(n) < n / 10
    has_defaulted = rng.random(n) < np.where(is_large, 0.05, 0.05 / 3)
    pairs = pd.DataFrame({"rating": "A", "next_rating": np.where(has_defaulted, "D", "A")})
    pairs = pairs.assign(size=np.where(is_large, "large", "small"), ead=np.where(is_large, 50, 1))
    assert doubts(validate(model, pairs)) == {}
    dropping = make_column_transformer(("passthrough", ["rating", "next_rating"]))
    pipeline = make_pipeline(dropping.set_output(transform="pandas").fit(pairs), model)
    found = doubts(validate(pipeline, pairs, by="size", weight="ead"))
    assert "size large: Default probabilities are too low" in found["Default rates"]
    assert "too low by exposure overall" in found["By exposure"]
    with pytest.raises(ValueError, match="no column 'kind'"):
        validate(model, pairs, by="kind")


@pytest.mark.parametrize("freq", ["YE", "ME"])
def test_a_true_roll_matrix_passes_and_halved_prepayment_does_not(freq):
    book = books.arrears_book(1)
    report = validate(books.arrears_model(), book, freq=freq)
    assert doubts(report) == {}
    assert "not judged" in report.findings.query("part == 'Stability'")["finding"].item()
    assert (
        "Prepaid are too low"
        in doubts(validate(books.arrears_model(0.5), book, freq=freq))["Exits"]
    )
    if freq == "ME":
        assert np.isnan(report.tables["Default rates"].loc["Current", "Jeffreys p"])
        assert report.findings["finding"].str.contains("Current, 30, 60 a default prob").any()


def test_with_cures_all_who_defaulted_count():
    scale = RatingScale(["Current", "Late"], default="Default", cures=True)
    rolls = np.array([[0.97, 0.03, 0], [0.4, 0.4, 0.2], [0.3, 0, 0.7]])
    rng, states = np.random.default_rng(0), [np.zeros(3000, int)]
    for _ in range(12):
        states.append((rolls.cumsum(axis=1)[states[-1], :2] < rng.random((3000, 1))).sum(axis=1))
    months = pd.date_range("2020-12-31", periods=13, freq="ME")
    tape = pd.MultiIndex.from_product([months, range(3000)], names=["date", "id"]).to_frame(False)
    tape["rating"] = np.array(scale.states)[np.ravel(states)]
    model = CohortEstimator(scale=scale).fit_matrix(rolls, horizon=1 / 12)

    overall = validate(model, tape).tables["Default rates"].loc["overall"]
    assert overall["defaults"] == (np.array(states) == 2).any(axis=0).sum()
    absorbing = np.vstack([rolls[:2], [0, 0, 1]])
    assert overall["predicted rate"] == pytest.approx(np.linalg.matrix_power(absorbing, 12)[0, 2])
    ends_only = validate(model, tape[tape["date"].isin(months[[0, -1]])])
    assert "only where each pair ends" in ends_only.data["Cures"]


def test_yearly_tables_are_the_pairs_that_they_count(pairs):
    years = pairs.groupby(pairs["next_date"].dt.year)
    tables = {
        year: pd.crosstab(own["rating"], own["next_rating"], dropna=False) for year, own in years
    }
    model = TimeVaryingTDST().fit(pairs[pairs["next_date"] <= "2008-12-31"])
    ours, theirs = (validate(model, X, start=2009) for X in (tables, pairs))
    pd.testing.assert_frame_equal(ours.tables["Default rates"], theirs.tables["Default rates"])
    assert ours.overlap == 0
    ours, theirs = (backtest({"m": TDSTEstimator()}, X, start=2010) for X in (tables, pairs))
    np.testing.assert_allclose(ours.scores, theirs.scores, rtol=1e-6)
    with pytest.raises(ValueError, match="must count issuers"):
        validate(model, {2012: model.transition_matrix()})


def test_fitchs_yearly_counts():
    file = data_file("fitch_yearly_counts_2013_2024.csv")
    result = backtest({"tdst": TDSTEstimator()}, read_matrices(file), start=2019)
    assert result.summary().loc["tdst", "log_loss"] == pytest.approx(0.3604, abs=1e-4)
    stacked = backtest({"tdst": TDSTEstimator()}, pd.read_csv(file), start=2019)
    pd.testing.assert_frame_equal(stacked.scores, result.scores)
    for command in (["validate"], ["backtest", "--model", "tdst"]):
        assert CliRunner().invoke(main, [*command, str(file)]).exit_code == 0
