"""What each position may lose by the horizon, in the form that the simulation draws from.

A *step* is the further loss from ending one state later in the order of states; see `Outcomes`. An
*exit* is a state other than default in which a loan ends.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import (
    TINY,
    BoolArray,
    FloatArray,
    Numbers,
    ScenarioLike,
    listing,
)
from skctm.base import Question, by_rows
from skctm.matrix import tail_sums
from skctm.preprocessing import as_ratings, cite_rows
from skctm.risk._curves import default_and_survival
from skctm.risk._portfolio import Portfolio

# By state, or as loan × state.
StateValues: TypeAlias = Mapping[Any, Numbers] | pd.Series | pd.DataFrame

_LARGEST_UNIT_VALUE = 10  # separates values per unit of exposure, near 1, from prices, near 100


class Outcomes(NamedTuple):
    """The losses that each position may have, and their probabilities.

    A position loses `least`, plus each of the `steps` that it takes. It takes them in order, so
    their probabilities never rise. The last step is to default. A step's probability is

    scale · chance + extra.

    The factors act on the `chances`. `scale` is the probability of no exit, and `extra` the part
    that the factors leave alone; without exits they are 1 and 0. A step may be negative, so `least`
    need not be the smallest loss. `least` and `lgd` have a value for each position, and the others
    are position × step.
    """

    least: FloatArray
    steps: FloatArray
    chances: FloatArray
    scale: FloatArray
    extra: FloatArray
    lgd: FloatArray
    """The share of the exposure that is gone in default."""

    @property
    def means(self) -> FloatArray:
        """Each position's expected loss."""
        probabilities = self.scale * self.chances + self.extra
        return np.asarray(self.least + (probabilities * self.steps).sum(axis=1))


def default_outcomes(loans: Portfolio, scenario: ScenarioLike | None, horizon: float) -> Outcomes:
    """Build the outcomes when only defaults count: each has one step, of exposure × lgd."""
    states = loans.states
    lgd = loans.numbers("lgd")
    at_stake = loans.numbers("exposure", signed=True) * lgd
    lost_now = states.is_default(loans.codes)
    running = states.is_rating(loans.codes)
    if "maturity" in loans.table.columns:
        years = loans.years_left(running).clip(max=horizon)
    else:
        years = np.where(running, horizon, 0.0)

    probabilities = next(default_and_survival(loans, np.flatnonzero(running), years, [scenario]))
    chances = probabilities.default[:, None]
    return Outcomes(
        least=np.where(lost_now, at_stake, 0.0),
        steps=at_stake[:, None] * running[:, None],
        chances=chances,
        scale=np.ones(chances.shape),
        extra=np.zeros(chances.shape),
        lgd=lgd,
    )


def migration_outcomes(
    loans: Portfolio, values: StateValues, scenario: ScenarioLike | None, horizon: float
) -> Outcomes:
    """Build the outcomes when every move counts, with a step from each state to the next.

    The states are in this order: exits, which the factors leave alone, then ratings, then default.
    A position takes the step to a state if it ends there or in a later one.
    """
    states = loans.states
    probabilities = _end_states(loans, scenario, horizon)
    is_exit: BoolArray = states.is_exit(np.arange(states.n))
    n_exits = is_exit.sum()

    losses, worth_in_default = _losses_by_state(loans, values)
    losses = np.hstack([losses[:, is_exit], losses[:, ~is_exit]])

    # Whoever does not exit takes all the exits' steps, whatever the factors.
    this_or_worse = tail_sums(probabilities[:, ~is_exit])
    no_exit = this_or_worse[:, :1]
    chances = np.pad(this_or_worse / no_exit.clip(TINY), [(0, 0), (n_exits, 0)], constant_values=1)
    scale = np.tile(no_exit, states.n) if n_exits else np.ones(chances.shape)

    # Whoever exits takes the steps as far as that exit, and none of the ratings'.
    extra = np.pad(tail_sums(probabilities[:, is_exit]), [(0, 0), (0, states.n - n_exits)])

    # Every position reaches the first state, so that needs no step.
    return Outcomes(
        least=losses[:, 0],
        steps=np.diff(losses),
        chances=chances[:, 1:],
        scale=scale[:, 1:],
        extra=extra[:, 1:],
        lgd=1 - worth_in_default,
    )


def _end_states(loans: Portfolio, scenario: ScenarioLike | None, horizon: float) -> FloatArray:
    """Return position × state: the probabilities at the horizon.

    A loan's first default counts even if it cures, since the value in default allows for cures.
    Only one that is in default today can end in a rating by a cure.
    """
    table = loans.model_input.assign(rating=as_ratings(loans.codes, loans.model.scale_))
    curves = by_rows(loans.model, Question(loans.codes, horizon, table, scenario))
    (probabilities,) = curves.first_defaults().on_grid(np.array([horizon]))
    in_default = np.flatnonzero(loans.states.is_default(loans.codes))
    if loans.states.cures and len(in_default):
        probabilities[in_default] = curves.at(in_default, np.full(len(in_default), horizon))
    return np.asarray(probabilities)


def _losses_by_state(loans: Portfolio, values: StateValues) -> tuple[FloatArray, FloatArray]:
    """Return the loss on ending in each state, as position × state, and the value in default.

    A loss is the fall from the value in today's state, times the exposure. A gain is negative.
    """
    states = loans.states
    worth = _given_values(loans, values)
    exposure = loans.numbers("exposure", signed=True)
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
    return np.asarray((today - worth) * exposure[:, None]), worth[:, -1]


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
    if lacks_default or (abs(exposure) != 1).any():
        raise ValueError(
            "values are per unit of exposure, such as 1.02, and these are over 10. Divide prices "
            "by 100; or give whole amounts, default's too, with an exposure of 1."
        )
