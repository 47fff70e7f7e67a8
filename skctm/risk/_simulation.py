"""Simulating a portfolio's loss under one factor, in memory that does not grow with the draws.

Losses go into a fine histogram. The factor is stratified, worst first, and interleaved replicates
give the simulation's own error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skctm._utils import FloatArray, IntArray, distinct_rows

N_REPLICATES = 20
_BINS = 2**16
_CELLS = 500_000
# So many equal loans are drawn as one binomial count.
_MANY = 12


class Outcomes(NamedTuple):
    """Each loan's loss: `least`, plus each of its `steps` with a chance that depends on z.

    That chance is scale · Φ((cut - √ρ z) / √(1 - ρ)) + extra, and it never rises along the steps.
    """

    least: FloatArray
    steps: FloatArray
    cuts: FloatArray
    scale: FloatArray
    extra: FloatArray
    correlation: FloatArray

    @property
    def means(self) -> FloatArray:
        """Each loan's expected loss."""
        chances = self.scale * ndtr(self.cuts) + self.extra
        return np.asarray(self.least + (chances * self.steps).sum(axis=1))


class Histogram(NamedTuple):
    """Replicate × bin: the draws, and the sum of their losses."""

    counts: FloatArray
    sums: FloatArray

    def tail(self, level: float) -> tuple[float, float, FloatArray]:
        """The quantile, the mean beyond it, and the share of each bin that lies there."""
        counts, sums = self.counts.sum(axis=0), self.sums.sum(axis=0)
        below = counts.cumsum()
        wanted = level * below[-1]
        shares = ((below - wanted) / counts.clip(1)).clip(0.0, 1.0)
        edge = np.searchsorted(below, max(wanted - 1e-7, 0.5))
        return float(sums[edge] / counts[edge]), float(shares @ sums / (shares @ counts)), shares


class Simulation:
    """Repeatable batches of draws."""

    def __init__(self, outcomes: Outcomes, n_draws: int, seed: int) -> None:
        risks = np.column_stack(outcomes[2:])
        risk = distinct_rows(risks).kind
        self.group = distinct_rows(np.column_stack([risk, outcomes.steps])).kind
        self.sizes = np.bincount(self.group)
        self.single = np.flatnonzero(self.sizes[self.group] < _MANY)
        self.pools = np.unique(self.group, return_index=True)[1][self.sizes >= _MANY]
        first = np.unique(risk, return_index=True)[1]
        self.outcomes, self.risk = outcomes, risk
        self.risks = Outcomes(*(column[first] for column in outcomes))
        self.n_draws, self.seed = -(-n_draws // N_REPLICATES) * N_REPLICATES, seed
        cells = (len(self.single) + len(self.pools)) * outcomes.steps.shape[1]
        self.batch = int(np.clip(_CELLS // cells, 1, 20_000))
        levels = np.insert(outcomes.steps.cumsum(axis=1), 0, 0.0, axis=1) + outcomes.least[:, None]
        self.range = levels.min(axis=1).sum(), levels.max(axis=1).sum()

    def run(self, level: float) -> tuple[Histogram, FloatArray, float]:
        """The histogram, each loan's part of the expected shortfall, and the loss's variance."""
        counts, sums = np.zeros((2, N_REPLICATES * _BINS))
        last_batch, squares, mean = np.zeros(_BINS, dtype=np.int64), 0.0, self.outcomes.means.sum()
        for number, first in enumerate(range(0, self.n_draws, self.batch)):
            losses = self._losses(first)[0]
            bins = self._bins(losses)
            cells = (first + np.arange(len(losses))) % N_REPLICATES * _BINS + bins
            np.add.at(counts, cells, 1.0)
            np.add.at(sums, cells, losses)
            last_batch[bins], squares = number, squares + ((losses - mean) ** 2).sum()
        histogram = Histogram(counts.reshape(N_REPLICATES, -1), sums.reshape(N_REPLICATES, -1))
        shares, parts, size = histogram.tail(level)[2], np.zeros(len(self.group)), 0.0
        # The same draws again, but only as far as those that reach the tail.
        for number in range(last_batch[shares > 0].max() + 1):
            losses, single, pooled = self._losses(number * self.batch)
            weights = shares[self._bins(losses)]
            parts[self.single] += weights @ single
            of_groups = np.zeros(len(self.sizes))
            of_groups[self.group[self.pools]] = weights @ pooled
            parts, size = parts + (of_groups / self.sizes)[self.group], size + weights.sum()
        return histogram, self.outcomes.least + parts / size, squares / self.n_draws

    def _bins(self, losses: FloatArray) -> IntArray:
        """Bins are finest for small losses, where nearly all lie."""
        least, most = self.range
        shares = ((losses - least) / max(most - least, 1e-300)).clip(0.0, 1.0)
        return np.asarray(np.sqrt(shares) * (_BINS - 1) + 0.5, dtype=np.int64)

    def _losses(self, first: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """One batch's totals, and the steps that its single loans and its pools took."""
        rng, draws = (
            np.random.default_rng([self.seed, first]),
            np.arange(first, min(first + self.batch, self.n_draws)),
        )
        strata = (draws // N_REPLICATES + rng.random(len(draws))) * N_REPLICATES / self.n_draws
        uniform = rng.random((len(draws), len(self.single)))
        single, pooled = np.zeros(uniform.shape), np.zeros((len(draws), len(self.pools)))
        number = self.sizes[self.group[self.pools]]
        before: FloatArray = np.ones(1)
        for steps, chances in zip(self.outcomes.steps.T, self._chances(strata), strict=True):
            single += (uniform < chances.take(self.risk[self.single], axis=1)) * steps[self.single]
            at_least = chances[:, self.risk[self.pools]]
            number, before = (
                rng.binomial(number, (at_least / before.clip(1e-300)).clip(0, 1)),
                at_least,
            )
            pooled += number * steps[self.pools]
        return self.outcomes.least.sum() + single.sum(axis=1) + pooled.sum(axis=1), single, pooled

    def _chances(self, strata: FloatArray) -> Iterator[FloatArray]:
        """For each step, draw × kind of risk."""
        risks, z = self.risks, ndtri(strata.clip(1e-300, 1 - 1e-16))[:, None]
        for cuts, scale, extra in zip(risks.cuts.T, risks.scale.T, risks.extra.T, strict=True):
            moved = (cuts - np.sqrt(risks.correlation) * z) / np.sqrt(1 - risks.correlation)
            yield scale * ndtr(moved) + extra
