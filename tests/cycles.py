"""Rating histories through a known credit cycle, in plain numpy. Nothing here uses skctm."""

from functools import reduce

import numpy as np
import pandas as pd
from scipy.linalg import expm

from tests.simulation import paths, tdst_generator

STATES = np.array(["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"])
BB, B = 4, 5
MIX = [0.03, 0.08, 0.22, 0.27, 0.17, 0.19, 0.04]
# Martin's (2021) Figure 1(iv).
BASE = tdst_generator(
    np.array([0.0086, 0.0269, 0.0527, 0.0835, 0.0949, 0.4364]),
    np.array([0.1371, 0.1098, 0.0755, 0.0646, 0.1344, 0.1485, 0.5918]),
    0.0241,
    0.8154,
)


def scaled(up, down):
    rates = np.tril(BASE, -1) * up + np.triu(BASE, 1) * down
    return rates - np.diag(rates.sum(axis=1))


def autoregression(rng, n, lag, deviation, first=None):
    """Two independent stationary series."""
    logs = rng.normal(0, deviation * np.sqrt(1 - lag**2), (n, 2))
    logs[0] = rng.normal(0, deviation, 2) if first is None else first
    for t in range(1, n):
        logs[t] += lag * logs[t - 1]
    return logs


def default_rates(logs, step=1.0):
    """The cumulative ones at the end of a path of log factors."""
    return reduce(np.matmul, (expm(scaled(*np.exp(own)) * step) for own in logs))[:-1, -1]


def cycle_panel(rng, n, logs, step=1.0, first_id=0):
    """Dated moves of `n` issuers. After each period, new ones take the place of the defaulted."""
    state, ids, parts = np.full(n, 7), np.zeros(n, dtype=int), []
    for period, own in enumerate(logs):
        new = state == 7
        state[new], ids[new] = rng.choice(7, new.sum(), p=MIX), first_id + np.arange(new.sum())
        first_id += new.sum()
        rows = paths(rng, scaled(*np.exp(own)), state, period * step, (period + 1) * step)
        state = rows.groupby("id")["state"].last().to_numpy(copy=True)
        rows = rows[rows["id"].duplicated() | new[rows["id"]]]
        parts.append(rows.assign(id=ids[rows["id"]]))
    rows = pd.concat(parts, ignore_index=True)
    return pd.DataFrame({"id": rows["id"], "date": rows["t"], "rating": STATES[rows["state"]]})
