"""Simulating a portfolio's loss under one factor, in memory that does not grow with the draws.

Losses go into a fine histogram. The factor is stratified, worst first, and interleaved replicates
give the simulation's own error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skctm._utils import TINY, FloatArray, IntArray, distinct_rows

N_REPLICATES = 20  # independent parts of the draws, whose spread gives the standard error
_BINS = 2**16  # each keeps the sum of its losses, so only their spread within it is lost
# These two bound a batch's memory: its draws × loans × steps, and its draws.
_BATCH_CELLS = 500_000
_MOST_BATCH_DRAWS = 20_000
_POOL_SIZE = 12  # so many equal loans are drawn as one binomial count
_COUNT_ROUNDING = 1e-7  # level × draws may come out this far above a whole number
_ALMOST_ONE = 1 - 1e-16  # the normal quantile of 1 is infinite


class Outcomes(NamedTuple):
    """Each loan's loss: `least`, plus each of its `steps` with a probability that depends on z.

    That is scale · Φ((cut - √ρ z) / √(1 - ρ)) + extra, and it never rises along the steps.
    `least` and `correlation` have a value for each loan, and the others are loan × step.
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
        probabilities = self.scale * ndtr(self.cuts) + self.extra
        return np.asarray(self.least + (probabilities * self.steps).sum(axis=1))

    def total_range(self) -> tuple[float, float]:
        """The least and the greatest loss that the portfolio can have."""
        losses = np.insert(self.steps.cumsum(axis=1), 0, 0.0, axis=1) + self.least[:, None]
        return losses.min(axis=1).sum(), losses.max(axis=1).sum()


class Tail(NamedTuple):
    """The quantile, the mean beyond it, and the share of each bin that lies there."""

    value_at_risk: float
    expected_shortfall: float
    bin_shares: FloatArray


class Histogram(NamedTuple):
    """Replicate × bin: the draws, and the sum of their losses."""

    counts: FloatArray
    sums: FloatArray

    def tail(self, level: float) -> Tail:
        """The worst ``1 - level`` of the draws, of all replicates together."""
        counts = self.counts.sum(axis=0)
        sums = self.sums.sum(axis=0)
        cumulative = counts.cumsum()
        n_below = level * cumulative[-1]
        bin_shares = ((cumulative - n_below) / counts.clip(1)).clip(0.0, 1.0)
        # At least half a draw, so that the bin is not an empty one at the start.
        quantile_bin = np.searchsorted(cumulative, max(n_below - _COUNT_ROUNDING, 0.5))
        return Tail(
            value_at_risk=float(sums[quantile_bin] / counts[quantile_bin]),
            expected_shortfall=float(bin_shares @ sums / (bin_shares @ counts)),
            bin_shares=bin_shares,
        )

    def replicates(self) -> Iterator["Histogram"]:
        """Each replicate as a histogram of its own."""
        for counts, sums in zip(self.counts, self.sums, strict=True):
            yield Histogram(counts[None], sums[None])


class Simulated(NamedTuple):
    """The histogram, each loan's part of the expected shortfall, and the loss's variance."""

    histogram: Histogram
    contributions: FloatArray
    variance: float


class _Batch(NamedTuple):
    """The losses in one batch of draws."""

    totals: FloatArray
    of_singles: FloatArray
    """Draw × single loan: the steps that it took."""
    of_pools: FloatArray
    """Draw × pool: the steps that its loans took."""


class Simulation:
    """Repeatable batches of draws.

    Loans of one *risk* have the same probabilities, and those of one *group* the same steps too.
    A large group is a *pool*, which is drawn as a count. The other loans are *singles*.
    """

    def __init__(self, outcomes: Outcomes, n_draws: int, seed: int) -> None:
        self.outcomes = outcomes
        self.seed = seed
        draws_per_replicate = (n_draws + N_REPLICATES - 1) // N_REPLICATES
        self.n_draws = draws_per_replicate * N_REPLICATES

        risk_columns = [outcomes.cuts, outcomes.scale, outcomes.extra, outcomes.correlation]
        self.risk = distinct_rows(np.column_stack(risk_columns)).kind
        _, first_of_risk = np.unique(self.risk, return_index=True)
        self.risks = Outcomes(*(column[first_of_risk] for column in outcomes))

        self.group = distinct_rows(np.column_stack([self.risk, outcomes.steps])).kind
        self.group_sizes = np.bincount(self.group)
        _, first_of_group = np.unique(self.group, return_index=True)
        is_pool = self.group_sizes >= _POOL_SIZE
        self.singles = np.flatnonzero(~is_pool[self.group])
        self.pools = first_of_group[is_pool]  # one loan stands for each

        n_steps = outcomes.steps.shape[1]
        cells_per_draw = (len(self.singles) + len(self.pools)) * n_steps
        self.batch_size = int(np.clip(_BATCH_CELLS // cells_per_draw, 1, _MOST_BATCH_DRAWS))
        self.least_loss, self.greatest_loss = outcomes.total_range()

    def run(self, level: float) -> Simulated:
        """Make all the draws, and share out the expected shortfall at a level."""
        counts = np.zeros(N_REPLICATES * _BINS)
        sums = np.zeros(N_REPLICATES * _BINS)
        last_batch_in_bin = np.zeros(_BINS, dtype=np.int64)
        mean = self.outcomes.means.sum()
        sum_of_squares = 0.0
        for number, first_draw in enumerate(range(0, self.n_draws, self.batch_size)):
            losses = self._batch(first_draw).totals
            bins = self._bins(losses)
            replicates = (first_draw + np.arange(len(losses))) % N_REPLICATES
            cells = replicates * _BINS + bins
            np.add.at(counts, cells, 1.0)
            np.add.at(sums, cells, losses)
            last_batch_in_bin[bins] = number
            sum_of_squares += ((losses - mean) ** 2).sum()
        histogram = Histogram(counts.reshape(N_REPLICATES, -1), sums.reshape(N_REPLICATES, -1))

        bin_shares = histogram.tail(level).bin_shares
        last_batch_in_tail = last_batch_in_bin[bin_shares > 0].max()
        contributions = self._contributions(bin_shares, n_batches=last_batch_in_tail + 1)
        return Simulated(histogram, contributions, variance=sum_of_squares / self.n_draws)

    def _contributions(self, bin_shares: FloatArray, n_batches: int) -> FloatArray:
        """Each loan's mean loss in the tail, from drawing again the batches that reach it."""
        tail_losses = np.zeros(len(self.group))
        n_in_tail = 0.0
        for number in range(n_batches):
            batch = self._batch(number * self.batch_size)
            weights = bin_shares[self._bins(batch.totals)]
            tail_losses[self.singles] += weights @ batch.of_singles
            # A pool's loans share its loss equally.
            by_group = np.zeros(len(self.group_sizes))
            by_group[self.group[self.pools]] = weights @ batch.of_pools
            tail_losses += (by_group / self.group_sizes)[self.group]
            n_in_tail += weights.sum()
        return self.outcomes.least + tail_losses / n_in_tail

    def _bins(self, losses: FloatArray) -> IntArray:
        """Bins are finest for small losses, where nearly all lie."""
        span = max(self.greatest_loss - self.least_loss, TINY)
        shares_of_span = ((losses - self.least_loss) / span).clip(0.0, 1.0)
        positions = np.sqrt(shares_of_span) * (_BINS - 1)
        return np.asarray(positions + 0.5, dtype=np.int64)  # the nearest bin

    def _batch(self, first_draw: int) -> _Batch:
        """The batch that starts at a draw. It is the same each time that it is asked for."""
        rng = np.random.default_rng([self.seed, first_draw])
        draws = np.arange(first_draw, min(first_draw + self.batch_size, self.n_draws))
        factor = self._factor(draws, rng)
        uniform = rng.random((len(draws), len(self.singles)))

        of_singles = np.zeros(uniform.shape)
        of_pools = np.zeros((len(draws), len(self.pools)))
        single_risks = self.risk[self.singles]
        pool_risks = self.risk[self.pools]
        n_reached = self.group_sizes[self.group[self.pools]]
        reached_previous: FloatArray = np.ones(1)
        by_step = zip(self.outcomes.steps.T, self._probabilities(factor), strict=True)
        for steps, probabilities in by_step:
            takes_step = uniform < probabilities.take(single_risks, axis=1)
            of_singles += takes_step * steps[self.singles]

            # Only the loans of a pool that took the previous step can take this one.
            reached = probabilities[:, pool_risks]
            given_previous = (reached / reached_previous.clip(TINY)).clip(0, 1)
            n_reached = rng.binomial(n_reached, given_previous)
            of_pools += n_reached * steps[self.pools]
            reached_previous = reached

        totals = self.outcomes.least.sum() + of_singles.sum(axis=1) + of_pools.sum(axis=1)
        return _Batch(totals, of_singles, of_pools)

    def _factor(self, draws: IntArray, rng: np.random.Generator) -> FloatArray:
        """Each draw's z. The strata are equally likely, and each has a draw of each replicate."""
        strata = draws // N_REPLICATES
        quantiles = (strata + rng.random(len(draws))) * N_REPLICATES / self.n_draws
        return np.asarray(ndtri(quantiles.clip(TINY, _ALMOST_ONE)))

    def _probabilities(self, factor: FloatArray) -> Iterator[FloatArray]:
        """For each step, draw × risk: the probability of taking it, as `Outcomes` states it."""
        risks = self.risks
        z = factor[:, None]
        common = np.sqrt(risks.correlation)
        specific = np.sqrt(1 - risks.correlation)
        for cuts, scale, extra in zip(risks.cuts.T, risks.scale.T, risks.extra.T, strict=True):
            yield scale * ndtr((cuts - common * z) / specific) + extra
