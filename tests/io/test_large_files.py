"""A file that is counted in parts, from disk, gives just what it gives when read whole."""

import re
import tempfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from skctm.cli import main
from tests.io.test_loan_tapes import LOANS, as_text, tape
from tests.layouts import Layout


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    """Fit a file whole and in parts, and give what the command printed each time."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def fit(file, *options):
        arguments = ["fit", str(file), *options]
        whole = CliRunner().invoke(main, arguments, catch_exceptions=False)
        with monkeypatch.context() as patch:
            patch.setattr("skctm.io._reading._panels._large.LARGE_TEXT", 0)
            patch.setattr("skctm.io._reading._panels._large.LARGE_PARQUET", 0)
            patch.setattr("skctm.io._reading._panels._large.ROWS_AT_ONCE", 600)
            patch.setattr("skctm.io._reading._files._encoding.BLOCK", 2**13)
            patch.setattr("skctm.preprocessing._histories._spool.BUCKET_ROWS", 400)
            parts = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert "counted in parts" in parts.stderr or parts.exit_code
        assert not list(scratch.iterdir())
        return whole, parts

    return fit


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        (Layout("events"), ["--model", "generator"]),
        (Layout("events"), ["--model", "cohort", "--end", "2003-06-30"]),
        (Layout("any day"), ["--model", "tdst"]),
        (Layout("quarterly", "rounded"), ["--model", "cohort", "--end", "last"]),
        (
            Layout("quarterly", "rounded", "silent", 0.2),
            ["--scale", "letter", "--vanished", "Gone"],
        ),
        (Layout(years=8), ["--model", "time-varying", "--scale", "letter", "--cures"]),
    ],
)
@pytest.mark.parametrize("form", ["sorted numbers", "shuffled text"])
def test_every_layout_is_counted_alike(both_ways, tmp_path, layout, options, form):
    panel = layout.simulate(500)[0]
    if form == "sorted numbers":
        panel.to_parquet(file := tmp_path / "a.parquet", index=False, row_group_size=500)
    else:
        shuffled = panel.assign(id="firm " + panel["id"].astype(str)).sample(frac=1, random_state=0)
        shuffled.to_csv(file := tmp_path / "a.csv", index=False)
    whole, parts = both_ways(file, *options)
    assert "Log-likelihood" in whole.stdout or "Factors" in whole.stdout
    assert parts.stdout == whole.stdout


def test_agencies_ties_times_and_gaps_in_a_folder(both_ways, tmp_path):
    panel = Layout().simulate(500)[0].assign(agency="Fitch")
    other = Layout().simulate(500, seed=1)[0].assign(agency="S&P")
    ties = panel[::200].assign(rating="CCC")
    rows = pd.concat([panel, other, ties], ignore_index=True).astype({"id": "Int64"})
    rows["date"] += pd.to_timedelta(np.arange(len(rows)), "s")
    rows.loc[5::301, "rating"] = None
    rows.loc[7::403, "id"] = None
    rows.assign(year=rows["date"].dt.year).to_parquet(tmp_path / "a", partition_cols=["year"])
    whole, parts = both_ways(tmp_path / "a", "--model", "cohort")
    # Read whole, the rows that lose a tie are left out before the fit counts any.
    tables = [result.stdout.partition("Log-likelihood")[2] for result in (whole, parts)]
    assert tables[0] == tables[1] != ""
    for pattern in (r"Found \d+ dates", r"\d+ without an id \(first: line \d+"):
        assert re.search(pattern, whole.stderr)[0] in parts.stderr


@pytest.mark.parametrize("publisher", ["fannie", "freddie"])
def test_a_published_tape(both_ways, tmp_path, publisher):
    records = pd.concat([tape(publisher, LOANS)] * 60, keys=range(10, 70))
    column = int(publisher == "fannie")
    records[column] = (
        records[column].str[:-3]
        + records.index.get_level_values(0).astype(str)
        + records[column].str[-1]
    )
    file = tmp_path / "tape"
    if publisher == "fannie":
        file.write_bytes(as_text(records))
    else:
        records.rename(columns=str).to_parquet(file, index=False)
    whole, parts = both_ways(file, "--model", "cohort", "--freq", "ME")
    assert "420 issuers" in whole.stdout
    assert parts.stdout == whole.stdout
    assert "This is a loan tape" in parts.stderr


def test_an_unknown_grade_is_refused_alike(both_ways, tmp_path):
    panel = Layout().simulate(500)[0].reset_index(drop=True)
    panel.loc[1500, "rating"] = "BBX"
    panel.to_csv(file := tmp_path / "a.csv", index=False)
    for result in both_ways(file):
        assert "line 1502: unknown rating 'BBX'" in result.stderr


def test_a_few_long_histories_leave_most_buckets_empty(both_ways, tmp_path):
    days = pd.date_range("2000-01-01", periods=2000, freq="W")
    ratings = np.resize(np.repeat(["A", "BBB", "BB"], 50), 4000)
    table = pd.DataFrame(
        {"id": np.repeat(["a", "b"], 2000), "date": [*days] * 2, "rating": ratings}
    )
    table.to_parquet(file := tmp_path / "a.parquet")
    whole, parts = both_ways(file, "--model", "generator", "--sampling", "events")
    assert parts.stdout == whole.stdout != ""
