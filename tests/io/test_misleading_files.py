"""Files that could be read wrongly without a word, each with its right reading."""

from io import BytesIO, StringIO

import numpy as np
import openpyxl
import pandas as pd
import pytest

from skctm import CohortEstimator, RatingScale, read_matrix, read_panel
from skctm.exceptions import DataWarning
from tests.simulation import NOTCHES
from tests.support import thin_data


def file(text):
    return StringIO(text.replace(" / ", "\n"))


def workbook(rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(data := BytesIO())
    return BytesIO(data.getvalue())


@pytest.mark.parametrize(
    ("header", "cells", "dates"),
    [
        ("Quarter", ["20191", "20192"], ["2019-03-31", "2019-06-30"]),
        ("Quarter", ["201904", "202001"], ["2019-12-31", "2020-03-31"]),
        ("Period", ["11.2019", "01.2020"], ["2019-11-30", "2020-01-31"]),
        ("Period", ["2019.11", "2020.01"], ["2019-11-30", "2020-01-31"]),
        ("Year", ["2009/10", "2010/11"], ["2010-12-31", "2011-12-31"]),
        ("Year,Qtr", ["2019,1", "2019,2"], ["2019-03-31", "2019-06-30"]),
        ("Rating Year,Rating Month", ["2019,1", "2019,2"], ["2019-01-31", "2019-02-28"]),
    ],
)
def test_periods(header, cells, dates):
    with thin_data():
        panel = read_panel(file(f"Obligor,{header},Rating / 1,{cells[0]},A / 1,{cells[1]},B"))
    assert list(panel["date"].dt.strftime("%Y-%m-%d")) == dates


@pytest.mark.parametrize(
    "header", ["2019,2020*", "2019,2020 (prelim)", "Rating Dec 2019,Rating Dec 2020", "FY19,FY20"]
)
def test_wide_headings(header):
    with thin_data():
        assert list(read_panel(file(f"Obligor,{header} / 1,A,D"))["date"].dt.year) == [2019, 2020]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Kunde,Country,Date,Rating / a,DE,2018,A / b,DE,2018,B / a,DE,2019,A / b,DE,2019,B",
            "'Country' or 'Kunde'",
        ),
        ("id,date,rating / 1,19-12-31,A / 1,20-06-30,B", "the day or the year first"),
        ("id,period,rating / 1,201904,A / 1,202001,B", "a month or a quarter"),
        ("id,date,rating / 1.23457E+11,2019,A", "lost its digits"),
    ],
)
def test_panels_that_need_a_decision(text, message):
    with pytest.raises(ValueError, match=message):
        read_panel(file(text))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Obligor,2018,2019,Latest / 1,A,A,D", "'Latest' holds ratings"),
        ("id,date,rating,Source / 1,2018,A,x / 1,2019,B,y", "'Source' tells separate ratings"),
        ("id,date,rating / NULL,2018,A / 1,2018,A / 1,2019,B", "1 without an id"),
    ],
)
def test_panels_that_need_a_word(text, note):
    with pytest.warns(DataWarning, match=note):
        read_panel(file(text))


def test_columns_keep_their_meaning():
    panel = read_panel(file("Bank,Country,Status,DATE,Rating,Horizon / a,DE,Standard,2018,B,5"))
    assert list(panel) == ["id", "date", "rating", "Country", "Status", "horizon"]
    pairs = read_panel(file("ID,DATE,RATING,NEXT_DATE,Next Rating / 1,2018,A,2019,D"))
    assert list(pairs) == ["id", "date", "rating", "next_date", "next_rating"]
    agencies = read_panel(file("id,date,rating,Source / 1,2018,A,MDY / 1,2019,A,mdy / 1,2019,B,SP"))
    assert list(agencies["agency"]) == ["MDY", "MDY", "SP"]


def test_workbooks_with_merged_cells_and_formulas():
    rows = [["Issuer", "Year", "Rating"], ["x", 2018, "A"], [None, 2019, "B"]]
    assert list(read_panel(workbook(rows, "A2:A3"))["id"]) == ["x", "x"]
    with pytest.warns(DataWarning, match="formulas have no stored value"):
        read_matrix(workbook([[None, "A", "B", "D"], ["A", 90, 9, "=1+1"], ["B", 10, 180, 5]]))


@pytest.mark.parametrize(
    ("text", "first_row"),
    [
        (",R1,R2,Gesamt / R1,180,20,200 / R2,5,90,95 / Gesamt,185,110,295", {"R1": 180, "R2": 20}),
        (
            ",A,B,D,All / A,180,18,2,200 / B,5,90,7,102 / All,185,108,9,302",
            {"A": 180, "B": 18, "D": 2},
        ),
        (",A,B,D,Default rate / A,180,18,2,1 / B,5,90,5,5", {"A": 180, "B": 18, "D": 2}),
        (
            ",A,B,Paid off,WR,Total withdrawn / A,180,5,3,2,5 / B,6,50,4,4,8",
            {"A": 180, "B": 5, "NR": 5},
        ),
        (",A,B,NR,Total excl. NR / A,180,5,5,185 / B,6,50,8,56", {"A": 180, "B": 5, "NR": 5}),
        (",Issuers,A,B,Number of defaults / A,86,80,5,1 / B,58,6,50,2", {"A": 80, "B": 5, "D": 1}),
        (",A,B,Total / A,180,5,185 / B,6,50,56 / D,1,2,3", {"A": 180, "B": 6, "D": 1}),
        (",A,B,D / A,180,5,0 / B,6,50,0 / NR,10,12,0", {"A": 180, "B": 5, "D": 0}),
        (",Issuers,A,B,D / A,500,94,5,1 / B,400,4,90,2", {"A": 470, "B": 25, "D": 5, "NR": 0}),
        (",A,B / A,90.125,5.250 / B,10.125,80.250", {"A": 0.90125, "B": 0.0525, "NR": 0.04625}),
        (
            "Rating,At year end,,Default / ,A,B, / A,180,18,2 / B,5,90,5",
            {"A": 180, "B": 18, "D": 2},
        ),
        (",1,10,2,D / 1,180,1,5,0 / 10,0,20,1,9 / 2,6,1,50,1", {1: 180, 2: 5, 10: 1, "D": 0}),
    ],
)
def test_tables(text, first_row):
    with thin_data():
        row = read_matrix(file(text)).iloc[0]
    assert list(row.index) == list(first_row)
    np.testing.assert_allclose(row, list(first_row.values()))


def test_a_grade_d_is_not_default():
    text = ",A,B,C,D,Default / A,80,10,5,4,1 / B,10,70,10,8,2 / C,2,10,70,14,4 / D,1,4,15,70,10"
    curve = CohortEstimator().fit_matrix(read_matrix(file(text))).default_curve(1)[1]
    assert curve.to_dict() == pytest.approx({"A": 0.01, "B": 0.02, "C": 0.04, "D": 0.1})


def test_a_blank_between_spaces_cannot_be_placed():
    with pytest.raises(ValueError, match="line 2: it has fewer numbers"):
        read_matrix(file("A BB B D / A 90 8   2 / BB 5 85 7 3 / B 1 9 80 10"))


def test_the_header_is_above_all_records_with_a_banks_own_grades():
    rows = "cpty,seen_on,score / 1,2020-01-05,5 / 1,2021-01-07,4 / 2,2020-03-05,5 / 2,2021-03-09,D"
    assert read_panel(file(rows), scale=RatingScale([4, 5]))["rating"].tolist() == [5, 4, 5, "D"]


def as_file(rows, columns=("id", "date", "rating")):
    return StringIO(pd.DataFrame(rows, columns=list(columns)).to_csv(index=False))


@pytest.mark.parametrize("form", ["{:02}2023", "{}2023"])
def test_periods_of_month_then_year(form):
    panel = read_panel(as_file([(7, form.format(month), "BB") for month in range(1, 7)]))
    assert panel["date"].tolist() == pd.date_range("2023-01-31", periods=6, freq="ME").tolist()


def test_one_odd_row_does_not_settle_day_and_month():
    months = pd.date_range("2010-01-01", periods=36, freq="MS")
    rows = [(1, f"{day:%d/%m/%Y}", "A") for day in months]
    with pytest.raises(ValueError, match="only line 38: '03/25/2011' shows whether"):
        read_panel(as_file([*rows, (2, "03/25/2011", "A")]))
    assert read_panel(as_file([*rows, (2, "25/03/2011", "A")]))["date"][:36].tolist() == list(
        months
    )


@pytest.mark.parametrize("name", ["sector", "country"])
@pytest.mark.parametrize("any_day", [False, True])
def test_a_column_of_three_values_is_no_id(name, any_day):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2012-12-31", periods=9, freq="YE").repeat(150)
    dates += pd.to_timedelta(any_day * rng.integers(365, size=len(dates)), "D")
    rows = {
        "date": dates,
        "rating": rng.choice(["AA", "A", "BBB", "BB"], len(dates)),
        name: np.resize(["North", "South", "West"], len(dates)),
    }
    with pytest.raises(ValueError, match=f"no column looks like the id. '{name}' has 3 values"):
        read_panel(as_file(rows, rows))


def test_the_direction_of_a_move_is_no_key():
    rng = np.random.default_rng(0)
    rows = []
    for firm in range(100):
        steps = rng.choice([-1, 1], 5)
        actions = np.where(rng.random(5) < 0.05, "New", np.where(steps > 0, "Down", "Up"))
        ratings = np.array(NOTCHES)[8 + steps.cumsum()]
        rows += zip([firm] * 5, range(2010, 2015), ratings, actions, strict=True)
    assert len(read_panel(as_file(rows, ["id", "date", "rating", "action"]))) == 500


@pytest.mark.parametrize("n_rows", [30, 3000])
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_last_row_that_is_cut_off_loses_its_last_cell(n_rows, end):
    rows = "".join(f"{firm:04},2019-12-31,BBB,Retail\n" for firm in range(n_rows))
    text = f"id,date,rating,sector\n{rows}"
    with pytest.warns(DataWarning, match=rf"last row \(line {n_rows + 2}\) is cut off, in cell 3"):
        panel = read_panel(StringIO(f"{text}9999,2019-12-31,B{end}"))
    assert panel["rating"].dropna().tolist() == ["BBB"] * n_rows
    with pytest.warns(DataWarning, match=r"in a footer \(first: line \d+\)\.$"):
        read_panel(StringIO(f"{text}Total rows,,{n_rows}{end}"))
