"""Files without a header, and the tapes of Fannie Mae and Freddie Mac."""

import gzip
from io import BytesIO, StringIO

import pandas as pd
import pytest
from click.testing import CliRunner

from skctm import CohortEstimator, RatingScale, read_panel
from skctm.cli import main
from skctm.exceptions import DataWarning
from tests.support import data_file, thin_data

PLAIN = "".join(
    f"L{loan}|2019{month:02}|{month * loan % 3}|{month + 40}\n"
    for loan in range(1, 5)
    for month in range(1, 13)
)
NUMBERED = {"id": "column 1", "date": "column 2", "rating": "column 3"}


@pytest.mark.parametrize(
    "options", [NUMBERED, NUMBERED | {"header": False}, {"header": ["id", "date", "rating", "age"]}]
)
def test_a_first_row_of_data_is_data(options):
    panel = read_panel(StringIO(PLAIN), **options)
    assert len(panel) == 48
    assert panel.iloc[0].tolist() == ["L1", pd.Timestamp("2019-01-31"), "1", 41]


def test_a_record_of_dates_and_amounts_is_no_header_of_dates():
    rows = "".join(f"L1|20190{month}|0|55000.00|203901\n" for month in range(1, 7))
    assert len(read_panel(StringIO(rows), **NUMBERED)) == 6


def test_a_header_of_unknown_names_is_still_a_header():
    panel = read_panel(
        StringIO("Kredit|Stichtag|Mahnstufe|Alter\n" + PLAIN), rating="Mahnstufe", id="Kredit"
    )
    assert (len(panel), panel.columns[-1]) == (48, "Alter")


def test_header_false_keeps_a_row_that_looks_like_names():
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert (
            len(read_panel(StringIO("id|date|rating|age\n" + PLAIN), header=False, **NUMBERED))
            == 48
        )


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (["id", "date", "rating"], "3 names, and the file has 4"),
        (0, "header must be"),
        (True, "must be"),
    ],
)
def test_a_header_that_cannot_apply_is_refused(header, message):
    with pytest.raises(ValueError, match=message):
        read_panel(StringIO(PLAIN), header=header)


def test_the_command_takes_names(tmp_path):
    (file := tmp_path / "tape.txt").write_text(PLAIN)
    arguments = ["fit", str(file), "--header", "id,date,rating,age", "--scale", "0,1,2"]
    assert "48 rows" in CliRunner().invoke(main, [*arguments, "--model", "cohort"]).stdout


# Each loan's months delinquent, and the zero balance code of its last month.
LOANS = [
    (["0", "0", "0"], "", "Current Current Current"),
    (["0", "1", "XX"], "01", "Current 30 Prepaid"),
    (["1", "2", "3", "4", "XX"], "09", "30 60 Default Default Default"),
    (["1", "2", "XX"], "03", "30 60 Default"),
    (["0", "XX", "0", "XX"], "06", "Current ? Current NR"),
    (["2", "3"], "96", "60 Default"),
    (["2", "RA"], "", "60 Default"),
]


def tape(publisher, loans=LOANS):
    """The records, with each field at its published position, counted from 1."""
    records = []
    for number, (statuses, code, _) in enumerate(loans):
        for month, status in enumerate(statuses, 1):
            ending = code * (month == len(statuses))
            if publisher == "fannie":
                cells = {2: f"10000000000{number}", 3: f"{month:02}2019", 14: "122018", 16: month}
                cells |= {40: status.zfill(2), 44: ending, 81: "N", 108: ""}
            else:
                cells = {1: f"F19Q1000000{number}", 2: f"2019{month:02}", 4: status, 9: ending}
                cells |= {5: f"{month:03}", 12: "0.00", 26: 999 if month == 1 else 70, 32: ""}
            records.append([str(cells.get(place, "")) for place in range(1, max(cells) + 1)])
    return pd.DataFrame(records)


def as_text(records, **options):
    return records.to_csv(**{"sep": "|", "header": False, "index": False} | options).encode()


def through_a_spreadsheet(records):
    """Digits become numbers, and so lose their leading zeros."""
    file = BytesIO()
    typed = records.map(lambda cell: int(cell) if cell.isdigit() else cell or None)
    typed.to_excel(file, header=False, index=False)
    return file.getvalue()


def read_tape(data, **options):
    with pytest.warns(DataWarning, match="This is a loan tape") as caught:
        return read_panel(BytesIO(data), **options), str(caught[0].message)


def histories(panel):
    return panel["rating"].astype(object).fillna("?").groupby(panel["id"]).agg(" ".join).tolist()


@pytest.mark.parametrize("publisher", ["fannie", "freddie"])
@pytest.mark.parametrize(
    "save",
    [
        as_text,
        lambda records: as_text(records, sep=",", lineterminator="\r\n"),
        lambda records: gzip.compress(as_text(records.assign(later_field="7"))),
        lambda records: b"Loan performance\n\n" + as_text(records),
        lambda records: records.rename(columns=str).to_parquet(),
        through_a_spreadsheet,
    ],
)
def test_a_published_tape_becomes_arrears_prepayment_and_default(publisher, save):
    panel, note = read_tape(save(tape(publisher)))
    assert histories(panel) == [expected for *_, expected in LOANS]
    assert panel["date"][:3].dt.strftime("%F").tolist() == [
        "2019-01-31",
        "2019-02-28",
        "2019-03-31",
    ]
    assert panel["Loan Age"][:3].tolist() == [1, 2, 3]
    assert "01 as Prepaid; 02, 03, 09, 15, 97, 98 as Default; 06, 16, 96 as NR" in note
    with thin_data():
        assert CohortEstimator(freq="ME").fit(panel).states_[-2:] == ["Prepaid", "Default"]


def test_a_tapes_other_columns_get_their_types():
    assert read_tape(as_text(tape("fannie")))[0]["Origination Date"][0] == pd.Timestamp(
        "2018-12-31"
    )
    ltv = read_tape(as_text(tape("freddie")))[0]["Estimated Loan to Value"]
    assert ltv[:2].isna().tolist() == [True, False]


def test_some_columns_of_a_tape_are_known_by_their_names():
    records = tape("fannie")[[1, 2, 39, 43]]
    records.columns = ["LOAN_ID", "ACT_PERIOD", "DLQ_STATUS", "Zero_Bal_Code"]
    assert histories(read_tape(records.to_parquet())[0]) == [expected for *_, expected in LOANS]


def test_the_scale_changes_the_mapping():
    scale = RatingScale(
        ["ok", "1m", "2m", "3m", "4m"],
        default="Lost",
        exits=["Repaid", "Sold"],
        aliases={"code 06": "Sold", "code 96": "Sold"},
    )
    panel, note = read_tape(as_text(tape("freddie")), scale=scale)
    assert histories(panel)[1:6] == [
        "ok 1m Repaid",
        "1m 2m 3m 4m Lost",
        "1m 2m Lost",
        "ok ? ok Sold",
        "2m Sold",
    ]
    assert "0 to 4 months behind" in note
    with pytest.raises(ValueError, match="needs a rating for each month behind"):
        read_panel(BytesIO(as_text(tape("freddie"))), scale="letter")


def test_a_named_column_of_a_tape_is_read_as_it_stands():
    panel = read_panel(
        BytesIO(as_text(tape("fannie"))),
        rating="Current Loan Delinquency Status",
    )
    assert histories(panel)[1] == "00 01 XX"


@pytest.mark.parametrize(("statuses", "code"), [(["0", "0"], "42"), (["0", "late"], "")])
def test_what_the_layout_lacks_is_refused(statuses, code):
    with pytest.raises(ValueError, match=r"line 2: .* which the layout does not have"):
        read_panel(BytesIO(as_text(tape("fannie", [(statuses, code, "")]))))


def test_fannie_maes_sample():
    data = data_file("fannie_mae_sample.csv").read_bytes()
    panel = read_tape(data)[0]
    assert (panel["id"].nunique(), len(panel), (panel["rating"] == "Prepaid").sum()) == (8, 757, 3)
    pd.testing.assert_frame_equal(read_tape(data.partition(b"\n")[2])[0], panel)


def test_the_command_gives_a_tapes_own_error(tmp_path):
    (file := tmp_path / "tape.txt").write_bytes(as_text(tape("freddie")))
    result = CliRunner().invoke(main, ["fit", str(file), "--scale", "Current,30,60,Default"])
    assert "an exit for prepayment" in result.stderr


def test_a_column_that_fixes_the_rating_is_no_key():
    months = [0, 1, 0, 0, 1, 2, 0, 3, 4, 5, 0, 1]
    rows = [
        (loan, f"2019-{month + 1:02}", ["ok", "late", "late", "bad"][min(behind, 3)], behind)
        for loan in range(20)
        for month, behind in enumerate(months)
    ]
    rows += [(loan, "2020-01", "repaid", 0) for loan in range(20)]
    table = pd.DataFrame(rows, columns=["id", "date", "rating", "behind"])
    assert len(read_panel(StringIO(table.to_csv(index=False)))) == 260


def test_the_column_on_the_given_scale_beats_a_credit_score(tmp_path):
    rows = ["1,2020-01,640,Current", "1,2020-02,640,Late", "2,2020-01,710,Current"]
    (path := tmp_path / "tape.csv").write_text("\n".join(["loan_id,month,score,status", *rows]))
    panel = read_panel(path, scale=RatingScale(["Current", "Late"]))
    assert panel["rating"].tolist() == ["Current", "Late", "Current"]
    assert panel["score"].tolist() == [640, 640, 710]
