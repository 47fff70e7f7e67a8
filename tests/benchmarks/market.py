"""The risk-neutral fit: on real spreads, and how the volatility penalty steadies it."""

import numpy as np
import pandas as pd

from skctm.datasets._simulated import martin_model
from skctm.market import RiskNeutralTDST, spread_curve
from tests.benchmarks.tools import timed
from tests.support import DATA, thin_data

HISTORY = martin_model("notch18")


def fit(table, **options):
    quotes = table.rename_axis(index="rating", columns="maturity").stack()
    return RiskNeutralTDST(**options).fit(quotes.index.to_frame(index=False), quotes)


def real_bonds():
    """Euro bonds of 15 November 2005, against the German curve, with and without a prior."""
    bonds = pd.read_csv(DATA / "euro_corporate_bonds_2005.csv", parse_dates=["maturity"])
    bonds["maturity"] = (bonds["maturity"] - pd.Timestamp("2005-11-15")).dt.days / 365.25
    percent = pd.Series(
        [2.55, 2.71, 2.85, 3.11, 3.30, 3.49, 3.91, 3.85], [1, 2, 3, 5, 7, 10, 20, 30]
    )
    for prior in (None, HISTORY):
        model = RiskNeutralTDST(quote="price", frequency=1, rate=percent / 100, prior=prior)
        with thin_data():
            describe("euro bonds", model.fit(bonds, bonds["clean_price"]))


def describe(name, model):
    residuals = model.residuals_
    medians = residuals[["residual_bp", "residual_price"]].abs().median().round(2).tolist()
    falls = [each.first_passage(each.states_[10:], 1).loc["BBB-", 1] for each in (model, HISTORY)]
    print(
        f"{name}, {'with' if model.prior else 'no'} prior: error "
        f"{np.sqrt(np.mean(residuals['residual'] ** 2)):.3f}, median in bp and price {medians}, "
        f"BBB- falls to junk with {falls[0]:.1%}, and in history {falls[1]:.1%}"
    )


def main():
    if (file := DATA / "industrial_spreads_2004.csv").exists():
        table = pd.read_csv(file, index_col=0).rename(columns=lambda name: int(name.split()[0]))
        for weight in (0, 10):
            seconds, model = timed(
                lambda weight=weight: fit(table / 1e4, rate=0.045, volatility_weight=weight)
            )
            error = np.sqrt(np.mean(model.residuals_["residual"] ** 2))
            print(
                f"industrials, weight {weight}: error {error:.3f}, disagreement "
                f"{model.disagreement_:.3f}, {seconds:.1f} s"
            )
        for prior in (None, HISTORY):
            describe("industrials", fit(table / 1e4, rate=0.045, prior=prior))
        real_bonds()
    exact = spread_curve(2 * martin_model("notch18").generator_, [1, 2, 3, 5, 7, 10, 20], sigma=0.3)
    print(
        "simulated, exact: largest error "
        f"{fit(exact, scale='notch18').residuals_['residual'].abs().max():.1e}"
    )
    noises = np.random.default_rng(0).lognormal(0, 0.2, (10, *exact.shape))
    for weight in (0, 10):
        found = [
            fit(exact * noise, scale="notch18", volatility_weight=weight).disagreement_
            for noise in noises
        ]
        print(f"simulated, 20% noise, weight {weight}: mean disagreement {np.mean(found):.3f}")
