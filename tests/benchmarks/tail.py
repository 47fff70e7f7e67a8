"""The loss distribution of a large book beside plain numpy, and the paths of a loan pool."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm import TDSTEstimator
from skctm.datasets import load_matrix
from skctm.risk import loss_distribution, simulate_portfolio
from tests.benchmarks.scale import peak_megabytes
from tests.benchmarks.tools import timed
from tests.support import LETTERS

MODEL = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
LINKS = {"correlation": 0.2, "sector": "sector", "sector_correlation": 0.5}
LEVEL = 0.999
N_DRAWS = 100_000


def book(n):
    rng = np.random.default_rng(0)
    ratings = rng.choice(LETTERS, n, p=[0.03, 0.1, 0.22, 0.3, 0.2, 0.12, 0.03])
    columns = {"exposure": rng.lognormal(0, 1, n), "lgd": 0.45, "sector": rng.integers(10, size=n)}
    return pd.DataFrame({"rating": ratings} | columns)


def plain_shortfall(loans):
    """The expected shortfall and its standard error, from a normal number for every issuer."""
    rng = np.random.default_rng(0)
    cuts = ndtri(MODEL.default_curve(1, X=loans)[1].to_numpy())
    at_stake = (loans["exposure"] * loans["lgd"]).to_numpy()
    losses = []
    for _ in range(N_DRAWS // 50):
        factors = 0.5**0.5 * (rng.standard_normal((50, 1)) + rng.standard_normal((50, 10)))
        returns = 0.8**0.5 * rng.standard_normal((50, len(loans)))
        returns += 0.2**0.5 * factors[:, loans["sector"]]
        losses.extend((returns < cuts) @ at_stake)
    quantile = np.quantile(losses, LEVEL)
    excess = (np.array(losses) - quantile).clip(0) / (1 - LEVEL)
    return quantile + excess.mean(), excess.std() / N_DRAWS**0.5


def main():
    job = partial(loss_distribution, MODEL, book(10_000), level=LEVEL, **LINKS)
    seconds, found = timed(job)
    error = found.standard_error()["expected_shortfall"]
    plain_seconds, (plain, plain_error) = timed(partial(plain_shortfall, book(10_000)))
    gain = plain_seconds * plain_error**2 / (seconds * error**2)
    print(f"10,000 issuers: {seconds:.1f} s, {peak_megabytes(job):.0f} MB; the target is 10 s")
    print(f"shortfall {found.expected_shortfall():.1f} ± {error:.2f}")
    print(f"plain numpy: {plain:.1f} ± {plain_error:.2f} in {plain_seconds:.1f} s")
    print(f"the same error comes {gain:,.0f} times as fast; the target is 10")

    for n, between in [(30, 0.5), (1000, 0.5), (10_000, 0.5), (1000, 0.0)]:
        options = LINKS | {"sector_correlation": between, "level": LEVEL}
        runs = [loss_distribution(MODEL, book(n), random_state=k, **options) for k in range(8)]
        parts = pd.DataFrame([run.contributions for run in runs])
        spread = parts.std() / parts.mean()
        print(
            f"{n:,} issuers, sectors at {between}: contributions vary by {spread.median():.1%}, "
            f"and at most by {spread.max():.1%}; the target is 8%"
        )

    job = partial(simulate_portfolio, MODEL, book(300), years=5, freq="QE", **LINKS)
    print(f"300 issuers, 20 quarters: {timed(job)[0]:.1f} s, {peak_megabytes(job):.0f} MB")
