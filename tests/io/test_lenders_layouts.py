"""The layouts that lenders and agencies have, each made from a panel whose truth is known."""

from io import BytesIO, StringIO

import numpy as np
import pandas as pd
import pytest

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, read_matrix, read_panel
from skctm.datasets import make_panel
from skctm.exceptions import DataWarning
from skctm.io import read_matrices
from skctm.preprocessing import make_transitions
from tests.support import data_file, thin_data

PANEL = make_panel(600, years=8, random_state=0).astype({"rating": str})
PAIRS = make_transitions(PANEL)[["id", "date", "rating", "next_date", "next_rating"]]
TRUTH = CohortEstimator().fit(PAIRS).transition_matrix()


def file(table):
    text = table.replace(" / ", "\n") if isinstance(table, str) else table.to_csv(index=False)
    return StringIO(text)


def noted(note, table, **options):
    with pytest.warns(DataWarning, match=note):
        return read_panel(file(table), **options)


def counts(*by):
    pairs = PAIRS.assign(year=PAIRS["next_date"].dt.year)
    return pairs.groupby([*by, "rating", "next_rating"], observed=True).size().reset_index()


@pytest.mark.parametrize("names", [["from", "to", "n"], ["Rating_BOP", "Rating_EOP", "Anzahl"]])
def test_counts_by_from_and_to(names):
    table = counts().set_axis(names, axis=1)
    pairs = noted("taken to count issuers", table)
    for weight in (None, pairs[names[2]]):
        found = CohortEstimator().fit(pairs, sample_weight=weight).transition_matrix()
        np.testing.assert_allclose(found, TRUTH)
    np.testing.assert_allclose(
        CohortEstimator().fit_matrix(read_matrix(file(table))).transition_matrix(), TRUTH
    )


@pytest.mark.parametrize("read", [read_panel, read_matrix, read_matrices])
@pytest.mark.parametrize("name", ["count", "Anzahl"])
@pytest.mark.parametrize("cell", ["about 8", "inf", "#REF!", ""])
def test_a_bad_count_does_not_hide_its_column(read, name, cell):
    rows = f"from,to,{name} / A,A,1190 / A,BBB,{cell} / BBB,A,5 / BBB,BBB,1280 / BBB,D,3"
    with pytest.raises(ValueError, match=f"line 3: '{name}' holds .* no count"):
        read(file(rows))


def test_a_negative_count_is_refused():
    with pytest.raises(ValueError, match="line 3: 'n' holds '-8'"):
        read_matrix(file("from,to,n / A,A,1190 / A,BBB,-8 / BBB,A,5 / BBB,BBB,1280 / BBB,D,3"))


def test_counts_with_points_between_thousands():
    rows = "from;to;count / A;A;1.190 / A;BBB;8 / BBB;A;5 / BBB;BBB;1.281 / BBB;D;3"
    with pytest.warns(DataWarning, match="group thousands"):
        assert read_matrix(file(rows)).to_numpy().tolist() == [[1190, 8, 0], [5, 1281, 3]]


def test_counts_by_year():
    table = counts("year").set_axis(["Year", "From", "To", "Count"], axis=1)
    pairs = noted("to end on its year, and to take 12 months", table)
    columns = ["date", "next_date"]
    assert sorted(map(tuple, pairs[columns].to_numpy())) == sorted(
        map(tuple, PAIRS[columns].to_numpy())
    )
    with thin_data():
        tables = read_matrices(file(table))
    assert {year: P.to_numpy().sum() for year, P in tables.items()} == dict(
        PAIRS["next_date"].dt.year.value_counts()
    )


def test_rates_by_from_and_to_are_a_table():
    table = TRUTH.stack().rename("probability").reset_index()
    np.testing.assert_allclose(read_matrix(file(table)), TRUTH)
    with pytest.raises(ValueError, match="no count.*read_matrix"):
        read_panel(file(table))


@pytest.mark.parametrize(
    "names",
    [
        {"rating": "from_rating", "next_rating": "to_rating"},
        {"id": "Obligor", "rating": "Start grade", "next_rating": "End grade"},
        {"id": "Loan", "next_date": "As of", "rating": "Old", "next_rating": "New"},
        {"date": "from_date", "rating": "from", "next_date": "to_date", "next_rating": "to"},
    ],
)
def test_a_row_for_each_issuer_and_period(names):
    with thin_data():
        pairs = read_panel(file(PAIRS[list(names)].rename(columns=names)))
    np.testing.assert_allclose(CohortEstimator().fit(pairs).transition_matrix(), TRUTH)


@pytest.mark.parametrize("names", [("old rating", "new rating"), ("vorher", "nachher")])
def test_changes_are_histories(names):
    before = PANEL.groupby("id")["rating"].shift().fillna("NR")
    table = PANEL[["id", "date"]].assign(**{names[1]: PANEL["rating"], names[0]: before})
    found = noted(f"to {names[1]!r}, which was read as the rating", table)
    assert list(found["rating"]) == list(PANEL["rating"])


@pytest.mark.parametrize("open_end", [None, "9999-12-31"])
@pytest.mark.parametrize("names", [("valid_from", "valid_to"), ("gültig ab", "gültig bis")])
def test_spells(names, open_end):
    ends = (PANEL.groupby("id")["date"].shift(-1) - pd.Timedelta(days=1)).dt.strftime("%Y-%m-%d")
    table = PANEL.rename(columns={"date": names[0]}).assign(**{names[1]: ends})
    table = table[table["rating"] != "NR"].fillna(open_end or "")
    found = noted("taken to hold from", table)
    end = PANEL["date"].max()
    ours, theirs = (GeneratorEstimator(end=end).fit(X).generator_ for X in (found, PANEL))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    assert read_panel(file(table), date=names[0], end_date=names[1]).equals(found)


def test_the_next_review_is_no_end():
    dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(np.arange(300), "D")
    rows = [(i, d + pd.DateOffset(years=k)) for i, d in enumerate(dates) for k in range(3)]
    table = pd.DataFrame(rows, columns=["id", "date"]).assign(rating="BB")
    assert "end_date" not in read_panel(
        file(table.assign(due=table["date"] + pd.DateOffset(years=1)))
    )


def arrears(n=400, months=12):
    """Loan × month. Arrears grow by a month or clear at once."""
    rng, states = np.random.default_rng(0), np.zeros((n, months), dtype=int)
    for month in range(1, months):
        worse = rng.random(n) < np.where(states[:, month - 1] > 0, 0.6, 0.1)
        states[:, month] = np.minimum(states[:, month - 1] + 1, 5) * worse
    return states


def assert_is_the_tape(found, states, step=1 / 12):
    wide = found.astype({"id": int, "rating": int}).pivot(
        index="id", columns="date", values="rating"
    )
    np.testing.assert_array_equal(wide, states)
    np.testing.assert_allclose(np.diff(wide.columns), step)


def test_months_counted_from_zero():
    table = pd.DataFrame(arrears()).stack().reset_index().set_axis(["id", "t", "state"], axis=1)
    back = table.assign(t=table["t"] - 11)
    assert_is_the_tape(noted("count of months", back.rename(columns={"t": "month"})), arrears())
    assert_is_the_tape(noted("count of months", table.rename(columns={"t": "MOB"})), arrears())
    assert_is_the_tape(read_panel(file(back), date="t", date_format="quarters"), arrears(), 0.25)
    with pytest.raises(ValueError, match='no known length. Pass date_format="months"'):
        read_panel(file(back), date="t")


def test_a_column_for_each_month():
    names = [f"PAY_{k}" for k in range(11, -1, -1)]
    table = pd.DataFrame(arrears(), columns=names).rename_axis("ID").reset_index()
    table["default_payment_next_month"] = table["ID"] % 2
    with pytest.raises(ValueError, match=r"rating=\['PAY_11', 'PAY_10'.*date_format=\"months\""):
        read_panel(file(table))
    assert_is_the_tape(read_panel(file(table), rating=names, date_format="months"), arrears())
    noted("List the columns oldest first", table, rating=names[::-1], date_format="months")
    with pytest.raises(ValueError, match="need their step"):
        read_panel(file(table), rating=names)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("joint", "form", "unit"), [("", "d", 1), ("|", "d", 1), ("", "03d", 30)])
def test_payment_histories(order, joint, form, unit):
    texts = [joint.join(format(unit * k, form) for k in row[::order]) for row in arrears()]
    table = pd.DataFrame({"account": range(len(texts)), "profile": texts})
    note = f"{'oldest' if order > 0 else 'newest'} first, as the arrears show"
    assert_is_the_tape(noted(note, table), unit * arrears())


def test_short_payment_histories_end_together():
    text = "loan,history / 1,000012 / 2,CC1"
    found = noted("If the newest is first", text, rating="history", date_format="months")
    assert list(12 * found["date"][6:]) == pytest.approx([3, 4, 5])
    found = noted("newest first", text, rating="history", date_format="months back")
    assert "".join(found["rating"]) == "2100001CC"


def test_the_card_accounts():
    scale = RatingScale(["X", 0, 1, 2, 3, 4], default=5, exits=["C"], cures=True)
    with pytest.warns(DataWarning, match="count of months"):
        tape = read_panel(data_file("credit_record.csv.zip"), scale=scale)
    # From plain pandas: the open accounts that miss the last two months or more, and the rolls.
    with pytest.warns(DataWarning, match="6,450 histories stop"):
        P = CohortEstimator(freq="ME").fit(tape).transition_matrix(1 / 12)
    rolls = [P.loc[k, k + 1] for k in range(5)]
    np.testing.assert_allclose(rolls, [0.0189, 0.0521, 0.3027, 0.5892, 0.6651], atol=5e-5)


@pytest.mark.parametrize(("n_loans", "roll"), [(300, 0.5), (300, 0.0), (3, 0.9)])
@pytest.mark.parametrize("width", [1, 2])
def test_payment_histories_of_one_or_two_characters_a_month(n_loans, roll, width):
    rng = np.random.default_rng(0)
    late = np.zeros((24, n_loans), dtype=int)
    for month in range(1, 24):
        falls_behind = rng.random(n_loans) < np.where(late[month - 1], roll, 0.1)
        late[month] = np.minimum(late[month - 1] + 1, 10**width - 1) * falls_behind
    histories = ["".join(f"{months:0{width}}" for months in loan) for loan in late.T]
    table = pd.DataFrame({"loan": range(n_loans), "PMT_HISTORY": histories})
    told = {"rating": "PMT_HISTORY", "date_format": "months"} if n_loans < 10 else {}
    found = noted("24 steps", table, **told)
    assert found["rating"].astype(int).tolist() == late.T.ravel().tolist()


def test_a_status_next_month_is_a_status():
    rates = [[97, 2, 0, 1], [30, 48, 20, 2], [12, 15, 43, 30]]
    rows = [(i + 1, j + 1, f"{rate}%") for i, row in enumerate(rates) for j, rate in enumerate(row)]
    table = pd.DataFrame(rows, columns=["STATUS", "STATUS_NEXT_MONTH", "ROLL_RATE"])
    with thin_data():
        matrix = read_matrix(file(table), scale=RatingScale([1, 2, 3], default=4))
    np.testing.assert_allclose(matrix.iloc[:3], np.divide(rates, 100))


def test_rows_of_moves_may_end_in_an_exit_of_the_scale():
    grades = ["AA", "A", "BBB", "BB", "B"]
    rows = [(a, b, 200 if a == b else 7) for a in grades for b in [*grades, "Closed", "D"]]
    table = pd.DataFrame(rows, columns=["from", "to", "count"])
    matrix = read_matrix(file(table), scale=RatingScale(grades, exits=["Closed"]))
    assert matrix.loc["BB"].tolist() == [7, 7, 7, 200, 7, 7, 7]


def test_fitchs_yearly_tables():
    tables = read_matrices(data_file("fitch_yearly_counts_2013_2024.csv"))
    assert (list(tables), tables[2014].loc["B", "CCC"]) == (list(range(2013, 2025)), 29)


@pytest.mark.parametrize(
    ("form", "cells"),
    [
        ("excel", [43465, 43830]),
        ("stata", [21549, 21914]),
        ("sas", [21549 * 86_400, 21914 * 86_400 + 3600]),
    ],
)
def test_day_numbers(form, cells):
    found = read_panel(file(f"id,date,rating / 1,{cells[0]},A / 1,{cells[1]},B"), date_format=form)
    assert list(found["date"]) == list(pd.to_datetime(["2018-12-31", "2019-12-31"]))


def test_statas_own_numbers_and_labels():
    table = pd.DataFrame({"firm": 1, "date": [9000, 27_000], "rating": pd.Categorical(["A", "BB"])})
    table.assign(ratio=np.float32(0.1)).to_stata(data := BytesIO(), write_index=False)
    with pytest.warns(DataWarning, match="days since 1960"):
        found = read_panel(BytesIO(data.getvalue()))
    assert list(found["date"].dt.year) == [1984, 2033]
    assert (list(found["rating"]), list(found["ratio"])) == (["A", "BB"], [0.1, 0.1])


@pytest.mark.parametrize(
    ("cells", "outlooks"),
    [
        (["AA+ (Stable)", "BB/Watch Neg", "D"], ["stable", "negative watch", "none"]),
        (["CRISIL AA+/Stable", "CRISIL BB/Negative", "CRISIL D"], ["stable", "negative", "none"]),
        (
            ["[ICRA]AA+(Positive)", "Provisional [ICRA] BB (SO)", "[ICRA]D"],
            ["positive", "none", "none"],
        ),
        (["brAA+", "brBB", "brD"], None),
        (["AA+(ind)", "BB(ind)", "D(ind)"], None),
    ],
)
def test_more_than_a_rating_in_one_cell(cells, outlooks):
    table = pd.DataFrame({"name": "x", "year": [2018, 2019, 2020], "Note": cells})
    found = noted(r"were read as 'AA\+'", table)
    assert list(found["rating"]) == ["AA+", "BB", "D"]
    assert (list(found["outlook"].fillna("none")) if "outlook" in found else None) == outlooks


def test_prefixes_keep_agencies_apart_and_own_grades_stay_whole():
    found = noted("CARE, IND each", "id,date,rating / 1,2018,CARE AA / 1,2019,IND BBB")
    assert list(found["agency"]) == ["CARE", "IND"]
    own = read_panel(file("id,date,rating / 1,2018,Class A / 1,2019,Class D"))
    assert list(own["rating"]) == ["Class A", "Class D"]
    both = "id,date,Rating (Outlook),Rating / 1,2018,BB (Stable),BB / 1,2019,B,B"
    assert list(read_panel(file(both))["outlook"].fillna("none")) == ["stable", "none"]


@pytest.mark.parametrize("symbol", ["A-1", "F2", "P-1", "CRISIL A1"])
def test_a_short_term_rating_gets_no_guess_but_its_column(symbol):
    text = f"id,date,rating,Art / 1,2010,A,L / 1,2011,{symbol},K / 1,2012,A-,L / 2,2010,BB,L"
    with pytest.raises(ValueError, match=r"short-term rating.*where=\{'Art': 'L'\}") as error:
        read_panel(file(text))
    assert "Did you mean" not in str(error.value)


@pytest.mark.parametrize("own_grades", [False, True])
def test_a_key_of_several_series_is_found_in_any_language(own_grades):
    second = make_panel(600, years=8, random_state=1).astype({"rating": str})
    second["id"] = second["id"].map(
        dict(zip(second["id"].unique(), PANEL["id"].unique()[::-1], strict=False))
    )
    if own_grades:
        parts = [
            make_transitions(own.dropna())[["id", "date", "rating"]] for own in (PANEL, second)
        ]
        parts = [own.assign(rating="G" + own["rating"].astype(str)) for own in parts]
    else:
        parts = [PANEL, second.dropna()]
    table = pd.concat([own.assign(机构=key) for own, key in zip(parts, "甲乙", strict=True)])
    noted(r"pass id=\['id', '机构'\]", table)
    assert set(read_panel(file(table), agency="机构")["agency"]) == {"甲", "乙"}


def test_columns_that_are_no_keys_pass_in_silence():
    panel = make_panel(2000, scale="notch18", random_state=0)
    level, rng = panel["rating"].cat.codes, np.random.default_rng(0)
    step = np.sign(level.groupby(panel["id"]).diff())
    table = panel.assign(
        action=step.map({-1: "up", 1: "down", 0: "same"}).fillna("new"),
        number=level,
        good=level < 10,
        analyst=rng.choice(list("abc"), len(panel)),
        regime=panel["date"].dt.year // 5,
    )
    assert len(read_panel(file(table))) == len(panel)
    tape = pd.DataFrame(arrears()).stack().reset_index().set_axis(["id", "t", "rating"], axis=1)
    tape = tape.assign(late=tape["rating"] > 0, paid=np.where(tape["rating"] > 0, "none", "all"))
    assert len(read_panel(file(tape), date="t", date_format="months")) == len(tape)


def test_the_sovereigns_agencies_are_found_under_another_name():
    table = pd.read_csv(data_file("sovereign_ratings.csv"), sep=";")
    codes = table.pop("Agency").map({"S&P": "uno", "Moody's": "dos", "DBRS": "tres"})
    noted(r"id=\['country', 'fuente'\]", table.assign(fuente=codes).dropna(subset="fuente"))
