"""The distribution of a portfolio's loss over one year, under one factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import (
    FloatArray,
    Model,
    Numbers,
    ScenarioLike,
    Seed,
    TableLike,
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
from skctm.risk._portfolio import IMPAIRED_STAGE, Portfolio, checked_numbers, checked_scenarios
from skctm.risk._simulation import N_REPLICATES, Histogram, Outcomes, Simulation

# By state, or as loan × state.
StateValues: TypeAlias = Mapping[Any, Numbers] | pd.Series | pd.DataFrame

_FEWEST_DRAWS = 5 * N_REPLICATES  # five for each replicate
_FEWEST_IN_TAIL = 20  # one for each replicate
_ADVISED_IN_TAIL = 5 * _FEWEST_IN_TAIL
_TAIL_ROUNDING = 1e-6  # (1 - level) × draws may come out this far below a whole number
_MOST_UNIT_VALUE = 10  # it parts values per unit of exposure, near 1, from prices, near 100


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
        return self._histogram.tail(self._checked(level)).value_at_risk

    def expected_shortfall(self, level: float | None = None) -> float:
        """Give the mean loss in the worst ``1 - level`` of years."""
        return self._histogram.tail(self._checked(level)).expected_shortfall

    def standard_error(self, level: float | None = None) -> pd.Series:
        """Give the simulation's own error in both measures, from 20 independent parts of it."""
        level = self._checked(level)
        measures = []
        for replicate in self._histogram.replicates():
            tail = replicate.tail(level)
            measures.append((tail.value_at_risk, tail.expected_shortfall))
        return pd.DataFrame(measures, columns=["value_at_risk", "expected_shortfall"]).sem()

    def _checked(self, level: float | None) -> float:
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
    """A level, with a warning if too few draws lie beyond it."""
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


def default_outcomes(
    loans: Portfolio, scenario: ScenarioLike | None, correlations: FloatArray
) -> Outcomes:
    """Outcomes when only defaults count: one step, of exposure × lgd."""
    states = loans.states
    at_stake = loans.numbers("exposure") * loans.numbers("lgd")
    impaired = states.is_default(loans.codes) | (loans.numbers("stage") == IMPAIRED_STAGE)
    lost_now = impaired & ~states.is_exit(loans.codes)
    running = states.is_rating(loans.codes) & ~impaired
    if "maturity" in loans.table.columns:
        years = loans.years_left(running).clip(max=1.0)
    else:
        years = np.where(running, 1.0, 0.0)

    probabilities = next(default_and_survival(loans, np.flatnonzero(running), years, [scenario]))
    cuts = ndtri(probabilities.default)[:, None]
    return Outcomes(
        least=np.where(lost_now, at_stake, 0.0),
        steps=at_stake[:, None],
        cuts=cuts,
        scale=np.ones(cuts.shape),
        extra=np.zeros(cuts.shape),
        correlation=correlations,
    )


def migration_outcomes(
    loans: Portfolio, values: StateValues, scenario: ScenarioLike | None, correlations: FloatArray
) -> Outcomes:
    """Outcomes when every move counts: a step from each state to the next.

    The states are in this order: exits, which the factor leaves alone, then ratings, then default.
    A loan takes the step to a state if it ends there or in a later one.
    """
    states = loans.states
    curves = by_rows(loans.model, Question(loans.codes, 1.0, loans.model_input, scenario))
    (probabilities,) = curves.on_grid(np.ones(1))
    is_exit = states.is_exit(np.arange(states.n))
    n_exits = is_exit.sum()

    losses = _losses_by_state(loans, values)
    losses = np.hstack([losses[:, is_exit], losses[:, ~is_exit]])

    # Whoever does not exit takes all the exits' steps, whatever the factor: their cuts are +∞.
    cuts = cuts_of(probabilities[:, ~is_exit])
    cuts = np.pad(cuts, [(0, 0), (n_exits, 0)], constant_values=np.inf)
    no_exit = probabilities[:, ~is_exit].sum(axis=1, keepdims=True)
    scale = np.tile(no_exit, states.n)

    # Whoever exits takes the steps as far as that exit, and none of the ratings'.
    exits_last_first = probabilities[:, is_exit][:, ::-1]
    this_exit_or_later = exits_last_first.cumsum(axis=1)[:, ::-1]
    extra = np.pad(this_exit_or_later, [(0, 0), (0, states.n - n_exits)])

    # Every loan reaches the first state, so that needs no step.
    return Outcomes(
        least=losses[:, 0],
        steps=np.diff(losses),
        cuts=cuts[:, 1:],
        scale=scale[:, 1:],
        extra=extra[:, 1:],
        correlation=correlations,
    )


def _losses_by_state(loans: Portfolio, values: StateValues) -> FloatArray:
    """Loan × state: the fall from the value in today's state, times the exposure."""
    states = loans.states
    worth = _given_values(loans, values)
    exposure = loans.numbers("exposure")
    _refuse_prices(worth, exposure)

    in_default = worth[:, -1]
    worth[:, -1] = np.where(np.isnan(in_default), 1 - loans.numbers("lgd"), in_default)

    # An exit without a value loses nothing, so any value serves for a loan that has exited.
    today = worth[np.arange(len(worth)), loans.codes, None]
    has_exited = states.is_exit(loans.codes)[:, None]
    today = np.where(np.isnan(today) & has_exited, 1.0, today)
    at_exits = worth[:, states.exits]
    worth[:, states.exits] = np.where(np.isnan(at_exits), today, at_exits)

    missing = ~np.isfinite(worth)
    if missing.any():
        names = [states.names[state] for state in np.flatnonzero(missing.any(axis=0))]
        incomplete = np.asarray(missing.any(axis=1))
        raise ValueError(
            f"{cite_rows(loans.table, incomplete)}: values has no number for "
            f"{listing(names)}. Give one for every rating, and one for default or the column lgd."
        )
    return np.asarray((today - worth) * exposure[:, None])


def _given_values(loans: Portfolio, values: StateValues) -> FloatArray:
    """Loan × state: the values, with NaN where none is given."""
    index = loans.table.index
    table = values
    if isinstance(values, Mapping | pd.Series):
        table = pd.DataFrame(dict(values), index)
    if not isinstance(table, pd.DataFrame) or not table.index.equals(index):
        raise ValueError("values must be a dict by state, or a DataFrame on the portfolio's index.")
    numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    given_states = loans.states.positions(list(table.columns), "values")
    worth = np.full((len(index), loans.states.n), np.nan)
    worth[:, given_states] = numbers
    return worth


def _refuse_prices(worth: FloatArray, exposure: FloatArray) -> None:
    """Large values are right only as whole amounts: default's too, and with exposures of 1."""
    if np.nanmax(worth, initial=0.0) <= _MOST_UNIT_VALUE:
        return
    lacks_default = np.isnan(worth[:, -1]).any()
    if lacks_default or (exposure != 1).any():
        raise ValueError(
            "values are per unit of exposure, such as 1.02, and these are over 10. Divide prices "
            "by 100; or give whole amounts, default's too, with an exposure of 1."
        )
