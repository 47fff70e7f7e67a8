"""The scenarios that losses are weighted over, and their weights."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import (
    ByLabel,
    FloatArray,
    Label,
    Model,
    ScenarioLike,
    check_amounts,
    listing,
    warn,
)
from skctm.base import MODELS_WITH_SCENARIOS
from skctm.risk._portfolio import Portfolio, checked_numbers, require_columns

# By name or in order. None is the model's own forecast.
Scenarios: TypeAlias = Mapping[Any, ScenarioLike | None] | Sequence[ScenarioLike | None]

_WEIGHT_ROUNDING = 1e-9  # how far the scenarios' weights may sum from 1


class WeightedScenarios(NamedTuple):
    """The scenarios in order, and their weights by name."""

    scenarios: list[ScenarioLike | None]
    weights: pd.Series

    def copy(self) -> "WeightedScenarios":
        """Return a copy that no later change to the user's tables can reach."""
        return deepcopy(self)


def weighted_scenarios(
    model: Model, scenarios: Scenarios | None, weights: ByLabel | None
) -> WeightedScenarios:
    """Check the scenarios and their weights, and return them together.

    Without scenarios there is one, named "base", which is the model's own forecast.
    """
    if scenarios is None:
        if weights is not None:
            raise ValueError("weights are for scenarios, and there are none. Give both or neither.")
        scenarios = {"base": None}
    by_name = checked_scenarios(model, scenarios)
    return WeightedScenarios(list(by_name.values()), _checked_weights(weights, list(by_name)))


def checked_scenarios(model: Model, scenarios: Scenarios) -> Mapping[Label, ScenarioLike | None]:
    """Return the scenarios by name, numbering those of a list from 0.

    Raise if any is given to a model that takes no scenario.
    """
    if isinstance(scenarios, list | tuple):
        scenarios = dict(enumerate(scenarios))
    if not (isinstance(scenarios, Mapping) and scenarios and _are_scenarios(scenarios)):
        raise ValueError(
            'scenarios must be a dict of scenarios by name, such as {"base": None, "severe": '
            "table}."
        )
    any_given = any(scenario is not None for scenario in scenarios.values())
    if not model.scenario_names() and any_given:
        raise ValueError(f"{type(model).__name__} takes no scenario. {MODELS_WITH_SCENARIOS}")
    return scenarios


def _are_scenarios(by_name: Mapping[Label, object]) -> bool:
    """Whether each value is a scenario, and not a column of a single one."""
    kinds = Mapping | pd.DataFrame | pd.Series | None
    return all(isinstance(scenario, kinds) for scenario in by_name.values())


def _checked_weights(weights: ByLabel | None, names: list[Label]) -> pd.Series:
    """Return the weights by scenario name, checked to sum to 1. A lone scenario needs none."""
    if weights is None:
        if len(names) > 1:
            raise ValueError(f"Give weights for the scenarios {listing(names)}, which sum to 1.")
        weights = 1.0
    elif isinstance(weights, Mapping | pd.Series):
        if set(weights.keys()) != set(names):
            raise ValueError(f"weights must name {listing(names)}, not {listing(weights.keys())}.")
        weights = [weights[name] for name in names]

    shares = check_amounts("weights", weights)
    if len(shares) != len(names) or abs(shares.sum() - 1) > _WEIGHT_ROUNDING:
        given = listing(f"{share:g}" for share in shares)
        raise ValueError(
            f"weights must have a value for each of {listing(names)} and sum to 1, but "
            f"{given} sum to {shares.sum():.10g}."
        )
    return pd.Series(shares, pd.Index(names, name="scenario"), name="weight")


def scenario_lgds(
    loans: Portfolio,
    lgd: Mapping[Any, object] | None,
    names: pd.Index,
    schedule: pd.DataFrame | None,
) -> list[FloatArray]:
    """Return each scenario's losses given default. Those from the column `lgd` are one array."""
    lgd = {} if lgd is None else lgd
    if not isinstance(lgd, Mapping) or not set(lgd) <= set(names):
        raise ValueError(
            f"lgd must be a dict from some of the scenarios {listing(map(repr, names))} to a "
            'column of the portfolio, such as {"severe": "lgd_downturn"}.'
        )
    if lgd and schedule is not None:
        warn("The loans in lgd_schedule follow it in every scenario, whatever lgd= gives them.")
    own = {name: _lgd_of(loans, name, given) for name, given in lgd.items()}
    if len(own) == len(names):
        return [own[name] for name in names]
    require_columns(loans.table, ["lgd"])
    usual = loans.numbers("lgd").copy()
    return [own.get(name, usual) for name in names]


def _lgd_of(loans: Portfolio, scenario: Label, given: Any) -> FloatArray:
    """Read one scenario's losses given default: a column's name, or the values themselves."""
    index = loans.table.index
    try:
        if isinstance(given, str):
            column = loans.column(given)
        elif isinstance(given, pd.Series):
            column = given if given.index.equals(index) else given.reindex(index)
        else:
            column = pd.Series(given, index)
        return np.array(checked_numbers(column, "lgd"))
    except ValueError as error:
        raise ValueError(f"lgd for the scenario {scenario!r}: {error}") from None
