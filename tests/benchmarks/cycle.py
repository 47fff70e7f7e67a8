"""Does the cycle model find a known cycle, and are its bands honest? On simulated data."""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import expm
from sklearn.utils.parallel import Parallel, delayed

from skctm import GeneratorEstimator, TDSTEstimator, TimeVaryingTDST
from skctm.inference import bootstrap
from skctm.model_selection import Backtest
from skctm.preprocessing import count_transitions
from tests.cycles import B, autoregression, cycle_panel, default_rates, scaled
from tests.support import thin_data

YEARLY, DEVIATION = 0.6, 0.45


def _over_seeds(job, n, *options):
    def quietly(seed):
        with thin_data():
            return job(np.random.default_rng(seed), *options)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(seed) for seed in range(n))).mean()


def _persistence(rng, freq, per_year):
    lag = YEARLY ** (1 / per_year)
    panel = cycle_panel(rng, 500, autoregression(rng, 15 * per_year, lag, DEVIATION), 1 / per_year)
    base, found = TDSTEstimator(end=15, sampling="events"), {"truth": lag}
    for method in ("mle", "latent"):
        model = TimeVaryingTDST(estimator=base, freq=freq, factor_method=method).fit(panel)
        for name, fit in model.dynamics_.items():
            found[f"{method}, {name}"] = fit.params.iloc[1]
    return found


def _bands(rng, method, years):
    """The share of true futures whose five-year default rate of B lies in the 90% bands."""
    logs = autoregression(rng, years, YEARLY, DEVIATION)
    model = TimeVaryingTDST(estimator=TDSTEstimator(end=years), factor_method=method)
    model.fit(cycle_panel(rng, 1500, logs))
    futures = [autoregression(rng, 6, YEARLY, DEVIATION, logs[-1])[1:] for _ in range(100)]
    truth, found = np.array([default_rates(future)[B] for future in futures]), {}
    for name, wide in (("plain", False), ("estimation_error", True)):
        bands = model.forecast(5, estimation_error=wide)
        lower, upper = bands.default_curve_lower.iloc[B, -1], bands.default_curve_upper.iloc[B, -1]
        found[name] = ((lower <= truth) & (truth <= upper)).mean()
    return found


def _by_period(rng, years, lag, deviation, n_resamples=200):
    truth = expm(scaled(*[np.exp(deviation**2 / 2)] * 2))[B, -1]
    panel = cycle_panel(rng, 1500, autoregression(rng, years, lag, deviation))
    counts = count_transitions(panel, end=years, by_period=True)
    options = {"of": "default_curve", "t": 1, "n_resamples": n_resamples, "by": "period"}
    with warnings.catch_warnings(record=True, action="always") as said:
        found = bootstrap(GeneratorEstimator(), counts, random_state=rng, **options)
    lower, upper = found.lower.iloc[B, 0], found.upper.iloc[B, 0]
    return {"coverage": lower <= truth <= upper, "warned": bool(said), "width": upper / lower}


def false_alarms(rng, n_periods, lag):
    """Whether Diebold-Mariano rejects at 5% when two models are equally good."""
    losses = np.column_stack([autoregression(rng, n_periods, lag, 0.01)[:, 0], [0] * n_periods])
    index = pd.MultiIndex.from_product([range(n_periods), ["a", "b"]], names=["period", "model"])
    scores = pd.DataFrame({"log_loss": losses.ravel(), "n_pairs": 100}, index)
    return {"rejected": Backtest(scores, None, None, None, False).compare("a", "b").p_value < 0.05}


def main():
    for job, n, cases in [
        (false_alarms, 4000, [(10, 0.0), (10, 0.3), (22, 0.0), (22, 0.3)]),
        (_by_period, 200, [(15, 0.6, 0.45), (5, 0.6, 0.45), (15, 0.85, 0.45), (15, 0.0, 0.0)]),
        (_bands, 100, [("mle", 15), ("mle", 25), ("latent", 15)]),
        (_persistence, 40, [("ME", 12), ("QE", 4)]),
    ]:
        table = {str(case): _over_seeds(job, n, *case) for case in cases}
        print(job.__name__, pd.DataFrame(table).round(3).to_string(), sep="\n", flush=True)
