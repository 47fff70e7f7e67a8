"""Independent normal priors on a vector of parameters, and those for TDST's own."""

from typing import NamedTuple

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._tdst import TDSTFamily
from skctm._utils import FloatArray

# Rates like an agency's, give or take a factor of 20. They hold a fit that the data does not.
_LOG_RATE_MEANS = (np.log(0.2), np.log(0.15), np.log(0.002))  # up, down, and straight to default
_LOG_RATE_DEVIATIONS = (1.5, 1.5, 3.0)
_CLOCK_MEANS = (np.log(0.3), np.log(0.5))  # of ln β and of ln(1 - γ)
_CLOCK_DEVIATIONS = (1.5, 0.7)
_SIDEWAYS_MEAN = np.log(0.05)  # exits and cures may have almost any rate
_SIDEWAYS_DEVIATION = 5.0
# From its mean: a rate is then too slow ever to be seen, or thousands of moves a year.
_FURTHEST_BELOW = 20.0
_FURTHEST_ABOVE = 9.0


class Prior(NamedTuple):
    """Each parameter's mean and deviation. An infinite deviation is a flat prior."""

    mean: FloatArray
    deviation: FloatArray

    def then(self, other: "Prior") -> "Prior":
        """Return the prior of these parameters, followed by others."""
        return Prior(np.append(self.mean, other.mean), np.append(self.deviation, other.deviation))

    def flat(self) -> "Prior":
        """Return a prior on the same parameters that says nothing."""
        return Prior(self.mean, np.full(len(self.mean), np.inf))

    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """Return limits for parameters that are logs, past which they no longer matter."""
        return self.mean - _FURTHEST_BELOW, self.mean + _FURTHEST_ABOVE

    def added_to(self, likelihood: Evaluation, parameters: FloatArray) -> Evaluation:
        """Add the log of the prior's density, less a constant, to a log-likelihood."""
        precision = 1 / self.deviation**2
        departures = parameters - self.mean
        return Evaluation(
            likelihood.value - float(precision @ departures**2) / 2,
            likelihood.gradient - precision * departures,
            likelihood.information + np.diag(precision),
        )


def tdst_prior(family: TDSTFamily) -> Prior:
    """Return a weak prior for the parameters of a TDST family."""
    sizes = [family.n_sideways, *map(len, family.knots)]
    rates = Prior(
        np.repeat([_SIDEWAYS_MEAN, *_LOG_RATE_MEANS], sizes),
        np.repeat([_SIDEWAYS_DEVIATION, *_LOG_RATE_DEVIATIONS], sizes),
    )
    clock = slice(family.n_clock)
    return rates.then(Prior(np.array(_CLOCK_MEANS[clock]), np.array(_CLOCK_DEVIATIONS[clock])))
