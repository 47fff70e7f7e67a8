"""Intervals, resampling, and tests of the models' assumptions."""

from skctm.inference._aalen_johansen import aalen_johansen
from skctm.inference._assumptions import homogeneity_test, markov_test
from skctm.inference._bootstrap import bootstrap
from skctm.inference._fit_test import goodness_of_fit
from skctm.inference._intervals import confidence_intervals
from skctm.inference._results import Bootstrap, HypothesisTest, Intervals
from skctm.inference._static_pools import static_pools

__all__ = [
    "Bootstrap",
    "HypothesisTest",
    "Intervals",
    "aalen_johansen",
    "bootstrap",
    "confidence_intervals",
    "goodness_of_fit",
    "homogeneity_test",
    "markov_test",
    "static_pools",
]
