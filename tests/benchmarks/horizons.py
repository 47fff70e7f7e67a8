"""The sovereigns' log losses one and several years ahead, with what the other agencies say."""

from functools import partial

import numpy as np
import pandas as pd

from skctm import CovariateTDST, RegimeTDST, TDSTEstimator, TimeVaryingTDST, read_panel
from skctm.io import read_matrices
from skctm.model_selection import backtest
from skctm.preprocessing import make_transitions
from tests.benchmarks.tools import timed
from tests.support import DATA, thin_data


def log_losses():
    panel = read_panel(DATA / "sovereign_ratings.csv", where={"Agency": ["S&P", "Moody's", "DBRS"]})
    pairs, own = make_transitions(panel, peers=True), ["outlook", "last_move"]
    signals = [*own, "peer_gap", "peer_outlook", "peer_move"]
    chosen = {
        "TDST": TDSTEstimator(),
        "outlook and last move": CovariateTDST(covariates=own),
        "and peers": CovariateTDST(covariates=signals),
        "and peers, for one year": CovariateTDST(covariates=signals, half_life=0),
        "and peers, for ever": CovariateTDST(covariates=signals, half_life=np.inf),
        "and peers, with the cycle": TimeVaryingTDST(
            estimator=CovariateTDST(covariates=signals), factor_method="latent"
        ),
        "regimes": RegimeTDST(),
        "regimes, with outlook and last move": RegimeTDST(covariates=own),
        "regimes, and peers": RegimeTDST(covariates=signals),
    }
    options = {"start": 2000, "end": 2021, "n_jobs": -1}
    return pd.DataFrame(
        {
            (agency, years): backtest(
                chosen, pairs[pairs["agency"] == agency], horizon=years, **options
            ).summary()["log_loss"]
            for agency in ("S&P", "Moody's")
            for years in (1, 3, 5, 10)
        }
    )


def corporates():
    """Short histories of corporates, in which there is little momentum to find."""
    panel = read_panel(DATA / "anonymous_ratings.csv", scale="letter")
    chosen = {"TDST": TDSTEstimator(), "regimes": RegimeTDST()}
    pairs = make_transitions(panel)
    by_years = {
        years: backtest(chosen, pairs, start=2001, end=2004, horizon=years).summary()["log_loss"]
        for years in (1, 3)
    }
    return pd.DataFrame(by_years)


def fitch():
    """Yearly tables of counts: each year from 2019 is forecast from those before."""
    tables = read_matrices(DATA / "fitch_yearly_counts_2013_2024.csv")
    totals = {"TDST": 0.0, "regimes": 0.0, "pairs": 0.0}
    for year in range(2019, 2025):
        known = sum(table for earlier, table in tables.items() if earlier < year)
        counts = tables[year].iloc[:7, :8]
        totals["pairs"] += counts.sum(axis=None)
        for name, model in [("TDST", TDSTEstimator()), ("regimes", RegimeTDST())]:
            logs = np.log(model.fit_matrix(known).transition_matrix().iloc[:7].to_numpy())
            totals[name] -= (counts.to_numpy() * logs).sum()
    return pd.Series(totals).drop("pairs") / totals["pairs"]


def main():
    if not DATA.exists():
        print("skipped: the public files are not in ../shared/data")
        return
    with thin_data():
        print(f"corporates, by years ahead\n{corporates().round(4)}\nFitch\n{fitch().round(4)}")
        panel = read_panel(DATA / "sovereign_ratings.csv", where={"Agency": "S&P"})
        for covariates in (None, ["outlook", "last_move"]):
            seconds, _ = timed(partial(RegimeTDST(covariates=covariates).fit, panel), 5)
            print(f"RegimeTDST on 17 notches with {covariates}: {seconds:.2f} s; the target is 0.5")
        losses = log_losses()
    print(losses.round(4).to_string())
    assert losses.loc["and peers", ("S&P", 1)] < 0.682
    assert losses.loc["and peers", ("Moody's", 1)] < 0.605
    gains = losses.loc["and peers"] - losses.loc["regimes, and peers"]
    assert (gains["S&P"][[1, 5, 10]] >= [0.005, 0.04, 0.10]).all()
    assert (gains["Moody's"][[1, 5, 10]] >= [0, 0, 0.05]).all()
