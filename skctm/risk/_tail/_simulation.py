"""Simulating a portfolio's loss, in batches that bound the memory.

Each *replicate* has a seed of its own, so the result is the same on any number of threads.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, blocks, one_thread, side_by_side
from skctm.risk._tail._book import Book, Draws
from skctm.risk._tail._contributions import InTail, TailSums
from skctm.risk._tail._histogram import N_BINS, Bins, Histogram
from skctm.risk._tail._sampling import aimed_at_tail

N_REPLICATES = 20  # independent parts of the draws, whose spread gives the standard error
_BATCH_CELLS = 250_000  # draws × lines × steps
_SCORES_AT_ONCE = 4096
# Contributions take several times as long as losses, and a large book's are steady after a few
# thousand draws. So they use only as many replicates as make this many lines for each draw asked.
_CONTRIBUTION_LINES = 1500
# In a small book the tail comes from single defaults, at which the factors cannot aim. So each draw
# of the factors is used several times: until the tail has so many, or the draw has so many lines.
_WANTED_IN_TAIL = 1000
_LINES_IN_DRAW = 600
_MOST_USES = 10


class Simulated(NamedTuple):
    """The histogram, each position's part of the expected shortfall, and the loss's variance."""

    histogram: Histogram
    contributions: FloatArray
    variance: float


class _Replicate(NamedTuple):
    """By bin, the weights and the weighted losses; and the weighted squares about the mean."""

    weights: FloatArray
    sums: FloatArray
    squares: float


class Simulation:
    """A simulation that is aimed at the losses beyond `level`.

    `n_draws` is rounded up to give every replicate equally many.
    """

    def __init__(self, book: Book, n_draws: int, level: float, seed: int) -> None:
        self._book = book
        self._level = level
        self._seed = seed
        self._per_replicate = (n_draws + N_REPLICATES - 1) // N_REPLICATES
        self.n_draws = self._per_replicate * N_REPLICATES
        self._batch_size = _BATCH_CELLS // book.steps.size
        wanted_uses = round(_WANTED_IN_TAIL / ((1 - level) * self.n_draws))
        self._uses = max(min(wanted_uses, _LINES_IN_DRAW // book.n_lines, _MOST_USES), 1)
        self._bins = Bins(*book.loss_range())
        self._mean = book.outcomes.means.sum()

        rng = self._rng(N_REPLICATES)
        self._mixture = aimed_at_tail(book.copula, partial(self._totals, rng=rng), level, rng)

    def run(self) -> Simulated:
        """Make all the draws, and split the expected shortfall among the positions."""
        jobs = [partial(self._replicate, number) for number in range(N_REPLICATES)]
        with one_thread():
            replicates = side_by_side(jobs, self._per_replicate * self._book.n_lines)
            weights, sums, squares = map(np.array, zip(*replicates, strict=True))
            histogram = Histogram(weights, sums)
            contributions = self._contributions(histogram)
        return Simulated(histogram, contributions, variance=squares.sum() / weights.sum())

    def _replicate(self, number: int) -> _Replicate:
        by_bin = np.zeros(N_BINS)
        sums = np.zeros(N_BINS)
        squares = 0.0
        for draws, weights in self._batches(number):
            bins = self._bins.of(draws.totals)
            np.add.at(by_bin, bins, weights)
            np.add.at(sums, bins, weights * draws.totals)
            squares += weights @ (draws.totals - self._mean) ** 2
        return _Replicate(by_bin, sums, squares)

    def _contributions(self, histogram: Histogram) -> FloatArray:
        """Draw some replicates again, since the tail is known only after all the draws."""
        tail = histogram.tail(self._level)
        lower = self._bins.lower_edge(tail.first_bin)
        upper = self._bins.lower_edge(tail.first_bin + 1)
        sums = TailSums(self._book, InTail(lower, upper, tail.first_share))
        allowed = N_REPLICATES * _CONTRIBUTION_LINES // self._book.n_lines
        for number in range(int(np.clip(allowed, 1, N_REPLICATES))):
            for draws, weights in self._batches(number):
                sums.add(draws, weights)
        return sums.contributions(tail.expected_shortfall)

    def _batches(self, replicate: int) -> Iterator[tuple[Draws, FloatArray]]:
        """Yield a replicate's draws with their weights, the same on every call."""
        rng = self._rng(replicate)
        runs = self._mixture.draws(_SCORES_AT_ONCE, rng)
        for run, scores in zip(blocks(self._per_replicate, _SCORES_AT_ONCE), runs, strict=False):
            scores = scores[: run.stop - run.start]
            weights = self._mixture.weights(scores).repeat(self._uses)
            scores = scores.repeat(self._uses, axis=0)
            for batch in blocks(len(scores), self._batch_size):
                yield self._book.draw(scores[batch], rng), weights[batch]

    def _totals(self, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        batches = blocks(len(scores), self._batch_size)
        return np.concatenate([self._book.draw(scores[batch], rng).totals for batch in batches])

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([self._seed, stream]))
