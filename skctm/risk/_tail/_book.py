"""A portfolio arranged for drawing its losses quickly. `Outcomes` explains the steps.

Positions of one *risk* have the same probabilities and factor. An issuer's positions of one risk
make a *line*, whose steps are the sums of theirs. Many equal issuers with one position each make a
*pool*. One of them is a line like any other, and of the rest only the number that take each step is
drawn.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtr

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, distinct_rows
from skctm.risk._copula import Links
from skctm.risk._tail._outcomes import Outcomes
from skctm.risk._tail._recoveries import Recoveries

_Shocks: TypeAlias = NDArray[np.uint32]

_POOL_SIZE = 40  # a binomial draw costs about as much as those of so many single issuers
_RESOLUTION = 2**32  # an issuer's own shock is a whole number below this


class Draws(NamedTuple):
    """Some draws of every issuer."""

    totals: FloatArray
    """The portfolio's loss in each draw."""
    chances: list[FloatArray]
    """For each step, its probability given the factors, as draw × risk."""
    taken: list[BoolArray]
    """For each step, whether it was taken, as draw × line."""
    levels: _Shocks | None
    """Draw × line: a number whose remainder is the level of a random loss in default."""


class Book:
    """The risks, lines and pools of a portfolio.

    `stand_in` gives each position the one that is drawn for it, among `drawn`: itself, or its
    pool's first. `line_of` gives the line of each drawn position. The lines are in order of risk.
    """

    def __init__(self, outcomes: Outcomes, links: Links, recoveries: Recoveries) -> None:
        self.outcomes = outcomes
        self.copula = links.copula
        self.recoveries = recoveries
        columns = [
            outcomes.chances,
            outcomes.scale,
            outcomes.extra,
            links.correlation,
            links.sector,
        ]
        risk, first_of_risk = distinct_rows(np.column_stack(columns))
        self._cuts = links.copula.cuts(outcomes.chances[first_of_risk])
        self._scale = outcomes.scale[first_of_risk]
        self._extra = outcomes.extra[first_of_risk]
        self._correlation = links.correlation[first_of_risk]
        self._sector = links.sector[first_of_risk]

        self._find_pools(risk, links.issuer)
        self._make_lines(risk, links.issuer)

    def _find_pools(self, risk: IntArray, issuer: IntArray) -> None:
        is_alone = np.bincount(issuer)[issuer] == 1
        apart = np.where(is_alone, -1, np.arange(len(risk)))
        columns = [risk, apart, self.outcomes.steps, self.recoveries.exposure, self.recoveries.lgd]
        group, first_of_group = distinct_rows(np.column_stack(columns))
        sizes = np.bincount(group)
        is_pool = sizes >= _POOL_SIZE
        self._pools = first_of_group[is_pool]
        self._pool_risks = risk[self._pools]
        self._pool_sizes = sizes[is_pool] - 1
        own = np.where(is_pool[group], first_of_group[group], np.arange(len(risk)))
        self.drawn, self.stand_in = np.unique(own, return_inverse=True)

    def _make_lines(self, risk: IntArray, issuer: IntArray) -> None:
        pairs = np.column_stack([risk, issuer])[self.drawn]
        lines, line_of = np.unique(pairs, axis=0, return_inverse=True)
        self.line_of = line_of.ravel()
        self.risk_of_line = lines[:, 0]
        self._lines_of_risk = np.bincount(self.risk_of_line)
        self.n_lines = len(lines)
        issuers, issuer_of_line = np.unique(lines[:, 1], return_inverse=True)
        self.n_issuers = len(issuers)
        # Where each issuer has one line, the lines stand for the issuers.
        self.issuer_of_line = None if self.n_issuers == self.n_lines else issuer_of_line

        to_lines = summing(self.line_of)
        self.steps = to_lines @ self.outcomes.steps[self.drawn]
        self.departures = self.recoveries.departures(self.drawn)
        self.line_departures = to_lines @ self.departures

    def loss_range(self) -> tuple[float, float]:
        """Return bounds on the portfolio's loss."""
        steps = np.vstack(
            [self.steps, self._pool_sizes[:, None] * self.outcomes.steps[self._pools]]
        )
        losses = np.insert(steps.cumsum(axis=1), 0, 0.0, axis=1)
        by_level = self.line_departures
        spread = abs(by_level).max(axis=1, initial=0.0).sum()
        spread += self._pool_sizes @ abs(self.recoveries.exposure[self._pools])
        certain = self.outcomes.least.sum()
        least = certain + losses.min(axis=1).sum()
        greatest = certain + losses.max(axis=1).sum()
        can_gain = (self.recoveries.exposure < 0).any() or losses.shape[1] > 2
        return float(least - spread * can_gain), float(greatest + spread)

    def draw(self, scores: FloatArray, rng: np.random.Generator) -> Draws:
        """Draw every issuer's outcome, given the scores of the factors."""
        chances = self._chances(scores)
        shocks = self._by_line(_whole_numbers(rng, len(scores), self.n_issuers))
        totals = self.outcomes.least.sum() + self._pool_losses(chances, rng)
        taken = []
        for by_risk, steps in zip(chances, self.steps.T, strict=True):
            limits = (by_risk * _RESOLUTION).clip(0, _RESOLUTION - 1).astype(np.uint32)
            taken.append(shocks < limits.repeat(self._lines_of_risk, axis=1))
            totals += np.einsum("dl,l->d", taken[-1], steps)

        levels = None
        n_levels = self.departures.shape[1]
        if n_levels:
            levels = self._by_line(_whole_numbers(rng, len(scores), self.n_issuers))
            draws, lines = np.divmod(np.flatnonzero(taken[-1]), self.n_lines)
            departures = self.line_departures[lines, levels[draws, lines] % n_levels]
            totals += np.bincount(draws, departures, len(scores))
        return Draws(totals, chances, taken, levels)

    def _chances(self, scores: FloatArray) -> list[FloatArray]:
        """Return each step's probabilities given the factors, as draw × risk."""
        specific = np.sqrt(1 - self._correlation)
        factors = self.copula.factors(scores).take(self._sector, axis=1)
        factors *= np.sqrt(self._correlation) / specific
        stretches = self.copula.stretches(scores)
        steps = zip(self._cuts.T / specific, self._scale.T, self._extra.T, strict=True)
        return [scale * ndtr(cuts * stretches - factors) + extra for cuts, scale, extra in steps]

    def _by_line(self, by_issuer: _Shocks) -> _Shocks:
        if self.issuer_of_line is None:
            return by_issuer
        return by_issuer.take(self.issuer_of_line, axis=1)

    def _pool_losses(self, chances: list[FloatArray], rng: np.random.Generator) -> FloatArray:
        """Draw the total loss of the pools' other members."""
        losses = np.zeros(len(chances[0]))
        if not len(self._pools):
            return losses
        n_reached = self._pool_sizes
        reached_previous: FloatArray = np.ones(1)
        for by_risk, steps in zip(chances, self.outcomes.steps[self._pools].T, strict=True):
            # Only those that took the previous step can take this one.
            reached = by_risk[:, self._pool_risks]
            n_reached = rng.binomial(n_reached, (reached / reached_previous.clip(TINY)).clip(0, 1))
            losses += n_reached @ steps
            reached_previous = reached
        losses += self.recoveries.total_departures(self._pools, n_reached, rng).sum(axis=1)
        return losses


def summing(groups: IntArray) -> csr_array:
    """Return the group × item matrix that adds up the items of each group."""
    items = np.arange(len(groups))
    return csr_array((np.ones(len(groups)), (groups, items)))


def _whole_numbers(rng: np.random.Generator, n_rows: int, n_columns: int) -> _Shocks:
    """Draw numbers below `_RESOLUTION`, two from each of the generator's own, which is quickest."""
    size = n_rows * n_columns
    raw = rng.bit_generator.random_raw((size + 1) // 2)
    return raw.view(np.uint32)[:size].reshape(n_rows, n_columns)
