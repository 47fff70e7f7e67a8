"""Stata, SAS, Parquet and gzip, as other programs write them. See written/write.R."""

import gzip
import tempfile
from contextlib import nullcontext
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skctm import CohortEstimator, read_panel
from skctm.exceptions import DataWarning
from skctm.io import as_workbook, write_atomically
from tests.support import thin_data

WRITTEN = Path(__file__).with_name("written")
READABLE = sorted({file.name for file in WRITTEN.glob("*.*")} - {"write.R", "haven_8.xpt"})


@pytest.mark.parametrize("name", READABLE)
def test_what_r_wrote(name):
    has_plain_days = name in ("foreign.dta", "haven.sas7bdat.gz")  # R gives them no format
    with pytest.warns(DataWarning, match="days since 1960") if has_plain_days else nullcontext():
        panel = read_panel(WRITTEN / name)
    first, second = ("Societe", "Skoda") if name == "foreign.dta" else ("Société", "Škoda")
    assert panel["id"].tolist() == [first] * 2 + [second] * 3
    assert panel["date"].tolist() == [pd.Timestamp(2010 + n, 12, 31) for n in (8, 9, 7, 8, 9)]
    assert panel["rating"].tolist() == ["A", "BBB", "BB", "D", "D"]
    np.testing.assert_array_equal(panel.iloc[:, 3], [0, 1.5, np.nan, -2, 1e6])


def test_a_stata_day_that_starts_a_month_stays():
    dates = pd.to_datetime(["2019-01-01", "2019-04-01"])
    table = pd.DataFrame({"id": 1, "date": dates, "rating": "BB"})
    table.to_stata(file := BytesIO(), convert_dates={"date": "td"}, write_index=False)
    assert read_panel(BytesIO(file.getvalue()))["date"].tolist() == list(dates)


def transport(n_rows):
    """R's transport file with so many rows, whose last cell is blank."""
    data = (WRITTEN / "haven_5.xpt").read_bytes()
    start = data.index(b"OBS     HEADER") - 20 + 80
    length = data.index("Société".encode(), start + 1) - start
    row = data[start : start + length]
    rows = b"".join(f"{number:<9}".encode() + row[9:] for number in range(n_rows))
    return data[:start] + rows + b" " * (-len(rows) % 80)


@pytest.mark.parametrize("n_rows", range(1, 8))
def test_a_transport_file_keeps_every_row_and_no_padding(n_rows):
    assert read_panel(BytesIO(transport(n_rows)))["id"].tolist() == list(map(str, range(n_rows)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((WRITTEN / "haven_8.xpt").read_bytes(), "transport file of version 8"),
        (transport(5) + transport(5)[240:], "several data sets"),
        (transport(5)[:-50], "cut off"),
    ],
    ids=["version 8", "two members", "cut off"],
)
def test_a_transport_file_that_cannot_be_read_is_refused_by_name(data, message):
    with pytest.raises(ValueError, match=message):
        read_panel(BytesIO(data))


@pytest.mark.parametrize("partitioned", [False, True])
def test_ids_in_a_parquet_folder_stay_text(tmp_path, partitioned):
    dates = ["2018-12-31", "2019-12-31"]
    one = pd.DataFrame({"issuer": 7, "date": dates, "rating": "AA", "size": 1})
    other = pd.DataFrame({"issuer": "007", "date": dates, "rating": "BB", "size": 0.5})
    if partitioned:
        both = pd.concat([one.astype({"issuer": str}), other])
        both.to_parquet(tmp_path, index=False, partition_cols=["issuer", "date"])
    else:
        one.to_parquet(tmp_path / "a.parquet")
        other.to_parquet(tmp_path / "b.parquet")
    panel = read_panel(tmp_path).sort_values(["id", "date"])
    assert panel[["id", "size"]].to_numpy().tolist() == [["007", 0.5]] * 2 + [["7", 1]] * 2


def test_the_largest_unsigned_ids(tmp_path):
    ids = pa.array([2**63 + 1] * 2 + [2**63 + 2] * 2, pa.uint64())
    table = pa.table({"id": ids, "date": [2018, 2019] * 2, "rating": ["B", "D", "B", "B"]})
    pq.write_table(table, tmp_path / "a.parquet")
    with thin_data():
        for X in (table, read_panel(tmp_path / "a.parquet")):
            assert CohortEstimator().fit(X).transition_matrix().loc["B", "D"] == 0.5


def test_gzip_is_unpacked_in_parts_and_may_have_several_members(monkeypatch):
    asked, read = [], gzip.GzipFile.read
    monkeypatch.setattr(gzip.GzipFile, "read", lambda file, n: asked.append(n) or read(file, n))
    data = gzip.compress(b"id,date,rating\n1,2019-12-31,A\n") + gzip.compress(b"1,2020-12-31,BB\n")
    assert read_panel(BytesIO(data))["rating"].tolist() == ["A", "BB"]
    assert 0 < min(asked) <= max(asked) < 2**26  # Python reserves all that is asked for


def test_a_failed_save_leaves_no_temporary_file(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("zipfile.ZipFile.write", fail)
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        as_workbook({"sheet": pd.DataFrame({"a": [1]})})
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        write_atomically(tmp_path / "model.json", b"{}")
    assert not list(tmp_path.iterdir())
