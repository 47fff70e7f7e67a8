"""The distribution of a portfolio's loss over one year, under one factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import (
    Model,
    ScenarioLike,
    Seed,
    TableLike,
    as_html,
    as_rng,
    check_count,
    check_level,
    counted,
    warn,
)
from skctm.matrix import check_correlation
from skctm.preprocessing import cite_rows, in_memory
from skctm.risk._portfolio import Portfolio, checked_numbers
from skctm.risk._scenarios import checked_scenarios
from skctm.risk._tail._outcomes import StateValues, default_outcomes, migration_outcomes
from skctm.risk._tail._simulation import N_REPLICATES, Histogram, Simulation

_FEWEST_DRAWS = 5 * N_REPLICATES  # five for each replicate
_FEWEST_IN_TAIL = 20  # one for each replicate
_ADVISED_IN_TAIL = 5 * _FEWEST_IN_TAIL
_TAIL_ROUNDING = 1e-6  # (1 - level) × draws may come out this far below a whole number


@dataclass(frozen=True, repr=False, eq=False)
class LossDistribution:
    """What `loss_distribution` returns.

    Attributes
    ----------
    mean : float
        The expected loss, which is exact.
    standard_deviation : float
        The standard deviation of the loss.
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
        return self._histogram.tail(self._checked(level)).value_at_risk

    def expected_shortfall(self, level: float | None = None) -> float:
        """Give the mean loss in the worst ``1 - level`` of years."""
        return self._histogram.tail(self._checked(level)).expected_shortfall

    def standard_error(self, level: float | None = None) -> pd.Series:
        """Give the standard errors of value at risk and expected shortfall, from 20 replicates."""
        level = self._checked(level)
        measures = []
        for replicate in self._histogram.replicates():
            tail = replicate.tail(level)
            measures.append((tail.value_at_risk, tail.expected_shortfall))
        return pd.DataFrame(measures, columns=["value_at_risk", "expected_shortfall"]).sem()

    def _checked(self, level: float | None) -> float:
        """Return `level` once checked, or the distribution's own level if it is None."""
        if level is None:
            level = self.level
        return _checked_level(level, self.n_draws)

    def _repr_html_(self) -> str:
        measures = {
            "value": [self.value_at_risk(), self.expected_shortfall()],
            "standard error": self.standard_error(),
        }
        facts = {
            "Mean": f"{self.mean:,.2f}",
            "Standard deviation": f"{self.standard_deviation:,.2f}",
        }
        tables = {f"At {100 * self.level:g}%": pd.DataFrame(measures)}
        return as_html("Loss over one year", facts, tables)

    def __repr__(self) -> str:
        quantile_error, shortfall_error = self.standard_error()
        level = f"{100 * self.level:g}%"
        return (
            f"Loss over one year, from {counted(self.n_draws, 'draw')}\n"
            f"Mean {self.mean:,.2f}, standard deviation {self.standard_deviation:,.2f}\n"
            f"{level} value at risk {self.value_at_risk():,.2f} ± {quantile_error:,.2f}\n"
            f"{level} expected shortfall {self.expected_shortfall():,.2f} ± {shortfall_error:,.2f}"
        )


def loss_distribution(
    model: Model,
    portfolio: TableLike,
    *,
    correlation: float | str,
    values: StateValues | None = None,
    scenario: ScenarioLike | None = None,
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
    n_draws = check_count("n_draws", n_draws, _FEWEST_DRAWS)
    level = _checked_level(level, n_draws)
    needed = ["exposure"]
    if isinstance(correlation, str):
        needed.append(correlation)
    if values is None:
        needed.append("lgd")
    loans = Portfolio.of(model, portfolio, needed)
    checked_scenarios(loans.model, [scenario])
    if isinstance(correlation, str):
        correlations = checked_numbers(in_memory(portfolio)[correlation], "correlation")
    else:
        correlations = np.full(len(loans.table), check_correlation(correlation))
    _warn_of_repeated_ids(loans.table)

    if values is None:
        outcomes = default_outcomes(loans, scenario, correlations)
    else:
        outcomes = migration_outcomes(loans, values, scenario, correlations)
    seed = int(as_rng(random_state).integers(2**63))
    simulation = Simulation(outcomes, n_draws, seed)
    simulated = simulation.run(level)
    return LossDistribution(
        mean=float(outcomes.means.sum()),
        standard_deviation=float(np.sqrt(simulated.variance)),
        contributions=pd.Series(simulated.contributions, loans.table.index, name="contribution"),
        level=level,
        n_draws=simulation.n_draws,
        _histogram=simulated.histogram,
    )


def _checked_level(level: float, n_draws: int) -> float:
    """Check and return a confidence level, and warn if too few draws lie beyond it."""
    n_beyond = (1 - check_level(level)) * n_draws
    if n_beyond < _FEWEST_IN_TAIL - _TAIL_ROUNDING:
        advised_draws = round(_ADVISED_IN_TAIL / (1 - level))
        warn(
            f"Only {n_beyond:.3g} of the draws lie beyond the level {level:g}, too few to trust. "
            f"Use n_draws={advised_draws:_} or more."
        )
    return float(level)


def _warn_of_repeated_ids(table: pd.DataFrame) -> None:
    if "id" not in table.columns:
        return
    repeated = table["id"].duplicated().to_numpy()
    if repeated.any():
        warn(
            f"{cite_rows(table, repeated)}: the id repeats, but each row defaults on its own, "
            "which makes the tail too thin. Add up each borrower's loans."
        )
