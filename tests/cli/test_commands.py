import subprocess
import sys
from io import StringIO

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from skctm import TDSTEstimator, TimeVaryingTDST, matrix, read_matrix
from skctm.cli import main
from skctm.cli._options import METHODS, MODELS
from skctm.io import load_model
from skctm.preprocessing import make_transitions, ratings_at
from tests.layouts import Layout
from tests.support import data_file


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def test_fit_without_a_file_says_what_it_fits():
    result = run("fit")
    assert result.exit_code == 0
    assert "bundled S&P 1981-2018" in result.stderr
    assert "Cumulative default" in result.stdout


def test_fit_the_sovereign_file():
    result = run("fit", data_file("sovereign_ratings.csv"), "--where", "Agency=S&P")
    assert result.exit_code == 0
    # The counts of plain pandas, and the default rates of a fit in plain scipy.
    for fact in ("1,900 rows", "794 moves", "0.0586", "33.00"):
        assert fact in result.stdout


def test_diagnose(drawn_counts, tmp_path):
    drawn_counts.to_csv(file := tmp_path / "counts.csv")
    result = run("diagnose", file)
    assert result.stdout.startswith("Not embeddable")
    assert result.stdout.splitlines()[-1].split()[0] == "l1"


def test_backtest(actions, tmp_path):
    actions.to_csv(file := tmp_path / "actions.csv", index=False)
    result = run("backtest", file, "--start", 2020, "--end", 2021)
    assert result.stdout.startswith("Backtest of 2020 to 2021")
    assert "time-varying" in result.stdout


@pytest.fixture
def files(tmp_path, panel, martin_matrix, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel.to_csv("panel.csv", index=False)
    martin_matrix.to_csv("matrix.csv")
    (tmp_path / "book.csv").write_text("name,rating\n=1+1,BBB+\n@x,B\n-7,CCC\n")
    return tmp_path


@pytest.mark.parametrize("model", MODELS)
def test_every_model_is_saved_and_scores_histories(model, files, panel):
    assert (
        run("fit", "panel.csv", "--model", model, "--horizon", 2, "--out", "m.json").exit_code == 0
    )
    result = run("predict", "m.json", "panel.csv")
    expected = load_model("m.json").predict_proba(ratings_at(panel))
    np.testing.assert_allclose(
        pd.read_csv(StringIO(result.stdout))[expected.columns], expected, atol=1e-12
    )


def test_a_matrix_is_told_from_a_panel_and_written_out(files, martin_matrix):
    for name in ("out.csv", "out.xlsx"):
        assert (
            "a matrix of probabilities"
            in run("fit", "matrix.csv", "--horizon", 0.5, "--out", name).stdout
        )
        expected = TDSTEstimator().fit_matrix(martin_matrix).transition_matrix(0.5)
        np.testing.assert_allclose(read_matrix(name, table=0), expected, atol=1e-9)


def test_ids_stay_text_in_a_spreadsheet(files):
    run("fit", "--out", "m.json")
    assert [line[:3] for line in run("predict", "m.json", "book.csv").stdout.split()[1:]] == [
        "'=1",
        "'@x",
        "'-7",
    ]
    run("predict", "m.json", "book.csv", "--out", "p.xlsx")
    cells = openpyxl.load_workbook("p.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        ("=1+1", "s"),
        ("@x", "s"),
        ("-7", "s"),
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "does not exist"),
        ("fit panel.csv --rating id --id rating", "unknown rating 'simulated-0'"),
        ("fit panel.csv --where id", "COLUMN=VALUE"),
        ("fit panel.csv --where id=nobody", "no row has 'nobody'"),
        ("fit panel.csv --scale letters", "must be one of"),
        ("fit panel.csv --end soon", "not a date"),
        ("fit panel.csv --out panel.csv", "overwrite the input"),
        ("fit panel.csv --out absent/m.json", "does not exist"),
        ("fit matrix.csv --model covariate", "needs histories"),
        ("fit matrix.csv --model shrunk", "--n-obs"),
        ("fit book.csv", "Name it with --date"),
        ("predict book.csv book.csv", "no saved model"),
        ("diagnose panel.csv", "panel.csv"),
    ],
)
def test_a_mistake_gives_one_message(command, message, files):
    result = run(*command.split())
    assert (result.exit_code, result.stdout, result.stderr.count("Error:")) == (2, "", 1)
    assert message in result.stderr


def test_large_parquet_is_counted_in_parts_with_the_same_result(files, panel, monkeypatch):
    monkeypatch.setattr("skctm.io._reading._panels._large.LARGE_PARQUET", 0)
    table = panel.rename(columns={"id": "Obligor", "date": "As of"})
    table = pd.concat([table.assign(Agency="S&P"), table[:50].assign(Agency="Fitch")])
    table.to_parquet("big[1].parquet", index=False)
    table.to_csv("big.csv", index=False)
    engine, plain = (
        run("fit", name, "--where", "agency=s&p") for name in ("big[1].parquet", "big.csv")
    )
    assert "in parts" in engine.stderr
    assert engine.stdout == plain.stdout != ""


def test_every_position_of_a_portfolio_is_scored_at_its_horizon(files):
    run("fit", "--out", "m.json")
    (files / "book.csv").write_text("Name,Rating,Exposure,Horizon\nx,A,25000,1\nx,BB,12000,5\n")
    table, model = (
        pd.read_csv(StringIO(run("predict", "m.json", "book.csv").stdout)),
        load_model("m.json"),
    )
    assert list(table["D"]) == pytest.approx(
        [model.transition_matrix(t).loc[own, "D"] for own, t in [("A", 1), ("BB", 5)]]
    )


def test_a_banks_reviews_with_prepayment(tmp_path):
    layout = Layout(leavers="prepaid")
    layout.simulate(6000)[0].to_csv(file := tmp_path / "loans.csv", index=False)
    assert "--exit 'Prepaid'" in run("fit", file, "--scale", "letter").stderr
    flags = ["--scale", "letter", "--exit", "Prepaid", "--sampling", "reviews", "--cures"]
    result = run("fit", file, *flags, "--end", "last", "--out", tmp_path / "model.json")
    assert "as reviews" in result.stdout
    model = load_model(tmp_path / "model.json")
    assert (model.scale_.exits, model.scale_.cures, model.end) == (("Prepaid",), True, "last")
    found = model.default_curve(1).loc[["B", "CCC"], 1]
    np.testing.assert_allclose(found, layout.true_default_rates(), rtol=0.15)


def test_help_loads_nothing_heavy():
    script = "import sys, skctm.cli; print({'numpy', 'pandas', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert set(METHODS) == {"mle", *matrix.METHODS}


def test_a_table_for_each_year(files, panel):
    pairs = make_transitions(panel)
    by = [pairs["next_date"].dt.year.rename("Year"), pairs["rating"]]
    pd.crosstab(by, pairs["next_rating"]).to_csv("years.csv")
    for name, model in (("tdst", TDSTEstimator()), ("time-varying", TimeVaryingTDST())):
        assert run("fit", "years.csv", "--model", name, "--out", "m.json").exit_code == 0
        expected = model.fit(pairs).default_curve(1)
        np.testing.assert_allclose(load_model("m.json").default_curve(1), expected, rtol=0.02)


def test_weights_and_undated_moves(files):
    (files / "moves.csv").write_text("from,to,w\nA,A,7.5\nA,D,2.5\n")
    flags = ["--weight", "w", "--period", 0.5, "--scale", "A,D", "--model", "generator"]
    assert run("fit", "moves.csv", *flags, "--out", "m.json").exit_code == 0
    assert load_model("m.json").default_curve(0.5).iloc[0, 0] == pytest.approx(0.25)


def test_a_hint_can_be_pasted(files):
    (files / "a.csv").write_text("id,date,rating,Art\n1,2010,A,L\n1,2011,A-1,K\n1,2012,BB,L\n")
    assert '--where "Art=L"' in run("fit", "a.csv").stderr


def test_loans_that_stop_can_be_given_an_exit(tmp_path):
    tape = Layout("quarterly", "rounded", "silent", 0.2, 3).simulate(600)[0]
    tape.to_csv(file := tmp_path / "tape.csv", index=False)
    command = ["fit", str(file), "--scale", "letter"]
    assert "--vanished Prepaid" in CliRunner().invoke(main, command).stderr
    assert "end in Prepaid" in CliRunner().invoke(main, [*command, "--vanished", "Prepaid"]).stdout


def test_weights_that_look_like_codes_are_refused_by_name(files):
    (files / "coded.csv").write_text("id,date,rating,w\n1,2019-12-31,A,007\n1,2020-12-31,BB,010\n")
    result = CliRunner().invoke(main, ["fit", "coded.csv", "--weight", "w"])
    assert "'w' holds codes" in result.stderr


def test_a_period_that_cannot_apply_is_not_passed_over_in_silence(files):
    rows = "A,A,2\nA,B,2\nB,B,2\nB,D,2\n"
    (files / "moves.csv").write_text("rating,next_rating,horizon\n" + rows)
    options = ["--model", "generator", "--rating", "rating", "--period", "3"]
    assert (
        "--period was not used" in CliRunner().invoke(main, ["fit", "moves.csv", *options]).stderr
    )
