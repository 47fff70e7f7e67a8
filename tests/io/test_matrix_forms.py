"""One small matrix, written in every form that people produce."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest

from skctm import CohortEstimator, GeneratorEstimator, TDSTEstimator, read_matrix
from skctm.exceptions import DataWarning
from tests.support import assert_stochastic, data_file, thin_data

RATINGS = ["A", "BBB", "BB", "CCC"]
COUNTS = pd.DataFrame(
    [[1800, 100, 20, 0, 0, 80], [10, 170, 8, 2, 2, 8], [0, 5, 36, 3, 1, 5], [0, 0, 2, 10, 5, 3]],
    RATINGS,
    [*RATINGS, "D", "NR"],
)
SIZES = COUNTS.sum(axis=1)
RATES = COUNTS.div(SIZES, axis=0)
PERCENT = (100 * RATES).round(2)


def read(data, **options):
    return read_matrix(BytesIO(data if isinstance(data, bytes) else data.encode()), **options)


def assert_is(found, expected):
    found = found.drop(index="D", errors="ignore")
    assert [list(axis) for axis in found.axes] == [list(axis) for axis in expected.axes]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def written(write):
    write(file := BytesIO())
    return file.getvalue()


RATE_FORMS = {
    "fractions": RATES.to_csv(),
    "percent": PERCENT.to_csv(),
    "whole percent": PERCENT.astype(int).to_csv(),
    "signs": PERCENT.map("{:.1f} %".format).to_csv(),
    "decimal commas": RATES.to_csv(sep=";", decimal=","),
    "quoted decimal commas": PERCENT.map(lambda value: f"{value:.3f}".replace(".", ",")).to_csv(),
    "dashes": PERCENT.replace(0, "\u2013").to_csv(),
    "blanks": PERCENT.replace(0, np.nan).to_csv(sep="\t"),
    "spaces": PERCENT.to_string(),
    "no corner": PERCENT.to_csv(index_label=False),
    "titles and notes": "Table 21, in %\n\n,To rating\n"
    + PERCENT.to_csv(index_label="From")
    + "Source: an agency, 2019\n",
    "deviations": PERCENT.map("{} (1.2)".format).to_csv(),
    "default row": pd.concat([PERCENT, pd.DataFrame({"D": [100]}, ["D"])]).to_csv(),
    "other orders": PERCENT.iloc[::-1, [5, 2, 0, 1, 4, 3]].to_csv(),
    "other labels": PERCENT.rename({"CCC": "CCC/C"})
    .rename(columns={"CCC": "ccc/c", "D": "Default", "NR": "WR"})
    .to_csv(),
    "two withdrawals": PERCENT.drop(columns="NR")
    .assign(**{"Paid off": 1, "Withdrawn (other)": PERCENT["NR"] - 1})
    .to_csv(),
    "labels last": PERCENT.assign(rating=RATINGS).to_csv(index=False),
    "remarks": PERCENT.assign(Comment="see note").to_csv(),
    "totals": PERCENT.assign(Total=100).to_csv(),
    "no row labels": PERCENT.to_csv(index=False),
    "xlsx": written(lambda file: RATES.to_excel(file, startrow=3, startcol=2)),
    "parquet": written(RATES.to_parquet),
}
COUNT_FORMS = {
    "counts": COUNTS.to_csv(),
    "grouped digits": COUNTS.map("{:,}".format).to_csv(),
    "grouped by points": COUNTS.map(lambda count: f"{count:,}".replace(",", ".")).to_csv(sep=";"),
    "margins": pd.concat([COUNTS, COUNTS.sum().to_frame("Total").T])
    .assign(Total=lambda X: X.sum(axis=1))
    .to_csv(),
    "issuers": pd.concat([SIZES.rename("Issuers"), PERCENT], axis=1).to_csv(),
}


@pytest.mark.parametrize("form", [*RATE_FORMS, *COUNT_FORMS])
def test_an_ordinary_table_reads_like_the_clean_one_in_silence(form):
    assert_is(read((RATE_FORMS | COUNT_FORMS)[form]), RATES if form in RATE_FORMS else COUNTS)


@pytest.mark.parametrize(
    ("data", "note", "expected"),
    [
        (PERCENT.drop(columns="NR").to_csv(), "read as withdrawals", RATES),
        (PERCENT.drop(columns="NR").astype(int).to_csv(), "read as withdrawals", RATES),
        (PERCENT.to_csv(header=False), "no header", RATES),
        (PERCENT.replace(0, "n/a").to_csv(), "Line 2 has no number under 'CCC'", RATES),
        (PERCENT.T.to_csv(), "transposed", RATES),
        (COUNTS.T.to_csv(), "transposed", COUNTS),
        (
            "Counts\n" + COUNTS.to_csv() + "Rates\n" + RATES.to_csv(),
            r"2 tables.*1 at line 9 \(Rates\)",
            COUNTS,
        ),
    ],
)
def test_a_guess_is_reported(data, note, expected):
    with pytest.warns(DataWarning, match=note) as caught:
        assert_is(read(data), expected)
    assert len(caught) == 1


def test_one_of_several_tables_and_one_without_labels():
    both = "Counts\n" + COUNTS.to_csv() + "\nRates\n" + RATES.to_csv()
    bare = COUNTS.to_csv(header=False, index=False) + RATES.to_csv(header=False, index=False)
    for found in (
        read(both, table=1),
        read(both, table="rates"),
        read(bare, table=1, scale=RATINGS),
    ):
        assert_is(found, RATES)
    with pytest.raises(ValueError, match="no labels.*scale="):
        read(bare)
    with pytest.raises(ValueError, match="table=2 must pick one of"):
        read(both, table=2)


def test_own_grades_moodys_labels_and_empty_ratings():
    numbered = read(",1,2,3,D\n1,90,8,2,0\n2,5,85,8,2\n3,-,-,-,-\n")
    assert (list(numbered), list(numbered.sum(axis=1).round(9))) == ([1, 2, 3, "D"], [1, 1, 0])
    named = read("from,pass,watch,loss\npass,0.9,0.1,0\nwatch,0.2,0.7,0.1\n")
    assert CohortEstimator().fit_matrix(named).scale_.default == "loss"
    assert list(read(",Baa,Caa-C,Default\nBaa,90,9,1\nCaa-C,5,75,20\n")) == ["Baa", "Caa", "D"]


def test_rounded_rows_are_not_counts_and_average_rates_keep_their_issuers():
    assert read(",A,B,D\nA,92,8,1\nB,5,85,9\n").loc["A", "A"] == 0.92
    averages = read(",n,A,B,D\nA,40,91.95,8,0.05\nB,30,5,85,10\n")
    assert averages.loc["A", "D"] == 0.0005
    assert CohortEstimator().fit_matrix(averages).counts_.table["weight"].sum() == pytest.approx(70)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PERCENT.to_csv().replace("85.0", "8S.0"), "line 3: '8S.0' under 'BBB' is not a number"),
        (PERCENT.to_csv().replace("85.0", "-85.0"), "line 3: '-85.0'"),
        (PERCENT.to_csv().replace("85.0", "58.5"), "row 'BBB' sums to 73.5"),
        (PERCENT.to_csv().replace("85.0", "95.5"), "row 'BBB' sums to 110.5"),
        (PERCENT.to_csv(header=False).replace("90.0", "#DIV/0!"), "line 1: '#DIV/0!'"),
        (PERCENT.to_csv(header=False).replace("A,", "A?,"), "'A.' is no agency's rating"),
        (PERCENT.assign(PD=1).to_csv(), "'PD' is no agency's rating"),
        (PERCENT.drop(columns="BB").to_csv(), "a row but no column for BB"),
        ("id,date,rating\nx,2019-12-31,A\n", "read_panel"),
    ],
)
def test_a_faulty_table_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("name", "options", "cell", "value"),
    [
        # Each value is read off the file itself.
        ("sp_counts_2000.csv", {}, ("B", "D"), 53),
        ("sp_nrsro_2025_1y.csv", {}, ("CCC", "D"), 28),
        ("sp_nrsro_2025_3y.csv", {}, ("AA+", "NR"), 2),
        ("cerep_dbrs_2015_2016.csv", {}, ("BBB", "NR"), 25),
        ("cerep_dbrs_2015_2016.csv", {"table": 1}, ("BB", "CCC"), 0.0714),
        ("sp_notch_1981_2016.csv", {}, ("CCC", "NR"), 0.1539),
        ("sp_notch_1981_2016.csv", {"table": 1}, ("CCC", "D"), 0.2678),
        ("sp_letter_horizons_1981_2016.csv", {"scale": "letter"}, ("AAA", "NR"), 0.0317),
        ("sp_letter_horizons_1981_2016.csv", {"scale": "letter", "table": 7}, ("CCC", "D"), 0.5663),
    ],
)
def test_every_real_matrix_reads_and_fits(name, options, cell, value):
    with thin_data():
        P = read_matrix(data_file(name), **options)
        assert P.loc[cell] == pytest.approx(value)
        for model in (CohortEstimator(), GeneratorEstimator(), TDSTEstimator()):
            assert_stochastic(model.fit_matrix(P).transition_matrix())
