"""The return to the long run after a forecast ends, which CECL asks for."""

from typing import NamedTuple

from skctm._utils import Model, Numbers, check_amounts, warn
from skctm.base._chain import Curves, reverting
from skctm.base._declaration import Question, declared
from skctm.base._released import by_default_curve, whole_paths
from skctm.exceptions import ModelWarning

_MOST_GAP = 1.25  # a history's default rates may be so many times its base's, or that part of them


class Reversion(NamedTuple):
    """The years on the scenario, and then the years of straight-line return to the long run."""

    on_scenario: float
    returning: float

    @classmethod
    def of(cls, years: Numbers | None) -> "Reversion | None":
        """Check the argument `reversion`."""
        if years is None:
            return None
        numbers = check_amounts("reversion", years)
        if numbers.shape != (2,):
            raise ValueError(
                "reversion must be (years on the scenario, years of return to the long run), such "
                f"as (2, 1), not {years!r}."
            )
        return cls(*numbers.tolist())

    def curves(self, model: Model, question: Question, *, first_defaults: bool) -> Curves:
        """Return a question's curves, which revert to those of the model without its cycle."""
        declaration = declared(model)
        if not (declaration.follows_cycle or model.scenario_names()):  # it is at its long run
            return (by_default_curve if first_defaults else whole_paths)(model, question)
        if declaration.base is None:
            raise ValueError(
                f"{type(model).__name__} does not say what its long run is, so it takes no "
                "reversion. Give its declaration() a base: the fitted model without the cycle."
            )
        if not 1 / _MOST_GAP <= declaration.mean_stress <= _MOST_GAP:
            warn(
                "The reversion is to the model's base, and in the fitted periods default rates "
                f"were about {declaration.mean_stress:.2g} times the base's. For a return to your "
                "own history, let the base be fitted on it, or calibrate the base to it.",
                ModelWarning,
            )
        chain = whole_paths(model, question)
        long_run = whole_paths(declaration.base, question.from_today()._replace(scenario=None))
        chain = reverting(chain, long_run, self.on_scenario, self.on_scenario + self.returning)
        return chain.first_defaults() if first_defaults else chain
