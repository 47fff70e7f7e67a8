"""Where a book goes: its exposure, defaults and provision at future dates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    IntArray,
    Label,
    Model,
    Numbers,
    ScenarioLike,
    TableLike,
    as_html,
    counted,
    one_thread,
)
from skctm.base import MOST_INNER_STATES, Reversion
from skctm.risk._course import N_STAGES, Plan, Totals, add_batch
from skctm.risk._curves import LoanGroups
from skctm.risk._expected_loss import checked_stages
from skctm.risk._future_stages import Staging
from skctm.risk._portfolio import IMPAIRED_STAGE, LIFETIME_STAGE, Portfolio
from skctm.risk._scenarios import checked_scenarios
from skctm.risk._stages import Policy
from skctm.risk._terms import Terms, periods_per_year, periods_until

_BATCH_CELLS = 30_000_000  # groups × dates × inner states × periods: at most 240 MB of outlooks


@dataclass(frozen=True, repr=False, eq=False)
class Projection:
    """What `project` returns. Every table is by years from today, and starts at 0.

    Attributes
    ----------
    exposure : DataFrame
        Years × state. An exit holds all that has left by it.
    exposure_by_stage, provision_by_stage : DataFrame
        Years × stage.
    provision : Series
        The expected credit loss at each date, discounted to that date.
    defaults, losses : Series
        The exposure that first defaults in each period, and `lgd` times that, not discounted.
        Year 0 holds the loans that are in stage 3 today.
    exits, repaid : Series
        What leaves in each period by an exit, and by instalments or at maturity.
    net_cures : Series
        What leaves default in each period, less what defaults again.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> model = CohortEstimator().fit_matrix([[0.9, 0.1]])
    >>> loan = {"rating": model.states_[:1], "exposure": 100, "lgd": 0.5, "maturity": 2}
    >>> course = project(model, pd.DataFrame(loan), years=2, freq="YE")
    >>> course.losses.round(2).tolist(), course.repaid.round(2).tolist()
    ([0.0, 5.0, 4.5], [0.0, 0.0, 81.0])
    """

    exposure: pd.DataFrame
    exposure_by_stage: pd.DataFrame
    provision: pd.Series
    provision_by_stage: pd.DataFrame
    defaults: pd.Series
    losses: pd.Series
    exits: pd.Series
    repaid: pd.Series
    net_cures: pd.Series

    def to_frame(self) -> pd.DataFrame:
        """Give the exposure by stage, the flows and the provision in one table."""
        flows = [self.defaults, self.net_cures, self.exits, self.repaid, self.losses]
        stages = self.exposure_by_stage.add_prefix("stage ")
        return pd.concat([stages, *flows, self.provision], axis=1)

    def _title(self) -> str:
        return f"The book over {counted(self.provision.index[-1], 'year')}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), {}, {"By date": self.to_frame(), "Exposure": self.exposure})

    def __repr__(self) -> str:
        return f"{self._title()}\n\n{self.to_frame().to_string(float_format='{:,.2f}'.format)}"


def project(
    model: Model,
    portfolio: TableLike,
    *,
    years: float,
    scenario: ScenarioLike | None = None,
    freq: str = "QE",
    renew: bool = False,
    reversion: Numbers | None = None,
    relative: float = 2.0,
    absolute: float = 0.0,
    low_risk: Label | None = None,
) -> Projection:
    """Give the expected exposure, defaults, losses and provision at each future date.

    In each period a loan moves with what it owed at the start, and pays its instalment at the end.
    One in default pays nothing. Each date's provision foresees the rest of the scenario.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Its covariates, exits and cures apply.
    portfolio : DataFrame
        As in `expected_credit_loss`. Without `stage`, every loan takes its lifetime loss at every
        date. With it, stages change by the rule of `assign_stages`, from the same columns. A loan
        without them counts as made today.
    years : float
        How far to go, rounded up to whole periods.
    scenario : DataFrame or dict, optional
        As the model's `forecast` takes it. By default the model's own forecast.
    freq : {"QE", "ME", "6ME", "YE"}, default="QE"
        The length of a period, and how often instalments fall.
    renew : bool, default=False
        Keep a static balance sheet. What is repaid or exits is lent again in the rating that it
        left, so each loan keeps today's years to maturity. Defaults are not replaced.
    reversion : (float, float), optional
        As in `expected_credit_loss`, counted from today.
    relative, absolute, low_risk
        As in `assign_stages`.

    Returns
    -------
    Projection

    See Also
    --------
    skctm.plotting.plot_projection : A picture of the result.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["BBB", "B"], "maturity": [5, 2.5], "stage": [1, 2]})
    >>> course = project(model, loans.assign(exposure=1000, lgd=0.45), years=2, freq="YE")
    >>> course.exposure_by_stage.round().astype(int).values.tolist()
    [[1000, 1000, 0], [1012, 951, 37], [1017, 896, 87]]
    """
    per_year = periods_per_year(freq)
    n_dates = periods_until(years, per_year) + 1
    dates = np.arange(n_dates) / per_year
    given = Portfolio.of(model, portfolio, ["exposure", "lgd", "maturity"])
    checked_scenarios(given.model, {"scenario": scenario})
    states = given.states
    policy = Policy.of(states, relative, absolute, low_risk)

    stage = checked_stages(given)
    impaired = (stage == IMPAIRED_STAGE) & ~states.is_exit(given.codes)
    loans = _in_default(given, impaired, period=1 / per_year)
    can_move = states.can_leave(loans.codes)
    lifetime = np.full(len(stage), LIFETIME_STAGE)
    terms = Terms.of(loans, lifetime, can_move, per_year=per_year, lgd=loans.numbers("lgd"))
    staging = None
    if "stage" in loans.table.columns:
        elapsed = np.zeros(n_dates) if renew else dates
        staging = Staging.of(policy, model, given, stage, terms.maturity, elapsed)

    totals = _totals_at_rest(loans, terms, can_move, impaired, n_dates)
    if can_move.any():
        by_maturity: IntArray = np.flatnonzero(can_move)[np.argsort(terms.maturity[can_move])]
        groups = LoanGroups.of(loans, by_maturity, Reversion.of(reversion))
        _add_courses(totals, Plan(terms, staging, n_dates, bool(renew)), groups, scenario)
    return _as_projection(totals, pd.Index(dates, name="years"), states.index)


def _in_default(loans: Portfolio, impaired: BoolArray, period: float) -> Portfolio:
    """Put the `impaired` loans in default, with the terms on which they run if they cure.

    One whose maturity is missing or has passed is due within a period.
    """
    if not impaired.any():
        return loans
    table = loans.table.copy()
    maturity = loans.numbers("maturity", needed=False)
    table["maturity"] = np.where(impaired & ~(maturity > 0), period, maturity)
    for name, usual in [("rate", 0.0), ("amortisation", "bullet")]:
        if name in table.columns:
            table[name] = table[name].astype(object).mask(impaired & table[name].isna(), usual)
    codes = np.where(impaired, loans.states.n - 1, loans.codes)
    return replace(loans, table=table, codes=codes)


def _totals_at_rest(
    loans: Portfolio, terms: Terms, can_move: BoolArray, impaired: BoolArray, n_dates: int
) -> Totals:
    """Start the sums with today's defaults, and with the loans that stay where they are."""
    totals = Totals.zeros(n_dates, loans.states.n)
    lost = terms.exposure * terms.lgd
    totals.flows["defaults"][0] = terms.exposure[impaired].sum()
    totals.flows["losses"][0] = lost[impaired].sum()
    totals.exposure[:] = np.bincount(loans.codes, terms.exposure * ~can_move, loans.states.n)
    totals.by_stage[:, -1] = terms.exposure[impaired & ~can_move].sum()
    totals.provision[:, -1] = lost[impaired & ~can_move].sum()
    return totals


def _add_courses(
    totals: Totals, plan: Plan, groups: LoanGroups, scenario: ScenarioLike | None
) -> None:
    """Add the loans that can move to `totals`, a batch of groups at a time."""
    terms = plan.terms
    years = (plan.n_dates - 1) / terms.per_year
    if plan.renew:
        horizons = terms.maturity + years
    else:  # only a cure can come after maturity
        horizons = terms.maturity.clip(min=years if groups.model.scale_.cures else 0.0)

    n_inner = MOST_INNER_STATES * len(groups.model.scale_)
    n_periods = int(terms.n_periods.max()) + plan.n_dates
    size = _BATCH_CELLS // (n_periods * n_inner * (plan.n_dates + n_inner))
    with one_thread():
        for batch, chain in groups.chains(horizons, scenario, size):
            add_batch(totals, plan, batch, chain)


def _as_projection(totals: Totals, years: pd.Index, states: pd.Index) -> Projection:
    stages = pd.RangeIndex(1, N_STAGES + 1, name="stage")
    provision = pd.DataFrame(totals.provision, years, stages)
    flows = pd.DataFrame(totals.flows, years)
    return Projection(
        exposure=pd.DataFrame(totals.exposure, years, states.rename("state")),
        exposure_by_stage=pd.DataFrame(totals.by_stage, years, stages),
        provision=provision.sum(axis=1).rename("provision"),
        provision_by_stage=provision,
        defaults=flows["defaults"],
        losses=flows["losses"],
        exits=flows["exits"],
        repaid=flows["repaid"],
        net_cures=flows["net cures"],
    )
