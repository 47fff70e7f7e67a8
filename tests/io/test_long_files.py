"""Files too long for a sample to settle, and one table in every format."""

import csv
from io import BytesIO, StringIO

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from skctm import TDSTEstimator, read_panel
from skctm.cli import main
from skctm.datasets import make_panel
from skctm.exceptions import DataWarning
from skctm.io import load_model
from tests.support import thin_data

PANEL = make_panel(4000, random_state=0)
RNG = np.random.default_rng(0)
TABLE = PANEL.astype({"rating": str}).assign(
    sector=RNG.choice(["Energy", "Real estate", "Oil, gas"], len(PANEL)),
    exposure=RNG.lognormal(8, 2, len(PANEL)).round(3),
)
LINES = TABLE.to_csv(index=False, date_format="%d/%m/%Y").splitlines()
LATE = 9000

IN_PARTS = "The file is large, so it is counted in parts.\n"


def with_line(text):
    """The file, with line `LATE` put in."""
    return StringIO("\n".join([*LINES[: LATE - 1], text, *LINES[LATE - 1 :]]))


def assert_is_the_table(found):
    for name, expected in TABLE.items():
        assert list(found[name]) == list(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"},
        {"quoting": csv.QUOTE_ALL, "lineterminator": "\r\n"},
        {"float_format": "{:,.3f}".format},
        {"lineterminator": "\r"},
    ],
)
def test_a_long_file_in_several_blocks(options, monkeypatch):
    monkeypatch.setattr("skctm.io._reading._files._encoding.BLOCK", 100_001)
    assert_is_the_table(read_panel(StringIO(TABLE.to_csv(index=False, **options))))


def test_times_of_day_settle_ties():
    times = TABLE["date"] + pd.to_timedelta(RNG.integers(0, 80_000, len(TABLE)), "s")
    text = TABLE.assign(date=times).to_csv(index=False, date_format="%m/%d/%Y %H:%M:%S")
    text += "x,01/31/2019 16:00:00,A,,\nx,01/31/2019 9:30:00,B,,\n"
    with pytest.warns(DataWarning, match="1 losing"):
        found = read_panel(StringIO(text), ties="last")
    assert_is_the_table(found[:-1])
    assert found["rating"].iloc[-1] == "A"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x,31/02/2019,A,Energy,1", "'31/02/2019' is not a date"),
        ("x,01/31/2019,A,Energy,1", "has the month first"),
        ("x,31/01/2019,AAAA,Energy,1", "unknown rating 'AAAA'"),
        ("x,31/01/2019,#REF!,Energy,1", "a spreadsheet's error"),
        ("x,31/01/2019,A,Oil, gas,1", "more cells than the header"),
        ('"x,31/01/2019,A,Energy,1', "quote"),
        ("1.23E+11,31/01/2019,A,Energy,1", "lost its digits"),
    ],
)
def test_a_late_fault_is_found_with_its_line(line, message):
    with pytest.raises(ValueError, match=f"line {LATE}: .*{message}"):
        read_panel(with_line(line))


@pytest.mark.parametrize(
    ("line", "column", "value"),
    [
        ('x,31/01/2019,A,"two\nlines",1', "sector", "two lines"),
        ('x,31/01/2019,A, "Oil, gas",1', "sector", "Oil, gas"),
        ("x,31/01/2019,A", "rating", "A"),
        ("\u00a0x_x000D_ ,31/01/2019,A,Energy,1", "id", "x"),
        ("x,31/01/2019,A,Energy,007", "exposure", "007"),
        ("x,31/01/2019,A,Energy,unknown", "exposure", "unknown"),
        ("x,31/01/2019,A,Energy,5%", "exposure", 0.05),
    ],
)
def test_a_late_oddity_is_read_and_later_lines_keep_their_numbers(line, column, value):
    assert read_panel(with_line(line))[column][LATE - 2] == value
    last = len(LINES) + 2 + line.count("\n")
    with pytest.raises(ValueError, match=f"line {last}: unknown"):
        read_panel(StringIO(with_line(line).read() + "\ny,31/01/2019,AAAA,Energy,1"))


def test_late_errors_and_accents_are_reported():
    with pytest.warns(DataWarning, match=f"'exposure', 1 of the cells.*line {LATE}"):
        assert np.isnan(read_panel(with_line("x,31/01/2019,A,,#DIV/0!"))["exposure"][LATE - 2])
    data = with_line("Côte,31/01/2019,A,,1").read().encode("cp1252")
    with pytest.warns(DataWarning, match="cp1252"):
        assert read_panel(BytesIO(data))["id"][LATE - 2] == "Côte"


def test_ids_are_no_ratings():
    with pytest.raises(ValueError, match="over 1,000 different values"):
        read_panel(with_line(""), id="sector", rating="id")


def write(table, file):
    if file.suffix == ".folder":
        table.assign(part=np.arange(len(table)) // 900).to_parquet(file, partition_cols=["part"])
    elif file.suffix == ".dta":
        table.to_stata(file, write_index=False, convert_dates={"date": "td"})
    else:
        kind = {".xlsx": "excel"}.get(file.suffix, file.suffix[1:])
        getattr(table, f"to_{kind}")(file, index=False)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".folder", ".dta"])
@pytest.mark.parametrize("ids", ["text", "numbers"])
def test_one_table_gives_one_answer(suffix, ids, tmp_path, monkeypatch):
    monkeypatch.setattr("skctm.io._reading._panels._large.LARGE_TEXT", 0)
    monkeypatch.setattr("skctm.io._reading._panels._large.LARGE_PARQUET", 0)
    monkeypatch.setattr("skctm.io._reading._panels._large.ROWS_AT_ONCE", 700)
    clean = TABLE[:2500].assign(agency="Fitch")
    if ids == "numbers":
        clean["id"] = pd.factorize(clean["id"])[0]
    table = clean.assign(agency=np.where(clean["date"].dt.year < 2010, "Fitch", "FITCH "))
    table.loc[::7, "rating"] = table["rating"][::7].str.lower() + " *-"
    if ids == "text":
        table = pd.concat([table, table[:30].assign(id="N/A")])
    write(table, file := tmp_path / f"a[1]{suffix}")
    expected = TDSTEstimator().fit(clean).generator_
    with thin_data():
        panel = read_panel(file)
    for name in ("date", "rating", "sector", "exposure"):
        assert list(panel[name]) == list(clean[name])
    assert list(panel["id"]) == list(clean["id"].astype(str))
    result = CliRunner().invoke(main, ["fit", str(file), "--out", str(tmp_path / "m.json")])
    assert ("in parts" in result.stderr) == (suffix not in (".xlsx", ".dta"))
    assert ("30 without an id" in result.stderr) == (ids == "text")
    np.testing.assert_allclose(load_model(tmp_path / "m.json").generator_, expected, rtol=1e-7)


def test_reading_in_parts_finds_the_same_faults_and_footers(tmp_path, monkeypatch):
    file = tmp_path / "a.csv"

    def both(text):
        file.write_text(text)
        results = []
        for size in (0, 2**40):
            monkeypatch.setattr("skctm.io._reading._panels._large.LARGE_TEXT", size)
            results.append(CliRunner().invoke(main, ["fit", str(file), "--where", "sector=energy"]))
        assert results[0].stdout == results[1].stdout
        return [result.stderr.replace(IN_PARTS, "") for result in results]

    large, small = both(with_line("x,31/02/2019,A,Energy,1").read())
    assert large == small
    assert f"line {LATE}" in large
    large, small = both("Export\n" + with_line(LINES[0]).read() + "\nPrinted,01/01/2030,,Energy,")
    assert large == small
    assert "Left out 3 rows" in large
