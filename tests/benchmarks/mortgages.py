"""TransitionRegression on real US mortgages, fitted before and during the crisis of 2008."""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skctm import RatingScale, TransitionRegression
from tests.mortgages import REAL_COVARIATES as COVARIATES, real_pairs
from tests.support import DATA, thin_data

SCALE = RatingScale(["Running"], default="Default", exits=["Prepaid"])
SERIES = ["gdp_time", "uer_time", "rate_time", "hpi_time"]
OPTIONS = {
    "defaults": {},
    "a spline of age": {"splines": ["age"]},
    "splines of age and loan-to-value": {"splines": ["age", "LTV_time"]},
    "splines of the loan's four": {"splines": COVARIATES[:4]},
    "splines of all six": {"splines": COVARIATES},
}


def log_losses(earlier, later):
    losses = {"plain rates": -TransitionRegression(scale=SCALE).fit(earlier).score(later)}
    for name, peer in [
        ("scikit-learn's logit", make_pipeline(StandardScaler(), LogisticRegression())),
        ("boosted trees", HistGradientBoostingClassifier(random_state=0)),
    ]:
        peer.fit(earlier[COVARIATES], earlier["next_rating"])
        losses[name] = log_loss(later["next_rating"], peer.predict_proba(later[COVARIATES]))
    for name, options in OPTIONS.items():
        model = TransitionRegression(COVARIATES, scale=SCALE, **options).fit(earlier)
        losses[name] = -model.score(later)
    return losses


def along_the_economy(loans):
    """The loan-to-value follows house prices, and the incentive the market's rate."""
    return loans[["age", "FICO_orig_time", "gdp_time", "uer_time"]].assign(
        LTV_time=loans["debt"] / loans["hpi_time"],
        incentive=loans["interest_rate_time"] - loans["rate_time"],
    )


def two_year_rates(pairs, quarter):
    """The shares of the loans that run after a quarter that default and prepay within two years."""
    earlier = pairs[pairs["time"] <= quarter]
    book = pairs[pairs["time"] == quarter + 1].drop(columns="next_date").assign(horizon=2)
    followed = pairs[pairs["id"].isin(book["id"]) & pairs["time"].between(quarter + 1, quarter + 8)]
    by_quarter = pd.crosstab(followed["time"], followed["next_rating"], normalize="index")
    running = by_quarter["Running"].cumprod().shift(fill_value=1)
    rates = {"actual": by_quarter.mul(running, axis=0).sum()}

    frozen = TransitionRegression(COVARIATES, scale=SCALE).fit(earlier)
    rates["defaults, with the economy as it stood"] = frozen.predict_proba(book).mean()
    economy = pairs.groupby("date")[SERIES].median()
    model = TransitionRegression(
        ["age", "FICO_orig_time", "debt", "interest_rate_time"],
        transformer=FunctionTransformer(along_the_economy),
        exog=economy,
        scale=SCALE,
    ).fit(earlier)
    rates["with the economy that came"] = model.predict_proba(book, scenario=economy).mean()
    print(f"\n{len(book):,} loans after quarter {quarter}, two-year rates in %")
    return np.round(100 * pd.DataFrame(rates).T[["Default", "Prepaid"]], 1)


def main():
    if not (path := DATA / "us_mortgages.csv.gz").exists():
        print(f"skipped: {path.name} is not in ../shared/data")
        return
    pairs = real_pairs(path)
    pairs["debt"] = pairs["LTV_time"] * pairs["hpi_time"]
    with thin_data():  # the later quarters lie well outside the earlier ones
        splits = {q: (pairs[pairs["time"] <= q], pairs[pairs["time"] > q]) for q in (32, 40)}
        print(pd.DataFrame({q: log_losses(*split) for q, split in splits.items()}).round(4))
        for quarter in splits:
            print(two_year_rates(pairs, quarter))
