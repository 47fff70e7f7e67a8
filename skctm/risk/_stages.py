"""IFRS 9 stages, from how far each loan's risk has risen since origination."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, check_number, listing
from skctm.base import declared, rating_column, through_the_cycle, unwrap
from skctm.preprocessing import cite_rows
from skctm.risk._curves import default_and_survival
from skctm.risk._portfolio import Portfolio, checked_numbers, weighted_scenarios

_THEN = "origination_"


def assign_stages(
    model: Any,
    portfolio: Any,
    *,
    relative: float = 2.0,
    absolute: float = 0.0,
    low_risk: Any = None,
    days_past_due: float = 30,
    default_days: float = 90,
    scenarios: Any = None,
    weights: Any = None,
    origination_model: Any = None,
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
        window; or `origination_rating`, `age` in years, and ``origination_<name>`` for each
        covariate that fades. It may have `days_past_due`.
    relative : float, default=2.0
        The multiple of the probability at origination that is a significant rise.
    absolute : float, default=0.0
        The least rise that counts, as a fraction.
    low_risk : rating, optional
        This rating and better ones are exempt.
    days_past_due, default_days : float, default=30 and 90
        More days than these give stage 2 and stage 3.
    scenarios, weights
        As in `expected_credit_loss`. Today's probabilities are weighted.
    origination_model : fitted model, optional
        What was expected at origination. By default `model` or, if it has a cycle, its base.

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
    if (
        check_number("relative", relative) < 1
        or check_number("absolute", absolute, positive=False) >= 1
    ):
        raise ValueError("relative is a multiple of 1 or more, and absolute a fraction below 1.")
    loans = Portfolio.of(model, portfolio, ["maturity"])
    paths, shares = weighted_scenarios(loans.model, scenarios, weights)
    states, days = loans.states, loans.numbers("days_past_due", 0.0)
    defaulted = states.is_default(loans.codes)
    overdue = days > check_number("default_days", default_days, positive=False)
    running = states.is_rating(loans.codes) & ~overdue
    maturity = loans.years_left(running)
    now = 1.0 * (defaulted | overdue)
    by_scenario = default_and_survival(loans, np.flatnonzero(running), maturity, paths)
    for (lifetime_pd, _), share in zip(by_scenario, shares, strict=True):
        now += share * lifetime_pd
    then = loans.numbers("origination_pd", needed=False) + 0.0
    if (unknown := running & np.isnan(then)).any():
        then[unknown] = _at_origination(
            origination_model or model, loans.table[unknown], maturity[unknown]
        )
    exempt = -1 if low_risk is None else states.positions([low_risk], "low_risk")[0]
    late = days > check_number("days_past_due", days_past_due, positive=False)
    rules: list[tuple[BoolArray, int, str]] = [
        (defaulted, 3, "in default"),
        (states.is_exit(loans.codes), 1, "exited"),
        (overdue, 3, f"over {default_days:g} days past due"),
        (late, 2, f"over {days_past_due:g} days past due"),
        (loans.codes <= exempt, 1, "low risk"),
        ((now >= relative * then) & (now - then >= max(absolute, 1e-12)), 2, "significant rise"),
        (np.ones(len(now), dtype=bool), 1, "no significant rise"),
    ]
    holds, stages, reasons = zip(*rules, strict=True)
    rule = np.argmax(holds, axis=0)
    columns = {"stage": np.array(stages)[rule], "reason": np.array(reasons, dtype=object)[rule]}
    return pd.DataFrame(columns | {"pd_lifetime": now, "pd_origination": then}, loans.table.index)


def _at_origination(model: Any, table: pd.DataFrame, maturity: FloatArray) -> FloatArray:
    """The probability of default between today and maturity, as it was seen at origination."""
    rating = rating_column(model)
    earlier = {
        name.removeprefix(_THEN): table[name] for name in table if str(name).startswith(_THEN)
    }
    if "rating" in earlier and rating not in earlier:
        earlier[rating] = earlier.pop("rating")
    found = {f"{_THEN}rating": rating in earlier, "age": "age" in table.columns}
    if missing := [name for name, is_there in found.items() if not is_there]:
        raise ValueError(
            f"{cite_rows(table, np.ones(len(table), dtype=bool))}: nothing says what was expected at "
            f"origination. Add {listing(map(repr, missing))}, or 'origination_pd'."
        )
    age = checked_numbers(table["age"], "age")
    inner, seen = unwrap(model, table.assign(**earlier), quotes=True)
    inner = through_the_cycle(inner)  # today's place in the cycle was not known then
    if lacking := [
        name for name in declared(inner).fading if name in table and name not in earlier
    ]:
        raise ValueError(
            f"{lacking[0]!r} changes over time, so today's value does not say what was expected. "
            f"Add the column '{_THEN}{lacking[0]}', or pass an origination_model without it."
        )
    seen = seen.set_axis(table.index).drop(columns="date", errors="ignore")
    try:
        loans = Portfolio.of(inner, seen, [])
    except ValueError as error:
        raise ValueError(f"At origination, {error}") from None
    if (gone := ~loans.states.is_rating(loans.codes)).any():
        raise ValueError(
            f"{cite_rows(table, gone)}: origination_rating is no rating. A loan that was bought in "
            "default needs its own treatment; take it out."
        )
    every = np.arange(len(table))
    before, running = next(default_and_survival(loans, every, age))
    after, _ = next(default_and_survival(loans, every, age + maturity))
    return np.asarray(((after - before) / running.clip(1e-300)).clip(0.0, 1.0))
