"""Timing, and the simulated data that several benchmarks share."""

import time

import numpy as np
import pandas as pd

from skctm.datasets._simulated import martin_model


def timed(job, budget=2.0):
    """The best time of as many runs as fit in the budget, and the result."""
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(jobs, budget):
    """The best time of each job. They take turns, so that a slow spell falls on all alike."""
    times = []
    deadline = time.perf_counter() + budget
    while time.perf_counter() < deadline:
        times.append([timed(job, budget / 50)[0] for job in jobs])
    return np.min(times, axis=0)


def snapshots(n_issuers, n_dates, freq="YE", seed=0):
    """A balanced panel, sorted, with integer ids and categorical ratings."""
    rng, model = np.random.default_rng(seed), martin_model("letter")
    thresholds = model.transition_matrix(1 if freq == "YE" else 1 / 12).to_numpy().cumsum(axis=1)
    codes = np.empty((n_dates, n_issuers), dtype=np.int8)
    codes[0] = rng.integers(7, size=n_issuers)
    for date in range(1, n_dates):
        codes[date] = (thresholds[codes[date - 1], :-1] < rng.random((n_issuers, 1))).sum(axis=1)
    return pd.DataFrame(
        {
            "id": np.arange(n_issuers).repeat(n_dates),
            "date": np.tile(pd.date_range("2010", periods=n_dates, freq=freq), n_issuers),
            "rating": pd.Categorical.from_codes(codes.T.ravel(), model.states_),
        }
    )
