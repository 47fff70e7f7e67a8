"""Every model's out-of-sample log loss on the real files."""

import numpy as np
import pandas as pd

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
    read_matrix,
    read_panel,
)
from skctm.io import read_matrices
from skctm.model_selection import backtest
from tests.support import DATA, thin_data


def models(panel, scale):
    base = TDSTEstimator(scale=scale)
    chosen = {
        "cohort": CohortEstimator(scale=scale),
        "generator": GeneratorEstimator(scale=scale),
        "shrunk generator": GeneratorEstimator(prior=base),
        "TDST": base,
        "time-varying": TimeVaryingTDST(estimator=base),
        "one factor": OneFactorEstimator(base),
        "last move": CovariateTDST(estimator=base, covariates=["last_move"]),
    }
    if "outlook" not in panel:
        del chosen["time-varying"], chosen["one factor"]  # too few years for their dynamics
        return chosen
    macro = pd.read_csv(DATA / "us_macro.csv", index_col="year")
    return chosen | {
        "time-varying, US macro": TimeVaryingTDST(estimator=base, exog=macro),
        "outlook": CovariateTDST(estimator=base, covariates=["outlook"]),
        "outlook and last move": CovariateTDST(estimator=base, covariates=["outlook", "last_move"]),
    }


def halves(name, n_splits=50):
    """Fit a random half of a table's issuers, and score the other half."""
    counts = read_matrix(DATA / name).drop(columns="NR", errors="ignore")
    rng, losses = np.random.default_rng(0), []
    for _ in range(n_splits):
        train = pd.DataFrame(rng.binomial(counts, 0.5), *counts.axes)
        test, fits = counts - train, list(models(train, "auto").items())[:4]
        with thin_data():
            predicted = {
                own: model.fit_matrix(train).transition_matrix().loc[test.index]
                for own, model in fits
            }
        losses.append(
            {
                own: -(test * np.log(P.clip(1e-6))).sum().sum() / test.sum().sum()
                for own, P in predicted.items()
            }
        )
    return pd.DataFrame(losses).mean()


def yearly_tables():
    """Fitch's corporate counts, each year from 2019 forecast from those before."""
    rows = [
        (year - 1, origin, year, target)
        for year, table in read_matrices(DATA / "fitch_yearly_counts_2013_2024.csv").items()
        for (origin, target), count in table.stack().items()
        for _ in range(int(count))
    ]
    pairs = pd.DataFrame(rows, columns=["date", "rating", "next_date", "next_rating"])
    pairs[["date", "next_date"]] += 1
    chosen = dict(list(models(pairs, "auto").items())[:4])
    chosen |= {method: TimeVaryingTDST(factor_method=method) for method in ("mle", "latent")}
    chosen["one factor"] = OneFactorEstimator()
    result = backtest(chosen, pairs, start=2019)
    p_values = {name: result.compare(name, "TDST").p_value for name in chosen}
    return result.summary()[["log_loss", "n_pairs"]].assign(p_value=pd.Series(p_values))


def main():
    if not DATA.exists():
        print("skipped: the public files are not in ../shared/data")
        return
    columns = {}
    for name, file, where, scale, start, end in [
        ("S&P", "sovereign_ratings.csv", {"Agency": "S&P"}, "auto", 2000, 2021),
        ("Moody's", "sovereign_ratings.csv", {"Agency": "Moody's"}, "auto", 2000, 2021),
        ("DBRS", "sovereign_ratings.csv", {"Agency": "DBRS"}, "auto", 2012, 2021),
        ("corporates", "anonymous_ratings.csv", None, "letter", 2001, 2004),
        ("corporates, notches", "anonymous_ratings.csv", None, "notch", 2001, 2004),
    ]:
        with thin_data():
            panel = read_panel(DATA / file, where=where)
            result = backtest(models(panel, scale), panel, start=start, end=end, n_jobs=-1)
        assert result.failures.empty, result.failures
        summary = result.summary()
        columns[f"{name} ({summary['n_pairs'].iloc[0]:,})"] = summary["log_loss"]
        print(
            name,
            "p-values against the generator:",
            {own: round(result.compare(own, "generator").p_value, 4) for own in summary.index},
        )
    print(
        pd.DataFrame(columns).reindex(list(next(iter(columns.values())).index)).round(4).to_string()
    )
    tables = ("sp_counts_2000.csv", "sp_nrsro_2025_1y.csv")
    print(pd.DataFrame({name: halves(name) for name in tables}).round(4).to_string())
    with thin_data():
        print(yearly_tables().round(4).to_string())
