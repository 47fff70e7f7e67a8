"""The likelihood of a table of cumulative default rates.

Each of a rating's issuers defaults between two of the table's horizons, or survives the last. Those
outcomes are multinomial, with the probabilities that a model's curve gives them.
"""

from dataclasses import dataclass

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._terms import over_cells
from skctm._utils import FloatArray, IntArray


@dataclass(frozen=True)
class DefaultCurves:
    """The `rates` of some `ratings` by some rising `times`, as rating × time with NaN in gaps."""

    ratings: IntArray
    times: FloatArray
    rates: FloatArray
    sizes: FloatArray
    """The issuers behind each row."""

    def evaluate(self, dual: FloatArray) -> Evaluation:
        """Return the log-likelihood of a model's curves, given as state × time × layer.

        The layers are the probabilities of default, and then their derivatives.
        """
        certain = np.eye(1, dual.shape[2])
        counts = []
        totals = []
        outcomes = []
        for rating, rates, size in zip(self.ratings, self.rates, self.sizes, strict=True):
            is_known = ~np.isnan(rates)
            counts.append(size * np.diff(rates[is_known], prepend=0.0, append=1.0))
            totals.append(np.full(len(counts[-1]), size))
            outcomes.append(np.diff(dual[rating, is_known], axis=0, prepend=0.0, append=certain))
        layers = np.vstack(outcomes).T
        return over_cells(np.concatenate(counts), np.concatenate(totals), layers[0], layers[1:])
