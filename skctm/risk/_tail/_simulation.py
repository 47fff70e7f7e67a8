"""Simulating a portfolio's loss under one factor, in memory that does not grow with the draws.

Losses are gathered in a fine histogram. The normal factor z is drawn from equally likely strata,
the worst (lowest) first. The draws are dealt in turn to independent *replicates*, whose spread
gives the simulation's standard error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skctm._utils import TINY, FloatArray, IntArray, distinct_rows

N_REPLICATES = 20  # independent parts of the draws, whose spread gives the standard error
_BINS = 2**16  # a bin keeps the sum of its losses, so only the spread within a bin is lost
# These two bound a batch's memory: its draws × loans × steps, and its draws.
_BATCH_CELLS = 500_000
_MOST_BATCH_DRAWS = 20_000
_POOL_SIZE = 12  # a group of at least this many equal loans is drawn as a binomial count
_COUNT_ROUNDING = 1e-7  # level × draws may come out this far above a whole number
_ALMOST_ONE = 1 - 1e-16  # the normal quantile of 1 is infinite


class Outcomes(NamedTuple):
    """The losses that each loan may have, and their probabilities given the factor z.

    A loan loses `least`, plus each of the `steps` that it takes. It takes them in order, so their
    probabilities never rise. With the correlation ρ, a step's probability is

    scale · Φ((cut - √ρ z) / √(1 - ρ)) + extra.

    `scale` is the probability that the factor acts on, and `extra` the part that it leaves alone.
    Without exits they are 1 and 0. A step may be negative, so `least` need not be the smallest
    loss. `least` and `correlation` have a value for each loan, and the others are loan × step.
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
    """The loss's quantile, and the mean loss beyond it.

    `bin_shares` gives, for each bin, the share of that bin's draws that lie in the tail.
    """

    value_at_risk: float
    expected_shortfall: float
    bin_shares: FloatArray


class Histogram(NamedTuple):
    """The number of draws and the sum of their losses, both as replicate × bin."""

    counts: FloatArray
    sums: FloatArray

    def tail(self, level: float) -> Tail:
        """Measure the worst ``1 - level`` of the draws, with all replicates pooled."""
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
    """The losses in one batch of draws. `totals` is the whole portfolio's loss in each draw."""

    totals: FloatArray
    of_singles: FloatArray
    """Draw × single loan: the loss from the steps that the loan took."""
    of_pools: FloatArray
    """Draw × pool: the total loss from the steps that the pool's loans took."""


class Simulation:
    """A simulation of a portfolio's loss, in batches of draws that can be repeated exactly.

    Loans of one *risk* have the same probabilities, and those of one *group* the same steps too. A
    large group is a *pool*, for which only the number of loans that take each step is drawn. The
    other loans are *singles*.

    `risk_of_loan` and `group_of_loan` say which risk and group each loan is in, counted from 0.
    `singles` and `pools` hold positions of loans. `n_draws` is rounded up to give every replicate
    equally many draws.
    """

    def __init__(self, outcomes: Outcomes, n_draws: int, seed: int) -> None:
        self.outcomes = outcomes
        self.seed = seed
        draws_per_replicate = (n_draws + N_REPLICATES - 1) // N_REPLICATES
        self.n_draws = draws_per_replicate * N_REPLICATES

        risk_columns = [outcomes.cuts, outcomes.scale, outcomes.extra, outcomes.correlation]
        self.risk_of_loan, first_of_risk = distinct_rows(np.column_stack(risk_columns))
        self.outcomes_by_risk = Outcomes(*(column[first_of_risk] for column in outcomes))

        group_columns = np.column_stack([self.risk_of_loan, outcomes.steps])
        self.group_of_loan, first_of_group = distinct_rows(group_columns)
        self.group_sizes = np.bincount(self.group_of_loan)
        is_pool = self.group_sizes >= _POOL_SIZE
        self.singles = np.flatnonzero(~is_pool[self.group_of_loan])
        self.pools = first_of_group[is_pool]  # one loan stands for each

        n_steps = outcomes.steps.shape[1]
        cells_per_draw = (len(self.singles) + len(self.pools)) * n_steps
        self.batch_size = int(np.clip(_BATCH_CELLS // cells_per_draw, 1, _MOST_BATCH_DRAWS))
        self.least_loss, self.greatest_loss = outcomes.total_range()

    def run(self, level: float) -> Simulated:
        """Make all the draws, and split the expected shortfall at `level` among the loans."""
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
        """Return each loan's mean loss in the tail, by drawing the first `n_batches` again.

        The loans' losses are not stored, and the tail is known only after all draws. The worst
        factors come first, so the later batches often have no draw in the tail.
        """
        tail_losses = np.zeros(len(self.group_of_loan))
        n_in_tail = 0.0
        for number in range(n_batches):
            batch = self._batch(number * self.batch_size)
            weights = bin_shares[self._bins(batch.totals)]
            tail_losses[self.singles] += weights @ batch.of_singles
            # A pool's loans share its loss equally.
            by_group = np.zeros(len(self.group_sizes))
            by_group[self.group_of_loan[self.pools]] = weights @ batch.of_pools
            tail_losses += (by_group / self.group_sizes)[self.group_of_loan]
            n_in_tail += weights.sum()
        return self.outcomes.least + tail_losses / n_in_tail

    def _bins(self, losses: FloatArray) -> IntArray:
        """Return each loss's bin. The bins are finest for small losses, where nearly all lie."""
        span = max(self.greatest_loss - self.least_loss, TINY)
        shares_of_span = ((losses - self.least_loss) / span).clip(0.0, 1.0)
        positions = np.sqrt(shares_of_span) * (_BINS - 1)
        return np.asarray(positions + 0.5, dtype=np.int64)  # the nearest bin

    def _batch(self, first_draw: int) -> _Batch:
        """Draw the batch that starts at draw `first_draw`. A repeat gives the same losses."""
        rng = np.random.default_rng([self.seed, first_draw])
        draws = np.arange(first_draw, min(first_draw + self.batch_size, self.n_draws))
        factor = self._factor(draws, rng)
        uniform = rng.random((len(draws), len(self.singles)))

        of_singles = np.zeros(uniform.shape)
        of_pools = np.zeros((len(draws), len(self.pools)))
        single_risks = self.risk_of_loan[self.singles]
        pool_risks = self.risk_of_loan[self.pools]
        n_reached = self.group_sizes[self.group_of_loan[self.pools]]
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
        """Draw z for each of the numbered `draws`.

        The normal distribution is cut into equally likely strata, and each stratum gets one draw
        from each replicate.
        """
        strata = draws // N_REPLICATES
        quantiles = (strata + rng.random(len(draws))) * N_REPLICATES / self.n_draws
        return np.asarray(ndtri(quantiles.clip(TINY, _ALMOST_ONE)))

    def _probabilities(self, factor: FloatArray) -> Iterator[FloatArray]:
        """Yield each step's probabilities given the factor, as draw × risk. See `Outcomes`."""
        risks = self.outcomes_by_risk
        z = factor[:, None]
        common = np.sqrt(risks.correlation)
        specific = np.sqrt(1 - risks.correlation)
        for cuts, scale, extra in zip(risks.cuts.T, risks.scale.T, risks.extra.T, strict=True):
            yield scale * ndtr((cuts - common * z) / specific) + extra
