"""Do the intervals cover, and do the tests reject, as often as they claim?"""

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

from skctm import CohortEstimator, GeneratorEstimator, TDSTEstimator, read_panel
from skctm.datasets import make_panel
from skctm.datasets._simulated import martin_model
from skctm.inference import confidence_intervals, goodness_of_fit, homogeneity_test, markov_test
from skctm.preprocessing import count_transitions, make_transitions
from tests.support import DATA, thin_data

TRUTH = martin_model("letter")
ISSUERS, YEARS = 2100, 8
# A cell is well populated if this many issuers are expected in it.
POPULATED = 50


def _covered(seed):
    panel = make_panel(ISSUERS, years=YEARS, random_state=seed)
    events = count_transitions(panel, end=f"{1999 + YEARS}-12-31")
    pairs = count_transitions(make_transitions(panel, end=f"{1999 + YEARS}-12-31"))
    truths = {
        ("transition_matrix", 1): TRUTH.transition_matrix(1),
        ("default_curve", 5): TRUTH.default_curve(5),
        ("generator", None): TRUTH.generator_,
    }
    hits = {}
    for name, model, counts in [
        ("cohort", CohortEstimator(), pairs),
        ("generator, events", GeneratorEstimator(), events),
        ("generator, pairs", GeneratorEstimator(), pairs),
        ("TDST, events", TDSTEstimator(), events),
        ("TDST, pairs", TDSTEstimator(), pairs),
    ]:
        model.fit(counts)
        for (of, t), truth in truths.items():
            if (name, of) != ("cohort", "generator"):
                found = confidence_intervals(model, of, t)
                hits[name, of] = ((found.lower <= truth) & (truth <= found.upper)).to_numpy()[:7]
    years = events.years_at_risk.to_numpy()[:7, None]
    return hits, {
        of: np.abs(truth.to_numpy()[:7]) * years / (t or 1) for (of, t), truth in truths.items()
    }


def coverage(n_panels, n_jobs=None):
    """The share of 95% intervals that hold the truth: the mean over cells, and the extremes."""
    runs = Parallel(n_jobs)(delayed(_covered)(seed) for seed in range(n_panels))
    rows = {}
    for name, of in runs[0][0]:
        shares = np.mean([hits[name, of] for hits, _ in runs], axis=0)
        populated = np.mean([sizes[of] for _, sizes in runs], axis=0) >= POPULATED
        rows[name, of] = {
            "populated": shares[populated].mean(),
            "lowest": shares[populated].min(),
            "highest": shares[populated].max(),
            "rare": shares[~populated].mean(),
            "lowest rare": shares[~populated].min(),
        }
    return pd.DataFrame(rows).T


def with_momentum(pairs, rng):
    """Send a tenth of the issuers that were just downgraded one more step down."""
    codes = pairs["next_rating"].cat.codes
    pushed = (pairs["last_move"] == "down") & (codes < 7) & (rng.random(len(pairs)) < 0.1)
    return pairs.assign(
        next_rating=pd.Categorical.from_codes(codes + pushed, dtype=pairs["next_rating"].dtype)
    )


def _p_values(seed, n_simulations):
    def simulate(cycle):
        return make_transitions(
            make_panel(1400, years=YEARS, cycle=cycle, random_state=seed),
            end=f"{1999 + YEARS}-12-31",
        )

    rng, options = (
        np.random.default_rng(seed),
        {"n_simulations": n_simulations, "random_state": seed},
    )
    pairs = simulate(0.0)
    # Defaults that come straight from A are beyond TDST.
    struck = (pairs["rating"] == "A") & (rng.random(len(pairs)) < 0.02)
    jumps = pairs.assign(next_rating=pairs["next_rating"].mask(struck, "D"))
    events = TRUTH.sample(200, YEARS, random_state=seed)
    with thin_data():
        return {
            ("markov_test", "true null"): markov_test(pairs, **options).p_value,
            ("markov_test", "momentum"): markov_test(with_momentum(pairs, rng), **options).p_value,
            ("homogeneity_test", "true null"): homogeneity_test(pairs, **options).p_value,
            ("homogeneity_test", "cycle"): homogeneity_test(simulate(0.3), **options).p_value,
            **{
                ("goodness_of_fit", name): goodness_of_fit(
                    TDSTEstimator().fit(X), n_simulations=19, random_state=seed
                ).p_value
                for name, X in [
                    ("true null", pairs),
                    ("true null, events", events),
                    ("jumps", jumps),
                ]
            },
        }


def rejections(n_panels, n_simulations=199, n_jobs=None):
    """The share of panels on which each test rejects at the 5% level."""
    runs = Parallel(n_jobs)(delayed(_p_values)(seed, n_simulations) for seed in range(n_panels))
    return pd.Series({key: np.mean([run[key] <= 0.05 for run in runs]) for key in runs[0]})


def sovereigns():
    """The three tests on S&P's sovereigns, with their default settings."""
    with thin_data():
        panel = read_panel(DATA / "sovereign_ratings.csv", where={"Agency": "S&P"})
        return (
            goodness_of_fit(TDSTEstimator().fit(panel)),
            markov_test(panel),
            homogeneity_test(panel),
        )


def main():
    print(coverage(2000, n_jobs=-1).round(3).to_string(), end="\n\n")
    print(rejections(1000, n_jobs=-1).round(3).to_string())
    if DATA.exists():
        print("", *sovereigns(), sep="\n\n")
