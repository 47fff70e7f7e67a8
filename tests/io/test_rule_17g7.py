"""The histories that agencies publish under the SEC's Rule 17g-7."""

import ast
import re
import warnings
from io import StringIO

import pandas as pd
import pytest
from click.testing import CliRunner

from skctm import read_panel
from skctm.cli import main
from skctm.preprocessing import count_transitions
from tests.support import data_file

ISSUER = "LT Issuer Rating"
FAMILY = "LT Corporate Family Ratings"
DEFAULTS = "Probability of Default"


def row(obligor, rating, date, action="NW", kind=ISSUER, bond="", name="Acme"):
    return {
        "rating_agency_name": "Moody's",
        "object_type_rated": "Instrument" * bool(bond),
        "instrument_name": "Notes" * bool(bond),
        "CUSIP_number": bond,
        "rating": rating,
        "rating_action_date": date,
        "rating_action_class": action,
        "rating_type_term": "Senior Unsecured" if bond else kind,
        "obligor_identifier": obligor,
        "obligor_name": name,
    }


def read_noting(source, **options):
    if isinstance(source, list):
        source = StringIO(pd.DataFrame(source).to_csv(index=False))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        panel = read_panel(source, **options)
    (note,) = caught
    return panel, str(note.message)


def histories(panel):
    ordered = panel.sort_values("date", kind="stable")
    return ordered.groupby("id")["rating"].agg(" ".join).to_dict()


MIXED = [
    row("1", "Baa1", "2012-06-15", "HS"),
    row("1", "P-2", "2012-06-15", "HS", "Commercial Paper"),
    row("1", "Aaa.mx", "2013-01-10"),
    row("1", "Baa2", "2019-05-02", "DG"),
    row("1", "Baa1", "2012-06-15", "HS", bond="AA1"),
    row("1", "WR", "2014-03-03", "WE", bond="AA1"),
    row("1", "Baa1", "2012-06-15", "HS", bond="AB9"),
    row("1", "Baa2", "2019-05-02", "DG", bond="AB9"),
    row("2", "B2", "2015-02-03", kind=FAMILY),
    row("2", "B2-PD", "2015-02-03", kind=DEFAULTS),
    row("2", "D-PD", "2016-08-09", "DG", DEFAULTS),
    row("2", "WR", "2016-09-01", "WD", DEFAULTS),
    row("2", "A1", "2015-02-03", kind="Backed LT Issuer Rating"),
]


def test_the_issuers_own_rating_is_read_and_each_advice_gives_what_it_says():
    panel, note = read_noting(MIXED)
    assert histories(panel) == {"1": "Baa1 Baa2", "2": "B2"}
    assert re.search("4 on instruments.*1 of short-term.*4 of other kinds.*1 on a national", note)
    defaults, instruments = map(ast.literal_eval, re.findall(r"where=(\{.*?\})", note))
    assert histories(read_noting(MIXED, where=defaults)[0]) == {"2": "B2 D WR"}
    by_bond = {"AA1": "Baa1 WR", "AB9": "Baa1 Baa2"}
    assert histories(read_noting(MIXED, where=instruments)[0]) == by_bond
    assert histories(read_noting([entry for entry in MIXED if entry["CUSIP_number"]])[0]) == by_bond


@pytest.mark.parametrize(
    ("own", "others"),
    [
        ("Long Term Issuer Default Rating", ["Short Term Issuer Default Rating", "Viability"]),
        (
            "Issuer Credit Rating, Foreign Currency LT",
            ["Issuer Credit Rating, Foreign Currency ST"],
        ),
        ("Issuer Rating", ["National Long Term Issuer Rating", "Financial Strength"]),
    ],
)
def test_the_other_agencies_own_ratings_beat_commoner_kinds(own, others):
    rows = [row(str(firm), "B", "2015-02-03", kind=kind) for kind in others for firm in range(3)]
    assert histories(read_noting([*rows, row("0", "BB", "2015-02-03", kind=own)])[0]) == {"0": "BB"}


@pytest.mark.parametrize("respell", [str.upper, lambda name: name.replace("_", " ").title()])
def test_the_fields_may_be_spelled_in_other_ways(respell):
    rows = [{respell(name): cell for name, cell in entry.items()} for entry in MIXED]
    assert histories(read_noting(rows)[0]) == {"1": "Baa1 Baa2", "2": "B2"}


def test_histories_go_by_identifier_and_by_name_only_without_one():
    rows = [
        row("1", "A1", "2013-01-10"),
        row("1", "A2", "2014-01-10", "DG", name="Acme Renamed"),
        row("2", "B1", "2013-01-10"),
        row("", "Ba1", "2013-01-10") | {"central_index_key": "2"},
        row("", "Ca", "2013-01-10", name="Zeta"),
    ]
    panel, note = read_noting(rows)
    assert histories(panel) == {"1": "A1 A2", "2": "B1", "central_index_key 2": "Ba1", "Zeta": "Ca"}
    assert "1 of the rows have no identifier" in note


@pytest.mark.parametrize(
    ("symbol", "action", "expected"),
    [
        ("", "WO", "B1 NR"),
        ("", "WE", "B1 NR"),
        ("B1", "WO", "B1 NR"),
        ("WR", "WO", "B1 WR"),
        ("", "WD", "B1 D"),
        ("WR", "WD", "B1 D"),
        ("B3", "WD", "B1 D"),
        ("B3", "WO", "B1 B3"),
    ],
)
def test_a_withdrawal_is_known_by_its_action(symbol, action, expected):
    rows = [row("1", "B1", "2013-01-10"), row("1", symbol, "2014-01-10", action)]
    assert histories(read_noting(rows)[0]) == {"1": expected}


def test_an_action_on_the_first_day_supersedes_the_outstanding_rating():
    rows = [row("1", "Baa1", "2012-06-15", "UP"), row("1", "Baa2", "2012-06-15", "HS")]
    assert histories(read_noting(rows)[0]) == {"1": "Baa1"}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("where", [None, {"rating_type_term": [ISSUER, FAMILY]}])
@pytest.mark.parametrize("withdrawn_on", ["2014-05-06", "2014-05-20"])
def test_a_fallen_angel_keeps_its_history(order, where, withdrawn_on):
    rows = [
        row("1", "Baa3", "2013-01-10"),
        row("1", "Ba1", "2014-05-06", kind=FAMILY),
        row("1", "WR", withdrawn_on, "WO"),
        row("1", "WR", "2018-01-10", "WO", FAMILY),
    ]
    assert histories(read_noting(rows[::order], where=where)[0]) == {"1": "Baa3 Ba1 WR"}


def moves_and_years(rows):
    """By a plain rule: the file's last row of each day stands, and WR ends a spell."""
    rows = rows.sort_values(["id", "date"], kind="stable")
    rows = rows.drop_duplicates(["id", "date"], keep="last")
    following = rows.groupby("id")[["date", "rating"]].shift(-1)
    rated = ~rows["rating"].isin(["WR", "D"])
    moved = rated & following["rating"].notna() & (following["rating"] != "WR")
    moved &= following["rating"] != rows["rating"]
    days = (following["date"].fillna(rows["date"].max()) - rows["date"]).dt.days
    return moved.groupby(rows["id"]).sum(), days[rated].sum() / 365.25


def test_moodys_file():
    file = data_file("moodys_17g7_corporate.csv.gz")
    panel, note = read_noting(file)
    assert "The last row (line 12064) is cut off" in note
    assert "swing" not in note
    raw = pd.read_csv(file, dtype=str).query("rating_type_term in [@ISSUER, @FAMILY]")
    raw = raw.assign(id=raw["obligor_identifier"], date=pd.to_datetime(raw["rating_action_date"]))
    plain, plain_years = moves_and_years(raw)
    assert (len(plain), plain.sum(), round(plain_years)) == (122, 188, 991)
    # The plain rule loses the moves of five issuers that passed from one rating to the other, and
    # the default for which a sixth's rating was withdrawn.
    ours, years = moves_and_years(panel)
    gained = ours - plain
    expected = {"632": 2, "2993": 1, "3010": 1, "94100": 2, "100000": 1, "17600": 1}
    assert gained[gained != 0].to_dict() == expected
    counts = count_transitions(panel, scale="full")
    assert f"{ours.sum()} moves, {years:,.2f} years" in repr(counts)


def test_moodys_probability_of_default_ratings():
    file = data_file("moodys_17g7_corporate.csv.gz")
    where = f"rating_type_term={DEFAULTS}"
    shown = CliRunner().invoke(main, ["fit", str(file), "--where", where, "--scale", "full"]).stdout
    assert re.search(
        r"45 issuers(?s:.*)105 moves in 259\.\d\d years at risk, with 1 default", shown
    )


def test_fitchs_file():
    panel, note = read_noting(data_file("fitch_17g7_excerpt.csv"), ties="sequence")
    assert re.search("24 on instruments.*2 of short-term", note)
    # Counted in the file itself.
    assert (len(panel), panel["id"].nunique()) == (38, 9)
    assert panel["rating"].isin(["D", "RD"]).sum() == 2
    bonds = read_noting(
        data_file("fitch_17g7_excerpt.csv"), where={"rating_type": "Long Term Rating"}
    )
    assert bonds[0]["id"].nunique() == 10
