"""Expected credit loss, by loan, scenario and period.

A loan is *running* if it holds a rating and is not in stage 3. The *edges* are the times in years
that bound the periods: edge 0 is today, and edge k is the end of period k.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    ByLabel,
    FloatArray,
    IntArray,
    Model,
    Numbers,
    TableLike,
    as_html,
    blocks,
    counted,
    warn,
)
from skctm.base import Curves, Reversion
from skctm.preprocessing import cite_rows
from skctm.risk._curves import LoanGroups
from skctm.risk._portfolio import IMPAIRED_STAGE, LIFETIME_STAGE, Portfolio
from skctm.risk._run import Run, frozen
from skctm.risk._scenarios import Scenarios, scenario_lgds, weighted_scenarios
from skctm.risk._terms import Terms, periods_per_year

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
        Period × scenario: each scenario's loss, before its weight.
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
    _run: Run | None = None

    def _title(self) -> str:
        return f"Expected credit loss {self.total:,.2f} on {counted(len(self.loans), 'loan')}"

    def _tables(self) -> dict[str, pd.DataFrame]:
        by_stage = self.loans.groupby("stage")["ecl"].agg(loans="size", ecl="sum")
        by_scenario = pd.concat([self.weights, self.by_scenario], axis=1)
        return {"By stage": by_stage, "By scenario": by_scenario}

    def _repr_html_(self) -> str:
        return as_html(self._title(), {}, self._tables())

    def __repr__(self) -> str:
        formatters = {"ecl": "{:,.2f}".format}
        texts = [table.to_string(formatters=formatters) for table in self._tables().values()]
        return "\n\n".join([self._title(), *texts])


def expected_credit_loss(
    model: Model,
    portfolio: TableLike,
    *,
    scenarios: Scenarios | None = None,
    weights: ByLabel | None = None,
    freq: str = "YE",
    exposure_schedule: pd.DataFrame | None = None,
    lgd_schedule: pd.DataFrame | None = None,
    reversion: Numbers | None = None,
    lgd: Mapping[Any, object] | None = None,
) -> ExpectedLoss:
    r"""Give each loan's expected loss, weighted over scenarios.

    A period's loss is its marginal default probability times `lgd` times the exposure at its start,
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
        The length of a period. It also sets how often instalments fall, since a default in a
        period loses what was owed at the period's start. So yearly periods can about double the
        loss of a short amortising loan beside monthly ones.
    exposure_schedule, lgd_schedule : DataFrame, optional
        Values that replace the exposure or `lgd` of some loans, period by period. The rows carry
        labels from the portfolio's index, and there is a column for each period, in order.
    reversion : (float, float), optional
        The years on each scenario, and the years of straight-line return to the long run after
        them, as CECL asks. The long run is the model without its cycle.
    lgd : dict, optional
        From a scenario's name to its losses given default: the name of a column, a value for each
        loan, or one for all. The other scenarios take the column `lgd`.

    Returns
    -------
    ExpectedLoss

    See Also
    --------
    assign_stages : Each loan's stage.
    explain_change : Why the loss differs between two results.
    project : The book and its provision at future dates.
    loss_distribution : The loss's quantiles.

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
    loans = Portfolio.of(model, portfolio, ["exposure", "maturity"] + ([] if lgd else ["lgd"]))
    weighted = weighted_scenarios(loans.model, scenarios, weights)
    run = Run(
        model=frozen(model),
        book=loans.given.copy(),
        scenarios=weighted.copy(),
        lgds=scenario_lgds(loans, lgd, weighted.weights.index, lgd_schedule),
        freq=freq,
        exposure_schedule=copy(exposure_schedule),
        lgd_schedule=copy(lgd_schedule),
        reversion=Reversion.of(reversion),
    )
    return loss_of(run, loans)


def loss_of(run: Run, loans: Portfolio) -> ExpectedLoss:
    """Work out the loss of a run, whose book has been read as `loans`."""
    weights = run.scenarios.weights
    stage = checked_stages(loans)
    impaired = stage == IMPAIRED_STAGE
    running = loans.states.is_rating(loans.codes) & ~impaired
    lost_now = impaired & ~loans.states.is_exit(loans.codes)
    terms = Terms.of(
        loans,
        stage,
        running,
        per_year=periods_per_year(run.freq),
        lgd=run.lgds[0],
        exposure_schedule=run.exposure_schedule,
        lgd_schedule=run.lgd_schedule,
    )

    sums = _impaired_losses(terms, lost_now, run)
    _add_running_losses(sums, loans, running, terms, run)

    years = pd.Index(terms.period_edges, name="years")
    by_period = pd.DataFrame(sums.by_period, years, weights.index)
    if not lost_now.any():
        by_period = by_period.iloc[1:]  # year 0 holds only stage 3
    by_loan = {
        "pd_12m": sums.pd_12m,
        "pd_lifetime": sums.pd_lifetime,
        "stage": stage,
        "ecl": sums.ecl,
    }
    return ExpectedLoss(
        total=float(sums.ecl.sum()),
        loans=pd.DataFrame(by_loan, loans.table.index),
        by_scenario=by_period.sum().rename("ecl"),
        by_period=(by_period @ weights).rename("ecl"),
        by_period_and_scenario=by_period,
        weights=weights.copy(),
        _run=run,
    )


def run_of(result: object, name: str) -> Run:
    """Return the inputs behind a result. `name` is the argument's, for the message."""
    if not isinstance(result, ExpectedLoss) or result._run is None:
        raise ValueError(f"{name} must be what expected_credit_loss returned. Run that again.")
    return result._run


def checked_stages(loans: Portfolio) -> IntArray:
    """Each loan's stage: as given, 2 if there is no such column, and always 3 in default."""
    stage = loans.numbers("stage", default=float(LIFETIME_STAGE))
    fractional = stage % 1 != 0
    if fractional.any():
        raise ValueError(
            f"{cite_rows(loans.table, fractional)}: stage is {stage[fractional][0]:g}. "
            "Give 1, 2 or 3."
        )
    defaulted = loans.states.is_default(loans.codes)
    if "stage" in loans.table.columns:
        overruled = defaulted & (stage < IMPAIRED_STAGE)
        if overruled.any():
            warn(
                f"{cite_rows(loans.table, overruled)}: the loan is in default, so it is taken as "
                "stage 3."
            )
    return np.where(defaulted, IMPAIRED_STAGE, stage).astype(np.int64)


class _Sums(NamedTuple):
    """The totals being built: three results for each loan, and the losses by period.

    The loans' results are weighted over the scenarios. `by_period` is edge × scenario, and is not
    weighted.
    """

    pd_12m: FloatArray
    pd_lifetime: FloatArray
    ecl: FloatArray
    by_period: FloatArray
    """Row 0 is today, and row k the period that ends at edge k."""


def _impaired_losses(terms: Terms, lost_now: BoolArray, run: Run) -> _Sums:
    """Start the totals with the stage 3 loans that the mask `lost_now` marks.

    Their default is certain and their loss is not discounted. All other loans start at 0.
    """
    ecl = np.zeros(len(lost_now))
    by_period = np.zeros((len(terms.period_edges), len(run.lgds)))
    for number, (lgd, weight) in enumerate(zip(run.lgds, run.scenarios.weights, strict=True)):
        lost = terms.exposure[lost_now] * lgd[lost_now]
        ecl[lost_now] += weight * lost
        by_period[0, number] = lost.sum()
    return _Sums(
        pd_12m=lost_now.astype(float),
        pd_lifetime=lost_now.astype(float),
        ecl=ecl,
        by_period=by_period,
    )


def _add_running_losses(
    sums: _Sums, loans: Portfolio, running: BoolArray, terms: Terms, run: Run
) -> None:
    """Add the results of stages 1 and 2 to `sums` in place, a batch of loans at a time."""
    if not running.any():
        return
    by_maturity = np.flatnonzero(running)[np.argsort(terms.maturity[running])]
    groups = LoanGroups.of(loans, by_maturity, run.reversion)
    n_edges = len(terms.period_edges)
    for batch, by_scenario in groups.batches(terms.maturity, run.scenarios.scenarios, n_edges):
        # Stop the last edge at the longest maturity, so that no scenario is read beyond it.
        longest = batch.loans[-1]
        edges = terms.period_edges[: terms.n_periods[longest] + 1]
        edges = edges.clip(max=terms.maturity[longest])
        defaults = [_Defaults.of(batch, edges, terms.maturity, curves) for curves in by_scenario]
        _add_batch(sums, batch, defaults, run, terms)


class _Defaults(NamedTuple):
    """One scenario's cumulative default probabilities."""

    at_edges: FloatArray
    """Edge × group: the probability of default by each edge."""
    in_periods: FloatArray
    """Period × group: the probability of default within each period."""
    at_maturity: FloatArray
    """Each loan's probability of default by its maturity, in the order of `LoanGroups.loans`."""

    @classmethod
    def of(
        cls,
        groups: LoanGroups,
        edges: FloatArray,
        maturity: FloatArray,
        curves: Curves,
    ) -> "_Defaults":
        """Compute the probabilities of a batch. `maturity` covers the whole portfolio."""
        # Ask for every group at every period's end, and then for every loan at its maturity. One
        # call serves both, so that the model steps through time only once.
        n_groups = len(groups.rows)
        period_ends = edges[1:]
        rows = np.append(np.tile(np.arange(n_groups), len(period_ends)), groups.group)
        times = np.append(period_ends.repeat(n_groups), maturity[groups.loans])

        default_readout = np.eye(curves.states.n)[:, -1:]  # default is the last state
        probabilities = curves.at(rows, times, default_readout)[:, 0]

        at_period_ends, at_maturity = np.split(probabilities, [-len(groups.loans)])
        today = np.zeros(n_groups)
        at_edges = np.append(today, at_period_ends).reshape(-1, n_groups)
        return cls(at_edges, np.diff(at_edges, axis=0), at_maturity)

    def marginal(self, group: IntArray, lifetime_pd: FloatArray, n_periods: int) -> FloatArray:
        """Return the probability of default within each period, as period × loan.

        `group` and `lifetime_pd` have a value for each loan. Every loan has `n_periods` periods, of
        which the last ends at its maturity.
        """
        marginal = self.in_periods[:n_periods].take(group, axis=1)
        before_last_period = self.at_edges[n_periods - 1].take(group)
        marginal[-1] = lifetime_pd - before_last_period
        return marginal


def _add_batch(
    sums: _Sums, groups: LoanGroups, defaults: list[_Defaults], run: Run, terms: Terms
) -> None:
    """Add to `sums`, in place, the results of a batch whose loans are in order of maturity.

    A loan's loss is Σ marginal default probability × discounted loss at default, over its periods.
    """
    weights = run.scenarios.weights.to_numpy()
    for n_periods, block in _blocks_of_one_length(terms.n_periods[groups.loans]):
        loans = groups.loans[block]
        group = groups.group[block]
        lgd = None
        pd_12m = np.zeros(len(loans))
        pd_lifetime = np.zeros(len(loans))
        ecl = np.zeros(len(loans))
        for number, (scenario, weight) in enumerate(zip(defaults, weights, strict=True)):
            if run.lgds[number] is not lgd:  # most scenarios share theirs
                lgd = run.lgds[number]
                at_stake = terms._replace(lgd=lgd).at_stake(loans, n_periods)
            at_maturity = scenario.at_maturity[block]
            if n_periods > terms.per_year:
                within_a_year = scenario.at_edges[terms.per_year].take(group)
            else:
                within_a_year = at_maturity
            marginal = scenario.marginal(group, at_maturity, n_periods)
            loss_by_period = np.einsum("pl,pl->p", marginal, at_stake)
            loss_by_loan = np.einsum("pl,pl->l", marginal, at_stake)

            sums.by_period[1 : n_periods + 1, number] += loss_by_period
            pd_12m += weight * within_a_year
            pd_lifetime += weight * at_maturity
            ecl += weight * loss_by_loan
        sums.pd_12m[loans] = pd_12m
        sums.pd_lifetime[loans] = pd_lifetime
        sums.ecl[loans] = ecl


def _blocks_of_one_length(n_periods: IntArray) -> Iterator[tuple[int, slice]]:
    """Yield (number of periods, slice of loans) for blocks of loans with equally many periods.

    `n_periods` must be sorted. The blocks are small enough to stay in the processor's cache.
    """
    lengths, firsts, sizes = np.unique(n_periods, return_index=True, return_counts=True)
    for length, first, size in zip(lengths, firsts, sizes, strict=True):
        for block in blocks(size, _BLOCK // length):
            yield length, slice(first + block.start, first + block.stop)
