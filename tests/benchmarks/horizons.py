"""The sovereigns' log losses one and several years ahead, with what the other agencies say."""

import numpy as np
import pandas as pd

from skctm import CovariateTDST, TDSTEstimator, TimeVaryingTDST, read_panel
from skctm.model_selection import backtest
from skctm.preprocessing import make_transitions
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
    }
    options = {"start": 2000, "end": 2021, "n_jobs": -1}
    return pd.DataFrame(
        {
            (agency, years): backtest(
                chosen, pairs[pairs["agency"] == agency], horizon=years, **options
            ).summary()["log_loss"]
            for agency in ("S&P", "Moody's")
            for years in (1, 3, 5)
        }
    )


def main():
    if not DATA.exists():
        print("skipped: the public files are not in ../shared/data")
        return
    with thin_data():
        losses = log_losses()
    print(losses.round(4).to_string())
    assert losses.loc["and peers", ("S&P", 1)] < 0.682
    assert losses.loc["and peers", ("Moody's", 1)] < 0.605
