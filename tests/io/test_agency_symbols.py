"""The agencies' symbols as they publish them."""

from io import StringIO

import pandas as pd
import pytest

from skctm import CohortEstimator, RatingScale, read_panel
from skctm.exceptions import DataWarning
from skctm.preprocessing import RatingEncoder
from tests.support import thin_data


def table(symbols):
    return pd.DataFrame({"id": range(len(symbols)), "date": "2019-03-15", "rating": symbols})


def read(symbols, **options):
    return read_panel(StringIO(table(symbols).to_csv(index=False)), **options)


def on_notches(panel, scale="full"):
    return RatingEncoder(scale=scale).fit_transform(panel)["rating"].tolist()


MARKED = {
    "Ba3-PD": "BB-",
    "Ca-PD": "CC",
    "D-PD": "D",
    "Caa2-PD/LD": "D",
    "Ca/LD": "D",
    "Ba1 (hyb)": "BB+",
    "(P)Baa3(hyb)": "BBB-",
    "A1(cr)": "A+",
    "B2 (LGD4)": "B",
    "B2 (LGD4, 58%)": "B",
    "B+/RR3": "B+",
    "CCC (RR6)": "CCC",
    "BB-(EXP)/RR2": "BB-",
    "AA- (prelim)": "AA-",
    "prelim BBB": "BBB",
    "AAA (sf) prelim": "AAA",
    "BBB+/A-2": "BBB+",
    "AA-/F1+": "AA-",
    "Baa1/P-2": "BBB+",
    "A (high)/R-1 (low)": "A+",
    "R": "D",
    "PIF": "NR",
    "TWR": "NR",
    "Discontinued": "NR",
    "Disc.-Repaid": "NR",
}


def test_a_scale_and_the_reader_read_each_mark_alike_and_in_silence():
    assert on_notches(table(list(MARKED))) == list(MARKED.values())
    assert on_notches(read(list(MARKED))) == list(MARKED.values())


@pytest.mark.parametrize(
    ("cell", "rating", "outlook"),
    [
        ("BBB+/Stable/A-2", "BBB+", "stable"),
        ("BB+/Negative/B", "BB+", "negative"),
        ("A/Watch Neg/A-1", "A", "negative watch"),
        ("CCC+/Developing/C", "CCC+", "developing"),
        ("B-/Positive/--", "B-", "positive"),
        ("BB/B", "BB", None),
        ("SD/--/SD", "SD", None),
    ],
)
def test_long_and_short_term_in_one_cell(cell, rating, outlook):
    with pytest.warns(DataWarning, match="were read as"):
        row = read([cell, "AA"]).iloc[0]
    assert (row["rating"], row.get("outlook")) == (rating, outlook)


def test_moodys_probability_of_default_ratings_show_default():
    rows = [(firm, "2019-12-31", "B2-PD") for firm in range(50)]
    rows += [(firm, f"2020-0{firm + 2}-12", "D-PD") for firm in range(3)]
    rows += [(firm, f"2020-0{firm + 2}-12", "Caa1-PD/LD") for firm in (3, 4)]
    panel = pd.DataFrame(rows, columns=["id", "date", "rating"])
    with thin_data():
        model = CohortEstimator(scale="letter", sampling="events", end="2020-12-31").fit(panel)
    assert model.default_curve(1).loc["B", 1] == pytest.approx(0.1)


def test_a_lenders_own_r_and_pif_are_never_read_in_silence():
    assert read(["A", "B", "R", "PIF"])["rating"].tolist() == ["A", "B", "R", "PIF"]
    with pytest.warns(DataWarning, match=r'R was read as default.*exits=\["R"\]'):
        on_notches(table(["A", "B", "R"]), "auto")
    assert on_notches(table(["A", "R"]), RatingScale("letter", exits=["R"])) == ["A", "R"]
    with pytest.raises(ValueError, match="unknown rating 'R'"):
        on_notches(table(["A", "R"]), ["A", "B", "D"])
    with pytest.raises(ValueError, match="unknown rating 'PIF'.*name it as an exit"):
        on_notches(table(["BB", "PIF"]), RatingScale("letter", exits=["Prepaid"]))


def test_a_recovery_rating_alone_is_refused_by_name():
    with pytest.raises(ValueError, match="recovery rating"):
        read(["BB", "BB+", "B", "RR4"])


@pytest.mark.parametrize("national", ["Aaa.mx", "mxAAA", "AAA(mex)"])
def test_a_national_scale_is_another_scale(national):
    with pytest.warns(DataWarning, match="1 on a national scale"):
        assert read(["BBB", national, "BB", "NR"])["rating"].tolist() == ["BBB", "BB", "NR"]
    with pytest.warns(DataWarning, match="1 on the global scale"):
        assert read([national, national, "BB", "D"])["id"].tolist() == ["0", "1", "3"]
