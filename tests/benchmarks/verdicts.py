"""How often the validation report doubts true models, and names the faults of wrong ones."""

from functools import partial

import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

from skctm import TransitionRegression
from skctm.validation import validate
from tests import books, mortgages
from tests.benchmarks.tools import timed
from tests.support import thin_data


def doubted_parts(model, book, seed, options):
    findings = validate(model, book(seed), **options).findings
    return set(findings.loc[findings["level"].isin(["serious", "doubt"]), "part"])


def run(model, book, n_books, **options):
    jobs = (delayed(doubted_parts)(model, book, seed, options) for seed in range(n_books))
    return pd.Series(Parallel(n_jobs=-1)(jobs))


def main():
    scored = books.scored_model()
    for name, model, book, options in [
        ("agency grades", books.agency_model(), books.agency_book, {"end": 6}),
        ("arrears buckets", books.arrears_model(), books.arrears_book, {}),
        ("covariates", scored, books.scored_book, {}),
        (
            "by segment and exposure",
            scored,
            books.scored_book,
            {"by": "product", "weight": "exposure"},
        ),
    ]:
        parts = run(model, book, 200, **options)
        by_part = parts.map(list).explode().value_counts().to_dict()
        print(
            f"true model, {name}: doubted in {parts.map(bool).mean():.1%}, by {by_part}", flush=True
        )

    for name, model, book, options, part in [
        ("reversed score", books.scored_model(score=-1), books.scored_book, {}, "Discrimination"),
        (
            "halved default rates",
            books.agency_model(0.5),
            books.agency_book,
            {"end": 6},
            "Default rates",
        ),
        ("frozen age", books.scored_model(ages=False), books.scored_book, {}, "Ageing"),
        ("halved prepayment", books.arrears_model(0.5), books.arrears_book, {}, "Exits"),
    ]:
        parts = run(model, book, 50, **options)
        print(f"{name}: doubted by {part} in {parts.map({part}.issubset).mean():.0%}", flush=True)

    tape = mortgages.tape(21_000, mortgages.MACRO)
    with thin_data():
        model = TransitionRegression(
            ["age", "fico", "ltv"], exog=mortgages.MACRO, scale=mortgages.SCALE
        )
        model.fit(tape)
    for freq in ("YE", "ME"):
        seconds, report = timed(partial(validate, model, tape, freq=freq))
        seconds += timed(report.to_html)[0]
        print(f"{len(tape):,} loan-months, freq={freq}: {seconds:.1f} s; the target is 20")
