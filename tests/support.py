"""Builders and checks that many tests share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from skctm import RatingScale
from skctm.exceptions import DataWarning, ModelWarning

DATA = Path(__file__).parents[2] / "shared" / "data"
ABD = RatingScale(["A", "B"])
LETTERS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public file {name} is not in ../shared/data")
    return DATA / name


def slow(cases):
    """Cases of a parametrised test that run only with -m slow."""
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
        for case in cases
    ]


@contextmanager
def thin_data():
    """Allow the warnings that small or lopsided data earns, and no others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ModelWarning)
        yield


def histories(*issuers):
    """A panel from strings such as "A@0 B@1.5", one for each issuer. "?" is a missing rating."""
    rows = [
        (f"i{number}", float(date), None if rating == "?" else rating)
        for number, issuer in enumerate(issuers)
        for rating, date in (row.split("@") for row in issuer.split())
    ]
    return pd.DataFrame(rows, columns=["id", "date", "rating"])


def random_generator(rng, n, *, density=1.0, decades=(-3, 0), absorbing=True):
    rates = 10.0 ** rng.uniform(*decades, (n, n)) * (rng.random((n, n)) < density)
    if absorbing:
        rates[-1] = 0
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def assert_stochastic(P):
    P = np.asarray(P)
    assert P.dtype == float
    assert ((P >= 0) & (P <= 1)).all()
    np.testing.assert_allclose(P.sum(axis=-1), 1, rtol=0, atol=1e-12)


def assert_generator(G):
    G = np.asarray(G)
    assert G.dtype == float
    assert (G[~np.eye(len(G), dtype=bool)] >= 0).all()
    assert (np.abs(G.sum(axis=1)) <= 1e-13 * np.abs(G).max()).all()


def central_differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


def irregular_snapshots(events, rng, per_issuer):
    ids = events["id"].unique()
    visits = pd.DataFrame(
        {"id": ids.repeat(per_issuer), "date": rng.uniform(0, 10, len(ids) * per_issuer)}
    )
    visits = visits.round(2).drop_duplicates().sort_values("date")
    return pd.merge_asof(visits, events.sort_values("date"), on="date", by="id")
