"""The search for a risk-neutral fit, in which the penalty may not overrule the quotes."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from skctm._fitting import Optimum, maximise
from skctm._utils import FloatArray, warn
from skctm.exceptions import ModelWarning
from skctm.market._calibration import Calibration

# The objective is half the log of the mean loss, so this is a negligible share of that loss.
_TOLERANCE = 1e-6
# For each unit of its weight, the penalty may raise the quotes' chi-squared by this.
_ALLOWANCE = 0.5
_HALVINGS = 6


def search(problem: Calibration, offsets: FloatArray, fit_x0: bool, max_iter: int) -> list[Optimum]:
    """Where each start ends, best first."""
    centre, bounds = problem.historical_start(), problem.bounds(fit_x0)

    def climb(weight: float, start: FloatArray) -> Optimum:
        objective = replace(problem, volatility_weight=weight).evaluate
        return maximise(objective, start, bounds, max_iter=max_iter, tol=_TOLERANCE, max_step=1.0)

    weight, warm = problem.volatility_weight, []
    if weight:
        free = climb(0.0, centre).parameters
        least, allowed = problem.misfit(free), _ALLOWANCE * weight
        warm = [climb(weight, free)]
        if problem.misfit(warm[0].parameters) - least > allowed:
            low, high = np.log(weight * 1e-4), np.log(weight)
            weight, warm = float(np.exp(low)), [climb(float(np.exp(low)), free)]
            for _ in range(_HALVINGS):
                found = climb(middle := float(np.exp((low + high) / 2)), warm[0].parameters)
                if problem.misfit(found.parameters) - least > allowed:
                    high = np.log(middle)
                else:
                    low, weight, warm = np.log(middle), middle, [found]
    ends = [climb(weight, start) for start in centre + offsets]
    # Very exact quotes have a narrow peak of their own, from which the penalty steers away.
    ends[0] = max([ends[0], *warm], key=lambda optimum: optimum.value)
    ends.sort(key=lambda optimum: -optimum.value)
    if weight and (cost := problem.misfit(ends[0].parameters) - least) > chdtri(len(centre), 0.05):
        warn(
            f"The volatility penalty makes the errors {np.expm1(cost / problem.n_quotes / 2):.0%} "
            "larger, which the quotes can tell from their best fit. Lower volatility_weight, or "
            "set target_volatility nearer the market's.",
            ModelWarning,
        )
    return ends
