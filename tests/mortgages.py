"""A book of mortgages in plain numpy, with known truth. Only its scale is skctm's.

Arrears have a seasoning hump and follow unemployment, and they cure. Prepayment follows an S-curve
in the incentive to refinance: the loan's rate less the market's.
"""

import numpy as np
import pandas as pd

from skctm import RatingScale

STATES = ["Current", "30", "60", "Prepaid", "Default"]
SCALE = RatingScale(STATES[:3], default="Default", exits=["Prepaid"])
TERM = 120  # months
REAL_COVARIATES = ["age", "LTV_time", "FICO_orig_time", "incentive", "gdp_time", "uer_time"]


def economy(n_months=144):
    """Month ends from January 2005, with a recession from 2008 and two cycles of the rate."""
    months = np.arange(n_months)
    recession = np.exp(-(((months - 52) / 14) ** 2))
    return pd.DataFrame(
        {
            "unemployment": 5 + 4.5 * recession + 0.3 * np.sin(months / 5),
            "market_rate": 5 + 1.2 * np.sin(months / 11),
        },
        index=pd.date_range("2005-01-31", periods=n_months, freq="ME"),
    )


MACRO = economy()


def scenarios(history, n_months=TERM):
    """The months after a history: calm, or with a recession in which rates fall."""
    months = np.arange(n_months)
    dates = pd.date_range(history.index[-1], periods=n_months + 1, freq="ME")[1:]
    recession = np.exp(-(((months - 18) / 12) ** 2))
    return {
        "base": pd.DataFrame({"unemployment": 5.0, "market_rate": 5.2}, dates),
        "severe": pd.DataFrame(
            {"unemployment": 5 + 4.5 * recession, "market_rate": 5.2 - 1.2 * recession}, dates
        ),
    }


def matrices(loans, age, unemployment, market_rate, shock=0.0):
    """Each loan's true probabilities for one month, as loan × from × to."""
    score = (loans["fico"].to_numpy() - 700) / 50
    leverage = (loans["ltv"].to_numpy() - 75) / 12
    risk = 0.35 * leverage - 0.5 * score + 0.22 * (unemployment - 5) + shock
    hump = age / 24 * np.exp(1 - age / 24)
    refinancing = 1 / (1 + np.exp(-2.5 * (loans["coupon"].to_numpy() - market_rate - 0.7)))

    odds = np.zeros((len(loans), 5, 5)) + np.eye(5)
    odds[:, 0, 1] = np.exp(-5.6 + 1.2 * hump + risk)
    odds[:, 0, 3] = np.exp(-6.0 + 2.2 * refinancing + 0.15 * score)
    odds[:, 1, 0] = np.exp(0.1 - 0.3 * risk)
    odds[:, 1, 2] = np.exp(-0.4 + 0.3 * risk)
    odds[:, 1, 3] = np.exp(-4.0)
    odds[:, 2, 0] = np.exp(-1.0 - 0.3 * risk)
    odds[:, 2, 1] = np.exp(-0.8)
    odds[:, 2, 4] = np.exp(-0.1 + 0.3 * risk)
    return odds / odds.sum(axis=2, keepdims=True)


def tape(n_loans, macro, seed=0, shock_size=0.0):
    """A row for each loan and month end. Loans start throughout, and some are seasoned at first."""
    rng = np.random.default_rng(seed)
    start = rng.integers(-60, len(macro) - 1, n_loans)
    market_rate = macro["market_rate"].to_numpy()
    loans = pd.DataFrame(
        {
            "id": np.arange(n_loans),
            "fico": rng.normal(700, 50, n_loans).round(),
            "ltv": rng.normal(75, 12, n_loans).round(1),
            "coupon": (market_rate[start.clip(0)] + rng.normal(0.2, 0.6, n_loans)).round(2),
        }
    )
    state = np.zeros(n_loans, dtype=int)
    has_ended = np.zeros(n_loans, dtype=bool)
    rows = []
    for month, date in enumerate(macro.index):
        age = month - start
        live = np.flatnonzero((age >= 0) & (age <= TERM) & ~has_ended)
        rows.append(loans.iloc[live].assign(date=date, rating=state[live], age=age[live]))
        has_ended[live] = state[live] >= 3
        if month + 1 < len(macro):
            coming = macro.iloc[month + 1]
            shock = shock_size * rng.standard_normal()
            chances = matrices(loans.iloc[live], age[live], *coming, shock)
            own = chances[np.arange(len(live)), state[live]]
            state[live] = (own.cumsum(axis=1) < rng.random((len(live), 1))).sum(axis=1)
    table = pd.concat(rows, ignore_index=True)
    return table.assign(rating=pd.Categorical.from_codes(table["rating"], STATES))


def book_at_end(table):
    """The loans that still run on the tape's last date."""
    is_running = table["rating"].isin(STATES[:3]) & (table["age"] < TERM)
    book = table[is_running & (table["date"] == table["date"].max())].set_index("id")
    return book.assign(exposure=1.0, lgd=1.0, maturity=(TERM - book["age"]) / 12)


def true_course(book, scenario, n_months):
    """The true probabilities of each state, as month × loan × state, from month 0."""
    course = [np.eye(5)[book["rating"].cat.codes]]
    for month in range(n_months):
        chances = matrices(book, book["age"].to_numpy() + month, *scenario.iloc[month])
        course.append(np.einsum("li,lij->lj", course[-1], chances))
    return np.array(course)


def with_incentive(inputs):
    """A transformer's function: the features of a loan in a month."""
    incentive = inputs["coupon"] - inputs["market_rate"]
    return inputs[["age", "fico", "ltv", "unemployment"]].assign(incentive=incentive)


def real_pairs(path):
    """The public file of US mortgages, as a pair for each loan and quarter."""
    rows = pd.read_csv(path).drop_duplicates(["id", "time"]).dropna(subset="LTV_time")
    return rows.assign(
        date=rows["time"] / 4,
        next_date=(rows["time"] + 1) / 4,
        rating="Running",
        next_rating=rows["status_time"].map({0: "Running", 1: "Default", 2: "Prepaid"}),
        age=rows["time"] - rows["orig_time"],
        incentive=rows["interest_rate_time"] - rows["rate_time"],
    )
