"""Random tables, mild to absurd, through every model and matrix function.

A call may raise a ValueError of our own. It must not raise anything else, be invalid, or be slow.
"""

import time
import traceback
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm
from sklearn.exceptions import NotFittedError

import skctm
from skctm import matrix, risk
from skctm.validation import validate
from tests.simulation import paths
from tests.support import random_generator

SLOW = 2.0


def is_valid(result):
    values = np.asarray(result, dtype=float)
    if values.ndim < 2 or not values.size:
        return bool(np.isfinite(values).all() and (values >= 0).all())
    sums, rates = values.sum(axis=-1), values * (1 - np.eye(values.shape[-1]))
    stochastic = (values >= 0).all() and np.allclose(sums, 1, rtol=0, atol=1e-9)
    return stochastic or ((rates >= 0).all() and np.allclose(sums, 0, atol=1e-9 * rates.max()))


def is_refusal(error):
    """numpy and scipy raise ValueErrors too, which tell a user nothing."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(place.filename).is_relative_to(skctm.__path__[0]) and place.line.startswith("raise")
    return isinstance(error, NotFittedError) or (ours and isinstance(error, ValueError))


def random_case(rng, n):
    """A scale, perhaps with an exit and cures, and a generator on it."""
    exits, cures = ["Paid"] * (n > 3 and rng.random() < 0.3), bool(rng.random() < 0.3)
    scale = skctm.RatingScale(
        [f"R{k}" for k in range(n - 1 - len(exits))], exits=exits, cures=cures
    )
    density, decades = rng.choice([0.15, 0.5, 1]), [(-4, -1), (-3, 0), (-5, 1.5)][rng.integers(3)]
    G = random_generator(rng, n, density=density, decades=decades, absorbing=not cures)
    G[len(scale.ratings) : -1] = 0
    return scale, G


def matrix_calls(rng, scale, G):
    P = expm(G).clip(0)
    counts = rng.multinomial(rng.choice([20, 1000]), P / P.sum(axis=1, keepdims=True))
    for table in (P, counts / counts.sum(axis=1, keepdims=True)):
        for method in ("jlt", "diagonal", "weighted", "quasi", "l1", "exact"):
            yield f"to_generator {method}", lambda P=table, m=method: matrix.to_generator(P, m)
        for method in ("generator", "linear", "optimal"):
            yield f"root {method}", lambda P=table, m=method: matrix.root(P, 12, m)
        yield "diagnose", lambda P=table: [len(str(matrix.diagnose(P)))]
        yield "make_monotone", lambda P=table: matrix.make_monotone(P)
        yield "shift", lambda P=table: matrix.shift(P, -3, 0.3)
    targets = np.linspace(0.02, 0.5, len(scale.ratings))
    for method in ("pro_rata", "default_rates", "rows"):
        yield f"calibrate {method}", lambda m=method: matrix.calibrate(P, targets, m)
    yield "cir_transition_matrix", lambda: matrix.cir_transition_matrix(G, 5, kappa=0.1, sigma=0.5)
    table = pd.DataFrame(counts, scale.states, scale.states)
    for kind in (skctm.CohortEstimator, skctm.GeneratorEstimator, skctm.TDSTEstimator):
        model = kind(scale=scale)
        yield f"{kind.__name__} on counts", lambda m=model: m.fit_matrix(table).transition_matrix(3)


def panel_calls(rng, scale, G):
    n_issuers = rng.choice([30, 400])
    rows = paths(
        rng, G / max(-G.min() / 3, 1), rng.integers(len(scale.ratings), size=n_issuers), 0.0, 7.0
    )
    X = pd.DataFrame({"id": rows["id"], "date": rows["t"]})
    X["rating"] = np.array(scale.states)[rows["state"]]
    reading = {"scale": scale, "sampling": "events", "end": 7}
    base = skctm.TDSTEstimator(**reading)
    issuers = skctm.CovariateTDST(estimator=base, covariates=["last_move"])
    loans = pd.DataFrame({"rating": scale.ratings, "exposure": 1, "lgd": 1, "maturity": 2.5})
    for name, model in {
        "cohort": skctm.CohortEstimator(**reading),
        "generator": skctm.GeneratorEstimator(**reading),
        "shrunk": skctm.GeneratorEstimator(prior=skctm.TDSTEstimator(), **reading),
        "TDST": base,
        "covariates": issuers,
        "time-varying": skctm.TimeVaryingTDST(estimator=base),
        "latent": skctm.TimeVaryingTDST(estimator=base, factor_method="latent"),
        "one factor": skctm.OneFactorEstimator(base),
        "regimes": skctm.RegimeTDST(base),
        "regression": skctm.TransitionRegression(["last_move"], **reading),
        "calibrated": skctm.CalibratedEstimator(base, margin=0.9),
        "masterscale": skctm.CalibratedEstimator(
            skctm.CohortEstimator(**reading),
            default_probabilities=np.geomspace(1e-3, 0.3, len(loans)),
        ),
    }.items():
        yield f"{name} fit", lambda m=model: m.fit(X).transition_matrix(2)
        yield f"{name} curve", lambda m=model: 1 - m.default_curve([1, 5]).to_numpy().ravel()
        for tool in (expected_loss, projection, tail, rating_paths, capital, report):
            yield f"{name} {tool.__name__}", partial(tool, model, loans.assign(last_move="up"), X)


def expected_loss(model, loans, X):
    return risk.expected_credit_loss(model, loans, reversion=(1, 1)).loans["ecl"]


def projection(model, loans, X):
    course = risk.project(model, loans.assign(stage=1), years=1, renew=True)
    assert is_valid(course.provision)
    assert np.allclose(course.exposure.sum(axis=1), len(loans))
    return np.ravel(course.exposure)


def tail(model, loans, X):
    loss = risk.loss_distribution(model, loans, correlation=0.2, n_draws=2000, df=5)
    assert np.isclose(loss.contributions.sum(), loss.expected_shortfall())
    return [loss.mean, loss.value_at_risk(), loss.standard_deviation]


def rating_paths(model, loans, X):
    paths = risk.simulate_portfolio(model, loans, years=1, correlation=0.2, n_draws=50, freq="QE")
    shares = [paths.share(state)[1] for state in model.scale_.states]
    assert np.allclose(np.sum(shares, axis=0), 1)
    return np.ravel(shares)


def capital(model, loans, X):
    return risk.irb_capital(loans, model=model)["capital"]


def report(model, loans, X):
    return [len(validate(model, X, end=7).findings)]


def run(seed, n):
    """The calls of one case, each with its outcome and its seconds."""
    rng = np.random.default_rng([seed, n])
    scale, G = random_case(rng, n)
    for calls in (matrix_calls, panel_calls):
        for name, call in calls(rng, scale, G):
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                try:
                    outcome = "valid" if is_valid(call()) else "invalid"
                except Exception as error:
                    outcome = "refused" if is_refusal(error) else f"raised {error!r}"
            yield name, outcome, time.process_time() - start


def group_of(name):
    if name.split()[0] in matrix.__all__:
        return "matrix functions"
    if name.split()[-1] not in ("fit", "curve", "counts"):
        return "losses, paths, capital and reports"
    free = name.lower().startswith(("cohort", "generator", "regression", "masterscale"))
    return "fits without TDST" if free else "TDST and the models on it"


def main(cases=((3, 30), (5, 30), (8, 30), (12, 8), (18, 8), (25, 8))):
    rows = []
    for n, n_seeds in cases:
        for seed in range(n_seeds):
            for name, outcome, seconds in run(seed, n):
                rows.append((group_of(name), outcome.split()[0], seconds))
                if outcome not in ("valid", "refused") or seconds > SLOW:
                    print(
                        f"{n} states, seed {seed}, {name}: {outcome}, {seconds:.1f} s", flush=True
                    )
    calls = pd.DataFrame(rows, columns=["group", "outcome", "seconds"])
    tally = pd.crosstab(calls["group"], calls["outcome"])
    tally = tally.reindex(columns=["valid", "refused", "invalid", "raised"], fill_value=0)
    seconds = calls.groupby("group")["seconds"]
    tally["slow"], tally["slowest"] = seconds.agg(lambda own: (own > SLOW).sum()), seconds.max()
    print(tally.round(1).to_string())
