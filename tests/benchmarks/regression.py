"""TransitionRegression beside the logit and the loop that its users would write by hand."""

import resource
import time

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer, StandardScaler

from skctm import TransitionRegression
from skctm.preprocessing import make_transitions
from skctm.risk import expected_credit_loss
from tests import mortgages
from tests.benchmarks.scale import peak_megabytes
from tests.benchmarks.tools import in_turns
from tests.mortgages import MACRO, SCALE
from tests.support import thin_data

COVARIATES = ["age", "fico", "ltv", "coupon"]
MONTHS = 360


def new_model(splines):
    return TransitionRegression(COVARIATES, splines=splines, exog=MACRO, scale=SCALE)


def features_of(splines):
    lines = [name for name in [*COVARIATES, *MACRO] if name not in splines]
    curve = SplineTransformer(n_knots=7, knots="quantile", include_bias=False)
    return make_column_transformer((curve, splines), (StandardScaler(), lines))


def logits_by_hand(pairs, design):
    """A logit for each state, on features that are ready."""
    starts = pairs["rating"].cat.codes.to_numpy()
    ends = pairs["next_rating"].cat.codes.to_numpy()
    return [
        LogisticRegression(max_iter=1000).fit(design[starts == state], ends[starts == state])
        for state in range(3)
    ]


def curves_by_hand(features, logits, book, scenario):
    """A loop over months around predict_proba."""
    chances = np.eye(5)[book["rating"].cat.codes]
    curves = np.empty((MONTHS, len(book)))
    for month in range(MONTHS):
        design = features.transform(book.assign(age=book["age"] + month, **scenario.iloc[month]))
        after = chances * [0, 0, 0, 1, 1]
        for state, logit in enumerate(logits):
            after[:, logit.classes_] += chances[:, [state]] * logit.predict_proba(design)
        chances = after
        curves[month] = chances[:, 4]
    return curves.T


def report(job, ours, theirs, target):
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(f"{job:46}{ours:6.2f} s {theirs:6.2f} s {theirs / ours:5.1f} x  {target} x {verdict}")


def beside_scikit_learn(tape, book, scenario, splines):
    pairs = make_transitions(tape, freq="ME", scale=SCALE)
    inputs = pairs.join(MACRO, on="next_date")
    features = features_of(splines).fit(inputs)
    design = features.transform(inputs)
    model = new_model(splines)
    kind = "a spline" if splines else "lines"

    times = in_turns([lambda: model.fit(pairs), lambda: logits_by_hand(pairs, design)], 15)
    report(f"fit {len(pairs):,} pairs, {kind}", *times, 1)

    logits = logits_by_hand(pairs, design)
    years = np.arange(1, MONTHS + 1) / 12
    jobs = [
        lambda: model.default_curve(years, X=book, scenario=scenario),
        lambda: curves_by_hand(features, logits, book, scenario),
    ]
    ours, theirs = (np.asarray(job())[:, 59].mean() for job in jobs)
    assert abs(ours / theirs - 1) < 0.02
    report(f"curves of {len(book):,} loans, {MONTHS} months, {kind}", *in_turns(jobs, 15), 4)


def many_loans(book, n):
    """Copies of a book's loans, no two of which are alike."""
    loans = book.sample(n, replace=True, random_state=0, ignore_index=True)
    return loans.assign(ltv=loans["ltv"] + np.random.default_rng(0).normal(size=n))


def main():
    scenario = mortgages.scenarios(MACRO, MONTHS)["severe"]
    tape = mortgages.tape(100_000, MACRO)
    start = time.perf_counter()
    model = new_model(["age"]).fit(tape)
    seconds = time.perf_counter() - start
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"fit a tape of {len(tape):,} rows: {seconds:.1f} s, {resident:.2f} GB; targets 60 s, 4")

    book = mortgages.book_at_end(tape)
    tape = tape[tape["id"] < 20_000]
    with thin_data():  # thirty years take the loans past the oldest on the tape
        for splines in ([], ["age"]):
            beside_scikit_learn(tape, many_loans(book, 20_000), scenario, splines)

        loans = many_loans(book, 1_000_000).assign(maturity=MONTHS / 12)

        def lifetime_loss():
            expected_credit_loss(model, loans, scenarios={"severe": scenario}, freq="ME")

        start = time.perf_counter()
        lifetime_loss()
        seconds = time.perf_counter() - start
        memory = peak_megabytes(lifetime_loss)
    print(f"a million loans' loss, {MONTHS} months: {seconds:.0f} s, {memory:.0f} MB allocated")
