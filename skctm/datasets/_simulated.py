"""Simulated rating histories that look like an agency's file."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator
from skctm._utils import (
    FloatArray,
    Numbers,
    Seed,
    as_rng,
    check_choice,
    check_count,
    check_number,
)
from skctm.base import RateStep, simulate
from skctm.models import TDSTEstimator
from skctm.preprocessing import Grid, carry_scale
from skctm.scale import states_of

_PERSISTENCE = 0.6  # the share of the cycle's factor that lasts into the next year
_NOTCH_KNOTS = [2, 5, 8, 11, 14, 17]  # the notches, counted from 0, whose rates are given below


class _Parameters(NamedTuple):
    """The parameters of a `TDSTEstimator`."""

    upgrade_rates: Numbers
    downgrade_rates: Numbers
    beta: float
    gamma: float


def _between_knots(notches: range, rates_at_knots: list[float]) -> FloatArray:
    """Interpolate a rate for each notch from the rates at the notches in `_NOTCH_KNOTS`.

    The rates' logarithm is linear between these knots, and flat before the first.
    """
    log_rates = np.interp(notches, _NOTCH_KNOTS, np.log(rates_at_knots))
    return np.asarray(np.exp(log_rates))


# Martin (2021), Figures 1(iv) and 2. The best rating has no upgrade rate.
_MODELS = {
    "letter": _Parameters(
        upgrade_rates=[0.0086, 0.0269, 0.0527, 0.0835, 0.0949, 0.4364],
        downgrade_rates=[0.1371, 0.1098, 0.0755, 0.0646, 0.1344, 0.1485, 0.5918],
        beta=0.0241,
        gamma=0.8154,
    ),
    "notch18": _Parameters(
        upgrade_rates=_between_knots(
            range(1, 18), [0.0838, 0.2085, 0.2987, 0.5776, 0.5391, 1.7755]
        ),
        downgrade_rates=_between_knots(range(18), [0.3014, 0.3215, 0.3313, 0.6636, 0.8032, 1.6907]),
        beta=0.0457,
        gamma=0.5152,
    ),
}


def martin_model(scale: str) -> TDSTEstimator:
    """Return Martin's (2021) fit to S&P's corporate ratings, on "letter" or "notch18"."""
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
    model = martin_model(scale)
    rng = as_rng(random_state)
    years = check_count("years", years)
    cycle = check_number("cycle", cycle, positive=False)
    withdrawal_rate = check_number("withdrawal_rate", withdrawal_rate, positive=False)
    n_issuers = check_count("n_issuers", n_issuers)
    first_year = check_count("first_year", first_year)

    factor = _cycle_factor(years, cycle, rng)
    generators = _yearly_generators(model, factor, withdrawal_rate)
    steps = [RateStep(1.0, generator) for generator in generators]

    n_states = len(model.scale_)
    n_ratings = n_states - 1
    first_ratings = np.arange(n_issuers) % n_ratings
    codes = np.arange(n_states + 1)  # one more than the scale has: the last code is for withdrawn
    panel = simulate(steps, years, first_ratings, first_ratings, codes, model.scale_, rng)
    return carry_scale(_on_calendar(panel, first_year, years), model.scale_)


def _cycle_factor(years: int, deviation: float, rng: np.random.Generator) -> FloatArray:
    """Draw the cycle's factor for each year, with standard deviation `deviation`.

    It is a stationary AR(1) series: x[t] = φ x[t - 1] + √(1 - φ²) shock[t].
    """
    shocks = rng.standard_normal(years) * deviation
    shock_weight = (1 - _PERSISTENCE**2) ** 0.5
    factor = shocks.copy()
    for year in range(1, years):
        factor[year] = _PERSISTENCE * factor[year - 1] + shock_weight * shocks[year]
    return factor


def _yearly_generators(
    model: TDSTEstimator, factor: FloatArray, withdrawal_rate: float
) -> FloatArray:
    """Return each year's rates, as year × from × to, with a last state for the withdrawn.

    Downgrade rates are multiplied by exp(factor), and upgrade rates divided by it. The withdrawal
    rates are added without adjusting the diagonal.
    """
    n_states = len(model.scale_)
    n_ratings = n_states - 1
    upgrade_multiples = np.exp(-factor)
    downgrade_multiples = np.exp(factor)
    generators = np.zeros((len(factor), n_states + 1, n_states + 1))
    generators[:, :n_states, :n_states] = scaled_generator(
        model.generator_.to_numpy(), states_of(model.scale_), upgrade_multiples, downgrade_multiples
    )
    generators[:, :n_ratings, -1] = withdrawal_rate
    return generators


def _on_calendar(panel: pd.DataFrame, first_year: int, years: int) -> pd.DataFrame:
    """Give the issuers names, and turn times in years into calendar dates.

    Of an issuer's actions on one day, only the last is kept.
    """
    edges = np.arange(years + 1)
    year_ends = Grid.parse("YE", True).times(first_year + edges)
    days = np.ceil(np.interp(panel["date"], edges, year_ends.values))
    panel = panel.assign(
        id="simulated-" + panel["id"].astype(str), date=year_ends.like(days).dates()
    )
    return panel.drop_duplicates(["id", "date"], keep="last", ignore_index=True)
