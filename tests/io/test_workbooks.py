"""What a workbook knows of its cells, and files of several tables."""

import datetime
import zipfile
from io import BytesIO, StringIO

import openpyxl
import pandas as pd
import pytest

from skctm import TimeVaryingTDST, read_matrix, read_panel
from skctm.exceptions import DataWarning
from skctm.io import read_matrices
from tests.support import data_file, thin_data

HEADER, DAY = ["id", "date", "rating"], datetime.datetime(2018, 12, 31)
ROWS = [HEADER, ["a", DAY, "A"], ["a", DAY.replace(2019), "BBB"]]


def table(k):
    return [["", "A", "BBB", "D"], ["A", 180, 19, k], ["BBB", 5, 290, 2 * k]]


def workbook(sheets, hidden=(), epoch=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save(data := BytesIO())
    return BytesIO(data.getvalue())


def test_errors_are_never_data():
    rows = table(1)
    rows[1][1:] = ["#DIV/0!"] * 3
    with pytest.raises(ValueError, match="line 2: '#DIV/0!' under 'A'"):
        read_matrix(workbook({"s": rows}))
    with pytest.raises(ValueError, match="line 4: the rating is #REF!"):
        read_panel(workbook({"s": [*ROWS, ["b", DAY, "#REF!"]]}))
    with pytest.warns(DataWarning, match="1 without an id"):
        read_panel(workbook({"s": [*ROWS, ["#NAME?", DAY, "A"]]}))


def test_typed_numbers_have_no_groups():
    rows = [[*row, cell] for row, cell in zip(ROWS, ["leverage", "2,5", 1.125], strict=True)]
    assert list(read_panel(workbook({"s": rows}))["leverage"]) == [2.5, 1.125]
    rates = [["", "A", "B", "D"], ["A", 90, 8.625, 1.375], ["B", 5, 85, 10]]
    assert read_matrix(workbook({"s": rates})).loc["A", "B"] == pytest.approx(0.08625)


def test_a_serial_counts_from_the_workbooks_own_epoch():
    book = workbook({"s": [*ROWS[:2], ["a", 42368, "B"]]}, epoch=datetime.datetime(1904, 1, 1))
    with pytest.warns(DataWarning, match="42368 is 2019-12-31"):
        assert list(read_panel(book)["date"]) == [DAY, DAY.replace(2019)]


def test_which_sheet():
    scores = [["Dates", "x", "grade"], [DAY, 50, "A"], [DAY.replace(2019), 50, "B"]]
    old = [HEADER, ["b", DAY, "BB"], ["b", DAY.replace(2019), "BB"]]
    sheets = {"Cover": [], "old": old, "esg": scores, "2": ROWS}
    with pytest.warns(DataWarning, match="only '2' was read"):
        assert set(read_panel(workbook(sheets, hidden=["old"]))["id"]) == {"a"}
    assert set(read_panel(workbook(sheets), sheet=1)["id"]) == {"b"}
    assert set(read_panel(workbook(sheets), sheet="2")["id"]) == {"a"}
    assert set(read_panel(workbook(sheets), sheet=2, id="x")["id"]) == {"50"}


def test_a_cell_far_away_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(data := BytesIO())
    with pytest.raises(ValueError, match="workbook"):
        read_panel(BytesIO(data.getvalue()))


def test_an_open_document_says_that_it_hides_errors():
    start = '<table:table-cell office:value-type="string">'
    rows = "".join(
        "<table:table-row>"
        + "".join(f"{start}<text:p>{cell}</text:p></table:table-cell>" for cell in row)
        + "</table:table-row>"
        for row in [*table(1)[:2], ["BBB", 5, 290, ""]]
    )
    with zipfile.ZipFile(data := BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="s">{rows}</table:table>')
    with pytest.warns(DataWarning, match="Line 3 has an empty cell"):
        assert read_matrix(BytesIO(data.getvalue())).loc["A", "BBB"] == 19


def test_fiscal_periods_in_parquet():
    dates = pd.to_datetime([DAY, DAY.replace(2019)])
    data = pd.DataFrame({"id": "a", "date": dates.to_period("Q-JUN"), "rating": "A"}).to_parquet()
    assert list(read_panel(BytesIO(data))["date"]) == list(dates)


def text_of(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def stacked(name, keys, last=False):
    rows = [[name, *table(0)[0]]]
    rows += [[key, *row] for k, key in enumerate(keys, 1) for row in table(k)[1:]]
    return StringIO(text_of([[*row[1:], row[0]] for row in rows] if last else rows))


def titled(titles):
    return StringIO("".join(f"{own}\n{text_of(table(k))}\n" for k, own in enumerate(titles, 1)))


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        (stacked("Year", [2019, 2020]), [2019, 2020]),
        (stacked("Jahr", [2020, 2019]), [2020, 2019]),
        (stacked("Year", [2019, 2020], last=True), [2019, 2020]),
        (stacked("Quarter", ["2019 Q4", "2020 Q1"]), ["2019Q4", "2020Q1"]),
        (stacked("Horizon", [1, 3]), [1, 3]),
        (titled(["One-year rates for 2019", "One-year rates for 2020"]), [2019, 2020]),
        (titled(["Six-month rates 1981-2020", "3-year rates 1981-2020"]), [0.5, 3]),
        (workbook({"2019": table(1), "FY 2020": table(2)}), [2019, 2020]),
        (workbook({"1Y": table(1), "5Y": table(2)}), [1, 5]),
    ],
)
def test_a_table_for_each_period_or_horizon(file, keys):
    tables = read_matrices(file)
    assert {key: P.loc["A", "D"] for key, P in tables.items()} == dict(
        zip(keys, [1, 2], strict=True)
    )


def test_keys_in_doubt_are_reported():
    with pytest.warns(DataWarning, match="No period or horizon"):
        assert list(read_matrices(titled(["Europe", "Asia"]))) == ["Europe", "Asia"]
    with pytest.warns(DataWarning, match="taken to cover 1, 2 years"):
        read_matrices(workbook({"Year 1": table(1), "Year 2": table(2)}))
    with pytest.warns(DataWarning, match="read_matrices gives them all"):
        read_matrix(stacked("Year", [2019, 2020]))
    assert read_matrix(stacked("Year", [2019, 2020]), table=2020).loc["A", "D"] == 2


def test_stocks_by_year_are_no_matrix():
    with pytest.raises(ValueError, match="the rows are dates"):
        read_matrix(StringIO("year,A,B,D\n2018,800,200,0\n2019,740,230,30\n2020,690,250,60\n"))


def test_the_real_tables():
    with pytest.warns(DataWarning, match="taken to cover"):
        tables = read_matrices(data_file("sp_letter_horizons_1981_2016.csv"), scale="letter")
    assert list(tables) == [1, 2, 3, 5, 7, 10, 15, 20]
    with thin_data():
        years = read_matrices(data_file("fitch_yearly_counts_2013_2024.csv"))
        assert TimeVaryingTDST().fit_matrices(years).factors_["down"].idxmax() == 2020
