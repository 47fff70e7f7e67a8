"""The likelihood of pairs whose issuers start in a mix of hidden regimes.

    P(i to j in t years) = Σₕ mix(h) · exp(Qt)[(i, h), any regime of j]

A *dual* array has an axis of layers: the values, and then their derivative along each direction of
the generator Q. The information is the sum of the outer products of the pairs' scores.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._regimes import REGIMES, RegimeStates
from skctm._fitting._terms import FEW_LENGTHS, over_cells
from skctm._utils import FloatArray, IntArray, blocks, distinct_rows
from skctm.matrix import dual_by_squaring, dual_exponential
from skctm.preprocessing import Cells

_BATCH_NUMBERS = 4_000_000  # pairs of many lengths are taken in batches of about so many numbers


@dataclass(frozen=True)
class Exponentials:
    """The dual matrices of one generator, each worked out when it is first asked for."""

    generator: FloatArray
    directions: FloatArray

    def over(self, years: float) -> FloatArray:
        """Return exp(Q · years) as inner state × layer × inner state."""
        if years not in self._known:
            self._known[years] = dual_by_squaring(self.generator, self.directions, years)
        return self._known[years]

    @cached_property
    def _known(self) -> dict[float, FloatArray]:
        return {}


@dataclass(frozen=True)
class RegimePairs:
    """Some pairs. Those with one origin, target and length are of one *kind*."""

    layout: RegimeStates
    cells: Cells

    def by_regime(self, exponentials: Exponentials) -> FloatArray:
        """Return each pair's dual probability from each regime, as pair × layer × regime."""
        kind_of_pair, kinds = self._kinds
        lengths = np.unique(kinds.length)
        starts = self.layout.inner[kinds.origin]
        n_layers = 1 + len(exponentials.directions)
        duals = np.empty((len(starts), len(REGIMES), n_layers))
        if len(lengths) <= FEW_LENGTHS:
            for years in lengths.tolist():
                is_so_long = kinds.length == years
                to_states = exponentials.over(years) @ self.layout.shown
                duals[is_so_long] = to_states[starts[is_so_long], :, kinds.target[is_so_long, None]]
        else:
            size = _BATCH_NUMBERS // (len(REGIMES) * n_layers * len(self.layout.shown))
            for batch in blocks(len(starts), size):
                duals[batch] = self._of_many_lengths(exponentials, kinds.take(batch))
        return duals.swapaxes(1, 2)[kind_of_pair]

    def _of_many_lengths(self, exponentials: Exponentials, kinds: Cells) -> FloatArray:
        """Return kind × regime × layer, from only the rows of the matrices that are needed."""
        starts = self.layout.inner[kinds.origin].ravel()
        times = kinds.length.repeat(len(REGIMES))
        rows = dual_exponential(exponentials.generator, times, exponentials.directions, starts)
        rows = rows.reshape(len(kinds.length), len(REGIMES), *rows.shape[2:])
        return np.asarray(np.einsum("khli,ik->khl", rows, self.layout.shown[:, kinds.target]))

    @cached_property
    def _kinds(self) -> tuple[IntArray, Cells]:
        """The number of each pair's kind, and a pair of each kind."""
        cells = self.cells
        distinct = distinct_rows(np.column_stack([cells.length, cells.origin, cells.target]))
        return distinct.kind, cells.take(distinct.first)

    def evaluate(self, dual: FloatArray) -> Evaluation:
        """Return the log-likelihood of the pairs' dual probabilities, which are pair × layer."""
        return over_cells(self.cells.weight, None, dual[:, 0], dual[:, 1:].T)
