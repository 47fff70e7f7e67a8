import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from skctm import TimeVaryingTDST, TransitionRegression
from skctm.cli import main
from skctm.exceptions import DataWarning
from skctm.io import save_model
from skctm.risk import expected_credit_loss, explain_change, irb_capital, loss_distribution, project
from tests import mortgages

LOANS = pd.DataFrame(
    {
        "id": ["a", "b"],
        "rating": ["BB", "B"],
        "exposure": [1000.5, 20],
        "lgd": 0.45,
        "maturity": [2.5, 4],
    }
)
QUARTERS = pd.DataFrame({"Date": [f"2012 Q{k}" for k in (1, 2, 3, 4)], "growth": [-8.5, -6, -4, 0]})


@pytest.fixture
def model(panel, macro, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = TimeVaryingTDST(exog=macro[["growth"]], exog_lag=0).fit(panel)
    save_model(model, "model.json")
    LOANS.rename(columns=str.upper).to_csv("loans.csv", index=False, sep=";", decimal=",")
    return model


def run(*arguments):
    return CliRunner().invoke(main, ["loss", "model.json", "loans.csv", *arguments])


@pytest.mark.parametrize("file", ["fed.csv", "a:b.csv", "fed.xlsx"])
def test_the_command_gives_the_functions_numbers(model, file):
    if file.endswith("xlsx"):
        QUARTERS.assign(Date=pd.date_range("2012", periods=4, freq="QE")).to_excel(
            file, index=False, startrow=2
        )
    else:
        QUARTERS.to_csv(file, index=False, sep=";", decimal=",")
    options = "--scenario", "base=:0.8", "--scenario", f"severe={file}:0.2", "--plot", "loss.png"
    result = run(*options, "--out", "loss.xlsx")
    assert result.exit_code == 0, result.stderr
    scenarios = {"base": None, "severe": QUARTERS}
    with pytest.warns(DataWarning, match="annualised growth"):
        expected = expected_credit_loss(model, LOANS, scenarios=scenarios, weights=[0.8, 0.2])
    assert "annualised growth" in result.stderr
    sheets = pd.read_excel("loss.xlsx", sheet_name=None, engine="openpyxl")
    np.testing.assert_allclose(sheets["loans"]["ecl"], expected.loans["ecl"])
    np.testing.assert_allclose(sheets["scenarios"]["ecl"], expected.by_scenario)
    assert f"{expected.total:,.2f}" in result.stdout


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (["base=:0.8"], "sum to 0.8"),
        (["a=:0.5", "b="], "a weight"),
        (["a=none.csv:1"], "no file 'none.csv'"),
        (["a=loans.csv"], "no column has the name of a series"),
        (["loans.csv"], "NAME=FILE:WEIGHT"),
    ],
)
def test_mistakes(scenarios, message):
    result = run(*(f"--scenario={own}" for own in scenarios))
    assert result.exit_code == 2
    assert message in result.stderr


def test_grouped_amounts_and_a_borrowers_loans(model, tmp_path):
    rows = [f"a;2011-12-31;{rating};250.000;0,45;2,5" for rating in ("BB", "B", "B")]
    (tmp_path / "loans.csv").write_text("\n".join(["id;date;rating;exposure;lgd;maturity", *rows]))
    loans = pd.DataFrame(
        {"rating": ["BB", "B", "B"], "exposure": 250_000, "lgd": 0.45, "maturity": 2.5}
    )
    assert f"{expected_credit_loss(model, loans).total:,.2f} on 3 loans" in run().stdout


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("cell", "code", "said"),
    [("#N/A", 2, "line 3: 'growth' holds '#N/A'"), ("", 0, "1 empty cell (first: line 3)")],
)
def test_a_gap_in_a_scenario_is_not_silent(cell, code, said, tmp_path):
    (tmp_path / "bad.csv").write_text(f"year,growth\n2012,-4\n2013,{cell}\n2014,1\n")
    result = run("--scenario", "bad=bad.csv")
    assert result.exit_code == code
    assert said in " ".join(result.stderr.split())


def test_a_bad_loan_is_named_by_its_line(model):
    LOANS.assign(lgd=[0.45, 45]).to_csv("loans.csv", index=False)
    assert "line 3: lgd is 45" in run().stderr


def test_a_regression_from_a_tape_to_its_loss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tape = mortgages.tape(600, mortgages.MACRO)
    tape.to_csv("tape.csv", index=False)
    quarters = mortgages.MACRO.resample("QE").mean().to_period().assign(unused=1.0)
    quarters.to_csv("macro.csv", index_label="Quarter")
    book = mortgages.book_at_end(tape)
    book.to_csv("loans.csv")
    scenario = mortgages.scenarios(mortgages.MACRO)["severe"]
    scenario.to_csv("severe.csv", index_label="date")

    fit = "fit tape.csv --scale Current,30,60,Prepaid,Default --end last --out model.json"
    options = "--spline age --covariate ltv --clock age=12 --exog macro.csv --series unemployment"
    result = CliRunner().invoke(main, f"{fit} --model regression {options}".split())
    assert (result.exit_code, result.stderr) == (0, "Wrote model.json\n")
    result = run("--freq", "ME", "--scenario", "severe=severe.csv")
    model = TransitionRegression(
        ["ltv", "age"], splines=["age"], exog=quarters[["unemployment"]], scale=mortgages.SCALE
    )
    expected = expected_credit_loss(
        model.set_params(end="last").fit(tape), book, scenarios=[scenario], freq="ME"
    )
    assert f"{expected.total:,.2f}" in result.stdout

    for options, message in [
        ("--spline age", "need --model regression"),
        ("--exog macro.csv", "--exog needs --model regression, time-varying"),
        ("--model regression --exog-lag 1", "need --exog"),
        ("--model regression --clock age", "--clock needs COLUMN=SPEED"),
        ("--model regression --exog macro.csv --series unused --series gdp", "and the series"),
    ]:
        result = CliRunner().invoke(main, f"{fit} {options}".split())
        assert result.exit_code == 2
        assert message in result.stderr


def test_a_quarter_is_explained_and_projected_from_files(model):
    earlier = LOANS.assign(id=["=b", "gone"], maturity=[4.25, 1], bad=0.6)
    now = LOANS.assign(id=["a", "=b"], bad=0.7)
    earlier.to_csv("earlier.csv", index=False)
    now.to_csv("loans.csv", index=False)
    options = "--before", "earlier.csv", "--reversion", "1", "1", "--lgd", "base=bad"
    result = run(*options, "--out", "quarter.xlsx", "--plot", "change.png")
    assert result.exit_code == 0, result.stderr
    results = [
        expected_credit_loss(model, book.set_index("id"), reversion=(1, 1), lgd={"base": "bad"})
        for book in (earlier, now)
    ]
    sheets = pd.read_excel("quarter.xlsx", sheet_name=None, engine="openpyxl")
    np.testing.assert_allclose(
        sheets["change"].iloc[:, 1:], explain_change(*results, by_stage=True)
    )
    assert sheets["loans"]["id"].tolist() == ["a", "=b"]

    command = ["project", "model.json", "loans.csv", "--years", "2", "--renew", "--plot", "p.svg"]
    result = CliRunner().invoke(main, [*command, "--out", "course.xlsx"])
    assert result.exit_code == 0, result.stderr
    written = pd.read_excel("course.xlsx", index_col=0, engine="openpyxl")
    np.testing.assert_allclose(written, project(model, now, years=2, renew=True).to_frame())

    earlier.drop(columns="id").to_csv("earlier.csv", index=False)
    assert "no ids by which to match" in run("--before", "earlier.csv").stderr


def test_capital_and_risk_from_files(model):
    loans = LOANS.assign(id=["007", "=b"], pd=[0.01, 0.05], sector=[10, 20], sales=[9, None])
    loans.to_csv("loans.csv", index=False, sep=";", decimal=",")
    result = CliRunner().invoke(main, ["capital", "loans.csv", "--out", "capital.csv"])
    assert result.exit_code == 0, result.stderr
    written = pd.read_csv("capital.csv")
    np.testing.assert_allclose(written["rwa"], irb_capital(loans)["rwa"])
    assert written["id"].tolist() == ["007", "'=b"]
    result = CliRunner().invoke(main, ["capital", "loans.csv", "--model", "model.json"])
    assert "long-run average" in result.stderr

    between = pd.DataFrame([[1, 0.4], [0.4, 1]], [20, 10], [20, 10])
    between.to_csv("sectors.csv")
    options = "--correlation 0.2 --sector sector --sector-correlation sectors.csv --plot tail.png"
    command = ["risk", "model.json", "loans.csv", *options.split(), "--out", "risk.csv"]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 0, result.stderr
    links = {"correlation": 0.2, "sector": "sector", "sector_correlation": between}
    expected = loss_distribution(model, loans, level=0.999, **links).contributions
    np.testing.assert_allclose(pd.read_csv("risk.csv")["contribution"], expected)
