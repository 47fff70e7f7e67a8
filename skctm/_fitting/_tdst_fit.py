"""A fitted member of a TDST family, as models hold and save it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._fitting._tdst import TDSTFamily, shared_family
from skctm._fitting._tdst_generators import RATE_KINDS
from skctm._utils import FloatArray, NotApplicableError
from skctm.scale import RatingScale


class TDSTFit(NamedTuple):
    """A TDST family, and the vector of log parameters that picks one generator from it."""

    family: TDSTFamily
    parameters: FloatArray

    def to_state(self) -> dict[str, Any]:
        """Return the family's shape and the parameters as a dict, for a saved model."""
        knots = dict(zip(RATE_KINDS, self.family.knots, strict=True))
        return {
            "time_change": self.family.time_change,
            "knots": knots,
            "rows_with_exits_or_cures": list(self.family.sideways.rows),
            "log_parameters": self.parameters,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], scale: RatingScale) -> "TDSTFit":
        """The inverse of `to_state`."""
        knots = [tuple(state["knots"][kind]) for kind in RATE_KINDS]
        sideways_rows = tuple(state["rows_with_exits_or_cures"])
        family = shared_family(scale, state["time_change"], sideways_rows, *knots)
        return cls(family, state["log_parameters"])


class HasTDSTFit:
    """A model whose generator is a member of a TDST family."""

    generator_: pd.DataFrame
    _tdst: TDSTFit


def tdst_fit(model: HasTDSTFit) -> TDSTFit:
    """The family and parameters of a fitted model."""
    return model._tdst


def require_tdst_generator(model: HasTDSTFit, use: str) -> None:
    """Raise if a subclass has changed `generator_` from the one that TDST's parameters give.

    `use` names, for the message, the calculation that would use the parameters directly.
    """
    family, parameters = tdst_fit(model)
    fitted_generator = family.generator(family.unpack(parameters))
    if not np.allclose(model.generator_, fitted_generator):
        raise NotApplicableError(
            f"{type(model).__name__} changes generator_ after TDST's fit, and {use} would pass "
            "that by. Use bootstrap() for intervals, and a FrozenEstimator as a base."
        )
