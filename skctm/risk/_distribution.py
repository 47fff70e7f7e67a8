"""The distribution of a portfolio's loss over one year, under one factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import (
    FloatArray,
    Seed,
    as_html,
    as_rng,
    check_count,
    check_level,
    counted,
    listing,
    warn,
)
from skctm.base import Question, by_rows
from skctm.matrix import check_correlation, cuts_of
from skctm.preprocessing import cite_rows, in_memory
from skctm.risk._curves import default_and_survival
from skctm.risk._portfolio import Portfolio, checked_numbers, weighted_scenarios
from skctm.risk._simulation import N_REPLICATES, Histogram, Outcomes, Simulation

_FEWEST_IN_TAIL = 20


@dataclass(frozen=True, repr=False, eq=False)
class LossDistribution:
    """What `loss_distribution` returns.

    Attributes
    ----------
    mean : float
        The expected loss, which is exact.
    standard_deviation : float
        That of the loss.
    contributions : Series
        On the portfolio's index, each loan's mean loss in the tail. They add up to
        ``expected_shortfall(level)``.
    level : float
        The level of the contributions, and of the methods unless they are given another.
    n_draws : int
        The number of simulated years.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> model = CohortEstimator().fit_matrix([[0.98, 0.02]])
    >>> loan = pd.DataFrame({"rating": model.states_[:1], "exposure": 100, "lgd": 0.5})
    >>> loss_distribution(model, loan, correlation=0.2).value_at_risk(0.99)
    50.0
    """

    mean: float
    standard_deviation: float
    contributions: pd.Series
    level: float
    n_draws: int
    _histogram: Histogram

    def value_at_risk(self, level: float | None = None) -> float:
        """Give the quantile of the loss. It is not net of the mean."""
        return self._histogram.tail(self._checked(level))[0]

    def expected_shortfall(self, level: float | None = None) -> float:
        """Give the mean loss in the worst ``1 - level`` of years."""
        return self._histogram.tail(self._checked(level))[1]

    def standard_error(self, level: float | None = None) -> pd.Series:
        """Give the simulation's own error in both measures, from 20 independent parts of it."""
        level, parts = self._checked(level), zip(*self._histogram, strict=True)
        found = [Histogram(counts[None], sums[None]).tail(level)[:2] for counts, sums in parts]
        return pd.DataFrame(found, columns=["value_at_risk", "expected_shortfall"]).sem()

    def _checked(self, level: float | None) -> float:
        return _checked_level(self.level if level is None else level, self.n_draws)

    def _repr_html_(self) -> str:
        values = {"value": [self.value_at_risk(), self.expected_shortfall()]}
        table = pd.DataFrame(values | {"standard error": self.standard_error()})
        facts = {
            "Mean": f"{self.mean:,.2f}",
            "Standard deviation": f"{self.standard_deviation:,.2f}",
        }
        return as_html("Loss over one year", facts, {f"At {100 * self.level:g}%": table})

    def __repr__(self) -> str:
        errors, share = self.standard_error(), f"{100 * self.level:g}%"
        return (
            f"Loss over one year, from {counted(self.n_draws, 'draw')}\n"
            f"Mean {self.mean:,.2f}, standard deviation {self.standard_deviation:,.2f}\n"
            f"{share} value at risk {self.value_at_risk():,.2f} ± {errors.iloc[0]:,.2f}\n"
            f"{share} expected shortfall {self.expected_shortfall():,.2f} ± {errors.iloc[1]:,.2f}"
        )


def loss_distribution(
    model: Any,
    portfolio: Any,
    *,
    correlation: Any,
    values: Any = None,
    scenario: Any = None,
    level: float = 0.99,
    n_draws: int = 100_000,
    random_state: Seed = 0,
) -> LossDistribution:
    """Simulate a portfolio's loss over one year, with one normal factor behind all issuers.

    Each row is an issuer of its own, so add up the loans of one borrower first. Exits do not depend
    on the factor, and the loss given default is certain.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It gives each loan's probabilities.
    portfolio : DataFrame
        `rating`, `exposure`, `lgd` and the model's covariates. When only defaults count, a
        `maturity` below 1 shortens the year, and `stage` 3 is lost for certain.
    correlation : float or str
        The asset correlation, or the column that has each loan's.
    values : dict, Series or DataFrame, optional
        For CreditMetrics, the value in each state at the year's end, per unit of exposure: by
        state, or as loan × state. The loss is the fall from the value in today's rating. Unless
        given, default is worth ``1 - lgd``, and an exit loses nothing. By default only defaults
        count.
    scenario : DataFrame or dict, optional
        As in the model's `forecast`. It sets the probabilities, around which the factor still acts.
    level : float, default=0.99
        The level of the contributions.
    n_draws : int, default=100_000
        The years to simulate. Time grows with it, and memory does not.
    random_state : int or Generator, default=0
        Makes the result repeatable.

    Returns
    -------
    LossDistribution

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["BBB", "B"] * 500, "exposure": 1.0, "lgd": 0.5})
    >>> found = loss_distribution(model, loans, correlation=0.12)
    >>> round(found.mean, 1), round(found.value_at_risk(0.99), -1)
    (9.2, 40.0)
    """
    n_draws = check_count("n_draws", n_draws, 5 * N_REPLICATES)
    level, by_loan = _checked_level(level, n_draws), isinstance(correlation, str)
    loans = Portfolio.of(
        model, portfolio, ["exposure", *[correlation] * by_loan, *["lgd"] * (values is None)]
    )
    weighted_scenarios(loans.model, [scenario], None)
    if by_loan:
        correlations = checked_numbers(in_memory(portfolio)[correlation], "correlation")
    else:
        correlations = np.full(len(loans.table), check_correlation(correlation))
    if "id" in loans.table.columns and (again := loans.table["id"].duplicated().to_numpy()).any():
        warn(
            f"{cite_rows(loans.table, again)}: the id repeats, but each row defaults on its own, which "
            "makes the tail too thin. Add up each borrower's loans."
        )
    parts = _defaults(loans, scenario) if values is None else _migrations(loans, values, scenario)
    outcomes = Outcomes(*parts, correlation=correlations)
    simulation = Simulation(outcomes, n_draws, int(as_rng(random_state).integers(2**63)))
    histogram, contributions, variance = simulation.run(level)
    return LossDistribution(
        float(outcomes.means.sum()),
        float(np.sqrt(variance)),
        pd.Series(contributions, loans.table.index, name="contribution"),
        level,
        simulation.n_draws,
        histogram,
    )


def _checked_level(level: float, n_draws: int) -> float:
    if (beyond := (1 - check_level(level)) * n_draws) < _FEWEST_IN_TAIL - 1e-6:
        warn(
            f"Only {beyond:.3g} of the draws lie beyond the level {level:g}, too few to trust. Use "
            f"n_draws={round(5 * _FEWEST_IN_TAIL / (1 - level)):_} or more."
        )
    return float(level)


_Parts = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]


def _defaults(loans: Portfolio, scenario: Any) -> _Parts:
    states, at_stake = loans.states, loans.numbers("exposure") * loans.numbers("lgd")
    lost = states.is_default(loans.codes) | (loans.numbers("stage", 1.0) == 3)
    running = states.is_rating(loans.codes) & ~lost
    years = loans.years_left(running) if "maturity" in loans.table.columns else 1.0 * running
    chances = next(
        default_and_survival(loans, np.flatnonzero(running), years.clip(max=1.0), [scenario])
    )[0]
    cuts, ones = ndtri(chances)[:, None], np.ones((len(lost), 1))
    return at_stake * (lost & ~states.is_exit(loans.codes)), at_stake[:, None], cuts, ones, 0 * ones


def _migrations(loans: Portfolio, values: Any, scenario: Any) -> _Parts:
    """The states in order: exits, which the factor leaves alone, and then ratings and default."""
    states = loans.states
    curves = by_rows(loans.model, Question(loans.codes, 1.0, loans.seen, scenario))
    (chances,) = curves.on_grid(np.ones(1))
    losses, exits = _losses_by_state(loans, values), states.is_exit(np.arange(states.n))
    losses, n_exits = np.hstack([losses[:, exits], losses[:, ~exits]]), exits.sum()
    cuts = np.pad(cuts_of(chances[:, ~exits]), [(0, 0), (n_exits, 0)], constant_values=np.inf)
    scale = np.tile(chances[:, ~exits].sum(axis=1, keepdims=True), states.n)
    extra = np.pad(
        chances[:, exits][:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, states.n - n_exits)]
    )
    return losses[:, 0], np.diff(losses), cuts[:, 1:], scale[:, 1:], extra[:, 1:]


def _losses_by_state(loans: Portfolio, values: Any) -> FloatArray:
    states, index = loans.states, loans.table.index
    if isinstance(values, Mapping | pd.Series):
        values = pd.DataFrame(dict(values), index)
    if not isinstance(values, pd.DataFrame) or not values.index.equals(index):
        raise ValueError("values must be a dict by state, or a DataFrame on the portfolio's index.")
    worth = np.full((len(index), states.n), np.nan)
    given = values.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    worth[:, states.positions(list(values.columns), "values")] = given
    exposure = loans.numbers("exposure")
    if np.nanmax(worth, initial=0.0) > 10 and (
        np.isnan(worth[:, -1]).any() or (exposure != 1).any()
    ):
        raise ValueError(
            "values are per unit of exposure, such as 1.02, and these are over 10. Divide prices "
            "by 100; or give whole amounts, default's too, with an exposure of 1."
        )
    worth[:, -1] = np.where(np.isnan(worth[:, -1]), 1 - loans.numbers("lgd"), worth[:, -1])
    today = worth[np.arange(len(index)), loans.codes, None]
    today = np.where(np.isnan(today) & states.is_exit(loans.codes)[:, None], 1.0, today)
    worth[:, states.exits] = np.where(
        np.isnan(worth[:, states.exits]), today, worth[:, states.exits]
    )
    if (missing := ~np.isfinite(worth)).any():
        names = [
            name for name, lacks in zip(states.names, missing.any(axis=0), strict=True) if lacks
        ]
        raise ValueError(
            f"{cite_rows(loans.table, missing.any(axis=1))}: values has no number for "
            f"{listing(names)}. Give one for every rating, and one for default or the column lgd."
        )
    return np.asarray((today - worth) * exposure[:, None])
