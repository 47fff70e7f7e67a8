"""The usual law: a multinomial logit for each starting state."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skctm._fitting import LogitFit, Multinomial
from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.models._regression._moves import Moves

# The usual rule is that a logit needs ten events for each term (Peduzzi and others, 1996). A move
# with fewer has its penalty raised in proportion, so that it shrinks to its plain rate.
_EVENTS_PER_TERM = 10
# A log of odds is held within this, so that several can be multiplied without overflow.
LARGEST_LOGIT = 100.0


class StateRows(NamedTuple):
    """The pairs that start in one state, sorted by period."""

    state: int
    design: FloatArray
    outcome: IntArray
    """Each pair's move, as a position in `Moves.seen_from`."""
    weight: FloatArray
    period: IntArray


@dataclass(frozen=True)
class Logits:
    """The log of each move's odds, against its state's reference, is `coefficients` · terms."""

    moves: Moves
    coefficients: FloatArray
    """Move × term."""
    is_free: BoolArray
    """Move × term: the coefficients that were fitted. The rest are 0."""

    def chances(self, design: FloatArray) -> FloatArray:
        """Return the probabilities of the moves, as move × row."""
        return self.moves.normalised(self.odds(design))

    def odds(self, design: FloatArray) -> FloatArray:
        """Return the odds of the moves, as move × row."""
        odds = as_multiples(self.coefficients @ design)
        odds[self.moves.count == 0] = 0.0
        return odds


def as_multiples(logits: FloatArray) -> FloatArray:
    """Return the exponentials of some logits, which are overwritten."""
    logits.clip(-LARGEST_LOGIT, LARGEST_LOGIT, out=logits)
    return np.exp(logits, out=logits)


def fit_logits(
    moves: Moves, by_state: Iterable[StateRows], uses: BoolArray, alpha: float, n_periods: int
) -> tuple[Logits, list[LogitFit]]:
    """Fit the states that have a choice of moves. Return the law, and each such state's fit.

    `uses` is move × term, and marks the terms that each move may depend on.
    """
    coefficients = np.zeros(uses.shape)
    is_free = np.zeros_like(uses)
    fits = []
    for rows in by_state:
        fitted = moves.seen_from(rows.state)[1:]
        is_free[fitted] = uses[fitted]
        penalty = _penalty(uses[fitted], moves.count[fitted], alpha)
        logit = Multinomial(rows.design, rows.outcome, rows.weight, uses[fitted], penalty)
        fits.append(logit.fit(rows.period, n_periods))
        coefficients[fitted] = fits[-1].coefficients
    return Logits(moves, coefficients, is_free), fits


def _penalty(uses: BoolArray, n_events: FloatArray, alpha: float) -> FloatArray:
    """Return the ridge penalty as move × term. The intercepts have none."""
    n_slopes = uses[:, 1:].sum(axis=1)
    shortfall = np.maximum(_EVENTS_PER_TERM * n_slopes / n_events, 1.0)
    penalty = alpha * shortfall[:, None] * uses
    penalty[:, 0] = 0.0
    return np.asarray(penalty)
