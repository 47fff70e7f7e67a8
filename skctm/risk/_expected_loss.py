"""Expected credit loss, by loan, scenario and period."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, as_html, blocks, check_choice, counted, warn
from skctm.preprocessing import cite_rows
from skctm.risk._curves import LoanGroups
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
    stage = _stages(loans)
    running = loans.states.is_rating(loans.codes) & (stage < 3)
    terms = Terms.of(loans, stage, running, 12 // _MONTHS[freq], exposure_schedule, lgd_schedule)
    lost_now = (stage == 3) & ~loans.states.is_exit(loans.codes)
    years = np.arange(terms.n_periods.max() + 1) / terms.per_year
    sums = _Sums(
        1.0 * lost_now,
        1.0 * lost_now,
        terms.exposure * terms.lgd * lost_now,
        np.zeros((len(years), len(paths))),
    )
    sums.by_period[0] = sums.ecl.sum()
    # The last period may be cut short for all loans, and the scenario is then read no further.
    edges = years.clip(max=terms.maturity.max())
    by_maturity = np.flatnonzero(running)[np.argsort(terms.maturity[running])]
    for groups in LoanGroups.of(loans, by_maturity).batches(len(edges) * len(paths)):
        defaults = [_Defaults.of(groups, edges, terms.maturity, scenario) for scenario in paths]
        _add_losses(sums, groups, defaults, shares.to_numpy(), terms)

    table = pd.DataFrame(sums.by_period, pd.Index(years, name="years"), shares.index)
    table = table.iloc[0 if lost_now.any() else 1 :]
    columns = {
        "pd_12m": sums.pd_12m,
        "pd_lifetime": sums.pd_lifetime,
        "stage": stage,
        "ecl": sums.ecl,
    }
    return ExpectedLoss(
        float(sums.ecl.sum()),
        pd.DataFrame(columns, loans.table.index),
        table.sum().rename("ecl"),
        (table @ shares).rename("ecl"),
        table,
        shares,
    )


def _stages(loans: Portfolio) -> IntArray:
    stage, defaulted = loans.numbers("stage", 2.0), loans.states.is_default(loans.codes)
    if (bad := stage % 1 != 0).any():
        raise ValueError(
            f"{cite_rows(loans.table, bad)}: stage is {stage[bad][0]:g}. Give 1, 2 or 3."
        )
    if "stage" in loans.table.columns and (moved := defaulted & (stage < 3)).any():
        warn(f"{cite_rows(loans.table, moved)}: the loan is in default, so it is taken as stage 3.")
    return np.where(defaulted, 3, stage).astype(np.int64)


class _Sums(NamedTuple):
    """Each loan's weighted results, and the losses by period × scenario."""

    pd_12m: FloatArray
    pd_lifetime: FloatArray
    ecl: FloatArray
    by_period: FloatArray


class _Defaults(NamedTuple):
    """One scenario's cumulative default probabilities."""

    at_edges: FloatArray
    """The edges of the periods × group."""
    in_periods: FloatArray
    """Period × group: the increase over each."""
    at_maturity: FloatArray
    """For each loan."""

    @classmethod
    def of(
        cls, groups: LoanGroups, edges: FloatArray, maturity: FloatArray, scenario: Any
    ) -> "_Defaults":
        # One question serves both, so that the chain is walked once.
        n_groups = len(groups.rows)
        rows = np.append(np.tile(np.arange(n_groups), len(edges) - 1), groups.group)
        times = np.append(edges[1:].repeat(n_groups), maturity[groups.loans])
        curves = groups.curves(edges[-1], scenario)
        defaulted = curves.at(rows, times, np.eye(curves.states.n)[:, -1:])[:, 0]
        at_edges, at_maturity = np.split(defaulted, [-len(groups.loans)])
        at_edges = np.append(np.zeros(n_groups), at_edges).reshape(-1, n_groups)
        return cls(at_edges, np.diff(at_edges, axis=0), at_maturity)


def _add_losses(
    sums: _Sums, groups: LoanGroups, defaults: list[_Defaults], weights: FloatArray, terms: Terms
) -> None:
    """Add the results of some loans, which are in order of maturity."""
    for n_periods, block in _blocks_of_one_length(terms.n_periods[groups.loans]):
        loans = groups.loans[block]
        at_stake = terms.at_stake(loans, n_periods)
        group = groups.group[block]
        pd_12m, pd_lifetime, ecl = np.zeros((3, len(loans)))
        for number, (scenario, weight) in enumerate(zip(defaults, weights, strict=True)):
            lifetime = scenario.at_maturity[block]
            marginal = scenario.in_periods[:n_periods].take(group, axis=1)
            marginal[-1] = lifetime - scenario.at_edges[n_periods - 1].take(group)
            sums.by_period[1 : n_periods + 1, number] += np.einsum("pl,pl->p", marginal, at_stake)
            ecl += weight * np.einsum("pl,pl->l", marginal, at_stake)
            pd_lifetime += weight * lifetime
            if n_periods > terms.per_year:
                pd_12m += weight * scenario.at_edges[terms.per_year].take(group)
            else:
                pd_12m += weight * lifetime
        sums.pd_12m[loans] = pd_12m
        sums.pd_lifetime[loans] = pd_lifetime
        sums.ecl[loans] = ecl


def _blocks_of_one_length(n_periods: IntArray) -> Iterator[tuple[int, slice]]:
    """Runs of loans with equally many periods, in blocks that stay in the processor's cache."""
    for length, first, size in zip(
        *np.unique(n_periods, return_index=True, return_counts=True), strict=True
    ):
        for block in blocks(size, _BLOCK // length):
            yield length, slice(first + block.start, first + block.stop)
