"""Simulated rating histories that look like an agency's file."""

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator
from skctm._utils import Seed, as_rng, check_choice, check_count, check_number
from skctm.base import RateStep, simulate
from skctm.models import TDSTEstimator
from skctm.preprocessing import Grid, carry_scale
from skctm.scale import states_of

# Martin (2021), Figures 1(iv) and 2: upgrade rates, downgrade rates, β and γ.
_NOTCH_KNOTS = [2, 5, 8, 11, 14, 17]
_MODELS = {
    "letter": (
        [0.0086, 0.0269, 0.0527, 0.0835, 0.0949, 0.4364],
        [0.1371, 0.1098, 0.0755, 0.0646, 0.1344, 0.1485, 0.5918],
        0.0241,
        0.8154,
    ),
    "notch18": (
        np.exp(
            np.interp(
                range(1, 18), _NOTCH_KNOTS, np.log([0.0838, 0.2085, 0.2987, 0.5776, 0.5391, 1.7755])
            )
        ),
        np.exp(
            np.interp(
                range(18), _NOTCH_KNOTS, np.log([0.3014, 0.3215, 0.3313, 0.6636, 0.8032, 1.6907])
            )
        ),
        0.0457,
        0.5152,
    ),
}
_PERSISTENCE = 0.6


def martin_model(scale: str) -> TDSTEstimator:
    """The paper's fit to S&P's corporate ratings, on the letter or the 18-notch scale."""
    check_choice("scale", scale, _MODELS)
    return TDSTEstimator.from_params(*_MODELS[scale], scale)


def make_panel(
    n_issuers: int = 1000,
    *,
    years: int = 20,
    first_year: int = 2000,
    scale: str = "letter",
    cycle: float = 0.0,
    withdrawal_rate: float = 0.03,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate dated rating actions from Martin's (2021) fit to S&P's corporate ratings.

    Parameters
    ----------
    n_issuers : int, default=1000
        The issuers, spread evenly over the ratings on the eve of the first year.
    years : int, default=20
        The calendar years to simulate.
    first_year : int, default=2000
        The first of them.
    scale : {"letter", "notch18"}, default="letter"
        The paper's 7-state or 18-state model.
    cycle : float, default=0.0
        The standard deviation of a yearly AR(1) factor, with coefficient 0.6, that is added to the
        log of downgrade rates and taken from that of upgrade rates. 0.5 is a realistic cycle.
    withdrawal_rate : float, default=0.03
        Withdrawals per issuer and year.
    random_state : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        An event panel with `id`, `date` and `rating`. Its ids start with "simulated", and
        ``attrs["simulated"]`` is True.

    Examples
    --------
    >>> make_panel(10, random_state=0).head(1)
                id       date rating
    0  simulated-0 1999-12-31    AAA
    """
    model, rng = martin_model(scale), as_rng(random_state)
    n, years = len(model.scale_), check_count("years", years)
    shocks = rng.standard_normal(years) * check_number("cycle", cycle, positive=False)
    for year in range(1, years):
        shocks[year] = _PERSISTENCE * shocks[year - 1] + (1 - _PERSISTENCE**2) ** 0.5 * shocks[year]
    generators = np.zeros((years, n + 1, n + 1))
    base = model.generator_.to_numpy()
    generators[:, :n, :n] = scaled_generator(
        base, states_of(model.scale_), np.exp(-shocks), np.exp(shocks)
    )
    generators[:, : n - 1, n] = check_number("withdrawal_rate", withdrawal_rate, positive=False)

    edges = np.arange(years + 1)
    states = np.arange(check_count("n_issuers", n_issuers)) % (n - 1)
    steps = [RateStep(1.0, generator) for generator in generators]
    # The state after the scale's own is that of a withdrawn rating.
    panel = simulate(steps, years, states, states, np.arange(n + 1), model.scale_, rng)
    year_ends = Grid.parse("YE", True).times(check_count("first_year", first_year) + edges)
    days = np.ceil(np.interp(panel["date"], edges, year_ends.values))
    panel = panel.assign(
        id="simulated-" + panel["id"].astype(str), date=year_ends.like(days).dates()
    )
    panel = panel.drop_duplicates(["id", "date"], keep="last", ignore_index=True)
    return carry_scale(panel, model.scale_)
