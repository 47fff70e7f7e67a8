"""A validator's statistics, and a report that sets any model against data."""

from skctm.validation._defaults import (
    Discrimination,
    binomial_test,
    discrimination,
    jeffreys_test,
)
from skctm.validation._migrations import (
    Bandwidth,
    Stability,
    bandwidth,
    concentration,
    mobility,
    stability_test,
)
from skctm.validation._population import population_stability
from skctm.validation._prudent import prudent_default_rates
from skctm.validation._report import Validation
from skctm.validation._segments import actual_and_predicted
from skctm.validation._validate import validate

__all__ = [
    "Bandwidth",
    "Discrimination",
    "Stability",
    "Validation",
    "actual_and_predicted",
    "bandwidth",
    "binomial_test",
    "concentration",
    "discrimination",
    "jeffreys_test",
    "mobility",
    "population_stability",
    "prudent_default_rates",
    "stability_test",
    "validate",
]
