"""Books with a known truth, drawn in plain numpy, and right and wrong models of them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import expm

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, TransitionRegression
from tests.cycles import BASE, STATES, cycle_panel
from tests.support import thin_data

BUCKETS = RatingScale(["Current", "30", "60", "90"], default="Default", exits=["Prepaid"])
ROLLS = np.array(
    [
        [0.975, 0.015, 0, 0, 0.01, 0],
        [0.45, 0.24, 0.3, 0, 0.01, 0],
        [0.15, 0.1, 0.19, 0.55, 0.01, 0],
        [0.08, 0.02, 0.05, 0.19, 0.01, 0.65],
    ]
)
LOANS = RatingScale(["Good", "Weak"], default="Default", exits=["Prepaid"])


def agency_book(seed):
    return cycle_panel(np.random.default_rng(seed), 1500, np.zeros((6, 2)))


def agency_model(defaults=1.0):
    matrix = expm(BASE).clip(0)
    matrix[:-1, -1] *= defaults
    matrix += np.diag(1 - matrix.sum(axis=1))
    return GeneratorEstimator().fit_matrix(pd.DataFrame(matrix, STATES, STATES))


def walk(rng, scale, loans, dates, chances_of):
    """A row for each loan and date, up to the one on which it ends. `age` counts the dates."""
    loans = loans.assign(id=loans.index, state=0)
    rows = []
    for date in dates:
        rows.append(loans.assign(date=date, rating=np.array(scale.states)[loans["state"]]))
        loans = loans[loans["state"] < len(scale.ratings)]
        cumulative = chances_of(loans).cumsum(axis=1)
        state = (cumulative < cumulative[:, -1:] * rng.random((len(loans), 1))).sum(axis=1)
        loans = loans.assign(state=state, age=loans["age"] + 1)
    return pd.concat(rows, ignore_index=True).drop(columns="state")


def arrears_book(seed, n_loans=2000):
    months = pd.date_range("2020-12-31", periods=37, freq="ME")
    loans = pd.DataFrame({"age": np.zeros(n_loans, int)})
    return walk(np.random.default_rng(seed), BUCKETS, loans, months, lambda x: ROLLS[x["state"]])


def arrears_model(prepayment=1.0):
    rolls = ROLLS * [1, 1, 1, 1, prepayment, 1]
    rolls[range(4), range(4)] += 1 - rolls.sum(axis=1)
    table = pd.DataFrame(rolls, list(BUCKETS.ratings), list(BUCKETS.states))
    return CohortEstimator(scale=BUCKETS).fit_matrix(table, horizon=1 / 12)


def scored_book(seed, n_loans=3000, first_year=2020, score=1.0):
    """Quarterly loans whose risk falls with a score, and rises with age."""
    rng = np.random.default_rng(seed)

    def chances_of(loans):
        risk = np.exp(-0.7 * score * loans["score"] + 0.05 * loans["age"]).to_numpy()[:, None]
        odds = np.array([[1, 0.02, 0.02, 0.001], [0.25, 1, 0.01, 0.03]])[loans["state"]]
        return odds * np.where(np.array([[0, 1, 0, 1], [0, 0, 0, 1]])[loans["state"]], risk, 1)

    loans = pd.DataFrame({"score": rng.normal(size=n_loans).clip(-2.5, 2.5).round(1)})
    loans["age"] = rng.integers(12, size=n_loans)
    loans["exposure"] = rng.lognormal(0, 1, n_loans)
    loans["product"] = rng.choice(["car", "card", "home"], n_loans)
    quarters = pd.date_range(f"{first_year}-12-31", periods=17, freq="QE")
    return walk(rng, LOANS, loans, quarters, chances_of)


@cache
def scored_model(score=1.0, ages=True, n_loans=150_000):
    """Fitted on so many earlier loans that it is as good as the truth."""
    model = TransitionRegression(["score", "age"], clocks="auto" if ages else {}, scale=LOANS)
    with thin_data():
        return model.fit(scored_book(10**6, n_loans, first_year=2000, score=score))
