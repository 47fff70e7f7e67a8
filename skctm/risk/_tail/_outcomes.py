"""What each loan may lose within a year, in the form that the simulation draws from.

A *step* is the further loss from ending one state later in the order of states; see `Outcomes`. An
*exit* is a state other than default in which a loan ends.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import (
    FloatArray,
    Numbers,
    ScenarioLike,
    listing,
)
from skctm.base import Question, by_rows
from skctm.matrix import cuts_of
from skctm.preprocessing import cite_rows
from skctm.risk._curves import default_and_survival
from skctm.risk._portfolio import IMPAIRED_STAGE, Portfolio
from skctm.risk._tail._simulation import Outcomes

# By state, or as loan × state.
StateValues: TypeAlias = Mapping[Any, Numbers] | pd.Series | pd.DataFrame

_LARGEST_UNIT_VALUE = 10  # separates values per unit of exposure, near 1, from prices, near 100


def default_outcomes(
    loans: Portfolio, scenario: ScenarioLike | None, correlations: FloatArray
) -> Outcomes:
    """Build the outcomes when only defaults count: each loan has one step, of exposure × lgd."""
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
    """Build the outcomes when every move counts, with a step from each state to the next.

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
    """Return the loss on ending the year in each state, as loan × state.

    It is the fall from the value in today's state, times the exposure. A gain is negative.
    """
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
    """Return `values` as a loan × state array, with NaN where none is given."""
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
    """Raise if the values look like prices near 100, and not values per unit of exposure.

    Large values are accepted as whole amounts if every exposure is 1 and default has a value too.
    """
    if np.nanmax(worth, initial=0.0) <= _LARGEST_UNIT_VALUE:
        return
    lacks_default = np.isnan(worth[:, -1]).any()
    if lacks_default or (exposure != 1).any():
        raise ValueError(
            "values are per unit of exposure, such as 1.02, and these are over 10. Divide prices "
            "by 100; or give whole amounts, default's too, with an exposure of 1."
        )
