"""The search for a risk-neutral fit, in which the penalty may not overrule the quotes.

The penalty is the one that draws spread volatilities toward their target. Its weight is lowered if
it would worsen the fit to the quotes by too much.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from skctm._fitting import Optimum, maximise
from skctm._utils import FloatArray, warn
from skctm.exceptions import ModelWarning
from skctm.market._calibration import Calibration

# The objective holds half the log of the mean loss, so this is a negligible share of that loss.
_TOLERANCE = 1e-6
# For each unit of its weight, the penalty may raise the quotes' chi-squared by this.
_ALLOWANCE = 0.5
# A weight that raises it by more is lowered by bisection on the weight's logarithm, with this many
# halvings, to no less than this share of the full weight.
_HALVINGS = 6
_LEAST_WEIGHT_SHARE = 1e-4
_SIGNIFICANCE = 0.05  # a rise that is significant at this level brings a warning


@dataclass(frozen=True)
class _Climber:
    """Local searches on one problem, under any weight of the volatility penalty."""

    problem: Calibration
    bounds: tuple[FloatArray, FloatArray]
    max_iter: int

    def climb(self, weight: float, start: FloatArray) -> Optimum:
        objective = replace(self.problem, volatility_weight=weight).evaluate
        return maximise(
            objective, start, self.bounds, max_iter=self.max_iter, tol=_TOLERANCE, max_step=1.0
        )


def search(problem: Calibration, offsets: FloatArray, fit_x0: bool, max_iter: int) -> list[Optimum]:
    """Search from each start, and return the optima, best first.

    Each row of `offsets` is added to the historical fit to give a start. A warning says if the
    volatility penalty makes the fit to the quotes significantly worse.
    """
    centre = problem.historical_start()
    starts = centre + offsets
    climber = _Climber(problem, problem.bounds(fit_x0), max_iter)
    if not problem.volatility_weight:
        return _best_first([climber.climb(0.0, start) for start in starts])

    unpenalised = climber.climb(0.0, centre).parameters
    least_misfit = problem.misfit(unpenalised)
    weight, from_unpenalised = _allowed_weight(climber, unpenalised, least_misfit)
    ends = [climber.climb(weight, start) for start in starts]
    # Very exact quotes give a narrow peak, which a search under the penalty can miss. So the first
    # start's optimum gives way to the one reached from the unpenalised fit, if that is better.
    if from_unpenalised.value > ends[0].value:
        ends[0] = from_unpenalised
    ends = _best_first(ends)

    rise = problem.misfit(ends[0].parameters) - least_misfit
    if rise > chdtri(len(centre), _SIGNIFICANCE):
        error_growth = np.expm1(rise / problem.n_quotes / 2)
        warn(
            f"The volatility penalty makes the errors {error_growth:.0%} "
            "larger, which the quotes can tell from their best fit. Lower volatility_weight, or "
            "set target_volatility nearer the market's.",
            ModelWarning,
        )
    return ends


def _allowed_weight(
    climber: _Climber, unpenalised: FloatArray, least_misfit: float
) -> tuple[float, Optimum]:
    """Return the largest weight of the penalty that the quotes allow, and the optimum under it.

    `unpenalised` holds the parameters fitted without the penalty, and `least_misfit` their misfit.
    If no weight that is tried is allowed, the least is returned.
    """
    problem = climber.problem
    full_weight = problem.volatility_weight

    def overrules_quotes(optimum: Optimum) -> bool:
        rise = problem.misfit(optimum.parameters) - least_misfit
        return rise > _ALLOWANCE * full_weight

    optimum = climber.climb(full_weight, unpenalised)
    if not overrules_quotes(optimum):
        return full_weight, optimum

    log_allowed = np.log(full_weight * _LEAST_WEIGHT_SHARE)
    log_refused = np.log(full_weight)
    weight = float(np.exp(log_allowed))
    optimum = climber.climb(weight, unpenalised)
    for _ in range(_HALVINGS):
        middle = float(np.exp((log_allowed + log_refused) / 2))
        trial = climber.climb(middle, optimum.parameters)
        if overrules_quotes(trial):
            log_refused = np.log(middle)
        else:
            log_allowed = np.log(middle)
            weight = middle
            optimum = trial
    return weight, optimum


def _best_first(optima: list[Optimum]) -> list[Optimum]:
    return sorted(optima, key=lambda optimum: -optimum.value)
