"""Setting a model's predictions beside what happened."""

from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing import Cells

PROBABILITY_FLOOR = 1e-6


class Scored(NamedTuple):
    """Test pairs beside their predictions. Pairs with one `block` share one model matrix."""

    cells: Cells
    probabilities: FloatArray
    block: IntArray

    @property
    def hits(self) -> FloatArray:
        """The probability given to what happened."""
        return self.probabilities[np.arange(len(self.block)), self.cells.target]

    @property
    def mean_log_probability(self) -> float:
        """The score of the predictions."""
        logs = np.log(np.maximum(self.hits, PROBABILITY_FLOOR))
        return float(np.average(logs, weights=self.cells.weight))
