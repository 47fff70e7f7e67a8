"""The scenarios that losses are weighted over, and their weights."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from skctm._utils import (
    ByLabel,
    Label,
    Model,
    ScenarioLike,
    check_amounts,
    listing,
)
from skctm.base import MODELS_WITH_SCENARIOS

# By name or in order. None is the model's own forecast.
Scenarios: TypeAlias = Mapping[Any, ScenarioLike | None] | Sequence[ScenarioLike | None]

_WEIGHT_ROUNDING = 1e-9  # how far the scenarios' weights may sum from 1


class WeightedScenarios(NamedTuple):
    """The scenarios in order, and their weights by name."""

    scenarios: list[ScenarioLike | None]
    weights: pd.Series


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
