"""Whole rating paths in plain numpy, with known truth. Nothing here uses skctm."""

import numpy as np
import pandas as pd

NOTCHES = ["AAA", "AA+", "AA", "AA-", "A+", "A", "A-", "BBB+", "BBB", "BBB-", "BB+", "BB", "BB-"]
NOTCHES += ["B+", "B", "B-", "CCC"]


def tdst_generator(up, down, beta, gamma):
    """Martin's (2021) equations 3 and 4, by eigenvectors."""
    H = np.diag(up, -1) + np.diag(down[:-1], 1) - np.diag(np.append(0, up) + down)
    values, vectors = np.linalg.eig(H)
    inner = (vectors * beta / gamma * (1 - (1 - values / beta) ** gamma)) @ np.linalg.inv(vectors)
    return np.vstack([np.column_stack([inner.real, -inner.real.sum(axis=1)]), [0] * (len(H) + 1)])


def paths(rng, rates, first, start, stop):
    """Every move of issuers that are in `first` at `start`, as rows `id`, `t` and `state`."""
    rates = rates * (1 - np.eye(len(rates)))
    total, thresholds = rates.sum(axis=1), rates.cumsum(axis=1)
    ids, t, state = np.arange(len(first)), np.zeros(len(first)) + start, first
    rows = []
    while len(ids):
        rows.append((ids, t, state))
        ids, t, state = (column[total[state] > 0] for column in (ids, t, state))
        t = t + rng.exponential(size=len(ids)) / total[state]
        ids, t, state = (column[t < stop] for column in (ids, t, state))
        state = (thresholds[state] < (rng.random(len(ids)) * total[state])[:, None]).sum(axis=1)
    table = pd.DataFrame(
        dict(zip(["id", "t", "state"], map(np.concatenate, zip(*rows, strict=True)), strict=True))
    )
    return table.sort_values(["id", "t"], ignore_index=True)


def as_days(years, first_year):
    """The day on which each time falls, so that a whole year gives 31 December."""
    ends = np.datetime64(str(first_year)) + np.arange(int(np.max(years)) + 2).astype("m8[Y]")
    ends = ends.astype("M8[D]") - np.timedelta64(1, "D")
    days = np.interp(years, np.arange(len(ends)), ends.astype(int))
    return pd.to_datetime(np.ceil(days - 1e-6).astype(int).astype("M8[D]").astype("M8[us]"))


def agency_actions(seed=0, n=260):
    """An agency's file for 1985 to 2022: notches, outlooks, gaps, and new ratings after default."""
    rng, rates = np.random.default_rng(seed), np.zeros((19, 19))
    rates[:18, :18] = tdst_generator(
        np.linspace(0.1, 0.6, 16), np.linspace(0.2, 0.9, 17), 0.05, 0.5
    )
    rates[:17, 18], rates[17, 15] = 0.01, 0.5
    rows = paths(rng, rates, np.arange(n) % 17, rng.uniform(0, 25, n) * (np.arange(n) > 80), 37.4)
    # An outlook hints at the next move.
    hint = np.sign(rows.groupby("id")["state"].diff(-1).fillna(0)) + rng.normal(0, 1, len(rows))
    panel = pd.DataFrame(
        {
            "id": "issuer " + rows["id"].astype(str),
            "date": as_days(rows["t"], 1985),
            "rating": np.array([*NOTCHES, "D", "NR"])[rows["state"]],
            "outlook": np.select([hint < -1, hint > 1], ["negative", "positive"], "stable"),
        }
    ).drop_duplicates(["id", "date"], keep="last", ignore_index=True)
    return panel.assign(rating=panel["rating"].mask(rng.random(len(panel)) < 0.003))
