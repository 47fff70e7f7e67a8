"""Default rates from each layout of a bank's data, beside a fit on the whole paths."""

import warnings

import numpy as np
import pandas as pd

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from tests.layouts import LAYOUTS


def estimators(layout):
    scale = RatingScale("letter", exits=["Prepaid"]) if layout.leavers == "prepaid" else "auto"
    base = TDSTEstimator(scale=scale)
    return {
        "cohort": CohortEstimator(scale=scale),
        "weighted": GeneratorEstimator(scale=scale, method="weighted"),
        "generator": GeneratorEstimator(scale=scale),
        "TDST": base,
        "covariate": CovariateTDST(estimator=base),
        "time-varying": TimeVaryingTDST(estimator=base, lags=0),
    }


def default_rates(model, panel):
    """B's and CCC's over one year, or None if the model refuses; and all that it said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rates = model.fit(panel).default_curve(1).loc[["B", "CCC"], 1].to_numpy()
        except ValueError as refusal:
            return None, [str(refusal)]
    return rates, [str(warning.message) for warning in caught]


def errors(layout, n_issuers, names=None):
    """For each estimator, the larger relative error of the two rates, and what it said."""
    shown, whole = layout.simulate(n_issuers)
    models = estimators(layout)
    best = default_rates(models["generator"].set_params(sampling="events"), whole)[0]
    results = {}
    for name, model in estimators(layout).items():
        if names is None or name in names:
            rates, said = default_rates(model, shown)
            results[name] = np.nan if rates is None else max(rates / best - 1, key=abs), said
    return results


def main():
    table = {}
    for title, layout in LAYOUTS.items():
        table[title] = {
            name: "refuses" if np.isnan(error) else f"{error:+.1%}" + " !" * bool(said)
            for name, (error, said) in errors(layout, 150_000).items()
        }
    print(pd.DataFrame(table).T.to_string(), "\n! with a warning")
