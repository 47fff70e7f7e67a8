"""The distribution of a portfolio's loss up to a horizon."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import (
    Label,
    Model,
    ScenarioLike,
    Seed,
    TableLike,
    as_html,
    as_rng,
    check_count,
    check_level,
    check_number,
    counted,
    warn,
)
from skctm.risk._copula import Links, SectorCorrelation
from skctm.risk._portfolio import Portfolio
from skctm.risk._scenarios import checked_scenarios
from skctm.risk._tail._book import Book
from skctm.risk._tail._histogram import Histogram
from skctm.risk._tail._outcomes import StateValues, default_outcomes, migration_outcomes
from skctm.risk._tail._recoveries import Recoveries
from skctm.risk._tail._simulation import N_REPLICATES, Simulation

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
        The number of draws.
    horizon : float
        The years that the loss covers.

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
    horizon: float = 1.0

    def value_at_risk(self, level: float | None = None) -> float:
        """Give the quantile of the loss. It is not net of the mean."""
        return self._histogram.tail(self._checked(level)).value_at_risk

    def expected_shortfall(self, level: float | None = None) -> float:
        """Give the mean loss in the worst ``1 - level`` of the outcomes."""
        return self._histogram.tail(self._checked(level)).expected_shortfall

    def standard_error(self, level: float | None = None) -> pd.Series:
        """Give the standard errors of value at risk and expected shortfall, from 20 replicates."""
        level = self._checked(level)
        measures = []
        for replicate in self._histogram.replicates():
            tail = replicate.tail(level)
            measures.append((tail.value_at_risk, tail.expected_shortfall))
        return pd.DataFrame(measures, columns=["value_at_risk", "expected_shortfall"]).sem()

    def exceedance(self) -> pd.Series:
        """Give, by loss, the probability of losing that much or more."""
        losses, probabilities = self._histogram.exceedance()
        return pd.Series(probabilities, pd.Index(losses, name="loss"), name="probability")

    def _title(self) -> str:
        return f"Loss over {'one year' if self.horizon == 1 else counted(self.horizon, 'year')}"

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
        return as_html(self._title(), facts, tables)

    def __repr__(self) -> str:
        quantile_error, shortfall_error = self.standard_error()
        level = f"{100 * self.level:g}%"
        return (
            f"{self._title()}, from {counted(self.n_draws, 'draw')}\n"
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
    horizon: float = 1.0,
    issuer: Label | None = None,
    sector: Label | None = None,
    sector_correlation: SectorCorrelation = None,
    lgd_std: float = 0.0,
    df: float | None = None,
) -> LossDistribution:
    """Simulate a portfolio's loss up to a horizon, with a factor for each sector.

    The draws are aimed at the losses beyond `level`, and weighted back. Exits do not depend on the
    factors.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It gives each loan's probabilities.
    portfolio : DataFrame
        `rating`, `exposure`, `lgd` and the model's covariates. A short position or bought
        protection has a negative exposure. When only defaults count, a `maturity` shortens the
        horizon, and a loan in default is lost for certain. `stage` 3 is default.
    correlation : float or str
        The asset correlation within a sector, or the column that has each loan's.
    values : dict, Series or DataFrame, optional
        For CreditMetrics, the value in each state at the horizon, per unit of exposure: by
        state, or as loan × state. The loss is the fall from the value in today's rating. Unless
        given, default is worth ``1 - lgd``, and an exit loses nothing. With cures, the first
        default counts, unless a loan is in default today. By default only defaults count.
    scenario : DataFrame or dict, optional
        As in the model's `forecast`. It sets the probabilities, around which the factor still acts.
    level : float, default=0.99
        The level of the contributions, and at which the tail is measured best.
    n_draws : int, default=100_000
        The outcomes to simulate. Time grows with it, and memory does not.
    random_state : int or Generator, default=0
        Makes the result repeatable, on any number of threads.
    horizon : float, default=1.0
        The years that the loss covers. One draw of the factors acts on all of them.
    issuer : str, optional
        The column that says whose each position is. An issuer's positions move together. By default
        each row is an issuer.
    sector : str, optional
        The column of sectors. By default all issuers share one factor.
    sector_correlation : float or DataFrame, optional
        The correlation between the sectors' factors: one for all pairs, or sector × sector.
    lgd_std : float, default=0.0
        The standard deviation of the loss in each future default, which has a beta distribution and
        does not depend on the factors.
    df : float, optional
        The degrees of freedom of a Student copula, in which many defaults come together more often.
        By default the copula is normal.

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
    horizon = check_number("horizon", horizon)
    loans = Portfolio.of(model, portfolio, ["exposure"] + (["lgd"] if values is None else []))
    checked_scenarios(loans.model, [scenario])
    loans = loans.with_stage_3_in_default()
    links = Links.of(loans, correlation, issuer, sector, sector_correlation, df)
    if values is None:
        outcomes = default_outcomes(loans, scenario, horizon)
    else:
        outcomes = migration_outcomes(loans, values, scenario, horizon)
    can_default = loans.states.is_rating(loans.codes) & (outcomes.chances[:, -1] > 0)
    book = Book(outcomes, links, Recoveries.of(loans, outcomes.lgd, lgd_std, can_default))

    seed = int(as_rng(random_state).integers(2**63))
    simulation = Simulation(book, n_draws, level, seed)
    simulated = simulation.run()
    return LossDistribution(
        mean=float(outcomes.means.sum()),
        standard_deviation=float(np.sqrt(simulated.variance)),
        contributions=pd.Series(simulated.contributions, loans.table.index, name="contribution"),
        level=level,
        n_draws=simulation.n_draws,
        _histogram=simulated.histogram,
        horizon=horizon,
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
