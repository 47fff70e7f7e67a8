"""IFRS 9 stages, from how far each loan's risk has risen since origination."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    ByLabel,
    FloatArray,
    IntArray,
    Label,
    Model,
    Numbers,
    TableLike,
    check_number,
)
from skctm.base import Reversion
from skctm.risk._curves import default_and_survival
from skctm.risk._origination import origination_pd
from skctm.risk._portfolio import (
    IMPAIRED_STAGE,
    LIFETIME_STAGE,
    TWELVE_MONTH_STAGE,
    Portfolio,
)
from skctm.risk._scenarios import Scenarios, weighted_scenarios
from skctm.scale import States

_LEAST_RISE = 1e-12  # a smaller rise in PD is rounding; this also keeps 0 against 0 from counting


class _Rule(NamedTuple):
    """The loans for which a rule `holds`, and the stage that it gives them."""

    holds: BoolArray
    stage: int
    reason: str


class Policy(NamedTuple):
    """What counts as a significant rise in risk. `assign_stages` describes the thresholds."""

    relative: float
    absolute: float
    worst_exempt: int
    """The code of the worst rating that is of low risk, or -1 if none is."""

    @classmethod
    def of(
        cls, states: States, relative: float, absolute: float, low_risk: Label | None
    ) -> "Policy":
        """Check the thresholds."""
        message = "relative is a multiple of 1 or more, and absolute a fraction below 1."
        if check_number("relative", relative) < 1:
            raise ValueError(message)
        if check_number("absolute", absolute, positive=False) >= 1:
            raise ValueError(message)
        (worst_exempt,) = [-1] if low_risk is None else states.positions([low_risk], "low_risk")
        return cls(relative, absolute, int(worst_exempt))

    def is_exempt(self, codes: IntArray) -> BoolArray:
        """Mark the states of low risk."""
        return np.asarray(codes <= self.worst_exempt)

    def has_risen(self, pd_lifetime: FloatArray, pd_origination: FloatArray) -> BoolArray:
        """Mark the default probabilities that have risen past both thresholds."""
        rose_relatively = pd_lifetime >= self.relative * pd_origination
        rose_absolutely = pd_lifetime - pd_origination >= max(self.absolute, _LEAST_RISE)
        return np.asarray(rose_relatively & rose_absolutely)


def assign_stages(
    model: Model,
    portfolio: TableLike,
    *,
    relative: float = 2.0,
    absolute: float = 0.0,
    low_risk: Label | None = None,
    days_past_due: float = 30,
    default_days: float = 90,
    scenarios: Scenarios | None = None,
    weights: ByLabel | None = None,
    origination_model: Model | None = None,
    reversion: Numbers | None = None,
) -> pd.DataFrame:
    """Give each loan's stage, and the reason for it. The thresholds are your policy.

    Today's lifetime default probability is set beside that expected at origination for the same
    window, given that the loan would still be running today. The first rule that holds decides:
    default, days past due, the low-risk exemption, and then a rise past both thresholds.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It gives today's probabilities.
    portfolio : DataFrame
        `rating`, `maturity` and the model's covariates. Then either `origination_pd`, for the same
        window; or `origination_rating`, `age`, and ``origination_<name>`` for each covariate that
        fades or changes. `age` is in years, unless it is one of the model's clocks. Those are
        turned back to origination. It may have `days_past_due`.
    relative : float, default=2.0
        The multiple of the probability at origination that is a significant rise.
    absolute : float, default=0.0
        The least rise that counts, as a fraction.
    low_risk : rating, optional
        This rating and better ones are exempt.
    days_past_due : float, default=30
        More days than these give stage 2.
    default_days : float, default=90
        A loan is in default, and so in stage 3, when it is *more* than this many days past due.
        IFRS 9's presumption of default at 90 days therefore needs ``default_days=89``.
    scenarios, weights
        As in `expected_credit_loss`. Today's probabilities are weighted.
    origination_model : fitted model, optional
        What was expected at origination. By default `model` or, if it has a cycle, its base.
    reversion : (float, float), optional
        As in `expected_credit_loss`.

    Returns
    -------
    DataFrame
        On the portfolio's index: `stage`, `reason`, `pd_lifetime` and `pd_origination`.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["BBB", "B"], "origination_rating": "BBB"})
    >>> assign_stages(model, loans.assign(age=2, maturity=3))[["stage", "reason"]]
       stage               reason
    0      1  no significant rise
    1      2     significant rise
    """
    loans = Portfolio.of(model, portfolio, ["maturity"])
    policy = Policy.of(loans.states, relative, absolute, low_risk)
    weighted = weighted_scenarios(loans.model, scenarios, weights)

    days_late = loans.numbers("days_past_due", default=0.0)
    defaulted = loans.states.is_default(loans.codes)
    exited = loans.states.is_exit(loans.codes)
    defaulted_by_days = days_late > check_number("default_days", default_days, positive=False)
    running = loans.states.is_rating(loans.codes) & ~defaulted_by_days
    maturity = loans.years_left(running)

    pd_lifetime = np.where(defaulted | defaulted_by_days, 1.0, 0.0)
    by_scenario = default_and_survival(
        loans, np.flatnonzero(running), maturity, weighted.scenarios, Reversion.of(reversion)
    )
    for probabilities, weight in zip(by_scenario, weighted.weights, strict=True):
        pd_lifetime += weight * probabilities.default
    pd_origination = origination_pd(origination_model or model, loans, running, maturity)

    late = days_late > check_number("days_past_due", days_past_due, positive=False)
    every_loan = np.ones(len(loans.table), dtype=bool)
    rules = [
        _Rule(defaulted, IMPAIRED_STAGE, "in default"),
        _Rule(exited, TWELVE_MONTH_STAGE, "exited"),
        _Rule(defaulted_by_days, IMPAIRED_STAGE, f"over {default_days:g} days past due"),
        _Rule(late, LIFETIME_STAGE, f"over {days_past_due:g} days past due"),
        _Rule(policy.is_exempt(loans.codes), TWELVE_MONTH_STAGE, "low risk"),
        _Rule(policy.has_risen(pd_lifetime, pd_origination), LIFETIME_STAGE, "significant rise"),
        _Rule(every_loan, TWELVE_MONTH_STAGE, "no significant rise"),
    ]

    first_that_holds = np.argmax([rule.holds for rule in rules], axis=0)
    stages = np.array([rule.stage for rule in rules])
    reasons = np.array([rule.reason for rule in rules], dtype=object)
    columns = {
        "stage": stages[first_that_holds],
        "reason": reasons[first_that_holds],
        "pd_lifetime": pd_lifetime,
        "pd_origination": pd_origination,
    }
    return pd.DataFrame(columns, loans.table.index)
