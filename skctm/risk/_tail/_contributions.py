"""Each position's mean loss in the tail, by conditional expectation.

Let g(L) be 1 for a portfolio loss L in the tail, and else 0. Let I say whether a line takes a step,
and p be its probability given the factors. Let L' be the loss if the line ended just there, and the
issuer's riskier lines with it. Given the factors, I is independent of L'. So

    E[I g(L)] = E[p g(L')] + E[I (g(L) - g(L'))].

The first term needs no default to be drawn, so it is steady even for the safest issuers. The second
is 0 for the default of an issuer with one line, and otherwise small.
"""

from typing import NamedTuple

import numpy as np

from skctm._utils import TINY, FloatArray
from skctm.risk._tail._book import Book, Draws, summing


class InTail(NamedTuple):
    """The function g. Losses from `lower` to `upper` tie at the quantile, and count by `share`."""

    lower: float
    upper: float
    share: float

    def __call__(self, losses: FloatArray) -> FloatArray:
        return np.where(losses >= self.upper, 1.0, self.share * (losses >= self.lower))


class TailSums:
    """Weighted sums over draws, from which the contributions follow."""

    def __init__(self, book: Book, in_tail: InTail) -> None:
        self._book = book
        self._in_tail = in_tail
        self._weight = 0.0
        self._steps = np.zeros(book.steps.shape)
        self._levels = np.zeros(book.line_departures.shape)
        self._to_issuers = None if book.issuer_of_line is None else summing(book.issuer_of_line)
        chances = np.zeros(book.steps.shape)
        outcomes = book.outcomes
        chances[book.line_of] = (outcomes.scale * outcomes.chances + outcomes.extra)[book.drawn]
        self._risky_first = np.argsort(-chances[:, -1], kind="stable")
        # Step × line: the issuer's loss in L'. Its safer lines have their mean loss.
        means = (chances * book.steps).sum(axis=1)
        up_to_step = book.steps.cumsum(axis=1).T
        self._supposed = self._with_riskier(up_to_step - means) + self._of_issuers(means)
        largest = abs(book.steps).sum(axis=1) + abs(book.line_departures).max(axis=1, initial=0.0)
        self._reach = 2 * self._of_issuers(largest).max()  # the most by which L' can exceed L

    def add(self, draws: Draws, weights: FloatArray) -> None:
        """Add some draws."""
        book = self._book
        is_near = draws.totals + self._reach >= self._in_tail.lower
        if not is_near.any():
            return
        weights = weights[is_near]
        totals = draws.totals[is_near]
        taken = [by_line[is_near] for by_line in draws.taken]

        own = np.zeros(taken[0].shape)
        for by_line, steps in zip(taken, book.steps.T, strict=True):
            own += by_line * steps
        departures: FloatArray = np.zeros(book.n_lines)
        if draws.levels is not None:
            n_levels = book.departures.shape[1]
            cells = draws.levels[is_near] % n_levels + n_levels * np.arange(book.n_lines)
            departures = book.line_departures.take(cells)
            own += departures * taken[-1]
        of_others = totals[:, None] - self._of_issuers(own)
        actual = self._in_tail(totals)
        self._weight += weights @ actual

        for step, (by_risk, by_line) in enumerate(zip(draws.chances, taken, strict=True)):
            supposed = of_others + self._supposed[step]
            if step == len(taken) - 1:
                supposed += self._with_riskier(departures)
            if_there = self._in_tail(supposed)
            chances = by_risk[is_near].take(book.risk_of_line, axis=1)
            in_tail = chances * if_there + by_line * (actual[:, None] - if_there)
            self._steps[:, step] += weights @ in_tail
        if draws.levels is not None:  # the last step is to default
            in_tail *= weights[:, None]
            by_cell = np.bincount(cells.ravel(), in_tail.ravel(), self._levels.size)
            self._levels += by_cell.reshape(self._levels.shape)

    def contributions(self, expected_shortfall: float) -> FloatArray:
        """Return each position's, with the small gap to `expected_shortfall` shared by size."""
        book = self._book
        outcomes = book.outcomes
        from_steps = (outcomes.steps[book.drawn] * self._steps[book.line_of]).sum(axis=1)
        from_levels = (book.departures * self._levels[book.line_of]).sum(axis=1)
        drawn = (from_steps + from_levels) / max(self._weight, TINY)
        contributions = outcomes.least + drawn[book.stand_in]

        sizes = abs(contributions - outcomes.least * (outcomes.chances == 0).all(axis=1))
        gap = expected_shortfall - contributions.sum()
        return np.asarray(contributions + gap * sizes / max(sizes.sum(), TINY))

    def _of_issuers(self, by_line: FloatArray) -> FloatArray:
        """Give each line, on the last axis, the sum over all the lines of its issuer."""
        if self._to_issuers is None:
            return by_line
        return np.asarray((self._to_issuers @ by_line.T)[self._book.issuer_of_line].T)

    def _with_riskier(self, by_line: FloatArray) -> FloatArray:
        """Give each line, on the last axis, the sum over itself and its issuer's riskier lines."""
        issuers = self._book.issuer_of_line
        if issuers is None:
            return by_line
        order = self._risky_first[np.argsort(issuers[self._risky_first], kind="stable")]
        in_order = by_line[..., order]
        so_far = in_order.cumsum(axis=-1)
        issuers_first = np.searchsorted(issuers[order], issuers[order])
        sums = np.empty(by_line.shape)
        sums[..., order] = so_far - (so_far - in_order)[..., issuers_first]
        return sums
