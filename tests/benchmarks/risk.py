"""Time and memory of expected loss, the loss distribution and the validation report."""

from functools import partial

import numpy as np
import pandas as pd

from skctm import CovariateTDST, TDSTEstimator, TimeVaryingTDST
from skctm.datasets import make_panel
from skctm.preprocessing import make_transitions
from skctm.risk import expected_credit_loss, explain_change, loss_distribution, project
from skctm.validation import validate
from tests.benchmarks.scale import peak_megabytes
from tests.benchmarks.tools import timed
from tests.support import LETTERS

SECTORS = [f"sector {i}" for i in range(10)]
SCENARIOS = {"base": None, "bad": {"down": [2.0, 1.5]}, "severe": {"down": [3.0, 2.5, 1.5]}}


def loans(n):
    """Each has its own maturity, of up to 30 years."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "rating": rng.choice(LETTERS, n),
            "sector": rng.choice(SECTORS, n),
            "exposure": rng.lognormal(10, 1, n),
            "lgd": rng.random(n),
            "maturity": rng.uniform(0.1, 30, n),
            "rate": rng.uniform(0, 0.1, n),
            "amortisation": rng.choice(["bullet", "linear", "annuity"], n),
            "score": rng.normal(size=n),
        }
    )


def with_a_score(panel):
    """A model of the cycle with a continuous covariate, so that no two loans are alike."""
    pairs = make_transitions(panel)
    change = np.sign(pairs["next_rating"].cat.codes - pairs["rating"].cat.codes)
    pairs["score"] = np.random.default_rng(0).normal(0.5 * change)
    base = CovariateTDST(covariates=["score"], half_life=3)
    return TimeVaryingTDST(estimator=base).fit(pairs)


def main():
    panel = make_panel(5000, cycle=0.5, random_state=0)
    panel["sector"] = np.array(SECTORS)[panel.groupby("id").ngroup() % len(SECTORS)]
    model = TimeVaryingTDST(estimator=CovariateTDST(covariates=["sector"])).fit(panel)
    options = {"scenarios": SCENARIOS, "weights": [0.6, 0.3, 0.1]}
    jobs = {
        f"expected loss, {n:,} loans, {freq}": lambda X=X, freq=freq: expected_credit_loss(
            model, X, freq=freq, **options
        )
        for n, freq in [(100_000, "YE"), (1_000_000, "YE"), (1_000_000, "ME")]
        for X in [loans(n)]
    }
    scored = with_a_score(panel)
    for n in (1_000, 10_000, 100_000):
        X = loans(n).assign(maturity=lambda table: table["maturity"] / 3)
        jobs[f"expected loss, {n:,} loans with a score, up to ten years"] = lambda X=X: (
            expected_credit_loss(scored, X, **options)
        )
    for n in (100_000, 1_000_000):
        jobs[f"loss distribution, 1,000 loans, {n:,} draws"] = lambda n=n: loss_distribution(
            model, loans(1000), correlation=0.12, n_draws=n
        )
    pairs = make_transitions(make_panel(9000, random_state=0))[:100_000]
    static = TDSTEstimator().fit(pairs)
    jobs["a report on 100,000 pairs"] = lambda: validate(static, pairs).to_html()
    for name, job in jobs.items():
        print(f"{name}: {timed(job)[0]:.1f} s, {peak_megabytes(job):.0f} MB allocated", flush=True)
    quarter(model, options)


def quarter(model, options):
    """A million loans, projected and then explained after a quarter in which every input moved."""
    book = loans(1_000_000)
    rng = np.random.default_rng(1)
    book = book.assign(stage=rng.choice([1, 1, 2], len(book)), maturity=book["maturity"] + 0.25)
    aged = book.assign(origination_rating="BBB", age=rng.uniform(0, 5, len(book)))
    for name, X in [("", book), (", from their origination", aged)]:
        job = partial(project, model, X, years=3, scenario=SCENARIOS["severe"])
        print(f"a million loans over 12 quarters{name}: {timed(job)[0]:.1f} s; the target is 30")

    def changed(column):
        return column.mask(rng.random(len(column)) < 0.1, rng.permutation(column))

    later = book.apply(changed).assign(maturity=book["maturity"] - 0.25)
    later = later.assign(exposure=0.98 * book["exposure"], lgd=0.99 * book["lgd"])
    view = {"scenarios": SCENARIOS | {"bad": {"down": [2.2, 1.5]}}, "weights": [0.5, 0.35, 0.15]}
    seconds, before = timed(partial(expected_credit_loss, model, book[:-50_000], **options))
    after = expected_credit_loss(model, later[50_000:], **view)
    ratio = timed(partial(explain_change, before, after))[0] / seconds
    print(f"their change takes {ratio:.1f} times one loss run of {seconds:.1f} s; the target is 10")
