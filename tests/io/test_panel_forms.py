"""One small panel, written in every form that people produce."""

import bz2
import gzip
import lzma
import zipfile
from io import BytesIO, StringIO

import pandas as pd
import pytest

from skctm import RatingScale, read_panel
from skctm.exceptions import DataWarning
from tests.support import data_file, thin_data

IDS = ["007", "007", "7", "NA", "NA", "Côte d'Ivoire, Rep."]
DATES = pd.to_datetime([f"{year}-12-31" for year in (2018, 2019, 2018, 2018, 2019, 2019)])
RATINGS = ["AA-", "BBB+", "AA", "B-", "D", "NR"]
PANEL = pd.DataFrame({"id": IDS, "date": DATES, "rating": RATINGS})
CLEAN = PANEL.to_csv(index=False)


def read(data, **options):
    return read_panel(BytesIO(data if isinstance(data, bytes) else data.encode()), **options)


def assert_is_the_panel(found):
    for name, expected in PANEL.items():
        assert list(found[name]) == list(expected)


def written(write):
    write(file := BytesIO())
    return file.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("export/ratings.csv", CLEAN)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(mark): PANEL.to_csv(index=False, sep=mark) for mark in ";\t|"},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n")},
    "declared delimiter": "sep=;\n" + PANEL.to_csv(index=False, sep=";"),
    "quoted and padded": PANEL.to_csv(index=False, quoting=1).replace('","', ' ", " '),
    "row numbers": PANEL.to_csv(),
    "row numbers from R": PANEL.to_csv(index_label=False),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "text formulas": CLEAN.replace("007", '"=""007"""'),
    "no header": CLEAN.partition("\n")[2],
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": written(zipped),
    "xlsx": written(lambda file: PANEL.to_excel(file, index=False, startrow=2, startcol=1)),
    "parquet": written(PANEL.to_parquet),
    "parquet with an index": written(
        PANEL.set_index("id").astype({"rating": "category"}).to_parquet
    ),
    **{
        header: CLEAN.replace("id,date,rating", header)
        for header in (
            "ID, DATE ,RATING",
            "ObligorName,RatingDate,LT Rating",
            "isin,as_of,grade",
            "Country,Datum,S&P",
            "Emittent,Stichtag,Note",
        )
    },
    "another order": PANEL[["rating", "id", "date"]].to_csv(index=False),
    "other columns": PANEL.rename(columns={"id": "Issuer"})
    .assign(
        **{
            "Issuer Code": [1, 1, 2, 3, 3, 4],
            "Country": "x",
            "Maturity": "2030-01-01",
            "Row ID": range(6),
        }
    )
    .to_csv(index=False),
    **{
        form: PANEL.to_csv(index=False, date_format=form)
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%b %d %Y", "%d-%b-%Y", "%B %d, %Y"),
            *("%A, %dst %B %Y", "%d. Dez %Y", "%Y%m%d", "%Y%m", "%Y-%m", "%m/%Y", "%b %Y", "%YM%m"),
            *("%YQ4", "Q4 %Y", "%Y", "%Y.0", "FY%Y", "%Y-%m-%d 23:59:59.123", "%m/%d/%Y 11:30 PM"),
            *("%Y-%m-%dT23:00:00-05:00", "%Y-%m-%dT00:30:00Z", "%d%b%Y:00:00:00"),
        )
    },
    "mixed dates": CLEAN.replace("2018-12-31", "31/12/2018"),
    "year and month": PANEL.assign(date=DATES.year, month=12)
    .rename(columns={"date": "year"})
    .to_csv(index=False),
    **{
        symbols[0]: PANEL.assign(rating=symbols).to_csv(index=False)
        for symbols in (
            [" aa\u2212", "BBB+ *-", "AAu", "(P)B\u2013", "d", "nr"],
            ["AA (low)", "BBB (high) (sf)", "AAsf", "B(L)", "Default", "Not rated"],
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_like_the_clean_one_in_silence(form):
    assert_is_the_panel(read(FORMS[form]))


@pytest.mark.parametrize(
    ("data", "note"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252"),
        (
            "Ratings export\nRun on,2020-02-01,by,ops\n\n" + CLEAN,
            "Left out 2 rows: 2 above the header",
        ),
        (CLEAN + "\nTotal,6,\nPrinted,2024-01-01,\n", "Left out 2 rows: 2 with neither.*line 9"),
        (CLEAN.replace("NA,2018", "id,date,rating\nNA,2018"), "1 repeating the header"),
        (CLEAN + "x,,A\n,2019-01-01,A\n", "Left out 2 rows: 1 without an id.*1 without a date"),
        (CLEAN + "007,2019-12-31,A\n", "1 losing to another rating.*worst rating stands"),
        (PANEL.to_csv(index=False, date_format="%d/%m/%y"), "Two-digit years"),
        (CLEAN.replace("2018-12-31", "43465").replace("2019-12-31", "43830.5"), "Excel's serial"),
        (CLEAN.replace("2018-12-31", "21549").replace("2019-12-31", "21914"), "days since 1960"),
    ],
)
def test_what_is_left_out_or_guessed_is_in_one_warning(data, note):
    with pytest.warns(DataWarning, match=note) as caught:
        assert_is_the_panel(read(data))
    assert len(caught) == 1


@pytest.mark.parametrize("heading", ["%Y", "%Y-%m-%d", "%b %Y", "rating_%Y"])
def test_the_wide_layout(heading):
    wide = PANEL.assign(date=DATES.strftime(heading)).pivot(
        index="id", columns="date", values="rating"
    )
    assert_is_the_panel(read(wide.loc[list(dict.fromkeys(IDS))].to_csv()))


@pytest.mark.parametrize(
    ("data", "message", "settled"),
    [
        (
            "id,date,rating\nx,01/02/2019,A\n",
            "line 2: '01/02/2019' could have the day or the month",
            {"date_format": "%d/%m/%Y"},
        ),
        (
            "issuer,isin,date,rating\nx,a,2019,A\nx,b,2019,A\nx,b,2020,A\n",
            "'issuer' or 'isin'.*id=",
            {"id": ["issuer", "ISIN"]},
        ),
        (
            "id,date,old rating,new rating\nx,2019,A,B\n",
            "'old rating' or 'new rating'",
            {"rating": "New Rating"},
        ),
        (
            "id,start,stop,rating\nx,2019-01-01,2020-01-01,A\n",
            "'start' or 'stop'",
            {"date": "start"},
        ),
        (
            CLEAN + "x,2019-12-31,BBB*\n",
            "line 8: unknown rating 'BBB\\*'.*Did you mean 'BBB'",
            {"where": {"id": ["7", "NA"]}},
        ),
        (CLEAN + "x,2019-02-30,A\n", "line 8: '2019-02-30' is not a date", None),
        (CLEAN + "x,2019,A\n", "line 8: '2019' is not a date like the others", None),
        (
            "id,date,rating\nx,13/01/2019,A\ny,01/13/2019,A\n",
            "line 2.*day first.*line 3.*month first",
            None,
        ),
        (CLEAN + "Korea, Republic of,2019-12-31,A\n", "line 8: there are more cells", None),
        (CLEAN.replace("7,2018-12-31,AA\n", '"7,2018-12-31,AA\n'), "quote", None),
        (
            "id,date,rating\nx,2018,A\n,2019,A\n,2020,B\n",
            "line 3 and 1 more: the id is empty",
            None,
        ),
        ("id,date,rating\n", "no rows", None),
        (b"\xd0\xcf\x11\xe0 and so on", "Save it as plain xlsx", None),
        (FORMS["gzip"][:-12], "damaged", None),
    ],
)
def test_what_cannot_be_settled_is_refused(data, message, settled):
    with pytest.raises(ValueError, match=message):
        read(data)
    if settled:
        assert read(data, **settled)["rating"].notna().all()


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    dates = [f"2019-{month:02}-03" for month in range(1, 10)] + ["25/03/2019"]
    with pytest.raises(ValueError, match="swapped"):
        read("id,date,rating\n" + "".join(f"x,{date},A\n" for date in dates))


def test_rows_that_where_leaves_out_settle_the_dates():
    panel = read(
        "name,CRA,date,rating\nx,Fitch,02/01/2019,A\nx,S&P,01/13/2019,A\n",
        where={"agency": "fitch"},
    )
    assert panel.to_numpy().tolist() == [["x", pd.Timestamp("2019-02-01"), "A", "Fitch"]]


@pytest.mark.parametrize(("ties", "expected"), [("worst", "BB"), ("best", "AA"), ("last", "A")])
def test_ties(ties, expected):
    text = "id,date,rating\nx,2019-01-01 10:00,AA\nx,2019-01-01 16:00,A\nx,2019-01-01 12:00,BB\n"
    with pytest.warns(DataWarning, match="Left out 2 rows"):
        assert list(read(text, ties=ties)["rating"]) == [expected]
    with pytest.raises(ValueError, match="1 date with different ratings"):
        read(text, ties="raise")


def test_own_grades_moodys_spelling_and_other_columns():
    text = "client;year;grade;Leverage;zip;Outlook\nx;2018;1;0,5;01234;NEG\n"
    text += "x;2019;10;1.234,5;01234;N/A\n"
    panel = read(text)
    assert (list(panel["rating"]), list(panel["Leverage"])) == (["1", "10"], [0.5, 1234.5])
    assert panel["zip"][0] == "01234"
    assert list(panel["outlook"].fillna("none")) == ["negative", "none"]
    assert list(read(text, scale=RatingScale([1, 2], default=10))["rating"].cat.codes) == [0, 2]
    moodys = PANEL.assign(rating=["aaa", "(P)Baa1", "BAA", "a2", "Caa-C", "WR"]).to_csv(index=False)
    assert list(read(moodys)["rating"]) == ["Aaa", "Baa1", "Baa", "A2", "Caa", "WR"]


def test_ids_that_differ_only_in_case_are_reported():
    with pytest.warns(DataWarning, match="such as 'na'"):
        assert read(CLEAN + "na,2020-12-31,A\n")["id"].nunique() == 5


def test_sheets():
    def workbook(file):
        with pd.ExcelWriter(file) as writer:
            pd.DataFrame({"About": ["An export"]}).to_excel(writer, sheet_name="Cover", index=False)
            PANEL.to_excel(writer, sheet_name="Data", index=False)

    with pytest.warns(DataWarning, match="only 'Data' was read"):
        assert_is_the_panel(read(written(workbook)))
    assert_is_the_panel(read(written(workbook), sheet=1))


def test_an_archive_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("skctm.io._bytes.MOST_UNPACKED", 100)
    for form in ("xlsx", "gzip"):
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            read(FORMS[form])


def test_pairs_come_back_as_pairs(action_pairs):
    found = read_panel(StringIO(action_pairs.to_csv(index=False)))
    for name in ("id", "date", "rating", "next_date", "next_rating", "last_move"):
        assert list(found[name]) == list(action_pairs[name])


def test_the_real_files():
    file = data_file("sovereign_ratings.csv")
    with pytest.raises(ValueError, match="sovereign_ratings.csv, line 123: unknown rating '50'"):
        read_panel(file)
    with thin_data():
        panel = read_panel(file, where={"Agency": ["S&P", "Moody's", "DBRS"]})
    assert list(panel) == ["id", "date", "rating", "agency", "outlook"]
    with pytest.warns(DataWarning, match="64 dates with different ratings"):
        assert read_panel(data_file("anonymous_ratings.csv"))["id"].nunique() == 1829
