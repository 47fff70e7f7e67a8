import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.linalg import expm
from sklearn.pipeline import make_pipeline

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.cli import main
from skctm.inference import confidence_intervals, homogeneity_test
from skctm.io import save_model
from skctm.model_selection import backtest
from skctm.plotting import plot_backtest, plot_calibration, plot_default_curves
from skctm.preprocessing import RatingEncoder, count_transitions
from skctm.risk import expected_credit_loss, loss_distribution
from skctm.validation import jeffreys_test, validate
from tests.cycles import BASE, STATES, cycle_panel
from tests.simulation import paths
from tests.support import data_file, histories, thin_data

TRUTH = GeneratorEstimator().fit_matrix(pd.DataFrame(expm(BASE).clip(0), STATES, STATES))


class Page(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += f" {text}"


def checked_page(report):
    page = Page(report.to_html())
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "iframe"}
    assert not re.search(r"\bnan\b", page.text, re.IGNORECASE)
    return page


def levels(report):
    return report.findings.groupby("part")["level"].first()


def test_a_true_model_is_seldom_faulted():
    found = []
    for seed in range(20):
        X = cycle_panel(np.random.default_rng(seed), 1500, np.zeros((6, 2)))
        found.append(levels(validate(TRUTH, X, end=6)))
    alarms = pd.DataFrame(found).isin(["serious", "doubt"]).mean()
    assert alarms.max() <= 0.2
    assert alarms.mean() < 0.06


def test_understated_default_rates_come_first():
    rates = BASE.copy()
    rates[:7, 7] *= 2
    rows = paths(np.random.default_rng(0), rates, np.arange(7000) % 7, 0.0, 3.0)
    X = pd.DataFrame({"id": rows["id"], "date": rows["t"], "rating": STATES[rows["state"]]})
    report = validate(TRUTH, X, end=3)
    level, part, text = report.findings.iloc[0]
    assert (level, part) == ("serious", "Default rates")
    assert text.startswith("Default probabilities are too low overall")
    assert levels(report)["Lifetime curves"] == "doubt"
    page = checked_page(report).text
    assert page.index("too low overall") < page.index("Lifetime")
    assert "outside the band" in plot_calibration(report).get_legend_handles_labels()[1]


def test_the_numbers_by_hand():
    outcomes = ["A"] * 60 + ["B"] * 20 + ["NR"] * 15 + ["D"] * 5
    model = CohortEstimator(scale=RatingScale(["A", "B"])).fit_matrix(
        [[0.8, 0.18, 0.02], [0, 0.9, 0.1]]
    )
    report = validate(model, pd.DataFrame({"rating": "A", "next_rating": outcomes}))
    row = report.tables["Default rates"].loc["A"]
    assert list(row[:6]) == pytest.approx([100, 5, 2, 0.05, 0.02, jeffreys_test(100, 5, 0.02)])
    assert report.tables["Moves"].loc["A", ("downgrades", "expected")] == pytest.approx(85 * 0.18)
    assert report.overlap is None
    assert {"Lifetime curves", "Markov test", "Homogeneity test", "Intervals"} == set(
        report.skipped
    )
    assert "No issuer started in B" in checked_page(report).text
    counted = pd.DataFrame({"rating": "A", "next_rating": ["A", "B", "NR", "D"]})
    weighted = validate(model, counted, sample_weight=[60, 20, 15, 5])
    pd.testing.assert_frame_equal(weighted.tables["Default rates"], report.tables["Default rates"])


@pytest.mark.parametrize(
    "model",
    [
        CohortEstimator(),
        CovariateTDST(covariates=["last_move"]),
        TimeVaryingTDST(),
        OneFactorEstimator(),
        make_pipeline(RatingEncoder(), TDSTEstimator()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_any_model_and_its_overlap(model, panel, pairs):
    model.fit(pairs[pairs["next_date"] <= "2007-12-31"])
    report = validate(model, panel)
    assert report.overlap == pytest.approx((pairs["next_date"] <= "2007-12-31").mean())
    assert set(report.skipped) <= {"Intervals"}
    later = validate(model, panel, start=2008)
    assert later.overlap == 0
    assert later.tables["Counts"].sum().sum() == (pairs["next_date"] > "2007-12-31").sum()
    checked_page(later)


def test_counts_can_be_validated(panel):
    model = TDSTEstimator().fit(panel)
    ours, theirs = (validate(model, X) for X in (count_transitions(panel, by_period=True), panel))
    pd.testing.assert_frame_equal(ours.tables["Default rates"], theirs.tables["Default rates"])


def test_no_defaults_and_one_period_are_said():
    report = validate(TRUTH, histories("A@0 A@1", "A@0 BBB@1", "B@0 B@1"))
    text = checked_page(report).text
    for words in (
        "There were no defaults",
        "needs two periods",
        "need 2 defaults",
        "No issuer started in AAA",
    ):
        assert words in text
    with pytest.raises(ValueError, match="No rated issuer"):
        validate(TRUTH, histories("A@0 A@1"), start=5)


def test_labels_and_file_names_stay_text(panel, tmp_path):
    hostile = {"AAA": "<script>alert(1)</script>", "AA": "=1+$x^{$", "A": "優"}
    X = panel.assign(rating=panel["rating"].astype(str).replace(hostile))
    X.attrs.clear()
    scale = RatingScale([hostile.get(own, own) for own in STATES[:7]])
    save_model(model := TDSTEstimator(scale=scale).fit(X), tmp_path / "model.json")
    X.to_csv(file := tmp_path / "<b>data&.csv", index=False)
    page, book = tmp_path / "report.html", tmp_path / "report.xlsx"
    arguments = ["validate", tmp_path / "model.json", file, "--out", page, "--out", book]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.stderr
    parsed = Page(page.read_text("utf-8"))
    assert not parsed.tags & {"script", "b"}
    assert all(text in parsed.text for text in [*hostile.values(), file.name])
    sheet = pd.read_excel(book, "Default rates", engine="openpyxl")
    assert list(sheet["rating"][:3]) == list(hostile.values())
    np.testing.assert_allclose(
        sheet["expected"], validate(model, X).tables["Default rates"]["expected"]
    )
    assert "script" not in Page(model.summary()._repr_html_()).tags


def test_without_a_model_the_last_year_is_held_out(panel, tmp_path):
    panel.to_csv(file := tmp_path / "ratings.csv", index=False)
    result = CliRunner().invoke(main, ["validate", str(file), "--out", str(tmp_path / "a.xlsx")])
    assert result.exit_code == 0, result.stderr
    expected = validate(TDSTEstimator(end="2010-12-31").fit(panel), panel, start=2011)
    found = pd.read_excel(tmp_path / "a.xlsx", "Default rates", engine="openpyxl")
    np.testing.assert_allclose(
        found["expected"], expected.tables["Default rates"]["expected"], rtol=1e-6
    )
    assert "No tested pair lies in the time of the fit" in result.stdout


def test_the_sovereigns(tmp_path):
    arguments = [
        data_file("sovereign_ratings.csv"),
        "--where",
        "Agency=S&P",
        "--out",
        tmp_path / "a.html",
    ]
    result = CliRunner().invoke(main, ["validate", *map(str, arguments)])
    assert result.exit_code == 0, result.stderr
    assert "The last move says something" in (tmp_path / "a.html").read_text("utf-8")


def test_results_are_tables_in_a_notebook(panel):
    model = TimeVaryingTDST().fit(panel)
    loans = pd.DataFrame({"rating": ["B"], "exposure": 1, "lgd": 1, "maturity": 1})
    for result, words in [
        (model.summary(), "Momentum"),
        (model.forecast(2), "down_upper"),
        (confidence_intervals(model.estimator_), "95% intervals"),
        (homogeneity_test(panel, n_simulations=9), "all periods are alike"),
        (backtest({"m": TDSTEstimator()}, panel, start=2011), "log_loss"),
        (expected_credit_loss(model, loans), "By stage"),
        (loss_distribution(model, loans, correlation=0.1), "expected_shortfall"),
        (validate(model, panel), "Jeffreys p"),
    ]:
        page = Page(result._repr_html_())
        assert "table" in page.tags
        assert words in page.text


def test_the_backtests_band_holds_the_expected_defaults(panel):
    result = backtest({"m": TDSTEstimator()}, panel, start=2010)
    ax = plot_backtest(result, "defaults")
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    expected = result.defaults["predicted"].groupby("period").sum()
    assert heights.max() == pytest.approx(expected.max() + 2 * expected.max() ** 0.5, abs=1.5)


def test_default_curves_keep_both_ends():
    scale = RatingScale(range(1, 19))
    with thin_data():
        model = TDSTEstimator.from_params([0.1] * 17, [0.2] * 18, None, None, scale)
    labels = [text.get_text() for text in plot_default_curves(model).get_legend().get_texts()]
    assert {"1", "18"} <= set(labels)


def test_a_bug_is_not_reported_as_a_skipped_test(panel):
    class Broken(TDSTEstimator):
        def default_curve(self, times):
            return np.zeros(2) + np.zeros(3)

    with pytest.raises(ValueError, match="could not be broadcast"):
        validate(Broken().fit(panel), panel)
