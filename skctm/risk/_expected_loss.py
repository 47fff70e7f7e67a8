"""Expected credit loss, by loan, scenario and period."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, as_html, check_choice, counted, warn
from skctm.preprocessing import place
from skctm.risk._curves import Kinds
from skctm.risk._portfolio import Portfolio, weighted_scenarios
from skctm.risk._terms import Terms

_MONTHS = {"YE": 12, "6ME": 6, "QE": 3, "ME": 1}
# Loans are taken in blocks of about this many loan-periods, which stay in the processor's cache.
_BLOCK = 60_000


@dataclass(frozen=True, repr=False, eq=False)
class ExpectedLoss:
    """What `expected_credit_loss` returns.

    Attributes
    ----------
    total : float
        The loss, weighted over the scenarios.
    loans : DataFrame
        On the portfolio's index: `pd_12m`, `pd_lifetime`, `stage` and `ecl`, all weighted.
    by_scenario : Series
        Each scenario's own total, before its weight.
    by_period : Series
        The weighted loss by the year in which each period ends. Stage 3, if any, is at year 0.
    by_period_and_scenario : DataFrame
        The same for each scenario, before its weight.
    weights : Series
        The scenarios' weights.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> model = CohortEstimator().fit_matrix([[0.9, 0.1]])
    >>> loan = {"rating": model.states_[:1], "exposure": 100, "lgd": 0.5, "maturity": 2}
    >>> expected_credit_loss(model, pd.DataFrame(loan)).by_period.round(2).tolist()
    [5.0, 4.5]
    """

    total: float
    loans: pd.DataFrame
    by_scenario: pd.Series
    by_period: pd.Series
    by_period_and_scenario: pd.DataFrame
    weights: pd.Series

    def _parts(self) -> tuple[str, dict[str, pd.DataFrame]]:
        title = f"Expected credit loss {self.total:,.2f} on {counted(len(self.loans), 'loan')}"
        return title, {
            "By stage": self.loans.groupby("stage")["ecl"].agg(loans="size", ecl="sum"),
            "By scenario": pd.concat([self.weights, self.by_scenario], axis=1),
        }

    def _repr_html_(self) -> str:
        title, tables = self._parts()
        return as_html(title, {}, tables)

    def __repr__(self) -> str:
        title, tables = self._parts()
        texts = (table.to_string(formatters={"ecl": "{:,.2f}".format}) for table in tables.values())
        return "\n\n".join([title, *texts])


def expected_credit_loss(
    model: Any,
    portfolio: Any,
    *,
    scenarios: Any = None,
    weights: Any = None,
    freq: str = "YE",
    exposure_schedule: pd.DataFrame | None = None,
    lgd_schedule: pd.DataFrame | None = None,
) -> ExpectedLoss:
    r"""Give each loan's expected loss, weighted over scenarios.

    In each period, the marginal default probability loses `lgd` times the exposure at its start,
    discounted from its end. The last period ends at maturity. The losses are weighted, never the
    scenarios' inputs. This computes the numbers; accounting policy is yours.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Its covariates and exits apply. Between the steps of a model that has them, defaults come at
        a steady rate.
    portfolio : DataFrame
        `rating`, `exposure`, `lgd`, `maturity` in years left, and the model's covariates. It may
        have `rate` (effective, yearly; else 0), `amortisation` ("bullet", "linear" or "annuity")
        and `stage`. Stage 1 takes twelve months, stage 2 or none the lifetime, and stage 3 or a
        defaulted loan its loss now.
    scenarios : dict, optional
        Scenarios by name, as the model's `forecast` takes them. None is the model's own forecast.
    weights : list or dict, optional
        The scenarios' probabilities, which sum to 1.
    freq : {"YE", "6ME", "QE", "ME"}, default="YE"
        The length of a period.
    exposure_schedule, lgd_schedule : DataFrame, optional
        Some loans' own values: the portfolio's index × a column for each period, in order.

    Returns
    -------
    ExpectedLoss

    See Also
    --------
    assign_stages : Each loan's stage.
    loss_distribution : The loss's quantiles over one year.

    Notes
    -----
    For scenarios s with weights w, cumulative default probability F and exposure E,

    .. math::

        \text{ECL} = \sum_s w_s \sum_k \left(F_s(t_k) - F_s(t_{k-1})\right)
        \frac{\text{LGD} \cdot E(t_{k-1})}{(1 + r)^{t_k}}

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["BBB", "B"], "maturity": [5, 2.5], "stage": [1, 2]})
    >>> result = expected_credit_loss(model, loans.assign(exposure=1000, lgd=0.45, rate=0.05))
    >>> result.loans["ecl"].round(1).tolist()
    [0.7, 44.8]
    """
    check_choice("freq", freq, _MONTHS)
    loans = Portfolio.of(model, portfolio, ["exposure", "lgd", "maturity"])
    paths, shares = weighted_scenarios(loans.model, scenarios, weights)
    stage, rated = _stages(loans), loans.states.is_rating(loans.codes)
    running = rated & (stage < 3)
    terms = Terms.of(loans, stage, running, 12 // _MONTHS[freq], exposure_schedule, lgd_schedule)
    n_periods = int(terms.n_periods.max())
    grid, reach = np.arange(n_periods + 1) / terms.per_year, float(terms.maturity.max())
    # The last period may be cut short for all loans, and the scenario is then read no further.
    grid = np.minimum(grid, reach)
    lost_now = (stage == 3) & ~loans.states.is_exit(loans.codes)
    found = np.array([lost_now, lost_now, terms.exposure * terms.lgd * lost_now], dtype=float)
    by_period = np.zeros((n_periods + 1, len(paths)))
    by_period[0] = found[2].sum()
    kinds = Kinds.of(loans, np.flatnonzero(running)).batches(len(grid)) if running.any() else ()
    for some in kinds:
        curves = [_Curves.of(some, grid, terms, scenario) for scenario in paths]
        # Loans of like length go together, so that short ones cost little.
        order = np.argsort(terms.n_periods[some.loans].astype(np.int16), kind="stable")
        for block in np.array_split(order, -(-len(order) * len(grid) // _BLOCK)):
            positions = some.loans[block]
            at_stake = terms.at_stake(positions)
            for number, (curve, share) in enumerate(zip(curves, shares, strict=True)):
                defaulted = curve.by_loan(some.kind[block], block, terms.n_periods[positions])
                losses = np.diff(defaulted) * at_stake
                by_period[1 : defaulted.shape[1], number] += losses.sum(axis=0)
                first_year = defaulted[:, min(terms.per_year, losses.shape[1])]
                found[:, positions] += share * np.array(
                    [first_year, defaulted[:, -1], losses.sum(axis=1)]
                )

    years = pd.Index(np.arange(n_periods + 1) / terms.per_year, name="years")
    table = pd.DataFrame(by_period, years, shares.index).iloc[0 if lost_now.any() else 1 :]
    columns = {"pd_12m": found[0], "pd_lifetime": found[1], "stage": stage, "ecl": found[2]}
    return ExpectedLoss(
        float(found[2].sum()),
        pd.DataFrame(columns, loans.table.index),
        table.sum().rename("ecl"),
        (table @ shares).rename("ecl"),
        table,
        shares,
    )


def _stages(loans: Portfolio) -> IntArray:
    stage, defaulted = loans.numbers("stage", 2.0), loans.states.is_default(loans.codes)
    if (bad := stage % 1 != 0).any():
        raise ValueError(f"{place(loans.table, bad)}: stage is {stage[bad][0]:g}. Give 1, 2 or 3.")
    if "stage" in loans.table.columns and (moved := defaulted & (stage < 3)).any():
        warn(f"{place(loans.table, moved)}: the loan is in default, so it is taken as stage 3.")
    return np.where(defaulted, 3, stage).astype(np.int64)


class _Curves(NamedTuple):
    """Under one scenario: each kind's defaults on the grid, and each loan's at its maturity."""

    on_grid: FloatArray
    at_maturity: FloatArray

    @classmethod
    def of(cls, kinds: Kinds, grid: FloatArray, terms: Terms, scenario: Any) -> "_Curves":
        on_grid = np.insert(kinds.on_grid(grid[1:], scenario), 0, 0.0, axis=1)
        maturity, last = terms.maturity[kinds.loans], terms.n_periods[kinds.loans]
        ends = on_grid[kinds.kind, last]
        if (between := abs(maturity - grid[last]) > 1e-12).any():
            ends[between] = kinds.at(kinds.kind[between], maturity[between], scenario, grid[-1])[0]
        return cls(on_grid, ends)

    def by_loan(self, kind: IntArray, loans: IntArray, n_periods: IntArray) -> FloatArray:
        """Loan × the periods' edges, level after maturity."""
        size = int(n_periods.max()) + 1
        ended = np.arange(size) >= n_periods[:, None]
        return np.where(ended, self.at_maturity[loans, None], self.on_grid[kind, :size])
