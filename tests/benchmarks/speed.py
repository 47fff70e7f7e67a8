"""skctm beside its peers, on simulated data. Each job checks that both got the same answer."""

import shutil
import subprocess
import warnings
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, TDSTEstimator
from skctm.datasets import load_matrix
from skctm.datasets._simulated import martin_model
from skctm.metrics import kl_divergence
from skctm.preprocessing import adjust_withdrawn, count_transitions
from tests.benchmarks.tools import snapshots, timed
from tests.layouts import NAMES, Layout
from tests.support import irregular_snapshots


def cohort():
    if not find_spec("transitionMatrix"):
        return None
    import transitionMatrix as tm
    from transitionMatrix.estimators.cohort_estimator import CohortEstimator as Peer

    panel = snapshots(10_000, 10)
    coded = pd.DataFrame(
        {
            "ID": panel["id"],
            "Time": panel["date"].dt.year - 2010,
            "State": panel["rating"].cat.codes,
        }
    )

    def peer():
        states = tm.StateSpace(
            [(str(i), name) for i, name in enumerate(panel["rating"].cat.categories)]
        )
        intervals = {"method": "goodman", "alpha": 0.05}  # it cannot fit without them
        estimator = Peer(states=states, cohort_bounds=list(range(10)), ci=intervals)
        with warnings.catch_warnings(action="ignore"):
            estimator.fit(coded)
        return estimator.average_matrix

    (ours, model), (theirs, matrix) = timed(lambda: CohortEstimator().fit(panel)), timed(peer)
    # The peer counts the last row differently, which moves a share by one issuer's worth.
    np.testing.assert_allclose(model.transition_matrix()[:7], matrix[:7], atol=1e-3)
    return ours, theirs


def _beside_msm(panel, *arguments, **options):
    if not shutil.which("Rscript"):
        return None
    codes = panel["rating"].cat.codes
    # msm stops at default.
    panel = panel[(codes != codes.max()) | ~panel.duplicated(["id", "rating"])]
    with TemporaryDirectory() as folder:
        panel.assign(state=codes + 1).to_csv(file := Path(folder, "panel.csv"))
        output = subprocess.run(
            ["Rscript", Path(__file__).with_name("msm.R"), file, *arguments],
            check=True,
            capture_output=True,
        )
    theirs, likelihood = map(float, output.stdout.split())
    ours, model = timed(lambda: GeneratorEstimator(**options).fit(panel))
    assert -1e-5 <= model.log_likelihood_ - likelihood < 1e-3 * abs(likelihood), (
        model.log_likelihood_,
        likelihood,
    )
    return ours, theirs


def yearly_generator():
    panel = snapshots(11_800, 10)
    return _beside_msm(panel.assign(date=panel["date"].dt.year))


def irregular_generator():
    truth = TDSTEstimator.from_params([0.1, 0.2], [0.15, 0.15, 0.1], 0.5, 0.5, ["A", "BBB", "BB"])
    panel = irregular_snapshots(truth.sample(190, 10, 0), np.random.default_rng(0), 6)
    return _beside_msm(panel.sort_values(["id", "date"]), scale=truth.scale_, sampling="snapshots")


def reviews():
    panel = Layout("any day").simulate(2000)[0]
    years = (panel["date"] - panel["date"].min()).dt.days / 365.25
    panel = panel.assign(date=years, rating=pd.Categorical(panel["rating"], NAMES[:8]))
    return _beside_msm(panel, "exact", sampling="reviews", end="last")


def exact_default_dates():
    """msm's own heart transplant data, which it writes out for us."""
    if not shutil.which("Rscript"):
        return None
    with TemporaryDirectory() as folder:
        script, file = Path(__file__).with_name("cav.R"), Path(folder, "cav.csv")
        output = subprocess.run(["Rscript", script, file], check=True, capture_output=True)
        panel = pd.read_csv(file)
    theirs, deviance = map(float, output.stdout.split())
    allowed = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]], dtype=bool)
    model = GeneratorEstimator(
        scale=RatingScale([1, 2, 3], default=4), sampling="reviews", end="last", allowed=allowed
    )
    ours, _ = timed(lambda: model.fit(panel))
    assert abs(-2 * model.log_likelihood_ - deviance) < 1e-2, (model.log_likelihood_, deviance)
    return ours, theirs


def _tdst(P, knots):
    """The peer is the paper's recipe: eigenvectors for the time change, then expm."""
    n, observed = len(P) - 1, P.to_numpy()[:-1]
    up_knots = np.maximum(knots, 1)[1 if len(knots) == n else 0 :]
    seen = observed > 0

    def loss(point):
        up = np.exp(np.interp(range(1, n), up_knots, point[: len(up_knots)]))
        down = np.exp(np.interp(range(n), knots, point[len(up_knots) : -2]))
        H = np.diag(up, -1) + np.diag(down[:-1], 1) - np.diag(down + np.append(0, up))
        values, vectors = np.linalg.eig(H)
        beta, gamma = np.exp(point[-2]), 1 - np.exp(point[-1])
        G = np.zeros((n + 1, n + 1))
        G[:n, :n] = (
            (vectors * (beta / gamma * (1 - (1 - values / beta) ** gamma))) @ np.linalg.inv(vectors)
        ).real
        G[:, n] = -G.sum(axis=1)
        return observed[seen] @ np.log(observed[seen] / expm(G)[:n][seen].clip(1e-300))

    start = np.log([0.1] * (len(up_knots) + len(knots)) + [0.1, 0.5])
    with threadpool_limits(1):
        theirs, found = timed(lambda: minimize(loss, start, method="BFGS"))
    ours, model = timed(lambda: TDSTEstimator().fit_matrix(P))
    assert -1e-4 < kl_divergence(P, model.transition_matrix()) - found.fun <= 1e-12
    return ours, theirs


def tdst_7():
    return _tdst(adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default"), range(7))


def tdst_18():
    truth = martin_model("notch18").transition_matrix()
    counts = np.random.default_rng(0).multinomial(5000, truth)
    return _tdst(pd.DataFrame(counts / 5000, *truth.axes), [2, 5, 8, 11, 14, 17])


def _counting(*, shuffled, text):
    panel = snapshots(1_000_000, 10)
    if text:
        panel = panel.assign(
            id="issuer-" + panel["id"].astype(str), rating=panel["rating"].astype(str)
        )
    if shuffled:
        panel = panel.sample(frac=1, random_state=0, ignore_index=True)

    def peer():
        ordered = panel.sort_values(["id", "date"])
        return pd.crosstab(ordered["rating"], ordered.groupby("id")["rating"].shift(-1))

    (ours, counts), (theirs, table) = timed(lambda: count_transitions(panel), 4), timed(peer, 4)
    assert all(table.loc[row[1], row[2]] == row.weight for row in counts.table.itertuples())
    assert table.drop(index="D").sum().sum() == counts.table["weight"].sum()
    return ours, theirs


def horizons():
    rng, model = np.random.default_rng(0), martin_model("letter")
    states, years = rng.integers(7, size=100_000), rng.uniform(0.01, 30, 100_000)
    X, G = (
        pd.DataFrame({"rating": np.array(model.states_)[states], "horizon": years}),
        model.generator_.to_numpy(),
    )
    with threadpool_limits(1):
        theirs, expected = timed(
            lambda: [expm(G * t)[i] for i, t in zip(states, years, strict=True)]
        )
    ours, found = timed(lambda: model.predict_proba(X))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    return ours, theirs


JOBS = {
    "cohort matrix, beside transitionMatrix": (cohort, 100),
    "generator, 8 states, yearly, beside msm": (yearly_generator, 100),
    "generator, 4 states, irregular, beside msm": (irregular_generator, 20),
    "exact default dates, 8 states, beside msm": (reviews, 100),
    "exact default dates, cav, beside msm": (exact_default_dates, 100),
    "TDST, 7 states, beside BFGS": (tdst_7, 50),
    "TDST, 18 states, beside BFGS": (tdst_18, 50),
    "counting, sorted, beside pandas": (lambda: _counting(shuffled=False, text=False), 5),
    "counting, shuffled, beside pandas": (lambda: _counting(shuffled=True, text=False), 5),
    "counting, sorted text, beside pandas": (lambda: _counting(shuffled=False, text=True), 2),
    "counting, shuffled text, beside pandas": (lambda: _counting(shuffled=True, text=True), 2),
    "predict_proba, beside expm": (horizons, 20),
}


def main():
    for name, (job, target) in JOBS.items():
        if (times := job()) is None:
            print(f"{name:45} skipped: the peer is not installed")
            continue
        ours, theirs = times
        verdict = "met" if theirs / ours >= target else "MISSED"
        print(
            f"{name:45} {1e3 * ours:8.1f} ms {1e3 * theirs:8.0f} ms {theirs / ours:6.1f} x  "
            f"{target} x {verdict}",
            flush=True,
        )
