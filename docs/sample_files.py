"""Write the files that the manual reads into the current folder.

All are simulated, but for matrix.csv, which is S&P's table for 1981-2018.
"""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from skctm import TDSTEstimator
from skctm.datasets import load_matrix, make_panel
from skctm.market import spread_curve
from skctm.matrix import split_generator
from skctm.preprocessing import ratings_at

AGENCY = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))


def walk(rng, start, matrices, first_month):
    """A row for each loan and month end, up to the month in which it defaults or is repaid."""
    states = [start]
    for matrix in matrices:
        below = matrix.cumsum(axis=1)[states[-1], :-1] < rng.random((len(start), 1))
        states.append(below.sum(axis=1))
    months = pd.date_range(first_month, periods=len(states), freq="ME")
    rows = pd.MultiIndex.from_product([range(len(start)), months], names=["id", "date"])
    rows = rows.to_frame(index=False).assign(state=np.transpose(states).ravel())
    rows["moved"] = rows["state"] != rows.groupby("id")["state"].shift()
    rows["ended"] = np.isclose(matrices[0].diagonal(), 1)[rows["state"]]
    return rows[rows["moved"] | ~rows["ended"]]


def agency_files():
    """An agency's histories and matrix, and a portfolio of its issuers."""
    panel = make_panel(800, years=12, random_state=0).assign(agency="S&P")
    panel.to_csv("ratings.csv", index=False)
    panel.to_parquet("ratings.parquet", index=False)
    loans = ratings_at(panel)[["id", "rating"]].assign(exposure=100, lgd=0.45, maturity=5)
    loans.to_csv("portfolio.csv", index=False)
    pd.DataFrame({"up": [0.5, 0.7], "down": [3, 2]}).to_csv("severe.csv", index=False)
    load_matrix("sp_1981_2018").to_csv("matrix.csv")


def reviews(rng):
    """Six grades, reviewed yearly. Defaults and repayments are dated."""
    rates = np.zeros((8, 8))
    rates[:6, :6] = 0.15 * np.eye(6, k=1) + 0.12 * np.eye(6, k=-1) + 0.02 * np.eye(6, k=2)
    rates[:6, 6], rates[:6, 7] = 0.08, [0.001, 0.003, 0.008, 0.02, 0.05, 0.15]
    month = expm((rates - np.diag(rates.sum(axis=1))) / 12)
    rows = walk(rng, rng.integers(6, size=4000), [month] * 107, "2016-01-31")
    due = rows["date"].dt.month == rows["id"] % 12 + 1
    rows = rows[(due | rows["ended"]) & (due & ~rows["ended"]).groupby(rows["id"]).cummax()]
    grades = np.array([*"123456", "Repaid", "D"])[rows["state"]]
    table = {"obligor": rows["id"], "review_date": rows["date"], "grade": grades}
    pd.DataFrame(table).to_csv("reviews.csv", index=False)


def tape(rng):
    """Three years of a loan tape, with arrears that roll and cure."""
    month = np.eye(6)
    month[:4] = [
        [0.975, 0.015, 0, 0, 0.01, 0],
        [0.45, 0.24, 0.3, 0, 0.01, 0],
        [0.15, 0.1, 0.19, 0.55, 0.01, 0],
        [0.08, 0.02, 0.05, 0.19, 0.01, 0.65],
    ]
    rows = walk(rng, np.zeros(5000, dtype=int), [month] * 36, "2021-12-31")
    names = np.array(["Current", "30", "60", "90", "Prepaid", "Charged off"])
    table = {"loan_id": rows["id"], "month": rows["date"], "status": names[rows["state"]]}
    pd.DataFrame(table).to_csv("tape.csv", index=False)


def mortgages(rng):
    """Five years of mortgages in Fannie Mae's layout: 108 fields, and no header."""
    month = np.eye(8)  # 0 to 5 months behind, prepaid, and foreclosed
    month[0] = [0.985, 0.005, 0, 0, 0, 0, 0.01, 0]
    for behind, (cure, roll) in enumerate([(0.45, 0.3), (0.2, 0.55), *[(0.1, 0.75)] * 3], 1):
        month[behind, [0, 6, behind]] = cure, 0.01, 0.99 - cure - roll
        month[behind, behind + 1 if behind < 5 else 7] = roll
    rows = walk(rng, np.zeros(1500, dtype=int), [month] * 59, "2015-01-31")
    fields = {
        2: 100_000_000_000 + rows["id"],
        3: rows["date"].dt.strftime("%m%Y"),
        16: rows.groupby("id").cumcount(),
        24: rng.integers(620, 820, size=1500)[rows["id"]],
        40: np.array(["00", "01", "02", "03", "04", "05", "XX", "XX"])[rows["state"]],
        44: np.array([*[""] * 6, "01", "09"])[rows["state"]],
    }
    table = pd.DataFrame(fields).reindex(columns=range(1, 109))
    table.to_csv("2015Q1.csv", sep="|", header=False, index=False)


def monthly_economy():
    """Ten years with one recession, and then five calm years or five with another."""
    month = np.arange(120)
    history = {
        "unemployment": 5 + 4 * np.exp(-(((month - 50) / 12) ** 2)) + 0.3 * np.sin(month / 5),
        "market_rate": 6 + 1.2 * np.sin(month / 10),
    }
    dates = pd.date_range("2015-01-31", periods=120, freq="ME", name="date")
    economy = pd.DataFrame(history, dates).round(2)
    economy.to_csv("economy.csv")

    quarters = pd.period_range("2025Q1", periods=20, freq="Q", name="quarter")
    calm = pd.DataFrame({"unemployment": 5.0, "market_rate": 5.5}, quarters)
    calm.to_csv("calm.csv")
    slump = np.exp(-(((np.arange(20) - 5) / 4) ** 2))
    (calm + np.outer(slump, [4, -0.5])).round(2).to_csv("recession.csv")
    return economy


def car_loans(rng):
    """A tape of five-year loans that season, prepay and follow the economy; and today's book."""
    economy = monthly_economy()
    made = rng.integers(-36, 119, size=6000)
    rates = economy["market_rate"].to_numpy()[made.clip(0)] + rng.normal(0.5, 0.6, len(made))
    loans = pd.DataFrame({"score": rng.integers(580, 820, len(made)), "coupon": rates.round(2)})
    names = np.array(["Current", "30", "60", "Prepaid", "Default"])
    state = np.zeros(len(made), dtype=int)
    has_ended = np.zeros(len(made), dtype=bool)
    rows = []
    for month, (date, coming) in enumerate(economy.shift(-1).ffill().iterrows()):
        age = month - made
        is_live = (age >= 0) & (age <= 60) & ~has_ended
        rows.append(loans.assign(month=date, status=names[state], age=age)[is_live])
        has_ended |= state > 2

        risk = (700 - loans["score"]) / 100 + 0.2 * (coming["unemployment"] - 5)
        odds = np.zeros((len(made), 5, 5)) + np.eye(5)
        odds[:, 0, 1] = np.exp(-5.8 + risk + 1.2 * np.exp(-(((age - 18) / 14) ** 2)))
        odds[:, 0, 3] = np.exp(-4.9 + 0.6 * (loans["coupon"] - coming["market_rate"]))
        in_arrears = np.exp(np.outer(risk, [-0.3, 0, 0.3]))  # cure, neither, or roll
        odds[:, 1, :3] = in_arrears * [1.35, 1, 0.67]
        odds[:, 2, [0, 1, 4]] = in_arrears * [0.45, 0.45, 0.82]
        totals = odds[np.arange(len(made)), state].cumsum(axis=1)
        drawn = (totals < totals[:, -1:] * rng.random((len(made), 1))).sum(axis=1)
        state = np.where(is_live, drawn, state)
    table = pd.concat(rows).rename_axis("loan_id")
    table.to_csv("car_loans.csv")

    book = table.query("month == month.max() and status in ['Current', '30', '60'] and age < 60")
    book = book.rename(columns={"status": "rating"}).drop(columns="month")
    book = book.assign(origination_rating="Current", maturity=(60 - book["age"]) / 12, lgd=0.5)
    book = book.assign(exposure=4000 * book["maturity"], rate=book["coupon"] / 100)
    book.assign(amortisation="annuity").round(4).to_csv("car_book.csv")


def cycle(rng):
    """Histories that follow GDP growth, a scenario for it, and a book of loans."""
    growth = pd.Series(rng.normal(2.3, 1, 25).round(1), range(2000, 2025), name="gdp_growth")
    growth[[2001, 2008, 2009, 2020]] = -0.5, -1, -3.5, -3
    up, down = (part.to_numpy() for part in split_generator(AGENCY.generator_))
    logs = (0.15 * (growth - growth.mean()) + rng.normal(0, 0.1, 25)).repeat(12)
    months = [expm((up * np.exp(log) + down * np.exp(-log)) / 12) for log in logs]
    rows = walk(rng, rng.integers(6, size=6000), months, "1999-12-31").query("moved")
    days = pd.to_timedelta(rng.integers(28, size=len(rows)) * rows["id"].duplicated(), "D")
    rows = rows.assign(date=rows["date"] - days, rating=np.array(AGENCY.states_)[rows["state"]])
    rows[["id", "date", "rating"]].to_csv("histories.csv", index=False)
    growth.to_csv("macro.csv", index_label="year")
    adverse = {"year": [2025, 2026, 2027], "gdp_growth": [-4, -1.5, 1.5]}
    pd.DataFrame(adverse).to_csv("adverse.csv", index=False)
    then = rng.integers(2, 6, size=1000)
    ratings = np.array(AGENCY.states_)
    loans = {
        "rating": ratings[then + rng.choice([-1, 0, 1], 1000, p=[0.1, 0.75, 0.15])],
        "origination_rating": ratings[then],
        "age": rng.integers(1, 5, size=1000),
        "exposure": rng.integers(50, 2000, size=1000),
        "maturity": rng.integers(2, 20, size=1000) / 2,
    }
    book = pd.DataFrame(loans).assign(lgd=0.4, rate=0.05, amortisation="annuity")
    book.to_csv("loans.csv", index_label="id")
    last_quarter(rng, book)
    stress_files(rng, growth)


def last_quarter(rng, book):
    """The book a quarter earlier: without its newest loans, and with some that have since left."""
    gone = book.sample(40, random_state=0).set_axis(range(1000, 1040))
    earlier = pd.concat([book[:-60], gone])
    has_moved = rng.random(len(earlier)) < 0.2
    earlier["rating"] = earlier["rating"].mask(has_moved, earlier["origination_rating"])
    earlier["exposure"] = (earlier["exposure"] * (1 + 0.25 / earlier["maturity"])).round()
    earlier = earlier.assign(maturity=earlier["maturity"] + 0.25, age=earlier["age"] - 0.25)
    earlier.to_csv("loans_before.csv", index_label="id")


def stress_files(rng, growth):
    """A book's yearly default rates, and a made-up scenario in the Federal Reserve's layout."""
    borrowers = rng.integers(800, 1200, len(growth))
    chances = 0.015 * np.exp(-0.2 * (growth - growth.mean()) + rng.normal(0, 0.25, len(growth)))
    history = {"borrowers": borrowers, "default_rate": rng.binomial(borrowers, chances) / borrowers}
    pd.DataFrame(history, growth.index).round(4).to_csv("default_rates.csv", index_label="year")
    quarters = pd.period_range("2025Q1", periods=12, freq="Q").strftime("%Y Q%q")
    scenario = {"Scenario Name": "Severely Adverse", "Date": quarters}
    scenario["Real GDP growth"] = [-9, -7, -7, -5, -2, 0, 1, 1, 4, 5, 5, 5]
    pd.DataFrame(scenario).to_csv("fed.csv", index=False)


def corporate_book(rng):
    """600 loans to 400 companies in three sectors, and the correlations between the sectors."""
    names = ["energy", "retail", "services"]
    companies = {
        "company": range(400),
        "rating": rng.choice(["A", "BBB", "BB", "B"], 400, p=[0.2, 0.4, 0.25, 0.15]),
        "sector": rng.choice(names, 400, p=[0.5, 0.2, 0.3]),
    }
    loans = pd.DataFrame(companies).iloc[np.append(np.arange(400), rng.integers(400, size=200))]
    loans = loans.assign(exposure=rng.lognormal(7, 1, 600).round(), lgd=0.4)
    loans.assign(maturity=rng.integers(2, 15, 600) / 2).to_csv("corporates.csv", index=False)
    between = [[1, 0.4, 0.5], [0.4, 1, 0.8], [0.5, 0.8, 1]]
    pd.DataFrame(between, names, names).to_csv("sectors.csv")


def low_default():
    """Five years of 150 good borrowers."""
    rows = AGENCY.sample({"AA": 30, "A": 70, "BBB": 50}, years=5, random_state=7)
    days = pd.to_timedelta((rows["date"] * 365.4).round(), "D")
    rows.assign(date=pd.Timestamp("2019-12-31") + days).to_csv("banks.csv", index=False)


def spreads(rng):
    """Quotes in basis points: history at twice the speed, with noise."""
    curves = spread_curve(2 * AGENCY.generator_, [1, 3, 5, 7, 10], rate=0.03, sigma=0.3).stack()
    quotes = (1e4 * curves * rng.lognormal(0, 0.08, len(curves))).round(1)
    quotes.rename("spread_bp").to_csv("spreads.csv")


def main():
    """Write them all."""
    agency_files()
    low_default()
    for write in (reviews, tape, mortgages, car_loans, cycle, corporate_book, spreads):
        write(np.random.default_rng(0))


if __name__ == "__main__":
    main()
