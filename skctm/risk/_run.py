"""The inputs of one run of the expected loss, kept so that a change in it can be explained."""

import pickle
from copy import copy
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from skctm._utils import FloatArray, Model
from skctm.base import Reversion
from skctm.risk._scenarios import WeightedScenarios


@dataclass(frozen=True, eq=False)
class Run:
    """The arguments of `expected_credit_loss`, as they were at the time."""

    model: Model
    book: pd.DataFrame
    scenarios: WeightedScenarios
    lgds: list[FloatArray]
    """For each scenario, each loan's loss given default."""
    freq: str
    exposure_schedule: pd.DataFrame | None
    lgd_schedule: pd.DataFrame | None
    reversion: Reversion | None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None if the model cannot be pickled, so that the result still can be."""
        try:
            pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(None), ()
        return Run, tuple(getattr(self, field.name) for field in fields(self))


def frozen(model: Model) -> Model:
    """Return a copy of a model that fitting the original again leaves alone.

    A fit replaces a model's attributes and never changes them, so they can be shared.
    """
    twin = copy(model)
    if isinstance(twin, Pipeline):
        twin.steps = [(name, frozen(step)) for name, step in twin.steps]
    return twin


def is_same_fit(first: Model, second: Model) -> bool:
    """Say whether two frozen models are copies of one fit."""
    if isinstance(first, Pipeline) and isinstance(second, Pipeline):
        pairs = zip(first.steps, second.steps, strict=False)
        return len(first) == len(second) and all(is_same_fit(a, b) for (_, a), (_, b) in pairs)
    ours = getattr(first, "__dict__", {})
    theirs = getattr(second, "__dict__", {})
    shares_all = all(theirs.get(name) is value for name, value in ours.items())
    return type(first) is type(second) and shares_all
